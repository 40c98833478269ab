//! Keeps the log, the outcomes, the deletions and the WAL short, in steps that hold the write lock only briefly.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension};

use super::attachment::Attachment;
use super::file::{self, Open, Stat};
use super::trouble::Trouble;
use super::{Shared, deletions, log};
use crate::origin::OriginOptions;

const PERIOD: Duration = Duration::from_millis(500);
/// Between steps, while more is left to trim.
const SHORT_PAUSE: Duration = Duration::from_millis(10);
const LOG_ENTRIES_PER_STEP: u64 = 10_000;
const OUTCOMES_PER_STEP: i64 = 2_000;
/// Senders whose highest discarded number is remembered.
const MAX_DISCARDED_SENDERS: i64 = 100_000;
/// Trimming starts once a bound is passed by this fraction, so that a step is worth its sync.
const SLACK: u32 = 50;
/// After this long without a write the WAL is emptied, which leaves the file whole by itself.
const QUIET_TIME: Duration = Duration::from_secs(1);

pub struct Trimmer {
    due: Instant,
    /// When the trimmer started, by both clocks.
    started: (Instant, i64),
    /// The WAL as last seen, and since when it has been so.
    wal: (Option<Stat>, Instant),
}

impl Trimmer {
    pub fn new() -> Trimmer {
        let now = Instant::now();
        Trimmer { due: now + PERIOD, started: (now, chrono::Utc::now().timestamp()), wal: (None, now) }
    }

    pub fn due_in(&self) -> Duration {
        self.due.saturating_duration_since(Instant::now())
    }

    pub fn step_if_due(&mut self, shared: &Shared) {
        if self.due_in().is_zero() {
            // Trouble with the file is the feed's to report; trimming just tries again.
            let stepped = shared.attached(|attachment| self.step(shared, attachment));
            let trimmed =
                stepped.inspect_err(|trouble| tracing::debug!("not trimmed: {}", trouble.sentence()));
            self.due = Instant::now() + if trimmed.unwrap_or(false) { SHORT_PAUSE } else { PERIOD };
        }
    }

    /// Whether anything was trimmed.
    fn step(&mut self, shared: &Shared, attachment: &Attachment) -> Result<bool, Trouble> {
        shared.check_path(attachment)?;
        let (writer, schema) = (attachment.writer.lock(), attachment.schema());
        let connection = &writer.connection;
        let now_s = self.now_s();
        let excess = || -> Result<_, Trouble> {
            let head = schema.stamp(connection)?.position.seq;
            let followed = shared.followed_seq.load(Ordering::Relaxed);
            let entries = first_entry_to_keep(connection, &shared.options, head, followed)?;
            let outcomes = last_outcome_to_discard(connection, &shared.options, now_s)?;
            Ok((entries, outcomes, deletions::last_to_forget(connection)?))
        };
        let snapshot = Open::snapshot(connection)?;
        let is_due = excess()? != (None, None, None);
        drop(snapshot);
        if !is_due {
            self.empty_quiet_wal(connection, attachment)?;
            return Ok(false);
        }
        let transaction = writer.begin()?;
        let _muted = shared.alarm.mute();
        let (entries, outcomes, deleted) = excess()?;
        if let Some(first) = entries {
            connection
                .prepare_cached("DELETE FROM _hotcell_log WHERE seq < ?1")?
                .execute([first.cast_signed()])?;
        }
        if let Some(last) = outcomes {
            discard_outcomes(connection, last)?;
        }
        if let Some(last) = deleted {
            deletions::forget(connection, last)?;
        }
        transaction.commit()?;
        Ok(true)
    }

    /// A wall clock that leaps ahead ages no outcome. If one did go early, the horizon would still be safe.
    fn now_s(&self) -> i64 {
        let steady_s = self.started.1.saturating_add_unsigned(self.started.0.elapsed().as_secs() + 1);
        chrono::Utc::now().timestamp().min(steady_s)
    }

