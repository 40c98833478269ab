//! Any text parses or is refused, and a filter's own text parses to the same filter.

#![no_main]

#[path = "../../schema/mod.rs"]
mod schema;

use std::sync::LazyLock;

use schema::{
    Catalog, Value,
    filter::{Filter, Sql, SqliteStyle},
};
use serde_json::json;

/// SQLite's affinities and collations, and then the ways in which PostgreSQL's columns compare.
static CATALOGS: LazyLock<[Catalog; 2]> = LazyLock::new(|| {
    [("sqlite", ["sqlite"; 3]), ("postgres", ["ordered", "equality", "opaque"])].map(|(dialect, compared)| {
        let columns = json!([
            {"name": "i", "affinity": "integer", "comparison": compared[0]},
            {"name": "r", "affinity": "real", "comparison": compared[0]},
            {"name": "s", "affinity": "text", "comparison": compared[1]},
            {"name": "c", "affinity": "text", "collation": "nocase", "comparison": compared[2]},
            {"name": "n", "affinity": "numeric", "comparison": compared[2]},
            {"name": "b\"?", "affinity": "blob", "comparison": compared[1]},
        ]);
        let tables = [("t", "i"), ("u", "rowid")]
            .map(|(name, key)| json!({"name": name, "key": [key], "columns": columns}));
        serde_json::from_value(json!({"origin": "", "dialect": dialect, "tables": tables, "skipped": []}))
            .unwrap()
    })
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let values =
        [Value::from(7), "1e2".into(), Value::Null, f64::INFINITY.into(), "a%".into(), i64::MIN.into()];
    let params: Vec<Value> = values.iter().cycle().take(text.matches('?').count()).cloned().collect();
    let catalog = &CATALOGS[bytes.len() % 2];
    let table = catalog.table("t").unwrap();
    let claims = json!({"sub": 7, "teams": ["a", 1.5], "org": {"id": null}});
    let rule =
        Filter::parse_rule(text, table, catalog).map(|rule| rule.bind_claims(claims.as_object().unwrap()));
    for filter in [Filter::parse(text, &params, table, catalog), rule].into_iter().flatten() {
        let (rebuilt, params) = filter.to_text();
        assert_eq!(Filter::parse(&rebuilt, &params, table, catalog).as_ref(), Ok(&filter), "from {text:?}");
        filter.to_sql(table, &SqliteStyle, catalog, &mut Sql::default());
    }
});
