//! Pamila and Thanushkodi's Figure 6: response time against load, by where the cache is.
//!
//! The origin is one queue. The paper gives no parameters, so those below are ours.

use fastrand::Rng;

use super::broadcaster::exponential;
use super::cache::Cache;
use super::figure::{Cell, Figure, Plot};
use super::zipf::Zipf;
use crate::policy::eviction::Policy;

const ROWS: usize = 10_000;
const ROWS_READ: usize = 4;
const CLIENTS: usize = 10;
const STATION_ROWS: usize = 2_000;
const REPLICA_ROWS: usize = 500;
/// Changes by others per transaction. They load the origin, and void the replicas' copies.
const CHANGE_SHARE: f64 = 0.05;
const RADIO_ROUND_TRIP_MS: f64 = 40.0;
const WIRED_ROUND_TRIP_MS: f64 = 10.0;
const ORIGIN_MS_PER_ROW: f64 = 5.0;
const WARM_UP: usize = 5_000;
const TRANSACTIONS: usize = 20_000;
const LOADS: [f64; 7] = [5.0, 15.0, 25.0, 35.0, 40.0, 44.0, 47.0];

#[derive(Clone, Copy, PartialEq)]
enum Caches {
    None,
    Station,
    StationAndReplica,
}

/// For each transaction, how many rows it needs from the station and from the origin, and whether a change follows.
fn misses(caches: Caches, seed: u64) -> Vec<(usize, usize, bool)> {
    let (mut random, popularity) = (Rng::with_seed(seed), Zipf::new(ROWS, 1.0));
    let mut station = Cache::new(Policy::default(), STATION_ROWS);
    let mut replicas: Vec<Cache> =
        (0..CLIENTS).map(|_| Cache::new(Policy::default(), REPLICA_ROWS)).collect();
    let transaction = |nth: usize| {
        let mut rows = popularity.rows(ROWS_READ, &mut random);
        if caches == Caches::StationAndReplica {
            rows.retain(|&row| !replicas[nth % CLIENTS].access(row, nth as u64));
        }
        let from_station = rows.len();
        if caches != Caches::None {
            rows.retain(|&row| !station.access(row, nth as u64));
        }
        let changed = (random.f64() < CHANGE_SHARE).then(|| popularity.row(&mut random));
        if let Some(row) = changed {
            replicas.iter_mut().for_each(|replica| replica.invalidate(row));
        }
        (from_station, rows.len(), changed.is_some())
    };
    (0..WARM_UP + TRANSACTIONS).map(transaction).collect::<Vec<_>>().split_off(WARM_UP)
}

fn mean_response_ms(misses: &[(usize, usize, bool)], per_second: f64, seed: u64) -> f64 {
    let mut random = Rng::with_seed(seed);
    let (mut backlog_ms, mut total_ms) = (0.0f64, 0.0);
    for &(from_station, from_origin, changed) in misses {
        backlog_ms = (backlog_ms - exponential(&mut random, 1_000.0 / per_second)).max(0.0);
        if from_station > 0 {
            total_ms += RADIO_ROUND_TRIP_MS;
        }
        if from_origin > 0 {
            backlog_ms += ORIGIN_MS_PER_ROW * from_origin as f64;
            total_ms += WIRED_ROUND_TRIP_MS + backlog_ms;
        }
        if changed {
            backlog_ms += ORIGIN_MS_PER_ROW;
        }
    }
    total_ms / misses.len() as f64
}

pub fn run(seed: u64) -> Vec<Figure> {
    let setups = [
        ("no cache", Caches::None, "rises steeply"),
        ("station", Caches::Station, "low"),
        ("station and replica", Caches::StationAndReplica, "lowest, constant"),
    ];
    let loads = LOADS.map(|per_second| format!("{per_second}/s"));
    let columns: Vec<&str> =
        ["caches"].into_iter().chain(loads.iter().map(String::as_str)).chain(["published"]).collect();
    let mut figure =
        Figure::new("response-time", "Mean response time in ms, by transactions a second", &columns);
    let mut plot = Plot::new("Response time against load", "transactions a second", "mean, ms");
    for (name, caches, published) in setups {
        let misses = misses(caches, seed);
        let times = LOADS.map(|per_second| {
            let ms = mean_response_ms(&misses, per_second, seed);
            plot.point(name, per_second, ms);
            Cell::Real(ms, 1)
        });
        figure.row([name.into()].into_iter().chain(times).chain([published.into()]));
    }
    figure.plot(plot);
    figure.note(format!(
        "A transaction reads {ROWS_READ} of {ROWS} rows (Zipf 1.0). The station holds {STATION_ROWS}, and each of {CLIENTS} replicas {REPLICA_ROWS}."
    ));
    figure.note(format!(
        "The origin takes {ORIGIN_MS_PER_ROW} ms a row. Round trips take {RADIO_ROUND_TRIP_MS} ms to the station and {WIRED_ROUND_TRIP_MS} ms beyond it."
    ));
    vec![figure]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_cache_the_wait_is_what_queueing_theory_gives() {
        // Service is a constant 20 ms, so at half load the mean wait in the queue is 10 ms.
        let ms = mean_response_ms(&[(4, 4, false); 20_000], 25.0, 1);
        assert!((ms - (40.0 + 10.0 + 20.0 + 10.0)).abs() < 1.0, "{ms}");
    }

    #[test]
    fn a_station_keeps_the_response_time_flat_under_load() {
        let misses = misses(Caches::Station, 1);
        assert!(mean_response_ms(&misses, 47.0, 1) < 1.1 * mean_response_ms(&misses, 5.0, 1));
    }
}
