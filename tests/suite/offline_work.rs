//! What is written offline shows at once, and later commits or is kept: chains, provisional keys and conflicts.

use hotcell::{Client, Error, Filter, Freshness, Key, OutcomeState, Record, TransactionId, Value, filter};
use serde_json::json;

use crate::support::{
    Device, Fault, Kind, Origin, Proxy, Server, eventually, eventually_eq, local_rows, within,
};

const SHOP: &str = "
    CREATE TABLE stock (id INTEGER PRIMARY KEY, name TEXT, units INTEGER NOT NULL CHECK (units >= 0));
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT NOT NULL, state TEXT DEFAULT 'new');
    CREATE TABLE lines (order_id INTEGER REFERENCES orders, number INTEGER, item INTEGER, PRIMARY KEY (order_id, number));
    INSERT INTO stock VALUES (1, 'bolt', 10), (2, 'nut', 10), (3, 'washer', 10);";

struct Shop {
    origin: Origin,
    _station: Server,
    proxy: Proxy,
    device: Device,
    db: Client,
}

impl Shop {
    /// A client that holds the stock.
    async fn new(kind: Kind, more_sql: &str) -> Shop {
        let origin = Origin::new(kind, &format!("{SHOP}{more_sql}")).await;
        let station = Server::start(&origin).await;
        let proxy = Proxy::to(station.url()).await;
        let device = Device::new(proxy.url());
        let db = device.open().await;
        db.get_many::<Record>("stock", [1, 2, 3]).await.unwrap();
        Shop { origin, _station: station, proxy, device, db }
    }

    async fn reopen_offline(&mut self) {
        self.db.close().await;
        self.db = self.device.builder().paused(true).open().await.unwrap();
    }

    async fn reconnect(&self) {
        self.db.resume().await;
        assert_eq!(self.db.sync().await.unwrap().outbox, 0);
    }

    async fn units(&self, id: i64) -> (i64, bool) {
        let row = self.db.get::<(i64, String, i64)>("stock", id).await.unwrap();
        (row.value.unwrap().2, row.pending)
    }

    /// Queues a transaction that reads the row before it writes.
    async fn take_one(&self, id: i64) -> TransactionId {
        let taking = self.db.transaction(async |tx| {
            let (_, _, units) = tx.get::<(i64, String, i64)>("stock", id).await?.unwrap();
            tx.update("stock", id, json!({"units": units - 1}))
        });
        let outcome = taking.await.unwrap();
        assert_eq!(outcome.state, OutcomeState::Queued);
        outcome.id.unwrap()
    }

    async fn conflict_codes(&self) -> Vec<String> {
        self.db.conflicts().await.unwrap().into_iter().map(|conflict| conflict.code).collect()
    }
}

on_every_origin!(
    a_chain_survives_a_restart_and_commits,
    a_rejection_takes_its_dependents_only,
    provisional_keys_become_real
);

async fn a_chain_survives_a_restart_and_commits(kind: Kind) {
    let mut shop = Shop::new(kind, "").await;
    shop.db.pause().await;
    let first = shop.take_one(1).await;
    shop.reopen_offline().await;
    shop.take_one(1).await;
    shop.take_one(1).await;
    assert_eq!(shop.units(1).await, (7, true));
    assert_ne!(shop.db.get::<Record>("stock", 2).await.unwrap().freshness, Freshness::Fresh);
    assert!(matches!(shop.db.get::<Record>("stock", 4).await, Err(Error::Unavailable(_))));

    shop.proxy.reset_counts();
    shop.reconnect().await;
    assert_eq!(shop.proxy.requests("POST /v1/commit"), 1);
    assert_eq!(shop.units(1).await, (7, false));
    assert_eq!(shop.origin.integer("SELECT units FROM stock WHERE id = 1").await, 7);
    shop.reopen_offline().await;
    assert!(shop.db.outcome(&first).await.unwrap().is_committed());
}

