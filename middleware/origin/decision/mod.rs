//! The one commit algorithm, for every origin that is a database.
//!
//! The origin first has [`rehearse`] settle, in a snapshot, what needs no lock. For the rest it opens a writing
//! transaction, calls [`decide`] for each commit in order, and commits. Its answers hold only once that has succeeded.

mod apply;
mod attempt;
mod kept;
mod refusal;
mod rehearsal;
mod reuse;
mod rule;
mod transaction;
mod validate;

use std::sync::Arc;

pub use attempt::absence_from_lost_table;
pub use refusal::Refusal;
pub use rehearsal::{Rehearsal, is_worth_rehearsing, rehearse};
pub use reuse::{Claim, Fate, Since};
pub use transaction::{Assignments, Fault, OutcomeKey, Step, Transaction, plain_sum};

use super::Rejection;
use super::authority::Authority;
use crate::sabotage;
use crate::schema::message::Commit;
use crate::schema::{Code, Problem, Row, RowId};
use attempt::{Attempt, Precedent};
use kept::Kept;

/// A row per write, or why there are none.
pub type Ruling = Result<Vec<Arc<Row>>, Rejection>;

const MAX_CLIENT_BYTES: usize = 64;
/// Anyone can have a commit rejected, so what is kept of that is small: a retry may name fewer rows.
const MAX_KEPT_BYTES: usize = 2_000;

/// Validates and applies a commit and records its outcome, or repeats the outcome that is kept for it.
/// With `barred`, found outside this transaction, the commit is rejected so, unless it has been decided since.
pub async fn decide<T: Transaction>(
    transaction: &mut T,
    commit: &Commit,
    authority: &Authority,
    barred: Option<&Rejection>,
) -> Result<Ruling, T::Error> {
    let mut name = match identify(commit, authority) {
        Ok(name) => name,
        Err(problem) => return Ok(Err(problem.into())),
    };
    let mut attempt = Attempt::new(transaction, commit, authority);
    let mut barred = barred.cloned();
    match attempt.precedent(name).await? {
        Precedent::Kept(_) if sabotage::switched_off("retries") => name = None,
        Precedent::Kept(bytes) => return attempt.repeat(&bytes).await,
        Precedent::MaybeDiscarded => barred = Some(unknown().into()),
        Precedent::None => {}
    }
    let ran = match barred {
        Some(rejection) => Err(rejection),
        None => {
            attempt.transaction.savepoint().await?;
            let ran = attempt.run().await;
            attempt.end_savepoint(ran).await?
        }
    };
    let (kept, ruling) = ran.map_or_else(rejected, |(effects, rows)| (Kept::Committed(effects), Ok(rows)));
    if let Some(name) = name.filter(|_| keeps_outcome(authority)) {
        attempt.transaction.record(name, &kept.encode()).await?;
    }
    Ok(ruling)
}

/// No copy of a commit can apply while its sender may write nothing, and such a sender must not fill the origin.
fn keeps_outcome(authority: &Authority) -> bool {
    authority.may_write()
}

fn rejected(rejection: Rejection) -> (Kept, Ruling) {
    let mut room = MAX_KEPT_BYTES;
    let fits = |id: &&RowId| room.checked_sub(id.bytes()).inspect(|left| room = *left).is_some();
    let (rows, mut problem) =
        (rejection.rows.iter().take_while(fits).cloned().collect(), rejection.problem.clone());
    problem.detail.truncate(problem.detail.floor_char_boundary(MAX_KEPT_BYTES / 2));
    (Kept::Rejected { problem, rows }, Err(rejection))
}

/// The name of the commit's outcome, if one is kept. These faults need no kept outcome: every copy of the commit has them.
fn identify(commit: &Commit, authority: &Authority) -> Result<Option<OutcomeKey>, Problem> {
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
            Ok(Some(OutcomeKey { sender: sender(authority, client), seq })
                .filter(|_| !commit.writes.is_empty()))
        }
        _ => Err(bad("client and seq go together; give both, or neither")),
    }
}

/// The transactions whose outcomes deciding this commit may ask for, its own first.
#[cfg(feature = "postgres")]
pub fn named(commit: &Commit) -> impl Iterator<Item = crate::schema::message::TransactionId> {
    commit.id().into_iter().chain(attempt::required(commit)).chain(attempt::followed(commit).cloned())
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
