//! Links: who hears of a change, in what form and how often.

use serde_json::{Value as Json, json};

use crate::support::*;

const SHOP: &str = "
    CREATE TABLE item (id INTEGER PRIMARY KEY, price REAL, stock INTEGER CHECK (stock >= 0));
    CREATE TABLE line (id INTEGER PRIMARY KEY, item INTEGER);
    INSERT INTO item VALUES (1, 100, 5), (2, 200, 0), (3, 300, 7);
    INSERT INTO line VALUES (1, 1), (2, 2), (3, 2);";

on_every_origin!(
    a_plain_lease_fires_once_and_a_watch_stays,
    an_indication_ends_in_a_confirmation_or_a_retraction,
    a_link_resumes_with_what_it_missed,
    a_selection_fires_when_a_row_enters,
    a_full_page_ignores_the_rows_beyond_it,
    a_pin_follows_its_subquery_in_one_confirmation,
);

fn confirmed(keys: &[i64]) -> (String, Vec<i64>) {
    ("confirmation".into(), keys.into())
}

async fn a_plain_lease_fires_once_and_a_watch_stays(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let (mut holder, mut other) = (Link::open(&server.http()).await, Link::open(&server.http()).await);
    assert_eq!(holder.events.headers["x-accel-buffering"], "no");
    holder.hold("item", 1).await;
    holder.hold("item", 9).await;
    holder.post("/v1/read", json!({"rows": [{"table": "item", "key": [2], "watch": true}]})).await;
    other.hold("item", 3).await;
    let quintuple = server.http().get("/v1/quintuples/item/1").await.json(200);
    assert_eq!(quintuple["affiliations"][0]["link"], holder.name());

    origin.execute("UPDATE item SET stock = 6 WHERE id = 1").await;
    assert_eq!(holder.news().await.data["rows"], json!([{"table": "item", "key": [1]}]));
    for stock in [1, 2] {
        origin.execute(&format!("UPDATE item SET stock = {stock} WHERE id IN (1, 2)")).await;
        let rows = holder.news().await.data["rows"].clone();
        assert_eq!((rows.as_array().unwrap().len(), &rows[0]["values"]["stock"]), (1, &json!(stock)));
    }
    origin.execute("UPDATE item SET stock = stock; INSERT INTO item VALUES (9, 1, 1)").await;
    assert_eq!(holder.told().await, confirmed(&[9]));
    origin.execute("DELETE FROM item").await;
    assert_eq!(other.told().await, confirmed(&[3]));
}

async fn an_indication_ends_in_a_confirmation_or_a_retraction(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let (mut holder, mut sender) = (Link::open(&server.http()).await, Link::open(&server.http()).await);
    holder.hold("item", 1).await;
    sender.hold("item", 1).await;
    let add = |stock: i64| json!({"link": sender.name(), "writes": [{"op": "update", "table": "item", "key": [1], "add": {"stock": stock}}]});
    let (refused, accepted) = (add(-100), add(-1));

    assert_eq!(server.http().post("/v1/commit", refused).await.status, 422);
    assert_eq!(
        [holder.told().await, holder.told().await],
        [("indication".into(), vec![1]), ("retraction".into(), vec![1])]
    );
    let reply = server.http().post("/v1/commit", accepted).await.json(200);
    assert_eq!([holder.told().await, holder.told().await], [("indication".into(), vec![1]), confirmed(&[1])]);
    assert_eq!((sender.told().await, &reply["event"]), (confirmed(&[1]), &json!(1)));
}

async fn a_link_resumes_with_what_it_missed(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let link = Link::open(&server.http()).await;
    link.hold("item", 1).await;
    link.hold("item", 2).await;
    let Link { hello, events, .. } = link;
    drop(events);
    origin.execute("UPDATE item SET stock = 6 WHERE id = 1").await;

    let mut again = Link::open(&server.http().header("last-event-id", &hello.id)).await;
    assert_eq!((&again.hello.data["resumed"], again.name()), (&json!(true), hello.data["link"].clone()));
    assert_eq!(again.told().await, confirmed(&[1]));
    again
        .http
        .post(
            "/v1/release",
            json!({"link": again.name(), "rows": [{"table": "item", "key": [2], "mean": 1.5}]}),
        )
        .await;
    assert_eq!(again.news().await.data["ended"], json!([{"table": "item", "key": [2]}]));
    assert_eq!(again.hold("item", 2).await["mean"], 1.5);

    let stranger = Link::open(&server.http().header("last-event-id", "123:0")).await;
    assert_eq!(stranger.hello.data["resumed"], false);
}

