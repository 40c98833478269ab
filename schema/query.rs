//! A selection, or one page of it, checked against the catalog.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::filter::{Comparator, Field, Filter, Term, Tokens, Writer, column_of, value_of};
pub use super::filter::{Sql, SqlStyle, SqliteStyle};
use super::message::{OrderSpec, SelectionSpec};
use super::{Catalog, Code, Dialect, Problem, Row, Table, Value, quote};

/// The columns of an order.
pub const MAX_ORDER_TERMS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Order {
    pub column: String,
    pub descending: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub table: Arc<Table>,
    pub filter: Filter,
    /// NULL is the lowest value, in every dialect. The key, ascending, breaks ties.
    pub order: Vec<Order>,
    /// Only rows after this place: a value for each column of the order, then for each of the key.
    pub after: Option<Vec<Value>>,
    pub limit: Option<usize>,
}

impl Hash for Query {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.table.name, &self.filter, &self.order, &self.after, self.limit).hash(state);
    }
}

/// One column of the whole order, the key's too.
struct Sort {
    field: Field,
    descending: bool,
    nullable: bool,
}

impl Query {
    pub fn all(table: Arc<Table>) -> Query {
        Query { table, filter: Filter::constant(true), order: Vec::new(), after: None, limit: None }
    }

    pub fn parse(spec: &SelectionSpec, catalog: &Catalog) -> Result<Query, Problem> {
        let table = catalog.require_table(&spec.table)?.clone();
        let filter = match spec.filter.as_deref().filter(|text| !text.trim().is_empty()) {
            None if spec.params.is_empty() => Filter::constant(true),
            text => Filter::parse(text.unwrap_or("TRUE"), &spec.params, &table, catalog)?,
        };
        let order = match &spec.order {
            None => Vec::new(),
            Some(OrderSpec::Text(text)) => parse_order(text, &table)?,
            Some(OrderSpec::Terms(terms)) => parse_order(&terms.join(", "), &table)?,
        };
        let after = spec.cursor.as_deref().map(|cursor| decode_cursor(cursor, order.len() + table.key.len()));
        Ok(Query { table, filter, order, after: after.transpose()?, limit: spec.limit })
    }

    /// Parses back to an equal query.
    pub fn to_spec(&self) -> SelectionSpec {
        let (text, params) = self.filter.to_text();
        let term = |order: &Order| quote(&order.column) + if order.descending { " DESC" } else { "" };
        SelectionSpec {
            table: self.table.name.to_string(),
            filter: (self.filter.as_constant() != Some(true)).then_some(text),
            params,
            order: (!self.order.is_empty()).then(|| OrderSpec::Terms(self.order.iter().map(term).collect())),
            limit: self.limit,
            cursor: self.after.as_deref().map(encode_cursor),
        }
    }

    /// The `after` that continues behind this row.
    pub fn cursor_values(&self, last: &Row) -> Vec<Value> {
        let ordered =
            self.order.iter().map(|order| value_of(last, &order.column).cloned().unwrap_or_default());
        ordered.chain(last.stored_key().iter().cloned()).collect()
    }

    /// Matches the rows that cannot enter a page of this many rows, because it is full and they sort after its last.
    #[cfg(feature = "station")]
    pub fn beyond(&self, rows: usize, last: Option<&Row>) -> Filter {
        let last = last.filter(|_| self.limit == Some(rows));
        last.map_or(Filter::constant(false), |last| rows_after(&self.sorts(), &self.cursor_values(last)))
    }

    /// The place behind this row, as a client holds it.
    pub fn cursor(&self, last: &Row) -> String {
        encode_cursor(&self.cursor_values(last))
    }

    /// `FROM ... WHERE ... ORDER BY ... LIMIT ...`, to follow a select list.
    pub fn to_sql(&self, style: &dyn SqlStyle, catalog: &Catalog) -> Sql {
        let mut sql = Sql { text: format!("FROM {} WHERE ", style.table(&self.table)), params: Vec::new() };
        let mut writer = Writer { table: &self.table, style, catalog, sql: &mut sql };
        let sorts = self.sorts();
        writer.filter(&self.filter);
        if let Some(after) = &self.after {
            writer.push(" AND ");
            if self.order.is_empty() && after.len() == sorts.len() && !after.contains(&Value::Null) {
                write_key_range(&sorts, after, &mut writer);
            } else {
                writer.filter(&rows_after(&sorts, after));
            }
        }
        let terms: Vec<String> = sorts.iter().map(|sort| sort.to_sql(&writer)).collect();
        writer.push(&format!(" ORDER BY {}", terms.join(", ")));
        if let Some(limit) = self.limit {
            writer.push(&format!(" LIMIT {}", i64::try_from(limit).unwrap_or(i64::MAX)));
        }
        sql
    }

    fn sorts(&self) -> Vec<Sort> {
        let ordered = self.order.iter().filter_map(|order| {
            let column = column_of(&self.table, &order.column).ok()?;
            Some(Sort {
                field: Field::new(&column),
                descending: order.descending,
                nullable: !column.not_null,
            })
        });
        let key = Field::key(&self.table).into_iter().map(|field| Sort {
            field,
            descending: false,
            nullable: false,
        });
        ordered.chain(key).collect()
    }

