//! Who gets in, and how many at a time.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::host;
use crate::schema::message::EDGE_HEADER;
use crate::schema::{Code, Problem};
use crate::station::caller::Caller;
use crate::station::core::Core;

impl Core {
    /// No tokens, and reached only from this machine: whoever gets in is the operator.
    pub fn is_local(&self) -> bool {
        !self.callers.needs_tokens() && self.on_loopback.load(Ordering::Relaxed)
    }

    pub(super) fn count_refusal(&self, response: &Response) {
        self.metrics.refusals.inc_by(matches!(response.status().as_u16(), 429 | 503).into());
    }

    /// A page that points a name of its own at 127.0.0.1 still sends that name as the host.
    pub(super) fn takes_host(&self, name: &str) -> bool {
        !self.is_local()
            || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
            || name.eq_ignore_ascii_case("localhost")
            || self.config.http.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }

    /// Without tokens, a browser would send another site's requests with all the user's rights.
    fn takes_origin(&self, request: &Request) -> bool {
        let headers = request.headers();
        let Some(origin) = headers.get(header::ORIGIN).filter(|_| !self.callers.needs_tokens()) else {
            return true;
        };
        let origin = origin.to_str().unwrap_or_default();
        let own = request
            .uri()
            .authority()
            .map(Authority::as_str)
            .or_else(|| headers.get(header::HOST)?.to_str().ok());
        let is_own = origin.split_once("://").is_some_and(|(_, host)| Some(host) == own);
        is_own
            || self
                .config
                .http
                .cors_origins
                .iter()
                .any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(origin))
    }
}

pub async fn screen(State(core): State<Arc<Core>>, request: Request, next: Next) -> Response {
    let names = match host::names(&request) {
        Ok(names) => names,
        Err(problem) => return problem.into_response(),
    };
    let refusal = if !names.into_iter().flatten().all(|name| core.takes_host(name)) {
        "a station without [auth] answers only to localhost; use that name, or add this one to http.hosts"
    } else if !core.takes_origin(&request) {
        "a page of another origin may not use this station; add its origin to http.cors_origins"
    } else {
        let response = next.run(request).await;
        core.count_refusal(&response);
        return response;
    };
    Problem::new(Code::Forbidden, refusal).into_response()
}

pub async fn admit(
    State(core): State<Arc<Core>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let headers = request.headers();
    let caller = match headers.contains_key(EDGE_HEADER) && core.is_local() {
        true => core.callers.edge.clone(),
        false => core.admit(headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes)).await?,
    };
    // A row takes its turn only if it must wait, as it does at the door.
    let is_row = request.uri().path().starts_with("/v1/tables/");
    let _turn = (!is_row).then(|| core.callers.begin_request(&caller)).transpose()?;
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

fn needs_admin() -> Problem {
    Problem::new(
        Code::Forbidden,
        "this route is the operator's; use an admin's token, which is one that admin in [auth] names or, with that unset, one with the claim admin = true",
    )
}

pub async fn operators_only(
    State(core): State<Arc<Core>>,
    Extension(caller): Extension<Arc<Caller>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if caller.admin || core.is_local() { Ok(next.run(request).await) } else { Err(needs_admin()) }
}

/// An edge sees every change. Without tokens, anyone may be one who could read every row anyway.
pub async fn edges_only(
    State(core): State<Arc<Core>>,
    Extension(caller): Extension<Arc<Caller>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let authority = core.gather(&caller).authority;
    let sees_all = authority.grants.len() == authority.catalog.tables.len()
        && authority
            .grants
            .values()
            .all(|grant| grant.read.as_constant() == Some(true) && !grant.hides_columns());
    let is_open = sees_all && !core.callers.needs_tokens();
    if caller.admin || is_open { Ok(next.run(request).await) } else { Err(needs_admin()) }
}
