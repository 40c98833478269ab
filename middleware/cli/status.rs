//! `hotcell status` and `hotcell sync`, which differ only in whether they must reach a station.

use bytesize::ByteSize;

use super::device::{self, Device, Unreachable};
use super::{Result, table};
use crate::Status;

pub async fn run(arguments: device::Arguments, unreachable: Unreachable) -> Result {
    let show = async |device: &Device| {
        let mut status = device.client.status().await?;
        status.stuck = status.stuck.or(device.behind.clone());
        device.print(&status, || describe(&status))
    };
    arguments.run(unreachable, show).await
}

fn describe(status: &Status) -> String {
    let mut fields = vec![("link", device::name(status.link))];
    fields.extend(status.station.clone().map(|url| ("station", url)));
    fields.extend(status.stuck.clone().map(|reason| ("stuck", reason)));
    fields.extend([
        ("rows", format!("{} ({})", status.rows, ByteSize(status.bytes))),
        ("pins", status.pins.to_string()),
        ("outbox", status.outbox.to_string()),
        ("conflicts", status.conflicts.to_string()),
    ]);
    table::render_fields(&fields)
}
