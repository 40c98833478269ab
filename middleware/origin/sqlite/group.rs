//! Commits that share a transaction, and so a sync, within the time that the write lock may be held.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::attachment::{Attachment, WriteConnection};
use super::outcomes::Unindexed;
use super::served::Schema;
use super::transaction::{Abort, Deciding, abort};
use super::trouble::Trouble;
use super::turns::Turns;
use super::{Shared, file, log};
use crate::origin::authority::Authority;
use crate::origin::decision::Ruling;
use crate::origin::{Outcome, Rejection};
use crate::sabotage;
use crate::schema::Catalog;
use crate::schema::message::Commit;

#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub commit: &'a Commit,
    pub authority: &'a Authority,
    pub barred: Option<&'a Rejection>,
}

pub struct Group<'a> {
    shared: &'a Shared,
    writer: MutexGuard<'a, WriteConnection>,
    schema: Arc<Schema>,
    unindexed: MutexGuard<'a, Option<Unindexed>>,
    turns: &'a mut Turns,
    /// When the write lock was first taken.
    locked_at: Option<Instant>,
    /// Those of the first members, all durable.
    outcomes: Vec<Outcome>,
    first_overran: bool,
}

impl<'a> Group<'a> {
    pub fn new(shared: &'a Shared, attachment: &'a Attachment, turns: &'a mut Turns) -> Group<'a> {
        let (writer, schema) = (attachment.writer.lock(), attachment.schema());
        let unindexed = attachment.unindexed.lock();
        Group {
            shared,
            writer,
            schema,
            unindexed,
            turns,
            locked_at: None,
            outcomes: Vec::new(),
            first_overran: false,
        }
    }

    pub fn is_described_by(&self, catalog: &Catalog) -> bool {
        self.schema.is_described_by(catalog)
    }

    /// The outcomes of the first members, and whether there are none because the very first ran out of time.
    pub fn finish(self) -> (Vec<Outcome>, bool) {
        (self.outcomes, self.first_overran)
    }

    /// Savepoints do not contain every refusal. A group that one aborts is halved until the culprit is alone.
    pub fn settle(&mut self, members: &[Member<'_>]) -> Result<(), Trouble> {
        let decided = self.outcomes.len();
        match (self.transact(members), members) {
            (Err(Abort::Overran(0)), [first, ..]) if first.barred.is_none() => {
                self.first_overran = decided == 0;
                Ok(())
            }
            (Err(Abort::Overran(before @ 1..)), _) => self.settle(&members[..before]),
            (Err(Abort::Refused(refusal)), [only]) => {
                let barred = refusal.problem(only.authority).into();
                self.transact(&[Member { barred: Some(&barred), ..*only }]).map_err(Abort::into_trouble)
            }
            (Err(Abort::Refused(_)), _) => {
                let (first, second) = members.split_at(members.len() / 2);
                self.settle(first)?;
                let in_order = self.outcomes.len() == decided + first.len();
                let has_time =
                    self.locked_at.is_none_or(|at| at.elapsed() < self.shared.lock_time.bound() / 2);
                if in_order && has_time { self.settle(second) } else { Ok(()) }
            }
            (settled, _) => settled.map_err(Abort::into_trouble),
        }
    }

    fn transact(&mut self, members: &[Member<'_>]) -> Result<(), Abort> {
        let (shared, connection) = (self.shared, &self.writer.connection);
        let transaction = self.writer.begin()?;
        let (_muted, began) = (shared.alarm.mute(), Instant::now());
        self.locked_at.get_or_insert(began);
        let stamp = self.schema.stamp(connection)?;
        let mut deciding = Deciding::new(connection, &self.schema, stamp, shared.options.filter_time);
        deciding.unindexed = Some(Unindexed::read(connection, self.unindexed.take())?);
        let mut spent = Vec::with_capacity(members.len());
        let committed =
            decide_in_time(shared, &mut deciding, members, began, &mut spent).and_then(|rulings| {
                let position = log::head(connection)?;
                sabotage::crash_point("before-origin-commit");
                transaction.commit().map_err(|error| abort(connection, error))?;
                sabotage::crash_point("after-origin-commit");
                Ok(rulings.into_iter().map(move |result| Outcome { position, result }))
            });
        let now = Instant::now();
        self.turns.note_held(began, now);
        // One that was cut short keeps its place, so that it comes first next.
        let charged = if let Err(Abort::Overran(before @ 1..)) = committed { before } else { spent.len() };
        for (member, spent) in members.iter().zip(spent).take(charged) {
            self.turns.charge(&member.authority.user, spent, now);
        }
        self.outcomes.extend(committed?);
        *self.unindexed = deciding.unindexed;
        Ok(())
    }
}

/// Decides the first members, and notes the time that each one took.
fn decide_in_time(
    shared: &Shared,
    deciding: &mut Deciding<'_>,
    members: &[Member<'_>],
    locked_at: Instant,
    spent: &mut Vec<Duration>,
) -> Result<Vec<Ruling>, Abort> {
    let (mut rulings, mut began) = (Vec::with_capacity(members.len()), locked_at);
    for Member { commit, authority, barred } in members {
        let deadline = shared.lock_time.deadline(locked_at, rulings.is_empty());
        let ruling = file::until(Some(deadline), || deciding.decide(commit, authority, *barred));
        let ended = Instant::now();
        spent.push(ended - std::mem::replace(&mut began, ended));
        if ended >= deadline {
            return Err(Abort::Overran(rulings.len()));
        }
        rulings.push(ruling?);
        if ended - locked_at > shared.lock_time.window() {
            break;
        }
    }
    Ok(rulings)
}
