//! Migrations doubt the tables that they touch, and capture goes on.

use super::*;

const SHOP: &str = "
    CREATE TABLE a (id INTEGER PRIMARY KEY, v, spare); INSERT INTO a VALUES (1, 'x', 0);
    CREATE TABLE b (id INTEGER PRIMARY KEY, v TEXT); INSERT INTO b VALUES (1, 'x');
    CREATE UNIQUE INDEX b_v ON b (lower(v));
    CREATE TABLE keyless (v); INSERT INTO keyless VALUES (1), (2); DELETE FROM keyless WHERE v = 1";

const MIGRATIONS: [(&str, &[&str]); 12] = [
    ("ALTER TABLE a ADD COLUMN more DEFAULT 1", &["a"]),
    ("ALTER TABLE a DROP COLUMN spare", &["a"]),
    ("ALTER TABLE b RENAME COLUMN v TO w", &["b"]),
    ("ALTER TABLE a RENAME TO c", &["a", "c"]),
    ("CREATE TABLE c (id INTEGER PRIMARY KEY); INSERT INTO c VALUES (1)", &["c"]),
    ("DROP TABLE b", &["b"]),
    ("CREATE VIEW seen AS SELECT 1", &[]),
    ("CREATE UNIQUE INDEX late ON a (v) WHERE v > 0; REPLACE INTO a VALUES (2, 'x', 0)", &["a"]),
    ("CREATE TRIGGER quiet AFTER UPDATE ON a BEGIN SELECT RAISE(IGNORE); END; UPDATE a SET v = 0", &["a"]),
    ("DROP TRIGGER _hotcell_after_update_a; UPDATE a SET v = 0", &["a"]),
    (
        "CREATE TABLE n (id INTEGER PRIMARY KEY, v, spare); INSERT INTO n SELECT id, upper(v), spare FROM a;
         DROP TABLE a; ALTER TABLE n RENAME TO a",
        &["a"],
    ),
    ("VACUUM", &["keyless"]),
];

fn atomically(migration: &str) -> String {
    if migration == "VACUUM" { migration.to_owned() } else { format!("BEGIN; {migration}; COMMIT") }
}

/// An update of every table's rows must still reach the feed, key by key.
async fn assert_captures(served: &mut Served) {
    let tables = served.catalog.tables.clone();
    let mut expected = Vec::new();
    for table in &tables {
        expected.extend(served.rows(&table.name).await.iter().map(|row| row.id.to_string()));
        served.file.run(&format!("UPDATE {} SET rowid = rowid", table.name));
    }
    let batches = served.reach_head().await;
    assert_eq!((changed(&batches), doubted(&batches)), (expected, Vec::new()));
}

#[tokio::test]
async fn a_migration_under_a_running_station_doubts_exactly_its_tables() {
    for (migration, touched) in MIGRATIONS {
        let mut served = serve(SHOP).await;
        let before = served.catalog.clone();
        assert_eq!(served.migrate(&atomically(migration)).await, touched, "{migration}");
        for table in before.tables.iter().filter(|table| !touched.contains(&&*table.name)) {
            assert!(Arc::ptr_eq(table, &served.table(&table.name)), "{migration}");
        }
        assert_captures(&mut served).await;
    }
}

#[tokio::test]
async fn a_migration_with_no_station_is_in_the_history_of_later_ones() {
    for (migration, touched) in MIGRATIONS {
        let earlier = serve(SHOP).await;
        earlier.origin.close().await;
        earlier.file.run(migration);
        earlier.file.serve().await.origin.close().await;
        let (mut served, first) =
            earlier.file.serve_with(OriginOptions::default(), Some(earlier.position)).await;
        assert!(first.continuous && first.position != earlier.position);
        assert_eq!(doubted(&[first]), touched, "{migration}");
        let tables = ["a", "b", "c", "keyless"].map(Arc::from).to_vec();
        let history = served.origin.history(earlier.position, tables, 9).await.unwrap();
        let doubted = touched.iter().map(|name| Arc::from(*name)).collect();
        assert_eq!(history, History::Known { rows: Vec::new(), doubted }, "{migration}");
        assert_captures(&mut served).await;
    }
}

#[tokio::test]
async fn a_migration_that_leaves_no_trace_doubts_everything() {
    let mut served = serve(SHOP).await;
    let undone = "CREATE UNIQUE INDEX brief ON a (v); REPLACE INTO a VALUES (2, 'x', 0); DROP INDEX brief";
    assert_eq!(served.migrate(&atomically(undone)).await, ["a", "b", "keyless"]);
}

