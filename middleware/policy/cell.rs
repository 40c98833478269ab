//! The recent transactions from which a hot set is learned: a cell's at the station, a device's in the SDK.

use std::collections::VecDeque;
use std::hash::Hash;

/// Every transaction counts for this long. From then on, half of those left fade in each such span.
const HALF_LIFE_MS: u64 = 86_400_000;

/// The newest transactions, up to a total number of rows, thinned as they age.
#[derive(Debug)]
pub struct TransactionWindow<K> {
    /// Oldest first, each with the time at which it fades.
    transactions: VecDeque<(Vec<K>, u64)>,
    rows: usize,
    max_rows: usize,
    random: fastrand::Rng,
}

impl<K: Hash + Eq + Clone> TransactionWindow<K> {
    pub fn new(max_rows: usize) -> Self {
        Self { transactions: VecDeque::new(), rows: 0, max_rows, random: fastrand::Rng::with_seed(1) }
    }

    /// Adds a transaction. One that is empty, or larger than the whole window, is left out.
    pub fn record(&mut self, mut rows: Vec<K>, now_ms: u64) {
        let mut seen = foldhash::HashSet::default();
        let first_mentions: Vec<bool> = rows.iter().map(|row| seen.insert(row)).collect();
        let mut first_mentions = first_mentions.into_iter();
        rows.retain(|_| first_mentions.next() == Some(true));
        if rows.is_empty() || rows.len() > self.max_rows {
            return;
        }
        rows.shrink_to_fit();
        self.rows += rows.len();
        let half_lives = 1.0 - (1.0 - self.random.f64()).log2();
        let fades_ms = now_ms.saturating_add((half_lives * HALF_LIFE_MS as f64) as u64);
        self.transactions.push_back((rows, fades_ms));
        while self.rows > self.max_rows
            && let Some((oldest, _)) = self.transactions.pop_front()
        {
            self.rows -= oldest.len();
        }
    }

    /// A copy of the transactions that still count, oldest first.
    pub fn recent(&self, now_ms: u64) -> Vec<Vec<K>> {
        let counting = self.transactions.iter().filter(|(_, fades_ms)| now_ms < *fades_ms);
        counting.map(|(rows, _)| rows.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_transactions_make_room() {
        let mut window = TransactionWindow::new(5);
        for rows in [vec![1, 2], vec![3, 4, 3], vec![5, 6]] {
            window.record(rows, 0);
        }
        assert_eq!(window.recent(0), [[3, 4], [5, 6]]);
    }

    #[test]
    fn empty_and_oversized_transactions_displace_nothing() {
        let mut window = TransactionWindow::new(2);
        for rows in [vec![1], vec![], vec![2, 3, 4]] {
            window.record(rows, 0);
        }
        assert_eq!(window.recent(0), [[1]]);
    }

    #[test]
    fn old_transactions_fade_by_halves() {
        let mut window = TransactionWindow::new(1_000);
        (0..1_000).for_each(|row| window.record(vec![row], 0));
        let left_after = |half_lives: u64| window.recent(half_lives * HALF_LIFE_MS - 1).len();
        assert_eq!(left_after(1), 1_000);
        assert!((450..550).contains(&left_after(2)));
        assert!((200..300).contains(&left_after(3)));
        assert_eq!(left_after(60), 0);
    }
}
