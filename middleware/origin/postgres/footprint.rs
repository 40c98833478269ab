//! The rows that a commit names by keys that are known beforehand, so that one round trip can read them all.

use std::sync::Arc;

use super::layout::Layout;
use super::read::Lookups;
use crate::origin::authority::Authority;
use crate::schema::message::{Commit, Write};
use crate::schema::value::Operand;
use crate::schema::{Map, Row, RowId, Set, Value};

#[derive(Default)]
pub struct Footprint {
    reads: Vec<RowId>,
    /// One entry per write.
    pub writes: Vec<Option<RowId>>,
    /// The held rows that are neither read nor written.
    only_held: Vec<RowId>,
}

impl Footprint {
    /// What a rehearsal needs.
    pub fn of_reads(commit: &Commit, authority: &Authority) -> Footprint {
        let reads = commit.reads.iter().filter_map(|read| row_id(authority, &read.table, &read.key));
        Footprint { reads: reads.collect(), ..Footprint::default() }
    }

    pub fn of(commit: &Commit, authority: &Authority) -> Footprint {
        let written = |write: &Write| match write {
            Write::Update { table, key, .. } | Write::Delete { table, key, .. } => {
                row_id(authority, table, key)
            }
            Write::Insert { .. } => None,
        };
        let (reads, writes) =
            (Footprint::of_reads(commit, authority).reads, Vec::from_iter(commit.writes.iter().map(written)));
        let named: Set<&RowId> = reads.iter().chain(writes.iter().flatten()).collect();
        let held = commit.held.iter().flat_map(|held| &held.rows);
        let held = held.filter_map(|row| row_id(authority, &row.table, &row.key));
        let only_held = held.filter(|id| !named.contains(id)).collect();
        Footprint { reads, writes, only_held }
    }

    pub fn only_held(&self) -> impl Iterator<Item = &RowId> {
        self.only_held.iter()
    }

    /// Reads the rows that are read or written.
    pub fn lookups(&self, layout: &Layout, locking: bool) -> Lookups {
        let mut lookups = Lookups::default();
        let written: Set<&RowId> = self.writes.iter().flatten().collect();
        let only_read = self.reads.iter().filter(|id| !written.contains(id));
        lookups.add(layout, written.iter().copied(), if locking { "FOR NO KEY UPDATE" } else { "" });
        lookups.add(layout, only_read, if locking { "FOR SHARE" } else { "" });
        lookups
    }

    pub fn is_unread(&self, rows: &Map<RowId, Option<Arc<Row>>>) -> bool {
        self.reads.iter().chain(self.writes.iter().flatten()).any(|id| !rows.contains_key(id))
    }
}

fn row_id(authority: &Authority, table: &str, key: &[Operand]) -> Option<RowId> {
    let value =
        |operand: &Operand| if let Operand::Value(value) = operand { Some(value.clone()) } else { None };
    let key: Vec<Value> = key.iter().map(value).collect::<Option<_>>()?;
    authority.grant(table).ok()?.table.row_id(&key).ok()
}
