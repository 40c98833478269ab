//! Pins, and which rows are in them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::Replica;
use super::file::{execute, from_json, select, to_json};
use super::held::decode_key;
use crate::client::{Error, Result};
use crate::schema::codec::encode_values;
use crate::schema::filter::Filter;
use crate::schema::message::SelectionSpec;
use crate::schema::query::Query;
use crate::schema::{Catalog, Key, Map, Position, RowId, Set};

/// Never used twice in a replica, so it also serves as the pin's id on every link.
pub type PinId = i64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Load {
    #[default]
    Due,
    /// Interrupted or under way: the last key received, and the number of rows.
    Begun(Option<Key>, u64),
    Done,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Pin {
    pub spec: SelectionSpec,
    /// It has every row of its table, and so needs no list of members.
    pub whole: bool,
    pub load: Load,
    /// Where its rows were current. If unknown, they are compared.
    pub since: Option<Position>,
    /// The running term keeps it current, from `since` on.
    pub live: bool,
    pub loose: bool,
    /// It has been caught up since its load.
    pub exact: bool,
    /// It was once loaded within the budget, and so is never given up for want of room.
    pub has_fitted: bool,
    /// The budget that its load exceeded. It is not tried again unasked until there is a larger one.
    pub exceeded_bytes: Option<u64>,
    /// The read rule under which it was filled.
    pub rule: u64,
    pub vouched_ms: u64,
    pub lifetime_ms: u64,
    /// Unset while the filter does not fit the tables.
    #[serde(skip)]
    pub filter: Option<Filter>,
    /// Its table, and those that its subqueries read.
    #[serde(skip)]
    pub tables: Vec<Arc<str>>,
    #[serde(skip)]
    pub problem: Option<Error>,
}

impl Pin {
    pub fn is_loaded(&self) -> bool {
        self.load == Load::Done && self.exact
    }

    pub fn can_be_served(&self) -> bool {
        self.filter.is_some() && self.problem.is_none()
    }

    /// It failed, and its rows are gone or are all to be loaded anew.
    pub fn holds_nothing(&self) -> bool {
        self.problem.is_some() && self.load == Load::Due
    }

    pub fn budget_problem(&self) -> Option<Error> {
        let (name, budget) = (&self.spec.table, self.exceeded_bytes?);
        Some(Error::Storage(format!(
            "the pin on {name:?} does not fit the budget of {budget} bytes; raise the budget or narrow the filter"
        )))
    }

    fn fit(&mut self, catalog: &Catalog) {
        match Query::parse(&self.spec, catalog) {
            Ok(query) => {
                self.tables = [vec![query.table.name.clone()], query.filter.tables()].concat();
                self.filter = Some(query.filter);
            }
            Err(problem) => self.problem = Some(problem.into()),
        }
    }
}

#[derive(Default)]
struct OnTable {
    whole: Option<PinId>,
    all: BTreeSet<PinId>,
}

#[derive(Default)]
pub struct Pins {
    by_id: BTreeMap<PinId, Pin>,
    by_table: Map<String, OnTable>,
    unsaved: Set<PinId>,
}

impl Pins {
    pub fn get(&self, id: PinId) -> Option<&Pin> {
        self.by_id.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PinId, &Pin)> {
        self.by_id.iter().map(|(id, pin)| (*id, pin))
    }

    pub fn on(&self, table: &str) -> impl Iterator<Item = (PinId, &Pin)> {
        self.by_table.get(table).into_iter().flat_map(|on| &on.all).map(|id| (*id, &self.by_id[id]))
    }

    pub fn whole(&self, table: &str) -> Option<&Pin> {
        self.get(self.by_table.get(table)?.whole?)
    }

    pub fn has_filtered(&self, table: &str) -> bool {
        self.by_table.get(table).is_some_and(|on| on.all.len() > usize::from(on.whole.is_some()))
    }

    /// The pins that hold a row with these memberships.
    pub fn holding<'a>(
        &'a self,
        table: &str,
        memberships: &'a [PinId],
    ) -> impl Iterator<Item = &'a Pin> + use<'a> {
        self.whole(table).into_iter().chain(memberships.iter().filter_map(|id| self.get(*id)))
    }

    pub fn live_id(&self, on_link: u64) -> Option<PinId> {
        PinId::try_from(on_link).ok().filter(|id| self.get(*id).is_some_and(|pin| pin.live))
    }

    pub fn live_on_any<'a>(&'a self, tables: &'a [Arc<str>]) -> impl Iterator<Item = PinId> {
        let pins = (!tables.is_empty()).then(|| self.iter()).into_iter().flatten();
        pins.filter(|(_, pin)| pin.live && pin.tables.iter().any(|table| tables.contains(table)))
            .map(|(id, _)| id)
    }

    pub fn update(&mut self, id: PinId, change: impl FnOnce(&mut Pin)) {
        if let Some(pin) = self.by_id.get_mut(&id) {
            change(pin);
            self.unsaved.insert(id);
        }
    }

    /// A row of this position has come in, and may have replaced what a load brought. So the pins that are
    /// being loaded must catch up from there.
    pub fn reach_back(&mut self, table: &str, position: Position) {
        let is_later = |pin: &Pin| !pin.exact && pin.since.is_some_and(|since| since.seq > position.seq);
        let later: Vec<PinId> = self.on(table).filter(|(_, pin)| is_later(pin)).map(|(id, _)| id).collect();
        later.into_iter().for_each(|id| self.update(id, |pin| pin.since = Some(position)));
    }

    fn insert(&mut self, id: PinId, pin: Pin) {
        let on = self.by_table.entry(pin.spec.table.clone()).or_default();
        on.all.insert(id);
        on.whole = on.whole.or(pin.whole.then_some(id));
        self.by_id.insert(id, pin);
    }

    fn remove(&mut self, id: PinId) -> Option<Pin> {
        let pin = self.by_id.remove(&id)?;
        let on = self.by_table.get_mut(&pin.spec.table)?;
        on.all.remove(&id);
        on.whole = on.whole.filter(|whole| *whole != id);
        self.unsaved.insert(id);
        Some(pin)
    }

    /// Another station, or the same one later, may serve what this one refused.
    pub fn begin_term(&mut self) {
        self.unsaved.extend(self.by_id.keys());
        let fitting = self.by_id.values_mut().filter(|pin| pin.filter.is_some());
        fitting.for_each(|pin| pin.problem = pin.budget_problem());
    }

    pub fn forget_positions(&mut self) {
        for (id, pin) in &mut self.by_id {
            (pin.since, pin.live) = (None, false);
            if pin.load != Load::Done {
                pin.load = Load::Due;
            }
            self.unsaved.insert(*id);
        }
    }

    pub fn save(&mut self, db: &Connection) -> Result<()> {
        for id in std::mem::take(&mut self.unsaved) {
            match self.get(id) {
                Some(pin) => execute(db, "REPLACE INTO _hotcell_pins VALUES (?, ?)", (id, to_json(pin)?))?,
                None => execute(db, "DELETE FROM _hotcell_pins WHERE id = ?", [id])?,
            };
        }
        Ok(())
    }
}

