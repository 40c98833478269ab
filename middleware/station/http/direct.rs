//! The router's handlers for the requests that the SDK makes most, called without the router.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};

use super::body::Arrived;
use super::routes;
use crate::schema::{Code, Problem};
use crate::station::core::Core;

/// Any other request takes its connection to the router for good.
pub const PATHS: [&str; 7] =
    ["/v1/commit", "/v1/commits", "/v1/read", "/v1/select", "/v1/sync", "/v1/release", "/v1/hot"];

pub async fn post(core: &Arc<Core>, path: &str, body: Arrived<'_>) -> Response {
    let response = call(core, path, body).await.into_response();
    core.count_refusal(&response);
    response
}

/// Each is boxed by itself, so that a request does not pay for the largest.
async fn call(core: &Arc<Core>, path: &str, body: Arrived<'_>) -> Result<Response, Problem> {
    let (_place, station) = (core.callers.begin_request(&body.caller)?, State(core.clone()));
    match path {
        "/v1/commit" => Box::pin(routes::commit(station, body.parse(core).await?)).await,
        "/v1/commits" => Box::pin(routes::commits(station, body.parse(core).await?)).await,
        "/v1/read" => Box::pin(routes::read(station, body.parse(core).await?)).await,
        "/v1/select" => Box::pin(routes::select(station, body.parse(core).await?)).await,
        "/v1/sync" => Box::pin(routes::sync(station, body.parse(core).await?)).await,
        "/v1/release" => Ok(routes::release(station, body.parse(core).await?).await.into_response()),
        "/v1/hot" => Ok(routes::note_transactions(station, body.parse(core).await?).await.into_response()),
        _ => Err(Problem::new(Code::Internal, "the door took a route that it does not have")),
    }
}
