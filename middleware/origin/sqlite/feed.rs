//! The thread that turns the log into batches, and follows the file through replacements.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use notify::RecommendedWatcher;
use rusqlite::Connection;
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

use super::attachment::Attachment;
use super::file::{self, Open, Stat};
use super::log::{self, Bound, Changes};
use super::served::Schema;
use super::trouble::Trouble;
use super::{Shared, capture};
use crate::origin::{Batch, Feed, MAX_BATCH_BYTES, MAX_BATCH_ROWS, VOUCH_PERIOD};
use crate::schema::{Catalog, Map, Position, Row};

/// Waking up is all that an idle feed costs, so it does so as seldom as its vouching allows.
const VOUCH_AFTER: Duration = VOUCH_PERIOD.saturating_sub(Duration::from_millis(15));
/// Where the system gives no hints.
const BLIND_POLL: Duration = Duration::from_millis(4);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A file that changes within this time may still be being copied into place.
const SETTLING_TIME: Duration = Duration::from_millis(50);
const FULL_QUEUE_PAUSE: Duration = Duration::from_millis(1);
/// Schema changes to follow in a row before the feed reports that it is not keeping up.
const MAX_REFRESHES: usize = 20;

pub struct Follower {
    shared: Arc<Shared>,
    sender: Sender<Feed>,
    position: Option<Position>,
    /// The last batch's.
    catalog: Option<Arc<Catalog>>,
    /// `data_version` and the file's `stat`, when the log was last read.
    seen: Option<(i64, Option<Stat>)>,
    watcher: Option<RecommendedWatcher>,
    must_reopen: bool,
}

impl Follower {
    pub fn new(shared: Arc<Shared>, sender: Sender<Feed>, position: Option<Position>) -> Follower {
        Follower { shared, sender, position, catalog: None, seen: None, watcher: None, must_reopen: false }
    }

    pub fn run(mut self) {
        self.watch();
        let (mut vouch_due, mut down) = (Instant::now(), None);
        while !self.has_ended() {
            let began = Instant::now();
            match self.look() {
                Ok(batch) => {
                    batch.into_iter().for_each(|batch| self.publish(batch));
                    if down.take().is_some() || began >= vouch_due {
                        vouch_due = began + VOUCH_AFTER;
                        self.send(Feed::Vouched(began));
                    }
                    let idle = vouch_due.saturating_duration_since(Instant::now());
                    self.shared.alarm.wait(if self.watcher.is_some() { idle } else { BLIND_POLL });
                }
                Err(trouble) => {
                    let reason = trouble.sentence();
                    if down.replace(reason.clone()).as_ref() != Some(&reason) {
                        self.send(Feed::Down(reason));
                    }
                    std::thread::sleep(RETRY_PAUSE);
                }
            }
        }
    }

    fn has_ended(&self) -> bool {
        self.sender.is_closed() || self.shared.closed.load(Ordering::Relaxed)
    }

    fn publish(&mut self, batch: Batch) {
        (self.position, self.catalog) = (Some(batch.position), Some(batch.catalog.clone()));
        self.shared.followed_seq.store(batch.position.seq, Ordering::Relaxed);
        self.send(Feed::Batch(batch));
    }

    /// Waits for room, but not past `close`, which a blocking send would.
    fn send(&self, mut message: Feed) {
        while let Err(TrySendError::Full(unsent)) = self.sender.try_send(message) {
            if self.has_ended() {
                return;
            }
            message = unsent;
            std::thread::sleep(FULL_QUEUE_PAUSE);
        }
    }

    /// Whatever was committed since the last batch. The feed is down only if new connections fail too.
    fn look(&mut self) -> Result<Option<Batch>, Trouble> {
        let shared = self.shared.clone();
        if !self.must_reopen {
            match shared.attached(|attachment| self.look_at(attachment)) {
                Err(trouble) if !trouble.is_lock() => self.must_reopen = true,
                looked => return looked,
            }
        }
        self.reopen()?;
        let looked = shared.attached(|attachment| self.look_at(attachment));
        self.must_reopen = looked.as_ref().is_err_and(|trouble| !trouble.is_lock());
        looked
    }

    fn look_at(&mut self, attachment: &Attachment) -> Result<Option<Batch>, Trouble> {
        self.shared.check_path(attachment)?;
        let connection = attachment.follower.lock();
        let now = (file::pragma(&connection, "PRAGMA data_version")?, Stat::of(&attachment.path));
        let before = self.seen.unwrap_or(now);
        if self.seen == Some(now) {
            return Ok(None);
        }
        // Most likely a checkpoint. But a copy made over the file goes unseen by SQLite and its caches.
        let rewritten = now.1 != before.1;
        if rewritten {
            connection.execute_batch("PRAGMA shrink_memory")?;
        }
        for _ in 0..MAX_REFRESHES {
            match self.next_batch(&connection, &attachment.schema()) {
                Err(Trouble::Moved) if Stat::of(&attachment.path) == before.1 => {
                    attachment.refresh(&self.shared.options)?;
                }
                Ok(Some(_))
                    if rewritten && file::pragma::<i64>(&connection, "PRAGMA data_version")? == before.0 =>
                {
                    break;
                }
                Ok(Some(batch)) if rewritten && !batch.continuous => break,
                looked => return looked.inspect(|_| self.seen = Some(now)),
            }
        }
        Err(Trouble::Moved)
    }

