//! What the client is doing, and why it is stuck if it is.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream;
use serde::Serialize;
use tokio::time::{sleep, timeout};

use super::shared::Reach;
use super::{Client, Error, Progress, Result, Watch};

/// The status stream looks no more often than the first, and no less often than the second, because trust
/// can run out with nothing happening.
const SHORTEST_GAP: Duration = Duration::from_millis(50);
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// The state of the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LinkState {
    /// The app has paused the client.
    Paused,
    /// A station is being tried.
    Connecting,
    /// No station can be reached; attempts go on.
    Offline,
    /// A station answers, but nobody vouches for what is held.
    Connected,
    /// The chain to the origin is alive, so leased rows are fresh.
    Live,
}

/// A snapshot of a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The state of the connection.
    pub link: LinkState,
    /// The station in use, or the next to be tried.
    pub station: Option<String>,
    /// Why the client is not catching up or sending, if it is not.
    pub stuck: Option<String>,
    /// What may be missing, and where the old file is kept, if this client was opened by resetting a damaged replica.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsaved: Option<String>,
    /// The rows in the replica.
    pub rows: u64,
    /// What counts toward the budget.
    pub bytes: u64,
    /// The transactions that the origin has yet to decide.
    pub outbox: u64,
    /// The rejected transactions that are kept.
    pub conflicts: u64,
    /// The number of pins.
    pub pins: u64,
    /// The load of a pin, while one is under way.
    pub progress: Option<Progress>,
    /// The latest position that the client has seen.
    pub position: Option<String>,
    /// Totals since the client was opened.
    pub counters: Counters,
}

/// Totals since a client was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    /// Rows and selections that were read with no need of a station.
    pub hits: u64,
    /// Those for which one was needed.
    pub misses: u64,
    /// HTTP requests.
    pub requests: u64,
    /// The bodies of requests, as they travelled.
    pub bytes_sent: u64,
    /// The bodies of replies and events, as they travelled.
    pub bytes_received: u64,
    /// How often a transaction had to run again.
    pub retries: u64,
    /// Transactions sent to be decided, each time that they were.
    pub commits_sent: u64,
    /// Rows that made way for others.
    pub evictions: u64,
}

#[derive(Default)]
pub struct Tally {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub requests: AtomicU64,
    pub bytes_sent: AtomicU64,
    pub bytes_received: AtomicU64,
    pub retries: AtomicU64,
    pub commits_sent: AtomicU64,
}

pub fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Relaxed);
}

impl Client {
    /// The state of the connection, the replica and the outbox.
    pub async fn status(&self) -> Result<Status> {
        let shared = self.shared.clone();
        let describing = self.shared.worker.call(move |replica| {
            let (signals, tally, pulse) = (shared.signal(Clone::clone), &shared.tally, replica.pulse());
            let (link, offline) = match signals.reach {
                Reach::Closed => return Err(Error::Closed),
                Reach::Paused => (LinkState::Paused, None),
                Reach::Connecting => (LinkState::Connecting, None),
                Reach::Offline(why) => (LinkState::Offline, Some(why)),
                Reach::Online => (if pulse.trusted { LinkState::Live } else { LinkState::Connected }, None),
            };
            let upload = signals.upload_problem.map(|(why, _)| why).filter(|_| pulse.outbox > 0);
            let online = [upload]
                .into_iter()
                .chain(signals.chore_problems)
                .flatten()
                .find(|_| link != LinkState::Paused);
            let origin = replica
                .origin_is_down()
                .then(|| "the station cannot reach the origin; it catches up once it can".to_owned());
            let failure = replica.recent_failure().or(offline).or(online).map(|why| why.to_string());
            Ok(Status {
                link,
                station: shared.http.station().map(|url| url.to_string()),
                stuck: failure.or(origin).or(replica.pin_problem()).or(replica.budget_problem()?),
                unsaved: shared.unsaved.clone(),
                rows: replica.count_rows()?,
                bytes: replica.used_bytes()?,
                outbox: pulse.outbox as u64,
                conflicts: replica.count_conflicts()?,
                pins: replica.count_pins(),
                progress: signals.progress,
                position: replica.seen().map(|position| position.to_string()),
                counters: Counters {
                    hits: tally.hits.load(Relaxed),
                    misses: tally.misses.load(Relaxed),
                    requests: tally.requests.load(Relaxed),
                    bytes_sent: tally.bytes_sent.load(Relaxed),
                    bytes_received: tally.bytes_received.load(Relaxed),
                    retries: tally.retries.load(Relaxed),
                    commits_sent: tally.commits_sent.load(Relaxed),
                    evictions: replica.evictions(),
                },
            })
        });
        describing.await
    }

    /// Follows the status: a new one whenever anything but the counters differs.
    pub fn watch_status(&self) -> Watch<Status> {
        Watch::new(stream::unfold((self.clone(), None::<Status>), |(client, last)| async move {
            let mut signals = client.shared.signals.subscribe();
            loop {
                signals.mark_unchanged();
                match client.status().await {
                    Err(Error::Closed) => return None,
                    Ok(status) => {
                        let compared = Some(Status { counters: Counters::default(), ..status.clone() });
                        if compared != last {
                            return Some((status, (client, compared)));
                        }
                    }
                    Err(error) => tracing::warn!(%error, "the status cannot be read"),
                }
                sleep(SHORTEST_GAP).await;
                let _ = timeout(LONGEST_GAP, signals.changed()).await;
            }
        }))
    }
}
