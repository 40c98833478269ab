//! Takes commits to the origin: indications first, and the reply once their confirmations are queued.

use std::sync::Arc;
use std::time::Instant;

use super::read::Asked;
use super::{Served, put_list, put_with_rows};
use crate::origin::authority::Authority;
use crate::origin::{MAX_READ_BYTES, Outcome, Rejection};
use crate::schema::filter::{Filter, Verdict as Match};
use crate::schema::message::{Basis, Commit, Decision, Standing, Verdict, Write};
use crate::schema::value::Operand;
use crate::schema::{Code, Key, Problem, Row, RowId, Set};
use crate::station::cache::{Shown, Terms};
use crate::station::caller::Caller;
use crate::station::core::{Core, Failure};
use crate::station::gather::Gather;
use crate::station::links::{LinkKey, parse_name};
use crate::station::state::State;

/// The most commits that one request decides. The rest are sent again.
const MAX_COMMITS: usize = 1_000;

pub struct Decided {
    pub decision: Decision,
    rows: Vec<Served>,
}

impl Decided {
    pub fn put(&self, out: &mut Vec<u8>) {
        put_with_rows(out, &self.decision, &self.rows);
    }

    pub fn put_all(out: &mut Vec<u8>, all: &[Decided]) {
        out.extend_from_slice(b"{\"decisions\":");
        put_list(out, all, |out, decided| decided.put(out));
        out.push(b'}');
    }
}

/// Retracts when it is dropped, so that holders hear the end even if the sender goes away.
struct Indicated<'a> {
    core: &'a Core,
    rows: Vec<RowId>,
    sender: Option<LinkKey>,
}

impl Drop for Indicated<'_> {
    fn drop(&mut self) {
        let mut state = self.core.state.lock();
        if let Some(link) = self.sender {
            self.rows.iter().for_each(|id| state.end_turn(id, link));
        }
        state.retract(&self.rows, self.sender);
    }
}

impl Core {
    /// Decides at least the first of `commits`.
    pub async fn commit(
        self: &Arc<Core>,
        caller: &Caller,
        commits: &[Arc<Commit>],
    ) -> Result<Vec<Decided>, Failure> {
        let arrived = Instant::now();
        let Some(first) = commits.first() else { return Ok(Vec::new()) };
        let on_behalf = self.admit_commit(caller, first.on_behalf_of.as_ref()).await?;
        let (standing, mut gather) = (first.standing(), self.gather(on_behalf.as_deref().unwrap_or(caller)));
        let authority = gather.authority.clone();
        self.screen(first, &authority)?;
        if let Err(problem) = self.check_rows(first.size(), "items in each list of a commit") {
            // A retry may have been applied through a station with a higher limit, so it is not rejected here.
            if first.first_sent.is_some() {
                return Err(problem.into());
            }
            let outcome =
                Outcome { position: gather.began_at, result: Err(Rejection { problem, rows: Vec::new() }) };
            return Ok(vec![undecorated(first, outcome, &authority, &mut Room::default())]);
        }
        let mut room = self.config.limits.rows;
        let mut fits =
            |commit: &Commit| room.checked_sub(commit.size()).inspect(|left| room = *left).is_some();
        let commits = commits
            .iter()
            .take(MAX_COMMITS)
            .take_while(|commit| fits(commit) && self.screen(commit, &authority).is_ok());
        let commits: Vec<Arc<Commit>> = commits.cloned().collect();
        self.reachable_epoch()?;

        let written: Vec<Vec<(RowId, &Write)>> =
            commits.iter().map(|commit| written_rows(commit, &authority)).collect();
        let indicated = self.indicate(caller, &standing, &authority, written.iter().flatten());
        let outcomes = self.origin.commit(commits.clone(), authority.clone()).await?;

        // From here on nothing may fail or start over: the origin has decided, and the client must hear it.
        self.note_outcomes(&commits, &outcomes, written, &authority);
        let furthest = outcomes.iter().map(|outcome| outcome.position).max_by_key(|position| position.seq);
        let is_caught_up = self.catch_up(furthest.unwrap_or_default(), gather.epoch).await.is_ok();
        self.metrics.note_delay(arrived.elapsed());
        drop(indicated);
        if is_caught_up
            && let Ok(decided) = self.decorate(caller, &standing, (&commits, &outcomes), &mut gather).await
        {
            return Ok(decided);
        }
        let mut room = Room::default();
        Ok(commits
            .iter()
            .zip(outcomes)
            .map(|(commit, outcome)| undecorated(commit, outcome, &authority, &mut room))
            .collect())
    }

