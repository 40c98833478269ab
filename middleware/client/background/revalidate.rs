//! After a gap: learns which held rows changed, and reads the most wanted of them again.

use std::collections::VecDeque;

use super::chores::{Chore, Lasting};
use crate::client::replica::{Doubted, stored_bytes};
use crate::client::shared::{MAX_ROUNDS, applied, unsteady};
use crate::client::{Mode, Result, Shared};
use crate::schema::RowId;
use crate::schema::message::SyncReply;

/// Small, so that the hottest rows arrive first and the app's own reads can get in between.
const REFRESH_ROWS: usize = 100;
const ALLOWANCE_LASTS_MS: u64 = 60_000;

/// What has been spent on refreshing. Each return brings a new allowance, and so does each minute.
#[derive(Default)]
pub struct Allowance {
    term: u32,
    since_ms: u64,
    spent_bytes: u64,
}

pub async fn revalidate_rows(shared: &Shared) -> Result<Lasting> {
    // Pins go first: replies would wait for them anyway, and their rows need no revalidation.
    let _ = shared.have_done(Chore::CatchUpPins).await;
    if shared.mode == Mode::Push && shared.signal(|signals| !signals.replica.streaming) {
        return Ok(false);
    }
    for _ in 0..MAX_ROUNDS {
        let Some(ids) = shared.worker.call(|replica| replica.rows_to_revalidate()).await? else {
            return Ok(true);
        };
        if let Some((doubted, lasting)) = sync_rows(shared, ids).await? {
            return refresh(shared, doubted).await.map(|()| lasting);
        }
    }
    Err(unsteady())
}

/// Returns the rows that a read must settle, or `None` if the schema or the history changed meanwhile.
async fn sync_rows(shared: &Shared, ids: Vec<RowId>) -> Result<Option<(Vec<Doubted>, Lasting)>> {
    let most = shared.schema().await?.limits.rows.max(1);
    let mut parts: VecDeque<(Vec<RowId>, bool)> =
        ids.chunks(most).map(|part| (part.to_vec(), false)).collect();
    if parts.is_empty() {
        parts.push_back((ids, false));
    }
    let (mut doubted, mut lasting) = (Vec::new(), true);
    while let Some((ids, with_tags)) = parts.pop_front() {
        let (asked, request) =
            shared.worker.call(move |replica| replica.ask_to_revalidate(&ids, with_tags)).await?;
        let reply: SyncReply = shared.post("/v1/sync", request).await?;
        shared.line_up(&asked.ticket, &reply.basis, applied).await?;
        let Some(outcome) = shared.worker.call(|replica| replica.revalidate(asked, reply)).await? else {
            return Ok(None);
        };
        parts.extend((!with_tags && !outcome.need_tags.is_empty()).then_some((outcome.need_tags, true)));
        doubted.extend(outcome.doubted);
        lasting &= outcome.leased;
    }
    Ok(Some((doubted, lasting)))
}

async fn refresh(shared: &Shared, doubted: Vec<Doubted>) -> Result<()> {
    let (term, now_ms) = (shared.signal(|signals| signals.replica.term), shared.clock.now_ms());
    let left_bytes = {
        let mut allowance = shared.queues.allowance.lock();
        if allowance.term != term || now_ms > allowance.since_ms + ALLOWANCE_LASTS_MS {
            *allowance = Allowance { term, since_ms: now_ms, spent_bytes: 0 };
        }
        shared.refresh_bytes.saturating_sub(allowance.spent_bytes)
    };
    if doubted.is_empty() {
        return Ok(());
    }
    let chosen = shared.worker.run(move |replica| replica.rows_to_refresh(&doubted, left_bytes)).await?;
    for ids in chosen.chunks(REFRESH_ROWS.min(shared.schema().await?.limits.rows).max(1)) {
        let rows = shared.fetch_in_background(ids.to_vec()).await?;
        shared.queues.allowance.lock().spent_bytes +=
            rows.iter().map(|row| stored_bytes(row) as u64).sum::<u64>();
    }
    Ok(())
}
