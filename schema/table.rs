//! A served table: its columns, its key and its indexes.

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::affinity::{Affinity, Collation, whole_as_integer};
use super::tag::Coverage;
use super::{Code, Key, Problem, RowId, Value};

/// How the origin compares a column's values, and so how much a station can decide by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Comparison {
    /// By SQLite's affinity and collation.
    #[default]
    Sqlite,
    /// Values of the column's own type are equal and ordered as the replica's are.
    Ordered,
    /// Values of the column's own type are equal as the replica's are; only the origin can order them.
    Equality,
    /// Only the origin can compare them.
    Opaque,
}

/// A served column.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct Column {
    /// As the origin spells it.
    pub name: String,
    /// The type as the origin declares it.
    #[serde(rename = "type")]
    pub declared: String,
    pub affinity: Affinity,
    #[serde(skip_serializing_if = "is_default")]
    pub collation: Collation,
    #[serde(skip_serializing_if = "is_default")]
    pub comparison: Comparison,
    /// The origin refuses NULL in it.
    #[serde(skip_serializing_if = "is_default")]
    pub not_null: bool,
    /// The origin fills the column in when an insert leaves it out.
    #[serde(skip_serializing_if = "is_default")]
    pub has_default: bool,
    /// That default, when it is a constant.
    #[serde(skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = crate::schema::described::Scalar))]
    pub default: Value,
    /// Clients cannot set it: it is generated, or a rule says so.
    #[serde(skip_serializing_if = "is_default")]
    pub readonly: bool,
    /// The table whose key this column refers to.
    #[serde(skip_serializing_if = "is_default")]
    pub references: Option<String>,
}

impl Column {
    /// A plain decimal as a PostgreSQL `numeric(precision, scale)` spells it, if that takes no rounding.
    fn at_scale(&self, value: &Value) -> Option<Value> {
        let bounds =
            self.declared.strip_prefix("numeric(").filter(|_| self.comparison != Comparison::Sqlite)?;
        let scale: usize = bounds.strip_suffix(')')?.split_once(',')?.1.parse::<u16>().ok()?.into();
        let text = value.as_str()?;
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let fraction = fraction.trim_end_matches('0');
        let point = if scale == 0 { "" } else { "." };
        let plain = whole.ends_with(|last: char| last.is_ascii_digit()) && fraction.len() <= scale;
        plain.then(|| Value::Text(format!("{whole}{point}{fraction:0<scale$}")))
    }
}

/// For fields that stay off the wire while they say nothing.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// An index on plain columns, which a replica mirrors without its uniqueness.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Index {
    /// As the origin spells it.
    pub name: String,
    /// In the index's order.
    pub columns: Vec<IndexColumn>,
}

/// One term of an index.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct IndexColumn {
    /// The column's name.
    pub name: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub collation: Collation,
    /// Sorted from the highest value down.
    #[serde(default, skip_serializing_if = "is_default")]
    pub descending: bool,
}

/// A table as an origin describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct TableSpec {
    /// As the origin spells it.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub name: Arc<str>,
    /// The key's columns. A table with no key names SQLite's rowid here, which is not among `columns`.
    pub key: Vec<String>,
    /// In the table's order.
    pub columns: Vec<Column>,
    /// How the key compares each of its columns, when its index overrides their own collations.
    #[serde(skip_serializing_if = "is_default")]
    pub key_collations: Vec<Collation>,
    /// The origin chooses the key when an insert leaves it out.
    #[serde(skip_serializing_if = "is_default")]
    pub generated_key: bool,
    /// Those that a replica mirrors.
    #[serde(skip_serializing_if = "is_default")]
    pub indexes: Vec<Index>,
}

/// A checked [`TableSpec`], with what every row needs worked out once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "TableSpec", into = "TableSpec")]
pub struct Table {
    spec: TableSpec,
    key_indexes: Vec<usize>,
    coverage: Coverage,
}

impl TryFrom<TableSpec> for Table {
    type Error = String;

    fn try_from(spec: TableSpec) -> Result<Table, String> {
        let index_of = |name: &String| spec.columns.iter().position(|column| column.name == *name);
        let key_indexes: Vec<usize> = spec.key.iter().filter_map(index_of).collect();
        let by_rowid = key_indexes.is_empty() && spec.key.len() == 1;
        if spec.columns.is_empty()
            || spec.key.is_empty()
            || (key_indexes.len() != spec.key.len() && !by_rowid)
        {
            return Err(format!("table {:?} has no columns, or a key that is not among them", spec.name));
        }
        let coverage = Coverage::new(&spec.columns, 0..spec.columns.len());
        Ok(Table { spec, key_indexes, coverage })
    }
}

impl From<Table> for TableSpec {
    fn from(table: Table) -> TableSpec {
        table.spec
    }
}

impl Deref for Table {
    type Target = TableSpec;

    fn deref(&self) -> &TableSpec {
        &self.spec
    }
}

impl Table {
    /// Whether rows go by SQLite's rowid, which is then not one of their values.
    pub fn is_keyless(&self) -> bool {
        self.key_indexes.is_empty()
    }

