//! Deleted keys are recorded whatever the application's conflict policy, and the record is bounded.

use super::*;

fn update(table: &str, key: Json, held: Position, tag: Option<crate::schema::Tag>) -> Json {
    json!({"writes": [{"op": "update", "table": table, "key": key, "set": {"note": "mine"}}],
           "held": {"position": held, "rows": [{"table": table, "key": key, "tag": tag}]}})
}

#[tokio::test]
async fn a_delete_inside_a_statement_with_any_policy_is_recorded_and_disturbs_nothing() {
    let mut served = serve(
        "CREATE TABLE parent (id INTEGER PRIMARY KEY);
         CREATE TABLE child (id INTEGER PRIMARY KEY, parent REFERENCES parent ON DELETE CASCADE, note);
         CREATE TABLE purge (id);
         CREATE TRIGGER purge AFTER INSERT ON purge BEGIN DELETE FROM parent; END",
    )
    .await;
    let family = "INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1, 1, NULL)";
    served.file.run(family);
    let purges = ["ABORT", "FAIL", "IGNORE", "REPLACE", "ROLLBACK"]
        .map(|policy| format!("INSERT OR {policy} INTO purge VALUES (1)"));
    for statement in purges.into_iter().chain(["REPLACE INTO parent VALUES (1); DELETE FROM parent".into()]) {
        served.reach_head().await;
        served.file.run(&format!("{statement}; {family}"));
        let commit = update("child", json!([1]), served.position, None);
        assert_eq!(served.verdicts(&[commit]).await, [Some(Code::Conflict)], "{statement}");
    }
}

#[tokio::test]
async fn a_deleted_key_is_found_in_every_spelling_and_no_other_is() {
    let served = serve(
        "CREATE TABLE folded (a TEXT NOT NULL COLLATE NOCASE, b REAL NOT NULL, c TEXT NOT NULL, note, PRIMARY KEY (a, b, c));
         CREATE TABLE padded (a TEXT NOT NULL COLLATE RTRIM PRIMARY KEY, note);
         INSERT INTO folded VALUES ('Bob', 1, 'x', NULL), ('Bob', 1, 'X', NULL); INSERT INTO padded VALUES ('a  ', NULL)",
    )
    .await;
    served.file.run(
        "DELETE FROM folded WHERE c = 'x'; INSERT INTO folded VALUES ('BOB', 1, 'x', NULL);
         DELETE FROM padded; INSERT INTO padded VALUES ('a ', NULL)",
    );
    let commits =
        [("folded", json!(["bob", 1, "x"])), ("folded", json!(["bob", 1, "X"])), ("padded", json!(["a"]))];
    let commits = commits.map(|(table, key)| update(table, key, served.position, None));
    assert_eq!(served.verdicts(&commits).await, [Some(Code::Conflict), None, Some(Code::Conflict)]);
}

#[tokio::test]
async fn past_the_bound_only_changed_rows_of_the_table_that_lost_its_record_are_in_doubt() {
    let mut served = serve(
        "CREATE TABLE job (id INTEGER PRIMARY KEY, note); CREATE TABLE other (id INTEGER PRIMARY KEY, note);
         WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 103000) INSERT INTO job SELECT i, 0 FROM n;
         INSERT INTO other VALUES (1, 0)",
    )
    .await;
    let mut commits = Vec::new();
    for (table, key) in [("job", 1), ("job", 2), ("other", 1)] {
        commits.push(update(table, json!([key]), served.position, Some(served.row(table, key).await.tag())));
    }
    served.file.run("DELETE FROM job WHERE id > 1; INSERT INTO job VALUES (2, 1); UPDATE other SET note = 1");
    served.await_sql("count(*) = 100000 FROM _hotcell_deleted").await;
    assert_eq!(served.verdicts(&commits).await, [None, Some(Code::Conflict), None]);
}
