//! What a client says about itself.

use crate::value::signed;

/// The state of a client's link.
#[derive(uniffi::Enum)]
pub enum LinkState {
    Paused,
    Connecting,
    Offline,
    /// A station is reachable, but nothing is vouched for yet.
    Connected,
    Live,
}

/// How far a pin has loaded.
#[derive(uniffi::Record)]
pub struct Progress {
    table: String,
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
    hits: i64,
    misses: i64,
    requests: i64,
    bytes_sent: i64,
    bytes_received: i64,
    retries: i64,
    commits_sent: i64,
    evictions: i64,
}

/// The link, the replica and the outbox at one moment.
#[derive(uniffi::Record)]
pub struct Status {
    link: LinkState,
    station: Option<String>,
    /// Why the client makes no progress.
    stuck: Option<String>,
    rows: i64,
    bytes: i64,
    outbox: i64,
    conflicts: i64,
    pins: i64,
    progress: Option<Progress>,
    position: Option<String>,
    counters: Counters,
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
