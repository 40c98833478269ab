//! Answers a request at one position.
//!
//! A request is a function of the locked state. When it lacks something it says what, that is brought
//! with the lock released, and the function runs again. What was brought is kept current from the journal.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::admission::Admission;
use super::cache::{Shown, Version};
use super::caller::Caller;
use super::core::{Core, Failure, unavailable};
use super::journal::Cursor;
use super::selections::{Requester, Unsettled};
use super::state::State;
use crate::origin::authority::{Authority, Grant};
use crate::origin::{MAX_READ_BYTES, too_much_to_read};
use crate::sabotage;
use crate::schema::{Code, Map, Position, Problem, RowId, Set};

/// How long a request may wait, in all, for rows and selections.
const PATIENCE: Duration = Duration::from_secs(60);

/// Rows are fetched this many at a time, so that a request for too many bytes is stopped early.
const ROWS_PER_ROUND: usize = 4_000;

pub enum Need {
    Rows(Vec<RowId>),
    Selection(Unsettled),
    /// The request's link waits for one of its selections.
    Link,
    Failed(Failure),
}

impl From<Problem> for Need {
    fn from(problem: Problem) -> Need {
        Need::Failed(problem.into())
    }
}

impl From<Unsettled> for Need {
    fn from(unsettled: Unsettled) -> Need {
        Need::Selection(unsettled)
    }
}

pub struct Gather {
    pub authority: Arc<Authority>,
    /// Checked before each attempt, so that nothing is sent from after the change that shut its caller out.
    admission: Option<Admission>,
    pub epoch: u64,
    pub began_at: Position,
    pub now_ms: u64,
    cursor: Cursor,
    rows: Map<RowId, Arc<Version>>,
    /// Tables whose every change since the start is kept in `rows` and `changed`.
    followed: Set<Arc<str>>,
    /// Rows whose changes since the start are kept in `rows`, which saves fetching them.
    expected: Set<RowId>,
    pub changed: Set<RowId>,
    /// Tables that fell in doubt since the start.
    pub doubted: Set<Arc<str>>,
    /// The origin failed, so rows in doubt will do, as expired.
    pub takes_doubted: bool,
    pub misses: usize,
    fetched_bytes: usize,
    requester: Requester,
}

impl Gather {
    pub fn begin(state: &State, authority: Arc<Authority>) -> Gather {
        Gather {
            authority,
            admission: None,
            epoch: state.epoch,
            began_at: state.position,
            now_ms: 0,
            cursor: state.journal.clone(),
            rows: Map::default(),
            followed: Set::default(),
            expected: Set::default(),
            changed: Set::default(),
            doubted: Set::default(),
            takes_doubted: false,
            misses: 0,
            fetched_bytes: 0,
            requester: Requester::default(),
        }
    }

    pub fn follow(&mut self, table: &Arc<str>) {
        self.followed.insert(table.clone());
    }

    /// Must come before the first answer, which takes in what has happened since the start.
    pub fn expect(&mut self, ids: impl Iterator<Item = RowId>) {
        self.expected.extend(ids);
    }

