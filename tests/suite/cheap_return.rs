//! Returning, or moving to another station, costs bytes for what changed and next to none for what did not.
//! `--nocapture` shows the counts, which take in both directions and the headers.

use hotcell::{Client, Filter, Freshness, Record};

use crate::support::{Device, Fault, Kind, Origin, Proxy, Server, eventually, local_rows, samples};

on_every_origin!(a_return_costs_at_most_8_kb, a_handoff_transfers_no_values);

const ROWS: i64 = 100_000;

fn scattered(seed: u64, count: usize) -> Vec<i64> {
    fastrand::Rng::with_seed(seed).choose_multiple(1..=ROWS, count)
}

async fn change(origin: &Origin, ids: &[i64]) {
    let ids: Vec<String> = ids.iter().map(i64::to_string).collect();
    origin.execute(&format!("UPDATE item SET stock = stock + 1 WHERE id IN ({})", ids.join(", "))).await;
}

/// A closed replica that holds 1,000 scattered rows, and reaches its station through a proxy.
struct Stage {
    origin: Origin,
    server: Server,
    proxy: Proxy,
    device: Device,
    held: Vec<i64>,
}

impl Stage {
    async fn new(kind: Kind) -> Stage {
        let origin = Origin::new(kind, &samples::items(ROWS as usize)).await;
        let server = Server::start(&origin).await;
        let proxy = Proxy::to(server.url()).await;
        let stage =
            Stage { device: Device::new(proxy.url()), held: scattered(1, 1_000), origin, server, proxy };
        stage.assert_current().await;
        stage
    }

    async fn assert_current(&self) {
        let client = self.device.open().await;
        let stocks = self.origin.query("SELECT stock FROM item ORDER BY id").await;
        for row in client.get_many::<Record>("item", self.held.clone()).await.unwrap() {
            let stock = &stocks[row.key[0].as_i64().unwrap() as usize - 1][0];
            assert_eq!(
                (&row.value.unwrap()["stock"], row.freshness),
                (stock, Freshness::Fresh),
                "{}",
                row.key
            );
        }
        client.close().await;
    }

    async fn assert_sync_costs_at_most(&self, bytes: usize, occasion: &str) {
        self.proxy.reset_counts();
        assert_eq!(self.device.command(["sync"]).json().await["rows"], self.held.len());
        let cost = self.proxy.bytes();
        println!("{occasion}: {cost} bytes");
        assert!(cost <= bytes, "{occasion}: {cost} bytes");
        self.assert_current().await;
    }
}

async fn a_return_costs_at_most_8_kb(kind: Kind) {
    let mut stage = Stage::new(kind).await;
    change(&stage.origin, &scattered(2, 1_000)).await;
    stage.assert_sync_costs_at_most(8_000, &format!("{kind:?}, return")).await;

    change(&stage.origin, &scattered(3, 1_000)).await;
    stage.server.restart().await;
    // PostgreSQL keeps no log for a station that was down, so the client compares tags, as after a restore.
    let bytes = if kind == Kind::Postgres { 20_000 } else { 8_000 };
    stage.assert_sync_costs_at_most(bytes, &format!("{kind:?}, return to a restarted station")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_return_to_a_restored_origin_costs_at_most_20_kb() {
    for kind in [Kind::Sqlite, Kind::Edge] {
        let stage = Stage::new(kind).await;
        let backup = stage.origin.path().with_extension("backup");
        stage.origin.connection().backup("main", &backup, None::<fn(_)>).unwrap();
        change(&stage.origin, &scattered(2, 1_000)).await;
        stage.assert_current().await;

        stage.origin.connection().restore("main", &backup, None::<fn(_)>).unwrap();
        // The log's numbers are now used a second time.
        let changed = scattered(3, 1_000);
        change(&stage.origin, &changed).await;
        // A client that returns while the station is still learning of the restore compares its tags twice.
        let sql = format!("SELECT stock FROM item WHERE id = {}", changed[0]);
        let (stock, path) =
            (stage.origin.integer(&sql).await, format!("/v1/tables/item/rows/{}", changed[0]));
        eventually("the station follows the restored origin", async || {
            let reply = stage.server.http().header("cache-control", "no-cache").get(&path).await;
            reply.status == 200 && reply.json(200)["values"]["stock"] == stock
        })
        .await;
        stage.assert_sync_costs_at_most(20_000, &format!("{kind:?}, return to a restored origin")).await;
    }
}

async fn assert_fresh(client: &Client, rows: i64) {
    let held = client.get_many::<Record>("item", 1..=rows).await.unwrap();
    assert!(held.iter().all(|row| row.freshness == Freshness::Fresh && row.value.is_some()));
}

async fn a_handoff_transfers_no_values(kind: Kind) {
    const HELD: i64 = 10_000;
    let origin = Origin::new(kind, &samples::items(HELD as usize)).await;
    let (first, second) = (Server::start(&origin).await, Server::start(&origin).await);
    let proxy = Proxy::to(second.url()).await;
    for pinned in [false, true] {
        let device = Device::new(first.url());
        let client = device.open().await;
        if pinned {
            client.pin("item", Filter::all()).await.unwrap();
        }
        assert_fresh(&client, HELD).await;

        proxy.reset_counts();
        client.move_to(&proxy.url()).await.unwrap();
        assert_eq!(client.sync().await.unwrap().station, Some(proxy.url()));
        assert_fresh(&client, HELD).await;
        println!("{kind:?}, handoff, pinned {pinned}: {} bytes", proxy.bytes());
        // The one read is `sync` asking for the origin's position, and names no row.
        let requests = ["read", "select", "load"].map(|route| proxy.requests(&format!("POST /v1/{route}")));
        assert_eq!(requests, [1, 0, 0]);
        assert!(proxy.bytes() < 4_000, "{} bytes", proxy.bytes());
        client.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_pin_resumes() {
    let origin = Origin::new(Kind::Sqlite, &samples::items(40_000)).await;
    let server = Server::start(&origin).await;
    let proxy = Proxy::to(server.url()).await;
    Device::new(proxy.url()).command(["pin", "item"]).json().await;
    let whole = proxy.bytes();

    // No one reply can carry the whole pin now, so it is completed only by resuming.
    proxy.set(Fault::Truncate("POST /v1/load", whole * 2 / 3));
    let device = Device::new(proxy.url());
    device.command(["pin", "item"]).run().await;
    origin.execute("UPDATE item SET stock = 0 WHERE id IN (1, 40000); DELETE FROM item WHERE id = 2").await;
    assert_eq!(device.command(["pin", "item"]).json().await["rows"], 39_999);
    assert!(proxy.withheld() > 0);
    let totals = "SELECT count(*), sum(stock) FROM item";
    assert_eq!(local_rows(&device.open().await, totals).await, origin.query(totals).await);
}
