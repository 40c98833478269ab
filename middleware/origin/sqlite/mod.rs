//! A SQLite file as the origin. docs/sqlite.md says what is added to the file, and why.

mod alarm;
mod attachment;
mod capture;
mod checkpoints;
mod deletions;
mod feed;
mod file;
mod group;
mod log;
mod outcomes;
mod reads;
mod served;
mod stand_in;
mod subqueries;
#[cfg(test)]
mod tests;
mod transaction;
mod trim;
mod trouble;
mod turns;
mod writer;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use rusqlite::Connection;
use tokio::sync::{Semaphore, mpsc, oneshot};

pub use capture::detach;

use super::authority::Authority;
use super::decision::{Rehearsal, is_worth_rehearsing};
use super::lock_time::LockTime;
use super::{Feed, History, Origin, OriginError, OriginOptions, Outcome, Rejection, Snapshot, Wanted};
use crate::schema::message::Commit;
use crate::schema::query::Query;
use crate::schema::{Catalog, Position};
use alarm::Alarm;
use attachment::{Attachment, READERS};
use reads::Allowance;
use served::{Schema, Stamp};
use transaction::{Abort, Deciding};
use trouble::Trouble;
use writer::{Call, MAX_WAITING_CALLS};

/// Messages that the feed may be ahead of the station.
const FEED_QUEUE: usize = 8;
/// A commit locks the whole file, and other programs commonly wait 5 seconds for it.
const COMMIT_TIME: Duration = Duration::from_secs(2);
const STOPPED: &str = "has been closed, because the station is stopping; try again shortly";

pub struct SqliteOrigin {
    shared: Arc<Shared>,
    /// `None` once closed.
    calls: Mutex<Option<SyncSender<Call>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// Reads wait here for a connection, rather than each on a thread.
    readers: Arc<Semaphore>,
}

/// What the callers, the writer and the feed share.
struct Shared {
    path: PathBuf,
    options: OriginOptions,
    lock_time: LockTime,
    /// Or what is wrong with the file, which is not known yet while it is being opened again.
    attachment: RwLock<Result<Attachment, Option<String>>>,
    alarm: Arc<Alarm>,
    /// The number of the feed's position.
    followed_seq: AtomicU64,
    closed: AtomicBool,
}

impl Shared {
    fn attached<T>(&self, work: impl FnOnce(&Attachment) -> Result<T, Trouble>) -> Result<T, Trouble> {
        match &*self.attachment.read() {
            Ok(attachment) => work(attachment),
            Err(Some(reason)) => Err(Trouble::File(reason.clone())),
            Err(None) => Err(Trouble::Moved),
        }
    }

    /// Fails if the connections lead to a file that is no longer the origin.
    fn check_path(&self, attachment: &Attachment) -> Result<(), Trouble> {
        if attachment.is_at(&self.path) {
            return Ok(());
        }
        Err(Trouble::File("has been removed or replaced; try again shortly".into()))
    }
}

impl SqliteOrigin {
    /// The catalog that [`Self::open`] would serve, but for the origin's id. It blocks, and changes nothing.
    pub fn preview(path: &Path, options: &OriginOptions) -> Result<Catalog, String> {
        let preview = || capture::preview(&file::connect(&file::locate(path)?)?, options);
        preview().map_err(|trouble| format!("{path:?} {trouble}"))
    }

