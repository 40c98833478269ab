//! Queued transactions build on each other, on a schema whose triggers rewrite every row.

use super::*;
use crate::schema::Tag;

const STAMPED: &str = "
    CREATE TABLE t (id INTEGER PRIMARY KEY, v, stamp);
    CREATE TABLE line (t, n, PRIMARY KEY (t, n));
    INSERT INTO t VALUES (1, 0, 0), (2, 0, 0);
    CREATE TRIGGER made AFTER INSERT ON t BEGIN UPDATE t SET stamp = random() WHERE id = NEW.id; END;
    CREATE TRIGGER edited AFTER UPDATE OF v ON t BEGIN UPDATE t SET stamp = random() WHERE id = NEW.id; END";

fn id(seq: u64) -> Json {
    json!({"client": "c", "seq": seq})
}

/// Writes row 1 without reading it, behind the transaction before.
fn blind(seq: u64) -> Json {
    let follows = (seq > 1).then(|| id(seq - 1));
    json!({"client": "c", "seq": seq,
        "writes": [{"op": "update", "table": "t", "key": [1], "set": {"v": seq}, "follows": follows}]})
}

/// The same, after reading it through all the transactions before.
fn informed(seq: u64, tag: Tag) -> Json {
    let mut commit = blind(seq);
    commit["reads"] =
        json!([{"table": "t", "key": [1], "tag": tag, "through": {"first": id(1), "last": id(seq - 1)}}]);
    commit
}

#[tokio::test]
async fn a_chain_stands_unless_somebody_else_writes_anywhere_along_it() {
    for intrusion in 0..=3 {
        let served = serve(STAMPED).await;
        let tag = served.row("t", 1).await.tag();
        let mut verdicts = Vec::new();
        for (step, commit) in [blind(1), blind(2), informed(3, tag)].into_iter().enumerate() {
            if step == intrusion {
                served.file.run("UPDATE t SET v = 'theirs' WHERE id = 1");
            }
            verdicts.extend(served.verdicts(&[commit]).await);
        }
        assert_eq!(verdicts, [None, None, (intrusion < 3).then_some(Code::Conflict)], "{intrusion}");
    }
}

#[tokio::test]
async fn a_chain_outlives_columns_added_anywhere_along_it() {
    let rebuild = "BEGIN; CREATE TABLE n (id INTEGER PRIMARY KEY, middle DEFAULT 5, v, stamp);
        INSERT INTO n (id, v, stamp) SELECT * FROM t; DROP TABLE t; ALTER TABLE n RENAME TO t; COMMIT";
    let appended = "ALTER TABLE t ADD COLUMN one DEFAULT 1; ALTER TABLE t ADD COLUMN two";
    for (migration, before_step) in
        [rebuild, appended].into_iter().flat_map(|sql| (0..3).map(move |step| (sql, step)))
    {
        let mut served = serve(STAMPED).await;
        let tag = served.row("t", 1).await.tag();
        for (step, commit) in [blind(1), informed(2, tag), informed(3, tag)].into_iter().enumerate() {
            if step == before_step {
                served.migrate(migration).await;
            }
            served.committed(commit).await;
        }
    }
}

#[tokio::test]
async fn provisional_keys_work_across_transactions_and_inside_keys() {
    let served = serve(STAMPED).await;
    let key = json!({"key_of": "new", "client": "c", "seq": 1});
    let commits = [
        json!({"client": "c", "seq": 1, "writes": [{"op": "insert", "table": "t", "as": "new"}]}),
        json!({"client": "c", "seq": 2, "writes": [{"op": "insert", "table": "line", "values": {"t": key, "n": 1}}]}),
        json!({"client": "restarted", "seq": 1,
            "reads": [{"table": "t", "key": [key], "tag": Tag::ABSENT, "through": {"first": id(1), "last": id(1)}}],
            "writes": [{"op": "update", "table": "line", "key": [key, 1], "set": {"n": 2}}]}),
    ];
    assert_eq!(served.verdicts(&commits).await, [None; 3]);
    assert_eq!(values(&served.rows("line").await[0]), json!([3, 2]));
}

#[tokio::test]
async fn a_rejection_takes_its_dependents_and_no_others() {
    let served = serve(STAMPED).await;
    let tag = served.row("t", 1).await.tag();
    let delete = |key: Json| json!([{"op": "delete", "table": "t", "key": [key]}]);
    let commits = [
        json!({"client": "c", "seq": 1, "writes": [{"op": "insert", "table": "t", "as": "new", "values": {"id": 2}}]}),
        blind(2),
        informed(3, tag),
        json!({"client": "c", "seq": 4, "writes": delete(json!({"key_of": "new", "client": "c", "seq": 1}))}),
        json!({"client": "c", "seq": 5, "needs": [id(4)], "writes": delete(json!(2))}),
        json!({"client": "c", "seq": 6, "needs": [id(2)], "writes": delete(json!(2))}),
    ];
    let dependent = Some(Code::Dependency);
    assert_eq!(
        served.verdicts(&commits).await,
        [Some(Code::Constraint), None, dependent, dependent, dependent, None]
    );
}
