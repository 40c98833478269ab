//! The replica's file stays within its budget, and keeps what is pinned, pending or wanted most.

use hotcell::{Client, Error, EvictionPolicy, Filter, Key, Prefetch, Record, filter};

use crate::support::{Device, Kind, Origin, Server, eventually, local_rows};

const BUDGET: u64 = 400_000;
const NOTES: &str = "
    CREATE TABLE notes (id INTEGER PRIMARY KEY, views INTEGER, body TEXT);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2000)
    INSERT INTO notes SELECT i, 0, hex(randomblob(300)) FROM n;";

async fn stage() -> (Origin, Server, Device) {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let station = Server::start(&origin).await;
    let device = Device::new(station.url());
    (origin, station, device)
}

fn assert_within_budget(device: &Device, occasion: &str) {
    let size = |suffix| {
        std::fs::metadata(format!("{}{suffix}", device.replica().display())).map_or(0, |file| file.len())
    };
    let bytes = size("") + size("-wal");
    assert!(bytes <= BUDGET * 5 / 4, "{bytes} bytes {occasion}");
}

async fn held(db: &Client, condition: &str) -> i64 {
    local_rows(db, &format!("SELECT count(*) FROM notes WHERE {condition}")).await[0][0].as_i64().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_policy_keeps_the_budget_and_the_pins() {
    let (_origin, station, _) = stage().await;
    for policy in EvictionPolicy::ALL {
        let device = Device::new(station.url());
        let db = device.builder().budget_bytes(BUDGET).eviction(*policy).open().await.unwrap();
        assert_eq!(db.pin("notes", filter("id <= 50", [])).await.unwrap(), 50);
        for first in (0..900).step_by(300) {
            let rows =
                db.get_many::<Record>("notes", (first..first + 300).map(|n| n * 7 % 2000 + 1)).await.unwrap();
            assert!(rows.iter().all(|row| row.value.is_some()));
            assert_within_budget(&device, &format!("under {policy}"));
        }
        assert!(db.status().await.unwrap().counters.evictions > 0);
        assert_eq!(held(&db, "id <= 50").await, 50);
        assert!(held(&db, "id > 50").await > 100, "{policy} evicts far more than it must");
        db.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lower_budget_evicts_at_open_but_spares_pending_rows() {
    let (_origin, _station, device) = stage().await;
    let db = device.open().await;
    db.get_many::<Record>("notes", 1..=2000).await.unwrap();
    db.pause().await;
    db.transaction(async |tx| (1..=20).try_for_each(|id| tx.add("notes", id, "views", 1))).await.unwrap();
    db.close().await;
    let db = device
        .builder()
        .paused(true)
        .budget_bytes(BUDGET)
        .eviction(EvictionPolicy::Fifo)
        .open()
        .await
        .unwrap();
    assert_within_budget(&device, "after reopening");
    assert_eq!(held(&db, "views = 1").await, 20);
    db.close().await;

    let db = device.open().await;
    db.get_many::<Record>("notes", 1..=2000).await.unwrap();
    assert_within_budget(&device, "with the budget remembered");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_that_cannot_fit_says_so_and_leaves_nothing() {
    let (_origin, _station, device) = stage().await;
    let db = device.builder().budget_bytes(BUDGET).open().await.unwrap();
    assert!(
        matches!(db.pin("notes", Filter::all()).await, Err(Error::Storage(why)) if why.contains("budget"))
    );
    let status = db.status().await.unwrap();
    assert_eq!((status.rows, status.pins, status.stuck), (0, 0, None));
    assert_within_budget(&device, "after the refusal");
    assert_eq!(db.pin("notes", filter("id <= ?", [100])).await.unwrap(), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn evictions_end_their_affiliations() {
    let (_origin, station, device) = stage().await;
    let db = device.builder().budget_bytes(BUDGET).eviction(EvictionPolicy::Fifo).open().await.unwrap();
    let affiliations =
        async || station.http().get("/v1/quintuples/notes/1").await.json(200)["affiliations"].clone();
    db.get::<Record>("notes", 1).await.unwrap();
    let affiliated = affiliations().await;
    db.get_many::<Record>("notes", 2..=1000).await.unwrap();
    assert_eq!(held(&db, "id = 1").await, 0);
    eventually("the station is told", async || affiliations().await != affiliated).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prefetch_takes_the_hot_rows_first_and_stops_at_the_budget() {
    let (_origin, _station, device) = stage().await;
    let db = device.builder().budget_bytes(BUDGET).open().await.unwrap();
    let rows = |ids: &[i64]| ids.iter().map(|id| ("notes".to_owned(), Key::from(*id))).collect();
    let cold = (1..1500).step_by(3).map(|id| rows(&[id, id + 1, id + 2]));
    let hot = (0..200).map(|n| rows(&[1901 + n % 20, 1901 + n % 7]));
    let fetched = db.prefetch(Prefetch::Transactions(cold.chain(hot).collect())).await.unwrap();
    assert!((200..1000).contains(&fetched), "{fetched} rows");
    assert_eq!((held(&db, "id > 1900").await, held(&db, "true").await), (20, fetched as i64));
    assert_within_budget(&device, "after a prefetch");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_device_is_warmed_by_what_others_only_read() {
    let (origin, station, device) = stage().await;
    let db = device.open().await;
    for _ in 0..3 {
        db.transaction(async |tx| tx.get_many::<Record>("notes", [7, 8]).await).await.unwrap();
    }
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
