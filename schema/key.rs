//! Primary keys, and the names of rows.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::{SmallVec, smallvec};

use super::Value;

/// A row's primary key: a value per key column. Made from one value, a tuple, an array or a vector.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(SmallVec<[Value; 1]>);

impl Key {
    pub(crate) fn bytes(&self) -> usize {
        self.iter().map(Value::bytes).sum()
    }
}

impl Deref for Key {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.0
    }
}

impl FromIterator<Value> for Key {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Key {
        Key(values.into_iter().collect())
    }
}

macro_rules! key_from_one {
    ($($source:ty),*) => {$(
        impl From<$source> for Key {
            fn from(source: $source) -> Key {
                Key(smallvec![source.into()])
            }
        }
    )*};
}
key_from_one!(Value, i64, i32, u32, f64, String, &str, &String);

impl From<&Key> for Key {
    fn from(key: &Key) -> Key {
        key.clone()
    }
}

impl From<Vec<Value>> for Key {
    fn from(values: Vec<Value>) -> Key {
        values.into_iter().collect()
    }
}

impl<T: Into<Value>, const N: usize> From<[T; N]> for Key {
    fn from(values: [T; N]) -> Key {
        values.into_iter().map(Into::into).collect()
    }
}

impl<A: Into<Value>, B: Into<Value>> From<(A, B)> for Key {
    fn from((a, b): (A, B)) -> Key {
        [a.into(), b.into()].into()
    }
}

impl<A: Into<Value>, B: Into<Value>, C: Into<Value>> From<(A, B, C)> for Key {
    fn from((a, b, c): (A, B, C)) -> Key {
        [a.into(), b.into(), c.into()].into()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.as_slice().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
        Vec::<Value>::deserialize(deserializer).map(Key::from)
    }
}

/// Names one row.
// Make it with `Table::row_id`, so that equal keys are one key; one from the wire, with `Catalog::row_id`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct RowId {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
}

impl RowId {
    pub fn bytes(&self) -> usize {
        size_of::<Arc<str>>() + self.key.bytes()
    }

    /// The row's place in reports. Neighbouring integer keys are neighbours, so that blocks mean something.
    pub fn locus(&self) -> u64 {
        let within_table = match *self.key {
            [Value::Integer(integer)] => integer as u64,
            _ => super::tag::hash_key(&self.key),
        };
        table_locus(&self.table).wrapping_add(within_table)
    }
}

/// How reports name a table.
pub fn table_locus(name: &str) -> u64 {
    super::tag::hash_bytes(name.as_bytes())
}

impl fmt::Display for RowId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.table.escape_debug(), self.key)
    }
}
