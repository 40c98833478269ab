//! Queries and history, inside a snapshot.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, params_from_iter};

use super::file;
use super::log::{self, Bound};
use super::served::Schema;
use super::stand_in;
use super::trouble::{Trouble, missing_from_sqlite, statement_fault};
use crate::origin::History;
use crate::schema::query::{Query, Sql, SqliteStyle, sqlite_row};
use crate::schema::{Code, Position, Problem, Row, Set, quote};

/// The time that filters may take, from when this was made.
#[derive(Clone, Copy)]
pub struct Allowance {
    time: Duration,
    deadline: Option<Instant>,
}

impl Allowance {
    pub fn starting_now(time: Duration) -> Allowance {
        Allowance { time, deadline: Instant::now().checked_add(time) }
    }

    /// Runs a statement that holds a filter, and blames the filter where it is at fault.
    pub fn spend<T>(self, work: impl FnOnce() -> rusqlite::Result<T>) -> Result<T, Trouble> {
        let too_slow = || {
            let time = humantime::format_duration(self.time);
            let detail =
                format!("the filter ran for more than {time} at the origin; narrow it, or index its columns");
            Trouble::Refused(Problem::new(Code::TooSlow, detail))
        };
        // Many short statements would each end before SQLite looks at the deadline.
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(too_slow());
        }
        file::until(self.deadline, || stand_in::forbid_use(work)).map_err(|error| {
            match statement_fault(&error) {
                Some(message) if message.starts_with("no such column") => Trouble::Moved,
                Some(message) => Problem::new(Code::BadFilter, unrunnable(message)).into(),
                None if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => too_slow(),
                None => error.into(),
            }
        })
    }
}

fn unrunnable(message: &str) -> String {
    match missing_from_sqlite(message) {
        Some(missing) => format!(
            "comparing a column needs the {missing}, which only the origin's application has; \
             filter and order by other columns"
        ),
        None => format!("the origin cannot run the filter ({message}); simplify it"),
    }
}

fn check_tables(schema: &Schema, query: &Query) -> Result<(), Trouble> {
    schema.served(&query.table)?;
    let all_served = query.filter.tables().iter().all(|table| schema.named(table).is_some());
    if all_served { Ok(()) } else { Err(Trouble::Moved) }
}

pub fn scan(
    connection: &Connection,
    schema: &Schema,
    query: &Query,
    allowance: Allowance,
    mut visit: impl FnMut(Row) -> ControlFlow<()>,
) -> Result<(), Trouble> {
    check_tables(schema, query)?;
    let table = &schema.served(&query.table)?.table;
    let Sql { text, params } = query.to_sql(&SqliteStyle, &schema.catalog);
    allowance.spend(|| {
        query.order.iter().try_for_each(|order| stand_in::forbid_order(connection, table, &order.column))?;
        let mut statement =
            connection.prepare_cached(&format!("SELECT {} {text}", Query::select_list(table)))?;
        let mut rows = statement.query(params_from_iter(&params))?;
        while let Some(row) = rows.next()?
            && visit(sqlite_row(table, row)?).is_continue()
        {}
        Ok(())
    })
}

pub fn count(
    connection: &Connection,
    schema: &Schema,
    query: &Query,
    allowance: Allowance,
) -> Result<u64, Trouble> {
    check_tables(schema, query)?;
    let mut sql =
        Sql { text: format!("SELECT count(*) FROM {}", quote(&query.table.name)), params: Vec::new() };
    // With no WHERE at all, SQLite counts by pages.
    let is_whole = query.filter.as_constant() == Some(true);
    if !is_whole {
        sql.text += " WHERE ";
        query.filter.to_sql(&query.table, &SqliteStyle, &schema.catalog, &mut sql);
    }
    let count = || {
        let statement = connection.prepare_cached(&sql.text).or_else(|error| {
            // It takes the narrowest index for that, even one whose collation only the application has.
            let may_do_without = is_whole && stand_in::is_needed(&error);
            if may_do_without {
                connection.prepare_cached(&format!("{} NOT INDEXED", sql.text))
            } else {
                Err(error)
            }
        });
        statement?.query_row(params_from_iter(&sql.params), |row| row.get(0))
    };
    allowance.spend(count).map(i64::cast_unsigned)
}

pub fn history(
    connection: &Connection,
    schema: &Schema,
    since: Position,
    tables: &[Arc<str>],
    limit: usize,
) -> Result<History, Trouble> {
    if !log::holds(connection, since)? {
        return Ok(if since.seq < log::oldest_seq(connection)? {
            History::Forgotten
        } else {
            History::Foreign
        });
    }
    let tables: Set<&str> = tables.iter().map(|table| &**table).collect();
    let changes =
        log::changes(connection, schema, since, |table| tables.contains(table), Bound::Total(limit))?;
    Ok(changes.map_or(History::Forgotten, |changes| {
        let mut doubted = Vec::from_iter(changes.doubted);
        doubted.sort();
        History::Known { rows: changes.rows, doubted }
    }))
}
