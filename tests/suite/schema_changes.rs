//! Replicas follow the origin's schema by themselves, whether or not the station runs during a migration.

use hotcell::{Client, Error, Filter, Record, filter};
use serde_json::json;

use crate::support::{Device, Kind, Origin, Server, eventually_eq, local_rows, within};

on_every_origin!(with_the_station_up, with_the_station_down);

const NOTES: &str = "
    CREATE TABLE note (id INTEGER PRIMARY KEY, title TEXT, body TEXT, stars INTEGER);
    CREATE TABLE label (id INTEGER PRIMARY KEY, name TEXT);
    INSERT INTO note VALUES (1, 'one', 'a', 1), (2, 'two', 'b', 2), (3, 'three', 'c', 3);
    INSERT INTO label VALUES (1, 'red');";

async fn with_the_station_up(kind: Kind) {
    migrations(kind, false).await;
}

async fn with_the_station_down(kind: Kind) {
    migrations(kind, true).await;
}

struct Stage {
    origin: Origin,
    server: Server,
    client: Client,
    stops_stations: bool,
}

impl Stage {
    async fn migrate(&mut self, sql: &str) {
        if self.stops_stations {
            self.server.kill();
            self.origin.root.iter_mut().for_each(Server::kill);
        }
        self.origin.migrate(&format!("BEGIN; {sql}; COMMIT")).await;
        if self.stops_stations {
            if let Some(root) = &mut self.origin.root {
                root.restart().await;
            }
            self.server.restart().await;
        }
    }

    /// Waits, with no call to `sync`, until the pinned notes equal the origin's, before and after a write.
    async fn assert_followed(&self) {
        for _ in 0..2 {
            let stored = self.origin.query("SELECT * FROM note WHERE id > 1 ORDER BY id").await;
            let held = async || local_rows(&self.client, "SELECT * FROM note WHERE id > 1 ORDER BY id").await;
            eventually_eq("the replica follows", stored, held).await;
            self.origin.execute("UPDATE note SET stars = stars + 1").await;
        }
    }

    async fn columns(&self) -> Vec<String> {
        self.client.query::<Record>("SELECT * FROM note", []).await.unwrap().columns
    }

    /// Queues an update that depends on a read of the row, offline.
    async fn queue(&self, column: &str) -> hotcell::TransactionId {
        self.client.sync().await.unwrap();
        self.client.pause().await;
        let edit = async |tx: &mut hotcell::Transaction| {
            tx.get::<Record>("note", 2).await?;
            tx.update("note", 2, json!({column: "edited"}))
        };
        self.client.transaction(edit).await.unwrap().id.unwrap()
    }
}

async fn migrations(kind: Kind, stops_stations: bool) {
    let origin = Origin::new(kind, NOTES).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let mut stage = Stage { client: device.open().await, origin, server, stops_stations };
    let client = stage.client.clone();
    client.pin("note", filter("id > ?", [1])).await.unwrap();
    client.pin("label", Filter::all()).await.unwrap();
    client.get::<Record>("note", 1).await.unwrap();

    let survivor = stage.queue("title").await;
    stage.migrate("ALTER TABLE note ADD COLUMN colour TEXT DEFAULT 'grey'").await;
    client.resume().await;
    assert!(within("the outcome", client.outcome(&survivor)).await.unwrap().is_committed());
    stage.assert_followed().await;
    assert_eq!(client.get::<Record>("note", 1).await.unwrap().value.unwrap()["colour"], "grey".into());

    stage.migrate("ALTER TABLE note RENAME COLUMN title TO heading").await;
    stage.assert_followed().await;
    assert_eq!(stage.columns().await, ["id", "heading", "body", "stars", "colour"]);

    let misfit = stage.queue("body").await;
    stage.migrate("ALTER TABLE note DROP COLUMN body").await;
    client.resume().await;
    assert!(matches!(within("the outcome", client.outcome(&misfit)).await, Err(Error::Rejected(_))));
    assert_eq!(client.conflicts().await.unwrap()[0].writes[0]["set"], json!({"body": "edited"}));
    stage.assert_followed().await;

    // What migration tools do to change a column: copy, drop and rename.
    let rebuild = "CREATE TABLE new_note (id INTEGER PRIMARY KEY, stars REAL, heading TEXT NOT NULL);
        INSERT INTO new_note SELECT id, stars, upper(heading) FROM note WHERE id < 3;
        DROP TABLE note;
        ALTER TABLE new_note RENAME TO note";
    stage.migrate(rebuild).await;
    stage.assert_followed().await;
    assert_eq!(stage.columns().await, ["id", "stars", "heading"]);

    let tables = "ALTER TABLE label RENAME TO badge;
        CREATE TABLE folder (id INTEGER PRIMARY KEY, name TEXT);
        INSERT INTO folder VALUES (1, 'inbox')";
    stage.migrate(tables).await;
    stage.assert_followed().await;
    for (table, name) in [("badge", "red"), ("folder", "inbox")] {
        assert_eq!(client.get::<(i64, String)>(table, 1).await.unwrap().value, Some((1, name.into())));
    }
    assert!(matches!(client.get::<Record>("label", 1).await, Err(Error::Invalid(_))));

    stage.migrate("DROP TABLE folder").await;
    stage.assert_followed().await;
    assert!(client.query::<Record>("SELECT * FROM folder", []).await.is_err());
    assert_eq!(client.sync().await.unwrap().conflicts, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queued_write_never_goes_to_the_row_that_has_its_key_in_other_columns() {
    let rebuild = |columns: &str| {
        format!(
            "CREATE TABLE new ({columns}); INSERT INTO new SELECT * FROM t; DROP TABLE t; ALTER TABLE new RENAME TO t"
        )
    };
    let migrations = [
        (rebuild("id INT, code INT PRIMARY KEY, v"), true),
        // The table goes by rowid from then on.
        ("INSERT INTO t VALUES (NULL, 3, 'old')".into(), true),
        ("ALTER TABLE t RENAME COLUMN id TO number".into(), false),
        (rebuild("id TEXT PRIMARY KEY, code INT, v"), false),
    ];
    for (migration, is_rekeyed) in migrations {
        let table = "CREATE TABLE t (id INT PRIMARY KEY, code INT, v); INSERT INTO t VALUES (2, 1, 'old'), (1, 2, 'old')";
        let origin = Origin::new(Kind::Sqlite, table).await;
        let server = Server::start(&origin).await;
        let device = Device::new(server.url());
        let client = device.open().await;
        client.pause().await;
        client.transaction(async |tx| tx.update("t", 1, json!({"v": "new"}))).await.unwrap();
        origin.execute(&format!("BEGIN; {migration}; COMMIT")).await;
        server.http().post("/v1/read", json!({"rows": [], "latest": true})).await.json(200);
        if migration.contains("NULL") {
            assert!(server.log().contains("is now [\"rowid\"]"), "{}", server.log());
        }
        client.resume().await;
        assert_eq!(client.sync().await.unwrap().conflicts > 0, is_rekeyed, "{migration}");
        let written = origin.query("SELECT code FROM t WHERE v = 'new'").await;
        assert_eq!(written, if is_rekeyed { vec![] } else { vec![vec![2.into()]] }, "{migration}");
    }
}
