//! Starts a station: its origin, its store, and the first batch.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::Receiver;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::auth::{Verifier, mint, own_claims};
use super::cache::{Saved, Statistics, Store};
use super::caller::Callers;
use super::cell::Cell;
use super::clock::{Clock, random_name};
use super::config::Config;
use super::core::Core;
use super::links::name_of;
use super::metrics::Metrics;
use super::rules::{AccessRules, RuleSet, Rules};
use super::source::{Source, blocking};
use super::state::{Narrowing, STATISTICS_SHARE, State};
use super::tls::Tls;
use super::{Station, StationError, check_address};
use crate::origin::upstream::{TokenSource, UpstreamOptions, UpstreamOrigin};
use crate::origin::{Feed, Origin};
use crate::schema::{Catalog, Map, Position};

const START_TIME: Duration = Duration::from_secs(60);
/// Counting large tables goes on in the background after this.
const COUNT_TIME: Duration = Duration::from_secs(2);
const MINTED_TOKEN_LIFE: Duration = Duration::from_secs(2 * 3_600);
/// However short the heartbeat, a busy station upstream gets this long to speak.
const MIN_SILENCE: Duration = Duration::from_secs(3);

/// The settings of a [`Station`] that is about to open.
#[must_use]
pub struct StationBuilder {
    source: Source,
    data_dir: Option<PathBuf>,
    config: Config,
    narrowing: Narrowing,
    allow_anonymous: bool,
    upstream_token: Option<String>,
}

/// Without the source and the token, which may be secrets.
impl std::fmt::Debug for StationBuilder {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("StationBuilder").field("data_dir", &self.data_dir).finish_non_exhaustive()
    }
}

impl StationBuilder {
    pub(super) fn new(source: &OsStr) -> StationBuilder {
        let (source, config, narrowing) = (Source::of(source), Config::default(), Narrowing::default());
        StationBuilder {
            source,
            data_dir: None,
            config,
            narrowing,
            allow_anonymous: false,
            upstream_token: None,
        }
    }

    /// The folder for the station's store, which is created. Without one, the cache is in memory only.
    pub fn data_dir(self, folder: impl Into<PathBuf>) -> StationBuilder {
        StationBuilder { data_dir: Some(folder.into()), ..self }
    }

    /// The configuration, in place of the defaults.
    pub fn config(self, config: Config) -> StationBuilder {
        StationBuilder { config, ..self }
    }

    /// Serves only these tables; all, if there are none.
    pub fn tables(mut self, tables: impl IntoIterator<Item = impl Into<String>>) -> StationBuilder {
        self.narrowing.tables = tables.into_iter().map(Into::into).collect();
        self
    }

    /// Refuses every write.
    pub fn read_only(mut self, read_only: bool) -> StationBuilder {
        self.narrowing.read_only = read_only;
        self
    }

    /// Lets a station without `[auth]` listen where other machines can reach it.
    pub fn allow_anonymous(self, allow_anonymous: bool) -> StationBuilder {
        StationBuilder { allow_anonymous, ..self }
    }

    /// For an edge: an admin token of the station upstream, in place of the configuration's.
    pub fn upstream_token(self, token: impl Into<String>) -> StationBuilder {
        StationBuilder { upstream_token: Some(token.into()), ..self }
    }

    /// Says whether [`Station::serve`] would refuse to listen at this address, before the origin is touched.
    pub fn check_address(&self, address: SocketAddr) -> Result<(), StationError> {
        check_address(address, self.may_be_public()).map(drop)
    }

    fn may_be_public(&self) -> bool {
        self.allow_anonymous || self.config.auth.is_some()
    }

