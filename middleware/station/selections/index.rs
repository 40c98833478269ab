//! Finds the selections that a row could enter or leave, without looking at the others.

use smallvec::SmallVec;

use super::{InnerSets, SelectionId, Selections};
use crate::schema::filter::{Anchor, Sets, index_value};
use crate::schema::{Key, Map, Row, Set, Value};

/// A selection that would be listed under more values than this hears of every change instead.
const MAX_ANCHOR_VALUES: usize = 5_000;

#[derive(Default)]
pub struct TableIndex {
    /// By column and value: selections that only a row with that value can enter.
    anchored: Map<usize, Map<Value, Set<SelectionId>>>,
    unanchored: Set<SelectionId>,
    by_member: Map<Key, SmallVec<[SelectionId; 2]>>,
}

impl TableIndex {
    pub fn candidates(&self, row: &Row) -> Set<SelectionId> {
        let anchored = self
            .anchored
            .iter()
            .filter_map(|(column, by_value)| by_value.get(&index_value(row.values.as_ref()?.get(*column)?)));
        anchored.flatten().chain(&self.unanchored).chain(self.with_member(&row.id.key)).copied().collect()
    }

    pub fn with_member(&self, key: &Key) -> &[SelectionId] {
        self.by_member.get(key).map_or(&[], |ids| ids)
    }

    pub fn unanchored(&self) -> impl ExactSizeIterator<Item = &SelectionId> {
        self.unanchored.iter()
    }

    pub fn add_member(&mut self, id: SelectionId, key: &Key) {
        self.by_member.entry(key.clone()).or_default().push(id);
    }

    pub fn remove_member(&mut self, id: SelectionId, key: &Key) {
        if let Some(ids) = self.by_member.get_mut(key) {
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.by_member.remove(key);
            }
        }
    }

    pub fn unlist(&mut self, id: SelectionId, anchor: Option<(usize, Vec<Value>)>) {
        self.unanchored.remove(&id);
        let Some((by_value, values)) =
            anchor.and_then(|(column, values)| Some((self.anchored.get_mut(&column)?, values)))
        else {
            return;
        };
        for value in values {
            if by_value.get_mut(&value).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                by_value.remove(&value);
            }
        }
    }
}

impl Selections {
    /// Lists a selection under the values that its rows must have now.
    pub(super) fn reindex(&mut self, id: SelectionId) {
        let anchor = self.anchor_of(id);
        let Some(selection) = self.all.get_mut(&id) else { return };
        let index = self.tables.entry(selection.table.name.clone()).or_default();
        index.unlist(id, std::mem::replace(&mut selection.anchor, anchor));
        match &selection.anchor {
            None => _ = index.unanchored.insert(id),
            Some((column, values)) => {
                let by_value = index.anchored.entry(*column).or_default();
                values.iter().for_each(|value| _ = by_value.entry(value.clone()).or_default().insert(id));
            }
        }
    }

    fn anchor_of(&self, id: SelectionId) -> Option<(usize, Vec<Value>)> {
        let selection = self.all.get(&id).filter(|selection| selection.members.is_some())?;
        let sets = InnerSets(self, &selection.inner);
        let (column, values): (&str, Vec<&Value>) = match selection.filter().anchor()? {
            Anchor::Values { column, values } => (column, values),
            Anchor::Subquery { column, subquery } => {
                (column, sets.get(subquery)?.values().take(MAX_ANCHOR_VALUES + 1).collect())
            }
        };
        let column = selection.table.column_index(column).filter(|_| values.len() <= MAX_ANCHOR_VALUES)?;
        Some((column, values.into_iter().map(index_value).collect()))
    }
}
