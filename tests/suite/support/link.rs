//! A link driven by hand, and tokens.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value as Json, json};

use super::{Event, Events, Http};

pub const SECRET: &str = "a secret that is long enough for HS256";

/// A token with these claims, signed with [`SECRET`], for an hour unless they say otherwise.
pub fn token(mut claims: Json) -> String {
    if claims.get("exp").is_none() {
        claims["exp"] = json!(unix_seconds() + 3_600);
    }
    let key = jsonwebtoken::EncodingKey::from_secret(SECRET.as_bytes());
    jsonwebtoken::encode(&jsonwebtoken::Header::default(), &claims, &key).unwrap()
}

pub fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

pub struct Link {
    pub http: Http,
    pub events: Events,
    pub hello: Event,
}

impl Link {
    pub async fn open(http: &Http) -> Link {
        let mut events = http.events("/v1/events").await;
        let hello = events.next().await.unwrap();
        assert_eq!(hello.name, "hello");
        Link { http: http.clone(), events, hello }
    }

    pub fn name(&self) -> Json {
        self.hello.data["link"].clone()
    }

    /// Posts a body that names this link.
    pub async fn post(&self, path: &str, mut body: Json) -> Json {
        body["link"] = self.name();
        self.http.post(path, body).await.json(200)
    }

    /// Reads a row by its integer key, and takes a lease on it.
    pub async fn hold(&self, table: &str, key: i64) -> Json {
        self.post("/v1/read", json!({"rows": [{"table": table, "key": [key]}]})).await["rows"][0].clone()
    }

    /// Pins a selection from now on, as if its rows had just been loaded.
    pub async fn pin(&self, id: u64, table: &str, filter: Option<&str>) -> Json {
        let since = self.post("/v1/read", json!({"rows": [], "latest": true})).await["position"].clone();
        let pin = json!({"id": id, "table": table, "where": filter, "since": since});
        self.post("/v1/sync", json!({"pins": [pin]})).await["pins"][0].clone()
    }

    /// The next event that is not a heartbeat.
    pub async fn news(&mut self) -> Event {
        loop {
            match self.events.next().await.expect("the stream goes on") {
                event if event.name == "heartbeat" => {}
                event => return event,
            }
        }
    }

    /// The name of the next such event, and the integer keys of its rows, sorted.
    pub async fn told(&mut self) -> (String, Vec<i64>) {
        let event = self.news().await;
        let rows = event.data["rows"].as_array().cloned().unwrap_or_default();
        let mut keys: Vec<i64> = rows.iter().map(|row| row["key"][0].as_i64().unwrap()).collect();
        keys.sort();
        (event.name, keys)
    }
}
