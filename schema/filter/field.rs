//! A column as a filter knows it: its name, and how its values compare.

use std::borrow::Cow;

use super::{Comparator, Filter, Term};
use crate::schema::affinity::{Affinity, Collation, whole_as_integer};
use crate::schema::table::Comparison;
use crate::schema::{Column, Problem, Row, Table, Value};

/// Finds a column, or the rowid of a keyless table.
pub fn column_of<'a>(table: &'a Table, name: &str) -> Result<Cow<'a, Column>, Problem> {
    let names_rowid =
        || ["rowid", "_rowid_", "oid", &table.key[0]].iter().any(|own| own.eq_ignore_ascii_case(name));
    if table.is_keyless() && table.column_index(name).is_none() && names_rowid() {
        let name = table.key[0].clone();
        return Ok(Cow::Owned(Column {
            name,
            affinity: Affinity::Integer,
            not_null: true,
            ..Column::default()
        }));
    }
    Ok(Cow::Borrowed(&table.columns[table.require_column(name)?]))
}

/// A present row's value in a column, or its rowid if its table is keyless.
pub fn value_of<'a>(row: &'a Row, column: &str) -> Option<&'a Value> {
    row.values.as_ref()?;
    if row.table.is_keyless() && row.table.key[0] == column { row.id.key.first() } else { row.value(column) }
}

/// The types whose spellings a station knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Any SQLite column. The other kinds are PostgreSQL's.
    Sqlite,
    Integer,
    Boolean,
    Double,
    /// A number that the origin rounds, or compares, in its own way.
    Decimal,
    Text,
    Uuid,
    Bytes,
    Other,
}

impl Kind {
    fn of(column: &Column) -> Kind {
        if column.comparison == Comparison::Sqlite {
            return Kind::Sqlite;
        }
        let declared = column.declared.to_ascii_lowercase();
        match declared.split('(').next().unwrap_or_default() {
            _ if declared.ends_with(']') => Kind::Other,
            "boolean" | "bool" => Kind::Boolean,
            "double precision" | "float8" => Kind::Double,
            "numeric" | "real" | "float4" => Kind::Decimal,
            "text" | "character varying" | "varchar" => Kind::Text,
            "uuid" => Kind::Uuid,
            "bytea" => Kind::Bytes,
            _ if column.affinity == Affinity::Integer => Kind::Integer,
            _ => Kind::Other,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    pub name: String,
    pub affinity: Affinity,
    pub collation: Collation,
    /// `collation` is the key's and not the column's own, so SQL has to spell it out.
    pub collated: bool,
    pub comparison: Comparison,
    pub kind: Kind,
}

impl Field {
    pub fn new(column: &Column) -> Field {
        let Column { affinity, collation, comparison, .. } = *column;
        Field {
            name: column.name.clone(),
            affinity,
            collation,
            collated: false,
            comparison,
            kind: Kind::of(column),
        }
    }

    pub fn named(table: &Table, name: &str) -> Result<Field, Problem> {
        column_of(table, name).map(|column| Field::new(&column))
    }

    /// The key's columns, compared as the key compares them.
    pub fn key(table: &Table) -> Vec<Field> {
        let part = |(part, name): (usize, &String)| {
            let (field, collation) = (Field::named(table, name).ok()?, table.key_collation(part));
            // A collation of the application's own is described as BINARY, and is not.
            let is_foreign = field.comparison == Comparison::Opaque && !table.key_collations.is_empty();
            Some(Field { collation, collated: is_foreign || collation != field.collation, ..field })
        };
        table.key.iter().enumerate().filter_map(part).collect()
    }

    pub fn compared(&self, comparator: Comparator, value: &Value) -> Filter {
        Filter::compare(Term::Field(self.clone()), comparator, Term::Value(value.clone()))
    }

    /// The value in the spelling that this column's own values have, if the station knows it.
    pub fn native<'a>(&self, value: &'a Value) -> Option<Cow<'a, Value>> {
        let converted = match (self.kind, value) {
            (Kind::Sqlite, Value::Real(real)) if real.is_nan() => Value::Null,
            (Kind::Sqlite, _) => return Some(self.affinity.for_comparison(value)),
            (_, Value::Text(text)) if text.contains('\0') => return None,
            // PostgreSQL's NaN is held as text.
            (Kind::Double, Value::Real(real)) if real.is_nan() => return None,
            (Kind::Integer, Value::Integer(_))
            | (Kind::Boolean, Value::Integer(0 | 1))
            | (Kind::Double, Value::Real(_))
            | (Kind::Text, Value::Text(_))
            | (Kind::Bytes, Value::Blob(_)) => return Some(Cow::Borrowed(value)),
            (Kind::Integer, Value::Text(text)) => Value::Integer(plain_integer(text)?),
            (Kind::Integer, Value::Real(_)) => whole_as_integer(value.clone()).as_i64()?.into(),
            (Kind::Double, Value::Integer(integer)) => Value::Real(*integer as f64),
            (Kind::Text, Value::Integer(integer)) => Value::Text(integer.to_string()),
            (Kind::Uuid, Value::Text(text)) if is_uuid(text) => Value::Text(text.to_ascii_lowercase()),
            _ => return None,
        };
        Some(Cow::Owned(converted))
    }

    /// The value as a filter keeps it: native if it can be, else for the origin to interpret.
    pub fn adopt(&self, value: Value) -> Value {
        match self.native(&value) {
            Some(Cow::Owned(native)) => native,
            _ => value,
        }
    }

    /// Whether the station can tell which of this column's values equal an adopted one.
    pub fn decides(&self, value: &Value) -> bool {
        self.comparison != Comparison::Opaque && self.native(value).is_some()
    }

    /// Whether the station can tell which of this column's values equal which of another's.
    pub fn decides_with(&self, other: &Field) -> bool {
        let known = |field: &Field| {
            field.comparison != Comparison::Opaque && !matches!(field.kind, Kind::Decimal | Kind::Other)
        };
        self.kind == other.kind && known(self) && known(other)
    }

    /// What SQLite applies to both sides when it compares two columns.
    pub fn affinity_with(&self, other: &Field) -> Affinity {
        let numeric = self.affinity.is_numeric() || other.affinity.is_numeric();
        if numeric && self.kind == Kind::Sqlite { Affinity::Numeric } else { Affinity::Blob }
    }
}

/// The integer that is written exactly so: `7`, but not `07` or `+7`.
pub fn plain_integer(text: &str) -> Option<i64> {
    text.parse().ok().filter(|integer: &i64| integer.to_string() == text)
}

fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}
