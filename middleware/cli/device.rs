//! What the client commands share: their flags, and a replica that is open and caught up.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::{Failure, Result, output};
use crate::{Client, ClientBuilder, Error, EvictionPolicy, LinkState, Mode};

#[derive(Args)]
#[group(id = "device")]
#[command(next_help_heading = "Replica")]
pub struct Arguments {
    /// The replica's file, which is created if it is missing
    #[arg(long, env = "HOTCELL_REPLICA", value_name = "FILE", default_value = "hotcell-replica.db")]
    replica: PathBuf,
    /// A station; repeat it for more, tried in order [default: those that the replica last used]
    #[arg(long, env = "HOTCELL_STATION", hide_env_values = true, value_name = "URL", value_delimiter = ',')]
    station: Vec<String>,
    /// The user's token, for a station with [auth]
    #[arg(long, env = "HOTCELL_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The most that the replica may hold, such as 2MB; it remembers this [default: 1GiB]
    #[arg(long, env = "HOTCELL_BUDGET", value_name = "SIZE", value_parser = size)]
    budget: Option<ByteSize>,
    /// Which rows make way: forecast (the default), priority, dewma, cdewma, ewma, moving-average, hybrid, lru or fifo
    #[arg(long, env = "HOTCELL_EVICTION", value_name = "POLICY")]
    eviction: Option<EvictionPolicy>,
    /// How to stay current: by events for the rows that are held, or by a periodic report
    #[arg(long, env = "HOTCELL_MODE", default_value = "push")]
    mode: ModeName,
    /// How long to wait for a station that does not answer
    #[arg(long, env = "HOTCELL_DEADLINE", value_name = "DURATION", default_value = "5s", value_parser = humantime::parse_duration)]
    deadline: Duration,
    /// The certificates of a private authority, in PEM
    #[arg(long, env = "HOTCELL_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Use the replica alone
    #[arg(long, env = "HOTCELL_OFFLINE", value_parser = BoolishValueParser::new())]
    offline: bool,
    /// Drop every cached row first; the outbox, the conflicts and the pins stay
    #[arg(long)]
    reset_cache: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum ModeName {
    Push,
    Broadcast,
}

/// What a command does when it cannot catch up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unreachable {
    Fail,
    GoOffline,
    KeepTrying,
}

pub struct Device {
    pub client: Client,
    pub json: bool,
    /// Why the device did not catch up.
    pub behind: Option<String>,
}

impl Arguments {
    /// Opens the replica, catches up, runs the command, and closes the replica however that ends.
    pub async fn run(self, unreachable: Unreachable, command: impl AsyncFnOnce(&Device) -> Result) -> Result {
        let mut device = Device { client: self.builder()?.open().await?, json: self.json, behind: None };
        let result = async {
            if !self.offline {
                device.catch_up(unreachable).await?;
            }
            command(&device).await
        };
        let result = result.await;
        device.client.close().await;
        result
    }

    fn builder(&self) -> Result<ClientBuilder> {
        let mode = match self.mode {
            ModeName::Push => Mode::Push,
            ModeName::Broadcast => Mode::Broadcast,
        };
        let builder = self.station.iter().fold(ClientBuilder::default(), ClientBuilder::station);
        let mut builder = builder
            .replica(&self.replica)
            .mode(mode)
            .deadline(self.deadline)
            .paused(self.offline)
            .reset_cache(self.reset_cache);
        if let Some(token) = &self.token {
            builder = builder.token(token.trim());
        }
        if let Some(budget) = self.budget {
            builder = builder.budget_bytes(budget.as_u64());
        }
        if let Some(policy) = self.eviction {
            builder = builder.eviction(policy);
        }
        if let Some(path) = &self.ca_file {
            let unreadable = |error| format!("cannot read {}: {error}; check --ca-file", path.display());
            builder =
                builder.root_certificates(std::fs::read(path).map_err(unreadable).map_err(Failure::new)?);
        }
        Ok(builder)
    }
}

impl Device {
    async fn catch_up(&mut self, unreachable: Unreachable) -> Result {
        if self.client.status().await?.station.is_none() {
            return Err(Failure::usage("this replica knows no station; give --station URL, or --offline"));
        }
        match self.client.sync().await {
            Ok(_) => Ok(()),
            Err(Error::Unavailable(reason)) if unreachable != Unreachable::Fail => {
                // The command would wait out the deadline again. A station that is only cut off from its
                // origin still has rows to give.
                let answers =
                    matches!(self.client.status().await?.link, LinkState::Connected | LinkState::Live);
                if unreachable == Unreachable::GoOffline && !answers {
                    self.client.pause().await;
                }
                tracing::warn!("not caught up: {}", output::printable(&reason));
                self.behind = Some(reason);
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Prints the result in the form that was asked for.
    pub fn print<T: Display>(&self, document: &impl Serialize, text: impl FnOnce() -> T) -> Result {
        if self.json { output::json(document) } else { output::line(text()) }
    }
}

fn size(text: &str) -> std::result::Result<ByteSize, &'static str> {
    text.parse().map_err(|_| "give a size such as 2MB or 512KiB")
}

/// What JSON calls a variant, so that people and programs read the same word.
pub fn name(variant: impl Serialize) -> String {
    serde_json::to_value(variant).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}
