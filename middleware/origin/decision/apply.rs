//! Applies a transaction's writes under its sender's rules, and notes how each row went through it.

use std::sync::Arc;

use super::attempt::{Attempt, Stop, follows};
use super::kept::Passage;
use super::rule::WriteRule;
use super::validate::absent;
use super::{Refusal, Transaction};
use crate::origin::authority::Grant;
use crate::schema::message::{TransactionId, Write};
use crate::schema::tag::{Coverage, hash_key};
use crate::schema::value::Operand;
use crate::schema::{Code, Key, Map, Named, Problem, Row, RowId, Tag, Value};

impl<T: Transaction> Attempt<'_, T> {
    /// Returns a row per write, as the last write and its triggers left it.
    pub async fn apply(&mut self) -> Result<Vec<Arc<Row>>, Stop<T::Error>> {
        let (commit, authority) = (self.commit, self.authority);
        let before = self.rows_before().await?;
        let mut touched = Vec::with_capacity(commit.writes.len());
        for write in &commit.writes {
            self.require_time()?;
            let grant = authority.grant(write.table())?;
            let rule = WriteRule::of(write, grant);
            let id = match write {
                Write::Insert { name, values, .. } => self.insert(rule, name.as_ref(), values).await?,
                Write::Update { key, set, add, .. } => {
                    let old = self.row_id(&grant.table, key)?;
                    let new = self.update(rule, &old, set, add).await?;
                    if new != old {
                        touched.push((grant, old, follows(write)));
                    }
                    new
                }
                Write::Delete { key, .. } => self.delete(rule, key).await?,
            };
            touched.push((grant, id.clone(), follows(write)));
            self.effects.writes.push(id);
        }
        for (grant, id, follows) in touched {
            let after = self.see(grant, &id).await?.shown;
            if commit.client.is_some() && !self.effects.passages.contains_key(&id) {
                let passage = self.passage(before.get(&id).map(Arc::as_ref), &after, follows);
                self.effects.passages.insert(id, passage);
            }
        }
        Ok(self.effects.writes.iter().filter_map(|id| Some(self.seen.get(id)?.shown.clone())).collect())
    }

    /// The rows to update or delete, before the triggers of any write can have changed them.
    async fn rows_before(&mut self) -> Result<Map<RowId, Arc<Row>>, Stop<T::Error>> {
        let (commit, authority) = (self.commit, self.authority);
        let mut rows = Map::default();
        for write in commit.writes.iter().filter(|_| commit.client.is_some()) {
            let (Write::Update { key, .. } | Write::Delete { key, .. }) = write else { continue };
            let grant = authority.grant(write.table())?;
            // A key that cannot be told yet is that of an insert to come, or is refused in its turn.
            if let Ok(id) = self.row_id(&grant.table, key) {
                let row = self.see(grant, &id).await?.shown;
                rows.insert(id, row);
            }
        }
        Ok(rows)
    }

    fn passage(&self, before: Option<&Row>, after: &Row, follows: Option<&TransactionId>) -> Passage {
        let left_as_found = |earlier: &&Passage| {
            before.map_or(earlier.after == Tag::ABSENT, |before| before.satisfies(earlier.after))
        };
        let earlier =
            follows.and_then(|id| self.committed(id)?.passages.get(&after.id)).filter(left_as_found);
        let own_run =
            || hash_key(&[self.commit.client.clone().into(), self.commit.seq.map(u64::cast_signed).into()]);
        Passage {
            before: before.map_or_else(|| vec![Tag::ABSENT], |before| self.tags_through_time(before)),
            after: after.tag(),
            run: earlier.map_or_else(own_run, |earlier| earlier.run),
        }
    }

    /// The row's tag, and those that it had for a client that did not know the latest columns yet.
    fn tags_through_time(&self, row: &Row) -> Vec<Tag> {
        let (added, columns) = (self.transaction.added_columns(&row.table), &row.table.columns);
        let without = |unknown: &[String]| {
            let known = (0..columns.len()).filter(|index| !unknown.contains(&columns[*index].name));
            row.tag_over(&Coverage::new(columns, known))
        };
        [row.tag()].into_iter().chain((1..=added.len()).map(|count| without(&added[..count]))).collect()
    }

    async fn insert(
        &mut self,
        rule: WriteRule<'_>,
        name: Option<&String>,
        values: &Named<Operand>,
    ) -> Result<RowId, Stop<T::Error>> {
        let grant = rule.grant;
        let values = self.assignments(grant, values)?;
        rule.freeze(self.transaction).await?;
        self.seen.clear();
        let key = self.transaction.insert(&grant.table, &values).await?;
        let key = key.ok_or_else(|| Stop::Refused(Refusal::skipped()))?;
        let id = keyed(grant, &key)?;
        rule.after(self.transaction, &id).await?;
        if let Some(name) = name
            && self.effects.names.insert(name.clone(), key).is_some()
        {
            let detail = format!("two inserts have {name:?} as their \"as\"; give each its own");
            return Err(Problem::new(Code::BadRequest, detail).into());
        }
        Ok(id)
    }

    async fn update(
        &mut self,
        rule: WriteRule<'_>,
        id: &RowId,
        set: &Named<Operand>,
        add: &Named<Value>,
    ) -> Result<RowId, Stop<T::Error>> {
        let grant = rule.grant;
        let mut values = self.assignments(grant, set)?;
        let first_amount = values.len();
        for (name, amount) in &add.0 {
            let index = settable(grant, name, &values)?;
            if !amount.as_f64().is_some_and(f64::is_finite) {
                let detail = format!("add takes a number for column {name:?}; use set for other values");
                return Err(Problem::new(Code::BadRequest, detail).into());
            }
            values.push((index, amount.clone()));
        }
        let sight = self.see(grant, id).await?;
        let (Some(held), Some(_)) = (&sight.stored.values, &sight.shown.values) else {
            return Err(absent(id));
        };
        rule.before(self.transaction, &sight.stored).await?;
        for (index, amount) in &mut values[first_amount..] {
            let (column, held) = (&grant.table.columns[*index], &held[*index]);
            let sum = self.transaction.sum(column, held, amount).await?;
            *amount = sum.ok_or_else(|| cannot_add(id, &column.name, held))?;
        }
        if values.is_empty() {
            return Ok(id.clone());
        }
        rule.freeze(self.transaction).await?;
        self.seen.clear();
        let is_held = |(index, value): &(usize, Value)| {
            held[*index] == grant.table.columns[*index].affinity.apply(value.clone())
        };
        let id = match self.transaction.update(&sight.stored, &values).await? {
            Some(key) => keyed(grant, &key)?,
            None if values.iter().all(is_held) => id.clone(),
            None => self.require_changed(grant, &sight.stored).await.map(|()| id.clone())?,
        };
        rule.after(self.transaction, &id).await?;
        Ok(id)
    }

    async fn delete(&mut self, rule: WriteRule<'_>, key: &[Operand]) -> Result<RowId, Stop<T::Error>> {
        let grant = rule.grant;
        let id = self.row_id(&grant.table, key)?;
        let sight = self.see(grant, &id).await?;
        if sight.shown.values.is_some() {
            rule.before(self.transaction, &sight.stored).await?;
            self.seen.clear();
            if !self.transaction.delete(&sight.stored).await? {
                self.require_changed(grant, &sight.stored).await?;
            }
        }
        Ok(id)
    }

    /// A trigger that skips a write may make it in its own way, as a soft delete does. If not, the write is lost.
    async fn require_changed(&mut self, grant: &Grant, before: &Row) -> Result<(), Stop<T::Error>> {
        match self.see(grant, &before.id).await?.stored.values == before.values {
            true => Err(Stop::Refused(Refusal::skipped())),
            false => Ok(()),
        }
    }

    fn assignments(&self, grant: &Grant, named: &Named<Operand>) -> Result<Vec<(usize, Value)>, Problem> {
        let mut values = Vec::with_capacity(named.0.len());
        for (name, operand) in &named.0 {
            values.push((settable(grant, name, &values)?, self.resolve(operand)?));
        }
        Ok(values)
    }
}

