//! What a database lends to the commit algorithm.

use std::sync::Arc;

use super::refusal::Refusal;
use super::reuse::{Claim, Fate};
use crate::schema::filter::Filter;
use crate::schema::query::Query;
use crate::schema::{Column, Key, Position, Problem, Row, RowId, Table, Value};

/// Names a kept outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OutcomeKey {
    /// Who sent it: a hash of the user and the client, of one size however long their names are.
    pub sender: [u8; 16],
    /// Never negative.
    pub seq: i64,
}

/// Why a step did not succeed.
#[derive(Debug)]
pub enum Fault<E> {
    /// The commit is at fault, and the problem is fit to show to any caller.
    Rejected(Problem),
    /// The database refused a write. The transaction goes on after `rollback`.
    Refused(Refusal),
    /// The database failed, and nothing is decided.
    Failed(E),
}

impl<E> From<Problem> for Fault<E> {
    fn from(problem: Problem) -> Fault<E> {
        Fault::Rejected(problem)
    }
}

pub type Step<T, E> = Result<T, Fault<E>>;

/// Values to write, each with its column's place in the table.
pub type Assignments = [(usize, Value)];

/// One open, serializable transaction at the origin. Tables and rows are whole, hidden columns included.
pub trait Transaction {
    type Error;

    /// The row, or its absence.
    async fn read(&mut self, table: &Arc<Table>, id: &RowId) -> Step<Row, Self::Error>;

    /// Whether a present row, just read, matches. Never called with a constant filter.
    async fn matches(&mut self, row: &Row, filter: &Filter) -> Step<bool, Self::Error>;

    /// Fixes what the rule's subqueries give, just before a write to the table.
    async fn freeze(&mut self, table: &Arc<Table>, rule: &Filter) -> Step<(), Self::Error>;

    /// As `matches`, after that write, with the subqueries as they were fixed.
    async fn matches_frozen(&mut self, row: &Row, rule: &Filter) -> Step<bool, Self::Error>;

    /// What has become of each row, whose sender has seen the position `seen`. A moot claim may get any answer.
    async fn fates(&mut self, seen: Position, claims: &[Claim<'_>]) -> Step<Vec<Fate>, Self::Error>;

    /// Whether the transaction has held its locks for as long as this commit may.
    fn is_overdue(&self) -> bool;

    /// Visits the query's rows, without holding them all.
    async fn scan(&mut self, query: &Query, visit: &mut (dyn FnMut(Row) + Send)) -> Step<(), Self::Error>;

    /// Returns the new row's key, as stored, or `None` if a trigger skipped the write. An existing key is
    /// refused, never replaced.
    async fn insert(&mut self, table: &Arc<Table>, values: &Assignments) -> Step<Option<Key>, Self::Error>;

    /// Sets at least one column of a present row, and returns its key afterwards, as stored.
    /// `None` if a trigger skipped the write.
    async fn update(&mut self, row: &Row, values: &Assignments) -> Step<Option<Key>, Self::Error>;

    /// Deletes a present row. False if a trigger skipped the write.
    async fn delete(&mut self, row: &Row) -> Step<bool, Self::Error>;

    /// Comes before a commit's first step that may be refused. One of `release` and `rollback` follows.
    async fn savepoint(&mut self) -> Result<(), Self::Error>;

    /// Keeps the writes. If a deferred constraint refuses them, `rollback` follows.
    async fn release(&mut self) -> Step<(), Self::Error>;

    /// Undoes everything since the savepoint, and ends it.
    async fn rollback(&mut self) -> Result<(), Self::Error>;

    async fn outcome(&mut self, key: OutcomeKey) -> Result<Option<Vec<u8>>, Self::Error>;

    /// Keeps an outcome, with the time and a position no earlier than any that a client has seen.
    async fn record(&mut self, key: OutcomeKey, outcome: &[u8]) -> Result<(), Self::Error>;

    /// The highest position number among the outcomes that were discarded, if any were.
    async fn horizon(&mut self) -> Result<Option<u64>, Self::Error>;

    /// The sender's highest `seq` among them, as far as a bounded table remembers.
    async fn highest_discarded(&mut self, sender: &[u8; 16]) -> Result<Option<i64>, Self::Error>;

    /// The columns that the table gained most lately, latest first, and only a few: each costs a hash per
    /// write. A chain of queued transactions that began before they were added stands thanks to them.
    fn added_columns(&self, table: &Table) -> Vec<String>;

    /// `held + amount`, where `amount` is a finite number; `None` if `held` is none, or on overflow.
    async fn sum(
        &mut self,
        _column: &Column,
        held: &Value,
        amount: &Value,
    ) -> Step<Option<Value>, Self::Error> {
        Ok(plain_sum(held, amount))
    }
}

/// The sum of integers and reals.
pub fn plain_sum(held: &Value, amount: &Value) -> Option<Value> {
    match (held, amount) {
        (Value::Integer(held), Value::Integer(amount)) => held.checked_add(*amount).map(Value::Integer),
        _ => Some(held.as_f64()? + amount.as_f64()?).filter(|sum| sum.is_finite()).map(Value::Real),
    }
}
