//! A client gets only what its token allows, on every route and event, at a root and at an edge.

use std::sync::Arc;

use base64::Engine;
use parking_lot::Mutex;
use serde_json::{Value as Json, json};

use crate::support::*;

const USERS: [i64; 3] = [1, 2, 3];
const NOTES: i64 = 12;
const SCHEMA: &str = "
    CREATE TABLE note (id INTEGER PRIMARY KEY, owner INTEGER, text TEXT UNIQUE, audit TEXT, score INTEGER DEFAULT 0);
    CREATE TABLE remark (id INTEGER PRIMARY KEY, note INTEGER, text TEXT);
    CREATE TABLE vault (id INTEGER PRIMARY KEY, text TEXT);
    INSERT INTO vault VALUES (1, 'for-nobody');";
const RULES: &str = r#"
    [tables.note]
    read = "owner = :sub"
    write = "owner = :sub"
    hide = ["audit"]
    readonly = ["score"]
    [tables.remark]
    read = "note IN (SELECT id FROM note WHERE owner = :sub)"
    write = "note IN (SELECT id FROM note WHERE owner = :sub)""#;

on_every_origin!(
    no_marker_reaches_the_wrong_user,
    a_forbidden_row_looks_absent_and_its_changes_are_silent,
    writes_obey_the_rules_before_and_after,
    a_row_that_becomes_forbidden_is_taken_back_at_once,
);

fn owner_of(note: i64) -> i64 {
    note % 3 + 1
}

struct Site {
    server: Server,
    origin: Origin,
    root: Option<Server>,
}

impl Site {
    async fn start(kind: Kind) -> Site {
        let origin = Origin::new(if kind == Kind::Edge { Kind::Sqlite } else { kind }, SCHEMA).await;
        for id in 1..=NOTES {
            let owner = owner_of(id);
            let note =
                format!("INSERT INTO note VALUES ({id}, {owner}, 'for-{owner} {id}', 'for-nobody', 0)");
            origin.execute(&format!("{note}; INSERT INTO remark VALUES ({id}, {id}, 'for-{owner}')")).await;
        }
        let auth = format!("[auth]\nsecret = \"{SECRET}\"\n[reports]\nperiod = \"100ms\"\n");
        let root = Launch::on(&origin).config(format!("{auth}{RULES}")).start().await;
        match kind {
            Kind::Edge => Site {
                server: Launch::source(root.url()).config(auth).start().await,
                origin,
                root: Some(root),
            },
            _ => Site { server: root, origin, root: None },
        }
    }

    fn user(&self, user: i64) -> Http {
        self.server.http().token(&token(json!({"sub": user.to_string()})))
    }

    /// Changes the origin, and waits until the station has heard of it.
    async fn change(&self, sql: &str) {
        self.origin.execute(sql).await;
        self.user(1).post("/v1/read", json!({"rows": [], "latest": true})).await.json(200);
    }
}

/// A request for any route, about anybody's rows.
fn any_request(
    random: &mut fastrand::Rng,
    user: i64,
    links: &[Json],
    position: &Json,
) -> (String, Option<Json>) {
    let (table, key) = (["note", "note", "remark", "vault"][random.usize(..4)], random.i64(1..=NOTES));
    let (row, link) = (json!({"table": table, "key": [key]}), &links[random.usize(..links.len())]);
    let filters = [
        "id > 0",
        "audit LIKE 'for%'",
        "id IN (SELECT id FROM note)",
        "id IN (SELECT id FROM vault)",
        "owner <> 0",
    ];
    let (filter, order) =
        (filters[random.usize(..filters.len())], ["id", "text", "audit"][random.usize(..3)]);
    let selection = json!({"table": table, "where": filter});
    let (client, seq) = ("shared", random.u64(1..40));
    let commit = |reads: Json, write: Json| json!({"client": client, "seq": seq, "link": link, "reads": reads, "writes": [write]});
    let update = json!({"op": "update", "table": table, "key": [key], "set": {"text": format!("for-{user} {}", random.u32(..))}});
    let packed = |bytes: &[u8]| base64::engine::general_purpose::STANDARD.encode(bytes);
    let post = |route: &str, body: Json| (format!("/v1/{route}"), Some(body));
    match random.usize(..14) {
        0 => (format!("/v1/tables/{table}/rows/{key}"), None),
        1 => (format!("/v1/quintuples/{table}/{key}"), None),
        2 => (
            [
                "/v1/tables",
                "/v1/hot",
                "/v1/reports/current",
                "/v1/quintuples",
                "/v1/status",
                "/metrics",
                "/v1/changes",
                "/",
            ][random.usize(..8)]
            .into(),
            None,
        ),
        3 => post(
            "read",
            json!({"rows": [{"table": table, "key": [key], "watch": random.bool()}], "link": link}),
        ),
        4 => {
            post("select", json!({"table": table, "where": filter, "order": order, "limit": 2, "link": link}))
        }
        5 => post("commit", commit(json!([{"table": table, "key": [key], "tag": "stale"}]), update)),
        6 | 7 => post("commit", commit(json!([]), update)),
        8 => post(
            "commit",
            commit(json!([]), json!({"op": "insert", "table": table, "values": {"id": key, "text": "new"}})),
        ),
        9 => post(
            "plan",
            json!({"transactions": [[row]], "budget": 1, "held": [{"table": table, "key": [key], "tag": "stale"}]}),
        ),
        10 => post("load", selection),
        11 => post("compare", json!({"table": table, "where": filter, "digests": packed(&[1; 8])})),
        12 => post("history", json!({"since": position, "tables": [table], "limit": 100})),
        _ => {
            let (pin, held) = (
                json!({"id": key, "table": table, "where": filter, "since": position}),
                packed(&[1, 2 * key as u8]),
            );
            post(
                "sync",
                json!({"link": link, "since": position, "pins": [pin], "held": [{"table": table, "keys": held}]}),
            )
        }
    }
}

