//! Settles a selection by scanning the origin.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::queue::Line;
use super::{InnerSets, MEMBER_BYTES, Member, SelectionId, Selections, Subject};
use crate::origin::authority::Authority;
use crate::schema::filter::Filter;
use crate::schema::query::Query;
use crate::schema::{Key, Map, Problem, Row, RowId, Set};
use crate::station::core::{Core, Failure, unavailable};
use crate::station::gather::{Gather, Need};
use crate::station::links::Notices;
use crate::station::state::State;

const CONCURRENT_SCANS: usize = 8;
const SCANS_PER_REQUEST: usize = 2;
const PAGE_ROWS: usize = 5_000;
const PAGE_BYTES: usize = 4 << 20;
/// An open pin with more rows than this keeps no members.
const WIDE_ROWS: usize = 20_000;
/// When more rows than this enter or leave at once, holders are told to sync instead.
const MAX_TOLD_ROWS: usize = 10_000;
/// How long a selection may go on being stirred before its holders are told to sync.
const SETTLE_WITHIN: Duration = Duration::from_secs(10);

/// One pass over the origin.
struct Scan {
    query: Query,
    stirred: u64,
    /// The keys in question, when not the whole selection.
    only: Option<Set<Key>>,
    may_go_wide: bool,
}

impl Core {
    pub async fn run_scans(self: Arc<Core>) {
        let wanted = self.state.lock().selections.queue.wanted();
        let slots = Arc::new(Semaphore::new(CONCURRENT_SCANS));
        loop {
            wanted.notified().await;
            let (single, lines) = self.state.lock().selections.queue.take();
            for id in single {
                tokio::spawn(self.clone().settle(id, slots.clone()));
            }
            for line in lines {
                tokio::spawn(self.clone().settle_line(line, slots.clone()));
            }
        }
    }

    async fn settle_line(self: Arc<Core>, line: Line, slots: Arc<Semaphore>) {
        let _turn = line.take_turn().await;
        let mut waiting = line.selections.clone().into_iter();
        let wanted = std::iter::from_fn(|| if line.is_abandoned() { None } else { waiting.next() });
        stream::iter(wanted)
            .for_each_concurrent(SCANS_PER_REQUEST, |id| self.clone().settle(id, slots.clone()))
            .await;
        if waiting.len() > 0 {
            // Another request that waits for one of these begins it anew.
            let (mut state, mut notices) = (self.state.lock(), Notices::default());
            waiting.for_each(|id| state.selections.remove(id, None, &mut notices));
            state.confirm(notices);
            self.progress.send_replace(());
        }
    }

    async fn settle(self: Arc<Core>, id: SelectionId, slots: Arc<Semaphore>) {
        let mut deadline = None;
        let failure = loop {
            match self.scan_once(id, &slots).await {
                Ok(true) => break None,
                Err(failure) => break Some(Problem::from(failure)),
                Ok(false)
                    if Instant::now() < *deadline.get_or_insert_with(|| Instant::now() + SETTLE_WITHIN) => {}
                Ok(false) => {
                    break Some(unavailable("the selection changes faster than it can be read; try again"));
                }
            }
        };
        if let Some(problem) = failure {
            let (mut state, mut notices) = (self.state.lock(), Notices::default());
            state.selections.remove(id, Some(&problem), &mut notices);
            state.confirm(notices);
        }
        self.progress.send_replace(());
    }

