//! No stale row passes as fresh, and no write is lost, however the network misbehaves.

use std::time::Duration;

use hotcell::{Client, Error, Filter, Freshness, Mode, Need, OutcomeState, Prefetch, Record, filter};

use crate::support::{
    Device, Fault, Kind, Launch, Origin, Proxy, Server, eventually, eventually_eq, local_rows, samples,
    within,
};

on_every_origin!(
    a_late_reply_loses_to_the_confirmation_that_outdates_it,
    an_early_reply_shows_no_half_commit,
    a_silent_connection_ends_freshness,
    a_dropped_affiliation_is_never_silent,
    a_captive_portal_settles_nothing,
);

const QUICK_HEARTBEAT: &str = "[station]\nheartbeat = '400ms'";

struct Stage {
    client: Client,
    proxy: Proxy,
    server: Server,
    origin: Origin,
    device: Device,
}

impl Stage {
    async fn new(kind: Kind, config: &str) -> Stage {
        let origin = Origin::new(kind, samples::BANK).await;
        let server = Launch::on(&origin).config(config).start().await;
        let proxy = Proxy::to(server.url()).await;
        let device = Device::new(proxy.url());
        Stage { client: device.open().await, proxy, server, origin, device }
    }

    /// Opens the replica again, with a deadline that the test can afford to wait out.
    async fn impatient(mut self) -> Stage {
        self.client.close().await;
        self.client = self.device.builder().deadline(Duration::from_secs(1)).open().await.unwrap();
        eventually("the client is back", async || self.client.sync().await.is_ok()).await;
        self
    }

    /// Reads the account until the replica holds it as fresh.
    async fn await_fresh(&self, id: i64, balance: i64) {
        let read = async || read(&self.client, id, Need::Fresh).await.ok();
        eventually_eq("the row is fresh", Some((balance, Freshness::Fresh)), read).await;
    }

    async fn await_withheld(&self) {
        eventually("the proxy withholds a reply", async || self.proxy.withheld() > 0).await;
    }
}

async fn read(client: &Client, id: i64, need: Need) -> Result<(i64, Freshness), Error> {
    let row = client.get_with::<Record>("account", id, need).await?;
    Ok((row.value.unwrap()["balance"].as_i64().unwrap(), row.freshness))
}

async fn a_late_reply_loses_to_the_confirmation_that_outdates_it(kind: Kind) {
    let stage = Stage::new(kind, "").await;
    let Stage { client, proxy, origin, .. } = &stage;
    client.pin("entry", Filter::all()).await.unwrap();
    // Commits a balance, and lets the held reply go once the client has seen the rest of that commit.
    let overtake = async |balance: i64| {
        stage.await_withheld().await;
        let commit =
            format!("UPDATE account SET balance = {balance}; INSERT INTO entry VALUES ({balance}, 1, 0)");
        origin.execute(&format!("BEGIN; {commit}; COMMIT")).await;
        let latest = async || local_rows(client, "SELECT max(id) FROM entry").await[0][0].as_i64();
        eventually_eq("the confirmation arrives", Some(balance), latest).await;
        proxy.set(Fault::None);
        proxy.reset_counts();
    };

    proxy.set(Fault::HoldReplies("POST /v1/read"));
    let (row, ()) = tokio::join!(read(client, 1, Need::Fresh), overtake(7));
    assert_eq!(row.unwrap(), (7, Freshness::Fresh));
    assert_eq!(read(client, 1, Need::Predicted).await.unwrap(), (7, Freshness::Fresh));

    proxy.set(Fault::HoldReplies("POST /v1/select"));
    let (page, ()) =
        tokio::join!(client.select::<(i64, String, i64)>("account", filter("id > 2", [])), overtake(8));
    let page = page.unwrap();
    assert_eq!((page.rows, page.freshness), (vec![(3, "Cy".into(), 8)], Freshness::Fresh));
}

