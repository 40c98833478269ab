//! Drains the outbox, in order, many transactions to a round trip.

use std::sync::Arc;

use tokio::time::sleep;

use super::Backoff;
use crate::client::http::{Incoming, Request, not_a_station};
use crate::client::shared::{Reach, arrived, unsteady};
use crate::client::status::count;
use crate::client::{Error, Result, Shared};
use crate::sabotage::crash_point;
use crate::schema::message::{CommitsReply, CommitsRequest, HELD_ROWS, TablesReply};
use crate::schema::{Code, Problem};

const MAX_BATCH: usize = 1_000;
/// After this many failures in a row, another station is tried.
const FAILURES_PER_STATION: u32 = 4;

pub async fn keep_uploading(shared: Arc<Shared>) -> Result<()> {
    let (mut backoff, mut most, mut refusals) = (Backoff::new(), MAX_BATCH, 0);
    let (mut connection, mut lacks_held) = (0, false);
    loop {
        let attempts = shared
            .wait_for(|signals| {
                (signals.reach == Reach::Online && signals.replica.outbox > 0).then_some(signals.attempts)
            })
            .await?;
        lacks_held &= std::mem::replace(&mut connection, attempts) == attempts;
        let is_last_try = refusals + 1 >= FAILURES_PER_STATION as usize * shared.http.stations.lock().len();
        let Err(error) = upload(&shared, most, is_last_try, &mut lacks_held).await else {
            (backoff, most, refusals) = (Backoff::new(), (most + 1).min(MAX_BATCH), 0);
            shared.signals.send_if_modified(|signals| signals.upload_problem.take().is_some());
            continue;
        };
        let _ = shared.worker.run(|replica| replica.give_up_batch()).await;
        if matches!(error, Error::Invalid(_)) && most > 1 {
            // Too large for the station, or for a proxy before it.
            most = most.min(shared.signal(|signals| signals.replica.outbox)).div_ceil(4).max(1);
            let _ = shared.fetch_tables(None).await;
            continue;
        }
        refusals += usize::from(matches!(error, Error::Invalid(_)));
        let mut failures = 0;
        shared.signals.send_modify(|signals| {
            failures = signals.upload_problem.as_ref().map_or(0, |(_, failures)| *failures) + 1;
            signals.upload_problem = Some((error, failures));
        });
        if failures % FAILURES_PER_STATION == 0 {
            shared.try_next_station();
        }
        tokio::select! {
            () = sleep(backoff.next()) => {}
            () = shared.queues.upload_now.notified() => {}
            reconnected = shared.wait_until(|signals| signals.attempts != attempts) => reconnected?,
        }
    }
}

/// A station from before `held` refuses it as an unknown field. It then gets the commits without, as it always did.
async fn send<'a>(
    shared: &'a Shared,
    mut request: CommitsRequest,
    lacks_held: &mut bool,
) -> Result<Incoming<'a>> {
    if !*lacks_held {
        let incoming = shared.send(Request::post("/v1/commits", &request)?).await?;
        let is_refused = incoming.status().as_u16() == Code::BadRequest.status();
        if !is_refused || request.commits.iter().all(|commit| commit.held.is_none()) {
            return Ok(incoming);
        }
        let tables: TablesReply = shared.get_json("/v1/tables").await?;
        if tables.features.iter().any(|feature| feature == HELD_ROWS) {
            return Ok(incoming);
        }
        tracing::warn!("the station cannot tell a row from an earlier one with the same key; upgrade it");
        *lacks_held = true;
    }
    request.commits.iter_mut().for_each(|commit| commit.held = None);
    shared.send(Request::post("/v1/commits", &request)?).await
}

/// With `is_last_try`, every station has refused the oldest transaction by itself.
async fn upload(shared: &Shared, most: usize, is_last_try: bool, lacks_held: &mut bool) -> Result<()> {
    let Some((batch, request)) = shared.call(move |replica| replica.take_batch(most)).await? else {
        return Ok(());
    };
    shared.worker.make_durable().await?;
    count(&shared.tally.commits_sent, batch.entries.len());
    let incoming = send(shared, request, lacks_held).await?;
    crash_point("after-commit-sent");
    let refusal = [Code::BadRequest, Code::TooLarge]
        .into_iter()
        .find(|code| code.status() == incoming.status().as_u16());
    let CommitsReply { decisions } = match (incoming.accepted().await, refusal) {
        (Err(Error::Invalid(why)), Some(code)) => {
            let problem = Problem::new(code, why.clone());
            let refusing =
                shared.worker.call(move |replica| replica.refuse_batch(batch, problem, is_last_try));
            let is_decided = refusing.await?;
            return if is_decided { Ok(()) } else { Err(Error::Invalid(why)) };
        }
        (incoming, _) => incoming?.json().await?,
    };
    shared.line_up(&batch.ticket, &decisions.first().ok_or_else(not_a_station)?.basis, arrived).await?;
    crash_point("before-settle");
    match shared.worker.call(|replica| replica.settle(batch, decisions)).await? {
        Some(1..) => Ok(()),
        Some(0) => Err(not_a_station()),
        None => Err(unsteady()),
    }
}
