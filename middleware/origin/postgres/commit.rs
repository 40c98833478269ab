//! Decides commits in serializable transactions, and tries again when PostgreSQL cannot order one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Shared;
use super::connection::{Connection, Fault};
use super::deadline::LOCK_WAIT;
use super::footprint::Footprint;
use super::install::LOCK_CLASS;
use super::layout::Layout;
use super::transaction::{Open, Opening};
use super::{refusal, sql};
use crate::origin::authority::Authority;
use crate::origin::decision::{self, OutcomeKey, Rehearsal, Transaction};
use crate::origin::lock_time::MAX_OVERRUNS;
use crate::origin::{OriginError, Outcome, Rejection};
use crate::sabotage;
use crate::schema::Set;
use crate::schema::filter::Filter;
use crate::schema::message::{Commit, TransactionId, Write};
use crate::schema::tag::{hash_bytes, hash_key};

/// Each commit is a subtransaction, and more than 64 in a transaction slow down the whole server's snapshots.
const MAX_GROUP: usize = 24;
/// A call that has decided this many leaves the rest for the next.
const MAX_DECIDED: usize = 1_000;
const MAX_ATTEMPTS: u32 = 24;
/// From this attempt on, a transaction has the other stations' commits wait, so that it cannot starve.
const ALONE_FROM_ATTEMPT: u32 = 4;
const TURN_LOCK: i32 = 1;
/// The server's lock table is small and shared.
const MAX_ROW_LOCKS: usize = 32;

/// What a transaction is for.
#[derive(Clone)]
enum Purpose {
    /// To decide what needs no lock.
    Rehearse,
    Decide,
    /// To keep the rejection of its only commit.
    Reject(Rejection),
}

/// Commits for one transaction.
struct Group<'a> {
    commits: &'a [Arc<Commit>],
    authority: &'a Authority,
    purpose: Purpose,
    footprints: Vec<Footprint>,
    outcomes: Vec<OutcomeKey>,
}

/// The outcomes of a group's first commits and, if a rehearsal ended at the next, what to do about that one.
type Progress = (Vec<Outcome>, Option<Purpose>);

/// Why a transaction ended with nothing decided.
enum Setback {
    Fault(Fault),
    /// The commit after this many others ran out of time.
    Overran(usize),
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Setback {
        Setback::Fault(fault)
    }
}

