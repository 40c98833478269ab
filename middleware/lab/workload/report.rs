//! What a run found, for a program and for a person.

use std::collections::BTreeMap;
use std::fmt;

use bytesize::ByteSize;
use serde::Serialize;

use super::Workload;
use super::faults::Fault;
use super::record::{Durations, Record, Tally};
use super::settings::{Mode, Settings};
use crate::lab::checker::Findings;

/// The memory samples are thinned to about this many.
const MEMORY_SAMPLES: usize = 20;
const ERRORS_SHOWN: usize = 3;

#[derive(Serialize)]
pub struct Report {
    /// The clients' writing transactions that were applied, at once or from the outbox.
    pub committed: u64,
    pub faults: u64,
    pub anomalies: u64,
    pub seed: u64,
    seconds: f64,
    clients: u16,
    stations: u16,
    mode: Mode,
    workloads: Vec<Workload>,
    /// Those committed and those read-only.
    transactions: u64,
    read_only: u64,
    queued: u64,
    queued_then_applied: u64,
    unverified: u64,
    rejected: u64,
    failed: u64,
    outside_commits: u64,
    reads: u64,
    commits_per_second: f64,
    transactions_per_second: f64,
    abort_rate: f64,
    success_rate: f64,
    hit_ratio: f64,
    bytes_per_transaction: f64,
    commit_latency_ms: Option<Percentiles>,
    read_only_latency_ms: Option<Percentiles>,
    read_latency_ms: Option<Percentiles>,
    delivery_ms: Option<Percentiles>,
    memory: Vec<Memory>,
    faults_by_kind: BTreeMap<Fault, u64>,
    errors: BTreeMap<String, u64>,
    #[serde(flatten)]
    findings: Findings,
}

#[derive(Clone, Copy, Serialize)]
struct Percentiles {
    p50: f64,
    p95: f64,
    p99: f64,
    max: f64,
}

/// Resident memory, summed over the processes of each kind.
#[derive(Clone, Copy, Serialize)]
pub struct Memory {
    pub second: u64,
    pub station_bytes: u64,
    pub client_bytes: u64,
}

/// What the run measured by itself while the clients ran.
#[derive(Default)]
pub struct Measured {
    pub seconds: f64,
    pub bytes: u64,
    pub memory: Vec<Memory>,
}

impl Report {
    pub fn new(settings: &Settings, record: Record, measured: Measured, queued_then_applied: u64) -> Report {
        let Tally { read_only, queued, unverified, rejected, failed, reads, hits, misses, .. } = record.tally;
        let committed = record.tally.committed + queued_then_applied;
        let transactions = committed + read_only;
        let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        let Measured { seconds, bytes, memory } = measured;
        let step = memory.len().div_ceil(MEMORY_SAMPLES).max(1);
        Report {
            committed,
            faults: record.faults.values().sum(),
            anomalies: record.findings.total(),
            seed: settings.seed,
            seconds,
            clients: settings.clients,
            stations: settings.stations,
            mode: settings.mode,
            workloads: settings.workloads.clone(),
            transactions,
            read_only,
            queued,
            queued_then_applied,
            unverified,
            rejected,
            failed,
            outside_commits: record.tally.outside,
            reads,
            commits_per_second: committed as f64 / seconds,
            transactions_per_second: transactions as f64 / seconds,
            abort_rate: ratio(record.tally.aborted, record.tally.attempts),
            success_rate: ratio(transactions, record.tally.begun),
            hit_ratio: ratio(hits, hits + misses),
            bytes_per_transaction: ratio(bytes, transactions),
            commit_latency_ms: percentiles(&record.commit_latency),
            read_only_latency_ms: percentiles(&record.read_only_latency),
            read_latency_ms: percentiles(&record.read_latency),
            delivery_ms: percentiles(&record.delivery),
            memory: memory.chunks(step).filter_map(|samples| samples.last().copied()).collect(),
            faults_by_kind: record.faults,
            errors: record.errors,
            findings: record.findings,
        }
    }
}

fn percentiles(Durations(histogram): &Durations) -> Option<Percentiles> {
    let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0;
    (!histogram.is_empty()).then(|| Percentiles { p50: at(0.5), p95: at(0.95), p99: at(0.99), max: at(1.0) })
}

/// An enum's name as the JSON has it.
fn name(of: &impl Serialize) -> String {
    serde_json::to_string(of).unwrap_or_default().replace('"', "")
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { seconds, clients, stations, seed, committed, read_only, reads, outside_commits, .. } =
            self;
        let Report { queued, queued_then_applied, unverified, rejected, failed, .. } = self;
        let (workloads, mode) =
            (self.workloads.iter().map(name).collect::<Vec<_>>().join(", "), name(&self.mode));
        writeln!(
            out,
            "{workloads} for {seconds:.1} s; clients {clients}, stations {stations}, {mode}, seed {seed}\n"
        )?;
        writeln!(out, "committed    {committed} ({:.0} a second)", self.commits_per_second)?;
        writeln!(
            out,
            "also         {read_only} read-only, {reads} plain reads, {outside_commits} outside commits"
        )?;
        writeln!(out, "queued       {queued}, of which {queued_then_applied} were applied later")?;
        let (success, aborts) = (self.success_rate * 100.0, self.abort_rate * 100.0);
        writeln!(
            out,
            "success      {success:.1}% ({rejected} rejected, {unverified} unverified, {failed} failed)"
        )?;
        writeln!(out, "aborts       {aborts:.1}% of attempts")?;
        writeln!(out, "hit ratio    {:.1}%", self.hit_ratio * 100.0)?;
        writeln!(out, "traffic      {:.0} bytes a transaction", self.bytes_per_transaction)?;
        let quarters = |bytes: fn(&Memory) -> u64| {
            let mut samples: Vec<usize> =
                (0..=4).map(|quarter| quarter * (self.memory.len() - 1) / 4).collect();
            samples.dedup();
            samples
                .iter()
                .map(|at| ByteSize(bytes(&self.memory[*at])).to_string())
                .collect::<Vec<_>>()
                .join(" > ")
        };
        if !self.memory.is_empty() {
            writeln!(out, "memory       stations {}", quarters(|sample| sample.station_bytes))?;
            writeln!(out, "             clients  {}", quarters(|sample| sample.client_bytes))?;
        }

        writeln!(out, "\n{:<20}{:>9}{:>9}{:>9}{:>9}", "milliseconds", "p50", "p95", "p99", "max")?;
        for (label, times) in [
            ("commit", self.commit_latency_ms),
            ("read-only", self.read_only_latency_ms),
            ("plain read", self.read_latency_ms),
            ("commit to holders", self.delivery_ms),
        ] {
            if let Some(Percentiles { p50, p95, p99, max }) = times {
                writeln!(out, "{label:<20}{p50:>9.2}{p95:>9.2}{p99:>9.2}{max:>9.2}")?;
            }
        }

        writeln!(out)?;
        let mut errors: Vec<_> = self.errors.iter().collect();
        errors.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        for (error, count) in errors.into_iter().take(ERRORS_SHOWN) {
            writeln!(out, "error        {count} times: {error}")?;
        }
        writeln!(out, "faults       {} of {} kinds", self.faults, self.faults_by_kind.len())?;
        write!(out, "anomalies    {}", self.anomalies)?;
        for finding in &self.findings.described {
            write!(out, "\n\n{}: {}", name(&finding.anomaly), finding.summary)?;
            finding.transactions.iter().try_for_each(|transaction| write!(out, "\n  {transaction}"))?;
        }
        Ok(())
    }
}
