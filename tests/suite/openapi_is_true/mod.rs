//! schema/openapi.json is what the station serves, and real requests, replies and events fit it.

mod validate;

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::{Value as Json, json};

use crate::support::*;
use validate::validate;

const COMMITTED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/schema/openapi.json");
const SHOP: &str = "
    CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT NOT NULL DEFAULT 'new' COLLATE NOCASE,
        stock INTEGER CHECK (stock >= 0), extra);
    CREATE INDEX by_name ON item (name DESC);
    CREATE TABLE sale (id INTEGER PRIMARY KEY, item INTEGER REFERENCES item);
    CREATE VIEW names AS SELECT name FROM item;
    INSERT INTO item VALUES (1, 'tea', 5, x'00ff'), (2, 'pot', 1, 9e999), (3, 'cup', NULL, CAST(x'ff' AS TEXT));";

#[tokio::test(flavor = "multi_thread")]
async fn the_committed_description_is_current() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let station = Server::start(&origin).await;
    let served = station.http().get("/openapi.json").await.text();
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(COMMITTED, &served).unwrap();
    }
    let committed = std::fs::read_to_string(COMMITTED).unwrap();
    assert!(served == committed, "schema/openapi.json is out of date; run this test with UPDATE_OPENAPI=1");
}

/// The fields under `schema` that have no description, of their own or from the type that they name.
fn undescribed(schema: &Json) -> Vec<&String> {
    fn parts(schema: &Json) -> impl Iterator<Item = &Json> {
        ["allOf", "oneOf"].into_iter().flat_map(|word| schema[word].as_array()).flatten()
    }
    let says_enough =
        |field: &Json| ["description", "$ref", "enum"].iter().any(|word| field.get(word).is_some());
    let fields = schema["properties"].as_object().into_iter().flatten();
    let own = fields.filter(|(_, field)| !says_enough(field) && !parts(field).any(says_enough));
    own.map(|(name, _)| name).chain(parts(schema).flat_map(undescribed)).collect()
}

#[test]
fn every_type_and_field_is_described() {
    let document: Json = serde_json::from_slice(&std::fs::read(COMMITTED).unwrap()).unwrap();
    for (name, schema) in document["components"]["schemas"].as_object().unwrap() {
        assert!(schema["description"].is_string(), "{name}");
        assert_eq!(undescribed(schema), [""; 0], "{name}");
    }
}

/// Makes requests, and checks both directions against the description.
struct Checker {
    http: Http,
    document: Json,
    /// The operations whose success was seen.
    seen: BTreeSet<String>,
}

impl Checker {
    fn operation(&self, method: &str, path: &str) -> Json {
        let path = path.split('?').next().unwrap();
        let fits = |template: &str| {
            let (wanted, given) = (template.split('/'), path.split('/'));
            wanted.clone().count() == given.clone().count()
                && wanted.zip(given).all(|(wanted, given)| wanted == given || wanted.starts_with('{'))
        };
        let mut paths = self.document["paths"].as_object().unwrap().iter();
        paths.find(|(template, _)| fits(template)).unwrap().1[method].clone()
    }

    fn fits(&self, path: &str, schema: &Json, value: &Json) {
        validate(&self.document, schema, value).unwrap_or_else(|error| panic!("{path}: {error}\nin {value}"));
    }

    /// The schema of a reply with this status and media type; null if its body is not JSON.
    fn schema(&mut self, method: &str, path: &str, status: u16, media_type: &str) -> Json {
        let operation = self.operation(method, path);
        let keys = [status.to_string(), format!("{}XX", status / 100), "default".into()];
        let response = keys.iter().find_map(|key| operation["responses"].get(key)).unwrap();
        if status < 300 {
            self.seen.insert(operation["operationId"].as_str().unwrap().into());
        }
        let Some(content) = response.get("content") else {
            assert!(matches!(status, 204 | 304));
            return Json::Null;
        };
        let described = content.as_object().unwrap().iter().find(|(name, _)| media_type.starts_with(*name));
        described.unwrap_or_else(|| panic!("{path}: {status} {media_type} is not described")).1["schema"]
            .clone()
    }

    fn check(&mut self, method: &str, path: &str, status: u16, reply: Reply) -> Json {
        assert_eq!(reply.status, status, "{path}: {}", reply.text());
        let schema = self.schema(method, path, status, reply.header("content-type"));
        if schema.is_null() {
            assert!(status == 304 || !reply.header("content-type").contains("json"), "{path} has no schema");
            return Json::Null;
        }
        let body = reply.json(status);
        self.fits(path, &schema, &body);
        body
    }

