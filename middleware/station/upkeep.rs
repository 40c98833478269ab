//! The station's background work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::Receiver;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::core::Core;
use super::state::total_rows;
use crate::origin::Feed;
use crate::schema::query::Query;

/// Links get their heartbeats in this many turns, so that they do not all come at once.
const LINK_TURNS: u64 = 8;
const TICK: Duration = Duration::from_secs(1);
/// A busy station writes to its store this seldom, so that a row that keeps changing is written once.
const BUSY_WRITE_PERIOD: Duration = Duration::from_secs(10);
const IDLE_WRITE_PERIOD: Duration = Duration::from_secs(60);
const WARM_PERIOD: Duration = Duration::from_secs(10);
const COUNT_PERIOD: Duration = Duration::from_secs(600);

impl Core {
    pub fn start_upkeep(self: &Arc<Core>, feed: Receiver<Feed>) {
        self.run_until_stopped(self.clone().follow(feed));
        self.run_until_stopped(self.clone().run_scans());
        self.run_until_stopped(self.clone().publish_reports());
        self.run_until_stopped(self.clone().tend_links());
        self.run_until_stopped(self.clone().tend_cache());
        self.run_until_stopped(self.clone().write_behind());
        self.run_until_stopped(self.clone().count_rows());
    }

    fn run_until_stopped(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(work));
    }

    async fn follow(self: Arc<Core>, mut feed: Receiver<Feed>) {
        while let Some(item) = feed.recv().await {
            let epoch = {
                let mut state = self.state.lock();
                let epoch = state.epoch;
                state.apply(item);
                (state.epoch != epoch).then_some(state.epoch)
            };
            self.progress.send_replace(());
            epoch.inspect(|_| self.publish_report());
        }
        if !self.draining.is_cancelled() {
            self.state.lock().apply(Feed::Down("the feed of changes has ended; restart the station".into()));
        }
    }

    async fn tend_links(self: Arc<Core>) {
        let mut turns = interval(self.config.station.heartbeat / LINK_TURNS as u32);
        turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for turn in (0..LINK_TURNS).cycle() {
            turns.tick().await;
            let keys = self.state.lock().link_keys(turn, LINK_TURNS);
            for some in keys.chunks(256) {
                let (mut state, now_ms) = (self.state.lock(), self.clock.now_ms());
                some.iter().for_each(|key| state.tend_link(*key, now_ms, self.callers.key_generation()));
            }
        }
    }

    async fn tend_cache(self: Arc<Core>) {
        let mut warmed = Instant::now();
        loop {
            sleep(TICK).await;
            {
                let mut state = self.state.lock();
                let notices = state.selections.sweep();
                state.confirm(notices);
                state.edges.end_lapsed(self.clock.now_ms(), self.callers.key_generation());
                state.end_demoted_edges();
                // Edges take silence for a dead connection, and an origin that is down sends no vouchings.
                state.down.clone().inspect(|reason| state.edges.down(reason));
            }
            // Either fails only while the origin does, which the feed reports.
            let _ = self.recheck_due().await;
            if warmed.elapsed() > WARM_PERIOD {
                warmed = Instant::now();
                let _ = self.hot(&self.callers.edge).await;
            }
        }
    }

    async fn write_behind(self: Arc<Core>) {
        let (mut written, mut position) = (Instant::now(), None);
        loop {
            let (fullness, now_at) = {
                let state = self.state.lock();
                (state.behind.fullness(), Some((state.position, state.epoch)))
            };
            let period = match fullness {
                0.0 if now_at == position => IDLE_WRITE_PERIOD,
                0.01..0.25 => BUSY_WRITE_PERIOD,
                _ => Duration::ZERO,
            };
            if written.elapsed() >= period {
                self.write_store().await;
                (written, position) = (Instant::now(), now_at);
            }
            sleep(TICK).await;
        }
    }

    pub async fn write_store(self: &Arc<Core>) {
        let core = self.clone();
        let write = move || {
            let Some(store) = &core.store else { return };
            let _turn = store.take_turn();
            let (unwritten, saved) = {
                let mut state = core.state.lock();
                (state.behind.begin_write(), state.saved(core.id))
            };
            let written = store.write(&unwritten, &saved);
            if let Err(error) = &written
                && !unwritten.wipe
            {
                tracing::warn!(
                    "the store cannot be written ({error}), so only memory serves; check the data folder's disk"
                );
            }
            core.state.lock().behind.end_write(written.is_ok());
        };
        let _ = tokio::task::spawn_blocking(write).await;
    }

    /// Lifetimes and reports need each table's size, roughly.
    async fn count_rows(self: Arc<Core>) {
        loop {
            let epoch = self.state.lock().epoch;
            self.until(COUNT_PERIOD, |state| (state.epoch != epoch).then_some(())).await;
            self.count_rows_once().await;
        }
    }

    pub async fn count_rows_once(&self) {
        let catalog = self.state.lock().catalog.clone();
        for table in &catalog.tables {
            let Ok(rows) = self.origin.count(Query::all(table.clone())).await else { continue };
            let mut state = self.state.lock();
            state.tables.entry(table.name.clone()).and_modify(|table| {
                table.rows = rows;
                table.statistics.set_rows(rows);
            });
            let total = total_rows(&state.tables);
            state.reporter.set_rows(total);
        }
    }
}
