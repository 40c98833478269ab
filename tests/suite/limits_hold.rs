//! Each limit, just under and far over, on a station whose memory is capped.

use futures_util::future::join_all;
use reqwest::Method;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value as Json, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

const SCHEMA: &str =
    "CREATE TABLE item (id INTEGER PRIMARY KEY, text TEXT); INSERT INTO item VALUES (1, 'one')";
const ROW: &str = "/v1/tables/item/rows/1";
const BODY_BYTES: usize = 16 << 20;

async fn start(limits: &str) -> (Origin, Server) {
    start_on(Kind::Sqlite, limits).await
}

async fn start_on(kind: Kind, limits: &str) -> (Origin, Server) {
    let origin = Origin::new(kind, SCHEMA).await;
    let config = format!(
        "[auth]\nsecret = \"{SECRET}\"\n[tables.item]\nread = true\nwrite = true\n[limits]\n{limits}"
    );
    // The allocator would otherwise reserve a gigabyte at a time, which the cap counts as used.
    let server = Launch::on(&origin).config(config).env("MIMALLOC_ARENA_RESERVE", "32MiB").start().await;
    cap_memory(&server);
    (origin, server)
}

fn cap_memory(server: &Server) {
    let cap = Rlimit { current: Some(768 << 20), maximum: Some(768 << 20) };
    prlimit(Pid::from_raw(server.process_id() as i32), Resource::Data, cap).unwrap();
}

fn user(server: &Server, name: &str) -> Http {
    server.http().token(&token(json!({"sub": name})))
}

#[track_caller]
fn assert_names(reply: &Reply, status: u16, limit: &str) {
    assert!(reply.json(status)["detail"].as_str().unwrap().contains(limit), "{}", reply.text());
}

/// Sends the start of a request, and no more.
async fn begin(server: &Server, name: &str, head: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.url().trim_start_matches("http://")).await.unwrap();
    let authorization =
        format!(" HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {}\r\n", token(json!({"sub": name})));
    stream.write_all(head.replacen('\n', &authorization, 1).as_bytes()).await.unwrap();
    stream
}

async fn rest_of(mut stream: TcpStream) -> String {
    let mut reply = Vec::new();
    let _ = within("the station hangs up", stream.read_to_end(&mut reply)).await;
    String::from_utf8_lossy(&reply).into_owned()
}

#[tokio::test]
async fn a_body_is_bounded_before_and_after_decompression() {
    let (_origin, server) = start("").await;
    let http = user(&server, "a");
    let padded = |bytes: usize| format!("{{\"rows\":[]}}{}", " ".repeat(bytes - 11)).into_bytes();
    let plain = async |body: Vec<u8>| Reply::to(http.request(Method::POST, "/v1/read").body(body)).await;
    let packed = async |body: Vec<u8>| {
        Reply::to(http.header("content-encoding", "zstd").request(Method::POST, "/v1/read").body(body)).await
    };
    assert_eq!(plain(padded(BODY_BYTES)).await.status, 200);
    assert_names(&plain(padded(BODY_BYTES + 1)).await, 413, "limits.body");
    assert_eq!(packed(zstd::bulk::compress(&padded(BODY_BYTES), 1).unwrap()).await.status, 200);
    let four_gigabytes = zstd::bulk::compress(&vec![b' '; 1 << 20], 1).unwrap().repeat(4_000);
    assert_names(&packed(four_gigabytes).await, 413, "after decompression");
    let endless = begin(&server, "a", "POST /v1/read\ncontent-length: 99999999999\r\n\r\n").await;
    assert!(rest_of(endless).await.starts_with("HTTP/1.1 413"));
}

