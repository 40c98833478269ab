//! Terms: the stretches of time in which the replica follows the origin without a gap, by one link or by
//! one run of reports. A lease counts only within its term.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::events::Event;
use super::pins::Pin;
use super::{Replica, reports};
use crate::client::Result;
use crate::policy::remote_clock::RemoteClock;
use crate::schema::message::{Hello, ReleaseRequest};
use crate::schema::{Map, Position, RowId, Set};

/// Rows of older terms are revalidated by tag, and predicted from when they were read.
const KEPT_TERMS: usize = 8;
/// Heartbeats alone cause a write this seldom.
const SAVE_PERIOD_MS: u64 = 60_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Term {
    pub id: u32,
    /// A row whose lease ran past `at_ms` was current here.
    pub position: Position,
    pub at_ms: u64,
    /// When the origin last vouched.
    pub vouched_ms: u64,
}

/// The running term.
#[derive(Default)]
pub struct Link {
    /// 0 when there is none.
    pub term: u32,
    /// The station's name for it, in push mode.
    pub id: Option<String>,
    pub broadcast: Option<reports::Broadcast>,
    pub streaming: bool,
    /// Dates the heartbeats, or the reports.
    pub clock: Option<RemoteClock>,
    /// The time between heartbeats, or between reports.
    pub period_ms: u64,
    pub trusted_until_ms: u64,
    pub origin_is_down: bool,
    /// Events that have arrived but must wait, each with the time of its arrival.
    pub inbox: VecDeque<(Event, u64)>,
    pub received: u64,
    pub applied: u64,
    /// Pins are being caught up, and events wait so that all of it appears at once.
    pub catching_up: bool,
    /// The next confirmation puts pins in doubt, and waits for them to be caught up.
    pub awaits_pins: bool,
    /// How many commits are on their way to each row.
    pub indicated: Map<RowId, u32>,
    /// The tables in which the commits in flight insert rows with provisional keys.
    pub committing: Option<Set<Arc<str>>>,
}

impl Link {
    /// The replica's time of a vouching that came `elapsed_ms` after the station's clock was read.
    pub fn date(&mut self, elapsed_ms: i64, arrived_ms: u64) -> u64 {
        self.clock.as_mut().map_or(0, |clock| clock.date(elapsed_ms, arrived_ms as i64).max(0) as u64)
    }
}

impl Replica {
    pub(super) fn term(&self, id: u32) -> Option<&Term> {
        self.state.ledger.terms.iter().rev().find(|term| term.id == id)
    }

    pub(super) fn running_term(&self) -> Option<&Term> {
        self.state.ledger.terms.last().filter(|term| term.id == self.state.link.term)
    }

    fn running_term_mut(&mut self) -> Option<&mut Term> {
        self.state.ledger.terms.last_mut().filter(|term| term.id == self.state.link.term)
    }

    pub fn seen(&self) -> Option<Position> {
        self.state.ledger.seen
    }

    /// Whether the term has reached everything that the replica has seen by other ways.
    pub(super) fn is_level(&self) -> bool {
        self.running_term().is_some_and(|term| self.seen().is_none_or(|seen| term.position.reaches(seen)))
    }

    /// Whether running leases make their rows fresh.
    pub fn is_trusted(&self, now_ms: u64) -> bool {
        let link = &self.state.link;
        let lags = (link.catching_up || link.awaits_pins) && link.received > link.applied;
        now_ms < link.trusted_until_ms && !lags && self.is_level()
    }

    pub fn origin_is_down(&self) -> bool {
        self.state.link.origin_is_down
    }

    pub(super) fn see(&mut self, position: Position) {
        if self.seen().is_none_or(|seen| position.seq > seen.seq) {
            self.state.ledger.seen = Some(position);
        }
    }

    pub(super) fn newest_position(&self) -> Position {
        let known = self.seen().into_iter().chain(self.running_term().map(|term| term.position));
        known.max_by_key(|position| position.seq).unwrap_or_default()
    }

    /// Everything that is leased is now current at `position`.
    pub(super) fn advance(&mut self, position: Position) {
        let now_ms = self.now_ms();
        if let Some(term) = self.running_term_mut().filter(|term| position.seq >= term.position.seq) {
            (term.position, term.at_ms) = (position, now_ms);
        }
        self.see(position);
    }

