//! The files that each release wrote, in tests/fixtures, open whole in this one. A newer format is refused.

mod story;

use std::path::{Path, PathBuf};

use hotcell::{Client, Error, Freshness, Record, TransactionId, Value};
use serde_json::{Value as Json, json};
use tempfile::TempDir;

use crate::support::*;
use story::{ann, commits_of_the_till, launch};

const DECADE_MS: i64 = 3_650 * 86_400_000;
/// What the origin holds once the outbox has drained. Generated keys differ by origin, so none is shown.
const DRAINED: [(&str, &str); 3] = [
    (
        "SELECT owner, balance, rate, photo FROM account ORDER BY id",
        r#"[["Ann",60,0.5,null],["Bob",60,null,null],["Zoë",9007199254740993,1.0,{"blob":"AQI="}],["Dan",200,null,null],["Eva",40,null,null]]"#,
    ),
    (
        "SELECT amount, owner FROM entry JOIN account ON account.id = entry.account ORDER BY amount",
        r#"[[7,"Bob"],[10,"Ann"],[20,"Bob"],[30,"Ann"],[40,"Eva"],[50,"Ann"]]"#,
    ),
    ("SELECT account, name FROM label ORDER BY account", r#"[[1,"gold"],[3,"Zoë"]]"#),
];

fn fixtures(version: &str, kind: Kind) -> PathBuf {
    let origin = if kind == Kind::Postgres { "postgres" } else { "sqlite" };
    [env!("CARGO_MANIFEST_DIR"), "tests/fixtures", version, origin].iter().collect()
}

fn releases(kind: Kind) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")).unwrap();
    let folders = entries.map(Result::unwrap).filter(|entry| entry.path().is_dir());
    let releases: Vec<_> = folders.map(|entry| fixtures(entry.file_name().to_str().unwrap(), kind)).collect();
    assert!(!releases.is_empty());
    releases
}

fn copy(from: PathBuf, to: &Path) {
    std::fs::write(to, std::fs::read(&from).unwrap_or_else(|error| panic!("{from:?}: {error}"))).unwrap();
}

async fn origin_from(kind: Kind, folder: &Path) -> Origin {
    let origin = Origin::new(kind, "").await;
    if kind == Kind::Postgres {
        origin.execute(&std::fs::read_to_string(folder.join("origin.sql")).unwrap()).await;
        origin.execute("RESET ALL").await;
    } else {
        copy(folder.join("origin.db"), origin.path());
    }
    origin
}

fn device_from(folder: &Path, server: &Server) -> Device {
    let device = Device::new(server.url());
    copy(folder.join("replica.db"), &device.replica());
    device
}

async fn local(phone: &Client, sql: &str) -> Json {
    json!(local_rows(phone, sql).await)
}

/// The phone is opened `shift_ms` from now, as it may be a long time after it was put away.
async fn check(kind: Kind, folder: &Path, shift_ms: i64) {
    let origin = origin_from(kind, folder).await;
    let server = launch(&origin).start().await;
    let device = device_from(folder, &server);
    let builder = || device.builder().paused(true).wall_clock_shift(shift_ms);
    let stranger = builder().token(token(json!({"sub": "bob"}))).open().await;
    assert!(matches!(stranger, Err(Error::Denied(_))), "{stranger:?}");
    let phone = builder().token(ann()).open().await.unwrap();
    let settled = serde_json::from_slice(&std::fs::read(folder.join("settled.json")).unwrap()).unwrap();

    let provisional = check_offline(&phone, &settled).await;
    check_retries(&server, &origin).await;
    phone.resume().await;
    let status = phone.sync().await.unwrap();
    assert_eq!((status.outbox, status.conflicts), (0, 1), "{:?}", phone.conflicts().await);
    for (sql, rows) in DRAINED {
        assert_eq!(json!(origin.query(sql).await).to_string(), rows);
    }
    let eva = phone.get::<Record>("account", provisional).await.unwrap();
    assert_eq!(eva.key[..], origin.query("SELECT id FROM account WHERE owner = 'Eva'").await[0]);
    assert_eq!((eva.freshness, eva.pending), (Freshness::Fresh, false));

    origin.execute("INSERT INTO entry VALUES (60, 1, 60)").await;
    let pinned = async || local(&phone, "SELECT amount FROM entry WHERE account = 1 ORDER BY amount").await;
    eventually_eq("the pin follows", json!([[10], [30], [50], [60]]), pinned).await;
    let conflict = phone.conflicts().await.unwrap().remove(0);
    assert!(phone.retry(&conflict.id).await.unwrap().is_committed());
    assert_eq!(origin.integer("SELECT balance FROM account WHERE id = 2").await, 200);
    phone.close().await;
}

