//! Phones sleep, have their clocks set, are killed, restored and shared. None of it passes a stale row or loses a write.

use std::time::Duration;

use futures_util::future::join_all;
use hotcell::{Client, Error, Filter, Freshness, Need, Record, Value};
use serde_json::json;

use crate::support::{Device, Fault, Kind, Launch, Origin, Proxy, Server, hotcell, local_rows, samples};

on_every_origin!(a_copied_replica_doubles_and_loses_nothing, a_stale_row_does_not_block_a_unique_value);

const HOUR: Duration = Duration::from_secs(3_600);
const ONE_HOUR_LIFETIME: &str = "[tables.account]\nlifetime = '1h'";

async fn held_freshness(client: &Client) -> Freshness {
    client.get_with::<Record>("account", 1, Need::Predicted).await.unwrap().freshness
}

#[tokio::test(flavor = "multi_thread")]
async fn time_asleep_counts() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let server = Launch::on(&origin).config(ONE_HOUR_LIFETIME).start().await;
    let proxy = Proxy::to(server.url()).await;
    let device = Device::new(proxy.url());
    let client = device.open().await;
    assert_eq!(held_freshness(&client).await, Freshness::Fresh);

    // The connection looks as open after the sleep as before it.
    proxy.set(Fault::Silent);
    client.simulate_sleep(HOUR / 2);
    assert_eq!(held_freshness(&client).await, Freshness::Predicted);
    client.simulate_sleep(HOUR);
    client.pause().await;
    assert_eq!(held_freshness(&client).await, Freshness::Expired);
}

