//! What is served, what is skipped, and what happens when that changes.

use super::super::detach;
use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_cannot_be_followed_is_skipped_and_stays_writable() {
    let database = Database::new(
        r#"CREATE TABLE keyless (n int); CREATE TABLE deferred (n int PRIMARY KEY DEFERRABLE);
           CREATE UNLOGGED TABLE unlogged (n int PRIMARY KEY); CREATE VIEW seen AS SELECT 1 AS n;
           CREATE TABLE nameless (n int PRIMARY KEY); ALTER TABLE nameless REPLICA IDENTITY NOTHING;
           CREATE TABLE indexed (n int NOT NULL UNIQUE); ALTER TABLE indexed REPLICA IDENTITY USING INDEX indexed_n_key;
           CREATE SCHEMA "a b"; CREATE TABLE "a b"."it's ""odd""" ("k'""" int PRIMARY KEY);
           CREATE TABLE parent (n int PRIMARY KEY); CREATE TABLE child () INHERITS (parent); CREATE TABLE empty ()"#,
    )
    .await;
    let mut station = database.follow().await;
    assert_eq!(station.names(), ["a b.it's \"odd\"", "indexed", "parent"]);
    let remedies = [
        ("keyless", "primary key"),
        ("deferred", "DEFERRABLE"),
        ("unlogged", "SET LOGGED"),
        ("seen", "view"),
        ("nameless", "IDENTITY DEFAULT"),
    ];
    for (table, remedy) in remedies {
        assert!(station.reason(table).contains(remedy), "{table}");
    }
    for table in ["keyless", "deferred", "unlogged", "nameless", "indexed", "child"] {
        database.run(&format!("INSERT INTO {table} VALUES (1); UPDATE {table} SET n = 2")).await;
    }
    let insert =
        serde_json::json!({"writes": [{"op": "insert", "table": "a b.it's \"odd\"", "values": {"k'\"": 1}}]});
    assert_eq!(code(&station.commit(insert).await), None);
    assert_eq!(station.catch_up().await.rows.len(), 3);
    assert!(station.all("parent").await.is_empty());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_schema_change_doubts_the_tables_concerned_and_no_others() {
    let database = Database::new(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE a (id int PRIMARY KEY, n int, m mood[]); \
         CREATE TABLE bystander (id int PRIMARY KEY, n int); INSERT INTO a VALUES (1, 1, '{sad}'); INSERT INTO bystander VALUES (1, 0)",
    )
    .await;
    let mut station = database.follow().await;
    let changes: [(&str, &[&str]); 11] = [
        ("ALTER TABLE a ADD extra int DEFAULT 7", &["a"]),
        ("ALTER TABLE a RENAME extra TO spare", &["a"]),
        ("ALTER TABLE a DROP spare, ADD spare int DEFAULT 7", &["a"]),
        ("ALTER TABLE a ALTER n TYPE int USING n + 1", &["a"]),
        ("ALTER TYPE mood RENAME VALUE 'sad' TO 'glum'", &["a"]),
        ("UPDATE a SET n = 5; ALTER TABLE a DROP spare; UPDATE a SET n = 6", &["a"]),
        ("TRUNCATE a", &["a"]),
        ("ALTER TABLE a RENAME TO b", &["a", "b"]),
        ("CREATE TABLE c (id int PRIMARY KEY); INSERT INTO c VALUES (1)", &["c"]),
        ("DROP TABLE b", &["b"]),
        ("CREATE TEMP TABLE t (id int PRIMARY KEY); COMMENT ON TABLE c IS 'x'; ANALYZE", &[]),
    ];
    for (change, doubted) in changes {
        let before = station.catalog.clone();
        database.run(&format!("{change}; UPDATE bystander SET n = n + 1")).await;
        let news = station.catch_up().await;
        assert_eq!(
            (news.doubted, news.rows.len(), news.broken),
            (doubted.iter().map(ToString::to_string).collect(), 1, false),
            "{change}"
        );
        assert_eq!(Arc::ptr_eq(&before, &station.catalog), before == station.catalog, "{change}");
    }
    database.run("INSERT INTO c VALUES (2)").await;
    assert!(station.catch_up().await.rows.contains_key(&station.id("c", 2)));

    database.run("ALTER TABLE c RENAME id TO key").await;
    assert!(matches!(station.read(&[station.id("c", 1)]).await, Err(OriginError::SchemaMoved)));
    database.run("ALTER TABLE c DROP CONSTRAINT c_pkey").await;
    station.catch_up().await;
    assert!(station.reason("c").contains("primary key"));
    database.run("UPDATE c SET key = 3").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_table_that_a_migration_holds_locked_stops_no_other() {
    let database =
        Database::new("CREATE TABLE slow (id serial PRIMARY KEY); CREATE TABLE item (id int PRIMARY KEY)")
            .await;
    let (mut station, migration) = (database.follow().await, database.session().await);
    migration.run("BEGIN; ALTER TABLE slow ADD n int").await.unwrap();
    database.run("CREATE TABLE new (id int PRIMARY KEY); INSERT INTO item VALUES (1)").await;
    let news = station.catch_up().await;
    assert_eq!((news.doubted, news.rows.len(), news.broken), (vec!["new".to_owned()], 1, false));
    migration.run("COMMIT").await.unwrap();
    assert_eq!(station.catch_up().await.doubted, ["slow"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_table_is_served_only_once_its_earlier_writers_have_ended() {
    let database =
        Database::new("CREATE TABLE late (id int NOT NULL); CREATE TABLE other (id int PRIMARY KEY)").await;
    let (mut station, writer) = (database.follow().await, database.session().await);
    writer
        .run("BEGIN; ALTER TABLE late ADD PRIMARY KEY (id); COMMIT; BEGIN; INSERT INTO late VALUES (1)")
        .await
        .unwrap();
    station.catch_up().await;
    let served_early = station.catalog.table("late").is_some();
    writer.run("COMMIT").await.unwrap();
    if served_early {
        assert!(station.catch_up().await.rows.contains_key(&station.id("late", 1)));
    }
    while station.catalog.table("late").is_none() {
        station.batch().await;
    }
    assert!(station.get("late", 1).await.values.is_some());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_partitioned_table_is_one_table() {
    let database = Database::new(
        "CREATE TABLE sale (id int PRIMARY KEY, note text) PARTITION BY RANGE (id); \
         CREATE TABLE low PARTITION OF sale FOR VALUES FROM (0) TO (10); \
         CREATE TABLE high (note text, id int NOT NULL); ALTER TABLE sale ATTACH PARTITION high FOR VALUES FROM (10) TO (20); \
         INSERT INTO sale VALUES (1, 'moves'), (2, 'stays')",
    )
    .await;
    let mut station = database.follow().await;
    assert_eq!((station.names(), station.catalog.skipped.len()), (vec!["sale"], 0));
    let moved = station
        .commit(
            serde_json::json!({"writes": [{"op": "update", "table": "sale", "key": [1], "set": {"id": 11}}]}),
        )
        .await;
    let news = station.reach(moved.position).await;
    assert_eq!(news.rows[&station.id("sale", 1)].values, None);
    assert_eq!(news.rows[&station.id("sale", 11)].values, Some(vec![11.into(), "moves".into()]));
    for change in ["TRUNCATE high", "CREATE TABLE top PARTITION OF sale DEFAULT", "DROP TABLE low"] {
        database.run(change).await;
        assert_eq!(station.catch_up().await.doubted, ["sale"], "{change}");
    }
    database.run("INSERT INTO sale VALUES (99)").await;
    assert!(station.catch_up().await.rows.contains_key(&station.id("sale", 99)));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_partition_that_was_edited_while_detached_is_doubted() {
    let database = Database::new(
        "CREATE TABLE sale (id int PRIMARY KEY, total int) PARTITION BY RANGE (id); \
         CREATE TABLE year PARTITION OF sale FOR VALUES FROM (0) TO (10) PARTITION BY RANGE (id); \
         CREATE TABLE month PARTITION OF year FOR VALUES FROM (0) TO (10); INSERT INTO sale VALUES (1, 0)",
    )
    .await;
    let mut station = database.follow().await;
    for (parent, partition) in [("year", "month"), ("sale", "year")] {
        let migration = format!(
            "BEGIN; ALTER TABLE {parent} DETACH PARTITION {partition}; UPDATE month SET total = total + 1; \
             ALTER TABLE {parent} ATTACH PARTITION {partition} FOR VALUES FROM (0) TO (10); COMMIT"
        );
        database.run(&migration).await;
        assert_eq!(station.catch_up().await.doubted, ["sale"], "{partition}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_new_partition_is_followed_from_its_first_write_and_one_without_identity_stays_writable() {
    let database = Database::new(
        "CREATE TABLE sale (id int PRIMARY KEY) PARTITION BY RANGE (id); \
         CREATE TABLE loaded (id int NOT NULL); CREATE TABLE other (id int PRIMARY KEY)",
    )
    .await;
    let (mut station, load) = (database.follow().await, database.session().await);
    let is_unbroken =
        database.text("SELECT current_setting('server_version_num')::int >= 150000").await == "t";
    database.run("INSERT INTO loaded VALUES (10); INSERT INTO other VALUES (1)").await;
    station.catch_up().await;
    let additions = [
        (1, "CREATE TABLE low PARTITION OF sale FOR VALUES FROM (0) TO (10)"),
        (11, "ALTER TABLE sale ATTACH PARTITION loaded FOR VALUES FROM (10) TO (20)"),
    ];
    for (id, addition) in additions {
        load.run(&format!("BEGIN; {addition}; COMMIT; BEGIN; INSERT INTO sale VALUES ({id})")).await.unwrap();
        station.catch_up().await;
        assert!(station.catalog.table("sale").is_some() || !is_unbroken, "{addition}");
        load.run("COMMIT").await.unwrap();
        while station.catalog.table("sale").is_none() {
            station.batch().await;
        }
        database.run(&format!("DELETE FROM sale WHERE id = {id}")).await;
        assert_eq!(station.catch_up().await.rows[&station.id("sale", id)].values, None, "{addition}");
    }
    database.run("ALTER TABLE loaded REPLICA IDENTITY NOTHING").await;
    station.catch_up().await;
    assert!(station.reason("sale").contains("loaded"));
    database.run("DELETE FROM sale").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_confined_station_touches_only_its_schema_and_detach_leaves_nothing() {
    let database = Database::new(
        "CREATE TABLE shop (id int PRIMARY KEY); CREATE SCHEMA scratch; \
         CREATE TABLE scratch.a (id int PRIMARY KEY); CREATE TABLE scratch.b (id int PRIMARY KEY)",
    )
    .await;
    let objects = "SELECT concat_ws(' ', (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_namespace), \
        (SELECT count(*) FROM pg_proc), (SELECT count(*) FROM pg_publication), \
        (SELECT count(*) FROM pg_replication_slots WHERE database = current_database()))";
    let (found, url) = (database.text(objects).await, format!("{}?search_path=scratch", database.url));
    let only = |table: &str| OriginOptions { tables: vec![table.into()], ..Default::default() };
    let confined = Follower::new(&url, only("scratch.a")).await;
    assert_eq!(confined.names(), ["a"]);
    assert_eq!(database.text("SELECT string_agg(tablename, ' ') FROM pg_publication_tables").await, "a");
    assert!(PostgresOrigin::open(&url, only("shop")).await.err().unwrap().contains("no table \"shop\""));
    let whole = database.follow().await;
    assert_eq!(whole.names(), ["scratch.a", "scratch.b", "shop"]);
    confined.origin.close().await;
    detach(&url, false).await.unwrap();
    assert!(detach(&database.url, false).await.unwrap_err().contains("stop it first"));
    whole.origin.close().await;

    for keep_state in [true, false] {
        detach(&database.url, keep_state).await.unwrap();
        assert_eq!(database.text("SELECT count(*) FROM pg_publication").await, "0");
        let again = database.follow().await;
        assert_eq!(again.catalog.origin == whole.catalog.origin, keep_state);
        again.origin.close().await;
    }
    detach(&database.url, false).await.unwrap();
    detach(&database.url, false).await.unwrap();
    assert_eq!(database.text(objects).await, found);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_newer_format_is_refused() {
    let database = Database::new("").await;
    database.follow().await.origin.close().await;
    database.run("UPDATE _hotcell.origin SET format = 99").await;
    assert!(
        PostgresOrigin::open(&database.url, OriginOptions::default()).await.err().unwrap().contains("newer")
    );
}
