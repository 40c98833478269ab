//! `GET /v1/tables/{table}/rows/{key}...`, for the router and the door alike.

use std::borrow::Cow;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, Uri, header};
use axum::response::Response;
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::reply::{JSON, PROBLEM_JSON, names_tag, private};
use crate::schema::{Code, Freshness, Problem};
use crate::station::caller::Caller;
use crate::station::core::Core;
use crate::station::requests::Served;

/// The browser may keep the row, but must ask before it uses it again.
pub const CACHE_CONTROL: &str = "private, no-cache";

pub type Segments<'a> = SmallVec<[Cow<'a, str>; 4]>;

/// Splits before it decodes, so that a key may hold a slash.
pub fn segments<'a>(path: &'a str, prefix: &str) -> Result<Segments<'a>, Problem> {
    let decoded = path
        .strip_prefix(prefix)
        .unwrap_or_default()
        .split('/')
        .map(|part| percent_decode_str(part).decode_utf8());
    let not_text = |_| {
        Problem::new(Code::BadKey, "the path is not UTF-8; write such a key as JSON, or use POST /v1/read")
    };
    decoded.collect::<Result<_, _>>().map_err(not_text)
}

pub async fn serve(
    core: &Arc<Core>,
    caller: &Caller,
    path: &str,
    cache_control: Option<&[u8]>,
) -> Result<Served, Problem> {
    let segments = segments(path, "/v1/tables/")?;
    let ([table, _], key) =
        segments.split_first_chunk().filter(|([_, rows], _)| rows == "rows").ok_or_else(|| {
            Problem::new(Code::NotFound, "there is no such route; a row is at /v1/tables/TABLE/rows/KEY")
        })?;
    let latest = cache_control
        .is_some_and(|value| value.windows(8).any(|word| word.eq_ignore_ascii_case(b"no-cache")));
    if !latest && let Some(served) = core.hit(caller, table, key) {
        return Ok(served);
    }
    let _turn = core.callers.begin_request(caller)?;
    Box::pin(core.across_epochs(|| core.read_one(caller, table, key, latest))).await
}

/// Appends the body, and returns its status and media type. An absent row is a problem that is also a row.
pub fn put_body(served: &Served, if_none_match: Option<&[u8]>, out: &mut Vec<u8>) -> (u16, &'static str) {
    // A 304 says nothing of freshness, and has a browser show the body that it kept, which may say "fresh".
    if !served.shown.absent
        && served.terms.freshness == Freshness::Fresh
        && if_none_match.is_some_and(|header| names_tag(header, &served.shown.tag.to_string()))
    {
        return (304, JSON);
    }
    served.shown.put_row(out, None, &served.terms);
    if !served.shown.absent {
        return (200, JSON);
    }
    out.pop();
    out.extend_from_slice(br#","status":404,"code":"not_found","detail":"there is no row with this key"}"#);
    (404, PROBLEM_JSON)
}

pub async fn get(
    State(core): State<Arc<Core>>,
    Extension(caller): Extension<Arc<Caller>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let header = |name| headers.get(name).map(HeaderValue::as_bytes);
    let served = serve(&core, &caller, uri.path(), header(header::CACHE_CONTROL)).await?;
    let mut body = Vec::new();
    let (status, media_type) = put_body(&served, header(header::IF_NONE_MATCH), &mut body);
    let mut response = private(status, media_type, body);
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static(CACHE_CONTROL));
    response
        .headers_mut()
        .extend(HeaderValue::try_from(format!("\"{}\"", served.shown.tag)).map(|tag| (header::ETAG, tag)));
    Ok(response)
}
