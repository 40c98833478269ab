//! The tables that this station serves, as of one edition of capture.

use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::capture::{self, Capture};
use super::trouble::Trouble;
use super::{log, stand_in};
use crate::origin::OriginOptions;
use crate::schema::catalog::CatalogSpec;
use crate::schema::query::{Query, sqlite_row};
use crate::schema::{Catalog, Code, Dialect, Map, Position, Problem, Row, RowId, Table, quote};

pub struct Schema {
    pub catalog: Arc<Catalog>,
    tables: Map<Arc<str>, Served>,
    version: Option<i64>,
    edition: Option<i64>,
    needs_stand_ins: bool,
}

pub struct Served {
    pub table: Arc<Table>,
    /// Picks one row, by the statement's first parameters.
    pub key_condition: String,
    /// The table asks for REPLACE or IGNORE, which would drop a row or a write behind the rules' back.
    pub has_conflict_clause: bool,
    pub autoincrements: bool,
    pub added_columns: Vec<String>,
    select_by_key: String,
}

/// Where a transaction's snapshot stands.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub position: Position,
    pub horizon: Option<u64>,
}

impl Schema {
    /// Whatever is as it was in `previous` keeps its `Arc`.
    pub fn new(mut capture: Capture, options: &OriginOptions, previous: Option<&Arc<Catalog>>) -> Schema {
        let (mut tables, mut needs_stand_ins) = (Map::default(), false);
        for captured in capture.survey.captured {
            let name = captured.table.name.clone();
            if !capture::is_wanted(options, &name) {
                continue;
            }
            needs_stand_ins |= captured.needs_stand_in;
            let same =
                previous.and_then(|catalog| catalog.table(&name)).filter(|old| ***old == captured.table);
            let table = same.cloned().unwrap_or_else(|| Arc::new(captured.table));
            let added = capture.records.remove(&*name).map(|record| record.added).unwrap_or_default();
            tables.insert(
                name,
                Served::new(table, captured.has_conflict_clause, captured.autoincrements, added),
            );
        }
        capture.survey.skipped.retain(|skipped| capture::is_wanted(options, &skipped.name));
        let catalog = Catalog::from(CatalogSpec {
            origin: capture.meta.origin,
            dialect: Dialect::Sqlite,
            utf16: capture.survey.is_utf16,
            tables: tables.values().map(|served: &Served| served.table.clone()).collect(),
            skipped: capture.survey.skipped,
        });
        Schema {
            catalog: previous.filter(|old| ***old == catalog).cloned().unwrap_or_else(|| Arc::new(catalog)),
            tables,
            version: capture.meta.schema_version,
            edition: capture.meta.edition,
            needs_stand_ins,
        }
    }

    /// Starts the open transaction's snapshot, unless the file has moved on from this schema. No position
    /// describes the rows between a schema change and the refresh that logs its doubts.
    pub fn stamp(&self, connection: &Connection) -> Result<Stamp, Trouble> {
        if Some(capture::schema_version(connection)?) != self.version {
            return Err(Trouble::Moved);
        }
        if self.needs_stand_ins {
            stand_in::allow(connection)?;
        }
        let sql = "SELECT horizon FROM _hotcell_meta WHERE rowid = 2 AND edition = ?1";
        let found = connection.prepare_cached(sql)?.query_row([self.edition], |row| row.get(0)).optional()?;
        let horizon: Option<i64> = found.ok_or(Trouble::Moved)?;
        Ok(Stamp { position: log::head(connection)?, horizon: horizon.map(i64::cast_unsigned) })
    }

    pub fn named(&self, table: &str) -> Option<&Served> {
        self.tables.get(table)
    }

    /// Fails for a table from another catalog.
    pub fn served(&self, table: &Arc<Table>) -> Result<&Served, Trouble> {
        self.named(&table.name).filter(|served| served.table == *table).ok_or(Trouble::Moved)
    }

    pub fn is_described_by(&self, catalog: &Catalog) -> bool {
        self.catalog.version() == catalog.version()
    }
}

impl Served {
    fn new(
        table: Arc<Table>,
        has_conflict_clause: bool,
        autoincrements: bool,
        added_columns: Vec<String>,
    ) -> Served {
        let name = quote(&table.name);
        let test = |(part, column): (usize, &String)| {
            format!("{name}.{} = ?{} COLLATE {}", quote(column), part + 1, table.key_collation(part).name())
        };
        let key_condition = table.key.iter().enumerate().map(test).collect::<Vec<_>>().join(" AND ");
        let select_by_key =
            format!("SELECT {} FROM {name} WHERE {key_condition}", Query::select_list(&table));
        Served { table, key_condition, has_conflict_clause, autoincrements, added_columns, select_by_key }
    }

    pub fn read(&self, connection: &Connection, id: &RowId) -> Result<Row, Trouble> {
        let mut statement = connection.prepare_cached(&self.select_by_key).map_err(|error| {
            if !stand_in::is_needed(&error) {
                return Trouble::from(error);
            }
            let detail = format!(
                "a transaction that writes cannot use table {:?}, which needs a collation that only the origin's \
                 application has; make it through that application",
                self.table.name
            );
            Problem::new(Code::Constraint, detail).into()
        })?;
        let found = statement.query_row(params_from_iter(id.key.iter()), |row| sqlite_row(&self.table, row));
        // A row goes by one id only, or its changes would miss whoever holds it under another.
        let found = found.optional()?.filter(|row| row.id == *id);
        Ok(found.unwrap_or_else(|| Row::new(self.table.clone(), id.clone(), None)))
    }
}
