//! The tables that a run uses, and how their content maps to the checker's items and versions.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::Value;
use crate::lab::checker::{ABSENT, Item, Version};

pub const ACCOUNTS: u16 = 0;
pub const LISTS: u16 = 1;
pub const ITEMS: u16 = 2;
/// An item of this table is a selection: all the orders of the customer with its number.
pub const ORDERS: u16 = 3;
/// SOURCE's own tables begin here.
pub const ADOPTED: u16 = 4;

pub const ORDERS_TABLE: &str = "workload_orders";
pub const RECEIPTS_TABLE: &str = "workload_receipts";
pub const LINES_TABLE: &str = "workload_receipt_lines";
pub const STOCK_TABLE: &str = "workload_stock";
/// One row, which holds the time of its own last commit.
pub const CLOCK_TABLE: &str = "workload_clock";
pub const STAMP: &str = "workload_stamp";
pub const PRODUCTS: u32 = 10;

/// The run's own tables, as name and columns. The first four are in the order of the constants above.
pub const OWN_TABLES: [(&str, &str); 8] = [
    ("workload_accounts", "id INTEGER PRIMARY KEY, workload_stamp BIGINT NOT NULL, value BIGINT NOT NULL"),
    ("workload_lists", "id INTEGER PRIMARY KEY, workload_stamp BIGINT NOT NULL, value TEXT NOT NULL"),
    ("workload_items", "id INTEGER PRIMARY KEY, workload_stamp BIGINT NOT NULL, value TEXT NOT NULL"),
    (ORDERS_TABLE, "id INTEGER PRIMARY KEY, workload_stamp BIGINT NOT NULL, customer BIGINT NOT NULL"),
    (RECEIPTS_TABLE, "id INTEGER PRIMARY KEY, workload_stamp BIGINT NOT NULL"),
    (
        LINES_TABLE,
        "id INTEGER PRIMARY KEY, workload_stamp BIGINT NOT NULL, \
         receipt BIGINT NOT NULL REFERENCES workload_receipts (id)",
    ),
    (STOCK_TABLE, "id INTEGER PRIMARY KEY, quantity BIGINT NOT NULL CHECK (quantity >= 0)"),
    (CLOCK_TABLE, "id INTEGER PRIMARY KEY, at_us BIGINT NOT NULL"),
];

/// One of SOURCE's tables, in the copy, where it has been given a stamp column.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Adopted {
    pub name: String,
    pub key_columns: Vec<String>,
    /// An item's number is an index into these.
    pub keys: Vec<Vec<Value>>,
    pub writable: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Layout {
    pub adopted: Vec<Adopted>,
}

impl Layout {
    pub fn adopted(&self, table: u16) -> Option<&Adopted> {
        self.adopted.get(usize::from(table.checked_sub(ADOPTED)?))
    }

    /// The numbers of all tables that have items.
    pub fn tables(&self) -> std::ops::Range<u16> {
        0..ADOPTED + self.adopted.len() as u16
    }

    pub fn name(&self, table: u16) -> &str {
        self.adopted(table).map_or_else(|| OWN_TABLES[usize::from(table)].0, |adopted| &adopted.name)
    }

    pub fn key_columns(&self, table: u16) -> Vec<&str> {
        self.adopted(table).map_or(vec!["id"], |table| table.key_columns.iter().map(String::as_str).collect())
    }

    pub fn key(&self, Item(table, number): Item) -> Vec<Value> {
        self.adopted(table).map_or_else(|| vec![number.into()], |table| table.keys[number as usize].clone())
    }
}

/// What the run reads and writes of a row.
#[derive(Clone, Debug, Hash)]
pub struct Content {
    pub stamp: i64,
    /// None in SOURCE's tables, whose other columns its own triggers may change.
    pub value: Option<Value>,
}

#[derive(Clone, Debug)]
pub struct Order {
    /// Provisional while the order is pending, and so no part of a version.
    pub id: Value,
    pub stamp: i64,
}

pub fn row_version(content: Option<&Content>) -> Version {
    content.map_or(ABSENT, digest)
}

pub fn orders_version(stamps: impl IntoIterator<Item = i64>) -> Version {
    stamps.into_iter().fold(ABSENT, |sum, stamp| sum.wrapping_add(digest(stamp)))
}

/// Equal in all the processes of a run, because they are one executable.
fn digest(content: impl Hash) -> Version {
    let mut hasher = DefaultHasher::new();
    content.hash(&mut hasher);
    hasher.finish()
}
