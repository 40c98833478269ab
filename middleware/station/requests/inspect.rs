//! What the operator sees.

use std::sync::Arc;

use serde::Serialize;

use crate::schema::{Code, Dialect, Named, Position, Problem, RowId, Skipped, Tag, Value};
use crate::station::cache::{Lookup, Quintuple};
use crate::station::core::{Core, Failure};
use crate::station::links::name_of;
use crate::station::state::State;

/// How many quintuples a listing gives, and how many it looks at to find them.
const LISTED: usize = 100;
const SEARCHED: usize = 50_000;

/// The station's record of a row.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct QuintupleReply {
    pub id: RowId,
    pub tag: Tag,
    /// When the station last saw the row change. Null until it has.
    pub updated_at: Option<String>,
    /// What is left until the station reads the row again.
    pub lifetime_ms: u64,
    /// `plp`, `avi` or `fixed`.
    pub method: String,
    /// Null for an absent row.
    #[schema(value_type = Option<crate::schema::described::Values>)]
    pub value: Option<Named<Value>>,
    /// The links that hold the row.
    pub affiliations: Vec<AffiliationReply>,
}

/// A link's hold on a row.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct AffiliationReply {
    /// The link's name.
    pub link: String,
    /// The subject of the link's token.
    #[schema(value_type = Option<String>)]
    pub user: Option<Arc<str>>,
    /// `lease`, `watch` or `pin`.
    pub kind: &'static str,
    /// What is left of a lease.
    pub lease_ms: Option<u64>,
}

/// Some of the quintuples in memory.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct QuintuplesReply {
    /// At most 100.
    pub quintuples: Vec<QuintupleReply>,
}

/// Whether the station follows its origin.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct HealthReply {
    /// `ok`, `cut_off` while the origin does not vouch, or `stopping`.
    pub status: &'static str,
    pub position: Position,
    /// How long ago the origin last vouched.
    pub vouched_ms_ago: Option<u64>,
    /// Why the origin cannot be followed; for the operator only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// What the dashboard shows.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct StatusReply {
    /// The station's release.
    pub version: &'static str,
    pub dialect: Dialect,
    /// How many stations stand between this one and the database.
    pub depth: usize,
    pub health: HealthReply,
    /// The counters of `/metrics`.
    #[schema(value_type = std::collections::BTreeMap<String, u64>)]
    pub counters: Named<u64>,
    /// The gauges of `/metrics`.
    #[schema(value_type = std::collections::BTreeMap<String, usize>)]
    pub gauges: Named<usize>,
    /// How many delays, from a commit's arrival to its confirmations, were measured.
    pub confirmation_delays: u64,
    /// Their sum.
    pub confirmation_delay_seconds: f64,
    /// The served tables.
    pub tables: Vec<TableStatus>,
    /// What is not served.
    pub skipped: Vec<Skipped>,
}

/// How predictions have fared in one table.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct TableStatus {
    /// The table's name.
    #[schema(value_type = String)]
    pub name: Arc<str>,
    /// About how many rows it has at the origin.
    pub rows: u64,
    /// Predictions that came true.
    pub outlived: u64,
    /// Predictions that a change cut short.
    pub cut_short: u64,
}

impl State {
    pub fn health(&self) -> HealthReply {
        let now_ms = self.clock.now_ms();
        HealthReply {
            status: if self.is_live(now_ms) { "ok" } else { "cut_off" },
            position: self.position,
            vouched_ms_ago: self.vouched.map(|vouched| now_ms.saturating_sub(self.clock.at(vouched))),
            reason: self.down.clone(),
        }
    }

