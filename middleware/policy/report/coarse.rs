//! `coarse`, coarse-granularity bit sequences (Jing et al.): `bs` over about 4,096 equal blocks, so the report stays
//! near 1 KB however large the database is.

use super::{
    Composer, Report, Stamp, bs,
    grid::Grid,
    history::History,
    layer::Layer,
    recency::{Change, Recency},
};

pub const BLOCKS: u64 = 1 << 12;
const MAX_TRACKED_BLOCKS: usize = 1 << 16;

#[derive(Default)]
pub struct Coarse {
    blocks: Blocks,
}

impl Composer for Coarse {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let slots = history.dense_slots();
        self.blocks.follow(history, stamp, Grid::even(slots, block_shift(slots)));
        history.report(stamp, vec![self.blocks.sequences()])
    }
}

/// The shift that divides `slots` into about [`BLOCKS`] blocks, of two slots or more.
pub fn block_shift(slots: u64) -> u32 {
    (slots / BLOCKS).max(2).ilog2()
}

/// The last change of each block of a grid, kept up from period to period.
pub struct Blocks {
    grid: Grid,
    pub changes: Recency,
    /// The rows' changes up to here are in.
    read_to: u64,
}

impl Default for Blocks {
    fn default() -> Self {
        Self { grid: Grid::slots(1), changes: Recency::new(MAX_TRACKED_BLOCKS, 0), read_to: 0 }
    }
}

impl Blocks {
    /// Takes in the rows that changed since the last call. With another grid, or after
    /// missing some, it starts over from the rows that are remembered.
    pub fn follow(&mut self, history: &History, stamp: Stamp, grid: Grid) {
        let floor = history.rows.floor();
        if grid != self.grid || floor > self.read_to {
            *self = Self { grid, changes: Recency::new(MAX_TRACKED_BLOCKS, floor), read_to: floor };
        }
        let rows: Vec<Change> = history.rows.after(self.read_to).collect();
        self.read_to = stamp.position.min(history.rows.latest());
        for row in rows.iter().rev() {
            if let Some(block) = self.grid.block(row.key) {
                self.changes.touch(block, row.position);
            }
        }
    }

    pub fn sequences(&self) -> Layer {
        let floor = self.changes.floor();
        let changes: Vec<Change> = self.changes.after(floor).take(bs::most_marks(&self.grid) + 1).collect();
        bs::sequences(self.grid.clone(), floor, &changes)
    }
}