#[tokio::test]
async fn a_rebuild_that_restores_our_triggers_is_still_doubted() {
    let mut served = serve(SHOP).await;
    let ours = served.file.value("SELECT group_concat(sql, ';') FROM sqlite_master WHERE tbl_name = 'a'");
    let (table, triggers) = ours.as_str().unwrap().split_once(';').unwrap();
    let rebuild = format!("DROP TABLE a; {table}; INSERT INTO a VALUES (1, 'changed', 0); {triggers}");
    assert_eq!(served.migrate(&atomically(&rebuild)).await, ["a"]);
}

#[tokio::test]
async fn dropping_a_parent_shows_the_children_that_go_with_it() {
    let mut served = serve(&format!(
        "{SHOP}; CREATE TABLE child (id INTEGER PRIMARY KEY, a REFERENCES a ON DELETE CASCADE); INSERT INTO child VALUES (7, 1)"
    ))
    .await;
    served.file.run("BEGIN; DROP TABLE a; CREATE TABLE a (id INTEGER PRIMARY KEY); COMMIT");
    assert_eq!(changed(&served.catch_up().await), ["child [7]"]);
}

#[tokio::test]
async fn calls_made_for_an_outdated_catalog_are_told_so() {
    let mut served = serve(SHOP).await;
    let (table, authority) = (served.table("a"), served.authority());
    served.file.run("ALTER TABLE a ADD COLUMN more");
    for _before_and_after_the_feed_has_it in 0..2 {
        let wanted = Wanted { id: table.row_id(&[1.into()]).unwrap(), table: table.clone(), held: None };
        assert!(matches!(served.origin.read(vec![wanted]).await, Err(OriginError::SchemaMoved)));
        assert!(matches!(
            served.origin.select(Query::all(table.clone()), 1).await,
            Err(OriginError::SchemaMoved)
        ));
        for writes in [json!([]), json!([{"op": "insert", "table": "a"}])] {
            let decided =
                served.origin.commit(vec![parse(json!({"writes": writes}))], authority.clone()).await;
            assert!(matches!(decided, Err(OriginError::SchemaMoved)));
        }
        served.catch_up().await;
    }
}

#[tokio::test]
async fn stations_with_different_tables_share_their_triggers() {
    let file = Scratch::new(SHOP);
    let only = |table: &str| OriginOptions { tables: vec![table.into()], ..OriginOptions::default() };
    let (mut on_a, _) = file.serve_with(only("A"), None).await;
    let (mut on_b, _) = file.serve_with(only("b"), None).await;
    assert_eq!(
        on_a.migrate("BEGIN; ALTER TABLE b ADD COLUMN more; CREATE UNIQUE INDEX u ON a (v); COMMIT").await,
        ["a"]
    );
    assert_eq!(on_b.migrate("").await, ["b"]);
    let settled = file.value("PRAGMA schema_version");
    file.serve_with(only("a"), None).await;
    file.run("UPDATE a SET v = 1; UPDATE b SET v = 1; UPDATE keyless SET v = 1");
    assert_eq!(changed(&on_a.catch_up().await), ["a [1]"]);
    assert_eq!(changed(&on_b.catch_up().await), ["b [1]"]);
    assert_eq!(file.value("PRAGMA schema_version"), settled);
    assert_eq!(file.value("SELECT count(*) FROM sqlite_master WHERE tbl_name = 'keyless'"), 1.into());
}

#[tokio::test]
async fn detaching_with_the_state_frees_a_unique_column_and_keeps_the_outcomes() {
    let served = serve(SHOP).await;
    let insert = json!({"client": "c", "seq": 1, "origin": served.catalog.origin, "writes": [{"op": "insert", "table": "a"}]});
    served.committed(insert.clone()).await;
    served.origin.close().await;
    detach(&served.file.path, true).unwrap();
    served.file.run("DROP INDEX b_v; ALTER TABLE b DROP COLUMN v");
    let (later, first) = served.file.serve_with(OriginOptions::default(), Some(served.position)).await;
    assert_eq!((first.continuous, first.doubted.len()), (true, 3));
    later.committed(insert).await;
    assert_eq!(later.rows("a").await.len(), 2);
}
