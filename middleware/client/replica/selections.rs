//! Selections that were read: which rows were in each, and for how long that can be trusted.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::file::{execute, from_json, select, to_json};
use super::held::Validity;
use super::install::Arrival;
use super::recent::Subject;
use super::view::Trust;
use super::{Listing, Replica, Ticket};
use crate::client::{Error, Need, Result};
use crate::schema::message::{SelectReply, SelectRequest, SelectionSpec};
use crate::schema::query::Query;
use crate::schema::{Freshness, Key, Map, Row, RowId, Tag};

/// Pins have the ids below.
pub const FIRST_ID: u64 = 1 << 40;
/// Past either bound, the selections that were fetched longest ago are forgotten.
const MAX_SELECTIONS: usize = 2_000;
const MAX_KEYS: usize = 200_000;

/// The first rows of a selection. They are held one by one, and may be evicted.
#[derive(Serialize, Deserialize)]
struct Selection {
    /// With the limit that was asked for.
    spec: SelectionSpec,
    keys: Vec<Key>,
    tag: Tag,
    more: bool,
    validity: Validity,
}

#[derive(Default)]
pub struct Selections {
    /// With each its query, without the limit, and the tables that it reads.
    by_id: BTreeMap<u64, (Selection, Query, Vec<Arc<str>>)>,
    by_query: Map<Query, u64>,
    keys: usize,
}

impl Selections {
    fn get(&self, query: &Query) -> Option<&Selection> {
        self.by_id.get(self.by_query.get(&unlimited(query))?).map(|(selection, ..)| selection)
    }

    fn insert(&mut self, id: u64, selection: Selection, query: &Query) {
        self.keys += selection.keys.len();
        self.by_query.insert(unlimited(query), id);
        self.by_id.insert(id, (selection, unlimited(query), tables_of(query)));
    }
}

fn unlimited(query: &Query) -> Query {
    Query { limit: None, ..query.clone() }
}

fn tables_of(query: &Query) -> Vec<Arc<str>> {
    [vec![query.table.name.clone()], query.filter.tables()].concat()
}

/// A selection's request that is on its way.
pub struct AskedSelection {
    pub ticket: Ticket,
    id: u64,
    query: Query,
    spec: SelectionSpec,
    /// The rows whose tag was sent.
    held: Vec<Arc<Row>>,
}

pub enum Found {
    Listed(Listing),
    Ask(Box<(AskedSelection, SelectRequest)>),
}

impl Replica {
    pub(super) fn load_selections(&mut self) -> Result<()> {
        let Some(schema) = self.state.schema.clone() else { return Ok(()) };
        for (id, body) in select::<(i64, String)>(&self.db, "SELECT id, body FROM _hotcell_selections", [])? {
            let selection: Selection = from_json(&body)?;
            self.session.last_selection = self.session.last_selection.max(id as u64);
            match Query::parse(&selection.spec, &schema.catalog) {
                Ok(query) => self.state.selections.insert(id as u64, selection, &query),
                Err(_) => self.drop_selection(id as u64)?,
            }
        }
        Ok(())
    }

    fn save_selection(&self, id: u64) -> Result<()> {
        let Some((selection, ..)) = self.state.selections.by_id.get(&id) else { return Ok(()) };
        execute(&self.db, "REPLACE INTO _hotcell_selections VALUES (?, ?)", (id as i64, to_json(selection)?))
            .map(drop)
    }

    fn drop_selection(&mut self, id: u64) -> Result<()> {
        self.end_leases_via(id);
        if let Some((selection, query, _)) = self.state.selections.by_id.remove(&id) {
            self.state.selections.by_query.remove(&query);
            self.state.selections.keys -= selection.keys.len();
            if self.state.link.id.is_some() && self.is_leased(&selection.validity, self.now_ms()) {
                self.state.released.ids.push(id);
            }
        }
        execute(&self.db, "DELETE FROM _hotcell_selections WHERE id = ?", [id as i64]).map(drop)
    }

