//! The SDK behind a C interface, from which UniFFI generates Kotlin, Swift and Python.
//!
//! Apps see the records of this crate as they are. Whatever is named `Raw...` serves only the hand-written
//! layer of each language, which sits in the folders beside `src`.

mod client;
mod error;
mod options;
mod records;
mod runtime;
mod status;
mod transaction;
mod value;
mod watch;

uniffi::setup_scaffolding!("hotcell");
