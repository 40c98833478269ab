//! The bytes that wait to go out on a link's connection, and the confirmations kept for a resumption.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

/// How much of what was already sent is kept, in case it never arrived.
const RESEND_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub struct Outlet {
    queue: Mutex<Queue>,
    /// Shared by all outlets, to bound them together.
    total_bytes: Arc<AtomicUsize>,
}

#[derive(Debug)]
struct Queue {
    unsent: Vec<u8>,
    /// The latest confirmations, with no gap.
    kept: VecDeque<Bytes>,
    kept_bytes: usize,
    /// Counts connections, so that one that was replaced ends.
    connection: u32,
    /// When the current connection's request arrived or, without one, when the last one ended.
    since: Instant,
    connected: bool,
    ended: bool,
    waker: Option<Waker>,
}

impl Queue {
    fn bytes(&self) -> usize {
        self.unsent.len() + self.kept_bytes
    }

    fn append(&mut self, bytes: &[u8]) -> usize {
        if self.connected {
            self.unsent.extend_from_slice(bytes);
        }
        self.bytes()
    }
}

impl Outlet {
    pub fn new(total_bytes: Arc<AtomicUsize>) -> Arc<Outlet> {
        let (unsent, kept, since) = (Vec::new(), VecDeque::new(), Instant::now());
        let queue = Queue {
            unsent,
            kept,
            kept_bytes: 0,
            connection: 0,
            since,
            connected: false,
            ended: false,
            waker: None,
        };
        Arc::new(Outlet { queue: Mutex::new(queue), total_bytes })
    }

    fn change_quietly<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.queue.lock();
        let before = queue.bytes();
        let result = change(&mut queue);
        self.total_bytes.fetch_add(queue.bytes().wrapping_sub(before), Ordering::Relaxed);
        result
    }

    fn change<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let (result, waker) = self.change_quietly(|queue| {
            let (result, has_news) = (change(queue), queue.ended || !queue.unsent.is_empty());
            (result, queue.waker.take_if(|_| has_news))
        });
        waker.into_iter().for_each(Waker::wake);
        result
    }

    /// Starts a connection with `greeting` and the last `resend` confirmations; `None` if they are not all kept.
    pub fn connect(self: &Arc<Outlet>, requested: Instant, greeting: &[u8], resend: usize) -> Option<Tap> {
        self.change(|queue| {
            let first = queue.kept.len().checked_sub(resend)?;
            queue.unsent = greeting.to_vec();
            queue.kept.range(first..).for_each(|event| queue.unsent.extend_from_slice(event));
            (queue.connection, queue.since, queue.connected) =
                (queue.connection.wrapping_add(1), requested, true);
            Some(Tap { outlet: self.clone(), connection: queue.connection })
        })
    }

    /// When the connection was requested, if there is one.
    pub fn requested(&self) -> Option<Instant> {
        let queue = self.queue.lock();
        queue.connected.then_some(queue.since)
    }

    pub fn disconnected_since(&self) -> Option<Instant> {
        let queue = self.queue.lock();
        (!queue.connected).then_some(queue.since)
    }

    /// Sends what is of use only now. Returns the bytes that the outlet holds.
    pub fn send(&self, bytes: &[u8]) -> usize {
        self.change(|queue| queue.append(bytes))
    }

    /// As `send`, but the bytes wait for whatever is sent next, or for `flush`.
    pub fn queue(&self, bytes: &[u8]) -> usize {
        self.change_quietly(|queue| queue.append(bytes))
    }

    pub fn flush(&self) {
        self.change(|_| {});
    }

    /// Sends what a resumed link must not miss. Returns the bytes that the outlet holds.
    pub fn send_and_keep(&self, event: Bytes) -> usize {
        self.change(|queue| {
            queue.append(&event);
            queue.kept_bytes += event.len();
            queue.kept.push_back(event);
            while queue.connected && queue.kept_bytes > RESEND_BYTES {
                queue.kept_bytes -= queue.kept.pop_front().map_or(0, |oldest| oldest.len());
            }
            queue.bytes()
        })
    }

    /// Drops whatever waits, sends `farewell` instead, and closes the connection.
    pub fn end(&self, farewell: &[u8]) {
        self.change(|queue| {
            (queue.unsent, queue.ended) = (farewell.to_vec(), true);
            (queue.kept, queue.kept_bytes) = (VecDeque::new(), 0);
        });
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.queue.get_mut().bytes(), Ordering::Relaxed);
    }
}

/// One connection's end of an outlet.
#[derive(Debug)]
pub struct Tap {
    outlet: Arc<Outlet>,
    connection: u32,
}

impl Tap {
    /// The next bytes to write, or `None` when the connection is to close.
    pub fn poll_next(&self, context: &Context<'_>) -> Poll<Option<Vec<u8>>> {
        self.outlet.change(|queue| {
            if queue.connection != self.connection || (queue.ended && queue.unsent.is_empty()) {
                Poll::Ready(None)
            } else if queue.unsent.is_empty() {
                queue.waker = Some(context.waker().clone());
                Poll::Pending
            } else {
                Poll::Ready(Some(std::mem::take(&mut queue.unsent)))
            }
        })
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.outlet.change(|queue| {
            if queue.connection == self.connection {
                (queue.unsent, queue.connected, queue.since, queue.waker) =
                    (Vec::new(), false, Instant::now(), None);
            }
        });
    }
}
