//! The origin against a real server. Each test makes a database in the cluster that `HOTCELL_TEST_POSTGRES`
//! names; one that restarts or reconfigures the server starts a cluster of its own with `.ci/postgres`.

mod commits;
mod feed;
mod filters;
mod publication;
mod schema_changes;
mod server;
mod values;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::{Connection, PostgresOrigin, connect, execute};
use crate::origin::authority::Authority;
use crate::origin::{Batch, Feed, Origin, OriginError, OriginOptions, Outcome, Snapshot, Wanted};
use crate::schema::message::SelectionSpec;
use crate::schema::query::Query;
use crate::schema::{Catalog, Code, Map, Position, Row, RowId, Value};

const PATIENCE: Duration = Duration::from_secs(60);

/// It goes with the scratch cluster. Dropping it sooner would wait for any connection that is half open.
struct Database {
    url: String,
    name: String,
}

impl Database {
    async fn new(sql: &str) -> Database {
        let url = std::env::var("HOTCELL_TEST_POSTGRES").expect("run: eval \"$(.ci/postgres start)\"");
        Database::within(&url, sql).await
    }

    async fn within(admin_url: &str, sql: &str) -> Database {
        let name = format!("origin_{:016x}", fastrand::u64(..));
        execute(admin_url, &format!("CREATE DATABASE {name}")).await.unwrap();
        let url = format!("{}/{name}", admin_url.rsplit_once('/').unwrap().0);
        let database = Database { url, name };
        database.run(&format!("{sql}; SELECT")).await;
        database
    }

    async fn run(&self, sql: &str) {
        execute(&self.url, sql).await.unwrap();
    }

    async fn text(&self, sql: &str) -> String {
        execute(&self.url, sql).await.unwrap()[0][0].clone().unwrap_or_default()
    }

    async fn session(&self) -> Connection {
        connect(&self.url).await.unwrap()
    }

    async fn until(&self, condition: &str) {
        let (session, deadline) = (self.session().await, Instant::now() + PATIENCE);
        while session.row(&format!("SELECT {condition}")).await.unwrap().get(0) != Some("t") {
            assert!(Instant::now() < deadline, "never true: {condition}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn follow(&self) -> Follower {
        Follower::new(&self.url, OriginOptions::default()).await
    }
}

/// An origin, and what its feed has said so far.
struct Follower {
    origin: Arc<PostgresOrigin>,
    feed: mpsc::Receiver<Feed>,
    position: Position,
    catalog: Arc<Catalog>,
}

/// What some batches said, taken together.
#[derive(Debug, Default)]
struct News {
    rows: Map<RowId, Arc<Row>>,
    doubted: Vec<String>,
    broken: bool,
}

impl Follower {
    async fn new(url: &str, options: OriginOptions) -> Follower {
        let origin = Arc::new(PostgresOrigin::open(url, options).await.unwrap());
        let feed = origin.follow(None);
        let mut follower = Follower { origin, feed, position: Position::default(), catalog: Arc::default() };
        assert!(!follower.batch().await.continuous);
        follower
    }

    async fn event(&mut self) -> Feed {
        let event = tokio::time::timeout(PATIENCE, self.feed.recv()).await.unwrap().unwrap();
        if let Feed::Batch(batch) = &event {
            assert!(!batch.continuous || batch.position.seq > self.position.seq);
            (self.position, self.catalog) = (batch.position, batch.catalog.clone());
        }
        event
    }

    async fn batch(&mut self) -> Batch {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.event().await {
                Feed::Batch(batch) => return batch,
                other => assert!(Instant::now() < deadline, "no batch, only {other:?}"),
            }
        }
    }

    async fn reach(&mut self, position: Position) -> News {
        let mut news = News::default();
        while !self.position.reaches(position) {
            let batch = self.batch().await;
            news.rows.retain(|id, _| !batch.doubted.contains(&id.table));
            news.rows.extend(batch.rows.into_iter().map(|row| (row.id.clone(), row)));
            news.doubted.extend(batch.doubted.iter().map(ToString::to_string));
            news.broken |= !batch.continuous;
        }
        news.doubted.sort();
        news.doubted.dedup();
        news
    }

    async fn catch_up(&mut self) -> News {
        self.reach(self.origin.head().await.unwrap()).await
    }

    fn id(&self, table: &str, key: impl Into<crate::schema::Key>) -> RowId {
        self.catalog.row_id(table, &key.into()).unwrap()
    }

    fn names(&self) -> Vec<&str> {
        self.catalog.tables.iter().map(|table| &*table.name).collect()
    }

    fn reason(&self, table: &str) -> &str {
        &self.catalog.skipped.iter().find(|skipped| skipped.name == table).expect(table).reason
    }

    async fn read(&self, ids: &[RowId]) -> Result<Snapshot, OriginError> {
        let wanted = |id: &RowId| Wanted {
            table: self.catalog.table(&id.table).unwrap().clone(),
            id: id.clone(),
            held: None,
        };
        self.origin.read(ids.iter().map(wanted).collect()).await
    }

    async fn get(&self, table: &str, key: impl Into<crate::schema::Key>) -> Arc<Row> {
        self.read(&[self.id(table, key)]).await.unwrap().rows.remove(0)
    }

    fn query(&self, table: &str, filter: &str, params: &[Value]) -> Query {
        let spec = SelectionSpec {
            table: table.into(),
            filter: Some(filter.into()),
            params: params.into(),
            ..Default::default()
        };
        Query::parse(&spec, &self.catalog).unwrap()
    }

    async fn all(&self, table: &str) -> Vec<Arc<Row>> {
        self.origin.select(self.query(table, "", &[]), usize::MAX).await.unwrap().rows
    }

    async fn commits(&self, commits: Vec<serde_json::Value>) -> Vec<Outcome> {
        let commits =
            commits.into_iter().map(|commit| Arc::new(serde_json::from_value(commit).unwrap())).collect();
        self.origin.commit(commits, Arc::new(Authority::unlimited(self.catalog.clone()))).await.unwrap()
    }

    async fn commit(&self, commit: serde_json::Value) -> Outcome {
        self.commits(vec![commit]).await.remove(0)
    }
}

fn code(outcome: &Outcome) -> Option<Code> {
    outcome.result.as_ref().err().map(|rejection| rejection.problem.code)
}
