//! The clients' and the edges' routes.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::Response;

use super::body::Posted;
use super::encoding::Encoding;
use super::reply::{EVENT_STREAM, names_tag, private, streamed, tapped};
use crate::schema::message::{
    Commit, CommitsRequest, CompareRequest, CountReply, HistoryRequest, HotRequest, LOAD_MEDIA_TYPE,
    LoadRequest, PlanRequest, ReadRequest, ReleaseRequest, SelectRequest, SyncRequest,
};
use crate::schema::{Code, Problem, Set};
use crate::station::caller::Caller;
use crate::station::clock::{ms, wall_ms};
use crate::station::core::Core;
use crate::station::requests::{Decided, bounds};

pub const REPORT_MEDIA_TYPE: &str = "application/vnd.hotcell.report";
pub const JSON_LINES: &str = "application/x-ndjson";

type Station = State<Arc<Core>>;
type Who = Extension<Arc<Caller>>;
type Reply = Result<Response, Problem>;

pub async fn tables(State(core): Station, Extension(caller): Who, headers: HeaderMap) -> Response {
    Encoding::of(&headers).json(&core.tables(&caller))
}

pub async fn read(State(core): Station, posted: Posted<ReadRequest>) -> Reply {
    Ok(posted.encoding.bytes(200, core.across_epochs(|| core.read(&posted.caller, &posted.body)).await?))
}

pub async fn select(State(core): Station, posted: Posted<SelectRequest>) -> Reply {
    Ok(posted.encoding.bytes(200, core.across_epochs(|| core.select(&posted.caller, &posted.body)).await?))
}

pub async fn sync(State(core): Station, posted: Posted<SyncRequest>) -> Reply {
    Ok(posted.encoding.bytes(200, core.across_epochs(|| core.sync(&posted.caller, &posted.body)).await?))
}

pub async fn compare(State(core): Station, posted: Posted<CompareRequest>) -> Reply {
    Ok(posted.encoding.json(&core.across_epochs(|| core.compare(&posted.caller, &posted.body)).await?))
}

pub async fn count(State(core): Station, posted: Posted<LoadRequest>) -> Reply {
    let rows = core.across_epochs(|| core.count(&posted.caller, &posted.body)).await?;
    Ok(posted.encoding.json(&CountReply { rows }))
}

pub async fn plan(State(core): Station, posted: Posted<Arc<PlanRequest>>) -> Reply {
    Ok(posted.encoding.json(&core.across_epochs(|| core.plan(&posted.caller, &posted.body)).await?))
}

pub async fn load(State(core): Station, posted: Posted<LoadRequest>) -> Reply {
    let turn = core.callers.begin_load(&posted.caller)?;
    let mut frames = core.across_epochs(|| core.load(&posted.caller, &posted.body)).await?;
    Ok(streamed(LOAD_MEDIA_TYPE, move |context| {
        let _held_until_the_end = &turn;
        frames.poll_recv(context)
    }))
}

pub async fn commit(State(core): Station, posted: Posted<Arc<Commit>>) -> Reply {
    let decided =
        core.across_epochs(|| core.commit(&posted.caller, std::slice::from_ref(&posted.body))).await?;
    let decided =
        decided.first().ok_or_else(|| Problem::new(Code::Internal, "the origin decided nothing"))?;
    let mut out = Vec::new();
    decided.put(&mut out);
    Ok(posted.encoding.bytes(decided.decision.problem.as_ref().map_or(200, |problem| problem.status), out))
}

pub async fn commits(State(core): Station, mut posted: Posted<CommitsRequest>) -> Reply {
    let commits: Vec<Arc<Commit>> =
        std::mem::take(&mut posted.body.commits).into_iter().map(Arc::new).collect();
    let decided = core.across_epochs(|| core.commit(&posted.caller, &commits)).await?;
    let mut out = Vec::new();
    Decided::put_all(&mut out, &decided);
    Ok(posted.encoding.bytes(200, out))
}

pub async fn events(State(core): Station, Extension(caller): Who, headers: HeaderMap) -> Reply {
    let last_event_id = headers.get("last-event-id").and_then(|id| id.to_str().ok());
    Ok(tapped(EVENT_STREAM, core.open_link(&caller, last_event_id, Instant::now())?))
}

pub async fn release(State(core): Station, posted: Posted<ReleaseRequest>) -> Result<StatusCode, Problem> {
    core.release(&posted.caller, &posted.body).map(|()| StatusCode::NO_CONTENT)
}

pub async fn hot(State(core): Station, Extension(caller): Who, headers: HeaderMap) -> Reply {
    Ok(Encoding::of(&headers).json(&core.across_epochs(|| core.hot(&caller)).await?))
}

pub async fn note_transactions(
    State(core): Station,
    posted: Posted<HotRequest>,
) -> Result<StatusCode, Problem> {
    core.note_transactions(&posted.caller, &posted.body).map(|()| StatusCode::NO_CONTENT)
}

/// The one reply that shared caches may keep: until its period ends.
pub async fn report(State(core): Station, headers: HeaderMap) -> Response {
    core.metrics.report_requests.inc();
    let report = core.report.lock().clone();
    let is_held =
        headers.get(header::IF_NONE_MATCH).is_some_and(|held| names_tag(held.as_bytes(), &report.etag));
    let mut response = if is_held {
        private(304, REPORT_MEDIA_TYPE, ())
    } else {
        private(200, REPORT_MEDIA_TYPE, report.body)
    };
    // Caches count in seconds, so a shorter period cannot be cached at all.
    let is_cacheable = ms(core.config.reports.period) >= 1_000;
    let left_s =
        report.until_ms.saturating_sub(wall_ms(SystemTime::now())).div_ceil(1_000) * u64::from(is_cacheable);
    let left_s = left_s.min(core.config.reports.period.as_secs());
    let mut set = |name: HeaderName, value: String| {
        HeaderValue::try_from(value).map(|value| response.headers_mut().insert(name, value))
    };
    let _ = set(header::ETAG, format!("\"{}\"", report.etag));
    let _ = set(header::CACHE_CONTROL, format!("public, max-age={left_s}"));
    if is_cacheable {
        // nginx would keep it for up to a second more than max-age says. This names its last second.
        let _ = set(
            HeaderName::from_static("x-accel-expires"),
            format!("@{}", report.until_ms.saturating_sub(1) / 1_000),
        );
    }
    response
}

pub async fn changes(State(core): Station, Extension(caller): Who, RawQuery(query): RawQuery) -> Reply {
    let requested = Instant::now();
    let from = query.as_deref().and_then(|query| query.strip_prefix("from=")).map(str::parse).transpose();
    let from = from.map_err(|error: String| Problem::new(Code::BadRequest, error))?;
    Ok(tapped(JSON_LINES, core.across_epochs(|| core.open_changes(&caller, from, requested)).await?))
}

pub async fn history(State(core): Station, posted: Posted<HistoryRequest>) -> Reply {
    let HistoryRequest { since, tables, limit, after } = &posted.body;
    bounds::history(&posted.body, &core.config.limits, &core.state.lock().catalog)?;
    let tables: Set<&Arc<str>> = tables.iter().collect();
    let tables: Vec<Arc<str>> = tables.into_iter().cloned().collect();
    let history = core.across_epochs(|| async {
        core.prepare(*after, false).await?;
        core.history(*since, tables.clone(), *limit, &core.gather(&posted.caller)).await
    });
    Ok(posted.encoding.json(&history.await?))
}
