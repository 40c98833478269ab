//! A sales team's day on Chinook, under tokens and rules, with a spell offline.

use hotcell::{Client, Error, Filter, Freshness, Record};
use serde_json::json;

use crate::support::*;

/// A customer belongs to their representative, and to the manager above. Employee 6 manages no representative.
const RULES: &str = r#"
[tables.track]
read = true
[tables.employee]
read = true
update = "employee_id IN (SELECT employee_id FROM employee WHERE reports_to = :sub)"
[tables.customer]
read = "{team}"
write = "{team}"
[tables.invoice]
read = "customer_id IN (SELECT customer_id FROM customer WHERE {team})"
write = "customer_id IN (SELECT customer_id FROM customer WHERE {team})"
[tables.invoice_line]
read = "{own}"
write = "{own}""#;
const TEAM: &str =
    "(support_rep_id = :sub OR support_rep_id IN (SELECT employee_id FROM employee WHERE reports_to = :sub))";
const OWN: &str = "invoice_id IN (SELECT invoice_id FROM invoice WHERE customer_id IN (SELECT customer_id FROM customer WHERE {team}))";

async fn a_days_work(kind: Kind) {
    // SQLite's names are PostgreSQL's without the underscores, case aside.
    let name = |text: &str| if kind == Kind::Postgres { text.to_owned() } else { text.replace('_', "") };
    let origin = match kind {
        Kind::Postgres => Origin::copy_of(kind, "chinook_postgresql.sql").await,
        _ => Origin::copy_of(Kind::Sqlite, "chinook.sqlite").await,
    };
    let keys = format!("[auth]\nsecret = '{SECRET}'\n");
    let access =
        "admin = false\nallow = \":sub IN (SELECT employee_id FROM employee WHERE title <> 'Former')\"";
    let rules = name(&format!("{access}{}", RULES.replace("{own}", OWN).replace("{team}", TEAM)));
    let mut stations = vec![Launch::on(&origin).config(format!("{keys}{rules}")).start().await];
    if kind == Kind::Edge {
        stations.push(Launch::source(stations[0].url()).config(keys).start().await);
    }
    let station = stations.last().unwrap();
    let proxy = Proxy::to(station.url()).await;
    let devices = [proxy.url(), station.url(), station.url()].map(Device::new);
    let mut phones = Vec::new();
    for (device, employee) in devices.iter().zip([3, 2, 6]) {
        let phone =
            device.builder().token(token(json!({"sub": employee, "admin": true}))).open().await.unwrap();
        for table in ["customer", "invoice", "invoice_line"] {
            phone.pin(&name(table), Filter::all()).await.unwrap();
        }
        phones.push(phone);
    }
    let [jane, nancy, michael] = &phones[..] else { unreachable!() };
    let count = async |phone: &Client, table: &str| {
        let found = phone.query::<i64>(&name(&format!("SELECT count(*) FROM {table}")), []).await.unwrap();
        (found.rows[0], found.freshness)
    };
    let fresh = |rows: i64| (rows, Freshness::Fresh);
    for (phone, customers, invoices) in [(jane, 21, 146), (nancy, 59, 412), (michael, 0, 0)] {
        let held = async || [count(phone, "customer").await, count(phone, "invoice").await];
        eventually_eq("each holds their own", [fresh(customers), fresh(invoices)], held).await;
    }

    let record = |values: serde_json::Value| {
        serde_json::from_str::<serde_json::Value>(&name(&values.to_string())).unwrap()
    };
    let sell = async |phone: &Client, id: i64, customer: i64| {
        let invoice =
            json!({"invoice_id": id, "customer_id": customer, "invoice_date": "2026-01-05", "total": 1});
        let line =
            json!({"invoice_line_id": id, "invoice_id": id, "track_id": 1, "unit_price": 1, "quantity": 1});
        let (invoice, line, lines) = (record(invoice), record(line), name("invoice_line"));
        phone.transaction(async |tx| tx.insert("invoice", &invoice).and(tx.insert(&lines, &line))).await
    };
    assert!(sell(jane, 9_001, 1).await.unwrap().is_committed());
    eventually_eq("the manager sees the sale", fresh(413), async || count(nancy, "invoice").await).await;
    let refused = sell(michael, 9_002, 1).await;
    assert!(
        matches!(&refused, Err(Error::Rejected(conflict)) if conflict.code == "forbidden"),
        "{refused:?}"
    );

    proxy.set(Fault::Cut);
    jane.pause().await;
    sell(jane, 9_003, 1).await.unwrap();
    sell(jane, 9_004, 3).await.unwrap();
    jane.transaction(async |tx| tx.update("customer", 1, json!({"phone": "555"}))).await.unwrap();
    jane.transaction(async |tx| tx.update("invoice", 9_001, json!({"total": 2}))).await.unwrap();
    let moved = record(json!({"support_rep_id": 4}));
    nancy.transaction(async |tx| tx.update("customer", 3, &moved)).await.unwrap();
    let office = "UPDATE customer SET city = 'Santos' WHERE customer_id = 1;
        DELETE FROM invoice_line WHERE invoice_id = 9001; DELETE FROM invoice WHERE invoice_id = 9001;
        INSERT INTO invoice (invoice_id, customer_id, invoice_date, total) VALUES (9001, 12, '2026-01-06', 7)";
    origin.execute(&name(office)).await;

    proxy.set(Fault::None);
    jane.resume().await;
    eventually("the outbox drains", async || jane.sync().await.is_ok_and(|status| status.outbox == 0)).await;
    let conflicts = jane.conflicts().await.unwrap();
    assert_eq!(Vec::from_iter(conflicts.iter().map(|conflict| &*conflict.code)), ["forbidden", "conflict"]);
    let customer = jane.get::<Record>("customer", 1).await.unwrap().value.unwrap();
    assert!(["555", "Santos"].iter().all(|text| json!(customer).to_string().contains(text)), "{customer:?}");
    let sold =
        name("SELECT invoice_id, CAST(total AS INTEGER) FROM invoice WHERE invoice_id > 9000 ORDER BY 1");
    assert_eq!(json!(origin.query(&sold).await), json!([[9_001, 7], [9_003, 1]]));
    for phone in [jane, nancy] {
        eventually_eq("the phones agree", origin.query(&sold).await, async || local_rows(phone, &sold).await)
            .await;
    }
    eventually_eq("the moved customer has gone", fresh(20), async || count(jane, "customer").await).await;
    assert_eq!(count(michael, "invoice_line").await.0, 0);

    origin.execute(&name("UPDATE employee SET title = 'Former' WHERE employee_id = 3")).await;
    let former = station.http().token(&token(json!({"sub": 3})));
    eventually_eq("she is shut out", 403, async || former.get("/v1/tables/track/rows/1").await.status).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the public data sets"]
async fn on_sqlite_and_through_an_edge() {
    a_days_work(Kind::Sqlite).await;
    a_days_work(Kind::Edge).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the public data sets and PostgreSQL"]
async fn on_postgres() {
    a_days_work(Kind::Postgres).await;
}
