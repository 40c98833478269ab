//! A mirror: the SQLite table that holds some rows of one of the origin's.

use std::ops::ControlFlow;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::file::{execute, number, select};
use crate::client::Result;
use crate::schema::affinity::{Affinity, Collation};
use crate::schema::query::{Query, SqliteStyle, sqlite_row};
use crate::schema::{Catalog, Dialect, Key, Row, RowId, Table, Value, quote};

/// Where the replica's own rowids begin: far from any that an origin gives out, so that none is taken for
/// the origin's, and far from the provisional keys. JavaScript holds them exactly.
const FIRST_LOCAL_ROWID: i64 = -8_000_000_000_000_000;

pub struct Mirror {
    pub table: Arc<Table>,
    select_all: String,
    select_one: String,
    replace: String,
    /// Binds a row as a load's page spells it, and leaves a row that is already there.
    pub insert_new: String,
    delete: String,
}

impl Mirror {
    pub fn new(table: Arc<Table>, dialect: Dialect) -> Mirror {
        let name = quote(&table.name);
        let by_key =
            key_columns(&table).map(|column| format!("{column} = ?")).collect::<Vec<_>>().join(" AND ");
        let columns = stored_columns(&table);
        let (list, values) = (columns.join(", "), vec!["?"; columns.len()].join(", "));
        let (into, replace);
        if let Some(rowid) = local_rowid(&table, dialect) {
            let next = format!("coalesce((SELECT max({rowid}) + 1 FROM {name}), {FIRST_LOCAL_ROWID})");
            let set = columns.iter().enumerate().map(|(index, column)| format!("{column} = ?{}", index + 1));
            into = format!("INTO {name} ({rowid}, {list}) VALUES ({next}, {values})");
            // REPLACE would give the row another rowid.
            replace =
                format!("INSERT {into} ON CONFLICT DO UPDATE SET {}", set.collect::<Vec<_>>().join(", "));
        } else {
            into = format!("INTO {name} ({list}) VALUES ({values})");
            replace = format!("INSERT OR REPLACE {into}");
        }
        let select_all = format!("SELECT {} FROM {name}", Query::select_list(&table));
        Mirror {
            select_one: format!("{select_all} WHERE {by_key}"),
            select_all,
            replace,
            insert_new: format!("INSERT OR IGNORE {into}"),
            delete: format!("DELETE FROM {name} WHERE {by_key}"),
            table,
        }
    }

    pub fn absent(&self, key: &Key) -> Arc<Row> {
        Arc::new(Row::new(self.table.clone(), self.id(key.clone()), None))
    }

    /// `key` must be canonical.
    pub fn id(&self, key: Key) -> RowId {
        RowId { table: self.table.name.clone(), key }
    }

    pub fn get(&self, db: &Connection, key: &Key) -> Result<Option<Row>> {
        let mut statement = db.prepare_cached(&self.select_one)?;
        Ok(statement
            .query_row(params_from_iter(key.iter()), |row| sqlite_row(&self.table, row))
            .optional()?)
    }

    /// Stores a row, or removes it if it is absent.
    pub fn put(&self, db: &Connection, row: &Row) -> Result<()> {
        let Some(values) = &row.values else { return self.remove(db, &row.id.key) };
        let rowid = row.id.key.iter().filter(|_| self.table.is_keyless());
        execute(db, &self.replace, params_from_iter(rowid.chain(values))).map(drop)
    }

    pub fn remove(&self, db: &Connection, key: &Key) -> Result<()> {
        execute(db, &self.delete, params_from_iter(key.iter())).map(drop)
    }

    pub fn count(&self, db: &Connection) -> Result<u64> {
        number(db, &format!("SELECT count(*) FROM {}", quote(&self.table.name)))
    }

    pub fn for_each(&self, db: &Connection, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        let mut statement = db.prepare_cached(&self.select_all)?;
        statement.query_map([], |row| sqlite_row(&self.table, row))?.try_for_each(|row| visit(row?))
    }

