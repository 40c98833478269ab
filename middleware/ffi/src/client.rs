//! The client, with owned arguments and no generics.

use std::sync::Arc;

use hotcell::{Client, Record};

use crate::error::{Result, SdkResult};
use crate::options::{Need, Prefetch, RawFilter, RawOptions, RawTokenProvider};
use crate::records::{Conflict, Page, RawOutcome, Row, Rows, TransactionId};
use crate::runtime::{self, Scope};
use crate::status::{Progress, Status};
use crate::transaction::RawTransaction;
use crate::value::{Key, Value, signed};
use crate::watch::{Items, RawQueryWatch, RawRowWatch, RawStatusWatch};

#[uniffi::export(with_foreign)]
pub trait RawProgressListener: Send + Sync {
    /// Called on one of the SDK's threads.
    fn report(&self, progress: Progress);
}

#[derive(uniffi::Object)]
pub struct RawClient {
    client: Client,
    scope: Scope,
}

#[uniffi::export]
async fn raw_open(options: RawOptions, tokens: Option<Arc<dyn RawTokenProvider>>) -> Result<RawClient> {
    let (builder, scope) = (options.into_builder(tokens)?, Scope::default());
    let client = scope.run(async { Ok(builder.open().await?) }).await?;
    Ok(RawClient { client, scope })
}

impl RawClient {
    async fn call<T: Send + 'static, F>(&self, call: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = SdkResult<T>> + Send + 'static,
    {
        let call = call(self.client.clone());
        self.scope.run(async { Ok(call.await?) }).await
    }
}

#[uniffi::export]
impl RawClient {
    /// The same client, whose calls, watches and transactions end at `cancel`.
    fn cancellable(&self) -> RawClient {
        RawClient { client: self.client.clone(), scope: Scope::default() }
    }

    fn cancel(&self) {
        self.scope.cancel();
    }

    async fn get_many(&self, table: String, keys: Vec<Key>, need: Need) -> Result<Vec<Row>> {
        let rows =
            self.call(async move |db| db.get_many_with::<Record>(&table, keys, need.into()).await).await?;
        Ok(rows.into_iter().map(Into::into).collect())
    }

    async fn select(&self, table: String, filter: RawFilter, need: Need) -> Result<Page> {
        let filter = filter.into_filter()?;
        self.call(async move |db| db.select_with(&table, filter, need.into()).await).await.map(Into::into)
    }

    async fn query(&self, sql: String, params: Vec<Value>) -> Result<Rows> {
        self.call(async move |db| db.query(&sql, params).await).await.map(Into::into)
    }

    fn watch(&self, sql: String, params: Vec<Value>) -> RawQueryWatch {
        let _runtime = runtime::enter();
        RawQueryWatch(Items::new(self.client.watch(&sql, params), &self.scope))
    }

    fn watch_row(&self, table: String, key: Key) -> RawRowWatch {
        let _runtime = runtime::enter();
        RawRowWatch(Items::new(self.client.watch_row(&table, key), &self.scope))
    }

    fn watch_status(&self) -> RawStatusWatch {
        let _runtime = runtime::enter();
        RawStatusWatch(Items::new(self.client.watch_status(), &self.scope))
    }

    async fn pin(
        &self,
        table: String,
        filter: RawFilter,
        listener: Arc<dyn RawProgressListener>,
    ) -> Result<i64> {
        let filter = filter.into_filter()?;
        let report = move |progress: hotcell::Progress| listener.report(progress.into());
        self.call(async move |db| db.pin_with_progress(&table, filter, report).await).await.map(signed)
    }

    async fn unpin(&self, table: String, filter: RawFilter) -> Result<bool> {
        let filter = filter.into_filter()?;
        self.call(async move |db| db.unpin(&table, filter).await).await
    }

    async fn prefetch(&self, what: Prefetch) -> Result<i64> {
        self.call(async move |db| db.prefetch(what.into()).await).await.map(signed)
    }

    async fn begin(&self) -> Result<RawTransaction> {
        Ok(RawTransaction::new(self.call(async move |db| db.begin().await).await?, &self.scope))
    }

    async fn outcome(&self, id: TransactionId) -> Result<RawOutcome> {
        self.call(async move |db| db.outcome(&id.into()).await).await.map(Into::into)
    }

    async fn conflicts(&self) -> Result<Vec<Conflict>> {
        Ok(self.call(async move |db| db.conflicts().await).await?.into_iter().map(Into::into).collect())
    }

    async fn retry(&self, id: TransactionId) -> Result<RawOutcome> {
        self.call(async move |db| db.retry(&id.into()).await).await.map(Into::into)
    }

    async fn dismiss(&self, id: TransactionId) -> Result<bool> {
        self.call(async move |db| db.dismiss(&id.into()).await).await
    }

    async fn status(&self) -> Result<Status> {
        self.call(async move |db| db.status().await).await.map(Into::into)
    }

    async fn sync(&self) -> Result<Status> {
        self.call(async move |db| db.sync().await).await.map(Into::into)
    }

    async fn set_paused(&self, paused: bool) -> Result<()> {
        self.call(async move |db| {
            if paused {
                db.pause().await
            } else {
                db.resume().await
            }
            Ok(())
        })
        .await
    }

    async fn move_to(&self, station: String) -> Result<()> {
        self.call(async move |db| db.move_to(&station).await).await
    }

    async fn sign_out(&self, force: bool) -> Result<()> {
        self.call(async move |db| db.sign_out(force).await).await
    }

    /// Not `close`, which UniFFI's Kotlin objects have already.
    async fn shut(&self) -> Result<()> {
        self.call(async move |db| {
            db.close().await;
            Ok(())
        })
        .await
    }
}
