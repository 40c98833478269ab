//! Push mode: opens or resumes a link, and hands its events to the replica.

use std::convert::Infallible;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::connection::Attempt;
use super::sse::{RawEvent, Splitter};
use crate::client::http::{Incoming, MAX_REPLY_BYTES, Request, not_a_station, sized};
use crate::client::replica::Event;
use crate::client::{Error, Result, Shared};
use crate::schema::message::{Hello, Indication, Reset};

/// How long the client works without a link, when a proxy holds the stream back, before it tries afresh.
const LINKLESS: Duration = Duration::from_secs(30);
/// How often a confirmation that waits for a commit's reply is looked at again.
const HOLD_CHECK: Duration = Duration::from_millis(100);
/// With another station to go to, one that has lost its origin for this long is left.
const ORIGIN_PATIENCE: Duration = Duration::from_secs(5);

struct Stream<'a> {
    incoming: Incoming<'a>,
    splitter: Splitter,
}

impl Stream<'_> {
    /// One or more events.
    async fn next(&mut self, silence: Duration) -> Result<Vec<RawEvent>> {
        loop {
            let chunk = self.incoming.chunk(silence).await?;
            let events = self.splitter.feed(&chunk.ok_or_else(|| link_ended("the stream was closed"))?);
            if self.splitter.waiting_bytes() > MAX_REPLY_BYTES {
                return Err(not_a_station());
            }
            if !events.is_empty() {
                return Ok(events);
            }
        }
    }
}

fn link_ended(why: &str) -> Error {
    Error::Unavailable(format!("the link has ended ({why}); the client is reconnecting"))
}

fn body<T: DeserializeOwned>(event: &RawEvent) -> Result<T> {
    serde_json::from_slice(&event.data).map_err(|_| not_a_station())
}

/// The events up to a reset, and that reset's reason.
fn parse(raw: Vec<RawEvent>) -> Result<(Vec<Event>, Option<String>)> {
    let mut events = Vec::with_capacity(raw.len());
    for event in raw {
        events.push(match &*event.name {
            "indication" => Event::Indication(body::<Indication>(&event)?.rows),
            "retraction" => Event::Retraction(body::<Indication>(&event)?.rows),
            "heartbeat" => Event::Heartbeat(body(&event)?),
            "confirmation" => {
                let number = event.id.rsplit_once(':').and_then(|(_, number)| number.parse().ok());
                Event::Confirmation(number.ok_or_else(not_a_station)?, body(&event)?)
            }
            "reset" => return Ok((events, Some(body::<Reset>(&event)?.reason))),
            _ => continue,
        });
    }
    Ok((events, None))
}

/// A stream, its hello and the events that came with that.
type Opened<'a> = (Stream<'a>, Hello, Vec<RawEvent>);

async fn open(shared: &Shared) -> Result<Opened<'_>> {
    let mut request = Request::get("/v1/events");
    request.last_event_id = shared.worker.run(|replica| replica.last_event_id()).await?;
    request.slowness = 12;
    let mut stream =
        Stream { incoming: shared.send(request).await?.accepted().await?, splitter: Splitter::default() };
    let mut events = stream.next(LINKLESS).await.map_err(|_| not_a_station())?;
    let hello = Some(events.remove(0)).filter(|event| event.name == "hello").ok_or_else(not_a_station)?;
    Ok((stream, body(&hello)?, events))
}

pub async fn follow(attempt: &Attempt<'_>) -> Result<Infallible> {
    let (shared, mut requested_ms) = (attempt.shared, attempt.shared.clock.now_ms());
    let without_link = async {
        sleep(attempt.patience() / 3).await;
        shared.fetch_tables(None).await?;
        attempt.go_online();
        sleep(LINKLESS).await;
        Err(link_ended("no event arrives, so a proxy may be buffering them"))
    };
    let opening = async {
        tokio::select! {
            opened = open(shared) => opened,
            failed = without_link => failed,
        }
    };
    // A new replica needs the tables whatever the hello says, so it saves a round trip.
    let first_tables =
        async { if shared.known_schema().is_none() { shared.fetch_tables(None).await } else { Ok(()) } };
    let (mut opened, ()) = tokio::try_join!(opening, first_tables)?;
    loop {
        listen(attempt, opened, requested_ms).await?;
        // Resuming the link ties the two clocks together anew. What was vouched for stays so meanwhile.
        requested_ms = shared.clock.now_ms();
        let reopening = timeout(attempt.patience(), open(shared));
        opened = reopening.await.map_err(|_| link_ended("it could not be resumed"))??;
    }
}

/// Hands one stream's events over, until the station's clock is to be read again.
async fn listen(attempt: &Attempt<'_>, opened: Opened<'_>, requested_ms: u64) -> Result<()> {
    let (shared, (mut stream, hello, mut raw)) = (attempt.shared, opened);
    shared.agree_on(hello.schema, &hello.user).await?;
    let (link, silence) =
        (hello.link.clone(), Duration::from_millis(hello.heartbeat_ms.clamp(500, 3_600_000) * 3));
    if shared.worker.run(move |replica| replica.greet(&hello, requested_ms)).await? == 0 {
        return Err(link_ended("it was given up while it was being resumed"));
    }
    let mut vouched_at = Instant::now();
    loop {
        let (events, reset) = sized(raw.iter().map(|event| event.data.len()).sum(), || parse(raw)).await?;
        let (link, has_heartbeat) =
            (link.clone(), events.iter().any(|event| matches!(event, Event::Heartbeat(_))));
        let delivering = shared.worker.call(move |replica| {
            replica.deliver(&link, events).map(|()| (replica.origin_is_down(), replica.is_clock_due()))
        });
        let (origin_is_down, is_clock_due) = delivering.await?;
        if !origin_is_down {
            vouched_at = Instant::now();
        } else if vouched_at.elapsed() > ORIGIN_PATIENCE {
            shared.try_next_station();
        }
        if let Some(reason) = reset {
            shared.worker.run(|replica| replica.end_term()).await?;
            return Err(link_ended(&reason));
        }
        attempt.go_online();
        // Not in the middle of a large confirmation, which the station might be unable to send again.
        if is_clock_due && has_heartbeat {
            return Ok(());
        }
        raw = tokio::select! {
            raw = stream.next(silence) => raw?,
            given_up = watch_link(shared) => return given_up.map(drop),
        };
    }
}

/// Lets held confirmations go when their time is up, and ends when the replica gives the link up.
async fn watch_link(shared: &Shared) -> Result<Infallible> {
    loop {
        shared
            .wait_until(|signals| {
                !signals.replica.streaming || signals.replica.received > signals.replica.applied
            })
            .await?;
        if shared.signal(|signals| !signals.replica.streaming) {
            return Err(link_ended("the schema or the history has changed"));
        }
        sleep(HOLD_CHECK).await;
        shared.worker.call(|_| Ok(())).await?;
    }
}