/// Gives the provisional key of the account that waits in the outbox.
async fn check_offline(phone: &Client, settled: &TransactionId) -> Value {
    let status = phone.status().await.unwrap();
    assert_eq!((status.outbox, status.conflicts, status.pins), (4, 1, 2));
    let accounts = phone.get_many::<Record>("account", [1, 2, 3, 99]).await.unwrap();
    assert!(accounts.iter().all(|row| row.freshness != Freshness::Fresh));
    assert_eq!(accounts.iter().map(|row| row.pending).collect::<Vec<_>>(), [true, false, true, false]);
    assert_eq!(
        json!(accounts.iter().map(|row| &row.value).collect::<Vec<_>>()),
        json!([
            {"id": 1, "owner": "Ann", "balance": 60, "rate": 0.5, "photo": null},
            {"id": 2, "owner": "Bob", "balance": 60, "rate": null, "photo": null},
            {"id": 3, "owner": "Zoë", "balance": 9007199254740993_i64, "rate": 1.0, "photo": {"blob": "AQI="}},
            null
        ])
    );
    assert!(matches!(phone.get::<Record>("account", 4).await, Err(Error::Unavailable(_))));
    assert_eq!(
        local(phone, "SELECT amount FROM entry WHERE account = 1 ORDER BY 1").await,
        json!([[10], [30]])
    );
    assert!(phone.query::<Record>("SELECT * FROM label", []).await.unwrap().complete);
    assert_eq!(local(phone, DRAINED[2].0).await.to_string(), DRAINED[2].1);

    let outcome = within("the kept outcome", phone.outcome(settled)).await.unwrap();
    assert!(outcome.is_committed() && outcome.keys.len() == 1, "{outcome:?}");
    let conflict = phone.conflicts().await.unwrap().remove(0);
    let balance = |version: &hotcell::RowVersion| version.values.as_ref().unwrap()["balance"].clone();
    assert_eq!(
        json!([
            conflict.code,
            balance(&conflict.reads[0]),
            conflict.writes[0]["set"],
            balance(&conflict.current[0])
        ]),
        json!(["conflict", 100, {"balance": 200}, 60])
    );
    let provisional =
        local_rows(phone, "SELECT account FROM entry WHERE amount = 40").await.remove(0).remove(0);
    assert!(provisional.as_i64().unwrap() < 0);
    provisional
}

/// The withdrawal would succeed by now, so only its kept outcome can refuse it.
async fn check_retries(server: &Server, origin: &Origin) {
    let (http, [deposit, withdrawal]) = (server.http().token(&ann()), commits_of_the_till());
    let key = http.post("/v1/commit", deposit).await.json(200)["rows"][0]["key"].clone();
    assert_eq!(json!([key]), json!(origin.query("SELECT id FROM entry WHERE amount = 7").await));
    assert_eq!(http.post("/v1/commit", withdrawal).await.json(422)["code"], "constraint");
}

/// The store misses only the row that the origin's log names.
async fn check_store(folder: &Path) {
    let origin = origin_from(Kind::Sqlite, folder).await;
    let server = launch(&origin).store(folder.join("station.db")).start().await;
    let http = server.http().token(&token(json!({"admin": true})));
    let accounts: Json = (1..=5).map(|id| json!({"table": "account", "key": [id]})).collect();
    let reply = http.post("/v1/read", json!({"rows": accounts})).await.json(200);
    let rows = reply["rows"].as_array().unwrap();
    let served = rows.iter().map(|row| row["values"].as_object().unwrap().values().collect::<Vec<_>>());
    assert_eq!(json!(served.collect::<Vec<_>>()), json!(origin.query("SELECT * FROM account").await));
    assert_eq!(http.metric("store_hits").await, 4);
    assert!(rows[1]["updated_at"].is_string() && rows[2]["updated_at"].is_null(), "{reply}");
}

