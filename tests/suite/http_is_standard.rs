//! What proxies, balancers and other clients expect of an HTTP server, below the router and in it.

use std::io::{Read, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use reqwest::Method;
use serde_json::{Value as Json, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tower_service::Service;

use crate::support::*;

const SCHEMA: &str = "CREATE TABLE item (id INTEGER PRIMARY KEY, text TEXT);
                      INSERT INTO item VALUES (1, 'one'), (2, hex(zeroblob(2000)))";
/// One that is answered below the router, and one that is not.
const PATHS: [&str; 2] = ["/v1/tables/item/rows/1", "/v1/tables"];

async fn start(config: &str) -> Server {
    Launch::on(&Origin::new(Kind::Sqlite, SCHEMA).await).config(config).start().await
}

struct Connection(BufReader<TcpStream>);

impl Connection {
    async fn to(server: &Server) -> Connection {
        let stream = TcpStream::connect(server.url().trim_start_matches("http://")).await.unwrap();
        Connection(BufReader::new(stream))
    }

    /// The reply's status, or `None` if the station hangs up instead.
    async fn send(&mut self, request: &str) -> Option<u16> {
        self.0.write_all(request.as_bytes()).await.ok()?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            within("a reply", self.0.read_line(&mut head)).await.ok().filter(|count| *count > 0)?;
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        self.0.read_exact(&mut vec![0; length.map_or(0, |length| length.parse().unwrap())]).await.ok()?;
        head.split(' ').nth(1)?.parse().ok()
    }

    async fn get(&mut self, path: &str) -> Option<u16> {
        self.send(&format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n")).await
    }
}

#[tokio::test]
async fn an_idle_connection_outlasts_the_time_for_a_request() {
    let server = start("limits.request_time = '2s'").await;
    let mut connections = Vec::new();
    for path in PATHS {
        let mut connection = Connection::to(&server).await;
        assert_eq!(connection.get(path).await, Some(200));
        connections.push((path, connection));
    }
    // One that never sends a request is closed, which shows that the time has passed.
    assert_eq!(Connection::to(&server).await.send("").await, None);
    tokio::time::sleep(Duration::from_millis(200)).await;
    let halves = connections.into_iter().map(async |(path, mut connection)| {
        assert_eq!(connection.get(path).await, Some(200), "{path}");
        assert_eq!(connection.send(&format!("GET {path} HTTP/1.1\r\nho")).await, None);
    });
    futures_util::future::join_all(halves).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed_in_the_end_but_a_stream_is_not() {
    let server = start("limits.idle_time = '100ms'\nlimits.request_time = '1h'").await;
    // The header takes the stream to the router.
    let mut link = Link::open(&server.http().header("origin", &server.url())).await;
    for path in PATHS {
        let mut connection = Connection::to(&server).await;
        assert_eq!(connection.get(path).await, Some(200));
        assert_eq!(connection.send("").await, None);
    }
    link.http = server.http();
    link.hold("item", 1).await;
    let delete = json!({"writes": [{"op": "delete", "table": "item", "key": [1]}]});
    server.http().post("/v1/commit", delete).await.json(200);
    link.events.until("confirmation").await;
}

#[tokio::test]
async fn idle_connections_make_way_for_new_ones() {
    for path in [Some(PATHS[0]), Some(PATHS[1]), None] {
        let server = start("limits.connections = 4\nlimits.request_time = '1h'").await;
        let mut idle = Vec::new();
        for _ in 0..12 {
            let mut connection = Connection::to(&server).await;
            if let Some(path) = path {
                assert_eq!(connection.get(path).await, Some(200), "{path}");
            }
            idle.push(connection);
        }
        assert_eq!(Connection::to(&server).await.get(PATHS[0]).await, Some(200));
        assert_eq!(idle[0].send("").await, None);
    }
}

#[tokio::test]
async fn a_request_needs_one_well_formed_host() {
    let server = start("http.cors_origins = ['*']").await;
    let send = async |request: String| Connection::to(&server).await.send(&request).await;
    let bad = ["", "a b", "localhost/x", "me@localhost", "localhost:x", "[::1", "[no]", "localhost,b", ":80"];
    let bad = bad.map(|host| format!("host: {host}\r\n"));
    let doubled = "host: localhost\r\nHost: localhost\r\n";
    for path in PATHS.into_iter().chain(["/v1/events", "/healthz", "/nowhere"]) {
        for headers in bad.iter().map(String::as_str).chain(["", doubled]) {
            assert_eq!(
                send(format!("GET {path} HTTP/1.1\r\n{headers}\r\n")).await,
                Some(400),
                "{path} {headers}"
            );
        }
    }
    assert_eq!(send("OPTIONS /v1/read HTTP/1.1\r\n\r\n".into()).await, Some(400));
    for path in PATHS {
        assert_eq!(send(format!("GET {path} HTTP/1.0\r\n\r\n")).await, Some(200));
        assert_eq!(send(format!("GET {path} HTTP/1.0\r\n{doubled}\r\n")).await, Some(400));
        let absolute = |name: &str| format!("GET http://{name}{path} HTTP/1.1\r\nhost: localhost:\r\n\r\n");
        assert_eq!(send(absolute("localhost")).await, Some(200));
        assert_eq!(send(absolute("rebound.example")).await, Some(403));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mounted_station_goes_by_the_authority() {
    let origin = Origin::new(Kind::Sqlite, SCHEMA).await;
    let station = hotcell::Station::builder(origin.path()).open().await.unwrap();
    for (authority, status) in [("localhost:1", 200), ("rebound.example", 403)] {
        let request = axum::http::Request::get(format!("https://{authority}/v1/tables"))
            .version(axum::http::Version::HTTP_2)
            .header("origin", "https://localhost:1");
        let reply = station.service().call(request.body(String::new()).unwrap()).await.unwrap();
        assert_eq!(reply.status(), status, "{authority}");
    }
    let in_process = axum::http::Request::get("/v1/tables").body(String::new()).unwrap();
    assert_eq!(station.service().call(in_process).await.unwrap().status(), 200);
    station.close().await;
}

#[tokio::test]
async fn a_reply_is_encoded_as_the_weights_ask() {
    let server = start("").await;
    let cases: [(&[&str], i64, &str); 15] = [
        (&[], 2, ""),
        (&["gzip"], 2, "gzip"),
        (&["gzip"], 1, ""),
        (&["gzip, deflate, br, zstd"], 2, "zstd"),
        (&["zstd;q=0.9"], 2, "zstd"),
        (&["ZSTD ; Q=0.5 ,, GZip;q=0.8"], 2, "gzip"),
        (&["zstd;q=0, gzip;q=0.000"], 2, ""),
        (&["zstd;q=0.5, identity"], 2, ""),
        (&["zstd;q=nan, gzip;q=7, br"], 2, ""),
        (&["*"], 2, "gzip"),
        (&["*, gzip;q=0"], 2, "zstd"),
        (&["*;q=0"], 2, ""),
        (&["br", "zstd"], 2, "zstd"),
        (&["x-gzip, identity;q=0"], 1, "gzip"),
        (&[""], 2, ""),
    ];
    for (headers, key, coding) in cases {
        for http in [server.http(), server.http().header("origin", &server.url())] {
            let http = headers.iter().fold(http, |http, value| http.header("accept-encoding", value));
            let reply = http.post("/v1/read", json!({"rows": [{"table": "item", "key": [key]}]})).await;
            assert_eq!(reply.header("content-encoding"), coding, "{headers:?}");
            assert_eq!(reply.header("vary"), "accept-encoding");
            let decoded: Box<dyn Read> = match coding {
                "gzip" => Box::new(GzDecoder::new(&reply.body[..])),
                "zstd" => Box::new(zstd::Decoder::new(&reply.body[..]).unwrap()),
                _ => Box::new(&reply.body[..]),
            };
            assert_eq!(serde_json::from_reader::<_, Json>(decoded).unwrap()["rows"][0]["key"], json!([key]));
        }
    }
    // What has an ETag has one form, so that a cache keeps one copy for all.
    for path in ["/v1/reports/current", "/v1/tables/item/rows/2"] {
        let reply = server.http().header("accept-encoding", "gzip, zstd").get(path).await;
        assert_eq!([reply.header("content-encoding"), reply.header("vary")], ["", ""]);
    }
}

#[tokio::test]
async fn a_body_may_come_in_gzip_within_the_same_bounds() {
    let server = start("limits.body = 100_000").await;
    let gzip = |bytes: usize| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        write!(encoder, "{{\"rows\":[]}}{}", " ".repeat(bytes - 11)).unwrap();
        encoder.finish().unwrap()
    };
    for (coding, body, status) in [
        ("gzip", gzip(100_000), 200),
        ("GZIP", gzip(20), 200),
        ("gzip", gzip(100_001), 413),
        ("gzip", gzip(100_000).repeat(500), 413),
        ("gzip", gzip(100_000)[..50].to_vec(), 400),
        ("gzip", b"{\"rows\":[]}".to_vec(), 400),
        ("br", gzip(20), 400),
    ] {
        let request = server.http().header("content-encoding", coding).request(Method::POST, "/v1/read");
        let reply = Reply::to(request.body(body)).await;
        assert_eq!(reply.status, status, "{coding}: {}", reply.text());
    }
}
