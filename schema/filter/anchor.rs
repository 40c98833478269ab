//! What lets a station find the few pins that a row may match, among many.

use rusqlite::types::ValueRef;

use super::node::Node;
use super::{Comparator, Filter, Subquery, Term};
use crate::schema::Value;
use crate::schema::affinity::{before_nul, parse_number, whole_as_integer};

/// A condition without which no row matches: the [`index_value`] of the row's `column` is that of one
/// of the values. The column may be a rowid, so read it with [`value_of`](super::value_of).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Anchor<'a> {
    Values { column: &'a str, values: Vec<&'a Value> },
    Subquery { column: &'a str, subquery: &'a Subquery },
}

impl Filter {
    /// The anchor with the fewest values. Of equals the last wins, since a client's filter follows the rule.
    pub fn anchor(&self) -> Option<Anchor<'_>> {
        match &*self.node {
            Node::All(parts) => {
                parts.iter().rev().filter_map(Filter::anchor).min_by_key(|anchor| match anchor {
                    Anchor::Values { values, .. } => values.len(),
                    Anchor::Subquery { .. } => usize::MAX,
                })
            }
            Node::Compare {
                left: Term::Field(field),
                comparator: Comparator::Equal,
                right: Term::Value(value),
            } if field.decides(value) => Some(Anchor::Values { column: &field.name, values: vec![value] }),
            Node::List { term: Term::Field(field), values, claims, decided: true, negated: false }
                if claims.is_empty() =>
            {
                Some(Anchor::Values { column: &field.name, values: values.iter().collect() })
            }
            Node::Select { term: Term::Field(field), inner, subquery, negated: false }
                if field.decides_with(inner) =>
            {
                Some(Anchor::Subquery { column: &field.name, subquery })
            }
            _ => None,
        }
    }
}

/// A coarse fold: values that are equal under any affinity or collation fold alike, and some others too.
pub fn index_value(value: &Value) -> Value {
    let number = |real: f64| whole_as_integer(Value::Real(if real.is_nan() { f64::NAN } else { real }));
    match value.as_sqlite() {
        ValueRef::Integer(integer) => number(integer as f64),
        ValueRef::Real(real) => number(real),
        ValueRef::Text(bytes) => match &before_nul(bytes).trim_ascii_end().to_ascii_lowercase()[..] {
            b"inf" => number(f64::INFINITY),
            b"-inf" => number(f64::NEG_INFINITY),
            text => match parse_number(text).and_then(|parsed| parsed.as_f64()) {
                Some(real) => number(real),
                None => Value::from_text_bytes(text.to_vec()),
            },
        },
        ValueRef::Null | ValueRef::Blob(_) => value.clone(),
    }
}
