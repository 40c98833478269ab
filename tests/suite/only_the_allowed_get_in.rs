//! `admin` and `allow` in `[auth]` decide who gets in, on every route, at a root and at an edge.

use reqwest::Method;
use serde_json::{Value as Json, json};

use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE person (id INTEGER PRIMARY KEY, active BOOLEAN, role TEXT, org INTEGER);
    CREATE TABLE org (id INTEGER PRIMARY KEY, paid BOOLEAN);
    CREATE TABLE banned (id INTEGER PRIMARY KEY, person INTEGER);
    CREATE TABLE note (id INTEGER PRIMARY KEY, text TEXT);
    INSERT INTO person VALUES (1, TRUE, 'staff', 1), (2, TRUE, 'boss', 2), (3, FALSE, 'boss', 2);
    INSERT INTO org VALUES (1, TRUE), (2, TRUE);
    INSERT INTO note VALUES (1, 'one');";
const RULES: &str = "[tables.note]\nread = true\nwrite = true";
const ACTIVE: &str = "allow = \":sub IN (SELECT id FROM person WHERE active = TRUE)\"";
const BOSSES: &str = "admin = \":sub IN (SELECT id FROM person WHERE role = 'boss')\"";
const OPERATORS: &str = "admin = \"'operator' IN (:roles)\"";
const NOTE: &str = "/v1/tables/note/rows/1";
/// No rule opens this table.
const PERSON: &str = "/v1/tables/person/rows/1";

on_every_origin!(
    only_those_whom_admin_names_are_admins,
    allow_holds_on_every_route,
    a_user_is_switched_off_at_once_and_on_again,
    an_admin_who_is_demoted_loses_every_stream,
    nested_and_negated_subqueries_are_followed,
    a_refused_device_keeps_its_queued_writes,
    a_filter_that_a_migration_breaks_denies,
);

fn auth(keys: &str) -> String {
    format!("[auth]\nsecret = \"{SECRET}\"\n{keys}\n")
}

struct Site {
    server: Server,
    root: Option<Server>,
    origin: Origin,
}

impl Site {
    /// An edge has neither key in its own configuration, and signs its own token.
    async fn start(kind: Kind, keys: &str) -> Site {
        let origin = Origin::new(if kind == Kind::Edge { Kind::Sqlite } else { kind }, SCHEMA).await;
        let root = Launch::on(&origin).config(auth(keys) + RULES).start().await;
        if kind != Kind::Edge {
            return Site { server: root, root: None, origin };
        }
        Site { server: Launch::source(root.url()).config(auth("")).start().await, root: Some(root), origin }
    }

    fn holder(&self, claims: Json) -> Http {
        self.server.http().token(&token(claims))
    }

    fn user(&self, id: i64) -> Http {
        self.holder(json!({"sub": id.to_string()}))
    }

    /// With a token of `hotcell token --admin`.
    async fn operator(&self) -> Http {
        let made = hotcell(["token", "--admin", "--config"]).args([self.server.config_path()]).json().await;
        self.server.http().token(made["token"].as_str().unwrap())
    }

    /// Changes the origin, and waits until the station has heard of it.
    async fn change(&self, sql: &str) {
        self.origin.execute(sql).await;
        let operator = self.operator().await;
        let latest = async || operator.post("/v1/read", json!({"rows": [], "latest": true})).await.status;
        eventually_eq("the station has the change", 200, latest).await;
    }
}

fn insert(table: &str, id: i64) -> Json {
    json!({"writes": [{"op": "insert", "table": table, "values": {"id": id}}]})
}

fn on_behalf(claims: Json, mut commit: Json) -> Json {
    commit["on_behalf_of"] = claims;
    commit
}

