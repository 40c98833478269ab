//! SQLite runs each random filter as it was typed, and everything else must agree with that.

use rusqlite::Connection;

use super::world::{World, is_beyond_ascii, keys, values};
use super::*;
use crate::schema::affinity::{Affinity, Collation};
use crate::schema::message::{OrderSpec, SelectionSpec};
use crate::schema::query::Query;
use crate::schema::{Key, Set};

/// `HOTCELL_FILTER_SEEDS=5000` makes a longer run.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("HOTCELL_FILTER_SEEDS").map_or(30, |count| count.parse().unwrap())
}

fn key_set(rows: &[Row]) -> Set<Key> {
    keys(rows).into_iter().collect()
}

fn is_anchored(anchor: &Anchor<'_>, row: &Row, sets: &Known) -> bool {
    let (column, values) = match anchor {
        Anchor::Values { column, values } => (column, values.clone()),
        Anchor::Subquery { column, subquery } => (column, sets[*subquery].values().collect()),
    };
    values.into_iter().any(|value| index_value(value) == index_value(value_of(row, column).unwrap()))
}

/// The only two reasons for which a verdict on SQLite's columns may be `Unsure`.
fn encoding_may_matter(filter: &str, params: &[Value], row: &Row) -> bool {
    let values = || row.values.iter().flatten();
    let orders = [" < ", " <= ", " > ", " >= "].iter().any(|operator| filter.contains(operator));
    (orders && values().chain(params).any(is_beyond_ascii))
        || (filter.contains("LIKE") && values().any(|value| matches!(value, Value::Blob(_))))
}

#[test]
fn filters_match_what_sqlite_matches() {
    let (mut verdicts, mut unsure, mut matched) = (0, 0, 0);
    for seed in seeds() {
        let mut world = World::new(seed);
        for round in 0..100 {
            let (table, mut params) = (world.table(), Vec::new());
            let text = world.filter(&table, round % 4, &mut params);
            let case = format!("seed {seed}, table {}: {text} with {params:?}", table.name);
            let expected =
                key_set(&world.rows(&table, &format!("FROM {} WHERE {text}", table.name), &params));
            let filter = Filter::parse(&text, &params, &table, &world.catalog).expect(&case);
            assert_eq!(key_set(&world.matching(&table, &filter)), expected, "rebuilt; {case}");

            let (written, params) = filter.to_text();
            assert_eq!(
                Filter::parse(&written, &params, &table, &world.catalog).as_ref(),
                Ok(&filter),
                "{case}"
            );

            let sets = world.sets(&filter);
            let inlined = filter.inline_subqueries(&sets);
            assert_eq!(key_set(&world.matching(&table, &inlined)), expected, "inlined; {case}");

            for row in world.matching(&table, &Filter::constant(true)) {
                let (verdict, matches) = (filter.matches(&row, &sets), expected.contains(&row.id.key));
                let excused = verdict == Verdict::Unsure && encoding_may_matter(&written, &params, &row);
                assert!(excused || verdict == matches.into(), "{verdict:?} on {:?}; {case}", row.values);
                assert!(
                    !matches || filter.anchor().is_none_or(|anchor| is_anchored(&anchor, &row, &sets)),
                    "{case}"
                );
                (verdicts, unsure, matched) =
                    (verdicts + 1, unsure + u64::from(excused), matched + u64::from(matches));
            }
        }
    }
    println!("{verdicts} verdicts, {unsure} unsure, {matched} rows matched");
    assert!(
        unsure * 50 < verdicts && matched * 5 > verdicts,
        "{unsure} unsure and {matched} matched of {verdicts}"
    );
}

#[test]
fn pages_add_up_to_sqlites_own_order() {
    for seed in seeds() {
        let mut world = World::new(seed);
        for round in 0..12 {
            let table = world.table();
            let term = |_| world.column(&table) + world.rng.choice(["", " ASC", " desc", " DESC"]).unwrap();
            let terms: Vec<String> = (0..round % 4).map(term).collect();
            let key = if &*table.name == "paired" { "t COLLATE NOCASE, bn" } else { &table.key[0] };
            let order: String = terms.iter().map(|term| format!("{term}, ")).collect();
            let expected = world.rows(&table, &format!("FROM {} ORDER BY {order}{key}", table.name), &[]);

            let (order, limit) = (Some(OrderSpec::Text(terms.join(","))), Some(world.rng.usize(1..8)));
            let mut spec =
                SelectionSpec { table: table.name.to_string(), order, limit, ..SelectionSpec::default() };
            let mut paged = Vec::new();
            while paged.len() <= expected.len() {
                let query = Query::parse(&spec, &world.catalog).unwrap();
                assert_eq!(Query::parse(&query.to_spec(), &world.catalog).unwrap(), query);
                let page = world.run(&query);
                let Some(last) = page.last() else { break };
                spec.cursor = Some(query.cursor(last));
                paged.extend(page);
            }
            assert_eq!(keys(&paged), keys(&expected), "seed {seed}, table {}, order {terms:?}", table.name);
        }
    }
}

