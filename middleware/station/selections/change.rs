//! What a change does to the selections, and which links must hear of it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{MEMBER_BYTES, Member, SelectionId, Selections, Subject};
use crate::schema::filter::Verdict;
use crate::schema::{Key, Map, Problem, Row, RowId, Set};
use crate::station::cache::Version;
use crate::station::links::{Hold, LinkKey, Notices, Telling};

/// With more rows than this that only the origin can judge, the whole selection is scanned.
pub const MAX_UNSURE: usize = 500;

/// For each link, the ids of its pins that a row is in.
pub type PinsByLink = Map<LinkKey, SmallVec<[u64; 2]>>;

impl Selections {
    pub fn change_row(&mut self, version: &Arc<Version>, notices: &mut Notices) {
        let (row, key) = (&version.row, &version.row.id.key);
        let candidates = self.tables.get(&row.id.table).map(|index| index.candidates(row));
        for id in candidates.into_iter().flatten() {
            let Some(selection) = self.all.get(&id) else { continue };
            let old = selection.members.as_ref().and_then(|members| members.get(key));
            if old.is_none() && self.verdict(&selection.beyond, &[], row) == Verdict::Yes {
                continue;
            }
            let verdict = self.verdict(selection.filter(), &selection.inner, row);
            if selection.members.is_none() {
                match verdict {
                    Verdict::Unsure => self.remove(id, None, notices),
                    _ => self.tell(id, version, notices),
                }
                continue;
            }
            let new = (verdict == Verdict::Yes).then(|| selection.member(row));
            let is_page = matches!(selection.subject, Subject::Page { .. });
            match verdict {
                Verdict::Unsure if is_page => self.remove(id, None, notices),
                Verdict::Unsure => self.ask_origin(id, key, notices),
                _ if old == new.as_ref() && old.is_some() && is_page => self.renew_in_page(id, version),
                _ if old == new.as_ref() => {}
                _ if is_page => {
                    self.tell(id, version, notices);
                    self.remove(id, None, notices);
                }
                _ => self.mend(id, key, new, Some(version), notices),
            }
        }
    }

    /// Only hidden columns have changed. Left as it was, the row would pass for one whose change the feed missed.
    fn renew_in_page(&mut self, id: SelectionId, version: &Arc<Version>) {
        let Some(selection) = self.all.get_mut(&id) else { return };
        if selection.places.is_empty() {
            selection.places = selection.page.iter().map(|kept| kept.row.id.key.clone()).zip(0..).collect();
            let bytes: usize =
                selection.places.keys().map(|key| size_of::<(Key, usize)>() + key.bytes()).sum();
            selection.bytes += bytes;
            self.bytes += bytes;
        }
        if let Some(place) = selection.places.get(&version.row.id.key) {
            selection.page[*place] = version.clone();
        }
    }

    /// Makes a row a member, changes it or takes it out, with all that follows from that.
    pub(super) fn mend(
        &mut self,
        id: SelectionId,
        key: &Key,
        member: Option<Member>,
        version: Option<&Arc<Version>>,
        notices: &mut Notices,
    ) {
        let values_changed = self.set_member(id, key, member);
        version.into_iter().for_each(|version| self.tell(id, version, notices));
        let Some(selection) = self.all.get(&id).filter(|_| values_changed) else { return };
        for (link, holds) in &selection.holders {
            holds.iter().filter_map(Hold::rule_table).for_each(|table| notices.of(*link).reconsider(table));
            if holds.contains(&Hold::Role) {
                notices.of(*link).check_role();
            }
        }
        for dependent in selection.dependents.clone() {
            self.stir(dependent, notices);
        }
    }

    /// Returns whether a subquery's distinct values changed.
    pub(super) fn set_member(&mut self, id: SelectionId, key: &Key, new: Option<Member>) -> bool {
        let Some(selection) = self.all.get_mut(&id) else { return false };
        let (Some(members), Some(index)) =
            (&mut selection.members, self.tables.get_mut(&selection.table.name))
        else {
            return false;
        };
        let old = match new.clone() {
            Some(member) => members.insert(key.clone(), member),
            None => members.remove(key),
        };
        match (&old, &new) {
            (None, Some(_)) => index.add_member(id, key),
            (Some(_), None) => index.remove_member(id, key),
            _ => {}
        }
        let bytes = |member: &Member| MEMBER_BYTES + 2 * key.bytes() + member.value.bytes();
        let (freed, taken) = (old.as_ref().map_or(0, bytes), new.as_ref().map_or(0, bytes));
        selection.bytes = selection.bytes + taken - freed;
        self.bytes = self.bytes + taken - freed;
        let Some(values) = &mut selection.values else {
            old.inspect(|old| selection.tag.remove_row(key, old.tag));
            new.inspect(|new| selection.tag.add_row(key, new.tag));
            return false;
        };
        new.is_some_and(|new| values.insert(new.value)) | old.is_some_and(|old| values.remove(&old.value))
    }

