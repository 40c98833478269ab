//! Rows, selections, pins and watches stay equal to the origin's, in push mode and in broadcast mode.

use hotcell::{Client, Filter, Freshness, LinkState, Mode, Need, Record, Value, filter};
use serde_json::json;

use crate::support::{
    Device, Fault, Kind, Launch, Origin, Proxy, SECRET, Server, eventually, eventually_eq, local_rows, token,
    within,
};

const TASKS: &str = "
    CREATE TABLE lists (id INTEGER PRIMARY KEY, owner INTEGER);
    CREATE TABLE tasks (id INTEGER PRIMARY KEY, list INTEGER, score INTEGER);
    INSERT INTO lists VALUES (0, 0), (1, 1), (2, 0), (3, 1);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 40) INSERT INTO tasks SELECT i, i % 4, i FROM n;";
const OWNED: &str = "list IN (SELECT id FROM lists WHERE owner = 1)";

struct Stage {
    origin: Origin,
    station: Server,
    proxy: Proxy,
    device: Device,
    mode: Mode,
    db: Client,
}

impl Stage {
    async fn new(kind: Kind, mode: Mode, scheme: &str) -> Stage {
        Stage::reporting_every("300ms", kind, mode, scheme).await
    }

    async fn reporting_every(period: &str, kind: Kind, mode: Mode, scheme: &str) -> Stage {
        let origin = Origin::new(kind, TASKS).await;
        let station = Launch::on(&origin)
            .config(format!("[reports]\nperiod = '{period}'\nscheme = '{scheme}'"))
            .start()
            .await;
        let proxy = Proxy::to(station.url()).await;
        let device = Device::new(proxy.url());
        let db = device.builder().mode(mode).open().await.unwrap();
        db.sync().await.unwrap();
        Stage { origin, station, proxy, device, mode, db }
    }

    async fn reopen(&mut self) {
        self.db.close().await;
        self.db = self.device.builder().mode(self.mode).open().await.unwrap();
    }

    /// All the pages of a selection.
    async fn paged(&self, first: Filter) -> Vec<Vec<Value>> {
        let (mut rows, mut next) = (Vec::new(), Some(first.clone()));
        while let Some(wanted) = next {
            let page = self.db.select::<Vec<Value>>("tasks", wanted).await.unwrap();
            rows.extend(page.rows);
            next = page.cursor.map(|cursor| first.clone().cursor(cursor));
        }
        rows
    }

    async fn assert_equal_to_origin(&self, occasion: &str) {
        self.db.sync().await.unwrap();
        for sql in ["SELECT * FROM lists ORDER BY id", "SELECT * FROM tasks WHERE score < 10 ORDER BY id"] {
            assert_eq!(local_rows(&self.db, sql).await, self.origin.query(sql).await, "{sql} {occasion}");
        }
        for condition in [OWNED, "score < 10", "list = 2"] {
            let expected = self
                .origin
                .query(&format!("SELECT * FROM tasks WHERE {condition} ORDER BY score DESC, id"))
                .await;
            assert_eq!(
                self.paged(filter(condition, []).order("score DESC").limit(7)).await,
                expected,
                "{condition} {occasion}"
            );
        }
        let held = self.db.get_many::<Vec<Value>>("tasks", 1..=50).await.unwrap();
        let held: Vec<_> = held.into_iter().filter_map(|row| row.value).collect();
        assert_eq!(
            held,
            self.origin.query("SELECT * FROM tasks WHERE id <= 50 ORDER BY id").await,
            "{occasion}"
        );
    }
}

