//! Turns notices into confirmations.

use std::sync::Arc;

use super::life::event_head;
use super::{Affiliation, Hold, LinkKey, Notice, Notices};
use crate::origin::authority::{Authority, Grant};
use crate::policy::lifetime::within_quasi_copy;
use crate::schema::{Map, Row, RowId, Tag};
use crate::station::cache::{Shown, Version, put_field};
use crate::station::selections::PinsByLink;
use crate::station::state::State;

/// A link is told to sync the tables instead of being sent more rows than this at once.
const MAX_ROWS: usize = 20_000;

/// What one round of confirmations works out once for all links.
struct Round {
    now_ms: u64,
    pins: Map<RowId, PinsByLink>,
}

impl State {
    /// Sends each link what it must hear, unless it waits for a selection; and what waiting links can now hear.
    pub fn confirm(&mut self, mut notices: Notices) {
        for (key, mut earlier) in std::mem::take(&mut self.links.withheld) {
            earlier.merge(notices.by_link.remove(&key).unwrap_or_default());
            notices.by_link.insert(key, earlier);
        }
        let mut round = Round { now_ms: self.clock.now_ms(), pins: Map::default() };
        for (key, mut notice) in notices.by_link {
            if notice.rows.len() > MAX_ROWS {
                notice.doubt_rows();
            }
            if self.is_waiting(key) {
                self.links.withheld.insert(key, notice);
            } else if notice.checks_role && !self.keeps_role(key) {
                self.reset_link(key, "the user's rights changed, or must be checked again");
            } else {
                let beat = notice.beat;
                self.confirm_link(key, notice, &mut round);
                beat.then(|| self.beat(key, round.now_ms));
            }
        }
    }

    fn keeps_role(&mut self, key: LinkKey) -> bool {
        let caller = self.links.all.get(&key).map(|link| link.caller.clone());
        caller.filter(|caller| self.admits(caller)).inspect(|caller| self.hold_role(key, caller)).is_some()
    }

    fn confirm_link(&mut self, key: LinkKey, mut notice: Notice, round: &mut Round) {
        let Some(link) = self.links.all.get(&key) else { return };
        if link.caller.has_expired(round.now_ms) {
            return self.reset_link(key, "the token expired");
        }
        let (authority, number) = (link.authority.clone(), link.number + 1);
        if !notice.reconsidered.is_empty() {
            let held = link.rows.iter().filter(|(id, _)| notice.reconsidered.contains(&id.table));
            notice.rows.insert_many(0, held.filter_map(|(_, held)| Some((held.version.clone()?, false))));
        }
        notice.keep_latest();
        self.end_doubted(key, &notice);

        let mut out = event_head("confirmation", Some((key, number)));
        put_field(&mut out, "{\"position\":", &self.position);
        out.extend_from_slice(b",\"rows\":[");
        let no_rows = out.len();
        for (version, named) in
            notice.rows.iter().filter(|(version, _)| !notice.tables.contains(&version.row.id.table))
        {
            if self.confirm_row(key, &authority, (version, *named), round, &mut out) {
                out.push(b',');
            }
        }
        if out.len() > no_rows {
            out.pop();
        } else if notice.selections.is_empty() && notice.tables.is_empty() && notice.ended.is_empty() {
            return;
        }
        out.push(b']');
        put_list(&mut out, ",\"selections\":", &notice.selections);
        put_list(&mut out, ",\"tables\":", &notice.tables);
        put_list(&mut out, ",\"ended\":", &notice.ended);
        out.extend_from_slice(b"}\n\n");

        let Some(link) = self.links.all.get_mut(&key) else { return };
        link.number = number;
        let held_bytes = link.outlet.send_and_keep(out.into_boxed_slice().into());
        self.metrics.confirmations.inc();
        self.bound_queue(key, held_bytes);
    }