async fn only_those_whom_admin_names_are_admins(kind: Kind) {
    let site = Site::start(kind, OPERATORS).await;
    let (claimant, operator) = (json!({"sub": "1", "admin": true}), json!({"roles": ["operator"]}));
    // What a provider signs is never one of the station's own tokens, whatever it claims.
    let pretender = json!({"sub": "1", "admin": true, "hotcell:own": true});
    for path in [PERSON, "/v1/status", "/metrics", "/v1/quintuples"] {
        assert_eq!(site.holder(claimant.clone()).get(path).await.status, 403, "{path}");
        assert_eq!(site.holder(pretender.clone()).get(path).await.status, 403, "{path}");
        assert_eq!(site.holder(operator.clone()).get(path).await.status, 200, "{path}");
    }
    assert_eq!(site.holder(claimant.clone()).get("/v1/changes").await.status, 403);
    assert_eq!(site.holder(claimant.clone()).get(NOTE).await.status, 200);
    for nobody in [json!({"admin": true}), json!({"sub": ""}), json!({"sub": 1e30}), json!({})] {
        assert!(site.holder(nobody).get(NOTE).await.json(401)["detail"].to_string().contains("no user"));
    }

    let own = site.operator().await;
    assert_eq!(site.holder(claimant.clone()).post("/v1/commit", insert("org", 7)).await.status, 403);
    assert_eq!(own.post("/v1/commit", on_behalf(claimant, insert("org", 7))).await.status, 403);
    assert_eq!(own.post("/v1/commit", on_behalf(operator, insert("org", 7))).await.status, 200);
    assert_eq!(own.post("/v1/commit", insert("org", 8)).await.status, 200);
}

async fn allow_holds_on_every_route(kind: Kind) {
    let site = Site::start(kind, "allow = \":client_id = 'abc'\"").await;
    assert_eq!(site.holder(json!({"sub": "1", "client_id": "abc"})).get(NOTE).await.status, 200);
    let document = site.server.http().get("/openapi.json").await.json(200);
    let routes = document["paths"].as_object().unwrap().iter();
    let routes: Vec<_> = routes.filter(|(path, _)| path.starts_with("/v1") || *path == "/metrics").collect();
    assert!(routes.len() > 15);
    for claims in [json!({"sub": "1"}), json!({"sub": "1", "client_id": "other", "admin": true})] {
        for (path, operations) in &routes {
            let path = path.replace("{table}", "note").replace("{key}", "1");
            for method in operations.as_object().unwrap().keys() {
                // Each on a new connection, which starts below the router.
                let http = site.holder(claims.clone());
                let reply =
                    if method == "get" { http.get(&path).await } else { http.post(&path, json!({})).await };
                assert!(reply.json(403)["detail"].to_string().contains("allow"), "{method} {path}");
            }
        }
    }
    // An admin token that names no user is a program's, such as a monitor's.
    let program = site.holder(json!({"admin": true}));
    assert_eq!(program.get("/metrics").await.status, 200);
    assert_eq!(
        program.post("/v1/commit", on_behalf(json!({"sub": "1"}), insert("note", 2))).await.status,
        403
    );
}

async fn a_user_is_switched_off_at_once_and_on_again(kind: Kind) {
    let site = Site::start(kind, ACTIVE).await;
    let (ann, operator) = (site.user(1), site.operator().await);
    assert_eq!(site.user(3).get(NOTE).await.status, 403);
    assert_eq!(site.user(4).get(NOTE).await.status, 403);
    let (mut own, mut other) = (Link::open(&ann).await, Link::open(&site.user(2)).await);
    own.pin(1, "note", None).await;
    other.pin(1, "note", None).await;
    assert_eq!(ann.get(NOTE).await.status, 200);

    let off = "BEGIN; UPDATE note SET text = 'later'; UPDATE person SET active = FALSE WHERE id = 1; COMMIT";
    site.origin.execute(off).await;
    let mut commit = insert("note", 2);
    (commit["client"], commit["seq"]) = (json!("phone"), json!(1));
    assert_eq!(ann.post("/v1/commit", commit.clone()).await.json(403)["outcome"], Json::Null);
    assert_eq!(own.news().await.name, "reset");
    assert_eq!(other.told().await, ("confirmation".into(), vec![1]));
    assert_eq!(ann.get(NOTE).await.status, 403);
    assert_eq!(ann.get("/v1/events").await.status, 403);
    let root = site.root.as_ref().unwrap_or(&site.server).http().token(&token(json!({"admin": true})));
    assert_eq!(root.post("/v1/commit", on_behalf(json!({"sub": "1"}), commit.clone())).await.status, 403);
    assert_eq!(operator.metric("resets").await, 1);

    site.change("UPDATE person SET active = TRUE WHERE id = 1; INSERT INTO person VALUES (4, TRUE, '', 1)")
        .await;
    assert_eq!(ann.get(NOTE).await.status, 200);
    assert_eq!(site.user(4).get(NOTE).await.status, 200);
    assert_eq!(ann.post("/v1/commit", commit).await.status, 200);
}