    /// Attaches to an existing file, and blocks meanwhile. On an error, the file is as it was.
    pub fn open(path: &Path, options: OriginOptions) -> Result<SqliteOrigin, String> {
        let attachment =
            Attachment::open(path, &options, None).map_err(|trouble| format!("{path:?} {trouble}"))?;
        let shared = Arc::new(Shared {
            path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()),
            lock_time: LockTime::new(options.commit_time.unwrap_or(COMMIT_TIME)),
            options,
            attachment: RwLock::new(Ok(attachment)),
            alarm: Arc::default(),
            followed_seq: AtomicU64::new(0),
            closed: AtomicBool::new(false),
        });
        let (calls, queue) = sync_channel(MAX_WAITING_CALLS);
        let writing = shared.clone();
        let writer = spawn("origin-writer", move || writer::run(&writing, &queue))?;
        Ok(SqliteOrigin {
            shared,
            calls: Mutex::new(Some(calls)),
            threads: Mutex::new(vec![writer]),
            readers: Arc::new(Semaphore::new(READERS as usize)),
        })
    }

    /// Runs `work` off the async threads.
    async fn with_attachment<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared, &Attachment) -> Result<T, Trouble> + Send + 'static,
    ) -> Result<T, OriginError> {
        let permit = self.readers.clone().acquire_owned().await.map_err(|_| stopped())?;
        let shared = self.shared.clone();
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            shared.attached(|attachment| work(&shared, attachment))
        });
        Ok(task.await.map_err(|_| stopped())??)
    }

    async fn in_snapshot<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection, &Schema, Stamp) -> Result<T, Trouble> + Send + 'static,
    ) -> Result<T, OriginError> {
        self.with_attachment(|_, attachment| attachment.read(work)).await
    }

    /// Decides the first commits, for as long as that takes no lock.
    async fn rehearse(
        &self,
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
    ) -> Result<(Vec<Outcome>, Option<Rehearsal>), OriginError> {
        self.with_attachment(move |shared, attachment| {
            shared.check_path(attachment)?;
            attachment.read(|connection, schema, stamp| {
                if !schema.is_described_by(&authority.catalog) {
                    return Err(Trouble::Moved);
                }
                let (filter_time, began) = (shared.options.filter_time, Instant::now());
                let mut outcomes = Vec::new();
                for commit in &commits {
                    let time = shared.lock_time.filter_time(commit, filter_time);
                    let mut deciding = Deciding::new(connection, schema, stamp, time);
                    match deciding.rehearse(commit, &authority).map_err(Abort::into_trouble)? {
                        Rehearsal::Decided(result) => {
                            outcomes.push(Outcome { position: stamp.position, result })
                        }
                        needs_lock => return Ok((outcomes, Some(needs_lock))),
                    }
                    if began.elapsed() > filter_time {
                        break;
                    }
                }
                Ok((outcomes, None))
            })
        })
        .await
    }

    async fn write(
        &self,
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
        barred: Option<Rejection>,
    ) -> Result<Vec<Outcome>, OriginError> {
        let (reply, answer) = oneshot::channel();
        let call = Call::new(commits, authority, barred, reply);
        let is_full = |calls: &SyncSender<Call>| matches!(calls.try_send(call), Err(TrySendError::Full(_)));
        if self.calls.lock().as_ref().is_some_and(is_full) {
            return Err(writer::too_many());
        }
        answer.await.map_err(|_| stopped())?
    }

    /// Lets both threads end: the writer, once it has answered the calls that wait.
    fn stop(&self) {
        self.calls.lock().take();
        self.shared.closed.store(true, Ordering::Relaxed);
        self.shared.alarm.ring();
    }
}

#[async_trait]
impl Origin for SqliteOrigin {
    fn follow(&self, from: Option<Position>) -> mpsc::Receiver<Feed> {
        let (sender, receiver) = mpsc::channel(FEED_QUEUE);
        let follower = feed::Follower::new(self.shared.clone(), sender.clone(), from);
        match spawn("origin-feed", move || follower.run()) {
            Ok(thread) => self.threads.lock().push(thread),
            Err(reason) => drop(sender.try_send(Feed::Down(reason))),
        }
        receiver
    }

