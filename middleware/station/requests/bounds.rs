//! The limits on the lists in a request, which are checked before anything is done for it.

use crate::schema::filter::MAX_VALUES;
use crate::schema::message::{
    CompareRequest, HeldRows, HistoryRequest, HotRequest, LoadRequest, OrderSpec, PlanRequest, ReadRequest,
    ReleaseRequest, SelectionSpec, SyncRequest,
};
use crate::schema::query::MAX_ORDER_TERMS;
use crate::schema::{Catalog, Key, Problem, RowId};
use crate::station::config::Limits;

/// As many columns as a SQLite table can have.
const MAX_KEY_VALUES: usize = 2_000;
const MAX_DIGESTS: usize = 1 << 20;
const HASH_BYTES: usize = size_of::<u64>();

pub fn within(count: usize, limit: usize, what: &str) -> Result<(), Problem> {
    if count > limit { Err(Problem::too_large(what, limit)) } else { Ok(()) }
}

fn keys<'a>(keys: impl IntoIterator<Item = &'a Key>) -> Result<(), Problem> {
    keys.into_iter().try_for_each(|key| within(key.len(), MAX_KEY_VALUES, "values in a key"))
}

/// An empty transaction counts as a row.
fn transactions(all: &[Vec<RowId>], limit: usize, what: &str) -> Result<(), Problem> {
    within(all.iter().map(|rows| rows.len().max(1)).sum(), limit, what)?;
    keys(all.iter().flatten().map(|id| &id.key))
}

pub fn selection(selection: &SelectionSpec) -> Result<(), Problem> {
    within(selection.params.len(), MAX_VALUES, "parameters of a filter")?;
    match &selection.order {
        Some(OrderSpec::Terms(terms)) => within(terms.len(), MAX_ORDER_TERMS, "columns in an order"),
        _ => Ok(()),
    }
}

pub fn read(request: &ReadRequest, limits: &Limits) -> Result<(), Problem> {
    within(request.rows.len(), limits.rows, "rows in a read (limits.rows)")?;
    keys(request.rows.iter().map(|row| &row.key))
}

pub fn load(request: &LoadRequest) -> Result<(), Problem> {
    selection(&request.selection)?;
    keys(&request.after_key)
}

pub fn compare(request: &CompareRequest) -> Result<(), Problem> {
    selection(&request.selection)?;
    within(request.digests.0.len() / HASH_BYTES, MAX_DIGESTS, "digests in a comparison")
}

/// Packed keys other than integers can be counted only by their table's width, as they are unpacked.
pub fn sync(request: &SyncRequest, limits: &Limits) -> Result<(), Problem> {
    within(request.pins.len(), limits.pins_per_link, "pins for a link (limits.pins_per_link)")?;
    request.pins.iter().try_for_each(|pin| selection(&pin.selection))?;
    let count = |rows: &HeldRows| {
        let tags = rows.tags.as_ref().map_or(0, |tags| tags.0.len() / HASH_BYTES);
        rows.keys.fewest_keys().max(tags).max(1)
    };
    held_rows(request.held.iter().map(count).sum(), limits)
}

pub fn held_rows(count: usize, limits: &Limits) -> Result<(), Problem> {
    if count > limits.rows { Err(too_many_held_rows(limits)) } else { Ok(()) }
}

pub fn too_many_held_rows(limits: &Limits) -> Problem {
    Problem::too_large("held rows in a sync (limits.rows)", limits.rows)
}

pub fn plan(request: &PlanRequest, limits: &Limits) -> Result<(), Problem> {
    let what = "rows in a plan (limits.plan_rows)";
    transactions(&request.transactions, limits.plan_rows, what)?;
    within(request.held.len(), limits.plan_rows, what)?;
    keys(request.held.iter().map(|row| &row.key))
}

pub fn hot(request: &HotRequest, limits: &Limits) -> Result<(), Problem> {
    transactions(&request.transactions, limits.rows, "rows in a request (limits.rows)")
}

pub fn release(request: &ReleaseRequest, limits: &Limits) -> Result<(), Problem> {
    let longest = request.rows.len().max(request.ids.len()).max(request.turns.len());
    within(longest, limits.rows, "rows in a release (limits.rows)")?;
    keys(request.rows.iter().map(|row| &row.key).chain(request.turns.iter().map(|id| &id.key)))
}

/// An edge names every table, however low the limit.
pub fn history(request: &HistoryRequest, limits: &Limits, catalog: &Catalog) -> Result<(), Problem> {
    within(request.tables.len(), limits.rows.max(catalog.tables.len()), "tables in a request (limits.rows)")
}
