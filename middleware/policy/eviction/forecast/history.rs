//! What is remembered of one row's accesses, and the class that this puts it in.

/// The usual gap between a row's accesses is classed by powers of four.
const GAP_CLASSES: u8 = 16;
/// Class 0 holds the rows that were used once. Five bands of use counts follow, each split by gap.
pub(super) const CLASSES: usize = 1 + 5 * GAP_CLASSES as usize;

#[derive(Clone, Copy)]
pub(super) struct History {
    last_access: u64,
    /// How much of the present wait is already in the statistics.
    pub reported_age: u32,
    /// The smoothed base-2 logarithm of the gaps, in 256ths.
    log_gap: u16,
    uses: u8,
    class: u8,
}

impl History {
    pub fn first(now: u64) -> Self {
        Self { last_access: now, reported_age: 0, log_gap: 0, uses: 1, class: 0 }
    }

    /// The history after one more access.
    pub fn accessed(self, now: u64) -> Self {
        let newest = ((self.age(now).max(1) as f32).log2() * 256.0) as u16;
        let log_gap = if self.uses == 1 { newest } else { (2 * self.log_gap + newest) / 3 };
        let uses = self.uses.saturating_add(1);
        let band = match uses {
            ..=2 => 0,
            3..=4 => 1,
            5..=8 => 2,
            9..=24 => 3,
            25.. => 4,
        };
        let class = 1 + band * GAP_CLASSES + ((log_gap / 512) as u8).min(GAP_CLASSES - 1);
        Self { last_access: now, reported_age: 0, log_gap, uses, class }
    }

    /// Accesses to the cache since the last to this row.
    pub fn age(&self, now: u64) -> u32 {
        (now - self.last_access).min(1 << 31) as u32
    }

    pub fn class(&self) -> usize {
        self.class.into()
    }
}