/// Our tables and indexes in the origin, the replica and the store, once this release has opened them.
async fn layouts(kind: Kind, folder: &Path) -> Vec<Vec<Vec<Value>>> {
    let origin = origin_from(kind, folder).await;
    if kind == Kind::Postgres {
        launch(&origin).start().await;
        let columns =
            "SELECT table_name::text, column_name::text, data_type::text FROM information_schema.columns
                       WHERE table_schema = '_hotcell' ORDER BY table_name, ordinal_position";
        return vec![origin.query(columns).await];
    }
    let server = launch(&origin).store(folder.join("station.db")).start().await;
    let device = device_from(folder, &server);
    device.builder().paused(true).open().await.unwrap().close().await;
    let sql = "SELECT name, sql FROM sqlite_schema WHERE type <> 'trigger' ORDER BY name";
    let layout = |path| rows_of(&rusqlite::Connection::open(path).unwrap(), sql);
    [origin.path().to_owned(), device.replica(), server.data_dir().join("station.db")].map(layout).into()
}

/// Today's files pass the same checks, and each release's end up with today's layout.
async fn check_releases(kind: Kind) {
    let today = TempDir::new().unwrap();
    story::write(kind, today.path()).await;
    check(kind, today.path(), 0).await;
    if std::env::var_os("UPDATE_FIXTURES").is_some() {
        let folder = fixtures(env!("CARGO_PKG_VERSION"), kind);
        std::fs::create_dir_all(&folder).unwrap();
        for file in std::fs::read_dir(today.path()).unwrap().map(Result::unwrap) {
            copy(file.path(), &folder.join(file.file_name()));
        }
    }
    let layout = layouts(kind, today.path()).await;
    for folder in releases(kind) {
        assert_eq!(layouts(kind, &folder).await, layout, "{folder:?} lacks a migration");
        for shift_ms in [0, DECADE_MS, -DECADE_MS] {
            check(kind, &folder, shift_ms).await;
        }
        if kind == Kind::Sqlite {
            check_store(&folder).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_a_sqlite_origin() {
    check_releases(Kind::Sqlite).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn with_a_postgres_origin() {
    check_releases(Kind::Postgres).await;
}

#[tokio::test]
async fn a_released_origin_is_detached_whole_without_being_served_first() {
    let origin = origin_from(Kind::Sqlite, &releases(Kind::Sqlite)[0]).await;
    hotcell(["detach", &origin.source()]).run().await.exited(0);
    assert_eq!(origin.integer("SELECT count(*) FROM sqlite_master WHERE name LIKE '%hotcell%'").await, 0);
    assert_eq!(origin.query("PRAGMA journal_mode").await, [["delete".into()]]);
}

#[tokio::test]
async fn a_changed_row_that_was_held_before_deletions_were_recorded_is_doubted() {
    let origin = origin_from(Kind::Sqlite, &releases(Kind::Sqlite)[0]).await;
    let position = "SELECT printf('%x-%x', seq, mark) FROM _hotcell_log ORDER BY seq DESC LIMIT 1";
    let row = json!({"table": "account", "key": [1], "tag": "98814ae73495a53b03"});
    let commit = json!({"writes": [{"op": "update", "table": "account", "key": [1], "set": {"rate": 2}}],
                        "held": {"position": origin.query(position).await[0][0], "rows": [row]}});
    let reply = Server::start(&origin).await.http().post("/v1/commit", commit).await.json(409);
    assert!(reply["detail"].as_str().unwrap().contains("may have been deleted"), "{reply}");
}

/// The origins, the store and reports refuse theirs in tests of their own.
#[tokio::test]
async fn a_newer_replica_is_refused_and_left_as_it_is() {
    let device = Device::new("http://127.0.0.1:1");
    copy(releases(Kind::Sqlite)[0].join("replica.db"), &device.replica());
    rusqlite::Connection::open(device.replica()).unwrap().pragma_update(None, "user_version", 99).unwrap();
    let before = std::fs::read(device.replica()).unwrap();
    for reset_cache in [false, true] {
        let refusal = device.builder().paused(true).reset_cache(reset_cache).open().await.unwrap_err();
        assert!(matches!(&refusal, Error::Storage(why) if why.contains("newer hotcell")), "{refusal:?}");
        assert!(std::fs::read(device.replica()).unwrap() == before);
    }
}
