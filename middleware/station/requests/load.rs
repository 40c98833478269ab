//! Streams a pin's rows, a page at a time.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::bounds;
use crate::origin::authority::Authority;
use crate::schema::message::{LoadFrame, LoadRequest, LoadStart};
use crate::schema::query::Query;
use crate::schema::{Code, Problem, Row};
use crate::station::caller::Caller;
use crate::station::core::{Core, Failure};

/// The rows of a selection in key order, whatever order and page the request names.
pub(super) fn in_key_order(query: Query) -> Query {
    Query { filter: query.filter, ..Query::all(query.table) }
}

impl Core {
    pub async fn count(self: &Arc<Core>, caller: &Caller, request: &LoadRequest) -> Result<u64, Failure> {
        bounds::load(request)?;
        self.reachable_epoch()?;
        let query = self.gather(caller).authority.query(&request.selection)?;
        let rows = self.origin.count(in_key_order(query)).await?;
        self.check_admission(caller).await.map(|()| rows)
    }

    /// The frames of a load. Only a page or two are read ahead of the client.
    pub async fn load(
        self: &Arc<Core>,
        caller: &Arc<Caller>,
        request: &LoadRequest,
    ) -> Result<mpsc::Receiver<Vec<u8>>, Failure> {
        bounds::load(request)?;
        self.prepare(request.after, false).await?;
        let gather = self.gather(caller);
        let mut query = in_key_order(gather.authority.query(&request.selection)?);
        if let Some(key) = &request.after_key {
            query.table.row_id(key)?;
            query.after = Some(key.to_vec());
        }
        let rows = match self.count(caller, request).await {
            // The count only feeds a progress bar, and the pages may well be quick enough.
            Err(Failure::Problem(problem)) if problem.code == Code::TooSlow => 0,
            counted => counted?,
        };
        let rule = gather.authority.grant(&request.selection.table)?.rule_mark();
        let start =
            LoadStart { position: gather.began_at, schema: gather.authority.view.version(), rows, rule };
        let (frames, receiver) = mpsc::channel(2);
        let (core, caller, authority, epoch) = (self.clone(), caller.clone(), gather.authority, gather.epoch);
        tokio::spawn(async move {
            let _ = frames.send(LoadFrame::Start(start).encode()).await;
            let last = match core.send_pages(query, &caller, authority, epoch, &frames).await {
                Ok(()) => LoadFrame::End,
                Err(failure) => LoadFrame::Failed(Problem::from(failure)),
            };
            let _ = frames.send(last.encode()).await;
        });
        Ok(receiver)
    }

    async fn send_pages(
        self: &Arc<Core>,
        mut query: Query,
        caller: &Caller,
        authority: Arc<Authority>,
        epoch: u64,
        frames: &mpsc::Sender<Vec<u8>>,
    ) -> Result<(), Failure> {
        loop {
            let (rows, more) = self.next_page(&mut query, epoch).await?;
            self.check_admission(caller).await?;
            let authority = authority.clone();
            let frame = tokio::task::spawn_blocking(move || encode_page(&rows, &authority))
                .await
                .map_err(|_| Failure::Moved)?;
            let is_wanted = match frame {
                Some(frame) => frames.send(frame).await.is_ok(),
                None => true,
            };
            if !more || !is_wanted {
                return Ok(());
            }
        }
    }
}

fn encode_page(rows: &[Arc<Row>], authority: &Authority) -> Option<Vec<u8>> {
    let grant = authority.grants.get(&rows.first()?.id.table)?;
    let mut page = Vec::with_capacity(1 << 20);
    rows.iter().for_each(|row| LoadFrame::put_row(&mut page, &grant.show(row, true)));
    Some(LoadFrame::Page(page).encode())
}
