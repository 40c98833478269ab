//! The batches that the station has applied since some request began.
//!
//! A request that waits for the origin keeps a cursor, and afterwards reads from it what overtook it.
//! The journal is a list that only points forward, so a batch is freed as soon as no cursor is before it.

use std::sync::{Arc, OnceLock};

use super::cache::Version;
use crate::schema::{Map, Position, RowId};

#[derive(Debug)]
pub struct Applied {
    pub position: Position,
    pub rows: Vec<Arc<Version>>,
    pub doubted: Vec<Arc<str>>,
    /// Built by the first request that looks for a row, for all of them.
    places: OnceLock<Map<RowId, usize>>,
}

impl Applied {
    pub fn new(position: Position, rows: Vec<Arc<Version>>, doubted: Vec<Arc<str>>) -> Arc<Applied> {
        Arc::new(Applied { position, rows, doubted, places: OnceLock::new() })
    }

    pub fn find(&self, id: &RowId) -> Option<&Arc<Version>> {
        let places = || self.rows.iter().map(|version| version.row.id.clone()).zip(0..).collect();
        self.rows.get(*self.places.get_or_init(places).get(id)?)
    }
}

#[derive(Debug, Default)]
struct Node {
    next: OnceLock<(Arc<Applied>, Arc<Node>)>,
}

impl Drop for Node {
    /// In a loop, because a long list would overflow the stack.
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut node) = next.and_then(|(_, node)| Arc::into_inner(node)) {
            next = node.next.take();
        }
    }
}

/// A place in the journal. The station's own cursor is at the end.
#[derive(Clone, Debug, Default)]
pub struct Cursor(Arc<Node>);

impl Cursor {
    pub fn append(&mut self, applied: Arc<Applied>) {
        let end = Arc::new(Node::default());
        let appended = self.0.next.set((applied, end.clone()));
        debug_assert!(appended.is_ok(), "only the cursor at the end appends");
        self.0 = end;
    }
}

impl Iterator for Cursor {
    type Item = Arc<Applied>;

    fn next(&mut self) -> Option<Arc<Applied>> {
        let (applied, node) = self.0.next.get()?.clone();
        self.0 = node;
        Some(applied)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_sees_what_came_after_it_and_a_long_journal_drops() {
        let mut end = Cursor::default();
        let early = end.clone();
        for seq in 0..200_000 {
            end.append(Applied::new(Position { seq, mark: 0 }, vec![], vec![]));
        }
        assert_eq!(early.clone().count(), 200_000);
        assert_eq!(end.clone().count(), 0);
        drop(early);
    }
}
