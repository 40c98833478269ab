//! Decides which row leaves a full cache. The station, the replica and the simulator all use [`Evictor`].

mod dewma;
mod ewma;
mod fifo;
mod forecast;
mod hybrid;
mod lists;
mod lru;
mod moving_average;
mod name;
mod priority;
mod ranked;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, Hash};

pub use name::EvictionPolicy as Policy;
use ranked::Ranked;

/// A resident row's number. Numbers are reused, so policies keep their state in plain vectors.
type Slot = u32;

/// One policy's order over the resident rows.
trait Order: Send + Sync {
    /// `fingerprint` is a hash of the key, by which a policy may know a row that it evicted before.
    fn insert(&mut self, slot: Slot, fingerprint: u64, now: Ticks);
    fn touch(&mut self, slot: Slot, now: Ticks);
    /// A resident row was filled again.
    fn refresh(&mut self, slot: Slot, now: Ticks) {
        self.touch(slot, now);
    }
    fn remove(&mut self, slot: Slot);
    /// The row that should go next. It stays until it is removed.
    fn victim(&mut self, now: Ticks) -> Option<Slot>;
    #[cfg(test)]
    fn mean_ms(&self, _slot: Slot) -> Option<f64> {
        None
    }
    /// The mean if the row were accessed now.
    fn parting_mean_ms(&self, _slot: Slot, _now: Ticks) -> Option<f64> {
        None
    }
    fn restore_mean(&mut self, _slot: Slot, _mean_ms: f64) {}
    /// Recounts the policy's own bookkeeping, and returns the slots that it holds.
    #[cfg(test)]
    fn check(&self) -> Vec<Slot>;
}

/// Time since the first access, fine enough for each access within a millisecond to have its own.
type Ticks = u64;
const TICKS_PER_MS: u64 = 1 << 12;

/// Turns the caller's milliseconds into ticks that rise with every call, even if its clock stands or steps back.
#[derive(Default)]
struct Clock {
    last_ms: Option<u64>,
    ticks: Ticks,
}

impl Clock {
    fn advance(&mut self, now_ms: u64) -> Ticks {
        let elapsed_ms = self.last_ms.replace(now_ms).map_or(0, |last_ms| now_ms.saturating_sub(last_ms));
        // A wild jump is cut to 50 days, which leaves the ticks their precision as floats.
        self.ticks = self.ticks.saturating_add((elapsed_ms.min(u32::MAX.into()) * TICKS_PER_MS).max(1));
        self.ticks
    }
}

/// Tracks a cache's keys and sizes, and names the next to evict. The caller holds the values and the budget.
pub struct Evictor<K> {
    slots: foldhash::HashMap<K, Slot>,
    /// By slot: the key and its size.
    residents: Vec<Option<(K, usize)>>,
    free: Vec<Slot>,
    bytes: usize,
    clock: Clock,
    order: Box<dyn Order>,
}

impl<K: Hash + Eq + Clone> Evictor<K> {
    pub fn new(policy: Policy) -> Self {
        let order: Box<dyn Order> = match policy {
            Policy::Priority { exponent_percent } => Box::new(priority::Priority::new(exponent_percent)),
            Policy::Forecast => Box::new(forecast::Forecast::new()),
            Policy::Dewma => Box::new(Ranked::<dewma::Dewma>::default()),
            Policy::Cdewma => Box::new(Ranked::<dewma::Cdewma>::default()),
            Policy::Ewma => Box::new(Ranked::<ewma::Ewma>::default()),
            Policy::MovingAverage => Box::new(Ranked::<moving_average::MovingAverage>::default()),
            Policy::Hybrid => Box::new(Ranked::<hybrid::Hybrid>::default()),
            Policy::Lru => Box::new(lru::Lru::default()),
            Policy::Fifo => Box::new(fifo::Fifo::default()),
        };
        let (slots, clock) = Default::default();
        Self { slots, residents: Vec::new(), free: Vec::new(), bytes: 0, clock, order }
    }

    /// Records a fill. For a resident key it updates the size and counts as a refresh.
    pub fn insert(&mut self, key: K, bytes: usize, now_ms: u64) {
        let now = self.clock.advance(now_ms);
        self.bytes += bytes;
        if let Some(&slot) = self.slots.get(&key) {
            let replaced = self.residents[slot as usize].replace((key, bytes));
            self.bytes -= replaced.map_or(0, |(_, bytes)| bytes);
            self.order.refresh(slot, now);
            return;
        }
        let slot = self.free.pop().unwrap_or(self.residents.len() as Slot);
        // A fixed seed keeps simulations repeatable. A collision only misjudges one row's history.
        self.order.insert(slot, foldhash::quality::FixedState::default().hash_one(&key), now);
        self.slots.insert(key.clone(), slot);
        put(&mut self.residents, slot, Some((key, bytes)));
    }

    /// Records a hit. A key that is not resident is ignored.
    pub fn touch(&mut self, key: &K, now_ms: u64) {
        if let Some(&slot) = self.slots.get(key) {
            self.order.touch(slot, self.clock.advance(now_ms));
        }
    }

    pub fn contains(&self, key: &K) -> bool {
        self.slots.contains_key(key)
    }

    pub fn remove(&mut self, key: &K) {
        if let Some(&slot) = self.slots.get(key) {
            self.release(slot);
        }
    }

    /// Removes the row that is least worth keeping. `None` means that nothing is resident.
    pub fn evict(&mut self, now_ms: u64) -> Option<K> {
        self.evict_with_mean(now_ms).map(|(key, _)| key)
    }

    /// As [`Self::evict`], with the row's [`Self::mean`] for a station to remember. It counts the gap still open.
    pub fn evict_with_mean(&mut self, now_ms: u64) -> Option<(K, Option<f64>)> {
        let now = self.clock.advance(now_ms);
        let slot = self.order.victim(now)?;
        let mean_ms = self.order.parting_mean_ms(slot, now);
        Some((self.release(slot)?, mean_ms))
    }

    /// The row's mean gap between accesses in milliseconds, under `dewma` and `cdewma`.
    #[cfg(test)]
    pub fn mean(&self, key: &K) -> Option<f64> {
        self.order.mean_ms(*self.slots.get(key)?)
    }

    /// Gives a resident row the mean that it had when it was evicted. Other policies ignore it.
    pub fn restore_mean(&mut self, key: &K, mean_ms: f64) {
        if let Some(&slot) = self.slots.get(key)
            && (0.0..=u64::MAX as f64).contains(&mean_ms)
        {
            self.order.restore_mean(slot, mean_ms);
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn release(&mut self, slot: Slot) -> Option<K> {
        let (key, bytes) = self.residents[slot as usize].take()?;
        self.order.remove(slot);
        self.slots.remove(&key);
        self.free.push(slot);
        self.bytes -= bytes;
        Some(key)
    }
}

/// Sets a slot's state. A new slot is always the next one, so the vector grows by one at most.
fn put<T>(by_slot: &mut Vec<T>, slot: Slot, value: T) {
    match by_slot.get_mut(slot as usize) {
        Some(old) => *old = value,
        None => by_slot.push(value),
    }
}
