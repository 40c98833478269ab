use std::collections::BTreeMap;

use super::*;

impl<K: Hash + Eq + Clone> Evictor<K> {
    /// Recounts all bookkeeping, the policy's included.
    fn check(&self) {
        let mut ordered = self.order.check();
        let mut mapped: Vec<Slot> = self.slots.values().copied().collect();
        ordered.sort_unstable();
        mapped.sort_unstable();
        assert_eq!(ordered, mapped);
        for (key, &slot) in &self.slots {
            assert!(self.residents[slot as usize].as_ref().is_some_and(|(resident, _)| resident == key));
        }
        assert_eq!(self.bytes, self.residents.iter().flatten().map(|(_, bytes)| bytes).sum::<usize>());
        assert_eq!(self.free.len() + self.len(), self.residents.len());
    }
}

/// Replays keys of one byte each, all within one millisecond, and returns the hit ratio.
fn replay(evictor: &mut Evictor<u32>, capacity: usize, keys: impl IntoIterator<Item = u32>) -> f64 {
    let (mut hits, mut accesses) = (0.0, 0.0);
    for key in keys {
        accesses += 1.0;
        if evictor.contains(&key) {
            evictor.touch(&key, 0);
            hits += 1.0;
        } else {
            evictor.insert(key, 1, 0);
            while evictor.bytes() > capacity {
                assert_ne!(evictor.evict(0), Some(key), "room is made for the newcomer");
            }
        }
    }
    evictor.check();
    hits / accesses
}

fn hit_ratio(policy: Policy, capacity: usize, keys: &[u32]) -> f64 {
    replay(&mut Evictor::new(policy), capacity, keys.iter().copied())
}

/// The order in which keys leave after these accesses, each a key and a time.
fn eviction_order(policy: &str, accesses: &[(char, u64)], now_ms: u64) -> String {
    let mut evictor = Evictor::new(policy.parse().unwrap());
    for &(key, at_ms) in accesses {
        if evictor.contains(&key) { evictor.touch(&key, at_ms) } else { evictor.insert(key, 1, at_ms) }
    }
    std::iter::from_fn(|| evictor.evict(now_ms)).collect()
}

/// Keys from 0 to 4,999 whose popularity falls as 1 ÷ rank.
fn skewed(random: &mut fastrand::Rng) -> u32 {
    5_000f64.powf(random.f64()) as u32 - 1
}

#[test]
fn bookkeeping_survives_any_calls_and_any_clock() {
    for &policy in Policy::ALL {
        let mut random = fastrand::Rng::with_seed(7);
        let (mut evictor, mut sizes) = (Evictor::new(policy), BTreeMap::new());
        for step in 0..6_000 {
            let key = random.u8(..100);
            let now_ms =
                [step / 10, step / 10, 0, u64::MAX][random.usize(..if step < 3_000 { 2 } else { 4 })];
            match random.u8(..10) {
                0..=3 => {
                    let bytes = random.usize(..500);
                    evictor.insert(key, bytes, now_ms);
                    sizes.insert(key, bytes);
                }
                4..=6 => evictor.touch(&key, now_ms),
                7 => {
                    evictor.remove(&key);
                    sizes.remove(&key);
                }
                8 => {
                    evictor.restore_mean(&key, [f64::NAN, -1.0, f64::INFINITY, 1e19, 5.0][random.usize(..5)])
                }
                _ => match evictor.evict(now_ms) {
                    Some(victim) => assert!(sizes.remove(&victim).is_some(), "{policy}"),
                    None => assert!(sizes.is_empty(), "{policy}"),
                },
            }
            assert_eq!((evictor.len(), evictor.bytes()), (sizes.len(), sizes.values().sum()), "{policy}");
            if step % 50 == 0 {
                evictor.check();
            }
        }
        assert_eq!(std::iter::from_fn(|| evictor.evict(0)).count(), sizes.len(), "{policy}");
        evictor.check();
    }
}

#[test]
fn names_round_trip_and_a_wrong_one_lists_the_choices() {
    for &policy in Policy::ALL.iter().chain(&[Policy::Priority { exponent_percent: 150 }]) {
        assert_eq!(policy.to_string().parse(), Ok(policy));
    }
    assert_eq!("default".parse(), Ok(Policy::Forecast));
    assert_eq!(" Moving_Average".parse(), Ok(Policy::MovingAverage));
    let error = "lfu".parse::<Policy>().unwrap_err();
    assert!(error.contains("lfu") && error.contains("forecast") && error.contains("fifo"), "{error}");
    for wrong in ["priority:", "priority:NaN", "priority:-1"] {
        assert!(wrong.parse::<Policy>().unwrap_err().contains("from 0 to 10"));
    }
}

#[test]
fn order_holds_within_one_millisecond() {
    let accesses = [('a', 5), ('b', 5), ('c', 5), ('d', 5), ('a', 5)];
    assert_eq!(eviction_order("lru", &accesses, 5), "bcda");
    assert_eq!(eviction_order("fifo", &accesses, 5), "abcd");
    assert!(eviction_order("dewma", &accesses, 5).starts_with('b'));
}

#[test]
fn dewma_discounts_the_first_gap_and_cdewma_does_not() {
    // At 100, DEWMA's means would be a: ½·30 + ½·40 = 35 and b: ½·0 + ½·80 = 40. CDEWMA's a is ½·60 + ½·40 = 50.
    let accesses = [('a', 0), ('b', 20), ('a', 60), ('z', 99)];
    assert_eq!(eviction_order("dewma", &accesses, 100), "baz");
    assert_eq!(eviction_order("cdewma", &accesses, 100), "abz");
}

