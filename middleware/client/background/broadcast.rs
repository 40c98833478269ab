//! Broadcast mode: reads a report once a period.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::Backoff;
use super::connection::Attempt;
use crate::client::http::Request;
use crate::client::replica::Followed;
use crate::client::shared::{MAX_ROUNDS, unsteady};
use crate::client::{Error, Result, Shared};
use crate::policy::report::Report;
use crate::schema::message::SyncReply;

/// When the station has no report for this client, reads still work, and it looks again this often.
const WITHOUT_REPORTS_MS: u64 = 10_000;

/// Learns the station's epoch and clock.
async fn ask_for_terms(shared: &Shared) -> Result<()> {
    for _ in 0..MAX_ROUNDS {
        let (ticket, request) = shared.worker.run(|replica| replica.ask_for_terms()).await?;
        let reply: SyncReply = shared.post("/v1/sync", request).await?;
        shared.agree_on(reply.basis.schema, &reply.user).await?;
        if shared.worker.call(move |replica| replica.accept_terms(&ticket, reply)).await? {
            return Ok(());
        }
    }
    Err(unsteady())
}

async fn read_report(shared: &Shared) -> Result<Followed> {
    let incoming = shared.send(Request::get("/v1/reports/current")).await?.accepted().await?;
    let report = incoming.decode(|bytes| Some(Report::decode(bytes))).await?;
    let report = report.map_err(|error| Error::Unavailable(error.to_string()))?;
    shared.worker.call(|replica| replica.follow(report)).await
}

pub async fn follow(attempt: &Attempt<'_>) -> Result<Infallible> {
    let shared = attempt.shared;
    if shared.known_schema().is_none() {
        shared.fetch_tables(None).await?;
    }
    let (mut backoff, mut resyncs) = (Backoff::new(), 0);
    loop {
        if !shared.worker.run(|replica| replica.has_broadcast()).await? {
            ask_for_terms(shared).await?;
        }
        let began = Instant::now();
        let wait_ms = match read_report(shared).await {
            Ok(Followed::Wait(wait_ms)) => wait_ms,
            Ok(Followed::Resync) => {
                resyncs += 1;
                if resyncs > 2 {
                    sleep(backoff.next()).await;
                }
                ask_for_terms(shared).await?;
                continue;
            }
            Err(Error::Denied(_) | Error::Invalid(_)) => {
                ask_for_terms(shared).await.map(|()| WITHOUT_REPORTS_MS)?
            }
            Err(error) => return Err(error),
        };
        (backoff, resyncs) = (Backoff::new(), 0);
        attempt.go_online();
        // A little early, so that no report is skipped: some schemes reach back only one period.
        let due = began + Duration::from_millis(wait_ms.clamp(20, 86_400_000)).mul_f64(0.9);
        timeout_at(due, shared.wait_until(|signals| signals.replica.term == 0)).await.unwrap_or(Ok(()))?;
    }
}
