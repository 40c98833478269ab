//! The station's HTTP face.

mod body;
mod connections;
mod direct;
mod door;
mod encoding;
mod guard;
mod host;
mod openapi;
mod operator;
mod patient;
mod reply;
mod routes;
mod row;
mod serve;
mod simple;

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::core::Core;
use super::dashboard;
use crate::schema::{Code, Problem};
pub use serve::serve;

pub fn router(core: &Arc<Core>) -> Router {
    let for_operators = Router::new()
        .route("/metrics", get(operator::metrics))
        .route("/v1/status", get(operator::status))
        .route("/v1/quintuples", get(operator::quintuples))
        .route("/v1/quintuples/{*row}", get(operator::quintuple))
        .route_layer(from_fn_with_state(core.clone(), guard::operators_only));
    let for_edges = Router::new()
        .route("/v1/changes", get(routes::changes))
        .route("/v1/history", post(routes::history))
        .route_layer(from_fn_with_state(core.clone(), guard::edges_only));
    let router = Router::new()
        .route("/v1/tables", get(routes::tables))
        .route("/v1/tables/{*row}", get(row::get))
        .route("/v1/read", post(routes::read))
        .route("/v1/select", post(routes::select))
        .route("/v1/commit", post(routes::commit))
        .route("/v1/commits", post(routes::commits))
        .route("/v1/events", get(routes::events))
        .route("/v1/release", post(routes::release))
        .route("/v1/sync", post(routes::sync))
        .route("/v1/load", post(routes::load))
        .route("/v1/count", post(routes::count))
        .route("/v1/compare", post(routes::compare))
        .route("/v1/plan", post(routes::plan))
        .route("/v1/hot", get(routes::hot).post(routes::note_transactions))
        .route("/v1/reports/current", get(routes::report))
        .merge(for_operators)
        .merge(for_edges)
        .route_layer(from_fn_with_state(core.clone(), guard::admit))
        .route("/healthz", get(operator::health))
        .route("/openapi.json", get(openapi::get))
        .route("/", get(dashboard::page))
        .route("/dashboard/{file}", get(dashboard::script))
        .fallback(async || Problem::new(Code::NotFound, "there is no such route; /openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(Code::MethodNotAllowed, "this route takes another method; see Allow")
        })
        .layer(from_fn_with_state(core.clone(), guard::screen))
        .with_state(core.clone());
    match &core.config.http.cors_origins[..] {
        [] => router,
        origins => router.layer(cors(origins)),
    }
}

fn cors(origins: &[String]) -> CorsLayer {
    let allowed = match origins.iter().any(|origin| origin == "*") {
        true => AllowOrigin::any(),
        false => AllowOrigin::list(origins.iter().filter_map(|origin| HeaderValue::from_str(origin).ok())),
    };
    let sent = [
        header::AUTHORIZATION,
        header::CONTENT_TYPE,
        header::CONTENT_ENCODING,
        header::CACHE_CONTROL,
        header::IF_NONE_MATCH,
    ];
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(sent.into_iter().chain([HeaderName::from_static("last-event-id")]).collect::<Vec<_>>())
        .expose_headers([header::ETAG, header::RETRY_AFTER])
        .max_age(std::time::Duration::from_secs(3_600))
}
