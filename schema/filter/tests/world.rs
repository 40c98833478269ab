//! A SQLite database of awkward values, and random filters on it.

use fastrand::Rng;
use rusqlite::{Connection, params_from_iter};

use super::*;
use crate::schema::affinity::{Affinity, Collation};
use crate::schema::query::{Query, sqlite_row};
use crate::schema::value::tests::awkward_values;
use crate::schema::{Column, Key, TableSpec};

const COLUMNS: [(&str, &str, Collation); 9] = [
    ("i", "INTEGER", Collation::Binary),
    ("r", "REAL", Collation::Binary),
    ("n", "NUMERIC", Collation::Nocase),
    ("t", "TEXT", Collation::Binary),
    ("tn", "TEXT", Collation::Nocase),
    ("tr", "TEXT", Collation::Rtrim),
    ("b", "", Collation::Binary),
    ("bn", "BLOB", Collation::Nocase),
    ("odd \"name\"", "", Collation::Rtrim),
];
const ROWS: usize = 40;

pub fn values() -> Vec<Value> {
    let texts = [
        "1",
        "1.0",
        " 1 ",
        "1e0",
        "1E0",
        "01",
        "+1",
        "1.",
        ".5",
        "0.5",
        "0.1",
        "-0",
        "1e",
        "0x1",
        "1\0x",
        "1e999",
        "Inf",
        "inf",
        "9007199254740993",
        "9007199254740993\0",
        "9223372036854775808",
        "1.0e+300",
        "a",
        "A",
        "a ",
        "ab",
        "aB",
        "a\0c",
        "A\0b",
        "a%",
        "a_b",
        "é",
        "É",
        "ā",
        "\u{ffff}",
        "\u{fffd}",
        "🙂",
        " ",
        "it's",
    ];
    let reals =
        [0.5, 2.0, 9007199254740992.0, 9223372036854775808.0, -9223372036854775808.0, 1e15, 0.1 + 0.2];
    let rest =
        [1.into(), 2.into(), (1_i64 << 53).into(), Value::Null, Value::Null, Value::Blob(b"a".to_vec())];
    let raw = [&b"a\xc3"[..], b"\xe9", b"\xa9", b"\xe0\x83\xa9"].map(|bytes| Value::RawText(bytes.to_vec()));
    [&awkward_values()[..], &texts.map(Value::from), &reals.map(Value::Real), &rest, &raw].concat()
}

pub fn is_beyond_ascii(value: &Value) -> bool {
    matches!(value.as_sqlite(), rusqlite::types::ValueRef::Text(bytes) if !bytes.is_ascii())
}

pub struct World {
    pub rng: Rng,
    pub database: Connection,
    pub catalog: Catalog,
    /// A few of the values, so that they often meet.
    pool: Vec<Value>,
}

impl World {
    /// The seed also decides the file's encoding, its indexes, and whether it has values that excuse `Unsure`.
    pub fn new(seed: u64) -> World {
        let (mut rng, utf16) = (Rng::with_seed(seed), seed % 5 == 4);
        let database = Connection::open_in_memory().unwrap();
        let mut pool = values();
        if utf16 {
            database.execute_batch("PRAGMA encoding = 'UTF-16le'").unwrap();
            // Such a file cannot hold these.
            pool.retain(|value| !matches!(value, Value::RawText(_)) && value.as_str() != Some("\u{ffff}"));
        }
        if seed % 3 == 2 {
            pool.retain(|value| !is_beyond_ascii(value) && !matches!(value, Value::Blob(_)));
        }
        rng.shuffle(&mut pool);
        pool.truncate(rng.usize(8..40));
        let tables = vec![
            create(&database, "keyed", &["i"], &[], "PRIMARY KEY (i)"),
            create(
                &database,
                "paired",
                &["t", "bn"],
                &[Collation::Nocase, Collation::Nocase],
                "PRIMARY KEY (t COLLATE NOCASE, bn)",
            ),
            create(&database, "keyless", &["rowid"], &[], "CHECK (1)"),
        ];
        let mut world =
            World { rng, database, pool, catalog: CatalogSpec { tables, ..CatalogSpec::default() }.into() };
        for table in world.catalog.tables.clone() {
            world.fill(&table, seed % 2 == 1);
        }
        world
    }

    fn fill(&mut self, table: &Table, indexed: bool) {
        for (index, column) in table.columns.iter().enumerate().filter(|_| indexed) {
            let (name, column) = (&table.name, crate::schema::quote(&column.name));
            self.database
                .execute_batch(&format!("CREATE INDEX {name}_{index} ON {name} ({column})"))
                .unwrap();
        }
        let insert =
            format!("INSERT OR IGNORE INTO {} VALUES ({})", table.name, ["?"; COLUMNS.len()].join(","));
        for number in 0..ROWS {
            let mut values = COLUMNS.map(|_| self.value());
            if &*table.name == "keyed" {
                values[0] = values[0].as_i64().unwrap_or(number as i64).into();
            }
            self.database.execute(&insert, params_from_iter(values)).unwrap();
        }
    }

    pub fn value(&mut self) -> Value {
        self.rng.choice(&self.pool).unwrap().clone()
    }

    pub fn table(&mut self) -> Arc<Table> {
        self.rng.choice(&self.catalog.tables).unwrap().clone()
    }

    pub fn column(&mut self, table: &Table) -> String {
        let name = if self.rng.u8(..12) == 0 {
            &table.key[0]
        } else {
            &self.rng.choice(&table.columns).unwrap().name
        };
        crate::schema::quote(name)
    }

