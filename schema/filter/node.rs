//! A filter's tree, and the constructors that keep it in normal form.

use std::cmp::Ordering;
use std::sync::Arc;

use super::evaluate::encoding_decides;
use super::field::Kind;
use super::like::Pattern;
use super::{Field, Filter, Subquery};
use crate::schema::Value;
use crate::schema::affinity::{Affinity, Collation};

/// A claim's name, followed by the names inside it if it is an object.
pub type ClaimPath = Vec<String>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    Field(Field),
    Value(Value),
    Claim(ClaimPath),
}

impl Term {
    pub fn field(&self) -> Option<&Field> {
        match self {
            Term::Field(field) => Some(field),
            _ => None,
        }
    }

    fn is_null(&self) -> bool {
        matches!(self, Term::Value(Value::Null))
    }

    /// The term as it compares with a column or, with none, with another value.
    fn adopted_by(self, field: Option<&Field>) -> Term {
        match self {
            Term::Value(value) => Term::Value(adopt(field, value)),
            term => term,
        }
    }
}

fn adopt(field: Option<&Field>, value: Value) -> Value {
    match (field, value) {
        (Some(field), value) => field.adopt(value),
        (None, Value::Real(real)) if real.is_nan() => Value::Null,
        (None, value) => value,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparator {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Comparator {
    pub fn symbol(self) -> &'static str {
        match self {
            Comparator::Equal => "=",
            Comparator::Unequal => "<>",
            Comparator::Less => "<",
            Comparator::AtMost => "<=",
            Comparator::Greater => ">",
            Comparator::AtLeast => ">=",
        }
    }

    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Comparator::Equal => ordering.is_eq(),
            Comparator::Unequal => ordering.is_ne(),
            Comparator::Less => ordering.is_lt(),
            Comparator::AtMost => ordering.is_le(),
            Comparator::Greater => ordering.is_gt(),
            Comparator::AtLeast => ordering.is_ge(),
        }
    }

    pub fn orders(self) -> bool {
        !matches!(self, Comparator::Equal | Comparator::Unequal)
    }

    pub fn negated_if(self, negated: bool) -> Comparator {
        match self {
            _ if !negated => self,
            Comparator::Equal => Comparator::Unequal,
            Comparator::Unequal => Comparator::Equal,
            Comparator::Less => Comparator::AtLeast,
            Comparator::AtMost => Comparator::Greater,
            Comparator::Greater => Comparator::AtMost,
            Comparator::AtLeast => Comparator::Less,
        }
    }

    fn mirrored(self) -> Comparator {
        match self {
            Comparator::Equal | Comparator::Unequal => self,
            Comparator::Less => Comparator::Greater,
            Comparator::AtMost => Comparator::AtLeast,
            Comparator::Greater => Comparator::Less,
            Comparator::AtLeast => Comparator::AtMost,
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Constant(bool),
    All(Vec<Filter>),
    Any(Vec<Filter>),
    /// If either side is a column, the left one is.
    Compare {
        left: Term,
        comparator: Comparator,
        right: Term,
    },
    Null {
        term: Term,
        negated: bool,
    },
    /// `values` are sorted by the term's collation. `decided` says that the station can look a value up in them.
    List {
        term: Term,
        values: Vec<Value>,
        claims: Vec<ClaimPath>,
        decided: bool,
        negated: bool,
    },
    Like {
        term: Term,
        pattern: Pattern,
        negated: bool,
    },
    Select {
        term: Term,
        inner: Field,
        subquery: Subquery,
        negated: bool,
    },
}

impl Filter {
    pub fn all(parts: impl IntoIterator<Item = Filter>) -> Filter {
        Filter::join(true, parts)
    }

    pub fn any(parts: impl IntoIterator<Item = Filter>) -> Filter {
        Filter::join(false, parts)
    }

    /// Joins by AND if `all`, else by OR.
    pub(super) fn join(all: bool, parts: impl IntoIterator<Item = Filter>) -> Filter {
        let mut kept = Vec::new();
        for part in parts {
            match (&*part.node, all) {
                (Node::Constant(value), _) if *value == all => {}
                (Node::Constant(_), _) => return part,
                (Node::All(inner), true) | (Node::Any(inner), false) => kept.extend_from_slice(inner),
                _ => kept.push(part),
            }
        }
        match kept.len() {
            0 => Filter::constant(all),
            1 => kept.remove(0),
            _ if all => Node::All(kept).into(),
            _ => Node::Any(kept).into(),
        }
    }

    pub(super) fn compare(left: Term, comparator: Comparator, right: Term) -> Filter {
        if left.field().is_none() && right.field().is_some() {
            return Filter::compare(right, comparator.mirrored(), left);
        }
        let right = right.adopted_by(left.field());
        match (left.adopted_by(None), right) {
            (left, right) if left.is_null() || right.is_null() => Filter::constant(false),
            (Term::Value(left), Term::Value(right))
                if !(comparator.orders() && encoding_decides(&left, &right)) =>
            {
                Filter::constant(comparator.holds(Collation::Binary.compare(&left, &right)))
            }
            (left, right) => Node::Compare { left, comparator, right }.into(),
        }
    }

    pub(in crate::schema) fn null(term: Term, negated: bool) -> Filter {
        match term.adopted_by(None) {
            Term::Value(value) => Filter::constant(value.is_null() != negated),
            term => Node::Null { term, negated }.into(),
        }
    }

    pub(super) fn list(term: Term, values: Vec<Value>, claims: Vec<ClaimPath>, negated: bool) -> Filter {
        let term = term.adopted_by(None);
        let mut values: Vec<Value> = values.into_iter().map(|value| adopt(term.field(), value)).collect();
        if negated && values.contains(&Value::Null) {
            return Filter::constant(false);
        }
        let collation = term.field().map(|field| field.collation).unwrap_or_default();
        values.retain(|value| !value.is_null());
        values.sort_by(|left, right| collation.compare(left, right));
        values.dedup();
        match (&term, &values[..], claims.is_empty()) {
            (Term::Field(_) | Term::Value(_), [], true) => Filter::constant(negated),
            (Term::Value(value), _, true) => {
                let listed = values.iter().any(|listed| collation.compare(listed, value).is_eq());
                Filter::constant(!value.is_null() && listed != negated)
            }
            (Term::Field(field), [value], true) => {
                field.compared(Comparator::Equal.negated_if(negated), value)
            }
            _ => {
                let decided =
                    term.field().is_some_and(|field| values.iter().all(|value| field.decides(value)));
                Node::List { term, values, claims, decided, negated }.into()
            }
        }
    }

    pub(super) fn like(term: Term, pattern: Pattern, negated: bool) -> Filter {
        match (term.adopted_by(None), &pattern.source) {
            (term, source) if term.is_null() || source.is_null() => Filter::constant(false),
            (Term::Value(value), Term::Value(_))
                if let Some(matches) = pattern.matches(&value, &mut { super::evaluate::MAX_LIKE_STEPS }) =>
            {
                Filter::constant(matches != negated)
            }
            (term, _) => Node::Like { term, pattern, negated }.into(),
        }
    }

    pub(super) fn select(term: Term, table: Arc<str>, inner: Field, filter: Filter, negated: bool) -> Filter {
        if filter.as_constant() == Some(false) {
            return Filter::constant(negated);
        }
        let term = match term.adopted_by(Some(&inner)) {
            // Here, unlike in a comparison, SQLite rounds an integer for a column of reals.
            Term::Value(value) if inner.kind == Kind::Sqlite && inner.affinity == Affinity::Real => {
                Term::Value(Affinity::Real.apply(value))
            }
            term => term,
        };
        let subquery = Subquery { table, column: inner.name.clone(), filter };
        Node::Select { term, inner, subquery, negated }.into()
    }
}
