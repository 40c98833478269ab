//! Catching up on demand, pausing, moving and closing.

use std::sync::atomic::Ordering::Relaxed;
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

/// Why a sync did not finish, and whether it has already waited long enough for that.
struct Stopped {
    error: Error,
    is_stalled: bool,
}

impl Client {
    /// Connects now, sends the outbox, and catches up with all that the origin had committed when this was
    /// called. The client does the same by itself; this waits for it, and says why if it cannot be done.
    pub async fn sync(&self) -> Result<Status> {
        let last_entry = self.shared.signal(|signals| signals.replica.next_entry - 1);
        let mut attempt = 1;
        loop {
            let Err(Stopped { error, is_stalled }) = self.sync_once(last_entry).await else {
                return self.status().await;
            };
            if let Some(failure) = self.shared.worker.run(|replica| replica.recent_failure()).await? {
                return Err(failure);
            }
            // The connection may have been dead without the client knowing.
            if is_stalled || attempt == SYNC_ATTEMPTS || !matches!(error, Error::Unavailable(_)) {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(100 * attempt)).await;
            attempt += 1;
        }
    }

    async fn sync_once(&self, last_entry: u64) -> Result<(), Stopped> {
        let shared = &self.shared;
        let connecting = shared.by(shared.deadline(), shared.online(true));
        connecting.await.map_err(|error| Stopped { error, is_stalled: true })?;
        if shared.signals.send_if_modified(|signals| signals.upload_problem.take().is_some()) {
            shared.queues.upload_now.notify_one();
        }
        let oldest_entry = || shared.signal(|signals| signals.replica.oldest_entry);
        let drained = self.while_moving("the outbox", oldest_entry, shared.until_decided(last_entry)).await;
        // What comes in does not depend on what goes out.
        let catching_up = async {
            shared.have_done(Chore::CatchUpPins).await?;
            shared
                .ask(shared.deadline(), false, || shared.read_rows(Vec::new(), true, |_, _| Ok(())))
                .await?;
            for chore in Chore::ALL {
                shared.have_done(chore).await?;
            }
            let _ = shared.tell_news().await;
            let vouched =
                shared.wait_until(|signals| signals.replica.trusted || signals.reach != Reach::Online);
            timeout(shared.deadline / 2, vouched).await.unwrap_or(Ok(()))
        };
        let activity =
            || shared.tally.bytes_received.load(Relaxed) + shared.signal(|signals| signals.replica.revision);
        drained.and(self.while_moving("catching up", activity, catching_up).await)
    }

    /// Waits for long work, but only while `progress` changes within every two deadlines.
    async fn while_moving(
        &self,
        what: &str,
        progress: impl Fn() -> u64,
        work: impl Future<Output = Result<()>>,
    ) -> Result<(), Stopped> {
        let (mut work, limit) = (std::pin::pin!(work), self.shared.deadline * 2);
        loop {
            let before = progress();
            match timeout(limit, &mut work).await {
                Ok(done) => return done.map_err(|error| Stopped { error, is_stalled: false }),
                Err(_) if progress() != before => {}
                Err(_) => {
                    let why = format!(
                        "{what} has made no progress in {limit:?}; it goes on by itself, so try again later"
                    );
                    return Err(Stopped { error: Error::Unavailable(why), is_stalled: true });
                }
            }
        }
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
