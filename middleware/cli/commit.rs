//! `hotcell commit`.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::device::{self, Device, Unreachable};
use super::{Failure, Result, input, output};
use crate::schema::message::Commit;
use crate::{Conflict, Error, Outcome, OutcomeState};

const SHAPE: &str = r#"{"writes": [{"op": "update", "table": "Track", "key": [1], "set": {"Name": "New"}}]}"#;

#[derive(Args)]
pub struct Arguments {
    /// The body of POST /v1/commit; - reads it from stdin
    file: PathBuf,
    #[command(flatten)]
    device: device::Arguments,
}

#[derive(Serialize)]
#[serde(tag = "outcome", rename = "rejected")]
struct Rejected<'a> {
    #[serde(flatten)]
    conflict: &'a Conflict,
}

pub async fn run(Arguments { file, device }: Arguments) -> Result {
    let body = input::json_file::<Commit>(&file, SHAPE)?;
    let commit = async |device: &Device| print(device, device.client.commit_json(&body).await);
    device.run(Unreachable::GoOffline, commit).await
}

pub fn print(device: &Device, result: std::result::Result<Outcome<()>, Error>) -> Result {
    match result {
        Ok(outcome) => device.print(&outcome, || describe(&outcome)),
        Err(Error::Rejected(conflict)) => {
            // The exit status reports the rejection even if nobody reads the output.
            if device.json {
                let _ = output::json(&Rejected { conflict: &conflict });
            }
            Err(Failure::Rejected(conflict.reason))
        }
        Err(error) => Err(error.into()),
    }
}

fn describe(outcome: &Outcome<()>) -> String {
    match outcome.state {
        OutcomeState::Queued => "Queued; `hotcell sync` sends it.".to_owned(),
        OutcomeState::Unverified => {
            "Unverified: it writes nothing, and the origin was not reached.".to_owned()
        }
        OutcomeState::Committed => {
            let rows =
                outcome.rows.iter().map(|row| format!("\n  {} {}", output::printable(&row.table), row.key));
            format!("Committed.{}", rows.collect::<String>())
        }
    }
}
