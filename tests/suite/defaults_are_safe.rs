//! Without tokens a station is for this machine only; with TLS it is who it says it is.

use std::path::{Path, PathBuf};

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use reqwest::Method;
use serde_json::json;

use crate::support::*;

const SHOP: &str = "CREATE TABLE item (id INTEGER PRIMARY KEY); CREATE TABLE other (id INTEGER PRIMARY KEY); INSERT INTO item VALUES (1)";
const ROW: &str = "/v1/tables/item/rows/1";

#[tokio::test]
async fn a_web_page_cannot_reach_a_station_without_tokens() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let config = "[http]\ncors_origins = [\"https://app.example\"]\nhosts = [\"proxy.example\"]";
    let server = Launch::on(&origin).config(config).start().await;
    for path in [ROW, "/v1/events", "/v1/tables", "/healthz"] {
        for (name, value) in [
            ("host", "rebound.example"),
            ("host", "localhost.example:80"),
            ("origin", "https://other.example"),
            ("origin", "null"),
        ] {
            assert_eq!(
                server.http().header(name, value).get(path).await.json(403)["code"],
                "forbidden",
                "{path} {value}"
            );
        }
    }
    for host in ["localhost:9", "127.0.0.1", "[::1]:7400", "proxy.example"] {
        assert_eq!(server.http().header("host", host).get(ROW).await.status, 200, "{host}");
    }
    assert_eq!(server.http().header("origin", &server.url()).get(ROW).await.status, 200);
    let app = server.http().header("origin", "https://app.example");
    let preflight =
        Reply::to(app.header("access-control-request-method", "POST").request(Method::OPTIONS, "/v1/commit"))
            .await;
    for reply in [preflight, app.get(ROW).await] {
        assert_eq!((reply.status, reply.header("access-control-allow-origin")), (200, "https://app.example"));
    }
}

#[tokio::test]
async fn listening_beyond_loopback_without_tokens_is_refused_before_the_origin_is_touched() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let before = std::fs::read(origin.path()).unwrap();
    let refusal =
        hotcell::Station::builder(origin.path()).check_address("0.0.0.0:7400".parse().unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("--allow-anonymous"));
    assert_eq!(std::fs::read(origin.path()).unwrap(), before);
}

#[tokio::test]
async fn tables_and_read_only_narrow_what_is_served() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = Launch::on(&origin).args(["--tables", "item", "--read-only"]).start().await;
    let http = server.http();
    assert_eq!(http.get("/v1/tables").await.json(200)["tables"].as_array().unwrap().len(), 1);
    assert_eq!(http.get("/v1/tables/other/rows/1").await.json(404)["code"], "unknown_table");
    assert_eq!(
        http.post("/v1/commit", json!({"writes": [{"op": "delete", "table": "item", "key": [1]}]}))
            .await
            .status,
        403
    );
    assert_eq!(http.get(ROW).await.status, 200);
}

fn key_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/keys").join(name)
}

async fn with_tls(origin: &Origin) -> Server {
    let tls =
        format!("[tls]\ncert_file = {:?}\nkey_file = {:?}", key_file("first.pem"), key_file("first.key"));
    Launch::on(origin).config(tls).start().await
}

#[tokio::test]
async fn tls_serves_an_edge_that_trusts_its_private_ca_and_no_other() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let root = with_tls(&origin).await;
    let url = root.url().replace("127.0.0.1", "localhost");
    assert!(url.starts_with("https://"));
    assert!(Launch::source(&url).try_start().await.err().unwrap().contains("certificate"));
    let edge =
        Launch::source(&url).config(format!("[upstream]\nca_file = {:?}", key_file("ca.pem"))).start().await;
    assert_eq!(edge.http().get(ROW).await.json(200)["freshness"], "fresh");
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_serves_a_client_that_trusts_its_private_ca_and_no_other() {
    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let server = with_tls(&origin).await;
    let (device, ca) = (Device::new(server.url()), key_file("ca.pem"));
    let sync = || device.command(["sync"]);
    sync().run().await.failed_with("certificate");
    sync().args(["--ca-file", "no-such.pem"]).run().await.failed_with("--ca-file");
    sync().env("HOTCELL_CA_FILE", key_file("first.key")).run().await.failed_with("PEM");
    let row = device.command(["get", "item", "1", "--ca-file", ca.to_str().unwrap()]).json().await;
    assert_eq!(row["freshness"], "fresh");

    let client = device.builder().root_certificates(std::fs::read(ca).unwrap()).open().await.unwrap();
    assert_eq!(client.pin("item", hotcell::Filter::all()).await.unwrap(), 1);
    assert!(client.transaction(async |tx| tx.delete("item", 1)).await.unwrap().is_committed());
    origin.execute("INSERT INTO item (id) VALUES (7)").await;
    let held = async || json!(local_rows(&client, "SELECT id FROM item").await);
    eventually_eq("an event brings the row", json!([[7]]), held).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_end_when_a_key_is_withdrawn_but_not_when_one_is_added() {
    let all: serde_json::Value =
        serde_json::from_slice(&std::fs::read(key_file("jwks.json")).unwrap()).unwrap();
    let (publishing, published) = tokio::sync::watch::channel(vec!["eddsa"]);
    let jwks = move || async move {
        let is_published = |key: &&serde_json::Value| published.borrow().iter().any(|id| key["kid"] == *id);
        json!({"keys": all["keys"].as_array().unwrap().iter().filter(is_published).collect::<Vec<_>>()})
            .to_string()
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let provider = format!("http://{}/keys", listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route("/keys", axum::routing::get(jwks))).into_future(),
    );

    let origin = Origin::new(Kind::Sqlite, SHOP).await;
    let config =
        format!("station.heartbeat = '200ms'\nauth.jwks_url = '{provider}'\ntables.item.read = true");
    let server = Launch::on(&origin).config(config).start().await;
    let signed_by = |id: &str, claims| {
        let pem = std::fs::read(key_file(&format!("{id}.key"))).unwrap();
        let (alg, key) = match id {
            "rs256" => (Algorithm::RS256, EncodingKey::from_rsa_pem(&pem)),
            "es256" => (Algorithm::ES256, EncodingKey::from_ec_pem(&pem)),
            _ => (Algorithm::EdDSA, EncodingKey::from_ed_pem(&pem)),
        };
        let header = Header { alg, kid: Some(id.into()), ..Header::default() };
        server.http().token(&jsonwebtoken::encode(&header, &claims, &key.unwrap()).unwrap())
    };
    let mut link = Link::open(&signed_by("eddsa", json!({"sub": "ann"}))).await;
    let edge = signed_by("eddsa", json!({"sub": "edge", "admin": true}));
    let feed = edge.request(Method::GET, "/v1/changes").send().await.unwrap().error_for_status().unwrap();

    // A token that names an unknown key has the keys fetched.
    publishing.send_replace(vec!["eddsa", "es256"]);
    signed_by("es256", json!({"sub": "bob"})).get(ROW).await.json(200);
    for _ in 0..5 {
        assert_eq!(link.events.next().await.unwrap().name, "heartbeat");
    }
    publishing.send_replace(vec!["rs256"]);
    signed_by("rs256", json!({"sub": "cy"})).get(ROW).await.json(200);
    assert_eq!(within("the link ends", link.news()).await.name, "reset");
    within("the edge's feed ends", feed.bytes()).await.unwrap();
}