    fn next_batch(&self, connection: &Connection, schema: &Schema) -> Result<Option<Batch>, Trouble> {
        let _snapshot = Open::snapshot(connection)?;
        let position = schema.stamp(connection)?.position;
        let same_catalog = self.catalog.as_ref().is_some_and(|catalog| Arc::ptr_eq(catalog, &schema.catalog));
        if same_catalog && self.position == Some(position) {
            return Ok(None);
        }
        let catalog = schema.catalog.clone();
        let mut batch = Batch { position, catalog, rows: Vec::new(), doubted: Vec::new(), continuous: false };
        if let Some(since) = self.position
            && log::holds(connection, since)?
        {
            let is_wanted = |table: &str| capture::is_wanted(&self.shared.options, table);
            let changes =
                log::changes(connection, schema, since, is_wanted, Bound::PerTable(MAX_BATCH_ROWS))?;
            let mut changes = changes.unwrap_or_default();
            check_keys(connection, schema, &changes)?;
            batch.rows = read_rows(connection, schema, &mut changes)?;
            batch.doubted = changes.doubted.into_iter().collect();
            batch.doubted.sort();
            batch.continuous = true;
        }
        Ok(Some(batch))
    }

    /// Closes every connection, and opens whatever is at the path now.
    fn reopen(&mut self) -> Result<(), Trouble> {
        let shared = self.shared.clone();
        let previous = {
            let mut slot = shared.attachment.write();
            let previous = slot.as_ref().ok().map(|attachment| attachment.schema().catalog.clone());
            slot.as_ref().map_or(Ok(()), Attachment::abandon)?;
            *slot = Err(None);
            self.catalog.clone().or(previous).unwrap_or_default()
        };
        (self.watcher, self.seen) = (None, None);
        let opened = await_settling(&shared)
            .and_then(|()| Attachment::open(&shared.path, &shared.options, Some(&previous)));
        match opened {
            Ok(attachment) => *shared.attachment.write() = Ok(attachment),
            Err(trouble) => {
                *shared.attachment.write() = Err(Some(trouble.to_string()));
                return Err(trouble);
            }
        }
        self.watch();
        Ok(())
    }

    fn watch(&mut self) {
        let shared = &self.shared;
        let watched =
            shared.attached(|attachment| Ok(shared.alarm.watch(&attachment.path, &attachment.wal_path)));
        self.watcher = watched.ok().and_then(|watcher| {
            watcher
                .inspect_err(|error| tracing::warn!("cannot watch the origin ({error}), so it is polled"))
                .ok()
        });
    }
}

/// Attaching writes to the file, which must not happen to half a copy. A whole one that is in use changes
/// only at its checkpoints, so it soon passes too.
fn await_settling(shared: &Shared) -> Result<(), Trouble> {
    file::locate(&shared.path)?;
    let before = Stat::of(&shared.path);
    std::thread::sleep(SETTLING_TIME);
    match Stat::of(&shared.path) {
        Some(after) if Some(after) == before && after.bytes > 0 => Ok(()),
        _ => Err(Trouble::File("is empty or being overwritten; it is served again once it is whole".into())),
    }
}

/// A row with a NULL in its key cannot be named, so its table must be given another key first.
fn check_keys(connection: &Connection, schema: &Schema, changes: &Changes) -> Result<(), Trouble> {
    for served in changes.null_keyed.iter().filter_map(|name| schema.named(name)) {
        let key = served.table.key_indexes().iter().map(|index| &served.table.columns[*index]);
        if capture::holds_null(connection, &served.table.name, key)? {
            return Err(Trouble::Moved);
        }
    }
    Ok(())
}

/// The changed rows. Whenever they outgrow a batch, the table with the most bytes is doubted instead.
fn read_rows(
    connection: &Connection,
    schema: &Schema,
    changes: &mut Changes,
) -> Result<Vec<Arc<Row>>, Trouble> {
    let mut rows: Vec<Arc<Row>> = Vec::with_capacity(changes.rows.len());
    let (mut bytes_by_table, mut bytes) = (Map::<&Arc<str>, usize>::default(), 0);
    for id in &changes.rows {
        let Some(served) = schema.named(&id.table).filter(|_| !changes.doubted.contains(&id.table)) else {
            continue;
        };
        let row = served.read(connection, id)?;
        *bytes_by_table.entry(&id.table).or_default() += row.bytes();
        bytes += row.bytes();
        rows.push(Arc::new(row));
        while bytes > MAX_BATCH_BYTES
            && let Some((&table, &freed)) = bytes_by_table.iter().max_by_key(|(_, bytes)| **bytes)
        {
            bytes_by_table.remove(table);
            bytes -= freed;
            rows.retain(|row| row.id.table != *table);
            changes.doubted.insert(table.clone());
        }
    }
    Ok(rows)
}
