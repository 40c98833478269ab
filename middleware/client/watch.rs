//! Streams of results that follow the replica.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use serde::de::DeserializeOwned;
use tokio::sync::watch::Receiver;
use tokio::time::{Instant, sleep_until};

use super::background::Backoff;
use super::query::Queried;
use super::replica::View;
use super::shared::Reach;
use super::{Client, Error, Params, Result, Row, Rows};
use crate::schema::{Key, RowId, Value};

/// A stream that gives the present state, and then each state that differs. One that is read slowly skips
/// to the latest. It ends when the client is closed.
#[must_use]
pub struct Watch<I>(BoxStream<'static, I>);

impl<I> Watch<I> {
    pub(super) fn new(stream: impl Stream<Item = I> + Send + 'static) -> Watch<I> {
        Watch(stream.fuse().boxed())
    }

    /// The next state. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<I> {
        self.0.next().await
    }
}

impl<I> Stream for Watch<I> {
    type Item = I;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<I>> {
        self.0.poll_next_unpin(context)
    }
}

impl<I> std::fmt::Debug for Watch<I> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Watch").finish_non_exhaustive()
    }
}

impl Client {
    /// Follows a local query: a new result whenever its rows differ. Pin what it reads, to keep that current.
    /// An error is given once, and the stream goes on if its cause passes.
    pub fn watch<T: DeserializeOwned + 'static>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> Watch<Result<Rows<T>>> {
        let watcher =
            QueryWatcher { client: self.clone(), sql: sql.into(), params: params.into_values(), last: None };
        Watch::new(stream::unfold(watcher, |mut watcher| async move {
            watcher.advance().await.ok()?;
            let typed = watcher.last.as_ref()?.as_ref().map_err(Error::clone).and_then(Queried::typed);
            Some((typed, watcher))
        }))
    }

    /// Follows a row, and keeps it current: a new one whenever its values or `pending` differ.
    /// An error is given once, and the stream goes on if its cause passes.
    pub fn watch_row<T: DeserializeOwned + 'static>(
        &self,
        table: &str,
        key: impl Into<Key>,
    ) -> Watch<Result<Row<T>>> {
        let watcher = RowWatcher {
            client: self.clone(),
            wanted: Arc::new((table.to_owned(), key.into())),
            watched: None,
            last: None,
            backoff: Backoff::new(),
            not_before: Instant::now(),
        };
        Watch::new(stream::unfold(watcher, |mut watcher| async move {
            let view = watcher.advance().await.ok()?;
            Some((view.and_then(Row::of), watcher))
        }))
    }
}

struct QueryWatcher {
    client: Client,
    sql: Arc<str>,
    params: Vec<Value>,
    last: Option<Result<Queried>>,
}

impl QueryWatcher {
    /// Waits until `last` is a new result. Fails only when the client is closed.
    async fn advance(&mut self) -> Result<()> {
        let shared = &self.client.shared;
        loop {
            match &self.last {
                None => {}
                Some(Ok(Queried { tables, revision, .. })) => loop {
                    let looked_at = shared.signal(|signals| signals.replica.revision);
                    let (own, revision) = (tables.clone(), *revision);
                    let changed = match shared
                        .worker
                        .quickly(|replica| Some(replica.changed_since(tables, revision)))
                    {
                        Some(changed) => changed,
                        None => {
                            shared.worker.run(move |replica| replica.changed_since(&own, revision)).await
                                != Ok(false)
                        }
                    };
                    if changed {
                        break;
                    }
                    shared.wait_until(|signals| signals.replica.revision != looked_at).await?;
                },
                Some(Err(_)) => {
                    let revision = shared.signal(|signals| signals.replica.revision);
                    shared.wait_until(|signals| signals.replica.revision != revision).await?;
                }
            }
            let now = shared.query(self.sql.clone(), self.params.clone()).await;
            let is_same = match (&self.last, &now) {
                (_, Err(Error::Closed)) => return Err(Error::Closed),
                (Some(Ok(last)), Ok(now)) => {
                    (&last.result.columns, &last.result.rows) == (&now.result.columns, &now.result.rows)
                }
                (Some(Err(_)), Err(_)) => true,
                _ => false,
            };
            self.last = Some(now);
            if !is_same {
                return Ok(());
            }
        }
    }
}

