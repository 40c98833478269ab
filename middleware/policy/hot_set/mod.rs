//! Picks, within a budget, the rows that complete the most transactions.
//!
//! One peel is hot data caching (HDC) as Zhao, Xia, Lee and Bae use it: drop the row that the fewest remaining
//! transactions need, with those transactions, until the budget holds. [`plan`] peels repeatedly, and each
//! time spares the rows that cost the most to drop before.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

const PEELS: usize = 20;
/// Large plans get fewer peels, so that all peels together visit about this many cells of the matrix.
const MAX_VISITS: usize = 2_000_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HotSet {
    /// The rows to send, none of them held, in an order that completes transactions early.
    pub rows: Vec<u32>,
    /// The indices, ascending, of the transactions that need only these and the held rows.
    pub completed: Vec<usize>,
}

/// The best of repeated peels: a later one must complete more transactions, or the same ones sooner.
/// Row ids index `held`; a held row costs no budget.
pub fn plan(transactions: &[Vec<u32>], held: &[bool], budget: usize) -> HotSet {
    let matrix = Matrix::new(transactions, held);
    let peels = (MAX_VISITS / matrix.rows_of.cells.len().max(1)).clamp(1, PEELS);
    let mut loads = vec![0; matrix.needing.len()];
    let hot_sets = (0..peels).map(|_| matrix.top_up(matrix.peel(&mut loads, budget), budget));
    let better = |best: HotSet, next: HotSet| {
        let is_sooner = || next.completed == best.completed && matrix.waiting(&next) < matrix.waiting(&best);
        if next.completed.len() > best.completed.len() || is_sooner() { next } else { best }
    };
    hot_sets.reduce(better).unwrap_or_default()
}

/// HDC as published: a single peel.
pub fn peel_once(transactions: &[Vec<u32>], held: &[bool], budget: usize) -> HotSet {
    let matrix = Matrix::new(transactions, held);
    matrix.hot_set(matrix.peel(&mut vec![0; matrix.needing.len()], budget))
}

/// Many short lists in one allocation.
struct Lists {
    starts: Vec<usize>,
    cells: Vec<u32>,
}

impl Lists {
    fn len(&self) -> usize {
        self.starts.len() - 1
    }

    fn get(&self, index: usize) -> &[u32] {
        &self.cells[self.starts[index]..self.starts[index + 1]]
    }

    /// For each value below `values`, the lists that contain it.
    fn transposed(&self, values: usize) -> Self {
        let mut starts = vec![0; values + 1];
        self.cells.iter().for_each(|&value| starts[value as usize + 1] += 1);
        (0..values).for_each(|value| starts[value + 1] += starts[value]);
        let (mut next, mut cells) = (starts.clone(), vec![0; self.cells.len()]);
        for index in 0..self.len() {
            for &value in self.get(index) {
                cells[next[value as usize]] = index as u32;
                next[value as usize] += 1;
            }
        }
        Self { starts, cells }
    }
}

/// The transaction × row matrix, without the held rows.
struct Matrix {
    rows_of: Lists,
    needing: Lists,
    /// The wanted rows in the order in which ties drop them: lower original count, then higher id.
    by_tie: Vec<u32>,
    tie_of: Vec<u32>,
}

impl Matrix {
    fn new(transactions: &[Vec<u32>], held: &[bool]) -> Self {
        let mut rows_of = Lists { starts: vec![0], cells: Vec::new() };
        let mut rows = Vec::new();
        for transaction in transactions {
            rows.clear();
            rows.extend(transaction.iter().filter(|&&row| held.get(row as usize) != Some(&true)));
            rows.sort_unstable();
            rows.dedup();
            rows_of.cells.extend(&rows);
            rows_of.starts.push(rows_of.cells.len());
        }
        let row_count = rows_of.cells.iter().max().map_or(0, |&row| row as usize + 1);
        let needing = rows_of.transposed(row_count);
        let count = |row: u32| needing.get(row as usize).len();
        let mut by_tie: Vec<u32> = (0..row_count as u32).filter(|&row| count(row) > 0).collect();
        by_tie.sort_unstable_by_key(|&row| (count(row), Reverse(row)));
        let mut tie_of = vec![0; row_count];
        by_tie.iter().zip(0..).for_each(|(&row, tie)| tie_of[row as usize] = tie);
        Self { rows_of, needing, by_tie, tie_of }
    }

