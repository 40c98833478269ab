//! Catches pins up. What the replies bring is staged, checked against the pins' tags, and applied in one
//! step with the confirmations that waited meanwhile, so a commit appears whole or not at all.

use std::sync::Arc;

use super::install::Arrival;
use super::mirror::Mirror;
use super::pins::Load;
use super::recent::{Place, Subject};
use super::{PinId, Replica, Ticket};
use crate::client::{Error, Result};
use crate::schema::codec::Packed;
use crate::schema::filter::{NoSets, Verdict};
use crate::schema::message::{
    Basis, CompareReply, CompareRequest, PinReply, PinRequest, SelectionSpec, SyncRequest, WireRow, range_of,
};
use crate::schema::{Code, Freshness, Key, Map, Position, Problem, Row, Set, Tag};

const MAX_RANGES: usize = 4_096;

/// One pin's changes so far.
pub struct Staged {
    id: PinId,
    mirror: Arc<Mirror>,
    spec: SelectionSpec,
    whole: bool,
    /// Where the pin was when the catch-up began.
    began: Option<Position>,
    /// Where the pin is with `rows` applied. Unset while it has to be compared.
    since: Option<Position>,
    /// `None` is a row that has left.
    rows: Map<Key, Option<Arc<Row>>>,
    rule: u64,
    freshness: Freshness,
    lifetime_ms: u64,
}

impl Staged {
    /// Stages rows as members, or as gone if they are absent.
    fn take(&mut self, rows: Vec<WireRow>) -> Result<()> {
        for wire in rows {
            let row = Arrival::new(&self.mirror.table, wire, None)?.row;
            self.rows.insert(row.id.key.clone(), row.values.is_some().then_some(row));
        }
        Ok(())
    }

    fn keys(&self, packed: &Packed) -> Result<Vec<Key>> {
        let table = &self.mirror.table;
        let keys = packed.to_keys(table.key.len(), usize::MAX)?;
        keys.iter().map(|key| Ok(table.row_id(key)?.key)).collect()
    }
}

#[derive(Default)]
pub struct CatchUp {
    pins: Vec<Staged>,
}

impl CatchUp {
    pub fn is_empty(&self) -> bool {
        self.pins.is_empty()
    }

    /// The next pin that has to be compared.
    pub fn to_compare(&self) -> Option<usize> {
        self.pins.iter().position(|pin| pin.since.is_none())
    }

    pub fn mend(&mut self, index: usize, rows: Vec<WireRow>) -> Result<()> {
        self.pins[index].take(rows)
    }
}

pub enum Finish {
    /// Every pin is live, or has a problem of its own.
    Done,
    /// The pins are at the reply's position, but nothing keeps them there.
    Unfollowed,
    /// Start again.
    Again,
}

impl Replica {
    /// Stops applying confirmations, if any pin is behind, until [`Self::end_catch_up`].
    pub fn begin_catch_up(&mut self) -> Result<CatchUp> {
        let ready =
            || self.state.pins.iter().filter(|(_, pin)| pin.load == Load::Done && pin.can_be_served());
        let lost = !self.tables_lost(u64::MAX).is_empty();
        if !lost && ready().all(|(_, pin)| pin.live) {
            return Ok(CatchUp::default());
        }
        // The reply's report, or a lost table, may concern the live pins too.
        let all = lost || self.state.link.broadcast.is_some();
        let current = self.running_term().map(|term| term.position);
        let staged = ready().filter(|(_, pin)| all || !pin.live).map(|(id, pin)| {
            Ok(Staged {
                id,
                mirror: self.mirror(&pin.spec.table)?,
                spec: pin.spec.clone(),
                whole: pin.whole,
                began: pin.since,
                since: if pin.live { current } else { pin.since },
                rows: Map::default(),
                rule: pin.rule,
                freshness: Freshness::Expired,
                lifetime_ms: 0,
            })
        });
        let catch_up = CatchUp { pins: staged.collect::<Result<_>>()? };
        self.state.link.catching_up = !catch_up.is_empty();
        Ok(catch_up)
    }

    pub fn end_catch_up(&mut self) {
        self.state.link.catching_up = false;
    }

    /// Visits the key and tag of each row that the pin would have with its staged changes.
    fn scan(&self, staged: &Staged, mut visit: impl FnMut(&Key, Tag)) -> Result<()> {
        let (mirror, pending) = (&staged.mirror, &self.state.pending);
        let mut held = |row: &Row| {
            if row.values.is_some() && !staged.rows.contains_key(&row.id.key) {
                visit(&row.id.key, row.tag());
            }
        };
        if staged.whole {
            mirror.for_each(&self.db, |row| {
                if !pending.contains_key(&row.id) {
                    held(&row);
                }
                Ok(())
            })?;
            let in_table = pending.iter().filter(|(id, _)| id.table == mirror.table.name);
            in_table.filter_map(|(_, pending)| pending.base.as_deref()).for_each(&mut held);
        } else {
            for id in self.members(staged.id)?.into_iter().map(|key| mirror.id(key)) {
                match pending.get(&id) {
                    Some(pending) => pending.base.as_deref().into_iter().for_each(&mut held),
                    None => mirror.get(&self.db, &id.key)?.iter().for_each(&mut held),
                }
            }
        }
        staged.rows.values().flatten().for_each(|row| visit(&row.id.key, row.tag()));
        Ok(())
    }