#[tokio::test]
async fn rows_and_nesting_are_bounded() {
    let (origin, server) = start("commit_time = '1m'").await;
    let http = user(&server, "a");
    let rows = |count: i64| (0..count).map(|key| json!({"table": "item", "key": [key]})).collect::<Json>();
    assert_eq!(http.post("/v1/read", json!({"rows": rows(10_000)})).await.status, 200);
    assert_names(&http.post("/v1/read", json!({"rows": rows(200_000)})).await, 413, "limits.rows");
    assert_eq!(
        http.post("/v1/plan", json!({"transactions": [rows(100_000)], "budget": 10})).await.status,
        200
    );
    assert_names(
        &http.post("/v1/plan", json!({"transactions": [rows(300_000)], "budget": 10})).await,
        413,
        "limits.plan_rows",
    );

    let inserts =
        |count: usize| json!({"writes": vec![json!({"op": "insert", "table": "item", "values": {}}); count]});
    assert_eq!(http.post("/v1/commit", inserts(10_000)).await.status, 200);
    assert_names(&http.post("/v1/commit", inserts(100_000)).await, 413, "limits.rows");
    assert_eq!(origin.integer("SELECT count(*) FROM item").await, 10_001);

    let nested = |depth: usize| json!({"table": "item", "where": format!("{}id = 1{}", "(".repeat(depth), ")".repeat(depth))});
    assert_eq!(http.post("/v1/select", nested(63)).await.status, 200);
    assert_names(&http.post("/v1/select", nested(100_000)).await, 400, "64");
}

