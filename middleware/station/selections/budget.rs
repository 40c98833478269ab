//! Keeps the selections within their memory, and the work for each change within reason.

use super::{SelectionId, Selections, Subject};
use crate::schema::filter::Filter;
use crate::schema::{Code, Problem, Value};
use crate::station::links::Notices;

pub const MEMBER_BYTES: usize = 160;
/// A selection that nobody holds is kept for this many sweeps, or until memory is short.
const IDLE_SWEEPS: u64 = 600;
/// A page that every change in its table must be tested against is cached only while there are fewer than this.
const MAX_UNANCHORED: usize = 1_000;

/// What a selection was first wanted for. Pages leave room for pins, and pins for rules, on which every read depends.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Page,
    Pin,
    Rule,
}

/// What a selection takes before it has members. A parsed filter is some ten times as large as its text.
pub fn base_bytes(filter: &Filter) -> usize {
    let (text, values) = filter.to_text();
    1_000 + 10 * text.len() + 3 * values.iter().map(Value::bytes).sum::<usize>()
}

impl Selections {
    /// Drops the selections that have long been idle, and the largest if they have outgrown the budget.
    /// Called about once a second.
    pub fn sweep(&mut self) -> Notices {
        self.sweep += 1;
        if self.sweep.is_multiple_of(30) {
            self.drop_idle(IDLE_SWEEPS);
        }
        let mut notices = Notices::default();
        if self.make_room(0, Purpose::Rule).is_err()
            && let Some((id, _)) = self.all.iter().max_by_key(|(_, selection)| selection.bytes)
        {
            self.remove(*id, None, &mut notices);
        }
        notices
    }

    fn drop_idle(&mut self, sweeps: u64) {
        let idle = self.all.iter().filter(|(id, selection)| {
            let unused = selection.holders.is_empty() && selection.dependents.is_empty();
            unused && selection.used_sweep + sweeps <= self.sweep && !self.unsettled.contains(id)
        });
        let idle: Vec<SelectionId> = idle.map(|(id, _)| *id).collect();
        idle.into_iter().for_each(|id| self.remove(id, None, &mut Notices::default()));
    }

    pub(super) fn make_room(&mut self, bytes: usize, purpose: Purpose) -> Result<(), Problem> {
        let quarters = match purpose {
            Purpose::Page => 2,
            Purpose::Pin => 3,
            Purpose::Rule => 4,
        };
        let limit = self.budget_bytes / 4 * quarters;
        // Those used in this sweep or the last may be wanted by a request that is still running.
        if self.bytes + bytes > limit && std::mem::replace(&mut self.squeezed, self.sweep) != self.sweep {
            self.drop_idle(2);
        }
        if self.bytes + bytes > limit {
            let detail = "the station's memory for selections is used up; narrow the filter, or raise limits.selection_memory";
            return Err(Problem::new(Code::Unavailable, detail));
        }
        Ok(())
    }

    pub(super) fn is_cheap_to_keep(&self, subject: &Subject) -> bool {
        let (table, filter) = subject.parts();
        filter.anchor().is_some()
            || self.tables.get(table).is_none_or(|index| index.unanchored().len() < MAX_UNANCHORED)
    }
}
