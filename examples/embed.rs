//! Mounts a station in an axum app, under /cache: `cargo run --example embed -- shop.db`.

use axum::Router;
use axum::routing::get;
use hotcell::Station;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let source = std::env::args().nth(1).ok_or("give a SQLite file")?;
    let station = Station::builder(source).open().await?;
    let app = Router::new()
        .route("/", get(async || "The app's own page"))
        .nest_service("/cache", station.service());

    // Stay on loopback until the station has a configuration with [auth].
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/cache", listener.local_addr()?);
    axum::serve(listener, app).await?;
    Ok(())
}
