//! Who is asking, and how much they may ask for.

use std::sync::{Arc, OnceLock, Weak};
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use super::auth::{Verifier, claims_admin, own_claims};
use super::clock::{Clock, ms};
use super::config::Limits;
use super::rules::Access;
use super::state::State;
use crate::origin::authority::Authority;
use crate::schema::message::Claims;
use crate::schema::tag::hash_bytes;
use crate::schema::{Code, Map, Problem};

/// Verified tokens are remembered up to this many bytes of them; past it, all are verified again.
const MAX_KNOWN_BYTES: usize = 64 << 20;
/// Pins that may be loading at once. Each holds a few megabytes, and outlasts its request's other allowances.
const LOADS: usize = 128;
const LOADS_PER_USER: usize = 16;
const CALLER_BYTES: usize = 2_000;
/// These change with every refresh of a token, and grant nothing.
const PASSING_CLAIMS: [&str; 4] = ["exp", "iat", "nbf", "jti"];

/// Room for requests under way: the whole station's, or one user's share of it.
#[derive(Debug)]
pub struct Allowance {
    pub requests: Arc<Semaphore>,
    /// In KiB, for large bodies only.
    pub bodies: Arc<Semaphore>,
    loads: Arc<Semaphore>,
    /// Requests that may still be made, and when that was counted.
    rate: Mutex<(f64, u64)>,
}

impl Allowance {
    fn new(requests: usize, body_bytes: usize, loads: usize) -> Arc<Allowance> {
        let room = |permits: usize| Arc::new(Semaphore::new(permits.clamp(1, Semaphore::MAX_PERMITS)));
        Arc::new(Allowance {
            requests: room(requests),
            bodies: room(body_bytes >> 10),
            loads: room(loads),
            rate: Mutex::default(),
        })
    }
}

#[derive(Debug, Default)]
pub struct Caller {
    pub user: Option<Arc<str>>,
    /// Never changes: while a token is an admin's, its requests come from [`Caller::as_admin`].
    pub admin: bool,
    claims: Option<Claims>,
    rights: u64,
    expires_ms: Option<u64>,
    /// The verifier's when the token passed.
    pub key_generation: u64,
    /// `None` when no limits for a user apply.
    pub allowance: Option<Arc<Allowance>>,
    authority: ForEpoch<Authority>,
    access: ForEpoch<Access>,
    as_admin: OnceLock<Arc<Caller>>,
}

/// What is worked out from the rules, and kept until they change.
#[derive(Debug)]
struct ForEpoch<T>(Mutex<Option<(u64, Arc<T>)>>);

impl<T> Default for ForEpoch<T> {
    fn default() -> ForEpoch<T> {
        ForEpoch(Mutex::new(None))
    }
}

impl<T> ForEpoch<T> {
    fn get(&self, epoch: u64, make: impl FnOnce() -> Arc<T>) -> Arc<T> {
        let mut kept = self.0.lock();
        match &*kept {
            Some((kept_epoch, value)) if *kept_epoch == epoch => value.clone(),
            _ => kept.insert((epoch, make())).1.clone(),
        }
    }
}

impl Caller {
    /// A caller whom an edge vouches for.
    pub fn with_claims(claims: Claims) -> Caller {
        let mut lasting: Vec<_> =
            claims.iter().filter(|(name, _)| !PASSING_CLAIMS.contains(&name.as_str())).collect();
        lasting.sort_by_key(|(name, _)| *name);
        let rights = hash_bytes(&serde_json::to_vec(&lasting).unwrap_or_default());
        Caller { rights, claims: Some(claims), ..Caller::default() }
    }

    /// The same token, with an admin's rights and none of a user's limits.
    pub fn as_admin(&self) -> Arc<Caller> {
        let admin = || {
            Arc::new(Caller {
                user: self.user.clone(),
                admin: true,
                claims: self.claims.clone(),
                rights: self.rights,
                expires_ms: self.expires_ms,
                key_generation: self.key_generation,
                ..Caller::default()
            })
        };
        self.as_admin.get_or_init(admin).clone()
    }

    pub fn claims_admin(&self) -> bool {
        self.claims.as_ref().is_some_and(claims_admin)
    }

    pub fn authority(&self, state: &State) -> Arc<Authority> {
        self.authority.get(state.epoch, || state.rules.authority(self.claims.as_ref(), self.admin))
    }

    /// `None` when there is no token, or neither `admin` nor `allow` is set: the claims alone then give the role.
    pub fn access(&self, state: &State) -> Option<Arc<Access>> {
        // At an edge, the rule that made this caller an admin may have gone since.
        let is_ruled = state.rule_set.has_access_rules() || (self.admin && !self.claims_admin());
        let claims = self.claims.as_ref().filter(|_| is_ruled)?;
        Some(self.access.get(state.epoch, || Arc::new(state.rules.access.bind(claims))))
    }

    pub fn has_same_rights(&self, other: &Caller) -> bool {
        (&self.user, self.admin, self.rights) == (&other.user, other.admin, other.rights)
    }

    pub fn has_expired(&self, now_ms: u64) -> bool {
        self.expires_ms.is_some_and(|expires_ms| expires_ms <= now_ms)
    }

    pub fn limited_user(&self) -> Option<&Arc<str>> {
        self.user.as_ref().filter(|_| self.allowance.is_some())
    }
}

#[derive(Default)]
struct Known {
    by_token: Map<Box<str>, Arc<Caller>>,
    allowances: Map<Arc<str>, Weak<Allowance>>,
    bytes: usize,
}

