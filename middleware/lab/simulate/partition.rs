//! Hou, Wang and Li, "A Practical Approach of Composing Near-Optimal Invalidation Reports for Mobile Databases": the
//! solvers side by side, and the paper's Tables 1 and 2, which set its cuts against halving.

use fastrand::Rng;

use super::{
    broadcaster::{Broadcaster, TABLE, receive},
    figure::{Cell, Figure, Plot},
};
use crate::policy::report::{Scheme, cuts::Pattern, newton::Density};

const WINDOW: f64 = 10.0;
const UNIFORM: Density = Density { at: |_| 1.0, window: WINDOW };
const TRIANGLE: Density = Density { at: |x| x.min(WINDOW - x), window: WINDOW };
const TWO_PEAKS: Density = Density {
    at: |x| 0.02 + (-(x - 2.5).powi(2) * 2.0).exp() + 1.5 * (-(x - 8.0).powi(2) * 3.0).exp(),
    window: WINDOW,
};
/// Most clients left lately, and a few long ago.
const LONG_TAIL: Density = Density { at: |x| (WINDOW + 0.5 - x).powf(-1.5), window: WINDOW };
const PATTERNS: [(&str, Density); 4] =
    [("uniform", UNIFORM), ("triangle", TRIANGLE), ("two peaks", TWO_PEAKS), ("long tail", LONG_TAIL)];

/// The window in periods, and so the number of bins.
const PERIODS: usize = 250;
const ROWS: usize = 10_000;
const CLIENTS: usize = 4000;
const TIMESTAMP_BITS: u64 = 32;

pub fn run(seed: u64) -> Vec<Figure> {
    vec![against_halving(&mut Rng::with_seed(seed)), solvers()]
}

/// The cuts of Newton's method, of the quick solver and of dynamic programming.
fn solve(density: Density, parts: usize) -> [Vec<f64>; 3] {
    let pattern = Pattern::new(&density.sample(PERIODS));
    let in_window = |cuts: Vec<usize>| cuts.iter().map(|&cut| cut as f64 * WINDOW / PERIODS as f64).collect();
    [density.exact_cuts(parts), in_window(pattern.quick_cuts(parts)), in_window(pattern.best_cuts(parts))]
}

fn solvers() -> Figure {
    let columns = ["pattern", "solver", "first cut", "second cut", "gain", "published"];
    let mut figure = Figure::new("partition-solvers", "A window of 0 to 10, cut into three parts", &columns);
    let published = [Some("3.3333, 6.6667"), Some("3.1008, 5.4005, gain 86.9385"), None, None];
    for ((name, density), mut published) in PATTERNS.into_iter().zip(published) {
        for (solver, cuts) in ["exact", "quick", "dynamic programming"].into_iter().zip(solve(density, 3)) {
            let numbers = [cuts[0], cuts[1], density.gain(&cuts)].map(|number| Cell::Real(number, 4));
            figure.row(
                [name.into(), solver.into()].into_iter().chain(numbers).chain([published.take().into()]),
            );
        }
    }
    figure.note(format!("The quick solver and dynamic programming work on {PERIODS} bins."));
    figure
}

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Halving,
    /// `optimal` as the paper has it.
    ThreeParts,
}

struct Outcome {
    /// Below the list of ids, with the timestamps of the cuts.
    bits: u64,
    false_share: f64,
    /// For leaving times across the window: the share of its changes that is falsely doubted.
    false_by_time: Vec<(f64, f64)>,
}

impl Outcome {
    fn effectiveness(&self) -> f64 {
        (1.0 - self.false_share) / self.bits as f64
    }
}

/// When the clients left, as shares of the window: evenly spaced quantiles of the density.
fn leaving_times(density: Density) -> Vec<f64> {
    let bins = density.sample(10 * CLIENTS);
    let client_mass = bins.iter().sum::<f64>() / CLIENTS as f64;
    let (mut times, mut mass) = (Vec::new(), 0.0);
    for (bin, bin_mass) in bins.iter().enumerate() {
        mass += bin_mass;
        if mass > (times.len() as f64 + 0.5) * client_mass {
            times.push(bin as f64 / bins.len() as f64);
        }
    }
    times
}

/// Changes so many rows at an even pace, and reads the window's report as each client would.
fn measure(method: Method, density: Density, changes: usize, random: &mut Rng) -> Outcome {
    let (rows, per_period) = (random.choose_multiple(0..ROWS as u64, changes), changes / PERIODS);
    let mut station =
        Broadcaster::new(if method == Method::Halving { Scheme::Bs } else { Scheme::At }, ROWS as u64);
    // One period goes by first, so that absences of a whole window are seen before the report that counts.
    station.position = per_period as u64;
    for period in rows.chunks(per_period) {
        if method == Method::ThreeParts {
            station.publish();
        }
        period.iter().for_each(|&row| station.change(row));
    }
    let seen_by = |time: f64| (time * changes as f64) as usize;
    let clients: Vec<usize> = leaving_times(density).into_iter().map(seen_by).collect();
    if method == Method::ThreeParts {
        station.reporter.use_published_optimal(PERIODS);
        clients.iter().for_each(|&seen| station.reporter.note_return(seen as u64, ROWS as u64));
    }
    let report = receive(&station.publish());

    // Rows are in order of change, and what is doubted is always the newest.
    let cleared = |seen: usize| {
        let doubts = report.since((per_period + seen) as u64);
        rows.partition_point(|row| !doubts.row(TABLE, TABLE + row))
    };
    let doubted: usize = clients.iter().map(|&seen| changes - cleared(seen)).sum();
    let changed: usize = clients.iter().map(|&seen| changes - seen).sum();
    let false_at =
        |time: f64| (time * WINDOW, (seen_by(time) - cleared(seen_by(time))) as f64 / changes as f64);
    let (nested_bits, groups) = report.nesting();
    Outcome {
        bits: nested_bits + TIMESTAMP_BITS * (groups as u64 - 1),
        false_share: (doubted - changed) as f64 / doubted as f64,
        false_by_time: (0..PERIODS).map(|period| false_at(period as f64 / PERIODS as f64)).collect(),
    }
}

