//! One commit on its way through one transaction: what it builds on, and what it has seen.

use std::sync::Arc;

use super::kept::{Effects, Kept};
use super::{Fault, OutcomeKey, Refusal, Ruling, Transaction, sender, unknown};
use crate::origin::Rejection;
use crate::origin::authority::{Authority, Grant};
use crate::schema::filter::Filter;
use crate::schema::message::{Commit, TransactionId, Write};
use crate::schema::value::Operand;
use crate::schema::{Code, Column, Key, Map, Problem, Row, RowId, Table, TableSpec, Value};

/// Each row counts whenever it is read: before a write, and after it.
const MAX_READ_BYTES: usize = 256 << 20;

/// Why an attempt ended early.
pub enum Stop<E> {
    Rejected(Rejection),
    Refused(Refusal),
    Failed(E),
}

impl<E> From<Fault<E>> for Stop<E> {
    fn from(fault: Fault<E>) -> Stop<E> {
        match fault {
            Fault::Rejected(problem) => problem.into(),
            Fault::Refused(refusal) => Stop::Refused(refusal),
            Fault::Failed(error) => Stop::Failed(error),
        }
    }
}

impl<E> From<Problem> for Stop<E> {
    fn from(problem: Problem) -> Stop<E> {
        Stop::Rejected(problem.into())
    }
}

/// What the origin knows of an earlier copy of a commit.
pub enum Precedent {
    None,
    Kept(Vec<u8>),
    MaybeDiscarded,
}

/// A row as it is stored, and as the caller sees it.
#[derive(Clone)]
pub struct Sight {
    pub stored: Arc<Row>,
    pub shown: Arc<Row>,
}

pub struct Attempt<'a, T> {
    pub transaction: &'a mut T,
    pub commit: &'a Commit,
    pub authority: &'a Authority,
    /// The earlier transactions that the commit names, with their effects if they committed.
    pub earlier: Map<TransactionId, Option<Effects>>,
    /// The rows read since the last write, which may have changed any of them through a trigger.
    pub seen: Map<RowId, Sight>,
    pub effects: Effects,
    read_bytes: usize,
}

