//! Has the server itself end the statements of a transaction that holds its locks for too long.

use std::time::{Duration, Instant};

use crate::origin::lock_time::LockTime;

/// How long a transaction that holds no row waits for a lock, and how long one that does is tried again.
pub const LOCK_WAIT: Duration = Duration::from_secs(10);
/// With rows locked we give way before PostgreSQL looks for a deadlock, whose victim might be the application.
const WAIT_WITH_ROWS: Duration = Duration::from_millis(500);

pub struct Deadline {
    lock_time: LockTime,
    locked_at: Instant,
    at: Instant,
    /// When the server was last told, if its settings still stand.
    told: Option<Instant>,
}

impl Deadline {
    /// The settings that come before a transaction's first row lock.
    pub fn first_settings(lock_time: LockTime) -> String {
        let stalled_ms = lock_time.bound().max(LOCK_WAIT).as_millis();
        let limits = settings(lock_time, lock_time.bound());
        format!("SET LOCAL idle_in_transaction_session_timeout = {stalled_ms}; {limits}")
    }

    pub fn new(lock_time: LockTime, locked_at: Instant) -> Deadline {
        Deadline { lock_time, locked_at, at: lock_time.deadline(locked_at, true), told: Some(locked_at) }
    }

    /// For the commits after the transaction's first.
    pub fn shorten(&mut self) {
        let at = self.lock_time.deadline(self.locked_at, false);
        if std::mem::replace(&mut self.at, at) != at {
            self.forget_settings();
        }
    }

    pub fn takes_more(&self) -> bool {
        self.locked_at.elapsed() <= self.lock_time.window()
    }

    /// Rounded up, so that a statement which the server ends has always left the transaction overdue.
    pub fn remaining(&self) -> Duration {
        self.at.saturating_duration_since(Instant::now()) + Duration::from_millis(2)
    }

    pub fn is_overdue(&self) -> bool {
        Instant::now() >= self.at
    }

    pub fn lock_wait(&self) -> Duration {
        lock_wait(self.lock_time)
    }

    /// After whatever changes or undoes the server's settings.
    pub fn forget_settings(&mut self) {
        self.told = None;
    }

    /// The settings to send before the next statement. Each statement gets its time afresh, so they age.
    pub fn due_settings(&mut self) -> Option<String> {
        let is_due = self.told.is_none_or(|told| told.elapsed() > self.lock_time.window() / 10);
        is_due.then(|| {
            self.told = Some(Instant::now());
            settings(self.lock_time, self.remaining())
        })
    }
}

fn lock_wait(lock_time: LockTime) -> Duration {
    (lock_time.bound() / 4).clamp(Duration::from_millis(1), WAIT_WITH_ROWS)
}

fn settings(lock_time: LockTime, remaining: Duration) -> String {
    let (statement_ms, lock_ms) = (remaining.as_millis().max(1), lock_wait(lock_time).as_millis());
    format!("SET LOCAL statement_timeout = {statement_ms}; SET LOCAL lock_timeout = {lock_ms};")
}
