//! Filters and keys as PostgreSQL's SQL. Values go in as literals, which take the type of their column.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;

use super::layout::{Layout, Served, ServedColumn};
use super::types::Kind;
use crate::schema::affinity::Affinity;
use crate::schema::filter::Filter;
use crate::schema::query::{Query, Sql, SqlStyle};
use crate::schema::{Code, Column, Dialect, Problem, Table, Value, quote};

/// `FROM ... WHERE ... ORDER BY ... LIMIT ...`.
pub fn query(layout: &Layout, query: &Query) -> Result<String, Problem> {
    let style = Style::new(layout);
    let sql = query.to_sql(&style, &layout.catalog);
    style.checked(sql)
}

pub fn filter(layout: &Layout, table: &Table, filter: &Filter) -> Result<String, Problem> {
    let (style, mut sql) = (Style::new(layout), Sql::default());
    filter.to_sql(table, &style, &layout.catalog, &mut sql);
    style.checked(sql)
}

/// The same with each table under its served name, so that something else can stand in for the outer one.
/// Also gives the places of the columns that this must have.
pub fn aliased_filter(
    layout: &Layout,
    table: &Table,
    filter: &Filter,
) -> Result<(String, BTreeSet<usize>), Problem> {
    let (style, mut sql) = (Style { stood_in_for: Some(&table.name), ..Style::new(layout) }, Sql::default());
    filter.to_sql(table, &style, &layout.catalog, &mut sql);
    Ok((style.checked(sql)?, style.needed.take()))
}

/// The tables that a query reads.
pub fn tables(query: &Query) -> Vec<Arc<str>> {
    query.filter.tables().into_iter().chain([query.table.name.clone()]).collect()
}

/// Comes before a transaction's snapshot is taken. To a snapshot that has waited for a rewrite or a TRUNCATE,
/// the table would look empty.
pub fn hold<'a>(layout: &Layout, tables: impl IntoIterator<Item = &'a Arc<str>>) -> String {
    let served = tables.into_iter().filter_map(|name| layout.named(name));
    let sources = served.map(|served| served.source.as_str()).collect::<BTreeSet<_>>();
    match sources.is_empty() {
        true => String::new(),
        false => format!("LOCK {} IN ACCESS SHARE MODE;", Vec::from_iter(sources).join(", ")),
    }
}

/// A condition that matches the rows with these keys. A key that is not of its columns' types matches none.
pub fn keys<'a>(layout: &Layout, served: &Served, keys: impl Iterator<Item = &'a [Value]>) -> String {
    let tuple = |key: &[Value]| {
        let parts = served.table.key_indexes().iter().zip(key);
        let parts = parts.map(|(index, value)| operand(layout, &served.columns[*index], value, true));
        Some(format!("({})", parts.collect::<Option<Vec<_>>>()?.join(", ")))
    };
    let tuples: Vec<String> =
        keys.filter(|key| key.len() == served.table.key.len()).filter_map(tuple).collect();
    if tuples.is_empty() {
        "false".into()
    } else {
        format!("({}) IN (VALUES {})", served.key_list(), tuples.join(", "))
    }
}

/// Selects the rows with these keys.
pub fn lookup<'a>(layout: &Layout, served: &Served, wanted: impl Iterator<Item = &'a [Value]>) -> String {
    format!("SELECT {} FROM {} WHERE {}", served.select_list, served.source, keys(layout, served, wanted))
}

/// A value to compare the column with, or none if no value of the column's type is like it.
/// What only PostgreSQL can read is an error when it is malformed, unless `lenient` makes it NULL.
fn operand(layout: &Layout, column: &ServedColumn, value: &Value, lenient: bool) -> Option<String> {
    let (kind, base) = (column.kind, &column.base_name);
    if kind == Kind::Integer {
        // A number compares with every width of integer, where a literal of the column's type could overflow.
        return match Affinity::Integer.apply(value.clone()) {
            Value::Integer(integer) => Some(format!("({integer})")),
            number @ Value::Real(_) => Some(format!("{}::numeric", Kind::Numeric.literal(&number).ok()?)),
            _ => None,
        };
    }
    let literal = kind.literal(value).ok().filter(|_| !value.is_null())?;
    let well_formed = match (kind, value) {
        (Kind::Text, _) => return Some(literal),
        (Kind::Uuid, Value::Text(text)) => {
            text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
                && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
        }
        (Kind::Numeric | Kind::Double, Value::Integer(_))
        | (Kind::Padded | Kind::Caseless | Kind::Bytes, _) => true,
        _ => false,
    };
    Some(match well_formed || !(lenient || kind == Kind::Uuid) {
        true => format!("{literal}::{base}"),
        false => format!("(SELECT {}.parse({literal}, NULL::{base}))", layout.state),
    })
}

struct Style<'a> {
    layout: &'a Layout,
    /// A literal such as `'now'` was met, whose rows would change with no write to tell of it.
    moving: Cell<bool>,
    stood_in_for: Option<&'a str>,
    /// The columns of that table that were named.
    needed: RefCell<BTreeSet<usize>>,
}

impl<'a> Style<'a> {
    fn new(layout: &'a Layout) -> Style<'a> {
        Style { layout, moving: Cell::new(false), stood_in_for: None, needed: RefCell::default() }
    }

    fn checked(&self, sql: Sql) -> Result<String, Problem> {
        let detail = "a filter cannot follow the clock ('now', 'today'); pass the time as a parameter";
        if self.moving.get() { Err(Problem::new(Code::BadFilter, detail)) } else { Ok(sql.text) }
    }
}

impl SqlStyle for Style<'_> {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn table(&self, table: &Table) -> String {
        let source =
            self.layout.named(&table.name).map_or_else(|| quote(&table.name), |served| served.source.clone());
        if self.stood_in_for.is_some() { format!("{source} AS {}", quote(&table.name)) } else { source }
    }

    fn column(&self, table: &Table, column: &Column) -> String {
        if let Some(outer) = self.stood_in_for {
            self.needed
                .borrow_mut()
                .extend(table.column_index(&column.name).filter(|_| *table.name == *outer));
            return format!("{}.{}", quote(&table.name), quote(&column.name));
        }
        let served = self.layout.named(&table.name);
        format!("{}.{}", served.map_or("", |served| &served.sql_name), quote(&column.name))
    }

    fn parameter(&self, _: usize, value: &Value, compared_with: Option<(&Table, &Column)>) -> String {
        let served = compared_with.and_then(|(table, column)| {
            let served = self.layout.named(&table.name)?;
            Some((
                &served.columns[served.table.column_index(&column.name)?],
                table.key.contains(&column.name),
            ))
        });
        let written = match served {
            None => Kind::Text.literal(value).ok(),
            Some((column, is_key)) => {
                if let (Kind::Time, Value::Text(text)) = (column.kind, value) {
                    let text = text.to_ascii_lowercase();
                    let moves =
                        ["now", "today", "tomorrow", "yesterday"].iter().any(|word| text.contains(word));
                    self.moving.set(self.moving.get() || moves);
                }
                operand(self.layout, column, value, is_key)
            }
        };
        written.unwrap_or_else(|| "NULL".into())
    }
}
