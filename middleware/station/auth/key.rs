//! A key that verifies tokens of one algorithm, so that no token can choose how a key is read.

use std::path::Path;

use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value as Json;

use super::Token;
use crate::station::config::{ConfigError, Secret, read_text};

pub struct Key {
    pub id: Option<String>,
    algorithm: Algorithm,
    material: DecodingKey,
}

impl Key {
    pub fn from_secret(secret: &Secret) -> Key {
        Key {
            id: None,
            algorithm: Algorithm::HS256,
            material: DecodingKey::from_secret(secret.expose().as_bytes()),
        }
    }

    /// Every public key or certificate in the file. Several serve while keys are rotated.
    pub fn from_pem_file(path: &Path) -> Result<Vec<Key>, ConfigError> {
        const BEGIN: &str = "-----BEGIN ";
        let text = read_text(path, "public_key_file")?;
        let fault = |cause: &str| ConfigError(format!("public_key_file {} {cause}", path.display()));
        if text.contains("PRIVATE KEY-----") {
            return Err(fault("holds a private key; give only its public half (openssl pkey -pubout)"));
        }
        let keys: Option<Vec<Key>> = text
            .split(BEGIN)
            .skip(1)
            .map(|block| Key::from_pem(format!("{BEGIN}{block}").as_bytes()))
            .collect();
        keys.filter(|keys| !keys.is_empty())
            .ok_or_else(|| fault("is not a public key; give an RSA, P-256 or Ed25519 one in PEM form"))
    }

    fn from_pem(pem: &[u8]) -> Option<Key> {
        let (algorithm, material) = (DecodingKey::from_rsa_pem(pem).map(|key| (Algorithm::RS256, key)))
            .or_else(|_| DecodingKey::from_ec_pem(pem).map(|key| (Algorithm::ES256, key)))
            .or_else(|_| DecodingKey::from_ed_pem(pem).map(|key| (Algorithm::EdDSA, key)))
            .ok()?;
        Some(Key { id: None, algorithm, material })
    }

    /// None for a key of another kind or use. A symmetric key is one of those: published, it is no secret.
    pub fn from_jwk(jwk: &Json) -> Option<Key> {
        let text = |name: &str| jwk.get(name)?.as_str();
        // Some providers pad these, against the standard.
        let part = |name: &str| Some(text(name)?.trim_end_matches('='));
        let (algorithm, material) = match (text("kty")?, text("crv")) {
            ("RSA", _) => (Algorithm::RS256, DecodingKey::from_rsa_components(part("n")?, part("e")?)),
            ("EC", Some("P-256")) => {
                (Algorithm::ES256, DecodingKey::from_ec_components(part("x")?, part("y")?))
            }
            ("OKP", Some("Ed25519")) => (Algorithm::EdDSA, DecodingKey::from_ed_components(part("x")?)),
            _ => return None,
        };
        let meant = text("use").is_none_or(|purpose| purpose == "sig")
            && text("alg").is_none_or(|named| named.parse().ok() == Some(algorithm));
        meant.then_some(Key { id: text("kid").map(str::to_owned), algorithm, material: material.ok()? })
    }

    pub fn signed(&self, token: &Token<'_>) -> bool {
        let named = self.id.is_none() || token.key_id.is_none() || self.id == token.key_id;
        let verifies = || {
            jsonwebtoken::crypto::verify(
                token.signature,
                token.signed.as_bytes(),
                &self.material,
                self.algorithm,
            )
        };
        self.algorithm == token.algorithm && named && verifies().unwrap_or(false)
    }
}
