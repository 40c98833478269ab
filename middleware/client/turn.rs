//! Queues for a row that other clients keep writing, instead of racing them for it.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::time::timeout;

use super::Shared;
use super::shared::Reach;
use crate::schema::message::{ReadRequest, ReleaseRequest};
use crate::schema::{Row, RowId};

/// The station ends a turn when a commit writes the row. Otherwise it is given back, also by dropping this.
pub struct Turn {
    shared: Arc<Shared>,
    runtime: Handle,
    pub row: RowId,
    /// `None` once the turn has ended.
    link: Option<String>,
}

impl Turn {
    /// Waits for a turn at the first of these rows that has changed, and reads that row again.
    /// `None` if there is no such row, or no link by which to ask.
    pub async fn take(shared: &Arc<Shared>, read: Vec<Arc<Row>>) -> Option<Turn> {
        let is_linked = shared.signal(|signals| signals.reach == Reach::Online && signals.replica.streaming);
        if read.is_empty() || !is_linked {
            return None;
        }
        let asking = shared.call(move |replica| {
            let Some(row) = replica.first_changed(&read)? else { return Ok(None) };
            Ok(Some((replica.ask(std::slice::from_ref(&row), false)?, row)))
        });
        let ((asked, request), row) = asking.await.ok()??;
        let link = request.standing.link.clone();
        let turn = Turn { shared: shared.clone(), runtime: Handle::current(), row, link };
        let reading = shared.send_read(asked, ReadRequest { turn: true, ..request }, |_, _| Ok(()));
        timeout(shared.deadline, reading).await.ok()?.ok().map(|_| turn)
    }

    pub fn use_up(mut self) {
        self.link = None;
    }

    /// If this fails, the turn soon ends by itself.
    pub fn give_back(&mut self) -> impl Future<Output = ()> + use<> {
        let (shared, turns) = (self.shared.clone(), vec![self.row.clone()]);
        let request = self.link.take().map(|link| ReleaseRequest { link, turns, ..Default::default() });
        async move {
            if let Some(request) = request {
                let _ = timeout(shared.deadline, shared.tell("/v1/release", request)).await;
            }
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.link.is_some() {
            let giving_back = self.give_back();
            self.runtime.spawn(giving_back);
        }
    }
}
