//! Turns what a transaction did into an entry of the outbox, or finds that it must run again.

use std::sync::Arc;

use super::file::{execute, to_json};
use super::outbox::{Awaited, Entry};
use super::provisional::{self, number_of};
use super::writes::{self, as_operands, follows_mut, operands, plain_key, plain_mut};
use super::{Replica, Ticket, View};
use crate::client::{Error, Result, RowVersion};
use crate::schema::message::{Commit, HeldKey, HeldKeys, Read, SelectionRead, TransactionId, Write};
use crate::schema::query::Query;
use crate::schema::value::Operand;
use crate::schema::{Freshness, Map, Row, RowId, Set, Tag};

/// The outbox is also in memory.
const MAX_ENTRIES: usize = 250_000;
const MAX_UNTOLD: usize = 500;
const MAX_UNTOLD_ROWS: usize = 100;

/// A selection that a transaction read.
#[derive(Clone, Debug)]
pub struct Selected {
    /// With the limit under which `tag` holds.
    pub query: Query,
    pub tag: Tag,
    /// Its pending rows, which the transaction has read one by one.
    pub except: Vec<RowId>,
    /// The outbox's next entry at the time.
    pub before_entry: u64,
}

/// What one attempt at a transaction did.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    pub commit: Commit,
    pub provisional: Vec<(usize, u64)>,
    pub read: Vec<View>,
    pub selected: Vec<Selected>,
    pub skips_key_checks: bool,
    /// An updated row, and the key that its new values spell. A provisional key may stand for the real one.
    pub restated_keys: Vec<(RowId, RowId)>,
}

/// What must be done about a transaction that wrote nothing.
pub enum Validation {
    /// All that it read is fresh.
    Stands,
    Outdated,
    /// It read what this entry wrote, which must be decided first.
    AfterEntry(u64),
    Ask(Box<(Ticket, Commit)>),
}

/// The read that validates a view, and the transaction that must have committed besides.
fn read_of(view: &View) -> (Read, Option<TransactionId>) {
    let (table, key) = (view.row.id.table.to_string(), as_operands(&view.row.id.key));
    match &view.chain {
        None => (Read { table, key, tag: view.row.tag(), through: None }, None),
        Some(chain) => {
            let needs = chain.last.clone().filter(|_| chain.through.is_none());
            (Read { table, key, tag: chain.tag, through: chain.through.clone() }, needs)
        }
    }
}

fn add_read(entry: &mut Entry, view: &View) {
    let (read, needs) = read_of(view);
    entry.commit.reads.push(read);
    entry.commit.needs.extend(needs);
    entry.read.push(RowVersion::of(view.for_transaction()));
}

impl Replica {
    /// Brings the draft's reads up to date. False if the replica no longer shows what was read.
    fn reread(&mut self, draft: &mut Draft, online: bool, patient: bool) -> Result<bool> {
        let reads_may_recover = patient && self.is_trusted(self.now_ms());
        for read in &mut draft.read {
            let Ok(id) = self.resolve(&read.row.id.table, &read.row.id.key) else { return Ok(false) };
            let Some(now) = self.view(&id)? else {
                read.trust = read.trust.unvouched();
                continue;
            };
            let has_changed =
                self.state.held.get(&id).is_some_and(|held| held.validity.changed) && !now.trust.settled;
            let is_unreadable = now.chain.as_ref().is_some_and(|chain| chain.laid.is_none());
            // A row that was read as expired could not be had anew, and most likely cannot the next time.
            let can_do_better = online && (read.trust.freshness != Freshness::Expired || reads_may_recover);
            let is_doomed =
                can_do_better && has_changed && now.chain.is_none() && !draft.commit.writes.is_empty();
            if now.for_transaction().values != read.for_transaction().values || is_unreadable || is_doomed {
                return Ok(false);
            }
            *read = now;
        }
        Ok(true)
    }

    fn require_same_keys(&self, draft: &Draft) -> Result<()> {
        for (old, new) in &draft.restated_keys {
            if self.resolve(&old.table, &old.key)? != self.resolve(&new.table, &new.key)? {
                return Err(Error::Invalid(format!(
                    "an update changes a key of table {:?}; delete the row and insert another",
                    old.table
                )));
            }
        }
        Ok(())
    }

