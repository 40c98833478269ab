//! The station's two tiers.

use futures_util::future::join_all;
use serde_json::{Value as Json, json};

use crate::support::*;

const PAGES: &str = "
    CREATE TABLE page (id INTEGER PRIMARY KEY, text TEXT, data BLOB);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2000)
    INSERT INTO page SELECT i, hex(randomblob(500)), x'00' FROM n;";

async fn read(http: &Http, keys: std::ops::RangeInclusive<i64>) -> Json {
    let rows: Json = keys.map(|key| json!({"table": "page", "key": [key]})).collect();
    http.post("/v1/read", json!({"rows": rows})).await.json(200)["rows"].clone()
}

#[tokio::test]
async fn concurrent_misses_share_one_fetch_and_a_hit_needs_none() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    for _ in 0..2 {
        join_all((0..32).map(|_| http.get("/v1/tables/page/rows/1"))).await;
    }
    assert_eq!(http.metric("origin_reads").await, 1);
    assert!(http.metric("hits").await >= 32);
    assert!(http.get("/metrics").await.text().contains("hotcell_origin_reads_total 1\n"));
}

#[tokio::test]
async fn a_restart_is_warm_and_misses_nothing_that_changed_meanwhile() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let mut server = Server::start(&origin).await;
    origin.execute("UPDATE page SET text = 'first' WHERE id = 1").await;
    let first =
        server.http().header("cache-control", "no-cache").get("/v1/tables/page/rows/1").await.json(200);
    read(&server.http(), 1..=100).await;
    let mut link = Link::open(&server.http()).await;
    assert!(server.terminate().await.success());
    assert_eq!(link.news().await.name, "reset");

    origin.execute("UPDATE page SET text = 'second' WHERE id = 2").await;
    server.restart().await;
    let http = server.http();
    assert_eq!(http.get("/v1/quintuples/page/1").await.json(200)["updated_at"], first["updated_at"]);
    assert_eq!(http.get("/v1/quintuples/page/101").await.status, 404);
    assert_eq!(read(&http, 1..=100).await[1]["values"]["text"], "second");
    assert_eq!((http.metric("store_hits").await, http.metric("origin_reads").await), (99, 1));
}

#[tokio::test]
async fn both_tiers_keep_to_their_budgets() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let mut server = Launch::on(&origin).config("[station]\nmemory = \"1MB\"\nstore = \"1MB\"").start().await;
    assert_eq!(read(&server.http(), 1..=2000).await.as_array().unwrap().len(), 2000);
    assert!((500_000..=1_000_000).contains(&server.http().metric("quintuple_bytes").await));
    server.terminate().await;
    let bytes: u64 = std::fs::read_dir(server.data_dir())
        .unwrap()
        .map(|file| file.unwrap().metadata().unwrap().len())
        .sum();
    assert!((400_000..1_100_000).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn a_damaged_store_is_replaced_but_a_newer_or_busy_one_is_refused() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let mut server = Server::start(&origin).await;
    let (folder, source) = (server.data_dir(), origin.source());
    let second =
        async || hotcell::Station::builder(&source).data_dir(&folder).open().await.err().unwrap().to_string();
    assert!(second().await.contains("another station"));
    server.terminate().await;
    rusqlite::Connection::open(folder.join("station.db"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    assert!(second().await.contains("newer hotcell"));
    std::fs::write(folder.join("station.db"), [7; 5000]).unwrap();
    server.restart().await;
    assert_eq!(server.http().get("/v1/tables/page/rows/1").await.status, 200);
}

#[tokio::test]
async fn a_change_that_the_feed_missed_is_corrected_when_the_lifetime_ends() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let server = Launch::on(&origin).config("[tables.page]\nlifetime = \"1s\"").start().await;
    let mut link = Link::open(&server.http()).await;
    link.hold("page", 1).await;
    let connection = origin.connection();
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false).unwrap();
    connection.execute("UPDATE page SET text = 'unseen' WHERE id = 1", []).unwrap();
    assert_eq!(link.told().await, ("confirmation".into(), vec![1]));
    assert_eq!(link.hold("page", 1).await["values"]["text"], "unseen");
    assert_eq!(server.http().metric("corrections").await, 1);

    // It gets a position too, so a client that was away learns of it.
    let history = json!({"since": link.hello.data["position"], "tables": ["page"], "limit": 10});
    let changed = async || {
        server.http().header("hotcell-edge", "1").post("/v1/history", history.clone()).await.json(200)["known"]["rows"].clone()
    };
    eventually_eq("it is logged", json!([{"table": "page", "key": [1]}]), changed).await;
}

#[tokio::test]
async fn a_read_that_is_checked_at_the_origin_finds_what_the_feed_missed() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let mut server = Launch::on(&origin).config("[tables.page]\nlifetime = \"1h\"").start().await;
    read(&server.http(), 3..=3).await;
    server.terminate().await;
    server.restart().await;
    let (http, select) = (server.http(), json!({"table": "page", "where": "id = 2", "latest": true}));
    read(&http, 1..=1).await;
    http.post("/v1/select", select.clone()).await;
    let connection = origin.connection();
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false).unwrap();
    connection.execute("UPDATE page SET text = 'unseen' WHERE id <= 3", []).unwrap();
    for (key, tier) in [(1, "memory"), (3, "the store")] {
        let row = http.header("cache-control", "no-cache").get(&format!("/v1/tables/page/rows/{key}")).await;
        assert_eq!(row.json(200)["values"]["text"], "unseen", "from {tier}");
    }
    assert_eq!(http.post("/v1/select", select).await.json(200)["rows"][0]["values"]["text"], "unseen");
}

#[tokio::test]
async fn an_empty_update_announces_what_the_feed_missed_to_pins() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let server = Server::start(&origin).await;
    let mut link = Link::open(&server.http()).await;
    link.pin(1, "page", Some("id = 1")).await;
    let connection = origin.connection();
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false).unwrap();
    connection.execute("UPDATE page SET text = 'unseen' WHERE id = 1", []).unwrap();
    origin.execute("UPDATE page SET id = id WHERE id = 1").await;
    assert_eq!(link.events.until("confirmation").await.data["rows"][0]["values"]["text"], "unseen");
}

#[tokio::test]
async fn a_bulk_change_doubts_the_table_and_leaves_no_stale_row() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let server = Server::start(&origin).await;
    let mut link = Link::open(&server.http()).await;
    link.hold("page", 1).await;
    let many = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 60000) REPLACE INTO page SELECT i, 'bulk', NULL FROM n";
    origin.execute(many).await;
    assert_eq!(link.news().await.data["tables"], json!(["page"]));
    assert_eq!(link.hold("page", 1).await["values"]["text"], "bulk");
}

#[tokio::test]
async fn a_change_to_a_hidden_column_is_not_taken_for_one_that_the_feed_missed() {
    let origin = Origin::new(Kind::Sqlite, PAGES).await;
    let config = format!("[auth]\nsecret = '{SECRET}'\n[tables.page]\nread = true\nhide = ['data']");
    let server = Launch::on(&origin).config(config).start().await;
    let user = server.http().token(&token(json!({"sub": "ann"})));
    let select = json!({"table": "page", "where": "id <= 2", "latest": true});
    let before = user.post("/v1/select", select.clone()).await.json(200);
    origin.execute("UPDATE page SET data = x'01' WHERE id = 2").await;
    assert_eq!(user.post("/v1/select", select).await.json(200)["tag"], before["tag"]);
    assert_eq!(server.http().token(&token(json!({"admin": true}))).metric("corrections").await, 0);
}
