//! The routes, through plain HTTP and JSON.

use reqwest::Method;
use serde_json::{Value as Json, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const SHOP: &str = "
    CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT NOT NULL, stock INTEGER CHECK (stock >= 0));
    CREATE TABLE note (path TEXT NOT NULL, part INTEGER NOT NULL, item INTEGER REFERENCES item, PRIMARY KEY (path, part));
    INSERT INTO item VALUES (1, 'pen', 5), (2, 'ink', 0), (3, 'pad', 7);
    INSERT INTO note VALUES ('a/b c', 1, 1);";

on_every_origin!(
    a_row_is_read_by_its_url,
    reads_keep_order_and_skip_held_values,
    commits_are_decided_once,
    selections_page
);

async fn a_row_is_read_by_its_url(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    assert_eq!(http.get("/v1/tables").await.json(200)["tables"][1]["key"], json!(["path", "part"]));

    // A connection that has asked for anything else is served by the router, and a new one below it.
    for http in [http, server.http()] {
        let reply = http.get("/v1/tables/item/rows/1").await;
        let row = reply.json(200);
        assert_eq!(
            (&row["values"], &row["freshness"]),
            (&json!({"id": 1, "name": "pen", "stock": 5}), &json!("fresh"))
        );
        assert_eq!((&row["updated_at"], reply.header("cache-control")), (&Json::Null, "private, no-cache"));
        assert_eq!(
            http.header("if-none-match", reply.header("etag")).get("/v1/tables/item/rows/1").await.status,
            304
        );
        assert_eq!(http.get("/v1/tables/note/rows/a%2Fb%20c/1").await.json(200)["key"], json!(["a/b c", 1]));
        let absent = http.get("/v1/tables/item/rows/99").await;
        assert_eq!(absent.header("content-type"), "application/problem+json");
        assert_eq!(
            (&absent.json(404)["code"], &absent.json(404)["values"]),
            (&json!("not_found"), &Json::Null)
        );
        assert_eq!(http.get("/v1/tables/nothing/rows/1").await.json(404)["code"], "unknown_table");
        assert_eq!(http.get("/v1/tables/note/rows/a").await.json(400)["code"], "bad_key");
    }

    origin.execute("UPDATE item SET stock = 4 WHERE id = 1").await;
    let row = server.http().header("cache-control", "no-cache").get("/v1/tables/item/rows/1").await.json(200);
    assert_eq!(row["values"]["stock"], 4);
    assert!(row["updated_at"].is_string());
}

async fn reads_keep_order_and_skip_held_values(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    let tag = http.get("/v1/tables/item/rows/2").await.json(200)["tag"].clone();
    let rows = json!([{"table": "item", "key": ["3"]}, {"table": "item", "key": [2], "tag": tag}, {"table": "item", "key": [9]}]);
    let reply = http.post("/v1/read", json!({"rows": rows})).await.json(200);
    assert_eq!(reply["rows"][0]["values"]["name"], "pad");
    assert_eq!((&reply["rows"][1]["unchanged"], reply["rows"][1].get("values")), (&json!(true), None));
    assert_eq!(reply["rows"][2].get("values"), Some(&Json::Null));
    assert!(reply["position"].is_string());
}

async fn commits_are_decided_once(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    let tag = http.get("/v1/tables/item/rows/1").await.json(200)["tag"].clone();
    let commit = |seq: u64| {
        json!({"client": "c", "seq": seq, "reads": [{"table": "item", "key": [1], "tag": tag}], "writes": [
            {"op": "insert", "table": "item", "as": "new", "values": {"name": "nib", "stock": 1}},
            {"op": "insert", "table": "note", "values": {"path": "n", "part": seq, "item": {"key_of": "new"}}},
            {"op": "update", "table": "item", "key": [1], "add": {"stock": -1}}]})
    };
    for _ in 0..2 {
        let rows = http.post("/v1/commit", commit(1)).await.json(200)["rows"].clone();
        let key = json!(origin.integer("SELECT id FROM item WHERE name = 'nib'").await);
        assert_eq!(
            [&rows[0]["key"][0], &rows[1]["values"]["item"], &rows[2]["values"]["stock"]],
            [&key, &key, &json!(4)]
        );
    }
    let conflict = http.post("/v1/commit", commit(2)).await.json(409);
    assert_eq!((&conflict["code"], &conflict["rows"][0]["values"]["stock"]), (&json!("conflict"), &json!(4)));
    let update =
        |key: i64| json!({"writes": [{"op": "update", "table": "item", "key": [key], "add": {"stock": -1}}]});
    assert_eq!(http.post("/v1/commit", update(2)).await.json(422)["code"], "constraint");
    assert_eq!(http.post("/v1/commit", update(99)).await.json(409)["code"], "conflict");
    assert_eq!(origin.integer("SELECT sum(stock) FROM item").await, 12);
}

