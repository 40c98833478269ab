//! A selection's rows as the app sees them: from a pin or a page, with pending writes laid over.

use std::cmp::Ordering;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::view::Trust;
use super::{Replica, View};
use crate::client::Result;
use crate::schema::filter::{Filter, NoSets, Verdict};
use crate::schema::query::Query;
use crate::schema::{Freshness, Map, Row, RowId, Set, Tag, Value};

#[derive(Clone, Debug)]
pub struct Listing {
    pub rows: Vec<Arc<Row>>,
    /// Set if more rows follow: the row after which they do.
    pub goes_on_after: Option<Arc<Row>>,
    pub trust: Trust,
    /// Those of `rows` that are pending.
    pub pending: Vec<View>,
    /// A pending write has taken one of the origin's rows out.
    pub lacks_rows: bool,
}

impl Listing {
    /// The selection's tag, over the rows that are not pending.
    pub fn tag(&self) -> Tag {
        let pending: Set<&RowId> = self.pending.iter().map(|view| &view.row.id).collect();
        let mut tag = Tag::ABSENT;
        self.rows
            .iter()
            .filter(|row| !pending.contains(&row.id))
            .for_each(|row| tag.add_row(&row.id.key, row.tag()));
        tag
    }

    /// Tests whether a place in the query's order lies between the page's two ends.
    fn span<'a>(&self, query: &'a Query) -> impl Fn(&[Value]) -> bool + use<'a> {
        let end = self.goes_on_after.as_ref().map(|last| query.cursor_values(last));
        move |place| {
            query.after.as_ref().is_none_or(|after| compare(query, place, after).is_gt())
                && end.as_ref().is_none_or(|end| compare(query, place, end).is_le())
        }
    }

    fn cut_to(&mut self, limit: Option<usize>) {
        if let Some(limit) = limit.filter(|limit| self.rows.len() > *limit) {
            self.rows.truncate(limit);
            self.goes_on_after = self.rows.last().cloned();
        }
    }
}

/// Compares two places in a query's order, each as [`Query::cursor_values`] gives it.
fn compare(query: &Query, left: &[Value], right: &[Value]) -> Ordering {
    let table = &query.table;
    let collation =
        |name: &str| table.column_index(name).map(|index| table.columns[index].collation).unwrap_or_default();
    let ordered = query.order.iter().map(|order| (collation(&order.column), order.descending));
    let sorts = ordered.chain((0..table.key.len()).map(|part| (table.key_collation(part), false)));
    let mut orderings = sorts.zip(left.iter().zip(right)).map(|((collation, descending), (left, right))| {
        if descending { collation.compare(right, left) } else { collation.compare(left, right) }
    });
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}

impl Replica {
    /// Whether a version that the origin has yet to see matches the filter, as far as the replica can tell.
    fn would_match(&self, query: &Query, row: &Row, matched_before: bool) -> Result<bool> {
        match query.filter.matches(row, &NoSets) {
            Verdict::Unsure => {}
            verdict => return Ok(verdict == Verdict::Yes),
        }
        let is_whole = |table: &Arc<str>| self.state.pins.whole(table).is_some_and(|pin| pin.is_loaded());
        if matched_before && !query.filter.tables().iter().all(is_whole) {
            return Ok(true);
        }
        let (mirror, schema, mut found) = (self.mirror(&row.id.table)?, self.schema()?, false);
        let filter =
            query.filter.clone().and(Filter::key_in(&query.table, std::slice::from_ref(&row.id.key)));
        self.db.execute_batch("SAVEPOINT trial")?;
        mirror.put(&self.db, row)?;
        mirror.search(
            &self.db,
            &Query { filter, ..Query::all(query.table.clone()) },
            &schema.catalog,
            |_| {
                found = true;
                Ok(ControlFlow::Break(()))
            },
        )?;
        self.db.execute_batch("ROLLBACK TO trial; RELEASE trial")?;
        Ok(found)
    }

    /// Puts other versions of some rows into a listing, where they belong. The listing keeps its own order,
    /// which is the origin's.
    pub fn merge(&self, query: &Query, listing: &mut Listing, versions: Map<RowId, Arc<Row>>) -> Result<()> {
        if !versions.is_empty() {
            let listed: Set<&RowId> = listing.rows.iter().map(|row| &row.id).collect();
            let (spans, mut entering) = (listing.span(query), Vec::new());
            for row in versions.values() {
                let place = query.cursor_values(row);
                if spans(&place) && self.would_match(query, row, listed.contains(&row.id))? {
                    entering.push((place, row.clone()));
                }
            }
            entering.sort_by(|(left, _), (right, _)| compare(query, left, right));
            let mut entering = entering.into_iter().peekable();
            for row in
                std::mem::take(&mut listing.rows).into_iter().filter(|row| !versions.contains_key(&row.id))
            {
                while let Some((_, earlier)) =
                    entering.next_if(|(place, _)| compare(query, place, &query.cursor_values(&row)).is_lt())
                {
                    listing.rows.push(earlier);
                }
                listing.rows.push(row);
            }
            listing.rows.extend(entering.map(|(_, row)| row));
        }
        listing.cut_to(query.limit);
        Ok(())
    }