#[tokio::test]
async fn a_small_request_cannot_ask_for_a_huge_reply() {
    let (origin, server) = start("").await;
    origin.execute("INSERT INTO item VALUES (2, hex(zeroblob(500000)))").await;
    let rows =
        |count: usize| json!({"latest": true, "rows": vec![json!({"table": "item", "key": [2]}); count]});
    assert_eq!(user(&server, "a").post("/v1/read", rows(10)).await.status, 200);
    assert_names(&user(&server, "a").post("/v1/read", rows(10_000)).await, 413, "in a reply");
    origin.execute("INSERT INTO item SELECT 3, text FROM item WHERE id = 2").await;
    let uncached = json!({"latest": true, "rows": vec![json!({"table": "item", "key": [3]}); 10_000]});
    assert_names(&user(&server, "a").post("/v1/read", uncached).await, 413, "in a reply");

    // A decision cannot be refused, so it leaves the values out instead.
    let writes = vec![json!({"op": "update", "table": "item", "key": [2], "set": {}}); 10_000];
    let reply = user(&server, "a").post("/v1/commit", json!({"writes": writes})).await;
    assert!(reply.status == 200 && reply.body.len() < 80 << 20);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn large_rows_in_postgres_are_not_fetched_all_at_once() {
    let (origin, mut server) = start_on(Kind::Postgres, "filter_time = \"2m\"").await;
    server.kill();
    // More than the station's memory, in a few megabytes on disk.
    let large = "INSERT INTO item VALUES (2, repeat('x', 6500000));
                 INSERT INTO item SELECT generate_series(3, 130), text FROM item WHERE id = 2";
    origin.execute(large).await;
    server.restart().await;
    cap_memory(&server);
    let http = user(&server, "a");
    let rows: Vec<_> = (2..=130).map(|key| json!({"table": "item", "key": [key], "tag": "any"})).collect();
    assert_names(&http.post("/v1/read", json!({"rows": rows})).await, 413, "in a reply");
    let commit = json!({"reads": rows[..45], "writes": [{"op": "delete", "table": "item", "key": [1]}]});
    assert_names(&http.post("/v1/commit", commit).await, 413, "that a commit reads at once");
    let page = http.post("/v1/select", json!({"table": "item"})).await.json(200);
    assert!(page["rows"].as_array().unwrap().len() > 1 && page["cursor"].is_string());
}

#[tokio::test]
async fn links_are_bounded_for_the_station() {
    let (_origin, server) = start("links = 3").await;
    let users = ["a", "b", "c"].map(|name| user(&server, name));
    let mut links = join_all(users.iter().map(Link::open)).await;
    let late = user(&server, "late");
    assert_names(&late.get("/v1/events").await, 503, "(limits.links)");
    assert_eq!(late.get(ROW).await.status, 200);
    links.pop();
    eventually("a link with no connection makes way", async || {
        late.request(Method::GET, "/v1/events").send().await.unwrap().status() == 200
    })
    .await;
    for link in &links {
        assert_ne!(link.hold("item", 1).await["lease_ms"], 0);
    }
}

#[tokio::test]
async fn links_that_fill_their_memory_get_no_more_leases_and_the_longest_queue_goes() {
    let (origin, server) = start("link_memory = \"1MB\"").await;
    let admin = server.http().token(&token(json!({"admin": true})));
    let (mut hoarder, mut modest) =
        (Link::open(&user(&server, "a")).await, Link::open(&user(&server, "b")).await);
    modest.hold("item", 1).await;
    hoarder.pin(1, "item", None).await;
    let rows: Json = (1..=10_000).map(|key| json!({"table": "item", "key": [key]})).collect();
    let reply = hoarder.post("/v1/read", json!({"rows": rows})).await;
    let leased = reply["rows"].as_array().unwrap().iter().filter(|row| row["lease_ms"] != 0).count();
    assert!((500..2_000).contains(&leased), "{leased} leases");
    assert!(admin.metric("link_bytes").await < 1_000_000);

    // Well within limits.link_queue, but not within the memory of all links.
    origin.execute("UPDATE item SET text = hex(zeroblob(500000))").await;
    assert_eq!(hoarder.news().await.name, "reset");
    assert_eq!(modest.told().await, ("confirmation".into(), vec![1]));
    assert_ne!(modest.hold("item", 2).await["lease_ms"], 0);
}

#[tokio::test]
async fn links_and_pins_are_bounded_for_each_user() {
    let (_origin, server) = start("links_per_user = 3\npins_per_link = 3\naffiliations_per_link = 2").await;
    let (a, b) = (user(&server, "a"), user(&server, "b"));
    let mut links = join_all((0..3).map(|_| Link::open(&a))).await;
    for _ in 0..50 {
        assert_names(&a.get("/v1/events").await, 429, "limits.links_per_user");
    }
    links.pop();
    eventually("a link with no connection makes way", async || {
        a.request(Method::GET, "/v1/events").send().await.unwrap().status() == 200
    })
    .await;

    let link = Link::open(&b).await;
    for id in [1, 2, 3, 3] {
        link.pin(id, "item", Some(&format!("id = {id}"))).await;
    }
    let pin = |id: u64| json!({"id": id, "table": "item", "since": link.hello.data["position"]});
    for pins in [vec![pin(4)], (0..10_000).map(pin).collect()] {
        assert_names(
            &b.post("/v1/sync", json!({"link": link.name(), "pins": pins})).await,
            413,
            "limits.pins_per_link",
        );
    }
    let leases = [link.hold("item", 1).await, link.hold("item", 2).await, link.hold("item", 3).await];
    assert_eq!(leases.map(|row| row["lease_ms"] == 0), [false, false, true]);
}

#[tokio::test]
async fn a_flood_is_shed_and_stops_nobody_else() {
    let (_origin, server) = start("requests_per_second = 5").await;
    let flooder = user(&server, "flooder");
    let replies = join_all((0..300).map(|_| flooder.get(ROW))).await;
    assert!(replies.iter().filter(|reply| reply.status == 200).count() >= 5);
    let refused = replies.iter().find(|reply| reply.status != 200).unwrap();
    assert_names(refused, 429, "limits.requests_per_second");
    assert_eq!(refused.header("retry-after"), "1");
    assert_eq!(user(&server, "other").get(ROW).await.status, 200);
}

#[tokio::test]
async fn a_staller_uses_up_only_its_own_share() {
    let (_origin, server) = start("concurrent_requests = 32").await;
    let stall = |_| begin(&server, "staller", "POST /v1/read\ncontent-length: 1000\r\n\r\n{");
    let _stalled = join_all((0..100).map(stall)).await;
    let staller = user(&server, "staller");
    eventually("its share is used up", async || staller.get("/v1/tables").await.status == 429).await;
    assert_eq!(user(&server, "other").post("/v1/read", json!({"rows": []})).await.status, 200);
}

#[tokio::test]
async fn a_slow_sender_is_cut_off() {
    let (_origin, server) = start("request_time = \"500ms\"").await;
    let in_body = begin(&server, "a", "POST /v1/read\ncontent-length: 1000\r\n\r\n{").await;
    let in_head = begin(&server, "a", "POST /v1/read\ncontent-le").await;
    assert!(rest_of(in_body).await.contains("limits.request_time"));
    assert_eq!(rest_of(in_head).await, "");
}

#[tokio::test]
async fn connections_are_bounded() {
    let (_origin, server) = start("connections = 5").await;
    let http = user(&server, "a");
    let links = join_all((0..5).map(|_| Link::open(&http))).await;
    let silent = TcpStream::connect(server.url().trim_start_matches("http://")).await.unwrap();
    assert!(rest_of(silent).await.contains("limits.connections"));
    drop(links);
    eventually("there is room again", async || {
        http.request(Method::GET, ROW).send().await.is_ok_and(|reply| reply.status() == 200)
    })
    .await;
}

#[tokio::test]
async fn a_filter_is_stopped_when_it_runs_too_long() {
    let (origin, server) = start("filter_time = \"100ms\"").await;
    let rows = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 5000) INSERT INTO item SELECT i, hex(zeroblob(200)) FROM n";
    origin.execute(rows).await;
    let slow = (0..500).map(|index| format!("text LIKE '%0%0%x{index}'")).collect::<Vec<_>>().join(" OR ");
    let http = user(&server, "a");
    assert_eq!(
        http.post("/v1/select", json!({"table": "item", "where": slow})).await.json(422)["code"],
        "too_slow"
    );
    let commit = json!({"selections": [{"table": "item", "where": slow, "tag": "any"}], "writes": []});
    assert_eq!(http.post("/v1/commit", commit).await.json(422)["code"], "too_slow");
    assert_eq!(http.post("/v1/select", json!({"table": "item", "where": "id = 1"})).await.status, 200);
}

