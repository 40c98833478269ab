//! `auto`: the window and the number of slots are chosen anew each period, to cost a client the fewest bytes, report
//! and revalidation together.
//!
//! Every client reads the last period, so that is listed as `at` does. Few read the periods before, so those go into
//! bit sequences over far fewer slots, at about a byte a change.

mod costs;
mod returns;

pub use costs::{KEY_BYTES, REQUEST_BYTES, TAG_BYTES};

use super::{
    Composer, Report, Stamp, grid,
    history::History,
    layer::{Dating, Layer},
};
use costs::{Costs, SLOTS_PER_OLDER_CHANGE};
use returns::Returns;

/// While one period's changes fit in this, no report is larger; and if two periods' fit, it has at least those.
const SMALL_REPORT_BYTES: usize = 1000;
/// How often a listener is taken to miss a report.
const MISS_SHARE: f64 = 0.05;

#[derive(Default)]
pub struct Auto {
    returns: Returns,
}

impl Composer for Auto {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let costs = Costs::new(history, self.returns.held_rows());
        let sized_report = |periods| {
            let report = history.report(stamp, layers(history, &costs, periods));
            (report.encode().len(), periods, report)
        };
        let one_period = sized_report(1);
        let small = one_period.0 <= SMALL_REPORT_BYTES;
        if !small && one_period.0 as f64 > costs.saved_by_reaching(0, 0) {
            // So much changed that each client does better to send its keys.
            self.returns.end_period(|_| 1.0);
            return history.report(stamp, Vec::new());
        }

        let most_bytes = if small { SMALL_REPORT_BYTES } else { 4 * one_period.0 };
        let older = self.older_changes(history, most_bytes);
        let windows = self.rank_windows(&costs, &older, most_bytes).into_iter();
        let mut reports = windows.filter(|&periods| periods > 1 || !small).map(sized_report);
        let (_, chosen, report) = reports.find(|(bytes, ..)| *bytes <= most_bytes).unwrap_or(one_period);

        let older_at = |periods| older.iter().find(|window| window.0 == periods).map_or(0, |window| window.1);
        let listed = older_at(chosen);
        self.returns.end_period(|periods| match periods > chosen {
            true => 1.0,
            false => costs.chance_of_request(older_at(periods), listed),
        });
        report
    }

    fn note_return(&mut self, history: &History, position: u64, held_rows: u64) {
        self.returns.note(history.absence(position), held_rows.min(history.database_rows()));
    }

    fn note_reports_read(&mut self, reports: u64) {
        self.returns.note_reports_read(reports);
    }
}

impl Auto {
    /// The windows that might fit in `most_bytes`, each with its changes from before the last period.
    fn older_changes(&self, history: &History, most_bytes: usize) -> Vec<(usize, usize)> {
        let last_period = history.periods_ago(1);
        let mut rows = history.rows.after(0).skip_while(|row| row.position > last_period).peekable();
        let (mut count, most) = (0, 2 * most_bytes);
        let counted = self.returns.shares().map(|(periods, _)| {
            let start = history.periods_ago(periods);
            count += std::iter::from_fn(|| rows.next_if(|row| row.position > start)).take(most).count();
            (periods, count)
        });
        counted.take_while(|&(_, count)| count < most).collect()
    }

    /// Cheapest first.
    fn rank_windows(&self, costs: &Costs, older: &[(usize, usize)], most_bytes: usize) -> Vec<usize> {
        let cost = |periods: usize, listed: usize| {
            let reached =
                older.iter().zip(self.returns.shares()).take_while(|(window, _)| window.0 <= periods);
            let saved = reached.map(|(&(absence, missed), (_, returns))| {
                (MISS_SHARE.powi(absence as i32 - 1) + returns) * costs.saved_by_reaching(missed, listed)
            });
            costs.report_bytes(listed) - saved.sum::<f64>()
        };
        let fitting = older.iter().filter(|&&(_, listed)| costs.report_bytes(listed) <= most_bytes as f64);
        let mut ranked: Vec<_> = fitting.map(|&(periods, listed)| (cost(periods, listed), periods)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        ranked.into_iter().map(|(_, periods)| periods).collect()
    }
}

fn layers(history: &History, costs: &Costs, periods: usize) -> Vec<Layer> {
    let (start, last_period) = (history.periods_ago(periods), history.periods_ago(1));
    let older = history.rows.after(start).filter(|row| row.position <= last_period).count();
    let cuts = history.doubling_cuts();
    if !costs.splits(older) {
        return vec![history.list(costs.slots, start, Dating::Cuts(&cuts))];
    }
    let few_slots = grid::slots_from(older as u64 * SLOTS_PER_OLDER_CHANGE).min(costs.slots);
    vec![
        history.list_between(few_slots, start, last_period, Dating::Cuts(&cuts)),
        history.list(costs.slots, last_period, Dating::Cuts(&[])),
    ]
}
