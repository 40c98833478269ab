//! Takes in the origin's decisions.

use super::file::{execute, to_json};
use super::install::Arrival;
use super::outbox::{Batch, Entry};
use super::recent::{Place, Subject};
use super::{Replica, Ticket, provisional};
use crate::client::{Conflict, Error, Outcome, Record, Result, Row, RowVersion};
use crate::schema::message::{Basis, Commit, Decision, Verdict, WireRow, Write};
use crate::schema::{Code, Freshness, Key, Map, Problem, RowId, Set};

/// Whether running the transaction again can end differently. It cannot if it updates a row that is absent,
/// unless it believed the row to be there. It must not if a key has gone to another row, which it would then change.
fn is_worth_retrying(entry: &Entry, problem: &Problem, current: &[RowVersion]) -> bool {
    let is_same = |id: &RowId, row: &RowVersion| *id.table == *row.table && id.key == row.key;
    let updates = entry
        .rows
        .iter()
        .zip(&entry.commit.writes)
        .filter(|(_, write)| matches!(write, Write::Update { .. }));
    let updated: Set<&RowId> = updates.filter_map(|(id, _)| id.as_ref()).collect();
    let updates_absence = current.iter().filter(|row| row.values.is_none()).any(|row| {
        let id = RowId { table: row.table.as_str().into(), key: row.key.clone() };
        updated.contains(&id) && !entry.read.iter().any(|read| is_same(&id, read) && read.values.is_some())
    });
    let has_read = !entry.commit.reads.is_empty() || !entry.commit.selections.is_empty();
    let held = entry.commit.held.iter().flat_map(|held| &held.rows);
    let is_reused = current.first().is_some_and(|row| {
        let is_read = entry.read.iter().any(|read| (&read.table, &read.key) == (&row.table, &row.key));
        !is_read && held.into_iter().any(|held| held.table == row.table)
    });
    has_read
        && (problem.code == Code::Dependency
            || problem.code == Code::Conflict && !updates_absence && !is_reused)
}

fn problem_of(decision: &mut Decision) -> Problem {
    decision
        .problem
        .take()
        .unwrap_or_else(|| Problem::new(Code::Other, "the origin rejected the transaction"))
}

impl Replica {
    /// `None` stands for a row of a table that is gone.
    fn arrivals(&self, rows: Vec<WireRow>) -> Vec<Option<Arrival>> {
        rows.into_iter()
            .map(|wire| Arrival::new(&self.state.mirrors.get(&wire.table)?.table, wire, None).ok())
            .collect()
    }

    /// Applies the confirmations that came before a decision and were held back for it.
    fn place_decision(&mut self, ticket: &Ticket, basis: &Basis) -> Result<Place> {
        let link = &self.state.link;
        if let Some(event) = basis
            .event
            .filter(|event| ticket.term == link.term && *event <= link.received && !link.catching_up)
            && self.state.pins.live_on_any(&self.tables_lost(event)).next().is_none()
        {
            self.apply_events(Some(event))?;
        }
        self.place(ticket, basis)
    }

