//! The outbox: transactions that the origin has yet to decide, in the order in which they were made.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::file::{execute, from_json, select};
use super::provisional::{Meaning, is_in, number_of};
use super::writes::{self, operands, plain_mut};
use super::{Replica, Ticket};
use crate::client::{Error, Outcome, Result, RowVersion};
use crate::schema::message::{Commit, CommitsRequest, TransactionId, Write};
use crate::schema::value::{KeyOf, Operand};
use crate::schema::{Code, Map, Position, Problem, RowId, Set};

const MAX_BATCH_BYTES: usize = 1 << 20;

/// A transaction in the replica's own terms: provisional keys stand in it as values.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    pub commit: Commit,
    /// The inserts that leave their key to the origin: each one's index, and the number of its provisional key.
    pub provisional: Vec<(usize, u64)>,
    /// What it read, for a conflict to show.
    pub read: Vec<RowVersion>,
    /// On the wire.
    pub bytes: usize,
    #[serde(skip)]
    pub first_sent: Option<Position>,
    /// The row of each write, where the replica can tell.
    #[serde(skip)]
    pub rows: Vec<Option<RowId>>,
}

impl Entry {
    pub fn id(&self) -> TransactionId {
        TransactionId {
            client: self.commit.client.clone().unwrap_or_default(),
            seq: self.commit.seq.unwrap_or(0),
        }
    }

    /// What `key_of` calls an insert.
    pub fn name_of(&self, write: usize) -> String {
        match self.commit.writes.get(write) {
            Some(Write::Insert { name: Some(name), .. }) => name.clone(),
            _ => format!("#{write}"),
        }
    }
}

#[derive(Default)]
pub struct Outbox {
    pub entries: BTreeMap<u64, Entry>,
    pub numbers: Map<TransactionId, u64>,
    /// The entries that use each provisional key of another.
    pub users: Map<u64, Vec<u64>>,
    /// The last entry that wrote to each table.
    pub last_write: Map<Arc<str>, u64>,
}

/// Someone who waits for an entry's outcome.
pub struct Waiter {
    pub entry: u64,
    sender: oneshot::Sender<Result<Outcome<()>>>,
    /// It made the transaction, so a rejection that reaches it need not be kept.
    is_author: bool,
}

impl Waiter {
    /// Returns the transaction's id if its author has taken its rejection.
    pub fn tell(self, outcome: Result<Outcome<()>>) -> Option<TransactionId> {
        let rejected =
            if let Err(Error::Rejected(conflict)) = &outcome { Some(conflict.id.clone()) } else { None };
        self.sender.send(outcome).ok().and(rejected).filter(|_| self.is_author)
    }
}

/// An entry, from the side of who waits for it.
pub struct Awaited {
    pub entry: u64,
    pub id: TransactionId,
    pub outcome: oneshot::Receiver<Result<Outcome<()>>>,
}

/// Entries on their way to the origin.
pub struct Batch {
    pub ticket: Ticket,
    pub entries: Vec<u64>,
    /// Those that had never been sent before.
    first_timers: Vec<u64>,
}

impl Replica {
    pub(super) fn load_outbox(&mut self) -> Result<()> {
        let sql = "SELECT id, body, first_sent FROM _hotcell_outbox ORDER BY id";
        for (number, body, first_sent) in select::<(i64, String, Option<String>)>(&self.db, sql, [])? {
            let first_sent = first_sent.map(|text| text.parse()).transpose().map_err(Error::damaged)?;
            self.session.last_entry = self.session.last_entry.max(number as u64);
            self.attach(number as u64, Entry { first_sent, ..from_json(&body)? })?;
        }
        Ok(())
    }

    /// The row of each of the entry's writes.
    pub(super) fn targets(&self, entry: &Entry) -> Vec<Option<RowId>> {
        let provisional: Map<usize, u64> = entry.provisional.iter().copied().collect();
        let target = |(index, write): (usize, &Write)| {
            writes::target(
                &self.state.mirrors.get(write.table())?.table,
                write,
                provisional.get(&index).copied(),
            )
        };
        entry.commit.writes.iter().enumerate().map(target).collect()
    }

