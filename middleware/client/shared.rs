//! What a client's calls and its background tasks have in common, and how they wait for each other.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::background::Queues;
use super::clock::Clock;
use super::http::Http;
use super::replica::{Numbers, Pulse, Replica, Schema, Ticket, another_user};
use super::status::Tally;
use super::worker::Worker;
use super::{Error, Mode, Progress, Result};
use crate::schema::message::{Basis, TablesReply};

/// How often a request is repeated because the schema or the history moved under it.
pub const MAX_ROUNDS: usize = 8;
/// How often a read is repeated because a confirmation overtook its reply. Then it comes as expired.
pub const OVERTAKEN_ROUNDS: usize = 4;
/// A reply waits at most this long for the confirmations that come before it. After that it gives no leases.
const LINE_UP: Duration = Duration::from_secs(2);

/// Whether a station can be asked.
#[derive(Clone, Debug, PartialEq)]
pub enum Reach {
    Paused,
    /// Calls wait, because the attempt is likely to succeed.
    Connecting,
    /// The station has said which database and which user it serves.
    Online,
    /// Calls do not wait, while attempts go on.
    Offline(Error),
    Closed,
}

#[derive(Clone, Debug)]
pub struct Signals {
    pub replica: Pulse,
    pub reach: Reach,
    /// Rises when the app pauses, resumes or moves the client.
    pub route: u64,
    /// Rises when the current station is given up, and with it the requests in flight.
    pub hops: u64,
    /// Rises when connecting has succeeded, or failed at every station.
    pub attempts: u64,
    /// Why the outbox is not draining, and how many times in a row it has not.
    pub upload_problem: Option<(Error, u32)>,
    /// Why each chore last failed.
    pub chore_problems: [Option<Error>; 3],
    pub progress: Option<Progress>,
}

pub struct Shared {
    pub path: PathBuf,
    /// What a reset at opening could not save.
    pub unsaved: Option<String>,
    pub mode: Mode,
    pub deadline: Duration,
    pub refresh_bytes: u64,
    pub clock: Arc<Clock>,
    pub numbers: Numbers,
    pub worker: Worker,
    pub http: Http,
    pub signals: watch::Sender<Signals>,
    pub queues: Queues,
    pub tally: Tally,
    pub readers: Mutex<Vec<rusqlite::Connection>>,
    /// The token is another user's, so nothing may be shown or sent.
    pub is_locked: AtomicBool,
    /// The client has signed out, so its outbox will never be sent.
    pub is_erased: AtomicBool,
    /// Cut a backoff short: a call waits for the connection, or would only be glad of it.
    pub insisted: Notify,
    pub nudged: Notify,
    pub fetching_tables: tokio::sync::Mutex<()>,
    pub stop: CancellationToken,
}

pub fn paused() -> Error {
    Error::Unavailable(
        "the replica cannot answer this alone, and the client is offline; try again online".into(),
    )
}

pub fn unsteady() -> Error {
    Error::Unavailable("the station's schema or history keeps changing; try again".into())
}