    /// Settles the entries that the decisions name. Returns how many, or `None` if they must be sent again.
    pub fn settle(&mut self, batch: Batch, decisions: Vec<Decision>) -> Result<Option<usize>> {
        self.give_up_batch();
        let echoes = |(number, decision): &(u64, Decision)| {
            let entry = self.state.outbox.entries.get(number);
            entry.is_some_and(|entry| {
                (&entry.commit.client, entry.commit.seq) == (&decision.client, decision.seq)
            })
        };
        let decided: Vec<(u64, Decision)> =
            batch.entries.iter().copied().zip(decisions).take_while(echoes).collect();
        // A station that could not place them among its events gives each decision a position of its own.
        let bases = decided.iter().rev().map(|(_, decision)| &decision.basis);
        let Some(basis) = bases.max_by_key(|basis| basis.position.seq).cloned() else {
            return Ok(Some(0));
        };
        if !self.admit(&batch.ticket, &basis)? {
            return Ok(None);
        }
        let (place, count) = (self.place_decision(&batch.ticket, &basis)?, decided.len());
        let (mut latest, mut written, mut real_keys) = (Map::default(), Vec::new(), Vec::new());
        for (number, mut decision) in decided {
            let keys: Vec<Key> = decision.rows.iter().map(|row| row.key.clone()).collect();
            let arrivals = self.arrivals(std::mem::take(&mut decision.rows));
            if decision.outcome == Verdict::Rejected {
                let current = arrivals.iter().flatten().map(|arrival| RowVersion::of(&arrival.row)).collect();
                self.reject(number, problem_of(&mut decision), current)?;
            } else if let Some(entry) = self.detach(number, true) {
                self.commit(number, &entry, &keys, &arrivals, &basis)?;
                real_keys.extend(entry.provisional.iter().map(|(_, key)| *key));
                written.extend(entry.rows.into_iter().flatten());
            }
            latest.extend(arrivals.into_iter().flatten().map(|arrival| (arrival.row.id.clone(), arrival)));
        }
        // These have another key now, or their table is gone.
        for id in written.iter().filter(|id| !latest.contains_key(id)) {
            self.end_lease(id, true);
            if !self.is_pinned(id)? {
                self.discard(id)?;
            }
        }
        if !real_keys.is_empty() {
            self.give_pins_real_keys()?;
        }
        latest.into_values().try_for_each(|arrival| self.install_decided(arrival, place))?;
        let users: Set<u64> =
            real_keys.iter().filter_map(|key| self.state.outbox.users.remove(key)).flatten().collect();
        for number in users {
            self.detach(number, false).map_or(Ok(()), |entry| self.attach(number, entry))?;
        }
        self.forget_old_outcomes()?;
        Ok(Some(count))
    }

    /// A row that comes as expired is as its commit stored it, and may be older than the decision's position.
    fn install_decided(&mut self, arrival: Arrival, place: Place) -> Result<()> {
        let (id, is_exact) = (arrival.row.id.clone(), arrival.freshness != Freshness::Expired);
        let (by_pin, by_lease) = (self.has_live_pin(&id)?, self.has_running_lease(&id));
        // Once the term has got this far, a live pin or a running lease has the row as it is.
        let is_reached = self.running_term().is_some_and(|term| term.position.seq >= place.position.seq);
        if is_reached && (by_pin || by_lease && !is_exact) {
            return Ok(());
        }
        if is_exact {
            return self.install(arrival, place);
        }
        if by_pin {
            // It claims no position, so that every confirmation still to come replaces it.
            let is_overtaken = self.state.recent.mark(&Subject::Row(id)).installed > 0;
            return if is_overtaken { Ok(()) } else { self.set_base(arrival.row) };
        }
        if self.known_at(&id)? < place.position.seq.max(1) {
            self.install(arrival, place)?;
            self.end_lease(&id, true);
        }
        Ok(())
    }

    fn commit(
        &mut self,
        number: u64,
        entry: &Entry,
        keys: &[Key],
        rows: &[Option<Arrival>],
        basis: &Basis,
    ) -> Result<()> {
        let mut outcome = Outcome::committed(Some(entry.id()), Some(basis.position));
        for (write, key) in &entry.provisional {
            let Some(real) = keys.get(*write).filter(|real| real.len() == 1) else { continue };
            execute(&self.db, "UPDATE _hotcell_keys SET real = ? WHERE number = ?", (&real[0], *key as i64))?;
            let stand_in = entry.rows[*write]
                .as_ref()
                .map_or_else(|| provisional::value_of(*key).into(), |id| id.key.clone());
            outcome.keys.push((stand_in, real.clone()));
        }
        let id = entry.id();
        let record = (&id.client, id.seq as i64, basis.position.to_string(), to_json(&outcome.keys)?);
        execute(&self.db, "REPLACE INTO _hotcell_outcomes VALUES (NULL, ?, ?, ?, ?)", record)?;
        if self.session.waiters.contains_key(&number) {
            outcome.rows = rows
                .iter()
                .flatten()
                .map(|arrival| Row::<Record>::of(arrival.answer()))
                .collect::<Result<_>>()?;
        }
        self.conclude(number, Ok(outcome))
    }

