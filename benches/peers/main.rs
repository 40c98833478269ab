//! hotcell beside its peers, on loopback: `cargo bench --bench peers -- [NAME]...`.
//!
//! Machines are noisy, so each comparison takes turns over several rounds, and is given as a ratio with
//! its spread. Needs Linux, and the peers that `benches/peers/install` installs.

mod commits;
mod data;
mod device;
mod hot_row;
mod links;
mod others;
mod reads;
mod report;
mod scaling;
mod servers;
mod wire;

#[allow(unused, reason = "the benchmarks use its delay, its speed and its counts, but not its faults")]
#[path = "../../middleware/lab/proxy/mod.rs"]
mod proxy;

use std::pin::Pin;

use report::Report;

type Benchmark = for<'a> fn(&'a mut Report) -> Pin<Box<dyn Future<Output = ()> + 'a>>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("reads", |report| Box::pin(reads::cached(report))),
    ("other-reads", |report| Box::pin(others::reads(report))),
    ("fan-out", |report| Box::pin(links::fan_out(report))),
    ("outside", |report| Box::pin(links::outside_commit(report))),
    ("idle-links", |report| Box::pin(links::idle_memory(report))),
    ("commits", |report| Box::pin(commits::durable(report))),
    ("capture", |report| Box::pin(commits::capture_cost(report))),
    ("first-sync", |report| Box::pin(device::first_sync(report))),
    ("get", |report| Box::pin(device::fresh_get(report))),
    ("catch-up", |report| Box::pin(device::catch_up(report))),
    ("hot-row", |report| Box::pin(hot_row::contended(report))),
    ("delay", |report| Box::pin(device::round_trips(report))),
    ("distant", |report| Box::pin(scaling::distant_clients(report))),
    ("hot-first", |report| Box::pin(device::hot_first(report))),
    ("other-sync", |report| Box::pin(others::sync(report))),
    ("outbox", |report| Box::pin(scaling::outbox(report))),
    ("pins", |report| Box::pin(scaling::pins(report))),
    ("plan", |report| Box::pin(scaling::plans(report))),
    ("million", |report| Box::pin(scaling::million_rows(report))),
];

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// One thread makes the load, as with `wrk -t1`, which leaves a core to the server.
#[tokio::main(flavor = "current_thread")]
async fn main() {
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let known: Vec<&str> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = names.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("there is no benchmark {unknown:?}; choose among {known:?}");
        std::process::exit(2);
    }
    servers::allow_many_files();
    let mut report = Report::begin();
    for (name, run) in BENCHMARKS {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            run(&mut report).await;
        }
    }
    report.plot(&std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("benchmarks.svg"));
}
