//! End-to-end tests: real files, processes and sockets. A module guards one property.
//!
//! Ignored tests need PostgreSQL (`HOTCELL_TEST_POSTGRES`, a superuser's URL) or the public data sets
//! (`HOTCELL_SHARED`). Run them with `--ignored`.

#![allow(dead_code, unused_imports, unused_macros)]

#[macro_use]
mod support;

mod policies_measure_up;
mod usage;
