//! Finds out which held rows changed during a gap, without moving an unchanged value.

use super::held::{Held, Validity};
use super::install::Arrival;
use super::recent::Subject;
use super::{Replica, Ticket};
use crate::client::{Error, Result};
use crate::policy::hot_set;
use crate::policy::priority::{Demand, in_demand};
use crate::schema::codec::Packed;
use crate::schema::message::{HeldRows, SyncReply, SyncRequest};
use crate::schema::{Freshness, Map, Position, RowId, Set};

/// A sync of held rows that is on its way: for each group, its rows and their revisions when they were sent.
pub struct Revalidation {
    pub ticket: Ticket,
    groups: Vec<Vec<(RowId, u32)>>,
}

/// A row that a read must settle.
pub struct Doubted {
    id: RowId,
    weight: f64,
}

#[derive(Default)]
pub struct Revalidated {
    /// The station could not tell from the position.
    pub need_tags: Vec<RowId>,
    pub doubted: Vec<Doubted>,
    /// Whether the others have leases now.
    pub leased: bool,
}

impl Replica {
    /// The held rows that nothing keeps current, sorted so that their keys pack well. `None` if no sync is needed.
    pub fn rows_to_revalidate(&self) -> Result<Option<Vec<RowId>>> {
        let (now_ms, mut ids) = (self.now_ms(), Vec::new());
        for table in self.state.mirrors.keys() {
            let mut unleased =
                self.state.held.ids_where(table, |_, held| !self.is_leased(&held.validity, now_ms));
            unleased.sort_by_key(|id| id.key.first().and_then(|part| part.as_i64()));
            for id in unleased {
                if !self.state.pins.holding(table, &self.memberships(&id)?).any(|pin| pin.live) {
                    ids.push(id);
                }
            }
        }
        // Only a request can tell whether a station that is behind is slow, or has another history.
        Ok((!ids.is_empty() || (self.running_term().is_some() && !self.is_level())).then_some(ids))
    }

    pub fn ask_to_revalidate(
        &mut self,
        ids: &[RowId],
        with_tags: bool,
    ) -> Result<(Revalidation, SyncRequest)> {
        let position_of = |replica: &Replica, id: &RowId| {
            let held = replica.state.held.get(id).filter(|held| held.present && !with_tags)?;
            replica.leased_to(&held.validity)
        };
        let mut counts: Map<Position, usize> = Map::default();
        ids.iter()
            .filter_map(|id| position_of(self, id))
            .for_each(|position| *counts.entry(position).or_default() += 1);
        let since = counts.into_iter().max_by_key(|(_, count)| *count).map(|(position, _)| position);
        let (mut held, mut groups) = (Vec::new(), Vec::new());
        for in_table in ids.chunk_by(|left, right| left.table == right.table) {
            let known =
                in_table.iter().filter_map(|id| Some((id.clone(), self.state.held.get(id)?.revision)));
            let (untagged, tagged): (Vec<_>, Vec<_>) =
                known.partition(|(id, _)| since.is_some() && position_of(self, id) == since);
            for (group, is_tagged) in
                [(untagged, false), (tagged, true)].into_iter().filter(|(group, _)| !group.is_empty())
            {
                let mut hashes = Vec::new();
                for (id, _) in group.iter().filter(|_| is_tagged) {
                    hashes.push(self.base(id)?.map_or(0, |row| row.tag().hash));
                }
                held.push(HeldRows {
                    table: group[0].0.table.clone(),
                    keys: Packed::from_keys(group.iter().map(|(id, _)| &id.key)),
                    tags: is_tagged.then(|| Packed::from_hashes(hashes)),
                });
                groups.push(group);
            }
        }
        let ticket = self.ticket();
        let request =
            SyncRequest { standing: ticket.standing.clone(), since, held, ..SyncRequest::default() };
        Ok((Revalidation { ticket, groups }, request))
    }

