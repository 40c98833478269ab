//! The station's evaluator never disagrees with PostgreSQL.

use super::*;
use crate::schema::Set;
use crate::schema::filter::{Sets, Subquery, ValueSet, Verdict, column_of};
use crate::schema::message::OrderSpec;

const UUID: &str = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
const TEXTS: &[&str] = &["", "a", "A", "a ", "b", "B%", "é", "7", "a_b", "a\\b", "🙂"];
/// A column's name and type, and the values that it takes.
const COLUMNS: &[(&str, &str, &[&str])] = &[
    ("small", "smallint", &["0", "1", "7", "-3"]),
    ("big", "bigint", &["0", "7", "9007199254740993", "-9223372036854775808"]),
    ("flag", "boolean", &["t", "f"]),
    ("switch", "switch", &["t", "f"]),
    ("double", "float8", &["-0", "0.1", "7", "NaN", "Infinity", "-Infinity", "9007199254740992"]),
    ("single", "real", &["0.1", "7", "NaN"]),
    ("exact", "numeric", &["0.10", "7", "7.0", "NaN"]),
    ("bytewise", "text COLLATE \"C\"", TEXTS),
    ("local", "varchar(9) COLLATE \"en-x-icu\"", TEXTS),
    ("plain", "text", TEXTS),
    ("loose", "text COLLATE loose", TEXTS),
    ("padded", "char(3)", TEXTS),
    ("token", "uuid", &[UUID, "00000000-0000-0000-0000-000000000007"]),
    ("bytes", "bytea", &["\\x", "\\x00", "\\x61"]),
    ("day", "date", &["2026-01-05", "infinity"]),
];

struct Known(Vec<(Subquery, ValueSet)>);

impl Sets for Known {
    fn get(&self, subquery: &Subquery) -> Option<&ValueSet> {
        self.0.iter().find(|(known, _)| known == subquery).map(|(_, set)| set)
    }
}

struct Generator {
    random: fastrand::Rng,
    rows: Vec<Arc<Row>>,
    params: Vec<Value>,
}

impl Generator {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    /// Mostly a value that the column holds, else one of any type.
    fn parameter(&mut self, column: &str) -> &'static str {
        let strangers = [
            Value::Null,
            1.into(),
            7.into(),
            (1i64 << 40).into(),
            0.1.into(),
            7.0.into(),
            (-0.0).into(),
            f64::NAN.into(),
            f64::INFINITY.into(),
            "7".into(),
            "NaN".into(),
            "a\0".into(),
            UUID.to_uppercase().into(),
            vec![b'a'].into(),
            9007199254740993i64.into(),
        ];
        let own = self.rows[self.random.usize(..self.rows.len())].value(column).unwrap().clone();
        self.params.push(if self.random.u8(..4) > 0 { own } else { self.random.choice(strangers).unwrap() });
        "?"
    }

    fn filter(&mut self, depth: u8) -> String {
        let column = COLUMNS[self.random.usize(..COLUMNS.len())].0;
        let (comparator, not) = (self.pick(&["=", "<>", "<", "<=", ">", ">="]), self.pick(&["", "NOT"]));
        let texts = ["bytewise", "local", "plain", "padded"];
        match self.random.u8(..if depth == 0 { 8 } else { 12 }) {
            0..3 => format!("{column} {comparator} {}", self.parameter(column)),
            3 => format!("{column} {not} IN ({}, {})", self.parameter(column), self.parameter(column)),
            4 => format!("{column} {not} BETWEEN {} AND {}", self.parameter(column), self.parameter(column)),
            5 => format!("{column} IS {not} NULL"),
            6 => format!(
                "{} {not} LIKE '{}'",
                self.pick(&texts),
                self.pick(&["a%", "_", "%\\%", "a\\_b", "A", "%\\\\%"])
            ),
            7 if self.random.bool() => format!("{} {comparator} {}", self.pick(&texts), self.pick(&texts)),
            7 => format!(
                "{} {comparator} {}",
                self.pick(&["small", "big", "double"]),
                self.pick(&["big", "double", "exact"])
            ),
            8 => format!("{column} {not} IN (SELECT {column} FROM t WHERE id < {})", self.random.u8(..5)),
            _ => format!(
                "{not} ({} {} {})",
                self.filter(depth - 1),
                self.pick(&["AND", "OR"]),
                self.filter(depth - 1)
            ),
        }
    }
}

