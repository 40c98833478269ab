//! A commit applies exactly once, also after its outcome has been discarded.

use super::*;
use crate::origin::sqlite::outcomes::MAX_UNINDEXED;

const NOTES: &str = "CREATE TABLE note (id INTEGER PRIMARY KEY, body UNIQUE)";

fn add_note(seq: u64) -> Json {
    json!({"client": "c", "seq": seq, "writes": [{"op": "insert", "table": "note"}]})
}

fn retry(seq: u64, first_sent: Position) -> Json {
    let mut commit = add_note(seq);
    commit["first_sent"] = json!(first_sent);
    commit
}

#[tokio::test]
async fn a_retry_gets_the_same_keys_and_the_current_rows_on_any_station() {
    let served = serve(NOTES).await;
    assert_eq!(served.verdicts(&[add_note(9), add_note(3), add_note(9)]).await, [None; 3]);
    served.origin.close().await;
    served.file.run("UPDATE note SET body = id");
    let mut later = served.file.serve().await;
    assert_eq!(values(&later.committed(add_note(3)).await[0]), json!([2, 2]));
    assert_eq!(later.rows("note").await.len(), 2);

    later.migrate("DROP TABLE note").await;
    let row = later.committed(add_note(3)).await.remove(0);
    assert_eq!((row.id.to_string(), &row.values), ("note [2]".into(), &None));
}

#[tokio::test]
async fn an_outcome_is_found_before_and_after_it_enters_the_index_whichever_station_kept_it() {
    let trigger =
        "CREATE TRIGGER no AFTER INSERT ON note WHEN NEW.body = 0 BEGIN SELECT RAISE(ROLLBACK, 'no'); END";
    let one = serve(&format!("{NOTES}; {trigger}")).await;
    let other = one.file.serve().await;
    let (mut random, mut sent) = (fastrand::Rng::with_seed(1), 0);
    while sent < 3 * MAX_UNINDEXED as u64 {
        let station = if random.u8(..3) == 0 { &other } else { &one };
        let new = sent..sent + random.u64(1..150);
        sent = new.end;
        let mut commits: Vec<Json> = new.chain((0..20).map(|_| random.u64(..sent))).map(add_note).collect();
        // It takes the whole group back, with whatever that had put into the index.
        commits.push(json!({"writes": [{"op": "insert", "table": "note", "values": {"body": 0}}]}));
        let verdicts = station.verdicts(&commits).await;
        assert_eq!(verdicts.into_iter().flatten().collect::<Vec<_>>(), [Code::Constraint]);
    }
    assert_eq!(one.file.value("SELECT count(*) FROM note"), Value::from(sent as i64));
    let unindexed = one.file.value("SELECT count(*) FROM _hotcell_outcomes WHERE NOT in_index");
    assert!(unindexed.as_i64().unwrap() < MAX_UNINDEXED as i64);
    let needs = |seq| json!({"needs": [{"client": "c", "seq": seq}], "writes": []});
    assert_eq!(one.verdicts(&[0, sent - 1, sent].map(needs)).await, [None, None, Some(Code::Dependency)]);
}

#[tokio::test]
async fn a_rejected_commit_stays_rejected() {
    let served = serve(NOTES).await;
    let update = json!({"client": "c", "seq": 1, "writes": [{"op": "update", "table": "note", "key": [1], "set": {"body": 1}}]});
    let first = served.rejected(update.clone()).await;
    served.file.run("INSERT INTO note VALUES (1, 0)");
    let second = served.rejected(update).await;
    assert_eq!((first.problem, first.rows), (second.problem, second.rows));
}

#[tokio::test]
async fn numbers_belong_to_their_user() {
    let served = serve(NOTES).await;
    for user in [None, Some(""), Some("ann"), Some("bob"), Some("ann")] {
        let authority =
            Authority { user: user.map(str::to_owned), ..Authority::unlimited(served.catalog.clone()) };
        served.commit_as(&Arc::new(authority), add_note(1)).await.result.unwrap();
    }
    assert_eq!(served.rows("note").await.len(), 4);
}

#[tokio::test]
async fn a_bad_name_or_another_origin_is_refused() {
    let served = serve(NOTES).await;
    let with = |field: &str, value: Json| {
        let mut commit = add_note(1);
        commit[field] = value;
        commit
    };
    let bad = [
        ("client", json!("")),
        ("client", json!("x".repeat(65))),
        ("client", json!(null)),
        ("seq", json!(null)),
        ("seq", json!(u64::MAX)),
    ];
    assert_eq!(
        served.verdicts(&bad.map(|(field, value)| with(field, value))).await,
        [Some(Code::BadRequest); 5]
    );
    let origins = [with("origin", json!("another")), with("origin", json!(served.catalog.origin))];
    assert_eq!(served.verdicts(&origins).await, [Some(Code::WrongOrigin), None]);
}

#[tokio::test]
async fn outcomes_are_bounded_in_number_and_in_age_and_none_applies_twice() {
    let by_number = OriginOptions { max_outcomes: 2, ..OriginOptions::default() };
    let by_age = OriginOptions { keep_outcomes: Duration::ZERO, ..OriginOptions::default() };
    for (options, kept) in [(by_number, 2), (by_age, 0)] {
        let (mut served, first) = Scratch::new(NOTES).serve_with(options, None).await;
        assert_eq!(served.verdicts(&[1, 2, 3, 4, 5].map(add_note)).await, [None; 5]);
        served.await_sql(&format!("count(*) = {kept} FROM _hotcell_outcomes")).await;
        let seen_since = served.origin.head().await.unwrap();
        let lost_in_a_restore = Position { seq: 1 << 40, mark: 0 };
        let old = [retry(8, first.position), retry(2, lost_in_a_restore), add_note(3)];
        let commits = [&old[..], &[retry(6, seen_since), add_note(7)]].concat();
        let unknown = Some(Code::OutcomeUnknown);
        assert_eq!(served.verdicts(&commits).await, [unknown, unknown, unknown, None, None]);
        assert_eq!(served.rows("note").await.len(), 7);
    }
}

#[tokio::test]
async fn outcomes_go_in_their_order_whatever_the_clock_said() {
    let mut served = serve(NOTES).await;
    let before = served.position;
    served.verdicts(&[1, 2, 3].map(add_note)).await;
    served.file.run("UPDATE _hotcell_outcomes SET decided_s = 0 WHERE seq <> 2");
    served.await_sql("group_concat(seq) = '2,3' FROM _hotcell_outcomes").await;
    let verdicts = served.verdicts(&[1, 2, 3].map(|seq| retry(seq, before))).await;
    assert_eq!(verdicts, [Some(Code::OutcomeUnknown), None, None]);
    assert_eq!(served.rows("note").await.len(), 3);
}
