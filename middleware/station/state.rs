//! Everything that the station knows, exact at one position, under one lock.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::cache::{Behind, Memory, Saved, Shown, Statistics, Stored, Terms, Version};
use super::clock::{Clock, ms, random_name};
use super::config::Config;
use super::edges::Edges;
use super::fetch::Fetch;
use super::journal::Cursor;
use super::links::Links;
use super::metrics::Metrics;
use super::rules::{RuleSet, Rules};
use super::selections::Selections;
use crate::origin::authority::Grant;
use crate::policy::lifetime::{self, Kind, Lifetime, RowStatistics, TableStatistics};
use crate::policy::report::Reporter;
use crate::schema::{Catalog, Freshness, Map, Position, RowId};

/// A row is not read again sooner than this, however short its lifetime.
const MIN_RECHECK_MS: u64 = 1_000;
/// The statistics get one part in this many of the memory budget.
pub const STATISTICS_SHARE: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableState {
    pub statistics: TableStatistics,
    pub rows: u64,
    /// Quintuples of an earlier generation are in doubt.
    pub generation: u64,
    /// Cached rows that outlived their lifetime, and those that changed within it.
    pub outlived: u64,
    pub cut_short: u64,
}

/// `--tables` and `--read-only`, which an edge applies to the rules that it is given.
#[derive(Clone, Debug, Default)]
pub struct Narrowing {
    pub tables: Vec<String>,
    pub read_only: bool,
}

pub struct State {
    pub config: Arc<Config>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub position: Position,
    /// Changes whenever the history breaks, or the catalog or the rules change.
    pub epoch: u64,
    pub journal: Cursor,
    pub catalog: Arc<Catalog>,
    pub rule_set: RuleSet,
    pub narrowing: Narrowing,
    /// Why an edge cannot enforce the rules that it was given.
    pub rule_fault: Option<&'static str>,
    pub rules: Rules,
    pub vouched: Option<Instant>,
    /// Why the origin cannot be followed.
    pub down: Option<String>,
    pub generation: u64,
    pub tables: Map<Arc<str>, TableState>,
    pub memory: Memory,
    pub statistics: Statistics,
    pub behind: Behind,
    pub fetching: Map<RowId, Fetch>,
    pub selections: Selections,
    pub links: Links,
    pub edges: Edges,
    pub reporter: Reporter,
}

impl State {
    pub fn new(
        config: Arc<Config>,
        clock: Clock,
        metrics: Arc<Metrics>,
        mut saved: Saved,
        has_store: bool,
    ) -> State {
        let gap_ms = clock.now_ms().saturating_sub(saved.saved_ms);
        saved.tables.values_mut().for_each(|table| table.statistics.skip_gap(gap_ms));
        saved.rule_set = saved.rule_set.narrow_access(&config.access);
        let statistics_bytes = config.station.memory / STATISTICS_SHARE;
        State {
            clock,
            metrics,
            position: saved.position,
            epoch: random_name(),
            journal: Cursor::default(),
            narrowing: Narrowing::default(),
            rule_fault: None,
            rules: Rules::compile(&saved.rule_set, saved.catalog.clone()).0,
            catalog: saved.catalog,
            rule_set: saved.rule_set,
            vouched: None,
            down: None,
            generation: saved.generation,
            reporter: Reporter::new(config.reports.scheme, total_rows(&saved.tables), saved.position.seq),
            tables: saved.tables,
            memory: Memory::new(config.station.eviction, config.station.memory - statistics_bytes),
            statistics: Statistics::new(statistics_bytes),
            behind: Behind::new(has_store, config.station.memory),
            fetching: Map::default(),
            selections: Selections::new(config.limits.selection_memory),
            links: Links::new(&config.limits),
            edges: Edges::default(),
            config,
        }
    }

    pub fn saved(&self, station: u64) -> Saved {
        Saved {
            station,
            position: self.position,
            saved_ms: self.clock.now_ms(),
            generation: self.generation,
            catalog: self.catalog.clone(),
            rule_set: self.rule_set.clone(),
            tables: self.tables.clone(),
        }
    }

    /// Whether the chain to the origin is alive, so that what the station holds is fresh.
    pub fn is_live(&self, now_ms: u64) -> bool {
        let lately =
            |vouched| now_ms.saturating_sub(self.clock.at(vouched)) < 2 * ms(self.config.station.heartbeat);
        self.down.is_none() && self.vouched.is_some_and(lately)
    }

