//! One stored value, and its JSON form.

use std::fmt;
use std::hash::{Hash, Hasher};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rusqlite::types::{FromSql, FromSqlResult, ToSql, ToSqlOutput, ValueRef};
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde::ser::{SerializeMap, Serializer};
use serde::{Deserialize, Serialize};

/// A value as SQLite stores it. Two values are equal when their type and bits are.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Value {
    /// SQL's NULL.
    #[default]
    Null,
    /// A 64-bit integer.
    Integer(i64),
    /// A floating-point number.
    Real(f64),
    /// Text.
    Text(String),
    /// Text that is not valid UTF-8, which SQLite stores without complaint.
    RawText(Vec<u8>),
    /// Bytes.
    Blob(Vec<u8>),
}

impl Value {
    /// Whether this is SQL's NULL.
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    /// The integer, if this is one.
    pub fn as_i64(&self) -> Option<i64> {
        match self {
            Value::Integer(integer) => Some(*integer),
            _ => None,
        }
    }

    /// The number, if this is an integer or a real.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Value::Integer(integer) => Some(*integer as f64),
            Value::Real(real) => Some(*real),
            _ => None,
        }
    }

    /// The text, if this is valid text.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn from_text_bytes(bytes: Vec<u8>) -> Value {
        String::from_utf8(bytes).map_or_else(|error| Value::RawText(error.into_bytes()), Value::Text)
    }

    pub(crate) fn from_sqlite(value: ValueRef<'_>) -> Value {
        match value {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(integer) => Value::Integer(integer),
            ValueRef::Real(real) => Value::Real(real),
            ValueRef::Text(bytes) => Value::from_text_bytes(bytes.to_vec()),
            ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
        }
    }

    pub(crate) fn as_sqlite(&self) -> ValueRef<'_> {
        match self {
            Value::Null => ValueRef::Null,
            Value::Integer(integer) => ValueRef::Integer(*integer),
            Value::Real(real) => ValueRef::Real(*real),
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
            Value::RawText(bytes) => ValueRef::Text(bytes),
            Value::Blob(bytes) => ValueRef::Blob(bytes),
        }
    }

    /// What the value takes in memory, for byte budgets.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Value>()
            + match self {
                Value::Text(text) => text.len(),
                Value::RawText(bytes) | Value::Blob(bytes) => bytes.len(),
                _ => 0,
            }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::Real(left), Value::Real(right)) => left.to_bits() == right.to_bits(),
            _ => self.as_sqlite() == other.as_sqlite(),
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.as_sqlite() {
            ValueRef::Null => state.write_u8(0),
            ValueRef::Integer(integer) => state.write_i64(integer),
            ValueRef::Real(real) => state.write_u64(real.to_bits()),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.hash(state),
        }
    }
}

/// Shows the value as JSON, so that text in a message or a log stays quoted and escaped.
impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

#[doc(hidden)]
impl ToSql for Value {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(self.as_sqlite()))
    }
}

#[doc(hidden)]
impl FromSql for Value {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Value> {
        Ok(Value::from_sqlite(value))
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            fn from(source: $source) -> Value {
                Value::$variant(source.into())
            }
        }
    )*};
}
value_from!(i64 => Integer, i32 => Integer, u32 => Integer, bool => Integer, f64 => Real);
value_from!(String => Text, &str => Text, &String => Text, Vec<u8> => Blob, &[u8] => Blob);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(option: Option<T>) -> Value {
        option.map_or(Value::Null, Into::into)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (form, text) = match self {
            Value::Null => return serializer.serialize_unit(),
            Value::Integer(integer) => return serializer.serialize_i64(*integer),
            Value::Real(real) if real.is_finite() => return serializer.serialize_f64(*real),
            Value::Text(text) => return serializer.serialize_str(text),
            Value::Real(real) => ("real", real.to_string()),
            Value::RawText(bytes) => ("text", STANDARD.encode(bytes)),
            Value::Blob(bytes) => ("blob", STANDARD.encode(bytes)),
        };
        let mut map = serializer.serialize_map(Some(1))?;
        map.serialize_entry(form, &text)?;
        map.end()
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        match Operand::deserialize(deserializer)? {
            Operand::Value(value) => Ok(value),
            Operand::KeyOf(_) => Err(de::Error::custom("key_of can be used only inside a commit")),
        }
    }
}

