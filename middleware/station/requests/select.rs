//! A page of a selection.

use std::sync::Arc;

use super::{Served, bounds, put_with_rows};
use crate::origin::authority::Grant;
use crate::policy::lifetime::RowStatistics;
use crate::schema::filter::Verdict;
use crate::schema::message::{SelectReply, SelectRequest};
use crate::schema::query::Query;
use crate::schema::{Code, Freshness, Key, Map, Position, Row, Tag};
use crate::station::cache::{Terms, Version};
use crate::station::caller::Caller;
use crate::station::core::{Core, Failure};
use crate::station::gather::{Gather, Need};
use crate::station::journal::Cursor;
use crate::station::selections::{Purpose, SelectionId, Subject};
use crate::station::state::State;

const PAGE_BYTES: usize = 32 << 20;
/// After this many reads that a change overtook, the last is given as it is, as predicted.
const READS: usize = 4;

/// A page as the origin gave it.
struct Read {
    rows: Vec<Arc<Version>>,
    position: Position,
    since: Cursor,
}

impl Core {
    pub async fn select(
        self: &Arc<Core>,
        caller: &Caller,
        request: &SelectRequest,
    ) -> Result<Vec<u8>, Failure> {
        bounds::selection(&request.selection)?;
        let restored = self.prepare(request.standing.after, request.latest).await?;
        let mut gather = self.gather(caller);
        let authority = gather.authority.clone();
        let (grant, mut query) =
            (authority.grant(&request.selection.table)?, authority.query(&request.selection)?);
        let page_rows = query.limit.unwrap_or(usize::MAX).min(self.config.limits.rows);
        // One row more than the page tells whether another page follows.
        query.limit = Some(page_rows + 1);
        let subject = Subject::Page { query: query.clone(), hides_columns: grant.hides_columns() };

        let is_checked = request.latest && self.upstream.is_none();
        self.correct(|state| state.page_to_recheck(&subject, is_checked)).await?;

        let (mut read, mut reads, mut may_track) = (None::<Read>, 0, true);
        let (mut reply, rows, served) = loop {
            let attempt = |state: &mut State, gather: &mut Gather| {
                let link = state.link_for(&request.standing, caller)?;
                let mut kept = state.selections.find(&subject);
                let (rows, is_exact) = match (kept.and_then(|id| state.selections.get(id)), &read) {
                    (Some(page), _) => (page.page.clone(), true),
                    (None, None) => return Ok(None),
                    (None, Some(read)) => (read.rows.clone(), self.is_exact(state, &query, read, may_track)?),
                };
                if !is_exact && reads < READS {
                    return Ok(None);
                } else if is_exact && kept.is_none() && may_track {
                    kept = state.selections.keep_page(&subject, &grant.view, &rows, &state.catalog);
                    kept.into_iter().for_each(|id| state.start_lifetime(id, gather.now_ms));
                }
                let mut terms =
                    state.exact_terms(&grant.table.name, &RowStatistics::default(), gather.now_ms);
                terms.freshness =
                    terms.freshness.max(if is_exact { Freshness::Fresh } else { Freshness::Predicted });
                terms.lease_ms = match (link, kept) {
                    (Some(key), Some(id)) if terms.lease_ms > 0 => state.hold_page(key, request.id, id),
                    (None, Some(_)) if request.standing.link.is_none() => terms.lease_ms,
                    _ => 0,
                };
                let served =
                    state.serve_page(grant, &rows[..rows.len().min(page_rows)], &mut terms, gather.now_ms);
                let reply = SelectReply {
                    basis: state.basis(gather, &request.standing, link, restored),
                    tag: Tag::ABSENT,
                    unchanged: false,
                    freshness: terms.freshness,
                    lifetime_ms: terms.lifetime_ms,
                    lease_ms: terms.lease_ms,
                    cursor: None,
                    rows: Vec::new(),
                };
                Ok(Some((reply, rows, served)))
            };
            match self.answer(&mut gather, attempt).await {
                Ok(Some(answer)) => break answer,
                Ok(None) => (read, reads) = (Some(self.read_page(&query, gather.epoch).await?), reads + 1),
                // There is no room for the subqueries' values, but the page itself is here, and only goes uncached.
                Err(Failure::Problem(problem))
                    if problem.code == Code::Unavailable && read.is_some() && may_track =>
                {
                    may_track = false;
                }
                Err(failure) => return Err(failure),
            }
        };

        rows.iter()
            .zip(&served)
            .for_each(|(version, row)| reply.tag.add_row(&version.row.id.key, row.shown.tag));
        let has_more = rows.len() > page_rows
            || rows.iter().map(|version| version.row.bytes()).sum::<usize>() >= PAGE_BYTES;
        reply.cursor = rows[..served.len()].last().filter(|_| has_more).map(|last| query.cursor(&last.row));
        reply.unchanged = request.tag == Some(reply.tag);
        let mut out = Vec::new();
        put_with_rows(&mut out, &reply, if reply.unchanged { &[] } else { &served });
        Ok(out)
    }

