//! What is served is what the file holds: tables, keys, names and values.

use super::*;
use crate::schema::affinity::{Affinity, Collation};
use crate::schema::message::SelectionSpec;
use crate::schema::table::Comparison;
use crate::schema::value::tests::awkward_values;

fn query(served: &Served, selection: Json) -> Query {
    let selection: SelectionSpec = serde_json::from_value(selection).unwrap();
    served.authority().query(&selection).unwrap()
}

#[tokio::test]
async fn columns_and_indexes_are_described() {
    let served = serve(
        "CREATE TABLE Parent (id INTEGER PRIMARY KEY, code UNIQUE);
         CREATE TABLE t (
             name TEXT COLLATE NOCASE NOT NULL, anything ANY, price REAL DEFAULT 1, at TEXT DEFAULT CURRENT_TIME,
             twice REAL AS (price * 2), parent INT REFERENCES parent, code INT REFERENCES parent (code),
             PRIMARY KEY (name COLLATE BINARY)) STRICT;
         CREATE INDEX plain ON t (price DESC, name);
         CREATE INDEX computed ON t (abs(price))",
    )
    .await;
    let table = served.table("t");
    let column = |name| &table.columns[table.column_index(name).unwrap()];
    assert_eq!((&table.key_collations[..], table.generated_key), (&[Collation::Binary][..], false));
    assert_eq!((column("name").collation, column("name").not_null), (Collation::Nocase, true));
    assert_eq!((column("anything").affinity, &*column("anything").declared), (Affinity::Blob, "ANY"));
    assert_eq!((column("price").has_default, &column("price").default), (true, &1.0.into()));
    assert_eq!((column("at").has_default, &column("at").default), (true, &Value::Null));
    assert!(column("twice").readonly && !column("price").readonly);
    assert_eq!(
        (column("parent").references.as_deref(), column("code").references.as_deref()),
        (Some("Parent"), None)
    );
    let columns = json!([{"name": "price", "descending": true}, {"name": "name", "collation": "nocase"}]);
    assert_eq!(json!(table.indexes), json!([{"name": "plain", "columns": columns}]));
    assert!(served.table("Parent").generated_key);
}

#[tokio::test]
async fn views_and_virtual_tables_are_skipped_with_a_remedy() {
    let served = serve(
        "CREATE TABLE t (v); CREATE VIEW seen AS SELECT * FROM t; CREATE VIEW broken AS SELECT * FROM gone;
         CREATE VIRTUAL TABLE search USING fts5(body); CREATE TABLE nameless (rowid, oid, _rowid_)",
    )
    .await;
    assert_eq!(served.catalog.tables.len(), 1);
    for (name, cause) in
        [("seen", "view"), ("search", "virtual"), ("search_data", "inner"), ("nameless", "key")]
    {
        let reason = &served.catalog.skipped.iter().find(|skipped| skipped.name == name).unwrap().reason;
        assert!(reason.contains(cause) && reason.contains("; "), "{reason}");
    }
    served.file.run("INSERT INTO search VALUES ('still works')");
}

#[tokio::test]
async fn a_primary_key_that_holds_null_gives_way_to_another_key() {
    let mut served = serve(
        "CREATE TABLE coded (id TEXT PRIMARY KEY, code NOT NULL UNIQUE); INSERT INTO coded VALUES (NULL, 1), (NULL, 2);
         CREATE TABLE later (id TEXT PRIMARY KEY, rowid)",
    )
    .await;
    assert_eq!((&*served.table("coded").key[0], &*served.table("later").key[0]), ("code", "id"));
    let null_key = served.rejected(json!({"writes": [{"op": "insert", "table": "later"}]})).await;
    assert!(null_key.problem.detail.contains("cannot be NULL"));
    assert_eq!(
        served.migrate("BEGIN; INSERT INTO later VALUES (NULL, 0); DELETE FROM later; COMMIT").await,
        [""; 0]
    );
    assert_eq!(served.migrate("INSERT INTO later VALUES (NULL, 1), (NULL, 2)").await, ["later"]);
    assert_eq!(served.table("later").key, ["_rowid_"]);
    assert_eq!(values(&*served.row("later", 2).await), json!([null, 2]));
}

