//! A phone: one replica, opened by client commands or by the SDK.

use std::path::PathBuf;

use hotcell::{Client, ClientBuilder, Record, Value};
use tempfile::TempDir;

use super::{Hotcell, PATIENCE, hotcell};

pub struct Device {
    folder: TempDir,
    /// Change it to move the device to another station.
    pub station: String,
}

impl Device {
    pub fn new(station: impl Into<String>) -> Device {
        Device { folder: TempDir::new().unwrap(), station: station.into() }
    }

    pub fn replica(&self) -> PathBuf {
        self.folder.path().join("replica.db")
    }

    /// The SDK, on this replica and station, with a deadline that a loaded machine can meet.
    pub fn builder(&self) -> ClientBuilder {
        Client::builder(&self.station).replica(self.replica()).deadline(PATIENCE / 2)
    }

    /// Opens the SDK and catches up.
    pub async fn open(&self) -> Client {
        let client = self.builder().open().await.unwrap();
        client.sync().await.unwrap();
        client
    }

    /// A client command: `device.command(["get", "Track", "1"]).json().await`.
    pub fn command<const N: usize>(&self, arguments: [&str; N]) -> Hotcell {
        let command = hotcell(arguments).env("HOTCELL_DEADLINE", "30s");
        command.args(["--station", &self.station, "--replica"]).args([self.replica()])
    }

    /// A client command with `--offline`, and no station.
    pub fn offline<const N: usize>(&self, arguments: [&str; N]) -> Hotcell {
        hotcell(arguments).args(["--offline", "--replica"]).args([self.replica()])
    }
}

/// What local SQL gives, in the form of [`Origin::query`](super::Origin::query).
pub async fn local_rows(client: &Client, sql: &str) -> Vec<Vec<Value>> {
    let records = client.query::<Record>(sql, []).await.unwrap().rows;
    records.into_iter().map(|record| record.into_iter().map(|(_, value)| value).collect()).collect()
}