async fn a_rejection_takes_its_dependents_only(kind: Kind) {
    let mut shop = Shop::new(kind, "").await;
    shop.db.pause().await;
    let (rejected, dependent) = (shop.take_one(1).await, shop.take_one(1).await);
    shop.take_one(2).await;
    shop.db.transaction(async |tx| tx.update("stock", 1, json!({"name": "screw"}))).await.unwrap();
    shop.origin.execute("UPDATE stock SET units = 50 WHERE id = 1").await;
    shop.reconnect().await;

    let sql = "SELECT * FROM stock ORDER BY id";
    assert_eq!(
        shop.origin.query(sql).await[..2],
        [vec![1.into(), "screw".into(), 50.into()], vec![2.into(), "nut".into(), Value::from(9)]]
    );
    assert_eq!(local_rows(&shop.db, sql).await, shop.origin.query(sql).await);
    shop.reopen_offline().await;
    assert_eq!(shop.conflict_codes().await, ["conflict", "dependency"]);
    let Err(Error::Rejected(conflict)) = shop.db.outcome(&rejected).await else {
        panic!("it was not rejected")
    };
    let units = |version: &hotcell::RowVersion| version.values.as_ref().unwrap()["units"].clone();
    assert_eq!((units(&conflict.reads[0]), units(&conflict.current[0])), (10.into(), 50.into()));
    assert_eq!(conflict.writes, [json!({"op": "update", "table": "stock", "key": [1], "set": {"units": 9}})]);

    assert!(shop.db.sign_out(false).await.is_err());
    assert!(shop.db.dismiss(&dependent).await.unwrap());
    assert_eq!(shop.db.retry(&rejected).await.unwrap().state, OutcomeState::Queued);
    shop.reconnect().await;
    assert_eq!(shop.origin.integer("SELECT units FROM stock WHERE id = 1").await, 9);
    shop.db.sign_out(false).await.unwrap();
    assert_eq!(std::fs::read_dir(shop.device.replica().parent().unwrap()).unwrap().count(), 0);
}

