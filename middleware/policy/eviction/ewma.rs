//! Evicts the row with the largest smoothed gap between its past accesses.
//! The open gap does not count, so a row that was once busy stays however long it lies unused.

use super::ranked::{Average, DELTA};

#[derive(Clone)]
pub(super) struct Ewma {
    mean: f64,
}

impl Average for Ewma {
    fn new(first_gap: f64) -> Self {
        Self { mean: first_gap }
    }

    fn record(&mut self, gap: f64) {
        self.mean = DELTA * self.mean + (1.0 - DELTA) * gap;
    }

    fn rank(&self, _last_access: f64) -> f64 {
        self.mean
    }
}
