//! The operator's routes.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, Uri};
use axum::response::Response;
use serde::Deserialize;

use super::encoding::Encoding;
use super::reply::{JSON, private};
use super::row::segments;
use crate::schema::{Code, Problem};
use crate::station::core::Core;

pub const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Open to all, for load balancers; so only on loopback does it say what is wrong.
pub async fn health(State(core): State<Arc<Core>>) -> Response {
    let mut health = core.state.lock().health();
    health.reason = health.reason.filter(|_| core.is_local());
    if core.draining.is_cancelled() {
        health.status = "stopping";
    }
    private(
        if health.status == "ok" { 200 } else { 503 },
        JSON,
        serde_json::to_vec(&health).unwrap_or_default(),
    )
}

pub async fn metrics(State(core): State<Arc<Core>>) -> Response {
    let gauges = core.state.lock().gauges();
    private(200, OPEN_METRICS, core.metrics.exposition(&gauges))
}

pub async fn status(State(core): State<Arc<Core>>, headers: HeaderMap) -> Response {
    Encoding::of(&headers).json(&core.status())
}

#[derive(Deserialize)]
pub struct Listing {
    table: Option<String>,
}

pub async fn quintuples(
    State(core): State<Arc<Core>>,
    listing: Result<Query<Listing>, QueryRejection>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let listing = listing.map_err(|error| Problem::new(Code::BadRequest, error.body_text()))?;
    Ok(Encoding::of(&headers).json(&core.quintuples(listing.table.as_deref())))
}

pub async fn quintuple(
    State(core): State<Arc<Core>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let segments = segments(uri.path(), "/v1/quintuples/")?;
    let (table, key) =
        segments.split_first().ok_or_else(|| Problem::new(Code::NotFound, "name a table and a key"))?;
    Ok(Encoding::of(&headers).json(&core.across_epochs(|| core.quintuple(table, key)).await?))
}
