//! Tests of the SQLite origin through the `Origin` interface, on real files.

mod chains;
mod commits;
mod deletions;
mod description;
mod files;
mod no_lost_change;
mod retries;
mod rules;
mod schema_changes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use serde_json::{Value as Json, json};
use tempfile::TempDir;
use tokio::sync::mpsc::Receiver;

use super::{SqliteOrigin, detach};
use crate::origin::authority::Authority;
use crate::origin::{Batch, Feed, History, Origin, OriginError, OriginOptions, Outcome, Rejection, Wanted};
use crate::schema::message::Commit;
use crate::schema::query::{Query, sqlite_row};
use crate::schema::{Catalog, Code, Key, Map, Position, Row, RowId, Table, Value, quote};

const PATIENCE: Duration = Duration::from_secs(60);

/// A database in a directory of its own.
#[derive(Clone)]
struct Scratch {
    path: PathBuf,
    _directory: Arc<TempDir>,
}

impl Scratch {
    fn empty() -> Scratch {
        let directory = tempfile::tempdir().unwrap();
        Scratch { path: directory.path().join("shop.db"), _directory: Arc::new(directory) }
    }

    fn new(sql: &str) -> Scratch {
        let scratch = Scratch::empty();
        scratch.run(sql);
        scratch
    }

    /// Another program's connection.
    fn connect(&self) -> Connection {
        connect(&self.path)
    }

    fn run(&self, sql: &str) {
        self.connect().execute_batch(sql).unwrap();
    }

    fn value(&self, sql: &str) -> Value {
        self.connect().query_row(sql, [], |row| row.get(0)).unwrap()
    }

    fn sqlite_master(&self) -> Vec<Vec<Value>> {
        let connection = self.connect();
        let mut statement = connection.prepare("SELECT * FROM sqlite_master").unwrap();
        let rows = statement.query_map([], |row| (0..5).map(|column| row.get(column)).collect()).unwrap();
        rows.map(Result::unwrap).collect()
    }

    async fn serve(&self) -> Served {
        self.serve_with(OriginOptions::default(), None).await.0
    }

    /// Also gives the feed's first batch.
    async fn serve_with(&self, options: OriginOptions, from: Option<Position>) -> (Served, Batch) {
        let origin = SqliteOrigin::open(&self.path, options).unwrap();
        let mut feed = origin.follow(from);
        let Some(Feed::Batch(first)) = feed.recv().await else { panic!("a batch comes first") };
        let (catalog, position) = (first.catalog.clone(), first.position);
        (Served { file: self.clone(), origin, feed, catalog, position }, first)
    }
}

fn connect(path: &Path) -> Connection {
    let connection = Connection::open(path).unwrap();
    connection.busy_timeout(PATIENCE).unwrap();
    connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA foreign_keys = ON").unwrap();
    connection
}

/// An origin, and what a station would know of it.
struct Served {
    file: Scratch,
    origin: SqliteOrigin,
    feed: Receiver<Feed>,
    catalog: Arc<Catalog>,
    position: Position,
}

impl Served {
    async fn next(&mut self) -> Feed {
        let message = tokio::time::timeout(PATIENCE, self.feed.recv()).await.unwrap().unwrap();
        if let Feed::Batch(batch) = &message {
            (self.catalog, self.position) = (batch.catalog.clone(), batch.position);
        }
        message
    }

    /// The batches up to the first vouching for a moment after this call.
    async fn catch_up(&mut self) -> Vec<Batch> {
        let (began, mut batches) = (std::time::Instant::now(), Vec::new());
        loop {
            match self.next().await {
                Feed::Batch(batch) => batches.push(batch),
                Feed::Vouched(at) if at >= began => return batches,
                _ => {}
            }
        }
    }

    /// The same as far as the head, which is quicker.
    async fn reach_head(&mut self) -> Vec<Batch> {
        let (head, mut batches) = (self.origin.head().await.unwrap(), Vec::new());
        while !self.position.reaches(head) {
            if let Feed::Batch(batch) = self.next().await {
                batches.push(batch);
            }
        }
        batches
    }

