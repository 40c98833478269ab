//! The kept outcomes, as one transaction sees and adds to them.
//!
//! They are read before the serializable transaction begins, under the sender's lock: inside it, reading and
//! writing one index page would set every two commits against each other. The primary key has the last word.

use super::connection::{Fault, Rows, field};
use super::types::{bytes_literal, unhex};
use crate::origin::decision::OutcomeKey;
use crate::schema::Map;

#[derive(Default)]
pub struct Outcomes {
    /// What is kept, or that nothing is, for each name that was looked up.
    pub known: Map<OutcomeKey, Option<Vec<u8>>>,
    pub horizon: Option<u64>,
    pub highest_discarded: Map<[u8; 16], i64>,
    added: Vec<String>,
}

impl Outcomes {
    /// One statement, so that no outcome is discarded between the reading of it and of the horizon.
    pub fn lookup(state: &str, names: &[OutcomeKey]) -> String {
        let tuple = |(at, OutcomeKey { sender, seq }): (usize, &OutcomeKey)| {
            format!("({at}, {}::bytea, {seq}::int8)", bytes_literal(sender))
        };
        let tuples: Vec<String> = names.iter().enumerate().map(tuple).collect();
        format!(
            "SELECT at, (SELECT outcome FROM {state}.outcome WHERE (sender, seq) = (named.sender, named.seq)), \
                 (SELECT seq FROM {state}.discarded WHERE sender = named.sender), (SELECT horizon FROM {state}.origin) \
             FROM (VALUES {}) named (at, sender, seq);",
            tuples.join(", ")
        )
    }

    pub fn learn(&mut self, names: &[OutcomeKey], rows: Rows) -> Result<(), Fault> {
        for row in &rows {
            let name = names.get(field::<usize>(row, 0)?).ok_or_else(Fault::garbled)?;
            self.known.insert(*name, row.try_get(1)?.and_then(unhex));
            self.highest_discarded.extend(field(row, 2).ok().map(|seq: i64| (name.sender, seq)));
            self.horizon = field(row, 3).ok();
        }
        Ok(())
    }

    pub fn add(&mut self, name: OutcomeKey, outcome: &[u8]) {
        self.added.push(format!(
            "({}, {}, {})",
            bytes_literal(&name.sender),
            name.seq,
            bytes_literal(outcome)
        ));
        self.known.insert(name, Some(outcome.to_vec()));
    }

    /// The statement that keeps what was added.
    pub fn insertion(&self, state: &str) -> Option<String> {
        let tuples = self.added.join(", ");
        (!tuples.is_empty())
            .then(|| format!("INSERT INTO {state}.outcome (sender, seq, outcome) VALUES {tuples};"))
    }
}