/// How far a pin has come.
pub enum PinState {
    Loading,
    /// Complete, but as of some time ago.
    Behind,
    Current,
    Failed(Error),
}

impl Replica {
    pub(super) fn load_pins(&mut self) -> Result<()> {
        let Some(schema) = self.state.schema.clone() else { return Ok(()) };
        for (id, body) in select::<(PinId, String)>(&self.db, "SELECT id, body FROM _hotcell_pins", [])? {
            let mut pin: Pin = from_json(&body)?;
            pin.exceeded_bytes = pin.exceeded_bytes.filter(|bytes| *bytes >= self.session.budget_bytes);
            pin.problem = pin.budget_problem();
            pin.fit(&schema.catalog);
            self.state.pins.insert(id, pin);
        }
        self.rest_pins();
        // The file says as much until another term begins. Writing nothing keeps a full disk readable.
        self.state.pins.unsaved.clear();
        Ok(())
    }

    /// The last term has ended. The pins that it kept current stay where it left them.
    pub(super) fn rest_pins(&mut self) {
        let live: Vec<PinId> = self.state.pins.iter().filter(|(_, pin)| pin.live).map(|(id, _)| id).collect();
        live.into_iter().for_each(|id| self.rest_pin(id));
    }

    pub(super) fn rest_pin(&mut self, id: PinId) {
        let term = self.state.ledger.terms.last().copied();
        self.state.pins.update(id, |pin| {
            if std::mem::take(&mut pin.live) {
                pin.since = term.map(|term| term.position).filter(|_| !pin.loose);
                pin.vouched_ms = pin.vouched_ms.max(term.map_or(0, |term| term.vouched_ms));
            }
        });
    }

