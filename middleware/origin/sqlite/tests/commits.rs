//! Commits are validated by tag, applied whole or not at all, and do not harm their group.

use super::*;
use crate::schema::Tag;

const BANK: &str = "
    CREATE TABLE account (id INTEGER PRIMARY KEY, owner TEXT UNIQUE, balance CHECK (balance >= 0), twice AS (balance * 2));
    CREATE TABLE entry (id INTEGER PRIMARY KEY, account REFERENCES account);
    INSERT INTO account VALUES (1, 'ann', 10), (2, 'bob', 20), (3, 'cy', NULL), (4, 'di', 'much')";

fn deposit(account: i64, amount: impl Into<Value>) -> Json {
    json!({"op": "update", "table": "account", "key": [account], "add": {"balance": amount.into()}})
}

fn selection_tag(rows: &[Arc<Row>]) -> Tag {
    let mut tag = Tag::ABSENT;
    rows.iter().for_each(|row| tag.add_row(&row.id.key, row.tag()));
    tag
}

#[tokio::test]
async fn a_commit_gives_its_rows_as_finally_stored_and_reaches_the_feed() {
    let mut served = serve(BANK).await;
    let writes = json!([
        {"op": "insert", "table": "ACCOUNT", "as": "new", "values": {"owner": 5, "balance": 1}},
        {"op": "insert", "table": "entry", "values": {"account": {"key_of": "new"}}},
        {"op": "update", "table": "account", "key": [{"key_of": "new"}], "add": {"balance": 0.5}},
        {"op": "update", "table": "account", "key": ["2"], "set": {"id": "9"}},
        {"op": "delete", "table": "account", "key": [3]},
        {"op": "delete", "table": "account", "key": [404]}]);
    let outcome = served.commit_as(&served.authority(), json!({"writes": writes})).await;
    let rows: Vec<Json> = outcome.result.unwrap().iter().map(|row| values(row)).collect();
    let new = json!([5, "5", 1.5, 3.0]);
    assert_eq!(json!(rows), json!([new, [1, 5], new, [9, "bob", 20, 40], null, null]));
    let batches = served.reach_head().await;
    assert_eq!((batches.len(), batches[0].position), (1, outcome.position));
    assert_eq!(changed(&batches), ["account [2]", "account [3]", "account [5]", "account [9]", "entry [1]"]);
}

#[tokio::test]
async fn changed_rows_and_absences_conflict() {
    let served = serve(BANK).await;
    let mut reads = Vec::new();
    for id in [1, 2, 7] {
        reads.push(json!({"table": "account", "key": [id], "tag": served.row("account", id).await.tag()}));
    }
    served.committed(json!({"reads": reads, "writes": []})).await;
    served.file.run("UPDATE account SET balance = 0 WHERE id = 2; INSERT INTO account (id) VALUES (7)");
    for writes in [json!([]), json!([deposit(1, 1)])] {
        let rejection = served.rejected(json!({"reads": reads, "writes": writes})).await;
        assert_eq!(rejection.problem.code, Code::Conflict);
        assert_eq!(
            rejection.rows.iter().map(RowId::to_string).collect::<Vec<_>>(),
            ["account [2]", "account [7]"]
        );
    }
    let absent = served.rejected(json!({"writes": [deposit(1, 1), deposit(404, 1)]})).await;
    assert_eq!((absent.problem.code, absent.rows[0].to_string()), (Code::Conflict, "account [404]".into()));
    assert_eq!(served.file.value("SELECT balance FROM account WHERE id = 1"), 10.into());
}

#[tokio::test]
async fn a_selection_is_validated_over_its_page_and_outlives_an_added_column() {
    let mut served = serve(BANK).await;
    let rows = served.rows("account").await;
    let check = |selection: Json| json!({"selections": [selection], "writes": []});
    let checks = [
        check(
            json!({"table": "account", "where": "id < ?", "params": [3], "tag": selection_tag(&rows[..2])}),
        ),
        check(json!({"table": "account", "order": "id DESC", "limit": 1, "tag": selection_tag(&rows[3..])})),
        check(json!({"table": "account", "except": [[0], ["1"]], "tag": selection_tag(&rows[1..])})),
        check(json!({"table": "entry", "tag": Tag::ABSENT})),
    ];
    served.migrate("ALTER TABLE account ADD COLUMN note DEFAULT 'new'").await;
    assert_eq!(served.verdicts(&checks).await, [None; 4]);
    served.file.run("INSERT INTO account (id) VALUES (0); INSERT INTO entry DEFAULT VALUES");
    assert_eq!(served.verdicts(&checks).await, [Some(Code::Conflict), None, None, Some(Code::Conflict)]);
}

