//! What a report and the doubts from it cost a usual client, if changes fall on any row alike.

use crate::policy::report::{grid, history::History};

/// What a request costs beyond its rows.
pub const REQUEST_BYTES: u64 = 300;
/// What it costs to settle a doubted row by its tag.
pub const TAG_BYTES: u64 = 10;
/// What each held row costs a client that no report reaches.
pub const KEY_BYTES: u64 = 2;

/// A client from the start of the window falsely doubts one row in this many. Doubling it costs everybody a bit a
/// change, and saves those few clients a sixth of a byte for each held row.
pub const SLOTS_PER_OLDER_CHANGE: u64 = 32;
/// With fewer older changes, a layer of their own saves less than the requests that it causes.
const FEWEST_TO_SPLIT: usize = 32;
/// What it takes to list anything at all: a table, and a layer of rows.
const LIST_BYTES: f64 = 16.0;

/// "Older" changes are those in a window from before the last period. When they are "split", they have a layer of
/// their own.
pub struct Costs {
    /// The share of the database that a client holds.
    held_share: f64,
    held_rows: f64,
    /// In the last period.
    changes: f64,
    /// For the last period's list.
    pub slots: u64,
}

impl Costs {
    pub fn new(history: &History, held_rows: f64) -> Self {
        let changes = history.rows.after(history.periods_ago(1)).count() as f64;
        let held_share = held_rows / history.database_rows() as f64;
        // Doubling the slots costs a bit a change, and halves the held rows that are doubted for sharing a slot with
        // one. Such a doubt costs a request only if no true one causes that anyway.
        let false_doubt_bytes = TAG_BYTES as f64 + REQUEST_BYTES as f64 * (-changes * held_share).exp();
        let balance = held_rows * false_doubt_bytes * 8.0 * std::f64::consts::LN_2;
        // Some clients hold far more than the mean, and a report with few changes can afford to allow for them.
        let generous = balance * (64.0 / changes.max(1.0)).max(1.0);
        let slots = grid::slots_from(generous.max(8.0 * changes) as u64).min(history.sparse_slots());
        Self { held_share, held_rows, changes, slots }
    }

    pub fn splits(&self, older: usize) -> bool {
        older >= FEWEST_TO_SPLIT
    }

    /// An estimate, without the header.
    pub fn report_bytes(&self, older: usize) -> f64 {
        // The gap to a change's slot, and about 1.5 bits more for its code and as many for its date.
        let list = |changes: f64, slots: f64, extra_bits: f64| match changes > 0.0 {
            true => changes * ((slots / changes).max(1.0).log2() + extra_bits) / 8.0 + LIST_BYTES,
            false => 0.0,
        };
        let (slots, few_slots) = (self.slots as f64, (older as u64 * SLOTS_PER_OLDER_CHANGE) as f64);
        match older {
            0 => list(self.changes, slots, 1.5),
            _ if self.splits(older) => list(self.changes, slots, 1.5) + list(older as f64, few_slots, 3.0),
            _ => list(self.changes + older as f64, slots, 3.0),
        }
    }

    /// The chance that a client doubts any row, having `missed` some of the `older` changes that a report lists.
    pub fn chance_of_request(&self, missed: usize, older: usize) -> f64 {
        1.0 - (-self.doubts(missed, older)).exp()
    }

    /// How much less it costs such a client to settle its doubts than to send every key.
    pub fn saved_by_reaching(&self, missed: usize, older: usize) -> f64 {
        let settling = REQUEST_BYTES as f64 * self.chance_of_request(missed, older)
            + TAG_BYTES as f64 * self.doubts(missed, older);
        REQUEST_BYTES as f64 + KEY_BYTES as f64 * self.held_rows - settling
    }

    fn doubts(&self, missed: usize, older: usize) -> f64 {
        let slots = if self.splits(older) { older as u64 * SLOTS_PER_OLDER_CHANGE } else { self.slots };
        (self.changes + missed as f64) * self.held_share + self.held_rows * missed as f64 / slots as f64
    }
}
