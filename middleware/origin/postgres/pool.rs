//! Connections that are opened on need and used again.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::address::Address;
use super::connection::{Connection, Fault};

const WAIT: Duration = Duration::from_secs(30);

pub struct Pool {
    address: Arc<Address>,
    size: u32,
    permits: Semaphore,
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    pub fn new(address: Arc<Address>, size: u32) -> Pool {
        Pool { address, size, permits: Semaphore::new(size as usize), idle: Mutex::default() }
    }

    /// Lends a connection to `work`, which leaves no transaction open unless it reports the connection lost.
    /// Work that is abandoned half-way takes its connection with it.
    pub async fn with<T>(&self, work: impl AsyncFnOnce(&Connection) -> Result<T, Fault>) -> Result<T, Fault> {
        let _permit = match tokio::time::timeout(WAIT, self.permits.acquire()).await {
            Ok(Ok(permit)) => permit,
            Ok(Err(_)) => return Err(Fault::Lost("the station is stopping".into())),
            Err(_) => return Err(Fault::Lost("all of the station's connections are busy".into())),
        };
        let connection = match self.take_idle() {
            Some(connection) => connection,
            None => Connection::open(&self.address).await?,
        };
        let result = work(&connection).await;
        if !matches!(result, Err(Fault::Lost(_))) {
            self.idle.lock().push(connection);
        }
        result
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|connection| !connection.is_closed());
        idle.pop()
    }

    /// Closes the idle connections, which may lead to a server that is no longer the primary.
    pub fn clear(&self) {
        self.idle.lock().clear();
    }

    /// Waits for the work under way, and refuses any more.
    pub async fn close(&self) {
        let _all = self.permits.acquire_many(self.size).await;
        self.permits.close();
        self.clear();
    }
}
