//! `GET /v1/changes`: what an edge follows, as a line of JSON for each item.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::schema::{Catalog, Key, Position, RowId, Value};

/// Marks an edge's reads, which on a station without tokens see the hidden columns that its rules may need.
pub const EDGE_HEADER: &str = "hotcell-edge";

/// One line of the stream that an edge follows.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChangeLine {
    /// Comes first, and a batch after it. A change of catalog or rules ends the stream.
    Start(ChangesStart),
    Batch(ChangeBatch),
    /// As in a heartbeat: time since the stream was requested.
    Vouched(i64),
    /// Why the origin cannot be followed.
    Down(String),
    /// Rows that a commit is about to change.
    Indicated(Vec<RowId>),
    /// Rows whose indication has ended.
    Retracted(Vec<RowId>),
}

/// What an edge needs before its first batch.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ChangesStart {
    /// The edge names this as its commits' link, so that their indications do not come back to it.
    pub link: String,
    /// The stations from here to the root.
    pub chain: Vec<String>,
    #[schema(value_type = crate::schema::catalog::CatalogSpec)]
    pub catalog: Arc<Catalog>,
    /// The root's rules, for the edge to enforce.
    pub rules: serde_json::Value,
    /// The most rows that the station takes in one request.
    pub max_rows: usize,
    /// As in `GET /v1/tables`. An edge has a feature only if the station above it has.
    #[serde(default)]
    pub features: Vec<String>,
}

/// Whole commits, up to `position`.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ChangeBatch {
    pub position: Position,
    /// False when changes may have been missed, which puts every table in doubt.
    pub continuous: bool,
    /// Each changed row as its table, its key and its values, which are null if it is gone.
    #[schema(value_type = Vec<(String, Key, Option<Vec<crate::schema::described::Scalar>>)>)]
    pub rows: Vec<(Arc<str>, Key, Option<Vec<Value>>)>,
    /// Tables in which anything may have changed.
    #[schema(value_type = Vec<String>)]
    pub doubted: Vec<Arc<str>>,
}

/// `POST /v1/history`: which rows changed after a position.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct HistoryRequest {
    pub since: Position,
    /// The tables to look at.
    #[schema(value_type = Vec<String>)]
    pub tables: Vec<Arc<str>>,
    /// The most rows worth listing.
    pub limit: usize,
    /// The answer reaches at least this far.
    pub after: Option<Position>,
}

/// What changed after some position, up to at least the feed's position when it was asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum History {
    /// The changed rows, and the tables in which anything may have changed.
    Known {
        /// Each changed row, once.
        rows: Vec<RowId>,
        /// Tables whose changes cannot be listed.
        #[schema(value_type = Vec<String>)]
        doubted: Vec<Arc<str>>,
    },
    /// The position is too old, or more has changed than was asked for.
    Forgotten,
    /// The position belongs to another history.
    Foreign,
}
