//! Evicts the row with the largest plain mean of its last ten gaps. The open gap does not count.

use super::ranked::Average;

const WINDOW: usize = 10;

#[derive(Clone)]
pub(super) struct MovingAverage {
    /// Newest first.
    gaps: [f32; WINDOW],
    count: u8,
}

impl MovingAverage {
    /// The last ten gaps or fewer, oldest first.
    pub fn gaps(&self) -> impl Iterator<Item = f64> {
        self.gaps[..usize::from(self.count)].iter().rev().map(|&gap| f64::from(gap))
    }
}

impl Average for MovingAverage {
    fn new(first_gap: f64) -> Self {
        Self { gaps: [first_gap as f32; WINDOW], count: 1 }
    }

    fn record(&mut self, gap: f64) {
        self.gaps.copy_within(..WINDOW - 1, 1);
        self.gaps[0] = gap as f32;
        self.count = (self.count + 1).min(WINDOW as u8);
    }

    fn rank(&self, _last_access: f64) -> f64 {
        self.gaps().sum::<f64>() / f64::from(self.count)
    }
}