    fn tell(&self, id: SelectionId, version: &Arc<Version>, notices: &mut Notices) {
        let Some(selection) = self.all.get(&id).filter(|selection| selection.values.is_none()) else {
            return;
        };
        let holders = selection.holders.iter();
        match notices.count_row(id, holders.len()) {
            Telling::Row => {
                holders.for_each(|(link, holds)| match holds.iter().all(|hold| hold.rule_table().is_some()) {
                    true => notices.of(*link).touch(version),
                    false => notices.of(*link).name(version),
                })
            }
            Telling::Doubt => holders.for_each(|(link, _)| notices.of(*link).doubt(&selection.table.name)),
            Telling::Nothing => {}
        }
    }

    fn ask_origin(&mut self, id: SelectionId, key: &Key, notices: &mut Notices) {
        let Some(selection) = self.all.get_mut(&id) else { return };
        selection.unsure.insert(key.clone());
        if selection.unsure.len() > MAX_UNSURE {
            selection.unsure.clear();
            self.stir(id, notices);
        }
        self.unsettle(id, notices);
    }

    /// Has the whole selection scanned again. A page is cheaper to drop.
    pub(super) fn stir(&mut self, id: SelectionId, notices: &mut Notices) {
        let Some(selection) = self.all.get_mut(&id) else { return };
        if matches!(selection.subject, Subject::Page { .. }) {
            return self.remove(id, None, notices);
        }
        selection.stirred += 1;
        self.unsettle(id, notices);
    }

    fn unsettle(&mut self, id: SelectionId, notices: &mut Notices) {
        if self.unsettled.insert(id) {
            self.queue.push(id);
            self.drop_pages_over(id, notices);
        }
    }

    /// A page does not make its links wait, so it cannot rest on a selection that is unsettled.
    fn drop_pages_over(&mut self, id: SelectionId, notices: &mut Notices) {
        match self.all.get(&id) {
            Some(selection) if matches!(selection.subject, Subject::Page { .. }) => {
                self.remove(id, None, notices)
            }
            Some(selection) => {
                selection.dependents.clone().into_iter().for_each(|over| self.drop_pages_over(over, notices));
            }
            None => {}
        }
    }

    pub fn doubt_table(&mut self, table: &str, notices: &mut Notices) {
        let of_table = self.all.iter().filter(|(_, selection)| *selection.table.name == *table);
        let of_table: Vec<SelectionId> = of_table.map(|(id, _)| *id).collect();
        of_table.into_iter().for_each(|id| self.remove(id, None, notices));
    }

    /// Gives a selection up, with those built on it, and tells their holders.
    pub(super) fn remove(&mut self, id: SelectionId, failure: Option<&Problem>, notices: &mut Notices) {
        let Some(selection) = self.all.remove(&id) else { return };
        self.by_subject.remove(&selection.subject);
        self.unsettled.remove(&id);
        self.bytes -= selection.bytes;
        failure.inspect(|problem| _ = selection.failure.set(Problem::clone(problem)));
        if let Some(index) = self.tables.get_mut(&selection.table.name) {
            index.unlist(id, selection.anchor);
            selection.members.iter().flat_map(Map::keys).for_each(|key| index.remove_member(id, key));
        }
        for (_, inner) in &selection.inner {
            self.all.entry(*inner).and_modify(|inner| _ = inner.dependents.remove(&id));
        }
        for (link, hold) in
            selection.holders.iter().flat_map(|(link, holds)| holds.iter().map(move |hold| (*link, hold)))
        {
            match hold {
                Hold::Page { id, .. } => notices.of(link).selections.push(*id),
                Hold::Pin(_) => notices.of(link).doubt(&selection.table.name),
                Hold::Rule(table) => notices.of(link).doubt(table),
                Hold::Role => notices.of(link).check_role(),
            }
        }
        selection.dependents.into_iter().for_each(|dependent| self.remove(dependent, failure, notices));
    }

    /// The pins that a row is in.
    pub fn pins_with(&self, row: &Row) -> PinsByLink {
        self.pins_where(&row.id, |id| {
            self.all.get(&id).is_some_and(|pin| self.verdict(pin.filter(), &[], row) == Verdict::Yes)
        })
    }

    /// The links with a pin that the row may be in.
    pub fn pin_holders(&self, id: &RowId) -> Set<LinkKey> {
        self.pins_where(id, |_| true).into_keys().collect()
    }

    fn pins_where(&self, row: &RowId, in_wide_pin: impl Fn(SelectionId) -> bool) -> PinsByLink {
        let mut pins = PinsByLink::default();
        let Some(index) = self.tables.get(&row.table) else { return pins };
        let is_wide = |id: &&SelectionId| self.all.get(id).is_some_and(|pin| pin.members.is_none());
        let wide = index.unanchored().filter(is_wide).filter(|id| in_wide_pin(**id));
        for selection in wide.chain(index.with_member(&row.key)).filter_map(|id| self.all.get(id)) {
            for (link, holds) in &selection.holders {
                for pin in holds.iter().filter_map(Hold::pin_id) {
                    pins.entry(*link).or_default().push(pin);
                }
            }
        }
        pins
    }
}
