//! `optimal` (Hou, Wang and Li): a list of slots with bit sequences below it, cut where the absences of returning
//! clients make false doubts fewest. The window covers 95% of those absences.

use std::collections::VecDeque;

use super::{Composer, Report, Stamp, cuts::Pattern, history::History, layer::Dating, ts::WINDOW_PERIODS};

/// The paper's choice, which makes the sequences a little shorter than those of `bs`.
const PARTS: usize = 3;
const MAX_ABSENCES: usize = 4096;
const MAX_BINS: usize = 256;

#[derive(Default)]
pub struct Optimal {
    /// The latest ones, in periods.
    absences: VecDeque<usize>,
    /// The window and then the cuts, in periods ago. Emptied by a new absence.
    plan: Vec<usize>,
    /// Set only to reproduce the paper.
    fixed_window: Option<usize>,
}

impl Composer for Optimal {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        if self.plan.is_empty() {
            self.plan = self.solve();
        }
        // Listeners never say where they are, so they get a cut of their own.
        let ages = self.plan.iter().copied().chain(self.fixed_window.is_none().then_some(1));
        let cuts: Vec<u64> = ages.map(|periods| history.periods_ago(periods)).collect();
        history.report(stamp, vec![history.list(history.dense_slots(), cuts[0], Dating::Cuts(&cuts))])
    }

    fn note_return(&mut self, history: &History, position: u64, _held_rows: u64) {
        let Some(absence) = history.absence(position).filter(|&periods| periods > 1) else { return };
        if self.absences.len() == MAX_ABSENCES {
            self.absences.pop_front();
        }
        self.absences.push_back(absence);
        self.plan.clear();
    }
}

impl Optimal {
    #[cfg(feature = "cli")]
    pub fn as_published(window_periods: usize) -> Self {
        Self { fixed_window: Some(window_periods), ..Self::default() }
    }

    fn solve(&self) -> Vec<usize> {
        let mut absences = Vec::from(self.absences.clone());
        absences.sort_unstable();
        let covering = absences.get(absences.len() * 95 / 100).map_or(0, |&long| long);
        let window = self.fixed_window.unwrap_or(covering.max(WINDOW_PERIODS));
        let periods_per_bin = window.div_ceil(MAX_BINS);
        // Bins run from the start of the window to now. One imagined absence, spread evenly, gives a first pattern.
        let count = window.div_ceil(periods_per_bin);
        let mut bins = vec![1.0 / count as f64; count];
        for absence in absences.into_iter().take_while(|&absence| absence <= window) {
            bins[count - absence.div_ceil(periods_per_bin)] += 1.0;
        }
        let cuts = Pattern::new(&bins).quick_cuts(PARTS);
        std::iter::once(0).chain(cuts).map(|bin| (count - bin).max(1) * periods_per_bin).collect()
    }
}