    /// The rows, exact at the state's position.
    pub fn rows<'a>(
        &mut self,
        state: &mut State,
        ids: impl IntoIterator<Item = &'a RowId>,
    ) -> Result<Vec<Arc<Version>>, Need> {
        let (mut found, mut missing) = (Vec::new(), Set::default());
        for id in ids {
            if let Some(version) = self.rows.get(id) {
                found.push(version.clone());
            } else if let Some(version) = state.cached(id) {
                found.push(version.clone());
                state.memory.touch(id, self.now_ms);
            } else if let Some(doubted) = state.memory.peek(id).filter(|_| self.takes_doubted) {
                found.push(doubted.version.clone());
            } else if missing.len() < ROWS_PER_ROUND {
                missing.insert(id);
            }
        }
        if missing.is_empty() {
            return Ok(found);
        }
        // Kept here, so that a small cache cannot evict them while the rest are fetched.
        if !self.takes_doubted {
            self.rows.extend(found.into_iter().map(|version| (version.row.id.clone(), version)));
        }
        if self.fetched_bytes > 2 * MAX_READ_BYTES {
            return Err(too_much_to_read().into());
        }
        Err(Need::Rows(missing.into_iter().cloned().collect()))
    }

    /// Whether `rows` gave this row only because the origin failed.
    pub fn is_doubted(&self, state: &State, id: &RowId) -> bool {
        self.takes_doubted && !self.rows.contains_key(id) && state.cached(id).is_none()
    }

    /// The row as the caller may see it.
    pub fn show(state: &mut State, grant: &Grant, version: &Version) -> Result<Shown, Need> {
        let readable = state.selections.readable(grant, &version.row, &state.catalog)?;
        Ok(version.show(grant, readable))
    }

    fn check_admission(&self, state: &mut State) -> Result<(), Need> {
        self.admission.as_ref().map_or(Ok(()), |admission| admission.check(state))
    }

    fn take_in(&mut self, version: &Arc<Version>) {
        let id = &version.row.id;
        if self.followed.contains(&id.table) {
            self.changed.insert(id.clone());
        } else if !self.expected.contains(id) && !self.rows.contains_key(id) {
            return;
        }
        self.rows.insert(id.clone(), version.clone());
    }

    fn advance(&mut self, state: &State) -> Result<(), Failure> {
        if state.epoch != self.epoch {
            return Err(Failure::Moved);
        }
        self.now_ms = state.clock.now_ms();
        while let Some(batch) = self.cursor.find(|_| !sabotage::switched_off("fills")) {
            if !batch.doubted.is_empty() {
                self.rows.retain(|id, _| !batch.doubted.contains(&id.table));
                self.doubted.extend(batch.doubted.iter().cloned());
            }
            // A group's commits all see one batch, and must not each go through all of it.
            if self.followed.is_empty() && self.rows.len() + self.expected.len() < batch.rows.len() {
                let changed = self.rows.keys().chain(&self.expected).filter_map(|id| batch.find(id));
                changed.collect::<Vec<_>>().into_iter().for_each(|version| self.take_in(version));
            } else {
                batch.rows.iter().for_each(|version| self.take_in(version));
            }
        }
        Ok(())
    }
}

impl Core {
    pub fn gather(&self, caller: &Caller) -> Gather {
        let state = self.state.lock();
        Gather { admission: Admission::of(caller, &state), ..Gather::begin(&state, caller.authority(&state)) }
    }

    /// Runs `attempt` until it needs nothing more. It must change the state only when it succeeds.
    pub async fn answer<T>(
        self: &Arc<Core>,
        gather: &mut Gather,
        mut attempt: impl FnMut(&mut State, &mut Gather) -> Result<T, Need>,
    ) -> Result<T, Failure> {
        let mut deadline = None;
        loop {
            let (mut progress, fetches, unsettled) = {
                let mut state = self.state.lock();
                gather.advance(&state)?;
                let attempted = gather.check_admission(&mut state).and_then(|()| attempt(&mut state, gather));
                state.selections.line_up_scans(&mut gather.requester);
                let (fetches, unsettled) = match attempted {
                    Ok(answer) => return Ok(answer),
                    Err(Need::Failed(failure)) => return Err(failure),
                    Err(Need::Link) => (Vec::new(), None),
                    Err(Need::Selection(unsettled)) => (Vec::new(), Some(unsettled)),
                    Err(Need::Rows(ids)) => {
                        gather.misses += ids.len();
                        (self.fetch(&mut state, &ids), None)
                    }
                };
                (self.progress.subscribe(), fetches, unsettled)
            };
            let waiting = async {
                if fetches.is_empty() {
                    let _ = progress.changed().await;
                }
                let fetched = futures_util::future::join_all(fetches).await;
                // What overtook a fetch is laid over it by the next `advance`.
                for rows in fetched.iter().flatten() {
                    gather.fetched_bytes += rows.values().map(|version| version.row.bytes()).sum::<usize>();
                    gather.rows.extend(rows.iter().map(|(id, version)| (id.clone(), version.clone())));
                }
                let refused = unsettled.and_then(|unsettled| unsettled.failure()).map(Failure::from);
                fetched.into_iter().find_map(Result::err).or(refused).map_or(Ok(()), Err)
            };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
            let too_long = |_| unavailable("the origin took too long to answer; try again");
            timeout_at(deadline, waiting).await.map_err(too_long)??;
        }
    }

    /// Like `answer`, but when the origin is out of reach, tries once more with rows that are in doubt.
    pub async fn answer_or_fall_back<T>(
        self: &Arc<Core>,
        gather: &mut Gather,
        mut attempt: impl FnMut(&mut State, &mut Gather) -> Result<T, Need>,
    ) -> Result<T, Failure> {
        match self.answer(gather, &mut attempt).await {
            Err(Failure::Problem(problem)) if problem.code == Code::Unavailable => {
                let mut state = self.state.lock();
                gather.advance(&state)?;
                gather.takes_doubted = true;
                gather
                    .check_admission(&mut state)
                    .and_then(|()| attempt(&mut state, gather))
                    .map_err(|_| problem.into())
            }
            result => result,
        }
    }
}