    /// Where the key's columns are among the columns; empty for a keyless table.
    pub fn key_indexes(&self) -> &[usize] {
        &self.key_indexes
    }

    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// Finds a column by its exact name, else as SQL would, ignoring case.
    pub fn column_index(&self, name: &str) -> Option<usize> {
        let names = || self.columns.iter().map(|column| &column.name);
        names().position(|own| own == name).or_else(|| names().position(|own| own.eq_ignore_ascii_case(name)))
    }

    pub fn require_column(&self, name: &str) -> Result<usize, Problem> {
        self.column_index(name).ok_or_else(|| {
            let names: Vec<&str> = self.columns.iter().map(|column| column.name.as_str()).collect();
            let detail = format!("table {:?} has no column {name:?}; its columns are {names:?}", self.name);
            Problem::new(Code::UnknownColumn, detail)
        })
    }

    pub fn key_collation(&self, part: usize) -> Collation {
        let own = || self.key_indexes.get(part).map(|index| self.columns[*index].collation);
        self.key_collations.get(part).copied().or_else(own).unwrap_or_default()
    }

    /// Names the row with this key, in the one spelling that all equal keys share.
    pub fn row_id(&self, key: &[Value]) -> Result<RowId, Problem> {
        if key.len() != self.key.len() {
            let (name, columns, given) = (&self.name, &self.key, key.len());
            let detail =
                format!("the key of table {name:?} is {columns:?}; give a value for each, not {given}");
            return Err(Problem::new(Code::BadKey, detail));
        }
        Ok(RowId { table: self.name.clone(), key: self.canonical_key(key.iter()) })
    }

    pub(super) fn canonical_key<'a>(&self, parts: impl Iterator<Item = &'a Value>) -> Key {
        let canonical = |(part, value): (usize, &Value)| {
            let column = self.key_indexes.get(part).map(|index| &self.columns[*index]);
            let affinity = column.map_or(Affinity::Integer, |column| column.affinity);
            let value = whole_as_integer(affinity.apply(value.clone()));
            let scaled = column.and_then(|column| column.at_scale(&value));
            self.key_collation(part).fold(scaled.unwrap_or(value))
        };
        parts.enumerate().map(canonical).collect()
    }

    /// Reads a key typed as text, in a URL or on a command line. A column with no affinity takes what
    /// looks like a number as one; JSON's forms (`"1"`, `{"blob": "AA=="}`) say otherwise.
    pub fn parse_key(&self, parts: &[impl AsRef<str>]) -> Result<RowId, Problem> {
        let parse = |(part, text): (usize, &str)| {
            let untyped = |index: &usize| self.columns[*index].affinity == Affinity::Blob;
            let may_be_json = self.key_indexes.get(part).is_some_and(untyped) || text.starts_with("{\"");
            may_be_json.then(|| serde_json::from_str(text).ok()).flatten().unwrap_or_else(|| text.into())
        };
        self.row_id(&parts.iter().map(AsRef::as_ref).enumerate().map(parse).collect::<Key>())
    }

    /// The table as seen by someone who may not see the `hidden` columns, nor set the `readonly` ones.
    pub fn restricted(&self, hidden: &[String], readonly: &[String]) -> Result<Table, String> {
        if let Some(column) = self.key.iter().find(|column| hidden.contains(column)) {
            return Err(format!(
                "column {column:?} is part of the key of {:?}, so it cannot be hidden",
                self.name
            ));
        }
        let mut spec = self.spec.clone();
        spec.columns.retain(|column| !hidden.contains(&column.name));
        spec.columns.iter_mut().for_each(|column| column.readonly |= readonly.contains(&column.name));
        spec.indexes.retain(|index| index.columns.iter().all(|column| !hidden.contains(&column.name)));
        spec.try_into()
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A table keyed by its first column, from `name TYPE` pairs.
    pub fn table(name: &str, columns: &[(&str, &str)]) -> Arc<Table> {
        let column = |(name, declared): &(&str, &str)| Column {
            name: name.to_string(),
            declared: declared.to_string(),
            affinity: Affinity::of(declared),
            collation: if declared.contains("NOCASE") { Collation::Nocase } else { Collation::Binary },
            ..Column::default()
        };
        let (key, columns) = (vec![columns[0].0.to_string()], columns.iter().map(column).collect());
        Arc::new(TableSpec { name: name.into(), key, columns, ..TableSpec::default() }.try_into().unwrap())
    }

    #[test]
    fn keys_are_one_exactly_when_the_column_makes_them_equal() {
        let same = |declared, left: Value, right: Value| {
            let table = table("t", &[("id", declared)]);
            table.row_id(&[left]).unwrap() == table.row_id(&[right]).unwrap()
        };
        assert!(same("INTEGER", "1".into(), 1.0.into()));
        assert!(same("REAL", 1.into(), "1.0".into()));
        assert!(same("TEXT", 1.into(), "1".into()));
        assert!(!same("TEXT", 1.0.into(), "1".into()));
        assert!(same("", 1.into(), 1.0.into()));
        assert!(!same("", 1.into(), "1".into()));
        assert!(same("TEXT NOCASE", "Bob".into(), "bOB".into()));
        assert!(!same("TEXT", "Bob".into(), "bob".into()));
    }
}
