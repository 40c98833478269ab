//! The record of deleted keys, which the triggers write.

use rusqlite::{Connection, params, params_from_iter};

use super::{file, log};
use crate::origin::decision::Fate;
use crate::schema::affinity::Collation;
use crate::schema::{RowId, Table, Value, quote};

const MAX_KEPT: i64 = 100_000;
/// Trimming starts once this many are over, so that a step is worth its sync.
const SLACK: i64 = 2_000;
/// For each table.
const MAX_MIGRATIONS: i64 = 64;
const PER_STEP: i64 = 10_000;

/// What has become of the row that had this key at the position numbered `since`.
pub fn fate(connection: &Connection, table: &Table, id: &RowId, since: u64) -> rusqlite::Result<Fate> {
    let test = |part: usize| {
        format!(" AND key_{} = ?{} COLLATE {}", part + 1, part + 3, table.key_collation(part).name())
    };
    let indexed = if table.key_collation(0) == Collation::Rtrim { "" } else { " AND key_1 = ?3" };
    let forgotten = "SELECT 1 FROM _hotcell_forgotten WHERE table_name = ?1 AND position > ?2";
    let sql = format!(
        "SELECT EXISTS (SELECT 1 FROM _hotcell_deleted WHERE table_name = ?1 AND position > ?2{indexed}{}) \
                OR EXISTS ({forgotten} AND above < ?3), EXISTS ({forgotten} AND above ISNULL)",
        (0..id.key.len()).map(test).collect::<String>()
    );
    let known = [Value::from(&*id.table), i64::try_from(since).unwrap_or(i64::MAX).into()];
    let values = params_from_iter(known.iter().chain(id.key.iter()));
    Ok(match connection.prepare_cached(&sql)?.query_row(values, |row| Ok((row.get(0)?, row.get(1)?)))? {
        (true, _) => Fate::Deleted,
        (false, true) => Fate::Unknown,
        (false, false) => Fate::Survived,
    })
}

pub fn last_to_forget(connection: &Connection) -> rusqlite::Result<Option<i64>> {
    let end = |which| format!("SELECT coalesce({which}(id), 0) FROM _hotcell_deleted");
    let oldest: i64 = file::pragma(connection, &end("min"))?;
    let excess = file::pragma::<i64>(connection, &end("max"))? - oldest + 1 - MAX_KEPT;
    Ok((excess > SLACK).then(|| oldest + excess.min(PER_STEP) - 1))
}

pub fn forget(connection: &Connection, last: i64) -> rusqlite::Result<()> {
    let sql = "SELECT table_name, max(position) FROM _hotcell_deleted NOT INDEXED \
               WHERE id <= ?1 AND table_name NOTNULL GROUP BY table_name";
    let mut statement = connection.prepare_cached(sql)?;
    for latest in statement.query_map([last], |row| Ok((row.get::<_, String>(0)?, row.get(1)?)))? {
        let (table, position) = latest?;
        note_unlisted(connection, &table, position, None)?;
    }
    connection.prepare_cached("DELETE FROM _hotcell_deleted WHERE id <= ?1")?.execute([last]).map(drop)
}

/// Notes what a migration may have deleted behind the triggers' back. `now` is the table, if it is still captured.
///
/// A rebuild nearly always keeps its rows, so they count as survivors. But SQLite hands out only keys above
/// the highest, so the keys that it could reuse are known.
pub fn note_migration(connection: &Connection, name: &str, now: Option<&Table>) -> rusqlite::Result<()> {
    let above = match now {
        None => None,
        Some(table) if table.generated_key || table.is_keyless() => {
            let sql = format!("SELECT max({}) FROM {}", quote(&table.key[0]), quote(name));
            Some(connection.query_row(&sql, [], |row| row.get::<_, Option<i64>>(0))?.unwrap_or(i64::MIN))
        }
        Some(_) => return Ok(()),
    };
    note_unlisted(connection, name, log::head(connection)?.seq.cast_signed(), above)
}

fn note_unlisted(
    connection: &Connection,
    table: &str,
    position: i64,
    above: Option<i64>,
) -> rusqlite::Result<()> {
    let outdated = "DELETE FROM _hotcell_forgotten WHERE table_name = ?1 AND position <= ?2 AND (above IS ?3 OR rowid IN \
        (SELECT rowid FROM _hotcell_forgotten WHERE table_name = ?1 AND above NOTNULL ORDER BY position DESC LIMIT -1 OFFSET ?4))";
    connection.prepare_cached(outdated)?.execute(params![table, position, above, MAX_MIGRATIONS])?;
    let sql = "INSERT INTO _hotcell_forgotten VALUES (?1, ?2, ?3)";
    connection.prepare_cached(sql)?.execute(params![table, position, above]).map(drop)
}
