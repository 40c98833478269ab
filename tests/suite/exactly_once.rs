//! A commit applies exactly once, whichever process is killed or reply is lost.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use hotcell::{Client, Error, Transaction};
use serde_json::json;

use crate::support::{Device, Fault, Kind, Launch, Origin, Proxy, Server, eventually, samples, within};

on_every_origin!(
    when_the_client_dies_at_each_crash_point,
    when_the_station_dies_at_each_crash_point,
    when_the_reply_is_lost_and_another_station_takes_the_retry,
    when_clients_transfer_money_while_stations_are_killed,
    when_a_neighbour_breaks_a_deferred_foreign_key,
);

const CLIENT_CRASH_POINTS: [&str; 4] =
    ["after-outbox-write", "after-commit-sent", "before-settle", "after-settle"];
const STATION_CRASH_POINTS: [&str; 2] = ["before-origin-commit", "after-origin-commit"];

/// Syncs, and checks that the origin and the replica both show `deposits` deposits of 5.
async fn assert_settled(origin: &Origin, device: &Device, deposits: i64, occasion: &str) {
    let status = device.command(["sync"]).json().await;
    assert!(status["outbox"] == 0 && status["conflicts"] == 0, "{occasion}: {status}");
    assert_eq!(origin.integer("SELECT count(*) FROM entry").await, deposits, "{occasion}");
    let row = device.command(["get", "account", "1"]).json().await;
    assert!(row["values"]["balance"] == 100 + 5 * deposits && row["pending"] == false, "{occasion}: {row}");
}

async fn when_the_client_dies_at_each_crash_point(kind: Kind) {
    let origin = Origin::new(kind, samples::BANK).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    for (point, deposits) in CLIENT_CRASH_POINTS.into_iter().zip(1..) {
        let commit = device.command(["commit", "-"]).stdin(samples::deposit(1, 5));
        assert_eq!(commit.env("HOTCELL_CRASH_AT", point).run().await.status, None, "{point} was not reached");
        assert_settled(&origin, &device, deposits, point).await;
    }
}

async fn when_the_station_dies_at_each_crash_point(kind: Kind) {
    let mut origin = Origin::new(kind, samples::BANK).await;
    let mut server = Server::start(&origin).await;
    let device = Device::new(server.url());
    for (point, deposits) in STATION_CRASH_POINTS.into_iter().zip(1..) {
        // The station next to the database passes every point.
        let victim = origin.root.as_mut().unwrap_or(&mut server);
        let healthy = victim.launch.clone();
        victim.launch = healthy.clone().env("HOTCELL_CRASH_AT", point);
        victim.restart().await;
        await_sync(&device).await;

        let commit = device.command(["commit", "-"]).stdin(samples::deposit(1, 5));
        assert_eq!(commit.json().await["outcome"], "queued", "{point}");
        assert_eq!(victim.ended().await.code(), None, "{point} was not reached");
        victim.launch = healthy;
        victim.restart().await;
        await_sync(&device).await;
        assert_settled(&origin, &device, deposits, point).await;
    }
}

/// An edge takes a moment to find its root again.
async fn await_sync(device: &Device) {
    eventually("the device syncs", async || device.command(["sync"]).run().await.status == Some(0)).await;
}

async fn when_the_reply_is_lost_and_another_station_takes_the_retry(kind: Kind) {
    let origin = Origin::new(kind, samples::BANK).await;
    let (first, second) = (Server::start(&origin).await, Server::start(&origin).await);
    let proxy = Proxy::to(first.url()).await;
    for (retry_at, deposits) in [first.url(), second.url()].into_iter().zip(1..) {
        let mut device = Device::new(proxy.url());
        proxy.set(Fault::DropReplies("POST /v1/commit"));
        let commit = device.command(["commit", "-"]).stdin(samples::deposit(1, 5));
        assert_eq!(commit.json().await["outcome"], "queued");
        assert_eq!(origin.integer("SELECT count(*) FROM entry").await, deposits);
        device.station = retry_at;
        assert_settled(&origin, &device, deposits, "a lost reply").await;
    }
}

