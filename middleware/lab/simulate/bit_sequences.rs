//! Section 5 and the appendix of Jing, Elmagarmid, Helal and Alonso, "Bit-Sequences: A New Cache Invalidation Method
//! in Mobile Environments": `bs` and SIG beside an ideal that doubts only what changed.
//!
//! As in the paper, a client drops what it doubts, and disconnects after every third query. Transfers take no time.

use std::{cmp::Reverse, collections::BinaryHeap};

use fastrand::Rng;

use super::{
    broadcaster::{Broadcaster, PERIOD_SECONDS, TABLE, exponential, receive},
    figure::{Cell, Figure, Plot},
    sig::Signatures,
};
use crate::policy::report::{Report, Scheme};

const ROWS: usize = 1000;
const CACHE_ROWS: usize = ROWS / 4;
const THINK_SECONDS: f64 = 100.0;
const FEED_ROWS: usize = 200;
const HOT_SHARE: f64 = 0.8;
const QUERIES_PER_CLIENT: usize = 360;
/// These only warm a cache up.
const UNCOUNTED_QUERIES: usize = 180;

#[derive(Clone, Copy, PartialEq)]
enum Workload {
    Uniform,
    HotCold,
    Feed,
}

impl Workload {
    fn query(self, client: usize, random: &mut Rng) -> usize {
        match self {
            Self::Uniform => random.usize(..ROWS),
            Self::HotCold => (10 * client + skewed(10, random)) % ROWS,
            Self::Feed => skewed(FEED_ROWS, random),
        }
    }

    fn change(self, random: &mut Rng) -> usize {
        if self == Self::Feed { skewed(FEED_ROWS, random) } else { random.usize(..ROWS) }
    }
}

fn skewed(hot_rows: usize, random: &mut Rng) -> usize {
    if random.f64() < HOT_SHARE { random.usize(..hot_rows) } else { random.usize(hot_rows..ROWS) }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    queries: u64,
    hits: u64,
    doubted: u64,
    falsely_doubted: u64,
}

impl Tally {
    fn hit_ratio(self) -> f64 {
        self.hits as f64 / self.queries as f64
    }

    fn false_share(self) -> f64 {
        self.falsely_doubted as f64 / self.doubted.max(1) as f64
    }
}

/// One client's rows under one method, least recently used first.
#[derive(Clone, Default)]
struct Cache {
    rows: Vec<usize>,
    tally: Tally,
}

impl Cache {
    fn drop_doubted(&mut self, changed: impl Fn(usize) -> bool, doubted: impl Fn(usize) -> bool) {
        self.rows.retain(|&row| {
            let doubted = doubted(row);
            self.tally.doubted += u64::from(doubted);
            self.tally.falsely_doubted += u64::from(doubted && !changed(row));
            !doubted
        });
    }

    fn query(&mut self, row: usize) {
        let found = self.rows.iter().rposition(|&held| held == row);
        self.tally.queries += 1;
        self.tally.hits += u64::from(found.is_some());
        if let Some(place) = found.or((self.rows.len() == CACHE_ROWS).then_some(0)) {
            self.rows.remove(place);
        }
        self.rows.push(row);
    }
}

#[derive(Clone, Default)]
struct Client {
    position: usize,
    queries: usize,
    /// Under the ideal, `bs` and SIG.
    caches: [Cache; 3],
}

/// What the origin has been through.
struct Log {
    /// The row that changed at each position, from 1.
    rows: Vec<usize>,
    last_change: Vec<usize>,
}

impl Client {
    fn catch_up(&mut self, log: &Log, report: &Report, signatures: &Signatures) {
        let since = std::mem::replace(&mut self.position, log.rows.len());
        if since == self.position {
            return;
        }
        let changed = |row: usize| log.last_change[row] > since;
        let (by_bs, by_sig) = (report.since(since as u64), signatures.doubts(&log.rows[since..]));
        let [ideal, bs, sig] = &mut self.caches;
        ideal.drop_doubted(changed, changed);
        bs.drop_doubted(changed, |row| by_bs.row(TABLE, TABLE + row as u64));
        // The paper's SIG is idealised never to miss a change.
        sig.drop_doubted(changed, |row| changed(row) || by_sig(row));
    }
}

#[derive(Clone, Copy)]
struct Setting {
    workload: Workload,
    changes_per_second: f64,
    away_seconds: f64,
    clients: usize,
}

/// The tallies of the ideal, `bs` and SIG, on the same queries and changes.
fn measure(setting: Setting, signatures: &Signatures, random: &mut Rng) -> [Tally; 3] {
    let mut station = Broadcaster::new(Scheme::Bs, ROWS as u64);
    let mut report = receive(&station.publish());
    let mut log = Log { rows: Vec::new(), last_change: vec![0; ROWS] };
    let mut next_change = exponential(random, 1.0 / setting.changes_per_second);
    let mut clients = vec![Client::default(); setting.clients];
    // A query waits for the next report, so time moves in periods.
    let mut due: BinaryHeap<_> = (0..setting.clients).map(|number| Reverse((0u64, number))).collect();
    while let Some(Reverse((period, number))) = due.pop() {
        while next_change <= period as f64 * PERIOD_SECONDS {
            let row = setting.workload.change(random);
            station.change(row as u64);
            log.rows.push(row);
            log.last_change[row] = log.rows.len();
            next_change += exponential(random, 1.0 / setting.changes_per_second);
        }
        if report.stamp().position != station.position {
            report = receive(&station.publish());
        }
        let client = &mut clients[number];
        client.catch_up(&log, &report, signatures);
        let row = setting.workload.query(number, random);
        client.caches.iter_mut().for_each(|cache| cache.query(row));
        client.queries += 1;
        if client.queries == UNCOUNTED_QUERIES {
            client.caches.iter_mut().for_each(|cache| cache.tally = Tally::default());
        }
        if client.queries < QUERIES_PER_CLIENT {
            let mean = if client.queries.is_multiple_of(3) { setting.away_seconds } else { THINK_SECONDS };
            due.push(Reverse((period + (exponential(random, mean) / PERIOD_SECONDS).ceil() as u64, number)));
        }
    }
    [0, 1, 2].map(|method| {
        let sum =
            |count: fn(Tally) -> u64| clients.iter().map(|client| count(client.caches[method].tally)).sum();
        Tally {
            queries: sum(|tally| tally.queries),
            hits: sum(|tally| tally.hits),
            doubted: sum(|tally| tally.doubted),
            falsely_doubted: sum(|tally| tally.falsely_doubted),
        }
    })
}

