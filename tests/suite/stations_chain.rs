//! Edges: to any depth, cut off, and never in a loop.

use serde_json::{Value as Json, json};

use crate::support::*;

const SHOP: &str = "CREATE TABLE item (id INTEGER PRIMARY KEY, stock INTEGER); INSERT INTO item VALUES (1, 5), (2, 6), (3, 7)";

fn take_one(key: i64) -> Json {
    json!({"writes": [{"op": "update", "table": "item", "key": [key], "add": {"stock": -1}}]})
}

#[tokio::test]
async fn commits_go_up_and_events_come_down_another_branch() {
    let origin = Origin::new(Kind::Edge, SHOP).await;
    let (middle, sibling) = (Server::start(&origin).await, Server::start(&origin).await);
    let deep = Launch::source(middle.url()).start().await;
    let mut link = Link::open(&deep.http()).await;
    let held = link.hold("item", 1).await;
    assert_eq!(held["tag"], sibling.http().get("/v1/tables/item/rows/1").await.json(200)["tag"]);

    let position = sibling.http().post("/v1/commit", take_one(1)).await.json(200)["position"].clone();
    let read = json!({"rows": [{"table": "item", "key": [1]}], "after": position});
    assert_eq!(deep.http().post("/v1/read", read).await.json(200)["rows"][0]["values"]["stock"], 4);
    assert_eq!([link.told().await.0, link.told().await.0], ["indication", "confirmation"]);
    assert_eq!(deep.http().post("/v1/commit", take_one(1)).await.json(200)["rows"][0]["values"]["stock"], 3);
    assert_eq!(deep.http().get("/v1/reports/current").await.status, 200);
}

#[tokio::test]
async fn cut_off_an_edge_says_so_and_later_catches_up_with_its_cache_whole() {
    let mut origin = Origin::new(Kind::Edge, SHOP).await;
    let mut edge = Launch::on(&origin).config("[lifetimes]\nmin = \"1h\"").start().await;
    let mut link = Link::open(&edge.http()).await;
    let http = edge.http();
    link.hold("item", 1).await;
    link.hold("item", 2).await;
    let revalidating = http.header("if-none-match", http.get("/v1/tables/item/rows/1").await.header("etag"));
    origin.root.as_mut().unwrap().kill();
    while !link.events.until("heartbeat").await.data["vouched_ms"].is_null() {}
    assert_ne!(http.get("/v1/tables/item/rows/1").await.json(200)["freshness"], "fresh");
    assert_ne!(revalidating.get("/v1/tables/item/rows/1").await.json(200)["freshness"], "fresh");
    assert_eq!(http.get("/v1/tables/item/rows/3").await.json(503)["code"], "unavailable");
    let refused = http.post("/v1/commit", take_one(1)).await;
    assert_eq!(
        (refused.status, refused.header("retry-after"), http.get("/healthz").await.status),
        (503, "1", 503)
    );
    let ahead = http.post("/v1/read", json!({"rows": [], "after": "ffffff-1"})).await;
    assert_eq!(ahead.json(503)["code"], "behind");

    origin.execute("UPDATE item SET stock = 0 WHERE id = 2").await;
    origin.root.as_mut().unwrap().restart().await;
    assert_eq!(link.told().await, ("confirmation".into(), vec![2]));
    eventually("the edge is live", async || http.get("/healthz").await.status == 200).await;
    assert_eq!(link.hold("item", 1).await["freshness"], "fresh");
    assert_eq!(http.metric("resets").await, 0);

    // It also starts while it is cut off.
    edge.terminate().await;
    origin.root.as_mut().unwrap().kill();
    edge.restart().await;
    let row = edge.http().get("/v1/tables/item/rows/2").await.json(200);
    assert_eq!(row["values"]["stock"], 0);
    assert_ne!(row["freshness"], "fresh");
}

#[tokio::test]
async fn a_loop_of_stations_is_refused() {
    let mut origin = Origin::new(Kind::Edge, SHOP).await;
    let edge = Server::start(&origin).await;
    let root = origin.root.as_mut().unwrap();
    root.terminate().await;
    let looped = hotcell::Station::builder(edge.url()).data_dir(root.data_dir()).open().await;
    assert!(looped.err().unwrap().to_string().contains("makes a loop"));
    // With a new store it has no name to be known by, but no origin vouches for it either.
    assert!(Launch::source(edge.url()).try_start().await.err().unwrap().contains("cut off"));
}

#[tokio::test]
async fn an_edge_narrows_what_it_serves() {
    let origin =
        Origin::new(Kind::Edge, &format!("{SHOP}; CREATE TABLE other (id INTEGER PRIMARY KEY)")).await;
    let read_only = Launch::on(&origin).args(["--read-only"]).start().await;
    let refusal = read_only.http().post("/v1/commit", take_one(1)).await.json(403);
    assert_eq!(
        (&refusal["code"], refusal.get("outcome")),
        (&json!("forbidden"), None),
        "only the origin decides"
    );
    let narrow = Launch::on(&origin).args(["--tables", "other"]).start().await;
    assert_eq!(narrow.http().post("/v1/commit", take_one(1)).await.json(404)["code"], "unknown_table");
    assert_eq!(narrow.http().get("/v1/tables/item/rows/1").await.status, 404);
    assert_eq!(origin.integer("SELECT stock FROM item WHERE id = 1").await, 5);
}

#[tokio::test]
async fn a_retry_through_an_edge_stays_committed_after_its_table_is_gone() {
    let origin =
        Origin::new(Kind::Edge, &format!("{SHOP}; CREATE TABLE other (id INTEGER PRIMARY KEY)")).await;
    let edge = Server::start(&origin).await;
    let mut commit = take_one(1);
    (commit["client"], commit["seq"]) = (json!("c"), json!(1));
    edge.http().post("/v1/commit", commit.clone()).await.json(200);
    origin.execute("ALTER TABLE item RENAME TO renamed").await;
    eventually("the edge knows", async || edge.http().get("/v1/tables/renamed/rows/1").await.status == 200)
        .await;
    assert_eq!(edge.http().post("/v1/commit", commit).await.json(200)["rows"][0]["key"], json!([1]));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edge_and_a_pin_return_after_more_bytes_have_changed_than_a_reply_takes() {
    let photos =
        "CREATE TABLE photo (id INTEGER PRIMARY KEY, image BLOB); INSERT INTO photo VALUES (1, x'00')";
    let origin = Origin::new(Kind::Edge, photos).await;
    let mut edge = Server::start(&origin).await;
    let device = Device::new(origin.source());
    let phone = device.open().await;
    phone.pin("photo", hotcell::Filter::all()).await.unwrap();
    phone.close().await;
    edge.http().get("/v1/tables/photo/rows/1").await.json(200);
    edge.terminate().await;
    let many = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 140)
                INSERT INTO photo SELECT i, zeroblob(1000000) FROM n; DELETE FROM photo WHERE id = 1";
    origin.execute(many).await;

    edge.restart().await;
    let first = async || edge.http().get("/v1/tables/photo/rows/1").await.status;
    eventually_eq("the edge has caught up", 404, first).await;
    let phone = device.builder().open().await.unwrap();
    let sql = "SELECT min(id), count(*) FROM photo";
    eventually_eq("the pin has", origin.query(sql).await, async || local_rows(&phone, sql).await).await;
}
