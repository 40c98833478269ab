//! Tools that exercise the product: the workload, its history checker, and the simulations.

pub mod simulate;
