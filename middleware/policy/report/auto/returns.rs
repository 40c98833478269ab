//! How often clients return from how far back, how much they hold, and how long they listen.

use crate::policy::report::history::MAX_PERIODS;

/// How many reports a client is taken to read from one return to the next until some have said, and the most that
/// are believed.
const USUAL_REPORTS_READ: f64 = 30.0;
const MOST_REPORTS_READ: u64 = 10_000;
/// How many rows a client is taken to hold until some have said, and the fewest that are believed.
const USUAL_HELD_ROWS: f64 = 1000.0;
const FEWEST_HELD_ROWS: f64 = 50.0;
/// What is left of the evidence after one more period, or one more client's word.
const DECAY: f64 = 0.995;

pub struct Returns {
    /// Rising lengths in periods, each with the returns per period that need that window and no shorter one.
    windows: Vec<(usize, Mean)>,
    /// All the returns that were heard of, per period.
    heard: Mean,
    reports_read: Mean,
    held_rows: Mean,
}

/// A mean in which old evidence fades.
#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    weight: f64,
}

impl Mean {
    fn advance(&mut self, weight: f64) {
        *self = Self { sum: self.sum * DECAY, weight: self.weight * DECAY + weight };
    }

    fn add(&mut self, value: u64) {
        self.advance(1.0);
        self.sum += value as f64;
    }

    fn get(self) -> f64 {
        self.sum / self.weight.max(1.0)
    }
}

impl Default for Returns {
    fn default() -> Self {
        let lengths = std::iter::successors(Some(1usize), |&periods| Some(periods + periods.div_ceil(3)));
        let lengths = lengths.take_while(|&periods| periods <= MAX_PERIODS);
        Self {
            windows: lengths.map(|periods| (periods, Mean::default())).collect(),
            heard: Mean::default(),
            reports_read: Mean { sum: USUAL_REPORTS_READ, weight: 1.0 },
            held_rows: Mean { sum: USUAL_HELD_ROWS, weight: 1.0 },
        }
    }
}

impl Returns {
    /// `absence` is in periods, if it is known.
    pub fn note(&mut self, absence: Option<usize>, held_rows: u64) {
        self.held_rows.add(held_rows);
        self.heard.sum += 1.0;
        match self.windows.iter_mut().find(|(periods, _)| absence.is_some_and(|absence| absence <= *periods))
        {
            // A listener that missed a report has not been away.
            Some((..=2, _)) | None => {}
            Some((_, returns)) => returns.sum += 1.0,
        }
    }

    /// A client that has read none is new, and says nothing about how long clients stay.
    pub fn note_reports_read(&mut self, reports: u64) {
        if reports > 0 {
            self.reports_read.add(reports.min(MOST_REPORTS_READ));
        }
    }

    /// A client that a report reaches speaks only if it has doubts, so a period counts for each window by the chance
    /// of hearing from such a client.
    pub fn end_period(&mut self, chance_of_hearing: impl Fn(usize) -> f64) {
        self.windows.iter_mut().for_each(|(periods, returns)| returns.advance(chance_of_hearing(*periods)));
        self.heard.advance(1.0);
    }

    pub fn held_rows(&self) -> f64 {
        self.held_rows.get().max(FEWEST_HELD_ROWS)
    }

    /// Each window, with the share of a report's readers that need it and no shorter one.
    pub fn shares(&self) -> impl Iterator<Item = (usize, f64)> + '_ {
        // A cache hides the readers, so they are counted by their own word.
        let readers = (self.heard.get() * self.reports_read.get()).max(1.0);
        self.windows.iter().map(move |&(periods, returns)| (periods, returns.get() / readers))
    }
}
