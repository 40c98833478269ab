//! Transactions that want the same row queue for it, and a turn never holds up a commit.

use futures_util::future::join_all;
use serde_json::{Value as Json, json};

use crate::support::*;

const SHOP: &str = "
    CREATE TABLE item (id INTEGER PRIMARY KEY, stock INTEGER CHECK (stock >= 0), owner TEXT);
    INSERT INTO item VALUES (1, 5, 'ann'), (2, 0, 'ann');";

on_every_origin!(a_turn_passes_on_with_the_row_that_its_commit_left, rivals_sell_out_exactly);

fn told(name: &str) -> (String, Vec<i64>) {
    (name.into(), vec![1])
}

async fn take_turn(link: &Link) -> Json {
    link.post("/v1/read", json!({"turn": true, "rows": [{"table": "item", "key": [1]}]})).await["rows"][0]
        .clone()
}

fn add(stock: i64) -> Json {
    json!({"writes": [{"op": "update", "table": "item", "key": [1], "add": {"stock": stock}}]})
}

async fn a_turn_passes_on_with_the_row_that_its_commit_left(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    let (mut first, second) = (Link::open(&http).await, Link::open(&http).await);
    // Each round is void if this machine was so slow that the turn ran out.
    eventually("the second reads what the first wrote", async || {
        take_turn(&first).await;
        let (read, written) = tokio::join!(take_turn(&second), first.post("/v1/commit", add(1)));
        read["tag"] == written["rows"][0]["tag"]
    })
    .await;
    first.events.until("indication").await;
}

#[tokio::test]
async fn a_turn_locks_nothing_and_ends_by_itself() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Server::start(&origin).await;
    let (mut taker, mut holder) = (Link::open(&server.http()).await, Link::open(&server.http()).await);
    holder.hold("item", 1).await;
    take_turn(&taker).await;
    assert_eq!([holder.told().await, holder.told().await], [told("indication"), told("retraction")]);

    take_turn(&taker).await;
    assert_eq!(server.http().post("/v1/commit", add(-100)).await.status, 422);
    assert_eq!([taker.told().await, taker.told().await], [told("indication"), told("retraction")]);
    server.http().post("/v1/commit", add(1)).await.json(200);
    assert_eq!([taker.told().await, taker.told().await], [told("indication"), told("confirmation")]);
}

#[tokio::test]
async fn only_who_may_read_and_update_a_row_gets_a_turn() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    for rules in ["read = true\nwrite = \"owner = :sub\"", "read = \"owner = :sub\"\nwrite = true"] {
        let config = format!("[auth]\nsecret = \"{SECRET}\"\n[tables.item]\n{rules}");
        let server = Launch::on(&origin).config(config).start().await;
        let open = async |user: &str| Link::open(&server.http().token(&token(json!({"sub": user})))).await;
        let (mut owner, stranger) = (open("ann").await, open("bob").await);
        owner.hold("item", 1).await;
        take_turn(&stranger).await;
        origin.execute("UPDATE item SET stock = stock + 1").await;
        assert_eq!(owner.told().await, told("confirmation"), "{rules}");
    }
}

async fn rivals_sell_out_exactly(kind: Kind) {
    let origin = Origin::new(kind, &format!("{SHOP} UPDATE item SET stock = 20 WHERE id = 1")).await;
    let server = Server::start(&origin).await;
    let devices: Vec<Device> = (0..6).map(|_| Device::new(server.url())).collect();
    let clients = join_all(devices.iter().map(Device::open)).await;
    let buy_all = async |client: &hotcell::Client| {
        for bought in 0.. {
            let buying =
                client.transaction(async |tx| match tx.get::<(i64, i64, String)>("item", 1).await? {
                    Some((_, stock @ 1.., _)) => tx.update("item", 1, json!({"stock": stock - 1})),
                    _ => Err(hotcell::Error::abort("sold out")),
                });
            match buying.await {
                Ok(outcome) => assert!(outcome.is_committed()),
                Err(hotcell::Error::Aborted(_)) => return bought,
                Err(error) => panic!("{error}"),
            }
        }
        unreachable!()
    };
    assert_eq!(join_all(clients.iter().map(buy_all)).await.into_iter().sum::<u32>(), 20);
    assert_eq!(origin.integer("SELECT stock FROM item WHERE id = 1").await, 0);
}

#[tokio::test]
async fn a_transaction_that_lost_its_row_takes_a_turn_and_gives_it_back_unused() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let (client, mut holder) = (device.open().await, Link::open(&server.http()).await);
    let mut transaction = client.begin().await.unwrap();
    transaction.get::<hotcell::Record>("item", 1).await.unwrap();
    transaction.update("item", 1, json!({"stock": 4})).unwrap();
    origin.execute("UPDATE item SET stock = 0").await;
    holder.post("/v1/read", json!({"rows": [{"table": "item", "key": [1]}], "latest": true})).await;
    client.sync().await.unwrap();

    assert!(transaction.commit().await.unwrap().is_none());
    assert_eq!(holder.told().await, told("indication"));
    assert_eq!(client.status().await.unwrap().counters.commits_sent, 0);
    drop(transaction);
    assert_eq!(holder.told().await, told("retraction"));
    assert_eq!(server.http().metric("affiliations").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_over_a_busy_row_and_another_all_get_through() {
    let origin = Origin::new(Kind::Sqlite, &format!("{SHOP} INSERT INTO item VALUES (3, 0, 'ann')")).await;
    let server = Server::start(&origin).await;
    let devices: Vec<Device> = (0..5).map(|_| Device::new(server.url())).collect();
    let clients = join_all(devices.iter().map(Device::open)).await;
    let step = async |client: &hotcell::Client, read: [i64; 2], written: &[i64]| {
        let stepping = client.transaction(async |tx| {
            let rows = tx.get_many::<(i64, i64, String)>("item", read).await?;
            let mut rows = rows.into_iter().flatten().filter(|row| written.contains(&row.0));
            rows.try_for_each(|(id, stock, _)| tx.update("item", id, json!({"stock": stock + 1})))
        });
        assert!(stepping.await.unwrap().is_committed());
    };
    // The rivals go on until the one that only reads their row has got through.
    let is_done = std::cell::Cell::new(false);
    let rivals = clients[1..].iter().zip([[1, 2], [2, 1]].into_iter().cycle()).map(async |(client, rows)| {
        let mut steps = 0;
        while !is_done.get() {
            step(client, rows, &rows).await;
            steps += 1;
        }
        steps
    });
    let bystander = async {
        for _ in 0..5 {
            step(&clients[0], [1, 3], &[3]).await;
        }
        is_done.set(true);
    };
    let (steps, ()) = within("all get through", async { tokio::join!(join_all(rivals), bystander) }).await;
    assert_eq!(origin.integer("SELECT stock FROM item WHERE id = 2").await, steps.into_iter().sum::<i64>());
    assert_eq!(origin.integer("SELECT stock FROM item WHERE id = 3").await, 5);
}
