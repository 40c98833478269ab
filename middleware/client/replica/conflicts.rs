//! What is kept of decided transactions: conflicts, and the latest outcomes.

use super::Replica;
use super::file::{execute, from_json, number, select};
use super::outbox::{Awaited, Entry};
use super::writes::{self, follows_mut, operands, plain_mut};
use crate::client::{Conflict, Error, Outcome, Result};
use crate::schema::message::{Commit, TransactionId};

pub enum Known {
    Committed(Outcome<()>),
    Undecided(Awaited),
}

fn named(id: &TransactionId) -> (&str, i64) {
    (&id.client, id.seq as i64)
}

impl Replica {
    pub fn conflicts(&self) -> Result<Vec<Conflict>> {
        let kept = select::<(String,)>(&self.db, "SELECT conflict FROM _hotcell_conflicts ORDER BY id", [])?;
        kept.iter().map(|(conflict,)| from_json(conflict)).collect()
    }

    pub fn count_conflicts(&self) -> Result<u64> {
        number(&self.db, "SELECT count(*) FROM _hotcell_conflicts")
    }

    /// Takes no more transactions, so that erasing the replica loses none. Refuses if it has any.
    pub fn seal(&mut self) -> Result<()> {
        let (queued, conflicts) = (self.state.outbox.entries.len(), self.count_conflicts()?);
        self.session.is_sealed = queued == 0 && conflicts == 0;
        self.session.is_sealed.then_some(()).ok_or_else(|| {
            Error::Invalid(format!(
                "signing out would lose {queued} queued and {conflicts} rejected transactions; sync and dismiss them, or force it"
            ))
        })
    }

    pub fn dismiss(&mut self, id: &TransactionId) -> Result<bool> {
        self.session.revision += 1;
        Ok(execute(&self.db, "DELETE FROM _hotcell_conflicts WHERE client = ? AND seq = ?", named(id))? > 0)
    }

    /// Queues a conflict's writes as a new transaction that has read nothing. They keep their provisional
    /// keys, so that the conflicts that built on them can be retried too.
    pub fn retry(&mut self, id: &TransactionId) -> Result<Awaited> {
        let sql = "SELECT entry FROM _hotcell_conflicts WHERE client = ? AND seq = ?";
        let Some((old,)) = select::<(String,)>(&self.db, sql, named(id))?.pop() else {
            return Err(Error::Invalid(
                "no conflict with that id is kept; conflicts() lists those that are".into(),
            ));
        };
        let (old, schema): (Entry, _) = (from_json(&old)?, self.schema()?);
        let mut commit = Commit {
            writes: old.commit.writes,
            origin: Some(schema.catalog.origin.clone()),
            ..Commit::default()
        };
        for write in &mut commit.writes {
            writes::check(write, &schema.catalog)?;
            *follows_mut(write) = None;
        }
        self.swap_in_real_keys(operands(&mut commit).filter_map(plain_mut))?;
        let awaited = self.push(Entry { commit, provisional: old.provisional, ..Entry::default() }, false)?;
        self.dismiss(id).map(|_| awaited)
    }

    pub fn outcome(&mut self, id: &TransactionId) -> Result<Known> {
        if let Some(number) = self.state.outbox.numbers.get(id) {
            return Ok(Known::Undecided(self.await_entry(*number, id.clone(), false)));
        }
        let sql = "SELECT position, keys FROM _hotcell_outcomes WHERE client = ? AND seq = ?";
        if let Some((position, keys)) = select::<(String, String)>(&self.db, sql, named(id))?.pop() {
            let outcome = Outcome::committed(Some(id.clone()), position.parse().ok());
            return Ok(Known::Committed(Outcome { keys: from_json(&keys)?, ..outcome }));
        }
        let sql = "SELECT conflict FROM _hotcell_conflicts WHERE client = ? AND seq = ?";
        Err(match select::<(String,)>(&self.db, sql, named(id))?.pop() {
            Some((conflict,)) => Error::Rejected(from_json(&conflict)?),
            None => Error::Invalid(format!(
                "the replica knows no transaction with that id; it keeps conflicts until they are dismissed, and the last {} outcomes",
                self.kept_outcomes()
            )),
        })
    }
}
