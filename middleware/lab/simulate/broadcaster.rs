//! The station's side of the experiments on reports: one table, whose positions count its changes.

use fastrand::Rng;

use crate::policy::report::{Report, Reporter, Scheme, Stamp};

/// The hash of the table's name, and so the locus of its row 0.
pub const TABLE: u64 = 0x51ed_2701_a4c3_9b17;
pub const PERIOD_SECONDS: f64 = 10.0;

pub struct Broadcaster {
    pub reporter: Reporter,
    pub position: u64,
}

impl Broadcaster {
    pub fn new(scheme: Scheme, rows: u64) -> Self {
        Self { reporter: Reporter::new(scheme, rows, 0), position: 0 }
    }

    pub fn change(&mut self, row: u64) {
        self.position += 1;
        self.reporter.record(TABLE, TABLE + row, self.position);
    }

    /// Ends a period, and returns its report as it travels.
    pub fn publish(&mut self) -> Vec<u8> {
        // A date of today's length, so that the header has its real size.
        let (vouched_ms, period_ms) = (1 << 41, (PERIOD_SECONDS * 1000.0) as u64);
        self.reporter.publish(Stamp { position: self.position, vouched_ms, period_ms, ..Stamp::default() })
    }
}

pub fn receive(bytes: &[u8]) -> Report {
    Report::decode(bytes).expect("a reporter writes what the decoder reads")
}

pub fn exponential(random: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - random.f64()).ln()
}