    /// Attaches to the origin, and returns once the station can answer.
    pub async fn open(self) -> Result<Station, StationError> {
        let config = Arc::new(self.config.clone());
        let verifier = config.auth.as_ref().map(Verifier::new).transpose()?;
        let tls = config.tls.as_ref().map(Tls::load).transpose()?;
        // Whatever can be at fault is tried before the database is touched, so that a failure leaves it as it was.
        let options = config.origin_options(self.narrowing.tables.clone());
        if let Some(catalog) = self.source.preview(options.clone()).await? {
            let rule_set = config.rule_set().narrow(&self.narrowing.tables, self.narrowing.read_only);
            first_fault(&rule_set, catalog).map_or(Ok(()), |fault| Err(StationError(fault)))?;
        }
        let (clock, metrics) = (Clock::start(), Arc::new(Metrics::new()));
        let missing_folder = self.data_dir.clone().filter(|folder| !folder.exists());
        let (store, state, id) = self.restore(&config, clock, &metrics).await?;
        let mut new_folder = NewFolder(missing_folder);
        let database = self.source.attach(options).await?;
        let upstream = self.upstream(&config, id)?;
        let origin = database.or_else(|| Some(Arc::new(upstream.clone()?) as Arc<dyn Origin>));
        let origin = origin.ok_or_else(|| StationError("the source is of no known kind".into()))?;
        let core = Arc::new(Core {
            id,
            clock,
            origin,
            upstream,
            has_exact_snapshots: matches!(self.source, Source::Sqlite(_)),
            store,
            state: Mutex::new(state),
            progress: watch::Sender::new(()),
            callers: Callers::new(verifier, config.limits, clock),
            cell: Mutex::new(Cell::new()),
            report: Mutex::default(),
            metrics,
            on_loopback: (!self.allow_anonymous).into(),
            draining: CancellationToken::new(),
            stopped: CancellationToken::new(),
            config,
        });
        let station = Station {
            core: core.clone(),
            tls,
            may_be_public: self.may_be_public(),
            _stop: core.stopped.clone().drop_guard(),
        };
        match core.start().await {
            Ok(()) => {
                new_folder.keep();
                Ok(station)
            }
            Err(error) => {
                core.origin.close().await;
                Err(error)
            }
        }
    }

    /// The store, the state that it saved, and the station's name.
    async fn restore(
        &self,
        config: &Arc<Config>,
        clock: Clock,
        metrics: &Arc<Metrics>,
    ) -> Result<(Option<Store>, State, u64), StationError> {
        let (folder, config, metrics, narrowing) =
            (self.data_dir.clone(), config.clone(), metrics.clone(), self.narrowing.clone());
        let is_edge = matches!(self.source, Source::Station(_));
        blocking(move || {
            let max_statistics = config.station.memory / STATISTICS_SHARE / Statistics::ROW_BYTES / 2;
            let store = folder
                .map(|folder| Store::open(&folder, config.station.store, max_statistics))
                .transpose()?;
            let saved = store.as_ref().and_then(Store::saved);
            let is_new = saved.is_none();
            let mut saved = saved.unwrap_or_else(|| Saved {
                station: random_name(),
                position: Position::default(),
                saved_ms: clock.now_ms(),
                generation: 0,
                catalog: Arc::default(),
                rule_set: RuleSet::deny_all(),
                tables: Map::default(),
            });
            let rule_set = match is_edge {
                true if saved.rule_set.ruled == config.auth.is_some() => saved.rule_set,
                true => RuleSet::deny_all(),
                false => config.rule_set(),
            };
            saved.rule_set = rule_set.narrow(&narrowing.tables, narrowing.read_only);
            let id = saved.station;
            let mut state = State::new(config, clock, metrics, saved, store.is_some());
            state.narrowing = narrowing;
            if is_new {
                state.behind.distrust_store();
            } else if let Some(store) = &store {
                // Statistics that cannot be read only make the first lifetimes less exact.
                let _ =
                    store.statistics(&state.catalog, |id, statistics| state.statistics.set(&id, statistics));
            }
            Ok((store, state, id))
        })
        .await
    }

