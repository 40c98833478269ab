//! Every scheme's report against the database's size, as in the survey of Pamila and Thanushkodi; and what each
//! scheme costs in all, once clients have settled their doubts.

use fastrand::Rng;
use foldhash::HashMap;

use super::{
    broadcaster::{Broadcaster, TABLE, exponential, receive},
    figure::{Cell, Figure, Plot},
};
use crate::policy::report::{KEY_BYTES, REQUEST_BYTES, Report, Scheme, TAG_BYTES};

pub fn run(seed: u64) -> Vec<Figure> {
    vec![sizes(seed), totals(seed)]
}

fn columns<'a>(first: &'a str, schemes: &'a [String], last: &'a str) -> Vec<&'a str> {
    [first].into_iter().chain(schemes.iter().map(String::as_str)).chain([last]).collect()
}

fn sizes(seed: u64) -> Figure {
    let names = Scheme::ALL.map(|scheme| scheme.to_string());
    let title = "Mean bytes of a report, at 100 changes a period";
    let mut figure = Figure::new("report-size", title, &columns("rows", &names, "bs, published"));
    let plot = |title| Plot::new(title, "rows", "bytes of a report").log_x().log_y();
    let (mut lists, mut sequences) = (plot("Windows"), plot("Bit sequences"));
    for rows in [1000, 10_000, 100_000, 1_000_000, 10_000_000] {
        let sizes = Scheme::ALL.map(|scheme| mean_size(scheme, rows, seed));
        let published = (2.0 * rows as f64 + 32.0 * (rows as f64).log2()) / 8.0;
        for ((scheme, name), size) in Scheme::ALL.into_iter().zip(&names).zip(sizes) {
            let windowless =
                matches!(scheme, Scheme::Bs | Scheme::Coarse | Scheme::Weighted | Scheme::Multilevel);
            if windowless { &mut sequences } else { &mut lists }.point(name, rows as f64, size);
        }
        sequences.point("bs, published", rows as f64, published);
        figure.row(
            [rows.into()]
                .into_iter()
                .chain(sizes.into_iter().chain([published]).map(|size| Cell::Real(size, 0))),
        );
    }
    figure.plot(lists);
    figure.plot(sequences);
    figure.note("After 20,000 earlier changes. Every fourth period, a client returns from 15 periods away.");
    figure.note(
        "Published: 2N bits and log N timestamps for bs; otherwise only shapes, with afw between ts and bs.",
    );
    figure
}

fn mean_size(scheme: Scheme, rows: u64, seed: u64) -> f64 {
    const UNCOUNTED: u64 = 16;
    const COUNTED: u64 = 8;
    let (mut station, mut random) = (Broadcaster::new(scheme, rows), Rng::with_seed(seed));
    (0..20_000).for_each(|_| station.change(random.u64(..rows)));
    let mut bytes = 0;
    for period in 0..UNCOUNTED + COUNTED {
        if period >= UNCOUNTED && period.is_multiple_of(4) {
            station.reporter.note_return(station.position - 15 * 100, 1000);
        }
        (0..100).for_each(|_| station.change(random.u64(..rows)));
        let size = station.publish().len();
        bytes += if period >= UNCOUNTED { size } else { 0 };
    }
    bytes as f64 / COUNTED as f64
}

/// A cell. Times are in periods, and the clients' are means of exponential distributions.
#[derive(Clone, Copy)]
struct Workload {
    name: &'static str,
    rows: u64,
    /// Four in five changes and held rows are among this many.
    hot_rows: u64,
    changes_per_period: f64,
    held_rows: u64,
    listening: f64,
    away: f64,
    periods: u64,
}

const CLIENTS: usize = 100;
/// How often a listener misses a report.
const MISS_SHARE: f64 = 0.02;
const USUAL: Workload = Workload {
    name: "",
    rows: 1_000_000,
    hot_rows: u64::MAX,
    changes_per_period: 10.0,
    held_rows: 1000,
    listening: 30.0,
    away: 30.0,
    periods: 150,
};
const WORKLOADS: [Workload; 8] = [
    Workload {
        name: "quiet",
        rows: 10_000,
        changes_per_period: 0.2,
        held_rows: 500,
        away: 200.0,
        periods: 600,
        ..USUAL
    },
    Workload { name: "short visits", rows: 100_000, changes_per_period: 3.0, listening: 6.0, ..USUAL },
    Workload { name: "always on", listening: 1000.0, ..USUAL },
    Workload { name: "dropouts", away: 4.0, listening: 10.0, ..USUAL },
    Workload { name: "large caches", held_rows: 5000, periods: 100, ..USUAL },
    Workload { name: "feed", hot_rows: 2000, changes_per_period: 30.0, held_rows: 300, ..USUAL },
    Workload { name: "ten million", rows: 10_000_000, changes_per_period: 100.0, periods: 80, ..USUAL },
    Workload {
        name: "flood",
        rows: 100_000,
        changes_per_period: 1500.0,
        held_rows: 200,
        periods: 15,
        ..USUAL
    },
];

