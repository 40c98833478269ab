//! Fills misses from the store or the origin, once however many requests wait for them.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};

use super::cache::{Lookup, Stored, Version};
use super::core::{Core, Failure, unavailable};
use super::journal::Cursor;
use super::state::State;
use crate::origin::Wanted;
use crate::sabotage;
use crate::schema::{Map, RowId};

/// Rows that were exact at the station's position when the fetch ended.
pub type Fetched = Arc<Map<RowId, Arc<Version>>>;
pub type Fetch = Shared<BoxFuture<'static, Result<Fetched, Failure>>>;

/// The most rows to ask of the origin at once, which stays under an upstream station's limit.
const ROWS_PER_READ: usize = 2_000;

struct Miss {
    wanted: Wanted,
    lookup: Lookup,
}

impl Core {
    /// The fetches that bring these rows: those under way, and new ones for the rest.
    pub fn fetch(self: &Arc<Core>, state: &mut State, ids: &[RowId]) -> Vec<Fetch> {
        let mut fetches: Vec<Fetch> = Vec::new();
        for chunk in ids.chunks(ROWS_PER_READ) {
            let (mut misses, mut new_ids) = (Vec::new(), Vec::new());
            for id in chunk {
                if let Some(fetch) = state.fetching.get(id) {
                    fetches
                        .extend(fetches.last().is_none_or(|last| !last.ptr_eq(fetch)).then(|| fetch.clone()));
                } else if let Some(table) = state.catalog.table(&id.table) {
                    let held = state.memory.peek(id).map(|doubted| doubted.version.row.clone());
                    let lookup = if held.is_some() { Lookup::Known(None) } else { state.behind.lookup(id) };
                    misses
                        .push(Miss { wanted: Wanted { table: table.clone(), id: id.clone(), held }, lookup });
                    new_ids.push(id.clone());
                }
            }
            if !misses.is_empty() {
                // A task of its own, so that the others who wait do not depend on the first caller staying.
                let task = tokio::spawn(self.clone().fill(misses, state.journal.clone(), state.epoch));
                let ended = |_| Err(unavailable("the station is stopping").into());
                let fetch = task.map(move |joined| joined.unwrap_or_else(ended)).boxed().shared();
                state.fetching.extend(new_ids.into_iter().map(|id| (id, fetch.clone())));
                fetches.push(fetch);
            }
        }
        fetches
    }

    async fn fill(self: Arc<Core>, misses: Vec<Miss>, since: Cursor, epoch: u64) -> Result<Fetched, Failure> {
        let ids: Vec<RowId> = misses.iter().map(|miss| miss.wanted.id.clone()).collect();
        let misses = self.consult_store(misses).await;
        let (mut stored, mut wanted) = (Vec::new(), Vec::new());
        {
            let state = self.state.lock();
            for (mut miss, found) in misses {
                if !found.as_ref().is_some_and(|found| state.is_current(&miss.id.table, found.generation)) {
                    miss.held = miss.held.or(found.as_ref().map(|found| found.row.clone()));
                    wanted.push(miss);
                }
                stored.extend(found);
            }
        }
        self.metrics.origin_reads.inc_by(wanted.len() as u64);
        self.metrics.store_hits.inc_by((ids.len() - wanted.len()) as u64);
        let read = self.read_origin(wanted, epoch).await;
        if sabotage::switched_off("fills") {
            // Long enough to be overtaken also on a busy machine.
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }

        let (mut state, now_ms) = (self.state.lock(), self.clock.now_ms());
        let overtaken: Vec<_> = since.filter(|_| !sabotage::switched_off("fills")).collect();
        ids.iter().for_each(|id| drop(state.fetching.remove(id)));
        let doubted = |id: &RowId| overtaken.iter().any(|batch| batch.doubted.contains(&id.table));
        if state.epoch != epoch || ids.iter().any(doubted) {
            return Err(Failure::Moved);
        }
        // From the least to the most recent knowledge: the store, the origin, then what overtook both.
        let mut rows: Map<RowId, (Arc<Version>, Option<u64>)> = Map::default();
        rows.extend(
            stored
                .into_iter()
                .map(|kept| (kept.row.id.clone(), (Version::new(kept.row), Some(kept.generation)))),
        );
        rows.extend(read.iter().flatten().map(|version| (version.row.id.clone(), (version.clone(), None))));
        for version in overtaken.iter().flat_map(|batch| &batch.rows) {
            if let Some(row) = rows.get_mut(&version.row.id) {
                *row = (version.clone(), None);
            }
        }
        for (id, (version, stored_generation)) in &rows {
            // Even one in doubt is kept, to be served as expired while the origin is out of reach.
            let (generation, due_ms) =
                (stored_generation.unwrap_or(state.generation), state.due_ms(id, now_ms));
            state.memory.insert(version.clone(), generation, due_ms, now_ms);
            if stored_generation.is_none() {
                state.behind.offer_row(Stored { row: version.row.clone(), generation });
            }
        }
        read.map(|_| Arc::new(rows.into_iter().map(|(id, (version, _))| (id, version)).collect()))
    }

    async fn consult_store(self: &Arc<Core>, misses: Vec<Miss>) -> Vec<(Wanted, Option<Stored>)> {
        let blocks = misses.iter().any(|miss| matches!(miss.lookup, Lookup::AskStore));
        let core = self.clone();
        let consult = move || {
            let find = |Miss { wanted, lookup }| {
                let found = match lookup {
                    Lookup::Known(known) => known.filter(|known: &Stored| known.row.table == wanted.table),
                    Lookup::AskStore => {
                        core.store.as_ref().and_then(|store| store.read(&wanted.table, &wanted.id))
                    }
                };
                (wanted, found)
            };
            misses.into_iter().map(find).collect()
        };
        if blocks { tokio::task::spawn_blocking(consult).await.unwrap_or_default() } else { consult() }
    }

    /// Reads rows, and waits until the feed has brought every change that they may include.
    pub async fn read_origin(&self, wanted: Vec<Wanted>, epoch: u64) -> Result<Vec<Arc<Version>>, Failure> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        self.reachable_epoch()?;
        let snapshot = self.origin.read(wanted).await?;
        self.catch_up(snapshot.position, epoch).await?;
        Ok(snapshot.rows.into_iter().map(Version::new).collect())
    }
}
