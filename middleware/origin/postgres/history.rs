//! The keys of the latest batches, in memory.

use std::collections::VecDeque;
use std::sync::Arc;

use super::mark;
use crate::origin::{Batch, History};
use crate::schema::{Position, RowId, Set};

struct Entry {
    seq: u64,
    rows: Vec<RowId>,
    doubted: Vec<Arc<str>>,
}

impl Entry {
    fn size(&self) -> usize {
        self.rows.len() + self.doubted.len()
    }
}

#[derive(Default)]
pub struct Ring {
    entries: VecDeque<Entry>,
    size: usize,
    /// Every change after this is among the entries.
    floor: u64,
    /// Where the feed last began anew.
    start: u64,
    pub latest: Position,
}

impl Ring {
    pub fn record(&mut self, batch: &Batch, capacity: usize) {
        if !batch.continuous {
            *self = Ring { floor: batch.position.seq, start: batch.position.seq, ..Ring::default() };
        }
        self.latest = batch.position;
        let rows = batch.rows.iter().map(|row| row.id.clone()).collect();
        let entry = Entry { seq: batch.position.seq, rows, doubted: batch.doubted.clone() };
        if entry.size() > 0 {
            self.size += entry.size();
            self.entries.push_back(entry);
        }
        while self.size > capacity
            && let Some(oldest) = self.entries.pop_front()
        {
            self.size -= oldest.size();
            self.floor = oldest.seq;
        }
    }

    /// Whether the position may be from before a restart of the server. One from a history that a restore
    /// abandoned can pass for that too, which is safe: either way its holder compares by tag.
    pub fn may_follow(&self, since: Position) -> bool {
        mark::share_timeline(since.mark, self.latest.mark) && since.seq < self.start
    }

    /// Another station may have cut its batches elsewhere, so a batch that spans `since` counts whole.
    pub fn after(&self, since: Position, tables: &[Arc<str>], limit: usize) -> History {
        if since.mark != self.latest.mark || since.seq < self.floor {
            return History::Forgotten;
        }
        let tables: Set<&Arc<str>> = tables.iter().collect();
        let (mut seen, mut rows, mut doubted) = (Set::default(), Vec::new(), Set::default());
        for entry in self.entries.range(self.entries.partition_point(|entry| entry.seq <= since.seq)..) {
            rows.extend(
                entry.rows.iter().filter(|id| tables.contains(&id.table) && seen.insert(*id)).cloned(),
            );
            doubted.extend(entry.doubted.iter().filter(|table| tables.contains(table)).cloned());
            if rows.len() > limit {
                return History::Forgotten;
            }
        }
        History::Known { rows, doubted: doubted.into_iter().collect() }
    }
}
