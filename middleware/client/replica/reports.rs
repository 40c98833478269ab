//! Broadcast mode: a term that is carried on by reports.

use std::sync::Arc;

use super::recent::Place;
use super::{Replica, Ticket};
use crate::client::{Error, Result};
use crate::policy::remote_clock::RemoteClock;
use crate::policy::report::Report;
use crate::schema::key::table_locus;
use crate::schema::message::{Basis, BroadcastTerms, SyncReply, SyncRequest};
use crate::schema::{Position, RowId};

pub struct Broadcast {
    terms: BroadcastTerms,
    /// The station's clock showed `terms.clock_ms` at this time of the replica's, or later.
    read_ms: u64,
    /// The station has been told of the client's position, and may reach back to it in its next report.
    asked_ms: Option<u64>,
    reports_read: u64,
    /// By the station's clock, from the last report.
    last_vouched_ms: Option<u64>,
    /// How many new reports in a row have seemed old.
    late_reports: u64,
}

impl Broadcast {
    /// Whether reports name every change of what a client may read in this table.
    pub fn reports_on(&self, table: &str) -> bool {
        let reported = |table: &str| !self.terms.unreported.iter().any(|unreported| **unreported == *table);
        reported(table) && self.rule_tables(table).all(|table| reported(table))
    }

    fn rule_tables(&self, table: &str) -> impl Iterator<Item = &Arc<str>> {
        self.terms.rule_tables.iter().filter(move |(ruled, _)| **ruled == *table).flat_map(|(_, read)| read)
    }
}

/// What became of a report.
pub enum Followed {
    /// The next one is due after this many milliseconds.
    Wait(u64),
    /// It cannot be used until the station has been asked for its terms.
    Resync,
}

impl Replica {
    /// Asks for the terms of the broadcast. It also tells the station how long the client was away.
    pub fn ask_for_terms(&mut self) -> (Ticket, SyncRequest) {
        let ticket = self.ticket();
        let since = self.state.ledger.terms.last().map(|term| term.position);
        let broadcast = self.state.link.broadcast.as_mut();
        let is_returning = broadcast.as_ref().is_none_or(|broadcast| broadcast.asked_ms.is_some());
        let request = SyncRequest {
            standing: crate::schema::message::Standing { after: ticket.standing.after, ..Default::default() },
            since,
            returning_with: since.filter(|_| is_returning).map(|_| self.state.evictor.len() as u64),
            reports_read: broadcast
                .filter(|_| is_returning)
                .map_or(0, |broadcast| std::mem::take(&mut broadcast.reports_read)),
            ..SyncRequest::default()
        };
        (ticket, request)
    }

    /// Goes on with the running term if the epoch is the same, else begins one. False means ask again.
    pub fn accept_terms(&mut self, ticket: &Ticket, reply: SyncReply) -> Result<bool> {
        if !self.admit(ticket, &reply.basis)? {
            return Ok(false);
        }
        let terms = reply
            .broadcast
            .ok_or_else(|| Error::Unavailable("the station sends no reports; use push mode".into()))?;
        let same = |old: &Broadcast| {
            (old.terms.epoch, &old.terms.unreported, &old.terms.rule_tables)
                == (terms.epoch, &terms.unreported, &terms.rule_tables)
        };
        let old = self.state.link.broadcast.take().filter(same);
        if old.is_none() {
            self.begin_term(reply.basis.position);
            self.see(reply.basis.position);
        }
        let (asked_ms, reports_read, late_reports) =
            old.map_or((None, 0, 0), |old| (old.asked_ms, old.reports_read, old.late_reports));
        self.state.link.period_ms = terms.period_ms;
        self.state.link.clock = Some(RemoteClock::for_reports(ticket.sent_ms as i64, terms.period_ms));
        self.state.link.broadcast = Some(Broadcast {
            terms,
            read_ms: ticket.sent_ms,
            asked_ms,
            reports_read,
            last_vouched_ms: None,
            late_reports,
        });
        Ok(true)
    }

    pub fn has_broadcast(&self) -> bool {
        self.state.link.broadcast.is_some()
    }

