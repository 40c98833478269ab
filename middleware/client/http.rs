//! Requests to the current station: tokens, compression, time limits and `Retry-After`.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use reqwest::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue};
use reqwest::{Response, StatusCode, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep_until, timeout};

use super::replica::file::to_json;
use super::shared::{Reach, paused};
use super::status::count;
use super::token::Tokens;
use super::{Error, Result, Shared};
use crate::schema::codec::{compress, decompress};
use crate::schema::{Map, Problem};
use crate::transport::{cause_of, retry_after};

pub const MAX_REPLY_BYTES: usize = 512 << 20;
/// Below this, the header that announces compression costs about as much as it saves.
const MIN_COMPRESSED_BYTES: usize = 500;
/// Larger bodies are packed and unpacked off the app's runtime.
const MAX_INLINE_BYTES: usize = 32 << 10;
/// A request gets time for its body to go up at this rate.
const SLOWEST_BYTES_PER_S: u64 = 4_000;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3_600);

pub struct Http {
    client: reqwest::Client,
    pub tokens: Tokens,
    /// The current station comes first.
    pub stations: Mutex<Vec<Arc<str>>>,
    /// By URL: when a station will take that request again.
    not_before: Mutex<Map<String, Instant>>,
}

impl Http {
    pub fn new(client: reqwest::Client, tokens: Tokens, stations: Vec<Arc<str>>) -> Http {
        Http { client, tokens, stations: stations.into(), not_before: Mutex::default() }
    }

    pub fn station(&self) -> Option<Arc<str>> {
        self.stations.lock().first().cloned()
    }
}

/// A station's URL, without a closing slash.
pub fn station_url(text: &str) -> Result<Arc<str>> {
    let is_plain = |url: &Url| {
        url.query().is_none()
            && url.fragment().is_none()
            && url.username().is_empty()
            && url.password().is_none()
    };
    match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && is_plain(&url) => {
            Ok(url.as_str().trim_end_matches('/').into())
        }
        _ => Err(Error::Invalid(
            "a station's URL begins with http:// or https://, and has no password or query; correct it"
                .into(),
        )),
    }
}

/// Runs `work` here if its input is small, and otherwise on a thread where it may block.
pub async fn sized<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if bytes <= MAX_INLINE_BYTES { work() } else { blocking(work).await }
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(Error::Closed))
}

pub fn not_a_station() -> Error {
    Error::Unavailable(
        "the reply is not a station's; check the URL, and whether the network wants a sign-in".into(),
    )
}

pub struct Request {
    path: &'static str,
    body: Option<Bytes>,
    pub last_event_id: Option<String>,
    /// How many times the client's patience the station may think for.
    pub slowness: u32,
}

impl Request {
    pub fn get(path: &'static str) -> Request {
        Request { path, body: None, last_event_id: None, slowness: 1 }
    }

    pub fn post(path: &'static str, body: &impl Serialize) -> Result<Request> {
        let slowness = if matches!(path, "/v1/sync" | "/v1/compare" | "/v1/load") { 12 } else { 2 };
        Ok(Request { path, body: Some(to_json(body)?.into()), last_event_id: None, slowness })
    }
}

/// A reply whose body is still to come.
pub struct Incoming<'a> {
    shared: &'a Shared,
    response: Response,
    station: Arc<str>,
    hops: u64,
}

impl Incoming<'_> {
    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    /// The next bytes, or `None` at the end.
    pub async fn chunk(&mut self, silence: Duration) -> Result<Option<Bytes>> {
        let chunk = self.shared.in_time(&self.station, self.hops, silence, self.response.chunk()).await?;
        count(&self.shared.tally.bytes_received, chunk.as_ref().map_or(0, Bytes::len));
        Ok(chunk)
    }

    /// Fails with the station's problem, unless the status is one of success.
    pub async fn accepted(self) -> Result<Self> {
        if self.response.status().is_success() {
            return Ok(self);
        }
        self.decode(|_| None).await
    }

    /// The body, through `parse`. If that finds nothing, the error is the station's problem, or the lack of one.
    pub async fn decode<T: Send + 'static>(mut self, parse: fn(&[u8]) -> Option<T>) -> Result<T> {
        let is_compressed =
            self.response.headers().get(CONTENT_ENCODING).is_some_and(|coding| coding == "zstd");
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk(self.shared.patience()).await? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_REPLY_BYTES {
                return Err(Error::Invalid(format!(
                    "a reply may have {MAX_REPLY_BYTES} bytes; read fewer rows at a time"
                )));
            }
        }
        let (status, station) = (self.response.status(), self.station);
        sized(body.len() * if is_compressed { 4 } else { 1 }, move || {
            let body = if is_compressed {
                decompress(&body, MAX_REPLY_BYTES).map_err(|_| not_a_station())?
            } else {
                body
            };
            parse(&body).ok_or_else(|| match serde_json::from_slice::<Problem>(&body) {
                Ok(problem) => problem.into(),
                Err(_) if status == StatusCode::PAYLOAD_TOO_LARGE => Error::Invalid(format!(
                    "a proxy before {station} refuses a request this large; raise its limit"
                )),
                Err(_) if status.is_server_error() => {
                    Error::Unavailable(format!("{station} answered {status}; try again later"))
                }
                Err(_) => not_a_station(),
            })
        })
        .await
    }

    pub async fn json<T: DeserializeOwned + Send + 'static>(self) -> Result<T> {
        self.decode(|body| serde_json::from_slice(body).ok()).await
    }
}

