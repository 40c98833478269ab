//! The mark in a position, which tells apart histories that use the same places in the WAL.
//!
//! A restored copy of the data directory keeps the cluster's id and its timeline, and nothing in it shows that it is
//! a copy. But it must be started, so each start of the server begins a history. All stations work out the same mark.

use crate::schema::tag::hash_bytes;

/// The low bits tell starts and databases apart, and the others clusters and timelines.
const RUN_BITS: u32 = 24;

/// `run` names the server's start and the database.
pub fn of(cluster: &str, timeline: u32, run: &str) -> u32 {
    let lineage = (hash_bytes(cluster.as_bytes()) as u32).wrapping_add(timeline);
    let run = hash_bytes(format!("{cluster} {timeline} {run}").as_bytes()) as u32;
    (lineage << RUN_BITS) | (run >> (u32::BITS - RUN_BITS))
}

/// Whether a mere restart may lie between the two.
pub fn share_timeline(one: u32, other: u32) -> bool {
    one >> RUN_BITS == other >> RUN_BITS
}
