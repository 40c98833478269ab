//! What all of a station's tasks share, and the ways in which a request waits.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::cache::Store;
use super::caller::{Caller, Callers};
use super::cell::Cell;
use super::clock::Clock;
use super::config::Config;
use super::links::Tap;
use super::metrics::Metrics;
use super::reports::Published;
use super::state::State;
use crate::origin::upstream::UpstreamOrigin;
use crate::origin::{Origin, OriginError};
use crate::schema::{Code, Position, Problem};

/// How long a request waits for the feed to reach a position that the origin has reached.
const FEED_WAIT: Duration = Duration::from_secs(5);
/// How long a read waits for a feed that has gone quiet, such as after the process was paused.
const VOUCH_WAIT: Duration = Duration::from_millis(300);
const TRIES_ACROSS_EPOCHS: usize = 4;
/// All that a client learns of why, since the cause may name addresses and roles.
pub const CUT_OFF: &str =
    "the station cannot reach its origin; try again, or look for the cause in the station's log";

pub struct Core {
    /// Tells this station from others in a chain.
    pub id: u64,
    pub config: Arc<Config>,
    pub clock: Clock,
    pub origin: Arc<dyn Origin>,
    /// The same, when it is another station.
    pub upstream: Option<UpstreamOrigin>,
    /// Each of its snapshots holds every commit up to its position, as a SQLite file's does.
    pub has_exact_snapshots: bool,
    pub store: Option<Store>,
    pub state: Mutex<State>,
    /// Signals that the state has moved: a batch, a vouching, or a selection that settled.
    pub progress: watch::Sender<()>,
    pub callers: Callers,
    pub cell: Mutex<Cell>,
    pub report: Mutex<Published>,
    pub metrics: Arc<Metrics>,
    /// Whether only this machine can connect. A mounted router is taken to be so, unless it allows anyone.
    pub on_loopback: AtomicBool,
    /// Refuses new links and connections, while requests under way finish.
    pub draining: CancellationToken,
    /// Ends the background work.
    pub stopped: CancellationToken,
}

#[derive(Clone, Debug)]
pub enum Failure {
    /// The catalog, the rules or the history changed under the request, which is to start over.
    Moved,
    Problem(Problem),
}

impl Failure {
    pub fn is_too_large(&self) -> bool {
        matches!(self, Failure::Problem(problem) if problem.code == Code::TooLarge)
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Failure {
        Failure::Problem(problem)
    }
}

impl From<OriginError> for Failure {
    fn from(error: OriginError) -> Failure {
        match error {
            OriginError::SchemaMoved => Failure::Moved,
            OriginError::Unavailable(reason) => unavailable(reason).into(),
            OriginError::Unreachable(reason) => {
                log_unreachable(&reason);
                unavailable(CUT_OFF).into()
            }
            OriginError::Refused(problem) => problem.into(),
        }
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Problem {
        match failure {
            Failure::Moved => unavailable("the origin's tables are changing; try again"),
            Failure::Problem(problem) => problem,
        }
    }
}

/// At most once a second, however many requests fail.
fn log_unreachable(reason: &str) {
    static LOGGED: Mutex<Option<Instant>> = Mutex::new(None);
    let mut logged = LOGGED.lock();
    if logged.is_none_or(|at| at.elapsed() >= Duration::from_secs(1)) {
        *logged = Some(Instant::now());
        tracing::warn!("a request failed: {reason}");
    }
}

pub fn unavailable(detail: impl Into<String>) -> Problem {
    Problem::new(Code::Unavailable, detail)
}

impl Core {
    pub fn open_link(
        &self,
        caller: &Arc<Caller>,
        last_event_id: Option<&str>,
        requested: Instant,
    ) -> Result<Tap, Problem> {
        let mut state = self.state.lock();
        if self.draining.is_cancelled() {
            return Err(unavailable("the station is stopping; try another"));
        }
        state.open_link(caller, last_event_id, requested)
    }

    /// Ends every stream, since none would end by itself.
    pub fn drain(&self) {
        self.draining.cancel();
        let mut state = self.state.lock();
        state.reset_all_links("the station is stopping");
        state.edges.end_all();
    }

    /// Waits until `check` gives an answer, for at most `limit`.
    pub async fn until<T>(
        &self,
        limit: Duration,
        mut check: impl FnMut(&mut State) -> Option<T>,
    ) -> Option<T> {
        let mut progress = self.progress.subscribe();
        if let Some(answer) = check(&mut self.state.lock()) {
            return Some(answer);
        }
        let waiting = async {
            loop {
                progress.changed().await.ok()?;
                if let Some(answer) = check(&mut self.state.lock()) {
                    return Some(answer);
                }
            }
        };
        timeout(limit, waiting).await.ok().flatten()
    }

    /// Waits for the feed to reach a position that the origin gave during `epoch`.
    pub async fn catch_up(&self, position: Position, epoch: u64) -> Result<(), Failure> {
        let reached = |state: &mut State| match &state.down {
            _ if state.epoch != epoch => Some(Err(Failure::Moved)),
            _ if state.position.seq >= position.seq => Some(Ok(())),
            Some(_) => Some(Err(unavailable(CUT_OFF).into())),
            None => None,
        };
        let lagging = || Err(unavailable("the station is catching up with the origin; try again").into());
        self.until(FEED_WAIT, reached).await.unwrap_or_else(lagging)
    }

    /// Waits until the station has all that the origin had committed when this was called.
    pub async fn check_at_origin(&self) -> Result<Position, Failure> {
        let epoch = self.reachable_epoch()?;
        let head = self.origin.head().await?;
        self.catch_up(head, epoch).await?;
        let position = self.state.lock().position;
        if position.reaches(head) { Ok(head) } else { Err(Failure::Moved) }
    }

    /// Fails at once while the origin is known to be out of reach.
    pub fn reachable_epoch(&self) -> Result<u64, Problem> {
        let state = self.state.lock();
        if state.down.is_some() { Err(unavailable(CUT_OFF)) } else { Ok(state.epoch) }
    }

    /// Makes the station fit to answer a client that has seen `after`. True if the origin never will reach it.
    pub async fn prepare(&self, after: Option<Position>, latest: bool) -> Result<bool, Failure> {
        let settled = |state: &mut State| {
            (state.down.is_some() || state.is_live(self.clock.now_ms())).then_some(state.position)
        };
        let position = self.until(VOUCH_WAIT, settled).await.unwrap_or_else(|| self.state.lock().position);
        let ahead = after.filter(|after| !position.reaches(*after));
        if ahead.is_none() && !latest {
            return Ok(false);
        }
        match self.check_at_origin().await {
            Ok(head) => Ok(ahead.is_some_and(|after| !head.reaches(after))),
            Err(Failure::Problem(problem)) if ahead.is_some() => {
                let detail = format!("this station is behind the client; try another ({problem})");
                Err(Problem::new(Code::Behind, detail).into())
            }
            Err(failure) => Err(failure),
        }
    }

    /// Runs a request, and again whenever the tables change under it.
    pub async fn across_epochs<T, F>(&self, mut request: impl FnMut() -> F) -> Result<T, Problem>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        for _ in 1..TRIES_ACROSS_EPOCHS {
            let began = {
                let state = self.state.lock();
                (state.epoch, state.generation)
            };
            match request().await {
                Err(Failure::Moved) => {
                    let moved = |state: &mut State| ((state.epoch, state.generation) != began).then_some(());
                    self.until(VOUCH_WAIT, moved).await;
                }
                result => return Ok(result?),
            }
        }
        Ok(request().await?)
    }
}
