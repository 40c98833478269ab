//! Reads rows by key.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, Utc};
use serde::de::DeserializeOwned;
use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::replica::{Replica, View, provisional};
use super::shared::{OVERTAKEN_ROUNDS, Reach};
use super::status::count;
use super::{Client, Error, Result, Shared, convert};
use crate::schema::{self, Freshness, Key, RowId};

/// How current a read must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Need {
    /// Checked at the origin, or an error.
    Latest,
    /// Asks a station unless the row is fresh. If none answers, the held row comes with its true freshness.
    #[default]
    Fresh,
    /// As `Fresh`, but with no network while the row is predicted.
    Predicted,
}

impl Need {
    /// The worst freshness that does without a station.
    pub(super) fn worst(self) -> Option<Freshness> {
        match self {
            Need::Latest => None,
            Need::Fresh => Some(Freshness::Fresh),
            Need::Predicted => Some(Freshness::Predicted),
        }
    }

    fn is_met_by(self, view: &View) -> bool {
        self.worst().is_some_and(|worst| view.trust.settled || view.trust.freshness <= worst)
    }
}

/// A row as a read found it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row<T> {
    /// The table, as the origin spells it.
    pub table: Arc<str>,
    /// The key, as the origin spells it.
    pub key: Key,
    /// `None` if the row is absent.
    pub value: Option<T>,
    /// How far it can be trusted.
    pub freshness: Freshness,
    /// It shows writes that the origin has yet to decide.
    pub pending: bool,
    /// When the station last saw it change, if the client knows.
    pub updated_at: Option<SystemTime>,
    /// For how much longer it is predicted to stay as it is.
    pub lifetime: Duration,
    /// For how much longer the client is sure to be told of its next change.
    pub lease: Duration,
    version: Arc<schema::Row>,
}

impl<T> Row<T> {
    /// Names this version. Equal tags mean equal values.
    pub fn tag(&self) -> String {
        self.version.tag().to_string()
    }

    pub(super) fn of(view: View) -> Result<Row<T>>
    where
        T: DeserializeOwned,
    {
        Ok(Row {
            table: view.row.id.table.clone(),
            key: view.row.stored_key(),
            value: convert::from_row(&view.row)?,
            freshness: view.trust.freshness,
            pending: view.chain.is_some(),
            updated_at: view.updated_at_us.and_then(DateTime::from_timestamp_micros).map(Into::into),
            lifetime: Duration::from_millis(view.trust.lifetime_ms),
            lease: Duration::from_millis(view.trust.lease_ms),
            version: view.row,
        })
    }
}

impl<T: PartialEq> PartialEq for Row<T> {
    /// Rows are equal when they show the same thing, however fresh each is.
    fn eq(&self, other: &Row<T>) -> bool {
        (&self.table, &self.key, &self.value, self.pending)
            == (&other.table, &other.key, &other.value, other.pending)
    }
}

/// As the HTTP API gives a row, with `pending`.
impl<T: Serialize> Serialize for Row<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut row = serializer.serialize_struct("Row", 9)?;
        row.serialize_field("table", &self.table)?;
        row.serialize_field("key", &self.key)?;
        row.serialize_field("tag", &self.tag())?;
        row.serialize_field("values", &self.value)?;
        row.serialize_field("freshness", &self.freshness)?;
        row.serialize_field("pending", &self.pending)?;
        row.serialize_field("updated_at", &self.updated_at.map(DateTime::<Utc>::from))?;
        row.serialize_field("lifetime_ms", &(self.lifetime.as_millis() as u64))?;
        row.serialize_field("lease_ms", &(self.lease.as_millis() as u64))?;
        row.end()
    }
}

impl Client {
    /// Reads a row. An absent row has no `value`; one that is neither held nor reachable is an error.
    pub async fn get<T: DeserializeOwned>(&self, table: &str, key: impl Into<Key>) -> Result<Row<T>> {
        self.get_with(table, key, Need::Fresh).await
    }

    /// Reads a row that is more, or less, current than [`get`](Self::get) asks for.
    pub async fn get_with<T: DeserializeOwned>(
        &self,
        table: &str,
        key: impl Into<Key>,
        need: Need,
    ) -> Result<Row<T>> {
        Row::of(self.shared.read_one(table, key.into(), need).await?)
    }

    /// Reads rows, in the order of their keys. Those that come back fresh are from one state of the origin.
    pub async fn get_many<T: DeserializeOwned>(
        &self,
        table: &str,
        keys: impl IntoIterator<Item = impl Into<Key>>,
    ) -> Result<Vec<Row<T>>> {
        self.get_many_with(table, keys, Need::Fresh).await
    }

    /// Reads rows that are more, or less, current than [`get_many`](Self::get_many) asks for.
    pub async fn get_many_with<T: DeserializeOwned>(
        &self,
        table: &str,
        keys: impl IntoIterator<Item = impl Into<Key>>,
        need: Need,
    ) -> Result<Vec<Row<T>>> {
        let keys = keys.into_iter().map(Into::into).collect();
        self.shared.read(table, keys, need).await?.into_iter().map(Row::of).collect()
    }