    /// Takes an entry into memory, with the real keys that are known by now, and lays its writes over their rows.
    pub(super) fn attach(&mut self, number: u64, mut entry: Entry) -> Result<()> {
        self.swap_in_real_keys(operands(&mut entry.commit).filter_map(plain_mut))?;
        let used: Set<u64> =
            operands(&mut entry.commit).filter_map(|operand| number_of(plain_mut(operand)?)).collect();
        for key in used {
            self.state.outbox.users.entry(key).or_default().push(number);
        }
        entry.rows = self.targets(&entry);
        for (index, id) in entry.rows.iter().enumerate() {
            if let Some(id) = id {
                self.attach_write(id, (number, index))?;
                if let (Write::Insert { .. }, Some(pending)) =
                    (&entry.commit.writes[index], self.state.pending.get_mut(id))
                {
                    pending.inserted_by = pending.inserted_by.max(Some(number));
                }
                let last = self.state.outbox.last_write.entry(id.table.clone()).or_default();
                *last = number.max(*last);
            }
        }
        self.state.outbox.numbers.insert(entry.id(), number);
        self.state.outbox.entries.insert(number, entry);
        Ok(())
    }

    /// Takes an entry out of memory, and its writes off their rows.
    pub(super) fn detach(&mut self, number: u64, committed: bool) -> Option<Entry> {
        let entry = self.state.outbox.entries.remove(&number)?;
        self.state.outbox.numbers.remove(&entry.id());
        for (index, (id, write)) in entry.rows.iter().zip(&entry.commit.writes).enumerate() {
            id.iter().for_each(|id| self.detach_write(id, (number, index), committed.then_some(write)));
        }
        Some(entry)
    }

    pub(super) fn await_entry(&mut self, entry: u64, id: TransactionId, is_author: bool) -> Awaited {
        let (sender, outcome) = oneshot::channel();
        let waiters = self.session.waiters.entry(entry).or_default();
        waiters.retain(|waiter| !waiter.sender.is_closed());
        waiters.push(Waiter { entry, sender, is_author });
        Awaited { entry, id, outcome }
    }

    /// The commit as a station takes it: each provisional key is a real one, or a `key_of`.
    pub(super) fn to_wire(&self, entry: &Entry) -> Result<Commit> {
        let mut commit = entry.commit.clone();
        let own: Map<u64, usize> =
            entry.provisional.iter().map(|(write, number)| (*number, *write)).collect();
        for write in own.values() {
            if let Some(Write::Insert { name, .. }) = commit.writes.get_mut(*write) {
                *name = Some(entry.name_of(*write));
            }
        }
        self.swap_in_real_keys(commit.selections.iter_mut().flat_map(|read| &mut read.selection.params))?;
        for operand in operands(&mut commit) {
            let Some(number) = writes::plain(operand).and_then(number_of) else { continue };
            *operand = match own.get(&number) {
                Some(write) => {
                    Operand::KeyOf(KeyOf { key_of: entry.name_of(*write), client: None, seq: None })
                }
                None => match self.meaning(number)? {
                    Some(Meaning::Real(real)) => Operand::Value(real),
                    Some(Meaning::Awaited(key_of)) => Operand::KeyOf(key_of),
                    None => continue,
                },
            };
        }
        Ok(commit)
    }

    /// Why no station would take this entry, if that is so.
    pub(super) fn excess(&self, entry: &Entry) -> Result<Option<Problem>> {
        // Room for what is added when it is sent.
        const ENVELOPE_BYTES: usize = 256;
        let (limits, commit) = (self.schema()?.limits, &entry.commit);
        let excess = |what: &str, limit: usize| {
            Problem::new(
                Code::TooLarge,
                format!("a transaction may have {limit} {what}; split it into smaller ones"),
            )
        };
        Ok(match () {
            () if commit.writes.len() > limits.rows => Some(excess("writes", limits.rows)),
            () if commit.reads.len() + commit.selections.len() > limits.rows => {
                Some(excess("reads", limits.rows))
            }
            () if commit.size() > limits.rows => Some(excess("rows that it builds on", limits.rows)),
            () if entry.bytes + ENVELOPE_BYTES > limits.body_bytes => {
                Some(excess("bytes", limits.body_bytes))
            }
            () => None,
        })
    }