impl<'a> Group<'a> {
    fn new(commits: &'a [Arc<Commit>], authority: &'a Authority, purpose: Purpose) -> Group<'a> {
        let most = if matches!(purpose, Purpose::Reject(_)) { 1 } else { MAX_GROUP };
        let commits = &commits[..commits.len().min(most)];
        let footprint = |commit: &Arc<Commit>| match purpose {
            Purpose::Rehearse => Footprint::of_reads(commit, authority),
            Purpose::Decide => Footprint::of(commit, authority),
            Purpose::Reject(_) => Footprint::default(),
        };
        let name = |id: TransactionId| {
            Some(OutcomeKey { sender: decision::sender(authority, &id.client), seq: id.seq.try_into().ok()? })
        };
        let outcomes: Set<OutcomeKey> =
            commits.iter().flat_map(|commit| decision::named(commit)).filter_map(name).collect();
        let (footprints, outcomes) =
            (commits.iter().map(footprint).collect(), outcomes.into_iter().collect());
        Group { commits, authority, purpose, footprints, outcomes }
    }

    fn first(&self, commits: usize) -> Group<'a> {
        Group::new(&self.commits[..commits], self.authority, self.purpose.clone())
    }

    fn rejecting(&self, rejection: Rejection) -> Group<'a> {
        Group::new(self.commits, self.authority, Purpose::Reject(rejection))
    }

    /// Commits of one sender, or to one row, take turns. That only saves retries: safety does not rest on it.
    fn opening(&self, alone: bool) -> Opening<'_> {
        let locking = !matches!(self.purpose, Purpose::Rehearse);
        let mut locks = String::new();
        if locking {
            let senders = self.outcomes.iter().map(|outcome| hash_bytes(&outcome.sender));
            let rows = self.footprints.iter().flat_map(|footprint| footprint.writes.iter().flatten());
            let rows = rows.map(|id| hash_bytes(id.table.as_bytes()) ^ hash_key(&id.key));
            let keys: BTreeSet<i32> = senders
                .collect::<Set<_>>()
                .into_iter()
                .chain(rows)
                .take(MAX_ROW_LOCKS)
                .map(|hash| hash as i32 | 2)
                .collect();
            locks = format!(
                "SELECT pg_advisory_lock{}({LOCK_CLASS}, {TURN_LOCK})",
                if alone { "" } else { "_shared" }
            );
            locks.extend(keys.iter().map(|key| format!(", pg_advisory_lock({LOCK_CLASS}, {key})")));
            locks.push(';');
        }
        Opening {
            locks,
            tables: self.tables(),
            outcomes: &self.outcomes,
            locking,
            grouped: self.commits.len() > 1,
        }
    }

    /// The tables that the commits name, and those that their rules and subqueries read.
    fn tables(&self) -> Vec<Arc<str>> {
        let (mut named, mut tables) = (Set::default(), BTreeSet::new());
        for commit in self.commits {
            named.extend(
                commit.reads.iter().map(|read| &*read.table).chain(commit.writes.iter().map(Write::table)),
            );
            named.extend(commit.held.iter().flat_map(|held| &held.rows).map(|row| &*row.table));
            let queries = commit.selections.iter().flat_map(|read| self.authority.query(&read.selection));
            tables.extend(queries.flat_map(|query| sql::tables(&query)));
        }
        for grant in named.into_iter().flat_map(|table| self.authority.grant(table)) {
            let rules = [&grant.read, &grant.insert, &grant.update, &grant.delete];
            tables.extend(rules.into_iter().flat_map(Filter::tables).chain([grant.table.name.clone()]));
        }
        tables.into_iter().collect()
    }
}

impl Shared {
    pub async fn commit(
        &self,
        commits: &[Arc<Commit>],
        authority: &Authority,
    ) -> Result<Vec<Outcome>, OriginError> {
        let layout = self.layout.read().clone();
        if layout.catalog.version() != authority.catalog.version() {
            return Err(OriginError::SchemaMoved);
        }
        let (mut outcomes, mut next, began) = (Vec::new(), None, Instant::now());
        while outcomes.len() < commits.len().min(MAX_DECIDED)
            && (outcomes.is_empty() || began.elapsed() < self.lock_time.bound())
        {
            let rest = &commits[outcomes.len()..];
            let is_rehearsed = decision::is_worth_rehearsing(&rest[0], authority);
            let purpose =
                next.take().unwrap_or(if is_rehearsed { Purpose::Rehearse } else { Purpose::Decide });
            let (pool, _share) = match purpose {
                Purpose::Rehearse => (&self.readers, None),
                _ => (&self.writers, self.shares.take(authority.user.as_deref()).await),
            };
            let group = Group::new(rest, authority, purpose);
            match pool.with(async |connection| self.persist(connection, &layout, group).await).await {
                Ok((decided, then)) => {
                    outcomes.extend(decided);
                    next = then;
                }
                Err(fault) if outcomes.is_empty() => return Err(fault.into()),
                Err(_) => break,
            }
        }
        let slack = (self.options.max_outcomes / 8).clamp(1, 10_000);
        if self.untrimmed.fetch_add(outcomes.len() as u64, Ordering::Relaxed) + outcomes.len() as u64 >= slack
        {
            self.untrimmed.store(0, Ordering::Relaxed);
            self.trim_due.notify_one();
        }
        Ok(outcomes)
    }

