//! Random filters and statements, made from the values that the origin holds.

use fastrand::Rng;
use hotcell::Value;
use serde::Deserialize;

use crate::support::{Origin, quote};

#[derive(Deserialize)]
struct Table {
    name: String,
    key: Vec<String>,
    columns: Vec<Column>,
    #[serde(skip)]
    rows: Vec<Vec<Value>>,
}

#[derive(Deserialize)]
struct Column {
    name: String,
    #[serde(rename = "type")]
    declared: String,
    references: Option<String>,
}

/// One filter in two spellings: `text` and `params` for the SDK, `literal` for the origin itself.
#[derive(Default)]
pub struct Predicate {
    pub table: String,
    pub text: String,
    pub params: Vec<Value>,
    pub literal: String,
    /// The tables and columns that it reads, by index.
    columns: Vec<(usize, usize)>,
}

impl Predicate {
    fn push(&mut self, sql: &str) {
        self.text += sql;
        self.literal += sql;
    }
}

pub struct Generator<'a> {
    origin: &'a Origin,
    tables: Vec<Table>,
    /// Whether the origin compares values of different types, as SQLite does.
    mixes_types: bool,
    rng: Rng,
}

fn literal(value: &Value) -> String {
    match value {
        Value::Null => "NULL".into(),
        Value::Text(text) => format!("'{}'", text.replace('\'', "''")),
        Value::Blob(bytes) => {
            format!("x'{}'", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
        }
        number => number.to_string(),
    }
}

impl Generator<'_> {
    pub async fn new(
        origin: &Origin,
        tables: serde_json::Value,
        mixes_types: bool,
        seed: u64,
    ) -> Generator<'_> {
        let mut tables: Vec<Table> = serde_json::from_value(tables).unwrap();
        for table in &mut tables {
            table.rows = origin.query(&format!("SELECT * FROM {} ORDER BY 1, 2", quote(&table.name))).await;
        }
        tables.retain(|table| !table.rows.is_empty());
        Generator { origin, tables, mixes_types, rng: Rng::with_seed(seed) }
    }

    pub fn predicate(&mut self) -> Predicate {
        let table = self.rng.usize(..self.tables.len());
        let mut predicate = Predicate { table: self.tables[table].name.clone(), ..Predicate::default() };
        self.condition(table, 3, &mut predicate);
        predicate
    }

    fn pick<const N: usize>(&mut self, choices: [&'static str; N]) -> &'static str {
        choices[self.rng.usize(..N)]
    }

    fn value(&mut self, table: usize, column: usize) -> Value {
        let rows = &self.tables[table].rows;
        let value = rows[self.rng.usize(..rows.len())][column].clone();
        match (self.rng.u8(..12), value) {
            (0, _) => Value::Null,
            (_, Value::Blob(bytes)) => bytes[..bytes.len().min(8)].into(),
            (_, value) if !self.mixes_types => value,
            (1, Value::Text(text)) => text.to_uppercase().into(),
            (2, Value::Text(text)) => text.parse::<i64>().map_or(format!("{text} ").into(), Value::from),
            (1, Value::Integer(integer)) => (integer as f64).into(),
            (2 | 3, number @ (Value::Integer(_) | Value::Real(_))) => number.to_string().into(),
            (_, value) => value,
        }
    }

    fn operand(&mut self, value: Value, out: &mut Predicate) {
        if self.rng.bool() {
            return out.push(&literal(&value));
        }
        out.text += "?";
        out.literal += &literal(&value);
        out.params.push(value);
    }

    /// Writes `count` values of the column, with `separator` between them.
    fn operands(
        &mut self,
        (table, column): (usize, usize),
        count: usize,
        separator: &str,
        out: &mut Predicate,
    ) {
        for index in 0..count {
            out.push(if index == 0 { "" } else { separator });
            let value = self.value(table, column);
            self.operand(value, out);
        }
    }

    fn condition(&mut self, table: usize, depth: u8, out: &mut Predicate) {
        match if depth == 0 { u8::MAX } else { self.rng.u8(..9) } {
            0 | 1 => {
                out.push("(");
                self.condition(table, depth - 1, out);
                out.push(self.pick([" AND ", " OR "]));
                self.condition(table, depth - 1, out);
                out.push(")");
            }
            2 => {
                out.push("NOT (");
                self.condition(table, depth - 1, out);
                out.push(")");
            }
            3 | 4 => self.subquery(table, depth - 1, out),
            _ => self.comparison(table, out),
        }
    }

    fn comparison(&mut self, table: usize, out: &mut Predicate) {
        let column = self.rng.usize(..self.tables[table].columns.len());
        let Column { name, declared, .. } = &self.tables[table].columns[column];
        let takes_like = self.mixes_types || declared.contains("text") || declared.contains("char");
        out.columns.push((table, column));
        out.push(&quote(name));
        let not = self.pick(["", "", " NOT"]);
        match self.rng.u8(..8) {
            0 => out.push(&format!(" IS{not} NULL")),
            1 => {
                out.push(&format!("{not} IN ("));
                self.operands((table, column), 3, ", ", out);
                out.push(")");
            }
            2 => {
                out.push(&format!("{not} BETWEEN "));
                self.operands((table, column), 2, " AND ", out);
            }
            3 if takes_like => {
                let sample = self.value(table, column);
                let start: String =
                    sample.as_str().map_or(sample.to_string(), String::from).chars().take(2).collect();
                let pattern = format!("{}{start}%", self.pick(["", "%", "_"]));
                out.push(&format!("{not} LIKE "));
                self.operand(pattern.into(), out);
            }
            _ => {
                out.push(self.pick([" = ", " = ", " = ", " <> ", " < ", " <= ", " > ", " >= "]));
                self.operands((table, column), 1, "", out);
            }
        }
    }

    /// Along a foreign key, either way, or from a column to itself.
    fn subquery(&mut self, table: usize, depth: u8, out: &mut Predicate) {
        let own = (table, self.rng.usize(..self.tables[table].columns.len()));
        let mut joins = vec![(own, own)];
        for (child, Table { columns, .. }) in self.tables.iter().enumerate() {
            for (column, Column { references, .. }) in columns.iter().enumerate() {
                let is_parent = |parent: &Table| Some(&parent.name) == references.as_ref();
                let Some(parent) = self.tables.iter().position(is_parent) else { continue };
                // In all these schemas, a key that is referred to is the first column.
                joins.extend([((child, column), (parent, 0)), ((parent, 0), (child, column))]);
            }
        }
        joins.retain(|(outer, _)| outer.0 == table);
        let (outer, inner) = joins[self.rng.usize(..joins.len())];
        let not = self.pick(["", "", " NOT"]);
        let name = |(table, column): (usize, usize)| quote(&self.tables[table].columns[column].name);
        let from = quote(&self.tables[inner.0].name);
        out.push(&format!("{}{not} IN (SELECT {} FROM {from} WHERE ", name(outer), name(inner)));
        out.columns.extend([outer, inner]);
        self.condition(inner.0, depth, out);
        out.push(")");
    }

    /// A statement on a column that one of the predicates reads. The origin may well refuse it.
    pub async fn write(&mut self, predicates: &[Predicate]) -> String {
        let read = &predicates[self.rng.usize(..predicates.len())].columns;
        let (index, column) = read[self.rng.usize(..read.len())];
        let value = literal(&self.value(index, column));
        let Table { name, key, columns, .. } = &self.tables[index];
        let (table, key) = (quote(name), key.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", "));
        let rows = self.origin.integer(&format!("SELECT count(*) FROM {table}")).await;
        let offset = self.rng.i64(0..rows.max(1));
        let some = |count| {
            format!("({key}) IN (SELECT {key} FROM {table} ORDER BY {key} LIMIT {count} OFFSET {offset})")
        };
        let replace = if self.mixes_types && self.rng.bool() { " OR REPLACE" } else { "" };
        match self.rng.u8(..6) {
            0 => format!("DELETE FROM {table} WHERE {}", some(1)),
            1 | 2 => {
                let mut values: Vec<String> = columns.iter().map(|column| quote(&column.name)).collect();
                values[0] = self.rng.u32(100_000..200_000).to_string();
                values[column] = if column == 0 { values[0].clone() } else { value };
                format!(
                    "INSERT{replace} INTO {table} SELECT {} FROM {table} WHERE {}",
                    values.join(", "),
                    some(1)
                )
            }
            many => {
                let (column, count) = (quote(&columns[column].name), if many == 3 { 5 } else { 1 });
                format!("UPDATE{replace} {table} SET {column} = {value} WHERE {}", some(count))
            }
        }
    }
}
