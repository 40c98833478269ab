//! `aaw`, adaptive with an adjusting window (Hu and Lee): as `afw`, but a waiting client gets a `ts` that reaches
//! back to it, if that is smaller than `bs`.

use super::{
    Composer, Report, Stamp,
    afw::{Waiting, asking},
    bs::Bs,
    history::History,
    ts::{self, Ts},
};

#[derive(Default)]
pub struct Aaw {
    waiting: Waiting,
}

impl Composer for Aaw {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let Some(oldest) = self.waiting.take() else {
            return asking(Ts.compose(history, stamp), history);
        };
        let widened = asking(ts::reaching(history, stamp, oldest), history);
        std::cmp::min_by_key(widened, Bs.compose(history, stamp), |report| report.encode().len())
    }

    fn note_return(&mut self, history: &History, position: u64, _held_rows: u64) {
        self.waiting.note(history, position);
    }
}