    pub fn is_current(&self, table: &str, generation: u64) -> bool {
        self.tables.get(table).is_some_and(|table| table.generation <= generation)
    }

    /// The cached version of a row, unless it is in doubt.
    pub fn cached(&self, id: &RowId) -> Option<&Arc<Version>> {
        let quintuple = self.memory.peek(id)?;
        self.is_current(&id.table, quintuple.generation).then_some(&quintuple.version)
    }

    /// Caches a version that is exact at the station's position.
    pub fn install(&mut self, version: Arc<Version>, now_ms: u64) {
        let stored = Stored { row: version.row.clone(), generation: self.generation };
        self.behind.put_row(&version.row.id, Some(stored));
        let due_ms = self.due_ms(&version.row.id, now_ms);
        self.memory.insert(version, self.generation, due_ms, now_ms);
    }

    /// When the row is to be read again.
    pub fn due_ms(&self, id: &RowId, now_ms: u64) -> u64 {
        now_ms
            .saturating_add(self.predict(&id.table, &self.statistics.get(id), now_ms).ms.max(MIN_RECHECK_MS))
    }

    pub fn predict(&self, table: &str, row: &RowStatistics, now_ms: u64) -> Lifetime {
        match (self.tables.get(table), self.rules.policy(table)) {
            (Some(state), Some(policy)) => {
                lifetime::predict(row, &state.statistics, &policy.lifetime, now_ms)
            }
            _ => Lifetime { kind: Kind::Plp, ms: 0, quiet_after_ms: 0 },
        }
    }

    /// The terms of a row that is told of every change, as a pin's or a selection's rows are.
    pub fn exact_terms(&self, table: &str, row: &RowStatistics, now_ms: u64) -> Terms {
        let live = self.is_live(now_ms);
        let fresh_ms = if live { now_ms } else { self.vouched.map_or(0, |vouched| self.clock.at(vouched)) };
        let lifetime = self.predict(table, row, now_ms);
        // An AVI counts from the last change; the others from the last moment at which the row was fresh.
        let spent_ms = if lifetime.kind == Kind::Avi { 0 } else { now_ms.saturating_sub(fresh_ms) };
        let lifetime_ms = lifetime.ms.saturating_sub(spent_ms);
        let lease_ms = ms(self.config.station.lease);
        let (freshness, lease_ms) = match lifetime.kind {
            Kind::Avi if live => (Freshness::Fresh, lease_ms.min(lifetime_ms)),
            _ if live => (Freshness::Fresh, lease_ms),
            _ if lifetime_ms > 0 => (Freshness::Predicted, 0),
            _ => (Freshness::Expired, 0),
        };
        let (updated_ms, absolute) = (row.last_change_ms(), lifetime.kind != Kind::Plp);
        let quiet_after_ms = lifetime.quiet_after_ms;
        Terms { freshness, updated_ms, lifetime_ms, absolute, lease_ms, quiet_after_ms, mean: None }
    }

    /// A row's statistics as a caller may know them: under a rule, absent and forbidden rows must look alike.
    pub fn statistics_for(&self, id: &RowId, grant: &Grant, shown: &Shown) -> RowStatistics {
        let masked = shown.absent && grant.read.as_constant() != Some(true);
        if masked { RowStatistics::default() } else { self.statistics.get(id) }
    }

    /// The terms of a row that is read by itself, to which a tolerance and quasi-copies apply.
    pub fn terms(&self, id: &RowId, grant: &Grant, shown: &Shown, now_ms: u64) -> Terms {
        let mut terms = self.exact_terms(&id.table, &self.statistics_for(id, grant, shown), now_ms);
        if terms.quiet_after_ms < terms.lifetime_ms || !self.quasi_columns(&id.table).is_empty() {
            terms.freshness = terms.freshness.max(Freshness::Predicted);
        }
        terms
    }

    pub fn quasi_columns(&self, table: &str) -> &[(usize, f64)] {
        self.rules.policy(table).map_or(&[], |policy| &policy.quasi)
    }
}

pub fn total_rows(tables: &Map<Arc<str>, TableState>) -> u64 {
    tables.values().map(|table| table.rows).sum()
}