    fn end_leases_via(&mut self, id: u64) {
        let Some((selection, query, _)) = self.state.selections.by_id.get(&id) else { return };
        let rows =
            selection.keys.iter().map(|key| RowId { table: query.table.name.clone(), key: key.clone() });
        let covered: Vec<RowId> =
            rows.filter(|row| self.state.held.get(row).is_some_and(|held| held.via == id)).collect();
        covered.iter().for_each(|row| self.end_lease(row, false));
    }

    /// The selection has changed. Its rows may not have, but nobody will say so any more.
    pub(super) fn end_selection(&mut self, id: u64) -> Result<()> {
        self.end_leases_via(id);
        match self.state.selections.by_id.get_mut(&id) {
            Some((selection, ..)) if !selection.validity.changed => {
                selection.validity =
                    Validity { seq: selection.validity.seq, changed: true, ..Validity::default() };
                self.save_selection(id)
            }
            _ => Ok(()),
        }
    }

    fn selections_where(&self, wanted: impl Fn(&Selection, &[Arc<str>]) -> bool) -> Vec<u64> {
        let all = self.state.selections.by_id.iter();
        all.filter(|(_, (selection, _, tables))| wanted(selection, tables)).map(|(id, _)| *id).collect()
    }

    pub(super) fn doubt_selections(&mut self, is_doubted: impl Fn(&str) -> bool) -> Result<()> {
        let ids = self.selections_where(|_, tables| tables.iter().any(|table| is_doubted(table)));
        ids.into_iter().try_for_each(|id| self.end_selection(id))
    }

    pub(super) fn forget_selection_positions(&mut self) -> Result<()> {
        for (selection, ..) in self.state.selections.by_id.values_mut() {
            selection.validity = Validity::default();
        }
        self.doubt_selections(|_| true)
    }

    /// Forgets the selections that have lost a row to eviction.
    pub(super) fn drop_broken_selections(&mut self) -> Result<()> {
        let ids = self.selections_where(|selection, tables| {
            let is_held = |key: &Key| {
                self.state.held.get(&RowId { table: tables[0].clone(), key: key.clone() }).is_some()
            };
            !selection.keys.iter().all(is_held)
        });
        ids.into_iter().try_for_each(|id| self.drop_selection(id))
    }

    /// The origin's versions of a selection's rows, and whether they are still those that were in it.
    /// A row that has gone from the replica since is left out.
    fn rows_of(&mut self, query: &Query) -> Result<Option<(Vec<Arc<Row>>, bool)>> {
        let Some((keys, tag)) = self.state.selections.get(query).map(|held| (held.keys.clone(), held.tag))
        else {
            return Ok(None);
        };
        let (mut rows, mut own) = (Vec::with_capacity(keys.len()), Tag::ABSENT);
        for key in keys {
            if let Some(row) = self.base(&RowId { table: query.table.name.clone(), key })? {
                own.add_row(&row.id.key, row.tag());
                rows.push(row);
            }
        }
        Ok(Some((rows, own == tag)))
    }

    /// How many rows to ask for, so that the page is still full once pending writes have taken some out.
    fn limit_to_ask(&self, query: &Query) -> Result<Option<usize>> {
        let pending = self.state.pending.keys().filter(|id| id.table == query.table.name).count();
        let most = self.schema()?.limits.rows;
        Ok(query.limit.map(|limit| limit.saturating_add(pending).max(1)).filter(|limit| *limit < most))
    }

