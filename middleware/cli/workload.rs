//! `hotcell workload`, and the hidden command that its child processes run.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use indicatif::ProgressBar;
use tokio_util::sync::CancellationToken;

use super::{Failure, Result, output, serve, stop};
use crate::lab::workload::{self, Fault, Settings, Source, Workload};

/// How often progress is written where there is no terminal to redraw it on.
const LOG_PROGRESS_EVERY: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Arguments {
    /// A SQLite file, which is only copied, or a postgres:// URL, where a scratch schema is made and dropped
    source: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Subcommand)]
pub enum Part {
    Station(serve::Arguments),
    Clients,
    Keeper,
}

pub async fn run(Arguments { source, json, mut settings }: Arguments) -> Result {
    let source = classify(source)?;
    complete(&mut settings, &source)?;
    serve::allow_many_connections();
    let (progress, finish) = (ProgressBar::new_spinner(), CancellationToken::new());
    progress.enable_steady_tick(Duration::from_millis(200));
    let first_interrupt = stop::requested()?;
    let interrupted_twice = async {
        first_interrupt.await;
        finish.cancel();
        stop::requested()?.await;
        Err(Failure::new("interrupted; after one Ctrl-C the run ends by itself, with a report"))
    };
    let report = tokio::select! {
        report = workload::run(source, settings, &progress, &finish) => report.map_err(Failure::new),
        abandoned = interrupted_twice => abandoned,
        never = log_progress(&progress) => never,
    };
    progress.finish_and_clear();
    let report = report?;
    let printed = if json { output::json(&report) } else { output::line(&report) };
    match report.anomalies {
        0 => printed,
        count => Err(Failure::new(format!(
            "the history has anomalies ({count}); the same options with --seed {} draw the same steps and faults",
            report.seed
        ))),
    }
}

pub async fn run_part(part: Part) -> Result {
    match part {
        Part::Station(arguments) => {
            let _orders = workload::obey().map_err(Failure::new)?;
            serve::run(arguments).await
        }
        Part::Clients => workload::work().await.map_err(Failure::new),
        Part::Keeper => {
            // Outlives a SIGTERM that is sent to every process of a service.
            let _ignored = stop::requested()?;
            workload::keep().await.map_err(Failure::new)
        }
    }
}

fn classify(source: Option<PathBuf>) -> Result<Source> {
    let Some(path) = source else { return Ok(Source::Scratch) };
    match path.to_str().and_then(|url| Some((url, url.split_once("://")?.0))) {
        None => Ok(Source::Sqlite(path)),
        Some((url, "postgres" | "postgresql")) => Ok(Source::Postgres(url.to_owned())),
        Some(_) => {
            Err(Failure::usage("a workload starts its own stations; give a SQLite file or a postgres:// URL"))
        }
    }
}

/// Fills in the default workloads, and refuses options that do not fit the source.
fn complete(settings: &mut Settings, source: &Source) -> Result {
    use Workload::*;
    let own_file = matches!(source, Source::Sqlite(_));
    if settings.workloads.is_empty() {
        settings.workloads =
            if own_file { vec![Tables] } else { vec![Bank, Append, Orders, Uniform, Hotcold, Feed] };
    }
    if settings.workloads.contains(&Tables) && !own_file {
        return Err(Failure::usage("the workload `tables` needs a SQLite file as SOURCE"));
    }
    if settings.restart_command.is_some() && !matches!(source, Source::Postgres(_)) {
        return Err(Failure::usage("--restart-command needs a postgres:// URL as SOURCE"));
    }
    if settings.only.contains(&Fault::RestartPostgres) && settings.restart_command.is_none() {
        return Err(Failure::usage("the fault `restart-postgres` needs --restart-command"));
    }
    Ok(())
}

async fn log_progress<T>(progress: &ProgressBar) -> T {
    loop {
        tokio::time::sleep(LOG_PROGRESS_EVERY).await;
        if progress.is_hidden() {
            output::note(progress.message());
        }
    }
}
