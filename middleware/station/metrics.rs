//! What the station counts. No metric has a label, so their number is fixed.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::state::State;
use crate::schema::Named;

macro_rules! metrics {
    ($($counter:ident: $help:literal,)*) => {
        #[derive(Debug)]
        pub struct Metrics {
            $(pub $counter: Counter,)*
            confirmation_delay: Histogram,
            /// The histogram's count and sum, which it does not give out.
            pub delays: Mutex<(u64, f64)>,
        }

        impl Metrics {
            pub fn new() -> Metrics {
                let confirmation_delay = Histogram::new(exponential_buckets(0.000_25, 2.0, 16));
                Metrics { $($counter: Counter::default(),)* confirmation_delay, delays: Mutex::default() }
            }

            fn counters(&self) -> Vec<(&'static str, &'static str, &Counter)> {
                vec![$((stringify!($counter), $help, &self.$counter),)*]
            }
        }
    };
}

metrics! {
    hits: "Rows read from memory",
    misses: "Rows that had to be fetched for a read",
    store_hits: "Rows fetched from the station's store",
    origin_reads: "Rows fetched from the origin",
    changes: "Changed rows that the feed brought",
    corrections: "Differences that the feed missed, found when a lifetime ended",
    commits: "Transactions committed",
    conflicts: "Transactions rejected because what they read had changed",
    rejections: "Transactions rejected for any other reason",
    indications: "Indications sent",
    confirmations: "Confirmations sent",
    retractions: "Retractions sent",
    resets: "Links ended",
    report_requests: "Requests for the current report",
    refusals: "Requests refused with 429 or 503",
}

impl Metrics {
    /// Notes the time from a commit's arrival to its confirmations being queued.
    pub fn note_delay(&self, delay: Duration) {
        self.confirmation_delay.observe(delay.as_secs_f64());
        let mut delays = self.delays.lock();
        *delays = (delays.0 + 1, delays.1 + delay.as_secs_f64());
    }

    pub fn counts(&self) -> Named<u64> {
        Named(
            self.counters().into_iter().map(|(name, _, counter)| (name.to_owned(), counter.get())).collect(),
        )
    }

    /// In the OpenMetrics text format.
    pub fn exposition(&self, gauges: &[Gauge]) -> String {
        let mut registry = Registry::with_prefix("hotcell");
        self.counters()
            .into_iter()
            .for_each(|(name, help, counter)| registry.register(name, help, counter.clone()));
        gauges
            .iter()
            .for_each(|(name, help, value)| registry.register(*name, *help, ConstGauge::new(*value as i64)));
        let help = "From a commit's arrival to its confirmations being queued";
        registry.register("confirmation_delay_seconds", help, self.confirmation_delay.clone());
        let mut text = String::new();
        let _ = encode(&mut text, &registry);
        text
    }
}

/// A name, its help and its value.
pub type Gauge = (&'static str, &'static str, usize);

impl State {
    pub fn gauges(&self) -> Vec<Gauge> {
        vec![
            (
                "origin_live",
                "Whether the origin vouches for the cache",
                self.is_live(self.clock.now_ms()).into(),
            ),
            ("quintuples", "Quintuples in memory", self.memory.len()),
            ("quintuple_bytes", "Memory that the quintuples take", self.memory.bytes()),
            ("links", "Links, with or without a connection", self.links.len()),
            ("affiliations", "Leases on rows", self.links.affiliations()),
            ("link_bytes", "Memory that affiliations and queued events take", self.links.bytes()),
            ("selections", "Pins, pages and subqueries kept current", self.selections.len()),
            ("selection_bytes", "Memory that the selections take", self.selections.bytes()),
            ("edges", "Stations that follow this one", self.edges.len()),
        ]
    }
}
