//! What became of a transaction.

use serde::{Deserialize, Serialize};

use super::replica::Known;
use super::{Client, Error, Record, Result, Row};
use crate::schema::message::TransactionId;
use crate::schema::{self, Key, Position, RowId, Tag};

/// How a transaction ended, if it was not rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OutcomeState {
    /// The origin applied it or, if it only read, what it read was one state of the origin.
    Committed,
    /// It waits in the outbox, and shows in the replica as pending.
    Queued,
    /// It only read, and nobody could vouch for what it read.
    Unverified,
}

/// A transaction's result.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome<T> {
    /// What the closure returned.
    #[serde(skip)]
    pub value: T,
    /// How it ended.
    #[serde(rename = "outcome")]
    pub state: OutcomeState,
    /// Names it for [`Client::outcome`]. A transaction that only read has no id.
    #[serde(flatten)]
    pub id: Option<TransactionId>,
    /// A position that includes it, if the origin was asked.
    pub position: Option<String>,
    /// A row for each write, as the origin stored it. Given to whoever was waiting when it committed.
    pub rows: Vec<Row<Record>>,
    /// Each provisional key, and the real one that it has become.
    #[serde(skip)]
    pub keys: Vec<(Key, Key)>,
    /// How many times it was run.
    #[serde(skip)]
    pub attempts: u32,
}

impl<T> Outcome<T> {
    /// Whether the state is [`OutcomeState::Committed`].
    pub fn is_committed(&self) -> bool {
        self.state == OutcomeState::Committed
    }

    /// The real key for one that [`insert`](super::Transaction::insert) returned, once that is known, and
    /// otherwise the key itself.
    pub fn key(&self, provisional: &Key) -> Key {
        self.keys
            .iter()
            .find(|(stand_in, _)| stand_in == provisional)
            .map_or(provisional, |(_, real)| real)
            .clone()
    }
}

impl Outcome<()> {
    pub(super) fn new(state: OutcomeState, id: Option<TransactionId>) -> Outcome<()> {
        Outcome { value: (), state, id, position: None, rows: Vec::new(), keys: Vec::new(), attempts: 1 }
    }

    pub(super) fn committed(id: Option<TransactionId>, position: Option<Position>) -> Outcome<()> {
        Outcome {
            position: position.map(|position| position.to_string()),
            ..Outcome::new(OutcomeState::Committed, id)
        }
    }

    pub(super) fn with<T>(self, value: T) -> Outcome<T> {
        let Outcome { value: (), state, id, position, rows, keys, attempts } = self;
        Outcome { value, state, id, position, rows, keys, attempts }
    }
}

/// A transaction that the origin rejected.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conflict {
    /// Names it for [`Client::retry`] and [`Client::dismiss`].
    #[serde(flatten)]
    pub id: TransactionId,
    /// The stable name of the reason, such as `conflict`, `constraint`, `dependency` or `outcome_unknown`.
    pub code: String,
    /// The reason, in a sentence.
    pub reason: String,
    /// The rows that it read, as it read them.
    pub reads: Vec<RowVersion>,
    /// What it wrote, as the body of `POST /v1/commit` spells it.
    pub writes: Vec<serde_json::Value>,
    /// The rows in conflict, as the origin had them.
    pub current: Vec<RowVersion>,
    #[serde(skip)]
    pub(super) is_worth_retrying: bool,
}

/// One version of a row.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RowVersion {
    /// Its table.
    pub table: String,
    /// Its key.
    pub key: Key,
    /// Names the version.
    pub tag: String,
    /// `None` if the row was absent, or if a handwritten commit named a version that the replica did not hold.
    pub values: Option<Record>,
}

impl RowVersion {
    pub(super) fn of(row: &schema::Row) -> RowVersion {
        RowVersion { values: Record::of(row), ..RowVersion::unseen(row.id.clone(), row.tag()) }
    }

    pub(super) fn unseen(id: RowId, tag: Tag) -> RowVersion {
        RowVersion { table: id.table.to_string(), key: id.key, tag: tag.to_string(), values: None }
    }
}

impl Client {
    /// Waits, for as long as it takes, until the origin has decided a queued transaction. It also works after
    /// a restart. A rejection is [`Error::Rejected`], and stays among the [`conflicts`](Self::conflicts).
    pub async fn outcome(&self, id: &TransactionId) -> Result<Outcome<()>> {
        let id = id.clone();
        match self.shared.call(move |replica| replica.outcome(&id)).await? {
            Known::Committed(outcome) => Ok(outcome),
            Known::Undecided(awaited) => awaited.outcome.await.unwrap_or(Err(Error::Closed)),
        }
    }

    /// The queued transactions that were rejected, oldest first. Each is kept until it is retried or dismissed.
    pub async fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.shared.call(|replica| replica.conflicts()).await
    }

    /// Commits a conflict's writes again, whatever has changed since they were made. If they are rejected
    /// again, that is kept as a new conflict.
    pub async fn retry(&self, id: &TransactionId) -> Result<Outcome<()>> {
        let (id, deadline) = (id.clone(), self.shared.deadline());
        let awaited = self.shared.call(move |replica| replica.retry(&id)).await?;
        self.shared.see_through(awaited, deadline, false).await
    }

    /// Forgets a conflict. False if none with that id was kept.
    pub async fn dismiss(&self, id: &TransactionId) -> Result<bool> {
        let id = id.clone();
        self.shared.call(move |replica| replica.dismiss(&id)).await
    }
}
