//! Whatever another program writes reaches the feed and the history.

use super::*;
use crate::origin::MAX_BATCH_ROWS;

/// Each table has the columns `id`, `a` and `b`, and another way to lose a row.
const TABLES: [(&str, &str); 15] = [
    ("plain", "(id INTEGER PRIMARY KEY, a UNIQUE, b)"),
    ("new", "(id TEXT NOT NULL PRIMARY KEY COLLATE NOCASE, a, b, UNIQUE (a COLLATE NOCASE, b))"),
    ("old", "(id, a UNIQUE, b, PRIMARY KEY (id COLLATE RTRIM, b DESC)) WITHOUT ROWID"),
    ("keyless", "(id, a INTEGER UNIQUE ON CONFLICT REPLACE, b)"),
    ("substitute", "(id REAL NOT NULL UNIQUE, a TEXT UNIQUE, b)"),
    (
        "defaults",
        "(id INTEGER PRIMARY KEY, a NOT NULL DEFAULT \"a\" UNIQUE, b INT NOT NULL DEFAULT (1 + 1) UNIQUE)",
    ),
    ("partial", "(id INTEGER PRIMARY KEY, a, b); CREATE UNIQUE INDEX p ON partial (a) WHERE partial.b > 1"),
    (
        "expression",
        "(id INTEGER PRIMARY KEY, a TEXT NOT NULL DEFAULT 'A', b); \
         CREATE UNIQUE INDEX e ON expression (lower(a) DESC, coalesce(b, \"none\"))",
    ),
    ("generated", "(id INTEGER PRIMARY KEY, a, b, g AS (upper(a) || h) UNIQUE, h INT AS (length(b)) STORED)"),
    ("by_key", "(id INTEGER PRIMARY KEY, a, b); CREATE UNIQUE INDEX k ON by_key (a, id % 2)"),
    ("by_chosen_key", "(id INTEGER PRIMARY KEY, a, b, g AS (id % 3) UNIQUE)"),
    ("counted", "(id INTEGER PRIMARY KEY AUTOINCREMENT, a, b); CREATE UNIQUE INDEX c ON counted (id % 3)"),
    ("child", "(id INTEGER PRIMARY KEY, a REFERENCES plain ON DELETE CASCADE ON UPDATE CASCADE, b)"),
    (
        "orphan",
        "(id INTEGER PRIMARY KEY, a UNIQUE REFERENCES plain ON DELETE SET NULL ON UPDATE SET NULL, b)",
    ),
    ("wide", "(id NOT NULL, a NOT NULL, b NOT NULL, PRIMARY KEY (b, a, id))"),
];

fn awkward_schema() -> String {
    TABLES.iter().map(|(name, body)| format!("CREATE TABLE {} {body};", quote(name))).collect()
}

fn random_statement(random: &mut fastrand::Rng) -> String {
    let literals = ["1", "2", "3", "4", "1.0", "'1'", "'a'", "'A'", "'a '", "'b'", "x'61'", "NULL"];
    let [x, y, z] = std::array::from_fn(|_| random.choice(literals).unwrap());
    let table = quote(random.choice(TABLES).unwrap().0);
    let policy =
        random.choice(["", "OR REPLACE", "OR REPLACE", "OR REPLACE", "OR IGNORE", "OR FAIL"]).unwrap();
    let [set, tested] = std::array::from_fn(|_| random.choice(["id", "a", "b", "rowid", "oid"]).unwrap());
    match random.u8(..20) {
        0..=7 => format!("INSERT {policy} INTO {table} (id, a, b) VALUES ({x}, {y}, {z})"),
        8 => format!("INSERT {policy} INTO {table} (a, b) VALUES ({x}, {y}), ({y}, {z})"),
        9 => format!(
            "INSERT {policy} INTO {table} (rowid, id, a, b) VALUES ({}, {x}, {y}, {z})",
            random.u8(1..5)
        ),
        10 => format!(
            "INSERT INTO {table} (id, a, b) VALUES ({x}, {y}, {z}) ON CONFLICT DO UPDATE SET {set} = {z}"
        ),
        11..=16 => format!("UPDATE {policy} {table} SET {set} = {x} WHERE {tested} = {y}"),
        17 => format!("UPDATE {policy} {table} SET a = b, b = {x} WHERE {tested} > {y}"),
        18 => format!("DELETE FROM {table} WHERE {tested} = {x}"),
        _ if random.u8(..4) == 0 => format!("DELETE FROM {table}"),
        _ => format!("UPDATE {policy} {table} SET id = id + 1"),
    }
}

#[tokio::test]
async fn random_statements_leave_no_stale_row() {
    let mut served = serve(&awkward_schema()).await;
    assert_eq!((served.catalog.tables.len(), &served.catalog.skipped[..]), (TABLES.len(), &[][..]));
    let outside = served.file.connect();
    outside.execute_batch("PRAGMA trusted_schema = OFF").unwrap();
    outside.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_DQS_DML, false).unwrap();
    let (mut random, mut held, mut applied) = (fastrand::Rng::with_seed(7), Map::default(), 0);
    for _ in 0..1_500 {
        let statements: Vec<String> = (0..6).map(|_| random_statement(&mut random)).collect();
        for statement in &statements {
            match outside.execute(statement, []).map_err(|error| error.to_string()) {
                Ok(rows) => applied += rows,
                Err(error) => {
                    let own_faults =
                        ["constraint failed", "mismatch", "column: rowid", "column: oid", "named rowid"];
                    assert!(own_faults.iter().any(|fault| error.contains(fault)), "{statement}: {error}");
                }
            }
        }
        for batch in served.reach_head().await {
            assert!(batch.continuous && batch.doubted.is_empty());
            held.extend(batch.rows.iter().map(|row| (row.id.clone(), row.values.clone())));
        }
        held.retain(|_, values| values.is_some());
        let stored: Map<_, _> =
            served.catalog.tables.iter().flat_map(|table| stored_rows(&outside, table)).collect();
        let stale: Vec<_> =
            held.keys().chain(stored.keys()).filter(|id| held.get(id) != stored.get(id)).collect();
        assert!(stale.is_empty(), "{stale:?} after {statements:#?}");
    }
    assert!(applied > 3_000, "only {applied} rows were written");
}

