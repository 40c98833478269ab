//! Wakes the feed when there may be a commit to see.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use notify::{RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::{Condvar, Mutex};

const QUICKEST_POLL: Duration = Duration::from_micros(100);
/// After a hint, each poll waits this fraction of the time since, which bounds the delay that it adds.
const POLL_BACKOFF: u32 = 4;
/// While the watcher rests, the kernel merges the many writes of one commit into one event.
const WATCHER_REST: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Alarm {
    state: Mutex<State>,
    bell: Condvar,
    /// While our writer holds the lock, the writes to the file are its own, and it will ring by itself.
    muted: AtomicBool,
}

#[derive(Default)]
struct State {
    rung: bool,
    hinted: Option<Instant>,
}

/// Rings when dropped.
pub struct Muted<'a>(&'a Alarm);

impl Alarm {
    pub fn ring(&self) {
        self.state.lock().rung = true;
        self.bell.notify_one();
    }

    pub fn mute(&self) -> Muted<'_> {
        self.muted.store(true, Ordering::Relaxed);
        Muted(self)
    }

    /// Returns when the alarm rings or the next poll is due, and after `longest` at the latest.
    pub fn wait(&self, longest: Duration) {
        let mut state = self.state.lock();
        if !state.rung {
            let poll = state.hinted.map(|hinted| (hinted.elapsed() / POLL_BACKOFF).max(QUICKEST_POLL));
            self.bell.wait_for(&mut state, poll.map_or(longest, |poll| poll.min(longest)));
        }
        state.rung = false;
    }

    /// A write to the files is only a hint: the commit shows later, once it has been synced.
    pub fn watch(self: &Arc<Alarm>, file: &Path, wal: &Path) -> notify::Result<RecommendedWatcher> {
        let alarm = self.clone();
        let mut watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
            if event.is_ok_and(|event| event.kind.is_access()) {
                return;
            }
            if !alarm.muted.load(Ordering::Relaxed) {
                alarm.state.lock().hinted = Some(Instant::now());
                alarm.ring();
            }
            std::thread::sleep(WATCHER_REST);
        })?;
        watcher.watch(wal, RecursiveMode::NonRecursive)?;
        // Other systems watch a file by opening it, which would endanger SQLite's locks.
        if cfg!(target_os = "linux") {
            watcher.watch(file, RecursiveMode::NonRecursive)?;
        }
        Ok(watcher)
    }
}

impl Drop for Muted<'_> {
    fn drop(&mut self) {
        self.0.muted.store(false, Ordering::Relaxed);
        self.0.ring();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_to_the_wal_wakes_the_feed_and_keeps_it_polling() {
        let (file, wal) = (tempfile::NamedTempFile::new().unwrap(), tempfile::NamedTempFile::new().unwrap());
        let (alarm, idle, began) = (Arc::<Alarm>::default(), Duration::from_secs(60), Instant::now());
        let _watcher = alarm.watch(file.path(), wal.path()).unwrap();
        std::fs::write(wal.path(), "a frame that is not synced yet").unwrap();
        (0..10).for_each(|_| alarm.wait(idle));
        assert!(began.elapsed() < idle);
    }
}
