//! The tasks that run for as long as the origin is open.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::Shared;
use super::connection::field;
use super::session::Session;
use crate::origin::Feed;

const RETRY: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(Duration::from_secs(2))
    .with_jitter()
    .without_max_times();
/// A session that lasted this long starts the backoff afresh.
const HEALTHY: Duration = Duration::from_secs(10);
const TRIM_PERIOD: Duration = Duration::from_secs(60);
const TRIM_ROWS: u64 = 5_000;
const MAX_DISCARDED_SENDERS: u64 = 100_000;

/// Runs the feed, with a new slot whenever the last one is lost.
pub async fn follow(shared: Arc<Shared>, mut opened: Option<Session>, feed: &mpsc::Sender<Feed>) {
    let mut delays = RETRY.build();
    loop {
        let began = Instant::now();
        let Err(fault) = async {
            let mut session = match opened.take() {
                Some(session) => session,
                None => Session::start(shared.clone()).await?,
            };
            session.run(feed).await
        }
        .await;
        shared.readers.clear();
        shared.writers.clear();
        let _ = feed.send(Feed::Down(format!("cannot follow PostgreSQL: {fault}"))).await;
        if began.elapsed() > HEALTHY {
            delays = RETRY.build();
        }
        sleep(delays.next().unwrap_or_default()).await;
    }
}

/// Flushes the WAL when someone waits for a part of it that no commit has flushed. Locking a row is the
/// smallest write whose commit does that, and it shows in nobody's stream.
pub async fn flush(shared: Arc<Shared>) {
    let sql = format!(
        "SET LOCAL synchronous_commit = local; SELECT FROM {}.origin FOR KEY SHARE",
        shared.address.state
    );
    let pool = super::pool::Pool::new(shared.address.clone(), 1);
    loop {
        shared.demand.unflushed.notified().await;
        let mut delays = RETRY.build();
        while let Err(fault) = pool.with(async |connection| connection.run(&sql).await).await {
            tracing::debug!(%fault, "the WAL was not flushed");
            sleep(delays.next().unwrap_or_default()).await;
        }
    }
}

/// Discards the outcomes that are too old or too many, and the oldest deletions.
pub async fn trim(shared: Arc<Shared>) {
    let (state, options) = (&shared.address.state, &shared.options);
    let (seconds, most) = (options.keep_outcomes.as_secs_f64(), options.max_outcomes);
    let outcomes = format!(
        "WITH oldest AS (SELECT number, decided_at FROM {state}.outcome ORDER BY number LIMIT {TRIM_ROWS}), \
         gone AS (DELETE FROM {state}.outcome WHERE number IN (SELECT number FROM oldest \
             WHERE extract(epoch FROM now() - decided_at) > {seconds} \
                 OR number <= (SELECT max(number) FROM {state}.outcome) - {most}) RETURNING *), \
         noted AS (INSERT INTO {state}.discarded SELECT sender, max(seq), max(number) FROM gone GROUP BY sender \
             ON CONFLICT (sender) DO UPDATE SET seq = greatest(discarded.seq, excluded.seq), number = excluded.number), \
         raised AS (UPDATE {state}.origin SET horizon = greatest(horizon, (SELECT max(position) FROM gone)) \
             WHERE EXISTS (SELECT FROM gone)) \
         SELECT count(*) FROM gone"
    );
    let senders = format!(
        "DELETE FROM {state}.discarded WHERE number <= \
             (SELECT number FROM {state}.discarded ORDER BY number DESC OFFSET {MAX_DISCARDED_SENDERS} LIMIT 1)"
    );
    loop {
        let _ = timeout(TRIM_PERIOD, shared.trim_due.notified()).await;
        let trimmed = shared.writers.with(async |connection| {
            while field::<u64>(&connection.row(&outcomes).await?, 0)? == TRIM_ROWS {}
            connection.run(&senders).await?;
            shared.deletions.trim(connection, state).await
        });
        if let Err(fault) = trimmed.await {
            tracing::warn!(%fault, "old outcomes were not discarded; the station will try again");
        }
    }
}
