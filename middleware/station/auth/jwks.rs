//! An identity provider's published keys, followed as they rotate.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use serde::Deserialize;
use serde_json::Value as Json;

use super::jwk::{Jwk, quoted};
use super::{Key, Token};
use crate::schema::{Code, Problem, Set, text};
use crate::station::config::{ConfigError, Secret};
use crate::transport::{cause_of, http_client};

const MAX_DOCUMENT_BYTES: usize = 1 << 20;
const MAX_KEYS: usize = 100;
/// At one fetch. Further keys that are of no use are only counted.
const MAX_LOGGED_KEYS: usize = 20;
const FETCH_TIME: Duration = Duration::from_secs(10);

/// How often the keys are fetched.
#[derive(Clone, Copy)]
pub struct Pace {
    /// Whatever tokens come, so that a withdrawn key stops working.
    pub refresh: Duration,
    /// Tokens with unknown keys cause `burst` fetches at once, then one in each `refetch`.
    pub refetch: Duration,
    pub burst: u32,
}

impl Default for Pace {
    fn default() -> Pace {
        Pace { refresh: Duration::from_secs(300), refetch: Duration::from_secs(10), burst: 5 }
    }
}

pub struct Jwks {
    url: Secret,
    client: reqwest::Client,
    pace: Pace,
    /// Kept while the provider cannot be reached.
    keys: RwLock<Arc<[Key]>>,
    generation: AtomicU64,
    /// Held during a fetch, so that those who wait share it.
    fetches: tokio::sync::Mutex<Fetches>,
    refresher: Once,
}

struct Fetches {
    last_ended: Option<Instant>,
    last_failed: bool,
    /// When the fetches so far will have been paid for, at one for each `Pace::refetch`.
    paid_at: Instant,
    published: Option<Vec<Json>>,
}

impl Jwks {
    pub fn new(url: Secret, pace: Pace) -> Result<Arc<Jwks>, ConfigError> {
        if !url.expose().starts_with("https:") {
            tracing::warn!("jwks_url is not https, so whoever is on the way to it can forge tokens");
        }
        Ok(Arc::new(Jwks {
            url,
            client: http_client(None).map_err(ConfigError)?,
            pace,
            keys: RwLock::default(),
            generation: AtomicU64::new(0),
            fetches: Fetches {
                last_ended: None,
                last_failed: false,
                paid_at: Instant::now(),
                published: None,
            }
            .into(),
            refresher: Once::new(),
        }))
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Whether a published key signed the token. One that names no known key has them fetched again.
    pub async fn signed(self: &Arc<Self>, token: &Token<'_>) -> Result<bool, Problem> {
        self.refresher
            .call_once(|| drop(tokio::spawn(keep_current(Arc::downgrade(self), self.pace.refresh))));
        let (asked, keys) = (Instant::now(), self.keys.read().clone());
        if keys.iter().any(|key| key.signed(token)) {
            return Ok(true);
        }
        if token.key_id.is_some() && keys.iter().any(|key| key.id == token.key_id) {
            return Ok(false);
        }
        // In a task of its own, so that a caller who hangs up cannot use up the fetches for nothing.
        let jwks = self.clone();
        let reached = tokio::spawn(async move { jwks.refetch(asked).await }).await.unwrap_or(false);
        let keys = self.keys.read().clone();
        match keys.iter().any(|key| key.signed(token)) {
            false if !reached => Err(Problem::new(
                Code::Unavailable,
                "the station cannot fetch the identity provider's keys (jwks_url); try again shortly",
            )),
            signed => Ok(signed),
        }
    }

    /// Fetches, unless someone has since `asked` or the pace forbids it. Returns whether the latest fetch worked.
    async fn refetch(&self, asked: Instant) -> bool {
        let mut fetches = self.fetches.lock().await;
        let paid_at = fetches.paid_at.max(Instant::now()) + self.pace.refetch;
        let allowed = paid_at <= Instant::now() + self.pace.refetch * self.pace.burst;
        if allowed && fetches.last_ended.is_none_or(|ended| ended < asked) {
            fetches.paid_at = paid_at;
            self.update(&mut fetches).await;
        }
        !fetches.last_failed
    }

    async fn update(&self, fetches: &mut Fetches) {
        let fetched = self.fetch().await;
        (fetches.last_ended, fetches.last_failed) = (Some(Instant::now()), fetched.is_err());
        match fetched {
            Ok(published) if fetches.published.as_ref() != Some(&published) => {
                let keys = usable_keys(&published, fetches.published.as_deref().unwrap_or_default());
                if keys.is_empty() {
                    tracing::warn!("jwks_url lists no RS256, ES256 or EdDSA key, so it vouches for no token");
                }
                *self.keys.write() = keys;
                let is_withdrawn = |key: &Json| !published.contains(key);
                if fetches.published.iter().flatten().any(is_withdrawn) {
                    self.generation.fetch_add(1, Ordering::Release);
                }
                fetches.published = Some(published);
            }
            Ok(_) => {}
            Err(cause) => tracing::warn!(cause, "cannot fetch jwks_url; the keys from before stay in use"),
        }
    }

    async fn fetch(&self) -> Result<Vec<Json>, String> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<Json>,
        }
        let describe = |error: reqwest::Error| cause_of(&error.without_url());
        let request = self.client.get(self.url.expose()).timeout(FETCH_TIME);
        let mut response = request.send().await.map_err(describe)?;
        if !response.status().is_success() {
            return Err(format!("it answered {}", response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(describe)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_DOCUMENT_BYTES {
                return Err(format!("its answer is over {MAX_DOCUMENT_BYTES} bytes"));
            }
        }
        let document = text::decode(&body).ok().and_then(|text| serde_json::from_str::<Document>(&text).ok());
        document.map(|document| document.keys).ok_or_else(|| "its answer is not a JSON Web Key Set".into())
    }
}

/// Logs the others, unless they were among those `before`, and so have been logged.
fn usable_keys(published: &[Json], before: &[Json]) -> Arc<[Key]> {
    let before: Set<&Json> = before.iter().collect();
    let (mut keys, mut useless) = (Vec::new(), Vec::new());
    for jwk in published {
        match Key::from_jwk(jwk) {
            Ok(key) if keys.len() < MAX_KEYS => keys.push(key),
            Ok(_) => useless.push((jwk, format!("only the first {MAX_KEYS} keys are used"))),
            Err(reason) => useless.push((jwk, reason)),
        }
    }
    useless.retain(|(jwk, _)| !before.contains(jwk));
    for (jwk, reason) in useless.iter().take(MAX_LOGGED_KEYS) {
        let name = Jwk(jwk).text("kid").map_or("without a kid".into(), quoted);
        tracing::warn!(
            "the key {name} at jwks_url cannot be used, so tokens that it signs are refused: {reason}"
        );
    }
    if useless.len() > MAX_LOGGED_KEYS {
        tracing::warn!("{} more keys at jwks_url cannot be used", useless.len() - MAX_LOGGED_KEYS);
    }
    keys.into()
}

async fn keep_current(jwks: Weak<Jwks>, period: Duration) {
    loop {
        tokio::time::sleep(period).await;
        let Some(jwks) = jwks.upgrade() else { return };
        jwks.update(&mut *jwks.fetches.lock().await).await;
    }
}
