//! Writes the fixtures: a bank, and a phone that is put away in the middle of its work.
//!
//! The files of past releases were written by this story, so add to it only what the checks can do without.

use std::path::Path;

use hotcell::{Client, Filter, Record, TransactionId, Value, filter};
use serde_json::{Value as Json, json};

use crate::support::*;

const BANK: &str = "
    CREATE TABLE account (id INTEGER PRIMARY KEY, owner TEXT NOT NULL UNIQUE,
        balance INTEGER CHECK (balance >= 0), rate REAL, photo BLOB);
    CREATE TABLE entry (id INTEGER PRIMARY KEY, account INTEGER REFERENCES account, amount INTEGER);
    CREATE TABLE label (account INTEGER, name TEXT, PRIMARY KEY (account, name));
    INSERT INTO account VALUES (1, 'Ann', 100, 0.5, NULL), (2, 'Bob', 100, NULL, NULL),
        (3, 'Zoë', 9007199254740993, 1.0, PHOTO), (4, 'Dan', 100, NULL, NULL);
    INSERT INTO entry VALUES (1, 1, 10), (2, 2, 20);
    INSERT INTO label VALUES (1, 'gold'), (1, 'old');";

/// Outcomes are kept for a century, so that the fixtures' never lapse.
pub fn launch(origin: &Origin) -> Launch {
    let open = |table| format!("[tables.{table}]\nread = true\nwrite = true\nbroadcast = true\n");
    Launch::on(origin).config(format!(
        "[auth]\nsecret = '{SECRET}'\n[origin]\nkeep_outcomes = '36500d'\n\
         [reports]\nscheme = 'bs'\nperiod = '100ms'\n{}",
        ["account", "entry", "label"].map(open).concat()
    ))
}

pub fn ann() -> String {
    token(json!({"sub": "ann"}))
}

/// Two commits made over plain HTTP. The first is applied, and the second refused while the balance is low.
pub fn commits_of_the_till() -> [Json; 2] {
    let deposit =
        json!({"op": "insert", "table": "entry", "as": "new", "values": {"account": 2, "amount": 7}});
    let withdrawal = json!({"op": "update", "table": "account", "key": [4], "add": {"balance": -150}});
    [(1, deposit), (2, withdrawal)]
        .map(|(seq, write)| json!({"client": "till", "seq": seq, "writes": [write]}))
}

pub async fn write(kind: Kind, folder: &Path) {
    let photo = if kind == Kind::Postgres { r"'\x00ff'" } else { "x'00ff'" };
    let origin = Origin::new(kind, &BANK.replace("PHOTO", photo)).await;
    let mut server = launch(&origin).start().await;
    let http = server.http().token(&ann());
    let proxy = Proxy::to(server.url()).await;
    let device = Device::new(proxy.url());
    let phone = device.builder().token(ann()).budget_mb(8).open().await.unwrap();

    hold_rows(&phone).await;
    let settled = settle_one_and_lose_one(&phone, &origin).await;
    for (commit, status) in commits_of_the_till().into_iter().zip([200, 422]) {
        http.post("/v1/commit", commit).await.json(status);
    }
    fill_the_outbox(&phone, &origin, &proxy).await;
    phone.close().await;

    let accounts: Json = (1..=5).map(|id| json!({"table": "account", "key": [id]})).collect();
    http.post("/v1/read", json!({"rows": accounts, "latest": true})).await.json(200);
    let report = next_report(&http).await;
    assert!(server.terminate().await.success());
    origin
        .execute("UPDATE account SET balance = 200 WHERE id = 4; INSERT INTO entry VALUES (50, 1, 50)")
        .await;

    std::fs::create_dir_all(folder).unwrap();
    keep(&device.replica(), &folder.join("replica.db"));
    std::fs::write(folder.join("settled.json"), format!("{}\n", json!(settled))).unwrap();
    if kind == Kind::Postgres {
        std::fs::write(folder.join("origin.sql"), dump(&origin)).unwrap();
    } else {
        // As a few hundred further commits would leave the earlier outcomes.
        origin.execute("UPDATE _hotcell_outcomes SET in_index = 1 WHERE id <= 3").await;
        keep(origin.path(), &folder.join("origin.db"));
        keep(&server.data_dir().join("station.db"), &folder.join("station.db"));
        std::fs::write(folder.join("report.bin"), report).unwrap();
    }
}