    /// `None` means that it must be asked again.
    pub fn revalidate(&mut self, asked: Revalidation, reply: SyncReply) -> Result<Option<Revalidated>> {
        if !self.admit(&asked.ticket, &reply.basis)? {
            return Ok(None);
        }
        if reply.held.len() != asked.groups.len() {
            return Err(Error::Unavailable(
                "the station answered for other rows; check for a proxy that caches".into(),
            ));
        }
        let place = self.place(&asked.ticket, &reply.basis)?;
        let mut outcome = Revalidated { leased: place.event.is_some(), ..Revalidated::default() };
        for (group, verdict) in asked.groups.into_iter().zip(reply.held) {
            let [changed, absent, unleased] =
                [verdict.changed, verdict.absent, verdict.unleased].map(Set::from_iter);
            for (index, (id, revision)) in (0u32..).zip(group) {
                let Some(held) = self.state.held.get(&id).filter(|held| held.revision == revision) else {
                    continue;
                };
                let old = held.validity;
                if verdict.need_tags {
                    outcome.need_tags.push(id);
                } else if absent.contains(&index) {
                    self.install(
                        Arrival::bare(self.mirror(&id.table)?.absent(&id.key), old.lifetime_ms),
                        place,
                    )?;
                } else if changed.contains(&index) || unleased.contains(&index) {
                    self.end_lease(&id, changed.contains(&index));
                    outcome.doubted.push(Doubted { id, weight: verdict.weight.unwrap_or(1.0) });
                } else if self.state.recent.mark(&Subject::Row(id.clone())).changed <= place.position.seq {
                    let lease_ms = if self.lease_was_ended(&id, place) { None } else { Some(reply.lease_ms) };
                    let place =
                        super::recent::Place { event: place.event.filter(|_| lease_ms.is_some()), ..place };
                    let renewed = self.validity(&id.table, Freshness::Fresh, lease_ms.unwrap_or(0), place);
                    let lifetime_ms = if old.absolute { 0 } else { old.lifetime_ms };
                    self.state.held.update(&id, |held| {
                        held.validity = Validity { lifetime_ms, seq: renewed.seq.max(old.seq), ..renewed };
                        (held.via, held.watched) = (0, false);
                    });
                }
            }
        }
        Ok(Some(outcome))
    }

    /// As many doubted rows as the allowance pays for: first those that complete the most of the device's
    /// recent transactions, then the rest by in-demand priority.
    pub fn rows_to_refresh(&self, doubted: &[Doubted], allowance_bytes: u64) -> Vec<RowId> {
        let rows: Vec<_> =
            doubted.iter().filter_map(|row| Some((row, self.state.held.get(&row.id)?))).collect();
        let total_accesses = rows.iter().map(|(_, held)| u64::from(held.usage.accesses)).sum();
        let total_bytes: u64 = rows.iter().map(|(_, held)| held.bytes as u64).sum();
        let (count, now_ms) = (rows.len() as u64, self.now_ms());
        let priority = |row: &Doubted, held: &Held| {
            in_demand(Demand {
                weight: row.weight,
                accesses: held.usage.accesses.into(),
                total_accesses,
                rows: count,
                waited_ms: now_ms.saturating_sub(held.validity.from_ms),
                lifetime_ms: held.validity.lifetime_ms,
                bytes: held.bytes as u64,
            })
        };
        let mut queue: Vec<_> = rows.iter().map(|(row, held)| (priority(row, held), &row.id)).collect();
        queue.sort_by(|left, right| right.0.total_cmp(&left.0));
        let queue: Vec<RowId> = queue.into_iter().map(|(_, id)| id.clone()).collect();

        // A row that is used alone completes nothing but its own read, which its priority already counts.
        let mut transactions = self.history();
        transactions.retain(|rows| rows.len() > 1);
        let affordable = u128::from(count) * u128::from(allowance_bytes) / u128::from(total_bytes.max(1));
        let hot = hot_first(&transactions, &queue, affordable.min(count.into()) as usize);
        let (mut left_bytes, mut chosen) = (allowance_bytes, Set::default());
        let is_paid_for = |id: &RowId| {
            let bytes = self.state.held.get(id).map_or(0, |held| held.bytes as u64);
            let goes = bytes <= left_bytes && chosen.insert(id.clone());
            left_bytes -= if goes { bytes } else { 0 };
            goes
        };
        hot.into_iter().chain(queue).filter(is_paid_for).collect()
    }
}

/// Of the `missing` rows, at most `budget` that complete the most transactions. Ties go to the earlier.
pub fn hot_first(transactions: &[Vec<RowId>], missing: &[RowId], budget: usize) -> Vec<RowId> {
    let numbers: Map<&RowId, u32> = missing.iter().zip(0..).collect();
    let needs =
        |rows: &Vec<RowId>| rows.iter().filter_map(|id| numbers.get(id).copied()).collect::<Vec<u32>>();
    let transactions: Vec<Vec<u32>> =
        transactions.iter().map(needs).filter(|rows| !rows.is_empty()).collect();
    let hot = hot_set::plan(&transactions, &vec![false; missing.len()], budget);
    hot.rows.into_iter().map(|number| missing[number as usize].clone()).collect()
}
