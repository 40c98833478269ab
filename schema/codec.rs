//! The compact binary forms of values, keys and tags. Tags hash these bytes, so they never change.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rusqlite::types::ValueRef;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Code, Key, Problem, Value};

const NULL: u8 = 0;
const INTEGER: u8 = 1;
const REAL: u8 = 2;
const TEXT: u8 = 3;
const BLOB: u8 = 4;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the binary data is cut short or malformed; check for a proxy that rewrites bodies")]
pub struct Malformed;

impl From<Malformed> for Problem {
    fn from(error: Malformed) -> Problem {
        Problem::new(Code::BadRequest, error.to_string())
    }
}

pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_varint(out, ((number << 1) ^ (number >> 63)) as u64);
}

/// JSON has one spelling for all NaNs, so a tag would not survive it if they differed here.
fn one_nan(real: f64) -> f64 {
    if real.is_nan() { f64::NAN } else { real }
}

pub fn put_value(out: &mut Vec<u8>, value: &Value) {
    let (kind, bytes) = match value.as_sqlite() {
        ValueRef::Null => return out.push(NULL),
        ValueRef::Integer(integer) => {
            out.push(INTEGER);
            return put_signed(out, integer);
        }
        ValueRef::Real(real) => {
            out.push(REAL);
            return out.extend(one_nan(real).to_le_bytes());
        }
        ValueRef::Text(bytes) => (TEXT, bytes),
        ValueRef::Blob(bytes) => (BLOB, bytes),
    };
    out.push(kind);
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

pub fn encode_values(values: &[Value]) -> Vec<u8> {
    let mut out = Vec::new();
    values.iter().for_each(|value| put_value(&mut out, value));
    out
}

pub fn decode_values(bytes: &[u8]) -> Result<Vec<Value>, Malformed> {
    let (mut reader, mut values) = (Reader(bytes), Vec::new());
    while !reader.0.is_empty() {
        values.push(reader.value()?);
    }
    Ok(values)
}

/// The bytes that are still to be read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: u64) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..usize::try_from(count).map_err(|_| Malformed)?).ok_or(Malformed)
    }

    pub fn varint(&mut self) -> Result<u64, Malformed> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Malformed)
    }

    fn signed(&mut self) -> Result<i64, Malformed> {
        self.varint().map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
    }

    /// The next value, borrowed, so that it can be bound to a statement without a copy.
    pub fn value_ref(&mut self) -> Result<ValueRef<'a>, Malformed> {
        Ok(match self.take(1)?[0] {
            NULL => ValueRef::Null,
            INTEGER => ValueRef::Integer(self.signed()?),
            REAL => {
                ValueRef::Real(one_nan(f64::from_le_bytes(self.take(8)?.try_into().map_err(|_| Malformed)?)))
            }
            TEXT => ValueRef::Text(self.varint().and_then(|length| self.take(length))?),
            BLOB => ValueRef::Blob(self.varint().and_then(|length| self.take(length))?),
            _ => return Err(Malformed),
        })
    }

    pub fn value(&mut self) -> Result<Value, Malformed> {
        self.value_ref().map(Value::from_sqlite)
    }
}

/// Bytes inside JSON, as base64.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packed(pub Vec<u8>);