/// The key that the origin gave to an insert, named by its `as`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct KeyOf {
    pub key_of: String,
    /// With `seq`, names an earlier transaction. Without them, the insert is in this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
}

/// A value in a commit, which may stand for a key that the origin has yet to choose.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
pub enum Operand {
    Value(Value),
    KeyOf(KeyOf),
}

impl<'de> Deserialize<'de> for Operand {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Operand, D::Error> {
        // Unlike `deserialize_any`, this tells a row of the replica that one value is wanted, not its columns.
        deserializer.deserialize_option(OperandVisitor)
    }
}

struct OperandVisitor;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Boxed {
    blob: Option<String>,
    text: Option<String>,
    real: Option<String>,
    key_of: Option<String>,
    client: Option<String>,
    seq: Option<u64>,
}

impl<'de> Visitor<'de> for OperandVisitor {
    type Value = Operand;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("null, a number, a string or {\"blob\": \"<base64>\"}")
    }

    fn visit_unit<E>(self) -> Result<Operand, E> {
        Ok(Operand::Value(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Operand, E> {
        Ok(Operand::Value(Value::Null))
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Operand, D::Error> {
        deserializer.deserialize_any(self)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Operand, E> {
        Ok(Operand::Value(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Operand, E> {
        Ok(Operand::Value(value.into()))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Operand, E> {
        let too_large = |_| E::custom(format!("{value} does not fit a 64-bit integer; send it as a string"));
        self.visit_i64(i64::try_from(value).map_err(too_large)?)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Operand, E> {
        Ok(Operand::Value(value.into()))
    }

    fn visit_str<E>(self, value: &str) -> Result<Operand, E> {
        Ok(Operand::Value(value.into()))
    }

    fn visit_string<E>(self, value: String) -> Result<Operand, E> {
        Ok(Operand::Value(value.into()))
    }

    fn visit_bytes<E>(self, value: &[u8]) -> Result<Operand, E> {
        Ok(Operand::Value(value.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Operand, A::Error> {
        let boxed = Boxed::deserialize(de::value::MapAccessDeserializer::new(map))?;
        let decode = |text: String| {
            STANDARD.decode(text).map_err(|error| de::Error::custom(format!("not valid base64: {error}")))
        };
        let value = match (boxed.blob, boxed.text, boxed.real, boxed.key_of) {
            (Some(blob), None, None, None) => Value::Blob(decode(blob)?),
            (None, Some(text), None, None) => Value::from_text_bytes(decode(text)?),
            (None, None, Some(real), None) => Value::Real(real.parse().map_err(de::Error::custom)?),
            (None, None, None, Some(key_of)) if boxed.client.is_some() == boxed.seq.is_some() => {
                return Ok(Operand::KeyOf(KeyOf { key_of, client: boxed.client, seq: boxed.seq }));
            }
            _ => return Err(de::Error::custom("an object value has one of blob, text, real and key_of")),
        };
        Ok(Operand::Value(value))
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn awkward_values() -> Vec<Value> {
        let integers = [0, -1, i64::MAX, i64::MIN, (1 << 53) + 1].map(Value::Integer);
        let reals = [1.0, -0.0, 0.1, 1e300, 5e-324, f64::INFINITY, f64::NEG_INFINITY].map(Value::Real);
        let texts = ["", "a\0b", "\"quoted\" / ..", "naïve 🙂"].map(Value::from);
        let rest = [Value::Null, Value::RawText(vec![0xff, 0]), Value::Blob(vec![]), Value::Blob(vec![1, 2])];
        [&integers[..], &reals, &texts, &rest].concat()
    }

    #[test]
    fn every_value_round_trips_through_json() {
        for value in awkward_values() {
            assert_eq!(serde_json::from_str::<Value>(&value.to_string()).unwrap(), value);
        }
        assert_eq!(Value::Real(1.0).to_string(), "1.0");
    }

    #[test]
    fn what_is_not_a_value_is_refused() {
        for json in ["[1]", "{}", r#"{"blob": "!"}"#, r#"{"key_of": "a"}"#, "9223372036854775808"] {
            assert!(serde_json::from_str::<Value>(json).is_err(), "{json}");
        }
    }
}
