//! A queued write goes to the row that the device held, never to another that has taken its key.

use hotcell::{Client, Filter, Key, Record};
use serde_json::{Value as Json, json};

use crate::support::*;

on_every_origin!(
    writes_to_a_replaced_row_become_conflicts_and_others_merge,
    a_row_that_took_a_key_before_the_device_saw_it_is_edited_as_any_other,
    a_devices_own_rows_are_followed_from_their_insert,
);

const JOBS: &str = "
    CREATE TABLE job (id INTEGER PRIMARY KEY, team TEXT, title TEXT UNIQUE, status TEXT);
    CREATE TABLE note (id INTEGER PRIMARY KEY, job INTEGER REFERENCES job (id), body TEXT);
    INSERT INTO job VALUES (5, 'north', 'roof', 'open'), (6, 'north', 'boiler', 'open');";

const RULES: &str =
    "[tables.job]\nread = 'team = :team'\nwrite = 'team = :team'\n[tables.note]\nread = true\nwrite = true";

struct Office {
    origin: Origin,
    stations: Vec<Server>,
    proxy: Proxy,
    device: Device,
}

fn ann() -> String {
    token(json!({"sub": "ann", "team": "north"}))
}

impl Office {
    async fn new(kind: Kind) -> Office {
        let origin = Origin::new(if kind == Kind::Edge { Kind::Sqlite } else { kind }, JOBS).await;
        let auth = format!("[auth]\nsecret = '{SECRET}'\n");
        let mut stations = vec![Launch::on(&origin).config(format!("{auth}{RULES}")).start().await];
        if kind == Kind::Edge {
            stations.push(Launch::source(stations[0].url()).config(auth).start().await);
        }
        let proxy = Proxy::to(stations.last().unwrap().url()).await;
        Office { origin, stations, device: Device::new(proxy.url()), proxy }
    }

    async fn phone(&self) -> Client {
        let phone = self.device.builder().token(ann()).open().await.unwrap();
        phone.sync().await.unwrap();
        phone
    }

    async fn phone_with_every_job(&self) -> Client {
        let phone = self.phone().await;
        phone.pin("job", Filter::all()).await.unwrap();
        phone
    }

    /// Sends the outbox, and gives the codes of the conflicts that are kept.
    async fn drain(&self, phone: &Client) -> Vec<String> {
        self.proxy.set(Fault::None);
        phone.resume().await;
        eventually("the outbox drains", async || phone.sync().await.is_ok_and(|status| status.outbox == 0))
            .await;
        phone.conflicts().await.unwrap().into_iter().map(|conflict| conflict.code).collect()
    }

    async fn rows(&self, sql: &str) -> Json {
        json!(self.origin.query(sql).await)
    }
}

/// Two transactions: an update of the job, and a note on it.
async fn finish(phone: &Client, job: impl Into<Key>) {
    let job = job.into();
    phone.transaction(async |tx| tx.update("job", job.clone(), json!({"status": "done"}))).await.unwrap();
    phone.transaction(async |tx| tx.insert("note", json!({"job": job[0], "body": "fixed"}))).await.unwrap();
}

const JOBS_WITH_NOTES: &str =
    "SELECT title, status, (SELECT count(*) FROM note WHERE note.job = job.id) FROM job ORDER BY id";

async fn writes_to_a_replaced_row_become_conflicts_and_others_merge(kind: Kind) {
    // Also when the device has only heard of the job, and when the new one is not for its eyes.
    for (holding, team) in [("pin", "north"), ("get", "south"), ("nothing", "north")] {
        let mut office = Office::new(kind).await;
        let phone = if holding == "pin" { office.phone_with_every_job().await } else { office.phone().await };
        if holding == "get" {
            phone.get_many::<Record>("job", [5, 6]).await.unwrap();
        }
        phone.pause().await;
        finish(&phone, 5).await;
        finish(&phone, 6).await;
        phone.close().await;
        let replace =
            format!("DELETE FROM job WHERE id = 6; INSERT INTO job VALUES (6, '{team}', 'drain', 'open')");
        office.origin.execute(&format!("UPDATE job SET title = 'flat roof' WHERE id = 5; {replace}")).await;
        if holding == "get" {
            let latest = json!({"rows": [], "latest": true});
            office.stations[0].http().token(&ann()).post("/v1/read", latest).await.json(200);
            office.stations[0].restart().await;
        }

        let phone = office.device.builder().token(ann()).open().await.unwrap();
        assert_eq!(office.drain(&phone).await, ["conflict"; 2], "{holding}");
        assert_eq!(
            office.rows(JOBS_WITH_NOTES).await,
            json!([["flat roof", "done", 1], ["drain", "open", 0]])
        );
        let conflict = phone.conflicts().await.unwrap().remove(0);
        if team == "north" {
            assert!(conflict.reason.contains("another row"), "{}", conflict.reason);
            assert_eq!(conflict.current[0].values.as_ref().unwrap()["title"], "drain".into());
            assert!(phone.retry(&conflict.id).await.unwrap().is_committed());
        }
    }
}

