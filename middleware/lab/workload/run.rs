//! A run from start to end: set up, run, let everything settle, check.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::cluster::{Cluster, resident_bytes};
use super::database::Place;
use super::layout::{Layout, ORDERS};
use super::record::Recorder;
use super::report::{Measured, Memory, Report};
use super::scratch::Scratch;
use super::worker::Phase;
use super::{Error, PATIENCE, Plan, Result, Settings, Source, Workload, adopt, faults, origin, postgres};
use crate::lab::checker::{self, Anomaly, History, State};

/// A run ends early once its history holds this many reads and writes, which take some 3 GB to check.
const MAX_OBSERVATIONS: usize = 40_000_000;
const LOOK_EVERY: Duration = Duration::from_millis(25);

/// Cancelling `finish` ends the run early, with a report. Dropping the future abandons it.
pub async fn run(
    source: Source,
    settings: Settings,
    progress: &ProgressBar,
    finish: &CancellationToken,
) -> Result<Report> {
    let url = if let Source::Postgres(url) = &source { Some(url.as_str()) } else { None };
    let scratch = Scratch::make(url).await?;
    let place = match url {
        Some(url) => Place::Postgres(postgres::confined(url, &scratch.schema)),
        None => Place::Sqlite(scratch.folder.join("origin.db")),
    };
    let report = run_at(place, &scratch.folder, source, settings, progress, finish).await;
    scratch.remove().await;
    report
}

async fn run_at(
    place: Place,
    folder: &Path,
    source: Source,
    settings: Settings,
    progress: &ProgressBar,
    finish: &CancellationToken,
) -> Result<Report> {
    progress.set_message("setting up");
    let (plan, before) = place.work(async move |place| set_up(&place, &source, settings).await).await?;
    let plan = Arc::new(plan);
    let recorder = Recorder::default();
    let cluster = Cluster::lay_out(&plan, place.clone(), folder, recorder.clone()).await?;
    let measured = drive(&plan, &cluster, progress, finish).await;
    cluster.stop().await;
    let measured = measured?;

    progress.set_message("checking the history");
    let mut record = std::mem::take(&mut *recorder.lock());
    let checking = place.work(async move |place| {
        let history = History {
            tables: plan.layout.tables().map(|table| plan.layout.name(table).to_owned()).collect(),
            selections: Some(ORDERS),
            before,
            events: std::mem::take(&mut record.events),
            after: origin::state(&place.connect().await?, &plan.layout).await?,
            staleness_bound_us: plan.settings.staleness_bound().as_micros() as u64,
        };
        let queued_then_applied = checker::check(&history, &mut record.findings);
        Ok(Report::new(&plan.settings, record, measured, queued_then_applied))
    });
    checking.await
}

async fn set_up(place: &Place, source: &Source, settings: Settings) -> Result<(Plan, State)> {
    if let (Source::Sqlite(original), Place::Sqlite(copy)) = (source, place) {
        adopt::copy(original, copy)?;
    }
    let database = place.connect().await?;
    let mut layout = Layout::default();
    if settings.workloads.contains(&Workload::Tables) {
        layout = adopt::tables(&database, settings.rows).await?;
        if layout.adopted.is_empty() {
            return Err(Error::new(
                "SOURCE has no table with a primary key and a row; leave it out to run on a scratch database",
            ));
        }
    }
    let plan = Plan::new(settings, layout);
    origin::fill(&database, &plan).await?;
    let before = origin::state(&database, &plan.layout).await?;
    Ok((plan, before))
}

