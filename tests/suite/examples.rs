//! Every example runs, and so does the demo.

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Device, Http, Kind, Origin, Server, example, hotcell, samples};

/// The part of Chinook that the examples use.
const SMALL_CHINOOK: &str = "
    CREATE TABLE Track (TrackId INTEGER PRIMARY KEY, Name TEXT NOT NULL, UnitPrice NUMERIC NOT NULL);
    CREATE TABLE Customer (CustomerId INTEGER PRIMARY KEY, LastName TEXT, SupportRepId INTEGER);
    CREATE TABLE Invoice (InvoiceId INTEGER PRIMARY KEY, CustomerId INTEGER NOT NULL REFERENCES Customer,
        InvoiceDate DATETIME NOT NULL, Total NUMERIC NOT NULL);
    CREATE TABLE InvoiceLine (InvoiceLineId INTEGER PRIMARY KEY, InvoiceId INTEGER NOT NULL REFERENCES Invoice,
        TrackId INTEGER NOT NULL REFERENCES Track, UnitPrice NUMERIC NOT NULL, Quantity INTEGER NOT NULL);
    INSERT INTO Track VALUES (1, 'For Those About To Rock', 0.99), (42, 'Right Through You', 0.99);
    INSERT INTO Customer VALUES (1, 'Ames', 3), (2, 'Birch', 3), (7, 'Gruber', 5);
    INSERT INTO Invoice VALUES (412, 1, '2026-01-05', 0.99);";

/// One app buys a track; a second sees that commit, and then an UPDATE that `update` runs.
async fn shop(origin: &Origin, update: impl AsyncFnOnce(&str)) {
    let (server, folder) = (Server::start(origin).await, TempDir::new().unwrap());
    let app = |name| example(name, folder.path()).args([server.url()]);
    let greeting = app("hello").run().await.exited(0).stdout;
    assert!(
        greeting.starts_with("\"For Those About To Rock") && greeting.ends_with("is Fresh\n"),
        "{greeting}"
    );

    let mut list = app("live_list").spawn();
    assert!(!list.line().await.contains("#413"));
    let receipt = app("buy_track").args(["42"]).run().await.exited(0).stdout;
    assert_eq!(receipt, "Bought \"Right Through You\" for 0.99 on invoice 413\n");
    assert!(list.line().await.starts_with("#413: 1 for 0.99"));
    update("UPDATE Invoice SET Total = 0.5 WHERE InvoiceId = 413;").await;
    assert!(list.line().await.starts_with("#413: 1 for 0.50"));

    let day = app("field_worker").run().await.exited(0).stdout;
    assert!(day.starts_with("Offline: 3 orders wait in the outbox\nOnline: 0 orders"), "{day}");
    assert!(day.matches("Rejected").count() == 1 && day.contains("9999"), "{day}");
    assert_eq!(origin.integer("SELECT count(*) FROM Invoice WHERE InvoiceId > 413").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_apps_work_together() {
    let origin = Origin::new(Kind::Sqlite, SMALL_CHINOOK).await;
    shop(&origin, async |sql| origin.execute(sql).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the public data sets and the sqlite3 shell"]
async fn the_apps_work_on_chinook_beside_the_sqlite3_shell() {
    let origin = Origin::copy_of(Kind::Sqlite, "chinook.sqlite").await;
    let mut shell = tokio::process::Command::new("sqlite3");
    shell.args(["-cmd", ".timeout 30000"]).arg(origin.path());
    shop(&origin, async |sql| assert!(shell.arg(sql).status().await.unwrap().success())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_station_works_inside_another_app() {
    let (origin, folder) = (Origin::new(Kind::Sqlite, samples::BANK).await, TempDir::new().unwrap());
    let mut app = example("embed", folder.path()).args([origin.source()]).spawn();
    let url = app.line().await;
    assert_eq!(Http::new(url.trim_end_matches("/cache")).get("/").await.text(), "The app's own page");
    let device = Device::new(url);
    assert_eq!(
        device.command(["commit", "-"]).stdin(samples::deposit(1, 5)).json().await["outcome"],
        "committed"
    );
    let row = device.command(["get", "account", "1"]).json().await;
    assert_eq!((&row["values"]["balance"], &row["freshness"]), (&json!(105), &json!("fresh")));
}

#[tokio::test]
async fn the_demo_tells_its_story_and_leaves_nothing() {
    let scratch = TempDir::new().unwrap();
    let output = hotcell(["demo"]).env("TMPDIR", scratch.path()).run().await.exited(0);
    let mut rest = output.stdout.as_str();
    for event in [
        "$24.00, 20 in stock (fresh), from the station",
        "$24.00, 20 in stock (fresh), from the replica",
        "$19.50, 20 in stock (fresh)",
        "he holds 1 row",
        "(fresh), from the replica",
        "commits on attempt 2",
        "18 in stock (fresh)",
        "outbox keeps 1 transaction",
        "pending), from the replica",
        "as purchase 3; 0 left",
        "17 in stock (fresh)",
    ] {
        rest = rest.split_once(event).unwrap_or_else(|| panic!("no {event:?} in\n{}", output.stdout)).1;
    }
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_program_in_the_readme_runs_against_the_demo() {
    let (_, program) = include_str!("../../examples/shopper.rs").split_once("\n\n").unwrap();
    assert!(include_str!("../../README.md").contains(program));
    let scratch = TempDir::new().unwrap();
    let shopper = example("shopper", scratch.path());
    let mut demo = hotcell(["demo", "--seconds", "600"]).env("TMPDIR", scratch.path()).spawn();
    let url = demo.line_with("Watch at ").await.rsplit(' ').next().unwrap().to_owned();
    let said = shopper.args([url]).run().await.exited(0).stdout;
    assert!(said.contains("Copper kettle") && said.ends_with("is Fresh\nCommitted\n"), "{said}");
    demo.interrupt().await.exited(0);
}

#[tokio::test]
async fn the_demo_serves_until_it_is_stopped() {
    let scratch = TempDir::new().unwrap();
    let mut demo = hotcell(["demo", "--seconds", "600"]).env("TMPDIR", scratch.path()).spawn();
    let dashboard = demo.line_with("Dashboard: ").await;
    let http = Http::new(dashboard.trim_start_matches("Dashboard: ").trim_end_matches('/'));
    assert_eq!(http.get("/v1/tables/product/rows/1").await.json(200)["values"]["name"], "Copper kettle");
    demo.interrupt().await.exited(0);
    hotcell(["demo", "--seconds", "0"]).env("TMPDIR", scratch.path()).run().await.exited(0);
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
}