    /// Decides the group or, if it cannot be committed as one, its first commits.
    async fn persist(
        &self,
        connection: &Connection,
        layout: &Layout,
        mut group: Group<'_>,
    ) -> Result<Progress, Fault> {
        let (mut attempt, mut overruns, began) = (1, 0, Instant::now());
        loop {
            let setback = match self.transact(connection, layout, &group, attempt >= ALONE_FROM_ATTEMPT).await
            {
                Ok(progress) => return Ok(progress),
                Err(Setback::Fault(lost @ Fault::Lost(_))) => return Err(lost),
                Err(setback) => setback,
            };
            connection
                .run("ROLLBACK; SELECT pg_advisory_unlock_all()")
                .await
                .map_err(|fault| Fault::Lost(fault.to_string()))?;
            let is_rejecting = matches!(group.purpose, Purpose::Reject(_));
            let fault = match setback {
                Setback::Fault(fault) => fault,
                Setback::Overran(0) if is_rejecting => {
                    return Err(Fault::Lost("it is too slow to keep an outcome".into()));
                }
                Setback::Overran(before) => {
                    overruns += u32::from(before == 0);
                    let is_at_fault = overruns == MAX_OVERRUNS;
                    group = if is_at_fault {
                        group.rejecting(self.lock_time.rejection())
                    } else {
                        group.first(before.max(1))
                    };
                    continue;
                }
            };
            let twin_was_first =
                matches!(&fault, Fault::Database(error) if error.schema() == Some(&layout.state));
            if ["40001", "40P01"].contains(&fault.code()) || twin_was_first {
                if attempt == MAX_ATTEMPTS {
                    return Err(fault);
                } else if attempt >= ALONE_FROM_ATTEMPT {
                    group = group.first(1);
                    let most_ms = u64::from(attempt - ALONE_FROM_ATTEMPT) * 4;
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..=most_ms))).await;
                }
                attempt += 1;
            } else if group.commits.len() > 1 {
                group = group.first(1);
            } else if let Some(refusal) =
                refusal::of(&fault).filter(|_| !is_rejecting && refusal::ended_transaction(&fault))
            {
                group = group.rejecting(refusal.problem(group.authority).into());
            } else if fault.code() != "55P03" || began.elapsed() >= LOCK_WAIT {
                return Err(fault);
            }
        }
    }

    async fn transact(
        &self,
        connection: &Connection,
        layout: &Layout,
        group: &Group<'_>,
        alone: bool,
    ) -> Result<Progress, Setback> {
        let (opening, authority) = (group.opening(alone), group.authority);
        // The server ends a statement only once the deadline has passed.
        let blame = |before: usize, fault: Fault| match fault.code() {
            "57014" if opening.locking => Setback::Overran(before),
            _ => Setback::Fault(fault),
        };
        let beginning = Open::begin(self, connection, layout, &opening, &group.footprints[0]);
        let mut open = beginning.await.map_err(|fault| blame(0, fault))?;
        let (mut results, mut next) = (Vec::with_capacity(group.commits.len()), None);
        for (commit, footprint) in group.commits.iter().zip(&group.footprints) {
            let filter_time = self.lock_time.filter_time(commit, self.options.filter_time);
            open.turn_to(footprint, results.len() + 1 < group.commits.len(), filter_time);
            let ruling = match &group.purpose {
                Purpose::Decide => decision::decide(&mut open, commit, authority, None).await,
                Purpose::Reject(rejection) => {
                    decision::decide(&mut open, commit, authority, Some(rejection)).await
                }
                Purpose::Rehearse => match decision::rehearse(&mut open, commit, authority).await? {
                    Rehearsal::Decided(ruling) => Ok(ruling),
                    Rehearsal::NeedsLock(rejection) => {
                        next = Some(rejection.map_or(Purpose::Decide, Purpose::Reject));
                        break;
                    }
                },
            };
            if open.is_overdue() && !matches!(ruling, Err(Fault::Lost(_))) {
                return Err(Setback::Overran(results.len()));
            }
            results.push(ruling?);
            if !open.takes_more() {
                break;
            }
        }
        sabotage::crash_point("before-origin-commit");
        let (horizon, flushed) =
            open.commit().await.map_err(|fault| blame(results.len().saturating_sub(1), fault))?;
        sabotage::crash_point("after-origin-commit");
        let position =
            if flushed { self.demand.cover_flushed(&horizon) } else { self.demand.cover(&horizon) };
        Ok((results.into_iter().map(|result| Outcome { position, result }).collect(), next))
    }
}
