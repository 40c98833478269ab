//! The one bound on how long a transaction at the origin holds its locks.

use std::time::{Duration, Instant};

use super::Rejection;
use crate::schema::message::Commit;
use crate::schema::{Code, Problem};

/// A stall of the machine can make any commit overrun once, so only a second overrun rejects it.
pub const MAX_OVERRUNS: u32 = 2;
/// Keeps deadlines within what clocks and PostgreSQL's settings can hold.
const LONGEST: Duration = Duration::from_secs(86_400);

/// `limits.commit_time`, and the shares of it that the commits of one transaction get.
#[derive(Clone, Copy, Debug)]
pub struct LockTime(Duration);

impl LockTime {
    pub fn new(bound: Duration) -> LockTime {
        LockTime(bound.min(LONGEST))
    }

    pub fn bound(self) -> Duration {
        self.0
    }

    /// A transaction takes no further commit after this long.
    pub fn window(self) -> Duration {
        self.0 / 20
    }

    /// Only a transaction's first commit may take all the time. A later one that overruns is not at fault:
    /// it is left undecided, and comes first another time.
    pub fn deadline(self, locked_at: Instant, is_first: bool) -> Instant {
        locked_at + if is_first { self.0 } else { 2 * self.window() }
    }

    /// The time for a commit's selections in its rehearsal. If it writes, they run again under the locks.
    pub fn filter_time(self, commit: &Commit, filter_time: Duration) -> Duration {
        if commit.writes.is_empty() { filter_time } else { filter_time.min(self.0) }
    }

    pub fn rejection(self) -> Rejection {
        let detail = format!(
            "the transaction would hold the origin's locks for more than {} (limits.commit_time); \
             split it, or have the operator index what its rules and triggers read",
            humantime::format_duration(self.0)
        );
        Problem::new(Code::TooSlow, detail).into()
    }
}