#[tokio::test]
async fn every_fault_of_a_commit_is_a_rejection_that_names_it() {
    let served = serve(BANK).await;
    let insert = |values: Json| json!({"op": "insert", "table": "account", "values": values});
    let faults = [
        (json!({"op": "delete", "table": "nowhere", "key": [1]}), Code::UnknownTable, "nowhere"),
        (json!({"op": "delete", "table": "_hotcell_log", "key": [1]}), Code::UnknownTable, "_hotcell_log"),
        (json!({"op": "delete", "table": "account", "key": [1, 2]}), Code::BadKey, "id"),
        (insert(json!({"colour": 1})), Code::UnknownColumn, "colour"),
        (insert(json!({"twice": 1})), Code::BadRequest, "generated"),
        (insert(json!({"owner": 1, "OWNER": 2})), Code::BadRequest, "twice"),
        (insert(json!({"owner": {"key_of": "nothing"}})), Code::BadRequest, "nothing"),
        (insert(json!({"id": 1})), Code::Constraint, "account.id"),
        (insert(json!({"id": "one"})), Code::Constraint, "integer key"),
        (insert(json!({"owner": "ann"})), Code::Constraint, "account.owner"),
        (
            json!({"op": "insert", "table": "entry", "values": {"account": 404}}),
            Code::Constraint,
            "foreign key",
        ),
        (deposit(1, -11), Code::Constraint, "balance >= 0"),
        (deposit(1, i64::MAX), Code::Constraint, "overflow"),
        (deposit(3, 1), Code::Constraint, "NULL"),
        (deposit(4, 1), Code::Constraint, "not a number"),
        (deposit(1, "1"), Code::BadRequest, "takes a number"),
    ];
    for (write, code, named) in faults {
        let problem = served.rejected(json!({"writes": [deposit(2, 1), write]})).await.problem;
        assert!(problem.code == code && problem.detail.contains(named), "{write}: {problem:?}");
    }
    assert_eq!(served.file.value("SELECT balance FROM account WHERE id = 2"), 20.into());
}

#[tokio::test]
async fn conflict_clauses_replace_nothing_but_triggers_keep_theirs() {
    let served = serve(
        "CREATE TABLE replacing (id INTEGER PRIMARY KEY ON CONFLICT REPLACE); INSERT INTO replacing VALUES (1);
         CREATE TABLE t (id INTEGER PRIMARY KEY);
         CREATE TABLE seen (id INTEGER PRIMARY KEY); INSERT INTO seen VALUES (1);
         CREATE TRIGGER note AFTER INSERT ON t BEGIN INSERT OR IGNORE INTO seen VALUES (1); END;
         CREATE TRIGGER skip BEFORE INSERT ON t WHEN NEW.id = 2 BEGIN SELECT RAISE(IGNORE); END",
    )
    .await;
    let insert = |table, id| json!({"writes": [{"op": "insert", "table": table, "values": {"id": id}}]});
    let verdicts = served.verdicts(&[insert("replacing", 1), insert("t", 1), insert("t", 2)]).await;
    assert_eq!(verdicts, [Some(Code::Constraint), None, Some(Code::Constraint)]);
}

#[tokio::test]
async fn a_commit_that_aborts_its_group_is_rejected_alone_and_for_good() {
    let served = serve(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, parent REFERENCES t DEFERRABLE INITIALLY DEFERRED);
         CREATE TRIGGER veto AFTER INSERT ON t WHEN NEW.id = 4 BEGIN SELECT RAISE(ROLLBACK, 'not four'); END",
    )
    .await;
    let insert = |id: i64| {
        let values = json!({"id": id, "parent": (id == 2).then_some(404)});
        json!({"client": "c", "seq": id, "writes": [{"op": "insert", "table": "t", "values": values}]})
    };
    let (commits, refused) = ((1..=5).map(insert).collect::<Vec<_>>(), Some(Code::Constraint));
    assert_eq!(served.verdicts(&commits).await, [None, refused, None, refused, None]);
    served.file.run("INSERT INTO t VALUES (404, NULL)");
    assert_eq!(served.verdicts(&commits).await, [None, refused, None, refused, None]);
    assert!(served.rejected(insert(4)).await.problem.detail.contains("not four"));
    assert_eq!(served.file.value("SELECT group_concat(id) FROM t"), "1,3,5,404".into());
}

