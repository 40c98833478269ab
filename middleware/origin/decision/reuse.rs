//! Checks that the rows which a commit changes or refers to by key are still the ones that its sender held.

use super::attempt::{Attempt, Stop};
use super::validate::conflict;
use super::{OutcomeKey, Transaction, sender};
use crate::origin::authority::Grant;
use crate::schema::message::HeldKey;
use crate::schema::{Row, RowId, Tag, Value};

/// When a key is known to have named the sender's row.
#[derive(Clone, Copy, Debug)]
pub enum Since {
    /// At the position with this number.
    Position(u64),
    /// Once the commit with this outcome had written it.
    Commit(OutcomeKey),
}

/// A held row, as the origin is asked about it.
pub struct Claim<'a> {
    pub grant: &'a Grant,
    pub id: RowId,
    pub since: Since,
    tag: Option<Tag>,
}

impl Claim<'_> {
    /// An absent row is refused in its turn, and one that looks as it did is the same for every purpose.
    pub fn is_moot(&self, stored: &Row) -> bool {
        let looks_as = |tag| match self.grant.hides_columns() {
            true => stored.project(&self.grant.view).satisfies(tag),
            false => stored.satisfies(tag),
        };
        stored.values.is_none() || self.tag.is_some_and(looks_as)
    }

    /// Numbers are handed out again by themselves; a name or a UUID hardly ever is.
    fn is_reusable(&self) -> bool {
        self.tag.is_some() && matches!(self.id.key.last(), Some(Value::Integer(_)))
    }
}

/// What has become of a held row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Survived,
    Deleted,
    /// It may be among deletions that are not listed, or be from another history.
    Unknown,
}

impl<'a, T: Transaction> Attempt<'a, T> {
    pub async fn require_held_rows(&mut self) -> Result<(), Stop<T::Error>> {
        let Some(held) = &self.commit.held else { return Ok(()) };
        let claims: Vec<Claim<'a>> =
            held.rows.iter().filter_map(|row| self.claim(row, held.position.seq)).collect();
        let fates = self.transaction.fates(held.position, &claims).await?;
        let mut taken = Vec::new();
        for (claim, fate) in claims.iter().zip(fates) {
            let is_suspect = fate == Fate::Deleted || (fate == Fate::Unknown && claim.is_reusable());
            if is_suspect && !claim.is_moot(&self.see(claim.grant, &claim.id).await?.stored) {
                taken.push((claim.id.clone(), fate));
            }
        }
        let Some((first, fate)) = taken.first() else { return Ok(()) };
        let was = if *fate == Fate::Deleted { "was" } else { "may have been" };
        let detail = format!(
            "row {first} {was} deleted, and its key given to another row; check that row before you retry"
        );
        Err(conflict(detail, taken.into_iter().map(|(id, _)| id).collect()))
    }

    /// `None` for a row that the catalog no longer has, which a write to it reports.
    fn claim(&self, row: &HeldKey, position: u64) -> Option<Claim<'a>> {
        let grant = self.authority.grant(&row.table).ok()?;
        let id = self.row_id(&grant.table, &row.key).ok()?;
        let as_left = row.follows.as_ref().and_then(|earlier| {
            let left = self.committed(earlier)?.passages.get(&id)?.after;
            let (sender, seq) = (sender(self.authority, &earlier.client), earlier.seq.try_into().ok()?);
            Some((Since::Commit(OutcomeKey { sender, seq }), Some(left)))
        });
        let (since, tag) = as_left.unwrap_or((Since::Position(row.seq.unwrap_or(position)), row.tag));
        Some(Claim { grant, id, since, tag })
    }
}