async fn selections_page(kind: Kind) {
    let origin = Origin::new(kind, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    let mut select =
        json!({"table": "item", "where": "stock >= ?", "params": [0], "order": "stock DESC", "limit": 2});
    let keys = |page: &Json| {
        page["rows"].as_array().unwrap().iter().map(|row| row["key"][0].clone()).collect::<Json>()
    };
    let first = http.post("/v1/select", select.clone()).await.json(200);
    assert_eq!(keys(&first), json!([3, 1]));
    select["cursor"] = first["cursor"].clone();
    let second = http.post("/v1/select", select).await.json(200);
    assert_eq!((keys(&second), second.get("cursor")), (json!([2]), None));

    let mut empty = json!({"table": "item", "where": "stock > 100"});
    empty["tag"] = http.post("/v1/select", empty.clone()).await.json(200)["tag"].clone();
    let validate = json!({"selections": [empty], "writes": []});
    assert_eq!(http.post("/v1/commit", validate.clone()).await.status, 200);
    origin.execute("UPDATE item SET stock = 101 WHERE id = 2").await;
    assert_eq!(http.post("/v1/commit", validate).await.json(409)["code"], "conflict");
}

#[tokio::test]
async fn a_plan_and_the_cells_hot_set_complete_the_most_transactions() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    let rows = |keys: &[i64]| keys.iter().map(|key| json!({"table": "item", "key": [key]})).collect::<Json>();
    let keys = |rows: &Json| {
        let mut keys: Vec<i64> =
            rows.as_array().unwrap().iter().map(|row| row["key"][0].as_i64().unwrap()).collect();
        keys.sort();
        keys
    };
    let baskets: [&[i64]; 7] = [&[1, 10], &[2, 4], &[9], &[1, 3, 7], &[3], &[1, 3, 8], &[3, 6, 8, 10]];
    let transactions: Json = baskets.iter().map(|keys| rows(keys)).collect();
    let plan = http.post("/v1/plan", json!({"transactions": transactions, "budget": 3})).await.json(200);
    assert_eq!((keys(&plan["hot"]), &plan["completed"]), (vec![1, 3, 8], &json!([4, 5])));
    assert_eq!((keys(&plan["queue"]), &plan["queue"][0]["key"]), (vec![2, 4, 6, 7, 9, 10], &json!([10])));

    let held = json!([{"table": "item", "key": [1]}, {"table": "item", "key": [3], "tag": "out of date"}]);
    let plan = http
        .post("/v1/plan", json!({"transactions": [rows(&[1, 2, 3])], "budget": 3, "held": held}))
        .await
        .json(200);
    assert_eq!(keys(&plan["hot"]), [2, 3]);

    assert_eq!(http.post("/v1/hot", json!({"transactions": [rows(&[1, 2])]})).await.status, 204);
    http.post(
        "/v1/commit",
        json!({"writes": [{"op": "update", "table": "item", "key": [3], "add": {"stock": 1}}]}),
    )
    .await;
    eventually_eq("the hot set is learned", vec![1, 2, 3], async || {
        keys(&http.get("/v1/hot").await.json(200)["hot"])
    })
    .await;
    assert_eq!(http.get("/v1/quintuples/item/2").await.json(200)["value"]["name"], "ink");
}

#[tokio::test]
async fn whatever_is_malformed_gets_a_problem_and_changes_nothing() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Server::start(&origin).await;
    let http = server.http();
    let deep = format!("{{\"rows\":[],\"other\":{}", "[".repeat(100_000));
    let bodies =
        ["", "{", "null", "[]", "{\"rows\":1,\"writes\":1,\"table\":1,\"since\":1,\"held\":1}", &deep];
    for route in [
        "read", "select", "commit", "commits", "sync", "load", "count", "compare", "plan", "hot", "release",
        "history",
    ] {
        for body in bodies {
            let reply =
                Reply::to(http.request(Method::POST, &format!("/v1/{route}")).body(body.to_owned())).await;
            assert_eq!(reply.json(400)["code"], "bad_request", "{route}");
            assert_eq!(reply.header("content-type"), "application/problem+json");
        }
    }
    let misspelt = json!({"read": [], "writes": [{"op": "delete", "table": "item", "key": [2]}]});
    assert!(http.post("/v1/commit", misspelt).await.json(400)["detail"].as_str().unwrap().contains("`read`"));
    assert_eq!(http.get("/v1/commit").await.json(405)["code"], "method_not_allowed");
    assert_eq!(http.get("/v2").await.json(404)["code"], "not_found");
    assert_eq!(origin.integer("SELECT count(*) FROM item").await, 3);

    let utf16: Vec<u8> = "\u{feff}{\"rows\": []}\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Reply::to(http.request(Method::POST, "/v1/read").body(utf16)).await.status, 200);
}

#[tokio::test]
async fn requests_on_one_connection_are_answered_once_and_in_order_however_they_are_cut() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Server::start(&origin).await;
    let post = |path: &str, body: &str| {
        format!("POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}", body.len())
    };
    let add =
        post("/v1/commit", r#"{"writes":[{"op":"update","table":"item","key":[2],"add":{"stock":1}}]}"#);
    let requests = [
        &add,
        "GET /v1/tables/item/rows/9 HTTP/1.1\r\nhost: localhost\r\n\r\n",
        &post("/v1/hot", r#"{"transactions":[]}"#),
        &post("/v1/read", "{"),
        &add,
        "GET /healthz HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n",
    ]
    .concat();
    for (piece_bytes, round) in [requests.len(), add.len(), add.len() + 1, 50, 1].into_iter().zip(1..) {
        let mut stream =
            tokio::net::TcpStream::connect(server.url().trim_start_matches("http://")).await.unwrap();
        stream.set_nodelay(true).unwrap();
        for piece in requests.as_bytes().chunks(piece_bytes) {
            stream.write_all(piece).await.unwrap();
        }
        let mut replies = String::new();
        within("the replies end", stream.read_to_string(&mut replies)).await.unwrap();
        let statuses: Vec<&str> = replies.split("HTTP/1.1 ").skip(1).map(|reply| &reply[..3]).collect();
        assert_eq!(statuses, ["200", "404", "204", "400", "200", "200"], "{replies}");
        assert_eq!(origin.integer("SELECT stock FROM item WHERE id = 2").await, 2 * round);
    }
}
