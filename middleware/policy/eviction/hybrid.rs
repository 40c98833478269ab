//! Qureshi's hybrid of the moving average and EWMA: the gaps are smoothed, but only the last ten count.
//! The largest goes. The open gap does not count.

use super::moving_average::MovingAverage;
use super::ranked::{Average, DELTA};

#[derive(Clone)]
pub(super) struct Hybrid(MovingAverage);

impl Average for Hybrid {
    fn new(first_gap: f64) -> Self {
        Self(MovingAverage::new(first_gap))
    }

    fn record(&mut self, gap: f64) {
        self.0.record(gap);
    }

    fn rank(&self, _last_access: f64) -> f64 {
        self.0.gaps().reduce(|mean, gap| DELTA * mean + (1.0 - DELTA) * gap).unwrap_or(0.0)
    }
}