    /// The selection from its own cache, unless that is worse than `worst` and not settled.
    fn list_cached(&mut self, query: &Query, worst: Freshness) -> Result<Option<Listing>> {
        let Some(held) = self.state.selections.get(query) else { return Ok(None) };
        let (more, asked, seq) = (held.more, held.spec.limit, held.validity.seq);
        let mut trust = self.trust_in(&held.validity, self.now_ms());
        if !trust.settled && trust.freshness > worst {
            return Ok(None);
        }
        let Some((rows, is_intact)) = self.rows_of(query)? else { return Ok(None) };
        let mut newer = Vec::new();
        if !trust.settled {
            // Nobody tells an unvouched selection of changes, so what the replica has learned since is laid over it.
            newer = self.state.held.ids_where(&query.table.name, |_, held| held.validity.seq > seq);
            if rows.iter().any(|row| self.state.held.get(&row.id).is_some_and(|held| held.validity.changed)) {
                trust = Trust::NONE;
            }
        }
        if !is_intact {
            trust = Trust::NONE;
            newer.extend(rows.iter().map(|row| row.id.clone()));
        }
        let listing = self.lay_over_page(query, rows, more, newer, trust)?;
        let is_short = more && query.limit.is_none_or(|limit| listing.rows.len() < limit);
        let could_be_longer = asked.is_some_and(|asked| {
            self.limit_to_ask(query).is_ok_and(|to_ask| to_ask.is_none_or(|to_ask| to_ask > asked))
        });
        Ok((!(is_short && could_be_longer) || worst == Freshness::Expired).then_some(listing))
    }

    /// The best that the replica has for a selection, if that is settled or no worse than `worst`.
    pub fn list(&mut self, query: &Query, worst: Freshness) -> Result<Option<Listing>> {
        self.lay_pending()?;
        let good_enough = |listing: &Listing| listing.trust.settled || listing.trust.freshness <= worst;
        let best = match self.list_pinned(query, worst)? {
            Some(pinned) if pinned.trust.settled => Some(pinned),
            pinned => pinned
                .into_iter()
                .chain(self.list_cached(query, worst)?)
                .min_by_key(|listing| listing.trust.freshness),
        };
        let now_ms = self.now_ms();
        best.iter().flat_map(|listing| &listing.rows).for_each(|row| self.touch(&row.id, now_ms));
        Ok(best.filter(good_enough))
    }

    /// The query, for the tables as they are now.
    pub fn refit(&self, query: Query) -> Result<Query> {
        let schema = self.schema()?;
        let is_current =
            schema.catalog.table(&query.table.name).is_some_and(|table| Arc::ptr_eq(table, &query.table));
        Ok(if is_current { query } else { Query::parse(&query.to_spec(), &schema.catalog)? })
    }

    pub fn find(&mut self, query: &Query, need: Need) -> Result<Found> {
        if let Some(listing) = need.worst().map(|worst| self.list(query, worst)).transpose()?.flatten() {
            return Ok(Found::Listed(listing));
        }
        let mut limit = self.limit_to_ask(query)?;
        let mut tag = None;
        let held = self.rows_of(query)?.filter(|(_, is_intact)| *is_intact).map(|(rows, _)| rows);
        if let Some(old) = self.state.selections.get(query) {
            limit = limit.zip(old.spec.limit).map(|(limit, old)| limit.max(old));
            tag = held.as_ref().map(|_| old.tag);
        }
        self.session.last_selection += 1;
        let (id, ticket, spec) =
            (self.session.last_selection, self.ticket(), Query { limit, ..query.clone() }.to_spec());
        let (standing, latest) = (ticket.standing.clone(), need == Need::Latest);
        let request = SelectRequest { selection: spec.clone(), standing, id, tag, latest };
        let asked = AskedSelection { ticket, id, query: query.clone(), spec, held: held.unwrap_or_default() };
        Ok(Found::Ask(Box::new((asked, request))))
    }

