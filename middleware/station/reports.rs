//! Broadcast mode: the current report, and the small ones that ride on replies.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::clock::{ms, wall_ms};
use super::core::Core;
use super::state::State;
use crate::origin::authority::Authority;
use crate::policy::report::Stamp;
use crate::schema::Position;
use crate::schema::codec::Packed;
use crate::schema::message::{BroadcastTerms, Claims};
use crate::schema::tag::hash_bytes;

const MAX_RIDING_BYTES: usize = 8 << 10;
/// A report comes out this long before its period starts, so that a cache that expires then finds it.
const LEAD_MS: u64 = 20;

#[derive(Clone, Debug, Default)]
pub struct Published {
    pub body: Bytes,
    pub etag: String,
    /// By the wall clock, when the next period starts.
    pub until_ms: u64,
}

impl State {
    fn stamp(&self, schema: u64) -> Stamp {
        Stamp {
            epoch: self.epoch,
            position: self.position.seq,
            mark: self.position.mark,
            schema,
            vouched_ms: self.vouched.map_or(0, |vouched| self.clock.at(vouched)),
            period_ms: ms(self.config.reports.period),
        }
    }

    pub fn report_since(&self, since: Position, authority: &Authority) -> Packed {
        Packed(self.reporter.since(since.seq, self.stamp(authority.view.version()), MAX_RIDING_BYTES))
    }

    pub fn broadcast_terms(&self, authority: &Authority) -> BroadcastTerms {
        let (mut unreported, mut rule_tables) = (Vec::new(), Vec::new());
        for (name, grant) in &authority.grants {
            let read_by_rule = grant.read.tables();
            if !self.is_reported(name) || !read_by_rule.iter().all(|table| self.is_reported(table)) {
                unreported.push(name.clone());
            } else if !read_by_rule.is_empty() {
                rule_tables.push((name.clone(), read_by_rule));
            }
        }
        let (clock_ms, period_ms) = (self.clock.now_ms() + 1, ms(self.config.reports.period));
        BroadcastTerms { epoch: self.epoch, clock_ms, period_ms, unreported, rule_tables }
    }
}

impl Core {
    /// Periods start at multiples of their length on the wall clock, because caches expire on whole seconds.
    pub fn publish_report(&self) {
        let period_ms = ms(self.config.reports.period);
        let until_ms = ((wall_ms(SystemTime::now()) + LEAD_MS) / period_ms + 1) * period_ms;
        let body = {
            let mut state = self.state.lock();
            let stamp = state.stamp(state.rules.authority(Some(&Claims::new()), false).view.version());
            state.reporter.publish(stamp)
        };
        *self.report.lock() =
            Published { etag: format!("{:016x}", hash_bytes(&body)), body: body.into(), until_ms };
    }

    pub async fn publish_reports(self: Arc<Core>) {
        loop {
            let wait_ms =
                self.report.lock().until_ms.saturating_sub(wall_ms(SystemTime::now()) + LEAD_MS) + 1;
            tokio::time::sleep(Duration::from_millis(wait_ms).min(self.config.reports.period)).await;
            self.publish_report();
        }
    }
}
