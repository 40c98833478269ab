//! The replica: the file, and all that the client knows about how fresh it is.
//!
//! Nothing here touches a socket. Each change is one [`Replica::step`], which is one SQLite transaction, so
//! positions are saved with their data, and a reader sees a confirmation whole or not at all.

mod budget;
mod catch_up;
mod conflicts;
#[cfg(test)]
mod drift_tests;
mod enqueue;
mod events;
pub mod file;
mod held;
mod install;
mod listing;
mod load;
mod lock;
mod migrate;
mod mirror;
mod outbox;
mod overlay;
mod pins;
pub mod provisional;
mod recent;
mod reports;
mod reset;
mod revalidate;
mod rows;
mod salvage;
mod selections;
mod settle;
mod term;
mod view;
mod watchers;
pub mod writes;

use std::sync::{Arc, Weak};

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

pub use catch_up::{CatchUp, Finish};
pub use conflicts::Known;
pub use enqueue::{Draft, Selected, Validation};
pub use events::Event;
pub use install::Asked;
pub use listing::Listing;
pub use load::Loading;
pub use migrate::another_user;
pub use outbox::{Awaited, Waiter};
pub use pins::{PinId, PinState};
pub use provisional::Numbers;
pub use recent::Ticket;
pub use reports::Followed;
pub use reset::reset_cache;
pub use revalidate::{Doubted, hot_first};
pub use rows::stored_bytes;
pub use selections::Found;
pub use view::View;

use super::clock::{Clock, Reading};
use super::{Error, Result};
use crate::policy::cell::TransactionWindow;
use crate::policy::eviction::{Evictor, Policy};
use crate::schema::message::{ReleaseRequest, RequestLimits, TablesReply};
use crate::schema::{Catalog, Map, Position, RowId, Set};
use file::{execute, read_document, write_document};
use mirror::Mirror;

const DEFAULT_BUDGET_BYTES: u64 = 1 << 30;
/// The rows of the device's own recent transactions, from which its hot set is learned.
const HISTORY_ROWS: usize = 4_000;

/// What a replica remembers of the options that it was last opened with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub stations: Vec<String>,
    pub budget_bytes: Option<u64>,
}

/// What is saved with every write.
#[derive(Default, Serialize, Deserialize)]
struct Ledger {
    /// The latest position of anything that the replica holds or has shown.
    seen: Option<Position>,
    /// The latest last. Only that one can be running.
    terms: Vec<term::Term>,
    last_term: u32,
    last_pin: PinId,
    last_provisional: u64,
    clock: Option<Reading>,
}

/// The origin's tables, as far as the replica mirrors them.
#[derive(Debug, PartialEq, Eq)]
pub struct Schema {
    pub catalog: Catalog,
    pub version: u64,
    pub user: Option<String>,
    pub limits: RequestLimits,
}

/// What tasks wait for. Published after every step.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pulse {
    pub schema: Option<Arc<Schema>>,
    /// The running term, or 0.
    pub term: u32,
    pub streaming: bool,
    pub trusted: bool,
    /// The numbers of the link's last confirmations to arrive, and to be applied.
    pub received: u64,
    pub applied: u64,
    pub catching_up: bool,
    /// Rises whenever a row, a lease, a pin or an indication changes.
    pub revision: u64,
    /// These rise when pins are to be loaded, pins to be caught up, and held rows to be revalidated.
    pub loads_due: u64,
    pub pins_due: u64,
    pub rows_due: u64,
    pub outbox: usize,
    /// The outbox's oldest entry, or the next one's number if it is empty.
    pub oldest_entry: u64,
    pub next_entry: u64,
    pub has_news: bool,
}

