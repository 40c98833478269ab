//! What a station decides about PostgreSQL's columns, and what it leaves to the origin.

use serde_json::json;

use super::*;
use crate::schema::affinity::Affinity;
use crate::schema::message::{OrderSpec, SelectionSpec};
use crate::schema::query::Query;
use crate::schema::table::Comparison;
use crate::schema::{Column, Dialect, TableSpec};

const UUID: &str = "0a0a0a0a-0000-4000-8000-00000000000b";

fn catalog() -> Catalog {
    let columns = [
        ("id", "integer", Affinity::Integer, Comparison::Ordered),
        ("name", "character varying(20)", Affinity::Text, Comparison::Equality),
        ("owner", "uuid", Affinity::Text, Comparison::Ordered),
        ("price", "numeric(8,2)", Affinity::Text, Comparison::Opaque),
        ("day", "date", Affinity::Text, Comparison::Equality),
    ];
    let column = |(name, declared, affinity, comparison): (&str, &str, _, _)| Column {
        name: name.into(),
        declared: declared.into(),
        affinity,
        comparison,
        ..Column::default()
    };
    let spec = TableSpec {
        name: "t".into(),
        key: vec!["id".into()],
        columns: columns.map(column).to_vec(),
        ..Default::default()
    };
    CatalogSpec {
        dialect: Dialect::Postgres,
        tables: vec![Arc::new(spec.try_into().unwrap())],
        ..Default::default()
    }
    .into()
}

fn rule(text: &str) -> Filter {
    let (catalog, claims) =
        (catalog(), json!({"sub": "7", "word": "ann", "uuid": UUID.to_uppercase(), "number": 7}));
    Filter::parse_rule(text, &catalog.tables[0], &catalog).unwrap().bind_claims(claims.as_object().unwrap())
}

#[test]
fn only_what_is_certain_is_decided() {
    let values = vec![7.into(), "Ann_".into(), UUID.into(), "1.50".into(), "2026-01-05".into()];
    let row = Row::present(catalog().tables[0].clone(), values);
    let yes = [
        "id = :sub",
        "id BETWEEN 1 AND 8.0",
        "name = 'Ann_'",
        "name LIKE 'A%\\_'",
        "owner = :uuid",
        "price IS NOT NULL",
    ];
    let no = ["id IN (1, 2)", "name = 'ann_'", "name LIKE 'a%'"];
    let unsure = [
        "id < 7.5",
        "name < 'b'",
        "price = '1.5'",
        "price IN (1, 2)",
        "day = '2026-1-5'",
        "id LIKE '7'",
        "name = owner",
    ];
    for (verdict, rules) in [(Verdict::Yes, &yes[..]), (Verdict::No, &no), (Verdict::Unsure, &unsure)] {
        for text in rules {
            assert_eq!(rule(text).matches(&row, &Known::default()), verdict, "{text}");
            assert!(verdict != Verdict::Unsure || rule(text).anchor().is_none(), "{text}");
        }
    }
}

#[test]
fn a_claim_takes_its_columns_type_or_matches_nothing() {
    assert_eq!(rule("id = :sub AND name = :number").to_text().1, [7.into(), "7".into()]);
    for text in [
        "id = :word",
        "id <> :word",
        "id IN (:word)",
        "owner = :sub",
        "price = :word",
        ":word IN (SELECT id FROM t)",
    ] {
        assert_eq!(rule(text).as_constant(), Some(false), "{text}");
    }
}

#[test]
fn a_replica_matches_like_as_postgresql_does() {
    let (catalog, replica) = (catalog(), rusqlite::Connection::open_in_memory().unwrap());
    replica
        .execute_batch("CREATE TABLE t (name TEXT); INSERT INTO t VALUES ('Ann'), ('ann'), ('a*['), ('a_n')")
        .unwrap();
    for (text, expected) in [
        ("name LIKE 'a_n'", "ann,a_n"),
        ("name LIKE 'a\\_n'", "a_n"),
        ("name LIKE '%*['", "a*["),
        ("name NOT LIKE 'a%'", "Ann"),
    ] {
        let mut sql = Sql { text: "SELECT group_concat(name) FROM t WHERE ".into(), params: Vec::new() };
        rule(text).to_sql(&catalog.tables[0], &SqliteStyle, &catalog, &mut sql);
        let found: String =
            replica.query_row(&sql.text, rusqlite::params_from_iter(sql.params), |row| row.get(0)).unwrap();
        assert_eq!(found, expected);
    }
}

#[test]
fn a_style_spells_the_parameters_and_nulls_sort_lowest() {
    struct Style;
    impl SqlStyle for Style {
        fn dialect(&self) -> Dialect {
            Dialect::Postgres
        }

        fn parameter(&self, number: usize, _: &Value, compared_with: Option<(&Table, &Column)>) -> String {
            format!("${number}::{}", compared_with.map_or("text", |(_, column)| &column.declared))
        }
    }
    let (filter, order) = (Some("day > '2026-01-01'".into()), Some(OrderSpec::Text("name, day DESC".into())));
    let query =
        Query::parse(&SelectionSpec { table: "t".into(), filter, order, ..Default::default() }, &catalog());
    assert_eq!(
        query.unwrap().to_sql(&Style, &catalog()).text.replace('"', ""),
        "FROM t WHERE t.day > $1::date ORDER BY t.name NULLS FIRST, t.day DESC NULLS LAST, t.id"
    );
}
