//! What one caller may do, with the rules bound to its claims.

use std::sync::Arc;

use crate::schema::filter::Filter;
use crate::schema::message::{Claims, SelectionSpec};
use crate::schema::query::Query;
use crate::schema::{Catalog, Code, Map, Problem, Row, Table};

/// One caller's rights on one table. The filters are over the whole table, hidden columns too.
#[derive(Debug)]
pub struct Grant {
    pub table: Arc<Table>,
    /// The table without its hidden columns, and with the read-only ones marked.
    pub view: Arc<Table>,
    pub read: Filter,
    pub insert: Filter,
    pub update: Filter,
    pub delete: Filter,
}

impl Grant {
    pub fn hides_columns(&self) -> bool {
        self.view.columns.len() != self.table.columns.len()
    }

    /// Names the read rule with the caller's claims in it, alike on every station; 0 if it lets every row through.
    pub fn rule_mark(&self) -> u64 {
        if self.read.as_constant() == Some(true) {
            return 0;
        }
        // 48 bits, so that JavaScript reads the number exactly.
        crate::schema::tag::hash_bytes(&serde_json::to_vec(&self.read.to_text()).unwrap_or_default()) >> 16
            | 1
    }

    /// The row as the caller sees it, given whether the read rule lets it.
    pub fn show(&self, row: &Arc<Row>, readable: bool) -> Arc<Row> {
        match &row.values {
            Some(_) if !readable => Arc::new(Row::new(self.view.clone(), row.id.clone(), None)),
            Some(_) if self.hides_columns() => Arc::new(row.project(&self.view)),
            _ => row.clone(),
        }
    }
}

/// The default may do nothing.
#[derive(Debug, Default)]
pub struct Authority {
    /// The token's subject. Outcomes are kept apart by it, so that nobody can use another's numbers.
    pub user: Option<String>,
    /// The token's claims, which an edge passes upstream with a commit.
    pub claims: Option<Claims>,
    /// The origin's catalog, for which the grants were made.
    pub catalog: Arc<Catalog>,
    /// The catalog of the grants' views.
    pub view: Arc<Catalog>,
    pub grants: Map<Arc<str>, Grant>,
    /// Rules apply, so a table with no grant is refused alike whether or not it exists.
    pub ruled: bool,
}

impl Authority {
    /// Every right on every table.
    #[cfg(test)]
    pub fn unlimited(catalog: Arc<Catalog>) -> Authority {
        let grant = |table: &Arc<Table>| {
            let [read, insert, update, delete] = std::array::from_fn(|_| Filter::constant(true));
            (
                table.name.clone(),
                Grant { table: table.clone(), view: table.clone(), read, insert, update, delete },
            )
        };
        let grants = catalog.tables.iter().map(grant).collect();
        Authority { user: None, claims: None, view: catalog.clone(), catalog, grants, ruled: false }
    }

    /// Whether any write could pass the rules.
    pub fn may_write(&self) -> bool {
        let mut rules = self.grants.values().flat_map(|grant| [&grant.insert, &grant.update, &grant.delete]);
        rules.any(|rule| rule.as_constant() != Some(false))
    }

    pub fn grant(&self, table: &str) -> Result<&Grant, Problem> {
        let denied = || {
            Problem::new(Code::Forbidden, format!("no rule opens table {table:?}; ask the operator for one"))
        };
        match self.view.require_table(table) {
            Ok(view) => self.grants.get(&view.name).ok_or_else(denied),
            Err(_) if self.ruled => Err(denied()),
            Err(problem) => Err(problem),
        }
    }

    /// A client's selection as the origin is to run it: it can name only what the caller sees, and it
    /// and its subqueries match only what the caller may read.
    pub fn query(&self, selection: &SelectionSpec) -> Result<Query, Problem> {
        let grant = self.grant(&selection.table)?;
        let mut query = Query::parse(selection, &self.view)?;
        let read_rule =
            |table: &str| self.grants.get(table).map_or(Filter::constant(false), |inner| inner.read.clone());
        query.filter = grant.read.clone().and(query.filter.restrict_subqueries(&read_rule));
        query.table = grant.table.clone();
        Ok(query)
    }
}