    /// The key that these texts stand for, one for each key column, as when they are typed.
    #[cfg(feature = "cli")]
    pub(crate) async fn parse_key(&self, table: &str, parts: &[impl AsRef<str>]) -> Result<Key> {
        Ok(self.shared.schema_with(table).await?.catalog.require_table(table)?.parse_key(parts)?.key)
    }
}

/// The rows' proper names, and what is held of each.
type Looked = (Arc<[RowId]>, Vec<Option<View>>);

fn look(replica: &mut Replica, table: &str, keys: &[Key]) -> Result<Looked> {
    let ids: Arc<[RowId]> = keys.iter().map(|key| replica.resolve(table, key)).collect::<Result<_>>()?;
    let views = ids.iter().map(|id| replica.view(id)).collect::<Result<_>>()?;
    Ok((ids, views))
}

impl Shared {
    pub(super) async fn read_one(&self, table: &str, key: Key, need: Need) -> Result<View> {
        let quick = self.worker.quickly(|replica| replica.quick_view(table, &key));
        if let Some(view) = quick.filter(|view| need.is_met_by(view) && !self.is_locked.load(Relaxed)) {
            count(&self.tally.hits, 1);
            return Ok(view);
        }
        // Boxed, so that a hit does not pay for setting up the long way.
        Box::pin(self.read(table, vec![key], need)).await?.pop().ok_or(Error::Closed)
    }

    /// A view for each key.
    pub(super) async fn read(&self, table: &str, keys: Vec<Key>, need: Need) -> Result<Vec<View>> {
        let (deadline, most) = (self.deadline(), self.schema_with(table).await?.limits.rows);
        if keys.len() > most {
            return Err(Error::Invalid(format!(
                "a read may have {most} keys; read fewer at a time, or pin the rows"
            )));
        }
        let wanted = Arc::new((table.to_owned(), keys));
        let look_again = || {
            let wanted = wanted.clone();
            self.call(move |replica| look(replica, &wanted.0, &wanted.1))
        };
        let (own, now_ms) = (wanted.clone(), self.clock.now_ms());
        let first_look = self.call(move |replica| {
            let (ids, views) = look(replica, &own.0, &own.1)?;
            ids.iter().for_each(|id| replica.touch(id, now_ms));
            if views.iter().any(Option::is_none) {
                replica.remember(ids.to_vec());
            }
            Ok((ids, views))
        });
        let (ids, views) = first_look.await?;
        let is_met = |view: &Option<View>| view.as_ref().is_some_and(|view| need.is_met_by(view));
        let misses = views.iter().filter(|view| !is_met(view)).count();
        count(&self.tally.hits, views.len() - misses);
        count(&self.tally.misses, misses);
        if misses == 0 {
            return Ok(views.into_iter().flatten().collect());
        }
        let insist = need == Need::Latest || views.iter().any(Option::is_none);
        let unmet = ids.iter().zip(&views).filter(|(_, view)| !is_met(view)).map(|(id, _)| id.clone());
        let mut first = Some((unmet.collect::<Vec<_>>(), ids.clone()));
        let (look_again, mut round) = (&look_again, 0);
        let fetching = self.ask(deadline, insist, || {
            let first = first.take();
            round += 1;
            async move {
                // If the missing rows alone did not make one state, all are fetched together.
                let (mut missing, all) = match first {
                    Some(first) => first,
                    None => look_again().await.map(|(ids, _)| (ids.to_vec(), ids))?,
                };
                missing.retain(|id| {
                    !provisional::is_in(&id.key) || !self.signal(|signals| signals.replica.outbox > 0)
                });
                let views = self.fetch(missing, all, need == Need::Latest).await?;
                let ambiguous = views.iter().flatten().filter(|view| view.is_ambiguous());
                match ambiguous.filter_map(|view| Some(view.chain.as_ref()?.last_entry)).max() {
                    Some(entry) => self.until_decided(entry).await.map(|()| None),
                    None => Ok(views.filter(|views| {
                        round > OVERTAKEN_ROUNDS || !views.iter().any(|view| view.trust.is_overtaken())
                    })),
                }
            }
        });
        match fetching.await {
            Err(error) if error.is_unreachable() && need != Need::Latest => {
                look_again().await?.1.into_iter().collect::<Option<_>>().ok_or(error)
            }
            outcome => outcome,
        }
    }

    /// Waits until the outbox has got past an entry, or is stuck.
    pub(super) async fn until_decided(&self, entry: u64) -> Result<()> {
        self.wait_for(|signals| match (&signals.reach, &signals.upload_problem) {
            _ if signals.replica.oldest_entry > entry => Some(Ok(())),
            (Reach::Paused, _) => Some(Err(super::shared::paused())),
            (Reach::Offline(why), _) | (_, Some((why, 2..))) => Some(Err(why.clone())),
            _ => None,
        })
        .await?
    }
}
