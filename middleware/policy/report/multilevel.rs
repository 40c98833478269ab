//! `multilevel`, multi-level bit sequences (Jing et al.): `coarse` on top; at each finer level, a `bs` inside the
//! hottest blocks of the level above; and one more at the finest level, which moves on every period.

use std::cmp::Reverse;

use super::{
    Composer, Report, Stamp, bs,
    coarse::{Blocks, block_shift},
    grid::Grid,
    history::History,
    layer::Layer,
    recency::Change,
};

/// A window has `2^ZOOM` blocks, and each level's blocks are that much smaller than those above.
const ZOOM: u32 = 8;
const HOT_WINDOWS_PER_LEVEL: usize = 4;
/// The number of recently changed rows by which hot windows are found.
const SAMPLE_ROWS: usize = 512;

#[derive(Default)]
pub struct Multilevel {
    /// Coarsest first.
    levels: Vec<Blocks>,
    turn: u64,
}

impl Composer for Multilevel {
    fn compose(&mut self, history: &History, stamp: Stamp) -> Report {
        let slots = history.dense_slots();
        let finer = |&shift: &u32| (shift > 0).then(|| shift.saturating_sub(ZOOM));
        let shifts: Vec<u32> = std::iter::successors(Some(block_shift(slots)), finer).collect();
        self.levels.resize_with(shifts.len(), Blocks::default);
        self.turn += 1;

        let mut layers = Vec::new();
        for (level, &shift) in self.levels.iter_mut().zip(&shifts) {
            level.follow(history, stamp, Grid::even(slots, shift));
            if layers.is_empty() {
                layers.push(level.sequences());
                continue;
            }
            let mut windows = hot_windows(history, slots, shift);
            let rotating = self.turn % slots.div_ceil(1 << ZOOM);
            if shift == 0 && !windows.contains(&rotating) {
                windows.push(rotating);
            }
            layers.extend(windows.into_iter().map(|window| zoom(level, slots, shift, window)));
        }
        history.report(stamp, layers)
    }
}

/// The windows in which the most rows changed lately; at least two.
fn hot_windows(history: &History, slots: u64, shift: u32) -> Vec<u64> {
    let recent = history.rows.after(0).take(SAMPLE_ROWS);
    let mut windows: Vec<u64> = recent.map(|row| (row.key % slots) >> (shift + ZOOM)).collect();
    windows.sort_unstable();
    let mut runs: Vec<&[u64]> = windows.chunk_by(u64::eq).filter(|run| run.len() > 1).collect();
    runs.sort_by_key(|run| Reverse(run.len()));
    runs.iter().take(HOT_WINDOWS_PER_LEVEL).map(|run| run[0]).collect()
}

fn zoom(level: &Blocks, slots: u64, shift: u32, window: u64) -> Layer {
    let (first, floor) = (window << ZOOM, level.changes.floor());
    let mut changes: Vec<Change> = (0..1 << ZOOM)
        .filter_map(|key| Some(Change { key, position: level.changes.last_change(first + key)? }))
        .collect();
    changes.sort_by_key(|change| Reverse(change.position));
    bs::sequences(Grid::window(slots, shift, first, 1 << ZOOM), floor, &changes)
}
