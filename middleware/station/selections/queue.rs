//! The scans that are yet to start.
//!
//! Those that rules and changes call for start at once. Those of one request wait in a line of their own, and end
//! with it, so that no request takes all of the origin's readers, however many slow filters it has.

use std::sync::Arc;

use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::SelectionId;

/// A request that may begin scans, for as long as it runs.
#[derive(Default)]
pub struct Requester(Option<(Arc<Mutex<()>>, DropGuard)>);

/// Scans that a request began together, each subquery before what is built on it.
pub struct Line {
    pub selections: Vec<SelectionId>,
    turn: Arc<Mutex<()>>,
    abandoned: CancellationToken,
}

impl Line {
    /// A request's lines are worked through one at a time.
    pub async fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().await
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.is_cancelled()
    }
}

#[derive(Default)]
pub struct ScanQueue {
    single: Vec<SelectionId>,
    lines: Vec<Line>,
    wanted: Arc<Notify>,
}

impl ScanQueue {
    /// Signals that there is something to take.
    pub fn wanted(&self) -> Arc<Notify> {
        self.wanted.clone()
    }

    pub fn push(&mut self, id: SelectionId) {
        self.single.push(id);
        self.wanted.notify_one();
    }

    /// Moves the scans that `is_own` picks into the requester's line.
    pub fn line_up(&mut self, requester: &mut Requester, is_own: impl Fn(SelectionId) -> bool) {
        let selections: Vec<_> = self.single.extract_if(.., |id| is_own(*id)).collect();
        if !selections.is_empty() {
            let (turn, running) =
                requester.0.get_or_insert_with(|| (Arc::default(), CancellationToken::new().drop_guard()));
            self.lines.push(Line { selections, turn: turn.clone(), abandoned: running.token().clone() });
        }
    }

    pub fn take(&mut self) -> (Vec<SelectionId>, Vec<Line>) {
        (std::mem::take(&mut self.single), std::mem::take(&mut self.lines))
    }

    /// An empty queue with the same signal.
    pub fn emptied(&self) -> ScanQueue {
        ScanQueue { wanted: self.wanted(), ..ScanQueue::default() }
    }
}
