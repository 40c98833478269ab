//! What an app sees through the SDK.

use std::path::Path;
use std::time::{Duration, Instant};

use hotcell::{Client, Filter, Freshness, Key, Need, Prefetch, filter};

use crate::data::{Database, Item, ROWS, SCHEMA, connect, folder, insert, items, ms_since};
use crate::proxy::{Proxy, Shape};
use crate::report::{ROUNDS, Report, Series, Unit};
use crate::servers::Server;
use crate::wire::Wire;

pub const ROUND_TRIP: Duration = Duration::from_millis(100);

pub async fn open(station: &str, folder: &Path) -> Client {
    Client::builder(station).replica(folder.join("replica.db")).open().await.unwrap()
}

pub async fn shaped(server: &Server, shape: Shape) -> Proxy {
    let proxy = Proxy::start(shape).await.unwrap();
    proxy.aim(Some(server.address));
    proxy
}

pub async fn counting(server: &Server) -> Proxy {
    shaped(server, Shape::default()).await
}

pub fn kilobytes(proxy: &Proxy) -> f64 {
    (proxy.traffic().up + proxy.traffic().down) as f64 / 1e3
}

/// Milliseconds for a new device to hold every row.
pub async fn pin_everything(station: &str, rows: i64) -> f64 {
    let (folder, began) = (folder(), Instant::now());
    let client = open(station, folder.path()).await;
    assert_eq!(client.pin("item", Filter::all()).await.unwrap(), rows as u64);
    let took_ms = ms_since(began);
    client.close().await;
    took_ms
}

pub async fn first_sync(report: &mut Report) {
    let (database, items) = (Database::new(ROWS), items(ROWS));
    let station = Server::station(&database, "");
    let (mut ours, mut plain) = (Series::default(), Series::default());
    for _ in 0..ROUNDS {
        ours.push(pin_everything(&station.url(), ROWS).await);
        let folder = folder();
        let mut connection = connect(&folder.path().join("plain.db"));
        connection.execute_batch(SCHEMA).unwrap();
        plain.push(insert(&mut connection, &items));
    }
    report.compare("first sync of all rows", Unit::Cost("ms"), &ours, "a plain SQLite insert", &plain);
    let link = counting(&station).await;
    pin_everything(&link.url(), ROWS).await;
    report.state("first sync of all rows", "MB", &Series(vec![kilobytes(&link) / 1e3]));
}

pub async fn fresh_get(report: &mut Report) {
    const READS: usize = 200_000;
    let database = Database::new(ROWS);
    let (station, folder, connection) = (Server::station(&database, ""), folder(), database.connect());
    let client = open(&station.url(), folder.path()).await;
    client.pin("item", Filter::all()).await.unwrap();
    let mut select = connection.prepare("SELECT * FROM item WHERE id = ?").unwrap();
    for (work, rows) in [("a fresh get, among 1,000 rows", 1_000), ("a fresh get, among all rows", ROWS)] {
        let (mut ours, mut theirs) = (Series::default(), Series::default());
        for _ in 0..ROUNDS {
            let keys: Vec<i64> = (0..READS).map(|_| fastrand::i64(1..=rows) * (ROWS / rows)).collect();
            let began = Instant::now();
            for key in &keys {
                let row = client.get::<Item>("item", *key).await.unwrap();
                assert!(row.freshness == Freshness::Fresh && row.value.is_some_and(|item| item.0 == *key));
            }
            ours.push(ms_since(began) * 1e3 / READS as f64);
            let began = Instant::now();
            for key in &keys {
                assert_eq!(select.query_one([key], |row| Item::try_from(row)).unwrap().0, *key);
            }
            theirs.push(ms_since(began) * 1e3 / READS as f64);
        }
        report.compare(work, Unit::Cost("µs"), &ours, "a prepared SELECT", &theirs);
    }
}

/// Changes 1,000 rows, of which owner 7 has ten.
pub fn change_a_thousand(database: &Database, round: usize) {
    let change = "UPDATE item SET stock = stock + 1 WHERE id IN (SELECT id FROM item LIMIT 1000 OFFSET ?)";
    database.connect().execute(change, [round as i64 * 1_000]).unwrap();
}

