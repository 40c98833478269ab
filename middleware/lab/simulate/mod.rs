//! The papers' experiments: seeded, on a virtual clock, through the product's own policy code.

pub mod aborts;
pub mod bit_sequences;
mod broadcaster;
mod cache;
pub mod dewma;
pub mod eviction;
pub mod figure;
pub mod hot_set;
pub mod lifetimes;
pub mod partition;
pub mod report_size;
pub mod response_time;
mod sig;
mod synchronization;
pub mod trace;
mod zipf;
