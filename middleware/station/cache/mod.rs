//! The two tiers of quintuples, and what is known of each row's habits.

mod behind;
mod memory;
mod statistics;
mod store;
mod version;

pub use behind::{Behind, Lookup};
pub use memory::{Memory, Quintuple};
pub use statistics::Statistics;
pub use store::{Saved, Store, Stored};
pub use version::{Shown, Terms, Version, put_field};
