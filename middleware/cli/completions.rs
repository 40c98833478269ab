//! `hotcell completions`.

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::{CommandLine, Result, output};

#[derive(Args)]
pub struct Arguments {
    /// The shell that will load the script
    shell: Shell,
}

pub fn run(arguments: Arguments) -> Result {
    // Into memory first: the generator panics when its writer fails.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut CommandLine::command(), "hotcell", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}
