//! A transaction without its closure. Each language's layer runs the app's block on it until it commits.

use std::sync::Arc;

use hotcell::{Record, Transaction};
use tokio::sync::Mutex;

use crate::error::{RawError, Result, SdkResult};
use crate::options::RawFilter;
use crate::records::{Page, RawOutcome};
use crate::runtime::{self, Scope};
use crate::value::{Key, Value, Values};

#[derive(uniffi::Object)]
pub struct RawTransaction {
    /// Empty once it has ended.
    running: Arc<Mutex<Option<Transaction>>>,
    scope: Scope,
}

fn unless_ended(running: &mut Option<Transaction>) -> Result<&mut Transaction> {
    running
        .as_mut()
        .ok_or_else(|| RawError::invalid("the transaction has ended; use it only inside its block"))
}

impl RawTransaction {
    pub fn new(transaction: Transaction, scope: &Scope) -> RawTransaction {
        RawTransaction { running: Arc::new(Mutex::new(Some(transaction))), scope: scope.clone() }
    }

    /// Writes are not async, so they cannot wait for a read that is on the network.
    fn write<T>(&self, write: impl FnOnce(&mut Transaction) -> SdkResult<T>) -> Result<T> {
        let _runtime = runtime::enter();
        let busy =
            |_| RawError::invalid("a read of this transaction is still running; await it before writing");
        Ok(write(unless_ended(&mut *self.running.try_lock().map_err(busy)?)?)?)
    }
}

#[uniffi::export]
impl RawTransaction {
    async fn get_many(&self, table: String, keys: Vec<Key>) -> Result<Vec<Option<Values>>> {
        let running = self.running.clone();
        let read = async move {
            let rows = unless_ended(&mut *running.lock().await)?.get_many::<Record>(&table, keys).await?;
            Ok(rows.into_iter().map(|row| row.map(Values)).collect())
        };
        self.scope.run(read).await
    }

    async fn select(&self, table: String, filter: RawFilter) -> Result<Page> {
        let (running, filter) = (self.running.clone(), filter.into_filter()?);
        let read =
            async move { Ok(unless_ended(&mut *running.lock().await)?.select(&table, filter).await?.into()) };
        self.scope.run(read).await
    }

    fn insert(&self, table: String, values: Values) -> Result<Key> {
        self.write(|transaction| transaction.insert(&table, values.0)).map(Key)
    }

    fn update(&self, table: String, key: Key, values: Values) -> Result<()> {
        self.write(|transaction| transaction.update(&table, key, values.0))
    }

    fn add(&self, table: String, key: Key, column: String, amount: Value) -> Result<()> {
        self.write(|transaction| transaction.add(&table, key, &column, amount))
    }

    fn delete(&self, table: String, key: Key) -> Result<()> {
        self.write(|transaction| transaction.delete(&table, key))
    }

    /// Gives nothing after a conflict, when the transaction is empty again and the block must be run anew.
    async fn commit(&self, online_only: bool, skip_key_checks: bool) -> Result<Option<RawOutcome>> {
        let running = self.running.clone();
        let commit = async move {
            let mut running = running.lock().await;
            let transaction = unless_ended(&mut running)?;
            if online_only {
                transaction.online_only();
            }
            if skip_key_checks {
                transaction.skip_key_checks();
            }
            Ok(transaction.commit().await?.map(Into::into))
        };
        self.scope.run(commit).await
    }

    /// Lets go of what the transaction holds now, rather than when a garbage collector comes by.
    fn end(&self) {
        let _runtime = runtime::enter();
        match self.running.try_lock() {
            Ok(mut running) => *running = None,
            Err(_) => {
                let running = self.running.clone();
                tokio::spawn(async move { *running.lock().await = None });
            }
        }
    }
}
