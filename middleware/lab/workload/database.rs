//! Plain SQL on the origin, as any other program would use it.

use std::path::PathBuf;
use std::time::Duration;

use super::layout::{Content, Layout, ORDERS_TABLE, Order, STAMP};
use super::program::{Columns, Session};
use super::{Error, Result, postgres};
use crate::Value;
use crate::lab::checker::Item;
use crate::schema::quote;

/// Longer than a station is ever paused by a fault at the default heartbeat.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// Where a run's origin is. Not `Debug`, since a URL may hold a password.
#[derive(Clone)]
pub enum Place {
    Sqlite(PathBuf),
    Postgres(String),
}

pub enum Database {
    Sqlite(rusqlite::Connection),
    Postgres(Box<postgres::Connection>),
}

impl Place {
    pub async fn connect(&self) -> Result<Database> {
        match self {
            Place::Sqlite(path) => {
                let connection = rusqlite::Connection::open(path)?;
                connection.busy_timeout(BUSY_TIMEOUT)?;
                connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA foreign_keys = OFF")?;
                Ok(Database::Sqlite(connection))
            }
            Place::Postgres(url) => Ok(Database::Postgres(Box::new(postgres::connect(url).await?))),
        }
    }

    /// Runs `work` on a thread of its own, because SQLite blocks.
    pub fn work<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Place) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> + 'static {
        let (place, runtime) = (self.clone(), tokio::runtime::Handle::current());
        let thread = tokio::task::spawn_blocking(move || runtime.block_on(work(place)));
        async { thread.await.map_err(Error::new)? }
    }
}

impl Database {
    /// Runs one statement, with a `?` for each parameter.
    pub async fn query(&self, sql: &str, params: &[Value]) -> Result<Vec<Vec<Value>>> {
        match self {
            Database::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(sql)?;
                let columns = statement.column_count();
                let rows = statement.query_map(rusqlite::params_from_iter(params), |row| {
                    (0..columns).map(|column| row.get(column)).collect()
                })?;
                Ok(rows.collect::<rusqlite::Result<_>>()?)
            }
            Database::Postgres(connection) => postgres::query(connection, sql, params).await,
        }
    }

    pub async fn execute(&self, sql: &str) -> Result<()> {
        self.query(sql, &[]).await.map(drop)
    }

    /// Runs `work` as one serializable transaction.
    pub async fn transaction<T>(&self, work: impl AsyncFnOnce() -> Result<T>) -> Result<T> {
        let begin = match self {
            Database::Sqlite(_) => "BEGIN IMMEDIATE",
            Database::Postgres(_) => "BEGIN ISOLATION LEVEL SERIALIZABLE",
        };
        self.execute(begin).await?;
        let done = async {
            let value = work().await?;
            self.execute("COMMIT").await.map(|()| value)
        };
        let result = done.await;
        if result.is_err() {
            _ = self.execute("ROLLBACK").await;
        }
        result
    }
}

/// The integer in a column of a result; 0 for anything else, which no stamp is.
pub fn integer(row: &[Value], column: usize) -> i64 {
    row.get(column).and_then(Value::as_i64).unwrap_or_default()
}

pub struct SqlSession<'a> {
    pub database: &'a Database,
    pub layout: &'a Layout,
}

fn equalities<'a>(columns: impl IntoIterator<Item = &'a str>, separator: &str) -> String {
    columns.into_iter().map(|column| format!("{} = ?", quote(column))).collect::<Vec<_>>().join(separator)
}

impl Session for SqlSession<'_> {
    type Error = Error;

    async fn get(&mut self, item: Item) -> Result<Option<Content>> {
        let value = if self.layout.adopted(item.0).is_some() { "" } else { ", value" };
        let (table, key) =
            (quote(self.layout.name(item.0)), equalities(self.layout.key_columns(item.0), " AND "));
        let sql = format!("SELECT {STAMP}{value} FROM {table} WHERE {key}");
        let rows = self.database.query(&sql, &self.layout.key(item)).await?;
        Ok(rows.first().map(|row| Content { stamp: integer(row, 0), value: row.get(1).cloned() }))
    }

    async fn orders(&mut self, customer: u32) -> Result<Vec<Order>> {
        let sql = format!("SELECT id, {STAMP} FROM {ORDERS_TABLE} WHERE customer = ?");
        let rows = self.database.query(&sql, &[customer.into()]).await?;
        Ok(rows.iter().map(|row| Order { id: integer(row, 0).into(), stamp: integer(row, 1) }).collect())
    }

    async fn insert(&mut self, table: &str, columns: Columns<'_>) -> Result<Value> {
        let (names, values): (Vec<&str>, Vec<Value>) = columns.iter().cloned().unzip();
        let marks = vec!["?"; names.len()].join(", ");
        let sql = format!("INSERT INTO {table} ({}) VALUES ({marks}) RETURNING id", names.join(", "));
        Ok(self.database.query(&sql, &values).await?.into_iter().flatten().next().unwrap_or_default())
    }

    async fn update(&mut self, table: u16, key: Vec<Value>, columns: Columns<'_>) -> Result<()> {
        let (names, mut values): (Vec<&str>, Vec<Value>) = columns.iter().cloned().unzip();
        values.extend(key);
        let (set, key) = (equalities(names, ", "), equalities(self.layout.key_columns(table), " AND "));
        let sql = format!("UPDATE {} SET {set} WHERE {key}", quote(self.layout.name(table)));
        self.database.query(&sql, &values).await.map(drop)
    }

    async fn add(&mut self, table: &str, id: Value, column: &str, amount: i64) -> Result<()> {
        let sql = format!("UPDATE {table} SET {column} = {column} + ? WHERE id = ?");
        self.database.query(&sql, &[amount.into(), id]).await.map(drop)
    }

    async fn delete(&mut self, table: &str, id: Value) -> Result<()> {
        self.database.query(&format!("DELETE FROM {table} WHERE id = ?"), &[id]).await.map(drop)
    }
}
