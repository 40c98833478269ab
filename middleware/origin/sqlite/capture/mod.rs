//! Keeps the triggers in step with the origin's schema, and logs a doubt wherever they may have missed a change.
//!
//! Every station on a file maintains the triggers of all the tables that any of them serves, and derives
//! them from the file alone, so stations never undo each other's work.

mod definition;
mod format;
mod sql_text;
mod survey;
mod triggers;

use rusqlite::{Connection, params};

pub use definition::holds_null;
pub use format::{Meta, detach, leave_wal};
pub use survey::{Captured, Survey};

use super::checkpoints::Writing;
use super::file::{self, Open};
use super::trouble::Trouble;
use super::{deletions, log};
use crate::origin::OriginOptions;
use crate::schema::catalog::CatalogSpec;
use crate::schema::{Catalog, Map, Set, Table, quote};
use survey::Objects;

/// Starts the name of everything that we add to the file.
const PREFIX: &str = "_hotcell_";
/// How many of a table's latest columns a chain of queued transactions may be older than.
const REMEMBERED_COLUMNS: usize = 6;

/// Capture as it stands, up to date.
pub struct Capture {
    pub meta: Meta,
    pub survey: Survey,
    pub records: Map<String, Record>,
}

/// A row of `_hotcell_tables`.
pub struct Record {
    definition: i64,
    placement: i64,
    columns: Vec<String>,
    pub added: Vec<String>,
}

pub fn is_wanted(options: &OriginOptions, table: &str) -> bool {
    options.tables.is_empty() || options.tables.iter().any(|wanted| wanted.eq_ignore_ascii_case(table))
}

/// Refuses a list of tables that names one which the file lacks.
pub fn check_wanted(connection: &Connection, options: &OriginOptions) -> Result<(), Trouble> {
    let names: Vec<String> = survey::list(connection)?.into_iter().map(|listed| listed.name).collect();
    match options.tables.iter().find(|wanted| !names.iter().any(|name| name.eq_ignore_ascii_case(wanted))) {
        Some(unknown) => Err(Trouble::File(format!("has no table {unknown:?}; choose among {names:?}"))),
        None => Ok(()),
    }
}

/// The catalog that attaching would give, but for the origin's id.
pub fn preview(connection: &Connection, options: &OriginOptions) -> Result<Catalog, Trouble> {
    let _snapshot = Open::snapshot(connection)?;
    Meta::read(connection)?;
    check_wanted(connection, options)?;
    let Survey { captured, skipped, is_utf16 } =
        survey::survey(connection, &Objects::read(connection)?, |name| is_wanted(options, name))?;
    let tables = captured.into_iter().map(|captured| captured.table.into()).collect();
    Ok(CatalogSpec { tables, skipped, utf16: is_utf16, ..CatalogSpec::default() }.into())
}

/// Brings capture up to date. It takes the write lock, by `begin`, only if there is something to write.
pub fn refresh<'a>(
    connection: &Connection,
    begin: impl FnOnce() -> rusqlite::Result<Writing<'a>>,
    options: &OriginOptions,
    found_journal_mode: &str,
) -> Result<Capture, Trouble> {
    let snapshot = Open::snapshot(connection)?;
    if let Some(meta) = Meta::read(connection)?
        && !meta.is_outdated
        && meta.describes(schema_version(connection)?)
    {
        let (capture, objects) = Capture::read(connection, meta, options)?;
        if capture.doubted(connection, &objects)?.is_empty() {
            return Ok(capture);
        }
    }
    drop(snapshot);

    let transaction = begin()?;
    let version = schema_version(connection)?;
    let only_upgrades =
        Meta::read(connection)?.is_some_and(|meta| meta.is_outdated && meta.describes(version));
    let meta = Meta::migrate(connection, found_journal_mode)?;
    let (mut capture, objects) = Capture::read(connection, meta, options)?;
    let mut doubted = capture.doubted(connection, &objects)?;
    if only_upgrades {
        // The earlier release's triggers have logged every change to the tables that it captured.
        let tables = capture.tables();
        doubted.retain(|name| !(capture.records.contains_key(name) && tables.contains_key(&**name)));
    }
    // Another station may have done it all while we waited for the lock.
    if doubted.is_empty() && capture.meta.describes(schema_version(connection)?) {
        return Ok(capture);
    }
    let migrated: Vec<&String> =
        doubted.iter().filter(|table| capture.records.contains_key(*table)).collect();
    capture.install_triggers(connection, &objects)?;
    capture.store(connection)?;
    doubted.iter().try_for_each(|table| log::doubt(connection, table))?;
    log::tick(connection)?;
    let tables = capture.tables();
    migrated
        .into_iter()
        .try_for_each(|name| deletions::note_migration(connection, name, tables.get(&**name).copied()))?;
    transaction.commit()?;
    Ok(capture)
}

pub fn schema_version(connection: &Connection) -> rusqlite::Result<i64> {
    file::pragma(connection, "PRAGMA schema_version")
}