/// A load's pages are compressed, so a marker would not show in its bytes.
fn readable(reply: &Reply) -> String {
    let (mut frames, mut text) = (&reply.body[..], reply.text());
    while reply.header("content-type").contains("load")
        && let Some(([_, length @ ..], rest)) = frames.split_first_chunk::<5>()
    {
        let body;
        (body, frames) = rest.split_at(u32::from_le_bytes(*length) as usize);
        text += &String::from_utf8_lossy(&zstd::decode_all(body).unwrap_or_default());
    }
    format!("{:?}{text}", reply.headers)
}

async fn no_marker_reaches_the_wrong_user(kind: Kind) {
    let site = Site::start(kind).await;
    let received: Vec<Arc<Mutex<String>>> = USERS.map(|_| Arc::default()).into();
    let (mut links, mut position) = (Vec::new(), Json::Null);
    for (user, received) in USERS.into_iter().zip(received.clone()) {
        let mut link = Link::open(&site.user(user)).await;
        link.post("/v1/read", json!({"rows": [{"table": "note", "key": [100 + user], "watch": true}]})).await;
        links.push(link.name());
        position = link.hello.data["position"].clone();
        tokio::spawn(async move {
            while let Some(event) = link.events.next().await {
                *received.lock() += &event.data.to_string();
            }
        });
    }
    let (mut random, users) = (fastrand::Rng::with_seed(9), USERS.map(|user| site.user(user)));
    for step in 0..600 {
        let index = random.usize(..USERS.len());
        let reply = match any_request(&mut random, USERS[index], &links, &position) {
            (path, Some(body)) => users[index].post(&path, body).await,
            (path, None) => users[index].get(&path).await,
        };
        assert!(reply.status < 500, "{}", reply.text());
        assert!(
            reply.header("cache-control").contains("no-") || !reply.header("content-type").contains("json")
        );
        *received[index].lock() += &readable(&reply);
        if step % 20 == 0 {
            let id = random.i64(1..=NOTES);
            let text = format!("'for-{} outside {step}'", owner_of(id));
            site.origin.execute(&format!("UPDATE note SET text = {text} WHERE id = {id}; UPDATE remark SET text = {text} WHERE id = {id}")).await;
        }
    }
    site.origin.execute("INSERT INTO note (id, owner, text) VALUES (101, 1, 'end 1'), (102, 2, 'end 2'), (103, 3, 'end 3')").await;
    for (user, received) in USERS.into_iter().zip(received) {
        eventually("the last event arrives", async || received.lock().contains(&format!("end {user}"))).await;
        let received = received.lock();
        assert!(received.contains(&format!("for-{user} outside")));
        for marker in ["1", "2", "3", "nobody"].into_iter().filter(|other| *other != user.to_string()) {
            let found = received.find(&format!("for-{marker}"));
            assert_eq!(found.map(|at| &received[at.saturating_sub(300)..at + 10]), None, "user {user}");
        }
    }
}

