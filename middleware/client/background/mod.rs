//! The tasks that keep a replica current, and carry its requests.

mod broadcast;
mod catch_up;
mod chores;
mod connection;
mod fetch;
mod load;
mod news;
mod push;
mod revalidate;
mod sse;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};

pub use chores::Chore;

use super::{Result, Shared};

/// The ways to ask the tasks for something.
pub struct Queues {
    wants: mpsc::UnboundedSender<fetch::Want>,
    chores: [mpsc::UnboundedSender<oneshot::Sender<Result<()>>>; 3],
    /// How many of the app's own reads are waiting. Reads that nobody waits for give way to them.
    foreground: watch::Sender<usize>,
    pub upload_now: Notify,
    allowance: Mutex<revalidate::Allowance>,
}

pub struct Inboxes {
    wants: mpsc::UnboundedReceiver<fetch::Want>,
    chores: Vec<mpsc::UnboundedReceiver<oneshot::Sender<Result<()>>>>,
}

/// A queue holds one item for each call that waits, and so is bounded by the app's own concurrency.
pub fn queues() -> (Queues, Inboxes) {
    let (wants, wanted) = mpsc::unbounded_channel();
    let mut inboxes = Inboxes { wants: wanted, chores: Vec::new() };
    let chores = Chore::ALL.map(|_| {
        let (sender, receiver) = mpsc::unbounded_channel();
        inboxes.chores.push(receiver);
        sender
    });
    let (foreground, upload_now, allowance) = Default::default();
    (Queues { wants, chores, foreground, upload_now, allowance }, inboxes)
}

pub fn start(shared: &Arc<Shared>, inboxes: Inboxes) {
    spawn(shared, connection::keep_connected(shared.clone()));
    spawn(shared, upload::keep_uploading(shared.clone()));
    spawn(shared, news::keep_telling(shared.clone()));
    spawn(shared, fetch::keep_fetching(shared.clone(), inboxes.wants));
    for (chore, requests) in Chore::ALL.into_iter().zip(inboxes.chores) {
        spawn(shared, chores::keep_doing(shared.clone(), chore, requests));
    }
}

/// A task ends when the client closes, which is also the only error that it returns.
fn spawn(shared: &Shared, task: impl Future<Output = Result<()>> + Send + 'static) {
    tokio::spawn(shared.stop.clone().run_until_cancelled_owned(task));
}

/// Jittered waits that double from about 75 ms to about 20 s.
pub struct Backoff(ExponentialBackoff);

impl Backoff {
    const LONGEST: Duration = Duration::from_secs(15);

    pub fn new() -> Backoff {
        let doubling =
            ExponentialBuilder::new().with_min_delay(Duration::from_millis(50)).with_max_delay(Self::LONGEST);
        Backoff(doubling.with_jitter().without_max_times().build())
    }

    pub fn next(&mut self) -> Duration {
        self.0.next().unwrap_or(Self::LONGEST)
    }
}
