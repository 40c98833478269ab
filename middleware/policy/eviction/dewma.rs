//! Qureshi's DEWMA evicts the row whose smoothed gap would be largest if it were accessed now.
//! That is δ·mean + (1 − δ)·(now − last access), and `now` is the same for all rows, so the order can be indexed.
//! DEWMA's mean starts at 0, which discounts the first gap. CDEWMA takes the first gap whole.

use super::ranked::{Average, DELTA};

#[derive(Clone)]
pub(super) struct Dewma {
    mean: f64,
}

impl Average for Dewma {
    fn new(_first_gap: f64) -> Self {
        Self { mean: 0.0 }
    }

    fn record(&mut self, gap: f64) {
        self.mean = DELTA * self.mean + (1.0 - DELTA) * gap;
    }

    fn rank(&self, last_access: f64) -> f64 {
        DELTA * self.mean - (1.0 - DELTA) * last_access
    }

    fn mean(&self) -> Option<f64> {
        Some(self.mean)
    }

    fn restore(&mut self, mean: f64) {
        self.mean = mean;
    }
}

/// `None` until the row has a gap.
#[derive(Clone)]
pub(super) struct Cdewma(Option<Dewma>);

impl Average for Cdewma {
    fn new(_first_gap: f64) -> Self {
        Self(None)
    }

    fn record(&mut self, gap: f64) {
        self.0.get_or_insert(Dewma { mean: gap }).record(gap);
    }

    fn rank(&self, last_access: f64) -> f64 {
        self.0.as_ref().unwrap_or(&Dewma { mean: 0.0 }).rank(last_access)
    }

    fn mean(&self) -> Option<f64> {
        self.0.as_ref().map(|dewma| dewma.mean)
    }

    fn restore(&mut self, mean: f64) {
        self.0 = Some(Dewma { mean });
    }
}
