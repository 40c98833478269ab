//! Pamila and Thanushkodi's Figure 7: aborts against concurrent transactions, with indications and with reports.
//!
//! Every client holds every row, and runs one transaction after another. The paper gives no parameters.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::broadcaster::{Broadcaster, TABLE, receive};
use super::figure::{Figure, Plot};
use super::zipf::Zipf;
use crate::policy::report::Scheme;

const ROWS: usize = 5_000;
const ROWS_READ: usize = 4;
const WORK_MS: std::ops::Range<u64> = 1_000..3_000;
/// One way, between a client and the station.
const DELAY_MS: u64 = 50;
const COMMITS: u32 = 4_000;

#[derive(Clone, Copy)]
enum Notice {
    Indications,
    Reports { period_ms: u64 },
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// The clients learn of these changes: rows, with their new versions.
    Learn(Vec<(u32, u32)>),
    Publish,
    /// `attempt` tells a commit that an early restart has called off.
    Send {
        client: usize,
        attempt: u32,
    },
    Validate {
        client: usize,
    },
    Start {
        client: usize,
    },
}

#[derive(Default)]
struct Client {
    /// The first is also written. Each has the version that was read.
    rows: Vec<(u32, u32)>,
    /// Versions that replies told this client of, ahead of the others.
    told: foldhash::HashMap<u32, u32>,
    attempt: u32,
    working: bool,
}

struct Network {
    random: Rng,
    popularity: Zipf,
    clients: Vec<Client>,
    versions: Vec<u32>,
    /// The versions that every client knows.
    announced: Vec<u32>,
    reports: Broadcaster,
    reported_position: u64,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    outcome: Outcome,
}

#[derive(Default)]
struct Outcome {
    committed: u32,
    refused: u32,
    restarted_early: u32,
}

impl Outcome {
    fn refused_share(&self) -> f64 {
        f64::from(self.refused) / f64::from(self.refused + self.committed)
    }

    fn repeats_per_commit(&self) -> f64 {
        f64::from(self.refused + self.restarted_early) / f64::from(self.committed)
    }
}

impl Network {
    fn at(&mut self, ms: u64, event: Event) {
        self.events.push(Reverse((ms, event)));
    }

    /// Starts the client's transaction over, or a new one if it has none.
    fn start(&mut self, index: usize, now_ms: u64) {
        let client = &mut self.clients[index];
        if client.rows.is_empty() {
            client
                .rows
                .extend(self.popularity.rows(ROWS_READ, &mut self.random).into_iter().map(|row| (row, 0)));
        }
        for (row, version) in &mut client.rows {
            *version = self.announced[*row as usize].max(client.told.get(row).copied().unwrap_or(0));
        }
        (client.attempt, client.working) = (client.attempt + 1, true);
        let send = Event::Send { client: index, attempt: client.attempt };
        let work_ms = self.random.u64(WORK_MS);
        self.at(now_ms + work_ms, send);
    }

    fn learn(&mut self, changes: &[(u32, u32)], now_ms: u64) {
        changes.iter().for_each(|&(row, version)| self.announced[row as usize] = version);
        for index in 0..self.clients.len() {
            let client = &self.clients[index];
            if client.working && client.rows.iter().any(|&(row, read)| read < self.announced[row as usize]) {
                self.outcome.restarted_early += 1;
                self.start(index, now_ms);
            }
        }
    }

    fn validate(&mut self, index: usize, notice: Notice, now_ms: u64) {
        let client = &mut self.clients[index];
        let stands = client.rows.iter().all(|&(row, read)| read == self.versions[row as usize]);
        let written = client.rows[0].0;
        self.versions[written as usize] += u32::from(stands);
        client.told.extend(client.rows.iter().map(|&(row, _)| (row, self.versions[row as usize])));
        if stands {
            client.rows.clear();
            self.outcome.committed += 1;
            match notice {
                Notice::Indications => {
                    self.at(
                        now_ms + DELAY_MS,
                        Event::Learn(vec![(written, self.versions[written as usize])]),
                    );
                }
                Notice::Reports { .. } => self.reports.change(written.into()),
            }
        } else {
            self.outcome.refused += 1;
        }
        self.at(now_ms + DELAY_MS, Event::Start { client: index });
    }

