//! A plain copy of PostgreSQL's data directory uses places in the WAL a second time, on the same timeline.

use hotcell::{Client, Filter, Freshness, Record};
use serde_json::json;

use crate::support::{Cluster, Device, Launch, Server, eventually, eventually_eq, local_rows};

async fn await_value(server: &Server, id: u32, n: u32) {
    eventually("the station has the value", async || {
        let reply = server.http().get(&format!("/v1/tables/item/rows/{id}")).await;
        reply.status == 200 && reply.json(200)["values"]["n"] == n
    })
    .await;
}

async fn pinned(phone: &Client) -> serde_json::Value {
    json!(local_rows(phone, "SELECT n FROM item ORDER BY id").await)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn no_abandoned_value_stays_fresh() {
    let cluster = Cluster::start();
    cluster
        .execute("CREATE TABLE item (id int PRIMARY KEY, n int); INSERT INTO item VALUES (1, 0), (2, 0)")
        .await;
    let (root, mut stopped_root) =
        (Launch::source(&cluster.url).start().await, Launch::source(&cluster.url).start().await);
    let (edge, mut stopped_edge) =
        (Launch::source(root.url()).start().await, Launch::source(root.url()).start().await);
    cluster.control("backup");

    // The restored server must start well short of the abandoned positions.
    cluster.execute("SELECT pg_switch_wal(); UPDATE item SET n = 1 WHERE id = 1").await;
    let mut devices = Vec::new();
    for server in [&root, &stopped_root, &edge, &stopped_edge] {
        await_value(server, 1, 1).await;
        let device = Device::new(server.url());
        let phone = device.open().await;
        phone.pin("item", Filter::all()).await.unwrap();
        assert_eq!(pinned(&phone).await, json!([[1], [0]]));
        phone.close().await;
        devices.push(device);
    }
    let present = Device::new(root.url());
    let present = present.open().await;
    present.pin("item", Filter::all()).await.unwrap();
    stopped_root.terminate().await;
    stopped_edge.terminate().await;

    cluster.control("restore");
    await_value(&root, 1, 0).await;
    stopped_root.restart().await;
    for _ in 0..2 {
        cluster.execute("SELECT pg_switch_wal(); UPDATE item SET n = n + 1 WHERE id = 2").await;
    }
    await_value(&root, 2, 2).await;
    stopped_edge.restart().await;

    for (device, server) in devices.iter().zip([&root, &stopped_root, &edge, &stopped_edge]) {
        await_value(server, 2, 2).await;
        let phone = device.open().await;
        assert_eq!(pinned(&phone).await, json!([[0], [2]]));
        let row = phone.get::<Record>("item", 1).await.unwrap();
        assert_eq!((json!(row.value), row.freshness), (json!({"id": 1, "n": 0}), Freshness::Fresh));
        assert_eq!(server.http().get("/v1/tables/item/rows/1").await.json(200)["values"]["n"], 0);
    }
    eventually_eq("the open client follows", json!([[0], [2]]), async || pinned(&present).await).await;
}