async fn hold_rows(phone: &Client) {
    phone.sync().await.unwrap();
    phone.pin("entry", filter("account = ?", [1])).await.unwrap();
    phone.pin("label", Filter::all()).await.unwrap();
    phone.get_many::<Record>("account", [1, 2, 3, 99]).await.unwrap();
}

/// Gives the id of the one that committed.
async fn settle_one_and_lose_one(phone: &Client, origin: &Origin) -> TransactionId {
    phone.pause().await;
    let deposit = phone.transaction(async |tx| tx.insert("entry", json!({"account": 1, "amount": 30}))).await;
    let doubling = phone.transaction(async |tx| {
        let bob = tx.get::<Record>("account", 2).await?.unwrap();
        tx.update("account", 2, json!({"balance": 2 * bob["balance"].as_i64().unwrap()}))
    });
    doubling.await.unwrap();
    origin.execute("UPDATE account SET balance = 60 WHERE id = 2").await;
    phone.resume().await;
    assert_eq!(phone.sync().await.unwrap().conflicts, 1);
    deposit.unwrap().id.unwrap()
}

/// The origin applies the first transaction, but its reply is lost. The others are never sent.
async fn fill_the_outbox(phone: &Client, origin: &Origin, proxy: &Proxy) {
    phone.pause().await;
    let opening = phone.transaction(async |tx| {
        tx.add("account", 1, "balance", -40)?;
        tx.insert("account", json!({"owner": "Eve", "balance": 40}))
    });
    let eve = opening.await.unwrap().value;
    proxy.set(Fault::DropReplies("POST /v1/commit"));
    phone.resume().await;
    eventually_eq("it is applied", 5, async || origin.integer("SELECT count(*) FROM account").await).await;
    phone.pause().await;

    let deposit = json!({"account": eve[0], "amount": 40});
    phone.transaction(async |tx| tx.insert("entry", &deposit)).await.unwrap();
    let relabelling = phone.transaction(async |tx| {
        let zoe = tx.get::<Record>("account", 3).await?.unwrap();
        tx.select::<Record>("label", filter("account = ?", [1])).await?;
        tx.delete("label", (1, "old"))?;
        tx.insert("label", Record::new().with("account", 3).with("name", zoe["owner"].clone()))?;
        tx.update("account", 3, Record::new().with("photo", Value::Blob(vec![1, 2])))
    });
    relabelling.await.unwrap();
    let renaming = phone.transaction(async |tx| {
        tx.get::<Record>("label", (3, "Zoë")).await?.unwrap();
        tx.update("account", &eve, json!({"owner": "Eva"}))
    });
    renaming.await.unwrap();
}

/// One that was made after all that the station has seen so far.
async fn next_report(http: &Http) -> bytes::Bytes {
    let current = async || http.get("/v1/reports/current").await.body;
    let before = current().await;
    eventually("a period ends", async || current().await != before).await;
    current().await
}

/// Copies a SQLite file as it is, with nothing left in its WAL.
fn keep(file: &Path, to: &Path) {
    rusqlite::Connection::open(file).unwrap().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    std::fs::copy(file, to).unwrap();
}

/// Plain SQL, without psql's commands and the comments that name the machine's versions.
fn dump(origin: &Origin) -> String {
    let mut command = std::process::Command::new("pg_dump");
    let output = command.args(["--inserts", "--no-owner", &origin.source()]).output().expect("pg_dump runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let is_sql = |line: &&str| !(line.is_empty() || line.starts_with('\\') || line.starts_with("--"));
    String::from_utf8(output.stdout).unwrap().lines().filter(is_sql).map(|line| format!("{line}\n")).collect()
}
