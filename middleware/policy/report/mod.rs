//! Reports: one body, the same for every client, that says what changed lately.
//!
//! A station feeds a [`Reporter`], and a client asks a [`Report`] what it must doubt. A report may doubt an
//! unchanged row, and never clears a changed one. Schemes differ only in what they put into the one format,
//! so a client reads them all alike.
//!
//! A row is named by its *locus*: the hash of its table plus its key where that is one integer, else a hash of
//! both. A table is named by a hash. "Since p" means at a position above p.

mod aaw;
mod afw;
mod at;
mod auto;
mod bits;
mod bs;
mod coarse;
pub mod cuts;
mod format;
mod grid;
mod history;
mod layer;
mod multilevel;
#[cfg(feature = "cli")]
pub mod newton;
mod optimal;
mod recency;
#[cfg(test)]
mod released;
mod scheme;
mod since;
#[cfg(test)]
mod tests;
mod ts;
mod weighted;

pub use auto::{KEY_BYTES, REQUEST_BYTES, TAG_BYTES};
pub use format::{Report, Stamp};
pub use scheme::Scheme;

use history::History;

/// What a scheme does.
trait Composer: Send + Sync {
    /// The report for the period that ends at `stamp`.
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report;

    /// A client came back, having last been current at `position`.
    fn note_return(&mut self, _history: &History, _position: u64, _held_rows: u64) {}

    /// That client had read so many reports since its previous return.
    fn note_reports_read(&mut self, _reports: u64) {}
}

/// Remembers changes and writes reports on them.
///
/// It keeps the last change of 262,144 rows and 4,096 tables, in about 16 MB, plus at most 4 MB for each level
/// of `multilevel`. A report does not reach back past what was forgotten.
pub struct Reporter {
    history: History,
    composer: Box<dyn Composer>,
}

impl Reporter {
    /// A reporter for a database of `rows` rows, which knows nothing up to `position`.
    pub fn new(scheme: Scheme, rows: u64, position: u64) -> Self {
        Self { history: History::new(rows, position), composer: scheme.composer() }
    }

    /// From now on, composes `optimal` as its paper does: over a fixed window, and with no cut for listeners.
    #[cfg(feature = "cli")]
    pub fn use_published_optimal(&mut self, window_periods: usize) {
        self.composer = Box::new(optimal::Optimal::as_published(window_periods));
    }

    /// Corrects the database's size, which decides how many slots reports have.
    pub fn set_rows(&mut self, rows: u64) {
        self.history.set_rows(rows);
    }

    /// A row changed. Takes constant time.
    pub fn record(&mut self, table: u64, locus: u64, position: u64) {
        self.history.record(table, locus, position);
    }

    /// Any row of the table may have changed. Like a change, this concerns clients below `position` only.
    pub fn doubt_table(&mut self, table: u64, position: u64) {
        self.history.doubt_table(table, position);
    }

    /// A returning client said that it was last current at `position`. A lie can cost bytes, never freshness.
    pub fn note_return(&mut self, position: u64, held_rows: u64) {
        self.composer.note_return(&self.history, position, held_rows);
    }

    /// The same client said how many reports it has read since it last announced a return. From this `auto` learns
    /// how many listeners pay for a longer report.
    pub fn note_reports_read(&mut self, reports: u64) {
        self.composer.note_reports_read(reports);
    }

    /// Ends a period and returns its report. Every change up to `stamp.position` must have been recorded.
    pub fn publish(&mut self, stamp: Stamp) -> Vec<u8> {
        let report = self.composer.compose(&self.history, stamp);
        self.history.end_period(stamp.position);
        report.encode()
    }

    /// A report of exactly what changed after `since`, for one client.
    ///
    /// If that is forgotten or exceeds `max_bytes`, it doubts more: other rows, then the changed tables, then
    /// everything. The last takes at most 64 bytes, whatever `max_bytes` is.
    pub fn since(&self, since: u64, stamp: Stamp, max_bytes: usize) -> Vec<u8> {
        since::encode(&self.history, since, stamp, max_bytes)
    }
}