    fn describe(&self, quintuple: &Quintuple) -> QuintupleReply {
        let (row, now_ms) = (&quintuple.version.row, self.clock.now_ms());
        let statistics = self.statistics.get(&row.id);
        let lifetime = self.predict(&row.id.table, &statistics, now_ms);
        let leases =
            self.links.leases(&row.id, now_ms).into_iter().map(|(key, user, lease_ms)| AffiliationReply {
                link: name_of(key),
                user,
                kind: if lease_ms.is_some() { "lease" } else { "watch" },
                lease_ms,
            });
        let pin = |key| AffiliationReply { link: name_of(key), user: None, kind: "pin", lease_ms: None };
        let names = row.table.columns.iter().map(|column| column.name.clone());
        QuintupleReply {
            id: RowId { table: row.id.table.clone(), key: row.stored_key() },
            tag: row.tag(),
            updated_at: self.exact_terms(&row.id.table, &statistics, now_ms).updated_at(),
            lifetime_ms: quintuple.due_ms().saturating_sub(now_ms).min(lifetime.ms),
            method: format!("{:?}", lifetime.kind).to_lowercase(),
            value: row.values.clone().map(|values| Named(names.zip(values).collect())),
            affiliations: leases.chain(self.selections.pins_with(row).into_keys().map(pin)).collect(),
        }
    }
}

impl Core {
    /// A quintuple from either tier. Looking at one never reads the origin for a row that is in neither.
    pub async fn quintuple(
        self: &Arc<Core>,
        table: &str,
        key: &[impl AsRef<str>],
    ) -> Result<QuintupleReply, Failure> {
        let table = self.state.lock().catalog.require_table(table)?.clone();
        let id = table.parse_key(key)?;
        let lookup = {
            let state = self.state.lock();
            if let Some(quintuple) = state.memory.peek(&id) {
                return Ok(state.describe(quintuple));
            }
            state.behind.lookup(&id)
        };
        let (core, stored_id) = (self.clone(), id.clone());
        let is_stored = move || match lookup {
            Lookup::Known(known) => known.is_some(),
            Lookup::AskStore => {
                core.store.as_ref().is_some_and(|store| store.read(&table, &stored_id).is_some())
            }
        };
        if tokio::task::spawn_blocking(is_stored).await.unwrap_or(false) {
            self.answer_or_fall_back(&mut self.gather(&self.callers.edge), |state, gather| {
                gather.rows(state, [&id])
            })
            .await?;
        }
        let state = self.state.lock();
        let uncached = || {
            Problem::new(Code::NotFound, format!("the station has no quintuple for {id}; read the row first"))
        };
        Ok(state.memory.peek(&id).map(|quintuple| state.describe(quintuple)).ok_or_else(uncached)?)
    }

    /// The quintuples in memory whose lifetimes end soonest.
    pub fn quintuples(&self, table: Option<&str>) -> QuintuplesReply {
        let state = self.state.lock();
        let of_table =
            |quintuple: &&Quintuple| table.is_none_or(|table| *quintuple.version.row.id.table == *table);
        let listed = state.memory.by_due().take(SEARCHED).filter(of_table).take(LISTED);
        QuintuplesReply { quintuples: listed.map(|quintuple| state.describe(quintuple)).collect() }
    }

    pub fn status(&self) -> StatusReply {
        let state = self.state.lock();
        let tables = state.catalog.tables.iter().filter_map(|table| {
            let own = state.tables.get(&table.name)?;
            Some(TableStatus {
                name: table.name.clone(),
                rows: own.rows,
                outlived: own.outlived,
                cut_short: own.cut_short,
            })
        });
        let (confirmation_delays, confirmation_delay_seconds) = *self.metrics.delays.lock();
        StatusReply {
            version: env!("CARGO_PKG_VERSION"),
            dialect: state.catalog.dialect,
            depth: self.upstream.as_ref().map_or(0, |upstream| upstream.chain().len()),
            health: state.health(),
            counters: self.metrics.counts(),
            gauges: Named(
                state.gauges().into_iter().map(|(name, _, value)| (name.to_owned(), value)).collect(),
            ),
            confirmation_delays,
            confirmation_delay_seconds,
            tables: tables.collect(),
            skipped: state.catalog.skipped.clone(),
        }
    }
}
