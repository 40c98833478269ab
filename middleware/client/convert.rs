//! Turns a row's values into the app's types, through serde.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::value::{Error as Mismatch, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use super::{Error, Result};
use crate::schema::{Row, Value};

/// A struct or a map takes the columns by name, a tuple by position, and a plain value the only one.
pub fn from_columns<'a, T: DeserializeOwned>(
    columns: impl Iterator<Item = (&'a str, &'a Value)>,
) -> Result<T> {
    T::deserialize(Columns { columns, current: None }).map_err(|error| {
        let wanted = std::any::type_name::<T>();
        Error::Invalid(format!("the row does not fit {wanted}: {error}; change the type, or read a Record"))
    })
}

pub fn from_row<T: DeserializeOwned>(row: &Row) -> Result<Option<T>> {
    let names = row.table.columns.iter().map(|column| column.name.as_str());
    row.values.as_ref().map(|values| from_columns(names.zip(values))).transpose()
}

struct Columns<'a, I> {
    columns: I,
    current: Option<(&'a str, &'a Value)>,
}

fn in_column<T>(name: &str, converted: Result<T, Mismatch>) -> Result<T, Mismatch> {
    converted.map_err(|error| de::Error::custom(format_args!("column {name:?}: {error}")))
}

impl<'a, I: Iterator<Item = (&'a str, &'a Value)>> Columns<'a, I> {
    fn only(mut self) -> Result<(&'a str, &'a Value), Mismatch> {
        let only = self.columns.next().filter(|_| self.columns.next().is_none());
        only.ok_or_else(|| de::Error::custom("a plain value needs a result of exactly one column"))
    }
}

macro_rules! from_only_column {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
            let (name, value) = self.only()?;
            in_column(name, One(value).$method(visitor))
        }
    )*};
}

impl<'de, 'a, I: Iterator<Item = (&'a str, &'a Value)>> Deserializer<'de> for Columns<'a, I> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_map(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_seq(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_seq(self)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        visitor.visit_seq(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let (column, value) = self.only()?;
        in_column(column, One(value).deserialize_enum(name, variants, visitor))
    }

    from_only_column! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_u8
        deserialize_u16 deserialize_u32 deserialize_u64 deserialize_f32 deserialize_f64 deserialize_char
        deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf deserialize_option
    }

    forward_to_deserialize_any! { unit_struct map struct identifier ignored_any }
}

impl<'de, 'a, I: Iterator<Item = (&'a str, &'a Value)>> de::MapAccess<'de> for Columns<'a, I> {
    type Error = Mismatch;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Mismatch> {
        self.current = self.columns.next();
        self.current.map(|(name, _)| seed.deserialize(name.into_deserializer())).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (name, value) = self.current.ok_or_else(|| de::Error::custom("a value without a column"))?;
        in_column(name, seed.deserialize(One(value)))
    }
}

impl<'de, 'a, I: Iterator<Item = (&'a str, &'a Value)>> de::SeqAccess<'de> for Columns<'a, I> {
    type Error = Mismatch;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Mismatch> {
        self.columns.next().map(|(name, value)| in_column(name, seed.deserialize(One(value)))).transpose()
    }
}

struct One<'a>(&'a Value);

impl One<'_> {
    fn bytes(&self) -> Option<&[u8]> {
        match self.0 {
            Value::Blob(bytes) | Value::RawText(bytes) => Some(bytes),
            Value::Text(text) => Some(text.as_bytes()),
            _ => None,
        }
    }
}

impl<'de> Deserializer<'de> for One<'_> {
    type Error = Mismatch;

    /// A type that takes anything gets bytes in their JSON form, which both `Value` and JSON can hold.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        let (form, bytes) = match self.0 {
            Value::Null => return visitor.visit_unit(),
            Value::Integer(integer) => return visitor.visit_i64(*integer),
            Value::Real(real) => return visitor.visit_f64(*real),
            Value::Text(text) => return visitor.visit_str(text),
            Value::RawText(bytes) => ("text", bytes),
            Value::Blob(bytes) => ("blob", bytes),
        };
        visitor.visit_map(MapDeserializer::new(std::iter::once((form, Base64(STANDARD.encode(bytes))))))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0 {
            Value::Integer(integer) => visitor.visit_bool(*integer != 0),
            _ => self.deserialize_any(visitor),
        }
    }

    /// PostgreSQL's `numeric` is held as its text.
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0.as_str().and_then(|text| text.parse().ok()) {
            Some(real) => visitor.visit_f64(real),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0 {
            Value::Blob(bytes) | Value::RawText(bytes) => visitor.visit_bytes(bytes),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.bytes() {
            Some(bytes) => visitor.visit_bytes(bytes),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.bytes() {
            Some(bytes) => SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Mismatch> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self.0.as_str() {
            Some(text) => visitor.visit_enum(text.into_deserializer()),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 char str unit unit_struct tuple_struct map struct identifier
    }
}

/// A text that can also be read as an `Option`, which serde's own string deserializer cannot.
struct Base64(String);

impl<'de> Deserializer<'de> for Base64 {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_string(self.0)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_some(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_, Mismatch> for Base64 {
    type Deserializer = Base64;

    fn into_deserializer(self) -> Base64 {
        self
    }
}

#[cfg(test)]
mod tests {
    use serde::{Deserialize, Serialize};

    use crate::client::Record;
    use crate::schema::Value;
    use crate::schema::value::tests::awkward_values;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Size {
        Large,
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Item {
        sold: bool,
        photo: Vec<u8>,
        note: Option<String>,
        price: f64,
        size: Size,
    }

    #[test]
    fn a_struct_round_trips_through_sqlite_values() {
        let item = Item { sold: true, photo: vec![0, 255], note: None, price: 2.0, size: Size::Large };
        let record = Record::from_fields(&item, |_| true).unwrap();
        assert_eq!((&record["sold"], &record["photo"]), (&Value::Integer(1), &Value::Blob(vec![0, 255])));
        assert_eq!(record.with("price", 2).with("unused", 1).parse::<Item>().unwrap(), item);
    }

    #[test]
    fn a_record_keeps_every_value() {
        let record: Record =
            awkward_values().into_iter().enumerate().map(|(n, v)| (n.to_string(), v)).collect();
        assert_eq!(record.parse::<Record>().unwrap(), record);
        assert_eq!(Record::from_fields(&record, |_| false).unwrap(), record);
    }

    #[test]
    fn tuples_go_by_position_and_plain_values_need_one_column() {
        let record = Record::new().with("a", 1).with("b", "x");
        assert_eq!(record.parse::<(i64, String)>().unwrap(), (1, "x".to_owned()));
        assert!(record.parse::<i64>().is_err());
        assert_eq!(Record::from([("sum", Value::Null)]).parse::<Option<i64>>().unwrap(), None);
        assert_eq!(Record::from([("size", "Large")]).parse::<Size>().unwrap(), Size::Large);
        for value in awkward_values().into_iter().chain(["good".into()]) {
            assert_eq!(Record::from([("text", value.clone())]).parse::<Value>().unwrap(), value);
        }
    }

    #[test]
    fn a_failed_conversion_names_the_column() {
        let error = Record::from([("sold", "maybe")]).parse::<Item>().unwrap_err();
        assert!(error.to_string().contains("column \"sold\""), "{error}");
        let error = Record::from_fields(serde_json::json!({"tags": ["a"]}), |_| true).unwrap_err();
        assert!(error.to_string().contains("column \"tags\""), "{error}");
    }
}
