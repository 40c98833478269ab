//! `hotcell workload`: real stations and real clients, each in a process that can be killed, run transactions
//! through a faulty network. What they observe goes to the history checker.

mod adopt;
mod cluster;
mod database;
mod device;
mod faults;
mod layout;
mod mix;
mod origin;
#[cfg_attr(not(feature = "postgres"), path = "no_postgres.rs")]
mod postgres;
mod process;
mod program;
mod record;
mod report;
mod run;
mod scratch;
mod session;
mod settings;
mod worker;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

pub use faults::Fault;
pub use process::obey;
pub use run::run;
pub use scratch::keep;
pub use settings::{Settings, Workload};
pub use worker::work;

/// How long a run waits for anything that should happen. Only a broken run waits it out.
const PATIENCE: Duration = Duration::from_secs(45);

pub enum Source {
    Scratch,
    Sqlite(PathBuf),
    Postgres(String),
}

/// Why a run could not be made, as one sentence. Any error converts into it.
#[derive(Debug)]
pub struct Error(String);

type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    fn new(message: impl fmt::Display) -> Error {
        Error(message.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Error {
        Error::new(error)
    }
}

/// What all processes of a run agree on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    settings: Settings,
    layout: layout::Layout,
    began_us: u64,
}

impl Plan {
    fn new(settings: Settings, layout: layout::Layout) -> Plan {
        Plan { settings, layout, began_us: monotonic_us() }
    }

    #[cfg(test)]
    fn from_options(options: &[&str]) -> Plan {
        use clap::{Args, FromArgMatches};
        let command = Settings::augment_args(clap::Command::new("workload").arg(clap::Arg::new("source")));
        let matches = command.get_matches_from(["workload", "--seed=1"].iter().chain(options));
        Plan::new(Settings::from_arg_matches(&matches).unwrap(), layout::Layout::default())
    }

    /// The time since the run began, on a clock that all its processes share.
    fn now_us(&self) -> u64 {
        monotonic_us() - self.began_us
    }

    fn accounts(&self) -> u32 {
        self.settings.rows / 10
    }

    fn feed_rows(&self) -> u32 {
        self.settings.rows / 5
    }

    /// Two clients share a customer, as one person's phone and tablet would.
    fn customers(&self) -> u32 {
        u32::from(self.settings.clients).div_ceil(2).max(2)
    }

    fn customer_of(&self, client: u16) -> u32 {
        u32::from(client) % self.customers()
    }
}

fn monotonic_us() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000 + now.tv_nsec as u64 / 1000
}
