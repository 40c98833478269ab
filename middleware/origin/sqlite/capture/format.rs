//! Our tables in the origin: their format, its migrations, and their removal.

use std::path::Path;

use rusqlite::Connection;

use super::survey::Objects;
use crate::origin::sqlite::file::{self, Open};
use crate::origin::sqlite::trouble::Trouble;
use crate::schema::quote;

/// The format is the number of these that have run. The file's `user_version` is its owner's.
const MIGRATIONS: [&str; 2] = [
    include_str!("../../../../migrations/origin/sqlite/001_log_and_outcomes.sql"),
    include_str!("../../../../migrations/origin/sqlite/002_deletions.sql"),
];
const TABLES: [&str; 8] =
    ["meta", "log", "tables", "outcomes", "discarded", "deleted", "forgotten", "threatened"];

/// The one row of `_hotcell_meta`.
pub struct Meta {
    /// An earlier release attached the file.
    pub is_outdated: bool,
    /// VACUUM has renumbered the rows of the tables that have no key.
    pub renumbered: bool,
    pub origin: String,
    pub journal_mode: String,
    pub edition: Option<i64>,
    pub schema_version: Option<i64>,
    pub schema_hash: Option<i64>,
}

/// How many migrations have run: none, on a file that is not attached. A newer format is refused.
fn format(connection: &Connection) -> Result<usize, Trouble> {
    if !connection.prepare("SELECT 1 FROM sqlite_master WHERE name = '_hotcell_meta'")?.exists([])? {
        return Ok(0);
    }
    let format: u32 = connection.query_row("SELECT format FROM _hotcell_meta", [], |row| row.get(0))?;
    if format as usize > MIGRATIONS.len() {
        return Err(Trouble::File(format!(
            "was attached by a newer hotcell (format {format}); upgrade this one"
        )));
    }
    Ok(format as usize)
}

impl Meta {
    /// `None` on a file that is not attached.
    pub fn read(connection: &Connection) -> Result<Option<Meta>, Trouble> {
        let format = format(connection)?;
        Ok((format > 0).then(|| Meta::query(connection, format)).transpose()?)
    }

    /// Whether nothing has happened to the schema since capture was brought up to date.
    pub fn describes(&self, schema_version: i64) -> bool {
        self.schema_version == Some(schema_version) && !self.renumbered
    }

    /// Brings our tables to today's format, inside the caller's transaction.
    pub fn migrate(connection: &Connection, found_journal_mode: &str) -> Result<Meta, Trouble> {
        let format = format(connection)?;
        if format == 0 {
            drop_tables(connection)?;
        }
        MIGRATIONS[format..].iter().try_for_each(|migration| connection.execute_batch(migration))?;
        if format == 0 {
            let sql = "INSERT INTO _hotcell_meta (rowid, format, origin, journal_mode) \
                       VALUES (2, 0, lower(hex(randomblob(16))), ?1)";
            connection.execute(sql, [found_journal_mode])?;
        }
        connection.execute("UPDATE _hotcell_meta SET format = ?1", [MIGRATIONS.len() as i64])?;
        Ok(Meta::query(connection, MIGRATIONS.len())?)
    }

    fn query(connection: &Connection, format: usize) -> rusqlite::Result<Meta> {
        let sql = "SELECT rowid <> 2, origin, journal_mode, edition, schema_version, schema_hash FROM _hotcell_meta";
        connection.query_row(sql, [], |row| {
            Ok(Meta {
                is_outdated: format < MIGRATIONS.len(),
                renumbered: row.get(0)?,
                origin: row.get(1)?,
                journal_mode: row.get(2)?,
                edition: row.get(3)?,
                schema_version: row.get(4)?,
                schema_hash: row.get(5)?,
            })
        })
    }
}

/// Removes all that serving added to the file or, with `keep_state`, only the triggers.
pub fn detach(path: &Path, keep_state: bool) -> Result<(), String> {
    let remove = || -> Result<(), Trouble> {
        let connection = file::connect(&file::locate(path)?)?;
        let transaction = Open::for_writing(&connection)?;
        let meta = Meta::read(&connection)?;
        for trigger in Objects::read(&connection)?.our_triggers() {
            connection.execute_batch(&format!("DROP TRIGGER {}", quote(&trigger.name)))?;
        }
        if !keep_state {
            drop_tables(&connection)?;
        }
        transaction.commit()?;
        if !keep_state && meta.is_some_and(|meta| meta.journal_mode != "wal") && !leave_wal(&connection) {
            tracing::warn!("the file stays in WAL mode, because another program has it open");
        }
        Ok(())
    };
    remove().map_err(|trouble| format!("{path:?} {trouble}"))
}

/// Goes back to a rollback journal, which only a file's sole user can. Of the modes, only WAL is stored.
pub fn leave_wal(connection: &Connection) -> bool {
    file::pragma::<String>(connection, "PRAGMA journal_mode = DELETE").is_ok_and(|mode| mode == "delete")
}

fn drop_tables(connection: &Connection) -> rusqlite::Result<()> {
    TABLES
        .iter()
        .try_for_each(|table| connection.execute_batch(&format!("DROP TABLE IF EXISTS _hotcell_{table}")))
}
