//! A rule about a token alone, with the claims put in: what is left to ask is whether some rows exist.

use super::node::Node;
use super::{Comparator, Field, Filter, Subquery, Term};
use crate::schema::Value;
use crate::schema::message::Claims;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TokenCheck {
    Constant(bool),
    All(Vec<TokenCheck>),
    Any(Vec<TokenCheck>),
    /// The subquery has a row or, if `negated`, none.
    Exists {
        subquery: Subquery,
        negated: bool,
    },
}

impl TokenCheck {
    /// `rule` is from [`Filter::parse_token_rule`].
    pub fn bind(rule: &Filter, claims: &Claims) -> TokenCheck {
        TokenCheck::of(&rule.bind_claims(claims))
    }

    fn of(bound: &Filter) -> TokenCheck {
        match &*bound.node {
            Node::Constant(value) => TokenCheck::Constant(*value),
            Node::All(parts) => TokenCheck::All(parts.iter().map(TokenCheck::of).collect()),
            Node::Any(parts) => TokenCheck::Any(parts.iter().map(TokenCheck::of).collect()),
            Node::Select { term: Term::Value(value), inner, subquery, negated } if !value.is_null() => {
                TokenCheck::membership(value, inner, subquery, *negated)
            }
            // Such as the order of two texts beyond ASCII. What cannot be decided denies.
            _ => TokenCheck::Constant(false),
        }
    }

    /// Asks only for the rows that have the value, so that a change to another user's row costs this one nothing.
    fn membership(value: &Value, column: &Field, whole: &Subquery, negated: bool) -> TokenCheck {
        let exists = |condition: Filter| {
            // The condition comes last, which makes it the subquery's anchor.
            let subquery = Subquery { filter: whole.filter.clone().and(condition), ..whole.clone() };
            TokenCheck::Exists { subquery, negated }
        };
        let equal = exists(column.compared(Comparator::Equal, value));
        if !negated {
            return equal;
        }
        // Nothing is NOT IN a set that has a NULL.
        TokenCheck::All(vec![equal, exists(Filter::null(Term::Field(column.clone()), false))])
    }

    /// Whether the check passes. `has_rows` is asked about every subquery, also where the answer is plain without.
    pub fn holds(&self, has_rows: &mut impl FnMut(&Subquery) -> bool) -> bool {
        match self {
            TokenCheck::Constant(value) => *value,
            TokenCheck::All(parts) => parts.iter().filter(|part| !part.holds(has_rows)).count() == 0,
            TokenCheck::Any(parts) => parts.iter().filter(|part| part.holds(has_rows)).count() > 0,
            TokenCheck::Exists { subquery, negated } => has_rows(subquery) != *negated,
        }
    }
}
