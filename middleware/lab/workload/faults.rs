//! Injects faults. Each one passes by itself, and counts only if it really struck.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;
use futures_util::StreamExt;
use futures_util::future::{join_all, select_all};
use futures_util::stream::FuturesUnordered;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{MissedTickBehavior, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::cluster::{Cluster, Slot};
use super::process::Order;
use super::settings::Mode;
use super::{Error, PATIENCE, Plan, Result, origin};
use crate::lab::proxy::{Mishap, Proxy};

/// The longest fault, in heartbeats: well past the 2.5 for which rows stay fresh.
const LONGEST: f64 = 5.0;
/// A fault waits for a few transactions since the last, for up to so many intervals. On a slow machine the
/// faults would otherwise leave no history to check.
const TRANSACTIONS_BETWEEN: u64 = 5;
const MOST_INTERVALS: u32 = 6;
const DAY_MS: i64 = 86_400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    DropRequest,
    DelayRequest,
    CutRequest,
    DuplicateRequest,
    DropReply,
    DelayReply,
    CutReply,
    DuplicateReply,
    CutLink,
    StallLink,
    SilenceLink,
    KillStation,
    PauseStation,
    WipeStation,
    FillStationDisk,
    KillClients,
    PauseClients,
    FillClientDisk,
    JumpClock,
    Migrate,
    RestartPostgres,
}

struct Injector<'a> {
    plan: &'a Arc<Plan>,
    cluster: &'a Cluster,
    /// Held during a migration or a restart of the origin.
    origin: Mutex<()>,
}

/// Returns once `stop` has been cancelled and every fault has passed.
pub async fn inject(plan: &Arc<Plan>, cluster: &Cluster, stop: &CancellationToken) -> Result<()> {
    let settings = &plan.settings;
    let kinds = if settings.only.is_empty() { Fault::value_variants() } else { &settings.only };
    let possible = |fault: &Fault| *fault != Fault::RestartPostgres || settings.restart_command.is_some();
    let injector = Injector { plan, cluster, origin: Mutex::new(()) };
    let mut random = settings.random(u64::MAX);
    let mut turns = tokio::time::interval(settings.fault_interval.max(Duration::from_millis(10)));
    turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut deck, mut running) = (Vec::new(), FuturesUnordered::new());
    let (mut due, mut waited, mut result) = (0, 0, Ok(()));
    while settings.faults && result.is_ok() {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(passed) = running.next() => result = passed,
            _ = turns.tick() => {
                let done = cluster.recorder.lock().tally.transactions();
                waited += 1;
                if done < due && waited < MOST_INTERVALS {
                    continue;
                }
                (due, waited) = (done + TRANSACTIONS_BETWEEN, 0);
                // Dealt from a shuffled deck, so that even a short run has one of each.
                if deck.is_empty() {
                    deck.extend(kinds.iter().copied().filter(possible));
                    random.shuffle(&mut deck);
                }
                running.extend(deck.pop().map(|fault| injector.count(fault, random.fork())));
            }
        }
    }
    while let Some(passed) = running.next().await {
        result = result.and(passed);
    }
    result
}

