//! `POST /v1/select`.

use serde::{Deserialize, Serialize};

use super::{Basis, Standing, WireRow};
use crate::schema::table::is_default;
use crate::schema::{Freshness, Tag, Value};

/// A selection, or one page of it, as a client spells it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct SelectionSpec {
    /// The table's name.
    pub table: String,
    /// A subset of SQL's WHERE. Without it, every row.
    #[serde(default, rename = "where", alias = "filter", skip_serializing_if = "is_default")]
    pub filter: Option<String>,
    /// A value for each parameter of the filter.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Vec<crate::schema::described::Scalar>))]
    pub params: Vec<Value>,
    /// Without it, by key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: Option<OrderSpec>,
    /// The most rows on the page.
    #[serde(default, skip_serializing_if = "is_default")]
    pub limit: Option<usize>,
    /// From the reply that gave the page before.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cursor: Option<String>,
}

/// `"Total DESC, InvoiceId"`, or the same terms as a list. The key breaks ties.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(untagged, expecting = "an order such as \"Total DESC, InvoiceId\", or a list of such terms")]
pub enum OrderSpec {
    Text(String),
    Terms(Vec<String>),
}

/// Asks for a page of a selection.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct SelectRequest {
    #[serde(flatten)]
    pub selection: SelectionSpec,
    #[serde(flatten)]
    pub standing: Standing,
    /// What the link's confirmations call this selection.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: u64,
    /// The version that the client holds.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    /// Check at the origin first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub latest: bool,
}

/// A page of a selection.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct SelectReply {
    #[serde(flatten)]
    pub basis: Basis,
    /// Covers the rows of this page.
    pub tag: Tag,
    /// The request's tag matched, so `rows` is empty.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unchanged: bool,
    pub freshness: Freshness,
    /// What is left of the selection's lifetime.
    pub lifetime_ms: u64,
    /// The lease on the selection, which covers its rows.
    pub lease_ms: u64,
    /// Present when more rows follow.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cursor: Option<String>,
    /// In the selection's order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rows: Vec<WireRow>,
}
