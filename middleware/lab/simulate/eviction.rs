//! Replays a trace of accesses through the eviction policies, one access a millisecond.

use std::collections::BinaryHeap;

use super::cache::Cache;
use super::figure::{Cell, Figure};
use crate::policy::eviction::Policy;

pub fn hits(accesses: &[u32], capacity: usize, policy: Policy) -> usize {
    replay(accesses, Cache::new(policy, capacity))
}

fn replay(accesses: &[u32], mut cache: Cache) -> usize {
    accesses.iter().zip(0..).filter(|&(&row, now_ms)| cache.access(row, now_ms)).count()
}

/// Every policy on one trace, best first, under the offline optimum.
pub fn compare(accesses: &[u32], capacity: usize) -> Figure {
    let mut results = vec![("offline optimum".to_owned(), optimum_hits(accesses, capacity))];
    results.extend(Policy::ALL.iter().map(|&policy| (policy.to_string(), hits(accesses, capacity, policy))));
    let remembering = Cache::new(Policy::Dewma, capacity).remembering_means();
    results.push(("dewma, means remembered".to_owned(), replay(accesses, remembering)));
    results.sort_by_key(|&(_, hits)| std::cmp::Reverse(hits));

    let title = format!("{} accesses to a cache of {capacity} rows", accesses.len());
    let mut figure = Figure::new("eviction", &title, &["policy", "hits", "hit_ratio"]);
    for (name, hits) in results {
        figure.row([name.into(), hits.into(), Cell::Real(hits as f64 / accesses.len() as f64, 4)]);
    }
    figure
}

/// Belady's rule, which knows the future: make room by evicting the row whose next access is furthest off.
fn optimum_hits(accesses: &[u32], capacity: usize) -> usize {
    let rows = accesses.iter().max().map_or(0, |&row| row as usize + 1);
    let (mut upcoming, mut next_access) = (vec![usize::MAX; rows], vec![0; accesses.len()]);
    for (at, &row) in accesses.iter().enumerate().rev() {
        next_access[at] = std::mem::replace(&mut upcoming[row as usize], at);
    }
    // An entry that a hit has outdated lies in the past, and so never comes to the top.
    let mut furthest: BinaryHeap<(usize, u32)> = BinaryHeap::new();
    let (mut held, mut held_rows, mut hits) = (vec![false; rows], 0, 0);
    for (&row, next) in accesses.iter().zip(next_access) {
        if held[row as usize] {
            hits += 1;
        } else if held_rows < capacity {
            held_rows += 1;
        } else if let Some((_, evicted)) = furthest.pop() {
            held[evicted as usize] = false;
        }
        held[row as usize] = true;
        furthest.push((next, row));
    }
    hits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_textbook_reference_string_gives_its_known_misses() {
        let accesses = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
        assert_eq!(20 - hits(&accesses, 3, Policy::Fifo), 15);
        assert_eq!(20 - hits(&accesses, 3, Policy::Lru), 12);
        assert_eq!(20 - optimum_hits(&accesses, 3), 9);
    }
}
