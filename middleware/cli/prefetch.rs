//! `hotcell prefetch`.

use std::path::PathBuf;

use clap::{ArgGroup, Args};
use serde_json::json;

use super::device::{self, Device, Unreachable};
use super::{Result, input, table};
use crate::Prefetch;
use crate::schema::message::PlanRequest;

const SHAPE: &str = r#"{"transactions": [[{"table": "Track", "key": [1]}]], "budget": 100}"#;

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true))]
pub struct Arguments {
    /// The body of POST /v1/plan; - reads it from stdin
    #[arg(group = "what")]
    file: Option<PathBuf>,
    /// Fetch the cell's hot set, to warm a new replica
    #[arg(long, group = "what")]
    hot: bool,
    /// Fetch what this replica's own transactions have used, before going offline
    #[arg(long, group = "what")]
    history: bool,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(Arguments { file, hot, device, .. }: Arguments) -> Result {
    let what = match file {
        Some(file) => Prefetch::Plan(input::json_file::<PlanRequest>(&file, SHAPE)?),
        None if hot => Prefetch::HotSet,
        None => Prefetch::History,
    };
    let prefetch = async |device: &Device| {
        let rows = device.client.prefetch(what).await?;
        device.print(&json!({"rows": rows}), || format!("Fetched {}.", table::count(rows, "row")))
    };
    device.run(Unreachable::Fail, prefetch).await
}
