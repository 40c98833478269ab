//! Decides in memory whether a row matches, wherever that needs no origin.

use rusqlite::types::ValueRef;

use super::field::Kind;
use super::node::Node;
use super::{Comparator, Field, Filter, MAX_VALUES, Subquery, Term, ValueSet, value_of};
use crate::schema::affinity::{Affinity, Collation};
use crate::schema::table::Comparison;
use crate::schema::{Row, Value};

/// A larger set is left for the origin to work out.
const MAX_INLINED_VALUES: usize = 5_000;

/// What all of a filter's LIKEs may spend on one row. The station tests rows under its lock; the origin has a time limit.
pub const MAX_LIKE_STEPS: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Yes,
    No,
    /// Only the origin can tell.
    Unsure,
}

impl From<bool> for Verdict {
    fn from(matches: bool) -> Verdict {
        if matches { Verdict::Yes } else { Verdict::No }
    }
}

/// The results of subqueries, as far as they are known.
pub trait Sets {
    fn get(&self, subquery: &Subquery) -> Option<&ValueSet>;
}

/// Leaves every subquery to the database.
pub struct NoSets;

impl Sets for NoSets {
    fn get(&self, _: &Subquery) -> Option<&ValueSet> {
        None
    }
}

impl Filter {
    pub fn matches(&self, row: &Row, sets: &dyn Sets) -> Verdict {
        if row.values.is_none() {
            return Verdict::No;
        }
        self.decide(row, sets, &mut { MAX_LIKE_STEPS }).unwrap_or(Verdict::Unsure)
    }

    /// A bound on the work of `matches` for this many rows of this many bytes in all, in the steps of a LIKE.
    #[cfg(feature = "station")]
    pub fn most_steps(&self, rows: usize, bytes: usize) -> usize {
        const CONDITION_STEPS: usize = 20;
        let (mut conditions, mut pattern_bytes) = (0, 0);
        self.visit_conditions(&mut |condition| {
            conditions += 1;
            if let Node::Like { pattern, .. } = condition
                && let Term::Value(source) = &pattern.source
            {
                pattern_bytes += source.as_str().map_or(0, str::len);
            }
        });
        let of_patterns = bytes.saturating_mul(pattern_bytes).min(rows.saturating_mul(MAX_LIKE_STEPS));
        rows.saturating_mul(conditions * CONDITION_STEPS).saturating_add(of_patterns)
    }

    /// None if something is lacking: a column, a set, a claim or `steps`.
    fn decide(&self, row: &Row, sets: &dyn Sets, steps: &mut usize) -> Option<Verdict> {
        Some(match &*self.node {
            Node::Constant(value) => (*value).into(),
            Node::All(parts) => combine(parts, Verdict::No, row, sets, steps),
            Node::Any(parts) => combine(parts, Verdict::Yes, row, sets, steps),
            Node::Null { term, negated } => (resolve(term, row)?.is_null() != *negated).into(),
            Node::Select { term, subquery, negated, .. } => {
                sets.get(subquery)?.test(resolve(term, row)?, term.field(), *negated)
            }
            Node::Compare { left: term, .. } | Node::List { term, .. } | Node::Like { term, .. }
                if resolve(term, row)?.is_null() =>
            {
                Verdict::No
            }
            Node::Compare { left, comparator, right } => {
                compare(left.field()?, resolve(left, row)?, *comparator, right.field(), resolve(right, row)?)
            }
            Node::List { term, values, claims, decided: true, negated } if claims.is_empty() => {
                let (collation, value) = (term.field()?.collation, resolve(term, row)?);
                (values.binary_search_by(|listed| collation.compare(listed, value)).is_ok() != *negated)
                    .into()
            }
            Node::List { .. } => Verdict::Unsure,
            Node::Like { term, pattern, negated } => {
                let (field, value) = (term.field()?, resolve(term, row)?);
                let known = matches!(field.kind, Kind::Sqlite | Kind::Text)
                    && field.decides(resolve(&pattern.source, row)?);
                // A blob reads as text in the file's encoding, which only the origin knows.
                if !known || matches!(value, Value::Blob(_)) {
                    return None;
                }
                (pattern.matches(value, steps)? != *negated).into()
            }
        })
    }

