//! The replacement priority of Zhao, Xia, Lee and Bae: hits ÷ time since the last refresh. The lowest goes.
//! The fill counts as a hit, or a newcomer would always go first. The order shifts with the clock, so the
//! victim is the lowest of a sample.

use super::{Order, Slot, Ticks, put};

const SAMPLE: usize = 64;

struct Row {
    slot: Slot,
    hits: u32,
    refreshed: Ticks,
}

pub(super) struct Priority {
    /// Without holes, so that any index is a fair sample.
    rows: Vec<Row>,
    index_of: Vec<u32>,
    /// The row whose fill made the cache overflow is not a candidate: room is made for it.
    newcomer: Option<Slot>,
    exponent: f64,
    random: fastrand::Rng,
}

impl Priority {
    pub fn new(exponent_percent: u16) -> Self {
        let exponent = f64::from(exponent_percent) / 100.0;
        Self {
            rows: Vec::new(),
            index_of: Vec::new(),
            newcomer: None,
            exponent,
            random: fastrand::Rng::with_seed(1),
        }
    }

    fn row(&mut self, slot: Slot) -> &mut Row {
        &mut self.rows[self.index_of[slot as usize] as usize]
    }
}

impl Order for Priority {
    fn insert(&mut self, slot: Slot, _fingerprint: u64, now: Ticks) {
        put(&mut self.index_of, slot, self.rows.len() as u32);
        self.rows.push(Row { slot, hits: 1, refreshed: now });
        self.newcomer = Some(slot);
    }

    fn touch(&mut self, slot: Slot, _now: Ticks) {
        let row = self.row(slot);
        row.hits = row.hits.saturating_add(1);
    }

    fn refresh(&mut self, slot: Slot, now: Ticks) {
        self.touch(slot, now);
        self.row(slot).refreshed = now;
    }

    fn remove(&mut self, slot: Slot) {
        let index = self.index_of[slot as usize];
        self.rows.swap_remove(index as usize);
        if let Some(moved) = self.rows.get(index as usize) {
            self.index_of[moved.slot as usize] = index;
        }
    }

    fn victim(&mut self, now: Ticks) -> Option<Slot> {
        let count = self.rows.len();
        let sample = (0..count.min(SAMPLE)).map(|nth| {
            let row = &self.rows[if count <= SAMPLE { nth } else { self.random.usize(..count) }];
            let hits = f64::from(row.hits);
            let worth = if self.exponent == 1.0 { hits } else { hits.powf(self.exponent) };
            let priority = worth / (now - row.refreshed).max(1) as f64;
            (if Some(row.slot) == self.newcomer { f64::INFINITY } else { priority }, row.slot)
        });
        sample.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, slot)| slot)
    }

    #[cfg(test)]
    fn check(&self) -> Vec<Slot> {
        for (index, row) in self.rows.iter().enumerate() {
            assert_eq!(self.index_of[row.slot as usize] as usize, index);
        }
        self.rows.iter().map(|row| row.slot).collect()
    }
}
