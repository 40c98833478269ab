//! One direction of a link: when bytes that enter it come out.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::WriteHalf;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::Shape;

/// Pieces in flight on one connection. With more, its sender waits, as for a full TCP window.
const WINDOW: usize = 256;
pub const PIECE_BYTES: usize = 16 * 1024;

pub struct Wire {
    shape: Shape,
    busy_until: Mutex<Instant>,
    held_until: Mutex<Instant>,
    lost_until: Mutex<Instant>,
    carried: AtomicU64,
}

/// Where one connection's bytes enter a wire. Dropping it closes the connection behind them.
pub struct Inlet<'a> {
    wire: &'a Wire,
    pieces: mpsc::Sender<(Instant, Vec<u8>)>,
}

impl Wire {
    pub fn new(shape: Shape) -> Wire {
        let now = || Mutex::new(Instant::now());
        Wire { shape, busy_until: now(), held_until: now(), lost_until: now(), carried: AtomicU64::new(0) }
    }

    pub fn carried(&self) -> u64 {
        self.carried.load(Ordering::Relaxed)
    }

    pub fn hold_until(&self, until: Instant) {
        let mut held_until = self.held_until.lock();
        *held_until = until.max(*held_until);
    }

    pub fn lose_until(&self, until: Instant) {
        let mut lost_until = self.lost_until.lock();
        *lost_until = until.max(*lost_until);
    }

    /// Gives an inlet, and the future that delivers to `socket` what enters it.
    pub fn open<'a>(
        &'a self,
        mut socket: WriteHalf<'a>,
    ) -> (Inlet<'a>, impl Future<Output = io::Result<()>>) {
        let (pieces, mut in_flight) = mpsc::channel::<(Instant, Vec<u8>)>(WINDOW);
        let deliver = async move {
            while let Some((due, piece)) = in_flight.recv().await {
                self.wait_until(due).await;
                if due < *self.lost_until.lock() {
                    // TCP delivers nothing behind a gap.
                    break;
                }
                self.carried.fetch_add(piece.len() as u64, Ordering::Relaxed);
                socket.write_all(&piece).await?;
            }
            let lost_until = *self.lost_until.lock();
            self.wait_until(lost_until).await;
            socket.shutdown().await
        };
        (Inlet { wire: self, pieces }, deliver)
    }

    async fn wait_until(&self, due: Instant) {
        loop {
            let due = due.max(*self.held_until.lock());
            // Even a timer that is already due would round up to the next millisecond.
            if due <= Instant::now() {
                return;
            }
            sleep_until(due).await;
        }
    }

    fn arrival(&self, bytes: usize) -> Instant {
        let mut sent = Instant::now();
        if let Some(speed) = self.shape.bytes_per_second {
            let mut busy_until = self.busy_until.lock();
            sent = sent.max(*busy_until) + Duration::from_secs_f64(bytes as f64 / speed.max(1) as f64);
            *busy_until = sent;
        }
        sent + self.shape.delay
    }
}

impl Inlet<'_> {
    pub async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(PIECE_BYTES) {
            let timed = (self.wire.arrival(piece.len()), piece.to_vec());
            self.pieces.send(timed).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Ok(())
    }
}
