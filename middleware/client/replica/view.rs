//! What a read gets from the replica: a row, and how far it can be trusted.

use std::sync::Arc;

use super::held::{FOREVER, Validity};
use super::overlay::Chain;
use super::pins::Pin;
use super::{PinId, Replica, provisional};
use crate::client::Result;
use crate::sabotage;
use crate::schema::{Freshness, Row, RowId, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trust {
    pub freshness: Freshness,
    /// Asking a station would add nothing.
    pub settled: bool,
    pub lifetime_ms: u64,
    pub lease_ms: u64,
}

impl Trust {
    pub const NONE: Trust =
        Trust { freshness: Freshness::Expired, settled: false, lifetime_ms: 0, lease_ms: 0 };
    pub const FULL: Trust = Trust { freshness: Freshness::Fresh, settled: true, ..Trust::NONE };

    pub fn better(self, other: Trust) -> Trust {
        std::cmp::min_by_key(self, other, |trust| (trust.freshness, !trust.settled))
    }

    /// The trust in two things together.
    pub fn and(self, other: Trust) -> Trust {
        Trust {
            freshness: self.freshness.max(other.freshness),
            settled: self.settled && other.settled,
            ..self
        }
    }

    /// Of an answer: whether a confirmation outdated it while it travelled.
    pub fn is_overtaken(self) -> bool {
        self.freshness == Freshness::Expired && !self.settled
    }

    pub fn unvouched(self) -> Trust {
        Trust { freshness: self.freshness.max(Freshness::Predicted), settled: false, ..self }
    }
}

#[derive(Clone, Debug)]
pub struct View {
    pub row: Arc<Row>,
    pub trust: Trust,
    pub updated_at_us: Option<i64>,
    /// Set if the row is pending.
    pub chain: Option<Box<Chain>>,
}

impl View {
    /// The version that a transaction reads.
    pub fn for_transaction(&self) -> &Arc<Row> {
        self.chain.as_ref().and_then(|chain| chain.laid.as_ref()).unwrap_or(&self.row)
    }

    /// Whether a commit whose outcome is not yet known may or may not be in the base.
    pub fn is_ambiguous(&self) -> bool {
        self.chain.as_ref().is_some_and(|chain| chain.ambiguous)
    }
}

impl Replica {
    pub(super) fn trust_in(&self, validity: &Validity, now_ms: u64) -> Trust {
        if sabotage::switched_off("leases") {
            return Trust::FULL;
        }
        if validity.changed {
            return Trust::NONE;
        }
        let leased = self.is_leased(validity, now_ms);
        let settled = leased && self.is_trusted(now_ms);
        let began_ms = if settled && !validity.absolute { now_ms } else { self.lifetime_began_ms(validity) };
        let lifetime_ms = began_ms.saturating_add(validity.lifetime_ms).saturating_sub(now_ms);
        let freshness = match () {
            () if settled && !validity.loose => Freshness::Fresh,
            () if settled || lifetime_ms > 0 => Freshness::Predicted,
            () => Freshness::Expired,
        };
        let lease_ms = match validity.until_ms {
            _ if !leased => 0,
            FOREVER => self.state.link.trusted_until_ms.saturating_sub(now_ms),
            until_ms => until_ms - now_ms,
        };
        Trust { freshness, settled, lifetime_ms, lease_ms }
    }

    pub(super) fn trust_in_pin(&self, pin: &Pin, now_ms: u64) -> Trust {
        if !pin.is_loaded() {
            return Trust::NONE;
        }
        let term = if pin.live { self.state.link.term } else { 0 };
        let (loose, from_ms, lifetime_ms) = (pin.loose, pin.vouched_ms, pin.lifetime_ms);
        self.trust_in(
            &Validity { term, until_ms: FOREVER, loose, from_ms, lifetime_ms, ..Validity::default() },
            now_ms,
        )
    }

    /// The best that the row's own lease and its pins can say.
    pub(super) fn trust_in_row(&self, id: &RowId, memberships: &[PinId], now_ms: u64) -> Trust {
        let held = self.state.held.get(id);
        let own = held.map_or(Trust::NONE, |held| self.trust_in(&held.validity, now_ms));
        let changed = held.is_some_and(|held| held.validity.changed);
        let pins = self.state.pins.holding(&id.table, memberships).filter(|pin| pin.live || !changed);
        pins.fold(own, |trust, pin| trust.better(self.trust_in_pin(pin, now_ms)))
    }

    /// The row, if it is held. `id` must come from [`Self::resolve`].
    pub fn view(&mut self, id: &RowId) -> Result<Option<View>> {
        self.lay_pending()?;
        let (shown, now_ms) = (self.shown(id)?, self.now_ms());
        let mut trust = self.trust_in_row(id, &shown.pins, now_ms);
        let updated_at_us = self.state.held.get(id).and_then(|held| held.updated_at_us);
        let Some(pending) = self.state.pending.get(id) else {
            let known = shown.row.values.is_some() || self.knows_absence(id);
            return Ok(known.then_some(View { row: shown.row, trust, updated_at_us, chain: None }));
        };
        if pending.laid.is_none() && pending.base.is_none() {
            return Ok(None);
        }
        let chain = self.chain(pending);
        if provisional::is_in(&id.key) {
            // Nobody else knows of the row, and no station can be asked for it.
            let freshness = if self.is_trusted(now_ms) { Freshness::Fresh } else { Freshness::Predicted };
            trust = Trust { freshness, ..Trust::FULL };
        } else if pending.base.is_none() {
            trust = Trust::FULL.unvouched();
        } else if chain.ambiguous {
            trust = trust.unvouched();
        }
        Ok(Some(View { row: shown.row, trust, updated_at_us, chain: Some(Box::new(chain)) }))
    }

    /// As [`Self::view`], from memory alone. `None` says only that this way does not serve.
    pub fn quick_view(&mut self, table: &str, key: &[Value]) -> Option<View> {
        let id = self
            .state
            .schema
            .as_ref()
            .filter(|_| !self.needs_reload)?
            .catalog
            .table(table)?
            .row_id(key)
            .ok()?;
        let (shown, now_ms) = (self.state.decoded.get(&id)?, self.now_ms());
        let known = shown.row.values.is_some() || self.knows_absence(&id);
        if !known || self.state.pending.contains_key(&id) || provisional::is_in(key) {
            return None;
        }
        let view = View {
            row: shown.row.clone(),
            trust: self.trust_in_row(&id, &shown.pins, now_ms),
            updated_at_us: self.state.held.get(&id).and_then(|held| held.updated_at_us),
            chain: None,
        };
        self.touch(&id, now_ms);
        Some(view)
    }

    /// The app has used the row.
    pub fn touch(&mut self, id: &RowId, now_ms: u64) {
        if self.state.held.count_access(id, now_ms) {
            self.state.evictor.touch(id, now_ms);
        }
    }

    /// The freshness of all that is held of these tables, and whether that is all of their rows.
    pub fn trust_in_tables(&self, tables: &[String]) -> Result<(Freshness, bool)> {
        let (now_ms, mut freshness, mut complete) = (self.now_ms(), Freshness::Fresh, true);
        for mirror in tables.iter().filter_map(|table| self.state.mirrors.get(&**table)) {
            let table = &mirror.table.name;
            let mut pending = self.state.pending.iter().filter(|(id, _)| id.table == *table);
            if pending.any(|(id, pending)| pending.is_ambiguous() || self.may_be_doubled(id)) {
                freshness = freshness.max(Freshness::Predicted);
            }
            if let Some(pin) = self.state.pins.whole(table) {
                freshness = freshness.max(self.trust_in_pin(pin, now_ms).freshness);
                complete &= pin.is_loaded();
                continue;
            }
            complete = false;
            let floor = if self.is_trusted(now_ms) { Freshness::Fresh } else { Freshness::Predicted };
            let pins = self.state.pins.on(table).map(|(_, pin)| self.trust_in_pin(pin, now_ms).freshness);
            freshness = pins.fold(freshness.max(floor), Freshness::max);
            for (key, held) in self.state.held.in_table(table).filter(|(_, held)| held.present) {
                if self.trust_in(&held.validity, now_ms).freshness > freshness {
                    let id = mirror.id(key.clone());
                    freshness =
                        freshness.max(self.trust_in_row(&id, &self.memberships(&id)?, now_ms).freshness);
                }
            }
        }
        Ok((freshness, complete))
    }
}