    /// Runs a migration from outside, and gives the tables that the feed doubts for it.
    async fn migrate(&mut self, sql: &str) -> Vec<String> {
        self.file.run(sql);
        let batches = self.catch_up().await;
        assert!(batches.iter().all(|batch| batch.continuous));
        doubted(&batches)
    }

    fn table(&self, name: &str) -> Arc<Table> {
        self.catalog.table(name).unwrap().clone()
    }

    fn authority(&self) -> Arc<Authority> {
        Arc::new(Authority::unlimited(self.catalog.clone()))
    }

    async fn row(&self, table: &str, key: impl Into<Key>) -> Arc<Row> {
        let table = self.table(table);
        let wanted = Wanted { id: table.row_id(&key.into()).unwrap(), table, held: None };
        self.origin.read(vec![wanted]).await.unwrap().rows.remove(0)
    }

    async fn rows(&self, table: &str) -> Vec<Arc<Row>> {
        self.origin.select(Query::all(self.table(table)), usize::MAX).await.unwrap().rows
    }

    async fn commit_as(&self, authority: &Arc<Authority>, commit: Json) -> Outcome {
        self.origin.commit(vec![parse(commit)], authority.clone()).await.unwrap().remove(0)
    }

    async fn committed(&self, commit: Json) -> Vec<Arc<Row>> {
        self.commit_as(&self.authority(), commit).await.result.unwrap()
    }

    async fn rejected(&self, commit: Json) -> Rejection {
        self.commit_as(&self.authority(), commit).await.result.unwrap_err()
    }

    /// Decides the commits in one call where it can, and gives the code of each rejection.
    async fn verdicts(&self, commits: &[Json]) -> Vec<Option<Code>> {
        let mut verdicts = Vec::new();
        while verdicts.len() < commits.len() {
            let rest = commits[verdicts.len()..].iter().cloned().map(parse).collect();
            let outcomes = self.origin.commit(rest, self.authority()).await.unwrap();
            verdicts
                .extend(outcomes.into_iter().map(|outcome| outcome.result.err().map(|why| why.problem.code)));
        }
        verdicts
    }

    async fn history(&self, since: Position, limit: usize) -> History {
        let tables = self.catalog.tables.iter().map(|table| table.name.clone()).collect();
        self.origin.history(since, tables, limit).await.unwrap()
    }

    /// Keeps the feed flowing until a query of the file gives true.
    async fn await_sql(&mut self, condition: &str) {
        let began = std::time::Instant::now();
        while self.file.value(&format!("SELECT {condition}")) != 1.into() {
            assert!(began.elapsed() < PATIENCE, "{condition}");
            self.next().await;
        }
    }
}

async fn serve(sql: &str) -> Served {
    Scratch::new(sql).serve().await
}

fn parse(commit: Json) -> Arc<Commit> {
    Arc::new(serde_json::from_value(commit).unwrap())
}

fn doubted(batches: &[Batch]) -> Vec<String> {
    let names = batches.iter().flat_map(|batch| &batch.doubted).map(|name| name.to_string());
    Vec::from_iter(names.collect::<std::collections::BTreeSet<_>>())
}

fn changed(batches: &[Batch]) -> Vec<String> {
    let ids = batches.iter().flat_map(|batch| &batch.rows).map(|row| row.id.to_string());
    Vec::from_iter(ids.collect::<std::collections::BTreeSet<_>>())
}

fn values(row: &Row) -> Json {
    json!(row.values)
}

/// A table's rows as another program reads them.
fn stored_rows(connection: &Connection, table: &Arc<Table>) -> Map<RowId, Option<Vec<Value>>> {
    let sql = format!("SELECT {} FROM {}", Query::select_list(table), quote(&table.name));
    let mut statement = connection.prepare_cached(&sql).unwrap();
    let rows = statement.query_map([], |row| sqlite_row(table, row)).unwrap();
    rows.map(Result::unwrap).map(|row| (row.id, row.values)).collect()
}