impl Packed {
    /// Keys of one table, in the order given. Sorted integer keys take a byte or two each.
    pub fn from_keys<'a>(keys: impl IntoIterator<Item = &'a Key> + Clone) -> Packed {
        let integers = keys.clone().into_iter().all(|key| matches!(**key, [Value::Integer(_)]));
        let (mut out, mut previous) = (vec![u8::from(integers)], 0);
        for value in keys.into_iter().flat_map(|key| key.iter()) {
            match value {
                Value::Integer(integer) if integers => {
                    put_signed(&mut out, integer.wrapping_sub(std::mem::replace(&mut previous, *integer)));
                }
                _ => put_value(&mut out, value),
            }
        }
        Packed(out)
    }

    /// Reads keys of `width` columns each, and refuses more than `limit` of them.
    pub fn to_keys(&self, width: usize, limit: usize) -> Result<Vec<Key>, Problem> {
        let mut reader = Reader(&self.0);
        let integers = reader.take(1)? == [1];
        if integers && width != 1 && !reader.0.is_empty() {
            return Err(Malformed.into());
        }
        let (mut keys, mut previous) = (Vec::new(), 0i64);
        while !reader.0.is_empty() {
            if keys.len() == limit {
                return Err(Problem::too_large("keys in one request", limit));
            }
            keys.push(if integers {
                previous = previous.wrapping_add(reader.signed()?);
                previous.into()
            } else {
                (0..width).map(|_| reader.value()).collect::<Result<Key, _>>()?
            });
        }
        Ok(keys)
    }

    /// How many keys there are at the least, whatever their width.
    #[cfg(feature = "station")]
    pub fn fewest_keys(&self) -> usize {
        match self.0.split_first() {
            Some((1, integers)) => integers.iter().filter(|byte| **byte < 0x80).count(),
            _ => usize::from(self.0.len() > 1),
        }
    }

    /// Hashes of tags, eight bytes each.
    pub fn from_hashes(hashes: impl IntoIterator<Item = u64>) -> Packed {
        Packed(hashes.into_iter().flat_map(u64::to_le_bytes).collect())
    }

    pub fn to_hashes(&self) -> Result<Vec<u64>, Malformed> {
        match self.0.as_chunks() {
            (hashes, []) => Ok(hashes.iter().copied().map(u64::from_le_bytes).collect()),
            _ => Err(Malformed),
        }
    }
}

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Packed, D::Error> {
        STANDARD.decode(String::deserialize(deserializer)?).map(Packed).map_err(de::Error::custom)
    }
}

/// Undoes zstd, and stops at `limit` bytes however far the input would expand.
pub fn decompress(bytes: &[u8], limit: usize) -> Result<Vec<u8>, Problem> {
    use std::io::Read;
    let mut out = Vec::new();
    let mut decoder = zstd::Decoder::with_buffer(bytes).map_err(|_| Malformed)?;
    decoder.window_log_max(23).map_err(|_| Malformed)?;
    decoder.take(limit as u64 + 1).read_to_end(&mut out).map_err(|_| Malformed)?;
    if out.len() > limit {
        return Err(Problem::too_large("bytes in a body after decompression", limit));
    }
    Ok(out)
}

/// zstd at its quickest ordinary level. Compressing into memory cannot fail short of an allocation.
pub fn compress(bytes: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(bytes, 1).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::value::tests::awkward_values;

    #[test]
    fn values_and_keys_round_trip() {
        let values = awkward_values();
        assert_eq!(decode_values(&encode_values(&values)).unwrap(), values);
        let pairs: Vec<Key> = values.windows(2).map(|pair| pair.to_vec().into()).collect();
        assert_eq!(Packed::from_keys(&pairs).to_keys(2, 100).unwrap(), pairs);
        let integers: Vec<Key> = [i64::MAX, i64::MIN, 0, 7].map(Key::from).into();
        assert_eq!(Packed::from_keys(&integers).to_keys(1, 4).unwrap(), integers);
        assert_eq!(Packed::from_keys(&integers).to_keys(1, 3).unwrap_err().code, Code::TooLarge);
    }

    #[test]
    fn unpacked_keys_have_the_width_asked_for() {
        for key in [Key::from(1), Key::from("a"), Key::from((1, 2, 3))] {
            assert_eq!(Packed::from_keys([&key]).to_keys(2, 10).unwrap_err().code, Code::BadRequest);
        }
        assert_eq!(Packed::from_keys([]).to_keys(2, 10).unwrap(), []);
    }

    #[test]
    fn every_nan_has_the_same_bytes() {
        let usual = [Value::Real(f64::NAN)];
        for bits in [0xfff8 << 48, 0x7ff0 << 48 | 1, u64::MAX] {
            assert_eq!(encode_values(&[Value::Real(f64::from_bits(bits))]), encode_values(&usual));
            assert_eq!(decode_values(&[&[REAL][..], &bits.to_le_bytes()].concat()).unwrap(), usual);
        }
    }

    #[test]
    fn decompression_stops_at_its_limit() {
        let packed = compress(&[0; 1000]);
        assert_eq!(decompress(&packed, 1000).unwrap().len(), 1000);
        assert_eq!(decompress(&packed, 999).unwrap_err().code, Code::TooLarge);
    }
}
