//! `ts`, broadcasting timestamps (Barbará and Imieliński): each slot that changed within a window, with its position.

use super::{Composer, Report, Stamp, history::History, layer::Dating};

pub const WINDOW_PERIODS: usize = 10;

pub struct Ts;

impl Composer for Ts {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        reaching(history, stamp, history.periods_ago(WINDOW_PERIODS))
    }
}

/// The report whose window starts at `start`.
pub fn reaching(history: &History, stamp: Stamp, start: u64) -> Report {
    history.report(stamp, vec![history.list(history.sparse_slots(), start, Dating::Exact)])
}
