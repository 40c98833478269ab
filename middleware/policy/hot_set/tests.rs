use super::*;

fn lists(transactions: &[&[u32]]) -> Vec<Vec<u32>> {
    transactions.iter().map(|rows| rows.to_vec()).collect()
}

fn sorted(mut rows: Vec<u32>) -> Vec<u32> {
    rows.sort_unstable();
    rows
}

fn completed_by(transactions: &[Vec<u32>], has: impl Fn(u32) -> bool) -> Vec<usize> {
    (0..transactions.len()).filter(|&index| transactions[index].iter().all(|&row| has(row))).collect()
}

#[test]
fn the_published_examples_hold() {
    let first = lists(&[&[1, 3], &[3, 7], &[1, 8, 10], &[5, 7], &[3, 6], &[1, 7], &[3, 4, 6, 7, 8, 10]]);
    let second = lists(&[&[1, 10], &[2, 4], &[9], &[1, 3, 7], &[3], &[1, 3, 8], &[3, 6, 8, 10]]);
    for choose in [peel_once, plan] {
        let hot = choose(&first, &[false; 11], 3);
        assert_eq!((sorted(hot.rows), hot.completed), (vec![1, 3, 7], vec![0, 1, 5]));
        let hot = choose(&second, &[false; 11], 3);
        assert_eq!((sorted(hot.rows), hot.completed), (vec![1, 3, 8], vec![4, 5]));
    }
}

#[test]
fn held_rows_are_free_and_not_sent() {
    let hot = plan(&lists(&[&[0, 1, 2], &[0, 1], &[3, 4]]), &[true, true, false, false, false], 1);
    assert_eq!(hot, HotSet { rows: vec![2], completed: vec![0, 1] });
}

#[test]
fn repeats_empty_transactions_and_extreme_budgets_are_harmless() {
    let transactions = lists(&[&[], &[1, 1, 1], &[2], &[2]]);
    assert_eq!(plan(&transactions, &[false; 3], 0), HotSet { rows: vec![], completed: vec![0] });
    assert_eq!(plan(&transactions, &[false; 3], 1), HotSet { rows: vec![2], completed: vec![0, 2, 3] });
    assert_eq!(plan(&transactions, &[false; 3], usize::MAX).rows, [2, 1]);
    assert_eq!(plan(&[], &[], 5), HotSet::default());
}

#[test]
fn small_plans_are_consistent_and_close_to_the_best_possible() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut planned, mut best) = (0, 0);
    for _ in 0..150 {
        let transactions: Vec<Vec<u32>> =
            (0..12).map(|_| (0..random.usize(1..5)).map(|_| random.u32(..9)).collect()).collect();
        let held: Vec<bool> = (0..9).map(|_| random.u8(..6) == 0).collect();
        let budget = random.usize(..7);
        let hot = plan(&transactions, &held, budget);
        assert!(hot.rows.len() <= budget);
        assert!(sorted(hot.rows.clone()).is_sorted_by(|a, b| a < b));
        assert_eq!(
            hot.completed,
            completed_by(&transactions, |row| held[row as usize] || hot.rows.contains(&row))
        );
        for row in &hot.rows {
            assert!(
                !held[*row as usize] && hot.completed.iter().any(|&index| transactions[index].contains(row))
            );
        }
        assert!(hot.completed.len() >= peel_once(&transactions, &held, budget).completed.len());
        planned += hot.completed.len();
        let choices = (0u32..1 << 9).filter(|chosen| chosen.count_ones() as usize == budget);
        let complete =
            |chosen: u32| completed_by(&transactions, |row| held[row as usize] || chosen >> row & 1 == 1);
        best += choices.map(|chosen| complete(chosen).len()).max().unwrap();
    }
    assert!(planned * 100 >= best * 97, "{planned} of {best}");
}

#[test]
fn the_first_rows_sent_complete_far_more_than_in_order_of_arrival() {
    let mut random = fastrand::Rng::with_seed(2);
    let transactions: Vec<Vec<u32>> = (0..500)
        .map(|_| (0..random.usize(2..=6)).map(|_| 2_000f64.powf(random.f64()) as u32).collect())
        .collect();
    let hot = plan(&transactions, &[false; 2_000], usize::MAX);
    assert_eq!(hot.completed.len(), 500);
    let mut arriving: Vec<u32> = Vec::new();
    for &row in transactions.iter().flatten() {
        if !arriving.contains(&row) {
            arriving.push(row);
        }
    }
    let after_a_fifth =
        |rows: &[u32]| completed_by(&transactions, |row| rows[..rows.len() / 5].contains(&row)).len();
    let (hot_first, as_arrived) = (after_a_fifth(&hot.rows), after_a_fifth(&arriving));
    assert!(hot_first * 2 > as_arrived * 3, "{hot_first} against {as_arrived}");
    // One peel leaves the rows that a single transaction needs in no useful order.
    let after_half =
        |rows: &[u32]| completed_by(&transactions, |row| rows[..rows.len() / 2].contains(&row)).len();
    assert!(after_half(&hot.rows) > after_half(&peel_once(&transactions, &[false; 2_000], usize::MAX).rows));
}
