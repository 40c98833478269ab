//! How SQLite converts and compares the values of a column.

use serde::{Deserialize, Serialize};

use super::Value;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Affinity {
    Integer,
    Real,
    Numeric,
    Text,
    #[default]
    Blob,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Collation {
    #[default]
    Binary,
    Nocase,
    Rtrim,
}

impl Affinity {
    /// SQLite's rules for a declared type.
    pub fn of(declared: &str) -> Affinity {
        let declared = declared.to_ascii_uppercase();
        let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
        match () {
            () if has(&["INT"]) => Affinity::Integer,
            () if has(&["CHAR", "CLOB", "TEXT"]) => Affinity::Text,
            () if declared.is_empty() || has(&["BLOB"]) => Affinity::Blob,
            () if has(&["REAL", "FLOA", "DOUB"]) => Affinity::Real,
            () => Affinity::Numeric,
        }
    }

    /// The value as a column of this affinity would store it.
    pub fn apply(self, value: Value) -> Value {
        match (self, value) {
            (Affinity::Blob, value) => value,
            (Affinity::Text, Value::Integer(integer)) => Value::Text(integer.to_string()),
            (Affinity::Text, Value::Real(real)) => Value::Text(format!("{real:?}")),
            (Affinity::Text, value) => value,
            (_, Value::Text(text)) => {
                parse_number(&text).map_or(Value::Text(text), |number| self.apply(number))
            }
            (Affinity::Real, Value::Integer(integer)) => Value::Real(integer as f64),
            (Affinity::Real, value) => value,
            (_, value) => whole_as_integer(value),
        }
    }
}

impl Collation {
    /// One spelling for all the texts that compare equal.
    pub fn fold(self, value: Value) -> Value {
        let mut bytes = match (self, value) {
            (Collation::Binary, value) => return value,
            (_, Value::Text(text)) => text.into_bytes(),
            (_, Value::RawText(bytes)) => bytes,
            (_, value) => return value,
        };
        if self == Collation::Nocase {
            bytes.make_ascii_lowercase();
        } else {
            bytes.truncate(bytes.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1));
        }
        Value::from_text_bytes(bytes)
    }
}

/// The number that SQLite reads in a text, if the whole text is one.
pub fn parse_number(text: &str) -> Option<Value> {
    let text = text.trim_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    if !text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte)) {
        return None;
    }
    text.parse().map(Value::Integer).or_else(|_| text.parse().map(Value::Real)).ok()
}

/// Turns a real with no fraction into the integer that it equals.
pub fn whole_as_integer(value: Value) -> Value {
    match value {
        Value::Real(real) if real.fract() == 0.0 && real.abs() < i64::MAX as f64 => {
            Value::Integer(real as i64)
        }
        value => value,
    }
}
