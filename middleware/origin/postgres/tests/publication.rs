//! The publication hides no change from the feed, and stands in the way of no write.

use super::*;

const TABLES: &str = "CREATE TABLE item (id int PRIMARY KEY, n int); INSERT INTO item VALUES (1, 0); \
    CREATE TABLE sale (id int PRIMARY KEY, n int) PARTITION BY RANGE (id); \
    CREATE TABLE low PARTITION OF sale DEFAULT; INSERT INTO sale VALUES (1, 0)";
const WRITE: &str = "UPDATE item SET n = n + 1; UPDATE sale SET n = n + 1";
const ALTER: &str = "ALTER PUBLICATION _hotcell";
const GENERATED: &str =
    "CREATE TABLE s (id int PRIMARY KEY, a int, b int GENERATED ALWAYS AS (a * 2) STORED)";

impl Database {
    async fn is_at_least(&self, version: u32) -> bool {
        self.text(&format!("SELECT current_setting('server_version_num')::int >= {version}0000")).await == "t"
    }
}

impl News {
    fn puts_in_doubt(&self, table: &str) -> bool {
        self.broken || self.doubted.iter().any(|doubted| doubted == table)
    }
}

/// Each with the table whose updates it hides.
async fn narrowings(database: &Database) -> Vec<(String, &'static str)> {
    let recreate = "DROP PUBLICATION _hotcell; CREATE PUBLICATION _hotcell";
    let mut narrowings = vec![
        (format!("{ALTER} SET (publish = 'insert')"), "item"),
        (format!("{ALTER} SET (publish = 'insert, update, delete')"), "item"),
        (format!("{ALTER} DROP TABLE item"), "item"),
        (format!("{ALTER} SET (publish_via_partition_root)"), "sale"),
        (format!("{recreate} FOR TABLE item, sale WITH (publish = 'delete')"), "item"),
        (format!("{recreate} FOR ALL TABLES WITH (publish = '')"), "item"),
    ];
    if database.is_at_least(15).await {
        narrowings.extend([
            (format!("{ALTER} SET TABLE sale, item WHERE (id > 5)"), "item"),
            (format!("{ALTER} SET TABLE sale, item (id)"), "item"),
            (format!("{ALTER} SET TABLE item, sale, low WHERE (id > 5)"), "sale"),
            (
                format!(
                    "{ALTER} SET (publish_via_partition_root); {ALTER} SET TABLE item, sale WHERE (id > 5)"
                ),
                "sale",
            ),
        ]);
    }
    narrowings
}

