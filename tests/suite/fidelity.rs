//! Every row arrives as the origin stores it, value for value and type for type, and `detach` leaves no trace.

use std::collections::HashMap;

use hotcell::Value;
use serde_json::{Value as Json, json};

use crate::support::{Device, Kind, Origin, Server, hotcell, quote, rows_of, samples};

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
