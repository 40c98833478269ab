//! The triggers that log a table's changed keys, and record the deleted ones.
//!
//! They run inside other programs, so they are plain inserts of raw values that any SQLite understands.
//! They name key and unique columns only, which leaves DROP COLUMN free to take any other.

use std::collections::BTreeSet;

use super::PREFIX;
use super::definition::{Definition, IndexDefinition, KeyChoice};
use super::sql_text::{self, Token, literal};
use crate::schema::affinity::Collation;
use crate::schema::quote;

/// Without an alias, a table called `new` would hide the trigger's own NEW.
const VICTIM: &str = "_hotcell_victim";
const POSITION: &str = "(SELECT max(seq) FROM _hotcell_log)";
/// With `recursive_triggers`, a REPLACE fires the delete trigger, though its row lives on. Its policy then overrides
/// this IGNORE, which blanks the deletion just recorded. No other policy ever reaches a delete trigger.
const UNLESS_REPLACED: &str =
    "INSERT OR IGNORE INTO _hotcell_deleted (id) SELECT max(id) FROM _hotcell_deleted;";

pub struct Trigger {
    pub name: String,
    pub sql: String,
}

pub struct Triggers {
    pub all: Vec<Trigger>,
    /// Queries that compile if the triggers will. SQLite checks a trigger's body only when it fires.
    pub probes: Vec<String>,
}

/// `None` if an expression in the table's definition cannot be found.
pub fn for_table(table: &Definition, choice: KeyChoice<'_>, key: &[String]) -> Option<Triggers> {
    let (on, logged_name) = (quote(&table.name), literal(&table.name));
    let slots: Vec<String> = (1..=key.len()).map(|part| format!("key_{part}")).collect();
    let log = format!("INSERT INTO _hotcell_log (table_name, {})", slots.join(", "));
    let parts = |row: &str| key.iter().map(|column| format!("{row}.{}", quote(column))).collect::<Vec<_>>();
    let entry = |row: &str| format!("{logged_name}, {}", parts(row).join(", "));
    let trigger = |role: &str, event: &str, condition: &str, body: &[String]| {
        let (name, body) = (format!("{PREFIX}{role}_{}", table.name), body.join(" "));
        let when = if condition.is_empty() { String::new() } else { format!(" WHEN {condition}") };
        Trigger {
            sql: format!("CREATE TRIGGER {} {event} ON {on}{when} BEGIN {body} END", quote(&name)),
            name,
        }
    };
    let record = format!("INSERT INTO _hotcell_deleted (position, table_name, {})", slots.join(", "));
    let deleted = |row: &str| format!("{record} VALUES ({POSITION}, {});", entry(row));
    let differs = |(old, new)| format!("{old} IS NOT {new} COLLATE BINARY");
    let moved = parts("OLD").into_iter().zip(parts("NEW")).map(differs).collect::<Vec<_>>().join(" OR ");
    let logged = |row: &str| format!("{log} VALUES ({});", entry(row));

    // REPLACE deletes the rows in its way without firing a trigger, so they are looked up beforehand.
    let mut lookup = Lookup { table, watched: BTreeSet::new(), chosen_rowid: None };
    let conditions = lookup.conditions(choice)?;
    let victims = |condition| format!("SELECT {} FROM {on} AS {VICTIM} WHERE {condition}", entry(VICTIM));
    let (mut before, mut after) = (Vec::new(), vec![logged("NEW")]);
    if !conditions.is_empty() && reuses_keys(table, choice) {
        // Only afterwards does it show whether they were replaced, or the write was ignored or turned into an update.
        let threatened = format!("FROM _hotcell_threatened WHERE table_name = {logged_name}");
        let (clear, key) = (format!("DELETE {threatened};"), &parts(VICTIM)[0]);
        let is_gone =
            format!("NOT EXISTS (SELECT 1 FROM {on} AS {VICTIM} WHERE {key} = _hotcell_threatened.key_1)");
        before.push(clear.clone());
        before.extend(
            conditions.iter().map(|found| format!("INSERT INTO _hotcell_threatened {};", victims(found))),
        );
        before.push(format!("{log} SELECT table_name, key_1 {threatened};"));
        after.extend([
            format!("{record} SELECT {POSITION}, table_name, key_1 {threatened} AND {is_gone};"),
            clear,
        ]);
    } else {
        before.extend(conditions.iter().map(|found| format!("{log} {};", victims(found))));
    }
    let mut all = vec![
        trigger("after_insert", "AFTER INSERT", "", &after),
        trigger("after_move", "AFTER UPDATE", &moved, &[logged("OLD"), deleted("OLD"), deleted("NEW")]),
        trigger("after_update", "AFTER UPDATE", "", &after),
        trigger("after_delete", "AFTER DELETE", "", &[logged("OLD"), deleted("OLD"), UNLESS_REPLACED.into()]),
    ];
    if !before.is_empty() {
        all.push(trigger("before_insert", "BEFORE INSERT", "", &before));
        if !lookup.watched.is_empty() {
            let watched = Vec::from_iter(lookup.watched).join(", ");
            all.push(trigger("before_update", &format!("BEFORE UPDATE OF {watched}"), "", &before));
        }
    }
    let probes =
        conditions.iter().map(|found| format!("SELECT EXISTS ({}) FROM {on} AS NEW", victims(found)));
    Some(Triggers { all, probes: probes.collect() })
}

