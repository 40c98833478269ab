//! The thread that runs the replica, so that SQLite never blocks the app's runtime.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::replica::file::ReplicaFile;
use super::replica::{Pulse, Replica};
use super::{Error, Result};

/// How many steps may go ahead of a wait for the disk, so that they can share it.
const MAX_GROUP: usize = 256;
/// About the cost of handing a call to the thread instead.
const QUICK_PATIENCE: Duration = Duration::from_micros(20);

/// Run once the pulse has been published, so that whoever gets a reply also sees its effects.
type Reply = Box<dyn FnOnce() + Send>;

enum Job {
    Step(Box<dyn FnOnce(&mut Replica) -> Reply + Send>),
    MakeDurable(oneshot::Sender<Result<()>>),
    Close { erase: bool, done: oneshot::Sender<Result<()>> },
}

pub struct Worker {
    replica: Arc<Mutex<Option<Replica>>>,
    jobs: mpsc::Sender<Job>,
}

impl Worker {
    pub fn start(
        replica: Replica,
        file: ReplicaFile,
        publish: impl Fn(Pulse) + Send + 'static,
    ) -> Result<Worker> {
        let (replica, (jobs, queue)) = (Arc::new(Mutex::new(Some(replica))), mpsc::channel());
        let own = replica.clone();
        let thread = std::thread::Builder::new().name("hotcell-replica".into());
        match thread.spawn(move || run(&own, &queue, file, &publish)) {
            Ok(_) => Ok(Worker { replica, jobs }),
            Err(error) => {
                Err(Error::Storage(format!("cannot start the replica's thread ({error}); free some memory")))
            }
        }
    }

    /// Runs one step. It is queued at once, and runs even if the future is dropped.
    pub fn call<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Replica) -> Result<T> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let _ = self.jobs.send(Job::Step(Box::new(move |replica| {
            let outcome = replica.step(job);
            Box::new(move || drop(sender.send(outcome)))
        })));
        answer(receiver)
    }

    /// As [`Self::call`], for a job that cannot fail by itself.
    pub fn run<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Replica) -> T + Send + 'static,
    {
        self.call(|replica| Ok(job(replica)))
    }

    /// Looks at the replica's memory from the caller's own thread, unless a step is running.
    pub fn quickly<T>(&self, look: impl FnOnce(&mut Replica) -> Option<T>) -> Option<T> {
        look(self.replica.try_lock().or_else(|| self.replica.try_lock_for(QUICK_PATIENCE))?.as_mut()?)
    }

    /// Waits until every step so far would survive a loss of power.
    pub async fn make_durable(&self) -> Result<()> {
        let (sender, receiver) = oneshot::channel();
        let _ = self.jobs.send(Job::MakeDurable(sender));
        answer(receiver).await
    }

    pub fn close(&self, erase: bool) -> impl Future<Output = Result<()>> + use<> {
        let (done, receiver) = oneshot::channel();
        let _ = self.jobs.send(Job::Close { erase, done });
        answer(receiver)
    }
}

async fn answer<T>(receiver: oneshot::Receiver<Result<T>>) -> Result<T> {
    receiver.await.unwrap_or(Err(Error::Closed))
}

fn run(
    shared: &Mutex<Option<Replica>>,
    queue: &mpsc::Receiver<Job>,
    file: ReplicaFile,
    publish: &dyn Fn(Pulse),
) {
    let mut closing = None;
    while closing.is_none()
        && let Ok(first) = queue.recv()
    {
        let mut awaiting_disk = Vec::new();
        for job in std::iter::once(first).chain(queue.try_iter().take(MAX_GROUP)) {
            match job {
                Job::Step(step) => {
                    let mut guard = shared.lock();
                    let Some(replica) = guard.as_mut() else { return };
                    let reply = step(replica);
                    publish(replica.pulse());
                    replica.hand_over();
                    drop(guard);
                    reply();
                }
                Job::MakeDurable(sender) => awaiting_disk.push(sender),
                Job::Close { erase, done } => {
                    closing = Some((erase, done));
                    break;
                }
            }
        }
        if !awaiting_disk.is_empty() {
            let synced = shared.lock().as_mut().map_or(Err(Error::Closed), Replica::make_durable);
            awaiting_disk.into_iter().for_each(|sender| drop(sender.send(synced.clone())));
        }
    }
    let replica = shared.lock().take();
    // A transaction that was waiting for its reply is told that it is queued, and so must be on the disk.
    let save = |mut replica: Replica| {
        replica.step(Replica::save)?;
        if replica.pulse().outbox > 0 { replica.make_durable() } else { Ok(()) }
    };
    if let Some(Err(error)) = replica.map(save) {
        tracing::warn!(%error, "the replica's last positions were not saved");
    }
    if let Some((erase, done)) = closing {
        let erased = if erase { file.erase() } else { Ok(()) };
        drop(file);
        let _ = done.send(erased);
    }
}
