//! Catching up on demand, pausing, moving and closing.

use std::time::Duration;

use tokio::time::timeout;

use super::background::Chore;
use super::http::station_url;
use super::shared::{Reach, paused};
use super::{Client, Error, Result, Status};
use crate::schema::message::ReleaseRequest;

/// How long closing spends on telling the station, which would otherwise find out by itself.
const FAREWELL: Duration = Duration::from_millis(500);
const SYNC_ATTEMPTS: u64 = 3;

impl Client {
    /// Connects now, sends the outbox, and catches up with all that the origin had committed when this was
    /// called. The client does the same by itself; this waits for it, and says why if it cannot be done.
    pub async fn sync(&self) -> Result<Status> {
        let last_entry = self.shared.signal(|signals| signals.replica.next_entry - 1);
        for attempt in 1.. {
            self.shared.by(self.shared.deadline(), self.shared.online(true)).await?;
            match self.sync_once(last_entry).await {
                // The connection may have been dead without the client knowing.
                Err(Error::Unavailable(_)) if attempt < SYNC_ATTEMPTS => {
                    tokio::time::sleep(Duration::from_millis(100 * attempt)).await
                }
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        self.status().await
    }

    async fn sync_once(&self, last_entry: u64) -> Result<()> {
        let shared = &self.shared;
        if shared.signals.send_if_modified(|signals| signals.upload_problem.take().is_some()) {
            shared.queues.upload_now.notify_one();
        }
        shared.until_decided(last_entry).await?;
        shared.have_done(Chore::CatchUpPins).await?;
        shared.ask(shared.deadline(), false, || shared.read_rows(Vec::new(), true, |_, _| Ok(()))).await?;
        for chore in Chore::ALL {
            shared.have_done(chore).await?;
        }
        let _ = shared.tell_news().await;
        let vouched = shared.wait_until(|signals| signals.replica.trusted || signals.reach != Reach::Online);
        timeout(shared.deadline / 2, vouched).await.unwrap_or(Ok(()))
    }

    /// Stops using the network, as when the app goes to the background. Reads and transactions go on offline.
    pub async fn pause(&self) {
        self.shared.signals.send_modify(|signals| {
            if signals.reach != Reach::Closed {
                (signals.reach, signals.route, signals.hops) =
                    (Reach::Paused, signals.route + 1, signals.hops + 1);
            }
        });
        let saving = self.shared.worker.call(|replica| {
            replica.lose_contact();
            replica.save()
        });
        if let Err(error) = saving.await {
            tracing::debug!(%error, "the replica's last positions were not saved");
        }
    }

    /// Connects again after [`pause`](Self::pause), or at once if the client is waiting to try again.
    pub async fn resume(&self) {
        if self.shared.signal(|signals| matches!(signals.reach, Reach::Paused | Reach::Offline(_))) {
            self.shared.reroute(true);
        }
    }

    /// Moves to another station of the same origin, with the cache, the pins and the outbox. Later calls wait
    /// for the new connection. The other stations stay on the list, behind this one.
    pub async fn move_to(&self, station: &str) -> Result<()> {
        let station = station_url(station)?;
        {
            let mut stations = self.shared.http.stations.lock();
            stations.retain(|known| *known != station);
            stations.insert(0, station);
        }
        self.shared.reroute(false);
        Ok(())
    }

    /// Closes the client and erases its replica. Unless forced, it refuses while that would lose what the
    /// user wrote: queued transactions, or kept conflicts.
    pub async fn sign_out(&self, force: bool) -> Result<()> {
        if !force {
            self.shared.worker.call(|replica| replica.seal()).await?;
        }
        self.say_farewell().await;
        self.shared.shut_down(true).await
    }

    /// Saves the replica and lets go of it, for every clone of this client. The outbox is sent after the next
    /// open. Dropping the last clone does the same, without waiting.
    pub async fn close(&self) {
        self.say_farewell().await;
        let _ = self.shared.shut_down(false).await;
    }

    async fn say_farewell(&self) {
        let shared = &self.shared;
        let telling = async {
            let _ = shared.tell_news().await;
            let link = shared.worker.run(|replica| replica.link_id()).await?.ok_or_else(paused)?;
            // Otherwise the client would take the end of its link for a fault, and open another.
            shared.stop.cancel();
            shared
                .tell("/v1/release", ReleaseRequest { link, close: true, ..ReleaseRequest::default() })
                .await
        };
        if shared.signal(|signals| signals.reach == Reach::Online) {
            let _ = timeout(FAREWELL, telling).await;
        }
    }

    /// For tests, in debug builds: both clocks jump, as when the device has slept.
    #[doc(hidden)]
    pub fn simulate_sleep(&self, by: Duration) {
        if cfg!(debug_assertions) {
            self.shared.clock.simulate_sleep(by.as_millis() as i64);
        }
    }

    /// For tests: the wall clock jumps, as when the user sets it.
    #[doc(hidden)]
    pub fn shift_wall_clock(&self, by_ms: i64) {
        self.shared.clock.shift_wall(by_ms);
    }
}
