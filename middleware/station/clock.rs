//! The station's time.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// Milliseconds since 1970 as of start-up, counted on from there without ever stepping.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    started: Instant,
    started_ms: u64,
}

impl Clock {
    pub fn start() -> Clock {
        Clock { started: Instant::now(), started_ms: wall_ms(SystemTime::now()) }
    }

    pub fn now_ms(&self) -> u64 {
        self.at(Instant::now())
    }

    pub fn at(&self, instant: Instant) -> u64 {
        self.started_ms.saturating_add_signed(ms_between(self.started, instant))
    }
}

pub fn wall_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, ms)
}

pub fn ms(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Negative when `to` is the earlier one. Rounds down, so that a vouching never seems later than it was.
pub fn ms_between(from: Instant, to: Instant) -> i64 {
    match to.checked_duration_since(from) {
        Some(later) => later.as_millis() as i64,
        None => -((from - to).as_millis() as i64) - 1,
    }
}

/// For names that nobody must guess.
pub fn random_name() -> u64 {
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}
