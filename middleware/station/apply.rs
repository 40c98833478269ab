//! Applies what the origin's feed brings: to the cache, the selections, the links, the reports and the edges.

use std::sync::Arc;

use super::cache::Version;
use super::clock::random_name;
use super::journal::Applied;
use super::links::Notices;
use super::rules::{RuleSet, Rules};
use super::state::{State, TableState, total_rows};
use crate::origin::{Batch, Feed};
use crate::policy::lifetime::TableStatistics;
use crate::policy::report::Reporter;
use crate::schema::key::table_locus;
use crate::schema::{Catalog, RowId};

impl State {
    pub fn apply(&mut self, feed: Feed) {
        match feed {
            Feed::Batch(batch) => self.apply_batch(batch),
            Feed::Vouched(at) => {
                let was_live = self.is_live(self.clock.now_ms());
                self.vouched = self.vouched.max(Some(at));
                if self.down.take().is_some() {
                    tracing::info!("the origin can be followed again");
                }
                if !was_live {
                    self.beat_all();
                }
                self.edges.vouch(at);
            }
            Feed::Down(reason) => {
                if self.down.as_ref() != Some(&reason) {
                    tracing::warn!("serving cached rows as predicted: {reason}");
                    self.edges.down(&reason);
                    self.down = Some(reason);
                    self.beat_all();
                }
            }
            Feed::Rules(rules) => self.adopt_rules(rules),
            Feed::Indicated(rows) => self.indicate(&self.known_rows(rows), None),
            Feed::Retracted(rows) => self.retract(&self.known_rows(rows), None),
        }
    }

    fn known_rows(&self, rows: Vec<RowId>) -> Vec<RowId> {
        rows.iter().filter_map(|id| self.catalog.row_id(&id.table, &id.key).ok()).collect()
    }

    /// Rules that this edge cannot enforce deny everything.
    fn adopt_rules(&mut self, rules: serde_json::Value) {
        let rule_set = match (serde_json::from_value::<RuleSet>(rules), self.config.auth.is_some()) {
            (Err(_), _) => Err("the rules of the station upstream cannot be read; upgrade this edge"),
            (Ok(rules), false) if rules.ruled => Err(
                "the station upstream has rules, which need tokens; give this edge the same [auth] section",
            ),
            (Ok(rules), true) if !rules.ruled => {
                Err("the station upstream has no [auth], so no rules could be enforced; set both there")
            }
            (Ok(rules), _) => Ok(rules.narrow(&self.narrowing.tables, self.narrowing.read_only)),
        };
        self.rule_fault = rule_set.as_ref().err().copied();
        self.rule_fault
            .filter(|_| self.vouched.is_some())
            .inspect(|fault| tracing::error!("denying all: {fault}"));
        let rule_set = rule_set.unwrap_or_else(|_| RuleSet::deny_all()).narrow_access(&self.config.access);
        if rule_set != self.rule_set {
            self.rule_set = rule_set;
            self.start_epoch("the rules changed");
            self.edges.end_all();
        }
    }

    fn apply_batch(&mut self, batch: Batch) {
        let now_ms = self.clock.now_ms();
        let Batch { position, catalog, rows, mut doubted, continuous } = batch;
        let is_same_arc = Arc::ptr_eq(&catalog, &self.catalog);
        let new_catalog = !is_same_arc && catalog != self.catalog;
        self.position = position;
        if new_catalog {
            self.adopt_catalog(catalog, now_ms);
        } else if !is_same_arc {
            // Equal to the one that was saved. Sharing the origin's own makes every later comparison a pointer's.
            self.rules = Rules::compile(&self.rule_set, catalog.clone()).0;
            self.catalog = catalog;
        }
        if !continuous {
            doubted = self.tables.keys().cloned().collect();
            self.reporter = Reporter::new(self.config.reports.scheme, total_rows(&self.tables), position.seq);
        }
        if new_catalog || !continuous {
            self.start_epoch(if continuous { "the schema changed" } else { "the origin's history broke" });
            self.edges.end_all();
        }
        let mut notices = Notices::default();
        doubted.iter().for_each(|table| self.doubt_table(table, &mut notices));
        let rows: Vec<Arc<Version>> = rows.into_iter().map(Version::new).collect();
        rows.iter().for_each(|version| self.change_row(version, now_ms, &mut notices));
        self.metrics.changes.inc_by(rows.len() as u64);
        let applied = Applied::new(position, rows, doubted);
        self.end_demoted_edges();
        self.edges.send_batch(&applied);
        self.journal.append(applied);
        self.confirm(notices);
    }

