//! The papers' experiments: seeded, on a virtual clock, through the product's own policy code.

pub mod figure;
