//! The command line: a file per command, each with its `Arguments` and a `run`.

mod commit;
mod completions;
mod conflicts;
mod demo;
mod detach;
mod device;
mod failure;
mod get;
mod input;
mod logging;
mod output;
mod pin;
mod prefetch;
mod select;
mod selection;
mod serve;
mod simulate;
mod sql;
mod status;
mod stop;
mod table;
mod token;
mod watch;
mod workload;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use device::Unreachable;
use failure::{Failure, Result};

const EXIT_STATUS: &str = "Exit status: 0 done, 1 failed, 2 wrong usage, 3 transaction rejected.";

/// Offline replicas of an existing database that know how fresh each row is.
///
/// Try `hotcell demo`, or `hotcell serve your.db`.
#[derive(Parser)]
#[command(name = "hotcell", version, after_help = EXIT_STATUS)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Arguments,
}

#[derive(Subcommand)]
enum Command {
    /// See it work: a sample shop, a station and live clients
    Demo(demo::Arguments),
    /// Run a station on a database, or on another station
    Serve(serve::Arguments),
    /// Remove what `serve` added to a database
    Detach(detach::Arguments),
    /// Print a signed token, for development
    Token(token::Arguments),
    /// Read a row, with its freshness
    Get(get::Arguments),
    /// Read the rows of a table that match a filter
    Select(select::Arguments),
    /// Hold a table, or part of one, and keep it current
    Pin(pin::Arguments),
    /// End a pin, and remove the rows that only it held
    Unpin(pin::Arguments),
    /// Run read-only SQL on the replica
    Sql(sql::Arguments),
    /// Run SQL on the replica, and again whenever its result changes
    Watch(sql::Arguments),
    /// Commit a transaction, or queue it when offline
    Commit(commit::Arguments),
    /// Fetch the rows that transactions will need, hot ones first
    Prefetch(prefetch::Arguments),
    /// Send the outbox and catch up
    Sync(device::Arguments),
    /// Describe the replica and its link
    Status(device::Arguments),
    /// List, retry or dismiss rejected transactions
    Conflicts(conflicts::Arguments),
    /// Run transactions from many real clients, and check the history
    Workload(Box<workload::Arguments>),
    #[command(hide = true, subcommand)]
    WorkloadPart(workload::Part),
    /// Replay a trace, or run one of the published experiments
    Simulate(simulate::Arguments),
    /// Print a completion script for a shell
    Completions(completions::Arguments),
}

impl Command {
    async fn run(self) -> Result {
        match self {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Serve(arguments) => serve::run(arguments).await,
            Command::Detach(arguments) => detach::run(arguments).await,
            Command::Token(arguments) => token::run(arguments),
            Command::Get(arguments) => get::run(arguments).await,
            Command::Select(arguments) => select::run(arguments).await,
            Command::Pin(arguments) => pin::pin(arguments).await,
            Command::Unpin(arguments) => pin::unpin(arguments).await,
            Command::Sql(arguments) => sql::run(arguments).await,
            Command::Watch(arguments) => watch::run(arguments).await,
            Command::Commit(arguments) => commit::run(arguments).await,
            Command::Prefetch(arguments) => prefetch::run(arguments).await,
            Command::Sync(arguments) => status::run(arguments, Unreachable::Fail).await,
            Command::Status(arguments) => status::run(arguments, Unreachable::KeepTrying).await,
            Command::Conflicts(arguments) => conflicts::run(arguments).await,
            Command::Workload(arguments) => workload::run(*arguments).await,
            Command::WorkloadPart(part) => workload::run_part(part).await,
            Command::Simulate(arguments) => simulate::run(arguments),
            Command::Completions(arguments) => completions::run(arguments),
        }
    }

    /// A station says what it does; the other commands speak up only when something is wrong.
    fn default_log_filter(&self) -> &'static str {
        if matches!(self, Command::Serve(_)) { "warn,hotcell=info" } else { "warn" }
    }
}

/// Runs the command that the process was started with. Not part of the library's interface.
#[doc(hidden)]
pub fn run_command_line() -> ExitCode {
    let result = match CommandLine::try_parse() {
        Ok(command_line) => run(command_line),
        Err(error) if error.use_stderr() => Err(Failure::Usage(error.render().to_string())),
        Err(help) => help.print().map_err(output::failure),
    };
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(CommandLine { command, logging }: CommandLine) -> Result {
    logging.install(command.default_log_filter())?;
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(command.run());
    // A command has finished its work when it returns; a lookup of a dead host must not delay the exit.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_are_consistent() {
        super::CommandLine::command().debug_assert();
    }
}
