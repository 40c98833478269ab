//! How well the two lifetimes of Pamila and Thanushkodi's cache manager predict. Their paper gives no figures.

use fastrand::Rng;

use super::broadcaster::exponential;
use super::figure::{Cell, Figure, Plot};
use super::zipf::Zipf;
use crate::policy::lifetime::{Method, RowStatistics, Settings, TableStatistics, predict};

const ROWS: usize = 10_000;
const DAY_MS: u64 = 86_400_000;
/// Between two changes to the table.
const MEAN_GAP_MS: f64 = 1_000.0;
const BEATS: u32 = 2_000;

pub fn run(seed: u64) -> Vec<Figure> {
    let mut random = Rng::with_seed(seed);
    vec![irregular_rows(&mut random), steady_rows(&mut random)]
}

/// A table after a day of changes.
struct Watched {
    popularity: Zipf,
    table: TableStatistics,
    rows: Vec<RowStatistics>,
}

impl Watched {
    fn new(skew: f64, random: &mut Rng) -> Self {
        let popularity = Zipf::new(ROWS, skew);
        let (mut table, mut rows) =
            (TableStatistics::new(ROWS as u64, 0), vec![RowStatistics::default(); ROWS]);
        let mut now_ms = exponential(random, MEAN_GAP_MS);
        while now_ms < DAY_MS as f64 {
            table.record_change(now_ms as u64);
            rows[popularity.row(random) as usize].record_change(now_ms as u64, &table);
            now_ms += exponential(random, MEAN_GAP_MS);
        }
        Self { popularity, table, rows }
    }

    fn lifetimes_ms(&self, confidence: f64) -> Vec<f64> {
        let settings = Settings { confidence, ..Settings::default() };
        self.rows.iter().map(|row| predict(row, &self.table, &settings, DAY_MS).ms as f64).collect()
    }

    /// The expected share of rows that outlive their lifetimes, from their true rates of change.
    fn outliving(&self, lifetime_ms: impl Fn(usize) -> f64) -> f64 {
        let chance = |row| (-self.popularity.chance(row) / MEAN_GAP_MS * lifetime_ms(row)).exp();
        (0..ROWS).map(chance).sum::<f64>() / ROWS as f64
    }

    /// The longest lifetime, the same for all rows, that this share of them outlives.
    fn longest_fixed_ms(&self, outliving: f64) -> f64 {
        let (mut low, mut high) = (0.0, DAY_MS as f64);
        while high - low > 1_000.0 {
            let middle = (low + high) / 2.0;
            if self.outliving(|_| middle) >= outliving { low = middle } else { high = middle }
        }
        low
    }
}

fn irregular_rows(random: &mut Rng) -> Figure {
    let columns = ["skew", "confidence", "outlive it", "mean PLP, min", "best fixed, min", "PLP ÷ fixed"];
    let title = "PLPs of 10,000 rows with Zipf rates, after a day with one change a second";
    let mut figure = Figure::new("lifetimes-plp", title, &columns);
    let mut calibration = Plot::new("Rows that outlive their PLP", "confidence", "share of rows");
    let mut gain = Plot::new("Against the best fixed lifetime", "confidence", "mean PLP ÷ fixed");
    for skew in [0.8, 1.0, 1.2] {
        let (watched, line) = (Watched::new(skew, random), format!("skew {skew}"));
        for confidence in [0.5, 0.7, 0.9, 0.99] {
            let lifetimes_ms = watched.lifetimes_ms(confidence);
            let outliving = watched.outliving(|row| lifetimes_ms[row]);
            let (mean_ms, fixed_ms) =
                (lifetimes_ms.iter().sum::<f64>() / ROWS as f64, watched.longest_fixed_ms(outliving));
            figure.row([
                Cell::Real(skew, 1),
                Cell::Real(confidence, 2),
                outliving.into(),
                Cell::Real(mean_ms / 60_000.0, 1),
                Cell::Real(fixed_ms / 60_000.0, 1),
                Cell::Real(mean_ms / fixed_ms, 2),
            ]);
            calibration.point(&line, confidence, outliving);
            gain.point(&line, confidence, mean_ms / fixed_ms);
        }
    }
    for confidence in [0.5, 0.99] {
        calibration.point("ideal", confidence, confidence);
    }
    figure.plot(calibration);
    figure.plot(gain);
    figure.note(
        "The best fixed lifetime is the longest that as many rows outlive. The paper publishes no figures.",
    );
    figure
}

