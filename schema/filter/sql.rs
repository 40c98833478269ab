//! Writes a filter as SQL for a database. Every value is a parameter, and every name is quoted.

use std::borrow::Cow;

use super::like::Pattern;
use super::node::Node;
use super::text::not;
use super::{Field, Filter, Subquery, Term, column_of};
use crate::schema::{Catalog, Column, Dialect, Table, Value, quote};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sql {
    pub text: String,
    pub params: Vec<Value>,
}

/// How one database spells names and parameters.
pub trait SqlStyle {
    fn dialect(&self) -> Dialect;

    /// The table, as it stands after FROM.
    fn table(&self, table: &Table) -> String {
        quote(&table.name)
    }

    /// The column, to be compared or ordered by. Unless it is qualified, a name that the database
    /// has just lost could pass for a string, an outer table's column or an output column.
    fn column(&self, table: &Table, column: &Column) -> String {
        format!("{}.{}", self.table(table), quote(&column.name))
    }

    /// The placeholder of parameter `number`, counted from 1. LIKE's pattern and escape are text, and
    /// are compared with no column.
    fn parameter(&self, number: usize, value: &Value, compared_with: Option<(&Table, &Column)>) -> String;
}

/// For a SQLite origin, and for a replica of any origin.
pub struct SqliteStyle;

impl SqlStyle for SqliteStyle {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn parameter(&self, number: usize, _: &Value, _: Option<(&Table, &Column)>) -> String {
        format!("?{number}")
    }
}

impl Filter {
    /// Appends a boolean expression that is true for exactly the matching rows, and false or NULL for
    /// the others. It is safe beside AND and OR. Its parameters are numbered on from those in `sql`.
    pub fn to_sql(&self, table: &Table, style: &dyn SqlStyle, catalog: &Catalog, sql: &mut Sql) {
        Writer { table, style, catalog, sql }.filter(self);
    }
}

/// Appends SQL about one table.
pub struct Writer<'a> {
    pub table: &'a Table,
    pub style: &'a dyn SqlStyle,
    pub catalog: &'a Catalog,
    pub sql: &'a mut Sql,
}

impl<'a> Writer<'a> {
    pub fn push(&mut self, text: &str) {
        self.sql.text += text;
    }

    pub fn filter(&mut self, filter: &Filter) {
        let condition = match &*filter.node {
            Node::All(parts) => return self.joined(parts, " AND "),
            Node::Any(parts) => return self.joined(parts, " OR "),
            Node::Select { term, inner, subquery, negated } => {
                return self.select(term, inner, subquery, *negated);
            }
            // In SQLite, TRUE and FALSE could name columns.
            Node::Constant(value) => format!("1 = {}", u8::from(*value)),
            Node::Compare { left, comparator, right } => {
                format!(
                    "{} {} {}",
                    self.term(left, None),
                    comparator.symbol(),
                    self.term(right, left.field())
                )
            }
            Node::Null { term, negated } => format!("{} IS{} NULL", self.term(term, None), not(*negated)),
            Node::List { term, values, claims, negated, .. } => {
                let tested = self.term(term, None);
                let mut items: Vec<String> =
                    values.iter().map(|value| self.parameter(value, term.field())).collect();
                items.extend(claims.iter().map(|_| "NULL".into()));
                format!("{tested}{} IN ({})", not(*negated), items.join(", "))
            }
            Node::Like { term, pattern, negated } => {
                format!("{}{} {}", self.term(term, None), not(*negated), self.like(pattern))
            }
        };
        self.push(&condition);
    }

    /// Halves the chain, because SQLite bounds an expression's height and would add a level per part.
    fn joined(&mut self, parts: &[Filter], joint: &str) {
        if let [only] = parts {
            return self.filter(only);
        }
        let (left, right) = parts.split_at(parts.len() / 2);
        self.push("(");
        self.joined(left, joint);
        self.push(joint);
        self.joined(right, joint);
        self.push(")");
    }

    fn select(&mut self, term: &Term, inner: &Field, subquery: &Subquery, negated: bool) {
        let Some(table) = self.catalog.table(&subquery.table) else { return self.push("NULL") };
        let column = term.field().map(|field| self.column(field));
        let mut writer = Writer { table, style: self.style, catalog: self.catalog, sql: self.sql };
        let tested = column.unwrap_or_else(|| writer.term(term, Some(inner)));
        let (selected, from) = (writer.column(inner), writer.style.table(table));
        writer.push(&format!("{tested}{} IN (SELECT {selected} FROM {from} WHERE ", not(negated)));
        writer.filter(&subquery.filter);
        writer.push(")");
    }

    fn like(&mut self, pattern: &Pattern) -> String {
        if pattern.dialect == Dialect::Postgres && self.style.dialect() == Dialect::Sqlite {
            return format!("GLOB {}", self.parameter(&pattern.to_glob().into(), None));
        }
        let source = self.term(&pattern.source, None);
        match pattern.escape {
            Some(escape) => {
                format!("LIKE {source} ESCAPE {}", self.parameter(&escape.to_string().into(), None))
            }
            None => format!("LIKE {source}"),
        }
    }

    fn term(&mut self, term: &Term, compared_with: Option<&Field>) -> String {
        match term {
            Term::Field(field) => self.column(field),
            Term::Value(value) => self.parameter(value, compared_with),
            Term::Claim(_) => "NULL".into(),
        }
    }

    /// A column that the table has lost keeps its name, so that the database reports it.
    fn definition(&self, field: &Field) -> Cow<'a, Column> {
        let lost = |_| Cow::Owned(Column { name: field.name.clone(), ..Column::default() });
        column_of(self.table, &field.name).unwrap_or_else(lost)
    }

    pub fn column(&self, field: &Field) -> String {
        self.bare_column(field) + &self.collation(field)
    }

    pub fn bare_column(&self, field: &Field) -> String {
        self.style.column(self.table, &self.definition(field))
    }

    /// The COLLATE clause that the field needs, if any.
    pub fn collation(&self, field: &Field) -> String {
        let needed = field.collated && self.style.dialect() == Dialect::Sqlite;
        if needed { format!(" COLLATE {}", field.collation.name()) } else { String::new() }
    }

    pub fn parameter(&mut self, value: &Value, compared_with: Option<&Field>) -> String {
        self.sql.params.push(value.clone());
        let column = compared_with.map(|field| self.definition(field));
        self.style.parameter(
            self.sql.params.len(),
            value,
            column.as_deref().map(|column| (self.table, column)),
        )
    }
}