    /// The origin vouched at this time of the replica's clock.
    pub(super) fn vouch(&mut self, at_ms: u64) -> Result<()> {
        let now_ms = self.now_ms();
        let Some(term) = self.running_term_mut() else { return Ok(()) };
        term.at_ms = now_ms;
        term.vouched_ms = term.vouched_ms.max(at_ms.min(now_ms));
        let vouched_ms = term.vouched_ms;
        self.state.link.trusted_until_ms =
            vouched_ms.saturating_add(self.state.link.period_ms.saturating_mul(5) / 2);
        // A pin is loose only because the origin had not vouched lately when it was caught up.
        let is_outdated = |pin: &Pin| pin.live && pin.loose && pin.vouched_ms < vouched_ms;
        self.doubt_pins(
            self.state.pins.iter().filter(|(_, pin)| is_outdated(pin)).map(|(id, _)| id).collect(),
        );
        if now_ms >= self.state.ledger_saved_ms + SAVE_PERIOD_MS {
            self.save_ledger()?;
        }
        Ok(())
    }

    pub(super) fn begin_term(&mut self, position: Position) {
        self.end_term();
        let (at_ms, ledger) = (self.now_ms(), &mut self.state.ledger);
        ledger.last_term += 1;
        ledger.terms.drain(..ledger.terms.len().saturating_sub(KEPT_TERMS));
        ledger.terms.push(Term { id: ledger.last_term, position, at_ms, vouched_ms: 0 });
        self.state.link.term = ledger.last_term;
        self.state.pins.begin_term();
        self.session.loads_due += 1;
        self.session.pins_due += 1;
        self.session.rows_due += 1;
    }

    pub fn end_term(&mut self) {
        self.rest_pins();
        self.state.recent.end_term();
        self.wake_all_watchers();
        self.state.released = ReleaseRequest::default();
        let Link { catching_up, committing, .. } = std::mem::take(&mut self.state.link);
        self.state.link = Link { catching_up, committing, ..Link::default() };
        self.session.revision += 1;
    }

    pub fn link_id(&self) -> Option<String> {
        self.state.link.id.clone()
    }

    /// What `Last-Event-ID` says.
    pub fn last_event_id(&self) -> Option<String> {
        self.state.link.id.as_ref().map(|id| format!("{id}:{}", self.state.link.received))
    }

    /// A stream has begun. Returns its term, or 0 if it resumes a link that the replica has given up since.
    pub fn greet(&mut self, hello: &Hello, requested_ms: u64) -> u32 {
        let clock =
            RemoteClock::for_stream(requested_ms as i64, hello.heartbeat_ms, self.state.link.clock.as_ref());
        if !hello.resumed {
            self.begin_term(hello.position);
            self.state.link.id = Some(hello.link.clone());
        } else if self.state.link.id.as_ref() != Some(&hello.link) {
            return 0;
        }
        let link = &mut self.state.link;
        (link.streaming, link.clock, link.period_ms) = (true, Some(clock), hello.heartbeat_ms);
        // The last stream's heartbeats count from another moment, and its retractions are not sent again.
        link.inbox.retain(|(event, _)| matches!(event, Event::Confirmation(..)));
        link.indicated.clear();
        self.session.pins_due += 1;
        link.term
    }

    /// Whether the station's clock is to be read again: by a new stream, or by asking for the broadcast's terms.
    pub fn is_clock_due(&self) -> bool {
        self.state.link.clock.as_ref().is_some_and(|clock| clock.is_due(self.now_ms() as i64))
    }

    /// The stream or the reports have stopped. The term may yet go on, from the last confirmation applied.
    pub fn lose_contact(&mut self) {
        let link = &mut self.state.link;
        link.inbox.clear();
        link.indicated.clear();
        (link.streaming, link.awaits_pins, link.origin_is_down) = (false, false, false);
        (link.received, link.trusted_until_ms) = (link.applied, 0);
        self.session.revision += 1;
    }

    /// The origin has another history than the one that the replica's positions are from. A link that
    /// belongs to the new history goes on, in a new term.
    pub(super) fn change_history(&mut self, position: Option<Position>, keep_link: bool) -> Result<()> {
        let kept = self.running_term().copied().filter(|_| keep_link);
        self.rest_pins();
        let link = std::mem::take(&mut self.state.link);
        self.end_term();
        self.state.ledger.terms.clear();
        self.state.ledger.seen = position;
        if let Some(term) = kept {
            self.begin_term(term.position);
            self.state.link = Link { term: self.state.link.term, awaits_pins: false, ..link };
            self.vouch(term.vouched_ms)?;
        }
        self.session.era += 1;
        self.state.recent = Default::default();
        self.state.held.forget_positions();
        self.state.pins.forget_positions();
        self.forget_selection_positions()?;
        self.save_ledger()
    }
}