async fn provisional_keys_become_real(kind: Kind) {
    let mut shop = Shop::new(kind, "").await;
    shop.db.pin("orders", filter("customer = ?", ["ann"])).await.unwrap();
    shop.db.pause().await;
    let ordering = shop.db.transaction(async |tx| {
        let order = tx.insert("orders", json!({"customer": "ann"}))?;
        tx.insert("lines", json!({"order_id": order[0], "number": 1, "item": 1}))?;
        Ok(order)
    });
    let queued = ordering.await.unwrap();
    let order = queued.value.clone();
    shop.reopen_offline().await;
    let amending = shop.db.transaction(async |tx| {
        assert_eq!(tx.get::<Record>("orders", &order).await?.unwrap()["state"], "new".into());
        assert_eq!(
            tx.select::<Record>("orders", filter("customer = ?", ["ann"])).await?.keys,
            std::slice::from_ref(&order)
        );
        tx.insert("lines", json!({"order_id": order[0], "number": 2, "item": 2}))?;
        tx.update("lines", (order[0].clone(), 1), json!({"item": 3}))
    });
    amending.await.unwrap();
    let joined =
        "SELECT orders.id, number, item FROM orders JOIN lines ON order_id = orders.id ORDER BY number";
    assert_eq!(local_rows(&shop.db, joined).await.len(), 2);
    shop.origin.execute("INSERT INTO orders (customer) VALUES ('bob')").await;
    shop.reconnect().await;

    assert_eq!(shop.conflict_codes().await, [""; 0]);
    let real = shop.origin.integer("SELECT id FROM orders WHERE customer = 'ann'").await;
    assert_eq!(shop.db.outcome(queued.id.as_ref().unwrap()).await.unwrap().key(&order), Key::from(real));
    assert_eq!(shop.origin.query(joined).await, [[real, 1, 3], [real, 2, 2]].map(|row| row.map(Value::from)));
    assert_eq!(local_rows(&shop.db, joined).await, shop.origin.query(joined).await);
    assert_eq!(local_rows(&shop.db, "SELECT count(*) FROM lines").await, [[2.into()]]);
    shop.db.transaction(async |tx| tx.update("orders", &order, json!({"state": "paid"}))).await.unwrap();
    assert_eq!(shop.db.get::<Record>("orders", &order).await.unwrap().value.unwrap()["state"], "paid".into());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_trigger_fills_in_breaks_no_chain() {
    let touch = "ALTER TABLE stock ADD touched; CREATE TRIGGER touch AFTER UPDATE OF units ON stock
                 BEGIN UPDATE stock SET touched = random() WHERE id = new.id; END";
    let shop = Shop::new(Kind::Sqlite, touch).await;
    shop.db.pause().await;
    shop.take_one(1).await;
    let tag = shop.db.get::<Record>("stock", 1).await.unwrap().tag();
    let by_hand = json!({"reads": [{"table": "stock", "key": [1], "tag": tag}],
                         "writes": [{"op": "update", "table": "stock", "key": [1], "add": {"units": -1}}]});
    shop.db.commit_json(&by_hand.to_string()).await.unwrap();
    shop.take_one(1).await;
    shop.reconnect().await;
    assert_eq!((shop.conflict_codes().await.len(), shop.units(1).await), (0, (7, false)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sent_addition_is_never_shown_twice_and_other_columns_follow() {
    let mut shop = Shop::new(Kind::Sqlite, "").await;
    shop.db.pin("stock", Filter::all()).await.unwrap();
    shop.proxy.set(Fault::DropReplies("POST /v1/commit"));
    let outcome = shop.db.transaction(async |tx| tx.add("stock", 1, "units", 5)).await.unwrap();
    assert_eq!(outcome.state, OutcomeState::Queued);
    shop.origin.execute("UPDATE stock SET name = 'screw' WHERE id = 1").await;
    let (sql, expected) =
        ("SELECT name, units FROM stock WHERE id = 1", vec![vec![Value::from("screw"), 15.into()]]);
    eventually_eq("the other column arrives", expected.clone(), async || local_rows(&shop.db, sql).await)
        .await;
    assert!(shop.db.status().await.unwrap().stuck.is_some());
    shop.reopen_offline().await;
    assert_eq!(local_rows(&shop.db, sql).await, expected);
    shop.proxy.set(Fault::None);
    shop.reconnect().await;
    assert_eq!((shop.units(1).await, shop.origin.query(sql).await), ((15, false), expected));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queued_delete_spares_the_row_that_reused_its_key() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    shop.db.pause().await;
    for (id, skips) in [(2, true), (3, false)] {
        let deleting = shop.db.transaction(async |tx| {
            if skips {
                tx.skip_key_checks();
            }
            tx.delete("stock", id)
        });
        deleting.await.unwrap();
    }
    shop.origin
        .execute("DELETE FROM stock WHERE id > 1; INSERT INTO stock (name, units) VALUES ('a', 1), ('b', 1)")
        .await;
    shop.reconnect().await;
    assert_eq!(shop.conflict_codes().await, ["conflict"]);
    assert_eq!(shop.origin.query("SELECT id FROM stock").await, [[1.into()], [3.into()]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn key_checks_cover_handwritten_deletes_and_keyless_tables_and_spare_a_clients_own_changes() {
    let shop = Shop::new(Kind::Sqlite, "CREATE TABLE memo (text); INSERT INTO memo VALUES ('old')").await;
    shop.db.get::<Record>("memo", 1).await.unwrap();
    shop.db.pause().await;
    // A delete stands after the client's own update, in the same transaction or an earlier one.
    shop.db.transaction(async |tx| tx.add("stock", 1, "units", 1)).await.unwrap();
    shop.db.transaction(async |tx| tx.delete("stock", 1)).await.unwrap();
    let both = shop.db.transaction(async |tx| {
        tx.update("stock", 2, json!({"name": "gone"}))?;
        tx.delete("stock", 2)
    });
    both.await.unwrap();

    // These would hit the rows that take their keys.
    let update_and_delete = json!({"writes": [
        {"op": "update", "table": "stock", "key": [3], "set": {"name": "gone"}},
        {"op": "delete", "table": "stock", "key": [3]}]});
    shop.db.commit_json(&update_and_delete.to_string()).await.unwrap();
    shop.db.transaction(async |tx| tx.update("memo", 1, json!({"text": "mine"}))).await.unwrap();
    let reuse = "DELETE FROM stock WHERE id = 3; INSERT INTO stock (name, units) VALUES ('theirs', 1);
                 DELETE FROM memo; INSERT INTO memo VALUES ('theirs')";
    shop.origin.execute(reuse).await;
    shop.reconnect().await;
    assert_eq!(shop.conflict_codes().await, ["conflict"; 2]);
    let left = shop.origin.query("SELECT name FROM stock UNION ALL SELECT text FROM memo").await;
    assert_eq!(left, [["theirs".into()], ["theirs".into()]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_succeed_is_refused_and_not_kept() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    let code = |outcome: Result<hotcell::Outcome<()>, Error>| match outcome {
        Err(Error::Rejected(conflict)) => conflict.code,
        other => panic!("{other:?}"),
    };
    assert_eq!(code(shop.db.transaction(async |tx| tx.add("stock", 1, "units", -11)).await), "constraint");
    let absent = shop.db.transaction(async |tx| {
        tx.get::<Record>("stock", 1).await?;
        tx.add("stock", 9, "units", 1)
    });
    assert_eq!(code(absent.await), "conflict");

    shop.db.pause().await;
    let unknown = shop.db.transaction(async |tx| tx.update("stock", 1, json!({"colour": 1}))).await;
    assert!(matches!(unknown, Err(Error::Invalid(why)) if why.contains("colour")));
    let large =
        shop.db.transaction(async |tx| (0..10_001).try_for_each(|_| tx.add("stock", 1, "units", 1))).await;
    assert!(matches!(large, Err(Error::Invalid(why)) if why.contains("10000 writes")));
    let online_only = shop.db.transaction(async |tx| {
        tx.online_only();
        tx.add("stock", 1, "units", 1)
    });
    assert!(matches!(online_only.await, Err(Error::Unavailable(_))));
    let reading = shop.db.transaction(async |tx| tx.get::<Record>("stock", 1).await).await.unwrap();
    assert_eq!(reading.state, OutcomeState::Unverified);
    let status = shop.db.status().await.unwrap();
    assert_eq!((status.outbox, status.conflicts, shop.units(1).await), (0, 0, (10, false)));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_clients_concurrent_transactions_lose_no_update() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    for paused in [true, false] {
        if paused {
            shop.db.pause().await;
        }
        let mut tasks = tokio::task::JoinSet::new();
        for db in std::iter::repeat_n(shop.db.clone(), 16) {
            tasks.spawn(async move {
                let adding = db.transaction(async |tx| {
                    let (_, _, units) = tx.get::<(i64, String, i64)>("stock", 1).await?.unwrap();
                    tokio::task::yield_now().await;
                    tx.update("stock", 1, json!({"units": units + 1}))
                });
                assert_eq!(adding.await.unwrap().is_committed(), !paused);
            });
        }
        within("the transactions end", tasks.join_all()).await;
        shop.reconnect().await;
    }
    assert_eq!(shop.conflict_codes().await, [""; 0]);
    assert_eq!(shop.origin.integer("SELECT units FROM stock WHERE id = 1").await, 42);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rival_for_a_hot_row_commits() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    let mut rivals = tokio::task::JoinSet::new();
    for station in std::iter::repeat_n(shop._station.url(), 16) {
        rivals.spawn(async move {
            let db = Client::builder(station).deadline(crate::support::PATIENCE).open().await.unwrap();
            for _ in 0..3 {
                let adding = db.transaction(async |tx| {
                    let (_, _, units) = tx.get::<(i64, String, i64)>("stock", 1).await?.unwrap();
                    tx.update("stock", 1, json!({"units": units + 1}))
                });
                assert!(adding.await.unwrap().is_committed());
            }
            db.close().await;
        });
    }
    within("the rivals end", rivals.join_all()).await;
    eventually("a bystander sees the total", async || shop.units(1).await == (58, false)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn work_on_a_rejected_insert_spares_the_row_that_took_its_key() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    shop.db.pause().await;
    shop.db.transaction(async |tx| tx.insert("orders", json!({"id": 7, "customer": "ann"}))).await.unwrap();
    shop.db.transaction(async |tx| tx.update("orders", 7, json!({"state": "paid"}))).await.unwrap();
    shop.db.transaction(async |tx| tx.insert("lines", json!({"order_id": 7, "number": 1}))).await.unwrap();
    shop.origin.execute("INSERT INTO orders (id, customer) VALUES (7, 'bob')").await;
    shop.reconnect().await;
    assert_eq!(shop.conflict_codes().await, ["constraint", "dependency", "dependency"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_is_pending_when_a_queued_write_has_taken_a_row_out() {
    for (is_pinned, deletes) in [(false, false), (false, true), (true, false), (true, true)] {
        let shop = Shop::new(Kind::Sqlite, "").await;
        if is_pinned {
            shop.db.pin("stock", Filter::all()).await.unwrap();
        }
        let page = async |filter: Filter| {
            let page = shop.db.select::<Record>("stock", filter).await.unwrap();
            (page.rows.len(), page.pending)
        };
        shop.proxy.set(Fault::Portal("POST /v1/commit"));
        let writing = shop.db.transaction(async |tx| match deletes {
            true => tx.delete("stock", 3),
            false => tx.update("stock", 3, json!({"units": 0})),
        });
        assert_eq!(writing.await.unwrap().state, OutcomeState::Queued);
        assert_eq!(page(filter("units = 10", [])).await, (2, true));
        assert_eq!(page(filter("units = 10", []).limit(1)).await, (1, false));
        assert_eq!(page(filter("units = 5", [])).await, (0, false));

        // The row moves into another selection while the write still lies over it.
        shop.origin.execute("UPDATE stock SET units = 5 WHERE id = 3").await;
        eventually_eq("it is missed there", (0, true), async || page(filter("units = 5", [])).await).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_on_a_provisional_key_moves_to_the_real_one() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    shop.db.pause().await;
    let order =
        shop.db.transaction(async |tx| tx.insert("orders", json!({"customer": "ann"}))).await.unwrap().value;
    let lines = filter("order_id = ?", [order[0].clone()]);
    assert!(matches!(shop.db.pin("lines", lines.clone()).await, Err(Error::Unavailable(_))));
    shop.reconnect().await;
    shop.origin.execute("INSERT INTO lines VALUES (1, 1, 1)").await;
    shop.db.sync().await.unwrap();
    assert_eq!(local_rows(&shop.db, "SELECT order_id FROM lines").await, [[1.into()]]);
    assert!(shop.db.unpin("lines", lines).await.unwrap());
}

#[tokio::test]
async fn a_reset_mends_a_damaged_cache_and_keeps_the_outbox() {
    let schema = "CREATE TABLE note (id INTEGER PRIMARY KEY, n INTEGER); CREATE INDEX by_n ON note (n);
                  INSERT INTO note VALUES (1, 10), (2, 20)";
    let origin = Origin::new(Kind::Sqlite, schema).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    device.command(["pin", "note"]).json().await;
    let commit = json!({"writes": [
        {"op": "update", "table": "note", "key": [1], "add": {"n": 1}},
        {"op": "insert", "table": "note", "values": {"n": 30}}]});
    assert_eq!(device.offline(["commit", "-"]).stdin(commit.to_string()).json().await["outcome"], "queued");
    let root = "SELECT (rootpage - 1) * page_size FROM sqlite_schema, pragma_page_size WHERE name = 'note'";
    let page: i64 =
        rusqlite::Connection::open(device.replica()).unwrap().query_one(root, [], |row| row.get(0)).unwrap();
    let mut bytes = std::fs::read(device.replica()).unwrap();
    bytes[page as usize..][..100].fill(0xff);
    std::fs::write(device.replica(), bytes).unwrap();
    device.offline(["sql", "SELECT * FROM note NOT INDEXED"]).run().await.failed_with("damaged");

    let pending = device.offline(["sql", "SELECT n FROM note ORDER BY n", "--reset-cache"]).json().await;
    assert_eq!((&pending["rows"], &pending["complete"]), (&json!([{"n": 11}, {"n": 30}]), &json!(false)));
    let status = device.command(["sync"]).json().await;
    assert_eq!((&status["rows"], &status["outbox"], &status["conflicts"]), (&json!(3), &json!(0), &json!(0)));
    assert_eq!(origin.integer("SELECT sum(n) FROM note").await, 61);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_is_damaged_anywhere_says_so_or_still_works() {
    let shop = Shop::new(Kind::Sqlite, "").await;
    shop.db.pin("stock", Filter::all()).await.unwrap();
    shop.db.pause().await;
    shop.take_one(1).await;
    shop.db.close().await;
    let sound = std::fs::read(shop.device.replica()).unwrap();
    let overwritten = (0..sound.len()).step_by(4_096).map(|page| {
        let mut bytes = sound.clone();
        bytes[page..][..100].fill(0xff);
        bytes
    });
    let mut refusals = 0;
    for damaged in overwritten.chain([sound[..sound.len() / 2].to_vec(), b"some other file".to_vec()]) {
        let device = Device::new(shop.proxy.url());
        std::fs::write(device.replica(), &damaged).unwrap();
        let using = async {
            let db = device.builder().paused(true).open().await?;
            let (_, _, units) = db.get::<(i64, String, i64)>("stock", 1).await?.value.unwrap();
            Ok((
                units,
                db.query::<Record>("SELECT * FROM stock", []).await?.rows.len(),
                db.status().await?.outbox,
            ))
        };
        match using.await {
            Ok(found) => assert_eq!(found, (9, 3, 1)),
            Err(Error::Storage(why)) if why.contains("damaged") && why.contains("reset its cache") => {
                refusals += 1
            }
            Err(error) => panic!("{error:?}"),
        }
    }
    assert!(refusals >= 5, "{refusals} refusals");
}