/// Whether SQLite by itself gives a deleted row's key to a new one.
fn reuses_keys(table: &Definition, key: KeyChoice<'_>) -> bool {
    !matches!(key, KeyChoice::Index(_)) && !sql_text::has_words(&table.sql, &["AUTOINCREMENT"])
}

/// Builds the conditions under which a row stands in the way of NEW.
struct Lookup<'a> {
    table: &'a Definition,
    /// Every name whose assignment can bring an updated row into another's way.
    watched: BTreeSet<String>,
    /// Stands for the rowid column inside expressions, since NEW shows -1 for a key that SQLite will choose.
    chosen_rowid: Option<String>,
}

impl Lookup<'_> {
    /// The key needs none: a row in its way has the key that is logged anyway.
    fn conditions(&mut self, key: KeyChoice<'_>) -> Option<Vec<String>> {
        let table = self.table;
        let mut conditions = Vec::new();
        for index in table.indexes.iter().filter(|index| index.unique && !key.is(index)) {
            self.chosen_rowid = None;
            let as_given = self.collision(index)?;
            self.chosen_rowid = table.rowid_column.map(|column| self.next_rowid(column));
            let as_chosen = self.collision(index)?;
            conditions.extend(BTreeSet::from([as_given, as_chosen]));
        }
        if let (KeyChoice::Index(_), Some(rowid)) = (key, table.rowid_names.first()) {
            self.watch_rowid();
            conditions.push(format!("{VICTIM}.{rowid} = NEW.{rowid}"));
        }
        Some(conditions)
    }

    fn next_rowid(&self, column: usize) -> String {
        let (name, table) = (self.name(column), &self.table.name);
        let highest = format!("coalesce((SELECT max({name}) FROM {}), 0)", quote(table));
        if !sql_text::has_words(&self.table.sql, &["AUTOINCREMENT"]) {
            return format!("({highest} + 1)");
        }
        let ever = format!("coalesce((SELECT seq FROM sqlite_sequence WHERE name = {}), 0)", literal(table));
        format!("(max({highest}, {ever}) + 1)")
    }

    fn collision(&mut self, index: &IndexDefinition) -> Option<String> {
        let (expressions, predicate) = sql_text::index_parts(&index.sql).unwrap_or_default();
        let mut tests = Vec::new();
        for (at, term) in index.terms.iter().enumerate() {
            let (stored, new) = match term.column {
                Some(column) => (format!("{VICTIM}.{}", self.name(column)), self.new_value(column, &[])?),
                None => (self.spell(expressions.get(at)?), self.over_new(expressions.get(at)?, &[])?),
            };
            tests.push(format!("{stored} COLLATE {} = {new}", quote(&term.collation)));
        }
        if index.partial {
            // Only to watch its columns: a row can enter the index with its terms unchanged.
            self.over_new(&predicate, &[])?;
            if self.table.rowid_names.iter().any(|name| predicate.iter().any(|token| token.names(name))) {
                self.watch_rowid();
            }
            tests.push(self.spell(&predicate));
        }
        Some(tests.join(" AND "))
    }

    /// What the column will hold. NEW shows neither the default that REPLACE puts in place of a NULL, nor
    /// a generated value that can be relied on. `within` has the generated columns being spelled out.
    fn new_value(&mut self, column: usize, within: &[usize]) -> Option<String> {
        let (table, name) = (self.table, self.name(column));
        let definition = &table.columns[column];
        if definition.served.readonly {
            let expression = sql_text::generating_expression(&table.sql, column)?;
            return self.over_new(&expression, &[within, &[column]].concat());
        }
        if table.rowid_column == Some(column) {
            self.watch_rowid();
        }
        self.watched.insert(name.clone());
        Some(match definition.default_sql.as_ref().filter(|_| definition.served.not_null) {
            Some(default) => format!("coalesce(NEW.{name}, ({default}))"),
            None => format!("NEW.{name}"),
        })
    }

    /// The expression's value for NEW: its own text, over a subquery that stands in for the table.
    fn over_new(&mut self, expression: &[Token<'_>], within: &[usize]) -> Option<String> {
        let mut inputs = Vec::new();
        for (index, column) in self.table.columns.iter().enumerate() {
            let column = &column.served;
            if !within.contains(&index) && expression.iter().any(|token| token.names(&column.name)) {
                let collation = match column.collation {
                    Collation::Binary => String::new(),
                    other => format!(" COLLATE {}", other.name()),
                };
                let value = self.new_value(index, within)?;
                let chosen = self.chosen_rowid.as_ref().filter(|_| self.table.rowid_column == Some(index));
                inputs.push(format!("{}{collation} AS {}", chosen.unwrap_or(&value), self.name(index)));
            }
        }
        let expression = self.spell(expression);
        Some(if inputs.is_empty() {
            expression
        } else {
            format!("(SELECT {expression} FROM (SELECT {}))", inputs.join(", "))
        })
    }

    fn spell(&self, expression: &[Token<'_>]) -> String {
        let columns = || self.table.columns.iter().map(|column| column.served.name.as_str());
        let is_column = |token: &Token<'_>| {
            columns().chain(self.table.rowid_names.iter().copied()).any(|name| token.names(name))
        };
        format!("({})", sql_text::portable(expression, is_column).trim())
    }

    fn name(&self, column: usize) -> String {
        quote(&self.table.columns[column].served.name)
    }

    /// UPDATE OF goes by the name as the statement spells it.
    fn watch_rowid(&mut self) {
        self.watched.extend(self.table.rowid_names.iter().map(|name| name.to_string()));
    }
}