#[tokio::test]
async fn selections_that_fill_their_memory_leave_room_for_rules() {
    let origin = Origin::new(Kind::Sqlite, SCHEMA).await;
    let rule = "[tables.item]\nread = \"id IN (SELECT id FROM item WHERE text = :sub)\"";
    let config = format!("[auth]\nsecret = \"{SECRET}\"\n{rule}\n[limits]\nselection_memory = \"1MB\"");
    let server = Launch::on(&origin).config(config).start().await;
    let link = Link::open(&user(&server, "hoarder")).await;
    let mut refusal = None;
    for id in 0..200 {
        let (filter, params) = (format!("id > {id} AND text <> ?"), ["x".repeat(5_000)]);
        let pin = json!({"id": id, "table": "item", "where": filter, "params": params, "since": link.hello.data["position"]});
        let reply = link.http.post("/v1/sync", json!({"link": link.name(), "pins": [pin]})).await;
        refusal = refusal.or((reply.status != 200).then_some((id, reply)));
    }
    let (taken, refusal) = refusal.unwrap();
    assert!(taken > 20);
    assert_names(&refusal, 503, "limits.selection_memory");
    assert_eq!(user(&server, "one").get(ROW).await.status, 200);
    origin.execute("INSERT INTO item VALUES (2, 'two')").await;
    let page =
        user(&server, "two").post("/v1/select", json!({"table": "item", "latest": true})).await.json(200);
    assert_eq!(json!([page["rows"][0]["key"], page["rows"][1], page["lease_ms"]]), json!([[2], null, 0]));
}

#[tokio::test]
async fn a_bulk_change_to_what_many_have_pinned_has_them_sync_and_resets_none() {
    let (origin, server) = start("").await;
    let mut links = Vec::new();
    for number in 0..200 {
        let link = Link::open(&user(&server, &format!("user {number}"))).await;
        link.pin(1, "item", None).await;
        links.push(link);
    }
    let many = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 15000)
                INSERT INTO item SELECT i, 'bulk' FROM n";
    origin.execute(many).await;
    for link in &mut links {
        let event = link.news().await;
        assert_eq!(
            json!([event.name, event.data["tables"], event.data["rows"]]),
            json!(["confirmation", ["item"], []])
        );
    }
}

#[tokio::test]
async fn pins_that_would_each_look_through_a_long_history_are_compared_instead() {
    let (origin, server) = start("").await;
    let link = Link::open(&user(&server, "a")).await;
    let many = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 60000)
                INSERT INTO item SELECT i, 'bulk' FROM n";
    origin.execute(many).await;
    let since = &link.hello.data["position"];
    let pins: Vec<Json> = (0..1_000).map(|id| json!({"id": id, "table": "item", "since": since})).collect();
    link.http.post("/v1/read", json!({"rows": [], "latest": true})).await.json(200);
    let reply = link.http.post("/v1/sync", json!({"pins": pins})).await.json(200);
    assert!(reply["pins"].as_array().unwrap().iter().all(|pin| pin["compare"] == true));
}