impl<'a, T: Transaction> Attempt<'a, T> {
    pub fn new(transaction: &'a mut T, commit: &'a Commit, authority: &'a Authority) -> Attempt<'a, T> {
        let (earlier, seen, effects) = Default::default();
        Attempt { transaction, commit, authority, earlier, seen, effects, read_bytes: 0 }
    }

    pub async fn precedent(&mut self, name: Option<OutcomeKey>) -> Result<Precedent, T::Error> {
        let Some(name) = name else { return Ok(Precedent::None) };
        if let Some(bytes) = self.transaction.outcome(name).await? {
            return Ok(Precedent::Kept(bytes));
        }
        let Some(horizon) = self.transaction.horizon().await? else { return Ok(Precedent::None) };
        // The number counts beside a `first_sent` too, which may be from before the origin was restored.
        let is_old = self.commit.first_sent.is_some_and(|first_sent| first_sent.seq <= horizon)
            || self.transaction.highest_discarded(&name.sender).await?.is_some_and(|seq| name.seq <= seq);
        Ok(if is_old { Precedent::MaybeDiscarded } else { Precedent::None })
    }

    /// Ends the savepoint under which the work was done, and undoes the work if the commit is rejected.
    pub async fn end_savepoint<R>(
        &mut self,
        done: Result<R, Stop<T::Error>>,
    ) -> Result<Result<R, Rejection>, T::Error> {
        let done = match done {
            Ok(done) => self.transaction.release().await.map(|()| done).map_err(Stop::from),
            stopped => stopped,
        };
        let rejection = match done {
            Ok(done) => return Ok(Ok(done)),
            Err(Stop::Rejected(rejection)) => rejection,
            Err(Stop::Refused(refusal)) => refusal.problem(self.authority).into(),
            Err(Stop::Failed(error)) => return Err(error),
        };
        self.transaction.rollback().await?;
        Ok(Err(rejection))
    }

    pub async fn run(&mut self) -> Result<(Effects, Vec<Arc<Row>>), Stop<T::Error>> {
        self.validate().await?;
        self.require_held_rows().await?;
        let rows = self.apply().await?;
        Ok((std::mem::take(&mut self.effects), rows))
    }

    /// Ends an attempt that has run out of time. The origin discards its whole transaction, and this ruling too.
    pub fn require_time(&self) -> Result<(), Problem> {
        if self.transaction.is_overdue() { Err(Problem::new(Code::TooSlow, "")) } else { Ok(()) }
    }

    /// The kept verdict again, with the rows as they are now.
    pub async fn repeat(&mut self, kept: &[u8]) -> Result<Ruling, T::Error> {
        let authority = self.authority;
        let fitting_grant = |id: &RowId| {
            authority.grants.get(&id.table).filter(|grant| grant.table.key.len() == id.key.len())
        };
        let effects = match Kept::decode(kept) {
            Ok(Kept::Committed(effects)) => effects,
            Ok(Kept::Rejected { problem, mut rows }) => {
                rows.retain(|id| fitting_grant(id).is_some());
                return Ok(Err(Rejection { problem, rows }));
            }
            Err(_) => return Ok(Err(unknown().into())),
        };
        let mut rows = Vec::with_capacity(effects.writes.len());
        for id in &effects.writes {
            let Some(grant) = fitting_grant(id) else {
                rows.extend(absence_from_lost_table(id));
                continue;
            };
            rows.push(match self.see(grant, id).await {
                Ok(sight) => sight.shown,
                Err(Stop::Failed(error)) => return Err(error),
                Err(_) => Arc::new(Row::new(grant.view.clone(), id.clone(), None)),
            });
        }
        Ok(Ok(rows))
    }

    pub async fn load_earlier(&mut self) -> Result<(), Stop<T::Error>> {
        let required = required(self.commit);
        for id in required.iter().chain(followed(self.commit)) {
            if !self.earlier.contains_key(id) {
                self.require_time()?;
                let effects = self.effects_of(id).await.map_err(Stop::Failed)?;
                self.earlier.insert(id.clone(), effects);
            }
        }
        match required.iter().find(|id| self.committed(id).is_none()) {
            None => Ok(()),
            Some(TransactionId { client, seq }) => {
                let detail = format!(
                    "this transaction builds on number {seq} of client {client:?}, which was not committed; \
                     make it again from the current rows"
                );
                Err(Problem::new(Code::Dependency, detail).into())
            }
        }
    }

    async fn effects_of(&mut self, id: &TransactionId) -> Result<Option<Effects>, T::Error> {
        let Ok(seq) = i64::try_from(id.seq) else { return Ok(None) };
        let sender = sender(self.authority, &id.client);
        let kept = self.transaction.outcome(OutcomeKey { sender, seq }).await?;
        Ok(match kept.as_deref().map(Kept::decode) {
            Some(Ok(Kept::Committed(effects))) => Some(effects),
            _ => None,
        })
    }

    pub fn committed(&self, id: &TransactionId) -> Option<&Effects> {
        self.earlier.get(id)?.as_ref()
    }

    pub fn resolve(&self, operand: &Operand) -> Result<Value, Problem> {
        let key_of = match operand {
            Operand::Value(value) => return Ok(value.clone()),
            Operand::KeyOf(key_of) => key_of,
        };
        let effects = match self.commit.source_of(key_of) {
            Some(id) => self.committed(&id),
            None => Some(&self.effects),
        };
        let name = &key_of.key_of;
        let detail = match effects.and_then(|effects| effects.names.get(name)).map(|key| &**key) {
            Some([value]) => return Ok(value.clone()),
            Some(_) => format!("the key of insert {name:?} has several columns; give their values instead"),
            None => format!("key_of names {name:?}, but no earlier insert has that as its \"as\""),
        };
        Err(Problem::new(Code::BadRequest, detail))
    }

    pub fn row_id(&self, table: &Table, key: &[Operand]) -> Result<RowId, Problem> {
        table.row_id(&key.iter().map(|operand| self.resolve(operand)).collect::<Result<Key, _>>()?)
    }

    pub async fn see(&mut self, grant: &Grant, id: &RowId) -> Result<Sight, Stop<T::Error>> {
        if let Some(sight) = self.seen.get(id) {
            return Ok(sight.clone());
        }
        self.require_time()?;
        let stored = Arc::new(self.transaction.read(&grant.table, id).await?);
        self.read_bytes += stored.bytes();
        if self.read_bytes > MAX_READ_BYTES {
            return Err(
                Problem::too_large("bytes of rows that a commit reads and writes", MAX_READ_BYTES).into()
            );
        }
        let readable = self.passes(&stored, &grant.read).await?;
        let sight = Sight { shown: grant.show(&stored, readable), stored };
        self.seen.insert(id.clone(), sight.clone());
        Ok(sight)
    }

    /// Whether the row is present and matches.
    pub async fn passes(&mut self, row: &Row, rule: &Filter) -> Result<bool, Stop<T::Error>> {
        match rule.as_constant() {
            _ if row.values.is_none() => Ok(false),
            Some(passes) => Ok(passes),
            None => Ok(self.transaction.matches(row, rule).await?),
        }
    }
}

pub fn follows(write: &Write) -> Option<&TransactionId> {
    let (Write::Insert { follows, .. } | Write::Update { follows, .. } | Write::Delete { follows, .. }) =
        write;
    follows.as_ref()
}

/// The transactions that this one builds on if they have committed.
pub fn followed(commit: &Commit) -> impl Iterator<Item = &TransactionId> {
    let held = commit.held.iter().flat_map(|held| &held.rows).filter_map(|row| row.follows.as_ref());
    commit.writes.iter().filter_map(follows).chain(held)
}

/// The transactions that must have committed for this one to stand.
pub fn required(commit: &Commit) -> Vec<TransactionId> {
    let chains = commit.reads.iter().filter_map(|read| read.through.as_ref());
    let chained = chains.flat_map(|through| [through.first.clone(), through.last.clone()]);
    commit.needs.iter().cloned().chain(commit.key_sources()).chain(chained).collect()
}

/// A commit stays committed after its table is dropped, re-keyed or closed to the caller.
pub fn absence_from_lost_table(id: &RowId) -> Option<Arc<Row>> {
    let key: Vec<String> = (0..id.key.len()).map(|part| part.to_string()).collect();
    let columns = key.iter().map(|name| Column { name: name.clone(), ..Column::default() }).collect();
    let table = Table::try_from(TableSpec { name: id.table.clone(), key, columns, ..TableSpec::default() });
    Some(Arc::new(Row::new(Arc::new(table.ok()?), id.clone(), None)))
}
