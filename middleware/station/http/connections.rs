//! What each connection is doing, and so how long it may take and whether it can make way for another.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};
use tokio_util::sync::CancellationToken;

use crate::station::config::Limits;

/// The one that has been idle for longest is sought among this many idle connections.
const CANDIDATES: usize = 1_000;

#[derive(Clone, Copy)]
enum Phase {
    /// It has sent no request yet.
    New(Instant),
    /// Between requests.
    Idle(Instant),
    Receiving(Instant),
    Replying,
    Evicted(Instant),
}

/// One connection's phase, since when it is in it, and the signal to close.
pub struct Activity {
    phase: Mutex<Phase>,
    request_time: Duration,
    idle_time: Duration,
    /// The station is stopping, or needs the room.
    pub closing: CancellationToken,
}

impl Activity {
    /// Bytes have come. False if it is too late, since the connection's place has gone to another.
    pub fn begin_request(&self) -> bool {
        let mut phase = self.phase.lock();
        if let Phase::New(_) | Phase::Idle(_) = *phase {
            *phase = Phase::Receiving(Instant::now());
        }
        !matches!(*phase, Phase::Evicted(_))
    }

    /// A whole head has come. From here on, the body and the reply have time limits of their own.
    pub fn begin_reply(&self) -> bool {
        self.enter(Phase::Replying)
    }

    pub fn end_reply(&self) {
        self.enter(Phase::Idle(Instant::now()));
    }

    /// The last bytes of a reply may leave long after it has ended, and time counts only from then.
    pub fn note_sent(&self) {
        if let Phase::Idle(since) | Phase::Receiving(since) = &mut *self.phase.lock() {
            *since = Instant::now();
        }
    }

    fn enter(&self, next: Phase) -> bool {
        let mut phase = self.phase.lock();
        let is_open = !matches!(*phase, Phase::Evicted(_));
        if is_open {
            *phase = next;
        }
        is_open
    }

    /// Ends when the connection has kept the station waiting for too long. A change of phase wakes nobody, so poll
    /// this after the work that makes one. `timer` is the caller's, since moving one is cheaper than making one.
    pub async fn overdue(&self, mut timer: Pin<&mut Sleep>) {
        poll_fn(|context| {
            let deadline = match *self.phase.lock() {
                Phase::New(since) | Phase::Receiving(since) => since + self.request_time,
                Phase::Idle(since) => since + self.idle_time,
                Phase::Replying => return Poll::Pending,
                // The end of its last reply may still be on its way.
                Phase::Evicted(since) => since + self.request_time,
            };
            if timer.deadline() != deadline {
                timer.as_mut().reset(deadline);
            }
            timer.as_mut().poll(context)
        })
        .await
    }

    fn idle_since(&self) -> Option<Instant> {
        match *self.phase.lock() {
            Phase::New(since) | Phase::Idle(since) => Some(since),
            _ => None,
        }
    }

    /// False if a request has begun meanwhile.
    fn evict(&self) -> bool {
        let mut phase = self.phase.lock();
        let is_idle = matches!(*phase, Phase::New(_) | Phase::Idle(_));
        if is_idle {
            *phase = Phase::Evicted(Instant::now());
            self.closing.cancel();
        }
        is_idle
    }
}

/// The connections that may be idle, oldest first. Those that the door has made links of are not among them.
#[derive(Default)]
pub struct Connections {
    listed: Mutex<BTreeMap<u64, Arc<Activity>>>,
}

/// A connection's place in the list, for as long as this is kept.
pub struct Listed {
    connections: Arc<Connections>,
    number: u64,
    pub activity: Arc<Activity>,
}

impl Connections {
    pub fn add(self: &Arc<Self>, limits: &Limits, draining: &CancellationToken) -> Listed {
        let activity = Arc::new(Activity {
            phase: Mutex::new(Phase::New(Instant::now())),
            request_time: limits.request_time,
            idle_time: limits.idle_time,
            closing: draining.child_token(),
        });
        let mut listed = self.listed.lock();
        let number = listed.last_key_value().map_or(0, |(last, _)| last + 1);
        listed.insert(number, activity.clone());
        Listed { connections: self.clone(), number, activity }
    }

    /// Has a connection that has long been idle close. False if none is idle.
    pub fn evict_idle(&self) -> bool {
        let listed = self.listed.lock();
        let idle = listed.values().filter_map(|activity| Some((activity.idle_since()?, activity)));
        let mut idle: Vec<_> = idle.take(CANDIDATES).collect();
        idle.sort_unstable_by_key(|(since, _)| *since);
        idle.into_iter().any(|(_, activity)| activity.evict())
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.connections.listed.lock().remove(&self.number);
    }
}
