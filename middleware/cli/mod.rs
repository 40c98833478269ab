//! The command line: a file per command, each with its `Arguments` and a `run`.

mod completions;
mod detach;
mod failure;
mod input;
mod logging;
mod output;
mod serve;
mod simulate;
mod stop;
mod token;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    /// Run a station on a database, or on another station
    Serve(serve::Arguments),
    /// Remove what `serve` added to a database
    Detach(detach::Arguments),
    /// Print a signed token, for development
    Token(token::Arguments),
    /// Replay a trace, or run one of the published experiments
    Simulate(simulate::Arguments),
    /// Print a completion script for a shell
    Completions(completions::Arguments),
}

impl Command {
    async fn run(self) -> Result {
        match self {
            Command::Serve(arguments) => serve::run(arguments).await,
            Command::Detach(arguments) => detach::run(arguments).await,
            Command::Token(arguments) => token::run(arguments),
            Command::Simulate(arguments) => simulate::run(arguments),
            Command::Completions(arguments) => completions::run(arguments),
        }
    }

    /// A station says what it does; the other commands speak up only when something is wrong.
    fn default_log_filter(&self) -> &'static str {
        if matches!(self, Command::Serve(_)) { "info" } else { "warn" }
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