    async fn get(&mut self, path: &str, status: u16) -> Json {
        self.check("get", path, status, self.http.get(path).await)
    }

    async fn post(&mut self, path: &str, body: Json, status: u16) -> Json {
        if status != 400 {
            let operation = self.operation("post", path);
            self.fits(path, &operation["requestBody"]["content"]["application/json"]["schema"], &body);
        }
        self.check("post", path, status, self.http.post(path, body).await)
    }
}

fn item(id: i64) -> Json {
    json!({"table": "item", "key": [id]})
}

fn sell(count: i64) -> Json {
    json!({"op": "update", "table": "item", "key": [1], "add": {"stock": -count}})
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_and_event_fits_the_description() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let mut station = Launch::on(&origin).config(format!("[auth]\nsecret = '{SECRET}'")).start().await;
    let admin = station.http().token(&token(json!({"sub": "root", "admin": true})));
    let document = admin.get("/openapi.json").await.json(200);
    let mut api = Checker { http: admin.clone(), document, seen: BTreeSet::new() };
    let mut link = Link::open(&admin).await;
    let changes = admin.request(Method::GET, "/v1/changes").send().await.unwrap();

    let start = reads(&mut api, &link).await;
    commits(&mut api).await;
    catching_up(&mut api, &start).await;
    for path in ["/v1/status", "/v1/quintuples?table=item", "/v1/quintuples/item/1", "/v1/quintuples/item/9"]
    {
        api.get(path, 200).await;
    }
    for path in ["/metrics", "/healthz", "/openapi.json", "/", "/dashboard/main.js", "/v1/reports/current"] {
        api.get(path, 200).await;
    }
    api.post("/v1/release", json!({"link": link.name(), "rows": [item(2)]}), 204).await;
    errors(&mut api, &station).await;

    station.terminate().await;
    let schema = api.schema("get", "/v1/events", 200, link.events.headers["content-type"].to_str().unwrap());
    let (mut event, mut names) = (Some(link.hello.clone()), BTreeSet::new());
    while let Some(Event { name, id, data }) = event {
        api.fits("/v1/events", &schema, &json!({"event": name, "id": id, "data": data}));
        names.insert(name);
        event = link.events.next().await;
    }
    assert_eq!(names.len(), schema["oneOf"].as_array().unwrap().len(), "only {names:?} were seen");

    let schema = api.schema("get", "/v1/changes", 200, changes.headers()["content-type"].to_str().unwrap());
    let lines = within("the changes end", changes.text()).await.unwrap();
    assert!(
        ["start", "batch", "vouched", "indicated"]
            .iter()
            .all(|kind| lines.contains(&format!("{{\"{kind}\":")))
    );
    lines.lines().for_each(|line| api.fits("/v1/changes", &schema, &serde_json::from_str(line).unwrap()));

    let paths = api.document["paths"].as_object().unwrap().values();
    let operations = paths.flat_map(|path| path.as_object().unwrap().values());
    assert_eq!(
        api.seen,
        operations.map(|operation| operation["operationId"].as_str().unwrap().into()).collect()
    );
}

/// Gives the position before any commit.
async fn reads(api: &mut Checker, link: &Link) -> Json {
    assert_eq!(api.get("/v1/tables", 200).await["skipped"][0]["name"], "names");
    let tag = api.get("/v1/tables/item/rows/1", 200).await["tag"].clone();
    let held = api.http.header("if-none-match", &tag.to_string()).get("/v1/tables/item/rows/1").await;
    api.check("get", "/v1/tables/item/rows/1", 304, held);
    api.get("/v1/tables/item/rows/9", 404).await;
    let watched = json!({"table": "item", "key": [1], "tag": tag, "watch": true});
    let read =
        api.post("/v1/read", json!({"rows": [watched, item(2), item(3), item(9)], "link": link.name()}), 200);
    let start = read.await["position"].clone();
    let pin = json!({"id": 1, "table": "sale", "since": start});
    api.post("/v1/sync", json!({"pins": [pin], "link": link.name()}), 200).await;
    let page = json!({"table": "item", "where": "id > ?", "params": [0], "order": "name DESC", "limit": 2});
    assert!(api.post("/v1/select", page, 200).await["cursor"].is_string());
    let one = json!({"table": "item", "where": "id = 1"});
    assert_eq!(api.post("/v1/count", one, 200).await, json!({"rows": 1}));
    api.post("/v1/load", json!({"table": "item"}), 200).await;
    api.post("/v1/plan", json!({"transactions": [[item(1)], [item(2), item(3)]], "budget": 1}), 200).await;
    api.post("/v1/hot", json!({"transactions": [[item(1), item(2)]]}), 204).await;
    api.get("/v1/hot", 200).await;
    start
}

