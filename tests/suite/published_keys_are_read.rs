//! A provider's keys are read however they are spelled, and one that is of no use is logged.

use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value as Json, json};

use crate::support::*;

const ROW: &str = "/v1/tables/item/rows/1";

fn key_file(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/keys/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A published key, with these of its numbers spelled anew.
fn respelled(pair: &str, id: &str, parts: &[&str], spell: fn(&[u8]) -> String) -> Json {
    let all: Json = serde_json::from_slice(&key_file("jwks.json")).unwrap();
    let mut key = all["keys"].as_array().unwrap().iter().find(|key| key["kid"] == pair).unwrap().clone();
    for part in parts {
        key[part] = spell(&URL_SAFE_NO_PAD.decode(key[part].as_str().unwrap()).unwrap()).into();
    }
    key["kid"] = id.into();
    key
}

async fn status(server: &Server, pair: &str, id: &str) -> u16 {
    let pem = key_file(&format!("{pair}.key"));
    let (alg, key) = match pair {
        "rs256" => (Algorithm::RS256, EncodingKey::from_rsa_pem(&pem)),
        "eddsa" => (Algorithm::EdDSA, EncodingKey::from_ed_pem(&pem)),
        _ => (Algorithm::ES256, EncodingKey::from_ec_pem(&pem)),
    };
    let header = Header { alg, kid: Some(id.into()), ..Header::default() };
    let token = jsonwebtoken::encode(&header, &json!({"sub": "ann"}), &key.unwrap()).unwrap();
    server.http().token(&token).get(ROW).await.status
}

/// A station whose provider gives this document, to those who have the right `User-Agent` if `is_picky`.
async fn trusting(document: String, is_picky: bool) -> Server {
    let answer = async move |headers: HeaderMap| {
        let own = concat!("hotcell/", env!("CARGO_PKG_VERSION"));
        let is_known = headers.get_all("user-agent").iter().eq([own]);
        if is_known || !is_picky { document } else { String::new() }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config =
        format!("auth.jwks_url = 'http://{}/'\ntables.item.read = true", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    let sql = "CREATE TABLE item (id INTEGER PRIMARY KEY); INSERT INTO item VALUES (1)";
    Launch::on(&Origin::new(Kind::Sqlite, sql).await).config(config).start().await
}

#[tokio::test]
async fn numbers_are_read_in_every_spelling() {
    let signed: fn(&[u8]) -> String = |bytes| URL_SAFE_NO_PAD.encode([&[0], bytes].concat());
    let mut short: Json = serde_json::from_slice(&key_file("short.jwk")).unwrap();
    short["kid"] = "short".into();
    let keys = [
        ("rs256", respelled("rs256", "signed n", &["n"], signed)),
        ("rs256", respelled("rs256", "signed e", &["e"], signed)),
        ("rs256", respelled("rs256", "padded", &["n", "e"], |bytes| URL_SAFE.encode(bytes))),
        ("rs256", respelled("rs256", "standard", &["n", "e"], |bytes| STANDARD.encode(bytes) + "\n")),
        ("es256", respelled("es256", "signed point", &["x", "y"], signed)),
        ("eddsa", respelled("eddsa", "standard point", &["x"], |bytes| STANDARD.encode(bytes))),
        ("short", short),
    ];
    let server = trusting(json!({"keys": keys.clone().map(|(_, key)| key)}).to_string(), false).await;
    let mut refused = Vec::new();
    for (pair, key) in &keys {
        let id = key["kid"].as_str().unwrap();
        refused.extend((status(&server, pair, id).await != 200).then_some(id));
    }
    assert_eq!(refused, [""; 0]);
}

#[tokio::test]
async fn a_bare_key_after_a_byte_order_mark_is_fetched_under_the_products_name() {
    let key = respelled("rs256", "", &[], |_| String::new());
    let bare = json!({"kty": "RSA", "n": key["n"], "e": key["e"], "alg": "", "use": null});
    let server = trusting(format!("\u{feff}{}", json!({"keys": [bare]})), true).await;
    assert_eq!(status(&server, "rs256", "any").await, 200);
}

#[tokio::test]
async fn each_useless_key_is_logged_once_with_its_reason() {
    let useless = [
        (respelled("rs256", "small", &["n"], |bytes| URL_SAFE_NO_PAD.encode(&bytes[..128])), "1024 bits"),
        (respelled("rs256", "garbled", &["n"], |_| "?".into()), "n is not base64"),
        (respelled("es256", "long", &["x"], |_| URL_SAFE_NO_PAD.encode([1; 40])), "x has 40 bytes"),
        (json!({"kid": "curve", "kty": "EC", "crv": "P-384"}), "P-384"),
        (json!({"kid": "shared", "kty": "oct", "k": "c2VjcmV0"}), "oct"),
    ];
    let mut keys: Vec<Json> = useless.iter().map(|(key, _)| key.clone()).collect();
    keys.push(respelled("eddsa", "good", &[], |_| String::new()));
    keys.extend((0..500).map(Json::from));
    let server = trusting(json!({"keys": keys}).to_string(), false).await;
    assert_eq!(status(&server, "eddsa", "good").await, 200);
    for _ in 0..10 {
        assert_eq!(status(&server, "rs256", "small").await, 401);
    }
    let log = server.log();
    for (key, reason) in useless {
        let lines: Vec<_> = log.lines().filter(|line| line.contains(&key["kid"].to_string())).collect();
        assert!(matches!(lines[..], [line] if line.contains(reason)), "{reason}");
    }
    assert!(log.lines().count() < 50 && !log.contains("c2VjcmV0"));
}