    /// The comparison of one pin, and its number of ranges.
    pub fn ask_to_compare(&self, catch_up: &CatchUp, index: usize) -> Result<(CompareRequest, usize)> {
        let staged = &catch_up.pins[index];
        // This balances the digests that go up against the listings that come down, for a few differences.
        let ranges = (self.pin_rows(staged.id)? as usize * 8).isqrt().clamp(1, MAX_RANGES);
        let mut digests = vec![Tag::ABSENT; ranges];
        self.scan(staged, |key, tag| digests[range_of(key, ranges)].add_row(key, tag))?;
        let digests = Packed::from_hashes(digests.iter().map(|tag| tag.hash));
        Ok((CompareRequest { selection: staged.spec.clone(), after: self.seen(), digests }, ranges))
    }

    /// Stages the rows that have left, and returns those that must be read. A pin that differs too much
    /// leaves the catch-up, to be loaded again.
    pub fn compare(
        &mut self,
        catch_up: &mut CatchUp,
        index: usize,
        ranges: usize,
        reply: Result<CompareReply>,
    ) -> Result<Vec<crate::schema::RowId>> {
        let reply = match reply {
            Ok(reply) if !reply.reload => reply,
            Ok(_) => {
                self.reload_pin(catch_up, index);
                return Ok(Vec::new());
            }
            Err(error @ Error::Invalid(_)) => {
                return self.fail_pin(catch_up.pins.remove(index).id, error, false).map(|()| Vec::new());
            }
            Err(error) => return Err(error),
        };
        let staged = &mut catch_up.pins[index];
        let mut listed = Map::default();
        if !reply.tags.0.is_empty() {
            listed.extend(staged.keys(&reply.keys)?.into_iter().zip(reply.tags.to_hashes()?));
        }
        let differing: Set<usize> = reply.ranges.iter().map(|range| *range as usize).collect();
        let mut gone = Vec::new();
        if !differing.is_empty() {
            self.scan(staged, |key, tag| match listed.get(key) {
                Some(hash) if *hash == tag.hash => _ = listed.remove(key),
                None if differing.contains(&range_of(key, ranges)) => gone.push(key.clone()),
                _ => {}
            })?;
        }
        staged.rows.extend(gone.into_iter().map(|key| (key, None)));
        staged.since = Some(reply.position);
        Ok(listed.into_keys().map(|key| staged.mirror.id(key)).collect())
    }

    /// Takes a pin out of the catch-up, to be loaded again.
    pub fn reload_pin(&mut self, catch_up: &mut CatchUp, index: usize) {
        let id = catch_up.pins.remove(index).id;
        self.state.pins.update(id, |pin| (pin.load, pin.live, pin.exact) = (Load::Due, false, false));
        self.session.loads_due += 1;
    }

    pub fn ask_for_pins(&mut self, catch_up: &CatchUp, after: Option<Position>) -> (Ticket, SyncRequest) {
        let ticket = self.ticket();
        let pin = |pin: &Staged| {
            Some(PinRequest { id: pin.id as u64, selection: pin.spec.clone(), since: pin.since? })
        };
        let mut standing = ticket.standing.clone();
        standing.after = standing.after.into_iter().chain(after).max_by_key(|position| position.seq);
        let pins = catch_up.pins.iter().filter_map(pin).collect();
        (ticket, SyncRequest { standing, pins, ..SyncRequest::default() })
    }

    /// Stages a sync's reply, and checks the pins' tags. False means start again.
    pub fn stage(
        &mut self,
        catch_up: &mut CatchUp,
        ticket: &Ticket,
        basis: &Basis,
        replies: Vec<PinReply>,
    ) -> Result<bool> {
        if !self.admit(ticket, basis)? {
            return Ok(false);
        }
        let mut replies: Map<u64, PinReply> = replies.into_iter().map(|reply| (reply.id, reply)).collect();
        for mut staged in std::mem::take(&mut catch_up.pins) {
            let unanswered =
                || Problem::new(Code::Unavailable, "the station left a pin unanswered; try again");
            let reply = replies.remove(&(staged.id as u64)).ok_or_else(unanswered)?;
            if let Some(problem) = reply.problem {
                match problem.code {
                    _ if problem.status >= 500 => return Err(problem.into()),
                    Code::Forbidden | Code::UnknownTable => self.fail_pin(staged.id, problem.into(), true)?,
                    _ => self.fail_pin(staged.id, problem.into(), false)?,
                }
                continue;
            }
            let left = reply
                .left
                .filter(|left| !left.0.is_empty())
                .map_or(Ok(Vec::new()), |left| staged.keys(&left))?;
            staged.rows.extend(left.into_iter().map(|key| (key, None)));
            staged.take(reply.rows)?;
            let mut own = Tag::ABSENT;
            if reply.tag.is_some() {
                self.scan(&staged, |key, tag| own.add_row(key, tag))?;
            }
            let same_rule = std::mem::replace(&mut staged.rule, reply.rule) == reply.rule;
            let is_exact = !reply.compare && reply.tag.map_or(same_rule, |tag| tag == own);
            (staged.since, staged.freshness) = (is_exact.then_some(basis.position), reply.freshness);
            staged.lifetime_ms = reply.lifetime_ms;
            catch_up.pins.push(staged);
        }
        Ok(true)
    }

