//! Predicts how long a row will stay as it is.
//!
//! The predicted life period (PLP) and the absolute validity interval (AVI) are the two lifetimes of Pamila
//! and Thanushkodi's cache manager. The formulas are ours.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

/// What was seen this long ago counts 1/e as much as what is seen now.
const MEMORY_MS: f64 = 7.0 * 86_400_000.0;
/// A row's evidence is scaled down to this many changes, so that a busy row follows a new habit soon.
const REMEMBERED_CHANGES: f64 = 8.0;
/// The table's rate weighs as much as this many of the row's own changes.
const PRIOR_CHANGES: f64 = 0.5;
/// The newest interval has at least one part in this many of the smoothed interval and its jitter.
const REMEMBERED_INTERVALS: u8 = 12;
/// A century: longer than any lease, and still safe to add to a time.
const NEVER_MS: u64 = 100 * 365 * 86_400_000;

/// How a table's lifetimes are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// An AVI while the row's intervals vary little, else a PLP.
    #[default]
    Auto,
    Plp,
    /// An AVI as soon as one interval is known, however irregular the row.
    Avi,
    Fixed {
        ms: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub method: Method,
    /// The chance that a row outlives its PLP.
    pub confidence: f64,
    /// The shortest PLP. An AVI may be shorter, since it must end before the next change.
    pub min_ms: u64,
    /// The longest PLP or AVI.
    pub max_ms: u64,
    /// The share of an AVI, at its end, in which a change goes unannounced.
    pub tolerance: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { method: Method::Auto, confidence: 0.9, min_ms: 1_000, max_ms: 86_400_000, tolerance: 0.0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plp,
    Avi,
    Fixed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime {
    pub kind: Kind,
    /// What remains, from now. An AVI is 0 for the short while in which the row's next change is due.
    pub ms: u64,
    /// From now; a change later than this need not be announced. Only an AVI ever goes quiet.
    pub quiet_after_ms: u64,
}

/// How long a table has been watched and how often its rows changed: the prior for each of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableStatistics {
    rows: u64,
    /// Decayed to `watched_ms`.
    changes: f64,
    /// How long the table had been watched when the caller's clock read `clock_ms`.
    watched_ms: u64,
    clock_ms: u64,
}

impl TableStatistics {
    pub fn new(rows: u64, now_ms: u64) -> Self {
        Self { rows, changes: 0.0, watched_ms: 0, clock_ms: now_ms }
    }

    pub fn set_rows(&mut self, rows: u64) {
        self.rows = rows;
    }

    pub fn record_change(&mut self, now_ms: u64) {
        let watched_ms = self.watched_at(now_ms);
        self.changes = self.changes * decay(watched_ms - self.watched_ms) + 1.0;
        self.watched_ms = watched_ms;
        self.clock_ms = now_ms;
    }

    /// Leaves out a stretch in which nobody watched, which would otherwise pass for a stretch without changes.
    pub fn skip_gap(&mut self, gap_ms: u64) {
        self.clock_ms = self.clock_ms.saturating_add(gap_ms);
    }

    fn watched_at(&self, now_ms: u64) -> u64 {
        self.watched_ms.saturating_add(now_ms.saturating_sub(self.clock_ms))
    }

    /// The mean time between two changes of one row.
    fn row_interval_ms(&self, now_ms: u64) -> f64 {
        let watched_ms = self.watched_at(now_ms);
        let changes = self.changes * decay(watched_ms - self.watched_ms);
        self.rows.max(1) as f64 * decayed_length(watched_ms) / (changes + 1.0)
    }
}

/// One row's past changes. The default is a row that was never seen to change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowStatistics {
    last_change_ms: Option<u64>,
    /// How long the table had been watched at the last change. The next two fields are decayed to then.
    table_watched_ms: u64,
    changes: f32,
    exposure_ms: f32,
    /// How much of the table's prior has been scaled away with the row's older changes, from 0 to 1.
    prior_forgotten: f32,
    rhythm: Rhythm,
}

impl RowStatistics {
    pub fn record_change(&mut self, now_ms: u64, table: &TableStatistics) {
        let watched_ms = table.watched_at(now_ms);
        if let Some(interval_ms) = self.watched_since_change(watched_ms, now_ms) {
            self.rhythm.record(interval_ms);
        }
        let (changes, exposure_ms) = self.evidence(watched_ms);
        let kept = (REMEMBERED_CHANGES / (changes + 1.0)).min(1.0);
        self.changes = ((changes + 1.0) * kept) as f32;
        self.exposure_ms = (exposure_ms * kept) as f32;
        self.prior_forgotten = 1.0 - (1.0 - self.prior_forgotten) * kept as f32;
        self.table_watched_ms = watched_ms;
        self.last_change_ms = Some(now_ms);
    }

    pub fn last_change_ms(&self) -> Option<u64> {
        self.last_change_ms
    }

    /// The decayed number of changes, and the decayed time in which they were counted.
    fn evidence(&self, watched_ms: u64) -> (f64, f64) {
        let quiet_ms = watched_ms.saturating_sub(self.table_watched_ms);
        let kept = decay(quiet_ms);
        (f64::from(self.changes) * kept, f64::from(self.exposure_ms) * kept + decayed_length(quiet_ms))
    }