impl Workload {
    fn row(&self, random: &mut Rng) -> u64 {
        let among = if random.f64() < 0.8 { self.hot_rows.min(self.rows) } else { self.rows };
        random.u64(..among)
    }
}

#[derive(Clone, Default)]
struct Client {
    position: u64,
    /// The period of the last report that made it current.
    current_in: u64,
    /// It has sent its position, and waits for the next report.
    waiting: bool,
    /// Since it last told the station of a return.
    reports_read: u64,
    listens_from: u64,
    listens_until: u64,
}

impl Client {
    /// Acts on a report, and returns the bytes that this costs.
    fn settle(
        &mut self,
        report: &Report,
        period: u64,
        held_rows: u64,
        doubted: impl FnOnce(u64) -> u64,
    ) -> u64 {
        self.waiting = !self.waiting && report.asks_for_position(self.position);
        if self.waiting {
            return REQUEST_BYTES;
        }
        let since = std::mem::replace(&mut self.position, report.stamp().position);
        self.current_in = period;
        if report.since(since).everything() {
            return REQUEST_BYTES + KEY_BYTES * held_rows;
        }
        match doubted(since) {
            0 => 0,
            rows => REQUEST_BYTES + TAG_BYTES * rows,
        }
    }
}

/// The bytes of all reports and revalidations, and the number of reports read. Stops early above `most_bytes`.
///
/// Left out are the requests for reports and the changed values, which are the same under every scheme.
fn total(workload: Workload, scheme: Scheme, seed: u64, most_bytes: u64) -> (u64, u64) {
    let (mut station, mut random) = (Broadcaster::new(scheme, workload.rows), Rng::with_seed(seed));
    // All clients hold the same rows, so those at one position need to be worked out only once.
    let held: Vec<u64> = (0..workload.held_rows).map(|_| TABLE + workload.row(&mut random)).collect();
    let mut clients = vec![Client::default(); CLIENTS];
    for client in &mut clients {
        if random.f64() * (workload.listening + workload.away) < workload.listening {
            client.listens_until = 1 + exponential(&mut random, workload.listening) as u64;
        }
    }
    let (mut bytes, mut reads, mut next_change) = (0, 0, 0.0);
    for period in 1..=workload.periods {
        while next_change < period as f64 {
            station.change(workload.row(&mut random));
            next_change += exponential(&mut random, 1.0 / workload.changes_per_period);
        }
        let body = station.publish();
        let (report, mut doubted) = (receive(&body), HashMap::default());
        let count =
            |since| held.iter().filter(|&&locus| report.since(since).row(TABLE, locus)).count() as u64;
        for client in &mut clients {
            if period > client.listens_until {
                client.listens_from = period + exponential(&mut random, workload.away) as u64;
                client.listens_until =
                    client.listens_from + exponential(&mut random, workload.listening) as u64;
            }
            if period < client.listens_from || random.f64() < MISS_SHARE {
                continue;
            }
            let (since, returning) = (client.position, !client.waiting && client.current_in + 1 < period);
            let doubted = |since| *doubted.entry(since).or_insert_with(|| count(since));
            let request_bytes = client.settle(&report, period, workload.held_rows, doubted);
            if returning && request_bytes > 0 {
                station.reporter.note_return(since, workload.held_rows);
                station.reporter.note_reports_read(std::mem::take(&mut client.reports_read));
            }
            client.reports_read += 1;
            bytes += body.len() as u64 + request_bytes;
            reads += 1;
        }
        if bytes > most_bytes {
            break;
        }
    }
    (bytes, reads)
}

fn totals(seed: u64) -> Figure {
    let names = Scheme::ALL.map(|scheme| scheme.to_string());
    let title = "Bytes for each report read, revalidation included";
    let mut figure =
        Figure::new("report-size-totals", title, &columns("workload", &names, "auto / best other"));
    for workload in WORKLOADS {
        let means = Scheme::ALL.map(|scheme| {
            let (bytes, reads) = total(workload, scheme, seed, u64::MAX);
            bytes as f64 / reads as f64
        });
        let [fixed @ .., auto] = means;
        let ratio = Cell::Real(auto / fixed.into_iter().fold(f64::INFINITY, f64::min), 2);
        figure.row(
            [workload.name.into()].into_iter().chain(means.map(|mean| Cell::Real(mean, 0))).chain([ratio]),
        );
    }
    figure.note(format!(
        "A request costs {REQUEST_BYTES} bytes, plus {TAG_BYTES} a doubted row, or {KEY_BYTES} a held row if the report does not reach."
    ));
    figure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_is_within_a_tenth_of_the_best_fixed_scheme_on_every_workload() {
        for workload in WORKLOADS {
            let (auto, _) = total(workload, Scheme::Auto, 1, u64::MAX);
            let least = auto * 10 / 11;
            for scheme in Scheme::ALL.into_iter().filter(|&scheme| scheme != Scheme::Auto) {
                let (bytes, _) = total(workload, scheme, 1, least);
                assert!(bytes >= least, "{}: auto takes {auto} bytes, and {scheme} {bytes}", workload.name);
            }
        }
    }
}
