//! `hotcell pin` and `hotcell unpin`, which name a pin alike.

use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::device::{self, Device, Unreachable};
use super::{Failure, Result, selection, table};
use crate::Progress;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: selection::Arguments,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn pin(Arguments { selection, device }: Arguments) -> Result {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} rows, {eta} left")?;
    let pin = async |device: &Device| {
        let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        let advance = move |progress: Progress| {
            bar.set_length(progress.total.max(progress.rows));
            bar.set_position(progress.rows);
        };
        let rows = device.client.pin_with_progress(&selection.table, selection.filter(), advance).await?;
        device.print(&json!({"rows": rows}), || format!("Pinned {}.", table::count(rows, "row")))
    };
    device.run(Unreachable::Fail, pin).await
}

pub async fn unpin(Arguments { selection, device }: Arguments) -> Result {
    let unpin = async |device: &Device| {
        if !device.client.unpin(&selection.table, selection.filter()).await? {
            let table = &selection.table;
            return Err(Failure::new(format!(
                "{table:?} has no such pin; give the --where that `pin` was given"
            )));
        }
        device.print(&json!({"rows": 0}), || "Unpinned.")
    };
    device.run(Unreachable::GoOffline, unpin).await
}