    /// The first of these rows that another client has changed since it was read.
    pub fn first_changed(&mut self, read: &[Arc<Row>]) -> Result<Option<RowId>> {
        for row in read {
            let is_stale = self.state.held.get(&row.id).is_some_and(|held| held.validity.changed);
            let has_changed = is_stale || self.base(&row.id)?.is_some_and(|now| now.values != row.values);
            if has_changed && !self.state.pending.contains_key(&row.id) {
                return Ok(Some(row.id.clone()));
            }
        }
        Ok(None)
    }

    /// Whether another transaction of this client has been queued on a table since the draft selected from it.
    fn has_phantom(&self, draft: &Draft) -> bool {
        draft.selected.iter().any(|selected| {
            let tables =
                selected.query.filter.tables().into_iter().chain([selected.query.table.name.clone()]);
            tables
                .filter_map(|table| self.state.outbox.last_write.get(&table))
                .any(|last| *last >= selected.before_entry)
        })
    }

    fn entry_of(&self, draft: Draft) -> Result<Entry> {
        let mut entry = Entry { commit: draft.commit, provisional: draft.provisional, ..Entry::default() };
        draft.read.iter().for_each(|view| add_read(&mut entry, view));
        entry.commit.selections.extend(draft.selected.iter().map(|selected| SelectionRead {
            selection: selected.query.to_spec(),
            tag: selected.tag,
            except: selected.except.iter().map(|id| as_operands(&id.key)).collect(),
        }));
        entry.commit.needs.dedup();
        let origin = self.schema()?.catalog.origin.clone();
        entry.commit.origin.get_or_insert(origin);
        self.swap_in_real_keys(operands(&mut entry.commit).filter_map(plain_mut))?;
        Ok(entry)
    }

    /// `None` means that the transaction must run again. `online` is whether a doomed one can do better that
    /// way. With `patient`, it also runs again if this client's own transactions may have disturbed a selection.
    pub fn enqueue(&mut self, mut draft: Draft, online: bool, patient: bool) -> Result<Option<Awaited>> {
        self.require_same_keys(&draft)?;
        let read: Vec<RowId> = draft.read.iter().map(|view| view.row.id.clone()).collect();
        if !self.reread(&mut draft, online, patient)? || (!online && patient && self.has_phantom(&draft)) {
            return Ok(None);
        }
        let checks_keys = !draft.skips_key_checks;
        let mut entry = self.entry_of(draft)?;
        if checks_keys {
            self.check_keys(&mut entry, online)?;
        }
        self.remember(read);
        self.push(entry, true).map(Some)
    }

    /// Keys are reused, so a delete, and any write to a keyless table, is tied to the version that is held.
    /// Any other row that the entry changes or refers to is tied to the row, whichever version it has by then.
    fn check_keys(&mut self, entry: &mut Entry, online: bool) -> Result<()> {
        let read =
            entry.commit.reads.iter().filter_map(|read| self.canonical(&read.table, &plain_key(&read.key)?));
        let mut covered: Set<RowId> = read.collect();
        for (index, id) in self.targets(entry).into_iter().enumerate() {
            let Some(id) = id else { continue };
            let needs_check = match entry.commit.writes[index] {
                _ if provisional::is_in(&id.key) && !self.state.pending.contains_key(&id) => false,
                Write::Update { .. } if !self.mirror(&id.table)?.table.is_keyless() => continue,
                Write::Insert { .. } => false,
                _ => true,
            };
            if covered.insert(id.clone()) && needs_check {
                let readable = |view: &View| view.chain.as_ref().is_none_or(|chain| chain.laid.is_some());
                self.view(&id)?.filter(readable).iter().for_each(|view| add_read(entry, view));
            }
        }
        let read =
            entry.commit.reads.iter().filter_map(|read| self.canonical(&read.table, &plain_key(&read.key)?));
        let own = self.targets(entry).into_iter().zip(&entry.commit.writes);
        let inserted = own.filter_map(|(id, write)| id.filter(|_| matches!(write, Write::Insert { .. })));
        let (mut covered, mut rows): (Set<RowId>, _) = (read.chain(inserted).collect(), Vec::new());
        for id in self.rows_built_on(entry).into_iter().filter(|id| covered.insert(id.clone())) {
            rows.extend(self.held_row(&id, online)?);
        }
        if entry.commit.held.is_none() && !rows.is_empty() {
            entry.commit.held = Some(HeldKeys { position: self.newest_position(), rows });
        }
        Ok(())
    }

