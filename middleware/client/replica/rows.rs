//! The replica's rows: what the mirrors show, and the base, which is the origin's version of a row.

use std::sync::Arc;

use smallvec::SmallVec;

use super::file::select;
use super::recent::Subject;
use super::{PinId, Replica};
use crate::client::Result;
use crate::schema::codec::encode_values;
use crate::schema::{Map, Row, RowId};

const MAX_DECODED_BYTES: u64 = 64 << 20;

/// A row as its mirror shows it, and the filtered pins that it is in.
#[derive(Clone)]
pub struct Shown {
    pub row: Arc<Row>,
    pub pins: SmallVec<[PinId; 2]>,
}

/// Rows that were used lately, so that reading them again touches no SQLite.
pub struct Decoded {
    rows: Map<RowId, Shown>,
    bytes: usize,
    max_bytes: usize,
}

impl Decoded {
    pub fn new(budget_bytes: u64) -> Decoded {
        Decoded { rows: Map::default(), bytes: 0, max_bytes: budget_bytes.min(MAX_DECODED_BYTES) as usize }
    }

    pub fn get(&self, id: &RowId) -> Option<&Shown> {
        self.rows.get(id)
    }

    fn insert(&mut self, shown: Shown) {
        self.remove(&shown.row.id);
        while self.bytes > self.max_bytes {
            // Dropping a random eighth needs no bookkeeping on reads, and a miss here costs only a SELECT.
            self.rows.retain(|_, _| fastrand::u8(..8) > 0);
            self.bytes = self.rows.values().map(|shown| shown.row.bytes()).sum();
        }
        self.bytes += shown.row.bytes();
        self.rows.insert(shown.row.id.clone(), shown);
    }

    pub fn remove(&mut self, id: &RowId) {
        self.bytes -= self.rows.remove(id).map_or(0, |shown| shown.row.bytes());
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn clear(&mut self) {
        (self.rows, self.bytes) = (Map::default(), 0);
    }
}

/// About what a row adds to the file.
pub fn stored_bytes(row: &Row) -> usize {
    let values = row.values.iter().flatten().map(|value| value.bytes() - size_of_val(value) + 4);
    64 + values.sum::<usize>()
}

impl Replica {
    /// A row that is not in the mirror comes back absent, whether or not it is known to be.
    pub(super) fn shown(&mut self, id: &RowId) -> Result<Shown> {
        if let Some(shown) = self.state.decoded.get(id) {
            return Ok(shown.clone());
        }
        let mirror = self.mirror(&id.table)?;
        let row = mirror.get(&self.db, &id.key)?.map_or_else(|| mirror.absent(&id.key), Arc::new);
        let shown = Shown { row, pins: self.memberships(id)? };
        self.state.decoded.insert(shown.clone());
        Ok(shown)
    }

    pub(super) fn memberships(&self, id: &RowId) -> Result<SmallVec<[PinId; 2]>> {
        if let Some(shown) = self.state.decoded.get(id) {
            return Ok(shown.pins.clone());
        }
        if !self.state.pins.has_filtered(&id.table) {
            return Ok(SmallVec::new());
        }
        let sql = "SELECT pin FROM _hotcell_members WHERE name = ? AND key = ?";
        let pins = select::<(PinId,)>(&self.db, sql, (&*id.table, encode_values(&id.key)))?;
        Ok(pins.into_iter().map(|(pin,)| pin).collect())
    }

    /// Writes a row into its mirror.
    pub(super) fn show(&mut self, row: Arc<Row>) -> Result<()> {
        self.mirror(&row.id.table)?.put(&self.db, &row)?;
        self.note_change(&row.id.table);
        self.wake_watchers(&row.id);
        if let Some(pins) = self.state.decoded.get(&row.id).map(|shown| shown.pins.clone()) {
            self.state.decoded.insert(Shown { row, pins });
        }
        Ok(())
    }

    pub(super) fn note_change(&mut self, table: &Arc<str>) {
        self.session.revision += 1;
        self.state.changed_at.insert(table.clone(), (self.session.revision, None));
    }

    /// Whether any of these tables has changed since a revision.
    pub fn changed_since(&self, tables: &[String], revision: u64) -> bool {
        let changed =
            |table: &String| self.state.changed_at.get(&**table).is_some_and(|(at, _)| *at > revision);
        self.state.loaded_at > revision || tables.iter().any(changed)
    }

    /// How many rows the mirrors show.
    pub fn count_rows(&mut self) -> Result<u64> {
        let mut total = 0;
        for (name, mirror) in &self.state.mirrors {
            let (_, count) = self.state.changed_at.entry(name.clone()).or_default();
            total += *count.insert(count.map_or_else(|| mirror.count(&self.db), Ok)?);
        }
        Ok(total)
    }

    /// Whether a row that is not in the mirror is known to be absent.
    pub(super) fn knows_absence(&self, id: &RowId) -> bool {
        self.state.held.get(id).is_some()
            || self.state.pins.whole(&id.table).is_some_and(|pin| pin.is_loaded())
    }

    /// The origin's version, as far as the replica knows one.
    pub(super) fn base(&mut self, id: &RowId) -> Result<Option<Arc<Row>>> {
        if let Some(pending) = self.state.pending.get(id) {
            return Ok(pending.base.clone());
        }
        let row = self.shown(id)?.row;
        Ok((row.values.is_some() || self.knows_absence(id)).then_some(row))
    }

    pub(super) fn set_base(&mut self, row: Arc<Row>) -> Result<()> {
        let Some(pending) = self.state.pending.get_mut(&row.id) else { return self.show(row) };
        self.state.to_lay.insert(row.id.clone());
        pending.set_base(row);
        Ok(())
    }

    /// The number of the latest position at which the replica's version is known to have been current.
    /// Nothing older may replace it. What the running term covers is in the marks, and so left out.
    pub(super) fn known_at(&self, id: &RowId) -> Result<u64> {
        let held = self.state.held.get(id).map_or(0, |held| match held.validity {
            validity if validity.term == self.state.link.term => validity.seq,
            validity => self.unleased(validity).seq,
        });
        let memberships = self.memberships(id)?;
        let pinned = self.state.pins.holding(&id.table, &memberships).filter(|pin| pin.is_loaded());
        let pinned = pinned.filter_map(|pin| pin.since).map(|since| since.seq).max().unwrap_or(0);
        Ok(held.max(pinned).max(self.state.recent.mark(&Subject::Row(id.clone())).installed))
    }

    pub(super) fn has_live_pin(&self, id: &RowId) -> Result<bool> {
        Ok(self.state.pins.holding(&id.table, &self.memberships(id)?).any(|pin| pin.live))
    }

    pub(super) fn has_running_lease(&self, id: &RowId) -> bool {
        self.state.held.get(id).is_some_and(|held| self.is_leased(&held.validity, self.now_ms()))
    }

    pub(super) fn is_pinned(&self, id: &RowId) -> Result<bool> {
        let by_whole = self.state.pins.whole(&id.table).is_some_and(|pin| !pin.holds_nothing());
        Ok(by_whole || !self.memberships(id)?.is_empty())
    }

    /// Stops holding a row by itself, and removes it unless a pin or a pending write keeps it.
    pub(super) fn discard(&mut self, id: &RowId) -> Result<()> {
        self.state.held.remove(id);
        self.state.evictor.remove(id);
        self.wake_watchers(id);
        if !self.state.pending.contains_key(id) && !self.is_pinned(id)? {
            self.mirror(&id.table)?.remove(&self.db, &id.key)?;
            self.state.decoded.remove(id);
            self.note_change(&id.table);
        }
        Ok(())
    }
}
