//! The table that every benchmark uses: rows of about 200 bytes.

use std::path::{Path, PathBuf};
use std::time::Instant;

use rusqlite::Connection;
use tempfile::TempDir;

pub const ROWS: i64 = 100_000;
pub const SCHEMA: &str = "CREATE TABLE item (id INTEGER PRIMARY KEY, owner INTEGER, stock INTEGER, price REAL, name TEXT, body TEXT)";

/// `owner` has a hundred values, so that one owner has a hundredth of the rows, scattered.
pub type Item = (i64, i64, i64, f64, String, String);

/// The text is random letters, which compress less than any real text does.
pub fn items(rows: i64) -> Vec<Item> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = move |length: usize| (0..length).map(|_| random.lowercase()).collect::<String>();
    (1..=rows).map(|id| (id, id % 100, 1_000, (id % 997) as f64 / 4.0, text(20), text(160))).collect()
}

/// Beside the build, because the system's temporary folder may be in memory, where a sync costs nothing.
pub fn folder() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn connect(path: &Path) -> Connection {
    let connection = Connection::open(path).unwrap();
    connection
        .execute_batch("PRAGMA busy_timeout = 10000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        .unwrap();
    connection
}

/// Inserts the rows in one transaction, and returns the milliseconds that took.
pub fn insert(connection: &mut Connection, items: &[Item]) -> f64 {
    let began = Instant::now();
    let transaction = connection.transaction().unwrap();
    let mut insert = transaction.prepare("INSERT INTO item VALUES (?, ?, ?, ?, ?, ?)").unwrap();
    for (id, owner, stock, price, name, body) in items {
        insert.execute((id, owner, stock, price, name, body)).unwrap();
    }
    drop(insert);
    transaction.commit().unwrap();
    ms_since(began)
}

pub fn ms_since(began: Instant) -> f64 {
    began.elapsed().as_secs_f64() * 1e3
}

pub struct Database {
    pub path: PathBuf,
    pub rows: i64,
    pub _folder: TempDir,
}

impl Database {
    pub fn new(rows: i64) -> Database {
        let folder = folder();
        let database = Database { path: folder.path().join("origin.db"), rows, _folder: folder };
        let mut connection = database.connect();
        connection.execute_batch(SCHEMA).unwrap();
        insert(&mut connection, &items(rows));
        database
    }

    pub fn connect(&self) -> Connection {
        connect(&self.path)
    }
}