    fn upstream(&self, config: &Arc<Config>, id: u64) -> Result<Option<UpstreamOrigin>, StationError> {
        let Source::Station(url) = &self.source else { return Ok(None) };
        if !config.tables.sections.is_empty() {
            tracing::warn!(
                "an edge takes its rules from upstream, so the [tables] sections here have no effect"
            );
        }
        config.upstream.read_token()?;
        let (given, own) = (self.upstream_token.clone(), config.clone());
        // Read or minted for each request, so that a token can be renewed while the edge runs.
        let token: TokenSource = Arc::new(move || {
            let configured =
                || own.upstream.read_token().ok().flatten().map(|token| token.expose().to_owned());

            given
                .clone()
                .or_else(configured)
                .or_else(|| mint(own.auth.as_ref()?, own_claims(), MINTED_TOKEN_LIFE).ok())
        });
        let options = UpstreamOptions {
            token,
            extra_roots_pem: config.upstream.read_ca()?.map(String::into_bytes),
            station: name_of(id),
            heartbeat: config.station.heartbeat,
            silence: config.station.heartbeat.mul_f64(2.5).max(MIN_SILENCE),
        };
        UpstreamOrigin::new(url, options).map(Some).map_err(StationError)
    }
}

/// The data folder, if this start has made and locked it. A start that fails removes it again.
struct NewFolder(Option<PathBuf>);

impl NewFolder {
    fn keep(&mut self) {
        self.0 = None;
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        if let Some(folder) = &self.0 {
            let _ = std::fs::remove_dir_all(folder);
        }
    }
}

fn first_fault(rule_set: &RuleSet, catalog: Arc<Catalog>) -> Option<String> {
    Rules::compile(rule_set, catalog).1.first().map(ToString::to_string)
}

impl Core {
    async fn start(self: &Arc<Core>) -> Result<(), StationError> {
        let saved = {
            let state = self.state.lock();
            (!state.catalog.origin.is_empty()).then_some(state.position)
        };
        let known_skips = self.state.lock().catalog.skipped.clone();
        let mut feed = self.origin.follow(saved);
        let too_slow =
            |_| StationError("the origin did not answer within a minute; check that it is reachable".into());
        timeout(START_TIME, self.await_vouching(&mut feed, saved.is_some())).await.map_err(too_slow)??;
        self.check_rules()?;
        for skipped in
            self.state.lock().catalog.skipped.iter().filter(|skipped| known_skips.contains(skipped))
        {
            tracing::warn!("not serving {:?}: {}", skipped.name, skipped.reason);
        }
        self.publish_report();
        self.start_upkeep(feed);
        let core = self.clone();
        let _ = timeout(COUNT_TIME, tokio::spawn(async move { core.count_rows_once().await })).await;
        Ok(())
    }

    /// An edge that has a store starts even while it is cut off, and serves what it holds.
    async fn await_vouching(&self, feed: &mut Receiver<Feed>, has_saved: bool) -> Result<(), StationError> {
        while let Some(item) = feed.recv().await {
            let is_loop =
                self.upstream.as_ref().is_some_and(|upstream| upstream.chain().contains(&name_of(self.id)));
            if let Feed::Down(reason) = &item
                && (is_loop || !has_saved || self.upstream.is_none())
            {
                return Err(StationError(reason.clone()));
            }
            let is_ready = matches!(item, Feed::Vouched(_) | Feed::Down(_));
            self.state.lock().apply(item);
            if is_ready {
                return Ok(());
            }
        }
        Err(StationError("the origin's feed of changes ended at once; see the log".into()))
    }

    fn check_rules(&self) -> Result<(), StationError> {
        let state = self.state.lock();
        let fault = match self.upstream {
            // A rule that a migration broke is for the root to report; an edge only denies.
            Some(_) => state.rule_fault.map(String::from).or_else(|| {
                let unknown =
                    state.narrowing.tables.iter().find_map(|name| state.catalog.require_table(name).err());
                let (_, own) = AccessRules::fit(std::slice::from_ref(&self.config.access), &state.catalog);
                unknown.map(|problem| format!("--tables: {problem}")).or(own.first().map(ToString::to_string))
            }),
            None => first_fault(&state.rule_set, state.catalog.clone()),
        };
        fault.map_or(Ok(()), |fault| Err(StationError(fault)))
    }
}
