//! Transactions are serializable: the ten anomalies of Martin Kleppmann's Hermitage suite, each scripted
//! through the SDK, with a client for each transaction and again with one client for all.

use hotcell::{Client, Filter, Transaction, filter};
use serde_json::json;

use crate::support::{Device, Kind, Origin, Server};

on_every_origin!(between_clients, within_one_client);

async fn between_clients(kind: Kind) {
    run_cases(kind, 3).await;
}

async fn within_one_client(kind: Kind) {
    run_cases(kind, 1).await;
}

async fn run_cases(kind: Kind, clients: usize) {
    let origin =
        Origin::new(kind, "CREATE TABLE test (id INTEGER PRIMARY KEY, value INTEGER NOT NULL)").await;
    let server = Server::start(&origin).await;
    let devices: Vec<Device> = (0..clients).map(|_| Device::new(server.url())).collect();
    let clients = futures_util::future::join_all(devices.iter().map(Device::open)).await;
    let stage = Stage { origin, clients };
    g0_write_cycles(&stage).await;
    g1a_aborted_reads(&stage).await;
    g1b_intermediate_reads(&stage).await;
    g1c_circular_information_flow(&stage).await;
    otv_observed_transaction_vanishes(&stage).await;
    pmp_predicate_many_preceders(&stage).await;
    p4_lost_update(&stage).await;
    g_single_read_skew(&stage).await;
    g2_item_write_skew(&stage).await;
    g2_anti_dependency_cycles(&stage).await;
}

struct Stage {
    origin: Origin,
    clients: Vec<Client>,
}

impl Stage {
    /// Resets the table to (1, 10) and (2, 20), and begins `N` transactions.
    async fn begin<const N: usize>(&self) -> [Script; N] {
        self.origin
            .execute("BEGIN; DELETE FROM test; INSERT INTO test VALUES (1, 10), (2, 20); COMMIT")
            .await;
        self.sync().await;
        let mut scripts = Vec::new();
        for client in self.clients.iter().cycle().take(N) {
            scripts.push(Script(client.begin().await.unwrap()));
        }
        scripts.try_into().ok().unwrap()
    }

    /// Makes every client see the commits so far, which is when an anomaly would show.
    async fn sync(&self) {
        for client in &self.clients {
            client.sync().await.unwrap();
        }
    }

    async fn values(&self) -> Vec<i64> {
        let rows = self.origin.query("SELECT value FROM test ORDER BY id").await;
        rows.iter().map(|row| row[0].as_i64().unwrap()).collect()
    }
}

struct Script(Transaction);

impl Script {
    async fn get(&mut self, id: i64) -> i64 {
        self.0.get::<(i64, i64)>("test", id).await.unwrap().unwrap().1
    }

    async fn ids(&mut self, filter: Filter) -> Vec<i64> {
        self.0.select::<(i64, i64)>("test", filter).await.unwrap().rows.iter().map(|row| row.0).collect()
    }

    fn set(&mut self, id: i64, value: i64) {
        self.0.update("test", id, json!({"value": value})).unwrap();
    }

    fn insert(&mut self, id: i64, value: i64) {
        self.0.insert("test", json!({"id": id, "value": value})).unwrap();
    }

    /// False when the transaction conflicted.
    async fn commits(mut self) -> bool {
        self.0.commit().await.unwrap().inspect(|outcome| assert!(outcome.is_committed())).is_some()
    }
}

async fn g0_write_cycles(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    first.set(1, 11);
    second.set(1, 12);
    second.set(2, 22);
    first.set(2, 21);
    assert!(first.commits().await);
    assert_eq!(stage.values().await, [11, 21]);
    assert!(second.commits().await);
    assert_eq!(stage.values().await, [12, 22]);
}

async fn g1a_aborted_reads(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    first.set(1, 101);
    assert_eq!((first.get(1).await, second.get(1).await), (101, 10));
    drop(first);
    assert_eq!(second.get(1).await, 10);
    assert!(second.commits().await);
    assert_eq!(stage.values().await, [10, 20]);
}

async fn g1b_intermediate_reads(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    first.set(1, 101);
    assert_eq!(second.get(1).await, 10);
    first.set(1, 11);
    assert!(first.commits().await);
    stage.sync().await;
    let again = second.get(1).await;
    assert!(again == 10 || (again == 11 && !second.commits().await), "read {again}");
}

async fn g1c_circular_information_flow(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    first.set(1, 11);
    second.set(2, 22);
    assert_eq!((first.get(2).await, second.get(1).await), (20, 10));
    assert_eq!((first.commits().await, second.commits().await), (true, false));
    assert_eq!(stage.values().await, [11, 20]);
}

async fn otv_observed_transaction_vanishes(stage: &Stage) {
    let [mut first, mut second, mut third] = stage.begin().await;
    first.set(1, 11);
    first.set(2, 19);
    second.set(1, 12);
    assert!(first.commits().await);
    stage.sync().await;
    assert_eq!(third.get(1).await, 11);
    second.set(2, 18);
    assert_eq!(third.get(2).await, 19);
    assert!(second.commits().await);
    stage.sync().await;
    let again = (third.get(2).await, third.get(1).await);
    assert!(again == (19, 11) || !third.commits().await, "committed on {again:?}");
}

async fn pmp_predicate_many_preceders(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    assert_eq!(first.ids(filter("value = ?", [30])).await, [0; 0]);
    second.insert(3, 30);
    assert!(second.commits().await);
    stage.sync().await;
    let later = first.ids(filter("value IN (30, 60)", [])).await;
    assert!(later.is_empty() || !first.commits().await, "committed on {later:?}");

    // The same for a write that a predicate chose.
    let [mut first, mut second] = stage.begin().await;
    assert_eq!(second.ids(filter("value = 20", [])).await, [2]);
    second.0.delete("test", 2).unwrap();
    for id in first.ids(Filter::all()).await {
        first.0.add("test", id, "value", 10).unwrap();
    }
    assert_eq!((first.commits().await, second.commits().await), (true, false));
    assert_eq!(stage.values().await, [20, 30]);
}

async fn p4_lost_update(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    assert_eq!((first.get(1).await, second.get(1).await), (10, 10));
    first.set(1, 11);
    second.set(1, 12);
    assert_eq!((first.commits().await, second.commits().await), (true, false));
    assert_eq!(stage.values().await, [11, 20]);
}

async fn g_single_read_skew(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    assert_eq!((first.get(1).await, second.get(1).await, second.get(2).await), (10, 10, 20));
    second.set(1, 12);
    second.set(2, 18);
    assert!(second.commits().await);
    stage.sync().await;
    let other = first.get(2).await;
    assert!(other == 20 || !first.commits().await, "committed on 10 and {other}");
}

async fn g2_item_write_skew(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    for script in [&mut first, &mut second] {
        assert_eq!((script.get(1).await, script.get(2).await), (10, 20));
    }
    first.set(1, 11);
    second.set(2, 21);
    let (first, second) = tokio::join!(first.commits(), second.commits());
    assert_ne!(first, second);
    assert_eq!(stage.values().await, if first { [11, 20] } else { [10, 21] });
}

async fn g2_anti_dependency_cycles(stage: &Stage) {
    let [mut first, mut second] = stage.begin().await;
    for script in [&mut first, &mut second] {
        assert_eq!(script.ids(filter("value >= 30", [])).await, [0; 0]);
    }
    first.insert(3, 30);
    second.insert(4, 42);
    let (first, second) = tokio::join!(first.commits(), second.commits());
    assert_ne!(first, second);
    assert_eq!(stage.values().await, [10, 20, if first { 30 } else { 42 }]);
}
