//! Buys a Chinook track in a transaction: `cargo run --example buy_track -- http://127.0.0.1:7400 42`.

use hotcell::{Client, Error};
use serde::Deserialize;
use serde_json::json;

const CUSTOMER: i64 = 7;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Track {
    name: String,
    unit_price: f64,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let station = arguments.next().ok_or("give a station's URL and a track's id")?;
    let id: i64 = arguments.next().ok_or("give a track's id")?.parse()?;
    let db = Client::builder(station).replica("customer.db").open().await?;
    let today = chrono::Utc::now().date_naive();

    // If the track changes before the commit, the closure runs again, and so pays the new price.
    let outcome = db
        .transaction(async |tx| {
            let track: Track = tx.get("Track", id).await?.ok_or(Error::abort("no such track"))?;
            let price = track.unit_price;
            let invoice =
                tx.insert("Invoice", json!({"CustomerId": CUSTOMER, "InvoiceDate": today, "Total": price}))?;
            // The invoice's key is provisional until the origin chooses the real one.
            tx.insert(
                "InvoiceLine",
                json!({"InvoiceId": invoice[0], "TrackId": id, "UnitPrice": price, "Quantity": 1}),
            )?;
            Ok((track, invoice))
        })
        .await?;

    let (track, invoice) = &outcome.value;
    match outcome.is_committed() {
        true => println!(
            "Bought {:?} for {} on invoice {}",
            track.name,
            track.unit_price,
            outcome.key(invoice)[0]
        ),
        false => println!("The purchase of {:?} waits in the outbox", track.name),
    }
    db.close().await;
    Ok(())
}