#[tokio::test]
async fn awkward_names_keys_and_values_round_trip() {
    let (table, key, column) = ("it's \"a\" /table/ ..", "k'\"]", "select; --");
    let [t, k, c] = [table, key, column].map(quote);
    let mut served = serve(&format!("CREATE TABLE {t} ({k} PRIMARY KEY, {c} UNIQUE)")).await;
    for value in awkward_values().into_iter().filter(|value| !value.is_null()) {
        let insert = json!({"op": "insert", "table": table, "values": {key: value, column: value}});
        let stored = served.committed(json!({"writes": [insert]})).await.remove(0);
        assert_eq!(stored.values, Some(vec![value.clone(), value.clone()]));
        assert_eq!(served.row(table, value.clone()).await.values, stored.values);
        let batches = served.reach_head().await;
        assert_eq!((&batches[0].rows[0].id, &batches[0].rows[0].values), (&stored.id, &stored.values));
        let read = json!({"table": table, "key": [value], "tag": stored.tag()});
        let delete = json!({"op": "delete", "table": table, "key": [value]});
        assert_eq!(served.committed(json!({"reads": [read], "writes": [delete]})).await[0].values, None);
        served.reach_head().await;
    }
}

#[tokio::test]
async fn keys_that_sqlite_finds_equal_name_one_row() {
    let served = serve(
        "CREATE TABLE t (n INTEGER, s TEXT COLLATE NOCASE, u, PRIMARY KEY (n, s, u)); INSERT INTO t VALUES (1, 'Bob', 2.0)",
    )
    .await;
    assert_eq!(values(&*served.row("t", ("1", "BOB", 2)).await), json!([1, "Bob", 2.0]));
    assert_eq!(served.row("t", (1.0, "bob", 2.0)).await.id, served.rows("t").await[0].id);
    assert_eq!(served.row("t", (1, "Bob", "2")).await.values, None);
}

#[tokio::test]
async fn what_only_the_application_has_is_named() {
    let file = Scratch::new(
        "CREATE TABLE books (id INTEGER PRIMARY KEY, title); INSERT INTO books VALUES (1, 'Emma');
         CREATE TRIGGER sorted AFTER UPDATE ON books BEGIN SELECT title_sort(NEW.title); END;
         CREATE TABLE people (name TEXT COLLATE RTRIM PRIMARY KEY, age); INSERT INTO people VALUES ('Ann', 3);
         PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = replace(sql, 'RTRIM', 'LOCALIZED')",
    );
    let served = file.serve().await;
    let update = json!({"op": "update", "table": "books", "key": [1], "set": {"title": "Persuasion"}});
    let problem = served.rejected(json!({"writes": [update]})).await.problem;
    assert!(problem.code == Code::Constraint && problem.detail.contains("title_sort"), "{problem}");

    assert_eq!(served.table("people").columns[0].comparison, Comparison::Opaque);
    assert_eq!(values(&served.rows("people").await[0]), json!(["Ann", 3]));
    let by_name = query(&served, json!({"table": "people", "where": "name = 'ann'"}));
    let Err(OriginError::Refused(problem)) = served.origin.select(by_name, 1).await else { panic!() };
    assert!(problem.code == Code::BadFilter && problem.detail.contains("LOCALIZED"), "{problem}");
}

