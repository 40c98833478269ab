//! The sections of a configuration, with their defaults.

use std::path::PathBuf;
use std::time::Duration;

use reqwest::Url;
use serde::de::{Deserializer, Error};
use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::values::{count, duration, duration_or_zero, named, period, share, size, texts, write_duration};
use super::{ConfigError, RuleText, Secret, access, read_text};
use crate::origin::OriginOptions;
use crate::policy::eviction::Policy;
use crate::policy::lifetime::{Method, Settings};
use crate::policy::report::Scheme;

const MB: usize = 1_000_000;
const MIB: usize = 1 << 20;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct AuthConfig {
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
    pub public_key_file: Option<PathBuf>,
    /// Kept as a secret, since its query may hold a key.
    pub jwks_url: Option<Secret>,
    #[serde(deserialize_with = "texts")]
    pub audience: Vec<String>,
    #[serde(deserialize_with = "texts")]
    pub issuer: Vec<String>,
    #[serde(deserialize_with = "access::admin")]
    pub admin: Option<Spanned<RuleText>>,
    pub allow: Option<Spanned<RuleText>>,
}

impl AuthConfig {
    /// The HS256 secret, from wherever it is kept.
    pub fn shared_secret(&self) -> Result<Option<Secret>, ConfigError> {
        Secret::resolve(self.secret.as_ref(), self.secret_file.as_deref(), "secret_file")
    }
}

