//! Results go to stdout and remarks to stderr. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use serde::Serialize;

use super::{Failure, Result};

/// Prints a line of the command's result.
pub fn line(text: impl Display) -> Result {
    let mut stdout = BufWriter::new(io::stdout().lock());
    writeln!(stdout, "{text}").and_then(|()| stdout.flush()).map_err(failure)
}

/// Prints one JSON document, on one line.
pub fn json(document: &impl Serialize) -> Result {
    line(serde_json::to_string(document)?)
}

/// Prints a remark that is not part of the result.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr().lock(), "{text}");
}

pub fn failure(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::new(format!("cannot write the output: {error}; check where it is redirected to")),
    }
}

/// Escapes control characters, so that stored text stays on its line and cannot steer the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() {
            true => shown.extend(character.escape_debug()),
            false => shown.push(character),
        }
    }
    shown
}
