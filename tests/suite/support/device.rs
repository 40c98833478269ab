//! A phone: one replica, opened by client commands or by the SDK.

use std::path::PathBuf;

use tempfile::TempDir;

use super::{Hotcell, hotcell};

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

    /// A client command: `device.command(["get", "Track", "1"]).json().await`.
    pub fn command<const N: usize>(&self, arguments: [&str; N]) -> Hotcell {
        hotcell(arguments).args(["--station", &self.station, "--replica"]).args([self.replica()])
    }

    /// A client command with `--offline`, and no station.
    pub fn offline<const N: usize>(&self, arguments: [&str; N]) -> Hotcell {
        hotcell(arguments).args(["--offline", "--replica"]).args([self.replica()])
    }
}
