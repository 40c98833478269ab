//! A provisional key names one row: not whoever gets the real key later, and not a second copy.

use hotcell::{Client, Error, Filter, Freshness, Key, Need, Record};
use serde_json::json;

use crate::support::{
    Device, Fault, Kind, Origin, Proxy, Server, eventually, eventually_eq, hotcell, local_rows,
};

const SHOP: &str = "
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT);
    CREATE TABLE lines (order_id INTEGER REFERENCES orders, number INTEGER, PRIMARY KEY (order_id, number));
    CREATE TABLE notes (customer TEXT);";

struct Shop {
    origin: Origin,
    station: Server,
    proxy: Proxy,
    _device: Device,
    db: Client,
}

impl Shop {
    async fn new() -> Shop {
        let origin = Origin::new(Kind::Sqlite, SHOP).await;
        let station = Server::start(&origin).await;
        let proxy = Proxy::to(station.url()).await;
        let device = Device::new(proxy.url());
        let db = device.open().await;
        db.sync().await.unwrap();
        Shop { origin, station, proxy, _device: device, db }
    }

    async fn insert(&self, table: &str) -> Key {
        self.db.transaction(async |tx| tx.insert(table, json!({"customer": "ann"}))).await.unwrap().value
    }

    async fn insert_and_lose_the_reply(&self, table: &str) -> Key {
        self.proxy.set(Fault::DropReplies("POST /v1/commit"));
        let key = self.insert(table).await;
        let count = format!("SELECT count(*) FROM {table}");
        eventually_eq("the origin has the row", 1, async || self.origin.integer(&count).await).await;
        key
    }

    async fn reconnect(&self) {
        self.proxy.set(Fault::None);
        self.db.resume().await;
        eventually("the outbox drains", async || self.db.sync().await.is_ok_and(|status| status.outbox == 0))
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_by_provisional_key_spares_the_row_that_reuses_the_real_one() {
    for (table, deletes) in [("orders", true), ("notes", true), ("notes", false)] {
        let shop = Shop::new().await;
        let write = async |key: Key| {
            let writing = shop.db.transaction(async |tx| match deletes {
                true => tx.delete(table, key.clone()),
                false => tx.update(table, key.clone(), json!({"customer": "cy"})),
            });
            writing.await.unwrap();
        };
        let key = shop.insert_and_lose_the_reply(table).await;
        shop.db.pause().await;
        write(key).await;
        write(shop.insert(table).await).await;
        shop.origin
            .execute(&format!("DELETE FROM {table}; INSERT INTO {table} (customer) VALUES ('bob')"))
            .await;
        shop.reconnect().await;
        let customers = shop.origin.query(&format!("SELECT customer FROM {table} ORDER BY 1")).await;
        assert_eq!(customers, [["bob".into()], ["cy".into()]][..if deletes { 1 } else { 2 }], "{table}");
        assert_eq!(shop.db.conflicts().await.unwrap().len(), 1, "{table}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_may_restate_a_provisional_key_but_not_change_it() {
    let shop = Shop::new().await;
    shop.db.pause().await;
    let (first, second) = (shop.insert("orders").await, shop.insert("orders").await);
    let line = json!({"order_id": first[0], "number": 1});
    let line = shop.db.transaction(async |tx| tx.insert("lines", &line)).await.unwrap().value;
    let update = async |table: &str, key: &Key, values: serde_json::Value| {
        shop.db.transaction(async |tx| tx.update(table, key.clone(), &values)).await
    };
    for is_committed in [false, true] {
        for (table, key, values) in [
            ("lines", &line, json!({"number": 2})),
            ("lines", &line, json!({"order_id": second[0]})),
            ("orders", &first, json!({"id": 2})),
            ("orders", &first, json!({"id": 2, "customer": "bob"})),
        ] {
            let refused = update(table, key, values.clone()).await;
            assert!(matches!(refused, Err(Error::Invalid(_))), "{values}, {is_committed}: {refused:?}");
        }
        for id in [json!(null), json!(first[0])] {
            update("orders", &first, json!({"id": id, "customer": "cy"})).await.unwrap();
        }
        shop.reconnect().await;
    }
    update("orders", &first, json!({"id": 1, "customer": "di"})).await.unwrap();
    update("orders", &2.into(), json!({"id": second[0], "customer": "di"})).await.unwrap();
    shop.reconnect().await;
    assert_eq!(shop.origin.integer("SELECT count(*) FROM orders WHERE customer = 'di'").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_that_shows_an_insert_under_both_keys_is_not_fresh() {
    let shop = Shop::new().await;
    shop.db.pin("orders", Filter::all()).await.unwrap();
    shop.insert_and_lose_the_reply("orders").await;
    let all = "SELECT * FROM orders";
    eventually("the confirmation arrives", async || local_rows(&shop.db, all).await.len() == 2).await;
    let freshness = async || {
        let page = shop.db.select_with::<Record>("orders", Filter::all(), Need::Predicted).await.unwrap();
        [page.freshness, shop.db.query::<Record>(all, ()).await.unwrap().freshness]
    };
    assert!(!freshness().await.contains(&Freshness::Fresh));
    shop.reconnect().await;
    eventually_eq("the reply settles it", [Freshness::Fresh; 2], freshness).await;
    assert_eq!(local_rows(&shop.db, all).await, [[1.into(), "ann".into()]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_sent_before_a_detach_is_said_to_be_perhaps_applied() {
    let mut shop = Shop::new().await;
    shop.insert_and_lose_the_reply("orders").await;
    shop.db.pause().await;
    shop.station.terminate().await;
    hotcell(["detach", &shop.origin.source()]).run().await.exited(0);
    shop.station.restart().await;
    shop.reconnect().await;
    let conflicts = shop.db.conflicts().await.unwrap();
    assert_eq!(Vec::from_iter(conflicts.iter().map(|conflict| &*conflict.code)), ["wrong_origin"]);
    assert!(conflicts[0].reason.contains("check its rows"), "{}", conflicts[0].reason);
    assert_eq!(shop.origin.integer("SELECT count(*) FROM orders").await, 1);
}
