//! The anomalies that a run found: all of them counted, the first few of each kind described.

use std::collections::BTreeMap;

use serde::Serialize;

const DESCRIBED_PER_KIND: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Anomaly {
    /// Committed transactions that fit no serial order.
    DependencyCycle,
    /// A committed or queued transaction left no trace.
    LostCommit,
    DoubledCommit,
    /// A write took effect although its client was told that it had not.
    RefusedWriteSeen,
    /// An item had content that no transaction gave it.
    UnwrittenVersion,
    BackInTime,
    HalfSeenCommit,
    StaleFreshRead,
    NoConvergence,
    /// A process panicked, or ended without being told to.
    Crash,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub anomaly: Anomaly,
    pub summary: String,
    /// A line for each transaction involved.
    pub transactions: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Findings {
    #[serde(rename = "anomalies_by_kind")]
    pub counts: BTreeMap<Anomaly, u64>,
    #[serde(rename = "findings")]
    pub described: Vec<Finding>,
}

impl Findings {
    /// `describe` gives the summary and the transactions, and is called for the first few only.
    pub fn add(&mut self, anomaly: Anomaly, describe: impl FnOnce() -> (String, Vec<String>)) {
        let count = self.counts.entry(anomaly).or_default();
        *count += 1;
        if *count <= DESCRIBED_PER_KIND {
            let (summary, transactions) = describe();
            self.described.push(Finding { anomaly, summary, transactions });
        }
    }

    pub fn total(&self) -> u64 {
        self.counts.values().sum()
    }
}
