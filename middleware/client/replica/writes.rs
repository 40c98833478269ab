//! What a write means: which row it names, and what it makes of that row.

use std::sync::Arc;

use super::mirror::can_hold;
use super::provisional;
use crate::client::{Error, Result};
use crate::schema::affinity::parse_number;
use crate::schema::message::{Commit, TransactionId, Write};
use crate::schema::value::Operand;
use crate::schema::{Catalog, Key, Named, Row, RowId, Table, Value};

pub fn operands_of(write: &mut Write) -> impl Iterator<Item = &mut Operand> {
    let (key, values): (&mut [Operand], &mut [(String, Operand)]) = match write {
        Write::Insert { values, .. } => (&mut [], &mut values.0),
        Write::Update { key, set, .. } => (key, &mut set.0),
        Write::Delete { key, .. } => (key, &mut []),
    };
    key.iter_mut().chain(values.iter_mut().map(|(_, operand)| operand))
}

/// Every place in a commit where a key may stand.
pub fn operands(commit: &mut Commit) -> impl Iterator<Item = &mut Operand> {
    let read = commit.reads.iter_mut().flat_map(|read| &mut read.key);
    let excepted = commit.selections.iter_mut().flat_map(|selection| &mut selection.except).flatten();
    let held = commit.held.iter_mut().flat_map(|held| &mut held.rows).flat_map(|row| &mut row.key);
    read.chain(excepted).chain(held).chain(commit.writes.iter_mut().flat_map(operands_of))
}

pub fn plain_mut(operand: &mut Operand) -> Option<&mut Value> {
    match operand {
        Operand::Value(value) => Some(value),
        Operand::KeyOf(_) => None,
    }
}

pub fn plain(operand: &Operand) -> Option<&Value> {
    match operand {
        Operand::Value(value) => Some(value),
        Operand::KeyOf(_) => None,
    }
}

pub fn plain_key(key: &[Operand]) -> Option<Key> {
    key.iter().map(|part| plain(part).cloned()).collect()
}

pub fn as_operands(key: &[Value]) -> Vec<Operand> {
    key.iter().cloned().map(Operand::Value).collect()
}

pub fn follows_mut(write: &mut Write) -> &mut Option<TransactionId> {
    let (Write::Insert { follows, .. } | Write::Update { follows, .. } | Write::Delete { follows, .. }) =
        write;
    follows
}

/// Refuses what no station could accept, and spells the names as the origin does. Returns the table.
pub fn check(write: &mut Write, catalog: &Catalog) -> Result<Arc<Table>> {
    let table = catalog.require_table(write.table())?.clone();
    let mut named = vec![false; table.columns.len()];
    let mut spell = |name: &mut String| {
        if table.is_keyless() && *name == table.key[0] {
            return Ok(());
        }
        let index = table.require_column(name)?;
        *name = table.columns[index].name.clone();
        match () {
            () if table.columns[index].readonly => {
                Err(Error::Invalid(format!("column {name:?} of {:?} is read-only; leave it out", table.name)))
            }
            () if std::mem::replace(&mut named[index], true) => {
                Err(Error::Invalid(format!("column {name:?} is given twice in one write; give it once")))
            }
            () => Ok(()),
        }
    };
    let (Write::Insert { table: name, .. }
    | Write::Update { table: name, .. }
    | Write::Delete { table: name, .. }) = write;
    *name = table.name.to_string();
    match write {
        Write::Insert { values, .. } => {
            values.0.retain(|(name, operand)| {
                !(is_left_to_origin(&table, name) && plain(operand) == Some(&Value::Null))
            });
            values.0.iter_mut().try_for_each(|(name, _)| spell(name))?;
        }
        Write::Update { set, add, .. } => {
            set.0
                .iter_mut()
                .map(|(name, _)| name)
                .chain(add.0.iter_mut().map(|(name, _)| name))
                .try_for_each(spell)?;
            let is_number = |amount: &Value| {
                amount.as_f64().is_some() || amount.as_str().and_then(parse_number).is_some()
            };
            if let Some((name, amount)) = add.0.iter().find(|(_, amount)| !is_number(amount)) {
                return Err(Error::Invalid(format!("cannot add {amount} to column {name:?}; give a number")));
            }
        }
        Write::Delete { .. } => {}
    }
    if let Write::Update { key, .. } | Write::Delete { key, .. } = write {
        table.row_id(&vec![Value::Null; key.len()])?;
    }
    Ok(table)
}

/// Whether this column is the whole key, and the origin chooses it.
fn is_left_to_origin(table: &Table, column: &str) -> bool {
    let has_default = || table.key_indexes().iter().all(|index| table.columns[*index].has_default);
    matches!(&table.key[..], [only] if only.eq_ignore_ascii_case(column))
        && (table.generated_key || has_default())
}

