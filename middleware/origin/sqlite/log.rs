//! The log of changed keys, whose entries are the origin's positions.

use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::file;
use super::served::Schema;
use crate::schema::{Key, Map, Position, RowId, Set, Value};

/// `seq`, `mark`, `table_name` and `doubt` come before the key.
const FIRST_KEY_COLUMN: usize = 4;

/// Moves the position, and nothing else.
pub fn tick(connection: &Connection) -> rusqlite::Result<()> {
    file::run(connection, "INSERT INTO _hotcell_log (table_name) VALUES (NULL)")
}

pub fn doubt(connection: &Connection, table: &str) -> rusqlite::Result<()> {
    let sql = "INSERT INTO _hotcell_log (table_name, doubt) VALUES (?1, 1)";
    connection.prepare_cached(sql)?.execute([table]).map(drop)
}

/// Logs a change as a trigger would have.
pub fn note(connection: &Connection, id: &RowId) -> rusqlite::Result<()> {
    let slots: String = (1..=id.key.len()).map(|part| format!(", key_{part}")).collect();
    let sql =
        format!("INSERT INTO _hotcell_log (table_name{slots}) VALUES (?{})", ", ?".repeat(id.key.len()));
    let table = Value::from(&*id.table);
    connection
        .prepare_cached(&sql)?
        .execute(params_from_iter([&table].into_iter().chain(id.key.iter())))
        .map(drop)
}

/// Makes room for keys of this many columns, in the log and in the record of deletions.
pub fn widen(connection: &Connection, key_columns: usize) -> rusqlite::Result<()> {
    ["_hotcell_log", "_hotcell_deleted"].into_iter().try_for_each(|table| {
        let count = format!("SELECT count(*) FROM pragma_table_info('{table}') WHERE name GLOB 'key_*'");
        (file::pragma::<u32>(connection, &count)? as usize + 1..=key_columns).try_for_each(|part| {
            connection.execute_batch(&format!("ALTER TABLE {table} ADD COLUMN key_{part}"))
        })
    })
}

/// The log is never empty: attaching writes an entry, and trimming keeps the newest.
pub fn head(connection: &Connection) -> rusqlite::Result<Position> {
    let sql = "SELECT seq, mark FROM _hotcell_log ORDER BY seq DESC LIMIT 1";
    connection.prepare_cached(sql)?.query_row([], position)
}

pub fn oldest_seq(connection: &Connection) -> rusqlite::Result<u64> {
    file::pragma(connection, "SELECT min(seq) FROM _hotcell_log").map(i64::cast_unsigned)
}

/// Whether the log reaches back to this very position.
pub fn holds(connection: &Connection, wanted: Position) -> rusqlite::Result<bool> {
    let mut statement = connection.prepare_cached("SELECT seq, mark FROM _hotcell_log WHERE seq = ?1")?;
    Ok(statement.query_row([wanted.seq.cast_signed()], position).optional()? == Some(wanted))
}

/// Whether the position is of another history, as far as the log can still tell.
pub fn disowns(connection: &Connection, position: Position) -> rusqlite::Result<bool> {
    Ok(!holds(connection, position)? && position.seq >= oldest_seq(connection)?)
}

/// The tables named by the entries after the one with this number.
pub fn tables_changed(connection: &Connection, since: u64) -> rusqlite::Result<Vec<String>> {
    let sql = "SELECT DISTINCT table_name FROM _hotcell_log WHERE seq > ?1 AND table_name NOTNULL";
    connection.prepare_cached(sql)?.query_map([since.cast_signed()], |row| row.get(0))?.collect()
}

fn position(row: &rusqlite::Row<'_>) -> rusqlite::Result<Position> {
    Ok(Position { seq: row.get::<_, i64>(0)?.cast_unsigned(), mark: row.get(1)? })
}

/// What a stretch of the log says, each thing once.
#[derive(Default)]
pub struct Changes {
    /// In the order of their first change. Those of doubted tables are left out.
    pub rows: Vec<RowId>,
    pub doubted: Set<Arc<str>>,
    /// Tables for which a key with a NULL in it was logged.
    pub null_keyed: Set<Arc<str>>,
}

pub enum Bound {
    /// A table with more changed rows than this is doubted.
    PerTable(usize),
    /// Reading stops once more rows than this have changed.
    Total(usize),
}

/// The changes after `since`, in the tables that pass `is_wanted`. `None` if they pass a total bound.
pub fn changes(
    connection: &Connection,
    schema: &Schema,
    since: Position,
    is_wanted: impl Fn(&str) -> bool,
    bound: Bound,
) -> rusqlite::Result<Option<Changes>> {
    let mut statement =
        connection.prepare_cached("SELECT * FROM _hotcell_log WHERE seq > ?1 ORDER BY seq")?;
    let mut entries = statement.query([since.seq.cast_signed()])?;
    let (mut changes, mut keys) = (Changes::default(), Map::<Arc<str>, Set<Key>>::default());
    while let Some(entry) = entries.next()? {
        let Ok(name) = entry.get_ref(2)?.as_str() else { continue };
        if changes.doubted.contains(name) || !is_wanted(name) {
            continue;
        }
        if entry.get::<_, Option<bool>>(3)?.is_some() {
            changes.doubted.insert(name.into());
            continue;
        }
        let Some(table) = schema.named(name).map(|served| &served.table) else { continue };
        let parts = FIRST_KEY_COLUMN..FIRST_KEY_COLUMN + table.key.len();
        let key: Key = parts.map(|column| entry.get::<_, Value>(column)).collect::<Result<_, _>>()?;
        let Some(id) = table.row_id(&key).ok().filter(|_| !key.iter().any(Value::is_null)) else {
            changes.null_keyed.insert(table.name.clone());
            continue;
        };
        let known = keys.entry(table.name.clone()).or_default();
        if known.insert(id.key.clone()) {
            changes.rows.push(id);
        }
        match bound {
            Bound::PerTable(most) if known.len() > most => drop(changes.doubted.insert(table.name.clone())),
            Bound::Total(most) if changes.rows.len() > most => return Ok(None),
            _ => {}
        }
    }
    changes.rows.retain(|id| !changes.doubted.contains(&id.table));
    Ok(Some(changes))
}
