//! The events of a link, and `POST /v1/release`.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::schema::table::is_default;
use crate::schema::{Key, Named, Position, RowId, Tag, Value};

/// The first event of a connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Hello {
    /// Name it in a request to get leases on the reply.
    pub link: String,
    /// Where the station is. A resumed link gets there only after the confirmations that it missed.
    pub position: Position,
    /// The link of `Last-Event-ID` goes on, with its affiliations.
    pub resumed: bool,
    /// The origin's id.
    pub origin: String,
    /// The catalog's version.
    pub schema: u64,
    /// The subject of the caller's token.
    #[serde(default, skip_serializing_if = "is_default")]
    pub user: Option<String>,
    /// The time from one heartbeat to the next.
    pub heartbeat_ms: u64,
}

/// One follows `hello` as soon as the link has caught up.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Heartbeat {
    /// Every confirmation up to here has been sent.
    pub position: Position,
    /// When the origin last vouched, in time since the stream was requested; negative if before that.
    /// Null while the origin cannot be reached.
    pub vouched_ms: Option<i64>,
}

/// The body of an indication, and of the retraction that takes it back.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Indication {
    /// Those that the link holds.
    pub rows: Vec<RowId>,
}

/// Whole commits, as far as they concern one link. Its number is the event's id, after the link and a colon.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Confirmation {
    pub position: Position,
    /// Each changed row, once.
    pub rows: Vec<ConfirmedRow>,
    /// The ids of selections that changed. Their affiliations have ended.
    #[serde(default, skip_serializing_if = "is_default")]
    pub selections: Vec<u64>,
    /// Tables in which anything may have changed. Every affiliation with them has ended, pins too.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Vec<String>))]
    pub tables: Vec<Arc<str>>,
    /// Rows that did not change, but whose affiliations have ended.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ended: Vec<RowId>,
}

/// A changed row. With a `tag`, this is its new version (absent if `values` is null) and the affiliation
/// stays. Without one, the held version is out of date and its plain affiliation has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct ConfirmedRow {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    /// The new version's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    /// The new values.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Option<crate::schema::described::Values>))]
    pub values: Option<Named<Value>>,
    /// When the station saw the change.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Option<String>, format = DateTime))]
    pub updated_at: Option<DateTime<Utc>>,
    /// The new version's lifetime.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lifetime_ms: u64,
    /// The lifetime is an AVI or fixed, and ends when it says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub absolute: bool,
    /// All of the link's pins that the row is now in. It has left any other.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pins: Vec<u64>,
}

/// The link has ended, with all its affiliations.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Reset {
    /// For people to read.
    pub reason: String,
}

/// Ends affiliations. The rows come back as `ended` in a confirmation, which orders this among reads.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct ReleaseRequest {
    /// The link that holds them.
    pub link: String,
    /// The rows to release.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rows: Vec<ReleasedRow>,
    /// The ids of pins and selections. A client never uses a released id again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ids: Vec<u64>,
    /// Rows at which the link gives its turn back. Their affiliations stay.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub turns: Vec<RowId>,
    /// Ends the link itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub close: bool,
}

/// A row that the client no longer holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct ReleasedRow {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub key: Key,
    /// DEWMA's mean, for the station to hand back when the row is read again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mean: Option<f64>,
}