    /// What tells the row with this key from one that may take the key later, if the replica has anything.
    fn held_row(&mut self, id: &RowId, online: bool) -> Result<Option<HeldKey>> {
        let (table, key) = (id.table.to_string(), as_operands(&id.key));
        let row = HeldKey { table, key, tag: None, seq: None, follows: self.last_pending(id) };
        if let Some(insert) = self.inserted_by(id) {
            return Ok(Some(HeldKey { follows: Some(insert), ..row }));
        }
        Ok(match self.base(id)? {
            Some(base) if base.values.is_none() => None,
            Some(base) => Some(HeldKey { tag: Some(base.tag()), seq: Some(self.current_at(id)?), ..row }),
            // An app that is online may have learned of a row in some other way, after the replica's position.
            None => (!online && self.seen().is_some()).then_some(row),
        })
    }

    /// The number of the latest position at which the held version was current, also by the running term.
    fn current_at(&self, id: &RowId) -> Result<u64> {
        let is_followed = self.has_live_pin(id)? || self.has_running_lease(id);
        let by_term = self.running_term().filter(|_| is_followed).map_or(0, |term| term.position.seq);
        Ok(self.known_at(id)?.max(by_term))
    }

    /// Queues a commit that was written by hand. One whose id is in the outbox already is that one.
    pub fn enqueue_raw(&mut self, mut commit: Commit, online: bool) -> Result<Awaited> {
        if commit.client.is_some() != commit.seq.is_some()
            || commit.client.as_ref().is_some_and(|client| !(1..=64).contains(&client.len()))
            || commit.seq.is_some_and(|seq| i64::try_from(seq).is_err())
        {
            return Err(Error::Invalid(
                "give both a client of 1 to 64 bytes and a seq below 2^63, or neither".into(),
            ));
        }
        if let Some((id, number)) =
            commit.id().and_then(|id| Some((id.clone(), *self.state.outbox.numbers.get(&id)?)))
        {
            return Ok(self.await_entry(number, id, false));
        }
        if commit.on_behalf_of.is_some() {
            return Err(Error::Invalid("a replica commits as its own user; leave out on_behalf_of".into()));
        }
        (commit.link, commit.report_since) = (None, None);
        let provisional = self.give_provisional_keys(&mut commit)?;
        let mut entry = self.entry_of(Draft { commit, provisional, ..Draft::default() })?;
        let catalog = &self.schema()?.catalog;
        entry
            .commit
            .selections
            .iter()
            .try_for_each(|read| Query::parse(&read.selection, catalog).map(drop))?;
        for read in std::mem::take(&mut entry.commit.reads) {
            catalog.require_table(&read.table)?;
            let id = plain_key(&read.key).map(|key| self.resolve(&read.table, &key)).transpose()?;
            // The tag of a pending row is one that only this replica knows.
            match id.as_ref().map(|id| self.view(id)).transpose()?.flatten() {
                Some(view) if read.through.is_none() && view.for_transaction().tag() == read.tag => {
                    add_read(&mut entry, &view)
                }
                _ => {
                    entry.read.extend(id.map(|id| RowVersion::unseen(id, read.tag)));
                    entry.commit.reads.push(read);
                }
            }
        }
        self.check_keys(&mut entry, online)?;
        self.push(entry, true)
    }

