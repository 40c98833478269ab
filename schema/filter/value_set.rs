//! The result of a subquery, kept current one value at a time.

use smallvec::SmallVec;

use super::{Field, Verdict, index_value};
use crate::schema::affinity::Affinity;
use crate::schema::{Column, Map, Value};

/// A multiset of an inner column's values, NULL included.
#[derive(Clone, Debug)]
pub struct ValueSet {
    field: Field,
    /// Values with their counts, by [`index_value`], because the outer column decides which are equal.
    buckets: Map<Value, SmallVec<[(Value, usize); 1]>>,
    distinct: usize,
}

impl ValueSet {
    pub fn new(column: &Column) -> ValueSet {
        ValueSet { field: Field::new(column), buckets: Map::default(), distinct: 0 }
    }

    /// Returns whether the value is new.
    pub fn insert(&mut self, value: Value) -> bool {
        let bucket = self.buckets.entry(index_value(&value)).or_default();
        if let Some((_, count)) = bucket.iter_mut().find(|(held, _)| *held == value) {
            *count += 1;
            return false;
        }
        bucket.push((value, 1));
        self.distinct += 1;
        true
    }

    /// Returns whether that was the last of this value.
    pub fn remove(&mut self, value: &Value) -> bool {
        let folded = index_value(value);
        let Some(bucket) = self.buckets.get_mut(&folded) else { return false };
        let Some(at) = bucket.iter().position(|(held, _)| held == value) else { return false };
        bucket[at].1 -= 1;
        if bucket[at].1 > 0 {
            return false;
        }
        bucket.swap_remove(at);
        if bucket.is_empty() {
            self.buckets.remove(&folded);
        }
        self.distinct -= 1;
        true
    }

    /// The distinct values, in no order.
    pub fn values(&self) -> impl Iterator<Item = &Value> {
        self.buckets.values().flatten().map(|(value, _)| value)
    }

    /// How many distinct values there are.
    pub fn len(&self) -> usize {
        self.distinct
    }

    pub fn is_empty(&self) -> bool {
        self.distinct == 0
    }

    /// `value IN (this)`, or NOT IN, for a value of the `outer` column or a literal.
    pub(super) fn test(&self, value: &Value, outer: Option<&Field>, negated: bool) -> Verdict {
        if self.is_empty() {
            return negated.into();
        }
        if value.is_null() || (negated && self.buckets.contains_key(&Value::Null)) {
            return Verdict::No;
        }
        let (affinity, collation) = match outer {
            Some(outer) if outer.decides_with(&self.field) => {
                (outer.affinity_with(&self.field), outer.collation)
            }
            None if self.field.decides(value) => (Affinity::Blob, self.field.collation),
            _ => return Verdict::Unsure,
        };
        let wanted = affinity.for_comparison(value);
        let mut candidates = self.buckets.get(&index_value(value)).into_iter().flatten();
        let found =
            candidates.any(|(held, _)| collation.compare(&wanted, &affinity.for_comparison(held)).is_eq());
        (found != negated).into()
    }
}
