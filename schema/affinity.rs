//! How SQLite converts and compares the values of a column.

use std::borrow::Cow;
use std::cmp::Ordering;

use rusqlite::Connection;
use rusqlite::types::{FromSql, ToSql, ValueRef};
use serde::{Deserialize, Serialize};

use super::Value;

/// SQLite's affinity: the type that a column prefers for its values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Affinity {
    Integer,
    Real,
    Numeric,
    Text,
    #[default]
    Blob,
}

/// How text is compared, as in SQLite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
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

    pub fn is_numeric(self) -> bool {
        matches!(self, Affinity::Integer | Affinity::Real | Affinity::Numeric)
    }

    /// The value as a column of this affinity would store it.
    pub fn apply(self, value: Value) -> Value {
        match (self, self.convert(&value).unwrap_or(value)) {
            (Affinity::Real, Value::Integer(integer)) => Value::Real(integer as f64),
            // SQLite stores a whole real as an integer, so a zero loses its sign.
            (Affinity::Real, Value::Real(0.0)) => Value::Real(0.0),
            (Affinity::Integer | Affinity::Numeric, value) => whole_as_integer(value),
            (_, value) => value,
        }
    }

    /// The value as a comparison with such a column sees it. Unlike storing, this never rounds an integer.
    pub fn for_comparison(self, value: &Value) -> Cow<'_, Value> {
        self.convert(value).map_or(Cow::Borrowed(value), Cow::Owned)
    }

    /// Turns text into a number or a number into text, where this affinity does.
    fn convert(self, value: &Value) -> Option<Value> {
        match (self, value.as_sqlite()) {
            (Affinity::Text, ValueRef::Integer(integer)) => Some(Value::Text(integer.to_string())),
            (Affinity::Text, ValueRef::Real(real)) => Some(Value::Text(real_to_text(real))),
            (_, ValueRef::Text(bytes)) if self.is_numeric() => parse_number(bytes),
            _ => None,
        }
    }
}

impl Collation {
    pub fn name(self) -> &'static str {
        match self {
            Collation::Binary => "BINARY",
            Collation::Nocase => "NOCASE",
            Collation::Rtrim => "RTRIM",
        }
    }

    /// One spelling for all the texts that compare equal.
    pub fn fold(self, value: Value) -> Value {
        match value.as_sqlite() {
            ValueRef::Text(bytes) if self != Collation::Binary => {
                Value::from_text_bytes(self.fold_bytes(bytes).into_owned())
            }
            _ => value,
        }
    }

    fn fold_bytes(self, bytes: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Collation::Binary => bytes.into(),
            Collation::Rtrim => {
                bytes[..bytes.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)].into()
            }
            Collation::Nocase => {
                // After a NUL, only the length counts.
                let mut folded = before_nul(bytes).to_ascii_lowercase();
                folded.resize(bytes.len(), 0);
                folded.into()
            }
        }
    }

    /// SQLite's order: NULL, numbers, text, blobs. NaN, which only PostgreSQL stores, is the last number.
    pub fn compare(self, left: &Value, right: &Value) -> Ordering {
        use ValueRef::{Blob, Integer, Null, Real, Text};
        let class = |value| match value {
            Null => 0,
            Integer(_) | Real(_) => 1,
            Text(_) => 2,
            Blob(_) => 3,
        };
        match (left.as_sqlite(), right.as_sqlite()) {
            (Integer(left), Integer(right)) => left.cmp(&right),
            (Real(left), Real(right)) => {
                left.partial_cmp(&right).unwrap_or(left.is_nan().cmp(&right.is_nan()))
            }
            (Integer(left), Real(right)) => compare_exactly(left, right),
            (Real(left), Integer(right)) => compare_exactly(right, left).reverse(),
            (Text(left), Text(right)) => self.fold_bytes(left).cmp(&self.fold_bytes(right)),
            (Blob(left), Blob(right)) => left.cmp(right),
            (left, right) => class(left).cmp(&class(right)),
        }
    }
}

/// Rounding the integer can only make a false tie, which the wider type then breaks.
fn compare_exactly(integer: i64, real: f64) -> Ordering {
    let rounded = (integer as f64).partial_cmp(&real).unwrap_or(Ordering::Less);
    rounded.then_with(|| i128::from(integer).cmp(&(real as i128)))
}

/// As much of a text as SQLite's C-string routines see.
pub fn before_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// The number that SQLite reads in a text, if the whole text is one.
pub fn parse_number(text: impl AsRef<[u8]>) -> Option<Value> {
    let bytes = text.as_ref();
    let seen = before_nul(bytes);
    let text = str::from_utf8(seen).ok()?.trim_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    if !text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte)) {
        return None;
    }
    match text.parse() {
        // SQLite's integer reader stops short at a NUL, so such a text is read as a real.
        Ok(integer) if seen.len() == bytes.len() => Some(Value::Integer(integer)),
        _ => {
            let nearest: f64 = text.parse().ok()?;
            Some(Value::Real(ask_sqlite("SELECT CAST(?1 AS REAL)", &text).unwrap_or(nearest)))
        }
    }
}

fn real_to_text(real: f64) -> String {
    ask_sqlite("SELECT CAST(?1 AS TEXT)", &real).unwrap_or_else(|| real.to_string())
}

/// SQLite rounds between decimal and binary in its own way, which changes between its releases. So the
/// bundled library does those conversions itself, in memory.
fn ask_sqlite<T: FromSql>(sql: &str, argument: &dyn ToSql) -> Option<T> {
    thread_local!(static CONVERTER: Option<Connection> = Connection::open_in_memory().ok());
    let ask = |converter: &Option<Connection>| {
        converter.as_ref()?.prepare_cached(sql).ok()?.query_row([argument], |row| row.get(0)).ok()
    };
    CONVERTER.try_with(ask).ok().flatten()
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
