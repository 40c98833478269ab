//! The next batch, while it is being put together from the stream's transactions.

use std::sync::Arc;

use super::deletions::{Deleted, Deleter};
use super::layout::{Layout, Served};
use super::stream::{Cell, Change, Relation, Transaction};
use crate::origin::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::schema::{Key, Map, Row, RowId, Set, Value};

/// A value per column, or none where it is not known yet.
pub type Cells = Vec<Option<Value>>;

pub struct Changed {
    pub served: Arc<Served>,
    /// Nothing for a row that is gone.
    pub rows: Map<Key, Option<Cells>>,
    bytes: usize,
}

#[derive(Default)]
pub struct Pending {
    pub end: u64,
    /// The transactions that have not yet been seen to be visible.
    pub xids: Vec<u32>,
    pub tables: Map<Arc<str>, Changed>,
    pub deleted: Deleted,
    doubted: Set<Arc<str>>,
    bytes: usize,
}

/// A change in the terms of its table.
struct Decoded {
    /// The key that the row left.
    left: Option<Key>,
    now: Option<(Key, Cells)>,
}

impl Pending {
    pub fn starting_at(end: u64) -> Pending {
        Pending { end, ..Pending::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.doubted.is_empty()
    }

    /// Whether to leave further transactions for the next batch, so that a backlog puts no table in doubt.
    pub fn is_full(&self) -> bool {
        self.xids.len() > MAX_BATCH_ROWS / 4
            || self.bytes > MAX_BATCH_BYTES / 4
            || self.tables.values().any(|changed| changed.rows.len() > MAX_BATCH_ROWS / 4)
    }

    pub fn doubt(&mut self, table: &Arc<str>) {
        self.bytes -= self.tables.remove(table).map_or(0, |changed| changed.bytes);
        self.doubted.insert(table.clone());
    }

    pub fn merge(&mut self, transaction: Transaction, layout: &Layout) {
        self.end = self.end.max(transaction.end);
        self.xids.extend(transaction.xid);
        for served in transaction.doubted.iter().filter_map(|relation| layout.holding(*relation)) {
            self.doubt(&served.table.name);
        }
        let deleter = Deleter { position: transaction.end, xid: transaction.xid.unwrap_or_default() };
        for served in transaction.thinned.iter().filter_map(|relation| layout.holding(*relation)) {
            self.deleted.note(&served.table.name, None, deleter);
        }
        let mut places = Places::default();
        for change in &transaction.changes {
            let Some(served) = layout.holding(change.relation.oid) else { continue };
            let (name, decoded) = (&served.table.name, places.decode(served, change));
            let left = decoded.as_ref().and_then(|decoded| decoded.left.as_deref());
            if left.is_some() || change.new.is_none() {
                self.deleted.note(name, left, deleter);
            }
            match decoded {
                _ if self.doubted.contains(name) => {}
                Some(decoded) => self.apply(served, decoded),
                None => self.doubt(name),
            }
        }
    }

    fn apply(&mut self, served: &Arc<Served>, Decoded { left, now }: Decoded) {
        let fresh = || Changed { served: served.clone(), rows: Map::default(), bytes: 0 };
        let changed = self.tables.entry(served.table.name.clone()).or_insert_with(fresh);
        let mut bytes = 0;
        if let Some(key) = left {
            bytes += size_of::<Row>() + key.bytes();
            changed.rows.insert(key, None);
        }
        if let Some((key, mut cells)) = now {
            bytes += size_of::<Row>() + key.bytes() + cells.iter().flatten().map(Value::bytes).sum::<usize>();
            let earlier = changed.rows.remove(&key).flatten().unwrap_or_default();
            cells
                .iter_mut()
                .zip(earlier)
                .filter(|(cell, _)| cell.is_none())
                .for_each(|(cell, kept)| *cell = kept);
            changed.rows.insert(key, Some(cells));
        }
        let too_many = changed.rows.len() > MAX_BATCH_ROWS;
        if self.grow(&served.table.name, bytes) || too_many {
            self.doubt(&served.table.name);
        }
    }

    /// Counts more bytes for a table, and says whether the batch is now too large.
    pub fn grow(&mut self, table: &str, bytes: usize) -> bool {
        if let Some(changed) = self.tables.get_mut(table) {
            changed.bytes += bytes;
            self.bytes += bytes;
        }
        self.bytes > MAX_BATCH_BYTES
    }

    /// The rows and the doubted tables. A table with a value that is still unknown is among the latter.
    pub fn finish(self) -> (Vec<Arc<Row>>, Vec<Arc<str>>) {
        let (mut rows, mut doubted) = (Vec::new(), Vec::from_iter(self.doubted));
        for (name, changed) in self.tables {
            let row = |(key, cells): (Key, Option<Cells>)| {
                let values = match cells {
                    Some(cells) => Some(cells.into_iter().collect::<Option<_>>()?),
                    None => None,
                };
                Some(Arc::new(Row::new(
                    changed.served.table.clone(),
                    RowId { table: name.clone(), key },
                    values,
                )))
            };
            match changed.rows.into_iter().map(row).collect::<Option<Vec<_>>>() {
                Some(whole) => rows.extend(whole),
                None => doubted.push(name),
            }
        }
        (rows, doubted)
    }
}

/// Whether the transaction replaces or removes any of these values, given as the columns of rows.
pub fn overwrites(transaction: &Transaction, layout: &Layout, gaps: &Map<RowId, Vec<usize>>) -> bool {
    let has_gaps = |served: &Served| gaps.keys().any(|id| id.table == served.table.name);
    let mut places = Places::default();
    let overwrites = |change: &Change| {
        let Some(served) = layout.holding(change.relation.oid) else { return false };
        let Some(Decoded { left, now }) = places.decode(served, change) else { return has_gaps(served) };
        let columns = |key| gaps.get(&RowId { table: served.table.name.clone(), key });
        left.and_then(columns).is_some()
            || now.is_some_and(|(key, cells)| {
                columns(key).is_some_and(|gaps| gaps.iter().any(|at| cells[*at].is_some()))
            })
    };
    transaction.doubted.iter().filter_map(|relation| layout.holding(*relation)).any(|served| has_gaps(served))
        || transaction.changes.iter().any(overwrites)
}

/// Where a table's columns are in the tuples of the relation met last: a partition may order them otherwise.
#[derive(Default)]
struct Places {
    relation: Option<Arc<Relation>>,
    places: Vec<Option<usize>>,
}

impl Places {
    /// Nothing if the change was made to the table as it was at another time.
    fn decode(&mut self, served: &Served, change: &Change) -> Option<Decoded> {
        let (table, relation) = (&served.table, &change.relation);
        if !self.relation.as_ref().is_some_and(|known| Arc::ptr_eq(known, relation)) {
            let place = |name: &String| relation.columns.iter().position(|column| column.name == *name);
            self.places = table.columns.iter().map(|column| place(&column.name)).collect();
            self.relation = Some(relation.clone());
        }
        let complete = served
            .columns
            .iter()
            .zip(&self.places)
            .all(|(column, place)| place.is_some() || column.expression.is_some());
        let identifies =
            |index: usize| self.places[index].is_some_and(|place| relation.columns[place].identifies);
        if !complete || !table.key_indexes().iter().all(|index| identifies(*index)) {
            return None;
        }
        let value = |tuple: &Option<Vec<Cell>>, index: usize| match &tuple.as_ref()?[self.places[index]?] {
            Cell::Null => Some(Value::Null),
            Cell::Text(text) => Some(served.columns[index].kind.decode(&String::from_utf8_lossy(text))),
            Cell::Unchanged => None,
        };
        let new_value = |index| {
            value(&change.new, index).or_else(|| value(&change.old, index).filter(|_| identifies(index)))
        };
        let key = |value: &dyn Fn(usize) -> Option<Value>| {
            let parts: Vec<Value> =
                table.key_indexes().iter().map(|index| value(*index)).collect::<Option<_>>()?;
            Some(table.row_id(&parts).ok()?.key)
        };
        let now = match change.new {
            Some(_) => Some((key(&new_value)?, (0..table.columns.len()).map(new_value).collect())),
            None => None,
        };
        let old_key = match change.old {
            Some(_) => Some(key(&|index| value(&change.old, index))?),
            None => None,
        };
        Some(Decoded { left: old_key.filter(|old| now.as_ref().is_none_or(|(key, _)| key != old)), now })
    }
}
