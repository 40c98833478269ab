//! The cache manager.

pub mod auth;
pub mod config;
pub mod rules;
pub mod tls;