async fn an_admin_who_is_demoted_loses_every_stream(kind: Kind) {
    let site = Site::start(kind, &format!("{BOSSES}\n{ACTIVE}")).await;
    let boss = site.user(2);
    for (user, status) in [(1, 403), (2, 200), (3, 403)] {
        assert_eq!(site.user(user).get("/v1/status").await.status, status, "user {user}");
    }
    assert_eq!(boss.get(PERSON).await.status, 200);
    let mut link = Link::open(&boss).await;
    link.pin(1, "person", None).await;
    let feed = boss.request(Method::GET, "/v1/changes").send().await.unwrap().error_for_status().unwrap();

    site.change("UPDATE person SET role = 'demoted' WHERE id = 2").await;
    assert_eq!(link.news().await.name, "reset");
    assert!(!within("the feed ends", feed.text()).await.unwrap().contains("demoted"));
    assert_eq!([boss.get(PERSON).await.status, boss.get(NOTE).await.status], [403, 200]);
}

async fn nested_and_negated_subqueries_are_followed(kind: Kind) {
    let allow = "allow = \":sub IN (SELECT id FROM person WHERE org IN (SELECT id FROM org WHERE paid = TRUE)) \
                 AND :sub NOT IN (SELECT person FROM banned)\"";
    let site = Site::start(kind, allow).await;
    let statuses = async || [site.user(1).get(NOTE).await.status, site.user(2).get(NOTE).await.status];
    let (mut first, mut second) = (Link::open(&site.user(1)).await, Link::open(&site.user(2)).await);
    first.pin(1, "note", None).await;
    second.pin(1, "note", None).await;
    site.change("BEGIN; UPDATE org SET paid = FALSE WHERE id = 1; UPDATE note SET text = 'later'; COMMIT")
        .await;
    assert_eq!(statuses().await, [403, 200]);
    assert_eq!([first.news().await.name, second.news().await.name], ["reset", "confirmation"]);

    site.change("UPDATE org SET paid = TRUE; INSERT INTO banned VALUES (1, 2)").await;
    assert_eq!(statuses().await, [200, 403]);
    assert_eq!(second.news().await.name, "reset");
    // As in SQL, nothing is NOT IN a set that has a NULL.
    site.change("UPDATE banned SET person = NULL").await;
    assert_eq!(statuses().await, [403, 403]);
}

async fn a_refused_device_keeps_its_queued_writes(kind: Kind) {
    let site = Site::start(kind, ACTIVE).await;
    let (device, token) = (Device::new(site.server.url()), token(json!({"sub": "1"})));
    device.command(["get", "note", "1", "--token", &token]).json().await;
    device.offline(["commit", "-"]).stdin(insert("note", 2).to_string()).json().await;
    site.change("UPDATE person SET active = FALSE").await;
    device.command(["sync", "--token", &token]).run().await.failed_with("allow");
    assert_eq!(site.origin.integer("SELECT count(*) FROM note").await, 1);
    site.change("UPDATE person SET active = TRUE").await;
    device.command(["sync", "--token", &token]).json().await;
    assert_eq!(site.origin.integer("SELECT count(*) FROM note").await, 2);

    // An app that stays open all the while.
    let client = device.builder().token(token).open().await.unwrap();
    client.pin("note", hotcell::Filter::all()).await.unwrap();
    site.origin.execute("UPDATE person SET active = FALSE").await;
    assert!(!client.transaction(async |tx| tx.delete("note", 2)).await.unwrap().is_committed());
    site.change("UPDATE person SET active = TRUE; INSERT INTO note VALUES (3, '')").await;
    let both = async || {
        let _ = client.sync().await;
        let ids = "SELECT id FROM note ORDER BY id";
        json!([local_rows(&client, ids).await, site.origin.query(ids).await])
    };
    eventually_eq("the write and the change arrive", json!([[[1], [3]], [[1], [3]]]), both).await;
}