    /// Rolls an entry back, and keeps it as a conflict.
    pub(super) fn reject(&mut self, number: u64, problem: Problem, current: Vec<RowVersion>) -> Result<()> {
        let Some(entry) = self.detach(number, false) else { return Ok(()) };
        let conflict = self.conflict_of(&entry, problem, current)?;
        let row = (&conflict.id.client, conflict.id.seq as i64, to_json(&conflict)?, to_json(&entry)?);
        execute(&self.db, "REPLACE INTO _hotcell_conflicts VALUES (NULL, ?, ?, ?, ?)", row)?;
        self.conclude(number, Err(Error::Rejected(Box::new(conflict))))
    }

    fn conflict_of(&self, entry: &Entry, problem: Problem, current: Vec<RowVersion>) -> Result<Conflict> {
        let shown = |mut write: Write| {
            *super::writes::follows_mut(&mut write) = None;
            serde_json::json!(write)
        };
        Ok(Conflict {
            id: entry.id(),
            is_worth_retrying: is_worth_retrying(entry, &problem, &current),
            code: serde_json::json!(problem.code).as_str().unwrap_or_default().to_owned(),
            reason: problem.detail,
            reads: entry.read.clone(),
            writes: self.to_wire(entry)?.writes.into_iter().map(shown).collect(),
            current,
        })
    }

    fn conclude(&mut self, number: u64, outcome: Result<Outcome<()>>) -> Result<()> {
        let waiters = self.session.waiters.remove(&number).unwrap_or_default();
        self.state.decided.extend(waiters.into_iter().map(|waiter| (waiter, outcome.clone())));
        self.session.revision += 1;
        execute(&self.db, "DELETE FROM _hotcell_outbox WHERE id = ?", [number as i64]).map(drop)
    }

    /// Takes back an entry that has never been sent.
    pub fn withdraw(&mut self, number: u64, why: Error) -> Result<()> {
        if self.state.outbox.entries.get(&number).is_none_or(|entry| entry.first_sent.is_some()) {
            return Ok(());
        }
        self.detach(number, false);
        self.conclude(number, Err(why))
    }

    fn forget_old_outcomes(&mut self) -> Result<()> {
        let kept = self.kept_outcomes() as i64;
        execute(
            &self.db,
            "DELETE FROM _hotcell_outcomes WHERE id <= (SELECT max(id) FROM _hotcell_outcomes) - ?",
            [kept],
        )?;
        if self.state.outbox.entries.is_empty() {
            self.state.outbox.users.clear();
            let sql = "DELETE FROM _hotcell_keys WHERE number <= ? AND NOT EXISTS (SELECT 1 FROM _hotcell_conflicts)";
            execute(&self.db, sql, [self.session.numbers.last() as i64 - kept])?;
        }
        Ok(())
    }

    /// Takes in the decision on a commit that only validates. `None` means that it must be asked again.
    pub fn settle_validation(
        &mut self,
        ticket: &Ticket,
        commit: Commit,
        mut decision: Decision,
    ) -> Result<Option<Outcome<()>>> {
        if !self.admit(ticket, &decision.basis)? {
            return Ok(None);
        }
        let place = self.place(ticket, &decision.basis)?;
        if decision.outcome == Verdict::Committed {
            return Ok(Some(Outcome::committed(None, Some(place.position))));
        }
        let arrivals: Vec<Arrival> =
            self.arrivals(std::mem::take(&mut decision.rows)).into_iter().flatten().collect();
        let current = arrivals.iter().map(|arrival| RowVersion::of(&arrival.row)).collect();
        arrivals.into_iter().try_for_each(|arrival| self.install_decided(arrival, place))?;
        let conflict =
            self.conflict_of(&Entry { commit, ..Entry::default() }, problem_of(&mut decision), current)?;
        Err(Error::Rejected(Box::new(conflict)))
    }
}
