//! The record of deleted keys, which the triggers write.

use rusqlite::{Connection, params_from_iter};

use super::file;
use crate::origin::decision::Fate;
use crate::schema::affinity::Collation;
use crate::schema::{RowId, Table, Value};

const MAX_KEPT: i64 = 100_000;
/// Trimming starts once this many are over, so that a step is worth its sync.
const SLACK: i64 = 2_000;
const PER_STEP: i64 = 10_000;

/// What has become of the row that had this key at the position numbered `since`.
pub fn fate(connection: &Connection, table: &Table, id: &RowId, since: u64) -> rusqlite::Result<Fate> {
    let test = |part: usize| {
        format!(" AND key_{} = ?{} COLLATE {}", part + 1, part + 3, table.key_collation(part).name())
    };
    let indexed = if table.key_collation(0) == Collation::Rtrim { "" } else { " AND key_1 = ?3" };
    let sql = format!(
        "SELECT EXISTS (SELECT 1 FROM _hotcell_deleted WHERE table_name = ?1 AND position > ?2{indexed}{}), \
                EXISTS (SELECT 1 FROM _hotcell_forgotten WHERE table_name = ?1 AND position > ?2)",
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
    let steps = [
        "INSERT OR REPLACE INTO _hotcell_forgotten SELECT table_name, max(position) \
         FROM _hotcell_deleted NOT INDEXED WHERE id <= ?1 AND table_name NOTNULL GROUP BY table_name",
        "DELETE FROM _hotcell_deleted WHERE id <= ?1",
    ];
    steps.into_iter().try_for_each(|sql| connection.prepare_cached(sql)?.execute([last]).map(drop))
}
