//! Ties what a query saw to a place in the WAL.
//!
//! A commit is written to the WAL before any snapshot sees it, so the WAL's end, taken after a snapshot,
//! is past every commit in that snapshot. The stream carries only flushed WAL, so someone may have to flush.

use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_postgres::SimpleQueryRow;

use super::connection::{Fault, Server, field};
use crate::schema::Position;

pub const PREPARE: &str = "PREPARE horizon AS SELECT pg_current_snapshot(), \
    pg_current_wal_insert_lsn() - '0/0', pg_current_wal_flush_lsn() - '0/0'";
pub const QUERY: &str = "EXECUTE horizon";

const PAGE_HEADER_BYTES: u64 = 24;
const SEGMENT_HEADER_BYTES: u64 = 40;

/// Which transactions had ended when a snapshot was taken.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Visible {
    /// No transaction from this one on had ended.
    end: u64,
    running: Vec<u64>,
}

impl FromStr for Visible {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Visible, Self::Err> {
        let mut parts = text.split(':').skip(1);
        let end = parts.next().unwrap_or_default().parse()?;
        let running = parts.next().unwrap_or_default().split_terminator(',').map(str::parse);
        Ok(Visible { end, running: running.collect::<Result<_, _>>()? })
    }
}

impl Visible {
    /// The stream names a transaction by the low 32 bits of its id, which wrap around.
    pub fn includes(&self, xid: u32) -> bool {
        (xid.wrapping_sub(self.end as u32) as i32) < 0 && self.running.iter().all(|id| *id as u32 != xid)
    }

    pub fn includes_all_of(&self, other: &Visible) -> bool {
        self.end >= other.end && self.running.iter().all(|id| !other.includes(*id as u32))
    }
}

#[derive(Clone, Debug)]
pub struct Horizon {
    pub visible: Visible,
    /// The end of the WAL.
    pub end: Position,
    flushed: u64,
    /// Whether `flushed` is sure to be the end of a record, where the stream can stop.
    flushed_whole: bool,
}

impl Horizon {
    pub fn parse(row: &SimpleQueryRow, server: &Server) -> Result<Horizon, Fault> {
        let flushed = field(row, 2)?;
        let seq = record_end(field(row, 1)?, server.wal_page_bytes, server.wal_segment_bytes);
        let flushed_whole = flushed % server.wal_page_bytes > SEGMENT_HEADER_BYTES;
        Ok(Horizon {
            visible: field(row, 0)?,
            end: Position { seq, mark: server.mark },
            flushed,
            flushed_whole,
        })
    }
}

/// PostgreSQL tells where the next record will begin: on a new page, that is past the last one's end.
fn record_end(next: u64, page_bytes: u64, segment_bytes: u64) -> u64 {
    if next % segment_bytes == SEGMENT_HEADER_BYTES || next % page_bytes == PAGE_HEADER_BYTES {
        next - next % page_bytes
    } else {
        next
    }
}

/// How far callers need the feed to get.
#[derive(Default)]
pub struct Demand {
    wanted: AtomicU64,
    pub raised: Notify,
    pub unflushed: Notify,
    /// A snapshot, and a position already sent that is past all its commits.
    settled: Mutex<Option<(Visible, Position)>>,
}

impl Demand {
    pub fn wanted(&self) -> u64 {
        self.wanted.load(Ordering::SeqCst)
    }

    /// Has the feed reach the WAL's end.
    pub fn reach(&self, horizon: &Horizon) -> Position {
        if horizon.flushed < horizon.end.seq {
            self.unflushed.notify_one();
        }
        self.want(horizon.end)
    }

    /// A position past every commit that the horizon's snapshot saw. If no transaction has ended since the
    /// feed last caught up, that costs no flush and no wait, whatever else is in the WAL.
    pub fn cover(&self, horizon: &Horizon) -> Position {
        self.settled_at(horizon).unwrap_or_else(|| self.reach(horizon))
    }

    /// A position past a commit that was flushed before the horizon was taken.
    pub fn cover_flushed(&self, horizon: &Horizon) -> Position {
        if !horizon.flushed_whole {
            return self.reach(horizon);
        }
        self.want(Position { seq: horizon.flushed, ..horizon.end })
    }

    fn want(&self, position: Position) -> Position {
        if self.wanted.fetch_max(position.seq, Ordering::SeqCst) < position.seq {
            self.raised.notify_one();
        }
        position
    }

    pub fn settled_at(&self, horizon: &Horizon) -> Option<Position> {
        let settled = self.settled.lock();
        let (visible, position) = settled.as_ref()?;
        (*visible == horizon.visible && position.mark == horizon.end.mark).then_some(*position)
    }

    pub fn settle(&self, visible: Visible, position: Position) {
        *self.settled.lock() = Some((visible, position));
    }

    /// Forgets a WAL whose end a crash or a failover may have taken back.
    pub fn reset(&self) {
        self.wanted.store(0, Ordering::SeqCst);
        *self.settled.lock() = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn visibility_holds_where_32_bit_ids_wrap() {
        let epoch = 5u64 << 32;
        let visible: Visible = format!("{0}:{1}:{0},{2}", epoch - 2, epoch + 10, epoch + 4).parse().unwrap();
        let included =
            [u32::MAX - 2, u32::MAX - 1, u32::MAX, 3, 4, 9, 10, 11].map(|xid| visible.includes(xid));
        assert_eq!(included, [true, false, true, true, false, true, false, false]);
    }

    #[test]
    fn a_page_header_is_not_waited_for() {
        let (page, segment) = (8192, 16 << 20);
        for (next, end) in
            [(page + 24, page), (segment + 40, segment), (page + 40, page + 40), (page + 32, page + 32)]
        {
            assert_eq!(record_end(next, page, segment), end);
        }
    }
}