/// What outlives a reload of the file.
struct Session {
    clock: Arc<Clock>,
    policy: Policy,
    budget_bytes: u64,
    /// New at each open, so that a copied or restored replica repeats no sequence number.
    client: String,
    last_seq: u64,
    /// The replica is about to be erased.
    is_sealed: bool,
    numbers: Numbers,
    /// Rises when every request in flight has become useless.
    era: u64,
    revision: u64,
    loads_due: u64,
    pins_due: u64,
    rows_due: u64,
    last_entry: u64,
    last_selection: u64,
    evictions: u64,
    /// The rows of the prefetches under way.
    spared: Vec<Weak<Set<RowId>>>,
    is_over_budget: bool,
    /// Why a step last failed, and when.
    failure: Option<(Error, u64)>,
    watchers: Map<RowId, watchers::Watchers>,
    waiters: Map<u64, Vec<Waiter>>,
    history: TransactionWindow<RowId>,
    /// Transactions that ended on the device, which the station has yet to hear of.
    untold: Vec<Vec<RowId>>,
}

pub struct Replica {
    db: Connection,
    session: Session,
    /// The last step failed, so memory may be ahead of the file.
    needs_reload: bool,
    state: State,
}

/// What is read from the file, and what is only true along with that.
struct State {
    schema: Option<Arc<Schema>>,
    mirrors: Map<Arc<str>, Arc<Mirror>>,
    /// The revision at which each table last changed, and its number of rows if that was counted since.
    changed_at: Map<Arc<str>, (u64, Option<u64>)>,
    loaded_at: u64,
    ledger: Ledger,
    ledger_saved_ms: u64,
    link: term::Link,
    recent: recent::Recent,
    held: held::HeldRows,
    decoded: rows::Decoded,
    evictor: Evictor<RowId>,
    pins: pins::Pins,
    selections: selections::Selections,
    outbox: outbox::Outbox,
    pending: Map<RowId, overlay::Pending>,
    to_lay: Set<RowId>,
    released: ReleaseRequest,
    /// Outcomes to hand over once this step has committed.
    decided: Vec<(Waiter, Result<super::Outcome<()>>)>,
}

impl State {
    fn new(session: &Session) -> State {
        State {
            schema: None,
            mirrors: Map::default(),
            changed_at: Map::default(),
            loaded_at: session.revision,
            ledger: Ledger::default(),
            ledger_saved_ms: 0,
            link: term::Link::default(),
            recent: recent::Recent::default(),
            held: held::HeldRows::default(),
            decoded: rows::Decoded::new(session.budget_bytes),
            evictor: Evictor::new(session.policy),
            pins: pins::Pins::default(),
            selections: selections::Selections::default(),
            outbox: outbox::Outbox::default(),
            pending: Map::default(),
            to_lay: Set::default(),
            released: ReleaseRequest::default(),
            decided: Vec::new(),
        }
    }
}

impl Replica {
    /// Fills in what `settings` leaves open from the last run.
    pub fn open(
        db: Connection,
        clock: Arc<Clock>,
        policy: Policy,
        settings: &mut Settings,
    ) -> Result<Replica> {
        let remembered: Settings = read_document(&db, "settings")?.unwrap_or_default();
        settings.budget_bytes = settings.budget_bytes.or(remembered.budget_bytes);
        if settings.stations.is_empty() {
            settings.stations = remembered.stations.clone();
        }
        if *settings != remembered {
            write_document(&db, "settings", settings)?;
        }
        let ledger: Ledger = read_document(&db, "ledger")?.unwrap_or_default();
        ledger.clock.into_iter().for_each(|saved| clock.continue_from(saved));
        let mut history = TransactionWindow::new(HISTORY_ROWS);
        for rows in read_document::<Vec<Vec<RowId>>>(&db, "history")?.unwrap_or_default() {
            history.record(rows, clock.now_ms());
        }
        let session = Session {
            clock,
            policy,
            budget_bytes: settings.budget_bytes.unwrap_or(DEFAULT_BUDGET_BYTES),
            client: file::random_name()?,
            last_seq: 0,
            is_sealed: false,
            numbers: Numbers::after(ledger.last_provisional),
            era: 0,
            revision: 0,
            loads_due: 0,
            pins_due: 0,
            rows_due: 0,
            last_entry: 0,
            last_selection: selections::FIRST_ID,
            evictions: 0,
            spared: Vec::new(),
            is_over_budget: false,
            failure: None,
            watchers: Map::default(),
            waiters: Map::default(),
            history,
            untold: Vec::new(),
        };
        let mut replica = Replica { db, state: State::new(&session), session, needs_reload: true };
        replica.limit_log()?;
        if let Some(tables) = read_document::<TablesReply>(&replica.db, "tables")? {
            mirror::add_missing_rowids(&mut replica.db, &tables.catalog)?;
        }
        replica.step(|replica| replica.keep_budget())?;
        Ok(replica)
    }

