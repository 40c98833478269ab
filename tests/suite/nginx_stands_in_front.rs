//! deploy/nginx.conf, in a real nginx, before a real station.

use std::process::{Child, Command};
use std::time::Instant;

use futures_util::{StreamExt, stream};
use hotcell::{Client, Freshness, Mode, Record, Value};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

const CA: &[u8] = include_bytes!("../keys/ca.pem");
const NOTES: &str = "CREATE TABLE note (id INTEGER PRIMARY KEY, body TEXT);
    INSERT INTO note VALUES (1, 'first');
    CREATE TABLE file (path TEXT NOT NULL PRIMARY KEY);
    INSERT INTO file VALUES ('a/b c');";

struct Nginx {
    process: Child,
    folder: TempDir,
    url: String,
}

impl Nginx {
    /// Changes only addresses, names and paths in the shipped file.
    async fn before(station: &Server) -> Nginx {
        let folder = TempDir::new().unwrap();
        let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (here, keys) = (folder.path().display(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/keys"));
        let mut site = include_str!("../../deploy/nginx.conf").to_owned();
        for (shipped, own) in [
            ("listen 443", format!("listen {address}")),
            ("127.0.0.1:7400", station.url().replace("http://", "")),
            ("/var/lib/nginx/hotcell", format!("{here}/cache")),
            ("/etc/hotcell/fullchain.pem", format!("{keys}/first.pem")),
            ("/etc/hotcell/key.pem", format!("{keys}/first.key")),
        ] {
            assert!(site.contains(shipped), "deploy/nginx.conf no longer has {shipped}");
            site = site.replace(shipped, &own);
        }
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {here}/{kind};"))
            .concat();
        // `user` lets the workers into the private folder when the tests run as root. gzip is on as in Debian.
        let whole = format!(
            "user root; daemon off; pid {here}/pid; worker_processes 2; worker_rlimit_nofile 8192;
             events {{ worker_connections 8192; }}
             http {{
                 {temporary} gzip on; gzip_types *;
                 log_format brief '$uri $upstream_cache_status'; access_log {here}/access brief;
                 {site}
             }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), whole).unwrap();
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c"]).arg(folder.path().join("nginx.conf"));
        let process = command.spawn().expect("nginx is missing; run: apt-get install nginx");
        let mut nginx = Nginx { process, folder, url: format!("https://{address}") };
        eventually("nginx listens", async || {
            assert_eq!(nginx.process.try_wait().unwrap(), None, "nginx refused its configuration");
            tokio::net::TcpStream::connect(address).await.is_ok()
        })
        .await;
        nginx
    }

    fn http(&self) -> Http {
        Http::trusting(&self.url, CA)
    }

    /// The path and the cache's verdict of each request so far.
    fn requests(&self) -> Vec<String> {
        let log = std::fs::read_to_string(self.folder.path().join("access")).unwrap();
        log.split_inclusive('\n').filter_map(|line| Some(line.strip_suffix('\n')?.to_owned())).collect()
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        // Not SIGKILL, which would leave the workers running.
        let _ = kill_process(Pid::from_child(&self.process), Signal::TERM);
        let _ = self.process.wait();
    }
}

async fn station(origin: &Origin, more: &str) -> Server {
    let rules = "[tables.note]\nread = true\nwrite = true\nbroadcast = true\n[tables.file]\nread = true";
    Launch::on(origin).config(format!("[auth]\nsecret = '{SECRET}'\n{rules}\n{more}")).start().await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx"]
async fn a_thousand_idle_broadcast_clients_cost_the_station_a_request_a_period() {
    const CLIENTS: usize = 1_000;
    const PERIOD_S: u64 = 5;
    const ROUNDS: usize = 4;
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let station = station(&origin, &format!("[reports]\nperiod = '{PERIOD_S}s'")).await;
    let (nginx, operator) =
        (Nginx::before(&station).await, station.http().token(&token(json!({"admin": true}))));

    let open = async |user: usize| {
        let device = Device::new(&nginx.url);
        let builder = device.builder().mode(Mode::Broadcast).root_certificates(CA);
        let client = builder.token(token(json!({"sub": user}))).open().await.unwrap();
        assert_eq!(client.get::<Record>("note", 1).await.unwrap().freshness, Freshness::Fresh);
        (client, device)
    };
    let clients: Vec<(Client, Device)> = stream::iter(0..CLIENTS).map(open).buffered(8).collect().await;
    // Whatever follows a client's first read is over once all have read another report.
    let await_rounds = async |rounds: usize| {
        let mut targets = Vec::new();
        for (client, _) in &clients {
            targets.push(client.status().await.unwrap().counters.requests + rounds as u64);
        }
        for ((client, _), target) in clients.iter().zip(targets) {
            let has_read = async || client.status().await.unwrap().counters.requests >= target;
            eventually("the client reads reports", has_read).await;
        }
    };
    await_rounds(1).await;

    let (began, logged) = (Instant::now(), nginx.requests().len());
    let before = operator.metric("report_requests").await;
    await_rounds(ROUNDS).await;
    let at_station = operator.metric("report_requests").await - before;
    let (requests, periods) = (nginx.requests().split_off(logged), began.elapsed().as_secs() / PERIOD_S + 1);
    println!("{} requests in {:.1?}; {at_station} reached the station", requests.len(), began.elapsed());

    assert!(requests.len() >= CLIENTS * (ROUNDS - 1), "only {} requests were made", requests.len());
    assert_eq!(requests.iter().find(|request| !request.starts_with("/v1/reports/current ")), None);
    assert!((2..=periods + 2).contains(&at_station), "{at_station} requests in {periods} periods");
    assert_eq!(operator.metric("links").await, 0);

    origin.execute("UPDATE note SET body = 'second'").await;
    let body = async || clients[0].0.get::<Record>("note", 1).await.unwrap().value.unwrap()["body"].clone();
    eventually_eq("a change gets through the cache", Value::from("second"), body).await;
    stream::iter(&clients).for_each_concurrent(8, |(client, _)| client.close()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx"]
async fn events_pass_through_as_they_happen() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    // Heartbeats this rare never fill a buffer, so an event that was held back would not arrive at all.
    let station = station(&origin, "[station]\nheartbeat = '30s'").await;
    let nginx = Nginx::before(&station).await;
    let ana = token(json!({"sub": "ana"}));
    let mut link = Link::open(&nginx.http().token(&ana).header("accept-encoding", "gzip")).await;
    link.hold("note", 1).await;
    let device = Device::new(&nginx.url);
    let client = device.builder().root_certificates(CA).token(ana).open().await.unwrap();
    let mut watched = client.watch_row::<(i64, String)>("note", 1);
    let mut next =
        async || within("the watch yields", watched.next()).await.unwrap().unwrap().value.unwrap().1;
    assert_eq!(next().await, "first");

    origin.execute("UPDATE note SET body = 'second'").await;
    assert_eq!(link.told().await, ("confirmation".into(), vec![1]));
    assert_eq!(next().await, "second");
    client.close().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx"]
async fn requests_and_replies_arrive_as_they_were_sent() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let station = station(&origin, "").await;
    let nginx = Nginx::before(&station).await;
    let http = nginx.http().token(&token(json!({"sub": "ana", "padding": "x".repeat(20_000)})));

    assert_eq!(http.get("/v1/tables/file/rows/a%2Fb%20c").await.json(200)["key"], json!(["a/b c"]));
    nginx.http().get("/v1/tables/file/rows/a%2Fb%20c").await.json(401);

    let large = json!({"op": "update", "table": "note", "key": [1], "set": {"body": "x".repeat(2 << 20)}});
    http.post("/v1/commit", json!({"writes": [large]})).await.json(200);
    for (accepted, given) in [("zstd", "zstd"), ("gzip", "gzip"), ("br", "")] {
        let reply =
            http.header("accept-encoding", accepted).post("/v1/select", json!({"table": "note"})).await;
        assert_eq!((reply.status, reply.header("content-encoding")), (200, given));
    }
    assert!(nginx.http().get("/").await.header("content-security-policy").contains("default-src 'none'"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx"]
async fn a_station_without_auth_is_not_opened_to_the_world() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let station = Server::start(&origin).await;
    let nginx = Nginx::before(&station).await;
    for path in ["/v1/tables/note/rows/1", "/v1/status"] {
        assert_eq!(nginx.http().header("host", "localhost").get(path).await.json(403)["code"], "forbidden");
    }
}
