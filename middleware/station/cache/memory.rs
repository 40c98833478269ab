//! The first tier: quintuples in memory, within a byte budget.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Version;
use crate::policy::eviction::{Evictor, Policy};
use crate::schema::{Map, RowId};

/// What the maps, the eviction policy and the schedule take for each quintuple.
const OVERHEAD_BYTES: usize = 400;

/// A cached row. Its last update is in the statistics and its affiliations are with the links, since both
/// outlive an eviction.
#[derive(Debug)]
pub struct Quintuple {
    pub version: Arc<Version>,
    /// The quintuple is in doubt once its table has a later generation.
    pub generation: u64,
    /// When its lifetime ends, and a serial number that makes the pair a key of the schedule.
    due: (u64, u64),
}

impl Quintuple {
    pub fn due_ms(&self) -> u64 {
        self.due.0
    }
}

pub struct Memory {
    quintuples: Map<RowId, Quintuple>,
    evictor: Evictor<RowId>,
    schedule: BTreeMap<(u64, u64), RowId>,
    serial: u64,
    budget_bytes: usize,
}

impl Memory {
    pub fn new(policy: Policy, budget_bytes: usize) -> Memory {
        let evictor = Evictor::new(policy);
        Memory { quintuples: Map::default(), evictor, schedule: BTreeMap::new(), serial: 0, budget_bytes }
    }

    pub fn peek(&self, id: &RowId) -> Option<&Quintuple> {
        self.quintuples.get(id)
    }

    /// Tells the eviction policy of a hit.
    pub fn touch(&mut self, id: &RowId, now_ms: u64) {
        self.evictor.touch(id, now_ms);
    }

    pub fn insert(&mut self, version: Arc<Version>, generation: u64, due_ms: u64, now_ms: u64) {
        let id = version.row.id.clone();
        self.serial += 1;
        let due = (due_ms, self.serial);
        self.evictor.insert(id.clone(), version.bytes() + OVERHEAD_BYTES, now_ms);
        self.schedule.insert(due, id.clone());
        if let Some(replaced) = self.quintuples.insert(id, Quintuple { version, generation, due }) {
            self.schedule.remove(&replaced.due);
        }
        while self.evictor.bytes() > self.budget_bytes
            && let Some(victim) = self.evictor.evict(now_ms)
        {
            self.remove(&victim);
        }
    }

    pub fn remove(&mut self, id: &RowId) {
        self.evictor.remove(id);
        if let Some(removed) = self.quintuples.remove(id) {
            self.schedule.remove(&removed.due);
        }
    }

    pub fn postpone(&mut self, id: &RowId, due_ms: u64) {
        if let Some(quintuple) = self.quintuples.get_mut(id) {
            self.schedule.remove(&quintuple.due);
            quintuple.due.0 = due_ms;
            self.schedule.insert(quintuple.due, id.clone());
        }
    }

    /// The quintuples, those whose lifetimes end soonest first.
    pub fn by_due(&self) -> impl Iterator<Item = &Quintuple> {
        self.schedule.values().filter_map(|id| self.quintuples.get(id))
    }

    /// After a change of schema or rules: drops the rows that no longer `fit`, and every encoding.
    pub fn refit(&mut self, fit: impl Fn(&Version) -> bool) {
        let misfits = self.quintuples.iter().filter(|(_, quintuple)| !fit(&quintuple.version));
        let misfits: Vec<RowId> = misfits.map(|(id, _)| id.clone()).collect();
        misfits.iter().for_each(|id| self.remove(id));
        for quintuple in self.quintuples.values_mut() {
            quintuple.version = Version::new(quintuple.version.row.clone());
        }
    }

    pub fn len(&self) -> usize {
        self.quintuples.len()
    }

    pub fn bytes(&self) -> usize {
        self.evictor.bytes()
    }
}