async fn transfer(tx: &mut Transaction, from: i64, to: i64, amount: i64) -> Result<(), Error> {
    for (id, change) in [(from, -amount), (to, amount)] {
        let (_, _, balance): (i64, String, i64) = tx.get("account", id).await?.unwrap();
        tx.update("account", id, json!({"balance": balance + change}))?;
        tx.insert("entry", json!({"account": id, "amount": change}))?;
    }
    Ok(())
}

/// Transfers until told to stop. Gives the number that committed, each waited for to its end.
async fn teller(client: &Client, seed: u64, stop: &AtomicBool) -> i64 {
    let (mut rng, mut committed) = (fastrand::Rng::with_seed(seed), 0);
    while !stop.load(Ordering::Relaxed) {
        let (from, step, amount) = (rng.i64(0..3), rng.i64(1..3), rng.i64(1..20));
        let sent =
            client.transaction(async |tx| transfer(tx, 1 + from, 1 + (from + step) % 3, amount).await).await;
        let decided = match sent {
            Ok(outcome) if !outcome.is_committed() => {
                within("the outcome", client.outcome(&outcome.id.unwrap())).await
            }
            other => other,
        };
        match decided {
            Ok(_) => committed += 1,
            Err(Error::Rejected(conflict)) => {
                assert!(["conflict", "constraint"].contains(&&*conflict.code), "{conflict:?}")
            }
            Err(Error::Unavailable(_)) => {
                eventually("the client returns", async || client.sync().await.is_ok()).await
            }
            Err(error) => panic!("{error}"),
        }
    }
    committed
}

async fn when_clients_transfer_money_while_stations_are_killed(kind: Kind) {
    let mut origin = Origin::new(kind, samples::BANK).await;
    let mut server = Launch::on(&origin).start().await;
    let mut root = origin.root.take();
    let devices: Vec<Device> = (0..4).map(|_| Device::new(server.url())).collect();
    let clients = join_all(devices.iter().map(Device::open)).await;

    let stop = AtomicBool::new(false);
    let tellers = join_all(clients.iter().zip(0..).map(|(client, seed)| teller(client, seed, &stop)));
    let entries = async || origin.integer("SELECT count(*) FROM entry").await;
    let killer = async {
        for round in 0..4 {
            let before = entries().await;
            eventually("transfers commit", async || entries().await >= before + 30).await;
            root.as_mut().filter(|_| round % 2 == 1).unwrap_or(&mut server).restart().await;
        }
        stop.store(true, Ordering::Relaxed);
    };
    let (committed, ()) = tokio::join!(tellers, killer);

    assert_eq!(entries().await, 2 * committed.iter().sum::<i64>());
    assert_eq!(origin.integer("SELECT sum(balance) FROM account").await, 400);
    let unexplained = "SELECT count(*) FROM account
        WHERE balance <> 100 + (SELECT coalesce(sum(amount), 0) FROM entry WHERE entry.account = account.id)";
    assert_eq!(origin.integer(unexplained).await, 0);
}

/// Such a key fails only the COMMIT, which many transactions share.
async fn when_a_neighbour_breaks_a_deferred_foreign_key(kind: Kind) {
    let schema = samples::BANK.replace("account (id)", "account (id) DEFERRABLE INITIALLY DEFERRED");
    let origin = Origin::new(kind, &schema).await;
    let server = Server::start(&origin).await;
    let (http, breaks) = (server.http(), |seq: i64| seq % 5 == 0);
    let commit = |seq: i64| {
        let entry = json!({"account": if breaks(seq) { 99 } else { 1 }, "amount": seq});
        let writes = json!([
            {"op": "update", "table": "account", "key": [1], "add": {"balance": 1}},
            {"op": "insert", "table": "entry", "values": entry}]);
        http.post("/v1/commit", json!({"client": format!("c{seq}"), "seq": seq, "writes": writes}))
    };
    // The second round is all retries.
    for _ in 0..2 {
        for (seq, reply) in (1..).zip(join_all((1..=40).map(commit)).await) {
            match breaks(seq) {
                true => assert_eq!(reply.json(422)["code"], "constraint"),
                false => assert_eq!(reply.status, 200, "{}", reply.text()),
            }
        }
        assert_eq!(origin.integer("SELECT count(*) FROM entry").await, 32);
        assert_eq!(origin.integer("SELECT balance FROM account WHERE id = 1").await, 132);
    }
}
