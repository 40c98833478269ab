//! Restarts, TLS, settings and privileges, each on a cluster of the test's own.

use std::process::Command;

use serde_json::json;

use super::*;
use crate::origin::History;

const ITEMS: &str = "CREATE TABLE item (id serial PRIMARY KEY, n int); INSERT INTO item (n) VALUES (0)";

struct Cluster {
    url: String,
    directory: String,
}

impl Cluster {
    fn start() -> Cluster {
        let exports = Cluster::script(&["start"], "");
        let mut values = exports.lines().map(|line| line.split_once('=').unwrap().1.to_owned());
        Cluster { url: values.next().unwrap(), directory: values.next().unwrap() }
    }

    fn script(arguments: &[&str], directory: &str) -> String {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.ci/postgres"));
        let output = command.args(arguments).env("HOTCELL_TEST_POSTGRES_DIR", directory).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    async fn restart(&self, mode: &'static str) {
        let directory = self.directory.clone();
        tokio::task::spawn_blocking(move || Cluster::script(&["restart", mode], &directory)).await.unwrap();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        Cluster::script(&["stop"], &self.directory);
    }
}

async fn refusal(url: &str) -> String {
    PostgresOrigin::open(url, OriginOptions::default()).await.err().expect("a refusal")
}

/// Runs the statements that a message gives after "run".
async fn obey(database: &Database, message: &str) {
    let (_, remedy) = message.split_once(" run ").expect(message);
    for statement in remedy.rsplit_once(';').expect(message).0.split(';') {
        database.run(statement).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_restart_a_crash_and_a_new_timeline_heal_by_themselves() {
    let cluster = Cluster::start();
    let database = Database::within(&cluster.url, ITEMS).await;
    let mut station = database.follow().await;
    let commit = |seq: u64| json!({"client": "c", "seq": seq, "writes": [{"op": "update", "table": "item", "key": [1], "add": {"n": 1}}]});
    for (seq, mode, promoted) in [(1, "fast", false), (2, "immediate", false), (3, "fast", true)] {
        let before = station.commit(commit(seq)).await.position;
        assert_eq!(
            station.reach(before).await.rows[&station.id("item", 1)].value("n"),
            Some(&(seq as i64).into())
        );
        if promoted {
            std::fs::write(format!("{}/data/standby.signal", cluster.directory), "").unwrap();
        }
        cluster.restart(mode).await;
        while !matches!(station.event().await, Feed::Down(_)) {}
        if promoted {
            assert!(refusal(&database.url).await.contains("standby"));
            let (client, driver) =
                tokio_postgres::connect(&cluster.url, tokio_postgres::NoTls).await.unwrap();
            tokio::spawn(driver);
            client.batch_execute("SELECT pg_promote()").await.unwrap();
        }
        let batch = station.batch().await;
        assert!(!batch.continuous && batch.position.seq > before.seq);
        let history = station.origin.history(before, vec!["item".into()], 9).await.unwrap();
        assert_eq!(history, if promoted { History::Foreign } else { History::Forgotten });
        assert_eq!(
            station.commit(commit(seq)).await.result.unwrap()[0].value("n"),
            Some(&(seq as i64).into())
        );
        assert_eq!(database.text("SELECT count(*) FROM pg_replication_slots").await, "1");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_position_from_a_copy_of_the_database_is_not_continued() {
    let database = Database::new(ITEMS).await;
    database.follow().await.origin.close().await;
    let server = std::env::var("HOTCELL_TEST_POSTGRES").unwrap();
    execute(&server, &format!("CREATE DATABASE {0}_copy TEMPLATE {0}", database.name)).await.unwrap();
    let mut copy = Follower::new(&format!("{}_copy", database.url), OriginOptions::default()).await;
    let mut station = database.follow().await;
    database.run("UPDATE item SET n = 1").await;
    tokio::join!(station.catch_up(), copy.catch_up());
    let history = copy.origin.history(station.position, vec!["item".into()], 9).await.unwrap();
    assert_eq!(history, History::Foreign);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tls_is_preferred_and_verified_as_the_url_asks() {
    let (cluster, other) = (Cluster::start(), Cluster::start());
    let database = Database::within(&cluster.url, ITEMS).await;
    let by_name = database.url.replace("127.0.0.1", "localhost");
    let root = |cluster: &Cluster| format!("sslrootcert={}/ca.crt", cluster.directory);
    let socket = database.url.replace("127.0.0.1", &cluster.directory.replace('/', "%2F"));
    let accepted = [
        (format!("{}?", database.url), "true"),
        (format!("{}?sslmode=disable", database.url), "false"),
        (format!("{}?sslmode=verify-ca&{}", database.url, root(&cluster)), "true"),
        (format!("{by_name}?sslmode=verify-full&{}", root(&cluster)), "true"),
        (format!("{socket}?"), "false"),
    ];
    for (url, encrypted) in accepted {
        let station = Follower::new(&url, OriginOptions::default()).await;
        let others = "FROM pg_stat_activity JOIN pg_stat_ssl USING (pid) WHERE application_name = 'hotcell' AND pid <> pg_backend_pid()";
        database
            .until(&format!(
                "(SELECT bool_and(ssl = {encrypted}) AND bool_or(backend_type = 'walsender') {others})"
            ))
            .await;
        station.origin.close().await;
    }
    for url in [
        format!("{}?sslmode=verify-full&{}", database.url, root(&cluster)),
        format!("{by_name}?sslmode=verify-full"),
        format!("{by_name}?sslmode=require&{}", root(&other)),
    ] {
        assert!(refusal(&url).await.contains("certificate"), "{url}");
    }
    let wrong = refusal(&database.url.replace('@', "secret@")).await;
    assert!(wrong.contains("password authentication failed") && !wrong.contains("secret"), "{wrong}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_missing_setting_and_privilege_gets_the_statement_that_fixes_it() {
    let cluster = Cluster::start();
    let database =
        Database::within(&cluster.url, &format!("{ITEMS}; CREATE ROLE \"the app\" LOGIN PASSWORD 'p@ss'"))
            .await;
    database.run("ALTER SYSTEM SET wal_level = replica").await;
    database.run("ALTER SYSTEM SET max_replication_slots = 0").await;
    cluster.restart("fast").await;
    for setting in ["wal_level", "max_replication_slots"] {
        let message = refusal(&database.url).await;
        assert!(message.contains(setting), "{message}");
        obey(&database, &message).await;
        cluster.restart("fast").await;
    }
    super::super::detach(&database.url, false).await.unwrap();

    let url = format!("postgres://the%20app:p%40ss@{}", database.url.split_once('@').unwrap().1);
    for _replication_then_create in 0..2 {
        obey(&database, &refusal(&url).await).await;
    }
    let mut station = Follower::new(&url, OriginOptions::default()).await;
    for _select_then_publish in 0..2 {
        obey(&database, station.reason("item")).await;
        station.catch_up().await;
    }
    let insert = json!({"writes": [{"op": "insert", "table": "item"}]});
    obey(&database, &station.commit(insert.clone()).await.result.unwrap_err().problem.detail).await;
    assert_eq!(code(&station.commit(insert).await), None);

    database.run("ALTER TABLE item ENABLE ROW LEVEL SECURITY").await;
    station.catch_up().await;
    obey(&database, station.reason("item")).await;
    while station.catalog.table("item").is_none() {
        station.batch().await;
    }
    assert_eq!(station.all("item").await.len(), 2);
}

/// A commit that waits for a standby is in the stream, yet no snapshot sees it.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_is_not_sent_before_snapshots_see_it() {
    let cluster = Cluster::start();
    let database = Database::within(&cluster.url, ITEMS).await;
    let (mut station, writer) = (database.follow().await, database.session().await);
    let standbys = async |names: &str| {
        database.run(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'")).await;
        database.run("SELECT pg_reload_conf()").await;
        database.until(&format!("current_setting('synchronous_standby_names') = '{names}'")).await;
    };
    standbys("*").await;
    assert!(refusal(&database.url).await.contains("synchronous_standby_names"));
    standbys("absent").await;
    database.until("(SELECT bool_and(sync_state = 'async') FROM pg_stat_replication)").await;
    station.catch_up().await;
    let watcher = async {
        database.until("EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')").await;
        let end = database.text("SELECT pg_current_wal_lsn()").await;
        let received = format!("(SELECT flush_lsn >= '{end}' FROM pg_stat_replication)");
        tokio::select! {
            () = database.until(&received) => {}
            () = async { while station.batch().await.rows.is_empty() {} } => panic!("sent while invisible"),
        }
        assert_eq!(station.get("item", 1).await.value("n"), Some(&0.into()));
        standbys("").await;
    };
    tokio::join!(writer.run("UPDATE item SET n = 1"), watcher).0.unwrap();
    assert_eq!(station.catch_up().await.rows[&station.id("item", 1)].value("n"), Some(&1.into()));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_first_start_that_gets_no_slot_leaves_nothing_behind() {
    let cluster = Cluster::start();
    let database = Database::within(&cluster.url, ITEMS).await;
    database.run("SELECT pg_create_physical_replication_slot('s' || n) FROM generate_series(1, 64) n").await;
    assert!(refusal(&database.url).await.contains("max_replication_slots"));
    let ours = "SELECT (SELECT count(*) FROM pg_publication) + count(*) FROM pg_namespace WHERE nspname = '_hotcell'";
    assert_eq!(database.text(ours).await, "0");
}
