//! What has yet to be written to the store. Together with the store, it is exact at the station's position.

use std::sync::Arc;

use super::Stored;
use crate::policy::lifetime::RowStatistics;
use crate::schema::{Map, RowId};

/// Past this, the store has fallen behind for good, and is emptied rather than left with stale rows.
const MAX_BYTES: usize = 128 << 20;
const ENTRY_BYTES: usize = 150;
/// Rows that were only fetched may wait up to a quarter of the memory budget, and always up to this much.
const MIN_OFFERED_BYTES: usize = 8 << 20;

#[derive(Debug, Default)]
pub struct Unwritten {
    /// `None` removes the row from the store.
    pub rows: Map<RowId, Option<Stored>>,
    pub statistics: Map<RowId, RowStatistics>,
    /// Some changes were not recorded, so no row in the store can be trusted.
    pub wipe: bool,
    bytes: usize,
}

#[derive(Debug)]
pub struct Behind {
    has_store: bool,
    max_offered_bytes: usize,
    waiting: Unwritten,
    writing: Arc<Unwritten>,
}

pub enum Lookup {
    Known(Option<Stored>),
    AskStore,
}

impl Behind {
    pub fn new(has_store: bool, memory_bytes: usize) -> Behind {
        let max_offered_bytes = (memory_bytes / 4).clamp(MIN_OFFERED_BYTES, MAX_BYTES / 2);
        Behind { has_store, max_offered_bytes, waiting: Unwritten::default(), writing: Arc::default() }
    }

    pub fn put_row(&mut self, id: &RowId, stored: Option<Stored>) {
        if self.has_store {
            let bytes =
                |stored: &Option<Stored>| ENTRY_BYTES + stored.as_ref().map_or(0, |kept| kept.row.bytes());
            self.waiting.bytes += bytes(&stored);
            self.waiting.bytes -= self.waiting.rows.insert(id.clone(), stored).as_ref().map_or(0, bytes);
            if self.waiting.bytes > MAX_BYTES {
                self.waiting = Unwritten { wipe: true, ..Unwritten::default() };
            }
        }
    }

    /// For a row that has not changed, which the store can do without while it is behind.
    pub fn offer_row(&mut self, stored: Stored) {
        if self.waiting.bytes < self.max_offered_bytes {
            self.put_row(&stored.row.id.clone(), Some(stored));
        }
    }

    pub fn put_statistics(&mut self, id: &RowId, statistics: RowStatistics) {
        if self.has_store {
            self.waiting.statistics.insert(id.clone(), statistics);
        }
    }

    pub fn lookup(&self, id: &RowId) -> Lookup {
        for layer in [&self.waiting, &self.writing] {
            match layer.rows.get(id) {
                Some(stored) => return Lookup::Known(stored.clone()),
                None if layer.wipe || !self.has_store => return Lookup::Known(None),
                None => {}
            }
        }
        Lookup::AskStore
    }

    /// Has the store emptied, and not consulted until it is.
    pub fn distrust_store(&mut self) {
        self.waiting.wipe = true;
    }

    /// The share that is used of the room for offered rows.
    pub fn fullness(&self) -> f64 {
        self.waiting.bytes as f64 / self.max_offered_bytes as f64
    }

    pub fn begin_write(&mut self) -> Arc<Unwritten> {
        self.writing = Arc::new(std::mem::take(&mut self.waiting));
        self.writing.clone()
    }

    pub fn end_write(&mut self, succeeded: bool) {
        self.writing = Arc::default();
        self.waiting.wipe |= !succeeded;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::Row;
    use crate::schema::table::tests::table;

    #[test]
    fn fetched_rows_wait_only_within_their_room_but_every_change_is_noted() {
        let table = table("t", &[("id", "INTEGER"), ("text", "TEXT")]);
        let stored = |id: i64| {
            let row = Row::present(table.clone(), vec![id.into(), "x".repeat(1 << 20).into()]);
            Stored { row: Arc::new(row), generation: 0 }
        };
        let mut behind = Behind::new(true, 0);
        (0..200).for_each(|id| behind.offer_row(stored(id)));
        let changed = stored(200).row.id.clone();
        behind.put_row(&changed, None);
        assert!(matches!(behind.lookup(&changed), Lookup::Known(None)));
        let unwritten = behind.begin_write();
        assert_eq!((unwritten.rows.len(), unwritten.wipe), (MIN_OFFERED_BYTES / (1 << 20) + 1, false));
    }
}
