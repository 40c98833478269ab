//! `POST /v1/commit` and `POST /v1/commits`.

use serde::{Deserialize, Serialize};

use super::{Basis, SelectionSpec, Standing, WireRow};
use crate::schema::table::is_default;
use crate::schema::value::{KeyOf, Operand};
use crate::schema::{Named, Position, Problem, Set, Tag, Value};

/// The feature of a station that takes a commit's `held`.
pub const HELD_ROWS: &str = "held_rows";
/// A written row may refer to several others.
const HELD_PER_ROW: usize = 10;

/// The claims of a token.
pub type Claims = serde_json::Map<String, serde_json::Value>;

/// Names a transaction, for ever and on every station.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct TransactionId {
    /// The client that made it.
    pub client: String,
    /// Its number among that client's.
    pub seq: u64,
}

/// Unknown fields are refused: a misspelt `reads` would otherwise switch validation off in silence.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Commit {
    /// Any text of 1 to 64 bytes. With `seq`, it makes a retry safe.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client: Option<String>,
    /// Rises with each of the client's transactions; gaps are allowed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub seq: Option<u64>,
    /// The rows that must still have these tags.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reads: Vec<Read>,
    /// The selections that must still have these tags.
    #[serde(default, skip_serializing_if = "is_default")]
    pub selections: Vec<SelectionRead>,
    /// With none, the commit only validates, and no outcome is kept.
    pub writes: Vec<Write>,
    /// The database that the transaction was made against.
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Option<String>,
    /// On a retry: a position that the client had seen before it first sent the transaction.
    #[serde(default, skip_serializing_if = "is_default")]
    pub first_sent: Option<Position>,
    /// Earlier transactions that must have committed, besides those that `through` and `key_of` name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub needs: Vec<TransactionId>,
    /// Rows that the writes change or refer to without reading them. Needs the feature `held_rows`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub held: Option<HeldKeys>,
    /// The sender's link. It gets no indication, and holds leases on the reply's rows.
    #[serde(default, skip_serializing_if = "is_default")]
    pub link: Option<String>,
    /// In broadcast mode, where the client is current: the reply reports on what changed since.
    #[serde(default, skip_serializing_if = "is_default")]
    pub report_since: Option<Position>,
    /// From an edge, with an admin token: the claims of the user whose commit this is.
    #[serde(default, skip_serializing_if = "is_default")]
    #[cfg_attr(feature = "station", schema(value_type = Option<Object>))]
    pub on_behalf_of: Option<Claims>,
}

impl Commit {
    pub fn id(&self) -> Option<TransactionId> {
        Some(TransactionId { client: self.client.clone()?, seq: self.seq? })
    }

    /// Every key and value that the commit gives.
    fn operands(&self) -> impl Iterator<Item = &Operand> {
        let read = self.reads.iter().flat_map(|read| &read.key);
        let excepted = self.selections.iter().flat_map(|selection| &selection.except).flatten();
        let written = self.writes.iter().flat_map(|write| {
            let (key, values): (&[Operand], &[(String, Operand)]) = match write {
                Write::Insert { values, .. } => (&[], &values.0),
                Write::Update { key, set, .. } => (key, &set.0),
                Write::Delete { key, .. } => (key, &[]),
            };
            key.iter().chain(values.iter().map(|(_, operand)| operand))
        });
        read.chain(excepted).chain(written)
    }

    /// The other transaction whose insert gave the key, if it is not this one.
    pub fn source_of(&self, key_of: &KeyOf) -> Option<TransactionId> {
        let is_own = key_of.client == self.client && key_of.seq == self.seq;
        Some(TransactionId { client: key_of.client.clone()?, seq: key_of.seq? }).filter(|_| !is_own)
    }

    /// The other transactions that a `key_of` names, as often as it does.
    pub fn key_sources(&self) -> impl Iterator<Item = TransactionId> {
        self.operands().filter_map(|operand| match operand {
            Operand::KeyOf(key_of) => self.source_of(key_of),
            Operand::Value(_) => None,
        })
    }

    /// The length of the commit's longest list, which is what counts toward the limit on rows.
    pub fn size(&self) -> usize {
        let excepted = self.selections.iter().map(|selection| selection.except.len()).sum();
        let held = self.held.as_ref().map_or(0, |held| held.rows.len().div_ceil(HELD_PER_ROW));
        let sources = self.key_sources().collect::<Set<_>>().len();
        let lists = [self.writes.len(), self.reads.len(), self.selections.len(), self.needs.len()];
        lists.into_iter().chain([excepted, held, sources]).max().unwrap_or(0)
    }

