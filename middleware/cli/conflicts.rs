//! `hotcell conflicts`.

use clap::Args;
use serde_json::json;

use super::device::{self, Device, Unreachable};
use super::{Failure, Result, commit, table};
use crate::{Conflict, RowVersion, TransactionId};

#[derive(Args)]
pub struct Arguments {
    /// Send this transaction's writes again, without its old reads
    #[arg(long, value_name = "CLIENT:SEQ", value_parser = transaction_id, allow_hyphen_values = true)]
    retry: Option<TransactionId>,
    /// Discard this transaction
    #[arg(long, value_name = "CLIENT:SEQ", value_parser = transaction_id, allow_hyphen_values = true, conflicts_with = "retry")]
    dismiss: Option<TransactionId>,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(Arguments { retry, dismiss, device }: Arguments) -> Result {
    let act = async |device: &Device| match (retry, dismiss) {
        (Some(id), _) => commit::print(device, device.client.retry(&id).await),
        (_, Some(id)) if device.client.dismiss(&id).await? => {
            device.print(&json!({"dismissed": id}), || "Dismissed.")
        }
        (_, Some(id)) => {
            Err(Failure::new(format!("no conflict is {}; `hotcell conflicts` lists them", name(&id))))
        }
        (None, None) => {
            let conflicts = device.client.conflicts().await?;
            device.print(&conflicts, || {
                let total = format!("({})", table::count(conflicts.len() as u64, "conflict"));
                conflicts.iter().map(describe).chain([total]).collect::<Vec<_>>().join("\n\n")
            })
        }
    };
    device.run(Unreachable::GoOffline, act).await
}

fn name(id: &TransactionId) -> String {
    format!("{}:{}", id.client, id.seq)
}

fn transaction_id(text: &str) -> std::result::Result<TransactionId, &'static str> {
    let parsed = text.rsplit_once(':').and_then(|(client, seq)| Some((client.to_owned(), seq.parse().ok()?)));
    parsed
        .map(|(client, seq)| TransactionId { client, seq })
        .ok_or("give an id as `hotcell conflicts` shows it")
}

fn describe(conflict: &Conflict) -> String {
    let version = |row: &RowVersion| format!("{} {} {}", row.table, row.key, json!(row.values));
    let mut fields = vec![
        ("id", name(&conflict.id)),
        ("code", conflict.code.clone()),
        ("reason", conflict.reason.clone()),
    ];
    fields.extend(conflict.reads.iter().map(|row| ("read", version(row))));
    fields.extend(conflict.writes.iter().map(|write| ("wrote", write.to_string())));
    fields.extend(conflict.current.iter().map(|row| ("current", version(row))));
    table::render_fields(&fields)
}
