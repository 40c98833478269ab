//! Tokens: who is calling, and on whose word.

mod identity;
mod jwk;
mod jwks;
mod key;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

pub use identity::{Identity, claims_admin, is_own, own_claims, subject};
use jwks::Jwks;
use key::Key;

use super::config::{AuthConfig, ConfigError};
use crate::schema::message::Claims;
use crate::schema::{Code, Problem};

pub const MAX_TOKEN_BYTES: usize = 32 << 10;
/// The size of HS256's hash. A shorter secret can be guessed offline from any one token.
const SOUND_SECRET_BYTES: usize = 32;
/// The `typ` in the header of a station's own token.
const OWN_TYPE: &str = "hotcell+jwt";

fn unauthorized(detail: impl Into<String>) -> Problem {
    Problem::new(Code::Unauthorized, detail)
}

/// A token taken apart. Nothing in it can be trusted yet.
struct Token<'a> {
    algorithm: Algorithm,
    key_id: Option<String>,
    has_own_header: bool,
    /// The header and the claims, as they were signed.
    signed: &'a str,
    claims: &'a str,
    signature: &'a str,
}

impl Token<'_> {
    fn parse(text: &str) -> Result<Token<'_>, Problem> {
        #[derive(Deserialize)]
        struct Header {
            alg: String,
            kid: Option<String>,
            #[serde(default)]
            typ: serde_json::Value,
            crit: Option<IgnoredAny>,
        }
        if text.len() > MAX_TOKEN_BYTES {
            return Err(unauthorized(format!(
                "a token may have {MAX_TOKEN_BYTES} bytes; put fewer claims in it"
            )));
        }
        let (signed, signature) = text.rsplit_once('.').ok_or_else(malformed)?;
        let (header, claims) = signed.split_once('.').ok_or_else(malformed)?;
        let header: Header = decode_part(header)?;
        if header.crit.is_some() {
            return Err(unauthorized("the token demands an extension (crit); issue one without"));
        }
        match header.alg.parse() {
            Ok(algorithm @ (Algorithm::HS256 | Algorithm::RS256 | Algorithm::ES256 | Algorithm::EdDSA)) => {
                let has_own_header = algorithm == Algorithm::HS256 && header.typ == OWN_TYPE;
                Ok(Token { algorithm, key_id: header.kid, has_own_header, signed, claims, signature })
            }
            _ => Err(unauthorized(
                "the token's algorithm is not accepted; sign it with HS256, RS256, ES256 or EdDSA",
            )),
        }
    }
}

fn malformed() -> Problem {
    unauthorized("the token is not a JWT; send one as `Authorization: Bearer TOKEN`")
}

fn decode_part<T: DeserializeOwned>(part: &str) -> Result<T, Problem> {
    URL_SAFE_NO_PAD
        .decode(part)
        .ok()
        .and_then(|json| serde_json::from_slice(&json).ok())
        .ok_or_else(malformed)
}

pub struct Verifier {
    /// From the secret and from `public_key_file`.
    keys: Vec<Key>,
    jwks: Option<Arc<Jwks>>,
    audience: Vec<String>,
    issuer: Vec<String>,
}

impl Verifier {
    /// Reads the key files. A JWKS is fetched when a token first needs it, so a station starts without it.
    pub fn new(config: &AuthConfig) -> Result<Verifier, ConfigError> {
        let mut keys =
            config.public_key_file.as_deref().map(Key::from_pem_file).transpose()?.unwrap_or_default();
        if let Some(secret) = config.shared_secret()? {
            if secret.expose().len() < SOUND_SECRET_BYTES {
                tracing::warn!(
                    "the secret in [auth] is short enough to guess; use {SOUND_SECRET_BYTES} random bytes or more"
                );
            }
            keys.push(Key::from_secret(&secret));
        }
        if config.admin.is_none() && (config.jwks_url.is_some() || config.public_key_file.is_some()) {
            tracing::warn!(
                "any token with the claim `admin: true` passes every rule, and your provider may give that claim to an \
                 app's own admins; set admin in [auth] to a filter, or to false"
            );
        }
        let jwks = config.jwks_url.clone().map(|url| Jwks::new(url, jwks::Pace::default())).transpose()?;
        Ok(Verifier { keys, jwks, audience: config.audience.clone(), issuer: config.issuer.clone() })
    }

    /// Fails with `Unavailable`, not `Unauthorized`, when the token may be good but its key cannot be fetched.
    pub async fn verify(&self, token: &str) -> Result<Identity, Problem> {
        let token = Token::parse(token)?;
        let signed = self.keys.iter().any(|key| key.signed(&token))
            || match &self.jwks {
                Some(jwks) if token.algorithm != Algorithm::HS256 => jwks.signed(&token).await?,
                _ => false,
            };
        if !signed {
            return Err(unauthorized(
                "the token is not signed by a key that this station trusts; get a new one",
            ));
        }
        let claims = decode_part(token.claims)?;
        Identity::from_claims(claims, token.has_own_header, &self.audience, &self.issuer, SystemTime::now())
    }

    /// Moves when a key is withdrawn, so tokens that were verified before must be verified again.
    /// Read it before `verify`, to keep with the result.
    pub fn generation(&self) -> u64 {
        self.jwks.as_ref().map_or(0, |jwks| jwks.generation())
    }
}

/// Signs a token with the HS256 secret. It gets the `exp`, `iat`, `aud` and `iss` that `claims` lacks.
pub fn mint(config: &AuthConfig, mut claims: Claims, valid_for: Duration) -> Result<String, ConfigError> {
    let no_secret = || ConfigError("[auth] has no secret to sign with; set secret or secret_file".into());
    let secret = config.shared_secret()?.ok_or_else(no_secret)?;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    claims.entry("iat").or_insert(now.as_secs().into());
    claims.entry("exp").or_insert((now.saturating_add(valid_for).as_secs_f64().ceil() as u64).into());
    for (claim, accepted) in [("aud", &config.audience), ("iss", &config.issuer)] {
        if let Some(first) = accepted.first() {
            claims.entry(claim).or_insert(first.as_str().into());
        }
    }
    let mut header = Header::default();
    if is_own(&claims) {
        header.typ = Some(OWN_TYPE.into());
    }
    jsonwebtoken::encode(&header, &claims, &EncodingKey::from_secret(secret.expose().as_bytes()))
        .map_err(|error| ConfigError(format!("cannot sign the token: {error}")))
}