async fn a_filter_that_a_migration_breaks_denies(kind: Kind) {
    let site = Site::start(kind, &format!("{BOSSES}\n{ACTIVE}")).await;
    let boss = site.user(2);
    assert_eq!(boss.get(PERSON).await.status, 200);
    site.change("ALTER TABLE person RENAME COLUMN role TO title").await;
    eventually_eq("nobody is an admin", 403, async || boss.get(PERSON).await.status).await;
    assert_eq!(boss.get(NOTE).await.status, 200);
    site.change("ALTER TABLE person RENAME COLUMN active TO enabled").await;
    eventually_eq("nobody is allowed", 403, async || boss.get(NOTE).await.status).await;
    assert!(site.server.log().contains("line 4: [auth] allow"));
}

#[tokio::test]
async fn a_load_stops_when_its_user_is_switched_off() {
    let site = Site::start(Kind::Sqlite, ACTIVE).await;
    // More than the sockets and the station hold ahead of a reader.
    let many = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 60)
                INSERT INTO note SELECT i, randomblob(1000000) FROM n";
    site.change(many).await;
    let request = site.user(1).request(Method::POST, "/v1/load").body(r#"{"table": "note"}"#);
    let load = request.send().await.unwrap().error_for_status().unwrap();
    site.change("UPDATE person SET active = FALSE").await;
    assert!(within("the load ends", load.bytes()).await.unwrap().len() < 50_000_000);
}

#[tokio::test]
async fn an_edge_can_narrow_who_gets_in_but_not_widen_it() {
    let site = Site::start(Kind::Sqlite, "admin = false").await;
    let own = auth(&format!("{OPERATORS}\nallow = \":azp = 'web'\""));
    let edge = Launch::source(site.server.url()).config(own).start().await;
    let operator = edge.http().token(&token(json!({"sub": "1", "azp": "web", "roles": ["operator"]})));
    assert_eq!([operator.get(NOTE).await.status, operator.get(PERSON).await.status], [200, 403]);
    assert_eq!(edge.http().token(&token(json!({"sub": "1"}))).get(NOTE).await.status, 403);

    let given = format!("[upstream]\ntoken = \"{}\"", token(json!({"sub": "edge", "admin": true})));
    let log = Launch::source(site.server.url()).config(auth("") + &given).try_start().await.err().unwrap();
    assert!(log.contains("admin in [auth]"), "{log}");
    let made = hotcell(["token", "--claim", "admin=true", "--config"]).args([site.server.config_path()]);
    assert!(made.run().await.exited(0).stderr.contains("--admin"));
}

#[tokio::test]
async fn a_bad_filter_stops_the_start_with_its_line() {
    let site = Site::start(Kind::Sqlite, "").await;
    for (keys, said) in [
        ("allow = 'active = TRUE'", "line 3: [auth] allow: \"active\" is not a claim"),
        ("\nadmin = ':sub IN (SELECT id FROM nobody)'", "line 4: [auth] admin: there is no table"),
        ("allow = ':sub ='", "line 3: [auth] allow: the text ends too early"),
        ("admin = true", "line 3: admin: true would make every user an admin"),
    ] {
        for launch in [Launch::on(&site.origin), Launch::source(site.server.url())] {
            let log = launch.config(auth(keys)).try_start().await.err().unwrap();
            assert!(log.contains(said), "{keys}: {log}");
        }
    }
}

#[tokio::test]
async fn outside_keys_without_admin_get_a_warning() {
    let origin = Origin::new(Kind::Sqlite, SCHEMA).await;
    let public = concat!("public_key_file = '", env!("CARGO_MANIFEST_DIR"), "/tests/keys/rs256.pub'");
    for (keys, warns) in [
        (public, true),
        ("jwks_url = 'https://127.0.0.1:1/'", true),
        (&format!("{public}\nadmin = false"), false),
        ("", false),
    ] {
        let server = Launch::on(&origin).config(auth(keys)).start().await;
        assert_eq!(server.log().contains("set admin in [auth]"), warns, "{keys}");
    }
}