    /// Replaces each condition on a subquery by its answer for this row. `None` if only the origin has one.
    #[cfg(feature = "station")]
    pub fn settle_subqueries(&self, row: &Row, sets: &dyn Sets) -> Option<Filter> {
        let settled =
            self.map_conditions(&mut |condition| match (&*condition.node, condition.matches(row, sets)) {
                (Node::Select { .. }, Verdict::Yes) => Filter::constant(true),
                (Node::Select { .. }, Verdict::No) => Filter::constant(false),
                _ => condition.clone(),
            });
        settled.subqueries().is_empty().then_some(settled)
    }

    /// Replaces each direct subquery by the list of its values, where that matches exactly the same rows.
    pub fn inline_subqueries(&self, sets: &dyn Sets) -> Filter {
        let mut room = MAX_VALUES.saturating_sub(self.to_text().1.len());
        self.map_conditions(&mut |condition| {
            let Node::Select { term, inner, subquery, negated } = &*condition.node else {
                return condition.clone();
            };
            match (term, sets.get(subquery)) {
                (Term::Value(value), Some(set)) => match set.test(value, None, *negated) {
                    Verdict::Unsure => condition.clone(),
                    verdict => Filter::constant(verdict == Verdict::Yes),
                },
                (Term::Field(outer), Some(set))
                    if set.len() <= room.min(MAX_INLINED_VALUES) && lists_alike(outer, inner, set) =>
                {
                    room -= set.len();
                    Filter::list(term.clone(), set.values().cloned().collect(), Vec::new(), *negated)
                }
                _ => condition.clone(),
            }
        })
    }
}

/// A list is converted by the outer column's affinity alone, a subquery by those of both columns.
fn lists_alike(outer: &Field, inner: &Field, set: &ValueSet) -> bool {
    let converted_alike = || match outer.affinity {
        Affinity::Text => !inner.affinity.is_numeric() && set.values().all(|value| value.as_f64().is_none()),
        Affinity::Blob => !inner.affinity.is_numeric(),
        _ => true,
    };
    set.is_empty() || (outer.decides_with(inner) && converted_alike())
}

fn resolve<'a>(term: &'a Term, row: &'a Row) -> Option<&'a Value> {
    match term {
        Term::Field(field) => value_of(row, &field.name),
        Term::Value(value) => Some(value),
        Term::Claim(_) => None,
    }
}

/// One `decisive` part settles the whole: a No settles AND, and a Yes settles OR.
fn combine(parts: &[Filter], decisive: Verdict, row: &Row, sets: &dyn Sets, steps: &mut usize) -> Verdict {
    let mut whole = Verdict::from(decisive == Verdict::No);
    for part in parts {
        match part.decide(row, sets, steps).unwrap_or(Verdict::Unsure) {
            Verdict::Unsure => whole = Verdict::Unsure,
            verdict if verdict == decisive => return decisive,
            _ => {}
        }
    }
    whole
}

/// Compares a column's value with a literal, or with a value of the `other` column.
fn compare(
    field: &Field,
    left: &Value,
    comparator: Comparator,
    other: Option<&Field>,
    right: &Value,
) -> Verdict {
    if right.is_null() {
        return Verdict::No;
    }
    let affinity = match other {
        Some(other) if field.decides_with(other) => field.affinity_with(other),
        None if field.decides(right) => Affinity::Blob,
        _ => return Verdict::Unsure,
    };
    let (left, right) = (affinity.for_comparison(left), affinity.for_comparison(right));
    let ordering = field.collation.compare(&left, &right);
    let origin_orders = || match field.comparison {
        Comparison::Sqlite => field.collation == Collation::Binary && encoding_decides(&left, &right),
        _ => [Some(field), other].into_iter().flatten().any(|field| field.comparison != Comparison::Ordered),
    };
    if comparator.orders() && ordering.is_ne() && origin_orders() {
        return Verdict::Unsure;
    }
    comparator.holds(ordering).into()
}

/// Whether two texts first differ in a character beyond ASCII, where UTF-8 and UTF-16 files disagree.
pub(super) fn encoding_decides(left: &Value, right: &Value) -> bool {
    let (ValueRef::Text(left), ValueRef::Text(right)) = (left.as_sqlite(), right.as_sqlite()) else {
        return false;
    };
    let difference = left.iter().zip(right).find(|(left, right)| left != right);
    difference.is_some_and(|(left, right)| !left.is_ascii() || !right.is_ascii())
}
