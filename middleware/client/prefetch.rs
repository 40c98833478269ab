//! Fetches rows before they are needed: the hot set first, then by in-demand priority, while they fit.
//!
//! The hot set is worked out here, because the transactions take about a tenth as many bytes as their rows, and
//! would have to cross the link before the first row. The station orders the rest: it knows weights and sizes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::http::blocking;
use super::replica::{Replica, hot_first, stored_bytes};
use super::{Client, Error, Result, Shared};
use crate::schema::message::{HotReply, PlanHeld, PlanReply, PlanRequest};
use crate::schema::{Key, Map, RowId, Set};

/// What a row is taken to add to the file, until some have been seen.
const GUESSED_ROW_BYTES: u64 = 400;
/// The bounds of a request.
const FIRST_ROWS: usize = 32;
const MOST_ROWS: usize = 256;
/// How many rows one step looks up, so that the app's own reads get in between.
const STEP_ROWS: usize = 1_000;
/// How often the hot set is worked out, as the rows show their real size.
const MAX_HOT_SETS: usize = 4;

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

impl Client {
    /// Fetches rows ahead of their use, behind the app's own reads, and returns how many. It stops short of
    /// the budget, and displaces at most about half of the rows that were held before, and none that it names.
    pub async fn prefetch(&self, what: Prefetch) -> Result<u64> {
        let shared = &*self.shared;
        shared.by(shared.deadline(), shared.online(true)).await?;
        let (transactions, budget, held) = match what {
            Prefetch::Transactions(transactions) => {
                let id = |(table, key): (String, Key)| RowId { table: table.into(), key };
                let named = transactions.into_iter().map(|rows| rows.into_iter().map(id).collect());
                (named.collect(), None, Vec::new())
            }
            Prefetch::Plan(json) => {
                let PlanRequest { transactions, budget, held } = blocking(move || parse(&json)).await?;
                (transactions, Some(budget), held)
            }
            Prefetch::History => {
                let history = shared.call(|replica| Ok(served(replica, replica.history()))).await?;
                (history, None, Vec::new())
            }
            Prefetch::HotSet => {
                let hot = shared.get_json::<HotReply>("/v1/hot").await?.hot;
                let hot = shared.call(|replica| Ok(served(replica, vec![hot]))).await?;
                let mut job = Job::begin(shared, hot.clone()).await?;
                job.fetch(hot.concat()).await?;
                return Ok(job.fetched);
            }
        };
        let mut job = Job::begin(shared, transactions).await?;
        job.leave_out(held).await?;
        job.fetch_hot(budget).await?;
        // Once a hot set has taken all but the last few rows of room, a plan is not worth its bytes.
        job.fetch_queue(if budget.is_none() && job.fetched > 0 { FIRST_ROWS } else { 1 }).await?;
        Ok(job.fetched)
    }
}

fn parse(json: &str) -> Result<PlanRequest> {
    serde_json::from_str(json.trim_start_matches('\u{feff}')).map_err(|error| {
        Error::Invalid(format!("the plan is not a body for POST /v1/plan ({error}); correct it"))
    })
}

/// The transactions without those rows that no longer fit the tables.
fn served(replica: &Replica, transactions: Vec<Vec<RowId>>) -> Vec<Vec<RowId>> {
    let resolved = |id: RowId| replica.resolve(&id.table, &id.key).ok();
    transactions.into_iter().map(|rows| rows.into_iter().filter_map(resolved).collect()).collect()
}

/// A row that has yet to be fetched.
#[derive(Clone, Copy)]
struct Lack {
    /// An earlier version is held, so the row needs no more room.
    is_held: bool,
    waited_ms: Option<u64>,
}

/// Sizes requests. Rows are of no use until their whole reply is in, and the app's own reads share the link
/// with it, so requests grow only while most of their time goes to the round trip.
struct Pace {
    rows: usize,
    quickest: Duration,
}

impl Pace {
    const FIRST: Pace = Pace { rows: FIRST_ROWS, quickest: Duration::MAX };

    /// After a request of the full size.
    fn adjust(&mut self, took: Duration) {
        let took = took.max(Duration::from_micros(1));
        self.quickest = self.quickest.min(took);
        let rows = self.rows as f64 * 2.0 * self.quickest.div_duration_f64(took);
        self.rows = (rows as usize).clamp(FIRST_ROWS, MOST_ROWS);
    }
}

