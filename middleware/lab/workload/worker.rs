//! A process that runs several clients, so that they can be killed and paused.

use std::path::PathBuf;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::device::{Device, RETRY_PAUSE};
use super::process::{self, Order};
use super::{Error, PATIENCE, Plan, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    /// Connect, and load the pins.
    Prepare,
    Run,
    /// Empty the outbox.
    Drain,
    /// Nobody writes any more: say what the replica holds.
    Settle,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Assignment {
    pub plan: Plan,
    pub folder: PathBuf,
    /// How often this worker has been killed.
    pub life: u16,
    pub phase: Phase,
    /// How far its wall clock is off.
    pub clock_shift_ms: i64,
    /// Each client's number, and its URL for each station.
    pub clients: Vec<(u16, Vec<String>)>,
}

/// The worker's whole life.
pub async fn work() -> Result<()> {
    let mut orders = process::obey()?;
    let Some(Order::Assign(assignment)) = orders.recv().await else {
        return Err(Error::new("this is a part of `hotcell workload`; run that instead"));
    };
    let (phase, _) = watch::channel(assignment.phase);
    let mut devices = Vec::new();
    for (number, stations) in &assignment.clients {
        let deadline = Instant::now() + PATIENCE;
        devices.push(loop {
            match Device::open(&assignment, *number, stations, phase.subscribe()).await {
                // The disk may be full just now.
                Err(crate::Error::Storage(_)) if Instant::now() < deadline => sleep(RETRY_PAUSE).await,
                opened => break opened?,
            }
        });
    }
    let obey = async {
        while let Some(order) = orders.recv().await {
            match order {
                Order::Enter(next) => _ = phase.send_replace(next),
                Order::ShiftClock { by_ms } => {
                    devices.iter().for_each(|device| device.client.shift_wall_clock(by_ms))
                }
                Order::Assign(_) | Order::DiskFull(_) => {}
            }
        }
    };
    tokio::join!(obey, join_all(devices.iter().map(Device::live)));
    Ok(())
}