async fn a_forbidden_row_looks_absent_and_its_changes_are_silent(kind: Kind) {
    let site = Site::start(kind).await;
    site.change("UPDATE note SET score = 1").await;
    let (own, forbidden, absent) = (3, 1, 99);
    let mut link = Link::open(&site.user(1)).await;
    let mut seen = Vec::new();
    for key in [forbidden, absent] {
        let mut row = link.hold("note", key).await;
        (row["key"], row["lifetime_ms"]) = (Json::Null, Json::Null);
        let update =
            json!({"writes": [{"op": "update", "table": "note", "key": [key], "set": {"text": "mine"}}]});
        let refusal = link.http.post("/v1/commit", update).await.json(409);
        seen.push((row, refusal["code"].clone(), refusal["rows"][0]["tag"].clone()));
    }
    assert_eq!(seen[0], seen[1]);
    assert_eq!(
        link.http.get("/v1/tables/vault/rows/1").await.status,
        link.http.get("/v1/tables/nothing/rows/1").await.status
    );
    let before = link.hold("note", own).await;
    assert_eq!(before["values"].get("audit"), None);

    let update =
        json!({"writes": [{"op": "update", "table": "note", "key": [forbidden], "set": {"text": "theirs"}}]});
    site.user(2).post("/v1/commit", update).await.json(200);
    site.change("UPDATE note SET audit = 'changed'").await;
    assert_eq!(link.hold("note", own).await["tag"], before["tag"]);
    site.change(&format!("UPDATE note SET score = 2 WHERE id IN ({own}, {forbidden})")).await;
    assert_eq!(link.told().await, ("confirmation".into(), vec![own]));

    // Another user can neither resume the link nor take leases on it.
    let thief = Link::open(&site.user(2).header("last-event-id", &link.hello.id)).await;
    assert_ne!(thief.name(), link.name());
    let read = json!({"rows": [{"table": "note", "key": [forbidden]}], "link": link.name()});
    assert_eq!(thief.http.post("/v1/read", read).await.json(200).get("event"), None);
    assert_eq!(thief.http.post("/v1/release", json!({"link": link.name(), "close": true})).await.status, 404);
}

async fn writes_obey_the_rules_before_and_after(kind: Kind) {
    let site = Site::start(kind).await;
    let write = |write: Json| json!({"writes": [write]});
    let set = |set: Json| write(json!({"op": "update", "table": "note", "key": [3], "set": set}));
    let refused = [
        set(json!({"owner": 2})),
        set(json!({"score": 9})),
        set(json!({"audit": "forged"})),
        write(json!({"op": "insert", "table": "note", "values": {"id": 50, "owner": 2}})),
        write(json!({"op": "insert", "table": "remark", "values": {"id": 50, "note": 1}})),
        write(json!({"op": "delete", "table": "vault", "key": [1]})),
        json!({"on_behalf_of": {"admin": true}, "writes": [{"op": "delete", "table": "vault", "key": [1]}]}),
    ];
    for commit in refused {
        let reply = site.user(1).post("/v1/commit", commit.clone()).await;
        assert!([400, 403].contains(&reply.status), "{commit}: {}", reply.text());
    }
    site.user(1).post("/v1/commit", write(json!({"op": "delete", "table": "note", "key": [1]}))).await;
    let whole = "SELECT (SELECT sum(owner + score) FROM note) + (SELECT count(*) FROM remark) + (SELECT count(*) FROM vault)";
    assert_eq!(site.origin.integer(whole).await, 24 + NOTES + 1);

    assert_eq!(site.user(1).post("/v1/commit", set(json!({"text": "allowed"}))).await.status, 200);
    let admin = site.server.http().token(&token(json!({"admin": true})));
    assert_eq!(
        admin.post("/v1/commit", set(json!({"owner": 2}))).await.json(200)["rows"][0]["values"]["audit"],
        "for-nobody"
    );
    for route in ["/metrics", "/v1/status", "/v1/quintuples"] {
        let statuses =
            [site.server.http().get(route).await, site.user(1).get(route).await, admin.get(route).await];
        assert_eq!(statuses.map(|reply| reply.status), [401, 403, 200]);
    }
}

async fn a_row_that_becomes_forbidden_is_taken_back_at_once(kind: Kind) {
    let site = Site::start(kind).await;
    let mut link = Link::open(&site.user(1)).await;
    assert_eq!(link.hold("remark", 3).await["values"]["text"], "for-1");
    let absent = link.hold("remark", 1).await;
    site.origin.execute("UPDATE note SET owner = 2 WHERE id = 3").await;
    let row = link.news().await.data["rows"][0].clone();
    assert_eq!((&row["key"], &row["tag"], &row["values"]), (&json!([3]), &absent["tag"], &Json::Null));
    site.origin.execute("UPDATE note SET owner = 1 WHERE id = 1").await;
    assert_eq!(link.told().await, ("confirmation".into(), vec![1]));
}