    pub fn finish_catch_up(&mut self, catch_up: CatchUp, ticket: &Ticket, basis: &Basis) -> Result<Finish> {
        let has_reached_back = |staged: &Staged| {
            self.state.pins.get(staged.id).is_some_and(|pin| !pin.exact && pin.since != staged.began)
        };
        let is_overtaken = catch_up.pins.iter().any(has_reached_back);
        if !self.admit(ticket, basis)? || is_overtaken {
            return Ok(Finish::Again);
        }
        let link = &self.state.link;
        if let Some(event) = basis.event.filter(|event| ticket.term == link.term && *event <= link.received) {
            let included = |id: PinId| catch_up.pins.iter().any(|staged| staged.id == id);
            if !self.state.pins.live_on_any(&self.tables_lost(event)).all(included) {
                return Ok(Finish::Again);
            }
            self.apply_events(Some(event))?;
        }
        self.end_catch_up();
        let pins_due = self.session.pins_due;
        let place = self.place(ticket, basis)?;
        // The reply's own report doubts the very pins that it brings up.
        self.session.pins_due = pins_due;
        let (mut all_live, mut caught_up) = (true, Map::<Arc<str>, Vec<PinId>>::default());
        for staged in catch_up.pins {
            let Some(pin) = self.state.pins.get(staged.id).filter(|pin| pin.load == Load::Done) else {
                continue;
            };
            let overtaken = pin.tables.iter().any(|table| self.was_doubted(table, None, place));
            let live = place.event.is_some() && !overtaken && self.follows_tables(pin.tables.iter());
            all_live &= live;
            if !staged.whole {
                caught_up.entry(staged.mirror.table.name.clone()).or_default().push(staged.id);
            }
            for (key, row) in staged.rows {
                self.apply_staged(
                    staged.id,
                    staged.whole,
                    row.unwrap_or_else(|| staged.mirror.absent(&key)),
                    place,
                )?;
            }
            self.state.pins.update(staged.id, |pin| {
                (pin.since, pin.live, pin.exact) = (Some(place.position), live, true);
                pin.loose = staged.freshness != Freshness::Fresh;
                (pin.rule, pin.vouched_ms) = (staged.rule, place.sent_ms);
                pin.lifetime_ms = if staged.freshness == Freshness::Expired { 0 } else { staged.lifetime_ms };
            });
        }
        caught_up.iter().try_for_each(|(table, pins)| self.discard_look_alikes(table, pins))?;
        Ok(if all_live { Finish::Done } else { Finish::Unfollowed })
    }

    /// A row can enter a pin and leave it again between two syncs, so that neither names it. If the replica
    /// read it meanwhile, that version would go on passing for a member in local queries.
    fn discard_look_alikes(&mut self, table: &Arc<str>, pins: &[PinId]) -> Result<()> {
        for id in self.state.held.ids_where(table, |_, held| held.present && held.validity.changed) {
            let Some(row) = self.base(&id)? else { continue };
            let mut filters = pins.iter().filter_map(|pin| self.state.pins.get(*pin)?.filter.as_ref());
            if filters.any(|filter| filter.matches(&row, &NoSets) == Verdict::Yes) && !self.is_pinned(&id)? {
                self.discard(&id)?;
            }
        }
        Ok(())
    }

    /// An absent `row` is one that has left the pin.
    fn apply_staged(&mut self, pin: PinId, whole: bool, row: Arc<Row>, place: Place) -> Result<()> {
        let (id, is_member) = (row.id.clone(), row.values.is_some());
        let is_news = self.known_at(&id)? <= place.position.seq;
        if !whole {
            self.set_member(&id, pin, is_member)?;
        }
        if !is_news {
            return Ok(());
        }
        if !is_member && !whole {
            let is_leased =
                self.state.held.get(&id).is_some_and(|held| self.is_leased(&held.validity, self.now_ms()));
            return if is_leased { Ok(()) } else { self.discard(&id) };
        }
        self.state.recent.note(Subject::Row(id.clone()), |mark| mark.installed = place.position.seq);
        let is_doubted = self.state.held.get(&id).is_some_and(|held| held.validity.changed);
        if !is_doubted && self.base(&id)?.is_some_and(|base| base.values == row.values) {
            Ok(())
        } else {
            self.replace_by_pin(row)
        }
    }
}
