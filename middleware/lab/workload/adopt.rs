//! Copies a user's SQLite file, and readies the copy's tables for a run.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, OpenFlags};

use super::database::Database;
use super::layout::{Adopted, Layout, STAMP};
use super::{Error, Result};
use crate::Value;
use crate::schema::quote;

const MAX_TABLES: usize = 1000;

pub fn copy(original: &Path, copy: &Path) -> Result<()> {
    let copied = || -> Result<()> {
        let mut header = Vec::new();
        File::open(original)?.take(20).read_to_end(&mut header)?;
        let mut log = original.canonicalize()?.into_os_string();
        log.push("-wal");
        // Nobody has a WAL database open that has no log. SQLite would leave one behind, even as a reader.
        if header.get(18) == Some(&2) && !Path::new(&log).exists() {
            std::io::copy(&mut File::open(original)?, &mut File::create(copy)?)?;
            return Ok(());
        }
        let from = Connection::open_with_flags(original, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        from.busy_timeout(Duration::from_secs(10))?;
        from.query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(()))?;
        match Backup::new(&from, &mut Connection::open(copy)?)?.step(-1)? {
            StepResult::Done => Ok(()),
            _ => Err(Error::new("another program keeps it locked")),
        }
    };
    copied().map_err(|error| {
        let path = original.display();
        Error::new(format!("cannot copy {path}: {error}; give a SQLite file, a postgres:// URL or no SOURCE"))
    })
}

/// Adopts up to `rows` rows of each ordinary table that has a primary key.
pub async fn tables(database: &Database, rows: u32) -> Result<Layout> {
    let listing = "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'table' \
                   AND name NOT GLOB 'sqlite_*' AND name NOT GLOB '_hotcell*' ORDER BY name";
    let mut layout = Layout::default();
    for name in texts(database.query(listing, &[]).await?) {
        match adopt(database, &name, rows).await {
            Ok(table) => layout.adopted.extend(table),
            Err(error) => tracing::warn!(table = name, %error, "the workload leaves a table out"),
        }
        if layout.adopted.len() == MAX_TABLES {
            break;
        }
    }
    Ok(layout)
}

async fn adopt(database: &Database, name: &str, rows: u32) -> Result<Option<Adopted>> {
    let listing = "SELECT name FROM pragma_table_info(?) WHERE pk > 0 ORDER BY pk";
    let key_columns = texts(database.query(listing, &[name.into()]).await?);
    if key_columns.is_empty() {
        return Ok(None);
    }
    let (table, key) =
        (quote(name), key_columns.iter().map(|column| quote(column)).collect::<Vec<_>>().join(", "));
    let mut keys = database.query(&format!("SELECT {key} FROM {table} LIMIT {rows}"), &[]).await?;
    keys.retain(|key| !key.iter().any(Value::is_null));
    let Some(first) = keys.first() else { return Ok(None) };
    database.execute(&format!("ALTER TABLE {table} ADD COLUMN {STAMP} BIGINT NOT NULL DEFAULT 0")).await?;
    // A trigger may refuse updates, or call a function that only the application has.
    let marks = vec!["?"; first.len()].join(", ");
    let trial = format!("UPDATE {table} SET {STAMP} = 0 WHERE ({key}) = ({marks}) RETURNING 1");
    let writable = database.query(&trial, first).await.is_ok_and(|updated| !updated.is_empty());
    Ok(Some(Adopted { name: name.to_owned(), key_columns, keys, writable }))
}

fn texts(rows: Vec<Vec<Value>>) -> Vec<String> {
    rows.iter().filter_map(|row| row.first()?.as_str().map(str::to_owned)).collect()
}
