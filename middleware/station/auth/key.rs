//! A key that verifies tokens of one algorithm, so that no token can choose how a key is read.

use std::path::Path;

use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value as Json;

use super::Token;
use super::jwk::Jwk;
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

    /// The error says why the key is of no use, and has nothing of the key itself.
    pub fn from_jwk(jwk: &Json) -> Result<Key, String> {
        let jwk = Jwk(jwk);
        let (algorithm, material) = jwk.public_key()?;
        Ok(Key { id: jwk.text("kid").map(str::to_owned), algorithm, material })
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
