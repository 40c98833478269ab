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

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub claims: Claims,
    /// The subject. Only an admin may lack one, and then this is empty.
    pub user: String,
    pub admin: bool,
    pub expires: Option<SystemTime>,
}

pub fn admin_claims() -> Claims {
    [("admin".to_owned(), true.into())].into_iter().collect()
}

pub fn is_admin(claims: &Claims) -> bool {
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
        let (admin, user) = (is_admin(&claims), subject(&claims));
        match &user {
            Some(user) => drop(claims.insert("sub".into(), user.as_str().into())),
            None if admin => {}
            None => return Err(unauthorized("the token names no user; give it a sub claim")),
        }
        Ok(Identity { claims, user: user.unwrap_or_default(), admin, expires })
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
