//! What has yet to be written to the store. Together with the store, it is exact at the station's position.

use std::sync::Arc;

use super::Stored;
use crate::policy::lifetime::RowStatistics;
use crate::schema::{Map, RowId};

/// Past this, the store has fallen behind for good, and is emptied rather than left with stale rows.
const MAX_BYTES: usize = 128 << 20;
const ENTRY_BYTES: usize = 150;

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
    waiting: Unwritten,
    writing: Arc<Unwritten>,
}

pub enum Lookup {
    Known(Option<Stored>),
    AskStore,
}

impl Behind {
    pub fn new(has_store: bool) -> Behind {
        Behind { has_store, waiting: Unwritten::default(), writing: Arc::default() }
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

    /// The share of the bound that is used.
    pub fn fullness(&self) -> f64 {
        self.waiting.bytes as f64 / MAX_BYTES as f64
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
