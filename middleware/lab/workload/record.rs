//! What the workers tell the run, and where it is kept.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::faults::Fault;
use super::worker::Phase;
use crate::lab::checker::{Event, Findings, Item};

/// Further distinct errors are counted under one heading.
const MAX_ERRORS: usize = 20;

#[derive(Serialize, Deserialize)]
pub enum Note {
    Event(Event),
    Transaction {
        ending: Ending,
        attempts: u32,
        took_us: u64,
    },
    ReadFailed(String),
    /// A change to a watched row arrived.
    Delivered {
        took_us: u64,
    },
    Cache {
        hits: u64,
        misses: u64,
    },
    /// Why a client has not completed its phase yet.
    Held {
        client: u16,
        why: String,
    },
    Completed {
        client: u16,
        phase: Phase,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Ending {
    Committed,
    ReadOnly,
    Queued,
    Unverified,
    Rejected,
    Failed(String),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub begun: u64,
    pub attempts: u64,
    /// Attempts that a conflict made the SDK run again.
    pub aborted: u64,
    pub committed: u64,
    pub read_only: u64,
    pub queued: u64,
    pub unverified: u64,
    pub rejected: u64,
    pub failed: u64,
    pub outside: u64,
    pub reads: u64,
    pub hits: u64,
    pub misses: u64,
}

impl Tally {
    /// Those that succeeded without a stay in the outbox.
    pub fn transactions(&self) -> u64 {
        self.committed + self.read_only
    }
}

pub struct Durations(pub Histogram<u64>);

impl Default for Durations {
    fn default() -> Durations {
        Durations(Histogram::new(3).expect("three digits is a valid precision"))
    }
}

impl Durations {
    fn add(&mut self, took_us: u64) {
        // The histogram grows to fit.
        _ = self.0.record(took_us);
    }
}

#[derive(Default)]
pub struct Record {
    pub events: Vec<Event>,
    /// How many reads and writes the events hold.
    pub observations: usize,
    /// The items that replicas have shown at the end, which tells a slow client from a stuck one.
    pub settled: HashSet<(u16, Item)>,
    pub findings: Findings,
    pub tally: Tally,
    pub faults: BTreeMap<Fault, u64>,
    pub errors: BTreeMap<String, u64>,
    pub commit_latency: Durations,
    pub read_only_latency: Durations,
    pub read_latency: Durations,
    pub delivery: Durations,
    pub completed: BTreeMap<u16, Phase>,
    pub held: BTreeMap<u16, String>,
}

pub type Recorder = Arc<Mutex<Record>>;

impl Record {
    pub fn hear(&mut self, note: Note) {
        match note {
            Note::Event(event) => {
                self.observations += 1;
                match &event {
                    Event::Attempt(attempt) => {
                        self.observations += attempt.reads.len() + attempt.writes.len()
                    }
                    Event::Read(read) => {
                        self.tally.reads += 1;
                        self.read_latency.add(read.ended_us - read.began_us);
                    }
                    Event::Settled { client, item, .. } => _ = self.settled.insert((*client, *item)),
                    _ => {}
                }
                self.events.push(event);
            }
            Note::Transaction { ending, attempts, took_us } => {
                self.tally.begun += 1;
                self.tally.attempts += u64::from(attempts);
                self.tally.aborted += u64::from(attempts.saturating_sub(1));
                self.end(ending, took_us);
            }
            Note::ReadFailed(error) => self.count_error(&error),
            Note::Delivered { took_us } => self.delivery.add(took_us),
            Note::Cache { hits, misses } => {
                self.tally.hits += hits;
                self.tally.misses += misses;
            }
            Note::Held { client, why } => _ = self.held.insert(client, why),
            Note::Completed { client, phase } => {
                self.held.remove(&client);
                self.completed.insert(client, phase);
            }
        }
    }

    fn end(&mut self, ending: Ending, took_us: u64) {
        match ending {
            Ending::Committed => {
                self.tally.committed += 1;
                self.commit_latency.add(took_us);
            }
            Ending::ReadOnly => {
                self.tally.read_only += 1;
                self.read_only_latency.add(took_us);
            }
            Ending::Queued => self.tally.queued += 1,
            Ending::Unverified => self.tally.unverified += 1,
            Ending::Rejected => self.tally.rejected += 1,
            Ending::Failed(error) => {
                self.tally.failed += 1;
                self.count_error(&error);
            }
        }
    }

    /// Errors that differ only in keys and ports count as one.
    fn count_error(&mut self, error: &str) {
        let mut heading: Vec<char> =
            error.chars().map(|next| if next.is_ascii_digit() { '#' } else { next }).collect();
        heading.dedup_by(|next, previous| *next == '#' && *previous == '#');
        let mut heading = String::from_iter(heading);
        if self.errors.len() >= MAX_ERRORS && !self.errors.contains_key(&heading) {
            heading = "others".to_owned();
        }
        *self.errors.entry(heading).or_default() += 1;
    }
}