    /// These pins may have changed after the term's position.
    pub(super) fn doubt_pins(&mut self, ids: Vec<PinId>) {
        if !ids.is_empty() {
            self.wake_all_watchers();
        }
        for id in ids {
            self.rest_pin(id);
            self.state.pins.update(id, |pin| pin.lifetime_ms = 0);
            self.session.pins_due += 1;
            self.session.revision += 1;
        }
    }

    pub fn find_pin(&self, spec: &SelectionSpec) -> Result<Option<PinId>> {
        let found = match Query::parse(spec, &self.schema()?.catalog) {
            Ok(query) => self
                .state
                .pins
                .on(&query.table.name)
                .find(|(_, pin)| pin.filter.as_ref() == Some(&query.filter)),
            Err(problem) => {
                let same = |pin: &Pin| pin.spec == *spec;
                Some(self.state.pins.iter().find(|(_, pin)| same(pin)).ok_or(problem)?)
            }
        };
        Ok(found.map(|(id, _)| id))
    }

    /// The pin of this selection, made if need be. It is loaded in the background.
    pub fn add_pin(&mut self, mut spec: SelectionSpec) -> Result<PinId> {
        if spec.order.is_some() || spec.limit.is_some() || spec.cursor.is_some() {
            return Err(Error::Invalid(
                "a pin holds every row that matches; leave out the order, limit and cursor".into(),
            ));
        }
        self.swap_in_real_keys(spec.params.iter_mut())?;
        let schema = self.schema()?;
        let query = Query::parse(&spec, &schema.catalog)?;
        self.session.loads_due += 1;
        if let Some(id) = self.find_pin(&spec)? {
            self.state.pins.update(id, |pin| (pin.problem, pin.exceeded_bytes) = (None, None));
            self.session.pins_due += 1;
            return Ok(id);
        }
        spec.table = query.table.name.to_string();
        let mut pin = Pin { spec, whole: query.filter.as_constant() == Some(true), ..Pin::default() };
        pin.fit(&schema.catalog);
        self.state.ledger.last_pin += 1;
        let id = self.state.ledger.last_pin;
        self.state.pins.insert(id, pin);
        self.state.pins.unsaved.insert(id);
        Ok(id)
    }

    /// A pin whose filter names a provisional key starts over once the real one is known.
    pub(super) fn give_pins_real_keys(&mut self) -> Result<()> {
        let naming = self.state.pins.iter().filter(|(_, pin)| super::provisional::is_in(&pin.spec.params));
        for (id, old) in naming.map(|(id, pin)| (id, pin.spec.params.clone())).collect::<Vec<_>>() {
            let (schema, mut params) = (self.schema()?, old.clone());
            self.swap_in_real_keys(params.iter_mut())?;
            if params != old {
                self.state.pins.update(id, |pin| {
                    *pin = Pin {
                        spec: SelectionSpec { params, ..pin.spec.clone() },
                        whole: pin.whole,
                        ..Pin::default()
                    };
                    pin.fit(&schema.catalog);
                });
                self.session.loads_due += 1;
            }
        }
        Ok(())
    }

    pub fn remove_pin(&mut self, id: PinId) -> Result<()> {
        let Some(pin) = self.state.pins.remove(id) else { return Ok(()) };
        self.state.released.ids.extend(self.state.link.id.is_some().then_some(id as u64));
        self.drop_rows_of(id, &pin.spec.table, pin.whole)
    }

