//! Ten times the work, or a thousand: what it costs beside the smaller job.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::commits::validated_rate;
use crate::data::{Database, ROWS, folder, ms_since};
use crate::device::{ROUND_TRIP, open, shaped};
use crate::proxy::Shape;
use crate::reads::{ROW_PATH, fill, wrk};
use crate::report::{Report, Series, Unit};
use crate::servers::{HOTCELL, Server, memory_kib};
use crate::wire::{Wire, quoted};

const ROUNDS: usize = 3;

pub async fn outbox(report: &mut Report) {
    let database = Database::new(ROWS);
    let station = Server::station(&database, "");
    let [mut queueing, mut draining]: [[Series; 2]; 2] = Default::default();
    for _ in 0..ROUNDS {
        for (side, count) in [10_000, 1_000].into_iter().enumerate() {
            let folder = folder();
            let client = open(&station.url(), folder.path()).await;
            client.get_many::<hotcell::Record>("item", 1..=10).await.unwrap();
            client.pause().await;
            let began = Instant::now();
            // Each reads what an earlier one wrote, so the chains are as long as they can be.
            for key in (1..=10).cycle().take(count) {
                let queued = client.transaction(async |tx| {
                    tx.get::<hotcell::Record>("item", key).await.and_then(|_| tx.add("item", key, "stock", 1))
                });
                assert!(!queued.await.unwrap().is_committed());
            }
            queueing[side].push(ms_since(began));
            let began = Instant::now();
            client.resume().await;
            let status = client.sync().await.unwrap();
            assert_eq!((status.outbox, status.conflicts), (0, 0));
            draining[side].push(ms_since(began));
            client.close().await;
        }
    }
    report.compare("queueing 10,000 transactions", Unit::Scale("ms"), &queueing[0], "1,000", &queueing[1]);
    report.compare("draining 10,000 transactions", Unit::Scale("ms"), &draining[0], "1,000", &draining[1]);
}

/// 64 clients that each wait for every reply, beside the rate that the delay alone allows them.
pub async fn distant_clients(report: &mut Report) {
    const CLIENTS: i64 = 64;
    const EACH: i64 = 20;
    let database = Database::new(ROWS);
    let station = Server::station(&database, "");
    fill(&station, ROWS).await;
    let link = shaped(&station, Shape { delay: ROUND_TRIP / 2, bytes_per_second: None }).await;
    let address = link.url().trim_start_matches("http://").parse().unwrap();
    let limit = Series(vec![CLIENTS as f64 / ROUND_TRIP.as_secs_f64(); ROUNDS]);
    for (work, commits) in [("reads", false), ("commits", true)] {
        let client = async |_| {
            let mut wire = Wire::to(address).await;
            for key in (0..EACH).map(|_| fastrand::i64(1..=ROWS)) {
                if commits { wire.restock(key).await } else { drop(wire.hold("0", key).await) }
            }
        };
        let mut rates = Series::default();
        for _ in 0..ROUNDS {
            let began = Instant::now();
            futures_util::future::join_all((0..CLIENTS).map(client)).await;
            rates.push((CLIENTS * EACH) as f64 / began.elapsed().as_secs_f64());
        }
        report.compare(
            &format!("100 ms away: 64 clients' {work}"),
            Unit::Scale("/s"),
            &rates,
            "the delay's limit",
            &limit,
        );
    }
}

