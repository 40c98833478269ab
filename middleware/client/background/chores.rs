//! Work that is done whenever the replica says that it is due, or a call asks for it.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::{Backoff, catch_up, load, revalidate};
use crate::client::shared::{Reach, Signals};
use crate::client::{Error, Result, Shared};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    LoadPins,
    CatchUpPins,
    RevalidateRows,
}

/// Whether the replica now follows what the chore brought up. If not, it is done again after a while.
pub type Lasting = bool;

impl Chore {
    pub const ALL: [Chore; 3] = [Chore::LoadPins, Chore::CatchUpPins, Chore::RevalidateRows];

    fn due(self, signals: &Signals) -> u64 {
        match self {
            Chore::LoadPins => signals.replica.loads_due,
            Chore::CatchUpPins => signals.replica.pins_due,
            Chore::RevalidateRows => signals.replica.rows_due,
        }
    }

    async fn run(self, shared: &Shared) -> Result<Lasting> {
        match self {
            Chore::LoadPins => load::load_pins(shared).await,
            Chore::CatchUpPins => catch_up::catch_up_pins(shared).await,
            Chore::RevalidateRows => revalidate::revalidate_rows(shared).await,
        }
    }
}

impl Shared {
    /// Has a chore done once from its start. It runs in its own task, so dropping this leaves nothing half done.
    pub async fn have_done(&self, chore: Chore) -> Result<()> {
        let (sender, receiver) = oneshot::channel();
        let _ = self.queues.chores[chore as usize].send(sender);
        receiver.await.unwrap_or(Err(Error::Closed))
    }
}

pub async fn keep_doing(
    shared: Arc<Shared>,
    chore: Chore,
    mut requests: mpsc::UnboundedReceiver<oneshot::Sender<Result<()>>>,
) -> Result<()> {
    let (mut backoff, mut done, mut again) = (Backoff::new(), 0, None::<(Instant, u64)>);
    loop {
        let mut waiting = Vec::new();
        let is_online = |signals: &Signals| signals.reach == Reach::Online;
        let reconnected = |signals: &Signals| again.is_some_and(|(_, attempts)| attempts != signals.attempts);
        let retry = async {
            match again {
                Some((at, _)) => sleep_until(at).await,
                None => std::future::pending().await,
            }
            shared.wait_until(is_online).await
        };
        tokio::select! {
            _ = requests.recv_many(&mut waiting, usize::MAX) => {}
            due = shared.wait_until(|signals| is_online(signals) && (chore.due(signals) != done || reconnected(signals))) => due?,
            due = retry => due?,
        }
        let (due, attempts) = shared.signal(|signals| (chore.due(signals), signals.attempts));
        let outcome = match shared.online(false).await {
            Ok(()) => chore.run(&shared).await,
            Err(error) => Err(error),
        };
        if let Err(Error::Invalid(_)) = outcome {
            // The station's limits may have been lowered.
            let _ = shared.fetch_tables(None).await;
        }
        (done, again) = (due, (outcome != Ok(true)).then(|| (Instant::now() + backoff.next(), attempts)));
        if again.is_none() {
            backoff = Backoff::new();
        }
        let problem = outcome.clone().err();
        shared.signals.send_if_modified(|signals| {
            std::mem::replace(&mut signals.chore_problems[chore as usize], problem.clone()) != problem
        });
        waiting.into_iter().for_each(|sender| drop(sender.send(outcome.clone().map(drop))));
    }
}