async fn a_selection_fires_when_a_row_enters(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let mut link = Link::open(&server.http()).await;
    let select = json!({"table": "line", "where": "item = 2", "id": 7});
    assert_eq!(link.post("/v1/select", select.clone()).await["rows"].as_array().unwrap().len(), 2);
    origin.execute("INSERT INTO line VALUES (10, 3)").await;
    origin.execute("INSERT INTO line VALUES (11, 2)").await;
    let event = link.news().await;
    assert_eq!(
        (&event.data["selections"], &event.data["rows"]),
        (&json!([7]), &json!([{"table": "line", "key": [11]}]))
    );
    assert_eq!(link.post("/v1/select", select).await["rows"].as_array().unwrap().len(), 3);
}

async fn a_full_page_ignores_the_rows_beyond_it(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let mut link = Link::open(&server.http()).await;
    link.post("/v1/select", json!({"table": "item", "order": "stock DESC", "limit": 1})).await;
    origin.execute("UPDATE item SET stock = 1 WHERE id = 2").await;
    link.post("/v1/read", json!({"rows": [], "latest": true})).await;
    origin.execute("INSERT INTO item VALUES (9, 1, 100)").await;
    assert_eq!(link.told().await, confirmed(&[9]));
}

async fn a_pin_follows_its_subquery_in_one_confirmation(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let mut link = Link::open(&server.http()).await;
    link.pin(1, "item", None).await;
    link.pin(2, "line", Some("item IN (SELECT id FROM item WHERE stock > 0)")).await;
    origin.execute("UPDATE item SET stock = CASE id WHEN 1 THEN 0 ELSE 1 END WHERE id < 3").await;
    let rows = link.news().await.data["rows"].clone();
    let describe = |row: &Json| format!("{} {} {}", row["table"], row["key"], row["pins"]);
    let mut rows: Vec<String> = rows.as_array().unwrap().iter().map(describe).collect();
    rows.sort();
    assert_eq!(
        rows,
        [
            r#""item" [1] [1]"#,
            r#""item" [2] [1]"#,
            r#""line" [1] null"#,
            r#""line" [2] [2]"#,
            r#""line" [3] [2]"#
        ]
    );
}

#[tokio::test]
async fn a_wide_pin_costs_the_station_no_memory_for_its_rows() {
    let rows = "WITH RECURSIVE n(i) AS (SELECT 10 UNION ALL SELECT i + 1 FROM n WHERE i < 30000) INSERT INTO line SELECT i, 5 FROM n";
    let origin = Origin::new(Kind::Sqlite, &format!("{SHOP} {rows}")).await;
    let server = Server::start(&origin).await;
    let mut link = Link::open(&server.http()).await;
    assert_eq!(link.pin(1, "line", Some("item = 5")).await.get("tag"), None);
    assert!(server.http().metric("selection_bytes").await < 10_000);
    origin.execute("UPDATE line SET item = CASE id WHEN 1 THEN 5 ELSE 6 END WHERE id IN (1, 10)").await;
    let mut rows = link.news().await.data["rows"].as_array().unwrap().clone();
    rows.sort_by_key(|row| row["key"][0].as_i64());
    assert_eq!((&rows[0]["pins"], &rows[1]), (&json!([1]), &json!({"table": "line", "key": [10]})));
}