    async fn read_page(&self, query: &Query, epoch: u64) -> Result<Read, Failure> {
        self.reachable_epoch()?;
        let since = self.state.lock().journal.clone();
        let snapshot = self.origin.select(query.clone(), PAGE_BYTES).await?;
        self.catch_up(snapshot.position, epoch).await?;
        Ok(Read {
            rows: snapshot.rows.into_iter().map(Version::new).collect(),
            position: snapshot.position,
            since,
        })
    }

    /// Whether the page is still what the origin would give at the station's position.
    fn is_exact(&self, state: &mut State, query: &Query, read: &Read, may_track: bool) -> Result<bool, Need> {
        let inner = match may_track {
            true => state.selections.track_subqueries(&query.filter, Purpose::Page, &state.catalog)?,
            false => Vec::new(),
        };
        let (table, inner_tables) = (&query.table.name, query.filter.tables());
        let mut latest: Map<Key, Arc<Row>> = Map::default();
        for batch in read
            .since
            .clone()
            .filter(|batch| !self.has_exact_snapshots || batch.position.seq > read.position.seq)
        {
            let touches_inner = batch.rows.iter().any(|version| inner_tables.contains(&version.row.id.table));
            if touches_inner
                || batch.doubted.iter().any(|doubted| doubted == table || inner_tables.contains(doubted))
            {
                return Ok(false);
            }
            let own = batch.rows.iter().map(|version| &version.row).filter(|row| row.id.table == *table);
            latest.extend(own.map(|row| (row.id.key.clone(), row.clone())));
        }
        let is_latest = |read: &Arc<Version>| {
            latest.remove(&read.row.id.key).is_none_or(|row| row.tag() == read.row.tag())
        };
        let beyond = query.beyond(read.rows.len(), read.rows.last().map(|last| &*last.row));
        let stays_out = |row: &Arc<Row>| {
            state.selections.verdict(&beyond, &[], row) == Verdict::Yes
                || state.selections.verdict(&query.filter, &inner, row) == Verdict::No
        };
        Ok(read.rows.iter().all(is_latest) && latest.values().all(stays_out))
    }
}

impl State {
    /// The rows of a cached page whose lifetime has ended, or that must be checked anyway. Starts its next lifetime.
    fn page_to_recheck(&mut self, subject: &Subject, must: bool) -> Vec<Arc<Row>> {
        let now_ms = self.clock.now_ms();
        let live = self.selections.find(subject).filter(|_| self.is_live(now_ms));
        let Some((id, page)) = live.and_then(|id| Some((id, self.selections.get(id)?))) else {
            return Vec::new();
        };
        if !must && page.due_ms > now_ms {
            return Vec::new();
        }
        let rows = page.page.iter().map(|version| version.row.clone()).collect();
        self.start_lifetime(id, now_ms);
        rows
    }

    /// A cached page is due to be read again when the first of its rows is.
    fn start_lifetime(&mut self, id: SelectionId, now_ms: u64) {
        let rows = self.selections.get(id).into_iter().flat_map(|page| &page.page);
        if let Some(due_ms) = rows.map(|version| self.due_ms(&version.row.id, now_ms)).min() {
            self.selections.postpone(id, due_ms);
        }
    }

    /// The rows of a page or a pin. The whole lasts no longer than its shortest-lived row.
    pub(super) fn serve_page(
        &self,
        grant: &Grant,
        rows: &[Arc<Version>],
        whole: &mut Terms,
        now_ms: u64,
    ) -> Vec<Served> {
        let serve = |version: &Arc<Version>| {
            let own = self.exact_terms(&grant.table.name, &self.statistics.get(&version.row.id), now_ms);
            whole.lifetime_ms = whole.lifetime_ms.min(own.lifetime_ms);
            let terms =
                Terms { freshness: own.freshness.max(whole.freshness), lease_ms: whole.lease_ms, ..own };
            Served { shown: version.show(grant, true), terms, held: None }
        };
        rows.iter().map(serve).collect()
    }
}
