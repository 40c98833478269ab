//! Tools that exercise the product: the workload, its history checker, and the simulations.

pub mod checker;
pub mod proxy;
pub mod simulate;
pub mod workload;