    /// The time since the last change, unless a gap or a step of the clock makes it meaningless.
    fn watched_since_change(&self, watched_ms: u64, now_ms: u64) -> Option<u64> {
        let by_clock = now_ms.checked_sub(self.last_change_ms?)?;
        let by_watch = watched_ms.checked_sub(self.table_watched_ms)?;
        // Callers on several threads may read the clock slightly out of order.
        (by_clock.abs_diff(by_watch) <= by_clock / 16).then_some(by_clock)
    }
}

/// The smoothed interval between a row's changes, and its mean deviation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Rhythm {
    intervals: u8,
    interval_ms: f32,
    jitter_ms: f32,
}

impl Rhythm {
    fn record(&mut self, interval_ms: u64) {
        // Changes that arrive together are one beat.
        if interval_ms == 0 {
            return;
        }
        let interval_ms = interval_ms as f32;
        // After a pause or a change of pace, starting again is quicker than smoothing the outlier away.
        if !(self.interval_ms / 3.0..=self.interval_ms * 3.0).contains(&interval_ms) {
            *self = Self { intervals: 1, interval_ms, jitter_ms: 0.0 };
            return;
        }
        let error_ms = interval_ms - self.interval_ms;
        self.jitter_ms += (error_ms.abs() - self.jitter_ms) / f32::from(self.intervals.max(1));
        self.intervals = self.intervals.saturating_add(1).min(REMEMBERED_INTERVALS);
        self.interval_ms += error_ms / f32::from(self.intervals);
    }

    /// A few intervals can agree by chance, so they must agree more closely than many.
    fn is_steady(&self) -> bool {
        let allowed = (0.03 * f32::from(self.intervals)).min(0.25);
        self.intervals >= 3 && self.jitter_ms <= allowed * self.interval_ms
    }

    /// The fixed part covers the timer and scheduler noise that a run of even intervals has not shown yet.
    fn margin_ms(&self) -> f64 {
        let interval_ms = f64::from(self.interval_ms);
        (3.0 * f64::from(self.jitter_ms) + 0.02 * interval_ms + 5.0).min(0.9 * interval_ms)
    }
}

/// The row's lifetime from `now_ms`, at which it is known to be fresh.
pub fn predict(row: &RowStatistics, table: &TableStatistics, settings: &Settings, now_ms: u64) -> Lifetime {
    let has_rhythm = match settings.method {
        Method::Fixed { ms } => return Lifetime { kind: Kind::Fixed, ms, quiet_after_ms: NEVER_MS },
        Method::Auto => row.rhythm.is_steady(),
        Method::Avi => row.rhythm.intervals > 0,
        Method::Plp => false,
    };
    let avi = has_rhythm.then(|| avi(row, table, settings, now_ms)).flatten();
    avi.unwrap_or_else(|| plp(row, table, settings, now_ms))
}

/// Changes are a Poisson process with a gamma-distributed rate, so the wait for the next is Lomax-distributed.
fn plp(row: &RowStatistics, table: &TableStatistics, settings: &Settings, now_ms: u64) -> Lifetime {
    let (changes, exposure_ms) = row.evidence(table.watched_at(now_ms));
    let prior_ms = PRIOR_CHANGES * table.row_interval_ms(now_ms) * f64::from(1.0 - row.prior_forgotten);
    let shape = PRIOR_CHANGES + changes;
    let ms = (prior_ms + exposure_ms) * (settings.confidence.powf(-1.0 / shape) - 1.0);
    let ms = (ms as u64).max(settings.min_ms).min(settings.max_ms);
    Lifetime { kind: Kind::Plp, ms, quiet_after_ms: NEVER_MS }
}

/// `None` once the row has missed its beat.
///
/// Between the end of the AVI and then, the lifetime is 0. A PLP there would give every holder that reads
/// again a long lease, and so an event for the very change that was foreseen.
fn avi(row: &RowStatistics, table: &TableStatistics, settings: &Settings, now_ms: u64) -> Option<Lifetime> {
    let elapsed_ms = row.watched_since_change(table.watched_at(now_ms), now_ms)? as f64;
    let (interval_ms, margin_ms) = (f64::from(row.rhythm.interval_ms), row.rhythm.margin_ms());
    if elapsed_ms > interval_ms + 2.0 * margin_ms {
        return None;
    }
    let avi_ms = interval_ms - margin_ms;
    let remaining = |end_ms: f64| ((end_ms - elapsed_ms) as u64).min(settings.max_ms);
    let quiet_after_ms = remaining(avi_ms * (1.0 - settings.tolerance.clamp(0.0, 1.0)));
    Some(Lifetime { kind: Kind::Avi, ms: remaining(avi_ms), quiet_after_ms })
}

/// Whether a number is still within `share` of what a client was last sent, and so needs no event.
pub fn within_quasi_copy(last_sent: f64, current: f64, share: f64) -> bool {
    current == last_sent || (last_sent.is_finite() && (current - last_sent).abs() <= share * last_sent.abs())
}

fn decay(age_ms: u64) -> f64 {
    (-(age_ms as f64) / MEMORY_MS).exp()
}

/// The length of the stretch that ends now, with each moment weighed by its decay.
fn decayed_length(ms: u64) -> f64 {
    -MEMORY_MS * (-(ms as f64) / MEMORY_MS).exp_m1()
}