pub fn run(seed: u64) -> Vec<Figure> {
    let mut random = Rng::with_seed(seed);
    vec![workloads(&mut random), appendix(&mut random)]
}

fn workloads(random: &mut Rng) -> Figure {
    let columns = [
        "workload",
        "changes/s",
        "away s",
        "hits ideal",
        "hits bs",
        "hits SIG",
        "false bs",
        "false SIG",
        "published",
    ];
    let mut figure =
        Figure::new("bit-sequences", "Hit ratio and false share against the time away", &columns);
    let signatures = Signatures::new(ROWS, 1500, 10, random);
    let cases = [
        ("UNIFORM", Workload::Uniform, 0.001),
        ("UNIFORM", Workload::Uniform, 0.01),
        ("HOTCOLD", Workload::HotCold, 0.001),
        ("FEED", Workload::Feed, 0.001),
    ];
    for (case, (name, workload, changes_per_second)) in cases.into_iter().enumerate() {
        let title = format!("{name}, {changes_per_second} changes a second");
        let mut hits = Plot::new(&title, "mean time away (s)", "hit ratio");
        let mut false_shares = Plot::new(&title, "mean time away (s)", "falsely doubted / doubted");
        for away_seconds in [200.0, 1000.0, 2000.0, 5000.0, 10_000.0] {
            let setting = Setting { workload, changes_per_second, away_seconds, clients: 100 };
            let tallies @ [ideal, bs, sig] = measure(setting, &signatures, random);
            for (method, tally) in ["ideal", "bs", "SIG"].into_iter().zip(tallies) {
                hits.point(method, away_seconds, tally.hit_ratio());
                false_shares.point(method, away_seconds, tally.false_share());
            }
            let published = match case {
                0 => Some("false bs < 0.05"),
                1 if away_seconds == 2000.0 => Some("false SIG = 0.9"),
                _ => None,
            };
            let measured =
                [ideal.hit_ratio(), bs.hit_ratio(), sig.hit_ratio(), bs.false_share(), sig.false_share()];
            let setting = [name.into(), changes_per_second.into(), Cell::Real(away_seconds, 0)];
            figure.row(setting.into_iter().chain(measured.map(Cell::from)).chain([published.into()]));
        }
        figure.plot(hits);
        figure.plot(false_shares);
    }
    figure.note("false: falsely doubted rows / doubted rows.");
    figure.note("Elsewhere the paper gives shapes: bs stays next to the ideal, and SIG falls away.");
    figure
}

/// The paper's Table 4: what SIG doubts once more rows have changed than it was designed for.
fn appendix(random: &mut Rng) -> Figure {
    const TRIALS: usize = 20;
    let columns = ["designed for", "changed", "doubted", "published", "changes missed"];
    let mut figure = Figure::new("bit-sequences-sig", "Rows of 1,000 that SIG doubts", &columns);
    for (design_changes, count, published) in
        [(10, 1500, [10u64, 263, 810, 909, 934]), (20, 2900, [10, 20, 124, 462, 745])]
    {
        let signatures = Signatures::new(ROWS, count, design_changes, random);
        for (changes, published) in (10..).step_by(10).zip(published) {
            let (mut doubted, mut missed) = (0, 0);
            for _ in 0..TRIALS {
                let changed = random.choose_multiple(0..ROWS, changes);
                let doubts = signatures.doubts(&changed);
                doubted += (0..ROWS).filter(|&row| doubts(row)).count();
                missed += changed.iter().filter(|&&row| !doubts(row)).count();
            }
            let mean = |sum: usize| Cell::Real(sum as f64 / TRIALS as f64, 1);
            figure.row([
                design_changes.into(),
                changes.into(),
                mean(doubted),
                published.into(),
                mean(missed),
            ]);
        }
    }
    figure.note(format!("Means of {TRIALS} trials. The paper reports no missed change."));
    figure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bs_stays_next_to_the_ideal_where_sig_falls_away() {
        let mut random = Rng::with_seed(1);
        let signatures = Signatures::new(ROWS, 1500, 10, &mut random);
        let setting = Setting {
            workload: Workload::HotCold,
            changes_per_second: 0.001,
            away_seconds: 10_000.0,
            clients: 4,
        };
        let [ideal, bs, sig] = measure(setting, &signatures, &mut random);
        assert_eq!(ideal.falsely_doubted, 0);
        assert!(bs.hits <= ideal.hits && bs.hit_ratio() > 0.95 * ideal.hit_ratio());
        assert!(sig.hit_ratio() < 0.9 * ideal.hit_ratio() && sig.false_share() > 3.0 * bs.false_share());
    }
}
