//! Bodies, with the headers that go with them.

use std::convert::Infallible;
use std::task::Poll;

use axum::body::Body;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::stream::poll_fn;

use crate::schema::{Code, Problem};
use crate::station::links::Tap;

pub const JSON: &str = "application/json";
pub const PROBLEM_JSON: &str = "application/problem+json";
pub const EVENT_STREAM: &str = "text/event-stream";

/// No cache may keep a reply that was made for one user.
pub fn private(status: u16, media_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// A body that goes on for as long as `next` gives bytes, which no proxy may hold back.
pub fn streamed(
    media_type: &'static str,
    mut next: impl FnMut(&mut std::task::Context<'_>) -> Poll<Option<Vec<u8>>> + Send + 'static,
) -> Response {
    let chunks = poll_fn(move |context| next(context).map(|chunk| chunk.map(Ok::<_, Infallible>)));
    let mut response = private(200, media_type, Body::from_stream(chunks));
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

pub fn tapped(media_type: &'static str, tap: Tap) -> Response {
    streamed(media_type, move |context| tap.poll_next(context))
}

/// Whether an `If-None-Match` header names this entity tag, which is given without its quotes.
pub fn names_tag(header: &[u8], tag: &str) -> bool {
    let named = String::from_utf8_lossy(header);
    named
        .split(',')
        .map(|one| one.trim().trim_start_matches("W/").trim_matches('"'))
        .any(|one| one == tag || one == "*")
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = private(self.status, PROBLEM_JSON, serde_json::to_vec(&self).unwrap_or_default());
        let headers = response.headers_mut();
        match self.code {
            Code::Unauthorized => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            _ if matches!(self.status, 429 | 503) => {
                headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"))
            }
            _ => None,
        };
        response
    }
}
