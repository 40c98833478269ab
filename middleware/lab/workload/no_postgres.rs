//! Stands in for `postgres.rs` in a build without PostgreSQL.

use super::{Error, Result};
use crate::Value;

pub enum Connection {}

fn missing<T>() -> Result<T> {
    Err(Error::new("this build has no PostgreSQL support; install it with the `postgres` feature"))
}

pub fn confined(url: &str, _schema: &str) -> String {
    url.to_owned()
}

pub async fn create_schema(_url: &str, _schema: &str) -> Result<()> {
    missing()
}

pub async fn drop_schema(_url: &str, _schema: &str) -> Result<()> {
    missing()
}

pub async fn connect(_url: &str) -> Result<Connection> {
    missing()
}

pub async fn query(connection: &Connection, _sql: &str, _params: &[Value]) -> Result<Vec<Vec<Value>>> {
    match *connection {}
}