    /// Visits the query's rows in order, until `visit` has had enough.
    pub fn search(
        &self,
        db: &Connection,
        query: &Query,
        catalog: &Catalog,
        mut visit: impl FnMut(Row) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let sql = query.to_sql(&SqliteStyle, catalog);
        let mut statement =
            db.prepare_cached(&format!("SELECT {} {}", Query::select_list(&self.table), sql.text))?;
        for row in statement.query_map(params_from_iter(&sql.params), |row| sqlite_row(&self.table, row))? {
            if visit(row?)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

/// Whether a mirror, and so its origin, can have a row with this key.
pub fn can_hold(table: &Table, key: &Key) -> bool {
    !key.contains(&Value::Null) && (!goes_by_rowid(table) || key.iter().all(|part| part.as_i64().is_some()))
}

/// SQLite's rowid takes integers only, which is sure of a key that the origin counts out.
fn goes_by_rowid(table: &Table) -> bool {
    match table.key_indexes() {
        [] => true,
        [only] => table.generated_key && table.columns[*only].affinity == Affinity::Integer,
        _ => false,
    }
}

/// A name for the rowid, if the mirror numbers its rows itself. A SQLite table with any other key than its rowid
/// still has one, which queries may name but no station sends.
fn local_rowid(table: &Table, dialect: Dialect) -> Option<&'static str> {
    let free = ["rowid", "_rowid_", "oid"].into_iter().find(|name| table.column_index(name).is_none());
    free.filter(|_| dialect == Dialect::Sqlite && !goes_by_rowid(table))
}

/// The columns in the order of a load's page.
fn stored_columns(table: &Table) -> Vec<String> {
    let rowid = table.key.first().filter(|_| table.is_keyless());
    rowid.into_iter().chain(table.columns.iter().map(|column| &column.name)).map(|name| quote(name)).collect()
}

fn key_columns(table: &Table) -> impl Iterator<Item = String> {
    table.key.iter().enumerate().map(|(part, name)| quote(name) + collate(table.key_collation(part)))
}

fn collate(collation: Collation) -> &'static str {
    match collation {
        Collation::Binary => " COLLATE BINARY",
        Collation::Nocase => " COLLATE NOCASE",
        Collation::Rtrim => " COLLATE RTRIM",
    }
}

/// What follows the name in CREATE TABLE. A mirror holds only some rows, so it has no constraint but its key.
pub fn definition(table: &Table, dialect: Dialect) -> String {
    let has_local_rowid = local_rowid(table, dialect).is_some();
    let column = |column: &crate::schema::Column| {
        let is_key_beside_rowid = has_local_rowid && table.key.contains(&column.name);
        let declared = match column.affinity {
            // INTEGER would make it the rowid.
            Affinity::Integer if is_key_beside_rowid => "INT",
            Affinity::Integer => "INTEGER",
            Affinity::Real => "REAL",
            Affinity::Numeric => "NUMERIC",
            Affinity::Text => "TEXT",
            Affinity::Blob => "BLOB",
        };
        let not_null = if is_key_beside_rowid { " NOT NULL" } else { "" };
        format!("{} {declared}{not_null}{}", quote(&column.name), collate(column.collation))
    };
    let columns = table.columns.iter().map(column).collect::<Vec<_>>().join(", ");
    match (table.is_keyless(), goes_by_rowid(table)) {
        (true, _) => format!("({columns})"),
        (false, true) => format!("({columns}, PRIMARY KEY ({}))", quote(&table.key[0])),
        (false, false) => {
            let key = key_columns(table).collect::<Vec<_>>().join(", ");
            format!("({columns}, PRIMARY KEY ({key})){}", if has_local_rowid { "" } else { " WITHOUT ROWID" })
        }
    }
}

/// Makes an empty mirror of each table.
pub fn create_all(db: &Connection, catalog: &Catalog) -> Result<()> {
    catalog.tables.iter().try_for_each(|table| {
        db.execute_batch(&format!(
            "CREATE TABLE {} {}",
            quote(&table.name),
            definition(table, catalog.dialect)
        ))?;
        create_indexes(db, table)
    })
}

fn create_indexes(db: &Connection, table: &Table) -> Result<()> {
    Ok(indexes(table).into_iter().try_for_each(|(_, statement)| db.execute_batch(&statement))?)
}

/// Replaces the mirror `old` by one of `table`, with no indexes. `from` gives each stored column over the old ones.
pub fn rebuild(
    db: &Connection,
    old: &str,
    from: &[String],
    params: &[&Value],
    table: &Table,
    dialect: Dialect,
) -> Result<()> {
    let (old, mut into, mut from) = (quote(old), stored_columns(table).join(", "), from.join(", "));
    if let Some(rowid) = local_rowid(table, dialect) {
        into += &format!(", {rowid}");
        from += &format!(", {FIRST_LOCAL_ROWID} + row_number() OVER ()");
    }
    db.execute_batch(&format!("CREATE TABLE _hotcell_rebuilt {}", definition(table, dialect)))?;
    let copy = format!("INSERT OR IGNORE INTO _hotcell_rebuilt ({into}) SELECT {from} FROM {old}");
    db.execute(&copy, params_from_iter(params))?;
    Ok(db.execute_batch(&format!(
        "DROP TABLE {old}; ALTER TABLE _hotcell_rebuilt RENAME TO {}",
        quote(&table.name)
    ))?)
}

/// Release 0.1.0 made these mirrors WITHOUT ROWID. It can use either kind, so the format is the same.
pub fn add_missing_rowids(db: &mut Connection, catalog: &Catalog) -> Result<()> {
    for (name,) in select::<(String,)>(db, "SELECT name FROM pragma_table_list WHERE wr", [])? {
        if let Some(table) =
            catalog.table(&name).filter(|table| local_rowid(table, catalog.dialect).is_some())
        {
            let transaction = db.transaction()?;
            rebuild(&transaction, &name, &stored_columns(table), &[], table, catalog.dialect)?;
            create_indexes(&transaction, table)?;
            transaction.commit()?;
        }
    }
    Ok(())
}

/// The origin's indexes, without their uniqueness: each one's name, and the statement that makes it.
pub fn indexes(table: &Table) -> Vec<(String, String)> {
    let known = |index: &&crate::schema::table::Index| {
        !index.columns.is_empty()
            && index.columns.iter().all(|column| table.column_index(&column.name).is_some())
    };
    let statement = |(number, index): (usize, &crate::schema::table::Index)| {
        let columns = index.columns.iter().map(|column| {
            quote(&column.name) + collate(column.collation) + if column.descending { " DESC" } else { "" }
        });
        let name = quote(&format!("_hotcell_index_{number}_{}", table.name));
        let columns = columns.collect::<Vec<_>>().join(", ");
        let sql = format!("CREATE INDEX {name} ON {} ({columns})", quote(&table.name));
        (name, sql)
    };
    table.indexes.iter().filter(known).enumerate().map(statement).collect()
}
