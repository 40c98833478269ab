//! The papers' experiments: seeded, on a virtual clock, through the product's own policy code.

pub mod bit_sequences;
mod broadcaster;
pub mod figure;
pub mod partition;
pub mod report_size;
mod sig;
