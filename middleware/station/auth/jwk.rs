//! One published key, in the standard's spelling or in those that providers use against it.

use std::ops::RangeInclusive;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value as Json;

/// What the verifier takes. It would refuse every signature of another key without saying why.
const MODULUS_BYTES: RangeInclusive<usize> = 256..=1_024;
const EXPONENTS: RangeInclusive<u64> = 3..=(1 << 33) - 1;
const COORDINATE_BYTES: usize = 32;

pub struct Jwk<'a>(pub &'a Json);

impl Jwk<'_> {
    /// An empty member counts as a missing one.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    pub fn public_key(&self) -> Result<(Algorithm, DecodingKey), String> {
        if let Some(purpose) = self.text("use").filter(|purpose| *purpose != "sig") {
            return Err(format!("its use is {}, not signing", quoted(purpose)));
        }
        let (algorithm, key) = match (self.text("kty").ok_or("it has no kty")?, self.text("crv")) {
            ("RSA", _) => (Algorithm::RS256, self.rsa()?),
            ("EC", Some("P-256")) => (Algorithm::ES256, self.p256()?),
            ("OKP", Some("Ed25519")) => (Algorithm::EdDSA, self.ed25519()?),
            ("EC" | "OKP", curve) => {
                return Err(format!(
                    "its curve is {}, not P-256 or Ed25519",
                    quoted(curve.unwrap_or_default())
                ));
            }
            // A symmetric key is among these: published, it is no secret.
            (kind, _) => return Err(format!("its kty is {}, not RSA, EC or OKP", quoted(kind))),
        };
        match self.text("alg").filter(|named| named.parse().ok() != Some(algorithm)) {
            Some(named) => Err(format!("its alg is {}, not {algorithm:?}", quoted(named))),
            None => Ok((algorithm, key)),
        }
    }

    fn rsa(&self) -> Result<DecodingKey, String> {
        let (modulus, exponent) = (self.number("n")?, self.number("e")?);
        if !MODULUS_BYTES.contains(&modulus.len()) {
            return Err(format!("it has {} bits, not 2048 to 8192", modulus.len() * 8));
        }
        let value = exponent.iter().fold(0u64, |value, byte| value.saturating_mul(256) | u64::from(*byte));
        if !EXPONENTS.contains(&value) || value % 2 == 0 || modulus.last().is_some_and(|last| last % 2 == 0) {
            return Err("its n and e are not those of an RSA key".into());
        }
        Ok(DecodingKey::from_rsa_raw_components(&modulus, &exponent))
    }

    fn p256(&self) -> Result<DecodingKey, String> {
        // The form of an uncompressed point.
        let mut point = vec![4];
        for name in ["x", "y"] {
            let coordinate = self.number(name)?;
            let lacking = COORDINATE_BYTES.checked_sub(coordinate.len());
            point.extend(std::iter::repeat_n(0, lacking.ok_or_else(|| wrong_size(name, &coordinate))?));
            point.extend(coordinate);
        }
        Ok(DecodingKey::from_ec_der(&point))
    }

    fn ed25519(&self) -> Result<DecodingKey, String> {
        match self.bytes("x")? {
            point if point.len() == COORDINATE_BYTES => Ok(DecodingKey::from_ed_der(&point)),
            point => Err(wrong_size("x", &point)),
        }
    }

    /// Big-endian, without the zero byte that some libraries put in front as a sign.
    fn number(&self, name: &str) -> Result<Vec<u8>, String> {
        Ok(self.bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect())
    }

    /// Takes either base64 alphabet, with or without padding and line breaks.
    fn bytes(&self, name: &str) -> Result<Vec<u8>, String> {
        let text = self.text(name).ok_or_else(|| format!("it has no {name}"))?;
        let text = text.replace('+', "-").replace('/', "_").replace(['=', ' ', '\r', '\n'], "");
        URL_SAFE_NO_PAD.decode(text).map_err(|_| format!("its {name} is not base64"))
    }
}

fn wrong_size(name: &str, bytes: &[u8]) -> String {
    format!("its {name} has {} bytes, not {COORDINATE_BYTES}", bytes.len())
}

/// The provider's text, made fit for a line of the log.
pub fn quoted(text: &str) -> String {
    format!("{:?}", format!("{text:.100}"))
}
