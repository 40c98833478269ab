//! Opens a client.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;

use super::clock::Clock;
use super::http::{Http, blocking, station_url};
use super::replica::file::ReplicaFile;
use super::replica::{Replica, Settings, another_user};
use super::shared::{Reach, Signals};
use super::token::{Provider, Tokens};
use super::worker::Worker;
use super::{Client, CloseOnDrop, Error, Result, Shared, background};
use crate::policy::eviction::Policy;
use crate::transport::http_client;

const DEFAULT_DEADLINE: Duration = Duration::from_secs(5);
const MAX_DEADLINE: Duration = Duration::from_secs(86_400);
const DEFAULT_REFRESH_BYTES: u64 = 256 << 10;
/// An empty replica takes about half of this.
const MIN_BUDGET_BYTES: u64 = 128 << 10;
/// How long opening waits to learn whose token it has.
const TOKEN_PATIENCE: Duration = Duration::from_secs(1);

/// How a client stays current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// The station tells it of changes to its own rows, at once.
    #[default]
    Push,
    /// It reads a report once a period, and the station keeps nothing for it.
    Broadcast,
}

/// The options of a [`Client`]. The default has no station, and uses those that the replica last had.
#[derive(Clone, Default)]
#[must_use]
pub struct ClientBuilder {
    settings: Settings,
    path: Option<PathBuf>,
    provider: Option<Provider>,
    root_certificates: Option<Vec<u8>>,
    mode: Mode,
    policy: Policy,
    deadline: Option<Duration>,
    refresh_bytes: Option<u64>,
    paused: bool,
    reset_cache: bool,
    wall_clock_shift_ms: i64,
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ClientBuilder").field("replica", &self.path).finish_non_exhaustive()
    }
}

impl ClientBuilder {
    /// Adds a station of the same origin, to be tried when those before it fail.
    pub fn station(mut self, url: impl Into<String>) -> Self {
        self.settings.stations.push(url.into());
        self
    }

    /// The replica's file, which one client uses at a time. Without one, a temporary file is used, and
    /// removed at close with whatever is queued in it.
    pub fn replica(self, path: impl Into<PathBuf>) -> Self {
        Self { path: Some(path.into()), ..self }
    }

    /// The replica's budget in MiB. The replica remembers it; at first it is 1,024.
    pub fn budget_mb(self, mebibytes: u64) -> Self {
        self.budget_bytes(mebibytes.saturating_mul(1 << 20))
    }

    /// The replica's budget in bytes.
    pub fn budget_bytes(mut self, bytes: u64) -> Self {
        self.settings.budget_bytes = Some(bytes);
        self
    }

    /// A token that does not change.
    pub fn token(self, token: impl Into<String>) -> Self {
        let token = token.into();
        self.token_provider(move || std::future::ready(Ok::<_, String>(token.clone())))
    }

    /// A source of tokens, asked at first and whenever a station refuses the last one.
    pub fn token_provider<F, Fut, E>(self, provider: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<String, E>> + Send + 'static,
        E: fmt::Display,
    {
        let provider: Provider = Arc::new(move || {
            let token = provider();
            Box::pin(async move { token.await.map_err(|error| error.to_string()) })
        });
        Self { provider: Some(provider), ..self }
    }

    /// A private CA's certificates, as PEM, to be trusted beside the public ones.
    pub fn root_certificates(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { root_certificates: Some(pem.into()), ..self }
    }

    /// How the client stays current.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Which rows make way when the replica reaches its budget.
    pub fn eviction(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// How long a call waits for the network before it makes do with the replica. 5 seconds unless set.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// Starts offline, until [`Client::resume`].
    pub fn paused(self, paused: bool) -> Self {
        Self { paused, ..self }
    }

    /// Drops every cached row while opening, which also mends a damaged replica. The outbox and the conflicts
    /// stay, and the pins are loaded again. [`Status::unsaved`](super::Status::unsaved) says if any could not be read.
    pub fn reset_cache(self, reset_cache: bool) -> Self {
        Self { reset_cache, ..self }
    }

    /// How many bytes of changed rows are read again, unasked, after an absence. 256 KiB unless set.
    pub fn refresh_bytes(self, bytes: u64) -> Self {
        Self { refresh_bytes: Some(bytes), ..self }
    }

    /// For tests: opens as if the user had set the device's clock.
    #[doc(hidden)]
    pub fn wall_clock_shift(self, by_ms: i64) -> Self {
        Self { wall_clock_shift_ms: by_ms, ..self }
    }

    /// Opens the replica and starts to connect, without waiting for the network. Needs a tokio runtime.
    pub async fn open(self) -> Result<Client> {
        let ClientBuilder { mut settings, path, policy, reset_cache, .. } = self;
        settings.stations.iter().try_for_each(|url| station_url(url).map(drop))?;
        if settings.budget_bytes.is_some_and(|bytes| bytes < MIN_BUDGET_BYTES) {
            return Err(Error::Invalid(format!(
                "a replica needs a budget of at least {MIN_BUDGET_BYTES} bytes; raise it"
            )));
        }
        let client = http_client(self.root_certificates.as_deref()).map_err(Error::Invalid)?;
        let clock = Arc::new(Clock::new(self.wall_clock_shift_ms));
        let own_clock = clock.clone();
        let (replica, file, settings, unsaved) = blocking(move || {
            let file = ReplicaFile::claim(path)?;
            let unsaved = if reset_cache { super::replica::reset_cache(&file)? } else { None };
            unsaved.iter().for_each(|unsaved| tracing::warn!("{unsaved}"));
            Ok((Replica::open(file.open()?, own_clock, policy, &mut settings)?, file, settings, unsaved))
        })
        .await?;
        let stations = settings.stations.iter().map(|url| station_url(url)).collect::<Result<_>>()?;
        let signals = watch::Sender::new(Signals {
            replica: replica.pulse(),
            reach: if self.paused { Reach::Paused } else { Reach::Connecting },
            route: 0,
            hops: 0,
            attempts: 0,
            upload_problem: None,
            chore_problems: Default::default(),
            progress: None,
        });
        let (publisher, (queues, inboxes)) = (signals.clone(), background::queues());
        let shared = Arc::new(Shared {
            path: file.path.clone(),
            unsaved,
            mode: self.mode,
            deadline: self.deadline.unwrap_or(DEFAULT_DEADLINE).min(MAX_DEADLINE),
            refresh_bytes: self.refresh_bytes.unwrap_or(DEFAULT_REFRESH_BYTES),
            clock,
            numbers: replica.numbers(),
            worker: Worker::start(replica, file, move |pulse| {
                publisher.send_if_modified(|signals| {
                    std::mem::replace(&mut signals.replica, pulse) != signals.replica
                });
            })?,
            http: Http::new(client, Tokens::new(self.provider), stations),
            signals,
            queues,
            tally: Default::default(),
            readers: Default::default(),
            is_locked: false.into(),
            is_erased: false.into(),
            insisted: Default::default(),
            nudged: Default::default(),
            fetching_tables: Default::default(),
            stop: Default::default(),
        });
        let client = Client { _last_closes: Arc::new(CloseOnDrop(shared.clone())), shared: shared.clone() };
        if shared.known_schema().is_some_and(|schema| schema.user.is_some()) {
            // A provider that needs the network must not keep an offline app from its own rows.
            let _ = tokio::time::timeout(TOKEN_PATIENCE, shared.authorization()).await;
            if shared.is_locked.load(Relaxed) {
                client.close().await;
                return Err(another_user());
            }
        }
        background::start(&shared, inboxes);
        Ok(client)
    }
}
