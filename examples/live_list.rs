//! Prints a customer's latest invoices whenever they change, until Ctrl-C:
//! `cargo run --example live_list -- http://127.0.0.1:7400`.

use hotcell::{Client, filter};

const CUSTOMER: i64 = 7;
const LATEST: &str = "
    SELECT InvoiceId, count(*), Total FROM Invoice JOIN InvoiceLine USING (InvoiceId)
    GROUP BY InvoiceId ORDER BY InvoiceId DESC LIMIT 3";

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let station = std::env::args().nth(1).ok_or("give the URL of a station that serves Chinook")?;
    let db = Client::builder(station).replica("list.db").open().await?;
    db.pin("Invoice", filter("CustomerId = ?", [CUSTOMER])).await?;
    let theirs = "InvoiceId IN (SELECT InvoiceId FROM Invoice WHERE CustomerId = ?)";
    db.pin("InvoiceLine", filter(theirs, [CUSTOMER])).await?;

    // An invoice and its lines arrive together, as the origin committed them.
    let mut list = db.watch::<(i64, i64, f64)>(LATEST, []);
    while let Some(result) = list.next().await {
        let show = |(id, lines, total)| format!("#{id}: {lines} for {total:.2}");
        println!("{}", result?.rows.into_iter().map(show).collect::<Vec<_>>().join(" | "));
    }
    Ok(())
}