    /// Checks a handwritten commit's writes, and turns each `key_of` that the replica knows into a value.
    fn give_provisional_keys(&self, commit: &mut Commit) -> Result<Vec<(usize, u64)>> {
        let (schema, own_id) = (self.schema()?, commit.id());
        let (mut provisional, mut named) = (Vec::new(), Map::<String, Option<Operand>>::default());
        let swap = |operand: &mut Operand, named: &Map<String, Option<Operand>>| {
            let Operand::KeyOf(key_of) = &*operand else { return Ok(()) };
            let other =
                key_of.client.clone().zip(key_of.seq).map(|(client, seq)| TransactionId { client, seq });
            let known = match other.filter(|other| Some(other) != own_id.as_ref()) {
                Some(other) => self
                    .number_for(&other, &key_of.key_of)
                    .map(|number| Operand::Value(provisional::value_of(number))),
                None => named.get(&key_of.key_of).cloned().ok_or_else(|| {
                    Error::Invalid(format!(
                        "key_of names {:?}, but no earlier insert has that as its \"as\"",
                        key_of.key_of
                    ))
                })?,
            };
            known.into_iter().for_each(|known| *operand = known);
            Ok::<_, Error>(())
        };
        for (index, write) in commit.writes.iter_mut().enumerate() {
            let table = writes::check(write, &schema.catalog)?;
            writes::operands_of(write).try_for_each(|operand| swap(operand, &named))?;
            let number = writes::needs_provisional_key(&table, write).then(|| self.session.numbers.next());
            provisional.extend(number.map(|number| (index, number)));
            if let Write::Insert { name: Some(name), values, .. } = write {
                let given = values.get(&table.key[0]).filter(|_| table.key.len() == 1).cloned();
                let key = number.map(|number| Operand::Value(provisional::value_of(number))).or(given);
                if named.insert(name.clone(), key).is_some() {
                    return Err(Error::Invalid(format!(
                        "two inserts have {name:?} as their \"as\"; give each its own"
                    )));
                }
            }
        }
        commit
            .reads
            .iter_mut()
            .flat_map(|read| &mut read.key)
            .try_for_each(|operand| swap(operand, &named))?;
        Ok(provisional)
    }

    /// The rows that an entry changes or refers to.
    fn rows_built_on(&self, entry: &Entry) -> Vec<RowId> {
        let mut rows = Vec::new();
        for (id, write) in self.targets(entry).into_iter().zip(&entry.commit.writes) {
            rows.extend(id.filter(|_| !matches!(write, Write::Insert { .. })));
            let (Write::Insert { values, .. } | Write::Update { set: values, .. }) = write else { continue };
            let Some(table) = self.state.mirrors.get(write.table()).map(|mirror| &mirror.table) else {
                continue;
            };
            rows.extend(values.0.iter().filter_map(|(name, operand)| {
                let parent = table.columns[table.column_index(name)?].references.as_deref()?;
                self.canonical(
                    parent,
                    std::slice::from_ref(writes::plain(operand).filter(|key| !key.is_null())?),
                )
            }));
        }
        rows
    }

    /// The latest queued transaction that writes the row.
    fn last_pending(&self, id: &RowId) -> Option<TransactionId> {
        self.state.outbox.entries.get(&self.state.pending.get(id)?.last_entry()?).map(Entry::id)
    }

    /// The queued transaction that inserts the row.
    fn inserted_by(&self, id: &RowId) -> Option<TransactionId> {
        self.state.outbox.entries.get(&self.state.pending.get(id)?.inserted_by?).map(Entry::id)
    }

    /// Appends an entry, after the last checks. Nothing has changed if it is refused.
    pub(super) fn push(&mut self, mut entry: Entry, is_author: bool) -> Result<Awaited> {
        if self.session.is_sealed {
            return Err(Error::Closed);
        }
        if self.state.outbox.entries.len() >= MAX_ENTRIES {
            return Err(Error::Unavailable(format!(
                "the outbox is full at {MAX_ENTRIES} transactions; connect to send them"
            )));
        }
        let own: Set<u64> = entry.provisional.iter().map(|(_, number)| *number).collect();
        let used: Set<u64> =
            operands(&mut entry.commit).filter_map(|operand| number_of(plain_mut(operand)?)).collect();
        used.difference(&own).try_for_each(|number| self.require_known(*number))?;
        for (id, write) in self.targets(&entry).into_iter().zip(&mut entry.commit.writes) {
            *follows_mut(write) = id.and_then(|id| self.last_pending(&id)).or(follows_mut(write).take());
        }
        // If an insert is rejected because somebody else took the key, the entry must not apply to their row.
        let inserts: Set<_> =
            self.rows_built_on(&entry).iter().filter_map(|id| self.inserted_by(id)).collect();
        entry.commit.needs.extend(inserts);
        if entry.commit.id().is_none() {
            self.session.last_seq += 1;
            (entry.commit.client, entry.commit.seq) =
                (Some(self.session.client.clone()), Some(self.session.last_seq));
        }
        entry.bytes = to_json(&self.to_wire(&entry)?)?.len();
        self.excess(&entry)?.map_or(Ok(()), Err)?;
        self.session.last_entry += 1;
        let (number, id) = (self.session.last_entry, entry.id());
        execute(
            &self.db,
            "INSERT INTO _hotcell_outbox VALUES (?, ?, NULL)",
            (number as i64, to_json(&entry)?),
        )?;
        for (write, key) in &entry.provisional {
            let row = (*key as i64, &id.client, id.seq as i64, entry.name_of(*write));
            execute(&self.db, "REPLACE INTO _hotcell_keys VALUES (?, ?, ?, ?, NULL)", row)?;
        }
        self.attach(number, entry)?;
        Ok(self.await_entry(number, id, is_author))
    }