async fn through_random_events(kind: Kind, mode: Mode, seed: u64) {
    let mut stage = Stage::new(kind, mode, "auto").await;
    for (table, wanted) in
        [("lists", Filter::all()), ("tasks", filter(OWNED, [])), ("tasks", filter("score < 10", []))]
    {
        stage.db.pin(table, wanted).await.unwrap();
    }
    let mut random = fastrand::Rng::with_seed(seed);
    for round in 0..12 {
        match random.u8(..6) {
            0 | 1 => stage.db.pause().await,
            2 => stage.reopen().await,
            3 if round % 3 == 0 => stage.station.restart().await,
            _ => {}
        }
        for _ in 0..6 {
            let (id, list, score) = (random.i64(1..=50), random.i64(0..4), random.i64(0..40));
            let sql = match random.u8(..6) {
                0 => format!("DELETE FROM tasks WHERE id = {id}"),
                1 => format!("INSERT INTO tasks VALUES ({id}, {list}, {score}) ON CONFLICT DO NOTHING"),
                2 => format!("UPDATE lists SET owner = 1 - owner WHERE id = {list}"),
                3 => format!("UPDATE tasks SET score = {score}, list = {list} WHERE id = {id}"),
                own => {
                    let writing = stage.db.transaction(async |tx| match own {
                        4 => tx.update("tasks", id, json!({"score": score})),
                        _ => tx
                            .insert("tasks", json!({"id": id + 100 * round, "list": list, "score": score}))
                            .map(drop),
                    });
                    assert!(matches!(writing.await, Ok(_) | Err(hotcell::Error::Rejected(_))));
                    continue;
                }
            };
            stage.origin.execute(&sql).await;
        }
        stage.db.resume().await;
        stage.assert_equal_to_origin(&format!("in round {round} of seed {seed}")).await;
    }
}

on_every_origin!(by_push, by_broadcast);

async fn by_push(kind: Kind) {
    through_random_events(kind, Mode::Push, 1 + kind as u64).await;
}