#[tokio::test]
async fn a_quasi_copy_is_told_only_of_a_large_change_and_is_never_fresh() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Launch::on(&origin).config("[tables.item]\nquasi = { price = 0.1 }").start().await;
    let mut link = Link::open(&server.http()).await;
    let row = link.hold("item", 1).await;
    assert_eq!(row["freshness"], "predicted");
    link.hold("line", 1).await;
    origin.execute("BEGIN; UPDATE item SET price = 106 WHERE id = 1; UPDATE line SET item = 3; COMMIT").await;
    assert_eq!(link.news().await.data["rows"], json!([{"table": "line", "key": [1]}]));
    let validate = json!({"reads": [{"table": "item", "key": [1], "tag": row["tag"]}], "writes": []});
    assert_eq!(server.http().post("/v1/commit", validate).await.status, 409);
    origin.execute("UPDATE item SET price = 112 WHERE id = 1").await;
    assert_eq!(link.news().await.data["rows"], json!([{"table": "item", "key": [1]}]));
}

#[tokio::test]
async fn a_lease_ends_with_its_avi_and_the_change_after_it_goes_unannounced() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Launch::on(&origin)
        .config("[tables.item]\nlifetime = \"avi\"\n[tables.line]\nlifetime = \"30s\"")
        .start()
        .await;
    let mut link = Link::open(&server.http()).await;
    assert_eq!(link.hold("line", 1).await["lifetime_ms"], 30_000);
    let mut beat = tokio::time::interval(std::time::Duration::from_millis(300));
    let lease_ms = loop {
        beat.tick().await;
        origin.execute("UPDATE item SET stock = stock + 1 WHERE id = 1").await;
        let row =
            server.http().header("cache-control", "no-cache").get("/v1/tables/item/rows/1").await.json(200);
        if row["absolute"] == true {
            assert_eq!(row["lease_ms"], row["lifetime_ms"]);
            let held = link.hold("item", 1).await;
            if held["absolute"] == true {
                break held["lease_ms"].as_u64().unwrap();
            }
            // That lease would outlast the test, and be told of the next change.
            link = Link::open(&server.http()).await;
            link.hold("line", 1).await;
        }
    };
    assert!(lease_ms < 60_000);
    let leases = async || server.http().get("/v1/quintuples/item/1").await.json(200)["affiliations"].clone();
    eventually_eq("the lease lapses", json!([]), leases).await;
    origin.execute("BEGIN; UPDATE item SET stock = 0; UPDATE line SET item = 3; COMMIT").await;
    assert_eq!(link.news().await.data["rows"], json!([{"table": "line", "key": [1]}]));
}

#[tokio::test]
async fn a_link_that_falls_too_far_behind_is_reset_alone() {
    let origin =
        Origin::new(Kind::Sqlite, &format!("{SHOP} CREATE TABLE page (id INTEGER PRIMARY KEY, text TEXT)"))
            .await;
    let server = Launch::on(&origin).config("[limits]\nlink_queue = \"100KB\"").start().await;
    let (mut behind, mut other) = (Link::open(&server.http()).await, Link::open(&server.http()).await);
    behind.pin(1, "page", None).await;
    other.hold("page", 1).await;
    origin.execute("INSERT INTO page VALUES (1, hex(zeroblob(100000)))").await;
    assert!(
        behind.events.until("reset").await.data["reason"].as_str().unwrap().contains("limits.link_queue")
    );
    assert_eq!(other.told().await, confirmed(&[1]));
}

#[tokio::test]
async fn a_crowd_gets_its_indications_while_the_origin_is_slow_and_in_order_when_it_is_quick() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Server::start(&origin).await;
    let (http, mut crowd) = (server.http(), Vec::new());
    for _ in 0..150 {
        let link = Link::open(&http).await;
        link.post("/v1/read", json!({"rows": [{"table": "item", "key": [1], "watch": true}]})).await;
        crowd.push(link);
    }
    let add = json!({"writes": [{"op": "update", "table": "item", "key": [1], "add": {"stock": 1}}]});
    let other_program = origin.connection();
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    let listen = async {
        for link in &mut crowd {
            assert_eq!(link.told().await, ("indication".into(), vec![1]));
        }
        other_program.execute_batch("COMMIT").unwrap();
    };
    tokio::join!(http.post("/v1/commit", add.clone()), listen).0.json(200);
    http.post("/v1/commit", add).await.json(200);
    for link in &mut crowd {
        for name in ["confirmation", "indication", "confirmation"] {
            assert_eq!(link.told().await, (name.into(), vec![1]));
        }
    }
}
