//! The results of rules' subqueries, kept for as long as one commit leaves their tables alone.

use std::sync::Arc;

use rusqlite::{Connection, params_from_iter};

use super::log;
use super::reads::Allowance;
use super::served::Schema;
use super::trouble::Trouble;
use crate::schema::filter::{Filter, Sets, Subquery, ValueSet, column_of};
use crate::schema::query::{Sql, SqliteStyle};
use crate::schema::{Map, quote};

#[derive(Default)]
pub struct Subqueries {
    results: Map<Subquery, ValueSet>,
    /// The number of the log's last entry when they were known to be current.
    current_at: u64,
}

impl Sets for Subqueries {
    fn get(&self, subquery: &Subquery) -> Option<&ValueSet> {
        self.results.get(subquery)
    }
}

impl Subqueries {
    /// Has the rule's subqueries give what they do now. The log tells of every write, also a trigger's.
    pub fn update(
        &mut self,
        connection: &Connection,
        schema: &Schema,
        rule: &Filter,
        allowance: Allowance,
    ) -> Result<(), Trouble> {
        let head = log::head(connection)?.seq;
        if head != self.current_at && !self.results.is_empty() {
            let changed = log::tables_changed(connection, self.current_at)?;
            let is_changed = |table: &Arc<str>| changed.iter().any(|name| **name == **table);
            self.results.retain(|subquery, _| {
                !is_changed(&subquery.table) && !subquery.filter.tables().iter().any(is_changed)
            });
        }
        self.current_at = head;
        for subquery in rule.subqueries() {
            if !self.results.contains_key(subquery) {
                self.results.insert(subquery.clone(), run(connection, schema, subquery, allowance)?);
            }
        }
        Ok(())
    }
}

fn run(
    connection: &Connection,
    schema: &Schema,
    subquery: &Subquery,
    allowance: Allowance,
) -> Result<ValueSet, Trouble> {
    let table = &schema.named(&subquery.table).ok_or(Trouble::Moved)?.table;
    let mut values = ValueSet::new(column_of(table, &subquery.column)?.as_ref());
    let (name, column) = (quote(&table.name), quote(&subquery.column));
    let mut sql = Sql { text: format!("SELECT {name}.{column} FROM {name} WHERE "), params: Vec::new() };
    subquery.filter.to_sql(table, &SqliteStyle, &schema.catalog, &mut sql);
    allowance.spend(|| {
        let mut statement = connection.prepare_cached(&sql.text)?;
        let mut found = statement.query_map(params_from_iter(&sql.params), |row| row.get(0))?;
        found.try_for_each(|value| value.map(|value| _ = values.insert(value)))
    })?;
    Ok(values)
}
