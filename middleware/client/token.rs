//! The token, and whose it is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::BoxFuture;
use reqwest::header::HeaderValue;

use super::replica::another_user;
use super::{Error, Mode, Result, Shared};

pub type Provider = Arc<dyn Fn() -> BoxFuture<'static, Result<String, String>> + Send + Sync>;

pub struct Tokens {
    provider: Option<Provider>,
    /// Locked while the provider is asked, so that many requests make one question.
    current: tokio::sync::Mutex<Option<HeaderValue>>,
    previous: parking_lot::Mutex<Option<HeaderValue>>,
}

impl Tokens {
    pub fn new(provider: Option<Provider>) -> Tokens {
        Tokens { provider, current: None.into(), previous: None.into() }
    }

    /// The station has refused this header, so the provider is to be asked again.
    pub async fn forget(&self, refused: &HeaderValue) {
        self.current.lock().await.take_if(|current| current == refused);
    }
}

/// The subject that a JWT claims, or `None` if this is no JWT. It is unverified, and serves only to refuse.
fn subject(token: &str) -> Option<Option<String>> {
    let claims: serde_json::Value =
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()?;
    Some(claims.get("sub").map(|subject| subject.as_str().map_or_else(|| subject.to_string(), str::to_owned)))
}

impl Shared {
    /// The `Authorization` header. Another user's token is never used, and locks the client while it lasts.
    pub async fn authorization(&self) -> Result<Option<HeaderValue>> {
        let Some(provider) = &self.http.tokens.provider else { return Ok(None) };
        let mut current = self.http.tokens.current.lock().await;
        if current.is_none() {
            let token = provider()
                .await
                .map_err(|why| Error::Denied(format!("the token provider failed ({why}); sign in again")))?;
            let token = token.trim().trim_start_matches('\u{feff}');
            if let Some((owner, user)) =
                self.known_schema().and_then(|schema| schema.user.clone()).zip(subject(token))
            {
                let is_another = Some(owner) != user;
                self.is_locked.store(is_another, Relaxed);
                if is_another {
                    return Err(another_user());
                }
            }
            let mut header = HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| {
                Error::Denied("the token has characters that no token has; check how it was copied".into())
            })?;
            header.set_sensitive(true);
            let is_new =
                self.http.tokens.previous.lock().replace(header.clone()).is_some_and(|old| old != header);
            if is_new && self.mode == Mode::Broadcast {
                // Its claims may allow other rows, and no report would say so. A link ends with its own token.
                drop(self.worker.run(|replica| replica.end_term()));
            }
            *current = Some(header);
        }
        Ok(current.clone())
    }
}