    /// Installs a selection's reply, and returns it as an answer. `None` means that it must be asked again.
    /// If it `is_late`, the rows that the replica has taken in since are laid over it.
    pub fn receive_selection(
        &mut self,
        asked: AskedSelection,
        reply: SelectReply,
        is_late: bool,
    ) -> Result<Option<Listing>> {
        let AskedSelection { ticket, id, query, spec, held } = asked;
        if !self.admit(&ticket, &reply.basis)? {
            return Ok(None);
        }
        let table = self.mirror(&query.table.name)?.table.clone();
        let arrivals: Vec<Arrival> = match reply.unchanged {
            true => held.into_iter().map(|row| self.as_before(row, &reply)).collect(),
            false => {
                reply.rows.into_iter().map(|wire| Arrival::new(&table, wire, None)).collect::<Result<_>>()?
            }
        };
        let mut own = Tag::ABSENT;
        arrivals.iter().for_each(|arrival| own.add_row(&arrival.row.id.key, arrival.row.tag()));
        if own != reply.tag {
            return Err(Error::Unavailable(
                "the selection's rows do not match its tag; check for a proxy that caches".into(),
            ));
        }
        let place = self.place(&ticket, &reply.basis)?;
        let (recent, tables) = (&self.state.recent, tables_of(&query));
        let overtaken = recent.ended(&Subject::Selection(id), place)
            || tables.iter().any(|table| {
                recent.ended(&Subject::Table(table.clone()), place) || self.was_doubted(table, None, place)
            });
        let mut validity = self.validity(&table.name, reply.freshness, reply.lease_ms, place);
        if overtaken || !self.follows_tables(tables.iter()) {
            (validity.term, validity.until_ms) = (0, 0);
        }
        validity.changed = overtaken && place.event.is_some();
        validity.lifetime_ms = if reply.freshness == Freshness::Expired { 0 } else { reply.lifetime_ms };
        let rows: Vec<Arc<Row>> = arrivals.iter().map(|arrival| arrival.row.clone()).collect();
        let is_latest = self.state.selections.get(&query).is_none_or(|old| old.validity.seq <= validity.seq);
        // With no lease on offer, the page may be older than its position: it is an answer, but is not held.
        let is_exact = reply.freshness == Freshness::Fresh || reply.lease_ms > 0;
        if is_latest && is_exact {
            if let Some(old) = self.state.selections.by_query.get(&unlimited(&query)) {
                self.drop_selection(*old)?;
            }
            let keys = rows.iter().map(|row| row.id.key.clone()).collect();
            self.keep_selection(
                id,
                Selection { spec, keys, tag: own, more: reply.cursor.is_some(), validity },
                &query,
            )?;
        }
        let by_link = self.state.link.broadcast.is_none();
        for arrival in arrivals.into_iter().filter(|_| is_exact) {
            let lease_ms = if is_latest && validity.term != 0 { reply.lease_ms } else { 0 };
            let freshness = arrival.freshness.max(reply.freshness);
            self.install(
                Arrival { via: if by_link { id } else { 0 }, lease_ms, freshness, ..arrival },
                place,
            )?;
        }
        let mut trust =
            if validity.changed { Trust::NONE } else { Trust { freshness: reply.freshness, ..Trust::FULL } };
        let newer = if is_late && validity.term == 0 {
            self.state.recent.installed_after(&table.name, place)
        } else {
            Vec::new()
        };
        if !newer.is_empty() {
            trust = trust.unvouched();
        }
        self.lay_over_page(&query, rows, reply.cursor.is_some(), newer, trust).map(Some)
    }

    /// A row of a selection that has not changed.
    fn as_before(&self, row: Arc<Row>, reply: &SelectReply) -> Arrival {
        let updated_at_us = self.state.held.get(&row.id).and_then(|held| held.updated_at_us);
        Arrival { freshness: reply.freshness, updated_at_us, ..Arrival::bare(row, reply.lifetime_ms) }
    }

    fn keep_selection(&mut self, id: u64, selection: Selection, query: &Query) -> Result<()> {
        while (self.state.selections.by_id.len() >= MAX_SELECTIONS || self.state.selections.keys > MAX_KEYS)
            && let Some(oldest) = self.state.selections.by_id.keys().next()
        {
            self.drop_selection(*oldest)?;
        }
        self.state.selections.insert(id, selection, query);
        self.save_selection(id)
    }
}