    /// The select list that [`sqlite_row`] reads.
    pub fn select_list(table: &Table) -> String {
        let rowid = table.key.first().filter(|_| table.is_keyless());
        let names = rowid.into_iter().chain(table.columns.iter().map(|column| &column.name));
        // Qualified, because SQLite takes an unknown name in double quotes for a string.
        names.map(|name| format!("{}.{}", quote(&table.name), quote(name))).collect::<Vec<_>>().join(", ")
    }
}

/// Reads a row that was selected with [`Query::select_list`].
pub fn sqlite_row(table: &Arc<Table>, row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let first = usize::from(table.is_keyless());
    let mut values = Vec::with_capacity(table.columns.len());
    for index in first..first + table.columns.len() {
        values.push(Value::from_sqlite(row.get_ref(index)?));
    }
    if !table.is_keyless() {
        return Ok(Row::present(table.clone(), values));
    }
    let id = super::RowId { table: table.name.clone(), key: row.get::<_, Value>(0)?.into() };
    Ok(Row::new(table.clone(), id, Some(values)))
}

impl Sort {
    fn to_sql(&self, writer: &Writer<'_>) -> String {
        // Spelled out only where it matters, since it keeps PostgreSQL from using a plain index.
        let place_nulls = self.nullable && writer.style.dialect() == Dialect::Postgres;
        writer.column(&self.field)
            + match (self.descending, place_nulls) {
                (false, false) => "",
                (false, true) => " NULLS FIRST",
                (true, false) => " DESC",
                (true, true) => " DESC NULLS LAST",
            }
    }

    /// The rows that this column puts after `value`, and those that it puts no earlier.
    fn bounds(&self, value: &Value) -> (Filter, Filter) {
        let null = |negated| Filter::null(Term::Field(self.field.clone()), negated);
        let compared = |comparator| self.field.compared(comparator, value);
        match (self.descending, value.is_null()) {
            (false, true) => (null(true), Filter::constant(true)),
            (false, false) => (compared(Comparator::Greater), compared(Comparator::AtLeast)),
            (true, true) => (Filter::constant(false), null(false)),
            (true, false) => {
                let nulls = if self.nullable { null(false) } else { Filter::constant(false) };
                (compared(Comparator::Less).or(nulls.clone()), compared(Comparator::AtMost).or(nulls))
            }
        }
    }
}

/// `a >= 1 AND (a > 1 OR ...)`, whose first condition an index on `a` can serve.
fn rows_after(sorts: &[Sort], after: &[Value]) -> Filter {
    sorts.iter().zip(after).rev().fold(Filter::constant(false), |among_ties, (sort, value)| {
        let (later, no_earlier) = sort.bounds(value);
        if among_ties.as_constant() == Some(false) { later } else { no_earlier.and(later.or(among_ties)) }
    })
}

/// `(a, b) > (1, 2)`, which both databases answer by a range of the key's index.
fn write_key_range(key: &[Sort], after: &[Value], writer: &mut Writer<'_>) {
    let columns: Vec<String> = key.iter().map(|sort| writer.bare_column(&sort.field)).collect();
    let bound = |(sort, value): (&Sort, _)| {
        writer.parameter(value, Some(&sort.field)) + &writer.collation(&sort.field)
    };
    let bounds: Vec<String> = key.iter().zip(after).map(bound).collect();
    writer.push(&format!("({}) > ({})", columns.join(", "), bounds.join(", ")));
}

fn parse_order(text: &str, table: &Table) -> Result<Vec<Order>, Problem> {
    let mut tokens = Tokens::new(text)?;
    let mut order = Vec::new();
    let misspelt = |tokens: &Tokens| {
        let found = tokens
            .construct()
            .unwrap_or_else(|| format!("{:?}", format!("{:.40}", tokens.peek(0).to_string())));
        let detail = format!("an order cannot have {found}; list columns, each with ASC or DESC if you like");
        Problem::new(Code::BadFilter, detail)
    };
    while *tokens.peek(0) != Token::EOF {
        if order.len() == MAX_ORDER_TERMS {
            return Err(Problem::new(
                Code::BadFilter,
                format!("an order may have {MAX_ORDER_TERMS} columns; name fewer"),
            ));
        }
        if (!order.is_empty() && !tokens.skip(&Token::Comma)) || *tokens.peek(1) == Token::LParen {
            return Err(misspelt(&tokens));
        }
        let name = tokens.name("a column").map_err(|_| misspelt(&tokens))?;
        let descending = !tokens.skip_keyword(Keyword::ASC) && tokens.skip_keyword(Keyword::DESC);
        order.push(Order { column: column_of(table, &name)?.name.clone(), descending });
    }
    Ok(order)
}

fn encode_cursor(values: &[Value]) -> String {
    URL_SAFE_NO_PAD.encode(serde_json::to_vec(values).unwrap_or_default())
}

fn decode_cursor(cursor: &str, length: usize) -> Result<Vec<Value>, Problem> {
    let values =
        URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|json| serde_json::from_slice::<Vec<Value>>(&json).ok());
    values.filter(|values| values.len() == length).ok_or_else(|| {
        Problem::new(
            Code::BadRequest,
            "the cursor is not from a page of this selection; start again without it",
        )
    })
}
