//! `auto`: a list of slots with bit sequences below it, whose window and number of slots are chosen anew each period
//! to cost a client the fewest bytes, report and revalidation together.
//!
//! With a window of one period this is `at`, with a few it serves as `ts` does, and with many as `bs`.

use super::{
    Composer, Report, Stamp, grid,
    history::{History, MAX_PERIODS},
    layer::Dating,
};

/// What a request costs beyond its rows.
pub const REQUEST_BYTES: u64 = 300;
/// What it costs to settle a doubted row by its tag.
pub const TAG_BYTES: u64 = 10;
/// What each held row costs a client that no report reaches.
pub const KEY_BYTES: u64 = 2;

/// While one period's changes fit in this, no report is larger; and if two periods' fit, it has at least those.
const SMALL_REPORT_BYTES: usize = 1000;
/// How often a listener is taken to miss a report.
const MISS_SHARE: f64 = 0.05;
/// How many reports a client is taken to read for each return. A cache hides listeners, so they cannot be counted.
const REPORTS_PER_RETURN: f64 = 30.0;
/// How many rows a client is taken to hold until some have said, and the fewest that are believed.
const USUAL_HELD_ROWS: f64 = 1000.0;
const FEWEST_HELD_ROWS: f64 = 50.0;
/// What is left of the evidence after a period, or after a client has said what it holds.
const DECAY: f64 = 0.998;

pub struct Auto {
    /// The windows to choose from, rising.
    windows: Vec<Window>,
    /// Returns from further back than any window.
    beyond: Rate,
    held_rows: Rate,
    /// The last report's window, in periods.
    chosen: usize,
}

struct Window {
    periods: usize,
    /// Returns per period that need this window, and no shorter one.
    returns: Rate,
}

/// A mean in which old evidence fades.
#[derive(Clone, Copy, Default)]
struct Rate {
    sum: f64,
    count: f64,
}

impl Rate {
    fn advance(&mut self) {
        *self = Self { sum: self.sum * DECAY, count: self.count * DECAY + 1.0 };
    }

    fn mean(self) -> f64 {
        self.sum / self.count.max(1.0)
    }
}

impl Default for Auto {
    fn default() -> Self {
        let lengths = std::iter::successors(Some(1usize), |&periods| Some(periods + periods.div_ceil(3)));
        let windows = lengths.take_while(|&periods| periods <= MAX_PERIODS);
        Self {
            windows: windows.map(|periods| Window { periods, returns: Rate::default() }).collect(),
            beyond: Rate::default(),
            held_rows: Rate { sum: USUAL_HELD_ROWS, count: 1.0 },
            chosen: 0,
        }
    }
}

impl Composer for Auto {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        // A client that a report reaches need not speak, so only the longer windows were under observation.
        let observed = self.windows.iter_mut().filter(|window| window.periods > self.chosen);
        observed.for_each(|window| window.returns.advance());
        self.beyond.advance();

        let held_rows = self.held_rows.mean().max(FEWEST_HELD_ROWS);
        let changes = history.rows.after(history.periods_ago(1)).count() as f64;
        let slots = best_slots(history, changes, held_rows);
        let cuts = history.doubling_cuts();
        let report = |periods| {
            let list = history.list(slots, history.periods_ago(periods), Dating::Cuts(&cuts));
            history.report(stamp, vec![list])
        };
        let size = |report: &Report| report.encode().len();

        let catch_up_bytes = REQUEST_BYTES as f64 + KEY_BYTES as f64 * held_rows;
        let one_period = report(1);
        let one_period_bytes = size(&one_period);
        let small = one_period_bytes <= SMALL_REPORT_BYTES;
        if !small && one_period_bytes as f64 > catch_up_bytes {
            // So much changed that each client does better to send its keys.
            self.chosen = 0;
            return history.report(stamp, Vec::new());
        }
        let most_bytes = if small { SMALL_REPORT_BYTES } else { 4 * one_period_bytes };
        let mut windows = self.rank_windows(history, slots, most_bytes, catch_up_bytes).into_iter();
        let fitting = windows.find_map(|periods| {
            Some((periods, report(periods))).filter(|(_, report)| size(report) <= most_bytes)
        });
        let (periods, report) = fitting.unwrap_or((1, one_period));
        self.chosen = periods;
        report
    }

    fn note_return(&mut self, history: &History, position: u64, held_rows: u64) {
        self.held_rows.advance();
        self.held_rows.sum += held_rows.min(history.database_rows()) as f64;
        let absence = history.absence(position).unwrap_or(usize::MAX);
        match self.windows.iter_mut().find(|window| window.periods >= absence) {
            // Listeners are allowed for already.
            Some(window) if window.periods <= self.chosen.max(2) => {}
            Some(window) => window.returns.sum += 1.0,
            None => self.beyond.sum += 1.0,
        }
    }
}

impl Auto {
    /// The windows that may fit in `most_bytes`, cheapest first.
    fn rank_windows(
        &self,
        history: &History,
        slots: u64,
        most_bytes: usize,
        catch_up_bytes: f64,
    ) -> Vec<usize> {
        let returns =
            self.windows.iter().map(|window| window.returns.mean()).sum::<f64>() + self.beyond.mean();
        let listeners = (returns * REPORTS_PER_RETURN).max(1.0);
        let mut rows = history.rows.after(0).take(most_bytes * 8).peekable();
        let (mut listed, mut unreached, mut costs) = (0.0, returns, Vec::new());
        for window in &self.windows {
            let start = history.periods_ago(window.periods);
            while rows.next_if(|row| row.position > start).is_some() {
                listed += 1.0;
            }
            let bytes = list_bytes(listed, slots as f64);
            if bytes > most_bytes as f64 {
                break;
            }
            unreached -= window.returns.mean();
            let missed = MISS_SHARE.powi(window.periods as i32);
            let last_resort = window.periods == 1 && most_bytes == SMALL_REPORT_BYTES;
            let cost = bytes + (missed + unreached / listeners) * catch_up_bytes;
            costs.push((if last_resort { f64::INFINITY } else { cost }, window.periods));
        }
        costs.sort_by(|a, b| a.0.total_cmp(&b.0));
        costs.into_iter().map(|(_, periods)| periods).collect()
    }
}

/// About what it takes to list so many changes: the gaps between their slots, and the sequences below.
fn list_bytes(changes: f64, slots: f64) -> f64 {
    changes * ((slots / changes.max(1.0)).max(1.0).log2() + 3.0) / 8.0
}

/// Doubling the slots costs a bit for each listed change, and halves the held rows that are doubted for sharing a
/// slot with one. This is the number at which the two balance.
fn best_slots(history: &History, changes: f64, held_rows: f64) -> u64 {
    const TIMES_LISTED: f64 = 2.0;
    // A false doubt costs a request only if no true one causes that anyway.
    let no_true_doubt = (-changes * held_rows / history.database_rows() as f64).exp();
    let false_doubt_bytes = TAG_BYTES as f64 + REQUEST_BYTES as f64 * no_true_doubt;
    let balance = held_rows * false_doubt_bytes * 8.0 * std::f64::consts::LN_2 / TIMES_LISTED;
    // What clients say that they hold is only a mean, and a report with few changes can afford to be generous.
    let generous = balance * (64.0 / changes.max(1.0)).max(1.0);
    grid::slots_from(generous.max(8.0 * changes) as u64).min(history.sparse_slots())
}
