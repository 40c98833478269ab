//! Checks a transaction before it writes: that it could be allowed, and that what it read is still so.

use super::Transaction;
use super::attempt::{Attempt, Stop};
use super::rule::WriteRule;
use crate::origin::Rejection;
use crate::origin::authority::Authority;
use crate::sabotage;
use crate::schema::message::{Commit, Read, SelectionRead};
use crate::schema::tag::Coverage;
use crate::schema::{Code, Problem, Row, RowId, Set, Tag};

/// Refuses before anything runs, so that a caller who may write no row costs nothing, and learns nothing
/// from constraints.
pub fn screen(commit: &Commit, authority: &Authority) -> Result<(), Problem> {
    commit.writes.iter().try_for_each(|write| {
        let rule = WriteRule::of(write, authority.grant(write.table())?);
        if rule.filter.as_constant() == Some(false) { Err(rule.refusal()) } else { Ok(()) }
    })
}

impl<T: Transaction> Attempt<'_, T> {
    pub async fn validate(&mut self) -> Result<(), Stop<T::Error>> {
        screen(self.commit, self.authority)?;
        self.load_earlier().await?;
        if sabotage::switched_off("tags") {
            return Ok(());
        }
        let (commit, authority) = (self.commit, self.authority);
        let (mut changed, mut listed) = (Vec::new(), Set::default());
        for read in &commit.reads {
            let grant = authority.grant(&read.table)?;
            let id = self.row_id(&grant.table, &read.key)?;
            let row = self.see(grant, &id).await?.shown;
            if !self.read_stands(read, &row) && listed.insert(id.clone()) {
                changed.push(id);
            }
        }
        if let Some(first) = changed.first() {
            let detail = format!("row {first} has changed since it was read; run the transaction again");
            return Err(conflict(detail, changed));
        }
        // A transaction that selects in a loop lists the same selection many times.
        let mut checked = Set::default();
        for read in commit.selections.iter().filter(|read| checked.insert(serde_json::to_vec(read).ok())) {
            if !self.selection_stands(read).await? {
                let table = &read.selection.table;
                let detail = format!(
                    "a selection of {table:?} has changed since it was read; run the transaction again"
                );
                return Err(conflict(detail, Vec::new()));
            }
        }
        Ok(())
    }

    fn read_stands(&self, read: &Read, row: &Row) -> bool {
        let Some(through) = &read.through else { return row.satisfies(read.tag) };
        let passage = |id| self.committed(id)?.passages.get(&row.id);
        passage(&through.first).zip(passage(&through.last)).is_some_and(|(first, last)| {
            first.before.contains(&read.tag) && first.run == last.run && row.satisfies(last.after)
        })
    }

    async fn selection_stands(&mut self, read: &SelectionRead) -> Result<bool, Stop<T::Error>> {
        self.require_time()?;
        let query = self.authority.query(&read.selection)?;
        let grant = self.authority.grant(&read.selection.table)?;
        let except: Set<RowId> =
            read.except.iter().map(|key| self.row_id(&grant.table, key)).collect::<Result<_, _>>()?;
        let mut sums: Vec<(Coverage, Tag)> = Coverage::candidates(&grant.view, read.tag)
            .into_iter()
            .map(|coverage| (coverage, Tag::ABSENT))
            .collect();
        let mut add = |row: Row| {
            if !except.contains(&row.id) {
                let row = if grant.hides_columns() { row.project(&grant.view) } else { row };
                sums.iter_mut().for_each(|(coverage, sum)| sum.add_row(&row.id.key, row.tag_over(coverage)));
            }
        };
        self.transaction.scan(&query, &mut add).await?;
        Ok(sums.iter().any(|(_, sum)| *sum == read.tag))
    }
}

/// Alike for a row that the caller may not read.
pub fn absent<E>(id: &RowId) -> Stop<E> {
    let detail = format!(
        "row {id} does not exist, or is not yours to see, so it cannot be updated; insert it if it is new"
    );
    conflict(detail, vec![id.clone()])
}

pub fn conflict<E>(detail: String, rows: Vec<RowId>) -> Stop<E> {
    Stop::Rejected(Rejection { problem: Problem::new(Code::Conflict, detail), rows })
}
