//! What a signed token's claims must say.

use std::time::{Duration, SystemTime};

use serde_json::Value as Json;

use super::unauthorized;
use crate::schema::Problem;
use crate::schema::message::Claims;

/// How far the issuer's clock may run ahead. Expiry gets no such grace, since links end by it.
const CLOCK_SKEW: Duration = Duration::from_secs(60);
/// The year 9999. Later times are read as this one, which is safe to compute with.
const LAST_SECOND: f64 = 253_402_300_799.0;

/// Marks the claims of a station's own token, also when an edge forwards them. It is taken from the token's
/// header and never from its claims, which a user may be able to choose at a provider that shares the secret.
const OWN_CLAIM: &str = "hotcell:own";

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub claims: Claims,
    /// The subject. Only an admin may lack one.
    pub user: Option<String>,
    pub expires: Option<SystemTime>,
}

/// The claims of a token that an edge or `hotcell token --admin` signs. It is an admin's, whatever `admin` says.
pub fn own_claims() -> Claims {
    ["admin", OWN_CLAIM].into_iter().map(|name| (name.to_owned(), true.into())).collect()
}

pub fn is_own(claims: &Claims) -> bool {
    claims.get(OWN_CLAIM) == Some(&Json::Bool(true))
}

pub fn claims_admin(claims: &Claims) -> bool {
    claims.get("admin") == Some(&Json::Bool(true))
}

pub fn subject(claims: &Claims) -> Option<String> {
    match claims.get("sub")? {
        Json::String(text) if !text.is_empty() => Some(text.clone()),
        // Larger numbers are rounded when read, which would make one user of several.
        Json::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

impl Identity {
    pub(super) fn from_claims(
        mut claims: Claims,
        has_own_header: bool,
        audience: &[String],
        issuer: &[String],
        now: SystemTime,
    ) -> Result<Identity, Problem> {
        let expires = time(&claims, "exp")?;
        if expires.is_some_and(|expires| expires <= now) {
            return Err(unauthorized("the token has expired; get a new one"));
        }
        if time(&claims, "nbf")?.is_some_and(|start| start > now + CLOCK_SKEW) {
            return Err(unauthorized("the token is not valid yet (nbf); check the issuer's clock"));
        }
        // A provider signs for many apps with one key, so a token for some audience is not for everyone.
        if (claims.contains_key("aud") || !audience.is_empty()) && !names_one_of(claims.get("aud"), audience)
        {
            return Err(unauthorized(
                "the token's audience (aud) is not one that [auth] lists; get a token for this station, or set audience",
            ));
        }
        if !issuer.is_empty() && !names_one_of(claims.get("iss"), issuer) {
            return Err(unauthorized(
                "the token's issuer (iss) is not one that [auth] lists; get a token for this station",
            ));
        }
        if !has_own_header {
            claims.shift_remove(OWN_CLAIM);
        }
        let user = subject(&claims);
        if let Some(user) = &user {
            claims.insert("sub".into(), user.as_str().into());
        }
        Ok(Identity { claims, user, expires })
    }
}

fn time(claims: &Claims, name: &str) -> Result<Option<SystemTime>, Problem> {
    let Some(claim) = claims.get(name) else { return Ok(None) };
    let not_a_time =
        || unauthorized(format!("the token's {name} is not a time; give it in seconds since 1970"));
    let seconds = claim.as_f64().ok_or_else(not_a_time)?.clamp(0.0, LAST_SECOND);
    Ok(Some(SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds)))
}

fn names_one_of(claim: Option<&Json>, accepted: &[String]) -> bool {
    let is_accepted = |name: &Json| accepted.iter().any(|accepted| name == accepted);
    match claim {
        Some(Json::Array(names)) => names.iter().any(is_accepted),
        name => name.is_some_and(is_accepted),
    }
}