impl Capture {
    fn read(
        connection: &Connection,
        meta: Meta,
        options: &OriginOptions,
    ) -> rusqlite::Result<(Capture, Objects)> {
        let read = |row: &rusqlite::Row<'_>| {
            let list = |column| {
                row.get::<_, String>(column).map(|json| serde_json::from_str(&json).unwrap_or_default())
            };
            let record = Record {
                definition: row.get(1)?,
                placement: row.get(2)?,
                columns: list(3)?,
                added: list(4)?,
            };
            Ok((row.get(0)?, record))
        };
        let sql = "SELECT name, definition, placement, columns, added FROM _hotcell_tables";
        let records: Map<String, Record> =
            connection.prepare(sql)?.query_map([], read)?.collect::<Result<_, _>>()?;
        let objects = Objects::read(connection)?;
        let survey = survey::survey(connection, &objects, |name| {
            is_wanted(options, name) || records.contains_key(name)
        })?;
        Ok((Capture { meta, survey, records }, objects))
    }

    fn tables(&self) -> Map<&str, &Table> {
        self.survey.captured.iter().map(|captured| (&*captured.table.name, &captured.table)).collect()
    }

    /// The tables whose rows may have changed, since the last refresh, in ways that the log does not show.
    fn doubted(&self, connection: &Connection, objects: &Objects) -> rusqlite::Result<Vec<String>> {
        let (meta, version) = (&self.meta, schema_version(connection)?);
        let steps = meta.schema_version.map(|before| version - before);
        // VACUUM, one step, erases the traces that a rebuild leaves; so does a change that was undone.
        let untraceable = match meta.renumbered {
            true => steps != Some(1),
            false => steps != Some(0) && meta.schema_hash == Some(objects.hash),
        };
        let is_unchanged = |captured: &&Captured| {
            self.records.get(&*captured.table.name).is_some_and(|record| {
                let same_rows = match meta.renumbered {
                    true => !captured.table.is_keyless(),
                    false => record.placement == objects.placement(&captured.table.name),
                };
                !untraceable
                    && same_rows
                    && record.definition == captured.definition
                    && captured.is_guarded(objects)
            })
        };
        let unchanged: Set<&str> =
            self.survey.captured.iter().filter(is_unchanged).map(|captured| &*captured.table.name).collect();
        let present = self.survey.captured.iter().map(|captured| &*captured.table.name);
        let all: Set<&str> = present.chain(self.records.keys().map(String::as_str)).collect();
        Ok(all.difference(&unchanged).map(|name| name.to_string()).collect())
    }

    fn install_triggers(&self, connection: &Connection, objects: &Objects) -> rusqlite::Result<()> {
        let (guarded, unguarded): (Vec<_>, Vec<_>) =
            self.survey.captured.iter().partition(|captured| captured.is_guarded(objects));
        let kept: Set<&str> =
            guarded.iter().flat_map(|captured| &captured.triggers).map(|trigger| &*trigger.name).collect();
        for stale in objects.our_triggers().filter(|trigger| !kept.contains(&*trigger.name)) {
            connection.execute_batch(&format!("DROP TRIGGER {}", quote(&stale.name)))?;
        }
        log::widen(connection, unguarded.iter().map(|captured| captured.table.key.len()).max().unwrap_or(0))?;
        let mut missing = unguarded.iter().flat_map(|captured| &captured.triggers);
        missing.try_for_each(|trigger| connection.execute_batch(&trigger.sql))
    }

    fn store(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        let objects = Objects::read(connection)?;
        let mut earlier = std::mem::take(&mut self.records);
        connection.execute("DELETE FROM _hotcell_tables", [])?;
        for Captured { table, definition, .. } in &self.survey.captured {
            let columns: Vec<String> = table.columns.iter().map(|column| column.name.clone()).collect();
            let added = earlier.remove(&*table.name).map_or_else(Vec::new, |earlier| {
                let new = columns.iter().rev().filter(|name| !earlier.columns.contains(name));
                let kept = earlier.added.iter().filter(|name| columns.contains(name));
                new.chain(kept).take(REMEMBERED_COLUMNS).cloned().collect()
            });
            let record =
                Record { definition: *definition, placement: objects.placement(&table.name), columns, added };
            let json = |list: &[String]| serde_json::Value::from(list).to_string();
            connection.prepare_cached("INSERT INTO _hotcell_tables VALUES (?1, ?2, ?3, ?4, ?5)")?.execute(
                params![
                    &*table.name,
                    record.definition,
                    record.placement,
                    json(&record.columns),
                    json(&record.added)
                ],
            )?;
            self.records.insert(table.name.to_string(), record);
        }
        let meta = &mut self.meta;
        (meta.edition, meta.renumbered) = (Some(fastrand::i64(..)), false);
        (meta.schema_version, meta.schema_hash) = (Some(schema_version(connection)?), Some(objects.hash));
        let sql = "UPDATE _hotcell_meta SET rowid = 2, edition = ?1, schema_version = ?2, schema_hash = ?3";
        connection.execute(sql, [meta.edition, meta.schema_version, meta.schema_hash]).map(drop)
    }
}
