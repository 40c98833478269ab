//! One unbroken run of the feed: a slot, and the batches made from it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, sleep, timeout};

use super::connection::{Connection, Fault, Rows, field};
use super::horizon::{self, Horizon};
use super::install::{self, FINGERPRINT, PREPARE_FINGERPRINT, Survey};
use super::layout::{Layout, Scope};
use super::pending::{Pending, overwrites};
use super::publication::Publication;
use super::stream::{Stream, Transaction};
use super::{Shared, gaps};
use crate::origin::{Batch, Feed, MAX_BATCH_BYTES, VOUCH_PERIOD};
use crate::schema::Position;

/// How long the stream may be silent while it owes us WAL. A busy server speaks every 30 seconds by default.
const STALL: Duration = Duration::from_secs(90);
const REPUBLISH_PERIOD: Duration = Duration::from_secs(5);
/// How often a batch's gaps or its catalog are read again before it goes out with what is known.
const MAX_ROUNDS: usize = 8;
/// Enough for 100 seconds of lag, past which the feed vouches less often.
const MAX_PROBES: usize = 1_000;

pub struct Session {
    shared: Arc<Shared>,
    connection: Connection,
    stream: Stream,
    pub layout: Arc<Layout>,
    publication: Publication,
    fingerprint: String,
    surveyed: Instant,
    pending: Pending,
    /// Transactions that were looked at, and belong to later batches.
    ahead: VecDeque<Transaction>,
    /// The position of the last batch.
    sent: Option<u64>,
    /// Moments to vouch for, once the feed has reached what the WAL's end then was.
    probes: VecDeque<(Instant, Horizon)>,
    heard: Instant,
}

impl Session {
    pub async fn start(shared: Arc<Shared>) -> Result<Session, Fault> {
        shared.demand.reset();
        let connection = Connection::open(&shared.address).await?;
        let publication = install::install(&connection, &shared.address).await?;
        connection.run(&format!("SET lock_timeout = '1s'; {PREPARE_FINGERPRINT}")).await?;
        // Whatever ended a station's own feed may have ended the others' too, so only a first start relies on them.
        let is_first = shared.layout.read().catalog.origin.is_empty();
        let others =
            if is_first { install::slots(&connection, &shared.address.state).await? } else { Vec::new() };
        let stream = {
            let mut opening = std::pin::pin!(Stream::open(&shared.address, &connection.server));
            loop {
                match timeout(REPUBLISH_PERIOD, &mut opening).await {
                    Ok(stream) => break stream?,
                    Err(_) => explain_wait(&connection).await?,
                }
            }
        };
        let (layout, now) = (shared.layout.read().clone(), Instant::now());
        let mut session = Session {
            pending: Pending::starting_at(stream.start),
            shared,
            connection,
            stream,
            layout,
            publication,
            fingerprint: String::new(),
            surveyed: now,
            ahead: VecDeque::new(),
            sent: None,
            probes: VecDeque::new(),
            heard: now,
        };
        while !session.horizon().await?.visible.includes_all_of(&session.stream.before) {
            sleep(VOUCH_PERIOD / 10).await;
        }
        session.survey().await?;
        let still_following = install::slots(&session.connection, &session.shared.address.state).await?;
        if !others.iter().any(|slot| still_following.contains(slot)) {
            session.pending.deleted.note_gap(&session.layout);
        }
        Ok(session)
    }

