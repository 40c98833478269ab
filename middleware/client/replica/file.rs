//! The replica's file: its names, its format and its documents.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, OptionalExtension};
use rusqlite_migration::{M, Migrations};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::lock::{Lock, follow_links};
use crate::client::{Error, Result};

/// Follows the replica's name in those of the damaged files that a reset has kept.
pub(super) const DAMAGED: &str = "-damaged";
const MIGRATIONS: &[M] = &[
    M::up(include_str!("../../../migrations/replica/001_replica.sql")),
    M::up(include_str!("../../../migrations/replica/002_held_rows.sql")),
];

/// This process's sole use of a replica.
pub struct ReplicaFile {
    pub path: PathBuf,
    temporary_folder: Option<PathBuf>,
    _lock: Lock,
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
        let path = follow_links(&path).map_err(unusable)?;
        path.parent().map_or(Ok(()), fs::create_dir_all).map_err(|error| {
            Error::Storage(format!("cannot make the folder of {path:?} ({error}); choose another path"))
        })?;
        let lock = Lock::take(&path)?;
        Ok(ReplicaFile { path, temporary_folder, _lock: lock })
    }

    /// Opens the one connection that writes. A file that is not a replica is left as it was.
    pub fn open(&self) -> Result<Connection> {
        connect(&self.path)
    }

    /// Removes the files. Every connection must be closed.
    pub fn erase(&self) -> Result<()> {
        let is_kept = |path: &PathBuf| {
            let (name, prefix) = (path.to_string_lossy(), beside(&self.path, DAMAGED));
            let rest = name.strip_prefix(&*prefix.to_string_lossy());
            let number = rest.map(|rest| rest.trim_end_matches("-wal").trim_end_matches("-shm"));
            number.is_some_and(|number| number.bytes().all(|byte| byte == b'-' || byte.is_ascii_digit()))
        };
        let folder = self.path.parent().and_then(|folder| fs::read_dir(folder).ok());
        let kept = folder.into_iter().flatten().flatten().map(|entry| entry.path()).filter(is_kept);
        // The lock goes last, because the next owner may begin as soon as it has.
        let own = ["", "-wal", "-shm", "-reset", "-reset-wal", "-reset-shm", "-lock"];
        kept.chain(own.map(|suffix| beside(&self.path, suffix))).try_for_each(|path| {
            remove(&path).map_err(|error| {
                Error::Storage(format!("cannot erase {path:?} ({error}); delete it by hand"))
            })
        })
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
        return Err(not_a_replica(path));
    }
    check_format(path, version)?;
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

pub(super) fn not_a_replica(path: &Path) -> Error {
    Error::Storage(format!("{path:?} is a database but not a replica; name a new file"))
}

pub(super) fn check_format(path: &Path, version: i64) -> Result<()> {
    if version > MIGRATIONS.len() as i64 {
        return Err(Error::Storage(format!("{path:?} was written by a newer hotcell; upgrade this one")));
    }
    Ok(())
}

/// Succeeds if there is no such file.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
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
