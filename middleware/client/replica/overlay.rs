//! Pending rows: the outbox's writes, laid over the origin's versions.
//!
//! Once a write has been sent, any new base may or may not include it. So until it is decided, the writes
//! stay over the version that they had, and only the columns that they leave alone follow the base.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use super::Replica;
use super::file::{execute, select};
use super::held::decode_key;
use super::writes::Laying;
use crate::client::{Error, Result};
use crate::schema::codec::{decode_values, encode_values};
use crate::schema::message::{Through, TransactionId, Write};
use crate::schema::{Row, RowId, Tag};

/// An entry of the outbox, and one of its writes.
type WriteNumber = (u64, usize);

#[derive(Default)]
pub struct Pending {
    /// The origin's version, if the replica knows it.
    pub base: Option<Arc<Row>>,
    laid_over: Option<Arc<Row>>,
    /// `laid_over` with the writes applied, if that can be told.
    pub laid: Option<Arc<Row>>,
    writes: BTreeSet<WriteNumber>,
    /// The work so far, so that one more write costs the same however many came before.
    laying: Option<(Laying, WriteNumber)>,
    is_saved: bool,
    /// The last entry that inserted the row.
    pub inserted_by: Option<u64>,
}

fn same(left: &Option<Arc<Row>>, right: &Option<Arc<Row>>) -> bool {
    left.as_ref().map(|row| &row.values) == right.as_ref().map(|row| &row.values)
}

impl Pending {
    pub fn set_base(&mut self, row: Arc<Row>) {
        (self.base, self.is_saved) = (Some(row), false);
    }

    /// Whether the base has moved under a write that it may include.
    pub fn is_ambiguous(&self) -> bool {
        !same(&self.base, &self.laid_over) && !same(&self.base, &self.laid) && self.base.is_some()
    }

    pub fn last_entry(&self) -> Option<u64> {
        self.writes.last().map(|(entry, _)| *entry)
    }
}

/// How a transaction that reads a pending row builds on the writes that it saw.
#[derive(Clone, Debug)]
pub struct Chain {
    /// The version that can be validated, if there is one.
    pub laid: Option<Arc<Row>>,
    pub ambiguous: bool,
    pub tag: Tag,
    pub through: Option<Through>,
    pub last: Option<TransactionId>,
    pub last_entry: u64,
}

fn encode_version(row: &Option<Arc<Row>>) -> Option<Vec<u8>> {
    row.as_ref().map(|row| encode_values(row.values.as_deref().unwrap_or_default()))
}

impl Replica {
    pub(super) fn load_bases(&mut self) -> Result<()> {
        let sql = "SELECT name, key, base, laid_over FROM _hotcell_bases";
        for (name, key, base, laid_over) in
            select::<(String, Vec<u8>, Option<Vec<u8>>, Option<Vec<u8>>)>(&self.db, sql, [])?
        {
            let mirror = self.mirror(&name).map_err(Error::damaged)?;
            let id = mirror.id(decode_key(&key)?);
            let decode = |bytes: Vec<u8>| match decode_values(&bytes) {
                Ok(values) if values.is_empty() => Ok(mirror.absent(&id.key)),
                Ok(values) if values.len() == mirror.table.columns.len() => {
                    Ok(Arc::new(Row::new(mirror.table.clone(), id.clone(), Some(values))))
                }
                _ => Err(Error::damaged("a pending row does not fit its table")),
            };
            let (base, laid_over) = (base.map(decode).transpose()?, laid_over.map(decode).transpose()?);
            self.state
                .pending
                .insert(id.clone(), Pending { base, laid_over, is_saved: true, ..Pending::default() });
            self.state.to_lay.insert(id);
        }
        Ok(())
    }

    pub(super) fn attach_write(&mut self, id: &RowId, write: WriteNumber) -> Result<()> {
        if !self.state.pending.contains_key(id) {
            let is_new = super::provisional::is_in(&id.key);
            let base = if is_new { Some(self.mirror(&id.table)?.absent(&id.key)) } else { self.base(id)? };
            self.state
                .pending
                .insert(id.clone(), Pending { laid_over: base.clone(), base, ..Pending::default() });
        }
        if let Some(pending) = self.state.pending.get_mut(id) {
            pending.laying = pending.laying.take().filter(|(_, last)| *last < write);
            pending.writes.insert(write);
        }
        self.state.to_lay.insert(id.clone());
        Ok(())
    }

    /// `committed` is the write itself, if the origin applied it. Later writes then lie over its result.
    pub(super) fn detach_write(&mut self, id: &RowId, write: WriteNumber, committed: Option<&Write>) {
        let (Some(pending), Some(mirror)) =
            (self.state.pending.get_mut(id), self.state.mirrors.get(&id.table))
        else {
            return;
        };
        pending.writes.remove(&write);
        if let Some(write) = committed.filter(|_| !pending.writes.is_empty()) {
            let mut laying = Laying::over(&mirror.table, pending.laid_over.as_deref());
            laying.apply(&mirror.table, id, write);
            (pending.laid_over, pending.is_saved) = (laying.row(&mirror.table, id), false);
        }
        pending.laying = None;
        self.state.to_lay.insert(id.clone());
    }

