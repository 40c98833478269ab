//! `hotcell unpin`.

use clap::Args;
use serde_json::json;

use super::device::{self, Device, Unreachable};
use super::{Failure, Result, selection};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: selection::Arguments,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(Arguments { selection, device }: Arguments) -> Result {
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