    pub fn standing(&self) -> Standing {
        Standing { link: self.link.clone(), after: None, report_since: self.report_since }
    }
}

/// A row that a transaction read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Read {
    /// The table's name.
    pub table: String,
    /// The row's key.
    pub key: Vec<Operand>,
    /// The version that was read or, with `through`, the one that the pending writes were laid over.
    pub tag: Tag,
    /// Given when the row had pending writes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub through: Option<Through>,
}

/// The pending transactions whose writes a read saw. The read stands if `first` was applied to the
/// version in its `tag`, each later one to what the one before left, and the row is as `last` left it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Through {
    pub first: TransactionId,
    pub last: TransactionId,
}

/// A selection that a transaction read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct SelectionRead {
    #[serde(flatten)]
    pub selection: SelectionSpec,
    pub tag: Tag,
    /// Pending rows, which `tag` leaves out because `reads` validates each by itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub except: Vec<Vec<Operand>>,
}

/// Keys are reused, so each of these must still name the row that the sender held, however that has changed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct HeldKeys {
    /// The latest position that the sender had seen.
    pub position: Position,
    /// Ten of them count as one toward the limit on rows.
    pub rows: Vec<HeldKey>,
}

/// A row that a transaction names by its key alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct HeldKey {
    /// The table's name.
    pub table: String,
    /// The row's key.
    pub key: Vec<Operand>,
    /// The version that the sender held, if it held one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tag: Option<Tag>,
    /// The number of the position at which that version was current, if it is not the list's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub seq: Option<u64>,
    /// An earlier transaction that was pending on the row. If it committed, the row is the one that it left.
    #[serde(default, skip_serializing_if = "is_default")]
    pub follows: Option<TransactionId>,
}

/// A change to one row. `follows` links the chain that a read's `through` relies on, and is no dependency
/// by itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum Write {
    Insert {
        /// The table's name.
        table: String,
        /// What `key_of` calls this row's key.
        #[serde(default, rename = "as", skip_serializing_if = "is_default")]
        name: Option<String>,
        #[serde(default)]
        #[cfg_attr(feature = "station", schema(value_type = crate::schema::described::Operands))]
        values: Named<Operand>,
        /// The latest earlier transaction that was pending on the row.
        #[serde(default, skip_serializing_if = "is_default")]
        follows: Option<TransactionId>,
    },
    Update {
        /// The table's name.
        table: String,
        /// The row's key.
        key: Vec<Operand>,
        /// The columns to set; the others stay.
        #[serde(default, skip_serializing_if = "Named::is_empty")]
        #[cfg_attr(feature = "station", schema(value_type = crate::schema::described::Operands))]
        set: Named<Operand>,
        /// Amounts to add to numbers, without reading them.
        #[serde(default, skip_serializing_if = "Named::is_empty")]
        #[cfg_attr(feature = "station", schema(value_type = crate::schema::described::Values))]
        add: Named<Value>,
        /// The latest earlier transaction that was pending on the row.
        #[serde(default, skip_serializing_if = "is_default")]
        follows: Option<TransactionId>,
    },
    Delete {
        /// The table's name.
        table: String,
        /// The row's key.
        key: Vec<Operand>,
        /// The latest earlier transaction that was pending on the row.
        #[serde(default, skip_serializing_if = "is_default")]
        follows: Option<TransactionId>,
    },
}

impl Write {
    pub fn table(&self) -> &str {
        let (Write::Insert { table, .. } | Write::Update { table, .. } | Write::Delete { table, .. }) = self;
        table
    }
}

/// What was decided about a commit. Only a decision that echoes its `client` and `seq` settles one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Decision {
    /// The commit's own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client: Option<String>,
    /// The commit's own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub seq: Option<u64>,
    #[serde(flatten)]
    pub basis: Basis,
    pub outcome: Verdict,
    /// Why it was rejected.
    #[serde(flatten)]
    #[cfg_attr(feature = "station", schema(value_type = crate::schema::described::Refusal))]
    pub problem: Option<Problem>,
    /// Committed: a row per write, as stored. Rejected: the current rows that were in conflict.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rows: Vec<WireRow>,
}

/// How a commit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Committed,
    Rejected,
}

/// Commits to decide in order. All use the first one's `link`, `report_since` and `on_behalf_of`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct CommitsRequest {
    /// Oldest first.
    pub commits: Vec<Commit>,
}

/// The decisions on the first so many commits, all with one basis. The rest are to be sent again.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct CommitsReply {
    /// In the request's order.
    pub decisions: Vec<Decision>,
}