#[tokio::test]
async fn foreign_keys_can_be_switched_off_and_old_violations_block_nothing() {
    let file = Scratch::new(&format!("{BANK}; PRAGMA foreign_keys = OFF; INSERT INTO entry VALUES (1, 404)"));
    let dangling = [json!({"writes": [{"op": "insert", "table": "entry", "values": {"account": 404}}]})];
    let strict = file.serve().await;
    strict.committed(json!({"writes": [deposit(1, 1)]})).await;
    assert_eq!(strict.verdicts(&dangling).await, [Some(Code::Constraint)]);
    let (lax, _) =
        file.serve_with(OriginOptions { foreign_keys: false, ..OriginOptions::default() }, None).await;
    assert_eq!(lax.verdicts(&dangling).await, [None]);
}

#[tokio::test]
async fn a_locked_or_full_origin_decides_nothing() {
    let served = serve(BANK).await;
    let commit = json!({"client": "c", "seq": 1, "writes": [
        {"op": "insert", "table": "account", "values": {"owner": "x".repeat(100_000)}}]});
    let unavailable =
        async || match served.origin.commit(vec![parse(commit.clone())], served.authority()).await {
            Err(OriginError::Unavailable(reason)) => reason,
            other => panic!("{other:?}"),
        };
    let holder = served.file.connect();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    served.committed(json!({"client": "c", "seq": 1, "writes": []})).await;
    assert!(unavailable().await.contains("locked"));
    drop(holder);

    let limit_pages = |pages: i64| {
        let limit = |attachment: &super::super::Attachment| {
            Ok(attachment.writer.lock().connection.pragma_update(None, "max_page_count", pages)?)
        };
        served.origin.shared.attached(limit).unwrap();
    };
    limit_pages(1);
    assert!(unavailable().await.contains("no room"));
    limit_pages(1_000_000);
    served.committed(commit).await;
}

#[tokio::test]
async fn concurrent_commits_on_two_stations_lose_no_update() {
    let file = Scratch::new(BANK);
    let stations = [file.serve().await, file.serve().await];
    let increment = async |served: &Served| loop {
        let row = served.row("account", 1).await;
        let balance = row.value("balance").unwrap().as_i64().unwrap() + 1;
        let commit = json!({"reads": [{"table": "account", "key": [1], "tag": row.tag()}],
            "writes": [{"op": "update", "table": "account", "key": [1], "set": {"balance": balance}}]});
        if served.commit_as(&served.authority(), commit).await.result.is_ok() {
            break;
        }
    };
    futures_util::future::join_all(stations.iter().cycle().take(20).map(increment)).await;
    assert_eq!(file.value("SELECT balance FROM account WHERE id = 1"), 30.into());
}

#[tokio::test]
async fn a_write_that_a_trigger_skips_stands_unless_it_is_lost() {
    let served = serve(
        "CREATE TABLE note (id INTEGER PRIMARY KEY, state TEXT UNIQUE ON CONFLICT FAIL);
         INSERT INTO note VALUES (1, 'locked'), (2, 'open'); CREATE TABLE seen (id INTEGER PRIMARY KEY); INSERT INTO seen VALUES (1);
         CREATE TRIGGER noting AFTER UPDATE ON note BEGIN INSERT OR IGNORE INTO seen VALUES (1); END;
         CREATE TRIGGER guard BEFORE UPDATE ON note WHEN OLD.state = 'locked' BEGIN SELECT RAISE(IGNORE); END;
         CREATE TRIGGER soft BEFORE DELETE ON note BEGIN
             UPDATE note SET state = 'deleted' WHERE id = OLD.id; SELECT RAISE(IGNORE); END",
    )
    .await;
    let set = |id, state| json!({"writes": [{"op": "update", "table": "note", "key": [id], "set": {"state": state}}]});
    let delete = |id| json!({"writes": [{"op": "delete", "table": "note", "key": [id]}]});
    let verdicts = served
        .verdicts(&[set(1, "new"), set(1, "locked"), delete(1), delete(2), set(1, "x"), set(2, "gone")])
        .await;
    assert_eq!(verdicts, [Some(Code::Constraint), None].repeat(3));
    assert_eq!(served.file.value("SELECT group_concat(state ORDER BY id) FROM note"), "locked,gone".into());
}

#[tokio::test]
async fn a_table_that_has_run_out_of_keys_refuses_only_the_inserts_that_need_one() {
    let served = serve("CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)").await;
    let insert = |id: Option<i64>| json!({"writes": [{"op": "insert", "table": "t", "values": {"id": id}}]});
    let verdicts = served.verdicts(&[None, Some(i64::MAX), None, Some(5)].map(insert)).await;
    assert_eq!(verdicts, [None, None, Some(Code::Constraint), None]);
}