async fn an_early_reply_shows_no_half_commit(kind: Kind) {
    let stage = Stage::new(kind, "").await.impatient().await;
    stage.await_fresh(1, 100).await;
    stage.proxy.set(Fault::HoldReplies("GET /v1/events"));
    stage.origin.execute("UPDATE account SET balance = 7").await;
    let latest = stage.server.http().header("cache-control", "no-cache");
    assert_eq!(latest.get("/v1/tables/account/rows/2").await.json(200)["values"]["balance"], 7);

    // The reply on row 2 overtakes the confirmation that row 1 changed in the same commit.
    let second = read(&stage.client, 2, Need::Fresh).await.ok();
    let first = read(&stage.client, 1, Need::Predicted).await.ok();
    assert_ne!((first, second), (Some((100, Freshness::Fresh)), Some((7, Freshness::Fresh))));
    assert!(stage.proxy.requests("POST /v1/read") >= 2);
    stage.proxy.set(Fault::None);
    stage.await_fresh(1, 7).await;
    stage.await_fresh(2, 7).await;
}

async fn a_silent_connection_ends_freshness(kind: Kind) {
    // The second is a proxy that buffers only the event stream.
    for fault in [Fault::Silent, Fault::HoldReplies("GET /v1/events")] {
        let stage = Stage::new(kind, QUICK_HEARTBEAT).await.impatient().await;
        stage.await_fresh(1, 100).await;
        stage.proxy.set(fault);
        stage.origin.execute("UPDATE account SET balance = 7").await;
        // The promise is a bound in time: 2.5 heartbeats.
        tokio::time::sleep(Duration::from_millis(1_000)).await;
        assert_ne!(read(&stage.client, 1, Need::Predicted).await.unwrap(), (100, Freshness::Fresh));
        stage.proxy.set(Fault::None);
        stage.await_fresh(1, 7).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn heartbeats_do_not_vouch_for_a_dead_feed() {
    let mut stage = Stage::new(Kind::Edge, QUICK_HEARTBEAT).await.impatient().await;
    stage.await_fresh(1, 100).await;
    stage.origin.root.as_mut().unwrap().kill();
    stage.origin.execute("UPDATE account SET balance = 7").await;
    tokio::time::sleep(Duration::from_millis(1_000)).await;
    let held = read(&stage.client, 1, Need::Fresh).await.unwrap();
    assert!(matches!(held, (100, Freshness::Predicted | Freshness::Expired)), "{held:?}");
    assert!(matches!(read(&stage.client, 2, Need::Fresh).await, Err(Error::Unavailable(_))));
    let queued = stage.client.commit_json(&samples::deposit(1, 5)).await.unwrap();
    assert_eq!(queued.state, OutcomeState::Queued);

    stage.origin.root.as_mut().unwrap().restart().await;
    within("the outcome", stage.client.outcome(&queued.id.unwrap())).await.unwrap();
    stage.await_fresh(1, 12).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_was_read_while_the_feed_stalled_becomes_fresh_after_it() {
    let round = async |mode: Mode| {
        let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
        let root = Server::start(&origin).await;
        let feed = Proxy::to(root.url()).await;
        let config = format!("{QUICK_HEARTBEAT}\n[reports]\nperiod = '400ms'");
        let edge = Launch::source(feed.url()).config(config).start().await;
        let proxy = Proxy::to(edge.url()).await;
        let device = Device::new(proxy.url());
        let client = device.builder().mode(mode).open().await.unwrap();
        let is_vouched_for = async || {
            let row = client.get_with::<Record>("account", 1, Need::Predicted).await;
            row.is_ok_and(|row| row.freshness == Freshness::Fresh)
        };
        client.sync().await.unwrap();
        eventually("the origin vouches", is_vouched_for).await;

        feed.set(Fault::HoldReplies("GET /v1/changes"));
        eventually("the edge notices", async || edge.http().get("/healthz").await.status != 200).await;
        let page = async || client.select::<Record>("account", filter("id > 1", [])).await;
        let _ = (page().await, read(&client, 2, Need::Fresh).await);
        // The pin's reply says predicted, and arrives after the news that the origin is back.
        proxy.set(Fault::HoldReplies("POST /v1/sync"));
        let mut pinning = std::pin::pin!(client.pin("entry", Filter::all()));
        tokio::select! {
            // This machine was so slow that the edge gave the feed up, and the pin ended before its reply.
            _ = &mut pinning => return false,
            () = eventually("the proxy withholds a reply", async || proxy.withheld() > 0) => {}
        }
        let recover = async {
            feed.set(Fault::None);
            eventually("the origin vouches again", is_vouched_for).await;
            proxy.set(Fault::None);
        };
        let _ = tokio::join!(pinning, recover);

        eventually_eq("all is fresh", [Some(Freshness::Fresh); 3], async || {
            let pinned = client.query::<Record>("SELECT * FROM entry", ()).await.map(|rows| rows.freshness);
            let row = read(&client, 2, Need::Fresh).await.map(|(_, freshness)| freshness);
            [pinned, row, page().await.map(|page| page.freshness)].map(Result::ok)
        })
        .await;
        true
    };
    for mode in [Mode::Push, Mode::Broadcast] {
        eventually("a round is played to its end", async || round(mode).await).await;
    }
}

async fn a_dropped_affiliation_is_never_silent(kind: Kind) {
    let stage = Stage::new(kind, "[limits]\naffiliations_per_link = 2").await;
    for balance in [7, 8] {
        stage.origin.execute(&format!("UPDATE account SET balance = {balance}")).await;
        stage.client.sync().await.unwrap();
        for id in [1, 2, 3, -4] {
            assert_eq!(read(&stage.client, id, Need::Fresh).await.unwrap(), (balance, Freshness::Fresh));
        }
    }
}

async fn a_captive_portal_settles_nothing(kind: Kind) {
    let stage = Stage::new(kind, "").await;
    stage.proxy.set(Fault::Portal("POST"));
    let queued = stage.client.commit_json(&samples::deposit(1, 5)).await.unwrap();
    stage.await_withheld().await;
    assert!(matches!(read(&stage.client, 2, Need::Fresh).await, Err(Error::Unavailable(_))));
    let status = stage.client.status().await.unwrap();
    assert_eq!((queued.state, status.outbox, status.conflicts), (OutcomeState::Queued, 1, 0));

    stage.proxy.set(Fault::None);
    within("the outcome", stage.client.outcome(&queued.id.unwrap())).await.unwrap();
    assert_eq!(stage.origin.integer("SELECT balance FROM account WHERE id = 1").await, 105);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_closes_at_once_is_not_reopened_in_a_loop() {
    let stage = Stage::new(Kind::Sqlite, "").await;
    for fault in [Fault::Cut, Fault::CloseAfter("GET /v1/events", "hello")] {
        stage.client.pause().await;
        stage.proxy.set(fault);
        stage.proxy.reset_counts();
        stage.client.resume().await;
        eventually("the client tries again", async || stage.proxy.connections() >= 2).await;
        // A slow machine only lowers the count.
        tokio::time::sleep(Duration::from_secs(2)).await;
        assert!(stage.proxy.connections() <= 12, "{fault:?}: {} connections", stage.proxy.connections());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sync_gives_up_when_nothing_moves_and_loses_nothing() {
    let stage = Stage::new(Kind::Sqlite, "").await.impatient().await;
    let faults = [
        Fault::HoldReplies("POST /v1/commit"),
        Fault::HoldReplies("POST /v1/read"),
        Fault::Silent,
        Fault::Cut,
    ];
    for (fault, deposits) in faults.into_iter().zip(1..) {
        stage.proxy.set(fault);
        stage.client.commit_json(&samples::deposit(1, 5)).await.unwrap();
        let synced = within("the sync gives up", stage.client.sync()).await;
        assert!(matches!(synced, Err(Error::Unavailable(_))), "{fault:?}: {synced:?}");
        stage.proxy.set(Fault::None);
        eventually("the client is back", async || stage.client.sync().await.is_ok()).await;
        assert_eq!(stage.origin.integer("SELECT count(*) FROM entry").await, deposits, "{fault:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_reply_does_not_undo_a_pins_load() {
    for change in ["DELETE FROM account WHERE id = 2", "UPDATE account SET balance = 1 WHERE id = 2"] {
        let Stage { client, proxy: syncs, origin, server: _server, mut device } =
            Stage::new(Kind::Sqlite, "").await;
        let reads = Proxy::to(syncs.url()).await;
        client.close().await;
        device.station = reads.url();
        let client = device.builder().deadline(Duration::from_secs(60)).open().await.unwrap();
        let mut witness = client.watch_row::<Record>("account", 1);
        client.sync().await.unwrap();
        witness.next().await.unwrap().unwrap();

        reads.set(Fault::HoldReplies("POST /v1/read"));
        let prefetching = async {
            let wanted = Prefetch::Transactions(vec![vec![("account".into(), 2.into())]]);
            client.prefetch(wanted).await.unwrap();
            syncs.set(Fault::None);
        };
        let pinning = async {
            eventually("the read is answered", async || reads.withheld() > 0).await;
            origin
                .execute(&format!("BEGIN; {change}; UPDATE account SET balance = 2 WHERE id = 1; COMMIT"))
                .await;
            within("the change is confirmed", witness.next()).await;
            syncs.set(Fault::HoldReplies("POST /v1/sync"));
            client.pin("account", Filter::all()).await.unwrap();
        };
        let releasing = async {
            eventually("the pin is loaded", async || syncs.withheld() > 0).await;
            reads.set(Fault::None);
        };
        tokio::join!(prefetching, pinning, releasing);
        let sql = "SELECT * FROM account ORDER BY id";
        assert_eq!(local_rows(&client, sql).await, origin.query(sql).await, "{change}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_cannot_be_read_anew_holds_up_neither_an_abort_nor_a_write() {
    for is_origin_down in [false, true] {
        let mut stage = Stage::new(Kind::Edge, QUICK_HEARTBEAT).await.impatient().await;
        stage.await_fresh(1, 100).await;
        stage.origin.execute("UPDATE account SET balance = 7").await;
        let held =
            async || stage.client.query::<Record>("SELECT * FROM account", []).await.unwrap().freshness;
        eventually_eq("the change is confirmed", Freshness::Expired, held).await;
        if is_origin_down {
            stage.origin.root.as_mut().unwrap().kill();
            stage.proxy.set(Fault::Portal("POST /v1/read"));
        } else {
            stage.client.pause().await;
        }
        let withdraw = async |amount: i64| {
            let withdrawing = stage.client.transaction(async |tx| {
                let account = tx.get::<Record>("account", 1).await?.unwrap();
                tx.add("account", 1, "balance", -amount)?;
                if account["balance"].as_i64() < Some(amount) {
                    Err(Error::abort("too poor"))
                } else {
                    Ok(())
                }
            });
            within("the transaction ends", withdrawing).await
        };
        assert!(matches!(withdraw(1_000).await, Err(Error::Aborted(_))));
        assert_eq!(withdraw(1).await.unwrap().state, OutcomeState::Queued);
        assert!(stage.client.status().await.unwrap().counters.retries <= 20);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_closing_interrupts_is_queued_and_applies_once() {
    let stage = Stage::new(Kind::Sqlite, "").await;
    stage.proxy.set(Fault::HoldReplies("POST /v1/commit"));
    let closing = async {
        stage.await_withheld().await;
        stage.client.close().await;
    };
    let deposit = samples::deposit(1, 5);
    let (outcome, ()) = tokio::join!(stage.client.commit_json(&deposit), closing);
    let outcome = outcome.unwrap();
    assert_eq!(outcome.state, OutcomeState::Queued);
    stage.proxy.set(Fault::None);
    let client = stage.device.open().await;
    assert!(client.outcome(&outcome.id.unwrap()).await.unwrap().is_committed());
    assert_eq!(stage.origin.integer("SELECT count(*) FROM entry").await, 1);

    stage.proxy.reset_counts();
    stage.proxy.set(Fault::HoldReplies("POST /v1/commit"));
    let erasing = async {
        stage.await_withheld().await;
        client.sign_out(true).await.unwrap();
    };
    assert!(matches!(tokio::join!(client.commit_json(&deposit), erasing).0, Err(Error::Closed)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_that_has_become_too_large_is_kept_and_blocks_nothing() {
    let mut stage = Stage::new(Kind::Sqlite, "").await;
    stage.proxy.set(Fault::Portal("POST /v1/commit"));
    let large =
        stage.client.transaction(async |tx| (0..20).try_for_each(|_| tx.add("account", 1, "balance", 1)));
    assert_eq!(large.await.unwrap().state, OutcomeState::Queued);
    stage.client.pause().await;
    let small = stage.client.commit_json(&samples::deposit(2, 5)).await.unwrap();
    stage.server.launch = Launch::on(&stage.origin).config("limits.rows = 10");
    stage.server.restart().await;
    stage.proxy.set(Fault::None);
    stage.client.resume().await;
    assert!(within("the outcome", stage.client.outcome(&small.id.unwrap())).await.unwrap().is_committed());
    let conflicts = stage.client.conflicts().await.unwrap();
    assert!(matches!(&conflicts[..], [kept] if kept.code == "outcome_unknown" && kept.writes.len() == 20));
}