fn against_halving(random: &mut Rng) -> Figure {
    let columns = [
        "pattern",
        "changes",
        "cuts",
        "bits",
        "published bits",
        "false share",
        "published share",
        "effectiveness",
        "published effectiveness",
    ];
    let mut figure = Figure::new("partition", "Learned cuts against halving", &columns);
    // For 1,000, 3,000 and 5,000 changes: bits, false share and effectiveness, and then halving's false share.
    let uniform =
        [(1731, 0.1883, 1.337, 0.2008), (5065, 0.1884, 1.271, 0.2001), (8397, 0.1881, 1.253, 0.2005)];
    let triangle =
        [(1754, 0.1757, 1.395, 0.2315), (5134, 0.1757, 1.325, 0.2310), (8513, 0.1759, 1.307, 0.2309)];
    for ((name, density), published) in PATTERNS.into_iter().zip([uniform, triangle]) {
        let mut plot = Plot::new(
            &format!("Leaving times: {name}"),
            "when the client left",
            "falsely doubted / all changes",
        );
        for ((changes, halving_bits), paper) in
            [(1000, 2281), (3000, 6344), (5000, 10_378)].into_iter().zip(published)
        {
            let halving = measure(Method::Halving, density, changes, random);
            let optimal = measure(Method::ThreeParts, density, changes, random);
            let rows = [
                ("optimal", &optimal, paper.0, paper.1, paper.2),
                ("halving", &halving, halving_bits, paper.3, 1.0),
            ];
            for (cuts, outcome, bits, share, effectiveness) in rows {
                let relative = outcome.effectiveness() / halving.effectiveness();
                let reals = [outcome.false_share, share, relative, effectiveness].map(Cell::from);
                let first =
                    [name.into(), changes.into(), cuts.into(), outcome.bits.into(), Cell::Count(bits)];
                figure.row(first.into_iter().chain(reals));
                if changes == 5000 {
                    outcome.false_by_time.iter().for_each(|&(time, share)| plot.point(cuts, time, share));
                }
            }
        }
        figure.plot(plot);
    }
    figure.note("bits: the sequences below the list of ids, with 32 for each cut.");
    figure.note("effectiveness: (1 - false share) / bits, relative to halving.");
    figure.note(
        "The published false shares do not follow from the paper's definition, falsely doubted / doubted.",
    );
    figure
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_near(found: f64, expected: f64, tolerance: f64) {
        assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
    }

    #[test]
    fn the_exact_solver_gives_the_worked_values() {
        for (density, expected) in [(UNIFORM, [10.0 / 3.0, 20.0 / 3.0]), (TRIANGLE, [3.1008, 5.4005])] {
            density
                .exact_cuts(3)
                .into_iter()
                .zip(expected)
                .for_each(|(cut, expected)| assert_near(cut, expected, 1e-4));
        }
        assert_near(TRIANGLE.gain(&TRIANGLE.exact_cuts(3)), 86.9385, 1e-4);
    }

    #[test]
    fn both_solvers_come_within_one_percent_of_the_optimum() {
        for (name, density) in PATTERNS {
            for parts in 2..=5 {
                let [exact, quick, best] = solve(density, parts).map(|cuts| density.gain(&cuts));
                assert!(exact >= best * 0.9999, "{name} in {parts} parts: Newton {exact}, optimum {best}");
                assert!(quick >= exact * 0.99, "{name} in {parts} parts: quick {quick}, Newton {exact}");
            }
        }
    }

    #[test]
    fn reports_have_the_published_lengths_and_the_false_shares_that_theory_gives() {
        let mut random = Rng::with_seed(1);
        for (density, bits, share, halving_share) in
            [(UNIFORM, 1731.0, 0.25, 0.25), (TRIANGLE, 1754.0, 0.233, 0.3)]
        {
            let optimal = measure(Method::ThreeParts, density, 1000, &mut random);
            // A cut falls on the end of a period, which holds four changes.
            assert_near(optimal.bits as f64, bits, 4.0);
            assert_near(optimal.false_share, share, 0.002);
            assert_near(
                measure(Method::Halving, density, 1000, &mut random).false_share,
                halving_share,
                0.002,
            );
        }
    }
}
