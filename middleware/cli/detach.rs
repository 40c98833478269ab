//! `hotcell detach`.

use clap::Args;

use super::{Result, output};

#[derive(Args)]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL
    #[arg(env = "HOTCELL_SOURCE", hide_env_values = true)]
    source: String,
    /// Remove only the capture, for a migration; queued transactions stay valid
    #[arg(long)]
    keep_state: bool,
}

pub async fn run(Arguments { source, keep_state }: Arguments) -> Result {
    crate::detach(&source, keep_state).await?;
    output::line(match keep_state {
        true => "The origin has no capture now; `hotcell serve` installs it again.",
        false => "The origin holds nothing of hotcell's now.",
    })
}
