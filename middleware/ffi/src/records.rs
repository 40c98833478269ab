//! What reads and transactions give back.

use std::time::{Duration, SystemTime};

use hotcell::Record;

use crate::value::{Key, Values, signed};

/// How far a row can be trusted.
#[derive(uniffi::Enum)]
pub enum Freshness {
    /// The chain to the origin is alive and the lease runs.
    Fresh,
    /// Nobody can vouch for the row, but its lifetime runs.
    Predicted,
    /// The row is past its lifetime, or known to have changed.
    Expired,
}

impl From<hotcell::Freshness> for Freshness {
    fn from(freshness: hotcell::Freshness) -> Freshness {
        match freshness {
            hotcell::Freshness::Fresh => Freshness::Fresh,
            hotcell::Freshness::Predicted => Freshness::Predicted,
            _ => Freshness::Expired,
        }
    }
}

/// A row, or its absence, and how fresh that is.
#[derive(uniffi::Record)]
pub struct Row {
    table: String,
    key: Key,
    /// Missing if the origin has no such row.
    values: Option<Values>,
    freshness: Freshness,
    /// Whether it shows a write that the origin has yet to decide.
    pending: bool,
    /// Missing until a change was seen.
    updated_at: Option<SystemTime>,
    /// What is left of its lifetime.
    lifetime: Duration,
    /// What is left of its lease.
    lease: Duration,
}

impl From<hotcell::Row<Record>> for Row {
    fn from(row: hotcell::Row<Record>) -> Row {
        Row {
            table: row.table.to_string(),
            key: Key(row.key),
            values: row.value.map(Values),
            freshness: row.freshness.into(),
            pending: row.pending,
            updated_at: row.updated_at,
            lifetime: row.lifetime,
            lease: row.lease,
        }
    }
}

/// The rows of a selection.
#[derive(uniffi::Record)]
pub struct Page {
    rows: Vec<Values>,
    /// The key of each row.
    keys: Vec<Key>,
    freshness: Freshness,
    /// Writes that the origin has yet to decide show in some of the rows, or have taken some out.
    pending: bool,
    /// Names the next page, if there is one.
    cursor: Option<String>,
}

impl From<hotcell::Page<Record>> for Page {
    fn from(page: hotcell::Page<Record>) -> Page {
        Page {
            rows: page.rows.into_iter().map(Values).collect(),
            keys: page.keys.into_iter().map(Key).collect(),
            freshness: page.freshness.into(),
            pending: page.pending,
            cursor: page.cursor,
        }
    }
}

/// The result of SQL run on the replica.
#[derive(uniffi::Record)]
pub struct Rows {
    columns: Vec<String>,
    rows: Vec<Values>,
    /// False if a table that the query read is held only in part.
    complete: bool,
    freshness: Freshness,
}

impl From<hotcell::Rows<Record>> for Rows {
    fn from(rows: hotcell::Rows<Record>) -> Rows {
        Rows {
            columns: rows.columns,
            rows: rows.rows.into_iter().map(Values).collect(),
            complete: rows.complete,
            freshness: rows.freshness.into(),
        }
    }
}

/// Names a transaction, also after a restart.
#[derive(Debug, uniffi::Record)]
pub struct TransactionId {
    client: String,
    seq: i64,
}

impl From<hotcell::TransactionId> for TransactionId {
    fn from(id: hotcell::TransactionId) -> TransactionId {
        TransactionId { client: id.client, seq: signed(id.seq) }
    }
}

impl From<TransactionId> for hotcell::TransactionId {
    fn from(id: TransactionId) -> hotcell::TransactionId {
        hotcell::TransactionId { client: id.client, seq: id.seq.cast_unsigned() }
    }
}

/// How a transaction ended.
#[derive(uniffi::Enum)]
pub enum OutcomeState {
    /// The origin applied it or, if it only read, what it read was one state of the origin.
    Committed,
    /// It waits in the outbox.
    Queued,
    /// It only read, and the origin could not be asked whether its reads still hold.
    Unverified,
}

#[derive(uniffi::Record)]
pub struct RawKeySwap {
    provisional: Key,
    real: Key,
}

#[derive(uniffi::Record)]
pub struct RawOutcome {
    state: OutcomeState,
    id: Option<TransactionId>,
    position: Option<String>,
    rows: Vec<Row>,
    swaps: Vec<RawKeySwap>,
    attempts: i64,
}

impl From<hotcell::Outcome<()>> for RawOutcome {
    fn from(outcome: hotcell::Outcome<()>) -> RawOutcome {
        let swap = |(provisional, real)| RawKeySwap { provisional: Key(provisional), real: Key(real) };
        RawOutcome {
            state: match outcome.state {
                hotcell::OutcomeState::Committed => OutcomeState::Committed,
                hotcell::OutcomeState::Queued => OutcomeState::Queued,
                _ => OutcomeState::Unverified,
            },
            id: outcome.id.map(Into::into),
            position: outcome.position,
            rows: outcome.rows.into_iter().map(Into::into).collect(),
            swaps: outcome.keys.into_iter().map(swap).collect(),
            attempts: outcome.attempts.into(),
        }
    }
}

/// A row as it was at one time.
#[derive(Debug, uniffi::Record)]
pub struct RowVersion {
    table: String,
    key: Key,
    /// Names the version.
    tag: String,
    /// Missing if the row was absent.
    values: Option<Values>,
}

impl From<hotcell::RowVersion> for RowVersion {
    fn from(row: hotcell::RowVersion) -> RowVersion {
        RowVersion { table: row.table, key: Key(row.key), tag: row.tag, values: row.values.map(Values) }
    }
}

/// A transaction that the origin refused.
#[derive(Debug, uniffi::Record)]
pub struct Conflict {
    /// Names it for retry and dismiss.
    id: TransactionId,
    /// Such as conflict, constraint, dependency or outcome_unknown.
    code: String,
    /// The reason, in a sentence.
    reason: String,
    /// The rows as the transaction read them.
    reads: Vec<RowVersion>,
    /// Each write as JSON, in the form that the HTTP interface takes.
    writes: Vec<String>,
    /// The rows as the origin had them.
    current: Vec<RowVersion>,
}

impl From<hotcell::Conflict> for Conflict {
    fn from(conflict: hotcell::Conflict) -> Conflict {
        Conflict {
            id: conflict.id.into(),
            code: conflict.code,
            reason: conflict.reason,
            reads: conflict.reads.into_iter().map(Into::into).collect(),
            writes: conflict.writes.iter().map(ToString::to_string).collect(),
            current: conflict.current.into_iter().map(Into::into).collect(),
        }
    }
}
