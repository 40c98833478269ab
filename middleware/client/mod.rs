//! The SDK.
//!
//! `replica` holds all state and touches no socket; `worker` runs it on a thread of its own. The tasks in
//! `background` talk to the station. The other files are the calls that an app makes.

mod background;
mod builder;
mod clock;
mod commit;
mod convert;
mod error;
mod filter;
mod http;
mod life_cycle;
mod outcome;
mod pin;
mod prefetch;
mod query;
mod read;
mod record;
mod replica;
mod select;
mod shared;
mod status;
mod token;
mod transaction;
mod turn;
mod watch;
mod worker;

use std::sync::Arc;

pub use builder::{ClientBuilder, Mode};
pub use error::Error;
use error::Result;
pub use filter::{Filter, Params, filter};
pub use outcome::{Conflict, Outcome, OutcomeState, RowVersion};
pub use pin::Progress;
pub use prefetch::Prefetch;
pub use query::Rows;
pub use read::{Need, Row};
pub use record::Record;
pub use select::Page;
use shared::Shared;
pub use status::{Counters, LinkState, Status};
pub use transaction::Transaction;
pub use watch::Watch;

/// An app's handle on its replica, and through that on the origin. Clones share everything.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    _last_closes: Arc<CloseOnDrop>,
}

/// The background tasks hold `Shared` too, so its own count cannot tell when the app has let go.
struct CloseOnDrop(Arc<Shared>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        drop(self.0.shut_down(false));
    }
}

impl Client {
    /// Starts to describe a client of the station at this URL.
    pub fn builder(station: impl Into<String>) -> ClientBuilder {
        ClientBuilder::default().station(station)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Client").field("replica", &self.shared.path).finish_non_exhaustive()
    }
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/sdk.md")]
struct Manual;
