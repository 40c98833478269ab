//! Filters: a subset of SQL's WHERE that is parsed, rebuilt for the origin, and evaluated in memory.
//!
//! A filter is kept in a normal form: NOT is pushed into the conditions, constants are folded, and values
//! are converted as their column would convert them. With no NOT above it, SQL's unknown is simply false.

mod anchor;
mod claims;
mod evaluate;
mod field;
mod like;
mod node;
mod parse;
mod sql;
#[cfg(test)]
mod tests;
mod text;
#[cfg(feature = "station")]
mod token_check;
mod tokens;
mod value_set;

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock};

pub use anchor::{Anchor, index_value};
pub use evaluate::{NoSets, Sets, Verdict};
pub(super) use field::Field;
pub use field::{column_of, value_of};
use node::Node;
pub(super) use node::{Comparator, Term};
pub(super) use sql::Writer;
pub use sql::{Sql, SqlStyle, SqliteStyle};
#[cfg(feature = "station")]
pub use token_check::TokenCheck;
pub(super) use tokens::Tokens;
pub use value_set::ValueSet;

use super::{Key, Table};

/// The bytes of a filter's text.
pub const MAX_TEXT_BYTES: usize = 256 << 10;
/// Literals and parameters, counted at each use. Both databases bind up to 32,766, which leaves room for rules.
pub const MAX_VALUES: usize = 20_000;
/// The bytes of those values.
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// Levels of parentheses, NOT and subqueries.
pub const MAX_DEPTH: usize = 64;
/// Subqueries in one filter.
pub const MAX_SUBQUERIES: usize = 64;
/// Subqueries inside one another. SQLite's own bound on an expression's height is reached at about 20.
pub const MAX_SUBQUERY_DEPTH: usize = 12;
/// The bytes of a LIKE pattern; matching costs their number times the text's length.
pub const MAX_PATTERN_BYTES: usize = 1_000;

/// A condition on the rows of one table. Cloning and hashing take constant time.
#[derive(Clone, PartialEq, Eq)]
pub struct Filter {
    digest: u64,
    node: Arc<Node>,
}

/// `SELECT column FROM table WHERE filter`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subquery {
    pub table: Arc<str>,
    pub column: String,
    pub filter: Filter,
}

impl Hash for Filter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.digest);
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (text, params) = self.to_text();
        formatter.debug_tuple("Filter").field(&text).field(&params).finish()
    }
}

impl From<Node> for Filter {
    fn from(node: Node) -> Filter {
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        Filter { digest: HASHER.hash_one(&node), node: Arc::new(node) }
    }
}

impl Filter {
    pub fn constant(value: bool) -> Filter {
        static CONSTANTS: LazyLock<[Filter; 2]> =
            LazyLock::new(|| [false, true].map(|value| Node::Constant(value).into()));
        CONSTANTS[usize::from(value)].clone()
    }

    pub fn as_constant(&self) -> Option<bool> {
        match *self.node {
            Node::Constant(value) => Some(value),
            _ => None,
        }
    }

    pub fn and(self, other: Filter) -> Filter {
        Filter::all([self, other])
    }

    pub fn or(self, other: Filter) -> Filter {
        Filter::any([self, other])
    }

    /// What this filter asks on top of `other`, if it asks all that `other` does.
    #[cfg(feature = "client")]
    pub fn beyond(&self, other: &Filter) -> Option<Filter> {
        let [own, others] = [self, other].map(|filter| match &*filter.node {
            Node::All(parts) => &parts[..],
            _ => std::slice::from_ref(filter),
        });
        let rest = own.iter().filter(|part| !others.contains(part)).cloned();
        others.iter().all(|part| own.contains(part)).then(|| Filter::all(rest))
    }

    /// Matches the rows with these keys. Up to 500 at a time keep the origin's plan quick.
    pub fn key_in(table: &Table, keys: &[Key]) -> Filter {
        let fields = Field::key(table);
        let keys = keys.iter().filter(|key| key.len() == fields.len());
        if let [field] = &fields[..] {
            let values = keys.map(|key| key[0].clone()).collect();
            return Filter::list(Term::Field(field.clone()), values, Vec::new(), false);
        }
        Filter::any(keys.map(|key| {
            let parts = fields.iter().zip(key.iter());
            Filter::all(parts.map(|(field, value)| field.compared(Comparator::Equal, value)))
        }))
    }

    /// Narrows every subquery, at any depth, by its table's rule. The rules' own subqueries are left alone.
    pub fn restrict_subqueries(self, rule: &dyn Fn(&str) -> Filter) -> Filter {
        self.map_conditions(&mut |condition| match &*condition.node {
            Node::Select { term, inner, subquery, negated } => {
                let filter = rule(&subquery.table).and(subquery.filter.clone().restrict_subqueries(rule));
                Filter::select(term.clone(), subquery.table.clone(), inner.clone(), filter, *negated)
            }
            _ => condition.clone(),
        })
    }

    /// The subqueries that are not inside another, each once.
    pub fn subqueries(&self) -> Vec<&Subquery> {
        let mut found = Vec::new();
        self.visit_conditions(&mut |node| match node {
            Node::Select { subquery, .. } if !found.contains(&subquery) => found.push(subquery),
            _ => {}
        });
        found
    }

    /// The tables that subqueries read, at any depth, each once.
    pub fn tables(&self) -> Vec<Arc<str>> {
        let mut tables = Vec::new();
        for subquery in self.subqueries() {
            tables.push(subquery.table.clone());
            tables.extend(subquery.filter.tables());
        }
        tables.sort();
        tables.dedup();
        tables
    }

    /// Visits what AND and OR join, without entering subqueries.
    fn visit_conditions<'a>(&'a self, visit: &mut dyn FnMut(&'a Node)) {
        match &*self.node {
            Node::All(parts) | Node::Any(parts) => parts.iter().for_each(|part| part.visit_conditions(visit)),
            condition => visit(condition),
        }
    }

    /// Replaces what AND and OR join, without entering subqueries.
    fn map_conditions(&self, replace: &mut dyn FnMut(&Filter) -> Filter) -> Filter {
        match &*self.node {
            Node::All(parts) => Filter::all(parts.iter().map(|part| part.map_conditions(replace))),
            Node::Any(parts) => Filter::any(parts.iter().map(|part| part.map_conditions(replace))),
            _ => replace(self),
        }
    }
}
