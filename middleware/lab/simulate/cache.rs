//! A cache of rows of equal size, kept by the product's evictor.

use crate::policy::eviction::{Evictor, Policy};

pub struct Cache {
    evictor: Evictor<u32>,
    capacity: usize,
    /// The means of evicted rows, where a station remembers them for the client.
    means: Option<foldhash::HashMap<u32, f64>>,
}

impl Cache {
    pub fn new(policy: Policy, capacity: usize) -> Self {
        Self { evictor: Evictor::new(policy), capacity, means: None }
    }

    pub fn remembering_means(self) -> Self {
        Self { means: Some(Default::default()), ..self }
    }

    pub fn holds(&self, row: u32) -> bool {
        self.evictor.contains(&row)
    }

    /// Whether the row was held. It is now.
    pub fn access(&mut self, row: u32, now_ms: u64) -> bool {
        let held = self.holds(row);
        if held {
            self.evictor.touch(&row, now_ms)
        } else {
            self.fill(row, now_ms)
        }
        held
    }

    /// Adds or refreshes a row, and makes room for it.
    pub fn fill(&mut self, row: u32, now_ms: u64) {
        self.evictor.insert(row, 1, now_ms);
        if let Some(mean) = self.means.as_mut().and_then(|means| means.remove(&row)) {
            self.evictor.restore_mean(&row, mean);
        }
        while self.evictor.len() > self.capacity {
            if let (Some((evicted, Some(mean))), Some(means)) =
                (self.evictor.evict_with_mean(now_ms), &mut self.means)
            {
                means.insert(evicted, mean);
            }
        }
    }

    pub fn invalidate(&mut self, row: u32) {
        self.evictor.remove(&row);
    }
}