    /// Decides on the device about a transaction that wrote nothing, as far as that can be done.
    pub fn validate(&mut self, mut draft: Draft) -> Result<Validation> {
        self.require_same_keys(&draft)?;
        if !self.reread(&mut draft, false, false)? {
            return Ok(Validation::Outdated);
        }
        let chains = draft.read.iter().filter_map(|view| view.chain.as_ref());
        if let Some(last) = chains
            .map(|chain| chain.last_entry)
            .max()
            .filter(|last| self.state.outbox.entries.contains_key(last))
        {
            return Ok(Validation::AfterEntry(last));
        }
        let mut is_fresh = draft.commit.reads.is_empty() && draft.commit.selections.is_empty();
        is_fresh &= draft.read.iter().all(|view| view.trust.freshness == Freshness::Fresh);
        for selected in &draft.selected {
            let now = self
                .list(&self.refit(selected.query.clone())?, Freshness::Fresh)?
                .filter(|now| now.trust.freshness == Freshness::Fresh);
            is_fresh &= now.is_some_and(|now| now.pending.is_empty() && now.tag() == selected.tag)
                && !self.state.pending.keys().any(|id| id.table == selected.query.table.name);
        }
        let read: Vec<RowId> = draft.read.iter().map(|view| view.row.id.clone()).collect();
        if is_fresh && self.session.untold.len() < MAX_UNTOLD && (1..=MAX_UNTOLD_ROWS).contains(&read.len()) {
            self.session.untold.push(read.clone());
        }
        self.remember(read);
        if is_fresh {
            return Ok(Validation::Stands);
        }
        let tables: Vec<_> = draft.selected.iter().map(|selected| &selected.query.table.name).collect();
        let written = tables.into_iter().filter_map(|table| self.state.outbox.last_write.get(table)).max();
        let before = draft.selected.iter().map(|selected| selected.before_entry).max().unwrap_or(0);
        // A selection also shows pending writes by the rows that it lacks.
        if let Some(last) = written
            .map(|last| (*last).min(before - 1))
            .filter(|last| self.state.outbox.entries.range(..=last).next().is_some())
        {
            return Ok(Validation::AfterEntry(last));
        }
        let entry = self.entry_of(draft)?;
        self.excess(&entry)?.map_or(Ok(()), Err)?;
        let ticket = self.ticket();
        let (link, report_since) = (ticket.standing.link.clone(), ticket.standing.report_since);
        Ok(Validation::Ask(Box::new((ticket, Commit { link, report_since, ..self.to_wire(&entry)? }))))
    }

    /// Whether the replica already shows something other than what the draft read.
    /// With `strict`, a selection that it can no longer vouch for counts too.
    pub fn is_outdated(&mut self, mut draft: Draft, strict: bool) -> Result<bool> {
        for selected in &draft.selected {
            let now = self.list(&self.refit(selected.query.clone())?, Freshness::Fresh)?;
            if strict && self.is_trusted(self.now_ms()) && now.is_none_or(|now| now.tag() != selected.tag) {
                return Ok(true);
            }
        }
        Ok(!self.reread(&mut draft, true, strict)?)
    }
}
