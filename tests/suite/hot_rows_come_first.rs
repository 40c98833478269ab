//! On a thin link, the rows that complete the most transactions come first, and the rest by in-demand priority.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, poll_immediate};
use hotcell::{Client, Key, Prefetch, Record};
use serde_json::json;

use crate::support::{Device, Fault, Kind, Launch, Origin, Proxy, Server, eventually, local_rows, within};
use crate::the_replica_is_bounded::{NOTES, held, stage};

/// Two tables that differ only in their weights.
async fn weighted(light: &str, heavy: &str) -> (Origin, Server, Device) {
    let twin = "CREATE TABLE twins (id INTEGER PRIMARY KEY, views INTEGER, body TEXT);
                INSERT INTO twins SELECT * FROM notes";
    let origin = Origin::new(Kind::Sqlite, &format!("{NOTES} {twin}")).await;
    let weights = format!("tables.{light}.weight = 0.01\ntables.{heavy}.weight = {{ body = 100 }}");
    let station = Launch::on(&origin).config(weights).start().await;
    let device = Device::new(station.url());
    (origin, station, device)
}

async fn counted(db: &Client, tables: [&str; 2], condition: &str) -> [i64; 2] {
    let [first, second] = tables.map(|table| format!("(SELECT count(*) FROM {table} WHERE {condition})"));
    let counts = local_rows(db, &format!("SELECT {first} AS first, {second} AS second")).await;
    [0, 1].map(|column| counts[0][column].as_i64().unwrap())
}

/// Each time that more transactions are complete: the bytes so far, in both directions, and how many are.
async fn progress(station: &Server, transactions: &[Vec<i64>], is_hot_first: bool) -> Vec<(usize, usize)> {
    let link = Proxy::to(station.url()).await;
    let device = Device::new(link.url());
    let db = device.open().await;
    let fetching = async {
        if is_hot_first {
            let named = |ids: &Vec<i64>| ids.iter().map(|id| ("notes".to_owned(), Key::from(*id))).collect();
            db.prefetch(Prefetch::Transactions(transactions.iter().map(named).collect())).await.unwrap();
        } else {
            for some in transactions.chunks(10) {
                db.get_many::<Record>("notes", some.concat()).await.unwrap();
            }
        }
    };
    let (mut fetching, mut samples) = (std::pin::pin!(fetching), Vec::new());
    // The fetch moves on only when it is polled, so no request goes unsampled however loaded the machine is.
    let mut is_done = false;
    while !is_done {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let held: HashSet<i64> =
            db.query("SELECT id FROM notes", []).await.unwrap().rows.into_iter().collect();
        let complete = transactions.iter().filter(|ids| ids.iter().all(|id| held.contains(id))).count();
        samples.push((link.bytes(), complete));
        is_done = poll_immediate(&mut fetching).await.is_some();
    }
    samples.dedup_by_key(|(_, complete)| *complete);
    samples
}