impl Shared {
    /// Waits for the network, but not for longer than `limit`, nor once the station has been given up.
    async fn in_time<T>(
        &self,
        station: &str,
        hops: u64,
        limit: Duration,
        work: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T> {
        let cause = tokio::select! {
            biased;
            outcome = timeout(limit, work) => match outcome {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(error)) => cause_of(&error),
                Err(_) => format!("no answer in {limit:?}"),
            },
            left = self.wait_until(|signals| signals.hops != hops) => left.map(|()| "the connection was given up".to_owned())?,
        };
        Err(Error::Unavailable(format!(
            "cannot reach {station} ({cause}); check the connection, and that the station runs"
        )))
    }

    pub async fn send(&self, request: Request) -> Result<Incoming<'_>> {
        let hops = self.signal(|signals| match signals.reach {
            Reach::Paused => Err(paused()),
            Reach::Closed => Err(Error::Closed),
            _ => Ok(signals.hops),
        })?;
        let station =
            self.http.station().ok_or_else(|| Error::Unavailable("no station is known; name one".into()))?;
        let url = format!("{station}{}", request.path);
        let not_before = self.http.not_before.lock().get(&url).copied();
        if let Some(not_before) = not_before.filter(|not_before| *not_before > Instant::now()) {
            self.in_time(&station, hops, Duration::MAX, sleep_until(not_before).map(Ok)).await?;
        }
        let (body, is_compressed) = match request.body {
            Some(body) if body.len() >= MIN_COMPRESSED_BYTES => {
                (Some(sized(body.len(), move || Ok(compress(&body))).await?.into()), true)
            }
            body => (body, false),
        };
        let bytes = body.as_ref().map_or(0, Bytes::len);
        let limit =
            self.patience() * request.slowness + Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_S);
        let mut refused: Option<HeaderValue> = None;
        loop {
            let mut builder = match &body {
                Some(body) => {
                    self.http.client.post(&url).header(CONTENT_TYPE, "application/json").body(body.clone())
                }
                None => self.http.client.get(&url),
            };
            // Streams and reports are compact already, and a cache keeps one copy of a report only if all ask alike.
            // They say `identity`, since with no header at all a proxy may choose any coding.
            let is_compact = matches!(request.path, "/v1/events" | "/v1/load" | "/v1/reports/current");
            builder = builder.header(ACCEPT_ENCODING, if is_compact { "identity" } else { "zstd" });
            if is_compressed {
                builder = builder.header(CONTENT_ENCODING, "zstd");
            }
            if let Some(id) = &request.last_event_id {
                builder = builder.header("last-event-id", id);
            }
            let token =
                self.in_time(&station, hops, limit, async { Ok(self.authorization().await) }).await??;
            if let Some(token) = &token {
                builder = builder.header(AUTHORIZATION, token);
            }
            count(&self.tally.requests, 1);
            count(&self.tally.bytes_sent, bytes);
            let response = self.in_time(&station, hops, limit, builder.send()).await?;
            if !response.status().is_success()
                && let Some(wait) = retry_after(response.headers(), SystemTime::now(), MAX_RETRY_AFTER)
            {
                let wait = wait.mul_f64(1.0 + fastrand::f64() / 4.0);
                self.http.not_before.lock().insert(url.clone(), Instant::now() + wait);
            }
            if let Some(token) = token.filter(|_| response.status() == StatusCode::UNAUTHORIZED) {
                self.http.tokens.forget(&token).await;
                if refused.replace(token).is_none() {
                    continue;
                }
            }
            return Ok(Incoming { shared: self, response, station, hops });
        }
    }

    pub async fn get_json<T: DeserializeOwned + Send + 'static>(&self, path: &'static str) -> Result<T> {
        self.send(Request::get(path)).await?.accepted().await?.json().await
    }

    pub async fn post<T: DeserializeOwned + Send + 'static>(
        &self,
        path: &'static str,
        body: impl Serialize,
    ) -> Result<T> {
        let request = Request::post(path, &body)?;
        drop(body);
        self.send(request).await?.accepted().await?.json().await
    }

    /// Posts something whose reply says nothing.
    pub async fn tell(&self, path: &'static str, body: impl Serialize) -> Result<()> {
        let request = Request::post(path, &body)?;
        self.send(request).await?.accepted().await?.decode(|_| Some(())).await
    }
}
