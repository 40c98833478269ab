//! `GET /v1/tables` and `POST /v1/read`, and what all replies share.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::schema::codec::Packed;
use crate::schema::table::is_default;
use crate::schema::{Catalog, Code, Freshness, Key, Named, Position, Problem, Row, RowId, Table, Tag, Value};

/// What the caller may use.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct TablesReply {
    #[serde(flatten)]
    #[cfg_attr(feature = "station", schema(value_type = crate::schema::catalog::CatalogSpec))]
    pub catalog: Catalog,
    /// The catalog's version, as other replies and events name it.
    pub schema: u64,
    /// The subject of the caller's token.
    pub user: Option<String>,
    pub limits: RequestLimits,
    /// What the station takes beyond its first release.
    #[serde(default)]
    pub features: Vec<String>,
}

/// The limits that a client must know before it queues a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct RequestLimits {
    /// A request's body, also after decompression.
    pub body_bytes: usize,
    /// Rows in a read, a page or a sync; reads, and writes, in a commit.
    pub rows: usize,
    /// Rows in a plan.
    pub plan_rows: usize,
}

impl Default for RequestLimits {
    fn default() -> RequestLimits {
        RequestLimits { body_bytes: 16 << 20, rows: 10_000, plan_rows: 100_000 }
    }
}

/// What a request says about the client that sends it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct Standing {
    /// The link that is to hold leases on what the reply carries.
    #[serde(skip_serializing_if = "is_default")]
    pub link: Option<String>,
    /// The reply is no older than this.
    #[serde(skip_serializing_if = "is_default")]
    pub after: Option<Position>,
    /// In broadcast mode, where the client is current: the reply reports on what changed since.
    #[serde(skip_serializing_if = "is_default")]
    pub report_since: Option<Position>,
}

/// Where a reply stands in the origin's history, and among its link's events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Basis {
    pub position: Position,
    /// The catalog's version.
    #[serde(default)]
    pub schema: u64,
    /// The number of the link's last confirmation before this reply. Absent when no link took leases.
    #[serde(default, skip_serializing_if = "is_default")]
    pub event: Option<u64>,
    /// The request's `after` is not in the origin's history: the origin was restored or replaced.
    #[serde(default, skip_serializing_if = "is_default")]
    pub restored: bool,
    /// A report on what changed between `report_since` and `position`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub report: Option<Packed>,
}

/// Asks for rows by key, all from one position.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct ReadRequest {
    /// At most `limits.rows`.
    pub rows: Vec<WantedRow>,
    #[serde(flatten)]
    pub standing: Standing,
    /// Check at the origin first, as `Cache-Control: no-cache` does.
    #[serde(default, skip_serializing_if = "is_default")]
    pub latest: bool,
    /// First wait, for up to two seconds, until it is the link's turn to write the first row.
    #[serde(default, skip_serializing_if = "is_default")]
    pub turn: bool,
}

/// A row to read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct WantedRow {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    /// The version that the client holds.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    /// The affiliation stays, and its confirmations carry the row.
    #[serde(default, skip_serializing_if = "is_default")]
    pub watch: bool,
}

/// The rows that were asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct ReadReply {
    #[serde(flatten)]
    pub basis: Basis,
    /// In the request's order, absent ones included.
    pub rows: Vec<WireRow>,
}

/// A row as replies carry it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema), schema(as = Row))]
pub struct WireRow {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    pub tag: Tag,
    /// Null for an absent row; left out when `unchanged`.
    #[serde(default)]
    #[cfg_attr(feature = "station", schema(value_type = Option<crate::schema::described::Values>))]
    pub values: Option<Named<Value>>,
    /// The request's tag matched, so the values are left out.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unchanged: bool,
    pub freshness: Freshness,
    /// When the station last saw the row change. Null until it has.
    #[serde(default)]
    #[cfg_attr(feature = "station", schema(value_type = Option<String>, format = DateTime))]
    pub updated_at: Option<DateTime<Utc>>,
    /// What is left of the row's lifetime.
    pub lifetime_ms: u64,
    /// The lifetime is an AVI or fixed, and ends when it says. A PLP counts from the last fresh moment.
    #[serde(default, skip_serializing_if = "is_default")]
    pub absolute: bool,
    /// For how long the link is told of the next change; 0 when it is not.
    pub lease_ms: u64,
    /// The mean gap between accesses that the client left with the station when it evicted the row.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mean: Option<f64>,
}

/// Builds a row from named values, and makes sure that it is the one that `tag` describes.
pub fn verified_row(
    table: &Arc<Table>,
    key: &[Value],
    tag: Tag,
    values: Option<Named<Value>>,
) -> Result<Row, Problem> {
    let id: RowId = table.row_id(key)?;
    let values: Option<Vec<Value>> =
        values.map(|named| named.0.into_iter().map(|(_, value)| value).collect());
    let row = Row::new(table.clone(), id, values);
    if row.values.as_ref().is_none_or(|values| values.len() == table.columns.len()) && row.tag() == tag {
        return Ok(row);
    }
    let detail =
        format!("row {} does not fit the columns known for its table; fetch the tables again", row.id);
    Err(Problem::new(Code::Unavailable, detail))
}