    /// Runs `job` in one transaction. If the file fails, nothing of it remains, in the file or in memory.
    pub fn step<T>(&mut self, job: impl FnOnce(&mut Replica) -> Result<T>) -> Result<T> {
        let outcome = self.try_step(job);
        if let Err(error) = &outcome {
            self.session.failure = Some((error.clone(), self.now_ms()));
            self.roll_back();
            // At once, so that nobody acts on what the failed step left in memory.
            if self.try_step(|_| Ok(())).is_err() {
                self.roll_back();
            }
        }
        outcome?
    }

    /// What has lately gone wrong with the file. It also ends the link, which would otherwise take the blame.
    pub fn recent_failure(&self) -> Option<Error> {
        const REMEMBERED_MS: u64 = 30_000;
        self.session
            .failure
            .clone()
            .filter(|(_, at_ms)| self.now_ms() < at_ms + REMEMBERED_MS)
            .map(|(error, _)| error)
    }

    fn roll_back(&mut self) {
        self.needs_reload = true;
        self.state.link = term::Link::default();
        for (waiter, _) in std::mem::take(&mut self.state.decided) {
            self.session.waiters.entry(waiter.entry).or_default().push(waiter);
        }
        if !self.db.is_autocommit() {
            let _ = self.db.execute_batch("ROLLBACK");
        }
    }

    fn try_step<T>(&mut self, job: impl FnOnce(&mut Replica) -> Result<T>) -> Result<Result<T>> {
        let changes = self.db.total_changes();
        execute(&self.db, "BEGIN", [])?;
        if self.needs_reload {
            self.reload()?;
        }
        let outcome = match job(self) {
            Err(error @ Error::Storage(_)) => return Err(error),
            outcome => outcome,
        };
        self.apply_events(None)?;
        self.flush()?;
        let wrote = self.db.total_changes() != changes;
        if wrote {
            self.keep_budget()?;
            self.save_ledger()?;
        }
        execute(&self.db, "COMMIT", [])?;
        if wrote {
            self.shorten_log();
        }
        self.state.recent.prune(&mut self.session.era);
        Ok(outcome)
    }

    /// Tells the callers whose transactions the last step decided. A rejection is kept until its own caller
    /// has it, so that a crash in between loses nothing.
    pub fn hand_over(&mut self) {
        if self.state.decided.is_empty() {
            return;
        }
        crate::sabotage::crash_point("after-settle");
        let told = self.state.decided.drain(..).filter_map(|(waiter, outcome)| waiter.tell(outcome));
        let taken: Vec<_> = told.collect();
        if !taken.is_empty() {
            let _ = self.step(|replica| taken.iter().try_for_each(|id| replica.dismiss(id).map(drop)));
        }
    }

    /// Brings the file up to what memory says.
    fn flush(&mut self) -> Result<()> {
        self.lay_pending()?;
        self.state.held.save(&self.db)?;
        self.state.pins.save(&self.db)
    }

    fn save_ledger(&mut self) -> Result<()> {
        self.state.ledger.clock = Some(self.session.clock.read());
        self.state.ledger.last_provisional = self.session.numbers.last();
        self.state.ledger_saved_ms = self.now_ms();
        write_document(&self.db, "ledger", &self.state.ledger)
    }

    /// Waits until every step so far is on the disk. Cached rows can be fetched again, so only the outbox asks.
    pub fn make_durable(&mut self) -> Result<()> {
        self.db.execute_batch("PRAGMA synchronous = FULL")?;
        // SQLite skips a write that changes nothing, and would then skip the sync too.
        let synced = write_document(&self.db, "synced", &fastrand::u64(..));
        self.db.execute_batch("PRAGMA synchronous = NORMAL")?;
        synced
    }

