//! What a client says about itself.

use crate::value::signed;

/// The state of a client's link.
#[derive(uniffi::Enum)]
pub enum LinkState {
    /// The app has paused the client.
    Paused,
    /// A station is being tried.
    Connecting,
    /// No station can be reached; attempts go on.
    Offline,
    /// A station is reachable, but nothing is vouched for yet.
    Connected,
    /// The chain to the origin is alive, so leased rows are fresh.
    Live,
}

/// How far a pin has loaded.
#[derive(uniffi::Record)]
pub struct Progress {
    table: String,
    /// The rows so far.
    rows: i64,
    /// An estimate.
    total: i64,
}

impl From<hotcell::Progress> for Progress {
    fn from(progress: hotcell::Progress) -> Progress {
        Progress { table: progress.table, rows: signed(progress.rows), total: signed(progress.total) }
    }
}

/// Totals since the client was opened.
#[derive(uniffi::Record)]
pub struct Counters {
    /// Rows and selections that were read with no need of a station.
    hits: i64,
    /// Those for which one was needed.
    misses: i64,
    /// HTTP requests.
    requests: i64,
    /// The bodies of requests, as they travelled.
    bytes_sent: i64,
    /// The bodies of replies and events, as they travelled.
    bytes_received: i64,
    /// How often a transaction had to run again.
    retries: i64,
    /// Transactions sent to be decided, each time that they were.
    commits_sent: i64,
    /// Rows that made way for others.
    evictions: i64,
}

/// The link, the replica and the outbox at one moment.
#[derive(uniffi::Record)]
pub struct Status {
    link: LinkState,
    /// The station in use, or the next to be tried.
    station: Option<String>,
    /// Why the client makes no progress.
    stuck: Option<String>,
    /// The rows in the replica.
    rows: i64,
    /// What counts toward the budget.
    bytes: i64,
    /// The transactions that the origin has yet to decide.
    outbox: i64,
    /// The rejected transactions that are kept.
    conflicts: i64,
    pins: i64,
    /// The load of a pin, while one is under way.
    progress: Option<Progress>,
    /// The latest position that the client has seen.
    position: Option<String>,
    counters: Counters,
    /// What may be missing, if this client was opened by resetting a damaged replica.
    #[uniffi(default = None)]
    unsaved: Option<String>,
}

impl From<hotcell::Status> for Status {
    fn from(status: hotcell::Status) -> Status {
        let counters = status.counters;
        Status {
            link: match status.link {
                hotcell::LinkState::Paused => LinkState::Paused,
                hotcell::LinkState::Connecting => LinkState::Connecting,
                hotcell::LinkState::Connected => LinkState::Connected,
                hotcell::LinkState::Live => LinkState::Live,
                _ => LinkState::Offline,
            },
            station: status.station,
            stuck: status.stuck,
            unsaved: status.unsaved,
            rows: signed(status.rows),
            bytes: signed(status.bytes),
            outbox: signed(status.outbox),
            conflicts: signed(status.conflicts),
            pins: signed(status.pins),
            progress: status.progress.map(Into::into),
            position: status.position,
            counters: Counters {
                hits: signed(counters.hits),
                misses: signed(counters.misses),
                requests: signed(counters.requests),
                bytes_sent: signed(counters.bytes_sent),
                bytes_received: signed(counters.bytes_received),
                retries: signed(counters.retries),
                commits_sent: signed(counters.commits_sent),
                evictions: signed(counters.evictions),
            },
        }
    }
}
