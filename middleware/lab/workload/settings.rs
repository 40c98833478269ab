//! What a run does. These are the command's options too.

use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, ValueEnum, value_parser};
use serde::{Deserialize, Serialize};

use super::faults::Fault;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// Transfers between accounts, and audits
    Bank,
    /// Appends to lists that begin absent
    Append,
    /// Order entry: selections, provisional keys and offline spells
    Orders,
    /// Every row alike
    Uniform,
    /// Each client favours ten rows of its own
    Hotcold,
    /// The origin writes, and all clients favour the same fifth of the rows
    Feed,
    /// Rows of SOURCE's own tables
    Tables,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Push,
    Broadcast,
}

#[derive(Clone, Debug, Args, Serialize, Deserialize)]
pub struct Settings {
    /// How long to run [default: 10, unless --transactions is given]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub seconds: Option<u32>,
    /// End after this many transactions have committed, read-only ones included
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub transactions: Option<u64>,
    /// Decides the transactions and the faults [default: a random one]
    #[arg(long, value_name = "S", default_value_t = fastrand::u32(..).into(), hide_default_value = true)]
    pub seed: u64,
    /// What the clients do [default: tables with a SQLite SOURCE, else all the others]
    #[arg(long = "workload", value_name = "NAME,...", value_delimiter = ',')]
    pub workloads: Vec<Workload>,
    /// How many clients, each with its own replica
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=2000))]
    pub clients: u16,
    /// How many stations: a root and its edges, or peers on PostgreSQL. Clients roam between them
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=8))]
    pub stations: u16,
    /// How the clients stay current
    #[arg(long, value_enum, default_value_t = Mode::Push)]
    pub mode: Mode,

    /// The share of a client's steps that only read, from 0 to 1
    #[arg(long, help_heading = "Load", value_name = "SHARE", default_value_t = 0.7, value_parser = share)]
    pub read_share: f64,
    /// How much bank, append and tables favour a few rows, from 0 (not at all) to 1
    #[arg(long, help_heading = "Load", value_name = "SHARE", default_value_t = 0.3, value_parser = share)]
    pub skew: f64,
    /// How many rows a transaction reads, at most. It writes up to half of them
    #[arg(long, help_heading = "Load", value_name = "ROWS", default_value_t = 4, value_parser = value_parser!(u16).range(1..=1000))]
    pub size: u16,
    /// How many rows to use in a table; the bank has a tenth as many
    #[arg(long, help_heading = "Load", value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(20..=1_000_000))]
    pub rows: u32,
    /// The size of a row in uniform, hotcold and feed
    #[arg(long, help_heading = "Load", value_name = "BYTES", default_value_t = 200, value_parser = value_parser!(u16))]
    pub row_bytes: u16,
    /// A client's mean wait between two steps
    #[arg(long, help_heading = "Load", value_name = "TIME", default_value = "0ms", value_parser = duration)]
    pub think: Duration,
    /// Transactions a second that another program makes on the origin
    #[arg(long, help_heading = "Load", value_name = "N", default_value_t = 50)]
    pub outside_rate: u32,

    /// Each replica's budget, such as 2MB
    #[arg(long, help_heading = "Set-up", value_name = "SIZE", value_parser = bytes)]
    pub budget: Option<u64>,
    /// Each station's memory for rows
    #[arg(long, help_heading = "Set-up", value_name = "SIZE", value_parser = bytes)]
    pub station_memory: Option<u64>,
    /// Bytes a second on each client's link, each way, such as 50KB
    #[arg(long, help_heading = "Set-up", value_name = "SIZE", value_parser = bytes)]
    pub link_speed: Option<u64>,
    /// The one-way delay of every link, such as 40ms
    #[arg(long, help_heading = "Set-up", value_name = "TIME", default_value = "0ms", value_parser = duration)]
    pub link_delay: Duration,
    /// The stations' heartbeat and report period. Faults and offline spells last a few of them
    #[arg(long, help_heading = "Set-up", value_name = "TIME", default_value = "200ms", value_parser = heartbeat)]
    pub heartbeat: Duration,
    /// The stations' longest lease
    #[arg(long, help_heading = "Set-up", value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub lease: Duration,
    /// The report scheme, for --mode broadcast
    #[arg(long, help_heading = "Set-up", value_name = "NAME", default_value = "auto")]
    pub scheme: String,

    /// Break links, processes, disks, clocks and the schema while the clients run
    #[arg(long, help_heading = "Faults")]
    pub faults: bool,
    /// Only these faults
    #[arg(
        long,
        help_heading = "Faults",
        value_name = "NAME,...",
        value_delimiter = ',',
        requires = "faults"
    )]
    pub only: Vec<Fault>,
    /// The time from one fault to the next; longer while hardly any transaction gets through
    #[arg(long, help_heading = "Faults", value_name = "TIME", default_value = "250ms", value_parser = duration)]
    pub fault_interval: Duration,
    /// A shell command that restarts PostgreSQL, to be run as one of the faults
    #[arg(long, help_heading = "Faults", value_name = "COMMAND", requires = "faults", requires = "source")]
    pub restart_command: Option<String>,
}

impl Settings {
    pub fn time_limit(&self) -> Option<Duration> {
        let seconds = self.seconds.or(self.transactions.is_none().then_some(10));
        seconds.map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// The promise's 2.5 heartbeats or periods, and the rounding of times that travel in milliseconds.
    pub fn staleness_bound(&self) -> Duration {
        self.heartbeat.mul_f64(2.5) + Duration::from_millis(2 * u64::from(self.stations) + 2)
    }

    /// A random time of up to so many heartbeats.
    pub fn heartbeats(&self, most: f64, random: &mut fastrand::Rng) -> Duration {
        self.heartbeat.mul_f64(most * random.f64())
    }

    /// Random numbers that depend on the seed and on `stream` alone.
    pub fn random(&self, stream: u64) -> fastrand::Rng {
        fastrand::Rng::with_seed(fastrand::Rng::with_seed(self.seed).u64(..) ^ stream).fork()
    }

    pub fn station_config(&self) -> String {
        let (beat, lease) = (self.heartbeat.as_millis(), self.lease.as_millis());
        let memory = self.station_memory.map(|bytes| format!("memory = \"{bytes}B\"\n")).unwrap_or_default();
        let scheme = toml::Value::from(self.scheme.as_str());
        format!(
            "[station]\nheartbeat = \"{beat}ms\"\nlease = \"{lease}ms\"\n{memory}\
             [reports]\nperiod = \"{beat}ms\"\nscheme = {scheme}\n"
        )
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a number from 0 to 1")
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    let bytes = text.parse::<ByteSize>().ok().map(|size| size.as_u64());
    bytes.filter(|bytes| *bytes > 0).ok_or("give a size above zero, such as 500KB or 2MB")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text).ok();
    duration.filter(|duration| duration.as_secs() <= 86_400).ok_or("give up to a day, such as 40ms or 2s")
}

fn heartbeat(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|beat| beat.as_millis() >= 100).ok_or("give at least 100ms")
}
