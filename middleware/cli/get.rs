//! `hotcell get`.

use clap::Args;

use super::device::{self, Unreachable};
use super::{Result, table};
use crate::{Need, Record, Row};

#[derive(Args)]
pub struct Arguments {
    /// The table's name
    table: String,
    /// A value for each column of the key
    #[arg(required = true, allow_negative_numbers = true)]
    key: Vec<String>,
    /// Check at the origin, or fail
    #[arg(long)]
    latest: bool,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(Arguments { table, key, latest, device }: Arguments) -> Result {
    let need = if latest { Need::Latest } else { Need::Fresh };
    let get = async |device: &device::Device| {
        let key = device.client.parse_key(&table, &key).await?;
        let row = device.client.get_with::<Record>(&table, key, need).await?;
        device.print(&row, || describe(&row))
    };
    device.run(Unreachable::GoOffline, get).await
}

fn describe(row: &Row<Record>) -> String {
    let pending = if row.pending { ", pending" } else { "" };
    let standing = format!("({}{pending})", device::name(row.freshness));
    let Some(record) = &row.value else { return format!("There is no such row. {standing}") };
    let fields: Vec<_> = record.iter().map(|(column, value)| (column, table::cell(value))).collect();
    format!("{}\n{standing}", table::render_fields(&fields))
}
