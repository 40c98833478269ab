//! Keeps the publication from hiding changes.
//!
//! PostgreSQL leaves a change out by the publication as it was when the change was made, and that change may commit
//! at any time later. So whatever may have hidden one ends the session. The next one repairs the publication before
//! it makes its slot, which waits for the open writers, and its first batch puts everything in doubt.

use serde::Deserialize;

use super::connection::{Connection, Fault, Rows, field};
use super::layout::Layout;
use crate::schema::{Map, quote};

#[derive(Deserialize)]
pub struct Publication {
    /// Changes with each change of its options, even one that is undone.
    version: String,
    all_tables: bool,
    /// Whether it has every kind of change, each under its own partition's name.
    all_changes: bool,
    /// From PostgreSQL 18 on, a table whose replica identity has an unpublished generated column cannot be updated.
    lacks_generated: bool,
    /// The entry of each relation that is published whole. A relation that is taken out and put back has a new one.
    entries: Map<u32, u32>,
    /// The relations that have a row filter or a column list.
    filtered: Vec<String>,
}

impl Publication {
    pub fn query(state: &str) -> String {
        include_str!("publication.sql").replace("{state}", state)
    }

    pub fn parse(rows: &Rows, state: &str) -> Result<Publication, Fault> {
        let row = rows.first().ok_or_else(|| Fault::Lost(format!("publication {state} is gone")))?;
        serde_json::from_str(&field::<String>(row, 0)?).map_err(|_| Fault::garbled())
    }

    async fn read(connection: &Connection, state: &str) -> Result<Publication, Fault> {
        Publication::parse(&connection.rows(&Publication::query(state)).await?, state)
    }

    /// Undoes whatever narrows it. A filtered relation is taken out, and is then published like a new one.
    pub async fn repair(connection: &Connection, state: &str) -> Result<Publication, Fault> {
        let found = Publication::read(connection, state).await?;
        let repairs = found.repairs(state);
        if repairs.is_empty() {
            return Ok(found);
        }
        connection.run(&repairs.join("; ")).await.map_err(|fault| {
            let remedy = match fault.code() {
                "42501" if found.all_tables => format!("as a superuser, run DROP PUBLICATION {state};"),
                "42501" => format!(
                    "as a superuser, run ALTER PUBLICATION {state} OWNER TO {};",
                    quote(&connection.server.user)
                ),
                _ => "end any transaction that holds it or its tables locked".into(),
            };
            Fault::Lost(format!(
                "cannot give publication {state} the settings that a station needs ({fault}); {remedy}"
            ))
        })?;
        if found.is_narrowed() {
            tracing::warn!("publication {state} was altered, and hid changes; the station has set it back");
        }
        Publication::read(connection, state).await
    }

    fn is_narrowed(&self) -> bool {
        !self.all_changes || !self.filtered.is_empty()
    }

    fn repairs(&self, state: &str) -> Vec<String> {
        let alter = |change: &str| format!("ALTER PUBLICATION {state} {change}");
        let mut repairs: Vec<_> =
            self.filtered.iter().map(|name| alter(&format!("DROP TABLE ONLY {name}"))).collect();
        if self.all_tables {
            // Such a publication cannot leave out a table that has no key.
            repairs.push(format!("DROP PUBLICATION {state}; CREATE PUBLICATION {state}"));
        } else if !self.all_changes {
            repairs.push(alter(
                "SET (publish = 'insert, update, delete, truncate', publish_via_partition_root = false)",
            ));
        }
        if self.lacks_generated {
            repairs.push(alter("SET (publish_generated_columns = stored)"));
        }
        repairs
    }

    /// Fails if a change to one of the layout's tables may have been hidden since `earlier`.
    pub fn check_since(&self, earlier: &Publication, layout: &Layout) -> Result<(), Fault> {
        let is_unbroken = |(relation, owned): (&u32, &bool)| match earlier.entries.get(relation) {
            Some(entry) => self.entries.get(relation) == Some(entry),
            // A station waits for a table's writers when it publishes it. An operator does not.
            None => *owned || !self.entries.contains_key(relation),
        };
        if self.version == earlier.version && !self.is_narrowed() && layout.followed.iter().all(is_unbroken) {
            return Ok(());
        }
        Err(Fault::Lost(format!(
            "publication {} was altered, and may have hidden changes; the feed starts anew",
            layout.state
        )))
    }
}
