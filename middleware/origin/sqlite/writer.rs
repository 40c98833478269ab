//! The one thread that writes: it commits waiting transactions as a group, and trims between groups.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Shared;
use super::attachment::Attachment;
use super::group::{Group, Member};
use super::trim::Trimmer;
use super::trouble::Trouble;
use super::turns::Turns;
use crate::origin::authority::Authority;
use crate::origin::lock_time::MAX_OVERRUNS;
use crate::origin::{OriginError, Outcome, Rejection};
use crate::schema::message::Commit;

/// Calls that may wait for the writer.
pub const MAX_WAITING_CALLS: usize = 16_384;
const MAX_GROUP_COMMITS: usize = 1_000;

type Reply = oneshot::Sender<Result<Vec<Outcome>, OriginError>>;

pub struct Call {
    /// At least one.
    commits: Vec<Arc<Commit>>,
    authority: Arc<Authority>,
    reply: Reply,
    arrived: Instant,
    /// Why the first commit is to be rejected, and how often it has run out of time.
    barred: Option<Rejection>,
    overruns: u32,
}

impl Call {
    pub fn new(
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
        barred: Option<Rejection>,
        reply: Reply,
    ) -> Call {
        Call { commits, authority, reply, arrived: Instant::now(), barred, overruns: 0 }
    }

    fn members(&self) -> impl Iterator<Item = Member<'_>> {
        self.commits.iter().enumerate().map(|(index, commit)| Member {
            commit,
            authority: &self.authority,
            barred: self.barred.as_ref().filter(|_| index == 0),
        })
    }
}

struct Writer<'a> {
    shared: &'a Shared,
    waiting: VecDeque<Call>,
    turns: Turns,
}

/// Runs until the channel is closed and every call is answered.
pub fn run(shared: &Shared, calls: &Receiver<Call>) {
    let turns = Turns::new(shared.lock_time, Instant::now());
    let (mut writer, mut trimmer) = (Writer { shared, waiting: VecDeque::new(), turns }, Trimmer::new());
    loop {
        let wait = writer.next_turn_in().unwrap_or(Duration::MAX).min(trimmer.due_in());
        match calls.recv_timeout(wait) {
            Ok(call) if writer.waiting.len() >= MAX_WAITING_CALLS => drop(call.reply.send(Err(too_many()))),
            Ok(call) => writer.waiting.push_back(call),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) if writer.waiting.is_empty() => return,
            Err(RecvTimeoutError::Disconnected) => std::thread::sleep(wait),
        }
        writer.waiting.extend(calls.try_iter().take(MAX_WAITING_CALLS.saturating_sub(writer.waiting.len())));
        writer.take_turn();
        trimmer.step_if_due(shared);
    }
}

pub fn too_many() -> OriginError {
    let reason = format!("{MAX_WAITING_CALLS} commits are waiting for the origin already; try again shortly");
    OriginError::Unavailable(reason)
}

impl Writer<'_> {
    fn place(&self, call: &Call) -> Instant {
        self.turns.place(&call.authority.user, call.arrived)
    }

    fn next_turn_in(&self) -> Option<Duration> {
        let first = self.waiting.iter().map(|call| self.place(call)).min()?;
        Some(first.max(self.turns.paused_until()).saturating_duration_since(Instant::now()))
    }

    /// Answers the first of the calls whose turn has come.
    fn take_turn(&mut self) {
        let now = Instant::now();
        if now < self.turns.paused_until() {
            return;
        }
        let mut calls = std::mem::take(&mut self.waiting);
        self.turns.forget_before(calls.iter().map(|call| call.arrived).min().unwrap_or(now));
        calls.make_contiguous().sort_by_cached_key(|call| (self.place(call), call.arrived));
        self.waiting = calls.split_off(calls.partition_point(|call| self.place(call) <= now));
        let shared = self.shared;
        if !calls.is_empty()
            && let Err(trouble) = shared.attached(|attachment| self.commit_group(attachment, &mut calls))
        {
            let error = OriginError::from(trouble);
            calls.drain(..).for_each(|call| drop(call.reply.send(Err(error.clone()))));
        }
        self.waiting.append(&mut calls);
    }

    /// Answers the first calls, and leaves those that it did not get to.
    fn commit_group(&mut self, attachment: &Attachment, calls: &mut VecDeque<Call>) -> Result<(), Trouble> {
        self.shared.check_path(attachment)?;
        let mut group = Group::new(self.shared, attachment, &mut self.turns);
        let (current, outdated): (_, VecDeque<Call>) =
            calls.drain(..).partition(|call| group.is_described_by(&call.authority.catalog));
        *calls = current;
        outdated.into_iter().for_each(|call| drop(call.reply.send(Err(OriginError::SchemaMoved))));

        let members: Vec<Member<'_>> = calls.iter().flat_map(Call::members).take(MAX_GROUP_COMMITS).collect();
        let settled = if members.is_empty() { Ok(()) } else { group.settle(&members) };
        let (outcomes, first_overran) = group.finish();
        if let Some(first) = calls.front_mut().filter(|_| first_overran) {
            first.overruns += 1;
            first.barred = (first.overruns >= MAX_OVERRUNS).then(|| self.shared.lock_time.rejection());
        }
        let mut outcomes = outcomes.into_iter();
        while outcomes.len() > 0
            && let Some(call) = calls.pop_front()
        {
            drop(call.reply.send(Ok(outcomes.by_ref().take(call.commits.len()).collect())));
        }
        settled
    }
}
