//! Applies a link's events, in their order.

use std::sync::Arc;

use super::Replica;
use super::held::{Held, Validity};
use super::recent::Subject;
use crate::client::{Error, Result};
use crate::schema::message::{Confirmation, ConfirmedRow, Heartbeat, verified_row};
use crate::schema::{Position, RowId};

/// How long a confirmation waits for the reply to a commit that it may include.
const HOLD_MS: u64 = 500;
/// A link with more events waiting than this is given up.
const MAX_INBOX: usize = 50_000;
const MAX_INDICATED: usize = 100_000;

#[derive(Debug)]
pub enum Event {
    Indication(Vec<RowId>),
    Retraction(Vec<RowId>),
    Confirmation(u64, Confirmation),
    Heartbeat(Heartbeat),
}

impl Replica {
    /// Takes in events from the stream of the link `link_id`. They are applied as the step ends, if they can be.
    pub fn deliver(&mut self, link_id: &str, events: Vec<Event>) -> Result<()> {
        let (now_ms, link) = (self.now_ms(), &mut self.state.link);
        if link.id.as_deref() != Some(link_id) || !link.streaming {
            return Ok(());
        }
        for event in events {
            if let Event::Confirmation(number, _) = event {
                if number <= link.received {
                    continue;
                }
                if number > link.received + 1 || link.inbox.len() > MAX_INBOX {
                    self.end_term();
                    return Err(Error::Unavailable("the link lost events, so a new one is opened".into()));
                }
                link.received = number;
            }
            link.inbox.push_back((event, now_ms));
        }
        Ok(())
    }

    /// Applies the events that need not wait or, with `through`, all up to that confirmation and no more.
    pub(super) fn apply_events(&mut self, through: Option<u64>) -> Result<()> {
        while let Some((event, arrived_ms)) = self.state.link.inbox.front() {
            let link = &self.state.link;
            match (event, through) {
                (_, Some(number)) if link.applied >= number => break,
                (Event::Confirmation(_, confirmation), None) => {
                    if link.catching_up || self.awaits_commit(confirmation, *arrived_ms) {
                        break;
                    }
                    if self.state.pins.live_on_any(&confirmation.tables).next().is_some() {
                        self.session.pins_due += u64::from(!link.awaits_pins);
                        self.state.link.awaits_pins = true;
                        break;
                    }
                }
                _ => {}
            }
            let Some((event, arrived_ms)) = self.state.link.inbox.pop_front() else { break };
            if let Err(error) = self.apply(event, arrived_ms) {
                if matches!(error, Error::Storage(_)) {
                    return Err(error);
                }
                tracing::warn!(%error, "a confirmation does not fit the tables, so the link is given up");
                self.end_term();
            }
        }
        Ok(())
    }

    /// Whether the confirmation may carry a row of a commit in flight. Applied first, it would show that
    /// row beside its provisional twin, or leave its base ambiguous.
    fn awaits_commit(&self, confirmation: &Confirmation, arrived_ms: u64) -> bool {
        let Some(inserting) = &self.state.link.committing else { return false };
        let may_be_ours = |row: &ConfirmedRow| {
            let pending = |id: RowId| self.state.pending.contains_key(&id);
            row.tag.is_some()
                && (inserting.contains(&row.table)
                    || self.canonical(&row.table, &row.key).is_some_and(pending))
        };
        self.now_ms() < arrived_ms + HOLD_MS && confirmation.rows.iter().any(may_be_ours)
    }

    /// The tables that the waiting confirmations, up to this one, have lost track of.
    pub(super) fn tables_lost(&self, through: u64) -> Vec<Arc<str>> {
        let lost = self.state.link.inbox.iter().filter_map(|(event, _)| match event {
            Event::Confirmation(number, confirmation) if *number <= through => Some(&confirmation.tables),
            _ => None,
        });
        lost.flatten().cloned().collect()
    }

    pub(super) fn canonical(&self, table: &str, key: &[crate::schema::Value]) -> Option<RowId> {
        self.state.mirrors.get(table)?.table.row_id(key).ok()
    }

    fn apply(&mut self, event: Event, arrived_ms: u64) -> Result<()> {
        match event {
            Event::Indication(rows) => {
                if self.state.link.indicated.len() > MAX_INDICATED {
                    self.state.link.indicated.clear();
                }
                for row in rows {
                    let Some(id) = self.canonical(&row.table, &row.key) else { continue };
                    *self.state.link.indicated.entry(id).or_default() += 1;
                }
            }
            Event::Retraction(rows) => {
                for row in rows {
                    let Some(id) = self.canonical(&row.table, &row.key) else { continue };
                    if let Some(count @ 2..) = self.state.link.indicated.remove(&id) {
                        self.state.link.indicated.insert(id, count - 1);
                    }
                }
                self.session.revision += 1;
            }
            Event::Confirmation(number, confirmation) => self.confirm(number, confirmation)?,
            Event::Heartbeat(heartbeat) => self.beat(heartbeat, arrived_ms)?,
        }
        Ok(())
    }

