//! One client of a run: it takes steps, goes offline, roams, and tells the run all that it observes.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io::Write;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::layout::{CLOCK_TABLE, ITEMS, ORDERS, ORDERS_TABLE, STAMP, orders_version};
use super::mix::{Mix, Step};
use super::program::Program;
use super::record::{Ending, Note};
use super::session::{self, SdkSession, orders_of};
use super::settings::Mode;
use super::worker::{Assignment, Phase};
use super::{Plan, Workload};
use crate::lab::checker::{Attempt, Event, Item, Outcome, Read, Stamp};
use crate::schema::quote;
use crate::{Client, Conflict, Error, OutcomeState, Record, Transaction, Value, filter};

/// Offline, a client repeats its latest steps, since it holds their rows.
const REMEMBERED_STEPS: usize = 24;
/// Keeps a client that needs no network, or fails at once, from filling the history.
const IDLE_THINK: Duration = Duration::from_millis(15);
pub const RETRY_PAUSE: Duration = Duration::from_millis(100);
const HOUSEKEEPING: Duration = Duration::from_millis(500);
/// The longest times, in heartbeats.
const ONLINE_SPELL: f64 = 40.0;
const OFFLINE_SPELL: f64 = 6.0;
const STAY_AT_STATION: f64 = 12.0;

pub struct Device<'a> {
    pub client: Client,
    assignment: &'a Assignment,
    plan: &'a Plan,
    number: u16,
    stations: &'a [String],
    phase: watch::Receiver<Phase>,
    attempts: Cell<u32>,
    /// The hits and misses that have been told.
    counted: Cell<(u64, u64)>,
    untold: RefCell<Vec<u8>>,
}

