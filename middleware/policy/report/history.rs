//! What a reporter remembers, whatever its scheme.

use std::collections::VecDeque;

use super::{
    format::{Report, Stamp},
    grid::{self, Grid},
    layer::{Dating, Layer},
    recency::{Change, Recency},
};

pub const MAX_ROWS: usize = 1 << 18;
const MAX_TABLES: usize = 1 << 12;
/// Almost a day, at ten seconds a period.
pub const MAX_PERIODS: usize = 1 << 13;
/// Enough that two tables of one database hardly ever share a slot.
const TABLE_SLOTS: u64 = 1 << 28;
/// Up to this many tables, a report dates each one exactly.
const FEW_TABLES: usize = 16;

pub struct History {
    /// By locus.
    pub rows: Recency,
    /// Tables with any change.
    pub tables: Recency,
    /// Tables of which every row is in doubt.
    pub whole_tables: Recency,
    database_rows: u64,
    /// The positions at which periods ended, oldest first. Never empty.
    period_ends: VecDeque<u64>,
}

impl History {
    pub fn new(database_rows: u64, position: u64) -> Self {
        Self {
            rows: Recency::new(MAX_ROWS, position),
            tables: Recency::new(MAX_TABLES, position),
            whole_tables: Recency::new(MAX_TABLES, position),
            database_rows,
            period_ends: VecDeque::from([position]),
        }
    }

    pub fn set_rows(&mut self, rows: u64) {
        self.database_rows = rows;
    }

    pub fn record(&mut self, table: u64, locus: u64, position: u64) {
        self.rows.touch(locus, position);
        self.tables.touch(table, position);
    }

    pub fn doubt_table(&mut self, table: u64, position: u64) {
        self.whole_tables.touch(table, position);
        self.tables.touch(table, position);
    }

    pub fn end_period(&mut self, position: u64) {
        let position = position.max(self.periods_ago(1));
        if self.period_ends.len() == MAX_PERIODS {
            self.period_ends.pop_front();
        }
        self.period_ends.push_back(position);
    }

    /// Where a window of so many periods (one or more) starts, for the report that is due next.
    pub fn periods_ago(&self, periods: usize) -> u64 {
        self.period_ends[self.period_ends.len().saturating_sub(periods)]
    }

    /// The window, in periods, that the last report needed to reach `position`. Unknown from the oldest period's end
    /// back, since such a client may have left at any time before.
    pub fn absence(&self, position: u64) -> Option<usize> {
        let reached = self.period_ends.partition_point(|&end| end <= position);
        (position > self.period_ends[0]).then(|| (self.period_ends.len() - reached).max(1))
    }

    /// The database's size, within the range that slots are made for. The least leaves a new one room to grow.
    pub fn database_rows(&self) -> u64 {
        self.database_rows.clamp(1 << 10, 1 << 40)
    }

    /// Slots for a bit sequence: about one a row. The number moves only when the database doubles or halves.
    pub fn dense_slots(&self) -> u64 {
        grid::slots_from(self.database_rows().next_power_of_two())
    }

    /// Slots for a list, where four more bits a change make shared slots rare.
    pub fn sparse_slots(&self) -> u64 {
        grid::slots_from(self.database_rows() * 16)
    }

    /// Lists the rows that changed after `start`, or after what is forgotten.
    pub fn list(&self, slots: u64, start: u64, dating: Dating<'_>) -> Layer {
        self.list_between(slots, start, u64::MAX, dating)
    }

    /// The same, without the rows that changed after `end`.
    pub fn list_between(&self, slots: u64, start: u64, end: u64, dating: Dating<'_>) -> Layer {
        let (grid, floor) = (Grid::slots(slots), start.max(self.rows.floor()));
        let rows = self.rows.after(floor).skip_while(|row| row.position > end);
        let changes = grid.last_changes(rows, usize::MAX);
        Layer::new(grid, floor, &changes, dating).up_to(end)
    }

    /// Completes a report. It reaches as far back as its first layer, which covers every row.
    pub fn report(&self, stamp: Stamp, layers: Vec<Layer>) -> Report {
        let start = layers.first().map_or(stamp.position, Layer::floor);
        let floor = start.max(self.tables.floor()).max(self.whole_tables.floor()).min(stamp.position);
        Report {
            stamp,
            floor,
            asks_from: floor,
            tables: self.list_tables(&self.tables, floor),
            whole_tables: self.list_tables(&self.whole_tables, floor),
            layers,
        }
    }

    pub fn list_tables(&self, tables: &Recency, floor: u64) -> Layer {
        let grid = Grid::slots(grid::slots_from(TABLE_SLOTS));
        let changes: Vec<Change> = grid.last_changes(tables.after(floor), usize::MAX);
        let cuts = self.doubling_cuts();
        let dating = if changes.len() <= FEW_TABLES { Dating::Exact } else { Dating::Cuts(&cuts) };
        Layer::new(grid, floor, &changes, dating)
    }

    /// The positions 1, 2, 4 ... periods ago: exact for a listener, and at most twice too old for anyone else.
    pub fn doubling_cuts(&self) -> Vec<u64> {
        (0..=MAX_PERIODS.ilog2()).map(|power| self.periods_ago(1 << power)).collect()
    }
}