pub async fn catch_up(report: &mut Report) {
    let database = Database::new(ROWS);
    let (station, folder) = (Server::station(&database, ""), folder());
    let client = open(&station.url(), folder.path()).await;
    assert_eq!(client.pin("item", filter("owner = ?", [7])).await.unwrap(), 1_000);
    client.close().await;
    let mut bytes = Series::default();
    for round in 0..ROUNDS {
        change_a_thousand(&database, round);
        // Changes that reach the station after the client has returned are no catch-up: they come as events.
        Wire::to(station.address).await.post("/v1/read", r#"{"rows":[],"latest":true}"#).await;
        let link = counting(&station).await;
        let client = open(&link.url(), folder.path()).await;
        client.sync().await.unwrap();
        let stock = client.query::<i64>("SELECT sum(stock - 1000) FROM item", []).await.unwrap().rows[0];
        assert_eq!(stock, 10 * (round as i64 + 1));
        client.close().await;
        bytes.push(kilobytes(&link));
    }
    report.state("catch-up of a 1,000-row pin after 1,000 changes", "KB", &bytes);
}

/// Counts round trips by the time that each step takes on a slow link.
pub async fn round_trips(report: &mut Report) {
    let database = Database::new(ROWS);
    let station = Server::station(&database, "");
    let slow = shaped(&station, Shape { delay: ROUND_TRIP / 2, bytes_per_second: None }).await;
    let steps =
        ["open", "a new device's first read", "a miss", "a hit", "a commit", "a return, with rows and a pin"];
    let (mut trips, mut first_sync): ([Series; 6], Series) = Default::default();
    for round in 0..ROUNDS {
        let (folder, mut began, mut trips) = (folder(), Instant::now(), trips.iter_mut());
        let mut lap = |began: &mut Instant| {
            trips
                .next()
                .unwrap()
                .push(std::mem::replace(began, Instant::now()).elapsed().div_duration_f64(ROUND_TRIP));
        };
        let client = open(&slow.url(), folder.path()).await;
        lap(&mut began);
        client.get::<Item>("item", 1).await.unwrap();
        lap(&mut began);
        client.sync().await.unwrap();
        began = Instant::now();
        for _ in ["miss", "hit"] {
            client.get::<Item>("item", 2).await.unwrap();
            lap(&mut began);
        }
        let bought = client.transaction(async |tx| {
            tx.get::<Item>("item", 2).await.and_then(|_| tx.add("item", 2, "stock", -1))
        });
        assert!(bought.await.unwrap().is_committed());
        lap(&mut began);
        client.pin("item", filter("owner = ?", [7])).await.unwrap();
        client.close().await;
        change_a_thousand(&database, round);
        began = Instant::now();
        let client = open(&slow.url(), folder.path()).await;
        client.sync().await.unwrap();
        lap(&mut began);
        client.close().await;
        first_sync.push(pin_everything(&slow.url(), ROWS).await);
    }
    for (step, trips) in steps.into_iter().zip(&trips) {
        report.state(&format!("100 ms away: {step}"), "round trips", trips);
    }
    report.state("100 ms away: first sync of all rows", "ms", &first_sync);
}

/// On a thin link: the transactions that are complete after each tenth of the bytes.
pub async fn hot_first(report: &mut Report) {
    // Zipf-like, where the chance of a row falls with its rank; and the case in which no row is hot.
    hot_first_among(report, "skewed", |share| 5_000f64.powf(share)).await;
    hot_first_among(report, "uniform", |share| 5_000.0 * share).await;
}

async fn hot_first_among(report: &mut Report, name: &str, rank: fn(f64) -> f64) {
    let mut random = fastrand::Rng::with_seed(3);
    // Ranks are scattered over the keys.
    let mut row = move || rank(random.f64()) as i64 * 7_919 % ROWS + 1;
    let transactions: Vec<Vec<i64>> =
        (0..2_000).map(|index| (0..2 + index % 5).map(|_| row()).collect()).collect();
    let database = Database::new(ROWS);
    let station = Server::station(&database, "");
    let mut completed: [Vec<usize>; 2] = Default::default();
    for (completed, is_planned) in completed.iter_mut().zip([true, false]) {
        let thin = Shape { delay: Duration::from_millis(5), bytes_per_second: Some(250_000 / 4) };
        let (link, folder) = (shaped(&station, thin).await, folder());
        let client = Client::builder(link.url())
            .replica(folder.path().join("replica.db"))
            .deadline(Duration::from_secs(60));
        let client = client.open().await.unwrap();
        client.sync().await.unwrap();
        let fetch = async {
            if is_planned {
                let named =
                    |keys: &Vec<i64>| keys.iter().map(|key| ("item".to_owned(), Key::from(*key))).collect();
                client
                    .prefetch(Prefetch::Transactions(transactions.iter().map(named).collect()))
                    .await
                    .unwrap();
            } else {
                for some in transactions.chunks(25) {
                    client.get_many_with::<Item>("item", some.concat(), Need::Fresh).await.unwrap();
                }
            }
        };
        let mut samples = Vec::new();
        let mut sample = async || {
            let held = client.query::<i64>("SELECT id FROM item", []).await.unwrap().rows;
            let is_complete = |keys: &&Vec<i64>| keys.iter().all(|key| held.binary_search(key).is_ok());
            samples.push((kilobytes(&link), transactions.iter().filter(is_complete).count()));
        };
        let sampling = async {
            loop {
                sample().await;
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! { () = fetch => {}, () = sampling => {} }
        sample().await;
        let total = kilobytes(&link);
        let by = |tenths: u8| {
            samples
                .iter()
                .rfind(|(sent, _)| *sent <= total * f64::from(tenths) / 10.0 + 1e-6)
                .map_or(0, |last| last.1)
        };
        *completed = (1..=10).map(by).collect();
        report.state(
            &format!("{name}: {}, in all", if is_planned { "hot first" } else { "arrival order" }),
            "KB",
            &Series(vec![total]),
        );
    }
    for (tenth, (hot, arrival)) in completed[0].iter().zip(&completed[1]).enumerate() {
        let (work, [hot, arrival]) = (
            format!("{name}: hot first, after {}0% of the bytes", tenth + 1),
            [hot, arrival].map(|count| Series(vec![*count as f64])),
        );
        report.compare(&work, Unit::Scale("transactions"), &hot, "arrival order", &arrival);
    }
}
