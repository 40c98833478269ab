//! Keeps the file within its budget.

use std::sync::{Arc, Weak};

use super::Replica;
use super::file::number;
use crate::client::Result;
use crate::schema::{RowId, Set};

/// Each row that is held by itself also takes memory, so their number is bounded whatever the budget.
const MAX_HELD_ROWS: usize = 1_000_000;
const PAGE_BYTES: u64 = 4_096;
const MAX_LOG_BYTES: u64 = 4 << 20;
/// The device's saved history takes at most one part in this many of the budget.
const HISTORY_SHARE: u64 = 16;

impl Replica {
    /// The write-ahead log counts toward the file, so it gets a share of the budget.
    fn log_bytes(&self) -> u64 {
        (self.session.budget_bytes / 16).clamp(8 * PAGE_BYTES, MAX_LOG_BYTES)
    }

    pub(super) fn limit_log(&self) -> Result<()> {
        let (bytes, pages) = (self.log_bytes(), self.log_bytes() / PAGE_BYTES);
        Ok(self.db.execute_batch(&format!(
            "PRAGMA journal_size_limit = {bytes}; PRAGMA wal_autocheckpoint = {pages}"
        ))?)
    }

    /// A large step leaves a large log, which SQLite would cut only at the next write.
    pub(super) fn shorten_log(&self) {
        let log_bytes = self
            .db
            .path()
            .and_then(|path| std::fs::metadata(format!("{path}-wal")).ok())
            .map_or(0, |log| log.len());
        if log_bytes > self.session.budget_bytes / 6 {
            // A query that is reading the log keeps it for now.
            let _ = self.db.execute_batch("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)");
            let _ = self.db.execute_batch("PRAGMA busy_timeout = 5000");
        }
    }

    pub fn used_bytes(&self) -> Result<u64> {
        Ok((number(&self.db, "PRAGMA page_count")? - number(&self.db, "PRAGMA freelist_count")?) * PAGE_BYTES)
    }

    /// How many rows the budget has room for without evicting, as bytes.
    pub fn room_bytes(&self) -> Result<u64> {
        Ok((self.session.budget_bytes / 20 * 19).saturating_sub(self.used_bytes()?))
    }

    /// The bytes that rows held by themselves could have, if all of today's made way.
    pub fn evictable_bytes(&self) -> u64 {
        self.state.evictor.bytes() as u64
    }

    /// Pins grow with the origin, and neither they nor the outbox can be evicted.
    pub fn budget_problem(&self) -> Result<Option<String>> {
        let (used, budget) = (self.used_bytes()?, self.session.budget_bytes);
        Ok((used > budget).then(|| {
            format!(
                "the tables' definitions, the pins and the outbox take {used} bytes of a budget of {budget}; \
                 raise the budget, or unpin something"
            )
        }))
    }

    /// Evicts these rows only when no others are left, for as long as the caller keeps the set.
    pub fn spare(&mut self, rows: Weak<Set<RowId>>) {
        self.session.spared.retain(|rows| rows.strong_count() > 0);
        self.session.spared.push(rows);
    }

    /// The newest of the device's transactions, as far as they fit their share of the budget.
    pub(super) fn history_to_save(&self) -> Vec<Vec<RowId>> {
        let (mut history, mut bytes) = (self.history(), 0);
        let fitting = history.iter().rev().take_while(|rows| {
            bytes += serde_json::to_vec(rows).map_or(0, |json| json.len() as u64 + 1);
            bytes <= self.session.budget_bytes / HISTORY_SHARE
        });
        let first = history.len() - fitting.count();
        history.split_off(first)
    }

    pub fn evictions(&self) -> u64 {
        self.session.evictions
    }

    /// How many outcomes and provisional keys are remembered.
    pub(super) fn kept_outcomes(&self) -> u64 {
        (self.session.budget_bytes / 1_000).clamp(1_000, 100_000)
    }

    pub(super) fn keep_budget(&mut self) -> Result<()> {
        while self.state.evictor.len() > MAX_HELD_ROWS && self.evict_one(&[], &mut Vec::new())?.is_some() {}
        let is_full = number(&self.db, "PRAGMA page_count")? * PAGE_BYTES > self.session.budget_bytes;
        let is_over = is_full && !self.fits_budget()?;
        if !std::mem::replace(&mut self.session.is_over_budget, is_over) && is_over {
            self.budget_problem()?.inspect(|problem| tracing::warn!("{problem}"));
        }
        self.state.held.save(&self.db)
    }

    /// Evicts as far as needed. False if what cannot be evicted exceeds the budget.
    pub(super) fn fits_budget(&mut self) -> Result<bool> {
        let budget = self.session.budget_bytes;
        let mut used = self.used_bytes()?;
        if used > budget {
            let spared: Vec<_> = self.session.spared.iter().filter_map(Weak::upgrade).collect();
            // Going a little below the budget spares the next few steps the same work.
            used = self.evict_down_to(budget / 20 * 19, &spared)?;
        }
        if used > budget {
            used = self.evict_down_to(budget / 20 * 19, &[])?;
        }
        if number(&self.db, "PRAGMA page_count")? * PAGE_BYTES > budget {
            self.shrink()?;
        }
        Ok(used <= budget)
    }

    /// Gives the free pages back to the file system.
    pub(super) fn shrink(&self) -> Result<()> {
        let mut statement = self.db.prepare("PRAGMA incremental_vacuum")?;
        let mut freed = statement.query([])?;
        while freed.next()?.is_some() {}
        Ok(())
    }

    /// Returns the bytes that are still used.
    fn evict_down_to(&mut self, target: u64, spared: &[Arc<Set<RowId>>]) -> Result<u64> {
        let (mut used, mut passed_over) = (self.used_bytes()?, Vec::new());
        while used > target && self.state.evictor.len() > 0 {
            let mut freed = 0;
            while freed < (used - target).max(PAGE_BYTES)
                && let Some(bytes) = self.evict_one(spared, &mut passed_over)?
            {
                freed += bytes;
            }
            self.state.held.save(&self.db)?;
            self.drop_broken_selections()?;
            used = self.used_bytes()?;
        }
        passed_over.iter().for_each(|id| self.make_evictable(id));
        Ok(used)
    }

    /// Returns about how many bytes that freed, or `None` if nothing is left to evict.
    fn evict_one(&mut self, spared: &[Arc<Set<RowId>>], passed_over: &mut Vec<RowId>) -> Result<Option<u64>> {
        let Some((id, mean)) = self.state.evictor.evict_with_mean(self.session.clock.now_ms()) else {
            return Ok(None);
        };
        if self.state.pending.contains_key(&id) || self.is_watched(&id) {
            return Ok(Some(0));
        }
        if spared.iter().any(|rows| rows.contains(&id)) {
            passed_over.push(id);
            return Ok(Some(0));
        }
        let bytes = self.state.held.get(&id).map_or(0, |held| held.bytes);
        self.release(&id, mean);
        self.discard(&id)?;
        self.session.evictions += 1;
        Ok(Some(bytes as u64))
    }

    /// A row that was passed over while it was pending, watched or spared may be evicted again.
    pub(super) fn make_evictable(&mut self, id: &RowId) {
        if let Some(bytes) =
            self.state.held.get(id).map(|held| held.bytes).filter(|_| !self.state.evictor.contains(id))
        {
            self.state.evictor.insert(id.clone(), bytes, self.session.clock.now_ms());
        }
    }
}
