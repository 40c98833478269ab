//! Reads cached rows again, to find what the feed missed: an incremental blob write, say.

use std::sync::Arc;

use super::core::{Core, Failure};
use super::state::State;
use crate::origin::{Batch, Feed, Wanted};
use crate::schema::{Row, RowId, Set};

/// At most this many rows whose lifetimes ended, and about this many bytes of them, are read again at a time.
const DUE_ROWS: usize = 1_000;
const DUE_BYTES: usize = 16 << 20;

impl Core {
    pub async fn recheck_due(&self) -> Result<(), Failure> {
        self.correct(|state| {
            let (now_ms, mut bytes) = (state.clock.now_ms(), 0);
            let due = state.memory.by_due().take_while(|due| due.due_ms() <= now_ms && state.is_live(now_ms));
            let fits = |row: &Arc<Row>| {
                let had_room = bytes < DUE_BYTES;
                bytes += row.bytes();
                had_room
            };
            let due: Vec<_> =
                due.take(DUE_ROWS).map(|due| due.version.row.clone()).take_while(fits).collect();
            for row in &due {
                let due_ms = state.due_ms(&row.id, now_ms);
                state.memory.postpone(&row.id, due_ms);
                state.tables.entry(row.id.table.clone()).and_modify(|table| table.outlived += 1);
            }
            due
        })
        .await
    }

    /// For a read that must be checked at the origin. An edge would only get the cached rows of its upstream.
    pub async fn recheck(self: &Arc<Core>, ids: Set<RowId>) -> Result<(), Failure> {
        if self.upstream.is_some() {
            return Ok(());
        }
        if self.store.is_some() {
            // The store's rows are served without a look at the origin, too.
            self.answer(&mut self.gather(&self.callers.edge), |state, gather| gather.rows(state, &ids))
                .await?;
        }
        self.correct(|state| ids.iter().filter_map(|id| Some(state.cached(id)?.row.clone())).collect()).await
    }

    /// Compares the versions that `pick` takes from the state with the origin's, and pushes any difference.
    pub async fn correct(&self, pick: impl FnOnce(&mut State) -> Vec<Arc<Row>>) -> Result<(), Failure> {
        let (held, since, epoch) = {
            let mut state = self.state.lock();
            (pick(&mut state), state.journal.clone(), state.epoch)
        };
        if held.is_empty() {
            return Ok(());
        }
        let wanted =
            |row: &Arc<Row>| Wanted { table: row.table.clone(), id: row.id.clone(), held: Some(row.clone()) };
        let read = self.read_origin(held.iter().map(wanted).collect(), epoch).await?;
        let missed = {
            let (mut state, now_ms) = (self.state.lock(), self.clock.now_ms());
            let overtaken: Vec<_> = since.collect();
            if state.epoch != epoch || overtaken.iter().any(|batch| !batch.doubted.is_empty()) {
                return Err(Failure::Moved);
            }
            let changed: Set<&RowId> =
                overtaken.iter().flat_map(|batch| &batch.rows).map(|version| &version.row.id).collect();
            let mut rows = Vec::new();
            for (held, version) in held.iter().zip(read).filter(|(held, _)| !changed.contains(&held.id)) {
                if state.cached(&held.id).is_none() && state.memory.peek(&held.id).is_some() {
                    // It was in doubt, so a difference is no surprise.
                    state.install(version, now_ms);
                } else if held.tag() != version.row.tag() {
                    rows.push(version.row.clone());
                }
            }
            let missed: Vec<RowId> = rows.iter().map(|row| row.id.clone()).collect();
            if missed.is_empty() {
                return Ok(());
            }
            let (position, catalog) = (state.position, state.catalog.clone());
            state.apply(Feed::Batch(Batch {
                position,
                catalog,
                rows,
                doubted: Vec::new(),
                continuous: true,
            }));
            missed
        };
        tracing::warn!("corrected {} rows whose changes the feed missed", missed.len());
        self.metrics.corrections.inc_by(missed.len() as u64);
        Ok(self.origin.announce(missed).await?)
    }
}
