//! What one client may see, given what it saw before and when it asked.

use std::collections::HashMap;

use super::attempts::{Attempts, Index, moment};
use super::order::VersionOrder;
use super::{Anomaly, Event, Findings, Item, Outcome, Read, Version};

/// The newest version of an item that a client is known to be entitled to, with its rank.
type Floors = HashMap<(u16, Item), (u32, Version)>;

struct Sessions<'a> {
    attempts: &'a Attempts<'a>,
    order: &'a VersionOrder,
    /// From what it read or wrote. Binds every read.
    seen: Floors,
    /// From the other writes of a commit that it saw as fresh. Binds fresh reads.
    implied: Floors,
}

pub fn check(attempts: &Attempts<'_>, order: &VersionOrder, findings: &mut Findings) {
    let mut sessions = Sessions { attempts, order, seen: Floors::new(), implied: Floors::new() };
    // A selection that nobody vouches for shows each row as last known, which need not be one version of it.
    let is_selection = |item: Item| attempts.history.selections == Some(item.0);
    for event in &attempts.history.events {
        match *event {
            Event::Read(read) if is_selection(read.item) && !read.fresh => {}
            Event::Read(read) => {
                sessions.check_written(&read, findings);
                sessions.check_read(&read, None, findings);
            }
            Event::Attempt(ref attempt) => {
                let Some(index) = attempts.index_of(attempt.stamp) else { continue };
                // An attempt with writes is validated at the origin, so its reads claim nothing by themselves.
                let applied = attempts.all[index].applied;
                let fresh = applied && attempt.writes.is_empty();
                let (client, began_us, ended_us) =
                    (attempt.stamp.client(), attempt.began_us, attempt.ended_us);
                for &(item, version) in attempt.reads.iter().filter(|read| applied || !is_selection(read.0)) {
                    let read = Read { client, began_us, ended_us, item, version, fresh };
                    sessions.check_read(&read, Some(index), findings);
                }
                // Only now, because an attempt's reads are of one moment, which the cycle check covers.
                for &(item, version) in attempt.reads.iter().filter(|_| fresh) {
                    sessions.imply(client, item, version);
                }
            }
            Event::Outcome { stamp, outcome: Outcome::Committed | Outcome::Queued, .. } => {
                let Some(index) = attempts.index_of(stamp) else { continue };
                for &(item, version) in &attempts.all[index].attempt.writes {
                    raise(&mut sessions.seen, order, stamp.client(), item, version);
                }
            }
            Event::Settled { client, item, version } => {
                check_settled(attempts, client, item, version, findings)
            }
            Event::Outcome { .. } | Event::Drained { .. } => {}
        }
    }
}

impl Sessions<'_> {
    fn check_written(&self, read: &Read, findings: &mut Findings) {
        let Read { item, version, .. } = *read;
        if version != self.attempts.history.before.version(item)
            && self.attempts.writer(item, version).is_none()
        {
            findings.add(Anomaly::UnwrittenVersion, || (self.name_read(read), Vec::new()));
        }
    }

    /// `within` is the attempt that the read is part of.
    fn check_read(&mut self, read: &Read, within: Option<Index>, findings: &mut Findings) {
        let Read { client, item, version, began_us, fresh, .. } = *read;
        let Some(place) = self.order.place(item, version) else { return };
        let attempts = self.attempts;
        let above =
            |floors: &Floors| floors.get(&(client, item)).copied().filter(|floor| floor.0 > place.rank);
        let mut found = |anomaly, why: String, writer: Option<Index>| {
            let involved: Vec<Index> = writer.into_iter().chain(within).collect();
            findings
                .add(anomaly, || (format!("{}, {why}", self.name_read(read)), attempts.describe(&involved)));
        };
        let lag_us = began_us.saturating_sub(place.outdated_us);
        if fresh && lag_us > attempts.history.staleness_bound_us {
            let why = format!("{} after it was overwritten", moment(lag_us));
            found(Anomaly::StaleFreshRead, why, place.next);
        }
        if let Some((_, newer)) = above(&self.seen) {
            let why =
                format!("after it had read or written the later {}", attempts.name_version(item, newer));
            found(Anomaly::BackInTime, why, attempts.writer(item, newer));
        } else if let Some((_, newer)) = above(&self.implied).filter(|_| fresh) {
            let why =
                format!("after it had seen part of the commit of {}", attempts.name_version(item, newer));
            found(Anomaly::HalfSeenCommit, why, attempts.writer(item, newer));
        }
        raise(&mut self.seen, self.order, client, item, version);
        if fresh && within.is_none() {
            self.imply(client, item, version);
        }
    }

    fn imply(&mut self, client: u16, item: Item, version: Version) {
        let Some(writer) = self.attempts.writer(item, version) else { return };
        for &(item, version) in &self.attempts.all[writer].attempt.writes {
            raise(&mut self.implied, self.order, client, item, version);
        }
    }

    fn name_read(&self, read: &Read) -> String {
        let version = self.attempts.name_version(read.item, read.version);
        let freshness = if read.fresh { " as fresh" } else { "" };
        format!("at {} client {} read {version}{freshness}", moment(read.began_us), read.client)
    }
}

fn raise(floors: &mut Floors, order: &VersionOrder, client: u16, item: Item, version: Version) {
    if let Some(place) = order.place(item, version) {
        let floor = floors.entry((client, item)).or_insert((place.rank, version));
        *floor = (*floor).max((place.rank, version));
    }
}

fn check_settled(
    attempts: &Attempts<'_>,
    client: u16,
    item: Item,
    version: Version,
    findings: &mut Findings,
) {
    let last = attempts.history.after.version(item);
    if version != last {
        findings.add(Anomaly::NoConvergence, || {
            let (held, stored) = (attempts.name_version(item, version), attempts.name_version(item, last));
            let summary = format!("client {client} ended with {held}, and the origin with {stored}");
            (summary, attempts.describe(attempts.writer(item, last).as_slice()))
        });
    }
}
