//! Ends a transaction: commits it, queues it, or has it run again.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::http::Request;
use super::replica::{Awaited, Draft, Known, Validation};
use super::shared::{MAX_ROUNDS, applied, unsteady};
use super::status::count;
use super::turn::Turn;
use super::{Client, Error, Outcome, OutcomeState, Result, Shared, Transaction};
use crate::sabotage::crash_point;
use crate::schema::message::{Commit, Decision};
use crate::schema::{Row, RowId};

/// Far more than contention takes. It only ends a transaction that could never succeed.
const MAX_ATTEMPTS: u32 = 1_000;
/// Offline, a transaction gives way this many times to others of its client that write where it selected.
const PATIENT_ATTEMPTS: u32 = 16;
/// This many times, an abort is taken back because a selection that the closure read may have changed.
const DOUBTING_ATTEMPTS: u32 = 4;
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// How long, and how often in one attempt, a transaction waits for another commit that was indicated.
const INDICATION_PATIENCE: Duration = Duration::from_secs(2);
const MAX_INDICATIONS: usize = 8;

/// What a transaction remembers from one attempt to the next.
pub struct Attempts {
    number: u32,
    began: Instant,
    /// The origin refused a selection, which the replica might only give again.
    pub doubts_selections: bool,
    turn: Option<Turn>,
}

