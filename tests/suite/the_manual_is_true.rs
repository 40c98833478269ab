//! The examples of docs/http.md run as written, and the pages on HTTP and operating leave nothing out.

use hotcell::Station;
use serde_json::Value as Json;

use crate::support::*;

const HTTP: &str = include_str!("../../docs/http.md");
const OPERATING: &str = include_str!("../../docs/operating.md");

/// Whether `real` has all that the page shows. The string "…" stands for anything.
fn has(real: &Json, shown: &Json) -> bool {
    match (real, shown) {
        (Json::Object(real), Json::Object(shown)) => {
            shown.iter().all(|(name, shown)| real.get(name).is_some_and(|real| has(real, shown)))
        }
        (Json::Array(real), Json::Array(shown)) => {
            real.len() == shown.len() && real.iter().zip(shown).all(|(real, shown)| has(real, shown))
        }
        _ => real == shown || shown == "…",
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_curl_examples_give_what_the_page_shows() {
    let blocks: Vec<_> =
        HTTP.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect();
    let [("sql", schema), examples @ ..] = &blocks[..] else { panic!("the page begins with its database") };
    let origin = Origin::new(Kind::Sqlite, schema).await;
    let station = Launch::on(&origin).config("[station]\nheartbeat = '1s'").start().await;
    assert!(examples.len() >= 12);
    for example in examples.chunks(2) {
        let [("sh", command), (language, shown)] = example else { panic!("no output follows {example:?}") };
        let mut shell = tokio::process::Command::new("bash");
        shell.args(["-c", command]).env("STATION", station.url()).env("no_proxy", "*").kill_on_drop(true);
        let real = String::from_utf8(within(command, shell.output()).await.unwrap().stdout).unwrap();
        let fits = match *language {
            "json" => serde_json::from_str(&real)
                .is_ok_and(|real| has(&real, &serde_json::from_str(shown).unwrap())),
            _ => shown.split(['…', '\n']).all(|piece| real.contains(piece)),
        };
        assert!(fits, "{command}gave {real}\nand not {shown}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_error_and_metric_is_listed() {
    let origin = Origin::new(Kind::Sqlite, "CREATE TABLE t (id INTEGER PRIMARY KEY)").await;
    let station = Server::start(&origin).await;
    let document = station.http().get("/openapi.json").await.json(200);
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys() {
            assert!(HTTP.contains(&format!("`{} {path}`", method.to_uppercase())), "{method} {path}");
        }
    }
    for code in document["components"]["schemas"]["Code"]["enum"].as_array().unwrap() {
        assert!(code == "other" || HTTP.contains(&format!("`{}`", code.as_str().unwrap())), "{code}");
    }
    let metrics = station.http().get("/metrics").await.text();
    let kinds: Vec<_> =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE hotcell_")?.split_once(' ')).collect();
    assert!(!kinds.is_empty());
    for (name, kind) in kinds {
        assert!(
            OPERATING.contains(&format!("`{name}{}`", if kind == "counter" { "_total" } else { "" })),
            "{name}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_dashboard_and_its_scripts_are_served_under_a_prefix() {
    let origin = Origin::new(Kind::Sqlite, "CREATE TABLE t (id INTEGER PRIMARY KEY)").await;
    let station = Station::builder(origin.path()).open().await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let http = Http::new(format!("http://{}", listener.local_addr().unwrap()));
    let app = tokio::spawn(
        axum::serve(listener, axum::Router::new().nest_service("/cache", station.service())).into_future(),
    );
    for (path, media_type) in [
        ("/cache", "text/html"),
        ("/cache/dashboard/main.js", "text/javascript"),
        ("/cache/v1/status", "application/json"),
    ] {
        let reply = http.get(path).await;
        assert!(
            reply.status == 200 && reply.header("content-type").starts_with(media_type),
            "{path}: {reply:?}"
        );
    }
    station.close().await;
    assert_eq!(http.get("/cache/healthz").await.json(503)["status"], "stopping");
    app.abort();
}
