//! What the checker is given: what each client observed, and the origin's state before and after.

use std::collections::HashMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// What is read and written as a whole: a row, or the rows of one selection. The numbers are the index of
/// its table, and its own within that table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Item(pub u16, pub u32);

/// A digest of an item's content. Every write leaves its stamp in the content, so no version comes twice.
pub type Version = u64;

/// The version of a row that does not exist.
pub const ABSENT: Version = 0;

/// Names one run of a transaction's closure: the client, the life of its process, and a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(pub i64);

impl Stamp {
    /// The client number of the program that writes to the origin directly.
    pub const OUTSIDE_WRITER: u16 = 0;

    /// `client` must be below 2^15, because a stamp is stored as a signed integer.
    pub fn new(client: u16, life: u16, count: u32) -> Stamp {
        Stamp(i64::from(client) << 48 | i64::from(life) << 32 | i64::from(count))
    }

    pub fn client(self) -> u16 {
        (self.0 >> 48) as u16
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "T{}.{}.{}", self.client(), (self.0 >> 32) as u16, self.0 as u32)
    }
}

/// One run of a transaction's closure, recorded before it is sent anywhere. Times are microseconds on a
/// clock that all processes share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub stamp: Stamp,
    /// The stamp of the transaction's first attempt.
    pub transaction: Stamp,
    /// When the transaction, not this attempt, began.
    pub began_us: u64,
    pub ended_us: u64,
    pub reads: Vec<(Item, Version)>,
    /// Each item is among the reads, which tells the version that it overwrote.
    pub writes: Vec<(Item, Version)>,
    pub delivery: Option<Delivery>,
}

impl Attempt {
    pub fn new(stamp: Stamp, transaction: Stamp, began_us: u64) -> Attempt {
        let (reads, writes) = Default::default();
        Attempt { stamp, transaction, began_us, ended_us: began_us, reads, writes, delivery: None }
    }

    pub fn version_read(&self, item: Item) -> Option<Version> {
        self.reads.iter().find(|read| read.0 == item).map(|read| read.1)
    }
}

/// A write that reads nothing, so that no tag stops it from applying twice: it inserts a receipt that
/// bears the stamp, and adds to a product's stock.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub product: u32,
    pub quantity: i64,
}

/// What a client was told about an attempt. One with no outcome may or may not have been applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// For an attempt without writes: its reads were fresh, or were validated.
    Committed,
    Queued,
    Rejected,
    /// It is among the kept conflicts, but the origin could not say whether it was applied.
    Undecided,
}

/// A read outside any transaction, of an item with no pending write.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Read {
    pub client: u16,
    pub began_us: u64,
    pub ended_us: u64,
    pub item: Item,
    pub version: Version,
    pub fresh: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    Attempt(Attempt),
    Outcome {
        stamp: Stamp,
        outcome: Outcome,
        at_us: u64,
    },
    Read(Read),
    /// The client's outbox is empty, and each of its kept conflicts has been given as an outcome.
    Drained {
        client: u16,
    },
    /// What a replica held once all writing had ended and it had caught up.
    Settled {
        client: u16,
        item: Item,
        version: Version,
    },
}

/// The origin's content, read with plain SQL.
#[derive(Clone, Debug, Default)]
pub struct State {
    /// An item that is not listed is [`ABSENT`].
    pub versions: HashMap<Item, Version>,
    /// How many whole receipts bear each stamp.
    pub receipts: HashMap<Stamp, u32>,
    pub stock: HashMap<u32, i64>,
}

impl State {
    pub fn version(&self, item: Item) -> Version {
        self.versions.get(&item).copied().unwrap_or(ABSENT)
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// The names of the tables that items refer to.
    pub tables: Vec<String>,
    /// The table whose items are selections.
    pub selections: Option<u16>,
    pub before: State,
    /// Each client's events are in its own order. The order between clients means nothing.
    pub events: Vec<Event>,
    pub after: State,
    /// How far a fresh read may lag behind a commit.
    pub staleness_bound_us: u64,
}