    /// A literal or a parameter.
    fn operand(&mut self, params: &mut Vec<Value>) -> String {
        match (self.value(), self.rng.bool()) {
            (Value::Null, true) => "NULL".into(),
            (Value::Integer(integer), true) => integer.to_string(),
            (Value::Real(real), true) if real.is_finite() => format!("{real:?}"),
            (Value::Text(text), true) if !text.contains('\0') => format!("'{}'", text.replace('\'', "''")),
            (Value::Blob(bytes), true) => {
                format!("x'{}'", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
            }
            (value, _) => {
                params.push(value);
                "?".into()
            }
        }
    }

    fn term(&mut self, table: &Table, column_percent: u8, params: &mut Vec<Value>) -> String {
        if self.rng.u8(..100) < column_percent { self.column(table) } else { self.operand(params) }
    }

    pub fn filter(&mut self, table: &Table, depth: usize, params: &mut Vec<Value>) -> String {
        let not = if self.rng.u8(..3) == 0 { "NOT " } else { "" };
        if depth > 0 && self.rng.bool() {
            let (left, right) =
                (self.filter(table, depth - 1, params), self.filter(table, depth - 1, params));
            let joint = if self.rng.bool() { "AND" } else { "OR" };
            return if self.rng.bool() {
                format!("{not}({left} {joint} {right})")
            } else {
                format!("{not}{left} {joint} {right}")
            };
        }
        let choice = self.rng.u8(..10);
        let left = self.term(table, if choice == 5 { 100 } else { 90 }, params);
        match choice {
            0 => format!("{left} IS {not}NULL"),
            1 => format!(
                "{left} {not}BETWEEN {} AND {}",
                self.term(table, 20, params),
                self.term(table, 20, params)
            ),
            2 => {
                let items: Vec<String> = (0..self.rng.usize(..6)).map(|_| self.operand(params)).collect();
                format!("{left} {not}IN ({})", items.join(", "))
            }
            3 | 4 => {
                let inner = self.table();
                let (column, filter) =
                    (self.column(&inner), self.filter(&inner, depth.saturating_sub(1), params));
                format!("{left} {not}IN (SELECT {column} FROM {} WHERE {filter})", inner.name)
            }
            5 => {
                let pieces =
                    ["%", "%", "%", "_", "_", "a", "A", "b", "1", ".", "0", "é", "!", " ", "\u{fffd}", "\0"];
                let pattern: String =
                    (0..self.rng.usize(..5)).map(|_| self.rng.choice(pieces).unwrap()).collect();
                // On invalid UTF-8, SQLite's own answer to a prefix beyond ASCII depends on whether it uses an index.
                if !pattern.is_ascii() && self.pool.iter().any(|value| matches!(value, Value::RawText(_))) {
                    params.push(format!("%{pattern}").into());
                    return format!("{left} {not}LIKE ?");
                }
                params.push(pattern.into());
                let escape = self.rng.choice(["", "", " ESCAPE '!'", " ESCAPE '%'", " ESCAPE '_'"]).unwrap();
                format!("{left} {not}LIKE ?{escape}")
            }
            _ => {
                let comparator = self.rng.choice(["=", "=", "==", "<>", "!=", "<", "<=", ">", ">="]).unwrap();
                format!("{not}{left} {comparator} {}", self.term(table, 35, params))
            }
        }
    }

    /// Runs what follows a select list.
    pub fn rows(&self, table: &Arc<Table>, rest: &str, params: &[Value]) -> Vec<Row> {
        let sql = format!("SELECT {} {rest}", Query::select_list(table));
        let mut statement = self.database.prepare(&sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
        statement
            .query_map(params_from_iter(params), |row| sqlite_row(table, row))
            .unwrap()
            .map(Result::unwrap)
            .collect()
    }

    pub fn run(&self, query: &Query) -> Vec<Row> {
        let sql = query.to_sql(&SqliteStyle, &self.catalog);
        self.rows(&query.table, &sql.text, &sql.params)
    }

    pub fn matching(&self, table: &Arc<Table>, filter: &Filter) -> Vec<Row> {
        self.run(&Query { filter: filter.clone(), ..Query::all(table.clone()) })
    }

    /// The results of the filter's direct subqueries.
    pub fn sets(&self, filter: &Filter) -> Known {
        let set = |subquery: &Subquery| {
            let table = self.catalog.table(&subquery.table).unwrap();
            let mut set = ValueSet::new(&column_of(table, &subquery.column).unwrap());
            for row in self.matching(table, &subquery.filter) {
                set.insert(value_of(&row, &subquery.column).unwrap().clone());
            }
            (subquery.clone(), set)
        };
        filter.subqueries().into_iter().map(set).collect()
    }
}

fn create(
    database: &Connection,
    name: &str,
    key: &[&str],
    key_collations: &[Collation],
    constraint: &str,
) -> Arc<Table> {
    let column = |(name, declared, collation): (&str, &str, Collation)| Column {
        name: name.into(),
        declared: declared.into(),
        affinity: Affinity::of(declared),
        collation,
        not_null: key.contains(&name),
        ..Column::default()
    };
    let columns = COLUMNS.map(column).to_vec();
    let definition = |column: &Column| {
        let (name, not_null) =
            (crate::schema::quote(&column.name), if column.not_null { "NOT NULL" } else { "" });
        format!("{name} {} {not_null} COLLATE {}, ", column.declared, column.collation.name())
    };
    let definitions: String = columns.iter().map(definition).collect();
    database.execute_batch(&format!("CREATE TABLE {name} ({definitions}{constraint})")).unwrap();
    let (key, key_collations) = (key.iter().map(|name| name.to_string()).collect(), key_collations.to_vec());
    Arc::new(
        TableSpec { name: name.into(), key, key_collations, columns, ..TableSpec::default() }
            .try_into()
            .unwrap(),
    )
}

pub fn keys(rows: &[Row]) -> Vec<Key> {
    rows.iter().map(|row| row.id.key.clone()).collect()
}
