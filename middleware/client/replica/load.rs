//! Takes in the pages of a pin's load.
//!
//! Pages come from different moments, so the pin is caught up afterwards from a position before all of them.
//! That also brings any row that a page was not allowed to overwrite.

use std::ops::ControlFlow;
use std::sync::Arc;

use rusqlite::types::{ToSqlOutput, ValueRef};

use super::file::execute;
use super::mirror::Mirror;
use super::pins::{Load, Pin};
use super::{PinId, Replica};
use crate::client::{Error, Result};
use crate::schema::codec::{Reader, encode_values};
use crate::schema::message::{LoadRequest, LoadStart};
use crate::schema::query::Query;
use crate::schema::{Key, Row, RowId, Table, Value};

/// A load under way.
#[derive(Clone, Copy, Debug)]
pub struct Loading {
    pub pin: PinId,
    era: u64,
    /// Rows were held before the load began, and are to be ticked off as it meets them.
    has_leftovers: bool,
}

fn stored_key(table: &Table, values: &[ValueRef<'_>]) -> Key {
    let parts = if table.is_keyless() { &[0] } else { table.key_indexes() };
    parts.iter().map(|index| Value::from_sqlite(values[*index])).collect()
}

impl Replica {
    pub fn next_load(&self) -> Option<(Loading, LoadRequest)> {
        let (id, pin) =
            self.state.pins.iter().find(|(_, pin)| pin.load != Load::Done && pin.can_be_served())?;
        let after_key = if let Load::Begun(key, _) = &pin.load { key.clone() } else { None };
        let request = LoadRequest { selection: pin.spec.clone(), after: self.seen(), after_key };
        Some((Loading { pin: id, era: self.session.era, has_leftovers: false }, request))
    }

    /// The pin's mirror and position, unless the load has become useless.
    fn loading(&self, loading: Loading) -> Option<(Arc<Mirror>, bool, u64)> {
        let pin = self
            .state
            .pins
            .get(loading.pin)
            .filter(|pin| loading.era == self.session.era && pin.can_be_served())?;
        Some((self.mirror(&pin.spec.table).ok()?, pin.whole, pin.since.map_or(0, |since| since.seq)))
    }

    /// Returns the load and the rows that it already has, or `None` if it must be asked for again.
    pub fn begin_load(&mut self, loading: Loading, start: &LoadStart) -> Result<Option<(Loading, u64)>> {
        let id = loading.pin;
        let Some((mirror, whole, _)) = self.loading(loading) else { return Ok(None) };
        if start.schema != self.schema()?.version {
            return Ok(None);
        }
        if self.state.pins.get(id).is_some_and(|pin| pin.load != Load::Due && pin.rule != start.rule) {
            self.state.pins.update(id, |pin| pin.load = Load::Due);
            return Ok(None);
        }
        if self.state.pins.get(id).is_some_and(|pin| pin.load == Load::Due) {
            self.state.pins.update(id, |pin| pin.rule = start.rule);
            execute(&self.db, "UPDATE OR REPLACE _hotcell_members SET pin = -?1 WHERE pin = ?1", [id])?;
            if whole {
                let name = &*mirror.table.name;
                let note = |key: &Key| {
                    execute(
                        &self.db,
                        "INSERT OR IGNORE INTO _hotcell_members VALUES (?, ?, ?)",
                        (name, encode_values(key), -id),
                    )
                    .map(drop)
                };
                mirror.for_each(&self.db, |row| note(&row.id.key))?;
                self.state
                    .pending
                    .keys()
                    .filter(|row| *row.table == *name)
                    .try_for_each(|row| note(&row.key))?;
            }
            // Leased rows are not overwritten, and are current only as far as the term has come.
            let current = self.running_term().map(|term| term.position);
            let since = current.filter(|current| current.seq < start.position.seq).unwrap_or(start.position);
            self.see(since);
            self.state.pins.update(id, |pin| {
                (pin.load, pin.since, pin.exact) = (Load::Begun(None, 0), Some(since), false)
            });
        }
        let has_leftovers =
            self.db.prepare_cached("SELECT 1 FROM _hotcell_members WHERE pin = ?")?.exists([-id])?;
        if has_leftovers {
            self.state.decoded.clear();
        }
        let rows = match self.state.pins.get(id).map(|pin| &pin.load) {
            Some(Load::Begun(_, rows)) => *rows,
            _ => return Ok(None),
        };
        Ok(Some((Loading { has_leftovers, ..loading }, rows)))
    }

    /// Returns the rows loaded so far, or `None` if the load must stop.
    pub fn load_page(&mut self, loading: Loading, page: &[u8]) -> Result<Option<u64>> {
        let Some((mirror, whole, since)) = self.loading(loading) else { return Ok(None) };
        let (table, id) = (&mirror.table, loading.pin);
        let width = table.columns.len() + usize::from(table.is_keyless());
        let whole_is_loaded = self.state.pins.whole(&table.name).is_some_and(|pin| pin.is_loaded());
        let is_shared = whole_is_loaded
            || self.state.held.in_table(&table.name).next().is_some()
            || !self.state.pending.is_empty();
        let needs_ids = is_shared || !whole || loading.has_leftovers || !self.state.decoded.is_empty();
        let (mut reader, mut values) = (Reader(page), Vec::with_capacity(width));
        let (mut count, mut ids, mut known) = (0, Vec::new(), Vec::new());
        let mut insert = self.db.prepare_cached(&mirror.insert_new)?;
        while !reader.0.is_empty() {
            values.clear();
            for _ in 0..width {
                values.push(
                    reader
                        .value_ref()
                        .map_err(|_| Error::Storage("a page of the pin is malformed; pin it again".into()))?,
                );
            }
            count += 1;
            let row_id = needs_ids.then(|| table.row_id(&stored_key(table, &values))).transpose()?;
            let is_known = |id: &RowId| {
                whole_is_loaded || self.state.held.get(id).is_some() || self.state.pending.contains_key(id)
            };
            let mut inserted = false;
            if !row_id.as_ref().is_some_and(is_known) {
                for (index, value) in values.iter().enumerate() {
                    insert.raw_bind_parameter(index + 1, ToSqlOutput::Borrowed(*value))?;
                }
                inserted = insert.raw_execute()? > 0;
            }
            if !inserted {
                let own =
                    values[width - table.columns.len()..].iter().map(|value| Value::from_sqlite(*value));
                known.push(Row::new(
                    table.clone(),
                    table.row_id(&stored_key(table, &values))?,
                    Some(own.collect()),
                ));
            }
            ids.extend(row_id);
        }
        drop(insert);
        for row in known {
            self.load_known(Arc::new(row), since)?;
        }
        for row in &ids {
            self.state.decoded.remove(row);
            if loading.has_leftovers {
                self.set_member(row, -id, false)?;
            }
            if !whole {
                self.set_member(row, id, true)?;
            }
        }
        self.note_change(&table.name);
        let mut total = None;
        self.state.pins.update(id, |pin| {
            if let Load::Begun(key, rows) = &mut pin.load {
                *key = (count > 0).then(|| stored_key(table, &values)).or(key.take());
                *rows += count;
                total = Some(*rows);
            }
        });
        if !self.fits_budget()? && !self.state.pins.get(id).is_some_and(|pin| pin.has_fitted) {
            let budget = self.session.budget_bytes;
            self.state.pins.update(id, |pin| pin.exceeded_bytes = Some(budget));
            if let Some(problem) = self.state.pins.get(id).and_then(Pin::budget_problem) {
                self.fail_pin(id, problem, true)?;
            }
            return Ok(None);
        }
        Ok(total)
    }

    /// Whether the replica's version of a row was current at or after the position from which the pin catches up.
    fn is_current_since(&self, id: &RowId, since: u64) -> Result<bool> {
        let memberships = self.memberships(id)?;
        let is_live =
            self.state.pins.holding(&id.table, &memberships).any(|pin| pin.live)
                || self.state.held.get(id).is_some_and(|held| {
                    self.is_leased(&held.validity, self.now_ms()) && !held.validity.loose
                });
        let has_version = self.state.held.get(id).is_some()
            || self.state.pins.holding(&id.table, &memberships).any(|pin| pin.is_loaded());
        Ok(is_live || (has_version && since > 0 && self.known_at(id)? >= since))
    }

    /// A page's row of which the replica has a version already.
    fn load_known(&mut self, row: Arc<Row>, since: u64) -> Result<()> {
        let same = self.base(&row.id)?.is_some_and(|base| base.values == row.values);
        if same || self.is_current_since(&row.id, since)? {
            return Ok(());
        }
        self.replace_by_pin(row)
    }

    /// Gives a row a version that only its pins speak for.
    pub(super) fn replace_by_pin(&mut self, row: Arc<Row>) -> Result<()> {
        self.state.held.remove(&row.id);
        self.state.evictor.remove(&row.id);
        self.set_base(row)
    }

    pub fn end_load(&mut self, loading: Loading) -> Result<()> {
        let Some((mirror, whole, since)) = self.loading(loading) else { return Ok(()) };
        let id = loading.pin;
        if !self.state.pins.get(id).is_some_and(|pin| matches!(pin.load, Load::Begun(..))) {
            return Ok(());
        }
        let mut gone: Vec<RowId> = self.members(-id)?.into_iter().map(|key| mirror.id(key)).collect();
        gone.iter().try_for_each(|row| self.set_member(row, -id, false))?;
        let filter = self.state.pins.get(id).and_then(|pin| pin.filter.clone());
        if let Some(filter) =
            filter.filter(|_| !whole && self.state.held.in_table(&mirror.table.name).next().is_some())
        {
            // A row that is held by itself, looks like a member and is none, is out of date.
            let query = Query { filter, ..Query::all(mirror.table.clone()) };
            mirror.search(&self.db, &query, &self.schema()?.catalog, |row| {
                if self.state.held.get(&row.id).is_some() && self.memberships(&row.id)?.is_empty() {
                    gone.push(row.id);
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        for row in gone {
            match self.is_current_since(&row, since)? {
                true => {}
                false if whole => self.replace_by_pin(mirror.absent(&row.key))?,
                false => self.discard(&row)?,
            }
        }
        if whole {
            // What the load did not bring is absent.
            let unknown = self
                .state
                .pending
                .iter()
                .filter(|(row, pending)| row.table == mirror.table.name && pending.base.is_none());
            let absences: Vec<_> = unknown.map(|(row, _)| mirror.absent(&row.key)).collect();
            absences.into_iter().try_for_each(|row| self.set_base(row))?;
        }
        self.state.pins.update(id, |pin| (pin.load, pin.has_fitted) = (Load::Done, true));
        self.session.pins_due += 1;
        self.session.revision += 1;
        Ok(())
    }
}
