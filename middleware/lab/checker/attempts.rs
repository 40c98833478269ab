//! Which attempts took effect, and whether that agrees with what their clients were told.

use std::collections::{HashMap, HashSet};

use super::{ABSENT, Anomaly, Attempt, Event, Findings, History, Item, Outcome, Stamp, Version};

/// An attempt's place in [`Attempts::all`].
pub type Index = usize;

pub struct Judged<'a> {
    pub attempt: &'a Attempt,
    /// The last thing that its client was told.
    pub outcome: Option<Outcome>,
    /// Whether its client ran the closure again, which it does only after a refusal.
    pub superseded: bool,
    /// Whether it was acknowledged as committed, or left a trace.
    pub applied: bool,
    /// The earliest moment at which it was certainly complete.
    pub complete_us: u64,
}

pub struct Attempts<'a> {
    pub history: &'a History,
    pub all: Vec<Judged<'a>>,
    by_stamp: HashMap<Stamp, Index>,
    writers: HashMap<(Item, Version), Index>,
}

impl<'a> Attempts<'a> {
    pub fn judge(history: &'a History) -> Attempts<'a> {
        let mut attempts =
            Attempts { history, all: Vec::new(), by_stamp: HashMap::new(), writers: HashMap::new() };
        let mut latest: HashMap<u16, Index> = HashMap::new();
        for event in &history.events {
            match event {
                Event::Attempt(attempt) => {
                    let index = attempts.all.len();
                    if let Some(previous) = latest.insert(attempt.stamp.client(), index) {
                        let previous = &mut attempts.all[previous];
                        previous.superseded = previous.attempt.transaction == attempt.transaction;
                    }
                    attempts.by_stamp.insert(attempt.stamp, index);
                    attempts.writers.extend(attempt.writes.iter().map(|write| (*write, index)));
                    attempts.all.push(Judged {
                        attempt,
                        outcome: None,
                        superseded: false,
                        applied: false,
                        complete_us: u64::MAX,
                    });
                }
                Event::Outcome { stamp, outcome, at_us } => {
                    let Some(index) = attempts.index_of(*stamp) else { continue };
                    let judged = &mut attempts.all[index];
                    // A conflict may be collected before the call that queued it has returned.
                    if *outcome != Outcome::Queued || judged.outcome.is_none() {
                        judged.outcome = Some(*outcome);
                    }
                    if *outcome == Outcome::Committed {
                        judged.complete_us = *at_us;
                    }
                }
                _ => {}
            }
        }
        attempts.follow_traces();
        attempts
    }

    pub fn index_of(&self, stamp: Stamp) -> Option<Index> {
        self.by_stamp.get(&stamp).copied()
    }

    pub fn writer(&self, item: Item, version: Version) -> Option<Index> {
        self.writers.get(&(item, version)).copied()
    }

    /// Every write reads what it overwrites, so an applied write is either read by another or still
    /// there at the end. That settles the attempts whose replies were lost.
    fn follow_traces(&mut self) {
        let history = self.history;
        let mut traces: Vec<(Index, u64)> = Vec::new();
        for (index, judged) in self.all.iter().enumerate() {
            let Attempt { stamp, reads, ended_us, .. } = judged.attempt;
            if judged.complete_us != u64::MAX || history.after.receipts.contains_key(stamp) {
                traces.push((index, u64::MAX));
            }
            // A client sees its own writes while they are pending, which proves nothing.
            let writers = reads.iter().filter_map(|read| self.writer(read.0, read.1));
            let others = writers.filter(|writer| self.all[*writer].attempt.stamp.client() != stamp.client());
            traces.extend(others.map(|writer| (writer, *ended_us)));
        }
        for event in &history.events {
            if let Event::Read(read) = event {
                traces.extend(self.writer(read.item, read.version).map(|writer| (writer, read.ended_us)));
            }
        }
        let last = history.after.versions.iter().filter_map(|(item, version)| self.writer(*item, *version));
        traces.extend(last.map(|writer| (writer, u64::MAX)));

        while let Some((index, seen_us)) = traces.pop() {
            let judged = &mut self.all[index];
            judged.complete_us = judged.complete_us.min(seen_us);
            if !std::mem::replace(&mut judged.applied, true) {
                let writers = judged.attempt.reads.iter().filter_map(|read| self.writers.get(read));
                traces.extend(writers.map(|writer| (*writer, u64::MAX)));
            }
        }
    }

    /// Each transaction applies once if it committed, not at all if it was refused, and one or the other
    /// if it was queued.
    pub fn check_outcomes(&self, findings: &mut Findings) {
        let drained: HashSet<u16> = (self.history.events.iter())
            .filter_map(|event| if let Event::Drained { client } = event { Some(*client) } else { None })
            .collect();
        let mut last_applied: HashMap<Stamp, Index> = HashMap::new();
        for (index, judged) in self.all.iter().enumerate().rev() {
            let Attempt { stamp, transaction, .. } = *judged.attempt;
            let mut found = |anomaly, what: &str, involved: &[Index]| {
                findings.add(anomaly, || (format!("{stamp} {what}"), self.describe(involved)));
            };
            if !judged.applied {
                if judged.outcome == Some(Outcome::Queued) && drained.contains(&stamp.client()) {
                    let what = "was queued, and then neither applied nor kept as a conflict";
                    found(Anomaly::LostCommit, what, &[index]);
                }
            } else if let Some(later) = last_applied.insert(transaction, index) {
                found(Anomaly::DoubledCommit, "was applied, and so was its next attempt", &[index, later]);
            } else if judged.superseded || judged.outcome == Some(Outcome::Rejected) {
                found(Anomaly::RefusedWriteSeen, "was refused, but its writes were seen", &[index]);
            }
            if judged.applied && judged.attempt.delivery.is_some() {
                match self.history.after.receipts.get(&stamp) {
                    None => found(Anomaly::LostCommit, "committed, but its receipt is missing", &[index]),
                    Some(1) => {}
                    Some(_) => found(Anomaly::DoubledCommit, "left more than one receipt", &[index]),
                }
            }
        }
    }

    /// Each product's stock has grown by what its receipts say.
    pub fn check_stock(&self, findings: &mut Findings) {
        let History { before, after, .. } = self.history;
        let mut expected = before.stock.clone();
        for (stamp, receipts) in &after.receipts {
            match self.index_of(*stamp).and_then(|index| self.all[index].attempt.delivery) {
                Some(delivery) => {
                    *expected.entry(delivery.product).or_default() +=
                        delivery.quantity * i64::from(*receipts);
                }
                None => findings.add(Anomaly::UnwrittenVersion, || {
                    (format!("the origin has a receipt of {stamp}, which made none"), Vec::new())
                }),
            }
        }
        for (product, expected) in expected {
            let stock = after.stock.get(&product).copied().unwrap_or_default();
            if stock != expected {
                let anomaly = if stock < expected { Anomaly::LostCommit } else { Anomaly::DoubledCommit };
                findings.add(anomaly, || {
                    (
                        format!("product {product} has {stock} in stock, but receipts for {expected}"),
                        Vec::new(),
                    )
                });
            }
        }
    }

    pub fn name_item(&self, item: Item) -> String {
        format!("{}[{}]", self.history.tables.get(usize::from(item.0)).map_or("?", String::as_str), item.1)
    }

    /// An item, and who wrote this version of it.
    pub fn name_version(&self, item: Item, version: Version) -> String {
        let name = self.name_item(item);
        match self.writer(item, version) {
            Some(writer) => format!("{name} of {}", self.all[writer].attempt.stamp),
            None if version == ABSENT => format!("{name} as absent"),
            None if version == self.history.before.version(item) => format!("{name} as it began"),
            None => format!("{name} as nobody wrote it"),
        }
    }

    pub fn describe(&self, involved: &[Index]) -> Vec<String> {
        involved.iter().map(|index| self.describe_one(&self.all[*index])).collect()
    }

    fn describe_one(&self, judged: &Judged<'_>) -> String {
        let Attempt { stamp, ended_us, reads, writes, delivery, .. } = judged.attempt;
        let reads = reads.iter().map(|read| format!("read {}", self.name_version(read.0, read.1)));
        let writes = writes.iter().map(|write| format!("wrote {}", self.name_item(write.0)));
        let delivery = delivery.map(|made| format!("added {} to product {}", made.quantity, made.product));
        let outcome = match judged.outcome {
            Some(Outcome::Committed) => "committed",
            Some(Outcome::Queued) => "queued",
            Some(Outcome::Rejected) => "rejected",
            None if judged.superseded => "run again",
            Some(Outcome::Undecided) | None => "outcome unknown",
        };
        let steps: Vec<String> = reads.chain(writes).chain(delivery).collect();
        format!("{stamp} at {} ({outcome}): {}", moment(*ended_us), steps.join(", "))
    }
}

pub fn moment(at_us: u64) -> String {
    format!("{:.3} s", at_us as f64 / 1e6)
}