#[test]
fn a_page_in_key_order_is_a_range_of_the_index() {
    let world = World::new(0);
    for table in &world.catalog.tables {
        let query = Query {
            after: Some(vec![1.into(); table.key.len()]),
            limit: Some(5),
            ..Query::all(table.clone())
        };
        let sql = query.to_sql(&SqliteStyle, &world.catalog);
        let mut explain =
            world.database.prepare(&format!("EXPLAIN QUERY PLAN SELECT * {}", sql.text)).unwrap();
        let steps = explain.query_map(rusqlite::params_from_iter(&sql.params), |row| row.get::<_, String>(3));
        let plan: Vec<String> = steps.unwrap().map(Result::unwrap).collect();
        let range = if table.key.len() == 2 { "((t,bn)>(?,?))" } else { "(rowid>?)" };
        assert!(
            matches!(&plan[..], [step] if step.starts_with("SEARCH") && step.ends_with(range)),
            "{plan:?}"
        );
    }
}

#[test]
fn rows_are_found_by_their_canonical_keys() {
    for seed in seeds() {
        let mut world = World::new(seed);
        let table = world.table();
        let mut wanted = keys(&world.matching(&table, &Filter::constant(true)));
        wanted.retain(|_| world.rng.bool());
        let filter = Filter::key_in(&table, &wanted);
        assert_eq!(keys(&world.matching(&table, &filter)), wanted, "seed {seed}");
        let (text, params) = filter.to_text();
        assert_eq!(Filter::parse(&text, &params, &table, &world.catalog).unwrap(), filter);
    }
}

#[test]
fn the_largest_filters_run_in_sqlite() {
    let world = World::new(0);
    let table = world.catalog.table("keyed").unwrap();
    let nested = |levels: usize, open: &str| format!("{}i > 2{}", open.repeat(levels), ")".repeat(levels));
    let chain = vec!["i > 2"; 3_000].join(" OR ");
    let list = format!(
        "i > 2 AND i NOT IN ({})",
        (1..MAX_VALUES).map(|n| format!("-{n}")).collect::<Vec<_>>().join(",")
    );
    let subqueries = nested(
        MAX_SUBQUERY_DEPTH,
        "i > 2 AND i IS NOT NULL OR i < -9 AND i > 9 OR i IN (SELECT i FROM keyed WHERE ",
    );
    let expected = keys(&world.rows(table, "FROM keyed WHERE i > 2 ORDER BY i", &[]));
    for text in [chain, list, nested(MAX_DEPTH, "i > 2 OR i > 3 AND ("), subqueries] {
        let filter = Filter::parse(&text, &[], table, &world.catalog).unwrap();
        assert_eq!(keys(&world.matching(table, &filter)), expected);
    }
}

#[test]
fn affinities_store_what_sqlite_stores() {
    let database = Connection::open_in_memory().unwrap();
    database
        .execute_batch("CREATE TABLE t (id INTEGER PRIMARY KEY, i INTEGER, r REAL, n NUMERIC, t TEXT, b)")
        .unwrap();
    let mut store = database.prepare("REPLACE INTO t VALUES (1, ?1, ?1, ?1, ?1, ?1)").unwrap();
    let mut load = database.prepare("SELECT i, r, n, t, b FROM t").unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut samples = values();
    for _ in 0..1_000 {
        samples.push(Value::Real(f64::from_bits(rng.u64(..f64::INFINITY.to_bits()))));
        samples.push(
            (0..rng.usize(..24))
                .map(|_| rng.choice("0112345678999.e-+ \0".chars().collect::<Vec<_>>()).unwrap())
                .collect::<String>()
                .into(),
        );
        samples.push(format!("{}.{}e{}", rng.i64(..), rng.u64(..), rng.i16(-340..320)).into());
    }
    for value in samples {
        store.execute([&value]).unwrap();
        let affinities =
            [Affinity::Integer, Affinity::Real, Affinity::Numeric, Affinity::Text, Affinity::Blob];
        for (index, affinity) in affinities.into_iter().enumerate() {
            let stored: Value = load.query_row([], |row| row.get(index)).unwrap();
            assert_eq!(affinity.apply(value.clone()), stored, "{value:?} as {affinity:?}");
            assert_eq!(index_value(&stored), index_value(&value), "{value:?} as {affinity:?}");
        }
    }
}

#[test]
fn collations_compare_and_fold_as_sqlites_do() {
    let database = Connection::open_in_memory().unwrap();
    for collation in [Collation::Binary, Collation::Nocase, Collation::Rtrim] {
        let sql = format!("SELECT (?1 > ?2 COLLATE {0}) - (?1 < ?2 COLLATE {0})", collation.name());
        let mut compare = database.prepare(&sql).unwrap();
        let values: Vec<Value> = values().into_iter().filter(|value| !value.is_null()).collect();
        for (left, right) in values.iter().flat_map(|left| values.iter().map(move |right| (left, right))) {
            let sign: i8 = compare.query_row([left, right], |row| row.get(0)).unwrap();
            assert_eq!(
                collation.compare(left, right),
                sign.cmp(&0),
                "{left:?} and {right:?} by {collation:?}"
            );
            if left.as_f64().is_none() {
                assert_eq!(collation.fold(left.clone()) == collation.fold(right.clone()), sign == 0);
            }
        }
    }
}
