//! PostgreSQL's types as a replica's values, and back.

use std::fmt::Write;

use crate::schema::Value;
use crate::schema::affinity::{Affinity, Collation, whole_as_integer};
use crate::schema::table::Comparison;

/// The types that are treated alike. A domain is its base type's kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Boolean,
    Single,
    Double,
    Numeric,
    Text,
    Padded,
    Caseless,
    Uuid,
    Bytes,
    Time,
    Other,
}

impl Kind {
    pub fn of(oid: u32, name: &str) -> Kind {
        match oid {
            20 | 21 | 23 => Kind::Integer,
            16 => Kind::Boolean,
            700 => Kind::Single,
            701 => Kind::Double,
            1700 => Kind::Numeric,
            25 | 1043 => Kind::Text,
            1042 => Kind::Padded,
            2950 => Kind::Uuid,
            17 => Kind::Bytes,
            1082 | 1083 | 1114 | 1184 | 1266 => Kind::Time,
            _ if name.ends_with(".citext") => Kind::Caseless,
            _ => Kind::Other,
        }
    }

    /// An affinity that stores every value of [`Kind::decode`] unaltered.
    pub fn affinity(self) -> Affinity {
        match self {
            Kind::Integer | Kind::Boolean => Affinity::Integer,
            Kind::Single | Kind::Double => Affinity::Real,
            Kind::Bytes => Affinity::Blob,
            _ => Affinity::Text,
        }
    }

    /// Makes one key of spellings that PostgreSQL holds equal.
    pub fn collation(self) -> Collation {
        match self {
            Kind::Uuid | Kind::Caseless => Collation::Nocase,
            Kind::Padded => Collation::Rtrim,
            _ => Collation::Binary,
        }
    }

    /// `deterministic` and `bytewise` describe a text column's collation.
    pub fn comparison(self, deterministic: bool, bytewise: bool) -> Comparison {
        match self {
            Kind::Integer | Kind::Boolean | Kind::Double | Kind::Uuid | Kind::Bytes => Comparison::Ordered,
            Kind::Text if bytewise => Comparison::Ordered,
            Kind::Text if deterministic => Comparison::Equality,
            _ => Comparison::Opaque,
        }
    }

    /// Reads PostgreSQL's text. SQLite would turn NaN into NULL and drop the sign of a zero, and with them
    /// the row's tag, so NaN stays text (which sorts after all numbers, as NaN does) and zero has no sign.
    pub fn decode(self, text: &str) -> Value {
        let value = match self {
            Kind::Integer => text.parse().ok().map(Value::Integer),
            Kind::Boolean => Some(Value::from(text == "t")),
            Kind::Single | Kind::Double => {
                text.parse().ok().filter(|real: &f64| !real.is_nan()).map(|real| Value::Real(real + 0.0))
            }
            Kind::Bytes => unhex(text).map(Value::Blob),
            _ => None,
        };
        value.unwrap_or_else(|| text.into())
    }

    /// The value as an untyped SQL literal, or why no column of this kind can hold it.
    pub fn literal(self, value: &Value) -> Result<String, &'static str> {
        match (self, value) {
            (_, Value::Null) => Ok("NULL".into()),
            (Kind::Bytes, Value::Blob(bytes) | Value::RawText(bytes)) => Ok(bytes_literal(bytes)),
            (Kind::Bytes, Value::Text(text)) => Ok(bytes_literal(text.as_bytes())),
            (Kind::Bytes, _) => Err("a number, since it is a bytea"),
            (_, Value::Blob(_)) => Err("a blob, since it is no bytea"),
            (_, Value::RawText(_)) => Err("text that is not valid UTF-8"),
            (_, Value::Text(text)) if text.contains('\0') => Err("text with a NUL in it"),
            (_, Value::Text(text)) => Ok(text_literal(text)),
            (_, Value::Integer(integer)) => Ok(format!("'{integer}'")),
            (_, Value::Real(real)) => Ok(match (self, whole_as_integer(value.clone())) {
                (Kind::Integer | Kind::Boolean, Value::Integer(integer)) => format!("'{integer}'"),
                _ if real.is_infinite() => format!("'{}Infinity'", if *real < 0.0 { "-" } else { "" }),
                _ => format!("'{real:?}'"),
            }),
        }
    }
}

/// Every connection pins `standard_conforming_strings` and UTF-8, so only the quote is special.
pub fn text_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn bytes_literal(bytes: &[u8]) -> String {
    let mut literal = String::with_capacity(2 * bytes.len() + 4) + "'\\x";
    bytes.iter().for_each(|byte| _ = write!(literal, "{byte:02x}"));
    literal + "'"
}

pub fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let byte = |pair: &[u8]| Some((digit(&pair[0])? << 4 | digit(pair.get(1)?)?) as u8);
    text.strip_prefix("\\x")?.as_bytes().chunks(2).map(byte).collect()
}
