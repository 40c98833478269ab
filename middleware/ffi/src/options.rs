//! What an app passes in: settings, tokens, filters and plans.

use std::sync::Arc;
use std::time::Duration;

use hotcell::ClientBuilder;
use tokio::sync::mpsc;

use crate::error::{RawError, Result};
use crate::value::{Key, Value, unsigned};

/// How a client stays current.
#[derive(uniffi::Enum)]
pub enum Mode {
    /// The station sends events for this client's rows.
    Push,
    /// The client reads periodic reports, and the station keeps nothing for it.
    Broadcast,
}

#[derive(uniffi::Record)]
pub struct RawOptions {
    stations: Vec<String>,
    replica: Option<String>,
    budget_bytes: Option<i64>,
    root_certificates: Option<String>,
    mode: Mode,
    eviction: Option<String>,
    deadline: Option<Duration>,
    paused: bool,
    refresh_bytes: Option<i64>,
    reset_cache: bool,
}

impl RawOptions {
    pub fn into_builder(self, tokens: Option<Arc<dyn RawTokenProvider>>) -> Result<ClientBuilder> {
        let mut builder = self.stations.into_iter().fold(ClientBuilder::default(), ClientBuilder::station);
        if let Some(path) = self.replica {
            builder = builder.replica(path);
        }
        if let Some(bytes) = self.budget_bytes {
            builder = builder.budget_bytes(unsigned("the budget", bytes)?);
        }
        if let Some(pem) = self.root_certificates {
            builder = builder.root_certificates(pem);
        }
        if let Some(name) = self.eviction {
            builder = builder.eviction(name.parse().map_err(RawError::invalid)?);
        }
        if let Some(deadline) = self.deadline {
            builder = builder.deadline(deadline);
        }
        if let Some(bytes) = self.refresh_bytes {
            builder = builder.refresh_bytes(unsigned("the allowance for refreshing", bytes)?);
        }
        if let Some(tokens) = tokens {
            builder = builder.token_provider(move || ask(tokens.clone()));
        }
        Ok(builder.paused(self.paused).reset_cache(self.reset_cache).mode(match self.mode {
            Mode::Push => hotcell::Mode::Push,
            Mode::Broadcast => hotcell::Mode::Broadcast,
        }))
    }
}

/// Not an async method, since UniFFI would run those of every Python client on one global event loop.
#[uniffi::export(with_foreign)]
pub trait RawTokenProvider: Send + Sync {
    /// Returns at once, and answers later.
    fn ask(&self, reply: Arc<RawTokenReply>);
}

#[derive(uniffi::Object)]
pub struct RawTokenReply(mpsc::Sender<std::result::Result<String, String>>);

// A send fails only if the client no longer waits.
#[uniffi::export]
impl RawTokenReply {
    fn give(&self, token: String) {
        self.0.try_send(Ok(token)).ok();
    }

    fn fail(&self, reason: String) {
        self.0.try_send(Err(reason)).ok();
    }
}

async fn ask(provider: Arc<dyn RawTokenProvider>) -> std::result::Result<String, String> {
    let (sender, mut reply) = mpsc::channel(1);
    provider.ask(Arc::new(RawTokenReply(sender)));
    reply.recv().await.unwrap_or_else(|| Err("it ended without an answer".into()))
}

/// How fresh a read must be.
#[derive(uniffi::Enum)]
pub enum Need {
    /// Checked at the origin, or an error.
    Latest,
    /// Asks the station unless the row is fresh. Offline, gives the held row with its true freshness.
    Fresh,
    /// Uses no network while the row's lifetime runs.
    Predicted,
}

impl From<Need> for hotcell::Need {
    fn from(need: Need) -> hotcell::Need {
        match need {
            Need::Latest => hotcell::Need::Latest,
            Need::Fresh => hotcell::Need::Fresh,
            Need::Predicted => hotcell::Need::Predicted,
        }
    }
}

#[derive(uniffi::Record)]
pub struct RawFilter {
    text: Option<String>,
    params: Vec<Value>,
    #[uniffi(default = None)]
    order: Option<String>,
    #[uniffi(default = None)]
    limit: Option<i64>,
    #[uniffi(default = None)]
    cursor: Option<String>,
}

impl RawFilter {
    pub fn into_filter(self) -> Result<hotcell::Filter> {
        let mut filter = match self.text {
            Some(text) => hotcell::filter(text, self.params),
            None if self.params.is_empty() => hotcell::Filter::all(),
            None => {
                return Err(RawError::invalid(
                    "there are parameters but no filter; give one with a ? for each",
                ));
            }
        };
        if let Some(order) = self.order {
            filter = filter.order(&order);
        }
        if let Some(limit) = self.limit {
            filter = filter.limit(unsigned("the limit", limit)?);
        }
        if let Some(cursor) = self.cursor {
            filter = filter.cursor(cursor);
        }
        Ok(filter)
    }
}

/// A table and a primary key.
#[derive(uniffi::Record)]
pub struct RowId {
    table: String,
    key: Key,
}

/// What to fetch ahead of need.
#[derive(uniffi::Enum)]
pub enum Prefetch {
    /// The rows of upcoming transactions: the hot ones first, then by in-demand priority.
    Transactions { rows: Vec<Vec<RowId>> },
    /// The rows that the transactions of this station's clients share most.
    HotSet,
    /// The rows of this client's own past transactions.
    History,
}

impl From<Prefetch> for hotcell::Prefetch {
    fn from(what: Prefetch) -> hotcell::Prefetch {
        let pairs = |rows: Vec<RowId>| rows.into_iter().map(|row| (row.table, row.key.0)).collect();
        match what {
            Prefetch::Transactions { rows } => {
                hotcell::Prefetch::Transactions(rows.into_iter().map(pairs).collect())
            }
            Prefetch::HotSet => hotcell::Prefetch::HotSet,
            Prefetch::History => hotcell::Prefetch::History,
        }
    }
}
