//! Reads a request's JSON, within the limits on its size and on how long it may take.

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::{HeaderValue, header};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::encoding::{Coding, Encoding};
use crate::schema::{Code, Problem, text};
use crate::station::caller::Caller;
use crate::station::core::Core;

/// A body up to this size takes nothing from the room for large ones, so those cannot crowd it out.
const SMALL_BYTES: usize = 32 << 10;
/// A body over this size is parsed off the request threads.
const BLOCKING_BYTES: usize = 128 << 10;
/// The same for unpacking one, which can take long however little comes of it.
const BLOCKING_CODED_BYTES: usize = 8 << 10;
/// What a body unpacks to counts against the room for bodies only afterwards, so few are unpacked at once.
static DECODERS: Semaphore = Semaphore::const_new(4);

pub struct Posted<T> {
    pub body: T,
    pub caller: Arc<Caller>,
    pub encoding: Encoding,
    /// Kept until the reply is made, since what was parsed takes the memory now.
    _room: Room,
}

#[derive(Default)]
pub struct Room {
    permits: Vec<OwnedSemaphorePermit>,
    bytes: usize,
}

impl Room {
    fn grow(&mut self, core: &Core, caller: &Caller, bytes: usize) -> Result<(), Problem> {
        let kib = (bytes.saturating_sub(self.bytes.max(SMALL_BYTES)) >> 10).try_into().unwrap_or(u32::MAX);
        if kib == 0 {
            return Ok(());
        }
        self.bytes = bytes;
        let own = caller.allowance.iter().map(|own| (own, Code::TooManyRequests));
        for (allowance, code) in own.chain([(&core.callers.allowance, Code::Unavailable)]) {
            let full = |_| Problem::new(code, "too many large bodies are being sent at once; try again");
            self.permits.push(allowance.bodies.clone().try_acquire_many_owned(kib).map_err(full)?);
        }
        Ok(())
    }
}

impl<T: DeserializeOwned + Send + 'static> FromRequest<Arc<Core>> for Posted<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, core: &Arc<Core>) -> Result<Posted<T>, Problem> {
        let (parts, body) = request.into_parts();
        let caller = parts.extensions.get::<Arc<Caller>>().cloned();
        let caller = caller.ok_or_else(|| Problem::new(Code::Internal, "a route has no caller"))?;
        let limits = &core.config.limits;
        let mut room = Room::default();
        let bytes = timeout(limits.request_time, receive(body, core, &caller, &mut room))
            .await
            .map_err(|_| too_slow())??;
        let content_encoding = parts.headers.get(header::CONTENT_ENCODING).map(HeaderValue::as_bytes);
        let encoding = Encoding::of(&parts.headers);
        Arrived { bytes: bytes.into(), content_encoding, caller, encoding, room }.parse(core).await
    }
}

/// A whole body, as it was sent.
pub struct Arrived<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub content_encoding: Option<&'a [u8]>,
    pub caller: Arc<Caller>,
    pub encoding: Encoding,
    pub room: Room,
}

impl Arrived<'_> {
    pub async fn parse<T: DeserializeOwned + Send + 'static>(
        self,
        core: &Core,
    ) -> Result<Posted<T>, Problem> {
        let Arrived { bytes, content_encoding, caller, encoding, mut room } = self;
        let limit = core.config.limits.body;
        let bytes = match Coding::of_body(content_encoding)? {
            Coding::Identity => bytes,
            coding if bytes.len() < BLOCKING_CODED_BYTES => coding.decode(&bytes, limit)?.into(),
            coding => {
                let (bytes, turn) = (bytes.into_owned(), DECODERS.acquire().await);
                let decoding = tokio::task::spawn_blocking(move || {
                    let _held_until_the_end = turn;
                    coding.decode(&bytes, limit)
                });
                decoding.await.map_err(|_| cut_short())??.into()
            }
        };
        room.grow(core, &caller, bytes.len())?;
        let body = if bytes.len() < BLOCKING_BYTES {
            parse(&bytes)?
        } else {
            let bytes = bytes.into_owned();
            tokio::task::spawn_blocking(move || parse(&bytes)).await.map_err(|_| cut_short())??
        };
        Ok(Posted { body, caller, encoding, _room: room })
    }
}

fn too_slow() -> Problem {
    Problem::new(Code::Timeout, "the body took too long to arrive (limits.request_time); send it again")
}

fn cut_short() -> Problem {
    Problem::new(Code::BadRequest, "the body was cut short; send it again")
}

async fn receive(mut body: Body, core: &Core, caller: &Caller, room: &mut Room) -> Result<Vec<u8>, Problem> {
    let limit = core.config.limits.body;
    let check = |bytes: u64| {
        if bytes > limit as u64 {
            Err(Problem::too_large("bytes in a body (limits.body)", limit))
        } else {
            Ok(())
        }
    };
    check(axum::body::HttpBody::size_hint(&body).lower())?;
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let chunk = frame.map_err(|_| cut_short())?.into_data().unwrap_or_default();
        check((bytes.len() + chunk.len()) as u64)?;
        room.grow(core, caller, bytes.len() + chunk.len())?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

/// A body is often a file sent with curl, so it may be saved in any of the usual ways.
fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let bad = |cause: &dyn std::fmt::Display| {
        let cause: String = cause.to_string().chars().take(500).collect();
        Problem::new(Code::BadRequest, format!("the body is not what this route takes: {cause}"))
    };
    let parsed = match bytes {
        [b'{', 1..=255, ..] => serde_json::from_slice(bytes),
        _ => serde_json::from_str(&text::decode(bytes).map_err(|error| bad(&error))?),
    };
    parsed.map_err(|error| bad(&error))
}