#[tokio::test]
async fn a_costly_pattern_is_left_to_the_origin_and_stalls_no_change() {
    let (origin, server) = start("").await;
    let mut link = Link::open(&user(&server, "a")).await;
    let costly = vec![format!("text LIKE '%{}x%'", "0".repeat(900)); 100].join(" OR ");
    link.post("/v1/select", json!({"table": "item", "where": costly, "id": 1})).await;
    origin.execute("INSERT INTO item VALUES (2, hex(zeroblob(5000000)))").await;
    assert_eq!(link.news().await.data["selections"], json!([1]));
}

#[tokio::test]
async fn rejections_keep_little_in_the_origin_and_none_for_a_reader() {
    let (origin, server) = start("").await;
    let read = json!({"table": "item", "key": ["k".repeat(1 << 20)], "tag": "stale"});
    let commit = |seq: u64| json!({"client": "c", "seq": seq, "reads": [read], "writes": [{"op": "delete", "table": "item", "key": [1]}]});
    for _ in 0..2 {
        assert_eq!(user(&server, "a").post("/v1/commit", commit(1)).await.status, 409);
    }
    let read_only = Launch::on(&origin).args(["--read-only"]).start().await;
    assert_ne!(read_only.http().post("/v1/commit", commit(2)).await.status, 200);
    assert_eq!(origin.integer("SELECT count(*) FROM _hotcell_outcomes").await, 1);
    assert!(origin.integer("SELECT length(outcome) FROM _hotcell_outcomes").await < 4_000);
}

#[tokio::test]
async fn every_list_counts_toward_a_limit() {
    let (_origin, server) = start("rows = 100\nselection_memory = \"20MB\"").await;
    let http = server.http().token(&token(json!({"admin": true})));
    let since = http.post("/v1/read", json!({"rows": []})).await.json(200)["position"].clone();
    let packed = |bytes: Vec<u8>| base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes);
    let wide = json!({"table": "item", "key": vec![1; 5_000]});
    let params = json!({"table": "item", "where": "id = ?30000", "params": vec![1; 30_000]});
    let order = json!({"table": "item", "order": vec!["id"; 33]});
    let with = |selection: &Json, more: Json| {
        let mut all = selection.clone();
        all.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        all
    };
    let pins = |count: usize, selection: &dyn Fn(usize) -> Json| {
        let pin = |id: usize| with(&selection(id), json!({"id": id, "since": since}));
        json!({"pins": (0..count).map(pin).collect::<Json>()})
    };
    let held = |table: &str, keys: usize| json!({"table": table, "keys": packed(vec![1; keys + 1])});
    let repeated = |_| json!({"table": "item", "where": vec!["text = ?1"; 1_000].join(" OR "), "params": ["x".repeat(8_000)]});
    let subqueries = |pin: usize| {
        let one = |index: usize| format!("id IN (SELECT id FROM item WHERE id = {})", pin * 64 + index);
        json!({"table": "item", "where": (0..64).map(one).collect::<Vec<_>>().join(" OR ")})
    };
    let mut cases = vec![
        ("read", json!({"rows": [wide]}), "values in a key"),
        ("load", json!({"table": "item", "after_key": wide["key"]}), "values in a key"),
        ("plan", json!({"transactions": [[wide]], "budget": 1}), "values in a key"),
        ("plan", json!({"transactions": [], "budget": 1, "held": [wide]}), "values in a key"),
        ("hot", json!({"transactions": [[wide]]}), "values in a key"),
        ("hot", json!({"transactions": vec![json!([]); 101]}), "limits.rows"),
        ("release", json!({"link": "0", "rows": [wide]}), "values in a key"),
        ("release", json!({"link": "0", "turns": [wide]}), "values in a key"),
        ("release", json!({"link": "0", "ids": vec![1; 101]}), "limits.rows"),
        ("history", json!({"since": since, "tables": vec!["item"; 101], "limit": 1}), "limits.rows"),
        ("compare", json!({"table": "item", "digests": packed(vec![0; 8 * (1 << 20) + 8])}), "digests"),
        ("sync", json!({"held": [held("item", 101)]}), "limits.rows"),
        ("sync", json!({"held": [held("item", 60), held("item", 60)]}), "limits.rows"),
        ("sync", json!({"held": [held("gone", 101)]}), "limits.rows"),
        ("sync", json!({"held": vec![held("item", 0); 101]}), "limits.rows"),
        ("sync", pins(10, &repeated), "limits.selection_memory"),
        ("sync", pins(160, &subqueries), "subqueries"),
    ];
    for (selection, limit) in [(&params, "parameters"), (&order, "columns in an order")] {
        let body = with(selection, json!({"digests": packed(vec![0; 8])}));
        cases.extend(["select", "count", "load", "compare"].map(|route| (route, body.clone(), limit)));
        cases.push(("sync", pins(1, &|_| selection.clone()), limit));
    }
    let mut passed = Vec::new();
    for (route, body, limit) in cases {
        let reply = http.post(&format!("/v1/{route}"), body).await;
        let is_refused = reply.status == 413 && reply.text().contains(limit);
        passed.extend((!is_refused).then(|| format!("{route}, {limit}: {}", reply.status)));
    }
    assert_eq!(passed, [""; 0]);
}

