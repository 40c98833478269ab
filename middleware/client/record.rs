//! A row of any table, for apps that have no type for it.

use std::ops::Index;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Error, Result, convert};
use crate::schema::{self, Named, Value};

/// Columns and their values, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Record(Named<Value>);

impl Record {
    /// A record with no columns.
    pub fn new() -> Record {
        Record::default()
    }

    /// The record with this column set.
    pub fn with(mut self, column: impl Into<String>, value: impl Into<Value>) -> Record {
        let (column, value) = (column.into(), value.into());
        match self.0.0.iter_mut().find(|(name, _)| *name == column) {
            Some((_, old)) => *old = value,
            None => self.0.0.push((column, value)),
        }
        self
    }

    /// The value of a column, if the record has it.
    pub fn get(&self, column: &str) -> Option<&Value> {
        self.0.get(column)
    }

    /// The columns and their values.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// Converts the record as a read would.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        convert::from_columns(self.iter())
    }

    pub(super) fn of(row: &schema::Row) -> Option<Record> {
        let names = row.table.columns.iter().map(|column| column.name.clone());
        Some(names.zip(row.values.as_ref()?.iter().cloned()).collect())
    }

    /// The fields of a struct or the entries of a map. Serde gives bytes as an array, just as it gives a key or a
    /// list, so `takes_bytes` says for which columns an array is a blob.
    pub(super) fn from_fields(fields: impl Serialize, takes_bytes: impl Fn(&str) -> bool) -> Result<Record> {
        let json = serde_json::to_value(fields)
            .map_err(|error| Error::Invalid(format!("the values cannot be stored: {error}")))?;
        let serde_json::Value::Object(fields) = json else {
            return Err(Error::Invalid("values go by their columns' names; pass a struct or a map".into()));
        };
        let column = |(name, json): (String, serde_json::Value)| {
            let value = match json {
                serde_json::Value::Array(_) if !takes_bytes(&name) => {
                    return Err(Error::Invalid(format!(
                        "column {name:?} cannot store an array; give one part of a key as key[0], a list as text, \
                         and bytes as Value::Blob"
                    )));
                }
                serde_json::Value::Array(_) => serde_json::from_value(json).map(Value::Blob),
                _ => serde_json::from_value(json),
            };
            match value {
                Ok(value) => Ok((name, value)),
                Err(error) => {
                    Err(Error::Invalid(format!("column {name:?} cannot store that value: {error}")))
                }
            }
        };
        fields.into_iter().map(column).collect()
    }
}

/// Panics if the record has no such column.
impl Index<&str> for Record {
    type Output = Value;

    fn index(&self, column: &str) -> &Value {
        self.get(column).unwrap_or_else(|| panic!("the record has no column {column:?}"))
    }
}

impl IntoIterator for Record {
    type Item = (String, Value);
    type IntoIter = std::vec::IntoIter<(String, Value)>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.0.into_iter()
    }
}

impl<C: Into<String>, V: Into<Value>> FromIterator<(C, V)> for Record {
    fn from_iter<I: IntoIterator<Item = (C, V)>>(columns: I) -> Record {
        Record(Named(columns.into_iter().map(|(name, value)| (name.into(), value.into())).collect()))
    }
}

impl<C: Into<String>, V: Into<Value>, const N: usize> From<[(C, V); N]> for Record {
    fn from(columns: [(C, V); N]) -> Record {
        columns.into_iter().collect()
    }
}
