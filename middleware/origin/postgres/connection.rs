//! One connection for queries. It speaks the simple protocol: values come back in the same text as the
//! change stream's, and any number of statements take one round trip and one transaction.

use std::fmt;
use std::str::FromStr;

use futures_util::TryStreamExt;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::DbError;
use tokio_postgres::{NoTls, SimpleQueryMessage, SimpleQueryRow};
use tokio_util::task::AbortOnDropHandle;

use super::address::{Address, Endpoint};
use super::{horizon, mark};
use crate::origin::OriginError;

/// Outcomes must be durable, so a role's `synchronous_commit = off` does not hold for us.
const GREETING: &str = "SELECT pg_is_in_recovery(), session_user, current_database(), \
    (SELECT system_identifier FROM pg_control_system()), \
    CASE WHEN NOT pg_is_in_recovery() THEN left(pg_walfile_name(pg_current_wal_insert_lsn()), 8) END, \
    current_setting('wal_block_size'), pg_size_bytes(current_setting('wal_segment_size')), \
    current_setting('server_version_num'), current_setting('transaction_read_only')::bool, \
    (SELECT extract(epoch FROM pg_postmaster_start_time()) || ' ' || oid FROM pg_database WHERE datname = current_database()), \
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false)";

const LIMITS: &str =
    "-c statement_timeout=60s -c lock_timeout=10s -c idle_in_transaction_session_timeout=30s";

/// The rows that one statement returned.
pub type Rows = Vec<SimpleQueryRow>;

#[derive(Debug)]
pub enum Fault {
    /// The server refused a statement; the connection lives on.
    Database(Box<DbError>),
    /// The connection is of no more use, for this reason.
    Lost(String),
}

impl Fault {
    /// The SQLSTATE, or nothing.
    pub fn code(&self) -> &str {
        match self {
            Fault::Database(error) => error.code().code(),
            Fault::Lost(_) => "",
        }
    }

    pub fn garbled() -> Fault {
        Fault::Lost(
            "the server's reply makes no sense; connect straight to PostgreSQL, without a pooler".into(),
        )
    }
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Fault {
        match (error.as_db_error(), std::error::Error::source(&error)) {
            (Some(refusal), _) if refusal.severity() != "FATAL" => Fault::Database(Box::new(refusal.clone())),
            (Some(refusal), _) => Fault::Lost(refusal.message().to_owned()),
            (None, Some(cause)) => Fault::Lost(cause.to_string()),
            (None, None) => Fault::Lost(error.to_string()),
        }
    }
}

impl From<Fault> for OriginError {
    fn from(fault: Fault) -> OriginError {
        match fault.code() {
            // A table, a column or a schema is not where the catalog has it.
            "42P01" | "42703" | "3F000" => OriginError::SchemaMoved,
            "55P03" => OriginError::Unavailable(
                "another transaction at the origin holds a lock for long; end it, or try again".into(),
            ),
            _ => OriginError::Unreachable(format!("PostgreSQL gave no answer: {fault}")),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Database(error) => formatter.write_str(error.message()),
            Fault::Lost(reason) => formatter.write_str(reason),
        }
    }
}

/// A column of a row of one of our own queries.
pub fn field<T: FromStr>(row: &SimpleQueryRow, index: usize) -> Result<T, Fault> {
    row.try_get(index)?.and_then(|text| text.parse().ok()).ok_or_else(Fault::garbled)
}

pub fn flag(row: &SimpleQueryRow, index: usize) -> bool {
    matches!(row.try_get(index), Ok(Some("t")))
}

/// Who answers at the other end.
#[derive(Debug)]
pub struct Server {
    pub endpoint: Endpoint,
    pub user: String,
    pub database: String,
    /// The mark of this database's positions, until the server stops.
    pub mark: u32,
    pub wal_page_bytes: u64,
    pub wal_segment_bytes: u64,
}