async fn assert_whole(database: &Database, station: &mut Follower, occasion: &str) {
    database.run(WRITE).await;
    assert_eq!(station.catch_up().await.rows.len(), 2, "{occasion}");
    let options = "SELECT pubtruncate AND NOT pubviaroot AND NOT puballtables FROM pg_publication";
    assert_eq!(database.text(options).await, "t", "{occasion}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_narrowed_publication_is_repaired_and_what_it_hid_is_doubted() {
    let database = Database::new(TABLES).await;
    let mut station = database.follow().await;
    for (narrowing, table) in narrowings(&database).await {
        database.run(&format!("{narrowing}; {WRITE}")).await;
        assert!(station.catch_up().await.puts_in_doubt(table), "{narrowing}");
        assert_whole(&database, &mut station, &narrowing).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_publication_that_was_narrowed_while_no_station_ran_is_repaired() {
    let database = Database::new(TABLES).await;
    database.follow().await.origin.close().await;
    for (narrowing, _) in narrowings(&database).await {
        database.run(&narrowing).await;
        let mut station = database.follow().await;
        assert_whole(&database, &mut station, &narrowing).await;
        station.origin.close().await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_narrowing_that_is_undone_before_the_next_check_is_noticed() {
    let database = Database::new(TABLES).await;
    let mut station = database.follow().await;
    let mut detours = vec![
        ("SET (publish = 'insert')", "SET (publish = 'insert, update, delete, truncate')", "item"),
        ("DROP TABLE item", "ADD TABLE item", "item"),
    ];
    if database.is_at_least(15).await {
        detours.push(("SET TABLE item, sale, low WHERE (id > 5)", "DROP TABLE low", "sale"));
    }
    for (narrow, undo, table) in detours {
        database.run(&format!("{ALTER} {narrow}; {WRITE}; {ALTER} {undo}")).await;
        assert!(station.catch_up().await.puts_in_doubt(table), "{narrow}");
        assert_whole(&database, &mut station, narrow).await;
    }
}

/// PostgreSQL leaves a change out by the publication as it was when the change was made, not when it commits.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_hidden_write_that_commits_after_the_repair_is_doubted() {
    for (narrow, undo) in [
        ("SET (publish = 'insert')", "SET (publish = 'insert, update, delete, truncate')"),
        ("DROP TABLE item", "ADD TABLE item"),
    ] {
        let database = Database::new(TABLES).await;
        let (mut station, writer) = (database.follow().await, database.session().await);
        // A feed that nobody takes from stands still, so the station sees all three steps at once.
        while station.feed.capacity() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        tokio::time::sleep(3 * crate::origin::VOUCH_PERIOD).await;
        database.run(&format!("{ALTER} {narrow}")).await;
        writer.run("BEGIN; UPDATE item SET n = 1").await.unwrap();
        database.run(&format!("{ALTER} {undo}")).await;
        let undone = Instant::now();
        loop {
            match station.event().await {
                Feed::Down(_) => break,
                Feed::Vouched(moment) if moment > undone => break,
                _ => {}
            }
        }
        writer.run("COMMIT").await.unwrap();
        let news = station.catch_up().await;
        assert!(news.puts_in_doubt("item") || !news.rows.is_empty(), "{narrow}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_narrowing_that_the_role_cannot_repair_takes_the_feed_down() {
    let database = Database::new(TABLES).await;
    let role = &database.name;
    database
        .run(&format!(
            "CREATE ROLE {role} LOGIN REPLICATION PASSWORD 'p'; GRANT CREATE ON DATABASE {role} TO {role}; \
             GRANT SELECT ON sale TO {role}; ALTER TABLE item OWNER TO {role}"
        ))
        .await;
    let url = format!("postgres://{role}:p@{}", database.url.split_once('@').unwrap().1);
    let mut station = Follower::new(&url, OriginOptions::default()).await;
    database.run(&format!("{ALTER} ADD TABLE sale, low")).await;
    station.catch_up().await;
    let narrowings = [
        (format!("{ALTER} DROP TABLE sale, low"), "ADD TABLE"),
        (format!("{ALTER} OWNER TO postgres; {ALTER} SET (publish = 'insert')"), "OWNER TO"),
    ];
    for (narrowing, remedy) in narrowings {
        database.run(&narrowing).await;
        let (narrowed, deadline) = (Instant::now(), Instant::now() + PATIENCE);
        let reason = loop {
            match station.event().await {
                Feed::Down(reason) if reason.contains(remedy) => break reason,
                Feed::Vouched(moment) => assert!(moment < narrowed, "vouched after {narrowing}"),
                other => assert!(Instant::now() < deadline, "{other:?}"),
            }
        };
        database.run(reason.split_once(" run ").unwrap().1.split_once(';').unwrap().0).await;
        assert!(station.catch_up().await.broken);
        assert_whole(&database, &mut station, &narrowing).await;
    }

    // A partition that leaves its table was not taken out of the publication.
    database.run("CREATE TABLE high PARTITION OF sale FOR VALUES FROM (10) TO (20)").await;
    station.catch_up().await;
    database.run(&format!("ALTER TABLE sale DETACH PARTITION high; GRANT SELECT ON high TO {role}")).await;
    assert!(!station.catch_up().await.broken);
    assert!(station.reason("high").contains("ADD TABLE"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_stored_generated_column_in_a_full_identity_stays_writable() {
    let partitioned =
        format!("{GENERATED} PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF s DEFAULT");
    let as_released = format!("{GENERATED}; CREATE PUBLICATION _hotcell FOR TABLE s");
    for (tables, leaf) in [(GENERATED, "s"), (&partitioned, "part"), (&as_released, "s")] {
        let database = Database::new(&format!(
            "{tables}; ALTER TABLE {leaf} REPLICA IDENTITY FULL; INSERT INTO s VALUES (1, 1), (2, 2), (3, 3); \
             CREATE TABLE later (id int PRIMARY KEY); ALTER TABLE later REPLICA IDENTITY FULL"
        ))
        .await;
        let mut station = database.follow().await;
        database.run("UPDATE s SET a = 5 WHERE id = 1; DELETE FROM s WHERE id = 2").await;
        let news = station.catch_up().await;
        assert_eq!(news.rows[&station.id("s", 1)].value("b"), Some(&10.into()));
        assert_eq!((news.rows.len(), news.doubted.len()), (2, 0));
        station.origin.close().await;
        database.run("UPDATE s SET a = 6; DELETE FROM s").await;
        database.run("ALTER TABLE later ADD b int GENERATED ALWAYS AS (id) STORED; DELETE FROM later").await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_virtual_column_is_followed_and_in_a_full_identity_is_skipped() {
    let database = Database::new("").await;
    // Older versions have no such columns.
    if !database.is_at_least(18).await {
        return;
    }
    let columns = "(id int PRIMARY KEY, a int, v int GENERATED ALWAYS AS (a + 1) VIRTUAL)";
    database
        .run(&format!(
            "CREATE TABLE plain {columns}; CREATE TABLE whole {columns}; CREATE TABLE released {columns}; \
             CREATE TABLE split {columns} PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF split DEFAULT; \
             ALTER TABLE whole REPLICA IDENTITY FULL; ALTER TABLE released REPLICA IDENTITY FULL; \
             CREATE PUBLICATION _hotcell FOR TABLE released; ALTER TABLE plain ADD b int GENERATED ALWAYS AS (a * 2) STORED"
        ))
        .await;
    let mut station = database.follow().await;
    database.run("DELETE FROM whole; DELETE FROM released; INSERT INTO plain VALUES (1, 4)").await;
    let values = station.catch_up().await.rows[&station.id("plain", 1)].values.clone();
    assert_eq!(values, Some([1, 4, 5, 8].map(Value::from).into()));
    assert_eq!(station.names(), ["plain", "split"]);
    for (altered, table) in [("plain", "plain"), ("part", "split")] {
        database.run(&format!("ALTER TABLE {altered} REPLICA IDENTITY FULL")).await;
        station.catch_up().await;
        assert!(station.reason(table).contains("REPLICA IDENTITY DEFAULT"));
        database.run(&format!("UPDATE {table} SET a = 0; DELETE FROM {table}")).await;
    }
}