    /// Returns whether the selection needs no more scans.
    async fn scan_once(self: &Arc<Core>, id: SelectionId, slots: &Semaphore) -> Result<bool, Failure> {
        let inner_settled = |state: &mut State| {
            let selections = &state.selections;
            selections
                .all
                .get(&id)
                .is_none_or(|own| own.inner.iter().all(|(_, id)| selections.is_settled(*id)))
                .then_some(())
        };
        self.until(SETTLE_WITHIN, inner_settled).await;
        let _slot = slots.acquire().await;
        let (scan, mut gather) = {
            let mut state = self.state.lock();
            if inner_settled(&mut state).is_none() {
                return Ok(false);
            }
            let Some(scan) = state.selections.begin_scan(id) else { return Ok(true) };
            (scan, Gather::begin(&state, Arc::<Authority>::default()))
        };
        let table = scan.query.table.name.clone();
        gather.follow(&table);

        let mut seen: Map<Key, Member> = Map::default();
        let mut ended = None;
        let visit = |rows: Vec<Arc<Row>>| {
            let selections = &mut self.state.lock().selections;
            let Some(selection) = selections.all.get(&id) else { return ControlFlow::Break(()) };
            let purpose = selection.purpose;
            seen.extend(rows.iter().map(|row| (row.id.key.clone(), selection.member(row))));
            if scan.may_go_wide && seen.len() > WIDE_ROWS {
                selections.go_wide(id);
                ended = Some(Ok(true));
            } else if let Err(problem) = selections.make_room(seen.len() * 2 * MEMBER_BYTES, purpose) {
                ended = Some(Err(problem.into()));
            }
            if ended.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.scan(scan.query.clone(), gather.epoch, visit).await?;
        match ended {
            Some(ended) => ended,
            None => {
                self.answer(&mut gather, |state, gather| finish_scan(state, gather, id, &scan, &seen)).await
            }
        }
    }

    /// Visits a query's rows in key order, a page at a time. The feed has reached each page's position.
    pub async fn scan(
        &self,
        mut query: Query,
        epoch: u64,
        mut visit: impl FnMut(Vec<Arc<Row>>) -> ControlFlow<()>,
    ) -> Result<(), Failure> {
        loop {
            let (rows, more) = self.next_page(&mut query, epoch).await?;
            if visit(rows).is_break() || !more {
                return Ok(());
            }
        }
    }

    /// Reads the page after the query's cursor and moves that on. Also says whether more rows may follow.
    pub async fn next_page(&self, query: &mut Query, epoch: u64) -> Result<(Vec<Arc<Row>>, bool), Failure> {
        self.reachable_epoch()?;
        query.limit = Some(PAGE_ROWS);
        let page = self.origin.select(query.clone(), PAGE_BYTES).await?;
        self.catch_up(page.position, epoch).await?;
        query.after = page.rows.last().map(|last| query.cursor_values(last));
        let more = page.rows.len() == PAGE_ROWS
            || page.rows.iter().map(|row| row.bytes()).sum::<usize>() >= PAGE_BYTES;
        Ok((page.rows, more))
    }
}

/// Takes from the scan only the rows that have not changed since it began: the feed has dealt with the others.
fn finish_scan(
    state: &mut State,
    gather: &mut Gather,
    id: SelectionId,
    scan: &Scan,
    seen: &Map<Key, Member>,
) -> Result<bool, Need> {
    let Some(selection) = state.selections.all.get(&id) else { return Ok(true) };
    let inner_settled = selection.inner.iter().all(|(_, inner)| state.selections.is_settled(*inner));
    let Some(members) =
        selection.members.as_ref().filter(|_| selection.stirred == scan.stirred && inner_settled)
    else {
        return Ok(false);
    };
    let row_id = |key: &Key| RowId { table: scan.query.table.name.clone(), key: key.clone() };
    let in_question = |key: &&Key| scan.only.as_ref().is_none_or(|only| only.contains(key));
    let entered = seen.iter().filter(|(key, member)| members.get(key) != Some(member)).map(|(key, _)| key);
    let left = members.keys().filter(in_question).filter(|key| !seen.contains_key(key));
    let differing: Vec<RowId> =
        entered.chain(left).map(row_id).filter(|id| !gather.changed.contains(id)).collect();

    let mut notices = Notices::default();
    let is_told = !selection.holders.is_empty() && selection.values.is_none();
    if is_told && differing.len() > MAX_TOLD_ROWS {
        state.selections.remove(id, None, &mut notices);
        state.confirm(notices);
        return Ok(true);
    }
    let versions = if is_told { gather.rows(state, &differing)? } else { Vec::new() };
    for (index, row) in differing.iter().enumerate() {
        state.selections.mend(id, &row.key, seen.get(&row.key).cloned(), versions.get(index), &mut notices);
    }
    let Some(selection) = state.selections.all.get_mut(&id) else { return Ok(true) };
    selection.scanned = scan.stirred;
    selection.unsure.retain(|key| !in_question(&key) || gather.changed.contains(&row_id(key)));
    let settled = selection.unsure.is_empty();
    if settled {
        state.selections.unsettled.remove(&id);
    }
    state.confirm(notices);
    Ok(settled)
}

impl Selections {
    fn begin_scan(&mut self, id: SelectionId) -> Option<Scan> {
        self.reindex(id);
        let selection = self.all.get(&id)?;
        let table = &selection.table;
        // With the subqueries' values spelled out, the scan cannot see them in some passing state.
        let mut filter = selection.filter().inline_subqueries(&InnerSets(self, &selection.inner));
        let only = (selection.stirred == selection.scanned).then(|| selection.unsure.clone());
        if let Some(keys) = &only {
            filter = Filter::key_in(table, &keys.iter().cloned().collect::<Vec<_>>()).and(filter);
        }
        let is_open = matches!(selection.subject, Subject::Pin { open: true, .. });
        let may_go_wide = is_open && selection.inner.is_empty() && selection.scanned == 0;
        Some(Scan {
            query: Query { filter, ..Query::all(table.clone()) },
            stirred: selection.stirred,
            only,
            may_go_wide,
        })
    }

    fn go_wide(&mut self, id: SelectionId) {
        let members = self.all.get(&id).and_then(|selection| selection.members.as_ref());
        let keys: Vec<Key> = members.into_iter().flat_map(Map::keys).cloned().collect();
        keys.iter().for_each(|key| _ = self.set_member(id, key, None));
        self.all.entry(id).and_modify(|selection| selection.members = None);
        self.unsettled.remove(&id);
        self.reindex(id);
    }
}