    fn wanted_rows(&self) -> impl Iterator<Item = usize> {
        self.by_tie.iter().map(|&row| row as usize)
    }

    /// Drops every row in turn and returns the last `budget` of them, last first, so that each prefix is itself
    /// the hot set of a smaller budget. A row's count when it is dropped is added to its load.
    fn peel(&self, loads: &mut [u32], budget: usize) -> Vec<u32> {
        let mut counts: Vec<u32> = (0..loads.len()).map(|row| self.needing.get(row).len() as u32).collect();
        let entry = |row: usize, weight: u32| Reverse(u64::from(weight) << 32 | u64::from(self.tie_of[row]));
        let mut queue: BinaryHeap<_> =
            self.wanted_rows().map(|row| entry(row, loads[row] + counts[row])).collect();
        let mut dropped_rows = vec![false; loads.len()];
        let mut dropped_transactions = vec![false; self.rows_of.len()];
        let mut order = Vec::with_capacity(self.by_tie.len());
        // Weights only fall, so a row's newest entry comes out before its outdated ones.
        while order.len() < self.by_tie.len()
            && let Some(Reverse(lightest)) = queue.pop()
        {
            let row = self.by_tie[lightest as u32 as usize] as usize;
            if std::mem::replace(&mut dropped_rows[row], true) {
                continue;
            }
            order.push(row as u32);
            loads[row] += counts[row];
            for &transaction in self.needing.get(row) {
                if std::mem::replace(&mut dropped_transactions[transaction as usize], true) {
                    continue;
                }
                for other in self.rows_of.get(transaction as usize).iter().map(|&other| other as usize) {
                    if other != row {
                        counts[other] -= 1;
                        queue.push(entry(other, loads[other] + counts[other]));
                    }
                }
            }
        }
        order.into_iter().rev().take(budget).collect()
    }

    /// Keeps the rows that complete something, and spends what that frees on the nearest other transactions.
    fn top_up(&self, peeled: Vec<u32>, budget: usize) -> HotSet {
        let mut place = vec![usize::MAX; self.needing.len()];
        peeled.iter().enumerate().for_each(|(index, &row)| place[row as usize] = index);
        let rows_of = |transaction: usize| self.rows_of.get(transaction).iter().map(|&row| row as usize);
        let mut candidates: Vec<(usize, usize, usize)> = (0..self.rows_of.len())
            .map(|transaction| {
                let outside = rows_of(transaction).filter(|&row| place[row] == usize::MAX).count();
                (outside, rows_of(transaction).map(|row| place[row]).max().unwrap_or(0), transaction)
            })
            .collect();
        candidates.sort_unstable();
        let (mut chosen, mut rows) = (vec![false; place.len()], Vec::new());
        for (_, _, transaction) in candidates {
            if rows.len() + rows_of(transaction).filter(|&row| !chosen[row]).count() <= budget {
                let new = rows_of(transaction).filter(|&row| !std::mem::replace(&mut chosen[row], true));
                rows.extend(new.map(|row| row as u32));
            }
        }
        self.hot_set(rows)
    }

    /// For how many rows each completed transaction waits, summed.
    fn waiting(&self, hot: &HotSet) -> u64 {
        let mut place = vec![0; self.needing.len()];
        hot.rows.iter().zip(1..).for_each(|(&row, nth)| place[row as usize] = nth);
        let last =
            |&transaction: &usize| self.rows_of.get(transaction).iter().map(|&row| place[row as usize]).max();
        hot.completed.iter().filter_map(last).sum()
    }

    fn hot_set(&self, rows: Vec<u32>) -> HotSet {
        let mut chosen = vec![false; self.needing.len()];
        rows.iter().for_each(|&row| chosen[row as usize] = true);
        let is_complete =
            |&transaction: &usize| self.rows_of.get(transaction).iter().all(|&row| chosen[row as usize]);
        HotSet { completed: (0..self.rows_of.len()).filter(is_complete).collect(), rows }
    }
}
