//! What can be decided about a commit in a snapshot, before any lock is taken.

use super::attempt::{Attempt, Precedent, Stop};
use super::rule::WriteRule;
use super::{Ruling, Transaction, identify, keeps_outcome, validate};
use crate::origin::Rejection;
use crate::origin::authority::Authority;
use crate::schema::message::{Commit, Write};

pub enum Rehearsal {
    Decided(Ruling),
    /// It needs a writing transaction: to be applied or, with a rejection, only to have that kept.
    NeedsLock(Option<Rejection>),
}

/// Whether the commit may need no lock, or has selections, whose cost only running them shows.
pub fn is_worth_rehearsing(commit: &Commit, authority: &Authority) -> bool {
    commit.writes.is_empty() || !commit.selections.is_empty() || validate::screen(commit, authority).is_err()
}

/// Only the first write can be judged without making any.
async fn check<T: Transaction>(attempt: &mut Attempt<'_, T>) -> Result<(), Stop<T::Error>> {
    attempt.validate().await?;
    let Some(first @ (Write::Update { key, .. } | Write::Delete { key, .. })) = attempt.commit.writes.first()
    else {
        return Ok(());
    };
    let grant = attempt.authority.grant(first.table())?;
    let sight = attempt.see(grant, &attempt.row_id(&grant.table, key)?).await?;
    if sight.shown.values.is_none() {
        let is_update = matches!(first, Write::Update { .. });
        return if is_update { Err(validate::absent(&sight.stored.id)) } else { Ok(()) };
    }
    WriteRule::of(first, grant).before(attempt.transaction, &sight.stored).await
}

/// Writes nothing. The sender's earlier commits must have been decided before the snapshot was taken.
pub async fn rehearse<T: Transaction>(
    transaction: &mut T,
    commit: &Commit,
    authority: &Authority,
) -> Result<Rehearsal, T::Error> {
    let name = match identify(commit, authority) {
        Ok(name) => name,
        Err(problem) => return Ok(Rehearsal::Decided(Err(problem.into()))),
    };
    let mut attempt = Attempt::new(transaction, commit, authority);
    let rejection = match attempt.precedent(name).await? {
        Precedent::Kept(bytes) => return attempt.repeat(&bytes).await.map(Rehearsal::Decided),
        Precedent::MaybeDiscarded => Some(super::unknown().into()),
        Precedent::None => {
            attempt.transaction.savepoint().await?;
            let validated = check(&mut attempt).await;
            attempt.end_savepoint(validated).await?.err()
        }
    };
    Ok(match rejection {
        None if commit.writes.is_empty() => Rehearsal::Decided(Ok(Vec::new())),
        Some(rejection) if name.is_none() || !keeps_outcome(authority) => Rehearsal::Decided(Err(rejection)),
        rejection => Rehearsal::NeedsLock(rejection),
    })
}
