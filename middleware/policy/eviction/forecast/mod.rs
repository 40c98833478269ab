//! Evicts the row that is forecast to earn the fewest hits for the time it would go on taking up room.
//!
//! Rows fall into classes by how often and how closely they were used. For each class the policy measures, as
//! it runs, how soon rows are used again, evicted ones included. So it acts like LRU where recent rows return,
//! like LFU where popular ones do, and holds on to part of a loop that is too long to fit. Ranking by hits
//! per time held follows Beckmann, Chen and Cidon, "LHD: Improving Cache Hit Rate by Maximizing Hit Density".
//!
//! Time is counted in accesses. A refresh is not one: a row that changes often is no more wanted for that.

mod ghosts;
mod history;
mod reuse;

use super::{Order, Slot, Ticks, put};
use ghosts::Ghosts;
use history::History;
use reuse::Reuse;

/// Rows compared for each eviction, besides the latest arrivals and the last runner-up.
const SAMPLE: usize = 32;
const LATEST_ARRIVALS: usize = 4;
/// Resident rows whose wait so far is reported with each eviction. Without it, only rows that return would count.
const SURVEYED: usize = 4;
const FIRST_SURVEYED: usize = 4_096;

struct Row {
    slot: Slot,
    fingerprint: u32,
    history: History,
}

pub(super) struct Forecast {
    /// Without holes, so that any index is a fair sample.
    rows: Vec<Row>,
    index_of: Vec<u32>,
    ghosts: Ghosts,
    reuse: Reuse,
    accesses: u64,
    /// Newest first. The newest is never the victim, since room is being made for it.
    arrivals: [Option<Slot>; LATEST_ARRIVALS],
    runner_up: Option<Slot>,
    survey_hand: usize,
    random: fastrand::Rng,
}

impl Forecast {
    pub fn new() -> Self {
        Self {
            rows: Vec::new(),
            index_of: Vec::new(),
            ghosts: Ghosts::default(),
            reuse: Reuse::new(),
            accesses: 0,
            arrivals: [None; LATEST_ARRIVALS],
            runner_up: None,
            survey_hand: 0,
            random: fastrand::Rng::with_seed(1),
        }
    }

    fn survey(&mut self) {
        // Nothing was surveyed while the cache filled, so the first eviction catches up.
        let surveyed = if self.reuse.has_learned() { SURVEYED } else { self.rows.len().min(FIRST_SURVEYED) };
        for _ in 0..surveyed {
            self.survey_hand = (self.survey_hand + 1) % self.rows.len();
            self.reuse.record_wait(&mut self.rows[self.survey_hand].history, self.accesses);
        }
        self.ghosts.survey(&mut self.reuse, self.accesses);
    }
}

impl Order for Forecast {
    fn insert(&mut self, slot: Slot, fingerprint: u64, _now: Ticks) {
        self.accesses += 1;
        let fingerprint = fingerprint as u32;
        let history = match self.ghosts.take(fingerprint) {
            Some(history) => self.reuse.record_return(history, self.accesses),
            None => History::first(self.accesses),
        };
        put(&mut self.index_of, slot, self.rows.len() as u32);
        self.rows.push(Row { slot, fingerprint, history });
        self.arrivals.rotate_right(1);
        self.arrivals[0] = Some(slot);
    }

    fn touch(&mut self, slot: Slot, _now: Ticks) {
        self.accesses += 1;
        let row = &mut self.rows[self.index_of[slot as usize] as usize];
        row.history = self.reuse.record_return(row.history, self.accesses);
    }

    fn refresh(&mut self, _slot: Slot, _now: Ticks) {}

    fn remove(&mut self, slot: Slot) {
        let index = self.index_of[slot as usize];
        let row = self.rows.swap_remove(index as usize);
        if let Some(moved) = self.rows.get(index as usize) {
            self.index_of[moved.slot as usize] = index;
        }
        for noted in self.arrivals.iter_mut().chain([&mut self.runner_up]) {
            noted.take_if(|noted| *noted == slot);
        }
        self.ghosts.add(row.fingerprint, row.history);
        self.ghosts.trim(self.rows.len(), &mut self.reuse, self.accesses);
    }

    fn victim(&mut self, _now: Ticks) -> Option<Slot> {
        let count = self.rows.len();
        if count <= 1 {
            return self.rows.first().map(|row| row.slot);
        }
        self.survey();
        self.reuse.learn_if_due(count, self.accesses);
        let noted = self.arrivals.iter().chain([&self.runner_up]).flatten();
        let noted = noted.map(|&slot| self.index_of[slot as usize] as usize);
        let sampled =
            (0..count.min(SAMPLE)).map(|nth| if count <= SAMPLE { nth } else { self.random.usize(..count) });
        let mut lowest = [(f32::INFINITY, None); 2];
        for row in noted.chain(sampled).map(|index| &self.rows[index]) {
            let candidate = (self.reuse.worth(&row.history, self.accesses), Some(row.slot));
            if candidate.0 < lowest[1].0 && candidate.1 != self.arrivals[0] && candidate.1 != lowest[0].1 {
                lowest =
                    if candidate.0 < lowest[0].0 { [candidate, lowest[0]] } else { [lowest[0], candidate] };
            }
        }
        self.runner_up = lowest[1].1;
        lowest[0].1.or(self.arrivals[0])
    }

    #[cfg(test)]
    fn check(&self) -> Vec<Slot> {
        for (index, row) in self.rows.iter().enumerate() {
            assert_eq!(self.index_of[row.slot as usize] as usize, index);
            assert!(self.reuse.worth(&row.history, self.accesses).is_finite());
        }
        self.ghosts.check(self.rows.len());
        let slots: Vec<Slot> = self.rows.iter().map(|row| row.slot).collect();
        assert!(self.arrivals.iter().chain([&self.runner_up]).flatten().all(|slot| slots.contains(slot)));
        slots
    }
}
