//! `afw`, adaptive with a fixed window (Hu and Lee): `ts`, but `bs` once after a client outside the window has sent
//! its position.

use super::{
    Composer, Report, Stamp,
    bs::Bs,
    history::History,
    ts::{Ts, WINDOW_PERIODS},
};

#[derive(Default)]
pub struct Afw {
    waiting: Waiting,
}

impl Composer for Afw {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        match self.waiting.take() {
            Some(_) => Bs.compose(history, stamp),
            None => asking(Ts.compose(history, stamp), history),
        }
    }

    fn note_return(&mut self, history: &History, position: u64, _held_rows: u64) {
        self.waiting.note(history, position);
    }
}

/// The oldest position that a client sent in this period, of those that a longer report could serve.
#[derive(Default)]
pub struct Waiting(Option<u64>);

impl Waiting {
    pub fn note(&mut self, history: &History, position: u64) {
        if (history.rows.floor()..history.periods_ago(WINDOW_PERIODS)).contains(&position) {
            self.0 = Some(self.0.map_or(position, |oldest| oldest.min(position)));
        }
    }

    pub fn take(&mut self) -> Option<u64> {
        self.0.take()
    }
}

/// Makes a report ask for the positions that it does not reach, but the history does.
pub fn asking(report: Report, history: &History) -> Report {
    Report { asks_from: history.rows.floor().min(report.floor), ..report }
}
