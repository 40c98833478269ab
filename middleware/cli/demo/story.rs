//! Five scenes. Every figure in them is read from the clients as it happens.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::shop::{Product, Shop, Shopper};
use crate::cli::device::name;
use crate::cli::table::count;
use crate::cli::{Failure, Result, output};
use crate::{Client, LinkState, Row, Status};

const KETTLE: i64 = 1;
const TEAPOT: i64 = 10;

pub async fn tell(shop: &Shop, ann: &Shopper, bob: &Shopper, pause: Duration) -> Result {
    let scene = async |title: &str| {
        tokio::time::sleep(pause).await;
        output::line(format!("\n{title}"))
    };
    ann.client.sync().await?;
    bob.client.sync().await?;

    scene("1. A miss: Ann's replica is empty, so her first read goes to the station.").await?;
    read(&ann.client, "Ann", KETTLE).await?;
    scene("2. A hit: she holds a lease on the row now, so her replica answers alone.").await?;
    read(&ann.client, "Ann", KETTLE).await?;
    scene("3. An outside write reaches only those who hold the row.").await?;
    outside_write(shop, ann, bob).await?;
    scene("4. A conflict: both buy a kettle at once, and the loser's transaction is retried.").await?;
    conflict(ann, bob).await?;
    scene("5. Ann goes offline, buys another, and returns.").await?;
    offline(ann).await
}

fn say(text: String) -> Result {
    output::line(format!("   {text}"))
}

fn describe(row: &Row<Product>) -> String {
    let Some(Product { name: product, price, stock, .. }) = &row.value else {
        return "no such product".into();
    };
    let pending = if row.pending { ", pending" } else { "" };
    format!("{product}, ${price:.2}, {stock} in stock ({}{pending})", name(row.freshness))
}

async fn read(client: &Client, who: &str, product: i64) -> Result {
    let hits = client.status().await?.counters.hits;
    let started = Instant::now();
    let row = client.get("product", product).await?;
    let took = started.elapsed();
    let Status { counters, link, .. } = client.status().await?;
    let source = if counters.hits > hits || link == LinkState::Paused { "replica" } else { "station" };
    say(format!("{who} reads: {}, from the {source} in {took:.1?}", describe(&row)))
}

async fn outside_write(shop: &Shop, ann: &Shopper, bob: &Shopper) -> Result {
    read(&bob.client, "Bob", TEAPOT).await?;
    let mut kettle = ann.client.watch_row::<Product>("product", KETTLE);
    let closed = || Failure::new("Ann's replica closed in the middle of the demo; run it again");
    kettle.next().await.ok_or_else(closed)??;

    let update = format!("UPDATE product SET price = 19.5 WHERE id = {KETTLE}");
    say(format!("Another program runs: {update}"))?;
    let started = Instant::now();
    shop.execute(update).await?;
    let changed = kettle.next().await.ok_or_else(closed)??;
    say(format!("Ann is told {:.1?} later: {}", started.elapsed(), describe(&changed)))?;
    let held = bob.client.status().await?.rows;
    say(format!("Bob is not told: he holds {}, the teapot, and it stays valid.", count(held, "row")))?;
    read(&bob.client, "Bob", TEAPOT).await
}

async fn conflict(ann: &Shopper, bob: &Shopper) -> Result {
    let bob_has_bought = AtomicBool::new(false);
    let hesitantly = async |transaction: &mut _| {
        let purchase = ann.buy(transaction, KETTLE).await?;
        if !bob_has_bought.swap(true, Ordering::Relaxed) {
            bob.client.transaction(async |transaction| bob.buy(transaction, KETTLE).await).await?;
        }
        Ok(purchase)
    };
    let outcome = ann.client.transaction(hesitantly).await?;
    say("Ann's transaction reads the stock, but Bob's commits first.".into())?;
    say(format!(
        "Hers runs again by itself, and commits on attempt {}. Both sales count:",
        outcome.attempts
    ))?;
    read(&ann.client, "Ann", KETTLE).await
}

async fn offline(ann: &Shopper) -> Result {
    ann.client.pause().await;
    let queued = ann.client.transaction(async |transaction| ann.buy(transaction, KETTLE).await).await?;
    let waiting = ann.client.status().await?.outbox;
    say(format!("Offline, her outbox keeps {}, and her replica shows it:", count(waiting, "transaction")))?;
    read(&ann.client, "Ann", KETTLE).await?;

    ann.client.resume().await;
    let Some(id) = &queued.id else { return Ok(()) };
    let key = ann.client.outcome(id).await?.key(&queued.value);
    let waiting = ann.client.sync().await?.outbox;
    say(format!("Back online, the origin commits it as purchase {}; {waiting} left in the outbox.", key[0]))?;
    read(&ann.client, "Ann", KETTLE).await
}
