//! The cache manager.

mod admission;
mod apply;
pub mod auth;
mod cache;
mod caller;
mod cell;
mod clock;
pub mod config;
mod core;
mod correct;
mod dashboard;
mod edges;
mod fetch;
mod gather;
mod http;
mod journal;
mod links;
mod metrics;
mod open;
mod reports;
mod requests;
pub mod rules;
mod selections;
mod source;
mod state;
pub mod tls;
mod upkeep;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use hyper::body::Body;
use hyper::{Request, Response};
use tokio::net::TcpListener;
use tokio_util::sync::DropGuard;
use tower_service::Service;

use core::Core;
pub use open::StationBuilder;
pub use source::detach;
use tls::Tls;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a station could not start, serve or detach: one sentence with the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StationError(String);

impl From<config::ConfigError> for StationError {
    fn from(error: config::ConfigError) -> StationError {
        StationError(error.to_string())
    }
}

/// A running cache manager for one origin. Dropping it stops its work; [`Station::close`] also saves its store.
pub struct Station {
    core: Arc<Core>,
    tls: Option<Tls>,
    may_be_public: bool,
    _stop: DropGuard,
}

impl std::fmt::Debug for Station {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Station").finish_non_exhaustive()
    }
}

impl Station {
    /// `source` is a SQLite file's path, a `postgres://` URL, or another station's URL.
    pub fn builder(source: impl AsRef<std::ffi::OsStr>) -> StationBuilder {
        StationBuilder::new(source.as_ref())
    }

    /// `https` when the configuration has a `[tls]` section, else `http`.
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Serves until `shutdown` completes, lets requests under way finish, and closes the station.
    pub async fn serve(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), StationError> {
        let address = listener
            .local_addr()
            .map_err(|error| StationError(format!("the listener is not usable: {error}")));
        let checked = address.and_then(|address| check_address(address, self.may_be_public));
        if let Ok(on_loopback) = checked {
            self.core.on_loopback.store(on_loopback, Ordering::Relaxed);
            http::serve(&self.core, listener, self.tls.as_ref().map(Tls::acceptor), shutdown).await;
        }
        self.close().await;
        checked.map(drop)
    }

    /// The routes as a tower service, to mount in another app: with axum, `nest_service("/cache", station.service())`.
    /// That app must keep this `Station` for as long as it serves them. Without `[auth]` they trust whoever reaches
    /// them, so it must then listen on loopback only.
    pub fn service<B>(
        &self,
    ) -> impl Service<
        Request<B>,
        Response = Response<impl Body<Data = Bytes, Error: Into<BoxError>> + Send + use<B>>,
        Error = Infallible,
        Future: Send,
    > + Clone
    + Send
    + Sync
    + use<B>
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        http::router(&self.core)
    }

    /// Ends the links, finishes the commits under way and saves the store, so that the next start is warm.
    pub async fn close(self) {
        self.core.drain();
        self.core.origin.close().await;
        self.core.stopped.cancel();
        self.core.write_store().await;
        self.core.store.iter().for_each(cache::Store::unlock);
    }
}

/// Whether the address is on loopback. Any other is refused, unless the station may be public.
fn check_address(address: SocketAddr, may_be_public: bool) -> Result<bool, StationError> {
    let on_loopback = address.ip().to_canonical().is_loopback();
    if on_loopback || may_be_public {
        return Ok(on_loopback);
    }
    Err(StationError(format!(
        "anyone who can reach {address} could read and write the origin; add [auth] to the configuration, \
         listen on 127.0.0.1, or pass --allow-anonymous"
    )))
}