impl Injector<'_> {
    async fn count(&self, fault: Fault, mut random: Rng) -> Result<()> {
        let began_us = self.plan.now_us();
        if self.strike(fault, &mut random).await? {
            tracing::debug!(?fault, began_us, ended_us = self.plan.now_us(), "a fault has passed");
            *self.cluster.recorder.lock().faults.entry(fault).or_default() += 1;
        }
        Ok(())
    }

    async fn strike(&self, fault: Fault, random: &mut Rng) -> Result<bool> {
        let cluster = self.cluster;
        let time = self.plan.settings.heartbeats(LONGEST, random);
        let station = &cluster.stations[random.usize(..cluster.stations.len())];
        let worker = &cluster.workers[random.usize(..cluster.workers.len())];
        let links = if !cluster.edge_links.is_empty() && random.usize(..3) == 0 {
            std::slice::from_ref(&cluster.edge_links[random.usize(..cluster.edge_links.len())])
        } else {
            &cluster.client_links[random.usize(..cluster.client_links.len())]
        };
        Ok(match fault {
            Fault::DropRequest => self.befall(links, Mishap::DropRequest, random).await,
            Fault::DelayRequest => self.befall(links, Mishap::DelayRequest(time), random).await,
            Fault::CutRequest => self.befall(links, Mishap::CutRequest, random).await,
            Fault::DuplicateRequest => {
                let later = if random.bool() { time } else { Duration::ZERO };
                self.befall(links, Mishap::DuplicateRequest(later), random).await
            }
            Fault::DropReply => self.befall(links, Mishap::DropReply, random).await,
            Fault::DelayReply => self.befall(links, Mishap::DelayReply(time), random).await,
            Fault::CutReply => self.befall(links, Mishap::CutReply, random).await,
            Fault::DuplicateReply => self.befall(links, Mishap::DuplicateReply, random).await,
            Fault::CutLink => {
                links.iter().for_each(Proxy::cut);
                true
            }
            Fault::StallLink => {
                links.iter().for_each(|link| link.stall(time));
                sleep(time).await;
                true
            }
            Fault::SilenceLink => !join_all(links.iter().map(|link| link.silence(time))).await.is_empty(),
            Fault::KillStation | Fault::WipeStation => {
                let Ok(mut occupant) = station.occupant.try_lock() else { return Ok(false) };
                cluster.kill_station(station, &mut occupant).await;
                if fault == Fault::WipeStation {
                    std::fs::remove_dir_all(&occupant.role.data)?;
                }
                sleep(time / 4).await;
                cluster.restart_station(station, &mut occupant).await;
                true
            }
            Fault::PauseStation => pause(station, time).await,
            Fault::FillStationDisk => fill_disk(station, time / 2).await,
            Fault::KillClients => {
                let Ok(mut occupant) = worker.occupant.try_lock() else { return Ok(false) };
                let Some(life) = occupant.role.life.checked_add(1) else { return Ok(false) };
                worker.kill(&mut occupant, &cluster.recorder).await;
                occupant.role.life = life;
                cluster.start_worker(worker, &mut occupant).await?;
                true
            }
            Fault::PauseClients => pause(worker, time).await,
            Fault::FillClientDisk => fill_disk(worker, time).await,
            Fault::JumpClock => {
                let Ok(mut occupant) = worker.occupant.try_lock() else { return Ok(false) };
                let shift_ms = random.i64(-400 * DAY_MS..400 * DAY_MS) >> random.u32(..24);
                let by_ms = shift_ms - std::mem::replace(&mut occupant.role.clock_shift_ms, shift_ms);
                let Some(process) = &mut occupant.process else { return Ok(false) };
                process.order(&Order::ShiftClock { by_ms }).await;
                true
            }
            Fault::Migrate => self.migrate(random).await,
            Fault::RestartPostgres => self.restart_postgres().await?,
        })
    }

    /// A commit is the likeliest victim, since the most can go wrong with one.
    async fn befall(&self, links: &[Proxy], mishap: Mishap, random: &mut Rng) -> bool {
        let settings = &self.plan.settings;
        let prefix = match mishap {
            Mishap::DuplicateReply if settings.mode == Mode::Broadcast => "GET /v1/reports",
            _ if random.bool() => "POST /v1/commit",
            _ => "",
        };
        let struck = select_all(links.iter().map(|link| link.arm(mishap, prefix)));
        let struck =
            timeout(settings.heartbeat.mul_f64(LONGEST), struck).await.is_ok_and(|first| first.0.is_ok());
        if let Mishap::DelayRequest(time) | Mishap::DuplicateRequest(time) | Mishap::DelayReply(time) = mishap
        {
            sleep(time).await;
        }
        struck
    }

    async fn migrate(&self, random: &mut Rng) -> bool {
        let Ok(_alone) = self.origin.try_lock() else { return false };
        let (plan, table, rebuild) =
            (self.plan.clone(), random.u16(self.plan.layout.tables()), random.bool());
        let migration = self.cluster.origin.work(async move |place| {
            origin::migrate(&place.connect().await?, &plan.layout, table, rebuild).await
        });
        migration.await.inspect_err(|error| tracing::debug!(%error, "a migration failed")).is_ok()
    }

    async fn restart_postgres(&self) -> Result<bool> {
        let (Some(command), Ok(_alone)) = (&self.plan.settings.restart_command, self.origin.try_lock())
        else {
            return Ok(false);
        };
        let mut shell = tokio::process::Command::new("sh");
        // The server that it starts must hold none of our pipes, and outlive our Ctrl-C.
        shell.args(["-c", command]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        match timeout(PATIENCE, shell.process_group(0).kill_on_drop(true).status()).await {
            Ok(Ok(status)) if status.success() => Ok(true),
            _ => Err(Error::new("the --restart-command failed or did not end; run it by hand to see why")),
        }
    }
}

async fn pause<T>(slot: &Slot<T>, time: Duration) -> bool {
    let Ok(occupant) = slot.occupant.try_lock() else { return false };
    let Some(process) = &occupant.process else { return false };
    process.signal(Signal::STOP);
    sleep(time).await;
    process.signal(Signal::CONT);
    true
}

async fn fill_disk<T>(slot: &Slot<T>, time: Duration) -> bool {
    let Ok(mut occupant) = slot.occupant.try_lock() else { return false };
    let Some(process) = &mut occupant.process else { return false };
    process.order(&Order::DiskFull(true)).await;
    sleep(time).await;
    process.order(&Order::DiskFull(false)).await;
    true
}
