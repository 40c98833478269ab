//! SQLite-backed caching middleware for mobile apps.
//!
//! An app uses a `Client` (feature `client`): a bounded local replica that works offline, commits serializable
//! transactions and knows how fresh each row is. A `Station` (feature `station`) serves it from a database.

#![warn(missing_docs)]
// `schema` and `policy` serve both ends of the wire, so a build of one end leaves some of them unused.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "client")]
mod client;
#[cfg(feature = "cli")]
mod lab;
#[cfg(feature = "station")]
mod origin;
mod policy;
mod sabotage;
#[path = "../schema/mod.rs"]
mod schema;
#[cfg(feature = "station")]
mod station;
mod transport;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_command_line;
#[cfg(feature = "client")]
pub use client::{
    Client, ClientBuilder, Conflict, Counters, Error, Filter, LinkState, Mode, Need, Outcome, OutcomeState,
    Page, Params, Prefetch, Progress, Record, Row, RowVersion, Rows, Status, Transaction, Watch, filter,
};
#[cfg(feature = "client")]
pub use policy::eviction::Policy as EvictionPolicy;
#[cfg(feature = "client")]
pub use schema::message::TransactionId;
pub use schema::{Freshness, Key, Value};
#[cfg(feature = "station")]
pub use station::config::{Config, ConfigError};
#[cfg(feature = "station")]
pub use station::{Station, StationBuilder, StationError, detach};

#[cfg(all(doctest, feature = "client"))]
#[doc = include_str!("../README.md")]
struct Readme;
