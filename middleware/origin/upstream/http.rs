//! Requests to the station upstream.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use reqwest::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{Client, Method, RequestBuilder, Response, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::origin::OriginError;
use crate::schema::codec::decompress;
use crate::schema::message::EDGE_HEADER;
use crate::schema::{Code, Map, Problem};
use crate::transport::{cause_of, http_client, retry_after};

const REQUEST_TIME: Duration = Duration::from_secs(30);
/// Everyone at this edge is cut off while it waits.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
/// A request that would have to wait longer for `Retry-After` fails at once, unsent.
const MAX_WAIT: Duration = Duration::from_secs(2);
pub const MAX_REPLY_BYTES: usize = 512 << 20;

/// Gives the admin token for the next request.
pub type TokenSource = Arc<dyn Fn() -> Option<String> + Send + Sync>;

pub struct UpstreamOptions {
    pub token: TokenSource,
    pub extra_roots_pem: Option<Vec<u8>>,
    /// This station's name, which must not be found in the chain above it.
    pub station: String,
    /// This station's own, by which it judges how late a vouching is.
    pub heartbeat: Duration,
    /// After this long without a word, the feed's connection counts as dead.
    pub silence: Duration,
}

pub struct Upstream {
    client: Client,
    base: Url,
    pub options: UpstreamOptions,
    /// By route: when the station will take that request again.
    not_before: Mutex<Map<&'static str, Instant>>,
}

impl Upstream {
    pub fn new(url: &str, options: UpstreamOptions) -> Result<Upstream, String> {
        let base = Url::parse(&format!("{}/v1/", url.trim_end_matches('/'))).map_err(|error| {
            format!("the station's URL is not valid ({error}); write it as https://host:port")
        })?;
        if base.password().is_some() || !base.username().is_empty() {
            return Err("a station's URL takes no user or password; set upstream.token instead".into());
        }
        let client = http_client(options.extra_roots_pem.as_deref())?;
        Ok(Upstream { client, base, options, not_before: Mutex::default() })
    }

    /// `as_edge` asks for the hidden columns too, which a commit must not.
    pub fn request(&self, method: Method, route: &str, as_edge: bool) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{route}", self.base));
        let request = if as_edge { request.header(EDGE_HEADER, "1") } else { request };
        match (self.options.token)() {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        route: &'static str,
        body: &impl Serialize,
        as_edge: bool,
    ) -> Result<T, OriginError> {
        match self.wait_before(route) {
            Duration::ZERO => {}
            wait if wait <= MAX_WAIT => tokio::time::sleep(wait).await,
            wait => return Err(self.unreachable(&format!("it asks for a pause of {} s", wait.as_secs()))),
        }
        let request = self.request(Method::POST, route, as_edge).timeout(REQUEST_TIME);
        let request = request.header(ACCEPT_ENCODING, "zstd").header(CONTENT_TYPE, "application/json");
        let response = self.send(route, request.body(serde_json::to_vec(body).unwrap_or_default())).await?;
        serde_json::from_slice(&self.body_of(response).await?).map_err(|_| self.not_a_station())
    }

    /// What is left of the last `Retry-After` on this route.
    pub fn wait_before(&self, route: &str) -> Duration {
        self.not_before
            .lock()
            .get(route)
            .map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }

    /// A reply that succeeded; any other becomes the error that it stands for.
    pub async fn send(&self, route: &'static str, request: RequestBuilder) -> Result<Response, OriginError> {
        let response = request.send().await.map_err(|error| self.unreachable(&cause_of(&error)))?;
        if response.status().is_success() {
            return Ok(response);
        }
        if let Some(wait) = retry_after(response.headers(), SystemTime::now(), MAX_RETRY_AFTER) {
            self.not_before.lock().insert(route, Instant::now() + wait);
        }
        let status = response.status();
        let problem: Problem = serde_json::from_slice(&self.body_of(response).await?)
            .map_err(|_| self.unreachable(&format!("it answered {status}")))?;
        Err(match problem.code {
            Code::UnknownTable | Code::UnknownColumn => OriginError::SchemaMoved,
            Code::BadFilter | Code::TooLarge | Code::TooSlow => problem.into(),
            Code::Unauthorized | Code::Forbidden => OriginError::Unreachable(format!(
                "the station at {} refuses this edge ({problem}); set upstream.token to an admin token of it",
                self.name()
            )),
            _ => self.unreachable(&problem.detail),
        })
    }

    async fn body_of(&self, mut response: Response) -> Result<Vec<u8>, OriginError> {
        let is_compressed =
            response.headers().get(CONTENT_ENCODING).is_some_and(|encoding| encoding == "zstd");
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| self.unreachable(&cause_of(&error)))? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_REPLY_BYTES {
                return Err(self.not_a_station());
            }
        }
        if is_compressed {
            decompress(&body, MAX_REPLY_BYTES).map_err(|_| self.not_a_station())
        } else {
            Ok(body)
        }
    }

    pub fn name(&self) -> String {
        self.base.origin().ascii_serialization()
    }

    pub fn unreachable(&self, cause: &str) -> OriginError {
        let name = self.name();
        OriginError::Unreachable(format!(
            "the station at {name} cannot be followed ({cause}); check that it runs"
        ))
    }

    pub fn not_a_station(&self) -> OriginError {
        OriginError::Unreachable(format!(
            "{} does not answer as a hotcell station; check the URL",
            self.name()
        ))
    }
}
