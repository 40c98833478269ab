//! Granting leases, and giving them back.

use std::sync::Arc;

use super::{Affiliation, Hold, LinkKey, MEAN_BYTES, Notices};
use crate::origin::authority::Grant;
use crate::schema::message::ReleaseRequest;
use crate::schema::{Code, Problem, RowId};
use crate::station::cache::{Shown, Terms, Version};
use crate::station::caller::Caller;
use crate::station::clock::ms;
use crate::station::selections::SelectionId;
use crate::station::state::State;

/// How many means of evicted rows a link may leave with the station.
const MAX_MEANS: usize = 10_000;

/// The station keeps a lease a little longer than the client counts it, since their clocks' rates differ.
fn with_drift(now_ms: u64, lease_ms: u64) -> u64 {
    now_ms.saturating_add(lease_ms).saturating_add(lease_ms / 1_000 + 1)
}

impl State {
    /// Leases a row to a link on these terms, and changes them to what was really granted.
    pub fn affiliate(
        &mut self,
        key: LinkKey,
        grant: &Grant,
        row: (&Arc<Version>, &Shown),
        watch: bool,
        terms: &mut Terms,
    ) {
        let ((version, shown), now_ms) = (row, self.clock.now_ms());
        let id = &version.row.id;
        let has_room = self.links.affiliation_bytes < self.links.budget_bytes / 2;
        let is_exact = self.quasi_columns(&id.table).is_empty();
        if watch && self.is_live(now_ms) {
            terms.lease_ms = ms(self.config.station.lease);
        }
        let Some(link) = self.links.all.get_mut(&key) else { return };
        terms.mean = link.means.remove(id);
        self.links.affiliation_bytes -= terms.mean.map_or(0, |_| MEAN_BYTES);
        let earlier = link.rows.get(id);
        if earlier.is_none() && !(has_room && link.rows.len() < self.config.limits.affiliations_per_link) {
            terms.lease_ms = 0;
        }
        if terms.lease_ms == 0 {
            return;
        }
        let watch = watch || earlier.is_some_and(|earlier| earlier.watch);
        // The reply may be lost, and the client go on counting an earlier, longer lease.
        let earlier_ms = earlier.map_or(0, |earlier| earlier.until_ms);
        let until_ms =
            if watch { u64::MAX } else { with_drift(now_ms, terms.lease_ms.min(terms.quiet_after_ms)) };
        let kept = (!is_exact || !grant.read.subqueries().is_empty()).then(|| version.clone());
        let affiliation =
            Affiliation { tag: shown.tag, until_ms: until_ms.max(earlier_ms), watch, version: kept };
        self.links.set_affiliation(key, id, Some(affiliation));
        self.hold_rule(key, grant);
        self.indicate_if_underway(key, id);
    }

    /// Keeps what the table's read rule needs, so that the link hears when the rule's answers change.
    pub fn hold_rule(&mut self, key: LinkKey, grant: &Grant) {
        if grant.read.as_constant().is_none() {
            for id in self.selections.of_rule(grant) {
                self.hold(key, Hold::Rule(grant.table.name.clone()), id);
            }
        }
    }

    /// Keeps what the caller's role depends on, so that the link ends with the very batch that changes it.
    pub(super) fn hold_role(&mut self, key: LinkKey, caller: &Caller) {
        let Some(access) = caller.access(self) else { return };
        self.end_holds(key, |hold, _| *hold == Hold::Role);
        for id in self.selections.of_role(&access) {
            self.hold(key, Hold::Role, id);
        }
    }

    fn hold(&mut self, key: LinkKey, hold: Hold, id: SelectionId) {
        let held = (hold, id);
        if let Some(link) = self.links.all.get_mut(&key).filter(|link| !link.holds.contains(&held)) {
            link.holds.push(held.clone());
            self.selections.hold(id, key, held.0);
        }
    }

    pub fn check_pin_limit(&self, key: LinkKey, pins: &[u64]) -> Result<(), Problem> {
        let holds = self.links.all.get(&key).into_iter().flat_map(|link| &link.holds);
        let others = holds.filter_map(|(hold, _)| hold.pin_id()).filter(|id| !pins.contains(id)).count();
        let limit = self.config.limits.pins_per_link;
        if others + pins.len() > limit {
            let detail =
                format!("the limit is {limit} pins for a link (limits.pins_per_link); use fewer, wider pins");
            return Err(Problem::new(Code::TooLarge, detail));
        }
        Ok(())
    }

    pub fn hold_pin(&mut self, key: LinkKey, pin: u64, id: SelectionId) {
        self.end_holds(key, |hold, _| hold.pin_id() == Some(pin));
        self.hold(key, Hold::Pin(pin), id);
    }

    /// Returns the lease, which is 0 when the link holds too many pages.
    pub fn hold_page(&mut self, key: LinkKey, page: u64, id: SelectionId) -> u64 {
        self.end_holds(key, |hold, held| hold.page_id() == Some(page) && held == id);
        let holds = self.links.all.get(&key).into_iter().flat_map(|link| &link.holds);
        if holds.filter_map(|(hold, _)| hold.page_id()).count() >= self.config.limits.pins_per_link {
            return 0;
        }
        let lease_ms = ms(self.config.station.lease);
        self.hold(key, Hold::Page { id: page, until_ms: with_drift(self.clock.now_ms(), lease_ms) }, id);
        lease_ms
    }

    /// Ends the holds that `ends` picks, and those whose selection is gone.
    pub(super) fn end_holds(&mut self, key: LinkKey, ends: impl Fn(&Hold, SelectionId) -> bool) {
        let Some(link) = self.links.all.get_mut(&key) else { return };
        link.holds.retain(|(hold, id)| {
            let stays = self.selections.get(*id).is_some() && !ends(hold, *id);
            if !stays {
                self.selections.let_go(*id, key, hold);
            }
            stays
        });
    }

    /// `rows` are the request's, by their proper names.
    pub fn release(&mut self, key: LinkKey, request: &ReleaseRequest, rows: Vec<(RowId, Option<f64>)>) {
        if request.close {
            return self.reset_link(key, "the client closed the link");
        }
        self.end_holds(key, |hold, _| {
            hold.pin_id().or(hold.page_id()).is_some_and(|id| request.ids.contains(&id))
        });
        let mut notices = Notices::default();
        for (id, mean) in rows {
            let has_room =
                self.links.affiliation_bytes < self.links.budget_bytes / 2 && id.bytes() <= MEAN_BYTES;
            let Some(link) = self.links.all.get_mut(&key) else { return };
            if let Some(mean) = mean.filter(|_| has_room && link.means.len() < MAX_MEANS) {
                self.links.affiliation_bytes += link.means.insert(id.clone(), mean).map_or(MEAN_BYTES, |_| 0);
            }
            if link.rows.contains_key(&id) {
                self.links.set_affiliation(key, &id, None);
                notices.of(key).ended.push(id);
            }
        }
        self.confirm(notices);
    }
}