    /// Takes in a periodic report, which may have come through any cache.
    pub fn follow(&mut self, report: Report) -> Result<Followed> {
        let (stamp, now_ms) = (report.stamp(), self.now_ms());
        let position = self.running_term().map_or(0, |term| term.position.seq);
        let (period_ms, catching_up) = (self.state.link.period_ms, self.state.link.catching_up);
        let Some(broadcast) = &mut self.state.link.broadcast else { return Ok(Followed::Resync) };
        // A cache may serve a report from before the terms for a while.
        let terms_are_new = now_ms < broadcast.read_ms.saturating_add(period_ms.saturating_mul(2));
        // A new schema begins an epoch. The report's own `schema` is an ordinary user's, and not an admin's.
        if stamp.epoch != broadcast.terms.epoch {
            return Ok(if terms_are_new { Followed::Wait(period_ms / 2) } else { Followed::Resync });
        }
        if catching_up && stamp.position > position {
            return Ok(Followed::Wait(period_ms / 4));
        }
        if report.since(position).everything() {
            let may_reach_back = report.asks_for_position(position);
            return Ok(match broadcast.asked_ms {
                None if may_reach_back => {
                    broadcast.asked_ms = Some(now_ms);
                    Followed::Resync
                }
                Some(asked_ms) if now_ms < asked_ms.saturating_add(period_ms.saturating_mul(2)) => {
                    Followed::Wait(period_ms / 2)
                }
                _ => {
                    self.end_term();
                    Followed::Resync
                }
            });
        }
        (broadcast.asked_ms, broadcast.reports_read) = (None, broadcast.reports_read + 1);
        let elapsed_ms = stamp.vouched_ms.wrapping_sub(broadcast.terms.clock_ms).cast_signed();
        let vouched_ms = self.state.link.date(elapsed_ms, now_ms);
        let Some(broadcast) = &mut self.state.link.broadcast else { return Ok(Followed::Resync) };
        let is_late = vouched_ms.saturating_add(period_ms.saturating_mul(5) / 2) <= now_ms;
        let is_newer =
            broadcast.last_vouched_ms.replace(stamp.vouched_ms).is_some_and(|last| last < stamp.vouched_ms);
        // New reports that all seem old may mean that the station's clock stood still, as on a laptop that slept.
        // A slow reading of it has the same effect, so it is read again, ever more rarely.
        broadcast.late_reports = if is_late { broadcast.late_reports + u64::from(is_newer) } else { 0 };
        let doubts_clock = is_newer && broadcast.late_reports.is_power_of_two();
        // An older report moves nothing back, but what the origin vouched for there holds here too.
        self.apply_report(report)?;
        self.vouch(vouched_ms)?;
        Ok(if doubts_clock || self.is_clock_due() { Followed::Resync } else { Followed::Wait(period_ms) })
    }

    /// Applies the report that came with a reply. False if that does not carry the term up to the reply.
    pub(super) fn follow_reply(&mut self, basis: &Basis) -> Result<bool> {
        let report = basis.report.as_ref().and_then(|packed| Report::decode(&packed.0).ok());
        let (Some(report), Some(broadcast), Some(term)) =
            (report, &self.state.link.broadcast, self.running_term())
        else {
            return Ok(false);
        };
        let stamp = report.stamp();
        if stamp.epoch != broadcast.terms.epoch {
            // The station has restarted, or is another one, so no report will say what the term has missed.
            self.end_term();
            return Ok(false);
        }
        if stamp.position < basis.position.seq {
            return Ok(false);
        }
        if report.since(term.position.seq).everything() {
            self.session.rows_due += 1;
        }
        self.apply_report(report)?;
        Ok(true)
    }

    fn apply_report(&mut self, report: Report) -> Result<()> {
        let (stamp, term) = (report.stamp(), self.state.link.term);
        let from = self.running_term().map_or(0, |term| term.position.seq);
        let Some(broadcast) = self.state.link.broadcast.as_ref().filter(|_| stamp.position > from) else {
            return Ok(());
        };
        let doubts = report.since(from);
        let (mut tables, mut rows) = (Vec::new(), Vec::new());
        for name in self.state.mirrors.keys().filter(|_| !doubts.nothing()) {
            let (locus, by_rule) =
                (table_locus(name), broadcast.rule_tables(name).any(|read| doubts.table(table_locus(read))));
            if by_rule || doubts.table(locus) {
                tables.push(name.clone());
                rows.extend(self.state.held.ids_where(name, |key, held| {
                    let id = || RowId { table: name.clone(), key: key.clone() };
                    held.validity.term == term && (by_rule || doubts.row(locus, id().locus()))
                }));
            }
        }
        rows.iter().for_each(|id| self.end_lease(id, !doubts.everything()));
        self.doubt_pins(self.state.pins.live_on_any(&tables).collect());
        self.doubt_selections(|table| tables.iter().any(|doubted| **doubted == *table))?;
        self.state.recent.note_report(from, report);
        self.advance(Position { seq: stamp.position, mark: stamp.mark });
        Ok(())
    }

    /// Whether a report that was applied after a reply's position doubts this table, or this row of it.
    pub(super) fn was_doubted(&self, table: &str, row: Option<&RowId>, place: Place) -> bool {
        self.state.link.broadcast.as_ref().is_some_and(|broadcast| {
            let recent = &self.state.recent;
            recent.doubted(table, row, place)
                || broadcast.rule_tables(table).any(|read| recent.doubted(read, None, place))
        })
    }

    /// Whether the running term tells of changes in all these tables.
    pub(super) fn follows_tables<'a>(&self, mut tables: impl Iterator<Item = &'a Arc<str>>) -> bool {
        self.state
            .link
            .broadcast
            .as_ref()
            .is_none_or(|broadcast| tables.all(|table| broadcast.reports_on(table)))
    }
}