/// For a holder that reads again whenever its lease ends: events per change, and the share of time under a lease.
fn follow_rhythm(method: Method, period_ms: f64, jitter: f64, random: &mut Rng) -> (f64, f64) {
    let settings = Settings { method, ..Settings::default() };
    let (mut table, mut row) = (TableStatistics::new(ROWS as u64, 0), RowStatistics::default());
    let (mut now_ms, mut events, mut leased_ms) = (0, 0, 0);
    for _ in 0..BEATS {
        // The sum of twelve uniform numbers is nearly normal, with a deviation of 1.
        let noise = (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
        let interval_ms = (period_ms * (1.0 + jitter * noise)).max(1.0) as u64;
        let lease_at = |at_ms| predict(&row, &table, &settings, at_ms).quiet_after_ms;
        leased_ms += lease_at(now_ms).min(interval_ms);
        now_ms += interval_ms;
        events += u32::from(lease_at(now_ms) > 0);
        table.record_change(now_ms);
        row.record_change(now_ms, &table);
    }
    (f64::from(events) / f64::from(BEATS), leased_ms as f64 / now_ms as f64)
}

fn steady_rows(random: &mut Rng) -> Figure {
    let columns =
        ["period, s", "jitter, %", "events per change, plp", "events per change, auto", "time leased, auto"];
    let mut figure =
        Figure::new("lifetimes-avi", "A plain holder of a row that changes on a rhythm", &columns);
    let mut told = Plot::new("Events per change (1 under a PLP)", "jitter, % of the period", "events");
    let mut leased = Plot::new("Time under a lease", "jitter, % of the period", "share of time");
    for period_ms in [100.0, 1_000.0, 60_000.0] {
        for percent in [1.0, 5.0, 10.0, 20.0] {
            let (under_plp, _) = follow_rhythm(Method::Plp, period_ms, percent / 100.0, random);
            let (events, time_leased) = follow_rhythm(Method::Auto, period_ms, percent / 100.0, random);
            let period = Cell::Real(period_ms / 1_000.0, 1);
            told.point(&format!("{period} s"), percent, events);
            leased.point(&format!("{period} s"), percent, time_leased);
            figure.row([period, Cell::Real(percent, 0), under_plp.into(), events.into(), time_leased.into()]);
        }
    }
    figure.plot(told);
    figure.plot(leased);
    figure.note("Jitter is the standard deviation of the intervals. The paper publishes no figures.");
    figure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn about_nine_rows_in_ten_outlive_their_plp_and_it_beats_any_fixed_lifetime() {
        for skew in [0.8, 1.0, 1.2] {
            let watched = Watched::new(skew, &mut Rng::with_seed(1));
            let lifetimes_ms = watched.lifetimes_ms(Settings::default().confidence);
            let outliving = watched.outliving(|row| lifetimes_ms[row]);
            assert!((0.85..=0.95).contains(&outliving), "{outliving} at skew {skew}");
            assert!(lifetimes_ms.iter().sum::<f64>() / ROWS as f64 > watched.longest_fixed_ms(outliving));
        }
    }

    #[test]
    fn a_steady_row_sends_under_a_tenth_of_the_events_and_is_leased_most_of_the_time() {
        let mut random = Rng::with_seed(1);
        for (period_ms, jitter) in [(100.0, 0.1), (1_000.0, 0.01), (60_000.0, 0.1)] {
            let (under_plp, _) = follow_rhythm(Method::Plp, period_ms, jitter, &mut random);
            let (events, time_leased) = follow_rhythm(Method::Auto, period_ms, jitter, &mut random);
            assert!(
                events < under_plp / 10.0 && time_leased > 0.6,
                "{events}, {time_leased} at {period_ms} ms"
            );
        }
    }
}
