//! 64 clients that read and write one row, with indications and without.

use std::net::SocketAddr;
use std::time::Instant;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use crate::data::{Database, Item, folder, ms_since};
use crate::device::open;
use crate::report::{ROUNDS, Report, Series, Unit};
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

/// Doomed commits sent for each transaction, and the milliseconds that all transactions took.
async fn doomed(muffled: &'static [u8]) -> [f64; 2] {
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
        client.status().await.unwrap().counters.commits_sent
    };
    let began = Instant::now();
    let sent: u64 = join_all(clients.iter().map(take_turns)).await.into_iter().sum();
    let took_ms = ms_since(began);
    join_all(clients.iter().map(hotcell::Client::close)).await;
    let stock: i64 =
        database.connect().query_one("SELECT stock FROM item WHERE id = 1", [], |row| row.get(0)).unwrap();
    assert_eq!(stock as usize, 1_000 + CLIENTS * EACH, "every transaction commits, once");
    [sent as f64 / (CLIENTS * EACH) as f64 - 1.0, took_ms]
}

pub async fn contended(report: &mut Report) {
    let [mut doomed_commits, mut times]: [[Series; 2]; 2] = Default::default();
    for _ in 0..ROUNDS {
        for (side, muffled) in [&b"event: no such one"[..], b"event: indication"].into_iter().enumerate() {
            let [commits, took_ms] = doomed(muffled).await;
            doomed_commits[side].push(commits);
            times[side].push(took_ms);
        }
    }
    for (work, unit, [with, without]) in
        [("doomed commits", "a transaction", &doomed_commits), ("640 transactions", "ms", &times)]
    {
        report.compare(
            &format!("64 clients on one row, {work}"),
            Unit::Cost(unit),
            with,
            "no indications",
            without,
        );
    }
}
