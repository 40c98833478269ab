//! Puts a reply in its place among what happened while it travelled.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use super::Replica;
use crate::client::Result;
use crate::policy::report::Report;
use crate::schema::key::table_locus;
use crate::schema::message::{Basis, Standing};
use crate::schema::{Map, Position, RowId};

/// Past this many notes, the requests in flight are given up instead.
const MAX_NOTES: usize = 500_000;

/// Taken before a request is sent. While it lives, the replica notes what could overtake the reply.
#[derive(Clone, Debug)]
pub struct Ticket {
    _alive: Arc<()>,
    era: u64,
    pub term: u32,
    pub sent_ms: u64,
    pub standing: Standing,
}

/// Where a reply stands.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub position: Position,
    pub sent_ms: u64,
    /// Set if the running term covers the reply: the number of the confirmation that it follows.
    pub event: Option<u64>,
}

/// What happened to a row, a table or a selection. Positions go by their numbers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark {
    /// The replica took in the version of this position.
    pub installed: u64,
    pub changed: u64,
    /// This confirmation ended the affiliation.
    pub ended: u64,
    serial: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Row(RowId),
    Table(Arc<str>),
    Selection(u64),
}

#[derive(Default)]
pub struct Recent {
    serial: u64,
    tickets: VecDeque<(u64, Weak<()>)>,
    marks: Map<Subject, Mark>,
    log: VecDeque<(u64, Subject)>,
    /// Each with the position from which it was applied.
    reports: VecDeque<(u64, u64, Report)>,
}

impl Recent {
    pub fn note(&mut self, subject: Subject, update: impl FnOnce(&mut Mark)) {
        if !self.tickets.is_empty() {
            self.serial += 1;
            let mark = self.marks.entry(subject.clone()).or_default();
            update(mark);
            mark.serial = self.serial;
            self.log.push_back((self.serial, subject));
        }
    }

    pub fn note_report(&mut self, from: u64, report: Report) {
        if !self.tickets.is_empty() {
            self.serial += 1;
            self.reports.push_back((self.serial, from, report));
        }
    }

    pub fn mark(&self, subject: &Subject) -> Mark {
        self.marks.get(subject).copied().unwrap_or_default()
    }

    /// The rows of a table of which the replica has taken in a later version than the reply's.
    pub fn installed_after(&self, table: &str, place: Place) -> Vec<RowId> {
        let later = self.marks.iter().filter(|(_, mark)| mark.installed > place.position.seq);
        let rows =
            later.filter_map(|(subject, _)| if let Subject::Row(id) = subject { Some(id) } else { None });
        rows.filter(|id| *id.table == *table).cloned().collect()
    }

    /// Whether something later than the reply has ended the lease that it gives.
    pub fn ended(&self, subject: &Subject, place: Place) -> bool {
        place.event.is_none_or(|event| self.mark(subject).ended > event)
    }

    /// Whether a report later than the reply doubts this table or, if given, this row of it.
    pub fn doubted(&self, table: &str, row: Option<&RowId>, place: Place) -> bool {
        self.reports.iter().any(|(_, from, report)| {
            let (doubts, table) = (report.since(place.position.seq.max(*from)), table_locus(table));
            row.map_or_else(|| doubts.table(table), |row| doubts.row(table, row.locus()))
        })
    }

    /// The next link numbers its confirmations afresh.
    pub fn end_term(&mut self) {
        self.marks.values_mut().for_each(|mark| mark.ended = 0);
        self.reports.clear();
    }

    /// Forgets what no living ticket is older than.
    pub fn prune(&mut self, era: &mut u64) {
        if self.log.len() > MAX_NOTES {
            *era += 1;
            *self = Recent::default();
        }
        while self.tickets.pop_front_if(|(_, alive)| alive.strong_count() == 0).is_some() {}
        let oldest = self.tickets.front().map_or(u64::MAX, |(serial, _)| *serial);
        while let Some((serial, subject)) = self.log.pop_front_if(|(serial, _)| *serial <= oldest) {
            if self.mark(&subject).serial == serial {
                self.marks.remove(&subject);
            }
        }
        while self.reports.pop_front_if(|(serial, ..)| *serial <= oldest).is_some() {}
    }
}

impl Replica {
    pub fn ticket(&mut self) -> Ticket {
        let (alive, recent) = (Arc::new(()), &mut self.state.recent);
        recent.tickets.push_back((recent.serial, Arc::downgrade(&alive)));
        let link = &self.state.link;
        let standing = Standing {
            link: link.id.clone().filter(|_| link.streaming),
            after: self.seen(),
            report_since: self.running_term().filter(|_| link.broadcast.is_some()).map(|term| term.position),
        };
        Ticket { _alive: alive, era: self.session.era, term: link.term, sent_ms: self.now_ms(), standing }
    }

    /// Whether the reply speaks of the tables and the history that the replica has. If not, ask again.
    pub(super) fn admit(&mut self, ticket: &Ticket, basis: &Basis) -> Result<bool> {
        if ticket.era != self.session.era || self.schema()?.version != basis.schema {
            return Ok(false);
        }
        if basis.restored {
            self.change_history(
                Some(basis.position),
                basis.event.is_some() && ticket.term == self.state.link.term,
            )?;
        }
        Ok(!basis.restored)
    }

    /// Brings the term up to an admitted reply, if what lies between has arrived. If it has not, nothing is
    /// fresh until it does, so the reply never shows half of a commit beside fresh rows.
    pub(super) fn place(&mut self, ticket: &Ticket, basis: &Basis) -> Result<Place> {
        let link = &self.state.link;
        let event = match basis.event {
            _ if ticket.term == 0 || ticket.term != link.term => None,
            Some(event) => (event <= link.applied).then_some(event),
            None if link.catching_up => None,
            None => self.follow_reply(basis)?.then_some(0),
        };
        match event {
            Some(_) => self.advance(basis.position),
            None => self.see(basis.position),
        }
        self.session.revision += 1;
        Ok(Place { position: basis.position, sent_ms: ticket.sent_ms, event })
    }
}
