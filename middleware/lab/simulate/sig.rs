//! SIG, combined signatures (Barbará and Imieliński), with the parameters of Jing et al. It can miss a change, so it is
//! only a baseline.
//!
//! Each signature covers a random set of rows, and differs from a client's copy if any of them changed. A row is
//! doubted if enough of its signatures differ.

use fastrand::Rng;

/// The paper's K: by how much a row's differing signatures must exceed what an unchanged row expects.
const MARGIN: f64 = 1.4;

/// A set of signatures, a bit for each.
type Set = Vec<u64>;

pub struct Signatures {
    of_row: Vec<Set>,
    threshold: f64,
}

impl Signatures {
    /// `count` signatures, designed to tell up to `design_changes` changed rows.
    pub fn new(rows: usize, count: usize, design_changes: usize, random: &mut Rng) -> Self {
        let mut draw_set = || {
            let mut set = vec![0; count.div_ceil(64)];
            for signature in (0..count).filter(|_| random.usize(..=design_changes) == 0) {
                set[signature / 64] |= 1 << (signature % 64);
            }
            set
        };
        let expected = count as f64 / (design_changes + 1) as f64 * (1.0 - (-1f64).exp());
        Self { of_row: (0..rows).map(|_| draw_set()).collect(), threshold: MARGIN * expected }
    }

    /// Tells which rows a client doubts after these have changed.
    pub fn doubts(&self, changed: &[usize]) -> impl Fn(usize) -> bool + '_ {
        let mut differing: Set = vec![0; self.of_row[0].len()];
        for &row in changed {
            differing.iter_mut().zip(&self.of_row[row]).for_each(|(differing, word)| *differing |= word);
        }
        move |row| {
            let count: u32 = differing.iter().zip(&self.of_row[row]).map(|(a, b)| (a & b).count_ones()).sum();
            f64::from(count) >= self.threshold
        }
    }
}