    /// Shows each row whose base or writes have changed.
    pub(super) fn lay_pending(&mut self) -> Result<()> {
        if self.state.to_lay.is_empty() {
            return Ok(());
        }
        for id in std::mem::take(&mut self.state.to_lay) {
            let Some(mut pending) = self.state.pending.remove(&id) else { continue };
            let (mirror, name, key) = (self.mirror(&id.table)?, &*id.table, encode_values(&id.key));
            let row = if pending.writes.is_empty() {
                execute(&self.db, "DELETE FROM _hotcell_bases WHERE name = ? AND key = ?", (name, key))?;
                self.make_evictable(&id);
                let is_kept = self.state.held.get(&id).is_some() || self.is_pinned(&id)?;
                pending.base.filter(|_| is_kept)
            } else {
                let row = self.lay(&id, &mut pending)?;
                if !std::mem::replace(&mut pending.is_saved, true) {
                    let (base, laid_over) =
                        (encode_version(&pending.base), encode_version(&pending.laid_over));
                    execute(
                        &self.db,
                        "REPLACE INTO _hotcell_bases VALUES (?, ?, ?, ?)",
                        (name, key, base, laid_over),
                    )?;
                }
                self.state.pending.insert(id.clone(), pending);
                row
            };
            let row = row.unwrap_or_else(|| mirror.absent(&id.key));
            if self.shown(&id)?.row.values != row.values {
                self.show(row)?;
            }
            self.wake_watchers(&id);
            self.session.revision += 1;
        }
        Ok(())
    }

    fn write_at(&self, (entry, index): WriteNumber) -> Option<&Write> {
        self.state.outbox.entries.get(&entry)?.commit.writes.get(index)
    }

    /// The row to show, if one can be told.
    fn lay(&self, id: &RowId, pending: &mut Pending) -> Result<Option<Arc<Row>>> {
        let table = self.mirror(&id.table)?.table.clone();
        let first = pending.writes.first().and_then(|(entry, _)| self.state.outbox.entries.get(entry));
        if first.is_some_and(|entry| entry.first_sent.is_none()) && !same(&pending.base, &pending.laid_over) {
            (pending.laid_over, pending.laying, pending.is_saved) = (pending.base.clone(), None, false);
        }
        let (mut laying, from) = match pending.laying.take() {
            Some((laying, last)) => (laying, Bound::Excluded(last)),
            None => (Laying::over(&table, pending.laid_over.as_deref()), Bound::Unbounded),
        };
        let writes =
            pending.writes.range((from, Bound::Unbounded)).filter_map(|number| self.write_at(*number));
        writes.for_each(|write| laying.apply(&table, id, write));
        pending.laid = laying.row(&table, id);
        let shown = match (pending.base.as_ref().filter(|_| pending.is_ambiguous()), &pending.laid) {
            (None, laid) => laid.clone(),
            (Some(_), Some(laid)) if !laying.touched.contains(&false) => Some(laid.clone()),
            (Some(base), Some(laid)) => {
                let mixed = base.values.as_ref().zip(laid.values.as_ref()).map(|(base, laid)| {
                    let columns = laying.touched.iter().zip(base.iter().zip(laid));
                    columns
                        .map(|(touched, (base, laid))| if *touched { laid.clone() } else { base.clone() })
                        .collect()
                });
                Some(Arc::new(Row::new(table.clone(), id.clone(), mixed.or_else(|| base.values.clone()))))
            }
            (Some(base), None) => {
                // Setting a column twice does no harm, but adding twice would.
                let mut over_base = Laying::over(&table, Some(base));
                for mut write in pending.writes.iter().filter_map(|number| self.write_at(*number)).cloned() {
                    if let Write::Update { add, .. } = &mut write {
                        add.0.clear();
                    }
                    over_base.apply(&table, id, &write);
                }
                over_base.row(&table, id)
            }
        };
        pending.laying = pending.writes.last().map(|last| (laying, *last));
        Ok(shown)
    }

    /// Whether a row with a provisional key may have arrived under its real one, ahead of its commit's reply.
    pub(super) fn may_be_doubled(&self, id: &RowId) -> bool {
        let sent = || self.state.outbox.entries.get(&self.state.pending.get(id)?.inserted_by?)?.first_sent;
        super::provisional::is_in(&id.key) && sent().is_some_and(|sent| sent.seq < self.newest_position().seq)
    }

    pub(super) fn chain(&self, pending: &Pending) -> Chain {
        let id_of = |number: Option<&WriteNumber>| self.state.outbox.entries.get(&number?.0)?.commit.id();
        let last = id_of(pending.writes.last());
        let (tag, first) = match &pending.laid_over {
            // An absence needs no chain: any version of it is the same.
            _ if pending.laid.as_ref().is_none_or(|laid| laid.values.is_none()) => (Tag::ABSENT, None),
            Some(laid_over) => (laid_over.tag(), pending.writes.first()),
            None => (
                Tag::ABSENT,
                pending
                    .writes
                    .iter()
                    .find(|number| matches!(self.write_at(**number), Some(Write::Insert { .. }))),
            ),
        };
        Chain {
            laid: pending.laid.clone(),
            ambiguous: pending.is_ambiguous(),
            tag,
            through: id_of(first).zip(last.clone()).map(|(first, last)| Through { first, last }),
            last,
            last_entry: pending.last_entry().unwrap_or(0),
        }
    }
}
