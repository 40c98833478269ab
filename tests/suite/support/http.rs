//! Plain HTTP and server-sent events, as curl would see them.

use eventsource_stream::Eventsource;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use serde_json::Value as Json;

use super::within;

#[derive(Clone)]
pub struct Http {
    client: reqwest::Client,
    url: String,
    headers: Vec<(String, String)>,
}

impl Http {
    pub fn new(url: impl Into<String>) -> Http {
        Http::trusting(url, b"")
    }

    /// For HTTPS, with the certificates of a test's authority.
    pub fn trusting(url: impl Into<String>, roots_pem: &[u8]) -> Http {
        #[allow(deprecated, reason = "any provider will do for these tests")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // Loading the system's roots takes longer than most tests.
        let roots = reqwest::Certificate::from_pem_bundle(roots_pem).unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only(roots).build().unwrap();
        Http { client, url: url.into(), headers: Vec::new() }
    }

    /// A copy that sends this header with every request.
    pub fn header(&self, name: &str, value: &str) -> Http {
        let mut http = self.clone();
        http.headers.push((name.into(), value.into()));
        http
    }

    pub fn token(&self, token: &str) -> Http {
        self.header("authorization", &format!("Bearer {token}"))
    }

    /// For what `get` and `post` cannot say; send it with [`Reply::to`].
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.url));
        self.headers.iter().fold(request, |request, (name, value)| request.header(name, value))
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: Json) -> Reply {
        let request = self.request(Method::POST, path).header("content-type", "application/json");
        Reply::to(request.body(body.to_string())).await
    }

    /// One of the station's counters or gauges, by its name without the prefix.
    pub async fn metric(&self, name: &str) -> u64 {
        let status = self.get("/v1/status").await.json(200);
        status["counters"][name].as_u64().or(status["gauges"][name].as_u64()).unwrap()
    }

    /// Opens an event stream, such as `/v1/events`.
    pub async fn events(&self, path: &str) -> Events {
        let response = within("the stream opens", self.request(Method::GET, path).send()).await.unwrap();
        assert_eq!(response.status(), 200);
        let headers = response.headers().clone();
        let events = response.bytes_stream().eventsource().filter_map(async |event| {
            let event = event.ok()?;
            Some(Event { name: event.event, id: event.id, data: serde_json::from_str(&event.data).unwrap() })
        });
        Events { headers, stream: events.boxed() }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: bytes::Bytes,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Reply {
        let response = within("the reply begins", request.send()).await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Reply { status, headers, body: within("the reply ends", response.bytes()).await.unwrap() }
    }

    /// The body, which must be JSON and have come with this status.
    #[track_caller]
    pub fn json(&self, status: u16) -> Json {
        assert_eq!(self.status, status, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Empty when the header is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    pub name: String,
    pub id: String,
    pub data: Json,
}

pub struct Events {
    pub headers: HeaderMap,
    stream: BoxStream<'static, Event>,
}

impl Events {
    /// The next event, heartbeats included, or None when the stream has ended.
    pub async fn next(&mut self) -> Option<Event> {
        within("an event arrives", self.stream.next()).await
    }

    /// Skips to the next event of this name.
    pub async fn until(&mut self, name: &str) -> Event {
        let mut named = self.stream.by_ref().filter(|event| std::future::ready(event.name == name));
        within(name, named.next()).await.unwrap_or_else(|| panic!("the stream ended before {name}"))
    }
}
