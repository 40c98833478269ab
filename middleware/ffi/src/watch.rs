//! Watches, as objects with one async method. UniFFI has no generics, so there is one for each kind of item.

use std::sync::Arc;

use hotcell::{Record, Watch};
use tokio::sync::Mutex;

use crate::error::{Result, SdkResult};
use crate::records::{Row, Rows};
use crate::runtime::Scope;
use crate::status::Status;

pub struct Items<I> {
    watch: Arc<Mutex<Watch<I>>>,
    scope: Scope,
}

impl<I: Send + 'static> Items<I> {
    pub fn new(watch: Watch<I>, scope: &Scope) -> Items<I> {
        Items { watch: Arc::new(Mutex::new(watch)), scope: scope.clone() }
    }

    async fn next(&self) -> Result<Option<I>> {
        let watch = self.watch.clone();
        self.scope.run(async move { Ok(watch.lock().await.next().await) }).await
    }
}

#[derive(uniffi::Object)]
pub struct RawQueryWatch(pub Items<SdkResult<hotcell::Rows<Record>>>);

#[uniffi::export]
impl RawQueryWatch {
    async fn next(&self) -> Result<Option<Rows>> {
        Ok(self.0.next().await?.transpose()?.map(Into::into))
    }
}

#[derive(uniffi::Object)]
pub struct RawRowWatch(pub Items<SdkResult<hotcell::Row<Record>>>);

#[uniffi::export]
impl RawRowWatch {
    async fn next(&self) -> Result<Option<Row>> {
        Ok(self.0.next().await?.transpose()?.map(Into::into))
    }
}

#[derive(uniffi::Object)]
pub struct RawStatusWatch(pub Items<hotcell::Status>);

#[uniffi::export]
impl RawStatusWatch {
    async fn next(&self) -> Result<Option<Status>> {
        Ok(self.0.next().await?.map(Into::into))
    }
}
