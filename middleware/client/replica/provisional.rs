//! Provisional keys: what stands for a key that the origin has yet to choose.
//!
//! They are integers from a range that no real data is likely to use, so an app can put one wherever a key
//! goes, and the SDK knows it again there. On the wire each becomes a `key_of`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Replica;
use super::file::select;
use crate::client::{Error, Result};
use crate::schema::message::TransactionId;
use crate::schema::value::KeyOf;
use crate::schema::{RowId, Value};

/// Small enough for JavaScript and for a real to hold exactly.
const FIRST: i64 = -4_321_000_000_000_000;
const COUNT: i64 = 1 << 36;

/// Hands out the numbers of provisional keys.
#[derive(Clone, Debug)]
pub struct Numbers(Arc<AtomicU64>);

impl Numbers {
    pub(super) fn after(last: u64) -> Numbers {
        Numbers(Arc::new(last.into()))
    }

    pub fn next(&self) -> u64 {
        self.0.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn last(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub fn value_of(number: u64) -> Value {
    Value::Integer(FIRST + number as i64)
}

/// A column's affinity may have turned the integer into a text or a real.
pub fn number_of(value: &Value) -> Option<u64> {
    let integer = match value {
        Value::Integer(integer) => *integer,
        Value::Real(real) if real.fract() == 0.0 => *real as i64,
        Value::Text(text) if text.starts_with("-432") => text.parse().ok()?,
        _ => return None,
    };
    (FIRST..FIRST + COUNT).contains(&integer).then(|| (integer - FIRST) as u64)
}

pub fn is_in(key: &[Value]) -> bool {
    key.iter().any(|part| number_of(part).is_some())
}

pub enum Meaning {
    Real(Value),
    /// The insert has not committed, and if it was rejected, never will.
    Awaited(KeyOf),
}

impl Replica {
    pub(super) fn meaning(&self, number: u64) -> Result<Option<Meaning>> {
        let sql = "SELECT client, seq, name, real FROM _hotcell_keys WHERE number = ?";
        let found = select::<(String, i64, String, Value)>(&self.db, sql, [number as i64])?.pop();
        Ok(found.map(|(client, seq, key_of, real)| match real {
            Value::Null => Meaning::Awaited(KeyOf { key_of, client: Some(client), seq: Some(seq as u64) }),
            real => Meaning::Real(real),
        }))
    }

    /// The provisional key of an earlier transaction's insert.
    pub(super) fn number_for(&self, id: &TransactionId, name: &str) -> Option<u64> {
        let entry = self.state.outbox.entries.get(self.state.outbox.numbers.get(id)?)?;
        entry.provisional.iter().find(|(write, _)| entry.name_of(*write) == name).map(|(_, number)| *number)
    }

    pub fn swap_in_real_keys<'a>(&self, values: impl Iterator<Item = &'a mut Value>) -> Result<()> {
        for value in values {
            if let Some(Meaning::Real(real)) =
                number_of(value).map(|number| self.meaning(number)).transpose()?.flatten()
            {
                *value = real;
            }
        }
        Ok(())
    }

    /// Names a row as the replica does: canonically, and by its real key once that is known.
    pub fn resolve(&self, table: &str, key: &[Value]) -> Result<RowId> {
        let mut key = key.to_vec();
        self.swap_in_real_keys(key.iter_mut())?;
        Ok(self.schema()?.catalog.row_id(table, &key)?)
    }

    pub(super) fn require_known(&self, number: u64) -> Result<()> {
        let unknown = "a provisional key is from a transaction that was abandoned, or is long past; read the row for its key";
        self.meaning(number)?.map(drop).ok_or_else(|| Error::Invalid(unknown.into()))
    }
}