#[tokio::test]
async fn the_slow_pins_of_one_sync_take_turns_and_end_with_it() {
    let (origin, server) = start("filter_time = \"1s\"").await;
    let rows = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)
                INSERT INTO item SELECT i, hex(zeroblob(1000)) FROM n";
    origin.execute(rows).await;
    let (http, admin) = (user(&server, "a"), server.http().token(&token(json!({"admin": true}))));
    let since =
        http.post("/v1/read", json!({"rows": [], "latest": true})).await.json(200)["position"].clone();
    let slow = |id: u64| json!({"id": id, "table": "item", "where": format!("text LIKE '%{}x{id}'", "0".repeat(900)), "since": since});
    // Together they would keep every reader busy for minutes.
    let pins: Json = (0..1_000).map(slow).collect();
    assert_eq!(http.post("/v1/sync", json!({"pins": pins})).await.json(422)["code"], "too_slow");
    eventually_eq("no scan is left", 0, async || admin.metric("selections").await).await;
    let other = Link::open(&user(&server, "b")).await;
    assert_eq!(other.pin(1, "item", Some("id = 1")).await["freshness"], "fresh");
}

#[tokio::test]
async fn a_wide_pin_that_is_costly_to_test_is_compared_instead() {
    let (origin, server) = start("filter_time = \"2m\"").await;
    let fill = |from: u32, to: u32, text: &str| {
        format!(
            "WITH RECURSIVE n(i) AS (SELECT {from} UNION ALL SELECT i + 1 FROM n WHERE i < {to})
             INSERT INTO item SELECT i, {text} FROM n"
        )
    };
    let http = user(&server, "a");
    let latest = async || http.post("/v1/read", json!({"rows": [], "latest": true})).await.json(200);
    origin.execute(&fill(2, 30_000, "''")).await;
    let since = latest().await["position"].clone();
    origin.execute(&fill(30_001, 33_000, "hex(zeroblob(500))")).await;
    latest().await;
    let costly = format!("id <= 30000 OR text LIKE '%{}x%'", "0".repeat(100));
    let pin = |id: u64| json!({"id": id, "table": "item", "where": costly, "since": since});
    let reply = http.post("/v1/sync", json!({"pins": (0..10).map(pin).collect::<Json>()})).await.json(200);
    assert_eq!(reply["pins"][9]["compare"], true);
}

#[tokio::test]
async fn a_row_that_a_request_repeats_meets_its_rule_once() {
    let origin = Origin::new(Kind::Sqlite, SCHEMA).await;
    origin.execute("UPDATE item SET text = hex(zeroblob(40000))").await;
    let config = format!("[auth]\nsecret = \"{SECRET}\"\n[tables.item]\nread = \"text NOT LIKE '%secret%'\"");
    let server = Launch::on(&origin).config(config).start().await;
    // Tested for each copy, it would keep the station's lock for minutes.
    let held = vec![json!({"table": "item", "key": [1], "tag": "any"}); 100_000];
    let plan = json!({"transactions": [], "budget": 1, "held": held});
    assert_eq!(user(&server, "a").post("/v1/plan", plan).await.status, 200);
}
