//! The README's program: `cargo run --example shopper -- URL`, with the URL that `hotcell demo` prints.

use hotcell::{Client, Record, filter};

#[tokio::main]
async fn main() -> Result<(), hotcell::Error> {
    let station = std::env::args().nth(1).expect("give the station's URL");
    let db = Client::builder(station).replica("app.db").open().await?;

    let kettle = db.get::<Record>("product", 1).await?;
    println!("{:?} is {:?}", kettle.value, kettle.freshness); // Fresh, Predicted or Expired

    db.pin("purchase", filter("customer = ?", [1])).await?; // held whole, and kept current
    let outcome = db.transaction(async |tx| tx.add("product", 1, "stock", 5)).await?;
    println!("{:?}", outcome.state); // Committed or, offline, Queued
    Ok(())
}