async fn a_row_that_took_a_key_before_the_device_saw_it_is_edited_as_any_other(kind: Kind) {
    let office = Office::new(kind).await;
    let phone = office.phone_with_every_job().await;
    office
        .origin
        .execute("DELETE FROM job WHERE id = 6; INSERT INTO job VALUES (6, 'north', 'drain', 'open')")
        .await;
    let title = async || json!(local_rows(&phone, "SELECT title FROM job WHERE id = 6").await);
    eventually_eq("the new job arrives", json!([["drain"]]), title).await;
    office.proxy.set(Fault::Cut);
    finish(&phone, 6).await;
    office.origin.execute("UPDATE job SET title = 'main drain' WHERE id = 6").await;
    assert!(office.drain(&phone).await.is_empty());
    assert_eq!(office.rows(JOBS_WITH_NOTES).await[1], json!(["main drain", "done", 1]));
}

async fn a_devices_own_rows_are_followed_from_their_insert(kind: Kind) {
    let office = Office::new(kind).await;
    let phone = office.phone_with_every_job().await;
    let new_job = |title: &str| json!({"team": "north", "title": title, "status": "open"});

    // Its own rows may take the keys of deleted ones, in more transactions than the origin groups.
    phone.pause().await;
    let anew = json!({"id": 5, "team": "north", "title": "gutter"});
    phone.transaction(async |tx| tx.delete("job", 5).and(tx.insert("job", &anew))).await.unwrap();
    let job = phone.transaction(async |tx| tx.insert("job", new_job("door"))).await.unwrap().value;
    for _ in 0..15 {
        finish(&phone, 5).await;
        finish(&phone, job.clone()).await;
    }
    office.origin.execute("DELETE FROM job WHERE id = 6").await;
    assert!(office.drain(&phone).await.is_empty());
    assert_eq!(office.rows(JOBS_WITH_NOTES).await, json!([["gutter", "done", 15], ["door", "done", 15]]));

    office.proxy.set(Fault::DropReplies("POST /v1/commit"));
    let job = phone.transaction(async |tx| tx.insert("job", new_job("lock"))).await.unwrap().value;
    let count = async || office.origin.integer("SELECT count(*) FROM job").await;
    eventually_eq("the origin has the job", 3, count).await;
    phone.pause().await;
    finish(&phone, job).await;
    let id = office.origin.integer("SELECT max(id) FROM job").await;
    let replace =
        format!("DELETE FROM job WHERE id = {id}; INSERT INTO job VALUES ({id}, 'north', 'tap', 'open')");
    office.origin.execute(&replace).await;
    assert_eq!(office.drain(&phone).await, ["conflict"; 2]);
    assert_eq!(office.rows(JOBS_WITH_NOTES).await[2], json!(["tap", "open", 0]));
}

/// Parts a script where the station is to catch up.
const THEN: &str = "; THEN ";

