//! Every row arrives as the origin stores it, value for value and type for type, and `detach` leaves no trace.

use std::collections::HashMap;

use hotcell::{Client, Filter, Value};
use serde_json::{Value as Json, json};

use crate::support::{Device, Http, Kind, Origin, Server, hotcell, local_rows, quote, rows_of, samples};

const SCHEMA: &str = "SELECT type, name, tbl_name, sql FROM sqlite_master ORDER BY name";
const TABLES: &str = "SELECT name FROM pragma_table_list
    WHERE schema = 'main' AND type = 'table' AND name NOT LIKE 'sqlite_%' ORDER BY name";

fn text(json: &Json) -> &str {
    json.as_str().unwrap()
}

fn counted(rows: Vec<Vec<Value>>) -> HashMap<Vec<Value>, usize> {
    let mut counts = HashMap::new();
    rows.into_iter().for_each(|row| *counts.entry(row).or_default() += 1);
    counts
}

/// Reads each row by its key, then pins the table. Gives the number of rows.
async fn compare_table(origin: &Origin, server: &Server, device: &Device, table: &Json) -> usize {
    let name = text(&table["name"]);
    let key: Vec<String> =
        table["key"].as_array().unwrap().iter().map(|column| quote(text(column))).collect();
    let stored = origin.query(&format!("SELECT {}, * FROM {}", key.join(", "), quote(name))).await;
    for rows in stored.chunks(5_000) {
        let wanted: Vec<Json> =
            rows.iter().map(|row| json!({"table": name, "key": row[..key.len()]})).collect();
        let reply = server.http().post("/v1/read", json!({"rows": wanted})).await.json(200);
        assert_eq!(reply["rows"].as_array().unwrap().len(), rows.len());
        for (served, row) in reply["rows"].as_array().unwrap().iter().zip(rows) {
            let values =
                served["values"].as_object().unwrap_or_else(|| panic!("{name} lacks {row:?}")).values();
            let values: Vec<Value> =
                values.map(|value| serde_json::from_value(value.clone()).unwrap()).collect();
            assert_eq!(values, row[key.len()..], "in {name}");
        }
    }

    assert_eq!(device.command(["pin", name]).json().await["rows"], stored.len(), "in {name}");
    let all = format!("SELECT * FROM {}", quote(name));
    let mirrored = rows_of(&rusqlite::Connection::open(device.replica()).unwrap(), &all);
    assert_eq!(counted(mirrored), counted(origin.query(&all).await), "in the replica's {name}");
    stored.len()
}

async fn compare_tables(origin: &Origin) -> (Vec<Vec<Value>>, usize) {
    let mut server = Server::start(origin).await;
    let device = Device::new(server.url());
    let (mut names, mut rows) = (Vec::new(), 0);
    for table in server.http().get("/v1/tables").await.json(200)["tables"].as_array().unwrap() {
        names.push(vec![text(&table["name"]).into()]);
        rows += compare_table(origin, &server, &device, table).await;
    }
    assert!(server.terminate().await.success());
    (names, rows)
}

async fn serve_and_detach(origin: Origin) -> usize {
    let (schema, tables) = (origin.query(SCHEMA).await, origin.query(TABLES).await);
    let (served, rows) = compare_tables(&origin).await;
    assert_eq!(served, tables);
    assert_ne!(origin.query(SCHEMA).await, schema);
    hotcell(["detach", &origin.source()]).run().await.exited(0);
    assert_eq!(origin.query(SCHEMA).await, schema);
    rows
}

#[tokio::test(flavor = "multi_thread")]
async fn awkward_keys_names_and_values() {
    assert_eq!(serve_and_detach(Origin::new(Kind::Sqlite, samples::AWKWARD).await).await, 38);
}