impl Client {
    /// Runs `body` as one serializable transaction, again and again until it has read what is current.
    ///
    /// Each attempt runs a clone of the closure, so let it borrow what it needs, return what it finds, and
    /// have no other effects. An error from it ends the transaction with nothing written.
    pub async fn transaction<T>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Clone,
    ) -> Result<Outcome<T>> {
        let mut transaction = self.begin().await?;
        loop {
            match body.clone()(&mut transaction).await {
                Ok(value) => match transaction.commit().await? {
                    Some(outcome) => return Ok(outcome.with(value)),
                    None => continue,
                },
                // The app's reason may rest on a row that has changed since.
                Err(error @ Error::Aborted(_)) => {
                    let draft = transaction.take_draft();
                    let strict = transaction.attempts.number <= DOUBTING_ATTEMPTS;
                    if !self.shared.call(move |replica| replica.is_outdated(draft, strict)).await? {
                        return Err(error);
                    }
                    transaction.back_off(error, Vec::new()).await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Starts a transaction that the caller ends with [`Transaction::commit`], or abandons by dropping it.
    pub async fn begin(&self) -> Result<Transaction> {
        let (draft, read, written) = Default::default();
        let attempts = Attempts { number: 1, began: Instant::now(), doubts_selections: false, turn: None };
        Ok(Transaction {
            client: self.clone(),
            schema: self.shared.schema().await?,
            draft,
            read,
            written,
            online_only: false,
            attempts,
        })
    }

    /// Commits, or queues, the JSON body of `POST /v1/commit`. A conflict is [`Error::Rejected`], since there is
    /// nothing to run again. With its own `client` and `seq`, it applies once however often it is given.
    pub async fn commit_json(&self, body: &str) -> Result<Outcome<()>> {
        let commit: Commit = serde_json::from_str(body.trim_start_matches('\u{feff}')).map_err(|error| {
            Error::Invalid(format!("this is not a body for POST /v1/commit ({error}); correct it"))
        })?;
        let (shared, deadline) = (&self.shared, self.shared.deadline());
        shared.schema().await?;
        if commit.writes.is_empty() {
            let draft = Draft { commit: Commit { client: None, seq: None, ..commit }, ..Draft::default() };
            return shared.validate(draft, false).await?.ok_or_else(unsteady);
        }
        let online = shared.by(deadline, shared.online(false)).await.is_ok();
        if let Some(id) = commit.id().filter(|_| !online)
            && let Ok(Known::Committed(outcome)) = shared.call(move |replica| replica.outcome(&id)).await
        {
            return Ok(outcome);
        }
        let awaited = shared.call(move |replica| replica.enqueue_raw(commit, online)).await?;
        shared.see_through(awaited, deadline, false).await
    }
}

impl Transaction {
    /// Ends the attempt. `None` means that something it read has changed: the transaction has backed off and
    /// is empty again, so do the same work on it once more.
    pub async fn commit(&mut self) -> Result<Option<Outcome<()>>> {
        let online_only = self.online_only;
        let contested = self.contested_rows();
        let uses_turn = self.attempts.turn.as_ref().is_some_and(|turn| self.written.contains_key(&turn.row));
        let (shared, draft) = (self.client.shared.clone(), self.take_draft());
        let has_selected = !draft.selected.is_empty();
        let ended = match draft.commit.writes.is_empty() {
            true => shared.validate(draft, online_only).await,
            false => shared.submit(draft, online_only, &self.attempts).await,
        };
        let otherwise = match ended {
            Ok(Some(outcome)) => {
                if let Some(turn) = self.attempts.turn.take().filter(|_| uses_turn) {
                    turn.use_up();
                }
                return Ok(Some(Outcome { attempts: self.attempts.number, ..outcome }));
            }
            Ok(None) => Error::Unavailable(
                "the rows that the transaction reads keep changing; try again later".into(),
            ),
            Err(Error::Rejected(conflict)) if conflict.is_worth_retrying => {
                self.attempts.doubts_selections = has_selected && conflict.current.is_empty();
                Error::Rejected(conflict)
            }
            Err(error) => return Err(error),
        };
        self.back_off(otherwise, contested).await.map(|()| None)
    }

    /// The rows at which a turn could help, in an order on which rivals agree: those that it writes come first.
    fn contested_rows(&self) -> Vec<Arc<Row>> {
        let read = self.draft.read.iter().filter(|_| !self.written.is_empty());
        let mut rows: Vec<Arc<Row>> = read.map(|view| view.row.clone()).collect();
        rows.sort_by_cached_key(|row| (!self.written.contains_key(&row.id), row.id.locus()));
        rows
    }

    fn take_draft(&mut self) -> Draft {
        self.read.clear();
        self.written.clear();
        let next = Draft { skips_key_checks: self.draft.skips_key_checks, ..Draft::default() };
        std::mem::replace(&mut self.draft, next)
    }

    /// Waits for a turn at the one of the `contested` rows that a rival has changed. Failing that, it waits a random
    /// time that grows with the attempts, in units of what one takes, so that rivals spread out on any link.
    async fn back_off(&mut self, when_exhausted: Error, contested: Vec<Arc<Row>>) -> Result<()> {
        if self.attempts.number == MAX_ATTEMPTS {
            return Err(when_exhausted);
        }
        let shared = &self.client.shared;
        count(&shared.tally.retries, 1);
        let unit = self.attempts.began.elapsed().clamp(Duration::from_millis(1), Duration::from_millis(250));
        let pause = (unit * (1 << self.attempts.number.min(6))).min(MAX_BACKOFF).mul_f64(fastrand::f64());
        let pause_ends = Instant::now() + pause;
        // A turn that did not help may be one that the station had no room to give.
        if let Some(mut in_vain) = self.attempts.turn.take() {
            in_vain.give_back().await;
            sleep_until(pause_ends).await;
        }
        self.attempts.turn = Turn::take(shared, contested).await;
        if self.attempts.turn.is_none() {
            sleep_until(pause_ends).await;
        }
        (self.attempts.number, self.attempts.began) = (self.attempts.number + 1, Instant::now());
        self.schema = self.client.shared.schema().await?;
        Ok(())
    }
}

impl Shared {
    /// `None` means that the transaction must run again.
    async fn submit(
        &self,
        mut draft: Draft,
        online_only: bool,
        attempts: &Attempts,
    ) -> Result<Option<Outcome<()>>> {
        let deadline = self.deadline();
        let online = match self.by(deadline, self.online(online_only)).await {
            Err(error) if online_only => return Err(error),
            reached => reached.is_ok(),
        };
        let (mut indications, patient) = (0, attempts.number <= PATIENT_ATTEMPTS);
        let awaited = loop {
            // Two that each have a turn would wait for each other.
            let heeds = online && indications < MAX_INDICATIONS && attempts.turn.is_none();
            let enqueuing = self.call(move |replica| {
                match heeds && replica.is_indicated(draft.read.iter().map(|view| &view.row.id)) {
                    true => Ok(Err(draft)),
                    false => replica.enqueue(draft, online, patient).map(Ok),
                }
            });
            match enqueuing.await? {
                Ok(Some(awaited)) => break awaited,
                Ok(None) => return Ok(None),
                Err(held_back) => draft = held_back,
            }
            indications += 1;
            self.await_indicated(draft.read.iter().map(|view| view.row.id.clone()).collect()).await?;
        };
        let deadline = if indications > 0 { self.deadline() } else { deadline };
        self.see_through(awaited, deadline, online_only).await.map(Some)
    }

    /// Waits until the commits that are on their way to these rows are confirmed or retracted.
    async fn await_indicated(&self, ids: Vec<RowId>) -> Result<()> {
        let ids: Arc<[RowId]> = ids.into();
        let waiting = async {
            loop {
                let own = ids.clone();
                let looking = self.call(move |replica| {
                    Ok(replica.is_indicated(own.iter()).then(|| replica.pulse().revision))
                });
                let Some(revision) = looking.await? else { return Ok(()) };
                self.wait_until(|signals| signals.replica.revision != revision).await?;
            }
        };
        match timeout(INDICATION_PATIENCE.min(self.deadline), waiting).await {
            Ok(resolved) => resolved,
            Err(_) => self.worker.run(move |replica| replica.forget_indications(&ids)).await,
        }
    }

    /// Waits for an entry's outcome for as long as one is likely, and otherwise leaves it queued, durably.
    pub(super) async fn see_through(
        &self,
        awaited: Awaited,
        deadline: Instant,
        online_only: bool,
    ) -> Result<Outcome<()>> {
        crash_point("after-outbox-write");
        let Awaited { entry, id, mut outcome } = awaited;
        // If the entry is decided, its outcome follows, unless the file failed and took the decision back.
        let getting_stuck = async {
            self.until_decided(entry).await?;
            std::future::pending::<Result<Infallible>>().await
        };
        let Err(stuck) = tokio::select! {
            biased;
            Ok(told) = &mut outcome => return told,
            stuck = self.by(deadline, getting_stuck) => stuck,
        };
        // Also lets a step that is deciding the entry right now hand its outcome over.
        let withdrawing = self
            .worker
            .call(move |replica| if online_only { replica.withdraw(entry, stuck) } else { Ok(()) });
        let _ = withdrawing.await;
        outcome.close();
        if let Ok(told) = outcome.try_recv() {
            return told;
        }
        // The entry will be sent whatever fails here, so an error would have the app do the same work twice.
        match self.worker.make_durable().await {
            Err(Error::Closed) if self.is_erased.load(Relaxed) => return Err(Error::Closed),
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => tracing::warn!(%error, "a queued transaction may not survive a loss of power"),
        }
        Ok(Outcome::new(OutcomeState::Queued, Some(id)))
    }

    /// Ends a transaction that wrote nothing. `None` means that it must run again.
    async fn validate(&self, draft: Draft, online_only: bool) -> Result<Option<Outcome<()>>> {
        let deadline = self.deadline();
        for _ in 0..MAX_ROUNDS {
            let own = draft.clone();
            let checked = match self.call(|replica| replica.validate(own)).await? {
                Validation::Stands => return Ok(Some(Outcome::committed(None, None))),
                Validation::Outdated => return Ok(None),
                Validation::AfterEntry(entry) => {
                    self.by(deadline, self.until_decided(entry)).await.map(|()| None)
                }
                Validation::Ask(asking) => {
                    let (ticket, commit) = *asking;
                    let checking = async {
                        self.online(online_only).await?;
                        let decision: Decision =
                            self.send(Request::post("/v1/commit", &commit)?).await?.json().await?;
                        self.line_up(&ticket, &decision.basis, applied).await?;
                        self.call(move |replica| replica.settle_validation(&ticket, commit, decision)).await
                    };
                    self.by(deadline, checking).await
                }
            };
            match checked {
                Ok(None) => {}
                Err(error) if error.is_unreachable() && !online_only => {
                    return Ok(Some(Outcome::new(OutcomeState::Unverified, None)));
                }
                checked => return checked,
            }
        }
        Err(unsteady())
    }
}
