//! An origin of any kind, and the other program that writes to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hotcell::Value;
use tempfile::TempDir;

use super::postgres::Database;
use super::{Launch, PATIENCE, Server, shared_data};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Sqlite,
    /// A root station on a SQLite file, so that the station under test is an edge.
    Edge,
    Postgres,
}

/// Shared with the servers, so that it is removed only after the last of them has stopped.
pub(super) enum Storage {
    File { path: PathBuf, _folder: TempDir },
    Postgres(Database),
}

pub struct Origin {
    /// The root station of a [`Kind::Edge`].
    pub root: Option<Server>,
    pub(super) storage: Arc<Storage>,
}

impl Origin {
    /// A new database, made by `sql`. For PostgreSQL, `INTEGER PRIMARY KEY`, `REAL` and `BLOB` in it
    /// become what they mean in SQLite. Keep names in lower case, or quote them.
    pub async fn new(kind: Kind, sql: &str) -> Origin {
        let storage = match kind {
            Kind::Postgres => Storage::Postgres(Database::create().await),
            Kind::Sqlite | Kind::Edge => Storage::file(),
        };
        let origin = Origin { root: None, storage: Arc::new(storage) };
        origin.migrate(sql).await;
        origin.behind_root_if(kind).await
    }

    /// A copy of a public database: a SQLite file, or for PostgreSQL a script.
    pub async fn copy_of(kind: Kind, name: &str) -> Origin {
        let original = std::fs::read(shared_data(&format!("db/{name}"))).unwrap();
        if kind == Kind::Postgres {
            // What comes before `\c` makes a database of the script's own.
            let script = String::from_utf8(original).unwrap();
            let (_, connected) = script.split_once("\n\\c ").unwrap();
            return Origin::new(kind, connected.split_once('\n').unwrap().1).await;
        }
        let origin = Origin { root: None, storage: Arc::new(Storage::file()) };
        std::fs::write(origin.path(), original).unwrap();
        origin.behind_root_if(kind).await
    }

    async fn behind_root_if(mut self, kind: Kind) -> Origin {
        if kind == Kind::Edge {
            self.root = Some(Launch::on(&self).start().await);
        }
        self
    }

    /// What `hotcell serve` takes.
    pub fn source(&self) -> String {
        match (&self.root, &*self.storage) {
            (Some(root), _) => root.url(),
            (None, Storage::File { path, .. }) => path.to_str().unwrap().to_owned(),
            (None, Storage::Postgres(database)) => database.url.clone(),
        }
    }

    /// The SQLite file.
    pub fn path(&self) -> &Path {
        match &*self.storage {
            Storage::File { path, .. } => path,
            Storage::Postgres(_) => panic!("PostgreSQL has no file"),
        }
    }

    /// Another program's connection to the SQLite file.
    pub fn connection(&self) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.path()).unwrap();
        connection.busy_timeout(PATIENCE).unwrap();
        connection.pragma_update(None, "synchronous", "OFF").unwrap();
        connection
    }

    /// Runs statements as another program would.
    pub async fn execute(&self, sql: &str) {
        self.try_execute(sql).await.unwrap_or_else(|error| panic!("{error} in {sql:.500}"));
    }

    pub async fn try_execute(&self, sql: &str) -> Result<(), String> {
        match &*self.storage {
            Storage::File { .. } => self.connection().execute_batch(sql).map_err(|error| error.to_string()),
            Storage::Postgres(database) => database.execute(sql).await,
        }
    }

    /// Like [`Origin::execute`], with types translated as by [`Origin::new`].
    pub async fn migrate(&self, sql: &str) {
        match &*self.storage {
            Storage::File { .. } => self.execute(sql).await,
            Storage::Postgres(_) => self.execute(&super::postgres::translate(sql)).await,
        }
    }

    pub async fn query(&self, sql: &str) -> Vec<Vec<Value>> {
        match &*self.storage {
            Storage::File { .. } => rows_of(&self.connection(), sql),
            Storage::Postgres(database) => database.query(sql).await,
        }
    }

    /// The one integer that a query gives, such as a count or a sum.
    pub async fn integer(&self, sql: &str) -> i64 {
        let value = &self.query(sql).await[0][0];
        value
            .as_i64()
            .or_else(|| value.as_str()?.parse().ok())
            .unwrap_or_else(|| panic!("{sql} gave {value}"))
    }
}

impl Storage {
    fn file() -> Storage {
        let folder = TempDir::new().unwrap();
        Storage::File { path: folder.path().join("origin.db"), _folder: folder }
    }
}

pub fn rows_of(connection: &rusqlite::Connection, sql: &str) -> Vec<Vec<Value>> {
    let mut statement = connection.prepare(sql).unwrap_or_else(|error| panic!("{error} in {sql}"));
    let columns = statement.column_count();
    let rows = statement.query_map([], |row| (0..columns).map(|column| row.get(column)).collect());
    rows.unwrap().collect::<Result<_, _>>().unwrap()
}

/// Quotes a table's or column's name for SQL.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