#[tokio::test]
async fn changes_of_case_or_type_alone_are_seen() {
    let mut served =
        serve("CREATE TABLE t (id PRIMARY KEY COLLATE NOCASE, v); INSERT INTO t VALUES ('bob', 1)").await;
    for (update, expected) in [("v = 1.0", json!(["bob", 1.0])), ("id = 'Bob'", json!(["Bob", 1.0]))] {
        served.file.run(&format!("UPDATE t SET {update}"));
        let batches = served.reach_head().await;
        assert_eq!((changed(&batches), values(&batches[0].rows[0])), (vec![r#"t ["bob"]"#.into()], expected));
    }
}

#[tokio::test]
async fn changes_made_while_no_station_runs_come_in_the_first_batch() {
    let served = serve("CREATE TABLE t (id INTEGER PRIMARY KEY, v); INSERT INTO t VALUES (1, 'a')").await;
    served.origin.close().await;
    served.file.run("UPDATE t SET id = 2; UPDATE t SET v = 'b'");
    let (_, first) = served.file.serve_with(OriginOptions::default(), Some(served.position)).await;
    assert!(first.continuous);
    assert_eq!(first.rows.iter().map(|row| values(row)).collect::<Vec<_>>(), [json!([2, "b"]), json!(null)]);
}

#[tokio::test]
async fn a_bulk_change_doubts_its_table_alone() {
    let mut served =
        serve("CREATE TABLE big (id INTEGER PRIMARY KEY); CREATE TABLE small (id INTEGER PRIMARY KEY)").await;
    served.file.run(&format!(
        "BEGIN; INSERT INTO small VALUES (1); \
         WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < {MAX_BATCH_ROWS}) \
         INSERT INTO big SELECT i FROM n; COMMIT"
    ));
    let batches = served.reach_head().await;
    assert_eq!((doubted(&batches), changed(&batches)), (vec!["big".into()], vec!["small [1]".into()]));
}

#[tokio::test]
async fn history_is_known_until_it_is_trimmed_and_numbers_are_never_reused() {
    let file = Scratch::new("CREATE TABLE t (id INTEGER PRIMARY KEY, v); CREATE TABLE other (v)");
    let options = OriginOptions { log_entries: 10, ..OriginOptions::default() };
    let (mut served, first) = file.serve_with(options.clone(), None).await;
    file.run("INSERT INTO t VALUES (1, 0), (2, 0); UPDATE t SET v = 1; INSERT INTO other VALUES (1)");
    let rows = [1, 2].map(|id| served.table("t").row_id(&[id.into()]).unwrap()).to_vec();
    let of_t = served.origin.history(first.position, vec!["t".into()], 2).await.unwrap();
    assert_eq!(of_t, History::Known { rows, doubted: Vec::new() });
    assert_eq!(served.history(first.position, 2).await, History::Forgotten);
    let other_mark = Position { mark: !first.position.mark, ..first.position };
    assert_eq!(served.history(other_mark, 9).await, History::Foreign);
    assert_eq!(served.history(Position { seq: 1 << 40, mark: 0 }, 9).await, History::Foreign);

    file.run(&"UPDATE t SET v = v + 1;".repeat(20));
    let head = served.origin.head().await.unwrap();
    served.await_sql("count(*) = 11 FROM _hotcell_log").await;
    assert_eq!(served.origin.head().await.unwrap(), head);
    assert_eq!(served.history(first.position, 9).await, History::Forgotten);
    assert!(!file.serve_with(options, Some(first.position)).await.1.continuous);
}

#[tokio::test]
async fn other_programs_get_the_same_results_and_are_not_blocked_by_a_read() {
    let served = serve("CREATE TABLE t (id INTEGER PRIMARY KEY, v UNIQUE); PRAGMA user_version = 42").await;
    let (reader, writer) = (served.file.connect(), served.file.connect());
    reader.execute_batch("BEGIN; SELECT * FROM t").unwrap();
    assert_eq!(writer.execute("INSERT INTO t VALUES (700, 'a')", []), Ok(1));
    assert_eq!(writer.last_insert_rowid(), 700);
    assert_eq!(writer.execute("INSERT OR IGNORE INTO t VALUES (701, 'a')", []), Ok(0));
    assert_eq!(served.file.value("PRAGMA user_version"), 42.into());
}

#[tokio::test]
#[ignore = "needs the sqlite3 shell"]
async fn the_system_shell_writes_through_the_triggers() {
    let mut served = serve(&awkward_schema()).await;
    let replace = |(name, _): &(&str, &str)| {
        let table = quote(name);
        format!("REPLACE INTO {table} (id, a, b) VALUES (1, 2, 3); UPDATE OR REPLACE {table} SET a = 4;")
    };
    let script: String = TABLES.iter().map(replace).collect();
    let mut shell = std::process::Command::new("sqlite3");
    let output = shell.args(["-cmd", ".timeout 60000"]).arg(&served.file.path).arg(script).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let batches = served.reach_head().await;
    let rows = batches.iter().flat_map(|batch| &batch.rows);
    assert_eq!(rows.map(|row| &row.id.table).collect::<crate::schema::Set<_>>().len(), TABLES.len());
}
