//! `POST /v1/sync` and `POST /v1/compare`: catching up without sending an unchanged value.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Basis, SelectionSpec, Standing, WireRow};
use crate::schema::codec::Packed;
use crate::schema::table::is_default;
use crate::schema::tag::hash_key;
use crate::schema::{Freshness, Position, Problem, Tag, Value};

/// Asks what has changed of all that a returning client holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct SyncRequest {
    #[serde(flatten)]
    pub standing: Standing,
    /// Where the rows sent without tags were current.
    #[serde(default, skip_serializing_if = "is_default")]
    pub since: Option<Position>,
    /// Single rows, in groups.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<HeldRows>,
    /// The pins to catch up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<PinRequest>,
    /// From a client that returns in broadcast mode: how many rows it holds. The report schemes learn from it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub returning_with: Option<u64>,
    /// With `returning_with`: how many reports the client has read since it last returned.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports_read: u64,
}

/// Held rows of one table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct HeldRows {
    /// The table's name.
    #[cfg_attr(feature = "station", schema(value_type = String))]
    pub table: Arc<str>,
    pub keys: Packed,
    /// A hash per key. Without them, every key stands for a row that was present at `since`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tags: Option<Packed>,
}

/// A pin to catch up.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PinRequest {
    /// What the link's confirmations call this pin.
    pub id: u64,
    #[serde(flatten)]
    pub selection: SelectionSpec,
    /// Where the client's rows were current: the start of their load, a comparison, or a later position.
    pub since: Position,
}

/// What has changed of all that the client named.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct SyncReply {
    #[serde(flatten)]
    pub basis: Basis,
    /// The origin's id.
    pub origin: String,
    /// The subject of the caller's token.
    #[serde(default, skip_serializing_if = "is_default")]
    pub user: Option<String>,
    /// The lease on every held row that no verdict lists.
    pub lease_ms: u64,
    /// One for each group of `held`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<HeldVerdict>,
    /// One for each pin of the request.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<PinReply>,
    /// Given when the request had no link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broadcast: Option<BroadcastTerms>,
}

/// Rows go by their index in the request. Those in no list are unchanged, fresh and leased.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct HeldVerdict {
    /// The station cannot tell from the position: send this group again, with tags.
    #[serde(skip_serializing_if = "is_default")]
    pub need_tags: bool,
    /// To be read again.
    #[serde(skip_serializing_if = "is_default")]
    pub changed: Vec<u32>,
    /// Held as present, but now deleted or forbidden; also every row of a table that is gone.
    #[serde(skip_serializing_if = "is_default")]
    pub absent: Vec<u32>,
    /// Unchanged, but with a lifetime of their own (an AVI, a quasi-copy): a read gives their terms.
    #[serde(skip_serializing_if = "is_default")]
    pub unleased: Vec<u32>,
    /// The table's weight in the in-demand priority, by which to read those rows again. 1 if left out.
    #[serde(skip_serializing_if = "is_default")]
    pub weight: Option<f64>,
}

/// Apply `rows` and `left`. Then, if `compare` is set or `tag` differs from the pin's own, compare.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct PinReply {
    /// As in the request.
    pub id: u64,
    /// The rows that changed since, and now match.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rows: Vec<WireRow>,
    /// Keys that changed since, and do not match. Given in place of `tag`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub left: Option<Packed>,
    /// Covers all the rows that now match.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    /// The station knows neither what changed nor the pin's tag.
    #[serde(default, skip_serializing_if = "is_default")]
    pub compare: bool,
    /// As in a load's start. If it is not what the pin was filled under, `left` does not make the pin exact.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rule: u64,
    pub freshness: Freshness,
    /// How long a typical row of the table is predicted to last.
    pub lifetime_ms: u64,
    /// The pin cannot be served (its table is gone, say), and has no affiliation.
    #[serde(default, skip_serializing_if = "is_default")]
    pub problem: Option<Problem>,
}

/// What a client needs in order to trust this station's reports.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct BroadcastTerms {
    /// Reports with this epoch continue the history of this reply.
    pub epoch: u64,
    /// The station's clock now, against which a report's `vouched_ms` gives its age, through any cache.
    pub clock_ms: u64,
    /// The time from one report to the next.
    pub period_ms: u64,
    /// Tables that reports leave out. Their rows are fresh only at the moment of a read.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Vec<String>))]
    pub unreported: Vec<Arc<str>>,
    /// For each table whose read rule has subqueries, the tables that they read.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Vec<(String, Vec<String>)>))]
    pub rule_tables: Vec<(Arc<str>, Vec<Arc<str>>)>,
}

/// Finds where a pin differs, by the tags of ranges of its keys' hashes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct CompareRequest {
    #[serde(flatten)]
    pub selection: SelectionSpec,
    /// The reply is no older than this.
    #[serde(default, skip_serializing_if = "is_default")]
    pub after: Option<Position>,
    /// For each range, the hash of the selection tag of the client's rows in it.
    pub digests: Packed,
}

/// Which of `ranges` ranges a key is in. Hashes are used because origins order keys in different ways.
pub fn range_of(key: &[Value], ranges: usize) -> usize {
    ((u128::from(hash_key(key)) * ranges as u128) >> 64) as usize
}

/// Where a pin differs.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct CompareReply {
    /// Once mended as this reply says, the pin catches up from here.
    pub position: Position,
    /// Too much differs: load the pin again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reload: bool,
    /// The ranges that differ, and the keys and tags of all the selection's rows in them.
    pub ranges: Vec<u32>,
    pub keys: Packed,
    pub tags: Packed,
}
