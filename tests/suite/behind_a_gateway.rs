//! The SDK and an edge work through a gateway that reads HTTP, and beside a station whose clock drifts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, Response};
use futures_util::StreamExt;
use hotcell::{Freshness, LinkState};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::support::{Device, Http, Kind, Launch, Origin, Server, eventually, samples};

const QUICK_HEARTBEAT: &str = "[station]\nheartbeat = '200ms'";

#[derive(Default)]
struct Log {
    requests: Vec<(String, HeaderMap, Instant)>,
    /// The next request for this path is answered 503, with a `Retry-After` two seconds past the `Date`.
    refuses: Option<&'static str>,
    /// How far the clocks have come apart since the first request.
    drift: Duration,
    /// The station is to look like release 0.1.0, which has no features and refuses a commit's `held`.
    is_first_release: bool,
}

/// A reverse proxy that makes the vouchings in streams count at `rate`.
struct Gateway {
    url: String,
    log: Arc<Mutex<Log>>,
    _task: AbortOnDropHandle<std::io::Result<()>>,
}

impl Gateway {
    async fn to(station: &Server, rate: f64) -> Gateway {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, log) = (format!("http://{}", listener.local_addr().unwrap()), Arc::<Mutex<Log>>::default());
        let (http, own_log) = (station.http(), log.clone());
        let app = axum::Router::new().fallback(move |request| relay(request, http, own_log, rate));
        Gateway {
            url,
            log,
            _task: AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, app).into_future())),
        }
    }

    fn times_of(&self, path: &str) -> Vec<Instant> {
        self.log.lock().requests.iter().filter(|(asked, ..)| asked == path).map(|(.., at)| *at).collect()
    }

    async fn await_drift(&self) {
        eventually("the clocks are far apart", async || self.log.lock().drift > Duration::from_millis(600))
            .await;
    }
}