    /// A page of the origin's rows, with the pending rows of its table, and the `newer` ones, laid over it.
    pub(super) fn lay_over_page(
        &mut self,
        query: &Query,
        rows: Vec<Arc<Row>>,
        more: bool,
        mut newer: Vec<RowId>,
        trust: Trust,
    ) -> Result<Listing> {
        newer.extend(self.state.pending.keys().filter(|id| id.table == query.table.name).cloned());
        let mut versions = Map::default();
        for id in newer {
            versions.extend(self.view(&id)?.map(|view| (id, view.row)));
        }
        let covered = rows.iter().filter(|row| self.state.pending.contains_key(&row.id)).cloned().collect();
        let mut listing = Listing {
            goes_on_after: rows.last().filter(|_| more).cloned(),
            rows,
            trust,
            pending: Vec::new(),
            lacks_rows: false,
        };
        self.merge(query, &mut listing, versions)?;
        self.note_pending(query, listing, covered)
    }

    /// `covered` has the origin's rows that may match the query, and have a pending write laid over them.
    fn note_pending(
        &mut self,
        query: &Query,
        mut listing: Listing,
        covered: Vec<Arc<Row>>,
    ) -> Result<Listing> {
        for row in &listing.rows {
            if self.state.pending.contains_key(&row.id)
                && let Some(view) = self.view(&row.id)?
            {
                if view.is_ambiguous() {
                    listing.trust = listing.trust.and(view.trust);
                }
                if self.may_be_doubled(&row.id) {
                    listing.trust = listing.trust.unvouched();
                }
                listing.pending.push(view);
            }
        }
        if !covered.is_empty() {
            let shown: Set<&RowId> = listing.pending.iter().map(|view| &view.row.id).collect();
            let spans = listing.span(query);
            listing.lacks_rows =
                covered.iter().any(|row| !shown.contains(&row.id) && spans(&query.cursor_values(row)));
        }
        Ok(listing)
    }

    /// The selection from a pin that has all of its rows, unless that is worse than `worst` and not settled.
    pub(super) fn list_pinned(&mut self, query: &Query, worst: Freshness) -> Result<Option<Listing>> {
        let (schema, now_ms, pins) = (self.schema()?, self.now_ms(), &self.state.pins);
        let (table, subqueried) = (&query.table.name, query.filter.tables());
        let trust_in_whole =
            |table| pins.whole(table).filter(|pin| pin.is_loaded()).map(|pin| self.trust_in_pin(pin, now_ms));
        let mut tables = subqueried.iter().chain([table]);
        let whole = tables.try_fold(Trust::FULL, |trust, table| Some(trust.and(trust_in_whole(table)?)));
        let filtered =
            pins.on(table).filter(|(_, pin)| pin.is_loaded() && !pin.whole).filter_map(|(id, pin)| {
                let rest =
                    query.filter.beyond(pin.filter.as_ref()?).filter(|rest| rest.tables().is_empty())?;
                Some((
                    self.trust_in_pin(pin, now_ms),
                    Some((id, pin.since.map_or(0, |since| since.seq), rest)),
                ))
            });
        let sources = whole.map(|trust| (trust, None)).into_iter().chain(filtered);
        let (trust, filtered) = sources.min_by_key(|(trust, _)| (trust.freshness, !trust.settled)).unzip();
        let is_exact =
            subqueried.iter().chain([table]).all(|table| schema.catalog.compares_as_a_replica(table));
        let trust = trust.map(|trust| if is_exact { trust } else { trust.unvouched() });
        let Some(trust) = trust.filter(|trust| trust.settled || trust.freshness <= worst) else {
            return Ok(None);
        };
        let mut local = Query { limit: query.limit.map(|limit| limit.saturating_add(1)), ..query.clone() };
        let (mut by_membership, mut since) = (None, 0);
        if let Some((id, position, rest)) = filtered.flatten() {
            (by_membership, since, local.limit) = (Some(id), position, None);
            if !is_exact || !subqueried.is_empty() {
                local.filter = rest;
            }
        }
        // Nobody tells an unvouched pin of changes, so rows that were read or committed since are judged here.
        let is_newer = |id: &RowId| {
            !trust.settled && self.state.held.get(id).is_some_and(|held| held.validity.seq > since)
        };
        let mut found = Vec::new();
        let mut members = 0;
        self.mirror(table)?.search(&self.db, &local, &schema.catalog, |row| {
            let is_member = by_membership
                .map_or(Ok(true), |pin| self.memberships(&row.id).map(|pins| pins.contains(&pin)))?;
            let is_in_doubt =
                by_membership.is_some() && (self.state.pending.contains_key(&row.id) || is_newer(&row.id));
            members += usize::from(is_member && !is_in_doubt);
            found.extend((is_member || is_in_doubt).then_some((row, is_member, is_in_doubt)));
            Ok(if query.limit.is_some_and(|limit| members > limit) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        let mut listing =
            Listing { rows: Vec::new(), goes_on_after: None, trust, pending: Vec::new(), lacks_rows: false };
        for (row, is_member, is_in_doubt) in found {
            if !is_in_doubt || self.would_match(query, &row, is_member)? {
                listing.rows.push(Arc::new(row));
            }
        }
        listing.cut_to(query.limit);
        let may_match = |row: &Arc<Row>| {
            row.id.table == *table
                && row.values.is_some()
                && query.filter.matches(row, &NoSets) != Verdict::No
        };
        let bases = self.state.pending.values().filter_map(|pending| pending.base.as_ref());
        let covered = bases.filter(|row| may_match(row)).cloned().collect();
        self.note_pending(query, listing, covered).map(Some)
    }
}