pub struct Connection {
    client: tokio_postgres::Client,
    pub server: Server,
    _driver: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Connection {
    /// Connects to the first of the address's servers that is a primary.
    pub async fn open(address: &Address) -> Result<Connection, Fault> {
        let mut reasons = Vec::new();
        for endpoint in &address.endpoints {
            match tokio::time::timeout(address.connect_timeout, Connection::to(address, endpoint)).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(fault)) => reasons.push(format!("{endpoint} ({fault})")),
                Err(_) => reasons.push(format!("{endpoint} (no answer in time)")),
            }
        }
        let reasons = reasons.join(" or ");
        Err(Fault::Lost(format!(
            "cannot use PostgreSQL at {reasons}; check the URL, and that the server runs"
        )))
    }

    async fn to(address: &Address, endpoint: &Endpoint) -> Result<Connection, Fault> {
        let options = format!("{LIMITS} {}", address.options);
        let settings = [("application_name", address.application_name.as_str()), ("options", &options)];
        let socket = address.log_in(endpoint, &settings).await?.hand_over();
        // The socket is past TLS and the login, so neither this mode nor this name is used.
        let (client, driver) = tokio_postgres::Config::new()
            .ssl_mode(SslMode::Disable)
            .user("")
            .connect_raw(socket, NoTls)
            .await?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver));
        let row = last_row(run(&client, GREETING, usize::MAX).await?.0)?;
        if flag(&row, 0) {
            return Err(Fault::Lost("it is a standby, and a station needs the primary".into()));
        }
        if field::<u32>(&row, 7)? < 140_000 {
            return Err(Fault::Lost("it is older than PostgreSQL 14, which a station needs".into()));
        }
        if address.needs_writes && flag(&row, 8) {
            return Err(Fault::Lost("its sessions are read-only, which target_session_attrs forbids".into()));
        }
        client.batch_execute(horizon::PREPARE).await?;
        let timeline = u32::from_str_radix(&field::<String>(&row, 4)?, 16).map_err(|_| Fault::garbled())?;
        let server = Server {
            endpoint: endpoint.clone(),
            user: field(&row, 1)?,
            database: field(&row, 2)?,
            mark: mark::of(&field::<String>(&row, 3)?, timeline, &field::<String>(&row, 9)?),
            wal_page_bytes: field(&row, 5)?,
            wal_segment_bytes: field(&row, 6)?,
        };
        Ok(Connection { client, server, _driver: driver })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// The rows of each statement in `sql`.
    pub async fn run(&self, sql: &str) -> Result<Vec<Rows>, Fault> {
        Ok(run(&self.client, sql, usize::MAX).await?.0)
    }

    /// The same for users' rows, which may be of any size. Once the results surely hold more than `max_bytes` of
    /// them, each statement gives only its first row. Also says whether they are whole.
    pub async fn run_bounded(&self, sql: &str, max_bytes: usize) -> Result<(Vec<Rows>, bool), Fault> {
        // A blob travels as twice its size in text.
        run(&self.client, sql, max_bytes.saturating_mul(2)).await
    }

    /// Sends a statement without waiting for its result. Later ones run after it.
    pub async fn send(&self, sql: &str) -> Result<(), Fault> {
        Ok(self.client.simple_query_raw(sql).await.map(drop)?)
    }

    /// The rows of the last statement in `sql`.
    pub async fn rows(&self, sql: &str) -> Result<Rows, Fault> {
        self.run(sql).await?.pop().ok_or_else(Fault::garbled)
    }

    /// The one row of the last statement in `sql`.
    pub async fn row(&self, sql: &str) -> Result<SimpleQueryRow, Fault> {
        last_row(self.run(sql).await?)
    }
}

fn last_row(mut results: Vec<Rows>) -> Result<SimpleQueryRow, Fault> {
    results.pop().and_then(|mut rows| rows.pop()).ok_or_else(Fault::garbled)
}

async fn run(
    client: &tokio_postgres::Client,
    sql: &str,
    max_bytes: usize,
) -> Result<(Vec<Rows>, bool), Fault> {
    let mut messages = std::pin::pin!(client.simple_query_raw(sql).await?);
    let (mut results, mut rows, mut bytes, mut is_whole) = (Vec::new(), Vec::new(), 0, true);
    while let Some(message) = messages.try_next().await? {
        match message {
            SimpleQueryMessage::Row(_) if bytes > max_bytes && !rows.is_empty() => is_whole = false,
            SimpleQueryMessage::Row(row) => {
                bytes +=
                    (0..row.len()).filter_map(|index| row.try_get(index).ok()?).map(str::len).sum::<usize>();
                rows.push(row);
            }
            SimpleQueryMessage::CommandComplete(_) => results.push(std::mem::take(&mut rows)),
            _ => {}
        }
    }
    Ok((results, is_whole))
}
