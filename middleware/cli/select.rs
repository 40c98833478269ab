//! `hotcell select`.

use clap::Args;
use serde_json::json;

use super::device::{self, Device, Unreachable};
use super::{Result, selection, table};
use crate::{Page, Record};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: selection::Arguments,
    /// Such as "Total DESC, InvoiceId"; the key breaks ties
    #[arg(long, value_name = "TERMS")]
    order: Option<String>,
    /// The most rows on a page
    #[arg(long, value_name = "ROWS")]
    limit: Option<usize>,
    /// Continue after the page that gave this cursor
    #[arg(long, allow_hyphen_values = true)]
    cursor: Option<String>,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(Arguments { selection, order, limit, cursor, device }: Arguments) -> Result {
    let mut filter = selection.filter();
    if let Some(order) = order {
        filter = filter.order(&order);
    }
    if let Some(limit) = limit {
        filter = filter.limit(limit);
    }
    if let Some(cursor) = cursor {
        filter = filter.cursor(cursor);
    }
    let select = async |device: &Device| {
        let page = device.client.select::<Record>(&selection.table, filter).await?;
        let Page { rows, freshness, pending, cursor, .. } = &page;
        let document = json!({"rows": rows, "freshness": freshness, "pending": pending, "cursor": cursor});
        device.print(&document, || describe(&page))
    };
    device.run(Unreachable::GoOffline, select).await
}

fn describe(page: &Page<Record>) -> String {
    let columns: Vec<&str> = page.rows.iter().take(1).flat_map(Record::iter).map(|(name, _)| name).collect();
    let pending = if page.pending { ", pending" } else { "" };
    let more =
        page.cursor.as_ref().map(|cursor| format!("; more follow --cursor {cursor}")).unwrap_or_default();
    table::render_result(&columns, &page.rows, &format!("{}{pending}{more}", device::name(page.freshness)))
}