    fn empty_quiet_wal(&mut self, connection: &Connection, attachment: &Attachment) -> rusqlite::Result<()> {
        let wal = Stat::of(&attachment.wal_path);
        if wal != self.wal.0 {
            self.wal = (wal, Instant::now());
        } else if wal.is_some_and(|wal| wal.bytes > 0) && self.wal.1.elapsed() >= QUIET_TIME {
            self.wal.1 = Instant::now();
            // The copying needs no lock. Only the truncation does, and it must not wait for a reader.
            let is_copied = |row: &rusqlite::Row<'_>| Ok(row.get::<_, i64>(1)? == row.get::<_, i64>(2)?);
            if connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], is_copied)? {
                file::until(Some(Instant::now()), || {
                    file::pragma::<i64>(connection, "PRAGMA wal_checkpoint(TRUNCATE)")
                })?;
            }
        }
        Ok(())
    }
}

/// Never past the feed, which would have to doubt everything.
fn first_entry_to_keep(
    connection: &Connection,
    options: &OriginOptions,
    head: u64,
    followed: u64,
) -> rusqlite::Result<Option<u64>> {
    let oldest = log::oldest_seq(connection)?;
    let excess = head.saturating_sub(options.log_entries).min(followed).saturating_sub(oldest);
    Ok((excess > options.log_entries / u64::from(SLACK)).then(|| oldest + excess.min(LOG_ENTRIES_PER_STEP)))
}

/// Outcomes go strictly in the order of their making, whatever the clock said of each.
fn last_outcome_to_discard(
    connection: &Connection,
    options: &OriginOptions,
    now_s: i64,
) -> rusqlite::Result<Option<i64>> {
    let sql = "SELECT id, decided_s, (SELECT max(id) FROM _hotcell_outcomes) FROM _hotcell_outcomes ORDER BY id LIMIT 1";
    let read =
        |row: &rusqlite::Row<'_>| Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?, row.get::<_, i64>(2)?));
    let Some((oldest, oldest_s, newest)) = connection.prepare_cached(sql)?.query_row([], read).optional()?
    else {
        return Ok(None);
    };
    let excess = (newest - oldest + 1).cast_unsigned().saturating_sub(options.max_outcomes);
    if excess > options.max_outcomes / u64::from(SLACK) {
        return Ok(Some(oldest + excess.cast_signed().min(OUTCOMES_PER_STEP) - 1));
    }
    // Times are in whole seconds, so one more makes sure of the full age.
    let expired_s = (now_s - 1).saturating_sub_unsigned(options.keep_outcomes.as_secs_f64().ceil() as u64);
    if oldest_s > expired_s.saturating_sub_unsigned((options.keep_outcomes / SLACK).as_secs()) {
        return Ok(None);
    }
    let last = newest.min(oldest + OUTCOMES_PER_STEP - 1);
    let sql = "SELECT coalesce(min(id) - 1, ?1) FROM _hotcell_outcomes WHERE id <= ?1 AND decided_s > ?2";
    connection.prepare_cached(sql)?.query_row([last, expired_s], |row| row.get(0))
}

fn discard_outcomes(connection: &Connection, last: i64) -> rusqlite::Result<()> {
    let steps = [
        "UPDATE _hotcell_meta SET horizon = \
         max(coalesce(horizon, 0), (SELECT max(position) FROM _hotcell_outcomes WHERE id <= ?1))",
        "INSERT OR REPLACE INTO _hotcell_discarded (sender, seq) \
         SELECT sender, max(max(seq), coalesce((SELECT seq FROM _hotcell_discarded WHERE sender = gone.sender), 0)) \
         FROM _hotcell_outcomes AS gone NOT INDEXED WHERE id <= ?1 GROUP BY sender",
        "DELETE FROM _hotcell_outcomes WHERE id <= ?1",
    ];
    for sql in steps {
        connection.prepare_cached(sql)?.execute([last])?;
    }
    let sql = "DELETE FROM _hotcell_discarded WHERE id IN (SELECT id FROM _hotcell_discarded ORDER BY id \
               LIMIT max(0, (SELECT count(*) FROM _hotcell_discarded) - ?1))";
    connection.prepare_cached(sql)?.execute([MAX_DISCARDED_SENDERS])?;
    // A client that sees the origin from now on has a position past the horizon, even if nothing is written.
    log::tick(connection)
}
