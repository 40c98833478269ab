//! The database of record, behind one interface.

pub mod authority;
pub mod decision;
mod lock_time;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod sqlite;
pub mod upstream;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use tokio::sync::mpsc;

pub use crate::schema::message::History;
use crate::schema::message::{Commit, HELD_ROWS};
use crate::schema::query::Query;
use crate::schema::{Catalog, Position, Problem, Row, RowId, Table};
use authority::Authority;

/// A table with more changes than this in one batch is doubted whole, so that batches stay bounded.
pub const MAX_BATCH_ROWS: usize = 50_000;
/// The same, for the bytes of a batch's rows.
pub const MAX_BATCH_BYTES: usize = 64 << 20;
/// The most that the rows of one request may take in memory.
pub const MAX_READ_BYTES: usize = 128 << 20;

pub fn too_much_to_read() -> Problem {
    Problem::too_large("bytes of rows in a reply", MAX_READ_BYTES)
}

/// How often a healthy feed vouches, at the least.
pub const VOUCH_PERIOD: Duration = Duration::from_millis(100);

/// Whole commits: everything that changed between the previous batch's position and this one's.
#[derive(Debug)]
pub struct Batch {
    pub position: Position,
    /// The catalog at `position`. The same `Arc` for as long as nothing in it changes.
    pub catalog: Arc<Catalog>,
    /// Each changed row once, exactly as it was at `position`.
    pub rows: Vec<Arc<Row>>,
    /// Tables in which anything may have changed: altered, dropped, truncated or changed too much.
    pub doubted: Vec<Arc<str>>,
    /// False when this does not continue the previous position, which puts everything in doubt:
    /// the first start, a gap in the feed, or a restored origin, whose position may even be lower.
    pub continuous: bool,
}

#[derive(Debug)]
pub enum Feed {
    Batch(Batch),
    /// Everything that the origin had committed at this moment is in the batches sent so far.
    Vouched(Instant),
    /// The origin cannot be followed, for this reason, until the next `Vouched`. For the operator alone.
    Down(String),
    /// From a station upstream: these rows are about to change.
    Indicated(Vec<RowId>),
    Retracted(Vec<RowId>),
    /// From a station upstream: the rules that this one is to enforce.
    Rules(serde_json::Value),
}

/// Rows from one snapshot. They include every commit in the batches that the feed had sent when the
/// call began, and none past `position`, which the feed will reach without any further write.
#[derive(Debug)]
pub struct Snapshot {
    pub position: Position,
    pub rows: Vec<Arc<Row>>,
}

/// A row to read, with the version that the station holds in doubt, which need not travel again.
#[derive(Clone, Debug)]
pub struct Wanted {
    pub table: Arc<Table>,
    pub id: RowId,
    pub held: Option<Arc<Row>>,
}

/// The origin's decision on a commit, which is durable by the time it is returned.
#[derive(Debug)]
pub struct Outcome {
    /// Includes the commit, or what it conflicted with. The feed will reach it.
    pub position: Position,
    /// A row per write, as stored, in the sender's view: absent where the sender may not read it.
    pub result: Result<Vec<Arc<Row>>, Rejection>,
}

#[derive(Clone, Debug)]
pub struct Rejection {
    pub problem: Problem,
    /// The rows in conflict.
    pub rows: Vec<RowId>,
}

/// Why the origin gave no answer. A commit that ends so may or may not have been applied.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OriginError {
    /// The call named tables of a catalog that is out of date; the feed is about to bring the new one.
    #[error("the origin's schema is changing; try again")]
    SchemaMoved,
    /// One sentence with the cause and the remedy.
    #[error("{0}")]
    Unavailable(String),
    /// The same, for the operator alone, since it may name addresses and roles.
    #[error("{0}")]
    Unreachable(String),
    /// The request itself is at fault, such as a filter that runs too long.
    #[error(transparent)]
    Refused(#[from] Problem),
}

#[async_trait]
pub trait Origin: Send + Sync {
    /// Starts the feed; called once. A batch comes first, even if empty, continuous only if it holds all
    /// that changed after `from`. The feed heals by itself, and ends when the receiver is dropped.
    fn follow(&self, from: Option<Position>) -> mpsc::Receiver<Feed>;

    /// A position that includes every commit made before this call. The feed will reach it.
    async fn head(&self) -> Result<Position, OriginError>;

    /// A row for each one wanted, in order, absent ones too.
    async fn read(&self, wanted: Vec<Wanted>) -> Result<Snapshot, OriginError>;

    /// The query's rows in order. It stops early, after at least one row, only once the sum of their
    /// `Row::bytes` has reached `max_bytes`.
    async fn select(&self, query: Query, max_bytes: usize) -> Result<Snapshot, OriginError>;

    /// About how many rows match the query's filter.
    async fn count(&self, query: Query) -> Result<u64, OriginError>;

    /// The keys in `tables` that changed after `since`, each once, if they are at most `limit`.
    async fn history(
        &self,
        since: Position,
        tables: Vec<Arc<str>>,
        limit: usize,
    ) -> Result<History, OriginError>;

    /// Decides the commits in order. Fewer outcomes than commits, but at least one, leaves the rest undecided.
    async fn commit(
        &self,
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
    ) -> Result<Vec<Outcome>, OriginError>;

    /// What commits may use beyond the first release, by the names that `GET /v1/tables` gives.
    fn features(&self) -> Vec<String> {
        vec![HELD_ROWS.into()]
    }

    /// Gives changes that the feed missed a position, so that returning clients and other stations learn of
    /// them. Only an origin whose feed can miss one needs to.
    async fn announce(&self, _rows: Vec<RowId>) -> Result<(), OriginError> {
        Ok(())
    }

    /// Finishes the commits under way, and lets go of the database.
    async fn close(&self);
}

/// The settings of an origin that is a database.
#[derive(Clone, Debug)]
pub struct OriginOptions {
    /// Capture only these tables; all, if empty.
    pub tables: Vec<String>,
    /// Whether clients' commits enforce foreign keys, in SQLite.
    pub foreign_keys: bool,
    pub keep_outcomes: Duration,
    /// The bound on kept outcomes, however young.
    pub max_outcomes: u64,
    /// How many changes `history` reaches back.
    pub log_entries: u64,
    /// How long a filter may run.
    pub filter_time: Duration,
    /// How long a commit may hold the origin's locks. Each kind of database has its own default.
    pub commit_time: Option<Duration>,
}

impl Default for OriginOptions {
    fn default() -> OriginOptions {
        OriginOptions {
            tables: Vec::new(),
            foreign_keys: true,
            keep_outcomes: Duration::from_secs(90 * 86_400),
            max_outcomes: 10_000_000,
            log_entries: 100_000,
            filter_time: Duration::from_secs(5),
            commit_time: None,
        }
    }
}
