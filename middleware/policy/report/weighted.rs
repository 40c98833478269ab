//! `weighted`, weighted-granularity bit sequences (Jing et al.): as `coarse`, but the slots form 64 zones, and a zone
//! gets more and smaller blocks the more of the recent changes it has.

use super::{
    Composer, Report, Stamp,
    coarse::{BLOCKS, Blocks},
    grid::{Grid, ZONES, zone_slots},
    history::History,
};

/// The number of recently changed rows by which zones are weighed.
const SAMPLE_ROWS: usize = 4096;
/// The share of the blocks that is spread evenly, so that a quiet zone keeps some.
const EVEN_SHARE: f64 = 0.25;

#[derive(Default)]
pub struct Weighted {
    blocks: Blocks,
    /// The number of slots that was weighed, and the grid that came of it.
    weighed: Option<(u64, Grid)>,
    changes_since_weighing: usize,
}

impl Composer for Weighted {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let slots = history.dense_slots();
        self.changes_since_weighing += history.rows.after(history.periods_ago(1)).count();
        // A new grid means reading the whole history again, so it waits for changes in proportion to that.
        let due = self.changes_since_weighing > history.rows.len() / 4;
        let grid = match self.weighed.take() {
            Some((weighed_slots, grid)) if weighed_slots == slots && !due => grid,
            _ => {
                self.changes_since_weighing = 0;
                weigh(history, slots)
            }
        };
        self.blocks.follow(history, stamp, grid.clone());
        self.weighed = Some((slots, grid));
        history.report(stamp, vec![self.blocks.sequences()])
    }
}

fn weigh(history: &History, slots: u64) -> Grid {
    let width = zone_slots(slots);
    let mut heat = [1.0; ZONES];
    for row in history.rows.after(0).take(SAMPLE_ROWS) {
        heat[(row.key % slots / width) as usize] += 1.0;
    }
    let total: f64 = heat.iter().sum();
    let shifts = heat.map(|heat| {
        let blocks = BLOCKS as f64 * (EVEN_SHARE / ZONES as f64 + (1.0 - EVEN_SHARE) * heat / total);
        (width as f64 / blocks).max(1.0).log2().round() as u32
    });
    Grid::zoned(slots, shifts)
}
