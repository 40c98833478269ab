//! SQLite-backed caching middleware for mobile apps.

#![allow(dead_code, unused_imports)]

#[cfg(feature = "cli")]
mod lab;
mod policy;
mod sabotage;
#[path = "../schema/mod.rs"]
mod schema;

pub use schema::{Freshness, Key, Value};
