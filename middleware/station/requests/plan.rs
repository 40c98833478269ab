//! Which rows to send first.

use std::cmp::Ordering;
use std::sync::Arc;

use rusqlite::types::ValueRef;

use super::bounds;
use super::read::Asked;
use crate::origin::authority::Authority;
use crate::policy::hot_set;
use crate::policy::lifetime::RowStatistics;
use crate::policy::priority::{Demand, in_demand};
use crate::schema::message::{PlanReply, PlanRequest, QueuedRow};
use crate::schema::{Map, Problem, RowId, Value};
use crate::station::caller::Caller;
use crate::station::core::{Core, Failure};
use crate::station::state::State;

/// For a row that the client has only just come to want.
const FIRST_WAIT_MS: u64 = 1_000;
/// For a row that is not in memory, or whose size a rule keeps secret.
const TYPICAL_ROW_BYTES: usize = 400;

/// Transactions over rows numbered in key order, which is how the hot set breaks ties.
pub struct Numbered {
    pub rows: Vec<RowId>,
    pub transactions: Vec<Vec<u32>>,
}

impl Numbered {
    pub fn new(transactions: Vec<Vec<RowId>>) -> Numbered {
        let mut numbers: Map<&RowId, u32> = transactions.iter().flatten().map(|id| (id, 0)).collect();
        let mut rows: Vec<RowId> = numbers.keys().copied().cloned().collect();
        rows.sort_unstable_by(in_key_order);
        (0..).zip(&rows).for_each(|(number, id)| _ = numbers.get_mut(id).map(|slot| *slot = number));
        let numbered = |ids: &Vec<RowId>| ids.iter().filter_map(|id| numbers.get(id).copied()).collect();
        Numbered { transactions: transactions.iter().map(numbered).collect(), rows }
    }
}

fn in_key_order(left: &RowId, right: &RowId) -> Ordering {
    fn rank(value: &Value) -> (u8, i64, &[u8]) {
        match value.as_sqlite() {
            ValueRef::Null => (0, 0, &[]),
            ValueRef::Integer(integer) => (1, integer, &[]),
            ValueRef::Real(real) => (2, real.to_bits() as i64, &[]),
            ValueRef::Text(bytes) => (3, 0, bytes),
            ValueRef::Blob(bytes) => (4, 0, bytes),
        }
    }
    left.table.cmp(&right.table).then_with(|| left.key.iter().map(rank).cmp(right.key.iter().map(rank)))
}

impl Core {
    pub async fn plan(
        self: &Arc<Core>,
        caller: &Caller,
        request: &Arc<PlanRequest>,
    ) -> Result<PlanReply, Failure> {
        bounds::plan(request, &self.config.limits)?;
        let mut gather = self.gather(caller);
        let authority = gather.authority.clone();
        let (mut valid, mut waited_ms, mut tagged) = (Vec::new(), Map::default(), Vec::new());
        for held in &request.held {
            let asked = Asked { held: held.tag, ..Asked::new(&authority, &held.table, &held.key)? };
            waited_ms.extend(held.waited_ms.map(|waited_ms| (asked.id.clone(), waited_ms)));
            match held.tag {
                Some(_) => tagged.push(asked),
                None if !held.doubted => valid.push(asked.id),
                None => {}
            }
        }
        let current =
            self.answer_or_fall_back(&mut gather, |state, gather| state.look_up(gather, &tagged)).await?;
        valid.extend(
            tagged
                .into_iter()
                .zip(current)
                .filter(|(asked, row)| asked.held == Some(row.1.shown.tag))
                .map(|(asked, _)| asked.id),
        );

        let (core, request) = (self.clone(), request.clone());
        let plan = move || core.make_plan(&authority, &request, &valid, &waited_ms);
        Ok(tokio::task::spawn_blocking(plan).await.map_err(|_| Failure::Moved)??)
    }

    fn make_plan(
        &self,
        authority: &Authority,
        request: &PlanRequest,
        valid: &[RowId],
        waited_ms: &Map<RowId, u64>,
    ) -> Result<PlanReply, Problem> {
        let named = |ids: &Vec<RowId>| {
            ids.iter().map(|id| Ok(Asked::new(authority, &id.table, &id.key)?.id)).collect()
        };
        let Numbered { rows, transactions } =
            Numbered::new(request.transactions.iter().map(named).collect::<Result<_, Problem>>()?);
        let mut settled = vec![false; rows.len()];
        valid
            .iter()
            .filter_map(|id| rows.binary_search_by(|row| in_key_order(row, id)).ok())
            .for_each(|row| settled[row] = true);
        let plan = hot_set::plan(&transactions, &settled, request.budget);
        plan.rows.iter().for_each(|row| settled[*row as usize] = true);

        let mut accesses = vec![0; rows.len()];
        transactions.iter().flatten().for_each(|row| accesses[*row as usize] += 1);
        let (total_accesses, now_ms) = (accesses.iter().sum(), self.clock.now_ms());
        let rest: Vec<usize> = (0..rows.len()).filter(|row| !settled[*row]).collect();
        let mut queue = Vec::with_capacity(rest.len());
        for some in rest.chunks(1_000) {
            let state = self.state.lock();
            for (id, accesses) in some.iter().map(|row| (&rows[*row], accesses[*row])) {
                let (weight, lifetime_ms, bytes) = state.worth(authority, id, now_ms);
                let waited_ms = waited_ms.get(id).copied().unwrap_or(FIRST_WAIT_MS);
                let rows = rows.len() as u64;
                let priority = in_demand(Demand {
                    weight,
                    accesses,
                    total_accesses,
                    rows,
                    waited_ms,
                    lifetime_ms,
                    bytes,
                });
                queue.push(QueuedRow { table: id.table.clone(), key: id.key.clone(), priority });
            }
        }
        queue.sort_by(|left, right| right.priority.total_cmp(&left.priority));
        Ok(PlanReply {
            hot: plan.rows.iter().map(|row| rows[*row as usize].clone()).collect(),
            completed: plan.completed,
            queue,
        })
    }
}

impl State {
    /// A row's weight, lifetime and size. Under a rule they are its table's, so that priorities give nothing away.
    fn worth(&self, authority: &Authority, id: &RowId, now_ms: u64) -> (f64, u64, u64) {
        let grant = authority.grants.get(&id.table);
        let is_open =
            grant.is_some_and(|grant| grant.read.as_constant() == Some(true) && !grant.hides_columns());
        let statistics = if is_open { self.statistics.get(id) } else { RowStatistics::default() };
        let bytes =
            self.cached(id).filter(|_| is_open).map_or(TYPICAL_ROW_BYTES, |version| version.row.bytes());
        let weight = self.rules.policy(&id.table).map_or(1.0, |policy| policy.weight);
        (weight, self.predict(&id.table, &statistics, now_ms).ms, bytes as u64)
    }
}
