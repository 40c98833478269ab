//! The replica's file stays within its budget, and keeps what is pinned, pending or wanted most.

use hotcell::{Client, Error, EvictionPolicy, Filter, Freshness, Key, Prefetch, Record, filter};

use crate::support::{Device, Kind, Origin, Proxy, Server, eventually, local_rows};

const BUDGET: u64 = 400_000;
pub const NOTES: &str = "
    CREATE TABLE notes (id INTEGER PRIMARY KEY, views INTEGER, body TEXT);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2000)
    INSERT INTO notes SELECT i, 0, hex(randomblob(300)) FROM n;";

pub async fn stage() -> (Origin, Server, Device) {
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

pub async fn held(db: &Client, condition: &str) -> i64 {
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
async fn a_resumed_pin_that_cannot_fit_waits_for_a_larger_budget_and_blocks_no_eviction() {
    let (_origin, station, _) = stage().await;
    let link = Proxy::to(station.url()).await;
    let device = Device::new(link.url());
    let open = async |bytes| device.builder().budget_bytes(bytes).open().await.unwrap();
    let db = open(BUDGET).await;
    db.sync().await.unwrap();
    db.pause().await;
    assert!(matches!(db.pin("notes", Filter::all()).await, Err(Error::Unavailable(_))));
    db.resume().await;
    let is_stuck =
        async |db: &Client| db.status().await.unwrap().stuck.is_some_and(|why| why.contains("budget"));
    eventually("the load fails", async || is_stuck(&db).await && held(&db, "true").await == 0).await;
    db.close().await;

    link.reset_counts();
    let db = open(BUDGET).await;
    db.sync().await.unwrap();
    for first in (1..1_200).step_by(300) {
        db.get_many::<Record>("notes", first..first + 300).await.unwrap();
    }
    assert_within_budget(&device, "beside the failed pin");
    assert!(is_stuck(&db).await && link.requests("POST /v1/load") == 0);
    db.close().await;

    let db = open(BUDGET * 10).await;
    db.sync().await.unwrap();
    assert_eq!((held(&db, "true").await, is_stuck(&db).await), (2_000, false));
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
async fn a_prefetch_into_a_full_replica_keeps_its_own_rows_and_half_of_the_others() {
    let (_origin, station, _) = stage().await;
    let singly = |ids: std::ops::RangeInclusive<i64>| {
        Prefetch::Transactions(ids.map(|id| vec![("notes".to_owned(), Key::from(id))]).collect())
    };
    for policy in EvictionPolicy::ALL {
        let device = Device::new(station.url());
        let db = device.builder().budget_bytes(BUDGET).eviction(*policy).open().await.unwrap();
        for first in (1..=600).step_by(100) {
            db.get_many::<Record>("notes", first..first + 100).await.unwrap();
        }
        let before = held(&db, "true").await;
        let fetched = db.prefetch(singly(1001..=2000)).await.unwrap() as i64;
        assert!(fetched > before / 4, "{policy}: {fetched} rows beside {before}");
        assert_eq!(held(&db, "id > 1000").await, fetched, "{policy}");
        let kept = held(&db, "id <= 1000").await;
        assert!(kept > before * 2 / 5, "{policy}: {kept} of {before}");
        assert_within_budget(&device, &format!("under {policy}"));
        db.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_that_outgrows_the_budget_stays_whole_and_says_so() {
    // Few changes are caught up with; when most rows have changed, the pin is loaded again.
    for change in ["SET views = 1 WHERE id <= 800", "SET views = id <= 800, body = hex(randomblob(300))"] {
        let (origin, _station, device) = stage().await;
        origin.execute("UPDATE notes SET views = 1 WHERE id <= 300").await;
        let db = device.builder().budget_bytes(BUDGET).open().await.unwrap();
        assert_eq!(db.pin("notes", filter("views = 1", [])).await.unwrap(), 300);
        db.get_many::<Record>("notes", 1991..=2000).await.unwrap();
        db.close().await;
        origin.execute(&format!("UPDATE notes {change}")).await;

        let db = device.open().await;
        assert_eq!((held(&db, "views = 1").await, held(&db, "true").await), (800, 800), "{change}");
        assert!(db.status().await.unwrap().stuck.unwrap().contains("raise the budget"));
        let read = db.get::<Record>("notes", 1500).await.unwrap();
        assert!(read.value.is_some() && read.freshness == Freshness::Fresh);
        let counted = db.transaction(async |tx| {
            tx.get::<Record>("notes", 1501).await.and_then(|_| tx.add("notes", 1501, "views", 2))
        });
        assert!(counted.await.unwrap().is_committed());
        db.close().await;
        let said = device.offline(["get", "notes", "1"]).run().await.exited(0).stderr;
        assert!(said.contains("raise the budget"), "{said}");

        let db = device.open().await;
        assert!(db.unpin("notes", filter("views = 1", [])).await.unwrap());
        assert_eq!(db.status().await.unwrap().stuck, None);
        assert_within_budget(&device, "after unpinning");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_history_of_long_keys_leaves_the_budget_to_rows() {
    let origin = Origin::new(Kind::Sqlite, "CREATE TABLE pages (url TEXT PRIMARY KEY NOT NULL)").await;
    let station = Server::start(&origin).await;
    let device = Device::new(station.url());
    let db = device.builder().budget_bytes(BUDGET).open().await.unwrap();
    for first in (0..2_000).step_by(50) {
        db.get_many::<Record>("pages", (first..first + 50).map(|n| format!("{n:0>300}"))).await.unwrap();
    }
    db.close().await;
    assert_within_budget(&device, "once closed");
    assert_eq!(device.open().await.status().await.unwrap().stuck, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_writes_nothing() {
    let (_origin, _station, device) = stage().await;
    let db = device.open().await;
    db.get_many::<Record>("notes", 1..=100).await.unwrap();
    db.pause().await;
    let files = || {
        ["", "-wal"].map(|suffix| std::fs::read(format!("{}{suffix}", device.replica().display())).unwrap())
    };
    let before = files();
    for id in 1..=100 {
        db.get::<Record>("notes", id).await.unwrap();
        db.get_many::<Record>("notes", [id, 1]).await.unwrap();
    }
    assert!(files() == before);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_line_evicts_by_the_named_policy_and_by_the_uses_of_earlier_runs() {
    let (_origin, station, _) = stage().await;
    for (policy, keeps_the_used_row) in [("lru", true), ("default", true), ("fifo", false)] {
        let device = Device::new(station.url());
        let db = device.open().await;
        db.get::<Record>("notes", 1).await.unwrap();
        db.get_many::<Record>("notes", 2..=900).await.unwrap();
        db.close().await;
        device.command(["get", "notes", "1"]).json().await;
        let shrunk = device.offline(["status", "--budget", "200KB", "--eviction", policy]).json().await;
        assert!((50..300).contains(&shrunk["rows"].as_u64().unwrap()), "{shrunk}");
        let status = device.offline(["get", "notes", "1"]).run().await.status;
        assert_eq!(status == Some(0), keeps_the_used_row, "{policy}");
    }
    let refused = Device::new(station.url()).command(["sync", "--eviction", "mru"]).run().await.exited(2);
    assert!(refused.stderr.contains("forecast, priority, dewma"));
}
