//! One version of a row.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::tag::Coverage;
use super::{Key, RowId, Table, Tag, Value};

/// How far a row can be trusted. Ordered from best to worst, so the freshness of several rows is their `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Freshness {
    /// The chain to the origin is alive and the lease runs: the row lags by the delivery time only.
    Fresh,
    /// Nobody can vouch for the row, but its lifetime runs.
    Predicted,
    /// The row is past its lifetime, or known to have changed.
    Expired,
}

/// A row's values in its table's column order, or its absence.
#[derive(Clone, Debug)]
pub struct Row {
    pub table: Arc<Table>,
    pub id: RowId,
    pub values: Option<Vec<Value>>,
    /// Computed on first use: loading a pin needs none.
    tag: OnceLock<Tag>,
}

impl Row {
    /// `id` must come from `table`, and `values` must have one value per column.
    pub fn new(table: Arc<Table>, id: RowId, values: Option<Vec<Value>>) -> Row {
        Row { table, id, values, tag: OnceLock::new() }
    }

    /// A row of a table that has a key, which is taken from its values.
    pub fn present(table: Arc<Table>, values: Vec<Value>) -> Row {
        let key = table.canonical_key(table.key_indexes().iter().filter_map(|index| values.get(*index)));
        let id = RowId { table: table.name.clone(), key };
        Row::new(table, id, Some(values))
    }

    pub fn tag(&self) -> Tag {
        *self.tag.get_or_init(|| self.tag_over(self.table.coverage()))
    }

    pub fn tag_over(&self, coverage: &Coverage) -> Tag {
        self.values.as_ref().map_or(Tag::ABSENT, |values| coverage.tag(values))
    }

    /// Whether this is the version that `tag` was taken from, columns added since then aside.
    pub fn satisfies(&self, tag: Tag) -> bool {
        self.tag() == tag
            || Coverage::candidates(&self.table, tag).iter().any(|old| self.tag_over(old) == tag)
    }

    /// The key as the origin spells it.
    pub fn stored_key(&self) -> Key {
        match &self.values {
            Some(values) if !self.table.is_keyless() => {
                self.table.key_indexes().iter().filter_map(|index| values.get(*index).cloned()).collect()
            }
            _ => self.id.key.clone(),
        }
    }

    pub fn value(&self, column: &str) -> Option<&Value> {
        self.values.as_ref()?.get(self.table.column_index(column)?)
    }

    /// The row with only the columns of `view`, a restriction of its table.
    pub fn project(&self, view: &Arc<Table>) -> Row {
        let kept = || view.columns.iter().map(|column| self.value(&column.name).cloned().unwrap_or_default());
        Row::new(view.clone(), self.id.clone(), self.values.as_ref().map(|_| kept().collect()))
    }

    /// What the row takes in memory, for byte budgets.
    pub fn bytes(&self) -> usize {
        size_of::<Row>() + self.id.bytes() + self.values.iter().flatten().map(Value::bytes).sum::<usize>()
    }
}
