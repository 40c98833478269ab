//! Batches are exact, positions hold on every station, and nothing waits for a write that may never come.

use futures_util::future::join_all;
use serde_json::json;

use super::*;
use crate::origin::{History, MAX_BATCH_ROWS};

const ITEMS: &str =
    "CREATE TABLE item (id int PRIMARY KEY, n int); INSERT INTO item VALUES (1, 0), (2, 0), (3, 0)";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_changed_row_comes_once_and_a_key_update_names_both_keys() {
    let database = Database::new(ITEMS).await;
    let mut station = database.follow().await;
    let writes = "UPDATE item SET n = 1 WHERE id = 1; UPDATE item SET n = 2 WHERE id = 1; DELETE FROM item WHERE id = 2; \
                  UPDATE item SET id = 4 WHERE id = 3; SAVEPOINT s; INSERT INTO item VALUES (5, 0); ROLLBACK TO s";
    database.run(&format!("BEGIN; {writes}; COMMIT")).await;
    let news = station.catch_up().await;
    let n = |id: i64| news.rows[&station.id("item", id)].value("n").cloned();
    assert_eq!([1, 2, 3, 4].map(n), [Some(2.into()), None, None, Some(0.into())]);
    assert_eq!((news.rows.len(), news.doubted.len(), news.broken), (4, 0, false));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_feed_vouches_only_for_what_it_has_sent() {
    let database = Database::new(ITEMS).await;
    let (mut station, session) = (database.follow().await, database.session().await);
    for n in 1..=10 {
        session
            .run(&format!("SET synchronous_commit = off; UPDATE item SET n = {n} WHERE id = 1"))
            .await
            .unwrap();
        let (committed, mut seen) = (Instant::now(), None);
        loop {
            match station.event().await {
                Feed::Batch(batch) => {
                    seen = batch.rows.first().and_then(|row| row.value("n").cloned()).or(seen)
                }
                Feed::Vouched(moment) if moment > committed => break,
                _ => {}
            }
        }
        assert_eq!(seen, Some(n.into()));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_snapshots_position_covers_unflushed_commits_and_is_reached_beside_an_open_writer() {
    let database = Database::new(ITEMS).await;
    let (mut station, writer, idler) =
        (database.follow().await, database.session().await, database.session().await);
    idler.run("BEGIN").await.unwrap();
    for n in 1..=20 {
        writer
            .run(&format!("SET synchronous_commit = off; UPDATE item SET n = {n} WHERE id = 1"))
            .await
            .unwrap();
        idler.run("UPDATE item SET n = n + 1 WHERE id = 2").await.unwrap();
        let id = station.id("item", 1);
        let snapshot = station.read(std::slice::from_ref(&id)).await.unwrap();
        assert_eq!(station.reach(snapshot.position).await.rows[&id].tag(), snapshot.rows[0].tag());
    }
    writer.run("SELECT pg_switch_wal()").await.unwrap();
    assert!(station.catch_up().await.rows.is_empty());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn two_stations_agree_and_reach_each_others_positions() {
    let database = Database::new(ITEMS).await;
    let (mut first, mut second) = tokio::join!(database.follow(), database.follow());
    tokio::join!(first.catch_up(), second.catch_up());
    assert_eq!(
        (&first.catalog.origin, first.catalog.version()),
        (&second.catalog.origin, second.catalog.version())
    );
    let (before, id) = (first.position, first.id("item", 1));
    let outcome = first
        .commit(json!({"writes": [{"op": "update", "table": "item", "key": [1], "add": {"n": 5}}]}))
        .await;
    let news = second.reach(outcome.position).await;
    assert_eq!(news.rows[&id].tag(), outcome.result.unwrap()[0].tag());
    first.catch_up().await;
    assert!(second.origin.head().await.unwrap().reaches(first.position));
    second.reach(first.position).await;
    let history = second.origin.history(before, vec!["item".into()], 10).await.unwrap();
    assert_eq!(history, History::Known { rows: vec![id], doubted: vec![] });
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn history_is_bounded_and_knows_a_foreign_position() {
    let database = Database::new(ITEMS).await;
    let mut station =
        Follower::new(&database.url, OriginOptions { log_entries: 4, ..Default::default() }).await;
    let (origin, start) = (station.origin.clone(), station.position);
    let history = async |since, limit| origin.history(since, vec!["item".into()], limit).await.unwrap();
    database.run("UPDATE item SET n = 1").await;
    station.catch_up().await;
    let middle = station.position;
    assert!(matches!(history(start, 3).await, History::Known { rows, .. } if rows.len() == 3));
    assert_eq!(history(start, 2).await, History::Forgotten);
    database.run("UPDATE item SET n = 2").await;
    station.catch_up().await;
    assert_eq!(history(start, 9).await, History::Forgotten);
    assert!(matches!(history(middle, 9).await, History::Known { rows, .. } if rows.len() == 3));
    assert_eq!(history(Position { mark: !middle.mark, ..middle }, 9).await, History::Foreign);
    assert_eq!(history(Position { seq: middle.seq + (1 << 40), ..middle }, 9).await, History::Foreign);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_bulk_change_doubts_its_table_alone() {
    let database = Database::new(&format!("{ITEMS}; CREATE TABLE bulk (id int PRIMARY KEY)")).await;
    let mut station = database.follow().await;
    database
        .run(&format!("INSERT INTO bulk SELECT generate_series(0, {MAX_BATCH_ROWS}); UPDATE item SET n = 1"))
        .await;
    let news = station.catch_up().await;
    assert_eq!((news.doubted, news.rows.len()), (vec!["bulk".to_owned()], 3));
}

/// Every transaction keeps `body` starting with `version`, and the sum of `n` at zero. Batches are replayed
/// on a model, in which both must hold after each one, while the writers run ahead of the feed.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL"]
async fn toasted_and_generated_values_are_exact_at_every_batch() {
    let database = Database::new(
        "CREATE TABLE doc (id int PRIMARY KEY, n int, version int, body text, \
             label text GENERATED ALWAYS AS (n || ':' || left(body, 6)) STORED); \
         ALTER TABLE doc ALTER body SET STORAGE EXTERNAL; \
         INSERT INTO doc SELECT id, 0, 100000, 100000 || repeat('x', 4000) FROM generate_series(0, 29) id",
    )
    .await;
    let mut station = database.follow().await;
    let mut model: Map<RowId, Arc<Row>> =
        station.all("doc").await.into_iter().map(|row| (row.id.clone(), row)).collect();
    let write = async |seed: u64| {
        let (session, mut random) = (database.session().await, fastrand::Rng::with_seed(seed));
        for _ in 0..250 {
            let (from, to) = (random.u32(0..15), random.u32(15..30));
            let also = match random.u8(..10) {
                0 => ", version = version + 1, body = (version + 1) || repeat('x', 4000)",
                1 => ", id = id + 30",
                _ => "",
            };
            let sql = format!(
                "UPDATE doc SET n = n - 1 {also} WHERE id % 30 = {from}; UPDATE doc SET n = n + 1 WHERE id % 30 = {to}"
            );
            session.run(&sql).await.unwrap();
        }
    };
    let writers = async {
        join_all([write(1), write(2)]).await;
        database.run("DELETE FROM doc").await;
    };
    let checker = async {
        let (mut exact, mut doubted) = (0, 0);
        while !model.is_empty() {
            let batch = station.batch().await;
            if !batch.doubted.is_empty() {
                doubted += 1;
                model = station.all("doc").await.into_iter().map(|row| (row.id.clone(), row)).collect();
                continue;
            }
            exact += usize::from(!batch.rows.is_empty());
            for row in batch.rows {
                let text = |column| row.value(column).map(|value| value.to_string().replace('"', ""));
                if let (Some(n), Some(version), Some(body)) = (text("n"), text("version"), text("body")) {
                    assert_eq!((&body[..6], body.len()), (&*version, 4006));
                    assert_eq!(text("label"), Some(format!("{n}:{version}")));
                    model.insert(row.id.clone(), row);
                } else {
                    model.remove(&row.id);
                }
            }
            let sum: i64 = model.values().filter_map(|row| row.value("n")?.as_i64()).sum();
            assert!(doubted > 0 || (sum == 0 && [0, 30].contains(&model.len())));
        }
        println!("{exact} exact batches, {doubted} doubted");
        assert!(exact > doubted);
    };
    tokio::join!(writers, checker);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_untouched_toasted_value_doubts_nothing_with_any_replica_identity() {
    let database = Database::new(
        "CREATE TABLE doc (id int PRIMARY KEY, n int, body text); ALTER TABLE doc ALTER body SET STORAGE EXTERNAL; \
         INSERT INTO doc VALUES (1, 0, repeat('x', 100000))",
    )
    .await;
    let mut station = database.follow().await;
    for identity in ["DEFAULT", "FULL"] {
        database.run(&format!("ALTER TABLE doc REPLICA IDENTITY {identity}; UPDATE doc SET n = n + 1")).await;
        let news = station.catch_up().await;
        assert_eq!(news.rows[&station.id("doc", 1)].tag(), station.get("doc", 1).await.tag());
        assert!(news.doubted.is_empty());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_slot_keeps_up_while_only_other_tables_change_and_goes_with_the_station() {
    let database = Database::new(&format!("{ITEMS}; CREATE TABLE log (line int)")).await;
    let mut station = database.follow().await;
    database.run("INSERT INTO log SELECT generate_series(1, 10000)").await;
    let end = database.text("SELECT pg_current_wal_lsn()").await;
    let slots = "FROM pg_replication_slots WHERE database = current_database()";
    let confirmed = format!("(SELECT confirmed_flush_lsn >= '{end}' {slots})");
    tokio::select! {
        () = database.until(&confirmed) => {}
        _ = async { while station.feed.recv().await.is_some() {} } => panic!("the feed ended"),
    }
    station.origin.close().await;
    database.until(&format!("NOT EXISTS (SELECT {slots})")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_lost_slot_or_publication_heals_with_a_batch_that_is_not_continuous() {
    let database = Database::new(ITEMS).await;
    let mut station = database.follow().await;
    let end_slot = "SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots WHERE database = current_database()";
    for harm in [end_slot, "DROP PUBLICATION _hotcell"] {
        database.run(harm).await;
        while !matches!(station.event().await, Feed::Down(_)) {}
        assert!(!station.batch().await.continuous);
        database.run("UPDATE item SET n = n + 1").await;
        assert_eq!(station.catch_up().await.rows.len(), 3);
    }
}