#[tokio::test(flavor = "multi_thread")]
async fn setting_the_wall_clock_extends_no_lifetime() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let server = Launch::on(&origin).config(ONE_HOUR_LIFETIME).start().await;
    let day_ms = 24 * HOUR.as_millis() as i64;
    for (shift_ms, after_restart) in
        [(0, Freshness::Predicted), (-day_ms, Freshness::Expired), (day_ms, Freshness::Expired)]
    {
        let device = Device::new(server.url());
        let client = device.open().await;
        assert_eq!(held_freshness(&client).await, Freshness::Fresh);
        client.close().await;
        let client = device.builder().paused(true).wall_clock_shift(shift_ms).open().await.unwrap();
        assert_eq!(held_freshness(&client).await, after_restart, "shifted by {shift_ms} ms");
    }

    let device = Device::new(server.url());
    let client = device.open().await;
    assert_eq!(held_freshness(&client).await, Freshness::Fresh);
    client.pause().await;
    client.shift_wall_clock(-day_ms);
    client.simulate_sleep(2 * HOUR);
    assert_eq!(held_freshness(&client).await, Freshness::Expired);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_client_never_has_a_position_ahead_of_its_rows() {
    let origin = Origin::new(Kind::Sqlite, &samples::items(500)).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    device.command(["pin", "item"]).json().await;
    for round in 0..4 {
        let mut watch = device.command(["watch", "SELECT sum(stock) FROM item", "--json"]).spawn();
        watch.line().await;
        // Each commit changes rows that no later one does, so a skipped one stays missing.
        for part in (round * 10..).take(10) {
            origin.execute(&format!("UPDATE item SET stock = stock + 1 WHERE id % 40 = {part}")).await;
        }
        watch.line().await;
        watch.kill().await;
    }
    let all = "SELECT * FROM item ORDER BY id";
    assert_eq!(local_rows(&device.open().await, all).await, origin.query(all).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_made_as_the_outbox_empties_is_sent() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    // Nothing follows a pair, so a second write that missed its wake-up would stay queued.
    for delay_ms in 0..40 {
        let deposit = async |delay_ms| {
            tokio::time::sleep(Duration::from_millis(delay_ms)).await;
            assert!(client.commit_json(&samples::deposit(1, 1)).await.unwrap().is_committed());
        };
        join_all([deposit(0), deposit(delay_ms / 2)]).await;
    }
    assert_eq!(origin.integer("SELECT count(*) FROM entry").await, 80);
}

async fn a_copied_replica_doubles_and_loses_nothing(kind: Kind) {
    let origin = Origin::new(kind, samples::BANK).await;
    let server = Server::start(&origin).await;
    let (original, copy) = (Device::new(server.url()), Device::new(server.url()));
    original.command(["sync"]).json().await;
    original.offline(["commit", "-"]).stdin(samples::deposit(1, 1)).json().await;
    std::fs::copy(original.replica(), copy.replica()).unwrap();
    for (device, amount) in [(&original, 10), (&copy, 100)] {
        device.offline(["commit", "-"]).stdin(samples::deposit(1, amount)).json().await;
        let status = device.command(["sync"]).json().await;
        assert!(status["outbox"] == 0 && status["conflicts"] == 0, "{status}");
    }
    assert_eq!(origin.integer("SELECT balance FROM account WHERE id = 1").await, 211);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_refuses_another_user_and_a_second_process() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let rules = "[auth]\nsecret = 'a secret that is long enough for HS256'
        [tables.account]\nread = 'id = :sub'\nwrite = true
        [tables.entry]\nread = true\nwrite = true";
    let server = Launch::on(&origin).config(rules).start().await;
    let token = async |claim| {
        let printed =
            hotcell(["token", "--claim", claim, "--config"]).args([server.config_path()]).json().await;
        printed["token"].as_str().unwrap().to_owned()
    };
    let (ann, bob) = (token("sub=1").await, token("sub=2").await);
    let device = Device::new(server.url());
    device.command(["get", "account", "1", "--token", &ann]).json().await;
    device.offline(["commit", "-", "--token", &ann]).stdin(samples::deposit(1, 5)).json().await;

    device.command(["sync", "--token", &bob]).run().await.failed_with("user");
    device.offline(["get", "account", "1", "--token", &bob]).run().await.failed_with("user");
    assert_eq!(origin.integer("SELECT count(*) FROM entry").await, 0);

    let client = device.builder().token(&ann).paused(true).open().await.unwrap();
    device.command(["sync", "--token", &ann]).run().await.failed_with("in use");
    assert!(client.sign_out(false).await.is_err());
    client.resume().await;
    client.sync().await.unwrap();
    client.sign_out(false).await.unwrap();
    assert_eq!(origin.integer("SELECT count(*) FROM entry").await, 1);
    assert_eq!(device.command(["get", "account", "1", "--token", &bob]).json().await["values"], json!(null));
}

#[tokio::test(flavor = "multi_thread")]
async fn awkward_values_survive_the_outbox() {
    const TABLE: &str = "odd \"name\"/..";
    let origin =
        Origin::new(Kind::Sqlite, r#"CREATE TABLE "odd ""name""/.." (id TEXT NOT NULL PRIMARY KEY, "a""b")"#)
            .await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let rows: [(&str, Value); 7] = [
        ("", i64::MAX.into()),
        ("..", f64::NEG_INFINITY.into()),
        ("/", "a\0b".into()),
        ("1", Value::RawText(vec![0xff, 0])),
        ("a\0b", Value::Blob(vec![])),
        ("b", 1.0.into()),
        ("c", ((1_i64 << 53) + 1).into()),
    ];
    let client = device.open().await;
    client.pause().await;
    for (id, value) in &rows {
        let row = Record::new().with("id", *id).with("a\"b", value.clone());
        client.transaction(async |tx| tx.insert(TABLE, &row)).await.unwrap();
    }
    client.close().await;

    let client = device.open().await;
    let expected: Vec<Vec<Value>> = rows.into_iter().map(|(id, value)| vec![id.into(), value]).collect();
    let all = r#"SELECT * FROM "odd ""name""/.." ORDER BY id"#;
    assert_eq!(origin.query(all).await, expected);
    assert_eq!(local_rows(&client, all).await, expected);
}

async fn a_stale_row_does_not_block_a_unique_value(kind: Kind) {
    let people = "CREATE TABLE person (id INTEGER PRIMARY KEY, email TEXT UNIQUE);
        INSERT INTO person VALUES (1, 'a@example.com'), (2, 'b@example.com')";
    let origin = Origin::new(kind, people).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    client.get::<Record>("person", 1).await.unwrap();
    origin.execute("UPDATE person SET email = NULL WHERE id = 1; UPDATE person SET email = 'a@example.com' WHERE id = 2").await;
    let moved = client.get_with::<(i64, String)>("person", 2, Need::Latest).await.unwrap();
    assert_eq!(moved.value, Some((2, "a@example.com".into())));

    // The origin still enforces it.
    let duplicate =
        client.transaction(async |tx| tx.insert("person", json!({"email": "a@example.com"}))).await;
    assert!(matches!(duplicate, Err(Error::Rejected(conflict)) if conflict.code == "constraint"));
    assert_eq!(client.pin("person", Filter::all()).await.unwrap(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_array_is_written_only_as_the_bytes_of_a_column_that_is_for_them() {
    let table = "CREATE TABLE t (id INTEGER PRIMARY KEY, parent INTEGER, note TEXT, tags JSON, photo BLOB, hash BINARY(1))";
    let origin = Origin::new(Kind::Sqlite, table).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    for (column, is_taken) in
        [("parent", false), ("note", false), ("tags", false), ("photo", true), ("hash", true)]
    {
        match client.transaction(async |tx| tx.insert("t", json!({column: hotcell::Key::from(7)}))).await {
            Err(Error::Invalid(why)) => assert!(!is_taken && why.contains("key[0]"), "{column}: {why}"),
            outcome => assert!(is_taken && outcome.unwrap().is_committed(), "{column}"),
        }
    }
    assert_eq!(origin.integer("SELECT count(*) FROM t WHERE x'07' IN (photo, hash)").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_that_waited_for_a_sign_out_is_the_only_owner() {
    let device = Device::new("http://127.0.0.1:1");
    let open = async || device.builder().paused(true).open().await;
    let first = open().await.unwrap();
    let sign_out = async {
        // On a slow machine the second open may not be waiting yet, or no longer; the rest holds then too.
        tokio::time::sleep(Duration::from_millis(200)).await;
        first.sign_out(true).await.unwrap();
    };
    let (second, ()) = tokio::join!(open(), sign_out);
    assert!(second.is_ok() != open().await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_to_a_replica_that_is_yet_to_be_made_shares_its_lock() {
    let device = Device::new("http://127.0.0.1:1");
    let link = device.replica().with_file_name("current.db");
    std::os::unix::fs::symlink("replica.db", &link).unwrap();
    let client = device.builder().replica(&link).paused(true).open().await.unwrap();
    device.offline(["status"]).run().await.failed_with("in use");
    client.sign_out(false).await.unwrap();
    assert!(!device.replica().exists());
}