async fn by_broadcast(kind: Kind) {
    through_random_events(kind, Mode::Broadcast, 11 + kind as u64).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_give_each_change_once() {
    for mode in [Mode::Push, Mode::Broadcast] {
        let stage = Stage::new(Kind::Sqlite, mode, "auto").await;
        stage.db.pin("tasks", filter("list = 1", [])).await.unwrap();
        let mut total = stage.db.watch::<i64>("SELECT sum(score) FROM tasks WHERE list = ?", [1]);
        let mut row = stage.db.watch_row::<(i64, i64, i64)>("tasks", 2);
        let mut next_total =
            async || within("a total", total.next()).await.map(|result| result.unwrap().rows[0]);
        let mut next_row =
            async || within("a row", row.next()).await.unwrap().map(|row| (row.value, row.pending)).unwrap();
        assert_eq!((next_total().await, next_row().await), (Some(190), (Some((2, 2, 2)), false)));
        for score in [7, 8] {
            stage.origin.execute(&format!("UPDATE tasks SET score = {score} WHERE id = 2")).await;
            assert_eq!(next_row().await, (Some((2, 2, score)), false));
        }
        stage
            .origin
            .execute("UPDATE tasks SET score = score + CASE id WHEN 1 THEN 3 ELSE -3 END WHERE id IN (1, 5)")
            .await;
        stage.origin.execute("UPDATE tasks SET list = 0 WHERE id = 9").await;
        assert_eq!(next_total().await, Some(181));

        stage.db.pause().await;
        stage.db.transaction(async |tx| tx.update("tasks", 2, json!({"list": 1}))).await.unwrap();
        assert_eq!((next_total().await, next_row().await), (Some(189), (Some((2, 1, 8)), true)));
        stage.db.resume().await;
        assert_eq!(next_row().await, (Some((2, 1, 8)), false));
        stage.origin.execute("DELETE FROM tasks WHERE id = 2").await;
        assert_eq!((next_total().await, next_row().await), (Some(181), (None, false)));
        stage.db.close().await;
        assert_eq!(next_total().await, None);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_selection_in_a_transaction_sees_pending_and_own_writes() {
    let stage = Stage::new(Kind::Sqlite, Mode::Push, "auto").await;
    let best = |rows| filter("list = 2", []).order("score DESC").limit(rows);
    stage.db.select::<Record>("tasks", best(6)).await.unwrap();
    stage.db.pause().await;
    for expected in [[38, 34], [30, 26]] {
        let finishing = stage.db.transaction(async |tx| {
            let mut taken = Vec::new();
            for _ in 0..2 {
                let (id, _, _) = tx.select::<(i64, i64, i64)>("tasks", best(1)).await?.rows[0];
                tx.update("tasks", id, json!({"list": 0}))?;
                taken.push(id);
            }
            Ok(taken)
        });
        assert_eq!(finishing.await.unwrap().value, expected);
    }
    assert!(stage.db.select::<Record>("tasks", filter("list = 3", [])).await.is_err(), "it was never held");
    stage.db.resume().await;
    assert_eq!(stage.db.sync().await.unwrap().conflicts, 0);
    assert_eq!(stage.origin.integer("SELECT max(score) FROM tasks WHERE list = 2").await, 22);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_says_what_it_may_lack_and_only_reads() {
    let stage = Stage::new(Kind::Sqlite, Mode::Push, "auto").await;
    assert_eq!(stage.db.pin("lists", Filter::all()).await.unwrap(), 4);
    let quality = async |sql| {
        stage.db.query::<Record>(sql, []).await.map(|result| (result.complete, result.freshness)).unwrap()
    };
    assert_eq!(quality("SELECT count(*) FROM LISTS").await, (true, Freshness::Fresh));
    assert!(!quality("SELECT owner FROM lists JOIN tasks USING (id)").await.0);
    assert!(quality("EXPLAIN QUERY PLAN SELECT * FROM tasks").await.0);
    let repeats = stage.db.query::<Record>("SELECT 1 AS n, 2 AS n, 3 AS 'n:1', 4 AS n", []).await.unwrap();
    assert_eq!(json!(repeats.rows), json!([{"n": 1, "n:2": 2, "n:1": 3, "n:3": 4}]));
    for sql in [
        "DELETE FROM lists",
        "ATTACH ':memory:' AS other",
        "PRAGMA locking_mode = EXCLUSIVE",
        "SELECT 1; SELECT 2",
        "; SELECT * FROM tasks",
        "SELECT \"x\" FROM lists",
    ] {
        assert!(matches!(stage.db.query::<Record>(sql, []).await, Err(hotcell::Error::Invalid(_))), "{sql}");
    }
    stage.db.get::<Record>("tasks", 1).await.unwrap();
    stage.db.pause().await;
    assert_ne!(quality("SELECT * FROM lists").await.1, Freshness::Fresh);
    assert_eq!(
        stage.db.get::<Record>("lists", 99).await.unwrap().value,
        None,
        "a whole pin knows what is absent"
    );
    assert!(stage.db.unpin("lists", Filter::all()).await.unwrap());
    assert_eq!(stage.db.status().await.unwrap().rows, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bulk_change_reaches_all_pins_at_once() {
    let stage = Stage::new(Kind::Sqlite, Mode::Push, "auto").await;
    stage.db.pin("lists", Filter::all()).await.unwrap();
    stage.db.pin("tasks", filter("id <= 3", [])).await.unwrap();
    let mut both = stage.db.watch::<(i64, i64)>(
        "SELECT (SELECT owner FROM lists WHERE id = 0), (SELECT score FROM tasks WHERE id = 1)",
        [],
    );
    assert_eq!(both.next().await.unwrap().unwrap().rows, [(0, 1)]);
    let bulk = "BEGIN; UPDATE lists SET owner = 7 WHERE id = 0; UPDATE tasks SET score = 7 WHERE id = 1;
                WITH RECURSIVE n(i) AS (SELECT 100 UNION ALL SELECT i + 1 FROM n WHERE i < 51000) INSERT INTO tasks SELECT i, 0, 0 FROM n; COMMIT";
    stage.origin.execute(bulk).await;
    assert_eq!(within("the commit arrives", both.next()).await.unwrap().unwrap().rows, [(7, 7)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_report_scheme_keeps_a_broadcast_client_right() {
    let trial = async |scheme| {
        let stage = Stage::new(Kind::Sqlite, Mode::Broadcast, scheme).await;
        let score = async |id: i64| {
            let row = stage.db.get::<(i64, i64, i64)>("tasks", id).await.unwrap();
            (row.value.unwrap().2, row.freshness)
        };
        stage.db.get_many::<Record>("tasks", 1..=40).await.unwrap();
        stage.origin.execute("UPDATE tasks SET score = 100 WHERE id = 5").await;
        eventually_eq(scheme, (100, Freshness::Fresh), async || score(5).await).await;

        stage.db.pause().await;
        let listener = Client::builder(stage.station.url()).mode(Mode::Broadcast).open().await.unwrap();
        for value in 101..104 {
            stage.origin.execute(&format!("UPDATE tasks SET score = {value} WHERE id = 6")).await;
            let heard = async || listener.get::<(i64, i64, i64)>("tasks", 6).await.unwrap().value.unwrap().2;
            eventually_eq("a period passes", value, heard).await;
        }
        listener.close().await;
        stage.db.resume().await;
        assert_eq!(score(6).await, (103, Freshness::Fresh), "{scheme}");
        assert_eq!(stage.proxy.requests("GET /v1/events"), 0);
    };
    for schemes in [["at", "ts", "bs"], ["afw", "aaw", "optimal"], ["coarse", "weighted", "multilevel"]] {
        futures_util::future::join_all(schemes.map(trial)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn broadcast_rows_are_fresh_only_while_reports_arrive() {
    // Long, so that a busy machine does not make a report late, and the client read the station's clock.
    let stage = Stage::reporting_every("2s", Kind::Sqlite, Mode::Broadcast, "auto").await;
    let held = async || stage.db.get_with::<Record>("tasks", 1, Need::Predicted).await.unwrap().freshness;
    held().await;
    stage.proxy.reset_counts();
    eventually("three reports are read", async || stage.proxy.requests("GET /v1/reports") >= 3).await;
    eventually_eq("the row is vouched for", Freshness::Fresh, held).await;
    assert_eq!(stage.proxy.requests("POST /v1/sync"), 0, "an idle client only reads reports");
    stage.proxy.set(Fault::HoldReplies("GET /v1/reports"));
    eventually("trust runs out", async || stage.db.status().await.unwrap().link != LinkState::Live).await;
    stage.proxy.set(Fault::Cut);
    assert_ne!(held().await, Freshness::Fresh);
}

#[tokio::test(flavor = "multi_thread")]
async fn reports_vouch_for_an_admin_too_and_after_the_stations_clock_has_stood_still() {
    let origin = Origin::new(Kind::Sqlite, TASKS).await;
    let config = format!(
        "reports.period = '300ms'\nauth.secret = '{SECRET}'\n[tables.lists]\nread = true\nbroadcast = true"
    );
    let station = Launch::on(&origin).config(config).start().await;
    for claims in [json!({"sub": "ann"}), json!({"sub": "root", "admin": true})] {
        let device = Device::new(station.url());
        let db = device.builder().mode(Mode::Broadcast).token(token(claims)).open().await.unwrap();
        let is_live = async || db.status().await.unwrap().link == LinkState::Live;
        eventually("a report vouches", is_live).await;
        db.simulate_sleep(std::time::Duration::from_secs(300));
        eventually("a report vouches again", is_live).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_follows_the_renaming_of_what_its_filter_names() {
    for mode in [Mode::Push, Mode::Broadcast] {
        let mut stage = Stage::new(Kind::Sqlite, mode, "auto").await;
        stage.db.pin("tasks", filter(OWNED, [])).await.unwrap();
        for migration in [
            "ALTER TABLE tasks ADD done INTEGER DEFAULT 0",
            "ALTER TABLE tasks RENAME list TO folder",
            "ALTER TABLE tasks RENAME TO jobs",
            "ALTER TABLE lists RENAME owner TO keeper",
        ] {
            stage.origin.execute(migration).await;
            stage.db.sync().await.unwrap();
        }
        stage.reopen().await;
        stage.origin.execute("UPDATE lists SET keeper = 1 - keeper").await;
        assert_eq!(stage.db.sync().await.unwrap().stuck, None);
        let expected = stage.origin.query("SELECT * FROM jobs WHERE folder IN (0, 2) ORDER BY id").await;
        assert_eq!(local_rows(&stage.db, "SELECT * FROM jobs ORDER BY id").await, expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_past_the_stations_limit_is_refused_and_stops_no_other() {
    let origin = Origin::new(Kind::Sqlite, TASKS).await;
    let station = Launch::on(&origin).config("[limits]\npins_per_link = 2").start().await;
    let device = Device::new(station.url());
    let db = device.open().await;
    for list in 0..3 {
        match db.pin("tasks", filter("list = ?", [list])).await {
            Ok(rows) => assert!(rows == 10 && list < 2),
            Err(error) => assert!(error.to_string().contains("pins_per_link") && list == 2, "{error}"),
        }
    }
    db.close().await;
    origin.execute("DELETE FROM tasks WHERE id = 1").await;
    let status = device.open().await.status().await.unwrap();
    assert_eq!((status.pins, status.rows, status.stuck), (2, 19, None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_gains_and_loses_rows_with_the_users_rights() {
    let origin = Origin::new(Kind::Sqlite, TASKS).await;
    let config =
        format!("[auth]\nsecret = '{SECRET}'\n[tables.tasks]\nread = \"list = :list OR :role = 'manager'\"");
    let station = Launch::on(&origin).config(config).start().await;
    let device = Device::new(station.url());
    for (role, rows) in [("clerk", 10), ("manager", 40), ("clerk", 10)] {
        let db = device
            .builder()
            .token(token(json!({"sub": "ann", "list": 1, "role": role})))
            .open()
            .await
            .unwrap();
        db.sync().await.unwrap();
        assert_eq!(db.pin("tasks", Filter::all()).await.unwrap(), rows, "as {role}");
        db.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_answers_narrower_selections_offline_with_what_was_committed() {
    for mode in [Mode::Push, Mode::Broadcast] {
        let stage = Stage::new(Kind::Sqlite, mode, "auto").await;
        stage.db.pin("tasks", filter("list = 1", [])).await.unwrap();
        stage.proxy.set(Fault::HoldReplies("POST /v1/sync"));
        let inserting =
            stage.db.transaction(async |tx| tx.insert("tasks", json!({"id": 99, "list": 1, "score": 99})));
        assert!(inserting.await.unwrap().is_committed());
        stage.db.pause().await;
        let page = stage.db.select::<Record>("tasks", filter("score > 30 AND list = ?", [1])).await.unwrap();
        assert_eq!(page.keys, [33, 37, 99].map(hotcell::Key::from));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sync_just_after_the_station_restarts_catches_up() {
    for mode in [Mode::Push, Mode::Broadcast] {
        let mut stage = Stage::new(Kind::Sqlite, mode, "auto").await;
        stage.db.pin("lists", Filter::all()).await.unwrap();
        stage.db.pin("tasks", filter("score < 10", [])).await.unwrap();
        for round in 0..3 {
            stage.assert_equal_to_origin(&format!("after {round} restarts in {mode:?}")).await;
            stage.station.restart().await;
            stage
                .origin
                .execute("UPDATE lists SET owner = 1 - owner; UPDATE tasks SET score = score + 1")
                .await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_leaves_its_pin_whatever_a_watch_on_it_is_doing() {
    let stage = Stage::new(Kind::Sqlite, Mode::Push, "auto").await;
    stage.db.pin("tasks", filter("list = 1", [])).await.unwrap();
    let watch = |id| stage.db.watch_row::<Record>("tasks", id);
    let (mut deleted, mut moved) = (watch(1), watch(5));
    deleted.next().await.unwrap().unwrap();
    moved.next().await.unwrap().unwrap();
    futures_util::future::poll_immediate(watch(9).next()).await;
    stage
        .origin
        .execute("DELETE FROM tasks WHERE id IN (1, 9); UPDATE tasks SET list = 2 WHERE id = 5")
        .await;
    stage.db.sync().await.unwrap();
    let sql = "SELECT * FROM tasks WHERE list = 1 ORDER BY id";
    assert_eq!(local_rows(&stage.db, sql).await, stage.origin.query(sql).await);
    assert_eq!(deleted.next().await.unwrap().unwrap().value, None);
    assert_eq!(moved.next().await.unwrap().unwrap().value.unwrap()["list"], Value::from(2));
}
