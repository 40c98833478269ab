//! Takes orders offline, and sends them on return: `cargo run --example field_worker -- http://127.0.0.1:7400`.

use hotcell::{Client, Error, filter};
use serde_json::json;

const SALES_REP: i64 = 3;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let station = std::env::args().nth(1).ok_or("give the URL of a station that serves Chinook")?;
    let db = Client::builder(station).replica("field.db").open().await?;

    // At the depot: take along this rep's customers and their invoices.
    db.pin("Customer", filter("SupportRepId = ?", [SALES_REP])).await?;
    let theirs = "CustomerId IN (SELECT CustomerId FROM Customer WHERE SupportRepId = ?)";
    db.pin("Invoice", filter(theirs, [SALES_REP])).await?;

    // On the road. Pausing stands in for a lost signal, which the SDK notices by itself.
    db.pause().await;
    let round = db.query::<i64>("SELECT CustomerId FROM Customer ORDER BY LastName LIMIT 2", []).await?;
    for customer in round.rows {
        take_order(&db, customer, 9.9).await?;
    }
    // Nobody has this id, which only the origin can tell.
    take_order(&db, 9999, 1.0).await?;
    println!("Offline: {} orders wait in the outbox", db.status().await?.outbox);

    // Back in range. The outbox would drain by itself; `sync` waits for that.
    db.resume().await;
    println!("Online: {} orders wait in the outbox", db.sync().await?.outbox);
    for conflict in db.conflicts().await? {
        println!("Rejected: {} ({})", conflict.writes[0], conflict.reason);
        db.dismiss(&conflict.id).await?;
    }
    db.close().await;
    Ok(())
}

async fn take_order(db: &Client, customer: i64, total: f64) -> Result<(), Error> {
    let invoice =
        json!({"CustomerId": customer, "InvoiceDate": chrono::Utc::now().date_naive(), "Total": total});
    db.transaction(async |tx| tx.insert("Invoice", &invoice)).await?;
    Ok(())
}