    /// Sends batches and vouches until something breaks.
    pub async fn run(&mut self, feed: &mpsc::Sender<Feed>) -> Result<Infallible, Fault> {
        let mut ticks = tokio::time::interval(VOUCH_PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // The first catalog was read after the slot's start, so the first batch must be later still.
        self.catch_up().await?;
        let mut due = true;
        loop {
            while !self.pending.is_full()
                && let Some(transaction) = tokio::task::unconstrained(self.next()).now_or_never()
            {
                self.pending.merge(transaction?, &self.layout);
            }
            let awaited =
                self.sent.is_none_or(|sent| sent < self.shared.demand.wanted().min(self.pending.end));
            if due || awaited || !self.pending.is_empty() || self.pending.is_full() {
                self.send_batch(feed).await?;
            }
            self.vouch(feed).await;
            let shared = self.shared.clone();
            due = tokio::select! {
                biased;
                _ = ticks.tick() => self.probe(feed).await?,
                transaction = self.next() => {
                    self.pending.merge(transaction?, &self.layout);
                    false
                }
                () = shared.demand.raised.notified() => false,
            };
        }
    }

    async fn next(&mut self) -> Result<Transaction, Fault> {
        match self.ahead.pop_front() {
            Some(transaction) => Ok(transaction),
            None => self.stream.next().await.inspect(|_| self.heard = Instant::now()),
        }
    }

    async fn horizon(&self) -> Result<Horizon, Fault> {
        Horizon::parse(&self.connection.row(horizon::QUERY).await?, &self.connection.server)
    }

    /// Notes what has been committed by now. Returns whether there may be something to send.
    async fn probe(&mut self, feed: &mpsc::Sender<Feed>) -> Result<bool, Fault> {
        let (moment, horizon) = (Instant::now(), self.horizon().await?);
        let demand = &self.shared.demand;
        if self.pending.end >= demand.wanted() {
            self.heard = moment;
            if demand.settled_at(&horizon).is_some() {
                let _ = feed.send(Feed::Vouched(moment)).await;
                return Ok(self.sent != Some(self.pending.end) || self.must_republish());
            }
        } else if self.heard.elapsed() > STALL {
            return Err(stalled());
        }
        demand.reach(&horizon);
        if self.probes.len() < MAX_PROBES {
            self.probes.push_back((moment, horizon));
        }
        Ok(true)
    }

    async fn vouch(&mut self, feed: &mpsc::Sender<Feed>) {
        let reached = self.probes.partition_point(|(_, horizon)| Some(horizon.end.seq) <= self.sent);
        if let Some((moment, horizon)) = self.probes.drain(..reached).next_back() {
            self.shared.demand.settle(horizon.visible, horizon.end);
            let _ = feed.send(Feed::Vouched(moment)).await;
        }
    }

    fn must_republish(&self) -> bool {
        let Layout { unpublished, unlisted, harmed, .. } = &*self.layout;
        let unfinished = [unpublished, unlisted, harmed].iter().any(|names| !names.is_empty());
        unfinished && self.surveyed.elapsed() > REPUBLISH_PERIOD
    }

    async fn send_batch(&mut self, feed: &mpsc::Sender<Feed>) -> Result<(), Fault> {
        self.complete().await?;
        let position = Position { seq: self.pending.end, mark: self.connection.server.mark };
        let deleted = std::mem::take(&mut self.pending.deleted);
        self.shared.deletions.record(&self.connection, &self.layout.state, deleted, position.seq).await?;
        let (rows, doubted) =
            std::mem::replace(&mut self.pending, Pending::starting_at(position.seq)).finish();
        let previous = std::mem::replace(&mut *self.shared.layout.write(), self.layout.clone());
        let catalog = self.layout.catalog.clone();
        if self.sent == Some(position.seq) && doubted.is_empty() && Arc::ptr_eq(&previous.catalog, &catalog) {
            return Ok(());
        }
        let batch = Batch { position, catalog, rows, doubted, continuous: self.sent.is_some() };
        self.shared.ring.lock().record(&batch, self.shared.options.log_entries as usize);
        self.sent = Some(position.seq);
        let _ = feed.send(Feed::Batch(batch)).await;
        Ok(())
    }

    /// Extends the pending batch until its catalog and its rows are exact at its end, and new snapshots see it.
    async fn complete(&mut self) -> Result<(), Fault> {
        for _ in 0..MAX_ROUNDS {
            let outdated = self.await_visibility().await? != self.fingerprint || self.must_republish();
            if outdated && self.survey().await? {
                self.catch_up().await?;
                continue;
            }
            if !self.fill_gaps().await? {
                return gaps::generate(&self.connection, &mut self.pending).await;
            }
        }
        self.await_visibility().await?;
        gaps::generate(&self.connection, &mut self.pending).await
    }

    /// A commit is streamed once it is flushed, and seen a moment later, or much later if it waits for a
    /// standby. Returns the schema's fingerprint as of then.
    async fn await_visibility(&mut self) -> Result<String, Fault> {
        let mut attempts = 0;
        loop {
            let results = self.connection.run(&format!("{}; {FINGERPRINT}", horizon::QUERY)).await?;
            let Ok([horizon, fingerprint]) =
                <[_; 2]>::try_from(results.into_iter().flatten().collect::<Rows>())
            else {
                return Err(Fault::garbled());
            };
            let visible = Horizon::parse(&horizon, &self.connection.server)?.visible;
            self.pending.xids.retain(|xid| !visible.includes(*xid));
            if self.pending.xids.is_empty() {
                return field(&fingerprint, 0);
            }
            attempts += 1;
            if attempts > 8 {
                sleep(Duration::from_millis(attempts / 8).min(VOUCH_PERIOD)).await;
            }
        }
    }

    /// Reads the catalog again, doubts the tables that changed, and says whether anything did.
    async fn survey(&mut self) -> Result<bool, Fault> {
        let (address, tables) = (&self.shared.address, &self.shared.options.tables);
        let scope = Scope { address, tables, user: &self.connection.server.user };
        let Survey { layout, publication, fingerprint } =
            install::survey(&self.connection, &scope, &self.layout).await?;
        if let Some(reason) = &layout.withdrawn {
            return Err(Fault::Lost(reason.clone()));
        }
        publication.check_since(&self.publication, &layout)?;
        self.publication = publication;
        self.pending.deleted.note_replaced(&self.layout, &layout);
        let changed = layout.changed_since(&self.layout);
        changed.iter().for_each(|table| self.pending.doubt(table));
        let moved = !changed.is_empty() || !Arc::ptr_eq(&layout.catalog, &self.layout.catalog);
        (self.layout, self.fingerprint, self.surveyed) = (Arc::new(layout), fingerprint, Instant::now());
        Ok(moved)
    }

    /// Takes in everything that has been committed by now. The batch then has a position of its own, even if
    /// the last one went out between a schema change's commit and its becoming visible.
    async fn catch_up(&mut self) -> Result<(), Fault> {
        let mut end = self.shared.demand.reach(&self.horizon().await?).seq;
        if self.sent == Some(end) {
            end += 1;
            self.shared.demand.unflushed.notify_one();
        }
        while self.pending.end < end {
            let transaction = timeout(STALL, self.next()).await.map_err(|_| stalled())??;
            self.pending.merge(transaction, &self.layout);
        }
        Ok(())
    }

    /// Reads the missing values, then looks ahead in the stream as far as that read could see. A value that
    /// was overwritten there is lost for this position, so the batch grows to include the overwriting.
    /// Returns whether it grew.
    async fn fill_gaps(&mut self) -> Result<bool, Fault> {
        let gaps = gaps::find(&self.pending);
        if gaps.is_empty() {
            return Ok(false);
        }
        gaps::read(&self.connection, &self.layout, &mut self.pending, &gaps).await?;
        let end = self.shared.demand.reach(&self.horizon().await?).seq;
        let mut bytes: usize = self.ahead.iter().map(|transaction| transaction.bytes).sum();
        while self.ahead.back().map_or(0, |last| last.end).max(self.pending.end) < end {
            if bytes > MAX_BATCH_BYTES {
                gaps.keys().for_each(|id| self.pending.doubt(&id.table));
                return Ok(false);
            }
            let transaction = timeout(STALL, self.stream.next()).await.map_err(|_| stalled())??;
            bytes += size_of::<Transaction>() + transaction.bytes;
            self.ahead.push_back(transaction);
        }
        let last = self.ahead.iter().rposition(|transaction| overwrites(transaction, &self.layout, &gaps));
        for transaction in self.ahead.drain(..last.map_or(0, |last| last + 1)) {
            self.pending.merge(transaction, &self.layout);
        }
        Ok(last.is_some())
    }
}

fn stalled() -> Fault {
    Fault::Lost("the change stream has stalled".into())
}

async fn explain_wait(connection: &Connection) -> Result<(), Fault> {
    let writers = "SELECT coalesce(string_agg(pid::text, ', '), 'none') FROM pg_stat_activity WHERE backend_xid IS NOT NULL";
    let processes: String = field(&connection.row(writers).await?, 0)?;
    tracing::warn!(
        processes,
        "PostgreSQL makes a slot only once its open writing transactions have ended; wait, or end them"
    );
    Ok(())
}