    /// The oldest entries, at most `most`, marked as sent. The mark must be durable before they leave.
    pub fn take_batch(&mut self, most: usize) -> Result<Option<(Batch, CommitsRequest)>> {
        while let Some((number, entry)) = self.state.outbox.entries.first_key_value()
            && let Some(problem) = self.excess(entry)?.filter(|_| entry.first_sent.is_none())
        {
            // The station's limits have been lowered since it was queued.
            self.reject(*number, problem, Vec::new())?;
        }
        let (limits, ticket) = (self.schema()?.limits, self.ticket());
        let (mut entries, mut commits, mut inserting) = (Vec::new(), Vec::new(), Set::default());
        let (mut bytes, mut rows, mut first_timers) = (0, 0, Vec::new());
        for (number, entry) in self.state.outbox.entries.iter().take(most) {
            bytes += entry.bytes + 64;
            rows += entry.commit.size().max(entry.commit.reads.len() + entry.commit.selections.len());
            if !entries.is_empty()
                && (bytes > MAX_BATCH_BYTES.min(limits.body_bytes / 2) || rows > limits.rows)
            {
                break;
            }
            let commit = self.to_wire(entry)?;
            // A filter's parameter cannot be a key_of, so it waits for the real key.
            if !entries.is_empty() && commit.selections.iter().any(|read| is_in(&read.selection.params)) {
                break;
            }
            first_timers.extend(entry.first_sent.is_none().then_some(*number));
            commits.push(Commit { first_sent: commit.first_sent.or(entry.first_sent), ..commit });
            entries.push(*number);
            inserting.extend(
                entry
                    .provisional
                    .iter()
                    .filter_map(|(write, _)| Some(entry.rows[*write].as_ref()?.table.clone())),
            );
        }
        let (Some(first), Some(last)) = (commits.first_mut(), entries.last()) else { return Ok(None) };
        (first.link, first.report_since) = (ticket.standing.link.clone(), ticket.standing.report_since);
        let position = self.newest_position();
        let sql = "UPDATE _hotcell_outbox SET first_sent = ? WHERE id <= ? AND first_sent IS NULL";
        execute(&self.db, sql, (position.to_string(), *last as i64))?;
        self.state
            .outbox
            .entries
            .range_mut(..=last)
            .for_each(|(_, entry)| _ = entry.first_sent.get_or_insert(position));
        self.state.link.committing = Some(inserting);
        Ok(Some((Batch { ticket, entries, first_timers }, CommitsRequest { commits })))
    }

    /// The request itself was refused, so nothing in it was applied. An entry that is refused by itself becomes a
    /// conflict rather than block the outbox: at once, unless it was sent before. Returns whether one did.
    pub fn refuse_batch(&mut self, batch: Batch, problem: Problem, is_last_try: bool) -> Result<bool> {
        self.give_up_batch();
        match (&batch.first_timers[..], &batch.entries[..]) {
            ([only], [_]) => return self.reject(*only, problem, Vec::new()).map(|()| true),
            ([], [only]) if is_last_try && problem.code == Code::TooLarge => {
                let detail = format!(
                    "the transaction is too large to be sent again ({problem}), and an earlier try may have been \
                     applied; check its rows, and make it again in parts if it was not"
                );
                return self
                    .reject(*only, Problem::new(Code::OutcomeUnknown, detail), Vec::new())
                    .map(|()| true);
            }
            _ => {}
        }
        for number in batch.first_timers {
            execute(&self.db, "UPDATE _hotcell_outbox SET first_sent = NULL WHERE id = ?", [number as i64])?;
            if let Some(entry) = self.state.outbox.entries.get_mut(&number) {
                entry.first_sent = None;
                self.state.to_lay.extend(entry.rows.iter().flatten().cloned());
            }
        }
        Ok(false)
    }

    /// No reply is coming, so confirmations need not wait for one.
    pub fn give_up_batch(&mut self) {
        self.state.link.committing = None;
    }
}
