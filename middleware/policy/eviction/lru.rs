//! Evicts the row that was used longest ago.

use super::lists::Lists;
use super::{Order, Slot, Ticks};

#[derive(Default)]
pub(super) struct Lru(Lists<1>);

impl Order for Lru {
    fn insert(&mut self, slot: Slot, _fingerprint: u64, _now: Ticks) {
        self.0.push(0, slot);
    }

    fn touch(&mut self, slot: Slot, _now: Ticks) {
        self.0.unlink(slot);
        self.0.push(0, slot);
    }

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