/// The station's CPU time for a change, with a pin on each of so many values of one column.
async fn change_cost_us(pins: usize) -> f64 {
    const CHANGES: i64 = 2_000;
    let database = Database::new(ROWS);
    database
        .connect()
        .execute_batch("UPDATE item SET owner = id % 10000; CREATE INDEX by_owner ON item (owner)")
        .unwrap();
    // Heartbeats cost by the link, not by the change.
    let station = Server::station(&database, "[station]\nheartbeat = \"1h\"");
    let (mut requests, mut links) = (Wire::to(station.address).await, Vec::new());
    let since = quoted(&requests.post("/v1/read", r#"{"rows":[]}"#).await, "\"position\":\"").to_owned();
    for owner in 0..pins {
        let (events, link) = Wire::link(station.address).await;
        let pin = format!(r#"{{"id":1,"table":"item","where":"owner = {owner}","since":"{since}"}}"#);
        requests.post("/v1/sync", &format!(r#"{{"link":"{link}","pins":[{pin}]}}"#)).await;
        links.push(events);
    }
    let used_ms = station.cpu_ms();
    for owner in (1..10).cycle().take(CHANGES as usize) {
        requests.restock(owner).await;
        links[owner as usize].until("confirmation").await;
    }
    (station.cpu_ms() - used_ms) * 1e3 / CHANGES as f64
}

pub async fn pins(report: &mut Report) {
    let (mut many, mut few) = (Series::default(), Series::default());
    for _ in 0..ROUNDS {
        many.push(change_cost_us(10_000).await);
        few.push(change_cost_us(10).await);
    }
    report.compare("a commit among 10,000 pins", Unit::Scale("µs of CPU"), &many, "10 pins", &few);
}

/// `hotcell pin` on a new station: its milliseconds, and the peak MiB of the command and of the station.
fn pin_command(database: &Database) -> [f64; 3] {
    let (station, folder, began) = (Server::station(database, ""), folder(), Instant::now());
    let mut command = Command::new(HOTCELL);
    command
        .args(["pin", "item", "--replica", "replica.db", "--station", &station.url()])
        .current_dir(&folder);
    let (mut process, mut peak_kib) = (command.stdout(Stdio::null()).spawn().unwrap(), 0.0);
    while process.try_wait().unwrap().is_none() {
        peak_kib = memory_kib(process.id(), "VmHWM").unwrap_or(peak_kib);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(process.wait().unwrap().success());
    [ms_since(began), peak_kib / 1024.0, station.memory_kib("VmHWM") / 1024.0]
}

pub async fn million_rows(report: &mut Report) {
    let databases = [Database::new(10 * ROWS), Database::new(ROWS)];
    let [mut pin_ms, mut device_mib, mut station_mib, mut reads, mut commits]: [[Series; 2]; 5] =
        Default::default();
    for _ in 0..ROUNDS {
        for (side, database) in databases.iter().enumerate() {
            let figures = pin_command(database);
            [&mut pin_ms, &mut device_mib, &mut station_mib]
                .into_iter()
                .zip(figures)
                .for_each(|(series, figure)| series[side].push(figure));
        }
    }
    let mut compare = |work: &str, unit, [large, small]: &[Series; 2]| {
        report.compare(&format!("1,000,000 rows: {work}"), Unit::Scale(unit), large, "100,000", small);
    };
    compare("`hotcell pin`", "ms", &pin_ms);
    compare("its peak memory", "MiB", &device_mib);
    compare("the station's peak memory meanwhile", "MiB", &station_mib);

    let stations = databases
        .each_ref()
        .map(|database| Server::station(database, "[station]\nmemory = \"2GB\"\nstore = \"2GB\""));
    for (station, database) in stations.iter().zip(&databases) {
        fill(station, database.rows).await;
    }
    for _ in 0..ROUNDS {
        for (side, (station, database)) in stations.iter().zip(&databases).enumerate() {
            reads[side].push(wrk(station, ROW_PATH, database.rows, None));
            commits[side].push(validated_rate(station, database.rows).await);
        }
    }
    compare("cached reads, with memory for all", "/s", &reads);
    compare("commits", "/s", &commits);
    drop(stations);

    let bounded = Server::station(&databases[0], "[station]\nmemory = \"64MB\"\nstore = \"64MB\"");
    let (mut late, mut early) = (Series::default(), Series::default());
    fill(&bounded, 2 * ROWS).await;
    early.push(bounded.memory_kib("VmRSS") / 1024.0);
    fill(&bounded, 10 * ROWS).await;
    late.push(bounded.memory_kib("VmRSS") / 1024.0);
    report.compare(
        "a station with a 64 MB budget, after 1,000,000 rows",
        Unit::Scale("MiB"),
        &late,
        "200,000",
        &early,
    );
}

/// Each transaction reads five rows, the lower keys more often. The hot set may have a fifth of the rows.
fn plan_request(transactions: usize, rows: usize) -> String {
    let row = |_| json!({"table": "item", "key": [1 + (fastrand::f64().powi(2) * rows as f64) as i64]});
    let transactions: Vec<Vec<_>> = (0..transactions).map(|_| (0..5).map(row).collect()).collect();
    json!({"transactions": transactions, "budget": rows / 5}).to_string()
}

pub async fn plans(report: &mut Report) {
    let database = Database::new(ROWS);
    let station = Server::station(&database, "");
    let (mut wire, mut times) = (Wire::to(station.address).await, <[Series; 2]>::default());
    for _ in 0..crate::report::ROUNDS {
        for (times, request) in
            times.iter_mut().zip([plan_request(20_000, 50_000), plan_request(2_000, 5_000)])
        {
            let began = Instant::now();
            wire.post("/v1/plan", &request).await;
            times.push(ms_since(began));
        }
    }
    let work = "planning 20,000 transactions over 50,000 rows";
    report.compare(work, Unit::Cost("ms"), &times[0], "2,000 over 5,000", &times[1]);
}