struct RowWatcher {
    client: Client,
    wanted: Arc<(String, Key)>,
    watched: Option<(RowId, Receiver<()>)>,
    last: Option<Result<View>>,
    backoff: Backoff,
    /// When the row may be fetched again, if fetching it did not make the replica follow it.
    not_before: Instant,
}

impl RowWatcher {
    /// The row if it is held, and whether it is followed. Its id changes when a provisional key becomes real.
    async fn look(&mut self) -> Result<(RowId, Option<View>, bool)> {
        let (shared, wanted) = (self.client.shared.clone(), self.wanted.clone());
        shared.schema_with(&wanted.0).await?;
        let looking = shared.call(move |replica| {
            let id = replica.resolve(&wanted.0, &wanted.1)?;
            Ok((replica.view(&id)?, replica.is_followed(&id)?, replica.watch(&id), id))
        });
        let (view, is_followed, changes, id) = looking.await?;
        let old = self.watched.replace((id.clone(), changes));
        self.unwatch(old.filter(|(old, _)| *old != id));
        Ok((id, view, is_followed))
    }

    fn unwatch(&self, watched: Option<(RowId, Receiver<()>)>) {
        if let Some((id, changes)) = watched {
            drop(changes);
            drop(self.client.shared.worker.run(move |replica| replica.unwatch(&id)));
        }
    }

    async fn current(&mut self) -> Result<(View, bool)> {
        let (id, view, is_followed) = self.look().await?;
        match view {
            Some(view) if is_followed || Instant::now() < self.not_before => return Ok((view, is_followed)),
            _ => {}
        }
        let (shared, ids) = (self.client.shared.clone(), Arc::from([id.clone()]));
        let fetched = shared
            .ask(shared.deadline(), view.is_none(), || {
                shared.fetch(vec![id.clone()], Arc::clone(&ids), false)
            })
            .await;
        let (_, view, is_followed) = self.look().await?;
        if is_followed {
            self.backoff = Backoff::new();
        } else {
            self.not_before = Instant::now() + self.backoff.next();
        }
        let answer = fetched.map(|mut views| views.remove(0));
        let view = match (view, answer) {
            (Some(view), Ok(answer)) if view.row.values == answer.row.values && !view.trust.settled => answer,
            (Some(view), _) => view,
            (None, answer) => answer?,
        };
        Ok((view, is_followed))
    }

    /// The next state that differs. Fails only when the client is closed.
    async fn advance(&mut self) -> Result<Result<View>> {
        loop {
            let attempts = self.client.shared.signal(|signals| signals.attempts);
            let (now, is_followed) = match self.current().await {
                Err(Error::Closed) => return Err(Error::Closed),
                Err(error) => {
                    self.not_before = Instant::now() + self.backoff.next();
                    (Err(error), false)
                }
                Ok((view, is_followed)) => (Ok(view), is_followed),
            };
            let is_same = match (&self.last, &now) {
                (Some(Ok(last)), Ok(now)) => {
                    (&last.row.values, last.chain.is_some()) == (&now.row.values, now.chain.is_some())
                }
                (Some(Err(_)), Err(_)) => true,
                _ => false,
            };
            if !is_same {
                return Ok(self.last.insert(now).clone());
            }
            let (shared, not_before) = (&self.client.shared, self.not_before);
            let changed = async {
                match &mut self.watched {
                    Some((_, changes)) => changes.changed().await.map_err(|_| Error::Closed),
                    None => std::future::pending().await,
                }
            };
            let retry = async {
                sleep_until(not_before).await;
                shared.wait_until(|signals| signals.reach == Reach::Online).await
            };
            let reconnected =
                shared.wait_until(|signals| signals.reach == Reach::Online && signals.attempts != attempts);
            tokio::select! {
                changed = changed => changed?,
                due = retry, if !is_followed => due?,
                reconnected = reconnected, if !is_followed => self.not_before = reconnected.map(|()| Instant::now())?,
            }
        }
    }
}

impl Drop for RowWatcher {
    fn drop(&mut self) {
        let (watched, wanted) = (self.watched.take(), self.wanted.clone());
        self.unwatch(watched);
        // A look that was under way has begun a watch that `watched` does not show.
        let ending = self.client.shared.worker.run(move |replica| {
            replica.resolve(&wanted.0, &wanted.1).iter().for_each(|id| replica.unwatch(id));
        });
        drop(ending);
    }
}