/// The place in the whole table of a column that the caller may set, and has not set yet.
fn settable(grant: &Grant, name: &str, taken: &[(usize, Value)]) -> Result<usize, Problem> {
    let column = &grant.view.columns[grant.view.require_column(name)?];
    let (index, table) = (grant.table.require_column(&column.name)?, &grant.table.name);
    let (code, fault) = match () {
        () if grant.table.columns[index].readonly => (Code::BadRequest, "is generated; leave it out"),
        () if column.readonly => (Code::Forbidden, "is read-only; leave it out"),
        () if taken.iter().any(|(other, _)| *other == index) => {
            (Code::BadRequest, "is named twice in one write; name it once")
        }
        () => return Ok(index),
    };
    Err(Problem::new(code, format!("column {name:?} of table {table:?} {fault}")))
}

/// SQLite lets some primary keys be NULL, but no key could name such a row.
fn keyed(grant: &Grant, key: &Key) -> Result<RowId, Problem> {
    if key.iter().any(Value::is_null) {
        let (table, columns) = (&grant.table.name, &grant.table.key);
        let detail = format!("the key of table {table:?} cannot be NULL; give a value for {columns:?}");
        return Err(Problem::new(Code::Constraint, detail));
    }
    grant.table.row_id(key)
}

fn cannot_add(id: &RowId, column: &str, held: &Value) -> Problem {
    let fault = match held {
        Value::Null => "it is NULL",
        Value::Integer(_) | Value::Real(_) => "the sum would overflow",
        _ => "it is not a number",
    };
    let detail = format!("cannot add to column {column:?} of row {id}, because {fault}; use set instead");
    Problem::new(Code::Constraint, detail)
}
