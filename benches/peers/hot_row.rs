//! 64 clients that read and write one row, with indications and without.

use std::net::SocketAddr;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use crate::data::{Database, Item, folder};
use crate::device::open;
use crate::report::{Report, Series, Unit};
use crate::servers::Server;

const CLIENTS: usize = 64;
const EACH: usize = 10;

/// A relay that renames one kind of event, so that the SDK ignores it. Both sides of the comparison use one.
async fn muffle(station: SocketAddr, event: &'static [u8]) -> (String, AbortOnDropHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let relay = move |client: TcpStream| async move {
        let server = TcpStream::connect(station).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let ((mut requests, mut to_client), (mut replies, mut to_server)) =
            (client.into_split(), server.into_split());
        let down = async {
            let mut bytes = Vec::with_capacity(1 << 16);
            while replies.read_buf(&mut bytes).await? > 0 {
                while let Some(at) = bytes.windows(event.len()).position(|window| window == event) {
                    bytes[at + event.len() - 1] = b'_';
                }
                to_client.write_all(&bytes).await?;
                bytes.clear();
            }
            Ok(0)
        };
        tokio::select! { ended = down => ended, ended = tokio::io::copy(&mut requests, &mut to_server) => ended }
    };
    let accept = async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client));
        }
    };
    (url, AbortOnDropHandle::new(tokio::spawn(accept)))
}

/// Doomed commits sent for each transaction.
async fn doomed(muffled: &'static [u8]) -> f64 {
    let database = Database::new(100);
    let station = Server::station(&database, "[tables.item]\nlifetime = \"plp\"");
    let (url, _relay) = muffle(station.address, muffled).await;
    let folders: Vec<_> = (0..CLIENTS).map(|_| folder()).collect();
    let clients = join_all(folders.iter().map(|folder| open(&url, folder.path()))).await;
    join_all(clients.iter().map(async |client| client.sync().await.unwrap())).await;
    let take_turns = async |client: &hotcell::Client| {
        for _ in 0..EACH {
            let outcome = client.transaction(async |tx| {
                let stock = tx.get::<Item>("item", 1).await?.map_or(0, |item| item.2);
                tx.update("item", 1, serde_json::json!({"stock": stock + 1}))
            });
            assert!(outcome.await.unwrap().is_committed());
        }
        let sent = client.status().await.unwrap().counters.commits_sent;
        client.close().await;
        sent
    };
    let sent: u64 = join_all(clients.iter().map(take_turns)).await.into_iter().sum();
    let stock: i64 =
        database.connect().query_one("SELECT stock FROM item WHERE id = 1", [], |row| row.get(0)).unwrap();
    assert_eq!(stock as usize, 1_000 + CLIENTS * EACH, "every transaction commits, once");
    sent as f64 / (CLIENTS * EACH) as f64 - 1.0
}

pub async fn contended(report: &mut Report) {
    let (mut with, mut without) = (Series::default(), Series::default());
    for _ in 0..3 {
        with.push(doomed(b"event: no such one").await);
        without.push(doomed(b"event: indication").await);
    }
    report.compare(
        "64 clients on one row, doomed commits",
        Unit::Cost("a transaction"),
        &with,
        "no indications",
        &without,
    );
}
