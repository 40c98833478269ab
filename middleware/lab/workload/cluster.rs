//! The stations and workers of a run, and the proxies between them.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::database::Place;
use super::process::{self, Order, Process};
use super::record::Recorder;
use super::worker::{Assignment, Phase};
use super::{Error, PATIENCE, Plan, Result};
use crate::lab::checker::Anomaly;
use crate::lab::proxy::{Proxy, Shape};

const CLIENTS_PER_WORKER: usize = 3;
const MAX_WORKERS: usize = 16;

/// A place for a process, which outlives its kills.
pub struct Slot<T> {
    name: String,
    /// For reading its memory while a fault holds the lock.
    id: AtomicU32,
    pub occupant: Mutex<Occupant<T>>,
}

pub struct Occupant<T> {
    pub process: Option<Process>,
    pub role: T,
}

pub struct StationRole {
    number: usize,
    source: std::ffi::OsString,
    pub data: PathBuf,
}

pub struct Cluster {
    pub origin: Place,
    pub recorder: Recorder,
    pub stations: Vec<Slot<StationRole>>,
    pub workers: Vec<Slot<Assignment>>,
    /// For each client, a proxy to each station.
    pub client_links: Vec<Vec<Proxy>>,
    /// For each edge, its proxy to the root.
    pub edge_links: Vec<Proxy>,
    config: PathBuf,
}

impl<T> Slot<T> {
    fn new(name: String, role: T) -> Slot<T> {
        Slot { name, id: AtomicU32::new(0), occupant: Mutex::new(Occupant { process: None, role }) }
    }

    fn install(&self, occupant: &mut Occupant<T>, process: Process) {
        self.id.store(process.id().unwrap_or_default(), Ordering::Relaxed);
        occupant.process = Some(process);
    }

    /// Whether its process has ended by itself, which becomes a finding.
    async fn has_crashed(&self, recorder: &Recorder) -> bool {
        let Ok(mut occupant) = self.occupant.try_lock() else { return false };
        let ended = occupant.process.as_mut().and_then(Process::ended).is_some();
        if ended {
            self.kill(&mut occupant, recorder).await;
        }
        occupant.process.is_none()
    }

    pub async fn kill(&self, occupant: &mut Occupant<T>, recorder: &Recorder) {
        self.id.store(0, Ordering::Relaxed);
        let Some(mut process) = occupant.process.take() else { return };
        let ended = process.ended();
        let last_words = process.kill().await;
        if let Some(status) = ended {
            let summary = format!("{} ended by itself ({status}): {last_words}", self.name);
            recorder.lock().findings.add(Anomaly::Crash, || (summary, Vec::new()));
        }
    }
}

/// The sum over all slots, or None if one of them has no process just now.
pub fn resident_bytes<T>(slots: &[Slot<T>]) -> Option<u64> {
    slots.iter().map(|slot| process::resident_bytes(slot.id.load(Ordering::Relaxed))).sum()
}

impl Cluster {
    pub async fn lay_out(plan: &Plan, origin: Place, folder: &Path, recorder: Recorder) -> Result<Cluster> {
        let settings = &plan.settings;
        let config = folder.join("hotcell.toml");
        std::fs::write(&config, settings.station_config())?;

        let (mut stations, mut edge_links) = (Vec::new(), Vec::new());
        for number in 0..usize::from(settings.stations) {
            let source = match &origin {
                Place::Postgres(url) => url.into(),
                Place::Sqlite(path) if number == 0 => path.into(),
                Place::Sqlite(_) => {
                    edge_links
                        .push(Proxy::start(Shape { delay: settings.link_delay, ..Shape::default() }).await?);
                    edge_links[number - 1].url().into()
                }
            };
            let role = StationRole { number, source, data: folder.join(format!("station-{number}")) };
            stations.push(Slot::new(format!("station {number}"), role));
        }

        let shape = Shape { delay: settings.link_delay, bytes_per_second: settings.link_speed };
        let mut client_links: Vec<Vec<Proxy>> = Vec::new();
        for _ in 0..settings.clients {
            let starting = stations.iter().map(|_| Proxy::start(shape));
            client_links.push(futures_util::future::try_join_all(starting).await?);
        }
        let count = client_links.len().div_ceil(CLIENTS_PER_WORKER).min(MAX_WORKERS);
        let worker = |worker: usize| {
            let own = (1..).zip(&client_links).skip(worker).step_by(count);
            let clients =
                own.map(|(number, links)| (number, links.iter().map(Proxy::url).collect())).collect();
            let (plan, folder) = (plan.clone(), folder.to_owned());
            let role =
                Assignment { plan, folder, life: 0, phase: Phase::Prepare, clock_shift_ms: 0, clients };
            Slot::new(format!("worker {worker}"), role)
        };
        let workers = (0..count).map(worker).collect();
        Ok(Cluster { origin, recorder, stations, workers, client_links, edge_links, config })
    }