#[tokio::test]
async fn a_selection_stops_at_its_bytes_and_at_its_time() {
    let file = Scratch::new(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
         INSERT INTO t SELECT i, hex(zeroblob(100)) FROM n",
    );
    let served = file.serve().await;
    let early = query(&served, json!({"table": "t", "where": "id <= 5", "order": "id DESC"}));
    let first = served.origin.select(early.clone(), 0).await.unwrap().rows;
    assert_eq!((first.len(), &*first[0].id.key), (1, &[5.into()][..]));
    assert_eq!(served.origin.select(early.clone(), 2 * first[0].bytes() + 1).await.unwrap().rows.len(), 3);
    assert_eq!(served.origin.count(early).await.unwrap(), 5);

    let hasty = OriginOptions { filter_time: Duration::from_millis(1), ..OriginOptions::default() };
    let (served, _) = file.serve_with(hasty, None).await;
    let slow = json!({"table": "t", "where": "v LIKE '%00000000000000000001'"});
    let Err(OriginError::Refused(problem)) = served.origin.select(query(&served, slow), 1).await else {
        panic!()
    };
    assert_eq!(problem.code, Code::TooSlow);
    let slow = json!({"table": "t", "where": "v LIKE '%00000000000000000001'", "tag": ""});
    let commits = [
        json!({"selections": [slow], "writes": [{"op": "insert", "table": "t"}]}),
        json!({"writes": [{"op": "insert", "table": "t"}]}),
    ];
    assert_eq!(served.verdicts(&commits).await, [Some(Code::TooSlow), None]);
}

fn copy_of_sample(name: &str) -> Scratch {
    let shared = std::env::var_os("HOTCELL_SHARED").map_or_else(|| PathBuf::from("../shared"), PathBuf::from);
    let file = Scratch::empty();
    std::fs::write(&file.path, std::fs::read(shared.join("data/db").join(name)).unwrap()).unwrap();
    file
}

#[tokio::test]
#[ignore = "needs the sample databases"]
async fn real_files_are_served_as_they_are_and_detached_without_a_trace() {
    for name in [
        "calibre_metadata.db",
        "chinook.sqlite",
        "northwind.sqlite",
        "northwind_utf16le.sqlite",
        "sakila.sqlite",
    ] {
        let (file, original) = (copy_of_sample(name), copy_of_sample(name));
        let served = file.serve().await;
        let ordinary =
            "SELECT count(*) FROM pragma_table_list WHERE type = 'table' AND name NOT LIKE 'sqlite%'";
        assert_eq!(original.value(ordinary), (served.catalog.tables.len() as i64).into(), "{name}");
        for table in &served.catalog.tables {
            let stored = stored_rows(&original.connect(), table);
            let count = original.value(&format!("SELECT count(*) FROM {}", quote(&table.name)));
            assert_eq!(count, (stored.len() as i64).into());
            let wanted = stored.keys().map(|id| Wanted { table: table.clone(), id: id.clone(), held: None });
            for rows in
                [served.rows(&table.name).await, served.origin.read(wanted.collect()).await.unwrap().rows]
            {
                let rows: Map<_, _> = rows.iter().map(|row| (row.id.clone(), row.values.clone())).collect();
                assert!(rows == stored, "{name}: {}", table.name);
            }
        }
        served.origin.close().await;
        detach(&file.path, false).unwrap();
        assert_eq!(file.sqlite_master(), original.sqlite_master(), "{name}");
        assert_eq!(file.value("PRAGMA journal_mode"), original.value("PRAGMA journal_mode"));
    }
}

#[tokio::test]
#[ignore = "needs the sample databases"]
async fn the_function_that_calibre_alone_has_is_named() {
    let served = copy_of_sample("calibre_metadata.db").serve().await;
    let insert = json!({"op": "insert", "table": "books", "values": {"title": "Emma"}});
    let detail = served.rejected(json!({"writes": [insert]})).await.problem.detail;
    assert!(detail.contains("title_sort") || detail.contains("uuid4"), "{detail}");
}

#[tokio::test]
#[ignore = "needs the sample databases"]
async fn two_queued_edits_of_a_row_in_sakila_both_commit() {
    let served = copy_of_sample("sakila.sqlite").serve().await;
    let tag = served.row("actor", 1).await.tag();
    let first = json!({"client": "c", "seq": 1});
    let edit = |seq: u64, through: Json, follows: Json| {
        json!({"client": "c", "seq": seq, "reads": [{"table": "actor", "key": [1], "tag": tag, "through": through}],
            "writes": [{"op": "update", "table": "actor", "key": [1], "set": {"first_name": seq}, "follows": follows}]})
    };
    let edits =
        [edit(1, json!(null), json!(null)), edit(2, json!({"first": first, "last": first}), first.clone())];
    assert_eq!(served.verdicts(&edits).await, [None, None]);
}
