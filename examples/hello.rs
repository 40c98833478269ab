//! Reads a row of the Chinook database: `cargo run --example hello -- http://127.0.0.1:7400`.

use hotcell::{Client, Record};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let station = std::env::args().nth(1).ok_or("give a station's URL")?;
    let db = Client::builder(station).replica("hello.db").open().await?;
    let track = db.get::<Record>("Track", 1).await?;
    println!("{} is {:?}", track.value.ok_or("no such track")?["Name"], track.freshness);
    Ok(())
}
