//! Tags: what validation compares.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::codec::put_value;
use super::{Column, Table, Value};

/// A hash of a row's served columns, or of a selection's rows, and the number of columns that it covers.
///
/// Tags are equal when their hashes are: the hash takes in the columns' names, and the count only helps
/// to find those columns again after more were added.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Tag {
    pub hash: u64,
    pub columns: u16,
}

impl Tag {
    /// The tag of an absent row, and of an empty selection.
    pub const ABSENT: Tag = Tag { hash: 0, columns: 0 };

    /// Adds a row to a selection's tag. The order of rows does not matter, so pages and changes add up.
    pub fn add_row(&mut self, key: &[Value], row: Tag) {
        *self = Tag { hash: self.hash.wrapping_add(share(key, row)), columns: row.columns };
    }

    pub fn remove_row(&mut self, key: &[Value], row: Tag) {
        self.hash = self.hash.wrapping_sub(share(key, row));
    }

    /// Reads a tag. Tags are opaque to callers, so a text that is none simply matches no row.
    pub fn parse(text: &str) -> Tag {
        let parts = text.split_at_checked(16).filter(|_| text.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let parsed = parts.and_then(|(hash, columns)| {
            Some(Tag {
                hash: u64::from_str_radix(hash, 16).ok()?,
                columns: u16::from_str_radix(columns, 16).ok()?,
            })
        });
        parsed.unwrap_or(Tag { hash: u64::MAX, columns: 0 })
    }
}

fn share(key: &[Value], row: Tag) -> u64 {
    hash_values(row.hash, key.iter())
}

impl PartialEq for Tag {
    fn eq(&self, other: &Tag) -> bool {
        self.hash == other.hash
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}{:02x}", self.hash, self.columns)
    }
}

impl Serialize for Tag {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Tag {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Tag, D::Error> {
        String::deserialize(deserializer).map(|text| Tag::parse(&text))
    }
}

/// The columns that a tag covers, by name order, so that a rebuild that reorders them changes no tag.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage {
    indexes: Vec<usize>,
    names_hash: u64,
}

impl Coverage {
    pub fn new(columns: &[Column], indexes: impl Iterator<Item = usize>) -> Coverage {
        let mut indexes: Vec<usize> = indexes.collect();
        indexes.sort_by_key(|index| &columns[*index].name);
        let names: Vec<Value> = indexes.iter().map(|index| Value::from(&columns[*index].name)).collect();
        Coverage { names_hash: hash_key(&names), indexes }
    }

    /// The tag of a row, from all its values in the table's order.
    pub fn tag(&self, values: &[Value]) -> Tag {
        let hash = hash_values(self.names_hash, self.indexes.iter().filter_map(|index| values.get(*index)));
        Tag { hash, columns: self.indexes.len() as u16 }
    }

    /// The sets of columns that `tag` may have covered before `table` gained more, the likeliest first:
    /// ADD COLUMN appends, and a rebuild may put a run of new columns anywhere.
    pub fn candidates(table: &Table, tag: Tag) -> Vec<Coverage> {
        let (all, covered) = (table.columns.len(), usize::from(tag.columns));
        if covered == 0 || covered >= all {
            return vec![table.coverage().clone()];
        }
        let without_run = |start| Coverage::new(&table.columns, (0..start).chain(start + all - covered..all));
        (0..=covered).rev().map(without_run).collect()
    }
}

fn hash_values<'a>(seed: u64, values: impl Iterator<Item = &'a Value>) -> u64 {
    let mut bytes = Vec::with_capacity(512);
    bytes.extend(seed.to_le_bytes());
    values.for_each(|value| put_value(&mut bytes, value));
    hash_bytes(&bytes)
}

pub fn hash_key(key: &[Value]) -> u64 {
    hash_values(0, key.iter())
}

/// The first 64 bits of BLAKE3.
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    let mut first = [0; 8];
    first.copy_from_slice(&blake3::hash(bytes).as_bytes()[..8]);
    u64::from_le_bytes(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::table::tests::table;
    use crate::schema::value::tests::awkward_values;
    use crate::schema::{Row, Set};

    #[test]
    fn different_values_have_different_tags() {
        let table = table("t", &[("id", "INTEGER"), ("v", "")]);
        let values = awkward_values();
        let tags: Set<u64> =
            values.iter().map(|v| table.coverage().tag(&[1.into(), v.clone()]).hash).collect();
        assert_eq!(tags.len(), values.len());
    }

    #[test]
    fn a_tag_outlives_an_added_column_but_not_a_change_or_a_rename() {
        let row = |names: &[&str], values: &[i64]| {
            let columns: Vec<_> = names.iter().map(|name| (*name, "INTEGER")).collect();
            Row::present(table("t", &columns), values.iter().map(|value| (*value).into()).collect())
        };
        let tag = Tag::parse(&row(&["id", "v"], &[1, 2]).tag().to_string());
        assert!(row(&["id", "v", "new"], &[1, 2, 9]).satisfies(tag));
        assert!(row(&["id", "new", "newer", "v"], &[1, 9, 9, 2]).satisfies(tag));
        assert!(!row(&["id", "v", "new"], &[1, 3, 2]).satisfies(tag));
        assert!(!row(&["id", "renamed"], &[1, 2]).satisfies(tag));
        assert!(!row(&["id", "v"], &[1, 2]).satisfies(Tag::parse("not a tag")));
    }
}