    /// Applies an edge's own narrowing, of which the origin knows nothing. It refuses the request rather than
    /// reject the commit, which another station may take, or may have taken.
    fn screen(&self, commit: &Commit, authority: &Authority) -> Result<(), Problem> {
        if self.upstream.is_none() {
            return Ok(());
        }
        if !commit.writes.is_empty() && self.state.lock().narrowing.read_only {
            return Err(Problem::new(
                Code::Forbidden,
                "this station is read-only; send the commit to another",
            ));
        }
        let narrowed_away =
            |table: &&str| authority.catalog.table(table).is_some() && authority.grant(table).is_err();
        let read = commit
            .reads
            .iter()
            .map(|read| &*read.table)
            .chain(commit.selections.iter().map(|read| &*read.selection.table));
        let refused = commit.writes.iter().map(Write::table).chain(read).find(narrowed_away);
        refused.map_or(Ok(()), |table| authority.grant(table).map(drop))
    }

    fn indicate<'a>(
        &self,
        caller: &Caller,
        standing: &Standing,
        authority: &Authority,
        written: impl Iterator<Item = &'a (RowId, &'a Write)>,
    ) -> Indicated<'_> {
        let mut state = self.state.lock();
        let own_link = state.links.find(standing.link.as_deref(), caller);
        // An edge names its feed, which is no link.
        let edge =
            standing.link.as_deref().and_then(parse_name).filter(|key| state.links.number(*key).is_none());
        let mut seen = Set::default();
        let rows = written.filter(|(id, write)| state.may_write(authority, id, write) && seen.insert(id));
        let (rows, sender): (Vec<RowId>, _) = (rows.map(|(id, _)| id.clone()).collect(), own_link.or(edge));
        state.indicate(&rows, sender);
        Indicated { core: self, rows, sender }
    }

    fn note_outcomes(
        &self,
        commits: &[Arc<Commit>],
        outcomes: &[Outcome],
        written: Vec<Vec<(RowId, &Write)>>,
        authority: &Authority,
    ) {
        let (mut cell, now_ms) = (self.cell.lock(), self.clock.now_ms());
        for ((commit, outcome), written) in commits.iter().zip(outcomes).zip(written) {
            match &outcome.result {
                Ok(_) => self.metrics.commits.inc(),
                Err(rejection) if rejection.problem.code == Code::Conflict => self.metrics.conflicts.inc(),
                Err(_) => self.metrics.rejections.inc(),
            };
            if outcome.result.is_ok() {
                let read = commit
                    .reads
                    .iter()
                    .filter_map(|read| authority.view.row_id(&read.table, &literal(&read.key)?).ok());
                let existing = written.into_iter().filter(|(_, write)| matches!(write, Write::Update { .. }));
                cell.record(read.chain(existing.map(|(id, _)| id)).collect(), now_ms);
            }
        }
    }

    /// Adds the station's view to the outcomes: leases on stored rows that are still current, and the rows in conflict.
    async fn decorate(
        self: &Arc<Core>,
        caller: &Caller,
        standing: &Standing,
        (commits, outcomes): (&[Arc<Commit>], &[Outcome]),
        gather: &mut Gather,
    ) -> Result<Vec<Decided>, Failure> {
        let authority = gather.authority.clone();
        let ask = |id: &RowId| Asked::new(&authority, &id.table, &id.key);
        let asked = outcomes.iter().map(|outcome| match &outcome.result {
            Ok(rows) => rows.iter().map(|row| ask(&row.id)).collect(),
            Err(rejection) => Ok(rejection.rows.iter().filter_map(|id| ask(id).ok()).collect()),
        });
        let asked: Vec<Vec<Asked<'_>>> = asked.collect::<Result<_, Problem>>()?;
        gather.expect(asked.iter().flatten().map(|asked| asked.id.clone()));
        let attempt = |state: &mut State, gather: &mut Gather| {
            let link = state.link_for(standing, caller)?;
            // All in one fetch, rather than one for each commit.
            gather.rows(state, asked.iter().flatten().map(|asked| &asked.id))?;
            let current: Vec<_> =
                asked.iter().map(|asked| state.look_up(gather, asked)).collect::<Result<_, _>>()?;
            let basis = state.basis(gather, standing, link, false);
            let (mut decided, mut room) = (Vec::with_capacity(outcomes.len()), Room::default());
            for (((commit, outcome), asked), current) in commits.iter().zip(outcomes).zip(&asked).zip(current)
            {
                let rows = asked.iter().zip(current).enumerate().map(|(index, (asked, current))| {
                    match &outcome.result {
                        Ok(stored) if stored[index].tag() != current.1.shown.tag => {
                            room.outdated(&stored[index])
                        }
                        _ if !room.take(current.1.shown.bytes()) => withheld(current.1.shown),
                        _ => state.lease(standing, link, asked, current),
                    }
                });
                decided.push(Decided {
                    rows: rows.collect(),
                    decision: decision(commit, outcome, basis.clone()),
                });
            }
            Ok(decided)
        };
        self.answer(gather, attempt).await
    }
}

