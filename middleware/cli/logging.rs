//! Logs, on stderr.

use std::io::{self, IsTerminal};

use clap::{Args, ValueEnum};
use tracing_subscriber::EnvFilter;

use super::{Failure, Result};

#[derive(Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Logging")]
pub struct Arguments {
    /// What to log: error, warn, info, debug or trace, or a list such as `warn,hotcell::station=debug`
    #[arg(long, global = true, env = "HOTCELL_LOG", value_name = "FILTER")]
    log: Option<String>,
    /// How to write each log line
    #[arg(long, global = true, env = "HOTCELL_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Arguments {
    pub fn install(&self, default_filter: &str) -> Result {
        let filter = EnvFilter::try_new(self.log.as_deref().unwrap_or(default_filter))
            .map_err(|error| Failure::usage(format!("--log is not a filter ({error}); try --log debug")))?;
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr)
            .log_internal_errors(false);
        let coloured = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        match self.log_format {
            Format::Text => logs.with_ansi(coloured).with_target(false).try_init(),
            Format::Json => logs.json().flatten_event(true).try_init(),
        }
        .map_err(Failure::new)
    }
}
