//! Zhao, Xia, Lee and Bae's Figures 4 and 5: five clients synchronize over one thin link.
//!
//! The clients, rows, transactions and link are the paper's. The rest, which it leaves open, is ours.

use std::collections::VecDeque;

use fastrand::Rng;

use super::cache::Cache;
use super::figure::{Cell, Figure, Plot};
use super::zipf::Zipf;
use crate::policy::eviction::Policy;
use crate::policy::hot_set::plan;
use crate::policy::priority::{Demand, in_demand};

const CLIENTS: usize = 5;
const ROWS: usize = 5_000;
const BYTES_PER_MS: u64 = 250;
/// Transactions that a client plans together.
const BATCH: usize = 6;
const ROUNDS: usize = 100;
const PAUSE_MS: u64 = 1_000;
const CACHE_ROWS: usize = 500;
const THRESHOLD_MS: u64 = 5_000;
const CONFIRMATION_BYTES: u64 = 40;

#[derive(Clone, Copy, PartialEq)]
enum Strategy {
    /// FIFO, and any held row is taken as valid.
    PlainHdc,
    /// The paper's: a row is valid for a threshold ΔT, and both priorities apply.
    Priorities,
    /// The product's: holders are told of changes, and eviction is the default.
    Confirmations,
}

#[derive(Clone, Copy, Default)]
struct HeldRow {
    version: u32,
    refreshed_ms: u64,
    accesses: u64,
}

struct Transaction {
    rows: Vec<u32>,
    /// Whether it writes its first row.
    writes: bool,
}

struct Client {
    cache: Cache,
    copies: Vec<HeldRow>,
    total_accesses: u64,
    waiting: Vec<Transaction>,
    requested: VecDeque<u32>,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    transactions: u32,
    succeeded: u32,
    bytes: u64,
}

struct Network {
    strategy: Strategy,
    clients: Vec<Client>,
    versions: Vec<u32>,
    sizes: Vec<u64>,
    now_ms: u64,
    totals: Totals,
}

impl Network {
    fn transmit(&mut self, bytes: u64) {
        self.now_ms += (self.totals.bytes + bytes) / BYTES_PER_MS - self.totals.bytes / BYTES_PER_MS;
        self.totals.bytes += bytes;
    }

    fn send_row(&mut self, index: usize, row: u32) {
        self.transmit(self.sizes[row as usize]);
        let client = &mut self.clients[index];
        client.cache.fill(row, self.now_ms);
        let copy = &mut client.copies[row as usize];
        (copy.version, copy.refreshed_ms) = (self.versions[row as usize], self.now_ms);
    }

    /// Queues what the transactions lack: the hot set, which gets half of the rows, and then the rest.
    fn request(&mut self, index: usize, transactions: Vec<Transaction>) {
        let (client, now_ms) = (&mut self.clients[index], self.now_ms);
        let (mut valid, mut missing) = (vec![false; ROWS], Vec::new());
        for &row in transactions.iter().flat_map(|transaction| &transaction.rows) {
            let copy = &mut client.copies[row as usize];
            (copy.accesses, client.total_accesses) = (copy.accesses + 1, client.total_accesses + 1);
            valid[row as usize] = client.cache.holds(row)
                && client.cache.access(row, now_ms)
                && (self.strategy != Strategy::Priorities || now_ms - copy.refreshed_ms < THRESHOLD_MS);
            if !valid[row as usize] && !missing.contains(&row) {
                missing.push(row);
            }
        }
        let rows: Vec<Vec<u32>> = transactions.iter().map(|transaction| transaction.rows.clone()).collect();
        let hot = plan(&rows, &valid, missing.len() / 2).rows;
        missing.retain(|row| !hot.contains(row));
        if self.strategy != Strategy::PlainHdc {
            let priority = |row: u32| {
                let HeldRow { accesses, refreshed_ms, .. } = client.copies[row as usize];
                in_demand(Demand {
                    weight: 1.0,
                    accesses,
                    total_accesses: client.total_accesses,
                    rows: ROWS as u64,
                    waited_ms: now_ms - refreshed_ms,
                    lifetime_ms: THRESHOLD_MS,
                    bytes: self.sizes[row as usize],
                })
            };
            missing.sort_by(|&a, &b| priority(b).total_cmp(&priority(a)));
        }
        client.requested = hot.into_iter().chain(missing).collect();
        client.waiting = transactions;
    }

    /// Runs each of the client's transactions whose rows have all come. A rollback brings the rows that differed.
    fn run_ready(&mut self, index: usize) {
        let Client { waiting, requested, .. } = &mut self.clients[index];
        let is_ready =
            |transaction: &mut Transaction| transaction.rows.iter().all(|row| !requested.contains(row));
        for Transaction { rows, writes } in waiting.extract_if(.., is_ready).collect::<Vec<_>>() {
            let is_stale =
                |&row: &u32| self.clients[index].copies[row as usize].version != self.versions[row as usize];
            let stale: Vec<u32> = rows.iter().copied().filter(is_stale).collect();
            self.totals.transactions += 1;
            self.totals.succeeded += u32::from(stale.is_empty());
            if stale.is_empty() && writes {
                self.write(index, rows[0]);
            }
            stale.into_iter().for_each(|row| self.send_row(index, row));
        }
    }

