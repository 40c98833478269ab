//! The replica's file: its lock, its format and its documents.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags, OptionalExtension};
use rusqlite_migration::{M, Migrations};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::client::{Error, Result};

const MIGRATIONS: &[M] = &[M::up(include_str!("../../../migrations/replica/001_replica.sql"))];
/// Long enough for a client that was just dropped to let go.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// This process's sole use of a replica. The lock is on a file of its own, because closing the database as
/// an ordinary file would drop SQLite's locks.
pub struct ReplicaFile {
    pub path: PathBuf,
    temporary_folder: Option<PathBuf>,
    _lock: File,
}

impl ReplicaFile {
    /// With no path, a private file that lasts as long as this does.
    pub fn claim(path: Option<PathBuf>) -> Result<ReplicaFile> {
        let temporary_folder = path.is_none().then(temporary_folder).transpose()?;
        let path = path.or_else(|| Some(temporary_folder.as_ref()?.join("replica.db"))).unwrap_or_default();
        let unusable = |error| {
            Error::Storage(format!("cannot use {path:?} as a replica ({error}); choose another path"))
        };
        if path.is_dir() {
            return Err(unusable(io::ErrorKind::IsADirectory.into()));
        }
        let path = fs::canonicalize(&path).or_else(|_| std::path::absolute(&path)).map_err(unusable)?;
        path.parent().map_or(Ok(()), fs::create_dir_all).map_err(|error| {
            Error::Storage(format!("cannot make the folder of {path:?} ({error}); choose another path"))
        })?;
        let lock = lock(&path)?;
        Ok(ReplicaFile { path, temporary_folder, _lock: lock })
    }

    /// Opens the one connection that writes. A file that is not a replica is left as it was.
    pub fn open(&self) -> Result<Connection> {
        connect(&self.path)
    }

    /// Removes the files. Every connection must be closed.
    pub fn erase(&self) -> Result<()> {
        for suffix in ["", "-wal", "-shm", "-reset", "-reset-wal", "-lock"] {
            let path = beside(&self.path, suffix);
            match fs::remove_file(&path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(Error::Storage(format!(
                        "cannot erase {path:?} ({error}); delete it by hand"
                    )));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Drop for ReplicaFile {
    fn drop(&mut self) {
        if let Some(folder) = &self.temporary_folder {
            let _ = fs::remove_dir_all(folder);
        }
    }
}

pub(super) fn connect(path: &Path) -> Result<Connection> {
    let mut db = Connection::open(path)?;
    db.busy_timeout(Duration::from_secs(5))?;
    let (objects, ours, version): (i64, bool, i64) = db.query_row(
        "SELECT count(*), count(*) FILTER (WHERE name = '_hotcell_outbox'),
                    (SELECT user_version FROM pragma_user_version) FROM sqlite_schema",
        [],
        |row| row.try_into(),
    )?;
    if objects > 0 && !ours {
        let _ = fs::remove_file(beside(path, "-lock"));
        return Err(Error::Storage(format!("{path:?} is a database but not a replica; name a new file")));
    }
    if version > MIGRATIONS.len() as i64 {
        return Err(Error::Storage(format!("{path:?} was written by a newer hotcell; upgrade this one")));
    }
    if objects == 0 {
        db.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
    }
    db.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA fullfsync = ON;
             PRAGMA foreign_keys = OFF; PRAGMA cache_size = -8192;",
    )?;
    db.set_prepared_statement_cache_capacity(256);
    Migrations::from_slice(MIGRATIONS).to_latest(&mut db).map_err(|error| match error {
        rusqlite_migration::Error::RusqliteError { err, .. } => err.into(),
        other => Error::damaged(other),
    })?;
    Ok(db)
}

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn lock(path: &Path) -> Result<File> {
    let unusable = |error| {
        Error::Storage(format!("cannot lock the replica {path:?} ({error}); check its folder's permissions"))
    };
    let file = File::create(beside(path, "-lock")).map_err(unusable)?;
    let began = Instant::now();
    loop {
        match rustix::fs::flock(&file, rustix::fs::FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => return Ok(file),
            Err(rustix::io::Errno::WOULDBLOCK) if began.elapsed() < LOCK_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10));
            }
            Err(rustix::io::Errno::WOULDBLOCK) => {
                return Err(Error::Storage(format!(
                    "the replica {path:?} is in use by another client; close that one, or use another file"
                )));
            }
            Err(error) => return Err(unusable(error.into())),
        }
    }
}

fn temporary_folder() -> Result<PathBuf> {
    use std::os::unix::fs::DirBuilderExt;
    let folder = std::env::temp_dir().join(format!("hotcell-{}", random_name()?));
    match fs::DirBuilder::new().mode(0o700).create(&folder) {
        Ok(()) => Ok(folder),
        Err(error) => {
            Err(Error::Storage(format!("cannot make {folder:?} ({error}); give the replica a path")))
        }
    }
}

/// 96 random bits, which no two clients share.
pub fn random_name() -> Result<String> {
    let mut bytes = [0; 12];
    getrandom::fill(&mut bytes).map_err(|error| {
        Error::Storage(format!("the system gives no random numbers ({error}); try again"))
    })?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

pub fn open_reader(path: &Path) -> Result<Connection> {
    let db = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    db.busy_timeout(Duration::from_secs(5))?;
    // Otherwise a misspelt column in double quotes would read as a string.
    db.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
    Ok(db)
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value)
        .map_err(|error| Error::Invalid(format!("cannot be written as JSON: {error}")))
}

pub fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(Error::damaged)
}

pub fn read_document<T: DeserializeOwned>(db: &Connection, name: &str) -> Result<Option<T>> {
    let sql = "SELECT body FROM _hotcell_documents WHERE name = ?";
    let body: Option<String> = db.query_row(sql, [name], |row| row.get(0)).optional()?;
    body.as_deref().map(from_json).transpose()
}

pub fn write_document(db: &Connection, name: &str, value: &impl Serialize) -> Result<()> {
    let sql = "INSERT INTO _hotcell_documents VALUES (?1, ?2) ON CONFLICT DO UPDATE SET body = ?2";
    execute(db, sql, (name, to_json(value)?)).map(drop)
}

pub fn execute(db: &Connection, sql: &str, params: impl rusqlite::Params) -> Result<usize> {
    Ok(db.prepare_cached(sql)?.execute(params)?)
}

/// Every row of a statement's result, each as a tuple.
pub fn select<T>(db: &Connection, sql: &str, params: impl rusqlite::Params) -> Result<Vec<T>>
where
    T: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
{
    Ok(db.prepare_cached(sql)?.query_map(params, |row| row.try_into())?.collect::<Result<_, _>>()?)
}

pub fn number(db: &Connection, sql: &str) -> Result<u64> {
    Ok(db.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0))? as u64)
}
