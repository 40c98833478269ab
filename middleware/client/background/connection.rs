//! Stays connected: tries the stations in turn, and backs off.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::{Backoff, broadcast, push};
use crate::client::shared::Reach;
use crate::client::{Error, Mode, Result, Shared};

/// A connection that lasted this long was healthy, and resets the backoff.
const HEALTHY_AFTER: Duration = Duration::from_secs(5);
/// Calls wait for a reconnection that is due within this time.
const WORTH_WAITING: Duration = Duration::from_secs(1);
/// The least time between attempts when a call waits for one, and when the app is merely busy.
const INSISTED_GAP: Duration = Duration::from_millis(200);
const NUDGED_GAP: Duration = Duration::from_secs(2);

/// One attempt to connect, and the connection that it makes.
pub struct Attempt<'a> {
    pub shared: &'a Shared,
    route: u64,
    connected_at: std::sync::OnceLock<Instant>,
}

impl Attempt<'_> {
    /// Ignored if the app has paused or moved the client since the attempt began.
    fn set_reach(&self, reach: Reach) {
        self.shared.signals.send_if_modified(|signals| {
            let is_current = signals.route == self.route && signals.reach != Reach::Closed;
            if is_current {
                signals.attempts += u64::from(reach != Reach::Connecting);
                signals.upload_problem.take_if(|_| reach == Reach::Online);
                signals.reach = reach;
            }
            is_current
        });
    }

    pub fn go_online(&self) {
        if self.connected_at.set(Instant::now()).is_ok() {
            self.set_reach(Reach::Online);
        }
    }

    /// How long a station has to answer. With another to try, it gets less.
    pub fn patience(&self) -> Duration {
        self.shared.patience() / self.shared.http.stations.lock().len().clamp(1, 2) as u32
    }

    async fn follow(&self) -> Result<Infallible> {
        let following = async {
            match self.shared.mode {
                Mode::Push => push::follow(self).await,
                Mode::Broadcast => broadcast::follow(self).await,
            }
        };
        let unanswered = async {
            sleep(self.patience()).await;
            if self.connected_at.get().is_some() {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            ended = following => ended,
            () = unanswered => {
                let station = self.shared.http.station().unwrap_or_default();
                Err(Error::Unavailable(format!("{station} does not answer; check the connection, and that the station runs")))
            }
        }
    }
}

impl Shared {
    /// Gives up the current station for the next, if there is another.
    pub fn try_next_station(&self) {
        let mut stations = self.http.stations.lock();
        if stations.len() > 1 {
            stations.rotate_left(1);
            drop(stations);
            self.reroute(false);
        }
    }

    /// Drops the connection and makes a new one. A paused client stays paused, unless it is to `resume`.
    pub fn reroute(&self, resume: bool) {
        self.signals.send_modify(|signals| {
            if signals.reach != Reach::Closed && (resume || signals.reach != Reach::Paused) {
                (signals.reach, signals.route, signals.hops) =
                    (Reach::Connecting, signals.route + 1, signals.hops + 1);
            }
        });
    }
}

pub async fn keep_connected(shared: Arc<Shared>) -> Result<()> {
    loop {
        let route =
            shared.wait_for(|signals| (signals.reach != Reach::Paused).then_some(signals.route)).await?;
        tokio::select! {
            () = connect_again_and_again(&shared, route) => {}
            rerouted = shared.wait_until(|signals| signals.route != route) => rerouted?,
        }
        let _ = shared.worker.run(|replica| replica.lose_contact()).await;
    }
}

async fn connect_again_and_again(shared: &Shared, route: u64) {
    let (mut backoff, mut failures) = (Backoff::new(), 0);
    loop {
        let attempt = Attempt { shared, route, connected_at: Default::default() };
        let Err(error) = attempt.follow().await;
        tracing::debug!(%error, "the connection to the station has ended");
        let _ = shared.worker.run(|replica| replica.lose_contact()).await;
        let lasted = attempt.connected_at.get().map(Instant::elapsed);
        if lasted.is_some_and(|lasted| lasted >= HEALTHY_AFTER) {
            backoff = Backoff::new();
        }
        if lasted.is_none() {
            let mut stations = shared.http.stations.lock();
            let count = stations.len();
            stations.rotate_left(count.min(1));
            drop(stations);
            shared.signals.send_modify(|signals| signals.hops += 1);
            failures += 1;
            if failures < count {
                continue;
            }
        }
        failures = 0;
        let (wait, ended) = (backoff.next(), Instant::now());
        attempt.set_reach(if lasted.is_some() && wait <= WORTH_WAITING {
            Reach::Connecting
        } else {
            Reach::Offline(error)
        });
        tokio::select! {
            () = sleep(wait) => {}
            () = async { shared.insisted.notified().await; sleep_until(ended + INSISTED_GAP).await } => {}
            () = async { shared.nudged.notified().await; sleep_until(ended + NUDGED_GAP).await } => {}
        }
    }
}
