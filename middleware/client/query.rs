//! Local SQL, on connections of its own, so that a long query delays nothing else.

use std::sync::Arc;

use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::{Connection, ErrorCode, InterruptHandle, params_from_iter};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::http::blocking;
use super::replica::file::{open_reader, select};
use super::shared::Reach;
use super::{Client, Error, Params, Result, Shared, convert};
use crate::schema::{Freshness, Map, Set, Value};

const MAX_IDLE_READERS: usize = 4;

/// The result of a local query.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Rows<T> {
    /// The names of the result's columns. One that comes again is numbered: `name`, `name:1`.
    pub columns: Vec<String>,
    /// The result.
    pub rows: Vec<T>,
    /// Every table that the query read is pinned whole. If not, the origin may have rows that the result lacks.
    pub complete: bool,
    /// The worst freshness among the held rows of those tables.
    pub freshness: Freshness,
}

/// A result as SQLite gave it, and what it depends on.
pub(super) struct Queried {
    pub result: Rows<Vec<Value>>,
    pub tables: Vec<String>,
    pub revision: u64,
}

impl Queried {
    pub fn typed<T: DeserializeOwned>(&self) -> Result<Rows<T>> {
        let Rows { columns, rows, complete, freshness } = &self.result;
        let rows =
            rows.iter().map(|values| convert::from_columns(columns.iter().map(String::as_str).zip(values)));
        Ok(Rows {
            columns: columns.clone(),
            rows: rows.collect::<Result<_>>()?,
            complete: *complete,
            freshness: *freshness,
        })
    }
}

impl Client {
    /// Runs one read-only SQL statement on the replica, pending writes included. It never asks a station.
    pub async fn query<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Rows<T>> {
        let params = params.into_values();
        self.shared.query(sql.into(), params).await?.typed()
    }
}

fn refused(error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::SystemIoFailure | ErrorCode::DiskFull) => error.into(),
        _ => {
            Error::Invalid(format!("the query failed ({error}); it must be one SELECT on the served tables"))
        }
    }
}

/// The connection is read-only, but these could still reach other files or change how it works.
fn authorize(context: AuthContext<'_>) -> Authorization {
    match context.action {
        AuthAction::Pragma { pragma_name, .. }
            if ["table_", "index_"].iter().any(|kind| pragma_name.starts_with(kind)) =>
        {
            Authorization::Allow
        }
        AuthAction::Pragma { .. } | AuthAction::Attach { .. } | AuthAction::Detach { .. } => {
            Authorization::Deny
        }
        _ => Authorization::Allow,
    }
}

/// The tables that a statement reads, by the b-trees that it opens. An authorizer would miss a table that is
/// only joined by USING.
fn tables_read(db: &Connection, sql: &str) -> Result<Vec<String>> {
    let statement = db.prepare_cached(sql).map_err(refused)?;
    if !statement.readonly() || statement.column_count() == 0 {
        return Err(Error::Invalid("a query only reads; give a SELECT, and write in a transaction".into()));
    }
    if statement.is_explain() != 0 {
        return Ok(Vec::new());
    }
    let mut plan = db.prepare(&format!("EXPLAIN {sql}")).map_err(refused)?;
    let (mut steps, mut tables) = (plan.raw_query(), Vec::new());
    while let Some(step) = steps.next()? {
        if matches!(step.get_ref(1)?.as_str(), Ok("OpenRead" | "ReopenIdx")) {
            let owner = select::<(String,)>(
                db,
                "SELECT tbl_name FROM sqlite_schema WHERE rootpage = ?",
                [step.get::<_, i64>(3)?],
            )?;
            tables.extend(owner.into_iter().map(|(table,)| table));
        }
    }
    tables.sort();
    tables.dedup();
    Ok(tables)
}

fn run(db: &Connection, sql: &str, params: &[Value]) -> rusqlite::Result<(Vec<String>, Vec<Vec<Value>>)> {
    let mut statement = db.prepare_cached(sql)?;
    let values =
        |row: &rusqlite::Row<'_>| (0..row.as_ref().column_count()).map(|index| row.get(index)).collect();
    let rows = statement.query_map(params_from_iter(params), values)?.collect::<rusqlite::Result<_>>()?;
    // Read last, because a statement is compiled again if the tables have changed.
    Ok((distinct(statement.column_names()), rows))
}

/// Numbers the repeats, as SQLite does in a view, so that no column of a join is lost in a map.
fn distinct<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let names: Vec<&str> = names.into_iter().collect();
    let (given, mut repeats): (Set<&str>, Map<&str, usize>) =
        (names.iter().copied().collect(), Map::default());
    let number = |name: &'a str| loop {
        let count = *repeats.entry(name).and_modify(|count| *count += 1).or_default();
        let numbered = if count == 0 { name.to_owned() } else { format!("{name}:{count}") };
        if count == 0 || !given.contains(numbered.as_str()) {
            break numbered;
        }
    };
    names.into_iter().map(number).collect()
}

/// Stops a query whose caller has gone.
struct InterruptOnDrop(Option<InterruptHandle>);

impl Drop for InterruptOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(InterruptHandle::interrupt);
    }
}

impl Shared {
    pub(super) async fn query(&self, sql: Arc<str>, mut params: Vec<Value>) -> Result<Queried> {
        self.schema().await?;
        let (idle, path, own_sql) = (self.readers.lock().pop(), self.path.clone(), sql.clone());
        // The snapshot is taken between steps, so the freshness is that of exactly what the query sees.
        let beginning = self.call(move |replica| {
            let db = match idle {
                Some(db) => db,
                None => {
                    let mut db = open_reader(&path)?;
                    db.authorizer(Some(authorize))?;
                    db
                }
            };
            db.execute_batch("BEGIN")?;
            db.prepare_cached("SELECT 1 FROM sqlite_schema")?.exists([])?;
            let tables = tables_read(&db, &own_sql)?;
            replica.swap_in_real_keys(params.iter_mut())?;
            Ok((replica.trust_in_tables(&tables)?, replica.pulse().revision, tables, db, params))
        });
        let ((freshness, complete), revision, tables, db, params) = beginning.await?;
        let mut interrupt = InterruptOnDrop(Some(db.get_interrupt_handle()));
        let running = blocking(move || {
            let found = run(&db, &sql, &params).map_err(refused)?;
            db.execute_batch("ROLLBACK")?;
            Ok((found, db))
        });
        let ((columns, rows), db) = running.await?;
        interrupt.0 = None;
        let mut readers = self.readers.lock();
        if readers.len() < MAX_IDLE_READERS && self.signal(|signals| signals.reach != Reach::Closed) {
            readers.push(db);
        }
        Ok(Queried { result: Rows { columns, rows, complete, freshness }, tables, revision })
    }
}
