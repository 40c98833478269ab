//! The update statistics of changed rows, cached or not, within a budget.

use crate::policy::lifetime::RowStatistics;
use crate::schema::{Map, RowId};

/// Two generations: when the young one is full, the rows that have not changed during it are forgotten.
pub struct Statistics {
    young: Map<RowId, RowStatistics>,
    old: Map<RowId, RowStatistics>,
    young_bytes: usize,
    budget_bytes: usize,
}

impl Statistics {
    /// What a row with a short key takes, with the slack of a hash map.
    pub const ROW_BYTES: usize = 200;

    pub fn new(budget_bytes: usize) -> Statistics {
        Statistics { young: Map::default(), old: Map::default(), young_bytes: 0, budget_bytes }
    }

    pub fn get(&self, id: &RowId) -> RowStatistics {
        self.young.get(id).or_else(|| self.old.get(id)).copied().unwrap_or_default()
    }

    pub fn set(&mut self, id: &RowId, statistics: RowStatistics) {
        if let Some(known) = self.young.get_mut(id) {
            *known = statistics;
            return;
        }
        if self.young_bytes > self.budget_bytes / 2 {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += Self::ROW_BYTES.max(id.bytes());
        self.young.insert(id.clone(), statistics);
    }
}
