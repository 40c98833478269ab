//! `hotcell simulate`.

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::json;

use super::{Failure, Result, output};
use crate::lab::simulate::figure::Figure;
use crate::lab::simulate::{
    aborts, bit_sequences, dewma, eviction, hot_set, lifetimes, partition, report_size, response_time, trace,
};
use crate::policy::eviction::Policy;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    experiment: Experiment,
    /// Print one JSON document
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Experiment {
    /// Replay a trace of accesses through an eviction policy
    Eviction(Replay),
    /// Bit-sequence reports against signatures and the ideal
    BitSequences(Options),
    /// Optimal cuts of a report against halving
    Partition(Options),
    /// The size of every scheme's report against the size of the database
    ReportSize(Options),
    /// Aborts against concurrent transactions, with indications and with reports
    Aborts(Options),
    /// Response time against load, with and without a station
    ResponseTime(Options),
    /// Transactions that a hot set completes, and five clients on a thin link
    HotSet {
        /// Plan for these instead: a transaction a line, keys parted by spaces or commas, plain or gzip
        #[arg(long, value_name = "FILE")]
        transactions: Option<PathBuf>,
        #[command(flatten)]
        options: Options,
    },
    /// DEWMA against the other averages and LRU
    Dewma(Options),
    /// How well PLPs and AVIs predict
    Lifetimes(Options),
}

#[derive(Args)]
struct Replay {
    /// A key a line, plain or gzip
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// How many rows the cache holds
    #[arg(long, value_name = "ROWS", value_parser = capacity)]
    capacity: usize,
    /// forecast, priority, dewma, cdewma, ewma, moving-average, hybrid, lru or fifo
    #[arg(long, value_name = "NAME", default_value = "default")]
    policy: Policy,
    /// Rank every policy, under the offline optimum
    #[arg(long, conflicts_with = "policy")]
    compare: bool,
}

#[derive(Args)]
struct Options {
    /// The same seed gives the same figures
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write the tables into a directory, or to a .csv file with any further ones beside it
    #[arg(long, value_name = "PATH")]
    csv: Option<PathBuf>,
    /// Write the plots into a directory, or to an .svg file with any further ones beside it
    #[arg(long, value_name = "PATH")]
    svg: Option<PathBuf>,
}

fn capacity(text: &str) -> std::result::Result<usize, &'static str> {
    text.parse().map(NonZeroUsize::get).map_err(|_| "give a whole number of rows, 1 or more")
}

pub fn run(Arguments { experiment, json }: Arguments) -> Result {
    let (figures, options) = match experiment {
        Experiment::Eviction(arguments) => return replay(arguments, json),
        Experiment::BitSequences(options) => (bit_sequences::run(options.seed), options),
        Experiment::Partition(options) => (partition::run(options.seed), options),
        Experiment::ReportSize(options) => (report_size::run(options.seed), options),
        Experiment::Aborts(options) => (aborts::run(options.seed), options),
        Experiment::ResponseTime(options) => (response_time::run(options.seed), options),
        Experiment::HotSet { transactions: None, options } => (hot_set::run(options.seed), options),
        Experiment::HotSet { transactions: Some(path), options } => {
            (vec![hot_set::by_budget(&trace::read_transactions(&path).map_err(Failure::new)?)], options)
        }
        Experiment::Dewma(options) => (dewma::run(options.seed), options),
        Experiment::Lifetimes(options) => (lifetimes::run(options.seed), options),
    };
    if let Some(path) = &options.csv {
        save(path, "csv", &figures, |figure| Ok(Some(figure.to_csv())))?;
    }
    if let Some(path) = &options.svg {
        save(path, "svg", &figures, Figure::to_svg)?;
    }
    print(&figures, json)
}

fn replay(Replay { trace, capacity, policy, compare }: Replay, json: bool) -> Result {
    let accesses = trace::read_accesses(&trace).map_err(Failure::new)?;
    let rows = accesses.iter().max().map_or(0, |&row| row as usize + 1);
    if rows == accesses.len() {
        output::note(
            "warning: no line of the trace repeats, so nothing can hit; each whole line is taken as a key",
        );
    }
    if compare {
        return print(&[eviction::compare(&accesses, capacity)], json);
    }
    let (hits, accesses) = (eviction::hits(&accesses, capacity, policy), accesses.len());
    let hit_ratio = hits as f64 / accesses as f64;
    if json {
        let policy = policy.to_string();
        return output::json(&json!({
            "hit_ratio": hit_ratio, "hits": hits, "accesses": accesses, "rows": rows,
            "capacity": capacity, "policy": policy,
        }));
    }
    output::line(format!(
        "{policy}: hit ratio {hit_ratio:.4} ({hits} of {accesses} accesses; {capacity} of {rows} rows fit)"
    ))
}

fn print(figures: &[Figure], json: bool) -> Result {
    if json {
        return output::json(&json!({"figures": figures.iter().map(Figure::to_json).collect::<Vec<_>>()}));
    }
    output::line(figures.iter().map(Figure::to_string).collect::<Vec<_>>().join("\n").trim_end())
}

/// Writes a file for each figure that has something to render.
fn save(
    path: &Path,
    extension: &str,
    figures: &[Figure],
    render: impl Fn(&Figure) -> std::io::Result<Option<String>>,
) -> Result {
    let names_a_file = path.extension().is_some_and(|given| given.eq_ignore_ascii_case(extension));
    let mut first = names_a_file.then(|| path.to_owned());
    for figure in figures {
        let Some(text) = render(figure)? else { continue };
        let name = format!("{}.{extension}", figure.name);
        let file = first.take().unwrap_or_else(|| match names_a_file {
            true => path.with_extension(name),
            false => path.join(name),
        });
        let written = file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&file, text));
        written.map_err(|error| {
            Failure::new(format!(
                "cannot write {}: {error}; give --{extension} a path that is writable",
                file.display()
            ))
        })?;
        output::note(format!("wrote {}", file.display()));
    }
    Ok(())
}
