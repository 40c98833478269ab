//! Empties the cache and keeps what the user wrote. That is copied into a new file rather than the rest being
//! deleted, so it also works when the cache's own pages are damaged.

use std::fs;

use rusqlite::Connection;

use super::file::{ReplicaFile, beside, connect, read_document};
use super::mirror::{definition, indexes};
use crate::client::{Error, Result};
use crate::schema::message::TablesReply;
use crate::schema::quote;

const KEPT: [&str; 7] = ["documents", "pins", "outbox", "bases", "keys", "conflicts", "outcomes"];
const UNLOAD_PINS: &str = "UPDATE _hotcell_pins SET body = json_set(
    body, '$.load', 'Due', '$.since', NULL, '$.live', json('false'), '$.exact', json('false'))";

impl ReplicaFile {
    /// The old file stays as it is until the new one is whole and on the disk.
    pub fn reset_cache(&self) -> Result<()> {
        let failed = |cause: &dyn std::fmt::Display| {
            Error::Storage(format!(
                "cannot reset the cache of {:?} ({cause}); the replica is as it was",
                self.path
            ))
        };
        let new_path = beside(&self.path, "-reset");
        for suffix in ["", "-wal", "-shm"] {
            let _ = fs::remove_file(beside(&new_path, suffix));
        }
        drop(self.open()?);
        let mut new = connect(&new_path)?;
        new.execute(
            "ATTACH ? AS old",
            [self.path.to_str().ok_or_else(|| failed(&"its path is not UTF-8"))?],
        )?;
        new.execute_batch("PRAGMA synchronous = FULL")?;
        copy(&mut new)?;
        new.close().map_err(|(_, error)| error)?;
        // SQLite would lay a log that is left over on the new file.
        if [&self.path, &new_path].iter().any(|path| beside(path, "-wal").exists()) {
            return Err(failed(&"another program has it open"));
        }
        fs::rename(&new_path, &self.path).map_err(|error| failed(&error))
    }
}

fn copy(new: &mut Connection) -> Result<()> {
    let transaction = new.transaction()?;
    for table in KEPT {
        transaction.execute_batch(&format!(
            "INSERT INTO main._hotcell_{table} SELECT * FROM old._hotcell_{table}"
        ))?;
    }
    transaction.execute_batch(UNLOAD_PINS)?;
    let tables: Option<TablesReply> = read_document(&transaction, "tables")?;
    for table in tables.iter().flat_map(|tables| &tables.catalog.tables) {
        transaction.execute_batch(&format!(
            "CREATE TABLE main.{} {}",
            quote(&table.name),
            definition(table)
        ))?;
        indexes(table).into_iter().try_for_each(|(_, statement)| transaction.execute_batch(&statement))?;
    }
    Ok(transaction.commit()?)
}
