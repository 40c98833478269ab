//! Decides commits in serializable transactions, and tries again when PostgreSQL cannot order one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Shared;
use super::connection::{Connection, Fault};
use super::install::LOCK_CLASS;
use super::layout::Layout;
use super::outcomes::Name;
use super::transaction::{Footprint, Open, Opening};
use super::{refusal, sql};
use crate::origin::authority::Authority;
use crate::origin::decision::{self, Refusal};
use crate::origin::{OriginError, Outcome};
use crate::sabotage;
use crate::schema::filter::Filter;
use crate::schema::message::{Commit, TransactionId, Write};
use crate::schema::tag::{hash_bytes, hash_key};
use crate::schema::value::Operand;
use crate::schema::{RowId, Set, Value};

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

/// Commits for one transaction.
struct Group<'a> {
    commits: &'a [Arc<Commit>],
    authority: &'a Authority,
    footprints: Vec<Footprint>,
    outcomes: Vec<Name>,
    /// The refusal with which the group's only commit ended a transaction.
    refusal: Option<Refusal>,
}

impl<'a> Group<'a> {
    fn new(commits: &'a [Arc<Commit>], authority: &'a Authority) -> Group<'a> {
        let footprints = commits.iter().map(|commit| footprint(commit, authority)).collect();
        let name =
            |id: TransactionId| Some((decision::sender(authority, &id.client), i64::try_from(id.seq).ok()?));
        let outcomes: Set<Name> =
            commits.iter().flat_map(|commit| decision::named(commit)).filter_map(name).collect();
        Group { commits, authority, footprints, outcomes: outcomes.into_iter().collect(), refusal: None }
    }

    /// Commits of one sender, or to one row, take turns. That only saves retries: safety does not rest on it.
    fn opening(&self, alone: bool) -> Opening<'_> {
        let locking = self.commits.iter().any(|commit| !commit.writes.is_empty());
        let mut locks = String::new();
        if locking {
            let senders = self.outcomes.iter().map(|(sender, _)| hash_bytes(sender));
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

fn footprint(commit: &Commit, authority: &Authority) -> Footprint {
    let id = |table: &str, key: &[Operand]| -> Option<RowId> {
        let value =
            |operand: &Operand| if let Operand::Value(value) = operand { Some(value.clone()) } else { None };
        authority
            .grant(table)
            .ok()?
            .table
            .row_id(&key.iter().map(value).collect::<Option<Vec<Value>>>()?)
            .ok()
    };
    let written = |write: &Write| match write {
        Write::Update { table, key, .. } | Write::Delete { table, key, .. } => id(table, key),
        Write::Insert { .. } => None,
    };
    Footprint {
        reads: commit.reads.iter().filter_map(|read| id(&read.table, &read.key)).collect(),
        writes: commit.writes.iter().map(written).collect(),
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
        let mut outcomes = Vec::new();
        while outcomes.len() < commits.len().min(MAX_DECIDED) {
            let rest = &commits[outcomes.len()..];
            let group = Group::new(&rest[..rest.len().min(MAX_GROUP)], authority);
            match self.writers.with(async |connection| self.persist(connection, &layout, group).await).await {
                Ok(decided) => outcomes.extend(decided),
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

    /// Decides the group or, if it cannot be committed as one, its first commit.
    async fn persist(
        &self,
        connection: &Connection,
        layout: &Layout,
        mut group: Group<'_>,
    ) -> Result<Vec<Outcome>, Fault> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            let fault = match self.transact(connection, layout, &group, attempt >= ALONE_FROM_ATTEMPT).await {
                Err(fault @ Fault::Database(_)) => fault,
                result => return result,
            };
            connection
                .run("ROLLBACK; SELECT pg_advisory_unlock_all()")
                .await
                .map_err(|fault| Fault::Lost(fault.to_string()))?;
            let twin_was_first =
                matches!(&fault, Fault::Database(error) if error.schema() == Some(&layout.state));
            if attempt == MAX_ATTEMPTS {
                return Err(fault);
            } else if ["40001", "40P01"].contains(&fault.code()) || twin_was_first {
                if attempt >= ALONE_FROM_ATTEMPT {
                    if group.commits.len() > 1 {
                        group = Group::new(&group.commits[..1], group.authority);
                    }
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(
                        ..u64::from(attempt - ALONE_FROM_ATTEMPT) * 4 + 1,
                    )))
                    .await;
                }
            } else if group.commits.len() > 1 {
                group = Group::new(&group.commits[..1], group.authority);
            } else if group.refusal.is_none() && refusal::ended_transaction(&fault) {
                (group.refusal, group.footprints) = (refusal::of(&fault), vec![Footprint::default()]);
            } else {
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
    ) -> Result<Vec<Outcome>, Fault> {
        let (opening, time) = (group.opening(alone), self.options.filter_time);
        let mut open = Open::begin(connection, layout, time, &opening, &group.footprints[0]).await?;
        let mut results = Vec::with_capacity(group.commits.len());
        for (commit, footprint) in group.commits.iter().zip(&group.footprints) {
            open.turn_to(footprint, results.len() + 1 < group.commits.len());
            results.push(match &group.refusal {
                Some(refusal) => decision::refuse(&mut open, commit, group.authority, refusal).await?,
                None => decision::decide(&mut open, commit, group.authority).await?,
            });
        }
        sabotage::crash_point("before-origin-commit");
        let (horizon, flushed) = open.commit().await?;
        sabotage::crash_point("after-origin-commit");
        let position =
            if flushed { self.demand.cover_flushed(&horizon) } else { self.demand.cover(&horizon) };
        Ok(results.into_iter().map(|result| Outcome { position, result }).collect())
    }
}
