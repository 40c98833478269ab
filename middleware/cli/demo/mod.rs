//! `hotcell demo`: a shop, a station and clients, all in one process and one temporary folder.

mod shop;
mod story;
mod traffic;

use std::io::{self, IsTerminal};
use std::time::Duration;

use clap::Args;
use tokio_util::sync::CancellationToken;

use super::{Failure, Result, output, serve, stop};
use crate::Station;
use shop::{Shop, Shopper};

/// How long traffic runs when nobody is there to press Ctrl-C.
const UNATTENDED_TRAFFIC: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Arguments {
    /// End after this long [default: at Ctrl-C or, when the output is no terminal, soon after the story]
    #[arg(long, value_name = "N")]
    seconds: Option<u64>,
    /// Where the station and its dashboard listen
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0", value_parser = serve::address)]
    listen: String,
}

pub async fn run(Arguments { seconds, listen }: Arguments) -> Result {
    let stop = stop::requested()?;
    let folder = tempfile::Builder::new().prefix("hotcell-demo-").tempdir().map_err(|error| {
        Failure::new(format!("cannot make a temporary folder: {error}; point TMPDIR at a writable one"))
    })?;
    let shop = Shop::create(&folder.path().join("shop.db"))?;
    let listener = serve::bind(&listen).await?;
    let builder = Station::builder(shop.source()).data_dir(folder.path().join("station"));
    builder.check_address(listener.local_addr()?)?;
    let station = builder.open().await?;
    let url = format!("http://{}", listener.local_addr()?);

    let shutdown = CancellationToken::new();
    let serving = station.serve(listener, shutdown.clone().cancelled_owned());
    let showing = async {
        let _shuts_down = shutdown.drop_guard();
        let shoppers = Shopper::open_all(&url, folder.path()).await?;
        let result = tokio::select! {
            result = show(&shop, &shoppers, &url, seconds) => result,
            () = tokio::time::sleep(Duration::from_secs(seconds.unwrap_or(u64::MAX))) => Ok(()),
            () = stop => Ok(()),
        };
        for shopper in &shoppers {
            shopper.client.close().await;
        }
        result
    };
    let (served, shown) = tokio::join!(serving, showing);
    served?;
    shown?;
    drop(shop);
    folder.close()?;
    output::line("\nThe sample shop is gone. To serve a database of your own: hotcell serve your.db")
}

async fn show(shop: &Shop, shoppers: &[Shopper], url: &str, seconds: Option<u64>) -> Result {
    let attended = io::stdout().is_terminal();
    output::line(format!("A station is serving a sample shop, an ordinary SQLite file: {}", shop.source()))?;
    output::line(format!("Dashboard: {url}/"))?;
    // A reader needs pauses, but a time limit must not cut the story short for their sake.
    let pause =
        if attended { Duration::from_secs(seconds.unwrap_or(20).min(20)) / 10 } else { Duration::ZERO };
    story::tell(shop, &shoppers[0], &shoppers[1], pause).await?;

    output::line(format!(
        "\nNow {} shoppers browse, buy, and drop off the network. Watch at {url}/",
        shoppers.len()
    ))?;
    if attended {
        output::line(format!("Or try: curl {url}/v1/tables/product/rows/1\nCtrl-C ends the demo."))?;
    }
    let limit = if attended || seconds.is_some() { Duration::MAX } else { UNATTENDED_TRAFFIC };
    tokio::time::timeout(limit, traffic::run(shop, shoppers)).await.unwrap_or(Ok(()))
}