impl Shared {
    /// Runs a step for the app.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Replica) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.is_locked.load(Relaxed) {
            return Err(another_user());
        }
        self.worker.call(job).await
    }

    pub fn signal<T>(&self, look: impl FnOnce(&Signals) -> T) -> T {
        look(&self.signals.borrow())
    }

    /// Waits until `look` finds something in the signals.
    pub async fn wait_for<T>(&self, mut look: impl FnMut(&Signals) -> Option<T>) -> Result<T> {
        let mut signals = self.signals.subscribe();
        loop {
            let found = match &*signals.borrow_and_update() {
                signals if signals.reach == Reach::Closed => return Err(Error::Closed),
                signals => look(signals),
            };
            if let Some(found) = found {
                return Ok(found);
            }
            signals.changed().await.map_err(|_| Error::Closed)?;
        }
    }

    pub async fn wait_until(&self, mut holds: impl FnMut(&Signals) -> bool) -> Result<()> {
        self.wait_for(|signals| holds(signals).then_some(())).await
    }

    /// The end of a foreground wait that begins now.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.deadline
    }

    /// How long a station may be silent before a request is given up. A short deadline does not shorten it,
    /// or a slow link could never catch up.
    pub fn patience(&self) -> Duration {
        self.deadline.max(Duration::from_secs(5))
    }

    pub async fn by<T>(&self, deadline: Instant, work: impl Future<Output = Result<T>>) -> Result<T> {
        timeout_at(deadline, work).await.unwrap_or_else(|_| {
            let limit = self.deadline;
            Err(Error::Unavailable(format!(
                "no station answered within {limit:?}; check the connection and try again"
            )))
        })
    }

    /// Succeeds once a station can be asked. Unless it must `insist`, it does not wait for one that was just lost.
    pub async fn online(&self, insist: bool) -> Result<()> {
        let (reach, attempts) = self.signal(|signals| (signals.reach.clone(), signals.attempts));
        match reach {
            Reach::Online => return Ok(()),
            Reach::Offline(_) if !insist => self.nudged.notify_one(),
            _ => self.insisted.notify_one(),
        }
        self.wait_for(|signals| match &signals.reach {
            Reach::Online => Some(Ok(())),
            Reach::Paused => Some(Err(paused())),
            Reach::Offline(why) if !insist || signals.attempts != attempts => Some(Err(why.clone())),
            _ => None,
        })
        .await?
    }

    /// Makes a foreground request by its deadline. If it must `insist`, it tries again after a failure that may pass.
    pub async fn ask<T, F>(
        &self,
        deadline: Instant,
        insist: bool,
        mut request: impl FnMut() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Option<T>>>,
    {
        let mut failure = None;
        let asking = async {
            let mut failures = 0;
            for _ in 0..MAX_ROUNDS {
                self.online(insist).await?;
                match request().await {
                    Ok(Some(answer)) => return Ok(answer),
                    Ok(None) => {}
                    Err(error @ Error::Unavailable(_)) if insist && failures < 2 => {
                        (failure, failures) = (Some(error), failures + 1);
                        tokio::time::sleep(Duration::from_millis(fastrand::u64(25..75) * failures)).await;
                    }
                    Err(error) => return Err(error),
                }
            }
            Err(unsteady())
        };
        let outcome = self.by(deadline, asking).await;
        // What the station last said explains more than the deadline does.
        outcome.map_err(|error| failure.filter(|_| Instant::now() >= deadline).unwrap_or(error))
    }

    pub fn known_schema(&self) -> Option<Arc<Schema>> {
        self.signal(|signals| signals.replica.schema.clone())
    }

    /// The tables, which a new replica has to wait for.
    pub async fn schema(&self) -> Result<Arc<Schema>> {
        if self.known_schema().is_none() {
            self.by(self.deadline(), self.online(true)).await?;
        }
        self.known_schema().ok_or_else(unsteady)
    }

    /// The same, looking once more if this table is not among them: it may be new.
    pub async fn schema_with(&self, table: &str) -> Result<Arc<Schema>> {
        let schema = self.schema().await?;
        if schema.catalog.table(table).is_some() {
            return Ok(schema);
        }
        let _ = self.ask(self.deadline(), false, || async { self.fetch_tables(None).await.map(Some) }).await;
        self.schema().await
    }

    /// Fetches and adopts the tables, unless they are already of the version `wanted`.
    pub async fn fetch_tables(&self, wanted: Option<u64>) -> Result<()> {
        let _alone = self.fetching_tables.lock().await;
        if wanted.is_some() && self.known_schema().map(|schema| schema.version) == wanted {
            return Ok(());
        }
        let tables: TablesReply = self.get_json("/v1/tables").await?;
        let adopted = self.worker.call(|replica| replica.adopt(tables)).await;
        self.is_locked.store(matches!(adopted, Err(Error::Denied(_))), Relaxed);
        adopted
    }

    /// Makes sure that the replica has the tables and the user that a station has named.
    pub async fn agree_on(&self, version: u64, user: &Option<String>) -> Result<()> {
        let same_user = self.known_schema().is_some_and(|schema| schema.user == *user);
        self.fetch_tables(Some(version).filter(|_| same_user && !self.is_locked.load(Relaxed))).await
    }

    /// Waits until a reply can be used: its tables are known, and `ready` holds of the confirmation that it follows.
    pub async fn line_up(
        &self,
        ticket: &Ticket,
        basis: &Basis,
        ready: fn(&Pulse, u64) -> bool,
    ) -> Result<()> {
        if self.known_schema().is_none_or(|schema| schema.version != basis.schema) {
            return self.fetch_tables(Some(basis.schema)).await;
        }
        let lined_up = |Signals { replica: pulse, .. }: &Signals| {
            pulse.term != ticket.term || ready(pulse, basis.event.filter(|_| pulse.streaming).unwrap_or(0))
        };
        if self.signal(lined_up) {
            return Ok(());
        }
        timeout(LINE_UP.min(self.deadline / 2), self.wait_until(lined_up)).await.unwrap_or(Ok(()))
    }

    /// Stops every task. The future ends when the file is closed.
    pub fn shut_down(&self, erase: bool) -> impl Future<Output = Result<()>> + use<> {
        self.is_erased.fetch_or(erase, Relaxed);
        self.signals.send_modify(|signals| signals.reach = Reach::Closed);
        self.stop.cancel();
        self.readers.lock().clear();
        self.worker.close(erase)
    }
}

/// For [`Shared::line_up`]: most replies wait until their confirmation is applied, and the pins are caught up.
pub fn applied(pulse: &Pulse, event: u64) -> bool {
    !pulse.catching_up && pulse.applied >= event
}

/// A commit's reply applies the confirmations that were held back for it.
pub fn arrived(pulse: &Pulse, event: u64) -> bool {
    !pulse.catching_up && pulse.received >= event
}