    async fn head(&self) -> Result<Position, OriginError> {
        self.with_attachment(|shared, attachment| {
            shared.check_path(attachment)?;
            // The caller is about to wait for the feed, which may have had no hint.
            shared.alarm.ring();
            let head = || attachment.read(|_, _, stamp| Ok(stamp.position));
            match head() {
                // A schema change has no position until its doubts are logged.
                Err(Trouble::Moved) => attachment.refresh(&shared.options).and_then(|()| head()),
                head => head,
            }
        })
        .await
    }

    async fn read(&self, wanted: Vec<Wanted>) -> Result<Snapshot, OriginError> {
        self.in_snapshot(move |connection, schema, stamp| {
            let (mut rows, mut bytes) = (Vec::with_capacity(wanted.len()), 0);
            for wanted in &wanted {
                let row = schema.served(&wanted.table)?.read(connection, &wanted.id)?;
                if bytes > super::MAX_READ_BYTES {
                    return Err(Trouble::Refused(super::too_much_to_read()));
                }
                bytes += row.bytes();
                rows.push(Arc::new(row));
            }
            Ok(Snapshot { position: stamp.position, rows })
        })
        .await
    }

    async fn select(&self, query: Query, max_bytes: usize) -> Result<Snapshot, OriginError> {
        let filter_time = self.shared.options.filter_time;
        self.in_snapshot(move |connection, schema, stamp| {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            reads::scan(connection, schema, &query, Allowance::starting_now(filter_time), |row| {
                bytes += row.bytes();
                rows.push(Arc::new(row));
                if bytes < max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            Ok(Snapshot { position: stamp.position, rows })
        })
        .await
    }

    async fn count(&self, query: Query) -> Result<u64, OriginError> {
        let filter_time = self.shared.options.filter_time;
        self.in_snapshot(move |connection, schema, _| {
            reads::count(connection, schema, &query, Allowance::starting_now(filter_time))
        })
        .await
    }

    async fn history(
        &self,
        since: Position,
        tables: Vec<Arc<str>>,
        limit: usize,
    ) -> Result<History, OriginError> {
        self.in_snapshot(move |connection, schema, _| {
            reads::history(connection, schema, since, &tables, limit)
        })
        .await
    }

    async fn commit(
        &self,
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
    ) -> Result<Vec<Outcome>, OriginError> {
        if commits.first().is_some_and(|first| !is_worth_rehearsing(first, &authority)) {
            return self.write(commits, authority, None).await;
        }
        let (mut outcomes, next) = self.rehearse(commits.clone(), authority.clone()).await?;
        let Some(Rehearsal::NeedsLock(barred)) = next else { return Ok(outcomes) };
        match self.write(commits[outcomes.len()..].to_vec(), authority, barred).await {
            Ok(written) => outcomes.extend(written),
            Err(error) if outcomes.is_empty() => return Err(error),
            Err(_) => {}
        }
        Ok(outcomes)
    }

    async fn announce(&self, rows: Vec<crate::schema::RowId>) -> Result<(), OriginError> {
        self.with_attachment(move |shared, attachment| {
            let writer = attachment.writer.lock();
            let (transaction, _muted) = (writer.begin()?, shared.alarm.mute());
            rows.iter().try_for_each(|id| log::note(&writer.connection, id))?;
            Ok(transaction.commit()?)
        })
        .await
    }

    async fn close(&self) {
        self.stop();
        let (shared, threads) = (self.shared.clone(), std::mem::take(&mut *self.threads.lock()));
        let closing = tokio::task::spawn_blocking(move || {
            threads.into_iter().for_each(|thread| drop(thread.join()));
            *shared.attachment.write() = Err(Some(STOPPED.into()));
        });
        drop(closing.await);
    }
}

impl Drop for SqliteOrigin {
    fn drop(&mut self) {
        self.stop();
    }
}

fn stopped() -> OriginError {
    Trouble::File(STOPPED.into()).into()
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, String> {
    let failed = |error| format!("cannot start a thread ({error}); raise the limit on processes");
    thread::Builder::new().name(name.into()).spawn(work).map_err(failed)
}
