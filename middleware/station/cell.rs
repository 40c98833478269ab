//! The cell's hot set, learned from its clients' transactions.

use std::sync::Arc;
use std::time::Instant;

use super::caller::Caller;
use super::core::{Core, Failure};
use super::gather::Gather;
use super::requests::{Numbered, bounds};
use crate::policy::cell::TransactionWindow;
use crate::policy::hot_set;
use crate::schema::message::{HotReply, HotRequest};
use crate::schema::{Problem, RowId};

const WINDOW_ROWS: usize = 50_000;
const HOT_ROWS: usize = 1_000;
/// A transaction or a key larger than these teaches nothing worth its room.
const MAX_TRANSACTION_ROWS: usize = 1_000;
const MAX_KEY_BYTES: usize = 1_000;
/// Learning takes at most one part in this many of a core.
const LEARNING_SHARE: u32 = 20;

pub struct Cell {
    window: TransactionWindow<RowId>,
    learned: Arc<HotReply>,
    has_news: bool,
    rests_until: Instant,
}

impl Cell {
    pub fn new() -> Cell {
        let window = TransactionWindow::new(WINDOW_ROWS);
        Cell { window, learned: Arc::default(), has_news: false, rests_until: Instant::now() }
    }

    pub fn record(&mut self, mut rows: Vec<RowId>, now_ms: u64) {
        rows.retain(|id| id.bytes() <= MAX_KEY_BYTES);
        if (1..=MAX_TRANSACTION_ROWS).contains(&rows.len()) {
            self.window.record(rows, now_ms);
            self.has_news = true;
        }
    }
}

impl Core {
    async fn learn(&self) -> Arc<HotReply> {
        let (began, transactions) = {
            let mut cell = self.cell.lock();
            if Instant::now() < cell.rests_until || !std::mem::take(&mut cell.has_news) {
                return cell.learned.clone();
            }
            (Instant::now(), cell.window.recent(self.clock.now_ms()))
        };
        let learn = move || {
            let Numbered { rows, transactions } = Numbered::new(transactions);
            let plan = hot_set::plan(&transactions, &vec![false; rows.len()], HOT_ROWS);
            let hot = plan.rows.iter().map(|row| rows[*row as usize].clone()).collect();
            Arc::new(HotReply { hot, transactions: transactions.len(), completed: plan.completed.len() })
        };
        let learned = tokio::task::spawn_blocking(learn).await.unwrap_or_default();
        let mut cell = self.cell.lock();
        // A quick round needs no rest, so that a small cell's hot set is never behind.
        let took = began.elapsed().saturating_sub(std::time::Duration::from_millis(10));
        (cell.learned, cell.rests_until) = (learned.clone(), Instant::now() + took * LEARNING_SHARE);
        learned
    }

    /// The hot rows that the caller may read. Asking for them also brings them into memory.
    pub async fn hot(self: &Arc<Core>, caller: &Caller) -> Result<HotReply, Failure> {
        let learned = self.learn().await;
        let mut gather = self.gather(caller);
        let authority = gather.authority.clone();
        let granted: Vec<_> =
            learned.hot.iter().filter_map(|id| Some((id, authority.grants.get(&id.table)?))).collect();
        self.answer_or_fall_back(&mut gather, |state, gather| {
            let mut hot = Vec::new();
            for ((id, grant), version) in
                granted.iter().zip(gather.rows(state, granted.iter().map(|(id, _)| *id))?)
            {
                let sees_all = grant.read.as_constant() == Some(true);
                hot.extend(
                    (sees_all || !Gather::show(state, grant, &version)?.absent).then(|| RowId::clone(id)),
                );
            }
            let sees_counts = caller.admin || !authority.ruled;
            Ok(if sees_counts {
                HotReply { hot, ..*learned }
            } else {
                HotReply { hot, ..HotReply::default() }
            })
        })
        .await
    }

    /// Learns from transactions that ended on a device.
    pub fn note_transactions(&self, caller: &Caller, request: &HotRequest) -> Result<(), Problem> {
        bounds::hot(request, &self.config.limits)?;
        let (authority, now_ms) = (self.gather(caller).authority, self.clock.now_ms());
        for rows in &request.transactions {
            let rows = rows.iter().filter_map(|id| authority.view.row_id(&id.table, &id.key).ok()).collect();
            self.cell.lock().record(rows, now_ms);
        }
        Ok(())
    }
}
