//! `at`, amnesic terminals (Barbará and Imieliński): the slots that changed in the last period.

use super::{Composer, Report, Stamp, history::History, layer::Dating};

pub struct At;

impl Composer for At {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let list = history.list(history.sparse_slots(), history.periods_ago(1), Dating::Cuts(&[]));
        history.report(stamp, vec![list])
    }
}
