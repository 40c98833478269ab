//! Fetches rows before they are needed: the hot set first, then by in-demand priority, while they fit.

use super::replica::{Replica, stored_bytes};
use super::{Client, Error, Result};
use crate::schema::message::{HotReply, PlanHeld, PlanReply, PlanRequest};
use crate::schema::{Key, RowId, Set};

/// What a row is taken to add to the file, until some have been seen.
const GUESSED_ROW_BYTES: u64 = 400;
/// Requests grow from the first size to the second, so that the hottest rows arrive early.
const FIRST_ROWS: usize = 16;
const MOST_ROWS: usize = 256;

/// Which rows to fetch ahead.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prefetch {
    /// Those of transactions that the app expects: for each, the table and key of every row that it reads.
    Transactions(Vec<Vec<(String, Key)>>),
    /// The same, as the JSON body of `POST /v1/plan`.
    Plan(String),
    /// The cell's hot set, to warm a new device.
    HotSet,
    /// What this device has used lately, to hoard before going offline.
    History,
}

/// The bytes that prefetched rows may take from older ones, on top of the budget's free room.
fn spare_bytes(replica: &Replica) -> u64 {
    replica.evictable_bytes() / 2
}

fn plan_for(replica: &mut Replica, what: Prefetch) -> Result<Option<PlanRequest>> {
    let budget = ((replica.room_bytes()? + spare_bytes(replica)) / GUESSED_ROW_BYTES) as usize;
    let plan = |transactions| PlanRequest { transactions, budget, held: Vec::new() };
    let mut plan = match what {
        Prefetch::HotSet => return Ok(None),
        Prefetch::Plan(json) => {
            serde_json::from_str(json.trim_start_matches('\u{feff}')).map_err(|error| {
                Error::Invalid(format!("the plan is not a body for POST /v1/plan ({error}); correct it"))
            })?
        }
        Prefetch::Transactions(transactions) => {
            let id = |(table, key): (String, Key)| RowId { table: table.into(), key };
            plan(transactions.into_iter().map(|rows| rows.into_iter().map(id).collect()).collect())
        }
        Prefetch::History => {
            let mut history = replica.history();
            history.iter_mut().for_each(|rows| rows.retain(|id| replica.resolve(&id.table, &id.key).is_ok()));
            plan(history)
        }
    };
    let mut distinct = Set::default();
    for id in plan.transactions.iter_mut().flatten() {
        *id = replica.resolve(&id.table, &id.key)?;
        if distinct.insert(id.clone())
            && let Some(view) = replica.view(id)?
        {
            let (table, key, doubted) = (id.table.clone(), id.key.clone(), !view.trust.settled);
            plan.held.push(PlanHeld { table, key, tag: None, doubted, waited_ms: None });
        }
    }
    plan.budget = plan.budget.min(distinct.len());
    Ok(Some(plan))
}

impl Client {
    /// Fetches rows ahead of their use, behind the app's own reads, and returns how many. It stops short
    /// of the budget, and displaces at most half of the rows that were held before.
    pub async fn prefetch(&self, what: Prefetch) -> Result<u64> {
        let shared = &self.shared;
        let most_rows = shared.schema().await?.limits.rows.clamp(1, MOST_ROWS);
        shared.by(shared.deadline(), shared.online(true)).await?;
        let ids: Vec<RowId> = match shared.call(|replica| plan_for(replica, what)).await? {
            None => shared.get_json::<HotReply>("/v1/hot").await?.hot,
            Some(plan) => {
                let PlanReply { hot, queue, .. } = shared.post("/v1/plan", plan).await?;
                hot.into_iter()
                    .chain(queue.into_iter().map(|row| RowId { table: row.table, key: row.key }))
                    .collect()
            }
        };
        let needing = shared.call(move |replica| {
            let mut needed = Vec::new();
            for id in ids {
                if let Ok(id) = replica.resolve(&id.table, &id.key)
                    && replica.view(&id)?.is_none_or(|view| !view.trust.settled)
                {
                    needed.push(id);
                }
            }
            Ok((needed, spare_bytes(replica), replica.evictions()))
        });
        let (needed, spare_bytes, evictions_before) = needing.await?;
        let (mut fetched, mut fetched_bytes) = (0, 0);
        while fetched < needed.len() {
            // Pages are not packed full, and indexes take their share.
            let row_bytes =
                (fetched_bytes * 3 / 2u64).checked_div(fetched as u64).unwrap_or(GUESSED_ROW_BYTES).max(1);
            let (room_bytes, evictions) =
                shared.call(|replica| Ok((replica.room_bytes()?, replica.evictions()))).await?;
            let left_bytes =
                room_bytes + spare_bytes.saturating_sub((evictions - evictions_before) * row_bytes);
            let count = fetched
                .max(FIRST_ROWS)
                .min(most_rows)
                .min((left_bytes / row_bytes) as usize)
                .min(needed.len() - fetched);
            if count == 0 {
                break;
            }
            let rows = shared.fetch_in_background(needed[fetched..fetched + count].to_vec()).await?;
            fetched_bytes += rows.iter().map(|row| stored_bytes(row) as u64).sum::<u64>();
            fetched += count;
        }
        Ok(fetched as u64)
    }
}
