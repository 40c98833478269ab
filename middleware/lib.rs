//! SQLite-backed caching middleware for mobile apps.
//!
//! An app uses a [`Client`]: a bounded local replica that works offline, commits serializable transactions and knows
//! how fresh each row is. A [`Station`] serves it from a database, usually as `hotcell serve`.
//!
//! | to | start at |
//! | --- | --- |
//! | open a replica | [`Client::builder`] |
//! | read | [`Client::get`], [`Client::select`], and [`Client::query`] for SQL on the replica |
//! | hold rows and follow them | [`Client::pin`], [`Client::watch`] |
//! | write | [`Client::transaction`], and [`Client::conflicts`] for queued ones that were rejected |
//! | run a station in your own program | [`Station::builder`] |
//!
//! # Features
//!
//! All are on by default. An app needs only `client`.
//!
//! | feature | adds |
//! | --- | --- |
//! | `client` | The SDK. |
//! | `station` | A station on a SQLite file or on another station. |
//! | `postgres` | A station on PostgreSQL. |
//! | `cli` | The `hotcell` binary. |
//!
//! # Compatibility
//!
//! Later releases keep all that is documented here. Of other crates, the interface names serde, serde_json, tokio
//! and `Stream`, and in [`Station::service`] the types of tower-service, http, http-body and bytes. Hidden items, and
//! implementations of any other crate's traits, may change in any release.

#![warn(missing_docs)]
// `schema` and `policy` serve both ends of the wire, so a build of one end leaves some of them unused.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports, rustdoc::broken_intra_doc_links))]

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