#[test]
fn the_averages_of_past_gaps_ignore_the_open_one() {
    // `a` was busy long ago. `b` was slow and then quick, `c` the other way round.
    let a = [('a', 0), ('a', 1), ('a', 2)];
    let rest = [('b', 10), ('c', 11), ('c', 21), ('b', 110), ('c', 111), ('b', 120), ('z', 900)];
    let accesses = [&a[..], &rest[..]].concat();
    assert_eq!(eviction_order("ewma", &accesses, 1_000), "cbaz");
    assert_eq!(eviction_order("hybrid", &accesses, 1_000), "cbaz");
    assert_eq!(eviction_order("moving-average", &accesses, 1_000), "bcaz");
}

#[test]
fn the_hybrid_forgets_a_gap_after_ten_more() {
    let quick = |key, from_ms: u64, gap_ms: u64| (0..=10).map(move |nth| (key, from_ms + nth * gap_ms));
    let accesses: Vec<_> =
        quick('b', 0, 2).chain(quick('a', 1_000_000, 1)).chain([('z', 1_000_020)]).collect();
    assert_eq!(eviction_order("ewma", &accesses, 1_000_030), "abz");
    assert_eq!(eviction_order("hybrid", &accesses, 1_000_030), "baz");
}

#[test]
fn priority_weighs_hits_against_age_by_its_exponent() {
    // At 100: a has 3 hits in 100 ms, b 1 in 20 ms.
    let accesses = [('a', 0), ('a', 1), ('a', 2), ('b', 80), ('z', 99)];
    assert_eq!(eviction_order("priority", &accesses, 100), "abz");
    assert_eq!(eviction_order("priority:2", &accesses, 100), "baz");
}

#[test]
fn a_restored_mean_moves_a_row_up_the_order() {
    let mut evictor = Evictor::new(Policy::Dewma);
    evictor.insert('a', 1, 0);
    evictor.touch(&'a', 1_000);
    assert_eq!(evictor.mean(&'a'), Some(500.0));
    assert_eq!(evictor.evict_with_mean(1_500), Some(('a', Some(500.0))));
    "baz".chars().for_each(|key| evictor.insert(key, 1, 2_000));
    evictor.restore_mean(&'a', 500.0);
    assert_eq!(evictor.mean(&'a'), Some(500.0));
    assert_eq!(evictor.evict(2_000), Some('a'));
    evictor.insert('s', 1, 2_000);
    assert!(evictor.mean(&'s') > Some(500.0), "a stranger no longer starts at 0");
}

#[test]
fn every_policy_makes_room_for_the_newcomer() {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<u32> = (0..1_000).map(|_| skewed(&mut random)).collect();
    for &policy in Policy::ALL {
        assert!(hit_ratio(policy, 1, &keys) < hit_ratio(policy, 50, &keys), "{policy}");
    }
}

#[test]
fn forecast_holds_on_to_part_of_a_loop() {
    let keys: Vec<u32> = (0..10_000).map(|nth| nth % 500).collect();
    assert_eq!(hit_ratio(Policy::Lru, 250, &keys), 0.0);
    assert!(hit_ratio(Policy::Forecast, 250, &keys) > 0.43);
}

#[test]
fn forecast_beats_lru_on_popular_rows_among_scans() {
    let mut random = fastrand::Rng::with_seed(2);
    let keys: Vec<u32> =
        (0..20_000).map(|nth| if nth % 2_000 < 500 { 10_000 + nth } else { skewed(&mut random) }).collect();
    assert!(hit_ratio(Policy::Forecast, 200, &keys) > hit_ratio(Policy::Lru, 200, &keys) + 0.05);
}

#[test]
fn forecast_matches_lru_when_only_recency_counts_even_after_a_loop() {
    let mut random = fastrand::Rng::with_seed(3);
    let recent = |nth: u32| 10_000 + nth / 4 - (-50.0 * (1.0 - random.f64()).ln()) as u32;
    let keys: Vec<u32> = (0..20_000).map(recent).collect();
    let mut evictor = Evictor::new(Policy::Forecast);
    replay(&mut evictor, 100, (0..5_000).map(|nth| nth % 300));
    let (forecast, lru) =
        (replay(&mut evictor, 100, keys.iter().copied()), hit_ratio(Policy::Lru, 100, &keys));
    assert!(forecast > lru - 0.02, "{forecast} against {lru}");
}

#[test]
fn forecast_keeps_rows_in_use_through_a_scan_from_a_cold_start() {
    for capacity in [20, 100, 500] {
        let (mut evictor, in_use) = (Evictor::new(Policy::Forecast), capacity as u32 / 4);
        evictor.insert(u32::MAX, 1, 0);
        evictor.remove(&u32::MAX);
        replay(&mut evictor, capacity, (0..3 * in_use).map(|nth| nth % in_use));
        let scan = (0..10 * capacity as u32).flat_map(|nth| [10_000 + nth, nth % in_use]);
        let ratio = replay(&mut evictor, capacity, scan);
        assert!(ratio > 0.49, "{ratio} of at most 0.5 with {capacity} rows");
    }
}

#[test]
fn forecast_does_not_take_refreshes_for_use() {
    let mut evictor = Evictor::new(Policy::Forecast);
    replay(&mut evictor, 60, 1_000..1_030);
    for _ in 0..40 {
        for unused in 1_000..1_030 {
            if evictor.contains(&unused) {
                evictor.insert(unused, 1, 0);
            }
        }
        replay(&mut evictor, 60, 0..50);
    }
    assert_eq!(replay(&mut evictor, 60, 0..50), 1.0);
}
