//! The one thread that writes: it commits waiting transactions as a group, and trims between groups.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rusqlite::Connection;
use tokio::sync::oneshot;

use super::attachment::Attachment;
use super::file::Open;
use super::outcomes::Unindexed;
use super::served::Schema;
use super::transaction::{Abort, Deciding, abort};
use super::trim::Trimmer;
use super::trouble::Trouble;
use super::{Shared, log};
use crate::origin::authority::Authority;
use crate::origin::decision::Refusal;
use crate::origin::{OriginError, Outcome};
use crate::sabotage;
use crate::schema::message::Commit;

/// Calls that may wait for the writer.
pub const MAX_WAITING_CALLS: usize = 16_384;
const MAX_GROUP_COMMITS: usize = 1_000;
/// A group takes no further commit after this long, since it keeps the origin's other writers waiting.
const MAX_GROUP_TIME: Duration = Duration::from_secs(1);

pub struct Call {
    /// At least one.
    pub commits: Vec<Arc<Commit>>,
    pub authority: Arc<Authority>,
    pub reply: oneshot::Sender<Result<Vec<Outcome>, OriginError>>,
}

type Member<'a> = (&'a Commit, &'a Authority);

/// Runs until the queue is closed and empty.
pub fn run(shared: &Shared, queue: &Receiver<Call>) {
    let (mut waiting, mut trimmer) = (VecDeque::<Call>::new(), Trimmer::new());
    loop {
        if waiting.is_empty() {
            match queue.recv_timeout(trimmer.due_in()) {
                Ok(call) => waiting.push_back(call),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
        let mut commits: usize = waiting.iter().map(|call| call.commits.len()).sum();
        while commits < MAX_GROUP_COMMITS
            && let Ok(call) = queue.try_recv()
        {
            commits += call.commits.len();
            waiting.push_back(call);
        }
        if !waiting.is_empty()
            && let Err(trouble) = shared.attached(|attachment| commit_group(shared, attachment, &mut waiting))
        {
            let error = OriginError::from(trouble);
            waiting.drain(..).for_each(|call| drop(call.reply.send(Err(error.clone()))));
        }
        trimmer.step_if_due(shared);
    }
}

/// Answers the first calls, and leaves those that it did not get to.
fn commit_group(
    shared: &Shared,
    attachment: &Attachment,
    waiting: &mut VecDeque<Call>,
) -> Result<(), Trouble> {
    shared.check_path(attachment)?;
    let connection = attachment.writer.lock();
    let schema = attachment.schema();
    let (current, outdated): (_, VecDeque<Call>) =
        waiting.drain(..).partition(|call| schema.is_described_by(&call.authority.catalog));
    *waiting = current;
    outdated.into_iter().for_each(|call| drop(call.reply.send(Err(OriginError::SchemaMoved))));

    let members =
        waiting.iter().flat_map(|call| call.commits.iter().map(|commit| (&**commit, &*call.authority)));
    let members: Vec<Member<'_>> = members.take(MAX_GROUP_COMMITS).collect();
    let unindexed = &mut *attachment.unindexed.lock();
    let mut group =
        Group { shared, connection: &connection, schema: &schema, unindexed, outcomes: Vec::new() };
    let settled = if members.is_empty() { Ok(()) } else { group.settle(&members) };

    let mut outcomes = group.outcomes.into_iter();
    while outcomes.len() > 0
        && let Some(call) = waiting.pop_front()
    {
        drop(call.reply.send(Ok(outcomes.by_ref().take(call.commits.len()).collect())));
    }
    settled
}

struct Group<'a> {
    shared: &'a Shared,
    connection: &'a Connection,
    schema: &'a Schema,
    unindexed: &'a mut Option<Unindexed>,
    /// Those of the first members, all durable.
    outcomes: Vec<Outcome>,
}

impl Group<'_> {
    /// Savepoints do not contain every refusal. A group that one aborts is halved until the culprit is alone.
    fn settle(&mut self, members: &[Member<'_>]) -> Result<(), Trouble> {
        let decided = self.outcomes.len();
        let mut attempt = self.transact(members, None);
        if let Err(Abort::Refused(refusal)) = &attempt {
            if members.len() > 1 {
                let (first, second) = members.split_at(members.len() / 2);
                self.settle(first)?;
                let in_order = self.outcomes.len() == decided + first.len();
                return if in_order { self.settle(second) } else { Ok(()) };
            }
            attempt = self.transact(members, Some(refusal));
        }
        attempt.map_err(Abort::into_trouble)
    }

    fn transact(&mut self, members: &[Member<'_>], refusal: Option<&Refusal>) -> Result<(), Abort> {
        let connection = self.connection;
        let transaction = Open::for_writing(connection)?;
        let (_muted, began) = (self.shared.alarm.mute(), Instant::now());
        let stamp = self.schema.stamp(connection)?;
        let mut deciding = Deciding::new(connection, self.schema, stamp, self.shared.options.filter_time);
        deciding.unindexed = Some(Unindexed::read(connection, self.unindexed.take())?);
        let mut rulings = Vec::with_capacity(members.len());
        for (commit, authority) in members {
            rulings.push(deciding.decide(commit, authority, refusal)?);
            if began.elapsed() > MAX_GROUP_TIME {
                break;
            }
        }
        let position = log::head(connection)?;
        sabotage::crash_point("before-origin-commit");
        transaction.commit().map_err(|error| abort(connection, error))?;
        sabotage::crash_point("after-origin-commit");
        *self.unindexed = deciding.unindexed;
        self.outcomes.extend(rulings.into_iter().map(|result| Outcome { position, result }));
        Ok(())
    }
}
