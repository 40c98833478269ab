//! Reads selections.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use serde::de::DeserializeOwned;

use super::replica::{Found, Listing};
use super::shared::{OVERTAKEN_ROUNDS, applied};
use super::status::count;
use super::{Client, Filter, Need, Result, Shared, convert};
use crate::schema::message::SelectReply;
use crate::schema::query::Query;
use crate::schema::{Freshness, Key};

/// A selection's rows, or one page of them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Page<T> {
    /// The rows, in order.
    pub rows: Vec<T>,
    /// The key of each row.
    pub keys: Vec<Key>,
    /// How far the rows, and that there are no others, can be trusted.
    pub freshness: Freshness,
    /// Writes that the origin has yet to decide show in some of the rows, or have taken some out.
    pub pending: bool,
    /// Set if more rows follow, past the limit or past the most that a station sends at once.
    /// Pass it to [`Filter::cursor`].
    pub cursor: Option<String>,
}

impl<T: DeserializeOwned> Page<T> {
    pub(super) fn of(query: &Query, listing: &Listing) -> Result<Page<T>> {
        Ok(Page {
            rows: listing
                .rows
                .iter()
                .filter_map(|row| convert::from_row(row).transpose())
                .collect::<Result<_>>()?,
            keys: listing.rows.iter().map(|row| row.stored_key()).collect(),
            freshness: listing.trust.freshness,
            pending: listing.lacks_rows || !listing.pending.is_empty(),
            cursor: listing.goes_on_after.as_ref().map(|last| query.cursor(last)),
        })
    }
}

impl Client {
    /// The rows of a table that match a filter. They come from a pin or from an earlier call while that is fresh.
    pub async fn select<T: DeserializeOwned>(&self, table: &str, filter: Filter) -> Result<Page<T>> {
        self.select_with(table, filter, Need::Fresh).await
    }

    /// A selection that is more, or less, current than [`select`](Self::select) asks for.
    pub async fn select_with<T: DeserializeOwned>(
        &self,
        table: &str,
        filter: Filter,
        need: Need,
    ) -> Result<Page<T>> {
        let query = self.shared.parse(table, filter).await?;
        Page::of(&query, &self.shared.list(&query, need).await?)
    }
}

impl Shared {
    pub(super) async fn parse(&self, table: &str, filter: Filter) -> Result<Query> {
        let (schema, mut spec) = (self.schema_with(table).await?, filter.on(table));
        if super::replica::provisional::is_in(&spec.params) {
            spec =
                self.call(|replica| replica.swap_in_real_keys(spec.params.iter_mut()).map(|()| spec)).await?;
        }
        Ok(Query::parse(&spec, &schema.catalog)?)
    }

    /// The best that the replica has, if that is no worse than `worst`.
    pub(super) async fn list_held(&self, query: &Query, worst: Freshness) -> Result<Option<Listing>> {
        let query = query.clone();
        self.call(move |replica| replica.list(&replica.refit(query)?, worst)).await
    }

    pub(super) async fn list(&self, query: &Query, need: Need) -> Result<Listing> {
        let deadline = self.deadline();
        if let Some(worst) = need.worst()
            && let Some(listing) = self.list_held(query, worst).await?
        {
            count(&self.tally.hits, 1);
            return Ok(listing);
        }
        count(&self.tally.misses, 1);
        let repeats = AtomicUsize::new(0);
        let request = || async {
            let query = query.clone();
            let (asked, request) =
                match self.call(move |replica| replica.find(&replica.refit(query)?, need)).await? {
                    Found::Listed(listing) => return Ok(Some(listing)),
                    Found::Ask(asking) => *asking,
                };
            let oldest_entry = self.signal(|signals| signals.replica.oldest_entry);
            let reply: SelectReply = self.post("/v1/select", request).await?;
            self.line_up(&asked.ticket, &reply.basis, applied).await?;
            let receiving = self.call(move |replica| {
                // A write of this client's that was decided meanwhile is no longer pending, and may not be in the reply.
                let is_late = replica.pulse().oldest_entry != oldest_entry;
                replica.receive_selection(asked, reply, is_late)
            });
            Ok(receiving.await?.filter(|listing| {
                !listing.trust.is_overtaken() || repeats.fetch_add(1, Relaxed) >= OVERTAKEN_ROUNDS
            }))
        };
        let error = match self.ask(deadline, need == Need::Latest, request).await {
            Err(error) if error.is_unreachable() && need != Need::Latest => error,
            outcome => return outcome,
        };
        match self.list_held(query, Freshness::Expired).await? {
            Some(listing) => Ok(listing),
            None if tokio::time::Instant::now() >= deadline => Err(error),
            None => self.ask(deadline, true, request).await,
        }
    }
}
