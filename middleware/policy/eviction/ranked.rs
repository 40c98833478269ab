//! The index shared by the policies that Qureshi compares, which all evict the largest mean gap between accesses.

use std::collections::BTreeSet;

use super::{Order, Slot, TICKS_PER_MS, Ticks, put};

/// The weight of the old mean against the newest gap.
pub(super) const DELTA: f64 = 0.5;
/// Once means are handed back, a row without one starts as if used once in this many cachefuls of accesses.
/// Starting at 0, it would outrank every row that is known to return.
const STRANGER_GAP_CACHEFULS: f64 = 4.0;

/// One way to average a row's gaps, in ticks.
pub(super) trait Average: Clone + Send + Sync {
    /// `first_gap` is the time since the cache's first access: a newcomer has no other to go by.
    fn new(first_gap: f64) -> Self;
    fn record(&mut self, gap: f64);
    /// The highest goes first. It may change only when the row is accessed.
    fn rank(&self, last_access: f64) -> f64;
    /// The mean, if it is all that the policy knows of a row and so can be handed back later.
    fn mean(&self) -> Option<f64> {
        None
    }
    fn restore(&mut self, _mean: f64) {}
}

struct Row<A> {
    average: A,
    last_access: Ticks,
    /// Where the row stands in the index.
    indexed: Rank,
    /// Whether the row is listed in `unindexed`.
    listed: bool,
    resident: bool,
}

/// Sorts the next victim first: the highest rank, then the earliest access.
type Rank = (i64, Ticks);

pub(super) struct Ranked<A> {
    rows: Vec<Row<A>>,
    index: BTreeSet<(Rank, Slot)>,
    /// Rows accessed since the last eviction. Their move in the index waits for the next, so a hit is cheap.
    unindexed: Vec<Slot>,
    /// The row whose fill made the cache overflow is not a candidate: room is made for it.
    newcomer: Option<Slot>,
    accesses: u64,
    means_come_back: bool,
}

impl<A> Default for Ranked<A> {
    fn default() -> Self {
        Self {
            rows: Vec::new(),
            index: BTreeSet::new(),
            unindexed: Vec::new(),
            newcomer: None,
            accesses: 0,
            means_come_back: false,
        }
    }
}

impl<A: Average> Row<A> {
    fn rank(&self) -> Rank {
        // Sixteenths of a tick keep the order of accesses that share a millisecond.
        ((-16.0 * self.average.rank(self.last_access as f64)) as i64, self.last_access)
    }
}

impl<A: Average> Ranked<A> {
    fn list(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.rows[slot as usize].listed, true) {
            self.unindexed.push(slot);
        }
        // Bounds the work that one eviction inherits.
        if self.unindexed.len() >= 1_024 {
            self.reindex();
        }
    }

    fn reindex(&mut self) {
        for slot in self.unindexed.drain(..) {
            let row = &mut self.rows[slot as usize];
            row.listed = false;
            if row.resident {
                self.index.remove(&(row.indexed, slot));
                row.indexed = row.rank();
                self.index.insert((row.indexed, slot));
            }
        }
    }
}

impl<A: Average> Order for Ranked<A> {
    fn insert(&mut self, slot: Slot, _fingerprint: u64, now: Ticks) {
        let mut row = Row {
            average: A::new(now as f64),
            last_access: now,
            indexed: (0, 0),
            listed: false,
            resident: true,
        };
        self.accesses += 1;
        if self.means_come_back {
            let cacheful = self.index.len() as f64 * now as f64 / self.accesses as f64;
            row.average.restore(STRANGER_GAP_CACHEFULS * cacheful);
        }
        row.indexed = row.rank();
        self.index.insert((row.indexed, slot));
        put(&mut self.rows, slot, row);
        self.newcomer = Some(slot);
    }

    fn touch(&mut self, slot: Slot, now: Ticks) {
        let row = &mut self.rows[slot as usize];
        row.average.record((now - row.last_access) as f64);
        row.last_access = now;
        self.accesses += 1;
        self.list(slot);
    }

    fn remove(&mut self, slot: Slot) {
        let row = &mut self.rows[slot as usize];
        row.resident = false;
        self.index.remove(&(row.indexed, slot));
    }

    fn victim(&mut self, _now: Ticks) -> Option<Slot> {
        self.reindex();
        let mut slots = self.index.iter().map(|&(_, slot)| slot);
        let first = slots.next()?;
        Some(if Some(first) == self.newcomer { slots.next().unwrap_or(first) } else { first })
    }

    #[cfg(test)]
    fn mean_ms(&self, slot: Slot) -> Option<f64> {
        Some(self.rows[slot as usize].average.mean()? / TICKS_PER_MS as f64)
    }

    fn parting_mean_ms(&self, slot: Slot, now: Ticks) -> Option<f64> {
        let row = &self.rows[slot as usize];
        let mut average = row.average.clone();
        average.record((now - row.last_access) as f64);
        Some(average.mean()? / TICKS_PER_MS as f64)
    }

    fn restore_mean(&mut self, slot: Slot, mean_ms: f64) {
        self.means_come_back = true;
        self.rows[slot as usize].average.restore(mean_ms * TICKS_PER_MS as f64);
        self.list(slot);
    }

    #[cfg(test)]
    fn check(&self) -> Vec<Slot> {
        for &(rank, slot) in &self.index {
            let row = &self.rows[slot as usize];
            assert!(row.resident && row.indexed == rank);
            assert!(row.rank() == rank || self.unindexed.contains(&slot));
        }
        self.index.iter().map(|&(_, slot)| slot).collect()
    }
}
