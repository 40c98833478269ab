//! The dashboard: a page and its scripts, which hold no data and so need no token.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::clock::random_name;
use crate::schema::{Code, Problem};

macro_rules! scripts {
    ($($name:literal),*) => { &[$(($name, include_str!($name))),*] };
}

const SCRIPTS: &[(&str, &str)] = scripts!(
    "main.js",
    "activity.js",
    "chart.js",
    "dom.js",
    "format.js",
    "hot.js",
    "origin.js",
    "quintuples.js",
    "station.js"
);

/// Only the browser knows the prefix under which it sees the station, so a line in the page loads the scripts.
pub async fn page() -> Response {
    let nonce = format!("{:016x}{:016x}", random_name(), random_name());
    // Trusted types make the browser itself refuse to turn text into markup.
    let policy = format!(
        "default-src 'none'; script-src 'self' 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'"
    );
    let page = include_str!("page.html")
        .replace("%NONCE%", &nonce)
        .replace("/* style.css */", include_str!("style.css"));
    let own = [(header::CONTENT_SECURITY_POLICY, &*policy), (header::REFERRER_POLICY, "no-referrer")];
    (own, asset("text/html; charset=utf-8", page)).into_response()
}

pub async fn script(name: Result<Path<String>, PathRejection>) -> Result<Response, Problem> {
    let found = name.ok().and_then(|Path(name)| SCRIPTS.iter().find(|(known, _)| *known == name));
    let (_, source) =
        found.ok_or_else(|| Problem::new(Code::NotFound, "the dashboard has no such script; reload it"))?;
    Ok(asset("text/javascript; charset=utf-8", *source))
}

fn asset(media_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, body).into_response()
}