    fn write(&mut self, writer: usize, row: u32) {
        self.transmit(self.sizes[row as usize]);
        self.versions[row as usize] += 1;
        self.clients[writer].copies[row as usize].version += 1;
        for index in (0..CLIENTS).filter(|&index| index != writer) {
            let client = &mut self.clients[index];
            if self.strategy == Strategy::Confirmations && client.cache.holds(row) {
                client.cache.invalidate(row);
                let needed = client.waiting.iter().any(|transaction| transaction.rows.contains(&row));
                if needed && !client.requested.contains(&row) {
                    client.requested.push_front(row);
                }
                self.transmit(CONFIRMATION_BYTES);
            }
        }
    }
}

/// The totals after each round, in which every client runs one batch. Two transactions in three write.
fn simulate(strategy: Strategy, seed: u64) -> Vec<Totals> {
    let (mut random, popularity) = (Rng::with_seed(seed), Zipf::new(ROWS, 0.8));
    let policy = match strategy {
        Strategy::PlainHdc => Policy::Fifo,
        Strategy::Priorities => Policy::Priority { exponent_percent: 100 },
        Strategy::Confirmations => Policy::default(),
    };
    let client = |_| Client {
        cache: Cache::new(policy, CACHE_ROWS),
        copies: vec![HeldRow::default(); ROWS],
        total_accesses: 0,
        waiting: Vec::new(),
        requested: VecDeque::new(),
    };
    let mut network = Network {
        strategy,
        clients: (0..CLIENTS).map(client).collect(),
        versions: vec![0; ROWS],
        sizes: (0..ROWS).map(|_| random.u64(100..1_000)).collect(),
        now_ms: 0,
        totals: Totals::default(),
    };
    let round = |_| {
        network.now_ms += PAUSE_MS;
        for index in 0..CLIENTS {
            let transaction = |nth| Transaction {
                rows: popularity.rows(random.usize(2..=10), &mut random),
                writes: nth % 3 > 0,
            };
            network.request(index, (0..BATCH).map(transaction).collect());
        }
        while network.clients.iter().any(|client| !client.waiting.is_empty()) {
            for index in 0..CLIENTS {
                if let Some(row) = network.clients[index].requested.pop_front() {
                    network.send_row(index, row);
                }
                network.run_ready(index);
            }
        }
        network.totals
    };
    (0..ROUNDS).map(round).collect()
}

pub fn run(seed: u64) -> Figure {
    let strategies = [
        ("plain HDC", Strategy::PlainHdc, "the baseline"),
        ("priorities and ΔT", Strategy::Priorities, "more succeed, fewer bytes"),
        ("confirmations", Strategy::Confirmations, ""),
    ];
    let title = "5 clients, 5,000 rows, 1,000 reading and 2,000 writing transactions, 2 Mbit/s";
    let mut figure =
        Figure::new("hot-set", title, &["strategy", "succeeded", "MB sent", "kB per success", "published"]);
    let mut success = Plot::new("Transactions that succeed", "transactions", "share");
    let mut sent = Plot::new("Bytes sent", "transactions", "MB");
    for (name, strategy, published) in strategies {
        let rounds = simulate(strategy, seed);
        let share = |totals: &Totals| f64::from(totals.succeeded) / f64::from(totals.transactions);
        for totals in rounds.iter().skip(9).step_by(10) {
            success.point(name, totals.transactions.into(), share(totals));
            sent.point(name, totals.transactions.into(), totals.bytes as f64 / 1e6);
        }
        let last = &rounds[ROUNDS - 1];
        let (megabytes, per_success) =
            (last.bytes as f64 / 1e6, last.bytes as f64 / 1e3 / f64::from(last.succeeded));
        figure.row([
            name.into(),
            share(last).into(),
            Cell::Real(megabytes, 2),
            Cell::Real(per_success, 2),
            published.into(),
        ]);
    }
    figure.plot(success);
    figure.plot(sent);
    figure.note(format!(
        "Rows have 100 to 1,000 bytes and Zipf 0.8 popularity. A cache holds {CACHE_ROWS}, a batch is {BATCH} transactions, and ΔT is {} s.",
        THRESHOLD_MS / 1_000
    ));
    figure.note(
        "Confirmations arrive at once here, so none of their transactions fails; `aborts` adds the delay.",
    );
    figure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn knowing_which_rows_are_valid_lets_more_transactions_succeed() {
        let [blind, threshold, told] = [Strategy::PlainHdc, Strategy::Priorities, Strategy::Confirmations]
            .map(|strategy| simulate(strategy, 1)[ROUNDS - 1]);
        assert_eq!([blind.transactions, threshold.transactions, told.transactions], [3_000; 3]);
        assert!(blind.succeeded < threshold.succeeded && threshold.succeeded < told.succeeded);
    }
}
