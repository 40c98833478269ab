//! `bs`, bit sequences (Jing, Elmagarmid, Helal and Alonso): the top sequence marks the last half of all slots to
//! change, and each further one the newer half of the one above. A client doubts at most twice what changed.

use super::{
    Composer, Report, Stamp,
    grid::Grid,
    history::History,
    layer::{Dating, Layer},
    recency::Change,
};

pub struct Bs;

impl Composer for Bs {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let (grid, floor) = (Grid::slots(history.dense_slots()), history.rows.floor());
        let changes = grid.last_changes(history.rows.after(floor), most_marks(&grid) + 1);
        history.report(stamp, vec![sequences(grid, floor, &changes)])
    }
}

pub fn most_marks(grid: &Grid) -> usize {
    usize::try_from(grid.blocks() / 2).unwrap_or(usize::MAX / 2)
}

/// Bit sequences over blocks' last changes after `floor`, newest first. They may stop one past [`most_marks`].
pub fn sequences(grid: Grid, floor: u64, changes: &[Change]) -> Layer {
    let floor = changes.get(most_marks(&grid)).map_or(floor, |first_left_out| first_left_out.position);
    Layer::new(grid, floor, changes, Dating::Halving)
}