struct Job<'a> {
    shared: &'a Shared,
    transactions: Arc<Vec<Vec<RowId>>>,
    lacking: Map<RowId, Lack>,
    /// Eviction passes over these for as long as they are kept here.
    _spared: Arc<Set<RowId>>,
    /// Evictable rows must go on having this many bytes, besides the new ones.
    kept_bytes: u64,
    pace: Pace,
    fetched: u64,
    new_rows: u64,
    new_bytes: u64,
}

impl Job<'_> {
    async fn begin(shared: &Shared, transactions: Vec<Vec<RowId>>) -> Result<Job<'_>> {
        let mut resolved = Vec::new();
        for some in transactions.concat().chunks(STEP_ROWS).map(<[RowId]>::to_vec) {
            let resolving = shared.call(move |replica| {
                some.iter().map(|id| replica.resolve(&id.table, &id.key)).collect::<Result<Vec<_>>>()
            });
            resolved.extend(resolving.await?);
        }
        let spared: Arc<Set<RowId>> = Arc::new(resolved.iter().cloned().collect());
        let (weak, mut resolved) = (Arc::downgrade(&spared), resolved.into_iter());
        let transactions = transactions.iter().map(|rows| resolved.by_ref().take(rows.len()).collect());
        let evictable = shared.call(|replica| {
            replica.spare(weak);
            Ok(replica.evictable_bytes())
        });
        let evictable_bytes = evictable.await?;
        let (mut lacking, mut named_bytes) = (Map::default(), 0);
        for some in Vec::from_iter(spared.iter().cloned()).chunks(STEP_ROWS).map(<[RowId]>::to_vec) {
            let looking = shared.call(move |replica| {
                let look =
                    |id| Ok((replica.view(&id)?.map(|view| view.trust), replica.age_and_bytes(&id), id));
                some.into_iter().map(look).collect::<Result<Vec<_>>>()
            });
            for (trust, held, id) in looking.await? {
                named_bytes += held.map_or(0, |(_, bytes)| bytes);
                if trust.is_none_or(|trust| !trust.settled) {
                    let waited_ms = held.map(|(age_ms, _)| age_ms);
                    lacking.insert(id, Lack { is_held: trust.is_some(), waited_ms });
                }
            }
        }
        Ok(Job {
            shared,
            transactions: Arc::new(transactions.collect()),
            lacking,
            kept_bytes: named_bytes.max(evictable_bytes / 2),
            _spared: spared,
            pace: Pace::FIRST,
            fetched: 0,
            new_rows: 0,
            new_bytes: 0,
        })
    }

    /// Takes a plan's word for what is held. Tags are left aside, since the replica has its own.
    async fn leave_out(&mut self, held: Vec<PlanHeld>) -> Result<()> {
        let resolving = self.shared.call(|replica| {
            let resolve = |row: PlanHeld| Ok((replica.resolve(&row.table, &row.key)?, row));
            held.into_iter().map(resolve).collect::<Result<Vec<_>>>()
        });
        for (id, row) in resolving.await? {
            if row.tag.is_none() && !row.doubted {
                self.lacking.remove(&id);
            } else if let Some(lack) = self.lacking.get_mut(&id) {
                lack.waited_ms = row.waited_ms.or(lack.waited_ms);
            }
        }
        Ok(())
    }

    /// About how many more rows the replica can take.
    async fn room_rows(&self) -> Result<usize> {
        let sizes = self.shared.call(|replica| Ok((replica.room_bytes()?, replica.evictable_bytes())));
        let (room_bytes, evictable_bytes) = sizes.await?;
        // Pages are not packed full, and indexes take their share.
        let row_bytes = (self.new_bytes * 3 / 2).checked_div(self.new_rows).unwrap_or(GUESSED_ROW_BYTES);
        let spare_bytes = evictable_bytes.saturating_sub(self.kept_bytes + self.new_bytes);
        Ok(((room_bytes + spare_bytes) / row_bytes.max(1)) as usize)
    }

    /// The lacking rows, each once, in the order of their first mention.
    fn lacking_in_order(&self) -> Vec<RowId> {
        let (mentions, mut listed) = (self.transactions.iter().flatten(), Set::default());
        mentions.filter(|id| self.lacking.contains_key(id) && listed.insert(*id)).cloned().collect()
    }

    /// With no `budget` of rows, the hot set is as large as the replica has room for.
    async fn fetch_hot(&mut self, budget: Option<usize>) -> Result<()> {
        for _ in 0..if budget.is_some() { 1 } else { MAX_HOT_SETS } {
            let held_rows = self.lacking.values().filter(|lack| lack.is_held).count();
            let budget = budget.unwrap_or(self.room_rows().await? + held_rows);
            let (transactions, lacking) = (self.transactions.clone(), self.lacking_in_order());
            let hot = blocking(move || Ok(hot_first(&transactions, &lacking, budget))).await?;
            if hot.is_empty() || !self.fetch(hot).await? {
                break;
            }
        }
        Ok(())
    }

    /// Fetches the other rows by in-demand priority, if there is room for `least_rows`.
    async fn fetch_queue(&mut self, least_rows: usize) -> Result<()> {
        let most = self.shared.schema().await?.limits.plan_rows.max(1);
        loop {
            let has_room = self.room_rows().await? >= least_rows.min(self.lacking.len());
            self.lacking.retain(|_, lack| has_room || lack.is_held);
            let mentions = self.transactions.iter().flatten().filter(|id| self.lacking.contains_key(id));
            let mentions: Vec<RowId> = mentions.take(most).cloned().collect();
            if mentions.is_empty() {
                return Ok(());
            }
            let held = Set::from_iter(&mentions).into_iter().filter_map(|id| {
                let (table, key, waited_ms) = (id.table.clone(), id.key.clone(), self.lacking[id].waited_ms?);
                Some(PlanHeld { table, key, tag: None, doubted: true, waited_ms: Some(waited_ms) })
            });
            let plan = PlanRequest { held: held.collect(), transactions: vec![mentions.clone()], budget: 0 };
            let PlanReply { queue, .. } = self.shared.post("/v1/plan", plan).await?;
            self.fetch(queue.into_iter().map(|row| RowId { table: row.table, key: row.key }).collect())
                .await?;
            mentions.iter().for_each(|id| _ = self.lacking.remove(id));
        }
    }

    /// Fetches those of these rows that are lacking, in order. False if some did not fit.
    async fn fetch(&mut self, ids: Vec<RowId>) -> Result<bool> {
        let most_rows = self.shared.schema().await?.limits.rows.max(1);
        let (mut ids, mut all_fit) = (ids.into_iter().peekable(), true);
        loop {
            let mut room_rows = if all_fit { self.room_rows().await? } else { 0 };
            let count = self.pace.rows.min(most_rows);
            let (mut request, mut new) = (Vec::new(), Set::default());
            while request.len() < count
                && let Some(id) = ids.peek()
            {
                let is_held = self.lacking.get(id).map(|lack| lack.is_held);
                if is_held == Some(false) && room_rows == 0 && !new.is_empty() {
                    // The room is an estimate, so look again once these have arrived.
                    break;
                }
                match is_held {
                    Some(false) if room_rows == 0 => all_fit = false,
                    Some(false) => {
                        room_rows -= 1;
                        new.insert(id.clone());
                        request.push(id.clone());
                    }
                    Some(true) => request.push(id.clone()),
                    None => {}
                }
                ids.next();
            }
            if request.is_empty() {
                return Ok(all_fit);
            }
            request.iter().for_each(|id| _ = self.lacking.remove(id));
            self.fetched += request.len() as u64;
            let (is_full, began) = (request.len() == count, Instant::now());
            let rows = self.shared.fetch_in_background(request).await?;
            if is_full {
                self.pace.adjust(began.elapsed());
            }
            let new_rows = rows.iter().filter(|row| new.contains(&row.id));
            self.new_bytes += new_rows.map(|row| stored_bytes(row) as u64).sum::<u64>();
            self.new_rows += new.len() as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_grow_on_a_distant_link_and_stay_small_on_a_thin_one() {
        let settled_rows = |round_trip_us: u64, row_us: u64| {
            let mut pace = Pace::FIRST;
            (0..10)
                .for_each(|_| pace.adjust(Duration::from_micros(round_trip_us + row_us * pace.rows as u64)));
            pace.rows
        };
        assert_eq!(settled_rows(300_000, 100), MOST_ROWS);
        assert!(settled_rows(10_000, 2_000) < 3 * FIRST_ROWS);
    }
}
