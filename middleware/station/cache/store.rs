//! The second tier: quintuples and statistics in the station's own SQLite file.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rusqlite::{Connection, ErrorCode, OptionalExtension, params};
use rusqlite_migration::{M, Migrations};
use serde::{Deserialize, Serialize};

use super::behind::Unwritten;
use crate::policy::lifetime::RowStatistics;
use crate::schema::codec::{decode_values, encode_values};
use crate::schema::{Catalog, Map, Position, Row, RowId, Table};
use crate::station::rules::RuleSet;
use crate::station::state::TableState;

const MIGRATIONS: &[M<'_>] = &[M::up(include_str!("../../../migrations/station/001_quintuples.sql"))];
const FILE_NAME: &str = "station.db";

#[derive(Clone, Debug)]
pub struct Stored {
    pub row: Arc<Row>,
    pub generation: u64,
}

/// The station as of its last write.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    pub station: u64,
    pub position: Position,
    pub saved_ms: u64,
    pub generation: u64,
    pub catalog: Arc<Catalog>,
    pub rule_set: RuleSet,
    pub tables: Map<Arc<str>, TableState>,
}

pub struct Store {
    turn: Mutex<()>,
    writer: Mutex<Connection>,
    reader: Mutex<Connection>,
    budget_bytes: usize,
    max_statistics: usize,
    lock: File,
}

