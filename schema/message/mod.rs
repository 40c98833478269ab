//! The bodies of requests, replies and events. docs/protocol.md says how they work together.

mod commit;
mod event;
mod load;
mod plan;
mod read;
mod select;
mod sync;

pub use commit::*;
pub use event::*;
pub use load::*;
pub use plan::*;
pub use read::*;
pub use select::*;
pub use sync::*;