    pub async fn start(&self) -> Result<()> {
        for slot in &self.stations {
            self.start_station(slot, &mut *slot.occupant.lock().await).await?;
        }
        for slot in &self.workers {
            self.start_worker(slot, &mut *slot.occupant.lock().await).await?;
        }
        Ok(())
    }

    async fn start_station(
        &self,
        slot: &Slot<StationRole>,
        station: &mut Occupant<StationRole>,
    ) -> Result<()> {
        let mut command = process::command("station")?;
        command
            .args(["--listen", "127.0.0.1:0", "--config"])
            .arg(&self.config)
            .arg("--data")
            .arg(&station.role.data);
        // Not an argument, because others can see those, and it may hold a password.
        command.env("HOTCELL_SOURCE", &station.role.source);
        let (listening, address) = oneshot::channel::<SocketAddr>();
        let mut listening = Some(listening);
        let mut process = Process::spawn(command, slot.name.clone(), self.recorder.clone(), move |line| {
            let line = String::from_utf8_lossy(line);
            let address =
                line.trim().strip_prefix("listening on http://").and_then(|address| address.parse().ok());
            if let Some((address, listening)) = address.and_then(|address| Some((address, listening.take()?)))
            {
                _ = listening.send(address);
            }
        })?;
        let Ok(Ok(address)) = timeout(PATIENCE, address).await else {
            return Err(Error::new(format!("{} did not start: {}", slot.name, process.kill().await)));
        };
        self.route(station.role.number, Some(address));
        slot.install(station, process);
        Ok(())
    }

    pub async fn kill_station(&self, slot: &Slot<StationRole>, station: &mut Occupant<StationRole>) {
        // First, because its port may soon be some other program's.
        self.route(station.role.number, None);
        slot.kill(station, &self.recorder).await;
    }

    /// Tries for a while, because its own origin may be down as well.
    pub async fn restart_station(&self, slot: &Slot<StationRole>, station: &mut Occupant<StationRole>) {
        let deadline = Instant::now() + PATIENCE;
        while let Err(error) = self.start_station(slot, station).await {
            if Instant::now() > deadline {
                return self.recorder.lock().findings.add(Anomaly::Crash, || (error.to_string(), Vec::new()));
            }
            sleep(Duration::from_millis(200)).await;
        }
    }

    fn route(&self, station: usize, address: Option<SocketAddr>) {
        let from_edges = self.edge_links.iter().filter(|_| station == 0);
        self.client_links
            .iter()
            .map(|links| &links[station])
            .chain(from_edges)
            .for_each(|link| link.aim(address));
    }

    pub async fn start_worker(
        &self,
        slot: &Slot<Assignment>,
        worker: &mut Occupant<Assignment>,
    ) -> Result<()> {
        let (recorder, name) = (self.recorder.clone(), slot.name.clone());
        let hear = move |line: &[u8]| match serde_json::from_slice(line) {
            Ok(note) => recorder.lock().hear(note),
            Err(error) => {
                let summary = format!("{name} said something that is not a note: {error}");
                recorder.lock().findings.add(Anomaly::Crash, || (summary, Vec::new()));
            }
        };
        let mut process =
            Process::spawn(process::command("clients")?, slot.name.clone(), self.recorder.clone(), hear)?;
        process.order(&Order::Assign(Box::new(worker.role.clone()))).await;
        slot.install(worker, process);
        Ok(())
    }

    /// A worker that a fault is holding enters the phase when that has passed.
    pub async fn enter(&self, phase: Phase) {
        for slot in &self.workers {
            let mut worker = slot.occupant.lock().await;
            worker.role.phase = phase;
            if let Some(process) = &mut worker.process {
                process.order(&Order::Enter(phase)).await;
            }
        }
    }

    pub async fn has_crashed(&self) -> bool {
        for slot in &self.stations {
            if slot.has_crashed(&self.recorder).await {
                (0..self.stations.len()).for_each(|station| self.route(station, None));
                return true;
            }
        }
        for slot in &self.workers {
            if slot.has_crashed(&self.recorder).await {
                return true;
            }
        }
        false
    }

    /// Bytes so far on the clients' links, both ways.
    pub fn client_bytes(&self) -> u64 {
        self.client_links.iter().flatten().map(Proxy::traffic).map(|traffic| traffic.up + traffic.down).sum()
    }

    pub async fn stop(&self) {
        for slot in &self.workers {
            slot.kill(&mut *slot.occupant.lock().await, &self.recorder).await;
        }
        for slot in self.stations.iter().rev() {
            self.kill_station(slot, &mut *slot.occupant.lock().await).await;
        }
    }
}