    /// The pin cannot be served. With `drop_rows` it starts over, should it ever be.
    pub fn fail_pin(&mut self, id: PinId, problem: Error, drop_rows: bool) -> Result<()> {
        self.rest_pin(id);
        self.session.revision += 1;
        let Some(mut pin) = self.state.pins.remove(id) else { return Ok(()) };
        if drop_rows {
            self.drop_rows_of(id, &pin.spec.table, pin.whole)?;
            (pin.load, pin.exact) = (Load::Due, false);
        }
        pin.problem = Some(problem);
        self.state.pins.insert(id, pin);
        Ok(())
    }

    /// Removes the rows that only this pin held. It must not be among the pins.
    fn drop_rows_of(&mut self, id: PinId, table: &str, whole: bool) -> Result<()> {
        self.session.revision += 1;
        self.wake_all_watchers();
        let mut keys = [self.members(id)?, self.members(-id)?].concat();
        execute(&self.db, "DELETE FROM _hotcell_members WHERE pin IN (?1, -?1)", [id])?;
        let Ok(mirror) = self.mirror(table) else { return Ok(()) };
        if whole {
            mirror.for_each(&self.db, |row| {
                keys.push(row.id.key);
                Ok(())
            })?;
        }
        for id in keys.into_iter().map(|key| mirror.id(key)) {
            self.state.decoded.remove(&id);
            if self.state.held.get(&id).is_none() {
                self.discard(&id)?;
            }
        }
        self.shrink()
    }

    pub(super) fn members(&self, id: PinId) -> Result<Vec<Key>> {
        let keys = select::<(Vec<u8>,)>(&self.db, "SELECT key FROM _hotcell_members WHERE pin = ?", [id])?;
        keys.iter().map(|(key,)| decode_key(key)).collect()
    }

    pub(super) fn set_member(&mut self, row: &RowId, pin: PinId, is_member: bool) -> Result<()> {
        let sql = match is_member {
            true => "INSERT OR IGNORE INTO _hotcell_members VALUES (?, ?, ?)",
            false => "DELETE FROM _hotcell_members WHERE name = ? AND key = ? AND pin = ?",
        };
        if execute(&self.db, sql, (&*row.table, encode_values(&row.key), pin))? > 0 {
            self.state.decoded.remove(row);
            self.wake_watchers(row);
        }
        Ok(())
    }

    /// Of the live pins, the row is now in these and in no other.
    pub(super) fn set_live_memberships(&mut self, row: &RowId, now_in: &[PinId]) -> Result<()> {
        let before = self.memberships(row)?;
        for id in before.iter().chain(now_in).filter(|id| before.contains(id) != now_in.contains(id)) {
            if self.state.pins.get(*id).is_some_and(|pin| pin.live && !pin.whole) {
                self.set_member(row, *id, now_in.contains(id))?;
            }
        }
        Ok(())
    }

    pub fn pin_state(&self, id: PinId, wanted_since_ms: u64) -> PinState {
        match self.state.pins.get(id) {
            None => {
                PinState::Failed(Error::Invalid("the pin was removed while it loaded; pin it again".into()))
            }
            Some(Pin { problem: Some(problem), .. }) => PinState::Failed(problem.clone()),
            Some(pin) if !pin.is_loaded() => PinState::Loading,
            Some(pin) if pin.live || pin.vouched_ms >= wanted_since_ms => PinState::Current,
            Some(_) => PinState::Behind,
        }
    }

    pub fn pin_rows(&self, id: PinId) -> Result<u64> {
        match self.state.pins.get(id) {
            Some(pin) if pin.whole => self.mirror(&pin.spec.table)?.count(&self.db),
            _ => Ok(select::<(i64,)>(&self.db, "SELECT count(*) FROM _hotcell_members WHERE pin = ?", [id])?
                [0]
            .0 as u64),
        }
    }

    pub fn count_pins(&self) -> u64 {
        self.state.pins.by_id.len() as u64
    }

    /// Why a pin is not kept current, if one is not.
    pub fn pin_problem(&self) -> Option<String> {
        let describe =
            |pin: &Pin| Some(format!("a pin on {:?} is stopped: {}", pin.spec.table, pin.problem.as_ref()?));
        self.state.pins.by_id.values().find_map(describe)
    }
}