pub fn needs_provisional_key(table: &Table, write: &Write) -> bool {
    let key = &table.key[0];
    matches!(write, Write::Insert { values, .. } if is_left_to_origin(table, key) && values.get(key).is_none())
}

/// The row that a write names, unless only the origin can tell.
pub fn target(table: &Table, write: &Write, provisional: Option<u64>) -> Option<RowId> {
    let key = match (write, provisional) {
        (Write::Insert { .. }, Some(number)) => provisional::value_of(number).into(),
        (Write::Insert { values, .. }, None) => {
            let default = |name: &str| Some(&table.columns[table.column_index(name)?].default);
            table
                .key
                .iter()
                .map(|name| values.get(name).map_or_else(|| default(name), plain).cloned())
                .collect::<Option<Key>>()?
        }
        (Write::Update { key, .. } | Write::Delete { key, .. }, _) => plain_key(key)?,
    };
    table.row_id(&key).ok().filter(|id| can_hold(table, &id.key))
}

/// A row as writes change it. What the origin fills in, other than constant defaults, stays NULL meanwhile.
#[derive(Clone, Debug, Default)]
pub struct Laying {
    /// `None` while the version below is unknown, and `Some(None)` if the row is absent.
    values: Option<Option<Vec<Value>>>,
    /// The columns that the writes have set. An insert or a delete sets them all.
    pub touched: Vec<bool>,
}

impl Laying {
    pub fn over(table: &Table, row: Option<&Row>) -> Laying {
        Laying { values: row.map(|row| row.values.clone()), touched: vec![false; table.columns.len()] }
    }

    pub fn apply(&mut self, table: &Table, id: &RowId, write: &Write) {
        match write {
            Write::Insert { values, .. } => {
                let mut row: Vec<Value> = table
                    .columns
                    .iter()
                    .map(|column| column.affinity.apply(column.default.clone()))
                    .collect();
                for (index, part) in table.key_indexes().iter().zip(id.key.iter()) {
                    row[*index] = table.columns[*index].affinity.apply(part.clone());
                }
                for (index, operand) in by_index(table, values) {
                    row[index] =
                        table.columns[index].affinity.apply(plain(operand).cloned().unwrap_or_default());
                }
                self.values = Some(Some(row));
                self.touched.fill(true);
            }
            Write::Update { set, add, .. } => {
                self.update(table, set, |_, operand| plain(operand).cloned().unwrap_or_default());
                self.update(table, add, sum);
            }
            Write::Delete { .. } => {
                self.values = Some(None);
                self.touched.fill(true);
            }
        }
    }

    /// A change of key shows only once it has committed.
    fn update<T>(&mut self, table: &Table, changes: &Named<T>, new_value: impl Fn(&Value, &T) -> Value) {
        for (index, change) in
            by_index(table, changes).filter(|(index, _)| !table.key_indexes().contains(index))
        {
            self.touched[index] = true;
            if let Some(Some(row)) = &mut self.values {
                row[index] = table.columns[index].affinity.apply(new_value(&row[index], change));
            }
        }
    }

    pub fn row(&self, table: &Arc<Table>, id: &RowId) -> Option<Arc<Row>> {
        Some(Arc::new(Row::new(table.clone(), id.clone(), self.values.clone()?)))
    }
}

/// Leaves out columns that the table has lost since the write was queued.
fn by_index<'a, T>(table: &'a Table, named: &'a Named<T>) -> impl Iterator<Item = (usize, &'a T)> {
    named.0.iter().filter_map(|(name, value)| Some((table.column_index(name)?, value)))
}

/// SQLite's `+`.
fn sum(left: &Value, right: &Value) -> Value {
    let number = |value: &Value| match value {
        Value::Null | Value::Integer(_) | Value::Real(_) => value.clone(),
        _ => value.as_str().and_then(parse_number).unwrap_or(Value::Integer(0)),
    };
    let (left, right) = (number(left), number(right));
    let whole = left.as_i64().zip(right.as_i64()).and_then(|(left, right)| left.checked_add(right));
    let real =
        || left.as_f64().zip(right.as_f64()).map(|(left, right)| left + right).filter(|sum| !sum.is_nan());
    whole.map_or_else(|| real().into(), Value::Integer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pending_sum_is_the_one_that_sqlite_will_compute() {
        let db = rusqlite::Connection::open_in_memory().unwrap();
        let values = [
            Value::Null,
            1.into(),
            i64::MAX.into(),
            (-2.5).into(),
            "7".into(),
            "x".into(),
            f64::INFINITY.into(),
        ];
        for (left, right) in values.iter().flat_map(|left| values.iter().map(move |right| (left, right))) {
            let expected: Value = db.query_row("SELECT ? + ?", (left, right), |row| row.get(0)).unwrap();
            assert_eq!(sum(left, right), expected, "{left} + {right}");
        }
    }
}
