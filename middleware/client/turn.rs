//! Queues for a row that other clients keep writing, instead of racing them for it.

use std::sync::Arc;

use tokio::time::timeout;

use super::shared::{Reach, applied};
use super::{Result, Shared};
use crate::schema::RowId;
use crate::schema::message::{ReadReply, ReadRequest, ReleaseRequest, ReleasedRow};

/// The station ends a turn when a commit writes the row. Otherwise dropping this gives it back.
pub struct Turn {
    shared: Arc<Shared>,
    runtime: tokio::runtime::Handle,
    pub row: RowId,
    /// `None` once a commit has used the turn.
    link: Option<String>,
}

impl Turn {
    /// Waits for a turn at the first of these rows that has changed, and reads that row again.
    /// `None` if there is no such row, or no link by which to ask.
    pub async fn take(shared: &Arc<Shared>, read: Vec<Arc<crate::schema::Row>>) -> Option<Turn> {
        let is_linked = shared.signal(|signals| signals.reach == Reach::Online && signals.replica.streaming);
        if read.is_empty() || !is_linked {
            return None;
        }
        let asking = shared.call(move |replica| {
            let Some(row) = replica.first_changed(&read)? else { return Ok(None) };
            Ok(Some((replica.ask(std::slice::from_ref(&row), false)?, row)))
        });
        let ((asked, request), row) = asking.await.ok()??;
        let (runtime, link) = (tokio::runtime::Handle::current(), request.standing.link.clone());
        let turn = Turn { shared: shared.clone(), runtime, row, link };
        let reading = async {
            let reply: ReadReply = shared.post("/v1/read", ReadRequest { turn: true, ..request }).await?;
            shared.line_up(&asked.ticket, &reply.basis, applied).await?;
            shared.worker.call(|replica| replica.receive(asked, reply)).await
        };
        let read: Result<_> = timeout(shared.deadline, reading).await.ok()?;
        read.ok().map(|_| turn)
    }

    pub fn use_up(mut self) {
        self.link = None;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(link) = self.link.take() else { return };
        let (shared, RowId { table, key }) = (self.shared.clone(), self.row.clone());
        let rows = vec![ReleasedRow { table, key, mean: None }];
        self.runtime.spawn(async move {
            // If this fails, the turn soon ends by itself.
            let _ =
                shared.tell("/v1/release", ReleaseRequest { link, rows, ..ReleaseRequest::default() }).await;
        });
    }
}
