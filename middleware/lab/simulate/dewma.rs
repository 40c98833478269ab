//! Qureshi, "Object Caching Model for Cell Phone Mobile Database": the hit ratios of its Tables 1 and 2.

use fastrand::Rng;

use super::broadcaster::exponential;
use super::cache::Cache;
use super::figure::{Cell, Figure, Plot};
use crate::policy::eviction::Policy;

const ROWS: u32 = 1_000;
const ACCESSES: usize = 10_000;
const MEAN_GAP_MS: f64 = 1_000.0;
const PATTERNS: [Pattern; 3] = [Pattern::HotSpot, Pattern::Uniform, Pattern::Poisson];
/// Besides the two published sizes, for the plots.
const CAPACITIES: [usize; 4] = [30, 100, 200, 300];

/// Per cent, for caches of 100 and of 300 rows, in the order of `PATTERNS`.
type Published = [[f64; 3]; 2];
const PUBLISHED: [(Policy, Published); 6] = [
    (Policy::MovingAverage, [[7.07, 10.0, 8.58], [58.39, 28.24, 26.08]]),
    (Policy::Ewma, [[7.17, 10.5, 9.29], [83.29, 30.16, 30.25]]),
    (Policy::Hybrid, [[7.17, 10.5, 9.29], [81.66, 28.81, 27.72]]),
    (Policy::Lru, [[38.39, 9.89, 10.3], [69.24, 30.3, 30.82]]),
    (Policy::Cdewma, [[35.55, 9.79, 9.79], [69.25, 30.59, 30.12]]),
    (Policy::Dewma, [[40.0, 9.79, 9.89], [69.33, 30.39, 30.77]]),
];

#[derive(Clone, Copy, PartialEq)]
enum Pattern {
    /// Four accesses in five go to a fifth of the rows.
    HotSpot,
    Uniform,
    /// Any row alike, at random times.
    Poisson,
}

impl Pattern {
    fn name(self) -> &'static str {
        match self {
            Self::HotSpot => "hot spot",
            Self::Uniform => "uniform",
            Self::Poisson => "Poisson",
        }
    }

    /// Rows, each with the time of its access.
    fn accesses(self, random: &mut Rng) -> Vec<(u32, u64)> {
        let mut now_ms = 0.0;
        let access = |_| {
            now_ms += if self == Self::Poisson { exponential(random, MEAN_GAP_MS) } else { MEAN_GAP_MS };
            let among = match self {
                Self::HotSpot if random.f64() < 0.8 => 0..ROWS / 5,
                Self::HotSpot => ROWS / 5..ROWS,
                Self::Uniform | Self::Poisson => 0..ROWS,
            };
            (random.u32(among), now_ms as u64)
        };
        (0..ACCESSES).map(access).collect()
    }
}

fn hit_percent(accesses: &[(u32, u64)], mut cache: Cache) -> f64 {
    let hits = accesses.iter().filter(|&&(row, now_ms)| cache.access(row, now_ms)).count();
    100.0 * hits as f64 / accesses.len() as f64
}

pub fn run(seed: u64) -> Vec<Figure> {
    let mut random = Rng::with_seed(seed);
    let columns = ["pattern", "policy", "100 rows", "published at 100", "300 rows", "published at 300"];
    let mut figure = Figure::new("dewma", "Hits, per cent, in 10,000 accesses to 1,000 rows", &columns);
    for (nth, pattern) in PATTERNS.into_iter().enumerate() {
        let accesses = pattern.accesses(&mut random);
        let mut plot = Plot::new(pattern.name(), "rows in the cache", "hits, %");
        let mut measure = |name: &str, cache: &dyn Fn(usize) -> Cache, published: Option<Published>| {
            let mut cells = vec![pattern.name().into(), name.into()];
            for capacity in CAPACITIES {
                let percent = hit_percent(&accesses, cache(capacity));
                plot.point(name, capacity as f64, percent);
                if let Some(size) = [100, 300].iter().position(|&size| size == capacity) {
                    cells.push(Cell::Real(percent, 1));
                    cells.push(published.map(|published| Cell::Real(published[size][nth], 1)).into());
                }
            }
            figure.row(cells);
        };
        for (policy, published) in PUBLISHED {
            measure(&policy.to_string(), &|rows| Cache::new(policy, rows), Some(published));
        }
        measure("dewma, remembered", &|rows| Cache::new(Policy::Dewma, rows).remembering_means(), None);
        measure("forecast", &|rows| Cache::new(Policy::Forecast, rows), None);
        // Poisson arrivals draw the same lines as uniform ones.
        if pattern != Pattern::Poisson {
            figure.plot(plot);
        }
    }
    figure.note("The paper's text says caches of 10 and 30 rows; its uniform hit ratios need 100 and 300.");
    figure.note("It does not define its hot spot. Here 80% of the accesses go to 20% of the rows.");
    vec![figure]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_hot_spot_every_policy_hits_as_often_as_its_share_of_the_rows() {
        let accesses = Pattern::Poisson.accesses(&mut Rng::with_seed(1));
        for (policy, _) in PUBLISHED {
            assert!((9.0..11.0).contains(&hit_percent(&accesses, Cache::new(policy, 100))), "{policy}");
        }
    }

    #[test]
    fn remembered_means_help_dewma_in_a_hot_spot() {
        let accesses = Pattern::HotSpot.accesses(&mut Rng::with_seed(1));
        let cache = || Cache::new(Policy::Dewma, 200);
        assert!(hit_percent(&accesses, cache().remembering_means()) > hit_percent(&accesses, cache()) + 3.0);
    }
}