#[tokio::test(flavor = "multi_thread")]
async fn awkward_keys_names_and_values_through_an_edge() {
    assert_eq!(compare_tables(&Origin::new(Kind::Edge, samples::AWKWARD).await).await.1, 38);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the public data sets"]
async fn public_sqlite_files() {
    for (file, at_least) in [
        ("chinook.sqlite", 15_607),
        ("northwind.sqlite", 3_000),
        ("northwind_utf16le.sqlite", 3_000),
        ("calibre_metadata.db", 100),
        ("sakila.sqlite", 46_273),
    ] {
        let rows = serve_and_detach(Origin::copy_of(Kind::Sqlite, file).await).await;
        assert!(rows >= at_least, "{file} has only {rows} rows");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and the public data sets"]
async fn chinook_in_postgres() {
    let origin = Origin::copy_of(Kind::Postgres, "chinook_postgresql.sql").await;
    assert_eq!(compare_tables(&origin).await.1, 15_607);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_answers_a_selection_only_as_the_origin_would() {
    let towns = "CREATE TABLE town (id INTEGER PRIMARY KEY, name TEXT COLLATE BINARY);
                 INSERT INTO town (name) VALUES ('Zagreb'), ('Łódź'), ('Bergen'), ('Ｔ'), ('🙂'), ('Århus');";
    for encoding in ["UTF-8", "UTF-16le", "UTF-16be"] {
        let origin = Origin::new(Kind::Edge, &format!("PRAGMA encoding = '{encoding}'; {towns}")).await;
        let server = Server::start(&origin).await;
        let device = Device::new(server.url());
        device.command(["pin", "town"]).json().await;
        for condition in ["id > 0", "name < 'M'", "name > 'Ｔ'"] {
            let page =
                device.command(["select", "town", "--where", condition, "--order", "name"]).json().await;
            let rows = page["rows"].as_array().unwrap().iter();
            let names: Vec<_> = rows.map(|row| vec![Value::from(text(&row["name"]))]).collect();
            let stored =
                origin.query(&format!("SELECT name FROM town WHERE {condition} ORDER BY name")).await;
            assert_eq!((names, text(&page["freshness"])), (stored, "fresh"), "{condition} in {encoding}");
        }
    }

    let localize =
        "PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = replace(sql, 'BINARY', 'LOCALIZED')";
    let origin = Origin::new(Kind::Sqlite, &format!("{towns} {localize}")).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    device.command(["pin", "town"]).json().await;
    device.command(["select", "town", "--where", "name = 'bergen'"]).run().await.failed_with("LOCALIZED");
}

#[tokio::test(flavor = "multi_thread")]
async fn tables_with_the_applications_collations_and_functions_are_read_in_every_way() {
    let tables = [
        (
            "clustered",
            "(id INT PRIMARY KEY, name TEXT COLLATE RTRIM, more BLOB, most BLOB) WITHOUT ROWID",
            "(name)",
        ),
        (
            "clustered_alone",
            "(id INT PRIMARY KEY, name TEXT COLLATE RTRIM, more BLOB) WITHOUT ROWID",
            "(more)",
        ),
        ("decks", "(id INTEGER PRIMARY KEY, name TEXT NOT NULL COLLATE RTRIM, more BLOB)", "(name)"),
        ("in_index", "(id INTEGER PRIMARY KEY, name TEXT, more BLOB)", "(name COLLATE RTRIM)"),
        ("in_key", "(id INT, name TEXT COLLATE RTRIM PRIMARY KEY, more BLOB)", "(id, name)"),
        (
            "plain_key",
            "(id INT, name TEXT COLLATE RTRIM, more BLOB, PRIMARY KEY (name COLLATE BINARY))",
            "(name)",
        ),
        ("computed", "(id INTEGER PRIMARY KEY, name TEXT, more BLOB)", "(lower(name))"),
        ("partial", "(id INTEGER PRIMARY KEY, name TEXT, more BLOB)", "(id) WHERE lower(name) <> ''"),
    ];
    // A table that needs a stand-in for the collation changes how all the others are read.
    for tables in [&tables[..], &tables[2..]] {
        let create = tables.iter().map(|(name, columns, index)| {
            format!(
                "CREATE TABLE {name} {columns}; CREATE UNIQUE INDEX {name}_index ON {name} {index};
                 INSERT INTO {name} (id, name) VALUES (1, 'a'), (2, 'b'), (3, 'c');"
            )
        });
        let foreign = "CREATE TABLE tags (tag TEXT COLLATE RTRIM PRIMARY KEY) WITHOUT ROWID; PRAGMA writable_schema = ON;
            UPDATE sqlite_master SET sql = replace(replace(sql, 'RTRIM', 'unicase'), 'lower(', 'fold(')";
        let origin = Origin::new(Kind::Edge, &(create.collect::<String>() + foreign)).await;
        let application = origin.connection();
        application.create_collation("unicase", |left, right| left.cmp(right)).unwrap();
        for server in [origin.root.as_ref().unwrap(), &Server::start(&origin).await] {
            let (http, device) = (server.http(), Device::new(server.url()));
            let client = device.open().await;
            for (name, columns, _) in tables {
                read_in_every_way(&http, &client, name).await;
                if !columns.contains("RTRIM") {
                    continue;
                }
                for mut by_name in [json!({"where": "name = 'A'"}), json!({"order": "name DESC, id"})] {
                    by_name["table"] = json!(name);
                    let refusal = http.post("/v1/select", by_name).await.json(400);
                    assert!(text(&refusal["detail"]).contains("unicase"), "{refusal}");
                }
                let insert = json!({"op": "insert", "table": name, "values": {"id": 4, "name": "d"}});
                http.post("/v1/commit", json!({"writes": [insert]})).await.json(422);
                application
                    .execute_batch(&format!("UPDATE {name} SET more = randomblob(8) WHERE id = 2"))
                    .unwrap();
                client.sync().await.unwrap();
                let all = format!("SELECT id, more FROM {name} ORDER BY id");
                assert_eq!(local_rows(&client, &all).await, rows_of(&application, &all));
                let delete = json!({"op": "delete", "table": name, "key": [2]});
                if columns.contains("WITHOUT ROWID") {
                    http.post("/v1/commit", json!({"writes": [delete]})).await.json(422);
                }
            }
            let refusal = client.pin("tags", Filter::all()).await.unwrap_err().to_string();
            assert!(refusal.contains("collation"), "{refusal}");
        }
    }
}

async fn read_in_every_way(http: &Http, client: &Client, name: &str) {
    for (condition, rows) in [("", 3), ("id > 1", 2), (&*format!("id IN (SELECT id FROM {name})"), 3)] {
        let selection = json!({"table": name, "where": condition});
        assert_eq!(http.post("/v1/count", selection).await.json(200)["rows"], rows, "{name}");
    }
    let first = http.post("/v1/select", json!({"table": name, "limit": 2})).await.json(200);
    let rest = json!({"table": name, "limit": 2, "cursor": first["cursor"]});
    let last = &http.post("/v1/select", rest).await.json(200)["rows"][0];
    assert_eq!(last["values"]["name"], "c", "{name}");
    let row = json!({"table": name, "key": last["key"]});
    let read = http.post("/v1/read", json!({"rows": [row], "latest": true})).await.json(200);
    assert_eq!(read["rows"][0]["tag"], last["tag"]);
    http.post("/v1/plan", json!({"budget": 1, "transactions": [[row]]})).await.json(200);
    assert_eq!(client.pin(name, Filter::all()).await.unwrap(), 3, "{name}");
    let names = client.query::<String>(&format!("SELECT name FROM {name} ORDER BY name"), []).await;
    assert_eq!(names.unwrap().rows, ["a", "b", "c"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rowid_is_the_origins_or_is_plainly_the_replicas_own() {
    let schema = "CREATE TABLE word (k TEXT PRIMARY KEY COLLATE NOCASE, v); CREATE INDEX by_v ON word (v);
        CREATE TABLE number (k INT PRIMARY KEY, v); CREATE TABLE pair (k, v, PRIMARY KEY (k, v));
        CREATE TABLE shadowed (k TEXT PRIMARY KEY, v, rowid);
        CREATE TABLE counted (k INTEGER PRIMARY KEY, v); CREATE TABLE keyless (k, v);
        INSERT INTO word VALUES ('b', 1), ('a', 2); INSERT INTO number VALUES (7, 1), ('x', 2);
        INSERT INTO pair VALUES (1, 1), (1, 2); INSERT INTO shadowed VALUES ('b', 1, 'own'), ('a', 2, 'own');
        INSERT INTO counted VALUES (7, 1), (9, 2); INSERT INTO keyless (rowid, k, v) VALUES (5, 1, 1), (3, 1, 2)";
    let origin = Origin::new(Kind::Sqlite, schema).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    let rowids = async |client: &Client, table: &str| {
        let rows =
            client.query::<(i64, i64)>(&format!("SELECT _rowid_, oid FROM {table} ORDER BY v"), []).await;
        rows.unwrap().rows.into_iter().map(|(rowid, _)| rowid).collect::<Vec<_>>()
    };
    let are_local = |ids: &[i64]| ids.len() == 2 && ids[0] != ids[1] && ids.iter().all(|id| *id < -(1 << 52));
    for table in ["word", "number", "pair", "shadowed", "counted", "keyless"] {
        client.pin(table, Filter::all()).await.unwrap();
        match (table, &rowids(&client, table).await[..]) {
            ("counted", ids) => assert_eq!(ids, [7, 9]),
            ("keyless", ids) => assert_eq!(ids, [5, 3]),
            (_, ids) => assert!(are_local(ids), "{table}: {ids:?}"),
        }
    }
    let before = rowids(&client, "word").await;
    origin.execute("UPDATE word SET k = upper(k), v = v + 10").await;
    client.sync().await.unwrap();
    assert_eq!(rowids(&client, "word").await, before, "an update keeps a row's number");
    assert_eq!(client.query::<String>("SELECT k FROM word ORDER BY v", []).await.unwrap().rows, ["B", "A"]);
    origin.execute("ALTER TABLE word ADD note").await;
    client.sync().await.unwrap();
    assert!(are_local(&rowids(&client, "word").await));

    let released = Device::new("http://127.0.0.1:1");
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0/sqlite/replica.db");
    std::fs::write(released.replica(), std::fs::read(fixture).unwrap()).unwrap();
    let labels = rows_of(&rusqlite::Connection::open(released.replica()).unwrap(), "SELECT * FROM label");
    let client = released.builder().paused(true).open().await.unwrap();
    assert!(!labels.is_empty());
    assert_eq!(local_rows(&client, "SELECT * FROM label WHERE rowid < 0 ORDER BY 1, 2").await, labels);
}
