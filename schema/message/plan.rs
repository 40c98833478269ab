//! `POST /v1/plan` and `/v1/hot`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::schema::table::is_default;
use crate::schema::{Key, RowId, Tag};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PlanRequest {
    pub transactions: Vec<Vec<RowId>>,
    /// How many rows the hot set may have.
    pub budget: usize,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<PlanHeld>,
}

/// A row that the client holds. It is valid, and so left out, unless `doubted` or its `tag` is out of date.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PlanHeld {
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub doubted: bool,
    /// Since the copy was refreshed, or the row was first wanted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub waited_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PlanReply {
    pub hot: Vec<RowId>,
    /// The indexes of the transactions that the hot and held rows complete.
    pub completed: Vec<usize>,
    /// The other rows, by falling priority.
    pub queue: Vec<QueuedRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct QueuedRow {
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    pub priority: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct HotReply {
    pub hot: Vec<RowId>,
    /// The size of the window that the set was learned from, and how much of it the set completes.
    pub transactions: usize,
    pub completed: usize,
}

/// `POST /v1/hot`: transactions that ended on the device, which the station would otherwise never see.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct HotRequest {
    pub transactions: Vec<Vec<RowId>>,
}
