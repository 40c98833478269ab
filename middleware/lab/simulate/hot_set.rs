//! Zhao, Xia, Lee and Bae, "A mobile data caching synchronization strategy based on in-demand replacement priority":
//! how many transactions a hot set completes. Their experiment with five clients is in `synchronization`.

use std::cmp::Reverse;

use fastrand::Rng;

use super::figure::{Figure, Plot};
use super::synchronization;
use super::zipf::Zipf;
use crate::policy::hot_set::{peel_once, plan};

const BUDGETS: [usize; 5] = [50, 100, 200, 500, 1_000];

pub fn run(seed: u64) -> Vec<Figure> {
    let (mut random, popularity) = (Rng::with_seed(seed), Zipf::new(5_000, 1.0));
    let transactions: Vec<Vec<u32>> =
        (0..2_000).map(|_| popularity.rows(random.usize(2..=10), &mut random)).collect();
    let mut generated = by_budget(&transactions);
    generated.note("Each reads 2 to 10 of 5,000 rows (Zipf 1.0).");
    vec![synchronization::run(seed), generated, worked_examples()]
}

/// Three ways to spend each budget on these transactions.
pub fn by_budget(transactions: &[Vec<u32>]) -> Figure {
    let ways = ["most frequent rows", "one peel", "repeated peels"];
    let title = format!("Transactions completed, of {}", transactions.len());
    let mut figure = Figure::new("hot-set-budgets", &title, &[&["budget"], &ways[..]].concat());
    let mut plot = Plot::new(&title, "budget, rows", "transactions");
    for budget in BUDGETS {
        let completed = [
            completed_by_most_frequent(transactions, budget),
            peel_once(transactions, &[], budget).completed.len(),
            plan(transactions, &[], budget).completed.len(),
        ];
        ways.iter().zip(completed).for_each(|(way, count)| plot.point(way, budget as f64, count as f64));
        figure.row([budget].into_iter().chain(completed).map(Into::into));
    }
    figure.plot(plot);
    figure
}

fn completed_by_most_frequent(transactions: &[Vec<u32>], budget: usize) -> usize {
    let mut counts = vec![0; transactions.iter().flatten().max().map_or(0, |&row| row as usize + 1)];
    transactions.iter().flatten().for_each(|&row| counts[row as usize] += 1);
    let mut rows: Vec<usize> = (0..counts.len()).collect();
    rows.sort_by_key(|&row| Reverse(counts[row]));
    let chosen: foldhash::HashSet<usize> = rows.into_iter().take(budget).collect();
    transactions.iter().filter(|rows| rows.iter().all(|&row| chosen.contains(&(row as usize)))).count()
}

fn worked_examples() -> Figure {
    let examples: [(&str, [&[u32]; 7], &str); 2] = [
        (
            "Table 1",
            [&[1, 3], &[3, 7], &[1, 8, 10], &[5, 7], &[3, 6], &[1, 7], &[3, 4, 6, 7, 8, 10]],
            "[1, 3, 7] complete 3",
        ),
        (
            "Table 2",
            [&[1, 10], &[2, 4], &[9], &[1, 3, 7], &[3], &[1, 3, 8], &[3, 6, 8, 10]],
            "[1, 3, 8] complete 2",
        ),
    ];
    let title = "The paper's worked examples, with a budget of three rows";
    let mut figure = Figure::new("hot-set-examples", title, &["matrix", "hot set", "published"]);
    for (name, transactions, published) in examples {
        let mut hot = plan(&transactions.map(<[u32]>::to_vec), &[], 3);
        hot.rows.sort_unstable();
        figure.row([
            name.into(),
            format!("{:?} complete {}", hot.rows, hot.completed.len()).into(),
            published.into(),
        ]);
    }
    figure
}