pub struct Callers {
    verifier: Option<Verifier>,
    anonymous: Arc<Caller>,
    /// An edge of a station that has no tokens.
    pub edge: Arc<Caller>,
    pub allowance: Arc<Allowance>,
    known: Mutex<Known>,
    limits: Limits,
    clock: Clock,
}

impl Callers {
    pub fn new(verifier: Option<Verifier>, limits: Limits, clock: Clock) -> Callers {
        Callers {
            verifier,
            anonymous: Arc::default(),
            edge: Caller::with_claims(own_claims()).as_admin(),
            allowance: Allowance::new(limits.concurrent_requests, limits.body.saturating_mul(6), LOADS),
            known: Mutex::default(),
            limits,
            clock,
        }
    }

    pub fn needs_tokens(&self) -> bool {
        self.verifier.is_some()
    }

    pub fn key_generation(&self) -> u64 {
        self.verifier.as_ref().map_or(0, Verifier::generation)
    }

    /// A place among the requests under way, for as long as the result is kept.
    pub fn begin_request(
        &self,
        caller: &Caller,
    ) -> Result<(Option<OwnedSemaphorePermit>, SemaphorePermit<'_>), Problem> {
        let own_full =
            "a user may have an eighth of limits.concurrent_requests under way; send fewer at once";
        let own = caller.allowance.as_ref().map(|own| own.requests.clone().try_acquire_owned()).transpose();
        let own = own.map_err(|_| Problem::new(Code::TooManyRequests, own_full))?;
        let full =
            "the station is at its limit of requests under way (limits.concurrent_requests); try again";
        Ok((own, self.allowance.requests.try_acquire().map_err(|_| Problem::new(Code::Unavailable, full))?))
    }

    pub fn begin_load(&self, caller: &Caller) -> Result<Vec<OwnedSemaphorePermit>, Problem> {
        let own = caller.allowance.iter().map(|own| (own, Code::TooManyRequests, LOADS_PER_USER));
        let turn = |(allowance, code, limit): (&Arc<Allowance>, Code, usize)| {
            let full =
                |_| Problem::new(code, format!("the limit is {limit} pins loading at once; try again"));
            allowance.loads.clone().try_acquire_owned().map_err(full)
        };
        own.chain([(&self.allowance, Code::Unavailable, LOADS)]).map(turn).collect()
    }

    /// The caller behind an `Authorization` header, as a user. Whether they get in, and as what, is still open.
    pub async fn identify(&self, authorization: Option<&[u8]>) -> Result<Arc<Caller>, Problem> {
        let Some(verifier) = &self.verifier else { return Ok(self.anonymous.clone()) };
        let bearer = authorization.and_then(|header| str::from_utf8(header).ok()?.split_once(' '));
        let token =
            bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
        let missing = || {
            Problem::new(
                Code::Unauthorized,
                "this station needs a token; give the client one (--token), or send Authorization: Bearer TOKEN",
            )
        };
        let token = token.ok_or_else(missing)?;
        let known = self
            .known
            .lock()
            .by_token
            .get(token)
            .filter(|caller| caller.key_generation == verifier.generation())
            .cloned();
        let caller = match known {
            Some(caller) => caller,
            None => Box::pin(self.verify(verifier, token)).await?,
        };
        if caller.has_expired(self.clock.now_ms()) {
            return Err(Problem::new(Code::Unauthorized, "the token has expired; get a new one"));
        }
        Ok(caller)
    }

    async fn verify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Caller>, Problem> {
        let key_generation = verifier.generation();
        let identity = verifier.verify(token).await?;
        let left_ms = |expires: SystemTime| expires.duration_since(SystemTime::now()).map_or(0, ms);
        let expires_ms = identity.expires.map(|expires| self.clock.now_ms().saturating_add(left_ms(expires)));
        let user: Option<Arc<str>> = identity.user.map(Into::into);
        let mut known = self.known.lock();
        if known.bytes > MAX_KNOWN_BYTES {
            (known.by_token, known.bytes) = (Map::default(), 0);
            known.allowances.retain(|_, allowance| allowance.strong_count() > 0);
        }
        let allowance = user.as_ref().map(|user| {
            let shared = known.allowances.entry(user.clone()).or_default();
            let new = || {
                Allowance::new(
                    self.limits.concurrent_requests / 8,
                    self.limits.body.saturating_mul(2),
                    LOADS_PER_USER,
                )
            };
            let allowance = shared.upgrade().unwrap_or_else(new);
            *shared = Arc::downgrade(&allowance);
            allowance
        });
        let caller = Arc::new(Caller {
            user,
            expires_ms,
            key_generation,
            allowance,
            ..Caller::with_claims(identity.claims)
        });
        known.bytes += CALLER_BYTES + 3 * token.len();
        known.by_token.insert(token.into(), caller.clone());
        Ok(caller)
    }

    /// Refuses a user who is over their rate.
    pub fn count_request(&self, caller: &Caller) -> Result<(), Problem> {
        let Some(allowance) = &caller.allowance else { return Ok(()) };
        let now_ms = self.clock.now_ms();
        let per_second = self.limits.requests_per_second as f64;
        let (left, counted_ms) = &mut *allowance.rate.lock();
        let earned =
            now_ms.saturating_sub(std::mem::replace(counted_ms, now_ms.max(*counted_ms))) as f64 / 1e3;
        *left = (*left + earned * per_second).min(self.limits.burst() as f64);
        if *left < 1.0 {
            let detail = format!(
                "the limit is {per_second} requests a second for a user (limits.requests_per_second); slow down"
            );
            return Err(Problem::new(Code::TooManyRequests, detail));
        }
        *left -= 1.0;
        Ok(())
    }
}
