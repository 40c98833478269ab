//! Commits are serializable, apply once, and are refused for good only when they are at fault.

use futures_util::future::join_all;
use serde_json::json;

use super::*;
use crate::schema::Tag;

const ACCOUNTS: &str = "CREATE TABLE account (id int PRIMARY KEY, balance int CHECK (balance >= 0)); \
                        INSERT INTO account VALUES (1, 100), (2, 100)";
const WAITS_FOR_A_LOCK: &str =
    "EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock')";

fn add(id: i64, amount: i64) -> serde_json::Value {
    json!({"op": "update", "table": "account", "key": [id], "add": {"balance": amount}})
}

fn read(row: &Row) -> serde_json::Value {
    json!({"table": row.id.table, "key": row.id.key, "tag": row.tag()})
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_origin_fills_in_keys_defaults_and_what_triggers_write() {
    let database = Database::new(
        "CREATE TABLE invoice (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, total numeric(22,2) DEFAULT 0, \
             state text DEFAULT 'it''s new', lines int DEFAULT 0, doubled int GENERATED ALWAYS AS (2 * lines) STORED); \
         CREATE TABLE line (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), invoice bigint REFERENCES invoice); \
         CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS \
             'BEGIN UPDATE invoice SET lines = lines + 1 WHERE id = NEW.invoice; RETURN NULL; END'; \
         CREATE TRIGGER tally AFTER INSERT ON line FOR EACH ROW EXECUTE FUNCTION tally()",
    )
    .await;
    let mut station = database.follow().await;
    let invoice = station.catalog.table("invoice").unwrap();
    assert!(invoice.generated_key && invoice.columns[0].readonly && invoice.columns[4].readonly);
    assert_eq!(invoice.columns[2].default, "it's new".into());
    let outcome = station
        .commit(json!({"writes": [
            {"op": "insert", "table": "invoice", "as": "new", "values": {"total": "12345678901234567890.1"}},
            {"op": "update", "table": "invoice", "key": [{"key_of": "new"}], "add": {"total": 0.2}},
            {"op": "insert", "table": "line", "values": {"invoice": {"key_of": "new"}}},
        ]}))
        .await;
    let (news, rows) = (station.reach(outcome.position).await, outcome.result.unwrap());
    assert_eq!(
        rows[0].values,
        Some(vec![1.into(), "12345678901234567890.30".into(), "it's new".into(), 1.into(), 2.into()])
    );
    assert!(rows.iter().all(|row| news.rows[&row.id].tag() == row.tag()));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_refused_commit_takes_no_other_of_its_group_with_it() {
    let database = Database::new(&format!(
        "{ACCOUNTS}; CREATE TABLE card (id int PRIMARY KEY, account int REFERENCES account DEFERRABLE INITIALLY DEFERRED, note text); \
         CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS \
             $$BEGIN IF NEW.id = 8 THEN RETURN NULL; ELSIF NEW.id = 9 THEN RAISE 'no'; END IF; RETURN NEW; END$$; \
         CREATE TRIGGER veto BEFORE INSERT ON card FOR EACH ROW EXECUTE FUNCTION veto()"
    ))
    .await;
    let station = database.follow().await;
    let card = |values| json!({"op": "insert", "table": "card", "values": values});
    let account = |id: i64| json!({"op": "insert", "table": "account", "values": {"id": id}});
    let (refused, fine) = (Some(Code::Constraint), None);
    let cases = [
        (vec![add(2, 500), add(1, -500)], refused),
        (vec![card(json!({"id": 1, "account": 3}))], refused),
        (vec![card(json!({"id": 2, "account": 3})), account(3)], fine),
        (vec![account(1)], refused),
        (vec![card(json!({"id": "x"}))], refused),
        (vec![card(json!({"id": 3, "note": "a\0"}))], refused),
        (vec![card(json!({"id": 8}))], refused),
        (vec![card(json!({"id": 9}))], refused),
        (vec![add(7, 1)], Some(Code::Conflict)),
        (vec![json!({"op": "delete", "table": "account", "key": [2]}), add(1, 1)], fine),
        (vec![card(json!({"id": 4, "account": 44}))], refused),
    ];
    let commits: Vec<_> = (cases.iter().zip(1..))
        .map(|((writes, _), seq)| json!({"client": "c", "seq": seq, "writes": writes}))
        .collect();
    for _retry in 0..2 {
        let codes: Vec<_> = station.commits(commits.clone()).await.iter().map(code).collect();
        assert_eq!(codes, cases.iter().map(|(_, code)| *code).collect::<Vec<_>>());
        assert_eq!(
            database
                .text(
                    "SELECT sum(balance) || ' ' || (SELECT string_agg(id::text, ' ') FROM card) FROM account"
                )
                .await,
            "101 2"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL"]
async fn a_commit_sent_to_two_stations_at_once_applies_once_on_a_hot_row() {
    let database = Database::new(ACCOUNTS).await;
    let stations = [database.follow().await, database.follow().await];
    let client = async |(client, station): (usize, &Follower)| {
        for seq in 0..25 {
            let commit = json!({"client": client.to_string(), "seq": seq, "writes": [add(1, 1)]});
            assert_eq!(code(&station.commit(commit).await), None);
        }
    };
    join_all((0..4).flat_map(|number| stations.iter().map(move |station| (number, station))).map(client))
        .await;
    assert_eq!(database.text("SELECT balance FROM account WHERE id = 1").await, "200");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL"]
async fn of_two_commits_with_write_skew_or_a_phantom_exactly_one_stands() {
    let database = Database::new(ACCOUNTS).await;
    let [first, second] = [database.follow().await, database.follow().await];
    for round in 1..=30 {
        let reads = [read(&*first.get("account", 1).await), read(&*first.get("account", 2).await)];
        let skewed = |id| json!({"reads": reads, "writes": [add(id, 1)]});
        let (left, right) = tokio::join!(first.commit(skewed(1)), second.commit(skewed(2)));
        assert_eq!(code(&left).xor(code(&right)), Some(Code::Conflict));

        let empty =
            json!({"table": "account", "where": "balance = ?", "params": [round], "tag": Tag::ABSENT});
        let filling = |id: i64| json!({"selections": [empty], "writes": [{"op": "insert", "table": "account", "values": {"id": id, "balance": round}}]});
        let (left, right) =
            tokio::join!(first.commit(filling(100 + round)), second.commit(filling(200 + round)));
        assert_eq!(code(&left).xor(code(&right)), Some(Code::Conflict));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_row_that_a_read_committed_writer_is_changing_is_waited_for() {
    let database = Database::new(ACCOUNTS).await;
    let (station, writer) = (database.follow().await, database.session().await);
    for by_selection in [false, true] {
        let (row, mut tag) = (station.get("account", 2).await, Tag::ABSENT);
        tag.add_row(&row.id.key, row.tag());
        let commit = match by_selection {
            true => {
                json!({"selections": [{"table": "account", "where": "id > 1", "tag": tag}], "writes": [add(1, -100)]})
            }
            false => json!({"reads": [read(&row)], "writes": [add(1, -100)]}),
        };
        writer.run("BEGIN; UPDATE account SET balance = balance - 1 WHERE id = 2").await.unwrap();
        let (outcome, _) = tokio::join!(station.commit(commit), async {
            database.until(WAITS_FOR_A_LOCK).await;
            writer.run("COMMIT").await.unwrap();
        });
        assert_eq!(code(&outcome), Some(Code::Conflict));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_serializable_writer_cannot_slip_a_phantom_past_a_commit() {
    let database = Database::new(ACCOUNTS).await;
    let (station, writer) = (database.follow().await, database.session().await);
    writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM account WHERE id > 2; INSERT INTO account VALUES (3, 0)").await.unwrap();
    let empty = json!({"table": "account", "where": "id > 2", "tag": Tag::ABSENT});
    let outcome = station.commit(json!({"selections": [empty], "writes": [{"op": "insert", "table": "account", "values": {"id": 4}}]})).await;
    assert_eq!((code(&outcome), writer.run("COMMIT").await.err().unwrap().code()), (None, "40001"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn outcomes_are_bounded_and_a_retry_from_before_the_oldest_is_not_applied() {
    let database = Database::new(ACCOUNTS).await;
    let mut station =
        Follower::new(&database.url, OriginOptions { max_outcomes: 5, ..Default::default() }).await;
    let commit = |seq: u64, first_sent: Option<Position>| json!({"client": "c", "seq": seq, "first_sent": first_sent, "writes": [add(1, 1)]});
    let start = station.position;
    station.commits((1..=30).map(|seq| commit(seq, None)).collect()).await;
    database.until("(SELECT count(*) = 5 FROM _hotcell.outcome)").await;
    station.catch_up().await;
    let retries = vec![
        commit(1, Some(start)),
        commit(2, None),
        commit(30, Some(start)),
        commit(31, Some(station.position)),
    ];
    let codes: Vec<_> = station.commits(retries).await.iter().map(code).collect();
    assert_eq!(codes, [Some(Code::OutcomeUnknown), Some(Code::OutcomeUnknown), None, None]);
    assert_eq!(database.text("SELECT balance FROM account WHERE id = 1").await, "131");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_text_that_the_encoding_lacks_is_refused_or_absent_and_harms_nothing_else() {
    let admin = Database::new("").await;
    let name = format!("{}_latin", admin.name);
    admin.run(&format!("CREATE DATABASE {name} TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'")).await;
    let database = Database { url: format!("{}_latin", admin.url), name };
    database.run("CREATE TABLE word (id text PRIMARY KEY)").await;
    let station = database.follow().await;
    let insert = |id| json!({"op": "insert", "table": "word", "values": {"id": id}});
    let delete = json!({"op": "delete", "table": "word", "key": ["🙂"]});
    let writes = [insert("🙂"), insert("café"), insert("🙂"), insert("tea"), delete, insert("milk")];
    let commits =
        writes.iter().zip(1..).map(|(write, seq)| json!({"client": "c", "seq": seq, "writes": [write]}));
    let codes: Vec<_> = station.commits(commits.collect()).await.iter().map(code).collect();
    assert_eq!(codes, [Some(Code::Constraint), None].repeat(3));
    assert_eq!(database.text("SELECT string_agg(id, ' ' ORDER BY id) FROM word").await, "café milk tea");
    let rows = station.read(&["café", "🙂", "tea"].map(|id| station.id("word", id))).await.unwrap().rows;
    assert_eq!(rows.iter().map(|row| row.values.is_some()).collect::<Vec<_>>(), [true, false, true]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_waits_for_a_rewrite_does_not_see_an_empty_table() {
    let database = Database::new(&format!(
        "{ACCOUNTS}; CREATE TABLE card (id int PRIMARY KEY); INSERT INTO card VALUES (1)"
    ))
    .await;
    let (station, migration) = (database.follow().await, database.session().await);
    let with_account = "id IN (SELECT id FROM account)";
    let finds_the_row = async |way| match way {
        "read" => station.get("account", 1).await.values.is_some(),
        "select" => !station.all("account").await.is_empty(),
        "subquery" => !station
            .origin
            .select(station.query("card", with_account, &[]), usize::MAX)
            .await
            .unwrap()
            .rows
            .is_empty(),
        "update" => code(&station.commit(json!({"writes": [add(1, 1)]})).await).is_none(),
        _ => {
            let empty = json!({"table": "card", "where": with_account, "tag": Tag::ABSENT});
            code(&station.commit(json!({"selections": [empty], "writes": []})).await) == Some(Code::Conflict)
        }
    };
    for rewrite in [
        "ALTER TABLE account ALTER balance TYPE int USING balance + 1",
        "TRUNCATE account; INSERT INTO account VALUES (1, 1)",
    ] {
        for way in ["read", "select", "subquery", "update", "validate"] {
            migration.run(&format!("BEGIN; {rewrite}")).await.unwrap();
            let (is_found, ()) = tokio::join!(finds_the_row(way), async {
                database.until(WAITS_FOR_A_LOCK).await;
                migration.run("COMMIT").await.unwrap();
            });
            assert!(is_found, "{way} behind {rewrite}");
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_write_that_a_trigger_skips_stands_unless_it_is_lost() {
    let database = Database::new(
        "CREATE TABLE word (id text PRIMARY KEY); CREATE TABLE note (id int PRIMARY KEY, state text); \
         INSERT INTO note VALUES (1, 'locked'), (2, 'open'); \
         CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN \
             IF OLD.state = 'locked' THEN RETURN NULL; ELSIF TG_OP = 'UPDATE' THEN RETURN NEW; END IF; \
             UPDATE note SET state = 'deleted' WHERE id = OLD.id; RETURN NULL; END$$; \
         CREATE TRIGGER guard BEFORE UPDATE OR DELETE ON note FOR EACH ROW EXECUTE FUNCTION guard(); \
         CREATE TRIGGER same BEFORE UPDATE ON note FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    )
    .await;
    let station = database.follow().await;
    let set = |id| json!({"op": "update", "table": "note", "key": [id], "set": {"state": "open"}});
    let delete = |id| json!({"op": "delete", "table": "note", "key": [id]});
    let commits = [set(1), set(2), delete(1), delete(2)].into_iter().zip(["a", "b", "c", "d"]).map(
        |(write, id)| json!({"writes": [{"op": "insert", "table": "word", "values": {"id": id}}, write]}),
    );
    let codes: Vec<_> = station.commits(commits.collect()).await.iter().map(code).collect();
    assert_eq!(codes, [Some(Code::Constraint), None].repeat(2));
    assert_eq!(database.text("SELECT string_agg(state, ' ' ORDER BY id) FROM note").await, "locked deleted");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_that_waits_for_one_row_lets_go_of_the_others_and_is_the_one_to_give_way() {
    let database = Database::new(ACCOUNTS).await;
    let (station, writer) = (database.follow().await, database.session().await);
    // Only a wait that outlasts the commit's own would find the deadlock, and make this writer its victim.
    writer
        .run("BEGIN; SET LOCAL deadlock_timeout = '5s'; UPDATE account SET balance = 0 WHERE id = 2")
        .await
        .unwrap();
    database.run(&format!("ALTER DATABASE {} SET deadlock_timeout = '1min'", database.name)).await;
    let (outcome, ()) = tokio::join!(station.commit(json!({"writes": [add(1, 1), add(2, 1)]})), async {
        database.until(WAITS_FOR_A_LOCK).await;
        writer.run("UPDATE account SET balance = 0 WHERE id = 1; COMMIT").await.unwrap();
    });
    assert_eq!((code(&outcome), &*database.text("SELECT sum(balance) FROM account").await), (None, "2"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_rule_judges_a_written_row_by_its_columns_own_types() {
    let database = Database::new(
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN code AS char(3) NOT NULL; CREATE SCHEMA side; \
         CREATE TABLE side.allowed (id int, price numeric, mood mood, code code, name text, PRIMARY KEY (id, mood)) \
             PARTITION BY LIST (mood); \
         CREATE TABLE side.glad PARTITION OF side.allowed FOR VALUES IN ('glad'); \
         CREATE TABLE side.sad PARTITION OF side.allowed FOR VALUES IN ('sad'); \
         INSERT INTO side.allowed VALUES (1, 2.5, 'glad', 'a', ''); \
         CREATE TABLE sale (id serial PRIMARY KEY, price numeric(4,2), mood mood, code code DEFAULT 'z', name text)",
    )
    .await;
    let station = database.follow().await;
    for (column, allowed, other) in [
        ("price", json!(2.504), json!(2.51)),
        ("mood", json!("glad"), json!("sad")),
        ("code", json!("a "), json!("b")),
        ("name", json!(""), json!(null)),
    ] {
        let mut authority = Authority::unlimited(station.catalog.clone());
        let rule = format!(r#"{column} IN (SELECT {column} FROM "side.allowed")"#);
        authority.grants.get_mut("sale").unwrap().insert = station.query("sale", &rule, &[]).filter;
        let insert = |value| json!({"op": "insert", "table": "sale", "values": {column: value}});
        let commits = [vec![insert(&allowed), insert(&other)], vec![insert(&allowed), insert(&allowed)]];
        let commits =
            commits.map(|writes| Arc::new(serde_json::from_value(json!({"writes": writes})).unwrap()));
        let outcomes = station.origin.commit(commits.into(), authority.into()).await.unwrap();
        assert_eq!(
            Vec::from_iter(outcomes.iter().map(code)),
            [Some(Code::Forbidden), None],
            "{column}: {outcomes:?}"
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_record_of_deletions_is_bounded_and_says_which_table_it_has_forgotten() {
    let database = Database::new(ACCOUNTS).await;
    let mut station = database.follow().await;
    let (position, tag) = (station.position, station.get("account", 1).await.tag());
    let commit = json!({"writes": [add(1, 1)], "held": {"position": position, "rows": [{"table": "account", "key": [1], "tag": tag}]}});
    database.run("DELETE FROM account WHERE id = 1; INSERT INTO account VALUES (1, 0)").await;
    database.run("INSERT INTO _hotcell.deleted SELECT 'card', 2 * n + 1, pg_current_wal_insert_lsn() - '0/0' + n FROM generate_series(1, 100000) n").await;
    station.catch_up().await;
    station.origin.shared.trim_due.notify_one();
    database
        .until("(SELECT array_agg(key_hash) = '{0}' FROM _hotcell.deleted WHERE table_name = 'account' AND key_hash <> 2)")
        .await;
    // The commit waits for the feed, which goes on only while it is read.
    let mut feed = std::mem::replace(&mut station.feed, mpsc::channel(1).1);
    tokio::spawn(async move { while feed.recv().await.is_some() {} });
    assert_eq!(code(&station.commit(commit).await), Some(Code::Conflict));
}