pub fn auth<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<AuthConfig>, D::Error> {
    let auth = AuthConfig::deserialize(deserializer)?;
    let is_web =
        |url: &Secret| Url::parse(url.expose()).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
    let fault = match (&auth.secret, &auth.secret_file, &auth.public_key_file, &auth.jwks_url) {
        (None, None, None, None) => "[auth] has no key; set secret, secret_file, public_key_file or jwks_url",
        (Some(_), Some(_), ..) => "[auth] has both secret and secret_file; keep one",
        (.., Some(url)) if !is_web(url) => {
            "jwks_url in [auth] is not a URL; give one that starts with https://"
        }
        _ => return Ok(Some(auth)),
    };
    Err(Error::custom(fault))
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct ReportsConfig {
    #[serde(deserialize_with = "named")]
    pub scheme: Scheme,
    #[serde(deserialize_with = "period")]
    pub period: Duration,
}

impl Default for ReportsConfig {
    fn default() -> ReportsConfig {
        ReportsConfig { scheme: Scheme::default(), period: Duration::from_secs(10) }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct StationConfig {
    #[serde(deserialize_with = "period")]
    pub heartbeat: Duration,
    #[serde(deserialize_with = "duration")]
    pub lease: Duration,
    /// How long a link outlives its connection.
    #[serde(deserialize_with = "duration_or_zero")]
    pub link_linger: Duration,
    #[serde(deserialize_with = "size")]
    pub memory: usize,
    #[serde(deserialize_with = "size")]
    pub store: usize,
    #[serde(deserialize_with = "named")]
    pub eviction: Policy,
}

impl Default for StationConfig {
    fn default() -> StationConfig {
        StationConfig {
            heartbeat: Duration::from_secs(5),
            lease: Duration::from_secs(3_600),
            link_linger: Duration::from_secs(600),
            memory: 256 * MB,
            store: 1_000 * MB,
            eviction: Policy::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct LifetimesConfig {
    #[serde(deserialize_with = "share")]
    pub confidence: f64,
    #[serde(deserialize_with = "duration", serialize_with = "write_duration")]
    pub min: Duration,
    #[serde(deserialize_with = "duration", serialize_with = "write_duration")]
    pub max: Duration,
    #[serde(deserialize_with = "share")]
    pub tolerance: f64,
}

impl Default for LifetimesConfig {
    fn default() -> LifetimesConfig {
        let Settings { confidence, min_ms, max_ms, tolerance, .. } = Settings::default();
        LifetimesConfig {
            confidence,
            min: Duration::from_millis(min_ms),
            max: Duration::from_millis(max_ms),
            tolerance,
        }
    }
}

impl LifetimesConfig {
    pub fn settings(&self, method: Method) -> Settings {
        let (min_ms, max_ms) = (self.min.as_millis() as u64, self.max.as_millis() as u64);
        Settings { method, confidence: self.confidence, min_ms, max_ms, tolerance: self.tolerance }
    }
}

pub fn lifetimes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<LifetimesConfig, D::Error> {
    match LifetimesConfig::deserialize(deserializer)? {
        LifetimesConfig { min, max, .. } if min > max => Err(Error::custom(format!(
            "min in [lifetimes] is {min:?}, which is above max; lower min or raise max"
        ))),
        LifetimesConfig { confidence: 0.0, .. } => {
            Err(Error::custom("confidence in [lifetimes] is 0; raise it"))
        }
        lifetimes => Ok(lifetimes),
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct OriginConfig {
    pub foreign_keys: bool,
    #[serde(deserialize_with = "duration")]
    pub keep_outcomes: Duration,
    #[serde(deserialize_with = "count")]
    pub max_outcomes: u64,
    #[serde(deserialize_with = "count")]
    pub log_entries: u64,
}

impl Default for OriginConfig {
    fn default() -> OriginConfig {
        let OriginOptions { foreign_keys, keep_outcomes, max_outcomes, log_entries, .. } =
            OriginOptions::default();
        OriginConfig { foreign_keys, keep_outcomes, max_outcomes, log_entries }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct UpstreamConfig {
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
}

impl UpstreamConfig {
    /// The token, from wherever it is kept. A file is read anew each time.
    pub fn read_token(&self) -> Result<Option<Secret>, ConfigError> {
        Secret::resolve(self.token.as_ref(), self.token_file.as_deref(), "token_file")
    }

    /// The PEM text of `ca_file`.
    pub fn read_ca(&self) -> Result<Option<String>, ConfigError> {
        self.ca_file.as_deref().map(|path| read_text(path, "ca_file")).transpose()
    }
}

pub fn upstream<'de, D: Deserializer<'de>>(deserializer: D) -> Result<UpstreamConfig, D::Error> {
    match UpstreamConfig::deserialize(deserializer)? {
        UpstreamConfig { token: Some(_), token_file: Some(_), .. } => {
            Err(Error::custom("[upstream] has both token and token_file; keep one"))
        }
        upstream => Ok(upstream),
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section")]
pub struct TlsConfig {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct HttpConfig {
    /// As browsers send them in `Origin`, or `*`.
    #[serde(deserialize_with = "web_origins")]
    pub cors_origins: Vec<String>,
    /// In lower case, without a port. An IPv6 address is in brackets.
    #[serde(deserialize_with = "host_names")]
    pub hosts: Vec<String>,
}

/// The URL, if it has nothing but a scheme, a host and a port.
fn bare_url(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok()?;
    let bare = matches!(url.path(), "" | "/") && url.query().is_none() && url.fragment().is_none();
    (bare && url.has_host() && url.username().is_empty() && !text.contains('*')).then_some(url)
}

fn web_origins<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let origin = |text: String| match bare_url(&text) {
        Some(url) => Ok(url.as_str().trim_end_matches('/').to_owned()),
        None if text == "*" => Ok(text),
        None => Err(Error::custom(format!(
            "{text:?} is not a web origin; give \"https://app.example.com\" or \"*\""
        ))),
    };
    texts(deserializer)?.into_iter().map(origin).collect()
}

fn host_names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let host = |text: String| {
        let name = bare_url(&format!("http://{text}")).and_then(|url| url.host_str().map(str::to_owned));
        name.ok_or_else(|| {
            Error::custom(format!("{text:?} is not a host name; give one like \"station.example.com\""))
        })
    };
    texts(deserializer)?.into_iter().map(host).collect()
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section")]
pub struct Limits {
    /// A request's body, also after decompression.
    #[serde(deserialize_with = "size")]
    pub body: usize,
    /// In one read, page or commit.
    #[serde(deserialize_with = "count")]
    pub rows: usize,
    #[serde(deserialize_with = "count")]
    pub plan_rows: usize,
    #[serde(deserialize_with = "duration")]
    pub filter_time: Duration,
    /// How long a commit may hold the origin's locks.
    #[serde(deserialize_with = "some_duration")]
    pub commit_time: Option<Duration>,
    /// How long a sender may take over its request.
    #[serde(deserialize_with = "duration")]
    pub request_time: Duration,
    /// How long a connection stays open between requests.
    #[serde(deserialize_with = "duration")]
    pub idle_time: Duration,
    #[serde(deserialize_with = "count")]
    pub connections: usize,
    #[serde(deserialize_with = "count")]
    pub concurrent_requests: usize,
    #[serde(deserialize_with = "count")]
    pub links: usize,
    #[serde(deserialize_with = "count")]
    pub links_per_user: usize,
    #[serde(deserialize_with = "count")]
    pub pins_per_link: usize,
    #[serde(deserialize_with = "count")]
    pub affiliations_per_link: usize,
    /// For each user.
    #[serde(deserialize_with = "count")]
    pub requests_per_second: usize,
    /// How many requests a user who has been quiet may send at once; see [`Limits::burst`].
    #[serde(deserialize_with = "some_count")]
    request_burst: Option<usize>,
    #[serde(deserialize_with = "size")]
    pub link_queue: usize,
    /// All links' queues and affiliations together.
    #[serde(deserialize_with = "size")]
    pub link_memory: usize,
    #[serde(deserialize_with = "size")]
    pub selection_memory: usize,
}

fn some_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    count(deserializer).map(Some)
}

fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

impl Limits {
    /// Two seconds' worth of requests, unless it is set.
    pub fn burst(&self) -> usize {
        self.request_burst.unwrap_or(self.requests_per_second * 2)
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            body: 16 * MIB,
            rows: 10_000,
            plan_rows: 100_000,
            filter_time: OriginOptions::default().filter_time,
            commit_time: OriginOptions::default().commit_time,
            request_time: Duration::from_secs(30),
            // Longer than balancers and CDNs keep theirs, or they would send requests on closed connections.
            idle_time: Duration::from_secs(20 * 60),
            connections: 100_000,
            concurrent_requests: 4_096,
            links: 1_000_000,
            links_per_user: 100,
            pins_per_link: 1_000,
            affiliations_per_link: 1_000_000,
            requests_per_second: 1_000,
            request_burst: None,
            link_queue: 16 * MIB,
            link_memory: 512 * MB,
            selection_memory: 256 * MB,
        }
    }
}
