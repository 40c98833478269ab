//! The one commit algorithm, for every origin that is a database.
//!
//! The origin opens a transaction, calls [`decide`] for each commit in order, and commits. Its answers
//! hold only once that has succeeded.

mod apply;
mod attempt;
mod kept;
mod refusal;
mod transaction;
mod validate;

use std::sync::Arc;

pub use attempt::absence_from_lost_table;
pub use refusal::Refusal;
pub use transaction::{Assignments, Fault, OutcomeKey, Step, Transaction, plain_sum};

use super::Rejection;
use super::authority::Authority;
use crate::sabotage;
use crate::schema::message::Commit;
use crate::schema::{Code, Problem, Row, RowId};
use attempt::{Attempt, Stop};
use kept::Kept;

/// A row per write, or why there are none.
pub type Ruling = Result<Vec<Arc<Row>>, Rejection>;

const MAX_CLIENT_BYTES: usize = 64;
/// Anyone can have a commit rejected, so what is kept of that is small: a retry may name fewer rows.
const MAX_KEPT_BYTES: usize = 2_000;

/// Validates and applies a commit and records its outcome, or repeats the outcome that is kept for it.
/// A commit with no writes writes nothing, so a read-only transaction serves it.
pub async fn decide<T: Transaction>(
    transaction: &mut T,
    commit: &Commit,
    authority: &Authority,
) -> Result<Ruling, T::Error> {
    settle(transaction, commit, authority, None).await
}

/// Rejects a commit whose refusal ended a whole transaction, unless it has been decided since.
pub async fn refuse<T: Transaction>(
    transaction: &mut T,
    commit: &Commit,
    authority: &Authority,
    refusal: &Refusal,
) -> Result<Ruling, T::Error> {
    settle(transaction, commit, authority, Some(refusal)).await
}

async fn settle<T: Transaction>(
    transaction: &mut T,
    commit: &Commit,
    authority: &Authority,
    refusal: Option<&Refusal>,
) -> Result<Ruling, T::Error> {
    let id = match identify(commit, authority) {
        Ok(id) => id.filter(|_| !commit.writes.is_empty()),
        Err(problem) => return Ok(Err(problem.into())),
    };
    let key = id.as_ref().map(|(sender, seq)| OutcomeKey { sender, seq: *seq });
    let retries_are_safe = !sabotage::switched_off("retries");
    let mut attempt = Attempt::new(transaction, commit, authority);
    let mut barred = refusal.map(|refusal| refusal.problem(authority));
    let mut recorded = false;
    if let Some(key) = key {
        match attempt.transaction.outcome(key).await? {
            Some(bytes) if retries_are_safe => return attempt.repeat(&bytes).await,
            Some(_) => recorded = true,
            None if was_maybe_discarded(attempt.transaction, commit, key).await? => barred = Some(unknown()),
            None => {}
        }
    }
    let (kept, ruling) = match barred {
        Some(problem) => rejected(problem.into()),
        None => under_savepoint(&mut attempt).await?,
    };
    // No copy of this commit can apply while its sender may write nothing, and such a sender must not fill the origin.
    if let Some(key) = key.filter(|_| !recorded && authority.may_write()) {
        attempt.transaction.record(key, &kept.encode()).await?;
    }
    Ok(ruling)
}

async fn under_savepoint<T: Transaction>(attempt: &mut Attempt<'_, T>) -> Result<(Kept, Ruling), T::Error> {
    attempt.transaction.savepoint().await?;
    let rejection = match attempt.run().await {
        Ok((effects, rows)) => return Ok((Kept::Committed(effects), Ok(rows))),
        Err(Stop::Rejected(rejection)) => rejection,
        Err(Stop::Refused(refusal)) => refusal.problem(attempt.authority).into(),
        Err(Stop::Failed(error)) => return Err(error),
    };
    attempt.transaction.rollback().await?;
    Ok(rejected(rejection))
}

fn rejected(rejection: Rejection) -> (Kept, Ruling) {
    let mut room = MAX_KEPT_BYTES;
    let fits = |id: &&RowId| room.checked_sub(id.bytes()).inspect(|left| room = *left).is_some();
    let (rows, mut problem) =
        (rejection.rows.iter().take_while(fits).cloned().collect(), rejection.problem.clone());
    problem.detail.truncate(problem.detail.floor_char_boundary(MAX_KEPT_BYTES / 2));
    (Kept::Rejected { problem, rows }, Err(rejection))
}

/// The commit's sender and number. These faults need no kept outcome: every copy of the commit has them.
fn identify(commit: &Commit, authority: &Authority) -> Result<Option<([u8; 16], i64)>, Problem> {
    if commit.origin.as_ref().is_some_and(|origin| *origin != authority.catalog.origin) {
        let detail = "the transaction was made against another database, which may have applied an earlier try; \
                      check its rows before you make it again";
        return Err(Problem::new(Code::WrongOrigin, detail));
    }
    let bad = |detail: &str| Problem::new(Code::BadRequest, detail);
    match (&commit.client, commit.seq) {
        (None, None) => Ok(None),
        (Some(client), Some(_)) if !(1..=MAX_CLIENT_BYTES).contains(&client.len()) => {
            Err(bad("client must be 1 to 64 bytes long"))
        }
        (Some(client), Some(seq)) => {
            let seq = i64::try_from(seq).map_err(|_| bad("seq must be below 2^63"))?;
            Ok(Some((sender(authority, client), seq)))
        }
        _ => Err(bad("client and seq go together; give both, or neither")),
    }
}

/// The transactions whose outcomes deciding this commit may ask for, its own first.
#[cfg(feature = "postgres")]
pub fn named(commit: &Commit) -> impl Iterator<Item = crate::schema::message::TransactionId> {
    let followed = commit.writes.iter().filter_map(attempt::follows).cloned();
    commit.id().into_iter().chain(attempt::required(commit)).chain(followed)
}

pub fn sender(authority: &Authority, client: &str) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&(client.len() as u64).to_le_bytes()).update(client.as_bytes());
    if let Some(user) = &authority.user {
        hasher.update(&[1]).update(user.as_bytes());
    }
    let hash = hasher.finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

async fn was_maybe_discarded<T: Transaction>(
    transaction: &mut T,
    commit: &Commit,
    key: OutcomeKey<'_>,
) -> Result<bool, T::Error> {
    let Some(horizon) = transaction.horizon().await? else { return Ok(false) };
    // The number counts beside a `first_sent` too, which may be from before the origin was restored.
    Ok(commit.first_sent.is_some_and(|first_sent| first_sent.seq <= horizon)
        || transaction.highest_discarded(key.sender).await?.is_some_and(|seq| key.seq <= seq))
}

fn unknown() -> Problem {
    let detail = "the origin no longer knows whether this transaction was applied; \
                  check its rows, and make it again if it was not";
    Problem::new(Code::OutcomeUnknown, detail)
}

impl From<Problem> for Rejection {
    fn from(problem: Problem) -> Rejection {
        Rejection { problem, rows: Vec::new() }
    }
}