impl State {
    /// Whether the write could show, and looks allowed. Anyone could otherwise stall other users' transactions with indications.
    fn may_write(&self, authority: &Authority, id: &RowId, write: &Write) -> bool {
        let is_shown = |name: &String| {
            self.rules.policy(&id.table).is_some_and(|policy| policy.public_view.column_index(name).is_some())
        };
        if let Write::Update { set, add, .. } = write
            && !set.0.iter().map(|(name, _)| name).chain(add.0.iter().map(|(name, _)| name)).any(is_shown)
        {
            return false;
        }
        authority.grants.get(&id.table).is_some_and(|grant| match write {
            Write::Insert { .. } => self.is_known_to_pass(id, &grant.insert),
            Write::Update { .. } => self.is_known_to_pass(id, &grant.update),
            Write::Delete { .. } => self.is_known_to_pass(id, &grant.delete),
        })
    }

    pub(super) fn is_known_to_pass(&self, id: &RowId, rule: &Filter) -> bool {
        let matches = |row: &Row| self.selections.verdict_as_tracked(rule, row) == Match::Yes;
        rule.as_constant().unwrap_or_else(|| self.cached(id).is_some_and(|cached| matches(&cached.row)))
    }
}

fn literal(key: &[Operand]) -> Option<Key> {
    key.iter()
        .map(|operand| if let Operand::Value(value) = operand { Some(value.clone()) } else { None })
        .collect()
}

/// The rows that a commit writes, as far as their keys are known before the origin decides.
fn written_rows<'a>(commit: &'a Commit, authority: &Authority) -> Vec<(RowId, &'a Write)> {
    let written = |write: &'a Write| {
        let table = authority.view.table(write.table())?;
        let key = match write {
            Write::Update { key, .. } | Write::Delete { key, .. } => literal(key)?,
            Write::Insert { values, .. } => literal(
                &table.key.iter().map(|column| values.get(column).cloned()).collect::<Option<Vec<_>>>()?,
            )?,
        };
        Some((table.row_id(&key).ok()?, write))
    };
    commit.writes.iter().filter_map(written).collect()
}

/// The bytes of values that a reply carries so far. A decision cannot be refused for its size, so rows past
/// the limit come with only their keys and tags.
#[derive(Default)]
struct Room(usize);

impl Room {
    fn take(&mut self, bytes: usize) -> bool {
        self.0 += bytes;
        self.0 - bytes < MAX_READ_BYTES / 2
    }

    fn outdated(&mut self, row: &Row) -> Served {
        if self.take(row.bytes()) {
            return Served { shown: Shown::new(row), terms: Terms::EXPIRED, held: None };
        }
        withheld(Shown::without_values(row))
    }
}

fn withheld(shown: Shown) -> Served {
    Served { held: Some(shown.tag), shown, terms: Terms::EXPIRED }
}

fn decision(commit: &Commit, outcome: &Outcome, basis: Basis) -> Decision {
    let problem = outcome.result.as_ref().err().map(|rejection| rejection.problem.clone());
    let outcome = if problem.is_some() { Verdict::Rejected } else { Verdict::Committed };
    Decision { client: commit.client.clone(), seq: commit.seq, basis, outcome, problem, rows: Vec::new() }
}

/// The outcome alone, for when the station cannot place it among its events.
fn undecorated(commit: &Commit, outcome: Outcome, authority: &Authority, room: &mut Room) -> Decided {
    let basis = Basis { position: outcome.position, schema: authority.view.version(), ..Basis::default() };
    let rows = outcome.result.iter().flatten().map(|row| room.outdated(row)).collect();
    Decided { decision: decision(commit, &outcome, basis), rows }
}