    /// Saves what is not worth a write of its own, before the app is suspended or closed.
    pub fn save(&mut self) -> Result<()> {
        write_document(&self.db, "history", &self.history_to_save())?;
        self.state.held.note_usage();
        self.save_ledger()
    }

    /// Reads everything from the file again. That ends the term.
    fn reload(&mut self) -> Result<()> {
        self.session.era += 1;
        self.session.revision += 1;
        let decided = std::mem::take(&mut self.state.decided);
        let last_term = self.state.ledger.last_term;
        self.state = State { decided, ..State::new(&self.session) };
        self.state.ledger = read_document(&self.db, "ledger")?.unwrap_or_default();
        self.state.ledger.last_term = self.state.ledger.last_term.max(last_term);
        if let Some(tables) = read_document::<TablesReply>(&self.db, "tables")? {
            let TablesReply { catalog, schema: version, user, limits, .. } = tables;
            let mirror = |table: &Arc<crate::schema::Table>| {
                (table.name.clone(), Arc::new(Mirror::new(table.clone(), catalog.dialect)))
            };
            self.state.mirrors = catalog.tables.iter().map(mirror).collect();
            self.state.schema = Some(Arc::new(Schema { catalog, version, user, limits }));
        }
        self.load_held()?;
        self.load_pins()?;
        self.load_selections()?;
        self.load_bases()?;
        self.load_outbox()?;
        self.flush()?;
        self.needs_reload = false;
        self.wake_all_watchers();
        Ok(())
    }

    fn now_ms(&self) -> u64 {
        self.session.clock.now_ms()
    }

    pub fn schema(&self) -> Result<Arc<Schema>> {
        let never = || Error::Unavailable("the replica has never reached a station; connect once".into());
        self.state.schema.clone().ok_or_else(never)
    }

    fn mirror(&self, table: &str) -> Result<Arc<Mirror>> {
        let gone = || Error::Invalid(format!("table {table:?} is no longer served; stop using it"));
        self.state.mirrors.get(table).cloned().ok_or_else(gone)
    }

    pub fn numbers(&self) -> Numbers {
        self.session.numbers.clone()
    }

    pub fn history(&self) -> Vec<Vec<RowId>> {
        self.session.history.recent(self.now_ms())
    }

    /// Notes rows that were needed together.
    pub fn remember(&mut self, rows: Vec<RowId>) {
        let now_ms = self.now_ms();
        self.session.history.record(rows, now_ms);
    }

    /// What the station has yet to hear: ended affiliations, and transactions that ended on the device.
    pub fn take_news(&mut self) -> (Option<ReleaseRequest>, Vec<Vec<RowId>>) {
        let mut released = std::mem::take(&mut self.state.released);
        // A row that was read again meanwhile needs its affiliation.
        released.rows.retain(|row| {
            let held = self.state.held.get(&RowId { table: row.table.clone(), key: row.key.clone() });
            !held.is_some_and(|held| self.is_leased(&held.validity, self.now_ms()))
        });
        let link =
            self.state.link.id.clone().filter(|_| !released.rows.is_empty() || !released.ids.is_empty());
        (link.map(|link| ReleaseRequest { link, ..released }), std::mem::take(&mut self.session.untold))
    }

    pub fn pulse(&self) -> Pulse {
        let (State { link, outbox, released, .. }, session) = (&self.state, &self.session);
        Pulse {
            schema: self.state.schema.clone(),
            term: link.term,
            streaming: link.streaming,
            trusted: self.is_trusted(self.now_ms()),
            received: link.received,
            applied: link.applied,
            catching_up: link.catching_up,
            revision: session.revision,
            loads_due: session.loads_due,
            pins_due: session.pins_due,
            rows_due: session.rows_due,
            outbox: outbox.entries.len(),
            oldest_entry: outbox.entries.keys().next().copied().unwrap_or(session.last_entry + 1),
            next_entry: session.last_entry + 1,
            has_news: !(released.rows.is_empty() && released.ids.is_empty() && session.untold.is_empty()),
        }
    }
}