/// Whether a finished job 6, and its note, are still applied after the office has run `sql`.
async fn outlives(kind: Kind, sql: &str) -> bool {
    let office = Office::new(kind).await;
    let phone = office.phone_with_every_job().await;
    phone.pause().await;
    finish(&phone, 6).await;
    for step in sql.split(THEN) {
        office.origin.execute(step).await;
        let latest = json!({"rows": [], "latest": true});
        let station = office.stations[0].http().token(&ann());
        eventually("the station has seen it", async || {
            station.post("/v1/read", latest.clone()).await.status == 200
        })
        .await;
    }
    let conflicts = office.drain(&phone).await;
    let applied = "SELECT (SELECT count(*) FROM job WHERE status = 'done') + count(*) FROM note";
    let applied = office.origin.integer(applied).await;
    assert!([(0, 2), (2, 0)].contains(&(conflicts.len(), applied)), "{sql}: {conflicts:?}, {applied}");
    conflicts.is_empty()
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlite_has_many_ways_to_keep_a_row_and_to_give_its_key_away() {
    let another = "INSERT INTO job (team, title) VALUES ('north', 'drain')";
    let rebuild = |kept: &str| {
        format!(
            "PRAGMA foreign_keys = OFF; BEGIN; CREATE TABLE new (id INTEGER PRIMARY KEY, team TEXT, title TEXT, status TEXT);
             INSERT INTO new SELECT * FROM job WHERE {kept}; DROP TABLE job; ALTER TABLE new RENAME TO job; COMMIT"
        )
    };
    for (sql, survives) in [
        ("REPLACE INTO job VALUES (6, 'north', 'new boiler', 'open')".to_owned(), true),
        (
            "PRAGMA recursive_triggers = ON; REPLACE INTO job VALUES (6, 'north', 'boiler', 'late')".into(),
            true,
        ),
        ("INSERT INTO job (title) VALUES ('boiler') ON CONFLICT DO UPDATE SET status = 'late'".into(), true),
        (
            format!(
                "INSERT OR IGNORE INTO job (title) VALUES ('boiler'); {another}; UPDATE job SET status = 'late'"
            ),
            true,
        ),
        ("BEGIN; DELETE FROM job; ROLLBACK; UPDATE job SET status = 'late'; VACUUM".into(), true),
        (format!("DELETE FROM job WHERE id = 6; {another}"), false),
        (format!("REPLACE INTO job VALUES (1, 'north', 'boiler', 'open'); {another}"), false),
        (format!("UPDATE OR REPLACE job SET title = 'boiler' WHERE id = 5; {another}"), false),
        (format!("UPDATE job SET id = 1 WHERE id = 6; {another}"), false),
        ("UPDATE OR REPLACE job SET rowid = 6 WHERE id = 5".into(), false),
        (format!("{}{THEN}UPDATE job SET status = 'late'", rebuild("TRUE")), true),
        (format!("{}{THEN}{another}", rebuild("id < 6")), false),
        (
            format!(
                "{}{THEN}{another}; {}",
                rebuild("FALSE"),
                "REPLACE INTO job VALUES (6, 'north', 'tap', 'open')"
            ),
            false,
        ),
        (
            format!(
                "ALTER TABLE job RENAME TO old{THEN}DELETE FROM old WHERE id = 6; ALTER TABLE old RENAME TO job; {another}"
            ),
            false,
        ),
    ] {
        assert_eq!(outlives(Kind::Sqlite, &sql).await, survives, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn postgres_has_many_ways_to_keep_a_row_and_to_give_its_key_away() {
    let another = "INSERT INTO job VALUES (6, 'north', 'drain', 'open')";
    let replace = "ALTER TABLE job RENAME TO old; CREATE TABLE job (LIKE old INCLUDING ALL); DROP TABLE old CASCADE; \
                   ALTER TABLE note ADD FOREIGN KEY (job) REFERENCES job";
    let many = "INSERT INTO job SELECT n FROM generate_series(100, 50200) n";
    for (sql, survives) in [
        ("INSERT INTO job (id) VALUES (6) ON CONFLICT (id) DO UPDATE SET status = 'late'".to_owned(), true),
        (format!("{many}; UPDATE job SET status = 'late' WHERE id = 6"), true),
        (format!("UPDATE job SET id = 1 WHERE id = 6; {another}"), false),
        (format!("TRUNCATE job CASCADE; {another}"), false),
        (format!("ALTER TABLE job ALTER status TYPE varchar(9){THEN}UPDATE job SET status = 'late'"), true),
        (format!("{replace}{THEN}{another}"), false),
        (format!("{many}; DELETE FROM job WHERE id = 6; {another}"), false),
    ] {
        assert_eq!(outlives(Kind::Postgres, &sql).await, survives, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn after_a_gap_in_postgres_feed_only_keys_that_can_have_been_reused_are_doubted() {
    let tables = ["numbered", "generated", "kept"];
    let mut sql = "CREATE TABLE numbered (id int PRIMARY KEY, a text, b text); CREATE TABLE kept (LIKE numbered INCLUDING ALL);
                   CREATE TABLE generated (id serial PRIMARY KEY, a text, b text);".to_owned();
    sql.extend(tables.map(|table| format!("INSERT INTO {table} VALUES (1), (2);")));
    let origin = Origin::new(Kind::Postgres, &sql).await;
    let mut station = Server::start(&origin).await;
    let device = Device::new(station.url());
    for table in tables {
        device.command(["get", table, "1"]).json().await;
    }
    for table in tables {
        let write = json!({"op": "update", "table": table, "key": [1], "set": {"a": "mine"}});
        device.offline(["commit", "-"]).stdin(json!({"writes": [write]}).to_string()).json().await;
    }
    station.terminate().await;
    let office = "DELETE FROM numbered; INSERT INTO numbered VALUES (1, NULL, 'new');
                  DELETE FROM generated WHERE id = 2; UPDATE generated SET b = 'theirs'; UPDATE kept SET b = 'theirs'";
    origin.execute(office).await;
    let counted = "SELECT n_tup_del FROM pg_stat_user_tables WHERE relname = 'numbered'";
    eventually_eq("the server has counted the deletions", 2, async || origin.integer(counted).await).await;
    station.restart().await;
    assert_eq!(device.command(["sync"]).json().await["conflicts"], 1);
    let rows = tables.map(|table| format!("SELECT a, b FROM {table} WHERE id = 1")).join(" UNION ALL ");
    assert_eq!(
        json!(origin.query(&rows).await),
        json!([[null, "new"], ["mine", "theirs"], ["mine", "theirs"]])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_a_restored_backup_gives_out_again_is_another_rows() {
    let office = Office::new(Kind::Sqlite).await;
    let backup = office.origin.path().with_extension("backup");
    office.origin.connection().backup("main", &backup, None::<fn(_)>).unwrap();
    office.origin.execute("INSERT INTO job VALUES (7, 'north', 'door', 'open')").await;
    let phone = office.phone_with_every_job().await;
    phone.pause().await;
    finish(&phone, 6).await;
    finish(&phone, 7).await;
    office.origin.connection().restore("main", &backup, None::<fn(_)>).unwrap();
    office.origin.execute("INSERT INTO job (team, title, status) VALUES ('north', 'drain', 'open')").await;
    assert_eq!(office.drain(&phone).await, ["conflict"; 2]);
    let expected = json!([["roof", "open", 0], ["boiler", "done", 1], ["drain", "open", 0]]);
    assert_eq!(office.rows(JOBS_WITH_NOTES).await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_are_guarded_too_and_no_station_needs_to_be_running() {
    let origin = Origin::new(Kind::Sqlite, JOBS).await;
    let mut station = Launch::on(&origin).config("[origin]\nlog_entries = 1").start().await;
    let device = Device::new(station.url());
    device.command(["get", "job", "6"]).json().await;
    station.terminate().await;
    for write in [
        json!({"op": "update", "table": "job", "key": [6], "set": {"status": "done"}}),
        json!({"op": "insert", "table": "note", "values": {"job": 6}}),
    ] {
        device.offline(["commit", "-"]).stdin(json!({"writes": [write]}).to_string()).json().await;
    }
    origin.execute("DELETE FROM job WHERE id = 6; INSERT INTO job (title) VALUES ('drain')").await;
    origin.execute("UPDATE job SET status = 'open'").await;
    station.restart().await;
    let entries = async || origin.integer("SELECT count(*) FROM _hotcell_log").await;
    eventually("the log has forgotten the deletion", async || entries().await <= 2).await;
    assert_eq!(device.command(["sync"]).json().await["conflicts"], 2);
    assert_eq!(json!(origin.query(JOBS_WITH_NOTES).await)[1], json!(["drain", "open", 0]));
}
