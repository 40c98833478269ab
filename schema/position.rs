//! A place in the origin's history.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Positions of one history are ordered by `seq`. `mark` tells histories apart: a restored backup
/// reuses numbers, but not marks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position {
    pub seq: u64,
    pub mark: u32,
}

impl Position {
    /// Whether this is `other`, or has a later number.
    pub fn reaches(self, other: Position) -> bool {
        self.seq > other.seq || self == other
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:x}-{:x}", self.seq, self.mark)
    }
}

impl FromStr for Position {
    type Err = String;

    fn from_str(text: &str) -> Result<Position, String> {
        let parsed = text.split_once('-').and_then(|(seq, mark)| {
            let seq = u64::from_str_radix(seq, 16).ok().filter(|seq| i64::try_from(*seq).is_ok())?;
            Some(Position { seq, mark: u32::from_str_radix(mark, 16).ok()? })
        });
        parsed.ok_or_else(|| "not a position; pass one on exactly as a reply gave it".to_owned())
    }
}

impl Serialize for Position {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Position {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Position, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}