#[tokio::test(flavor = "multi_thread")]
async fn hot_first_completes_transactions_sooner_than_arrival_order() {
    let (origin, station, _) = stage().await;
    // Beside small rows, whatever is sent ahead of them counts for more.
    origin.execute("UPDATE notes SET body = substr(body, 1, 150)").await;
    let mut random = fastrand::Rng::with_seed(1);
    let mut row = move || 2_000f64.powf(random.f64()) as i64 * 7_919 % 2_000 + 1;
    let transactions: Vec<Vec<i64>> = (0..800).map(|nth| (0..2 + nth % 5).map(|_| row()).collect()).collect();
    let hot = within("hot first", progress(&station, &transactions, true)).await;
    let arrival = within("arrival order", progress(&station, &transactions, false)).await;
    let (all_bytes, _) = arrival[arrival.len() - 1];
    let early: Vec<_> =
        hot.iter().filter(|(bytes, complete)| *complete > 0 && bytes * 10 < all_bytes * 6).collect();
    assert!(early.len() >= 3 && early[0].0 * 10 < all_bytes, "{hot:?} against {arrival:?}");
    for (bytes, complete) in early {
        // Arrival order is credited with the whole request that it has under way.
        let (_, beside) = arrival.iter().find(|(sent, _)| sent >= bytes).unwrap();
        assert!(complete * 10 > beside * 11, "{hot:?} against {arrival:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_misses_share_requests() {
    let (_origin, station, _) = stage().await;
    let link = Proxy::to(station.url()).await;
    let device = Device::new(link.url());
    let db = device.open().await;
    link.set(Fault::HoldReplies("POST /v1/read"));
    link.reset_counts();
    let reading =
        join_all((1..=200).map(|id| db.transaction(async move |tx| tx.get::<Record>("notes", id).await)));
    let releasing = async {
        eventually("all have missed", async || db.status().await.unwrap().counters.misses >= 200).await;
        link.set(Fault::None);
    };
    let (outcomes, ()) = tokio::join!(reading, releasing);
    assert!(outcomes.into_iter().all(|outcome| outcome.unwrap().value.is_some()));
    assert!(link.requests("POST /v1/read") <= 20, "{}", link.requests("POST /v1/read"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prefetch_gives_way_to_the_apps_reads_and_never_holds_them_up() {
    const READ: &str = "POST /v1/read";
    const GIVE_WAY: Duration = Duration::from_secs(2);
    let (_origin, station, _) = stage().await;
    let link = Proxy::to(station.url()).await;
    let device = Device::new(link.url());
    let db = device.builder().deadline(Duration::from_secs(60)).open().await.unwrap();
    db.sync().await.unwrap();
    link.set(Fault::HoldReplies(READ));
    link.reset_counts();
    let sent = async |count| eventually("the read is sent", async || link.requests(READ) >= count).await;
    let prefetching = async {
        sent(1).await;
        db.prefetch(Prefetch::Transactions(vec![vec![("notes".to_owned(), Key::from(2))]])).await
    };
    let overtaking = async {
        sent(2).await;
        db.get::<Record>("notes", 3).await
    };
    let began = Instant::now();
    let releasing = async {
        sent(2).await;
        assert!(began.elapsed() >= GIVE_WAY, "the prefetch did not wait for the first read");
        sent(3).await;
        link.set(Fault::None);
    };
    let (first, prefetched, last, ()) =
        tokio::join!(db.get::<Record>("notes", 1), prefetching, overtaking, releasing);
    assert!(first.unwrap().value.is_some() && last.unwrap().value.is_some());
    assert_eq!(prefetched.unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prefetch_fills_the_room_after_the_hot_set_by_weight() {
    for tables @ [light, heavy] in [["notes", "twins"], ["twins", "notes"]] {
        let (_origin, _station, device) = weighted(light, heavy).await;
        let row = |table, id| json!({"table": table, "key": [id]});
        let hot = vec![json!([row(light, 1), row(light, 2)]); 3];
        let cold = (1..=1_000).map(|id| json!([row("notes", id), row("twins", id)]));
        let plan = json!({"transactions": cold.chain(hot).collect::<Vec<_>>(), "budget": 2});
        let fetched =
            device.command(["prefetch", "-", "--budget", "300KB"]).stdin(plan.to_string()).json().await;
        let [of_light, of_heavy] = counted(&device.open().await, tables, "true").await;
        assert!(of_light == 2 && of_heavy > 200, "{of_light} and {of_heavy}");
        assert_eq!(fetched["rows"], of_light + of_heavy);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_return_refreshes_by_weight_and_by_use() {
    for tables @ [light, heavy] in [["notes", "twins"], ["twins", "notes"]] {
        let (origin, _station, device) = weighted(light, heavy).await;
        let db = device.open().await;
        for id in (1..=30).chain([17; 50]) {
            db.get::<Record>("notes", id).await.unwrap();
            db.get::<Record>("twins", id).await.unwrap();
        }
        db.close().await;
        origin.execute("UPDATE notes SET views = 1; UPDATE twins SET views = 1").await;
        let db = device.builder().refresh_bytes(3_500).open().await.unwrap();
        db.sync().await.unwrap();
        assert_eq!(counted(&db, tables, "views = 1").await, [0, 5]);
        assert_eq!(counted(&db, tables, "views = 1 AND id = 17").await, [0, 1]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_line_warms_a_new_replica_and_hoards_from_its_history() {
    let (_origin, station, device) = stage().await;
    assert_eq!(device.command(["prefetch", "--hot"]).json().await, json!({"rows": 0}));
    let add = |id| json!({"op": "update", "table": "notes", "key": [id], "add": {"views": 1}});
    station.http().post("/v1/commit", json!({"writes": [add(7), add(8)]})).await.json(200);
    eventually("the cell has learned", async || {
        device.command(["prefetch", "--hot"]).json().await["rows"] == 2
    })
    .await;
    assert_eq!(device.offline(["get", "notes", "8"]).json().await["values"]["views"], 1);

    device.command(["get", "notes", "9"]).json().await;
    assert_eq!(device.command(["prefetch", "--history"]).json().await, json!({"rows": 0}));
    assert_eq!(device.command(["prefetch", "--history", "--reset-cache"]).json().await, json!({"rows": 1}));
    device.offline(["get", "notes", "9"]).json().await;
    device.offline(["prefetch", "--history"]).run().await.failed_with("offline");
    device.command(["prefetch", "--hot", "--history"]).run().await.exited(2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_device_is_warmed_by_what_others_only_read() {
    let (origin, station, device) = stage().await;
    let db = device.open().await;
    for _ in 0..3 {
        db.transaction(async |tx| tx.get_many::<Record>("notes", [7, 8]).await).await.unwrap();
    }
    db.sync().await.unwrap();
    db.close().await;
    let other = Device::new(station.url());
    let new = other.open().await;
    eventually("the cell has learned", async || new.prefetch(Prefetch::HotSet).await.unwrap() > 0).await;
    assert_eq!(held(&new, "id IN (7, 8)").await, 2);

    origin.execute("UPDATE notes SET views = 1").await;
    let db = device.builder().refresh_bytes(0).open().await.unwrap();
    db.sync().await.unwrap();
    assert_eq!(db.prefetch(Prefetch::History).await.unwrap(), 2);
    assert_eq!(held(&db, "views = 1").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_return_refreshes_what_transactions_use_within_the_allowance() {
    let (origin, _station, device) = stage().await;
    let db = device.open().await;
    db.get_many::<Record>("notes", 1..=200).await.unwrap();
    db.transaction(async |tx| tx.get_many::<Record>("notes", [150, 160]).await).await.unwrap();
    db.close().await;
    origin.execute("UPDATE notes SET views = 1; DELETE FROM notes WHERE id = 3").await;
    let db = device.builder().refresh_bytes(7_000).open().await.unwrap();
    db.sync().await.unwrap();
    assert_eq!((held(&db, "views = 1").await, held(&db, "views = 1 AND id IN (150, 160)").await), (10, 2));
    assert_eq!(held(&db, "true").await, 199);
}
