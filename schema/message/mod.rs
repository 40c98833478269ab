//! The bodies of requests, replies and events. docs/protocol.md says how they work together.

#[cfg(feature = "station")]
mod changes;
mod commit;
mod event;
mod load;
mod plan;
mod read;
mod select;
mod sync;

#[cfg(feature = "station")]
pub use changes::*;
pub use commit::*;
pub use event::*;
pub use load::*;
pub use plan::*;
pub use read::*;
pub use select::*;
pub use sync::*;
