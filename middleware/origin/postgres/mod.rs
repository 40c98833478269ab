//! PostgreSQL as the origin: logical replication gives the changes, and places in the WAL the positions.

mod address;
mod commit;
mod connection;
mod deadline;
mod deletions;
mod dial;
mod footprint;
mod frozen_rule;
mod gaps;
mod history;
mod horizon;
mod install;
mod layout;
mod login;
mod mark;
mod outcomes;
mod parameters;
mod pending;
mod pool;
mod preview;
mod publication;
mod read;
mod refusal;
mod relation;
mod session;
mod shares;
mod sql;
mod stream;
#[cfg(test)]
mod tests;
mod tls;
mod transaction;
mod types;
mod upkeep;
mod walsender;
mod wire;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use super::authority::Authority;
use super::lock_time::LockTime;
use super::{Feed, History, Origin, OriginError, OriginOptions, Outcome, Snapshot, Wanted};
use crate::schema::message::Commit;
use crate::schema::query::Query;
use crate::schema::{Catalog, Position};
use address::Address;
pub use connection::Connection;
use connection::Fault;
use deletions::Deletions;
use history::Ring;
use horizon::{Demand, Horizon};
use layout::Layout;
use pool::Pool;
use session::Session;
use shares::Shares;

const READERS: u32 = 8;
const WRITERS: u32 = 4;
/// A commit locks only its own rows, and takes a round trip for each write.
const COMMIT_TIME: Duration = Duration::from_secs(10);
/// The messages that may wait for the station.
const FEED_QUEUE: usize = 4;

/// What the feed and the calls have in common.
struct Shared {
    address: Arc<Address>,
    options: OriginOptions,
    readers: Pool,
    writers: Pool,
    shares: Shares,
    lock_time: LockTime,
    deletions: Deletions,
    /// As of the latest batch.
    layout: RwLock<Arc<Layout>>,
    ring: Mutex<Ring>,
    demand: Demand,
    /// The commits decided since outcomes were last discarded.
    untrimmed: AtomicU64,
    trim_due: Notify,
}

pub struct PostgresOrigin {
    shared: Arc<Shared>,
    /// The session that proved the set-up to work, until the feed takes it.
    opened: Mutex<Option<Session>>,
    tasks: Mutex<JoinSet<()>>,
}

/// Starts the first session. A slot can only be tried once the rest is there, so a failure takes that back.
async fn attach(shared: &Arc<Shared>) -> Result<Session, Fault> {
    let (address, connection) = (&shared.address, Connection::open(&shared.address).await?);
    let was_attached = install::has_state(&connection, &address.state).await?;
    let started = Session::start(shared.clone()).await.and_then(|session| {
        preview::require_tables(&session.layout.catalog, address, &shared.options.tables).map(|()| session)
    });
    if started.is_err() && !was_attached {
        // It refuses if another station has attached meanwhile.
        let _ = install::uninstall(&connection, address, false).await;
    }
    started
}

impl PostgresOrigin {
    /// The catalog that [`Self::open`] would serve, but for the origin's id. It changes nothing.
    pub async fn preview(url: &str, options: &OriginOptions) -> Result<Arc<Catalog>, String> {
        preview::catalog(&Address::parse(url)?, &options.tables).await.map_err(|fault| fault.to_string())
    }

    pub async fn open(url: &str, options: OriginOptions) -> Result<PostgresOrigin, String> {
        let address = Arc::new(Address::parse(url)?);
        let shared = Arc::new(Shared {
            readers: Pool::new(address.clone(), READERS),
            writers: Pool::new(address.clone(), WRITERS),
            shares: Shares::new(WRITERS as usize / 2),
            lock_time: LockTime::new(options.commit_time.unwrap_or(COMMIT_TIME)),
            deletions: Deletions::default(),
            address,
            options,
            layout: RwLock::default(),
            ring: Mutex::default(),
            demand: Demand::default(),
            untrimmed: AtomicU64::default(),
            trim_due: Notify::new(),
        });
        let session = attach(&shared).await.map_err(|fault| fault.to_string())?;
        *shared.layout.write() = session.layout.clone();
        let mut tasks = JoinSet::new();
        tasks.spawn(upkeep::flush(shared.clone()));
        tasks.spawn(upkeep::trim(shared.clone()));
        Ok(PostgresOrigin { shared, opened: Mutex::new(Some(session)), tasks: Mutex::new(tasks) })
    }
}

#[async_trait]
impl Origin for PostgresOrigin {
    /// A slot lasts no longer than its station, so no feed continues an earlier one.
    fn follow(&self, _from: Option<Position>) -> mpsc::Receiver<Feed> {
        let (feed, receiver) = mpsc::channel(FEED_QUEUE);
        let (shared, opened) = (self.shared.clone(), self.opened.lock().take());
        self.tasks.lock().spawn(async move {
            tokio::select! {
                () = upkeep::follow(shared, opened, &feed) => {}
                () = feed.closed() => {}
            }
        });
        receiver
    }

    async fn head(&self) -> Result<Position, OriginError> {
        let horizon = self.shared.readers.with(async |connection| {
            Horizon::parse(&connection.row(horizon::QUERY).await?, &connection.server)
        });
        Ok(self.shared.demand.reach(&horizon.await?))
    }

    async fn read(&self, wanted: Vec<Wanted>) -> Result<Snapshot, OriginError> {
        self.shared.read(wanted).await
    }

    async fn select(&self, query: Query, max_bytes: usize) -> Result<Snapshot, OriginError> {
        self.shared.select(query, max_bytes).await
    }

    async fn count(&self, query: Query) -> Result<u64, OriginError> {
        self.shared.count(query).await
    }

    async fn history(
        &self,
        since: Position,
        tables: Vec<Arc<str>>,
        limit: usize,
    ) -> Result<History, OriginError> {
        let within = |end: Position| since.mark == end.mark && since.seq <= end.seq;
        let is_ours = {
            let ring = self.shared.ring.lock();
            within(ring.latest) || ring.may_follow(since)
        };
        if !is_ours && !within(self.head().await?) {
            return Ok(History::Foreign);
        }
        Ok(self.shared.ring.lock().after(since, &tables, limit))
    }

    async fn commit(
        &self,
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
    ) -> Result<Vec<Outcome>, OriginError> {
        self.shared.commit(&commits, &authority).await
    }

    async fn close(&self) {
        self.shared.writers.close().await;
        self.opened.lock().take();
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        self.shared.readers.close().await;
    }
}

/// Removes what stations with this URL added to the database or, with `keep_state`, only the publication.
pub async fn detach(url: &str, keep_state: bool) -> Result<(), String> {
    let address = Address::parse(url)?;
    let detached =
        async { install::uninstall(&Connection::open(&address).await?, &address, keep_state).await };
    detached.await.map_err(|fault| match fault.code() {
        "42501" => format!("cannot detach ({fault}); connect as the role that the stations use"),
        _ => fault.to_string(),
    })
}

/// A connection as a station would make it, for statements of the caller's own.
pub async fn connect(url: &str) -> Result<Connection, String> {
    Connection::open(&Address::parse(url)?).await.map_err(|fault| fault.to_string())
}

/// Runs statements on a connection of their own, and returns the last one's rows.
pub async fn execute(url: &str, sql: &str) -> Result<Vec<Vec<Option<String>>>, String> {
    let rows = connect(url).await?.rows(sql).await.map_err(|fault| fault.to_string())?;
    Ok(rows.iter().map(|row| (0..row.len()).map(|at| row.get(at).map(str::to_owned)).collect()).collect())
}