async fn sample() -> (Database, Follower) {
    let mut random = fastrand::Rng::with_seed(8);
    let columns: String = COLUMNS.iter().map(|(name, declared, _)| format!(", {name} {declared}")).collect();
    let mut row = |id| {
        let value = |(_, _, values): &(_, _, &[&str])| {
            values.get(random.usize(..=values.len())).map_or(", NULL".into(), |value| format!(", '{value}'"))
        };
        format!("({id}{})", COLUMNS.iter().map(value).collect::<String>())
    };
    let database = Database::new(&format!(
        "CREATE DOMAIN switch AS boolean; CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false); \
         CREATE TABLE t (id int PRIMARY KEY{columns}); INSERT INTO t VALUES {}",
        (0..40).map(&mut row).collect::<Vec<_>>().join(", ")
    ))
    .await;
    let station = database.follow().await;
    (database, station)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn random_filters_match_the_same_rows_in_memory_and_at_the_origin() {
    let (_database, station) = sample().await;
    let rows = station.all("t").await;
    let mut generator =
        Generator { random: fastrand::Rng::with_seed(1), rows: rows.clone(), params: Vec::new() };
    let (mut decided, mut unsure, mut refused) = (0, 0, 0);
    for _ in 0..3_000 {
        let text = generator.filter(2);
        let query = station.query("t", &text, &std::mem::take(&mut generator.params));
        let mut known = Known(Vec::new());
        for subquery in query.filter.subqueries() {
            let mut set = ValueSet::new(&column_of(&query.table, &subquery.column).unwrap());
            let inner = rows.iter().filter(|row| subquery.filter.matches(row, &known) == Verdict::Yes);
            inner.for_each(|row| _ = set.insert(row.value(&subquery.column).unwrap().clone()));
            known.0.push((subquery.clone(), set));
        }
        let matching: Set<RowId> = match station.origin.select(query.clone(), usize::MAX).await {
            Ok(snapshot) => snapshot.rows.iter().map(|row| row.id.clone()).collect(),
            Err(OriginError::Refused(problem)) if problem.code == Code::BadFilter => {
                refused += 1;
                continue;
            }
            Err(error) => panic!("{:?}: {error}", query.filter),
        };
        for row in &rows {
            match query.filter.matches(row, &known) {
                Verdict::Unsure => unsure += 1,
                verdict => {
                    assert_eq!(
                        verdict,
                        matching.contains(&row.id).into(),
                        "{:?} on {:?}",
                        query.filter,
                        row.values
                    );
                    decided += 1;
                }
            }
        }
    }
    println!("{decided} verdicts agreed, {unsure} were left to the origin, {refused} filters were refused");
    assert!(decided > unsure && refused < 500);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn pages_in_any_columns_order_hold_each_row_once() {
    let (_database, station) = sample().await;
    for order in COLUMNS.iter().flat_map(|(name, ..)| [name.to_string(), format!("{name} DESC")]) {
        let spec = SelectionSpec {
            table: "t".into(),
            order: Some(OrderSpec::Text(order.clone())),
            ..Default::default()
        };
        let whole = Query::parse(&spec, &station.catalog).unwrap();
        let (mut query, mut paged) = (Query { limit: Some(7), ..whole.clone() }, Vec::new());
        while let page = station.origin.select(query.clone(), usize::MAX).await.unwrap().rows
            && let Some(last) = page.last()
        {
            query.after = Some(query.cursor_values(last));
            paged.extend(page.iter().map(|row| row.id.clone()));
        }
        let rows = station.origin.select(whole, usize::MAX).await.unwrap().rows;
        assert_eq!(paged, rows.iter().map(|row| row.id.clone()).collect::<Vec<_>>(), "{order}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_filter_that_is_malformed_slow_or_tied_to_the_clock_is_refused() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, day date, note text); \
         INSERT INTO t SELECT id, NULL, repeat('a', 500) FROM generate_series(1, 20000) id",
    )
    .await;
    let station = Follower::new(
        &database.url,
        OriginOptions { filter_time: Duration::from_millis(500), ..Default::default() },
    )
    .await;
    let slow: Vec<String> =
        (0..200).map(|number| format!("note LIKE '%{}{number}'", "a".repeat(200))).collect();
    for (filter, expected) in [
        ("day > 'soon'", Code::BadFilter),
        ("day > 'today'", Code::BadFilter),
        (&slow.join(" OR "), Code::TooSlow),
    ] {
        let refused = station.origin.select(station.query("t", filter, &[]), usize::MAX).await;
        assert!(matches!(refused, Err(OriginError::Refused(problem)) if problem.code == expected));
    }
    assert!(station.get("t", 1).await.values.is_some());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_number_in_a_filter_keeps_all_its_digits() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, exact numeric, rough float8); INSERT INTO t VALUES \
         (1, 12345678901234567890, 0.1), (2, 12345678901234567000, 0.30000000000000004), (3, 1, 0.3), (4, -1.000000000000000001, 1e20)",
    )
    .await;
    let station = database.follow().await;
    for filter in [
        "exact = 12345678901234567890",
        "exact >= 1.000000000000000001",
        "exact IN (-1.000000000000000001, 1)",
        "rough = 0.30000000000000004",
        "rough < 0.10000000000000001 OR id > 3.1415926535897932",
        "id < 12345678901234567890",
    ] {
        let query = station.query("t", filter, &[]);
        let rows = station.origin.select(query.clone(), usize::MAX).await.unwrap().rows;
        let ids: Vec<String> = rows.iter().map(|row| row.id.key[0].to_string()).collect();
        let expected = format!("SELECT string_agg(id::text, ' ' ORDER BY id) FROM t WHERE {filter}");
        assert_eq!(ids.join(" "), database.text(&expected).await, "{filter}");
        for row in station.all("t").await {
            let wrong = Verdict::from(!rows.iter().any(|selected| selected.id == row.id));
            assert_ne!(query.filter.matches(&row, &crate::schema::filter::NoSets), wrong, "{filter}");
        }
    }
}