async fn drive(
    plan: &Arc<Plan>,
    cluster: &Cluster,
    progress: &ProgressBar,
    finish: &CancellationToken,
) -> Result<Measured> {
    cluster.start().await?;
    if let Err(why) = complete(plan, cluster, Phase::Prepare).await {
        return Err(Error::new(format!("the clients could not begin: {why}")));
    }
    cluster.enter(Phase::Run).await;

    let stop = finish.child_token();
    let _stop_when_abandoned = stop.clone().drop_guard();
    let (writers_plan, recorder, writers_stop) = (plan.clone(), cluster.recorder.clone(), stop.clone());
    let writing =
        cluster.origin.work(async |place| origin::write(place, writers_plan, recorder, writers_stop).await);
    let injecting = async { faults::inject(plan, cluster, &stop).await.inspect_err(|_| stop.cancel()) };
    let watching = async {
        let mut measured = watch(plan, cluster, progress, &stop).await;
        let ending = Instant::now();
        stop.cancel();
        progress.set_message("emptying the outboxes");
        cluster.enter(Phase::Drain).await;
        measured.seconds += ending.elapsed().as_secs_f64();
        measured
    };
    let (written, injected, measured) = tokio::join!(writing, injecting, watching);
    written.and(injected)?;

    let settling = async {
        complete(plan, cluster, Phase::Drain).await?;
        progress.set_message("comparing the replicas with the origin");
        // From here on, a row that is fresh but not final breaks the promise.
        sleep(plan.settings.staleness_bound()).await;
        cluster.enter(Phase::Settle).await;
        complete(plan, cluster, Phase::Settle).await
    };
    if let Err(why) = settling.await
        && !cluster.has_crashed().await
    {
        cluster.recorder.lock().findings.add(Anomaly::NoConvergence, || (why, Vec::new()));
    }
    Ok(measured)
}

/// Shows progress and samples memory until the run has reached its end.
async fn watch(plan: &Plan, cluster: &Cluster, progress: &ProgressBar, stop: &CancellationToken) -> Measured {
    let (began, bytes_before) = (Instant::now(), cluster.client_bytes());
    let mut memory: Vec<Memory> = Vec::new();
    let (mut latest, mut latest_at) = (0, began);
    loop {
        sleep(LOOK_EVERY).await;
        let second = began.elapsed().as_secs();
        if memory.last().is_none_or(|last| last.second < second)
            && let Some(station_bytes) = resident_bytes(&cluster.stations)
            && let Some(client_bytes) = resident_bytes(&cluster.workers)
        {
            memory.push(Memory { second, station_bytes, client_bytes });
        }
        let crashed = cluster.has_crashed().await;
        let record = cluster.recorder.lock();
        let (transactions, faults) = (record.tally.transactions(), record.faults.values().sum::<u64>());
        progress.set_message(format!("{second} s, {transactions} transactions, {faults} faults"));
        let full = record.observations >= MAX_OBSERVATIONS;
        if full {
            tracing::warn!("the history is full, so the run ends early");
        }
        if std::mem::replace(&mut latest, transactions) != transactions {
            latest_at = Instant::now();
        }
        let stalled = plan.settings.time_limit().is_none()
            && latest_at.elapsed() > PATIENCE + plan.settings.think * 2 + plan.settings.heartbeat * 10;
        if stalled {
            tracing::warn!("no transaction gets through any more, so the run ends short of --transactions");
        }
        let reached = plan.settings.time_limit().is_some_and(|limit| began.elapsed() >= limit)
            || plan.settings.transactions.is_some_and(|limit| transactions >= limit);
        if reached || full || stalled || crashed || stop.is_cancelled() {
            let (seconds, bytes) = (began.elapsed().as_secs_f64(), cluster.client_bytes() - bytes_before);
            return Measured { seconds, bytes, memory };
        }
    }
}

/// Waits until every client has completed the phase, for as long as any of them gets on.
async fn complete(plan: &Plan, cluster: &Cluster, phase: Phase) -> Result<(), String> {
    let patience = PATIENCE + plan.settings.staleness_bound() * 4;
    let (mut progress, mut since) = ((0, 0), Instant::now());
    loop {
        let crashed = cluster.has_crashed().await;
        {
            let record = cluster.recorder.lock();
            let done = |client: &u16| record.completed.get(client).is_some_and(|last| *last >= phase);
            let Some(late) = (1..=plan.settings.clients).find(|client| !done(client)) else { return Ok(()) };
            let now = (record.completed.keys().filter(|client| done(client)).count(), record.settled.len());
            if std::mem::replace(&mut progress, now) != now {
                since = Instant::now();
            }
            if crashed {
                return Err(record
                    .findings
                    .described
                    .last()
                    .map(|crash| crash.summary.clone())
                    .unwrap_or_default());
            }
            if since.elapsed() > patience {
                let why = record.held.get(&late).map_or("a call to the SDK does not return", String::as_str);
                return Err(format!("client {late} is stuck in the phase {phase:?}: {why}"));
            }
        }
        sleep(LOOK_EVERY).await;
    }
}
