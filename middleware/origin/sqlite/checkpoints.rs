//! Keeps our writes from setting off SQLite's WAL-reset bug in another program.
//!
//! The first write after a complete checkpoint starts the WAL anew. Up to 3.51.2, a checkpoint that began just
//! before does not notice, marks the new WAL as copied, and so loses commits. To do that it needs the lock that
//! every reader of a fully copied WAL shares. So we hold such a read until that checkpoint has ended.

use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::file::{self, Open};

/// The checkpoint at risk has nothing to copy, and ends at once. One that began later may be waiting for our read.
const PATIENCE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_micros(500);

/// While this lasts, no checkpoint can take a WAL that has started anew for the one before it.
struct Fence<'a> {
    writer: &'a Connection,
    _read: Open<'a>,
}

impl<'a> Fence<'a> {
    /// It must outlast the writer's transaction.
    fn raise(reader: &'a Connection, writer: &'a Connection) -> rusqlite::Result<Fence<'a>> {
        let read = Open::snapshot(reader)?;
        file::pragma::<i64>(reader, "PRAGMA schema_version")?;
        Ok(Fence { writer, _read: read })
    }
}

impl Drop for Fence<'_> {
    fn drop(&mut self) {
        let began = Instant::now();
        // Only one checkpoint runs at a time, and any other reports no frames.
        let is_barred =
            || frames(self.writer, "PRAGMA wal_checkpoint(PASSIVE)").is_ok_and(|(all, _)| all < 0);
        while is_barred() && began.elapsed() < PATIENCE {
            std::thread::sleep(RETRY);
        }
    }
}

/// A writing transaction, with a fence if it would start the WAL anew.
pub struct Writing<'a> {
    transaction: Open<'a>,
    _fence: Option<Fence<'a>>,
}

impl<'a> Writing<'a> {
    pub fn begin(reader: &'a Connection, writer: &'a Connection) -> rusqlite::Result<Writing<'a>> {
        let transaction = Open::for_writing(writer)?;
        let (all, copied) = frames(reader, "PRAGMA wal_checkpoint(NOOP)")?;
        let fence = (all > 0 && copied == all).then(|| Fence::raise(reader, writer)).transpose()?;
        Ok(Writing { transaction, _fence: fence })
    }

    pub fn commit(self) -> rusqlite::Result<()> {
        self.transaction.commit()
    }
}

/// The WAL's frames, and how many of them are copied into the file.
fn frames(connection: &Connection, checkpoint: &str) -> rusqlite::Result<(i64, i64)> {
    connection.prepare_cached(checkpoint)?.query_row([], |row| Ok((row.get(1)?, row.get(2)?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_starts_the_wal_anew_bars_checkpoints_until_it_is_over_and_no_other_does() {
        assert!(rusqlite::version_number() >= 3_051_003, "our own SQLite has the bug");
        let folder = tempfile::tempdir().unwrap();
        let [reader, writer, application] =
            [(); 3].map(|()| Connection::open(folder.path().join("db")).unwrap());
        application.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t (n)").unwrap();
        let checkpoint = || frames(&application, "PRAGMA wal_checkpoint(PASSIVE)").unwrap();
        assert_eq!(checkpoint(), (2, 2));

        let writing = Writing::begin(&reader, &writer).unwrap();
        writer.execute_batch("INSERT INTO t VALUES (1); COMMIT").unwrap();
        assert_eq!(checkpoint(), (1, 0));
        drop(writing);

        let _writing = Writing::begin(&reader, &writer).unwrap();
        writer.execute_batch("INSERT INTO t VALUES (2); COMMIT").unwrap();
        assert_eq!(checkpoint(), (2, 2));
    }
}