#[tokio::test]
async fn a_link_ends_with_its_token_and_no_token_is_logged() {
    let origin = Origin::new(Kind::Sqlite, SCHEMA).await;
    let config = format!("[auth]\nsecret = \"{SECRET}\"\n[station]\nheartbeat = \"200ms\"\n{RULES}");
    let server = Launch::on(&origin).config(config).start().await;
    let short = token(json!({"sub": "1", "exp": unix_seconds() + 4}));
    let http = server.http().token(&short);
    let mut link = Link::open(&http).await;
    assert_eq!(link.news().await.data["reason"], "the token expired");
    assert_eq!(http.get("/v1/tables/note/rows/1").await.header("www-authenticate"), "Bearer");
    assert!(!server.log().contains(&short) && !server.log().contains(SECRET));
}

#[tokio::test]
async fn a_rule_that_does_not_fit_stops_the_start_and_one_that_breaks_later_denies() {
    let site = Site::start(Kind::Sqlite).await;
    let misfit = format!("[auth]\nsecret = \"{SECRET}\"\n[tables.note]\nread = \"ownr = :sub\"");
    let log = Launch::on(&site.origin).config(misfit).try_start().await.err().unwrap();
    assert!(log.contains("line 4") && log.contains("ownr"), "{log}");
    assert!(Launch::source(site.server.url()).try_start().await.err().unwrap().contains("upstream.token"));

    assert_eq!(site.user(1).get("/v1/tables/note/rows/3").await.status, 200);
    site.change("ALTER TABLE note RENAME COLUMN owner TO author").await;
    assert_eq!(site.user(1).get("/v1/tables/note/rows/3").await.status, 404);
    assert_eq!(site.user(1).get("/v1/tables/remark/rows/3").await.status, 404);
}

#[tokio::test]
async fn an_edge_denies_all_when_its_root_comes_back_without_rules() {
    let mut site = Site::start(Kind::Edge).await;
    assert_eq!(site.user(1).get("/v1/tables/note/rows/3").await.status, 200);
    site.root.as_mut().unwrap().launch = Launch::on(&site.origin);
    site.root.as_mut().unwrap().restart().await;
    eventually("the edge denies", async || site.user(1).get("/v1/tables/note/rows/3").await.status == 403)
        .await;
    assert_eq!(site.user(1).get("/v1/tables/vault/rows/1").await.status, 403);
}

#[tokio::test]
async fn a_cut_off_edge_tells_its_clients_no_address() {
    let origin = Origin::new(Kind::Edge, samples::BANK).await;
    let proxy = Proxy::to(origin.source()).await;
    let edge = Launch::source(proxy.url()).start().await;
    // The first fails single requests while the feed lives.
    for fault in [Fault::DropReplies("POST"), Fault::Portal("POST"), Fault::Cut] {
        proxy.set(fault);
        if fault == Fault::Cut {
            eventually("the edge is cut off", async || edge.http().get("/healthz").await.status == 503).await;
        }
        assert_only_the_log_names("127.0.0.1", &edge).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_station_cut_off_from_postgres_tells_its_clients_no_address() {
    let origin = Origin::new(Kind::Postgres, samples::BANK).await;
    let mut url = reqwest::Url::parse(&origin.source()).unwrap();
    let proxy = Proxy::to(format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5432))).await;
    url.set_host(Some("127.0.0.1")).unwrap();
    url.set_port(reqwest::Url::parse(&proxy.url()).unwrap().port()).unwrap();
    let server = Launch::source(url).start().await;
    proxy.set(Fault::Cut);
    eventually("the station has tried again", async || server.log().contains("cannot use PostgreSQL at"))
        .await;
    assert_only_the_log_names("127.0.0.1", &server).await;
}

/// Sends every kind of request that needs the origin, which must be failing.
async fn assert_only_the_log_names(address: &str, server: &Server) {
    let http = server.http();
    let replies = [
        http.get("/v1/tables/account/rows/1").await,
        http.post("/v1/read", json!({"rows": [], "latest": true})).await,
        http.post("/v1/read", json!({"rows": [], "after": "ffffffffffff-1"})).await,
        http.post("/v1/select", json!({"table": "account"})).await,
        http.post("/v1/commit", serde_json::from_str(&samples::deposit(1, 5)).unwrap()).await,
    ];
    for reply in replies {
        assert!(reply.status == 503 && !reply.text().contains(address), "{}", reply.text());
    }
    let mut changes = http.request(reqwest::Method::GET, "/v1/changes").send().await.unwrap();
    let greeting = within("the feed begins", changes.chunk()).await.unwrap().unwrap();
    assert!(!String::from_utf8_lossy(&greeting).contains(address));
    assert!(server.log().lines().any(|line| line.contains("WARN") && line.contains(address)));
}
