//! Evicts the row that came in first. Hits and refreshes change nothing.

use super::lists::Lists;
use super::{Order, Slot, Ticks};

#[derive(Default)]
pub(super) struct Fifo(Lists<1>);

impl Order for Fifo {
    fn insert(&mut self, slot: Slot, _fingerprint: u64, _now: Ticks) {
        self.0.push(0, slot);
    }

    fn touch(&mut self, _slot: Slot, _now: Ticks) {}

    fn remove(&mut self, slot: Slot) {
        self.0.unlink(slot);
    }

    fn victim(&mut self, _now: Ticks) -> Option<Slot> {
        self.0.oldest(0)
    }

    #[cfg(test)]
    fn check(&self) -> Vec<Slot> {
        self.0.check(0)
    }
}
