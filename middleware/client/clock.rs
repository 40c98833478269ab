//! The replica's clock: milliseconds that run on while the device sleeps, and across restarts.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

#[cfg(any(target_os = "linux", target_os = "android"))]
const SINCE_BOOT: ClockId = ClockId::Boottime;
/// On Apple's systems this one counts sleep too.
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const SINCE_BOOT: ClockId = ClockId::Monotonic;

/// Longer than any lifetime. A new clock starts here too, so that 0 is long past.
const CENTURY_MS: i64 = 100 * 365 * 86_400_000;
/// Time synchronisation steps a wall clock back by less than this.
const WALL_SLACK_MS: i64 = 2_000;

/// All three clocks at one moment, as a replica saves them.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reading {
    replica_ms: i64,
    wall_ms: i64,
    boot_ms: i64,
}

impl Reading {
    /// The time from this reading to a later one of the device's clocks, erring on the long side.
    fn elapsed_ms(self, wall_ms: i64, boot_ms: i64) -> i64 {
        let by_wall = wall_ms.saturating_sub(self.wall_ms);
        let at_least = if boot_ms >= self.boot_ms { boot_ms - self.boot_ms } else { boot_ms };
        if by_wall < -WALL_SLACK_MS { CENTURY_MS } else { by_wall.max(at_least) }
    }
}

#[derive(Debug)]
pub struct Clock {
    ahead_of_boot_ms: AtomicI64,
    wall_shift_ms: AtomicI64,
}

impl Clock {
    pub fn new(wall_shift_ms: i64) -> Clock {
        Clock { ahead_of_boot_ms: CENTURY_MS.into(), wall_shift_ms: wall_shift_ms.into() }
    }

    /// Goes on from where the replica's last run left off.
    pub fn continue_from(&self, saved: Reading) {
        let now = self.read();
        let replica_ms = saved.replica_ms.saturating_add(saved.elapsed_ms(now.wall_ms, now.boot_ms));
        self.ahead_of_boot_ms.store(replica_ms - now.boot_ms, Relaxed);
    }

    pub fn now_ms(&self) -> u64 {
        (boot_ms() + self.ahead_of_boot_ms.load(Relaxed)) as u64
    }

    pub fn read(&self) -> Reading {
        let wall_ms = chrono::Utc::now().timestamp_millis().saturating_add(self.wall_shift_ms.load(Relaxed));
        Reading { replica_ms: self.now_ms() as i64, wall_ms, boot_ms: boot_ms() }
    }

    pub fn simulate_sleep(&self, by_ms: i64) {
        self.ahead_of_boot_ms.fetch_add(by_ms, Relaxed);
        self.shift_wall(by_ms);
    }

    pub fn shift_wall(&self, by_ms: i64) {
        self.wall_shift_ms.fetch_add(by_ms, Relaxed);
    }
}

fn boot_ms() -> i64 {
    let time = clock_gettime(SINCE_BOOT);
    time.tv_sec * 1_000 + time.tv_nsec / 1_000_000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_between_runs_is_never_underestimated_by_a_clock_that_was_set_back() {
        let saved = Reading { replica_ms: 0, wall_ms: 1_000_000, boot_ms: 50_000 };
        assert_eq!(saved.elapsed_ms(1_060_000, 110_000), 60_000);
        assert_eq!(saved.elapsed_ms(1_010_000, 110_000), 60_000, "set back by less than the gap");
        assert_eq!(saved.elapsed_ms(1_001_000, 20_000), 20_000, "the same, across a reboot");
        assert_eq!(saved.elapsed_ms(9_000_000, 20_000), 8_000_000, "switched off for a while");
        assert_eq!(saved.elapsed_ms(900_000, 110_000), CENTURY_MS);
    }
}