async fn commits(api: &mut Checker) {
    let mut read = item(1);
    read["tag"] = api.get("/v1/tables/item/rows/1", 200).await["tag"].clone();
    let new = json!({"op": "insert", "table": "item", "as": "new", "values": {"extra": 0.5}});
    let sale = json!({"op": "insert", "table": "sale", "values": {"item": {"key_of": "new"}}});
    let delete = json!({"op": "delete", "table": "item", "key": [3]});
    let first = json!({"client": "c", "seq": 1, "reads": [read], "writes": [sell(1), new, sale, delete]});
    api.post("/v1/commit", first, 200).await;
    api.post("/v1/commit", json!({"reads": [read], "writes": [sell(1)]}), 409).await;
    api.post("/v1/commit", json!({"writes": [sell(100)]}), 422).await;
    api.post("/v1/commit", json!({"writes": [{"op": "delete", "table": "nowhere", "key": [1]}]}), 404).await;
    let both = json!({"commits": [{"writes": [sell(1)]}, {"writes": [sell(100)]}]});
    assert_eq!(api.post("/v1/commits", both, 200).await["decisions"][1]["code"], "constraint");
}

async fn catching_up(api: &mut Checker, start: &Json) {
    let pins = ["item", "nowhere"].map(|table| json!({"id": table.len(), "table": table, "since": start}));
    let reply = api.post("/v1/sync", json!({"pins": pins, "report_since": start}), 200).await;
    let held = json!({"table": "item", "keys": reply["pins"][0]["left"].as_str().unwrap()});
    api.post("/v1/sync", json!({"held": [held], "since": start}), 200).await;
    api.post("/v1/compare", json!({"table": "item", "digests": "AAAAAAAAAAA="}), 200).await;
    api.post("/v1/history", json!({"since": start, "tables": ["item"], "limit": 100}), 200).await;
    api.post("/v1/history", json!({"since": start, "tables": ["item"], "limit": 1}), 200).await;
}

async fn errors(api: &mut Checker, station: &Server) {
    api.get("/v1/tables/nowhere/rows/1", 404).await;
    api.get("/v1/quintuples/item/77", 404).await;
    api.get("/dashboard/nothing.js", 404).await;
    api.post("/v1/select", json!({"table": "item", "where": "id ="}), 400).await;
    api.post("/v1/read", json!({"rows": vec![item(1); 10_001]}), 413).await;
    api.check(
        "get",
        "/v1/status",
        403,
        station.http().token(&token(json!({"sub": "ana"}))).get("/v1/status").await,
    );

    for (template, operations) in api.document["paths"].as_object().unwrap().clone() {
        let path = template.replace("{table}", "item").replace("{key}", "1").replace("{file}", "main.js");
        for (method, operation) in operations.as_object().unwrap() {
            let request = station.http().request(method.to_uppercase().parse().unwrap(), &path);
            let is_public = operation["security"] == json!([]);
            api.check(method, &path, if is_public { 200 } else { 401 }, Reply::to(request).await);
            if method == "post" {
                api.post(&path, json!("nonsense"), 400).await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_replies_of_a_station_that_is_cut_off_fit_too() {
    let mut origin = Origin::new(Kind::Edge, SHOP).await;
    let edge = Server::start(&origin).await;
    let document = edge.http().get("/openapi.json").await.json(200);
    let mut api = Checker { http: edge.http(), document, seen: BTreeSet::new() };
    origin.root.as_mut().unwrap().kill();
    eventually("the edge notices", async || edge.http().get("/healthz").await.status == 503).await;
    assert_eq!(api.get("/healthz", 503).await["status"], "cut_off");
    api.get("/v1/status", 200).await;
    api.post("/v1/commit", json!({"writes": [sell(1)]}), 503).await;
}
