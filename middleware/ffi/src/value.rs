//! Values, keys and rows. bindgen.toml maps them to each language's own types.

use hotcell::Record;

use crate::error::{RawError, Result};

/// What a column holds.
#[derive(uniffi::Enum)]
pub enum SqlValue {
    Null,
    Integer(i64),
    Real(f64),
    Text(String),
    /// Text that is not valid UTF-8, which SQLite allows.
    RawText(Vec<u8>),
    Blob(Vec<u8>),
}

#[derive(Debug)]
pub struct Value(pub hotcell::Value);

uniffi::custom_type!(Value, SqlValue, {
    lower: |value| match value.0 {
        hotcell::Value::Null => SqlValue::Null,
        hotcell::Value::Integer(integer) => SqlValue::Integer(integer),
        hotcell::Value::Real(real) => SqlValue::Real(real),
        hotcell::Value::Text(text) => SqlValue::Text(text),
        hotcell::Value::RawText(bytes) => SqlValue::RawText(bytes),
        hotcell::Value::Blob(bytes) => SqlValue::Blob(bytes),
        newer => SqlValue::Text(newer.to_string()),
    },
    try_lift: |value| Ok(Value(match value {
        SqlValue::Null => hotcell::Value::Null,
        SqlValue::Integer(integer) => hotcell::Value::Integer(integer),
        SqlValue::Real(real) => hotcell::Value::Real(real),
        SqlValue::Text(text) => hotcell::Value::Text(text),
        SqlValue::RawText(bytes) => hotcell::Value::RawText(bytes),
        SqlValue::Blob(bytes) => hotcell::Value::Blob(bytes),
    })),
});

impl From<Value> for hotcell::Value {
    fn from(value: Value) -> hotcell::Value {
        value.0
    }
}

#[derive(Debug)]
pub struct Key(pub hotcell::Key);

uniffi::custom_type!(Key, Vec<Value>, {
    lower: |key| key.0.iter().cloned().map(Value).collect(),
    try_lift: |parts| Ok(Key(parts.into_iter().map(|part| part.0).collect())),
});

impl From<Key> for hotcell::Key {
    fn from(key: Key) -> hotcell::Key {
        key.0
    }
}

#[derive(uniffi::Record)]
pub struct RawField {
    column: String,
    value: Value,
}

/// Crosses as a list, because UniFFI's maps lose the order of the columns.
#[derive(Debug)]
pub struct Values(pub Record);

uniffi::custom_type!(Values, Vec<RawField>, {
    lower: |values| values.0.into_iter().map(|(column, value)| RawField { column, value: Value(value) }).collect(),
    try_lift: |fields| Ok(Values(fields.into_iter().map(|field| (field.column, field.value)).collect())),
});

/// Counts cross as signed numbers, which is what the three languages count with.
pub fn signed(count: u64) -> i64 {
    count.cast_signed()
}

pub fn unsigned<T: TryFrom<i64>>(name: &str, count: i64) -> Result<T> {
    T::try_from(count)
        .map_err(|_| RawError::invalid(format!("{name} cannot be {count}; give a positive number")))
}