    fn beat(&mut self, heartbeat: Heartbeat, arrived_ms: u64) -> Result<()> {
        self.advance(heartbeat.position);
        let link = &mut self.state.link;
        link.origin_is_down = heartbeat.vouched_ms.is_none();
        let Some(vouched_ms) = heartbeat.vouched_ms else {
            link.trusted_until_ms = 0;
            return Ok(());
        };
        let at_ms = link.date(vouched_ms, arrived_ms);
        self.vouch(at_ms)
    }

    fn confirm(&mut self, number: u64, confirmation: Confirmation) -> Result<()> {
        let Confirmation { position, rows, selections, tables, ended } = confirmation;
        // Checked first, so that a row that does not fit leaves nothing of the commit applied.
        let mut verified = Vec::with_capacity(rows.len());
        for mut row in rows {
            let Some(mirror) = self.state.mirrors.get(&row.table) else { continue };
            let version = row.tag.map(|tag| verified_row(&mirror.table, &row.key, tag, row.values.take()));
            verified.push((mirror.table.row_id(&row.key)?, version.transpose()?.map(Arc::new), row));
        }
        if !tables.is_empty() {
            self.doubt_pins(self.state.pins.live_on_any(&tables).collect());
            self.doubt_selections(|table| tables.iter().any(|lost| **lost == *table))?;
            self.session.rows_due += 1;
        }
        for table in tables {
            self.state.held.ids_where(&table, |_, _| true).iter().for_each(|id| self.end_lease(id, false));
            self.state.recent.note(Subject::Table(table), |mark| mark.ended = number);
        }
        for id in selections {
            self.end_selection(id)?;
            self.state.recent.note(Subject::Selection(id), |mark| mark.ended = number);
        }
        for row in ended {
            let Some(id) = self.canonical(&row.table, &row.key) else { continue };
            self.end_lease(&id, false);
            self.state.link.indicated.remove(&id);
            self.state.recent.note(Subject::Row(id), |mark| mark.ended = number);
        }
        for (id, version, row) in verified {
            self.state.link.indicated.remove(&id);
            let ended = if version.is_none() { number } else { 0 };
            self.confirm_row(&id, version, row, position)?;
            self.state.recent.note(Subject::Row(id), |mark| {
                (mark.changed, mark.ended) = (mark.changed.max(position.seq), mark.ended.max(ended));
            });
        }
        (self.state.link.applied, self.state.link.awaits_pins) = (number, false);
        self.session.revision += 1;
        self.advance(position);
        Ok(())
    }

    fn confirm_row(
        &mut self,
        id: &RowId,
        version: Option<Arc<crate::schema::Row>>,
        confirmed: ConfirmedRow,
        position: Position,
    ) -> Result<()> {
        let is_news = self.known_at(id)? <= position.seq;
        let was_pinned = self.is_pinned(id)?;
        let now_in: Vec<_> = confirmed.pins.iter().filter_map(|pin| self.state.pins.live_id(*pin)).collect();
        self.set_live_memberships(id, &now_in)?;
        let whole_is_live = self.state.pins.whole(&id.table).is_some_and(|pin| pin.live);
        let version = match version {
            None if whole_is_live => Some(self.mirror(&id.table)?.absent(&id.key)),
            version => version,
        };
        let keeps_watch = confirmed.tag.is_some() && self.state.held.get(id).is_some_and(|held| held.watched);
        if !keeps_watch {
            self.end_lease(id, is_news);
        }
        let is_held = self.state.held.get(id).is_some();
        let has_left = was_pinned && !self.is_pinned(id)?;
        let is_needed = self.is_watched(id) || self.state.pending.contains_key(id);
        if !is_news {
            return if has_left && !is_held { self.discard(id) } else { Ok(()) };
        }
        // Nothing would ever correct a version that only the pin spoke for.
        let is_orphan = version.is_none() && !is_held && !self.state.pending.contains_key(id);
        if has_left && (!is_needed || is_orphan) {
            self.state.recent.note(Subject::Row(id.clone()), |mark| mark.installed = position.seq);
            return self.discard(id);
        }
        let is_pinned = whole_is_live || !now_in.is_empty();
        let Some(row) = version.filter(|_| is_pinned || is_held || is_needed) else { return Ok(()) };
        if is_held || !is_pinned {
            let old = self.state.held.get(id).cloned().unwrap_or_default();
            let validity = Validity {
                seq: position.seq,
                from_ms: self.running_term().map_or(0, |term| term.vouched_ms),
                lifetime_ms: confirmed.lifetime_ms,
                absolute: confirmed.absolute,
                changed: false,
                ..old.validity
            };
            let updated_at_us = confirmed.updated_at.map(|time| time.timestamp_micros());
            self.hold(&row, Held { validity, updated_at_us, ..old });
        }
        self.state.recent.note(Subject::Row(id.clone()), |mark| mark.installed = position.seq);
        self.set_base(row)
    }

    /// Whether a commit is on its way to one of these rows.
    pub fn is_indicated<'a>(&self, mut ids: impl Iterator<Item = &'a RowId>) -> bool {
        ids.any(|id| self.state.link.indicated.contains_key(id))
    }

    /// Nothing has followed the indications on these rows, so nobody need wait for them again.
    pub fn forget_indications(&mut self, ids: &[RowId]) {
        ids.iter().for_each(|id| _ = self.state.link.indicated.remove(id));
    }
}
