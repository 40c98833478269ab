//! Binds a rule to one token's claims.

use serde_json::Value as Json;

use super::field::{Kind, plain_integer};
use super::like::Pattern;
use super::node::{ClaimPath, Node};
use super::{Field, Filter, MAX_VALUES, Term};
use crate::schema::Value;
use crate::schema::affinity::{Affinity, parse_number};
use crate::schema::message::Claims;

impl Filter {
    /// Puts the claims' values in. A condition on a claim that is missing, null, or impossible for its
    /// column is false, also under NOT.
    pub fn bind_claims(&self, claims: &Claims) -> Filter {
        Binder { claims, failures: 0 }.filter(self)
    }
}

struct Binder<'a> {
    claims: &'a Claims,
    /// How many conditions could not be bound so far.
    failures: usize,
}

impl Binder<'_> {
    fn filter(&mut self, filter: &Filter) -> Filter {
        filter.map_conditions(&mut |condition| {
            self.condition(condition).unwrap_or_else(|| {
                self.failures += 1;
                Filter::constant(false)
            })
        })
    }

    fn condition(&mut self, condition: &Filter) -> Option<Filter> {
        Some(match &*condition.node {
            Node::Constant(_) | Node::All(_) | Node::Any(_) => condition.clone(),
            Node::Compare { left, comparator, right } => {
                let bound = self.term(right, left.field())?;
                // SQLite puts all text above all numbers, so `level <= :level` would hold for any word.
                let numeric = left
                    .field()
                    .is_some_and(|field| matches!(field.affinity, Affinity::Integer | Affinity::Real));
                let word = matches!(&bound, Term::Value(Value::Text(text)) if parse_number(text).is_none());
                if comparator.orders() && numeric && word && matches!(right, Term::Claim(_)) {
                    return None;
                }
                Filter::compare(self.term(left, None)?, *comparator, bound)
            }
            Node::Null { term, negated } => Filter::null(self.term(term, None)?, *negated),
            Node::List { term, values, claims, negated, .. } => {
                let mut values = values.clone();
                for path in claims {
                    let elements = self.elements(path, term.field());
                    self.failures += usize::from(elements.contains(&Value::Null));
                    values.extend(elements);
                }
                Filter::list(self.term(term, None)?, values, Vec::new(), *negated)
            }
            Node::Like { term, pattern, negated } => {
                let pattern =
                    Pattern::new(self.term(&pattern.source, None)?, pattern.escape, pattern.dialect);
                Filter::like(self.term(term, None)?, pattern.ok()?, *negated)
            }
            Node::Select { term, inner, subquery, negated } => {
                let failures = self.failures;
                let filter = self.filter(&subquery.filter);
                // Fewer inner rows would let more rows through NOT IN.
                if *negated && self.failures > failures {
                    return None;
                }
                Filter::select(
                    self.term(term, Some(inner))?,
                    subquery.table.clone(),
                    inner.clone(),
                    filter,
                    *negated,
                )
            }
        })
    }

    fn find(&self, path: &ClaimPath) -> Option<&Json> {
        let (name, inside) = path.split_first()?;
        inside.iter().try_fold(self.claims.get(name)?, |object, name| object.get(name))
    }

    fn term(&self, term: &Term, compared_with: Option<&Field>) -> Option<Term> {
        match term {
            Term::Claim(path) => scalar(self.find(path)?, compared_with).map(Term::Value),
            _ => Some(term.clone()),
        }
    }

    /// A claim's values in a list. NULL stands for an unusable one: it matches nothing, and makes NOT IN false.
    fn elements(&self, path: &ClaimPath, compared_with: Option<&Field>) -> Vec<Value> {
        let element = |json| scalar(json, compared_with).unwrap_or_default();
        match self.find(path) {
            Some(Json::Array(elements)) if elements.len() <= MAX_VALUES => {
                elements.iter().map(element).collect()
            }
            claim => vec![claim.map(element).unwrap_or_default()],
        }
    }
}

fn scalar(json: &Json, compared_with: Option<&Field>) -> Option<Value> {
    let value = match json {
        Json::Bool(truth) => Value::from(*truth),
        Json::Number(number) if number.is_f64() => Value::Real(number.as_f64()?),
        Json::Number(number) => Value::Integer(number.as_i64()?),
        Json::String(text) => Value::from(text),
        _ => return None,
    };
    compared_with.is_none_or(|field| fits(&value, field)).then_some(value)
}

/// Whether a claim's value can be one of the column's.
fn fits(value: &Value, field: &Field) -> bool {
    match (field.kind, value) {
        (_, Value::Text(text)) if text.contains('\0') => false,
        // "07" and "7.0" are other users than "7", though SQLite reads all three as 7.
        (Kind::Sqlite, Value::Text(text)) if field.affinity == Affinity::Integer => {
            plain_integer(text).is_some() || parse_number(text).is_none()
        }
        (Kind::Decimal | Kind::Double, Value::Text(text)) => parse_number(text).is_some(),
        (Kind::Decimal | Kind::Other, _) => true,
        _ => field.native(value).is_some(),
    }
}