    /// The rows that the next report puts in doubt, as clients find them when they check.
    fn publish(&mut self) -> Vec<(u32, u32)> {
        let report = receive(&self.reports.publish());
        let doubts = report.since(std::mem::replace(&mut self.reported_position, self.reports.position));
        let changed = (0..)
            .zip(self.versions.iter().copied())
            .filter(|&(row, version)| version != self.announced[row as usize]);
        changed.filter(|&(row, _)| doubts.row(TABLE, TABLE + u64::from(row))).collect()
    }
}

fn simulate(notice: Notice, clients: usize, seed: u64) -> Outcome {
    let mut network = Network {
        random: Rng::with_seed(seed),
        popularity: Zipf::new(ROWS, 0.5),
        clients: (0..clients).map(|_| Client::default()).collect(),
        versions: vec![0; ROWS],
        announced: vec![0; ROWS],
        reports: Broadcaster::new(Scheme::At, ROWS as u64),
        reported_position: 0,
        events: BinaryHeap::from([Reverse((0, Event::Publish))]),
        outcome: Outcome::default(),
    };
    (0..clients).for_each(|client| network.start(client, 0));
    while network.outcome.committed < COMMITS
        && let Some(Reverse((now_ms, event))) = network.events.pop()
    {
        match event {
            Event::Start { client } => network.start(client, now_ms),
            Event::Send { client, attempt } if attempt == network.clients[client].attempt => {
                network.clients[client].working = false;
                network.at(now_ms + DELAY_MS, Event::Validate { client });
            }
            Event::Send { .. } => {}
            Event::Validate { client } => network.validate(client, notice, now_ms),
            Event::Learn(changes) => network.learn(&changes, now_ms),
            Event::Publish => {
                if let Notice::Reports { period_ms } = notice {
                    let changes = network.publish();
                    network.at(now_ms + DELAY_MS, Event::Learn(changes));
                    network.at(now_ms + period_ms, Event::Publish);
                }
            }
        }
    }
    network.outcome
}

pub fn run(seed: u64) -> Vec<Figure> {
    let notices = [
        ("indications", Notice::Indications, "low, rising slowly"),
        ("reports, 2 s", Notice::Reports { period_ms: 2_000 }, "high"),
        ("reports, 10 s", Notice::Reports { period_ms: 10_000 }, "high"),
    ];
    let columns = ["told by", "concurrent", "commits refused", "repeats per commit", "published aborts"];
    let mut figure = Figure::new("aborts", "Aborts against concurrent transactions", &columns);
    let mut refused =
        Plot::new("Commits refused by the origin", "concurrent transactions", "share of commits sent");
    let mut repeats =
        Plot::new("Repeats, early restarts included", "concurrent transactions", "repeats per commit");
    for (name, notice, published) in notices {
        let mut published = Some(published);
        for clients in [10, 25, 50, 100, 200] {
            let outcome = simulate(notice, clients, seed);
            let (share, per_commit) = (outcome.refused_share(), outcome.repeats_per_commit());
            figure.row([
                name.into(),
                clients.into(),
                share.into(),
                per_commit.into(),
                published.take().into(),
            ]);
            refused.point(name, clients as f64, share);
            repeats.point(name, clients as f64, per_commit);
        }
    }
    figure.plot(refused);
    figure.plot(repeats);
    figure.note(format!(
        "A transaction reads {ROWS_READ} of {ROWS} rows (Zipf 0.5), works for 1 to 3 s and writes one. A message takes {DELAY_MS} ms."
    ));
    figure.note(
        "A transaction that learns of a change to a row it has read starts over without sending its commit.",
    );
    vec![figure]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_client_never_repeats() {
        assert_eq!(simulate(Notice::Indications, 1, 1).repeats_per_commit(), 0.0);
    }

    #[test]
    fn indications_spare_the_origin_most_doomed_commits() {
        let indicated = simulate(Notice::Indications, 100, 1);
        let reported = simulate(Notice::Reports { period_ms: 10_000 }, 100, 1);
        assert!(indicated.refused > 0 && indicated.refused_share() < reported.refused_share() / 5.0);
    }
}