    fn end_doubted(&mut self, key: LinkKey, notice: &Notice) {
        if notice.tables.is_empty() && notice.selections.is_empty() {
            return;
        }
        let holds = self.links.all.get(&key).into_iter().flat_map(|link| &link.holds);
        let in_doubt =
            |id| self.selections.get(id).is_some_and(|held| notice.tables.contains(held.table_name()));
        let doubted: Vec<_> = holds.map(|(_, id)| *id).filter(|id| in_doubt(*id)).collect();
        self.end_holds(key, |hold, id| match hold.rule_table() {
            Some(table) => notice.tables.contains(table),
            None => *hold != Hold::Role && doubted.contains(&id),
        });
        if !notice.tables.is_empty() {
            self.links.end_affiliations(key, |id, _| notice.tables.contains(&id.table));
        }
    }

    /// Appends the row if the link must hear of it, and settles its affiliation. Returns whether it did.
    fn confirm_row(
        &mut self,
        key: LinkKey,
        authority: &Authority,
        (version, named): (&Arc<Version>, bool),
        round: &mut Round,
        out: &mut Vec<u8>,
    ) -> bool {
        let id = &version.row.id;
        let Some(grant) = authority.grants.get(&id.table) else { return false };
        if !round.pins.contains_key(id) {
            round.pins.insert(id.clone(), self.selections.pins_with(&version.row));
        }
        let pins = round.pins.get(id).and_then(|pins| pins.get(&key)).map_or(&[][..], |pins| pins);
        // `None` when only the origin can say: the client is then told to ask.
        let readable = match pins {
            [] => self.selections.readable(grant, &version.row, &self.catalog).ok(),
            _ => Some(true),
        };
        let shown = version.show(grant, readable == Some(true));
        let affiliation = self.links.all.get(&key).and_then(|link| link.rows.get(id));
        let affiliation = affiliation.filter(|held| held.until_ms >= round.now_ms);
        let differs =
            affiliation.is_some_and(|held| readable.is_none() || self.differs(held, grant, version, &shown));
        // Under a rule an absence is spelled out, so that a row that is now forbidden leaves the replica at once.
        let stays =
            |held: &Affiliation| held.watch || (shown.absent && grant.read.as_constant() != Some(true));
        let carries = !pins.is_empty() || (readable.is_some() && affiliation.is_some_and(stays));
        let tells = named || differs;
        let next = affiliation.filter(|_| carries || !tells).map(|held| {
            let is_quasi = held.tag != shown.tag && !tells;
            let kept = held.version.as_ref().map(|sent| if is_quasi { sent } else { version }).cloned();
            Affiliation { tag: if tells { shown.tag } else { held.tag }, version: kept, ..*held }
        });
        self.links.set_affiliation(key, id, next);
        if tells && carries {
            let terms = self.exact_terms(&id.table, &self.statistics_for(id, grant, &shown), round.now_ms);
            shown.put_confirmed(out, &terms, pins);
        } else if tells {
            shown.put_name(out);
        }
        if tells {
            self.links.note_confirmed(key, id);
        }
        tells
    }

    fn differs(&self, held: &Affiliation, grant: &Grant, version: &Version, shown: &Shown) -> bool {
        let quasi = self.quasi_columns(&version.row.id.table);
        let sent =
            held.version.as_ref().filter(|_| !quasi.is_empty() && !shown.absent && held.tag != Tag::ABSENT);
        held.tag != shown.tag
            && !sent.is_some_and(|sent| is_quasi_copy(&sent.row, &version.row, grant, quasi))
    }
}

/// Whether all that the caller can see of the row is as it was sent, but for numbers that moved only a little.
fn is_quasi_copy(sent: &Row, now: &Row, grant: &Grant, quasi: &[(usize, f64)]) -> bool {
    let pairs = sent.values.iter().flatten().zip(now.values.iter().flatten());
    pairs.enumerate().all(|(index, (sent, now))| {
        let share = quasi.iter().find(|(column, _)| *column == index).map(|(_, share)| *share);
        let is_near = || Some(within_quasi_copy(sent.as_f64()?, now.as_f64()?, share?));
        sent == now
            || is_near() == Some(true)
            || grant.view.column_index(&grant.table.columns[index].name).is_none()
    })
}

fn put_list(out: &mut Vec<u8>, lead: &str, items: &[impl serde::Serialize]) {
    if !items.is_empty() {
        put_field(out, lead, items);
    }
}
