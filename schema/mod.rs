//! What crosses the wire. Nothing here touches a socket, a file or a clock.

pub mod affinity;
pub mod catalog;
pub mod codec;
#[cfg(feature = "station")]
pub mod described;
pub mod filter;
pub mod key;
pub mod message;
pub mod named;
pub mod position;
pub mod problem;
pub mod query;
pub mod row;
pub mod table;
pub mod tag;
#[cfg(feature = "station")]
pub mod text;
pub mod value;

pub use catalog::{Catalog, Dialect, Skipped};
pub use key::{Key, RowId};
pub use named::Named;
pub use position::Position;
pub use problem::{Code, Problem};
pub use row::{Freshness, Row};
pub use table::{Column, Table, TableSpec};
pub use tag::Tag;
pub use value::Value;

/// Maps and sets with a quick hasher, seeded at random because users choose the keys.
pub type Map<K, V> = foldhash::HashMap<K, V>;
pub type Set<K> = foldhash::HashSet<K>;

/// Quotes a table's or column's name for SQL.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
