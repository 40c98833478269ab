//! `POST /v1/plan` and `/v1/hot`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::schema::table::is_default;
use crate::schema::{Key, RowId, Tag};

/// Asks which rows to fetch first.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PlanRequest {
    /// For each expected transaction, the rows that it reads.
    pub transactions: Vec<Vec<RowId>>,
    /// How many rows the hot set may have.
    pub budget: usize,
    /// Those of the rows that the client holds.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<PlanHeld>,
}

/// A row that the client holds. It is valid, and so left out, unless `doubted` or its `tag` is out of date.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PlanHeld {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    /// The version that the client holds.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    /// The client knows that it must read the row again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub doubted: bool,
    /// Since the copy was refreshed, or the row was first wanted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub waited_ms: Option<u64>,
}

/// The order in which to fetch rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PlanReply {
    /// The rows that complete the most transactions, in the order to fetch them.
    pub hot: Vec<RowId>,
    /// The indexes of the transactions that the hot and held rows complete.
    pub completed: Vec<usize>,
    /// The other rows, by falling priority.
    pub queue: Vec<QueuedRow>,
}

/// A row to fetch after the hot set.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct QueuedRow {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    /// Its in-demand priority.
    pub priority: f64,
}

/// The cell's hot set.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct HotReply {
    /// Those of its rows that the caller may read.
    pub hot: Vec<RowId>,
    /// How many transactions the set was learned from.
    pub transactions: usize,
    /// How many of those it completes.
    pub completed: usize,
}

/// `POST /v1/hot`: transactions that ended on the device, which the station would otherwise never see.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct HotRequest {
    /// For each, the rows that it read.
    pub transactions: Vec<Vec<RowId>>,
}
