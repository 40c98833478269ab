//! How soon holders are told, and what they cost while nothing happens.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::data::{Database, ROWS, ms_since};
use crate::report::{ROUNDS, Report, Series, Unit};
use crate::servers::Server;
use crate::wire::Wire;

const HOLDERS: usize = 1_000;
const COMMITS: usize = 100;
const IDLE_LINKS: i64 = 10_000;
/// A row that changes on a rhythm would get an AVI, and its holders would rightly not be told.
const ALWAYS_TOLD: &str = "[tables.item]\nlifetime = \"plp\"";

/// Milliseconds from the start of `commit` until the last holder has received `told`.
async fn until_all_told(
    holders: impl Iterator<Item = &mut Wire>,
    told: &str,
    commit: impl Future<Output = ()>,
) -> f64 {
    let mut waiting: FuturesUnordered<_> = holders.map(|holder| holder.until(told)).collect();
    assert!(futures_util::poll!(waiting.next()).is_pending());
    let began = Instant::now();
    let all_told = async {
        waiting.count().await;
        ms_since(began)
    };
    tokio::join!(commit, all_told).1
}

pub async fn fan_out(report: &mut Report) {
    let database = Database::new(ROWS);
    let (station, redis) = (Server::station(&database, ALWAYS_TOLD), Server::redis());
    let (mut ours, mut theirs) = (Wire::to(station.address).await, Wire::to(redis.address).await);
    let (mut links, mut trackers) = (Vec::new(), Vec::new());
    for _ in 0..HOLDERS {
        links.push(Wire::link(station.address).await);
        trackers.push(Wire::tracking(redis.address).await);
    }
    let mut quantiles: [[Series; 2]; 2] = Default::default();
    for _ in 0..ROUNDS {
        let mut delays: [Series; 2] = Default::default();
        for _ in 0..COMMITS {
            for (_, link) in &links {
                ours.hold(link, 1).await;
            }
            delays[0].push(
                until_all_told(links.iter_mut().map(|(wire, _)| wire), "confirmation", ours.restock(1)).await,
            );
            futures_util::future::join_all(trackers.iter_mut().map(|tracker| tracker.redis_get(1))).await;
            delays[1].push(until_all_told(trackers.iter_mut(), "invalidate", theirs.redis_set(1)).await);
        }
        for (quantile, share) in quantiles.iter_mut().zip([0.5, 0.99]) {
            quantile.iter_mut().zip(&delays).for_each(|(series, delays)| series.push(delays.quantile(share)));
        }
    }
    for (name, [ours, theirs]) in ["p50", "p99"].into_iter().zip(&quantiles) {
        report.compare(
            &format!("commit → 1,000 holders told, {name}"),
            Unit::Cost("ms"),
            ours,
            "Redis tracking",
            theirs,
        );
    }
}

pub async fn outside_commit(report: &mut Report) {
    let database = Database::new(ROWS);
    let station = Server::station(&database, ALWAYS_TOLD);
    let (mut requests, (mut events, link)) =
        (Wire::to(station.address).await, Wire::link(station.address).await);
    let writer = database.connect();
    let (mut medians, mut idle) = (Series::default(), Series::default());
    for _ in 0..ROUNDS {
        let mut delays = Series::default();
        for _ in 0..30 {
            requests.hold(&link, 1).await;
            // Long enough for the station to go back to sleep.
            tokio::time::sleep(Duration::from_millis(fastrand::u64(30..90))).await;
            writer.execute("UPDATE item SET stock = stock + 1 WHERE id = 1", []).unwrap();
            let committed = Instant::now();
            events.until("confirmation").await;
            delays.push(ms_since(committed));
        }
        medians.push(delays.quantile(0.5));
        let (began, used_ms) = (Instant::now(), station.cpu_ms());
        tokio::time::sleep(Duration::from_secs(2)).await;
        idle.push(100.0 * (station.cpu_ms() - used_ms) / ms_since(began));
    }
    report.state("another process's commit → holder told, p50", "ms", &medians);
    report.state("an idle station", "% of a core", &idle);
}

pub async fn idle_memory(report: &mut Report) {
    let database = Database::new(ROWS);
    let (mut ours, mut theirs) = (Series::default(), Series::default());
    for _ in 0..3 {
        let (station, redis) = (Server::station(&database, ""), Server::redis());
        let mut requests = Wire::to(station.address).await;
        requests.hold("0", 1).await;
        let before = [&station, &redis].map(|server| server.memory_kib("VmRSS"));
        let mut held = Vec::new();
        for _ in 0..IDLE_LINKS {
            let (events, link) = Wire::link(station.address).await;
            requests.hold(&link, 1).await;
            held.push(events);
        }
        ours.push((station.memory_kib("VmRSS") - before[0]) / IDLE_LINKS as f64);
        held.clear();
        for _ in 0..IDLE_LINKS {
            let mut tracker = Wire::tracking(redis.address).await;
            tracker.redis_get(1).await;
            held.push(tracker);
        }
        theirs.push((redis.memory_kib("VmRSS") - before[1]) / IDLE_LINKS as f64);
    }
    report.compare("memory per idle link, at 10,000", Unit::Cost("KiB"), &ours, "Redis", &theirs);
}
