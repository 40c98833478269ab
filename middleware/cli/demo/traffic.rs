//! Gentle traffic, so that the dashboard has something to show. Nothing here ends by itself.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{interval, sleep};

use super::shop::{PRODUCTS, Product, Shop, Shopper};
use crate::cli::{Result, output};
use crate::{Error, Record};

const BACK_OFFICE_PERIOD: Duration = Duration::from_secs(2);
const SUMMARY_PERIOD: Duration = Duration::from_secs(10);
const ONLINE_SPELL: Duration = Duration::from_secs(12);
const OFFLINE_SPELL: Duration = Duration::from_secs(6);

pub async fn run(shop: &Shop, shoppers: &[Shopper]) -> Result {
    let browsing = try_join_all(shoppers.iter().map(browse));
    tokio::try_join!(browsing, back_office(shop), commute(&shoppers[0]), summarise(shoppers))?;
    Ok(())
}

/// A few products get most of the attention.
fn popular_product() -> i64 {
    1 + (fastrand::f64().powi(3) * PRODUCTS as f64) as i64
}

async fn browse(shopper: &Shopper) -> Result {
    loop {
        sleep(Duration::from_millis(fastrand::u64(200..800))).await;
        match visit(shopper, popular_product()).await {
            // Sold out, outbid, or offline without the row: all in a day's shopping.
            Ok(()) | Err(Error::Aborted(_) | Error::Rejected(_) | Error::Unavailable(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

async fn visit(shopper: &Shopper, product: i64) -> std::result::Result<(), Error> {
    shopper.client.get::<Product>("product", product).await?;
    shopper.client.get::<Record>("rate", "EUR").await?;
    if fastrand::u8(..8) == 0 {
        shopper.client.transaction(async |transaction| shopper.buy(transaction, product).await).await?;
    }
    Ok(())
}

/// The rate changes on a rhythm, and so earns an AVI; products change irregularly, and get a PLP.
async fn back_office(shop: &Shop) -> Result {
    let mut ticks = interval(BACK_OFFICE_PERIOD);
    loop {
        ticks.tick().await;
        let rate = 0.9 + fastrand::f64() / 20.0;
        shop.execute(format!(
            "BEGIN IMMEDIATE;
             UPDATE rate SET per_dollar = {rate:.4};
             UPDATE product SET stock = 20 WHERE stock < 5;
             DELETE FROM purchase WHERE id < (SELECT max(id) FROM purchase) - 1000;
             COMMIT"
        ))
        .await?;
    }
}

async fn commute(shopper: &Shopper) -> Result {
    let client = &shopper.client;
    loop {
        sleep(ONLINE_SPELL).await;
        client.pause().await;
        output::line("   Ann goes offline.")?;
        sleep(OFFLINE_SPELL).await;
        let queued = client.status().await?.outbox;
        client.resume().await;
        client.sync().await?;
        let conflicts = client.conflicts().await?;
        for conflict in &conflicts {
            client.dismiss(&conflict.id).await?;
        }
        output::line(format!("   Ann returns: {queued} queued, of which {} rejected.", conflicts.len()))?;
    }
}

async fn summarise(shoppers: &[Shopper]) -> Result {
    loop {
        sleep(SUMMARY_PERIOD).await;
        let (mut hits, mut misses, mut commits) = (0, 0, 0);
        for shopper in shoppers {
            let counters = shopper.client.status().await?.counters;
            hits += counters.hits;
            misses += counters.misses;
            commits += counters.commits_sent;
        }
        output::line(format!("   So far: {hits} hits, {misses} misses, {commits} commits sent."))?;
    }
}