async fn relay(request: Request, station: Http, log: Arc<Mutex<Log>>, rate: f64) -> Response<Body> {
    let (mut head, body) = request.into_parts();
    let path = head.uri.path().to_owned();
    log.lock().requests.push((path.clone(), head.headers.clone(), Instant::now()));
    if log.lock().refuses.take_if(|refused| *refused == path).is_some() {
        let refusal = Response::builder().status(503).header("date", "Sun, 06 Nov 1994 08:49:37 GMT");
        return refusal.header("retry-after", "Sun, 06 Nov 1994 08:49:39 GMT").body(Body::empty()).unwrap();
    }
    let mut body = to_bytes(body, usize::MAX).await.unwrap();
    let is_first_release = log.lock().is_first_release;
    if is_first_release {
        head.headers.remove("accept-encoding");
        body = String::from_utf8(body.into()).unwrap().replace(r#""held":{"#, r#""held?":{"#).into();
        head.headers.remove("content-length");
    }
    let request = station.request(head.method, &head.uri.to_string()).headers(head.headers);
    let Ok(reply) = request.body(body).send().await else {
        return Response::builder().status(502).body(Body::empty()).unwrap();
    };
    let mut response = Response::builder().status(reply.status());
    *response.headers_mut().unwrap() = reply.headers().clone();
    let is_stream = matches!(&*path, "/v1/events" | "/v1/changes");
    let pass = move |chunk: bytes::Bytes| {
        let mut log = log.lock();
        log.drift =
            log.requests.first().map_or(Duration::ZERO, |(.., at)| at.elapsed().mul_f64((1.0 - rate).abs()));
        if is_first_release && matches!(&*path, "/v1/tables" | "/v1/changes") {
            return String::from_utf8_lossy(&chunk).replace(r#""features""#, r#""xxxxxxxx""#).into();
        }
        if is_stream { rescaled(&String::from_utf8_lossy(&chunk), rate).into() } else { chunk }
    };
    response.body(Body::from_stream(reply.bytes_stream().map(move |chunk| chunk.map(&pass)))).unwrap()
}

fn rescaled(text: &str, rate: f64) -> String {
    let line = |line: &str| {
        let (head, tail) = line.rsplit_once(':').filter(|(head, _)| head.contains("\"vouched"))?;
        let ms: f64 = tail.strip_suffix("}\n")?.parse().ok()?;
        Some(format!("{head}:{}}}\n", (ms * rate).floor()))
    };
    text.split_inclusive('\n').map(|text| line(text).unwrap_or(text.into())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_stay_fresh_beside_a_slow_clock() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let station = Launch::on(&origin).config(QUICK_HEARTBEAT).start().await;
    let gateway = Gateway::to(&station, 0.85).await;
    let device = Device::new(&gateway.url);
    let client = device.open().await;
    client.pin("account", hotcell::Filter::all()).await.unwrap();
    gateway.await_drift().await;
    origin.execute("UPDATE account SET balance = 7").await;
    eventually("the pin is fresh and current", async || {
        let found = client.query::<i64>("SELECT max(balance) FROM account", []).await.unwrap();
        (found.rows, found.freshness) == (vec![7], Freshness::Fresh)
            && client.status().await.unwrap().link == LinkState::Live
    })
    .await;
    let log = gateway.log.lock();
    let mut streams = log.requests.iter().filter(|(path, ..)| path == "/v1/events");
    assert!(streams.any(|(_, headers, _)| headers.contains_key("last-event-id")), "the link is resumed");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edge_stays_live_below_a_slow_clock() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let root = Server::start(&origin).await;
    let gateway = Gateway::to(&root, 0.85).await;
    let edge = Launch::source(&gateway.url).config(QUICK_HEARTBEAT).start().await;
    gateway.await_drift().await;
    eventually("the edge is live", async || edge.http().get("/healthz").await.status == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_request_names_its_sender_and_the_codings_that_it_reads() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let root = Server::start(&origin).await;
    let gateway = Gateway::to(&root, 1.0).await;
    let edge = Launch::source(&gateway.url).start().await;
    edge.http().get("/v1/rows/account/1").await;
    let device = Device::new(&gateway.url);
    device.command(["pin", "account"]).json().await;
    device.command(["sync", "--mode", "broadcast"]).json().await;
    for path in ["/v1/changes", "/v1/read", "/v1/events", "/v1/load", "/v1/reports/current"] {
        assert!(!gateway.times_of(path).is_empty(), "{path}");
    }
    for (path, headers, _) in &gateway.log.lock().requests {
        let header = |name| headers.get(name).map_or("", |value| value.to_str().unwrap());
        assert_eq!(header("user-agent"), concat!("hotcell/", env!("CARGO_PKG_VERSION")), "{path}");
        // With no such header, a proxy may answer in any coding.
        assert!(matches!(header("accept-encoding"), "zstd" | "identity"), "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_after_date_counts_from_the_replys_own_date() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let mut root = Server::start(&origin).await;
    let (for_device, for_edge) = (Gateway::to(&root, 1.0).await, Gateway::to(&root, 1.0).await);
    let device = Device::new(&for_device.url);
    let _followers = (device.open().await, Launch::source(&for_edge.url).start().await);
    let streams = [(&for_device, "/v1/events"), (&for_edge, "/v1/changes")];
    for (gateway, path) in streams {
        *gateway.log.lock() = Log { refuses: Some(path), ..Log::default() };
    }
    root.restart().await;
    for (gateway, path) in streams {
        eventually("it asks again", async || gateway.times_of(path).len() > 1).await;
        // A slow machine only lengthens the gap.
        let times = gateway.times_of(path);
        assert!(times[1] - times[0] >= Duration::from_secs(2), "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_and_an_edge_still_commit_through_a_station_of_the_first_release() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let station = Server::start(&origin).await;
    let gateway = Gateway::to(&station, 1.0).await;
    gateway.log.lock().is_first_release = true;
    let edge = Launch::source(&gateway.url).start().await;
    assert_eq!(edge.http().get("/v1/tables").await.json(200)["features"], serde_json::json!([]));
    for url in [gateway.url.clone(), edge.url()] {
        let device = Device::new(url);
        let client = device.open().await;
        client.pin("account", hotcell::Filter::all()).await.unwrap();
        for _ in 0..2 {
            assert!(client.commit_json(&samples::deposit(1, 5)).await.unwrap().is_committed());
        }
    }
    assert_eq!(origin.integer("SELECT balance FROM account WHERE id = 1").await, 120);
    assert_eq!(gateway.times_of("/v1/commits").len(), 5, "the device asks in vain only once");
}