    fn adopt_catalog(&mut self, catalog: Arc<Catalog>, now_ms: u64) {
        for skipped in catalog.skipped.iter().filter(|skipped| !self.catalog.skipped.contains(skipped)) {
            tracing::warn!("not serving {:?}: {}", skipped.name, skipped.reason);
        }
        self.generation += 1;
        let mut known = std::mem::take(&mut self.tables);
        for table in &catalog.tables {
            let (statistics, generation) = (TableStatistics::new(0, now_ms), self.generation);
            let new = TableState { statistics, rows: 0, generation, outlived: 0, cut_short: 0 };
            let mut state = known.remove(&table.name).unwrap_or(new);
            let before = self.catalog.table(&table.name);
            if before != Some(table) {
                state.generation = generation;
            }
            if let Some(before) = before.filter(|before| before.key != table.key) {
                tracing::warn!(
                    "the key of {:?} is now {:?}, and was {:?}; if no migration did this, a row has NULL in its primary key",
                    table.name,
                    table.key,
                    before.key
                );
            }
            self.tables.insert(table.name.clone(), state);
        }
        self.catalog = catalog;
    }

    /// Ends all that was built on the old catalog, rules or history. Clients return and compare; none drops a row.
    fn start_epoch(&mut self, reason: &str) {
        let (rules, faults) = Rules::compile(&self.rule_set, self.catalog.clone());
        // At start-up a fault is an error instead.
        for fault in faults.iter().filter(|_| self.vouched.is_some()) {
            tracing::warn!("a rule denies until it is mended: {fault}");
        }
        self.rules = rules;
        self.epoch = random_name();
        self.reset_all_links(reason);
        self.selections.clear();
        self.fetching.clear();
        let catalog = &self.catalog;
        self.memory.refit(|version| catalog.table(&version.row.id.table) == Some(&version.row.table));
    }

    fn doubt_table(&mut self, table: &Arc<str>, notices: &mut Notices) {
        self.generation += 1;
        if let Some(state) = self.tables.get_mut(table) {
            state.generation = self.generation;
        }
        if self.is_reported(table) {
            self.reporter.doubt_table(table_locus(table), self.position.seq);
        }
        self.fetching.retain(|id, _| id.table != *table);
        self.selections.doubt_table(table, notices);
        self.links.holders_in(table).for_each(|link| notices.of(link).doubt(table));
    }

    fn change_row(&mut self, version: &Arc<Version>, now_ms: u64, notices: &mut Notices) {
        let id = &version.row.id;
        let due_ms = self.memory.peek(id).map(|quintuple| quintuple.due_ms());
        let Some(table) = self.tables.get_mut(&id.table) else { return };
        table.statistics.record_change(now_ms);
        table.cut_short += u64::from(due_ms.is_some_and(|due_ms| now_ms < due_ms));
        table.outlived += u64::from(due_ms.is_some_and(|due_ms| now_ms >= due_ms));
        let mut statistics = self.statistics.get(id);
        statistics.record_change(now_ms, &table.statistics);
        self.statistics.set(id, statistics);
        self.behind.put_statistics(id, statistics);
        match due_ms {
            Some(_) => self.install(version.clone(), now_ms),
            None => self.behind.put_row(id, None),
        }
        if self.is_reported(&id.table) {
            self.reporter.record(table_locus(&id.table), id.locus(), self.position.seq);
        }
        self.links.holders(id).for_each(|link| notices.of(link).touch(version));
        self.selections.change_row(version, notices);
    }

    pub fn is_reported(&self, table: &str) -> bool {
        self.rules.policy(table).is_some_and(|policy| policy.broadcast)
    }
}
