//! The origin as a file, and connections to it.
//!
//! Only SQLite may open the file: closing it by any other means drops all of this process's locks on it.

use std::cell::Cell;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use rusqlite::{Connection, OpenFlags};

use super::trouble::{NOT_A_DATABASE, READ_ONLY, Trouble};

/// Never creates the file.
pub const FLAGS: OpenFlags = OpenFlags::SQLITE_OPEN_READ_WRITE.union(OpenFlags::SQLITE_OPEN_NO_MUTEX);
/// How long we wait for another program's lock.
const LOCK_WAIT: Duration = Duration::from_secs(5);
/// SQLite's own waits grow to 100 ms, which would lose every race against a busy writer.
const LOCK_RETRY: Duration = Duration::from_micros(500);
const SMALLEST_PAGE_BYTES: u64 = 512;
const CACHED_STATEMENTS: usize = 256;
const STEPS_BETWEEN_DEADLINE_CHECKS: i32 = 2_000;

thread_local! {
    static DEADLINE: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// What `stat` says of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// Tells the file from another that takes its name.
    pub inode: (u64, u64),
    pub bytes: u64,
    modified: Option<SystemTime>,
}

impl Stat {
    pub fn of(path: &Path) -> Option<Stat> {
        let found = fs::metadata(path).ok()?;
        Some(Stat { inode: (found.dev(), found.ino()), bytes: found.len(), modified: found.modified().ok() })
    }
}

/// The file's real path, beside which SQLite keeps its WAL.
pub fn locate(path: &Path) -> Result<PathBuf, Trouble> {
    let unreachable = |error: io::Error| match error.kind() {
        ErrorKind::NotFound => Trouble::File("does not exist; check the path".into()),
        _ => Trouble::File(format!("cannot be reached ({error}); check the path and its permissions")),
    };
    let found = fs::metadata(path).map_err(unreachable)?;
    if found.is_dir() {
        return Err(Trouble::File("is a directory; give the path of the SQLite file itself".into()));
    }
    // SQLite would take a file of one byte for an empty database, and overwrite it.
    if !found.is_file() || (1..SMALLEST_PAGE_BYTES).contains(&found.len()) {
        return Err(Trouble::File(NOT_A_DATABASE.into()));
    }
    fs::canonicalize(path).map_err(unreachable)
}

pub fn wal_path(real_path: &Path) -> PathBuf {
    let mut name = real_path.as_os_str().to_owned();
    name.push("-wal");
    name.into()
}

/// Opens a located file for writing, and changes nothing in it.
pub fn connect(real_path: &Path) -> Result<Connection, Trouble> {
    let mut connection = Connection::open_with_flags(real_path, FLAGS)?;
    prepare(&mut connection)?;
    if connection.is_readonly("main")? {
        return Err(Trouble::File(READ_ONLY.into()));
    }
    Ok(connection)
}

/// Sets a connection up and reads the schema, which also opens the WAL if there is one.
pub fn prepare(connection: &mut Connection) -> rusqlite::Result<()> {
    let mut waiting_since = Instant::now();
    connection.busy_handler(Some(move |retries| {
        if retries == 0 {
            waiting_since = Instant::now();
        }
        std::thread::sleep(LOCK_RETRY);
        waiting_since.elapsed() < LOCK_WAIT && !is_overdue()
    }))?;
    connection.progress_handler(STEPS_BETWEEN_DEADLINE_CHECKS, Some(is_overdue))?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    connection.query_row("SELECT count(*) FROM sqlite_master", [], |_| Ok(()))
}

/// Whether the deadline of an [`until`] that this runs in has passed.
pub fn is_overdue() -> bool {
    DEADLINE.get().is_some_and(|deadline| Instant::now() >= deadline)
}

/// Interrupts the statements that `work` still runs after `deadline`, and their waits for locks.
pub fn until<T>(deadline: Option<Instant>, work: impl FnOnce() -> T) -> T {
    let outer = DEADLINE.get();
    DEADLINE.set(outer.into_iter().chain(deadline).min());
    let result = work();
    DEADLINE.set(outer);
    result
}

pub fn run(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}

pub fn pragma<T: rusqlite::types::FromSql>(connection: &Connection, sql: &str) -> rusqlite::Result<T> {
    connection.prepare_cached(sql)?.query_row([], |row| row.get(0))
}

/// A transaction, rolled back when dropped. Unlike rusqlite's, it begins and ends by cached statements.
pub struct Open<'a>(&'a Connection);

impl Open<'_> {
    pub fn snapshot(connection: &Connection) -> rusqlite::Result<Open<'_>> {
        run(connection, "BEGIN").map(|()| Open(connection))
    }

    pub fn for_writing(connection: &Connection) -> rusqlite::Result<Open<'_>> {
        run(connection, "BEGIN IMMEDIATE").map(|()| Open(connection))
    }

    pub fn commit(self) -> rusqlite::Result<()> {
        run(self.0, "COMMIT")
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit() {
            // If even this fails, so does the next BEGIN, which reports it.
            let _ = run(self.0, "ROLLBACK");
        }
    }
}