impl Store {
    pub fn open(folder: &Path, budget_bytes: usize, max_statistics: usize) -> Result<Store, String> {
        let unusable = |error: &dyn std::fmt::Display| {
            format!("the data folder {folder:?} cannot be used ({error}); name a writable one with --data")
        };
        create_private_folder(folder).map_err(|error| unusable(&error))?;
        let lock = File::create(folder.join("lock")).map_err(|error| unusable(&error))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(format!(
                "another station is using the data folder {folder:?}; give each its own --data"
            ));
        }
        let path = folder.join(FILE_NAME);
        let mut writer = connect(&path)
            .or_else(|error| match error.sqlite_error_code() {
                Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
                    tracing::warn!("the station's store is damaged, so it starts empty");
                    for suffix in ["", "-wal", "-shm"] {
                        let _ = fs::remove_file(folder.join(format!("{FILE_NAME}{suffix}")));
                    }
                    connect(&path)
                }
                _ => Err(error),
            })
            .map_err(|error| unusable(&error))?;
        let format: u32 = writer.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap_or(0);
        if format as usize > MIGRATIONS.len() {
            return Err(format!(
                "a newer hotcell wrote the store in {folder:?}; upgrade, or delete that folder"
            ));
        }
        Migrations::from_slice(MIGRATIONS).to_latest(&mut writer).map_err(|error| unusable(&error))?;
        let reader = Mutex::new(connect(&path).map_err(|error| unusable(&error))?);
        Ok(Store {
            turn: Mutex::new(()),
            writer: Mutex::new(writer),
            reader,
            budget_bytes,
            max_statistics,
            lock,
        })
    }

    /// Lets another station have the folder, while tasks that are ending still hold this one.
    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    /// `None` for a new store, or one whose record cannot be read.
    pub fn saved(&self) -> Option<Saved> {
        let saved: String =
            self.reader.lock().query_row("SELECT saved FROM station", [], |row| row.get(0)).ok()?;
        serde_json::from_str(&saved).ok()
    }

    /// Visits the saved statistics, the oldest first.
    pub fn statistics(
        &self,
        catalog: &Catalog,
        mut visit: impl FnMut(RowId, RowStatistics),
    ) -> rusqlite::Result<()> {
        let reader = self.reader.lock();
        let mut statement =
            reader.prepare("SELECT table_name, key, statistics FROM statistics ORDER BY id")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let key = decode_values(row.get_ref(1)?.as_blob()?).unwrap_or_default();
            let id = catalog.row_id(row.get_ref(0)?.as_str()?, &key);
            if let (Ok(id), Ok(statistics)) = (id, serde_json::from_str(row.get_ref(2)?.as_str()?)) {
                visit(id, statistics);
            }
        }
        Ok(())
    }

    /// A row that cannot be read, or that no longer has the tag it was stored with, is simply a miss.
    pub fn read(&self, table: &Arc<Table>, id: &RowId) -> Option<Stored> {
        let reader = self.reader.lock();
        let sql = "SELECT generation, tag, value FROM quintuples WHERE table_name = ? AND key = ?";
        let columns = |row: &rusqlite::Row<'_>| <(i64, i64, Option<Vec<u8>>)>::try_from(row);
        let found = reader.prepare_cached(sql).ok()?.query_row((&*id.table, encode_values(&id.key)), columns);
        let (generation, tag, value) = found.optional().ok()??;
        let values = value.map(|bytes| decode_values(&bytes)).transpose().ok()?;
        let fits = values.as_ref().is_none_or(|values| values.len() == table.columns.len());
        let row = Arc::new(Row::new(table.clone(), id.clone(), values));
        (fits && row.tag().hash == tag as u64).then_some(Stored { row, generation: generation as u64 })
    }

    /// Held from taking the changes to having written them, so that writes land in order.
    pub fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Writes the changes and the position that they lead to, together or not at all.
    pub fn write(&self, unwritten: &Unwritten, saved: &Saved) -> rusqlite::Result<()> {
        let mut writer = self.writer.lock();
        let transaction = writer.transaction()?;
        if unwritten.wipe {
            transaction.execute("DELETE FROM quintuples", [])?;
        }
        let mut keep = transaction.prepare_cached("REPLACE INTO quintuples VALUES (NULL, ?, ?, ?, ?, ?)")?;
        let mut remove =
            transaction.prepare_cached("DELETE FROM quintuples WHERE table_name = ? AND key = ?")?;
        for (id, stored) in &unwritten.rows {
            let (table, key) = (&*id.table, encode_values(&id.key));
            match stored {
                Some(Stored { row, generation }) => {
                    let value = row.values.as_deref().map(encode_values);
                    keep.execute(params![table, key, *generation as i64, row.tag().hash as i64, value])?
                }
                None => remove.execute((table, key))?,
            };
        }
        let mut note = transaction.prepare_cached("REPLACE INTO statistics VALUES (NULL, ?, ?, ?)")?;
        for (id, statistics) in &unwritten.statistics {
            note.execute((&*id.table, encode_values(&id.key), to_json(statistics)))?;
        }
        drop((keep, remove, note));
        transaction.execute("REPLACE INTO station VALUES (1, ?)", [to_json(saved)])?;
        self.trim(&transaction)?;
        transaction.commit()
    }

    /// Drops the statistics past their bound, and then whatever was written longest ago, until the file fits.
    fn trim(&self, connection: &Connection) -> rusqlite::Result<()> {
        let drop_oldest = |table: &str, count: i64| {
            let sql = format!("DELETE FROM {table} WHERE id IN (SELECT id FROM {table} ORDER BY id LIMIT ?)");
            connection.execute(&sql, [count])
        };
        let statistics: i64 =
            connection.query_one("SELECT count(*) FROM statistics", [], |row| row.get(0))?;
        drop_oldest("statistics", (statistics - self.max_statistics as i64).max(0))?;
        let used = "SELECT (page_count - freelist_count) * page_size
                    FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        while connection.query_one(used, [], |row| row.get::<_, i64>(0))? > self.budget_bytes as i64 {
            if drop_oldest("quintuples", 200)? == 0 && drop_oldest("statistics", 200)? == 0 {
                break;
            }
        }
        Ok(())
    }
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// The store holds copies of rows, whoever may read the origin.
fn create_private_folder(folder: &Path) -> std::io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    // A power cut may lose the last writes, which only makes the start a little colder.
    connection.execute_batch(
        "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
         PRAGMA journal_size_limit = 4194304; SELECT count(*) FROM sqlite_schema;",
    )?;
    Ok(connection)
}