impl<'a> Device<'a> {
    pub async fn open(
        assignment: &'a Assignment,
        number: u16,
        stations: &'a [String],
        phase: watch::Receiver<Phase>,
    ) -> Result<Device<'a>, Error> {
        let plan = &assignment.plan;
        let mut in_turn = stations.iter().cycle().skip(number.into()).take(stations.len());
        let first = Client::builder(in_turn.next().cloned().unwrap_or_default());
        let mut builder = in_turn
            .fold(first, |builder, station| builder.station(station))
            .replica(assignment.folder.join(format!("replica-{number}.db")))
            .mode(if plan.settings.mode == Mode::Push { crate::Mode::Push } else { crate::Mode::Broadcast })
            .wall_clock_shift(assignment.clock_shift_ms);
        if plan.settings.faults {
            // Short enough that faults outlast it, so that reads give up and transactions are queued.
            builder = builder.deadline(plan.settings.heartbeat * 3 + plan.settings.link_delay * 4);
        }
        if let Some(bytes) = plan.settings.budget {
            builder = builder.budget_bytes(bytes);
        }
        let (attempts, counted, untold) = Default::default();
        let client = builder.open().await?;
        Ok(Device { client, assignment, plan, number, stations, phase, attempts, counted, untold })
    }

    pub async fn live(&self) {
        // After a kill it starts from what its replica holds, as an app would.
        if self.assignment.life == 0 {
            self.complete(Phase::Prepare, async || self.prepare().await).await;
        }
        self.await_phase(Phase::Run).await;
        tokio::select! {
            () = self.run() => {}
            () = self.time_deliveries() => {}
        }
        self.client.resume().await;
        self.complete(Phase::Drain, async || self.drain().await).await;
        self.await_phase(Phase::Settle).await;
        self.complete(Phase::Settle, async || self.settle().await).await;
    }

    async fn await_phase(&self, phase: Phase) {
        _ = self.phase.clone().wait_for(|now| *now >= phase).await;
    }

    /// Tries until it succeeds. The run decides when that has taken too long.
    async fn complete(&self, phase: Phase, work: impl AsyncFn() -> Result<(), Error>) {
        while let Err(error) = work().await {
            self.tell(Note::Held { client: self.number, why: error.to_string() });
            sleep(RETRY_PAUSE).await;
        }
        self.tell(Note::Completed { client: self.number, phase });
    }

    fn note(&self, note: Note) {
        self.untold.borrow_mut().extend(super::process::line(&note));
    }

    /// Once this returns, the run will hear all notes so far, even if the process is killed.
    fn tell(&self, note: Note) {
        self.note(note);
        if std::io::stdout().write_all(&self.untold.take()).is_err() {
            std::process::exit(1);
        }
    }

    fn runs(&self, workload: Workload) -> bool {
        self.plan.settings.workloads.contains(&workload)
    }

    async fn prepare(&self) -> Result<(), Error> {
        self.client.sync().await?;
        if self.runs(Workload::Orders) {
            self.client.pin(ORDERS_TABLE, orders_of(self.plan.customer_of(self.number))).await?;
        }
        // With a budget, the feed competes for room like any other rows.
        if self.runs(Workload::Feed) && self.number.is_multiple_of(4) && self.plan.settings.budget.is_none() {
            let hot = filter("id < ?", [i64::from(self.plan.feed_rows())]);
            self.client.pin(self.plan.layout.name(ITEMS), hot).await?;
        }
        Ok(())
    }

    async fn run(&self) {
        let settings = &self.plan.settings;
        let mut mix = Mix::new(self.plan, self.number, self.assignment.life);
        let mut random = settings.random(Stamp::new(self.number, self.assignment.life, 1).0 as u64);
        let mut after = |most| Instant::now() + settings.heartbeats(most, &mut random);
        let (mut next_spell, mut next_move) = (after(ONLINE_SPELL), after(STAY_AT_STATION));
        let (mut offline, mut next_housekeeping) = (false, Instant::now());
        let mut latest: VecDeque<Step> = VecDeque::new();
        let mut choice = settings.random(Stamp::new(self.number, self.assignment.life, 2).0 as u64);
        while *self.phase.borrow() == Phase::Run {
            let now = Instant::now();
            if now >= next_spell && self.runs(Workload::Orders) {
                offline = !offline;
                next_spell = after(if offline { OFFLINE_SPELL } else { ONLINE_SPELL });
                if offline { self.client.pause().await } else { self.client.resume().await }
            }
            if now >= next_move && self.stations.len() > 1 {
                next_move = after(STAY_AT_STATION);
                _ = self.client.move_to(&self.stations[choice.usize(..self.stations.len())]).await;
            }
            if now >= next_housekeeping {
                next_housekeeping = now + HOUSEKEEPING;
                _ = self.keep_house().await;
            }
            let repeated =
                if offline || latest.len() == REMEMBERED_STEPS { latest.pop_front() } else { None };
            let step = repeated.filter(|_| offline).unwrap_or_else(|| mix.step());
            let succeeded = match &step {
                Step::Read(items) => self.read(items).await,
                Step::Transact(program) => self.transact(program).await,
            };
            latest.push_back(step);
            let think = settings.think.mul_f64(2.0 * choice.f64());
            match if offline || !succeeded { think.max(IDLE_THINK) } else { think } {
                Duration::ZERO => tokio::task::yield_now().await,
                think => _ = tokio::time::timeout(think, self.await_phase(Phase::Drain)).await,
            }
        }
        _ = self.keep_house().await;
    }

    async fn read(&self, items: &[Item]) -> bool {
        for &item in items {
            let began_us = self.plan.now_us();
            let seen = session::read(&self.client, &self.plan.layout, item).await;
            let ended_us = self.plan.now_us();
            match seen {
                Ok(session::Seen { version, fresh, pending: false }) => {
                    let client = self.number;
                    self.note(Note::Event(Event::Read(Read {
                        client,
                        began_us,
                        ended_us,
                        item,
                        version,
                        fresh,
                    })));
                }
                Ok(_) => {}
                Err(error) => {
                    self.tell(Note::ReadFailed(error.to_string()));
                    return false;
                }
            }
        }
        true
    }

    async fn transact(&self, program: &Program) -> bool {
        let began_us = self.plan.now_us();
        let stamp_at = |count| Stamp::new(self.number, self.assignment.life, count);
        let before = self.attempts.get();
        let told = Cell::new(None);
        let body = async |transaction: &mut Transaction| {
            self.attempts.set(self.attempts.get() + 1);
            let mut attempt = Attempt::new(stamp_at(self.attempts.get()), stamp_at(before + 1), began_us);
            program
                .run(self.plan, &mut SdkSession { transaction, layout: &self.plan.layout }, &mut attempt)
                .await?;
            told.set(Some(attempt.stamp));
            self.tell(Note::Event(Event::Attempt(attempt)));
            Ok(())
        };
        let result = self.client.transaction(body).await;
        let at_us = self.plan.now_us();
        let (outcome, ending) = match result.map(|outcome| outcome.state) {
            Ok(OutcomeState::Committed) if program.writes() => (Some(Outcome::Committed), Ending::Committed),
            Ok(OutcomeState::Committed) => (Some(Outcome::Committed), Ending::ReadOnly),
            Ok(OutcomeState::Queued) => (Some(Outcome::Queued), Ending::Queued),
            Ok(OutcomeState::Unverified) => (None, Ending::Unverified),
            Err(Error::Rejected(conflict)) => (Some(outcome_of(&conflict)), Ending::Rejected),
            Err(error) => (None, Ending::Failed(error.to_string())),
        };
        if let (Some(stamp), Some(outcome)) = (told.get(), outcome) {
            self.note(Note::Event(Event::Outcome { stamp, outcome, at_us }));
        }
        let succeeded = matches!(ending, Ending::Committed | Ending::ReadOnly);
        self.tell(Note::Transaction {
            ending,
            attempts: self.attempts.get() - before,
            took_us: at_us - began_us,
        });
        succeeded
    }

    /// Never ends.
    async fn time_deliveries(&self) {
        let began_us = self.plan.now_us();
        let mut clock = self.client.watch_row::<Record>(CLOCK_TABLE, 0);
        while let Some(row) = clock.next().await {
            let written = row.ok().and_then(|row| row.value?.get("at_us")?.as_i64());
            if let Some(written_us) = written.map(|at| at as u64).filter(|at| *at > began_us) {
                self.note(Note::Delivered { took_us: self.plan.now_us().saturating_sub(written_us) });
            }
        }
        std::future::pending().await
    }

    /// Tells the hits and the kept conflicts, and dismisses those, as an app would.
    async fn keep_house(&self) -> Result<(), Error> {
        let counters = self.client.status().await?.counters;
        let (hits, misses) = self.counted.replace((counters.hits, counters.misses));
        self.tell(Note::Cache { hits: counters.hits - hits, misses: counters.misses - misses });
        for conflict in self.client.conflicts().await? {
            let stamps =
                conflict.writes.iter().flat_map(|write| [&write["values"][STAMP], &write["set"][STAMP]]);
            if let Some(stamp) = stamps.filter_map(serde_json::Value::as_i64).next().map(Stamp) {
                let (outcome, at_us) = (outcome_of(&conflict), self.plan.now_us());
                self.tell(Note::Event(Event::Outcome { stamp, outcome, at_us }));
            }
            self.client.dismiss(&conflict.id).await?;
        }
        Ok(())
    }

    async fn drain(&self) -> Result<(), Error> {
        let status = self.client.sync().await?;
        if status.outbox > 0 {
            return Err(Error::abort(format!("{} transactions stay in its outbox", status.outbox)));
        }
        self.keep_house().await?;
        self.note(Note::Event(Event::Drained { client: self.number }));
        Ok(())
    }

    /// The SDK is not asked to catch up first: what it holds as fresh must be right by itself.
    async fn settle(&self) -> Result<(), Error> {
        let settled =
            |item, version| self.tell(Note::Event(Event::Settled { client: self.number, item, version }));
        for item in self.held().await? {
            let seen = session::read(&self.client, &self.plan.layout, item).await?;
            if !seen.fresh || seen.pending {
                let table = self.plan.layout.name(item.0);
                return Err(Error::abort(format!(
                    "{table}[{}] stays pending or does not become fresh",
                    item.1
                )));
            }
            settled(item, seen.version);
        }
        if self.runs(Workload::Orders) {
            self.client.sync().await?;
            let customer = self.plan.customer_of(self.number);
            let sql = format!("SELECT {STAMP} FROM {ORDERS_TABLE} WHERE customer = ?");
            let pinned = self.client.query::<i64>(&sql, [i64::from(customer)]).await?;
            settled(Item(ORDERS, customer), orders_version(pinned.rows));
        }
        Ok(())
    }

    /// The items of which the replica holds a row.
    async fn held(&self) -> Result<Vec<Item>, Error> {
        let (layout, mut held) = (&self.plan.layout, Vec::new());
        for table in layout.tables() {
            let columns = if table == ORDERS { vec!["customer"] } else { layout.key_columns(table) };
            let columns: Vec<String> = columns.into_iter().map(quote).collect();
            let sql = format!("SELECT DISTINCT {} FROM {}", columns.join(", "), quote(layout.name(table)));
            let numbers: Option<HashMap<&Vec<Value>, u32>> =
                layout.adopted(table).map(|adopted| adopted.keys.iter().zip(0..).collect());
            for record in self.client.query::<Record>(&sql, ()).await?.rows {
                let key: Vec<Value> = record.into_iter().map(|(_, value)| value).collect();
                let number = match &numbers {
                    Some(numbers) => numbers.get(&key).copied(),
                    None => key.first().and_then(Value::as_i64).map(|id| id as u32),
                };
                held.extend(number.map(|number| Item(table, number)));
            }
        }
        Ok(held)
    }
}

fn outcome_of(conflict: &Conflict) -> Outcome {
    if conflict.code == "outcome_unknown" { Outcome::Undecided } else { Outcome::Rejected }
}
