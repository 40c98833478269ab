//! The connections to one file, for as long as that file is the one at the origin's path.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use r2d2_sqlite::SqliteConnectionManager;
use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::capture::{self, Capture, Meta};
use super::checkpoints::Writing;
use super::file::{self, Open, Stat};
use super::outcomes::Unindexed;
use super::served::{Schema, Stamp};
use super::trouble::Trouble;
use crate::origin::OriginOptions;
use crate::schema::Catalog;

pub const READERS: u32 = 8;
const POOL_WAIT: Duration = Duration::from_secs(30);
/// `fullfsync` matters on macOS only. Savepoints keep their journals in memory. Checkpoints come at a
/// quarter of the usual rate, so that more of the changes to a page share one write. The cache is
/// modest, because SQLite walks all of it at most commits.
const WRITER_SETTINGS: &str = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY; \
    PRAGMA cache_size = -8192; PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 67108864";

/// The connection that writes, with the reader that fences its transactions.
pub struct WriteConnection {
    fencing: Connection,
    pub connection: Connection,
}

impl WriteConnection {
    pub fn begin(&self) -> rusqlite::Result<Writing<'_>> {
        Writing::begin(&self.fencing, &self.connection)
    }

    fn refresh(&self, options: &OriginOptions, found_journal_mode: &str) -> Result<Capture, Trouble> {
        capture::refresh(&self.connection, || self.begin(), options, found_journal_mode)
    }
}

pub struct Attachment {
    pool: r2d2::Pool<SqliteConnectionManager>,
    /// The feed's own, so that it never waits behind a slow filter.
    pub follower: Mutex<Connection>,
    /// Declared after the others, so that it closes last and folds the WAL into the file.
    pub writer: Mutex<WriteConnection>,
    /// As the writer's last group left it.
    pub unindexed: Mutex<Option<Unindexed>>,
    schema: RwLock<Arc<Schema>>,
    found_journal_mode: String,
    pub path: PathBuf,
    pub wal_path: PathBuf,
    inode: Option<(u64, u64)>,
    wal_inode: Option<(u64, u64)>,
}

impl Attachment {
    /// `previous` is the catalog that was served so far, if this is not the station's start.
    pub fn open(
        path: &Path,
        options: &OriginOptions,
        previous: Option<&Arc<Catalog>>,
    ) -> Result<Attachment, Trouble> {
        let real_path = file::locate(path)?;
        let inode = inode_of(&real_path);
        let writer = file::connect(&real_path)?;
        let meta = Meta::read(&writer)?;
        if previous.is_none() {
            capture::check_wanted(&writer, options)?;
        }
        writer.execute_batch(WRITER_SETTINGS)?;
        writer.pragma_update(None, "foreign_keys", options.foreign_keys)?;

        let journal_mode: String = file::pragma(&writer, "PRAGMA journal_mode")?;
        let switches = journal_mode != "wal";
        if switches {
            enter_wal(&writer)?;
        }
        let found_journal_mode = meta.map_or(journal_mode, |meta| meta.journal_mode);
        let writer = WriteConnection { fencing: open_reader(&real_path)?, connection: writer };
        let capture = match writer.refresh(options, &found_journal_mode) {
            Ok(capture) => capture,
            Err(trouble) => {
                drop(writer.fencing);
                if switches {
                    capture::leave_wal(&writer.connection);
                }
                return Err(trouble);
            }
        };
        if switches {
            tracing::info!(
                "switched {path:?} to WAL mode, so that its readers and writers do not block each other"
            );
        }

        let follower = open_reader(&real_path)?;
        let wal_path = file::wal_path(&real_path);
        Ok(Attachment {
            pool: open_pool(&real_path)?,
            follower: Mutex::new(follower),
            writer: Mutex::new(writer),
            unindexed: Mutex::default(),
            schema: RwLock::new(Arc::new(Schema::new(capture, options, previous))),
            found_journal_mode,
            path: real_path,
            wal_inode: inode_of(&wal_path),
            wal_path,
            inode,
        })
    }

    pub fn schema(&self) -> Arc<Schema> {
        self.schema.read().clone()
    }

    /// Brings capture and the schema up to date with the file.
    pub fn refresh(&self, options: &OriginOptions) -> Result<(), Trouble> {
        let writer = self.writer.lock();
        let capture = writer.refresh(options, &self.found_journal_mode)?;
        let schema = Schema::new(capture, options, Some(&self.schema().catalog));
        *self.schema.write() = Arc::new(schema);
        Ok(())
    }

    /// Runs `work` in one snapshot, on a connection from the pool.
    pub fn read<T>(
        &self,
        work: impl FnOnce(&Connection, &Schema, Stamp) -> Result<T, Trouble>,
    ) -> Result<T, Trouble> {
        let connection = self.pool.get().map_err(unpooled)?;
        let (schema, _snapshot) = (self.schema(), Open::snapshot(&connection)?);
        work(&connection, &schema, schema.stamp(&connection)?)
    }

    /// Whether `path` still leads to the file, and the WAL, that the connections have open.
    pub fn is_at(&self, path: &Path) -> bool {
        inode_of(path) == self.inode && inode_of(&self.wal_path) == self.wal_inode
    }

    /// Gets ready to close a file that may have been replaced, without mixing the old with the new.
    pub fn abandon(&self) -> Result<(), Trouble> {
        let writer = &self.writer.lock().connection;
        writer.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        // The WAL keeps its name when the file loses it. It must go into the old file, wherever that is
        // now, or SQLite would lay it over the new one.
        if inode_of(&self.path) != self.inode && file::pragma(writer, "PRAGMA wal_checkpoint(TRUNCATE)")? {
            let reason = "was moved while another program was using it; close that program's connection";
            return Err(Trouble::File(reason.into()));
        }
        Ok(())
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if !self.is_at(&self.path)
            && let Err(trouble) = self.abandon()
        {
            tracing::warn!("{}", trouble.sentence());
        }
    }
}

fn inode_of(path: &Path) -> Option<(u64, u64)> {
    Stat::of(path).map(|stat| stat.inode)
}

fn enter_wal(connection: &Connection) -> Result<(), Trouble> {
    // The switch itself gives up at once if another program is writing; this waits for it.
    drop(Open::for_writing(connection)?);
    match file::pragma::<String>(connection, "PRAGMA journal_mode = WAL")?.as_str() {
        "wal" => Ok(()),
        _ => Err(Trouble::File("cannot be switched to WAL mode; move it to a local disk".into())),
    }
}

fn open_reader(path: &Path) -> rusqlite::Result<Connection> {
    let mut reader = Connection::open_with_flags(path, file::FLAGS)?;
    prepare_reader(&mut reader).map(|()| reader)
}

fn prepare_reader(connection: &mut Connection) -> rusqlite::Result<()> {
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    file::prepare(connection)?;
    connection.pragma_update(None, "query_only", true)
}

/// Every connection opens now and stays, since a later one might find another file at the path.
fn open_pool(path: &Path) -> Result<r2d2::Pool<SqliteConnectionManager>, Trouble> {
    let manager = SqliteConnectionManager::file(path).with_flags(file::FLAGS).with_init(prepare_reader);
    let builder = r2d2::Pool::builder().max_size(READERS).connection_timeout(POOL_WAIT);
    builder.idle_timeout(None).max_lifetime(None).test_on_check_out(false).build(manager).map_err(unpooled)
}

fn unpooled(error: r2d2::Error) -> Trouble {
    Trouble::File(format!("cannot be read ({error}); check the file, and the limit on open files"))
}
