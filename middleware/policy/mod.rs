//! Pure decisions, shared by the product and the simulator. Nothing here touches a socket, a file or a clock.

pub mod cell;
pub mod eviction;
pub mod hot_set;
pub mod lifetime;
pub mod priority;
pub mod remote_clock;
pub mod report;
