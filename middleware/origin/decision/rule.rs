//! Judges one write by its rule, which the write itself must not be able to satisfy.

use super::Transaction;
use super::attempt::Stop;
use crate::origin::authority::Grant;
use crate::schema::filter::Filter;
use crate::schema::message::Write;
use crate::schema::{Code, Problem, Row, RowId};

#[derive(Clone, Copy)]
pub struct WriteRule<'a> {
    pub grant: &'a Grant,
    pub filter: &'a Filter,
    verb: &'static str,
}

impl<'a> WriteRule<'a> {
    pub fn of(write: &Write, grant: &'a Grant) -> WriteRule<'a> {
        let (filter, verb) = match write {
            Write::Insert { .. } => (&grant.insert, "insert"),
            Write::Update { .. } => (&grant.update, "update"),
            Write::Delete { .. } => (&grant.delete, "delete"),
        };
        WriteRule { grant, filter, verb }
    }

    pub fn refusal(self) -> Problem {
        let (verb, table) = (self.verb, &self.grant.table.name);
        let detail = format!("no rule allows this {verb} in table {table:?}; change it, or ask the operator");
        Problem::new(Code::Forbidden, detail)
    }

    /// Judges the row as the write finds it.
    pub async fn before<T: Transaction>(self, transaction: &mut T, row: &Row) -> Result<(), Stop<T::Error>> {
        let passes = self.allows_all() || transaction.matches(row, self.filter).await?;
        if passes { Ok(()) } else { Err(self.refusal().into()) }
    }

    /// Comes just before the write that [`Self::after`] judges.
    pub async fn freeze<T: Transaction>(self, transaction: &mut T) -> Result<(), Stop<T::Error>> {
        if self.has_subqueries() {
            transaction.freeze(&self.grant.table, self.filter).await?;
        }
        Ok(())
    }

    /// Judges the row as the write and its triggers left it, by subqueries that see nothing of their work.
    pub async fn after<T: Transaction>(self, transaction: &mut T, id: &RowId) -> Result<(), Stop<T::Error>> {
        if self.allows_all() {
            return Ok(());
        }
        let row = transaction.read(&self.grant.table, id).await?;
        let passes = match () {
            () if row.values.is_none() => false,
            () if self.has_subqueries() => transaction.matches_frozen(&row, self.filter).await?,
            () => transaction.matches(&row, self.filter).await?,
        };
        if passes { Ok(()) } else { Err(self.refusal().into()) }
    }

    fn allows_all(self) -> bool {
        self.filter.as_constant() == Some(true)
    }

    fn has_subqueries(self) -> bool {
        !self.filter.subqueries().is_empty()
    }
}
