//! The histories of rows that have left, so that one that returns is known, and shows what keeping it was worth.

use std::collections::VecDeque;

use super::history::History;
use super::reuse::Reuse;

const PER_RESIDENT: usize = 8;
const AT_LEAST: usize = 1 << 12;
/// At about 50 bytes a ghost, a large cache cannot afford eight per row: beyond this many, it gets one.
const PLENTY: usize = 1 << 17;
/// Ghosts whose wait so far is reported with each eviction.
const SURVEYED: usize = 16;

#[derive(Default)]
pub(super) struct Ghosts {
    /// Oldest first. A row that returned leaves a hole.
    queue: VecDeque<Option<(u32, History)>>,
    /// By fingerprint: how many ghosts were added before it, modulo 2³².
    numbers: foldhash::HashMap<u32, u32>,
    first_number: u32,
    survey_hand: usize,
}

fn limit(residents: usize) -> usize {
    (PER_RESIDENT * residents).clamp(AT_LEAST, PLENTY).max(residents)
}

impl Ghosts {
    pub fn add(&mut self, fingerprint: u32, history: History) {
        // Two keys may share a fingerprint.
        self.take(fingerprint);
        self.numbers.insert(fingerprint, self.first_number.wrapping_add(self.queue.len() as u32));
        self.queue.push_back(Some((fingerprint, history)));
    }

    pub fn take(&mut self, fingerprint: u32) -> Option<History> {
        let index = self.numbers.remove(&fingerprint)?.wrapping_sub(self.first_number);
        self.queue[index as usize].take().map(|(_, history)| history)
    }

    /// Forgets the oldest ghosts beyond the limit.
    pub fn trim(&mut self, residents: usize, reuse: &mut Reuse, now: u64) {
        while self.queue.len() > limit(residents) {
            if let Some((fingerprint, mut history)) = self.queue.pop_front().flatten() {
                reuse.record_wait(&mut history, now);
                self.numbers.remove(&fingerprint);
            }
            self.first_number = self.first_number.wrapping_add(1);
        }
    }

    pub fn survey(&mut self, reuse: &mut Reuse, now: u64) {
        for _ in 0..SURVEYED.min(self.queue.len()) {
            self.survey_hand = if self.survey_hand + 1 < self.queue.len() { self.survey_hand + 1 } else { 0 };
            if let Some((_, history)) = &mut self.queue[self.survey_hand] {
                reuse.record_wait(history, now);
            }
        }
    }

    #[cfg(test)]
    pub fn check(&self, residents: usize) {
        assert!(self.queue.len() <= limit(residents));
        assert_eq!(self.queue.iter().flatten().count(), self.numbers.len());
        for (&fingerprint, number) in &self.numbers {
            let ghost = self.queue[number.wrapping_sub(self.first_number) as usize];
            assert_eq!(ghost.map(|(fingerprint, _)| fingerprint), Some(fingerprint));
        }
    }
}
