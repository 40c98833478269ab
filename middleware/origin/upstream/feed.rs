//! Follows the changes of the station upstream, and connects again whenever that ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};
use bytes::BytesMut;
use reqwest::header::ACCEPT_ENCODING;
use reqwest::{Method, Response};
use tokio::sync::mpsc::Sender;
use tokio::time::timeout;

use super::UpstreamOrigin;
use super::http::MAX_REPLY_BYTES;
use crate::origin::{Batch, Feed, OriginError};
use crate::policy::remote_clock::RemoteClock;
use crate::schema::message::{ChangeBatch, ChangeLine, ChangesStart};
use crate::schema::{Catalog, Map, Row, RowId};
use crate::transport::cause_of;

/// Catching up may take the station upstream a while before it sends its first line.
const START_TIME: Duration = Duration::from_secs(10);
const HEALTHY_AFTER: Duration = Duration::from_secs(5);

struct Lines {
    response: Response,
    buffer: BytesMut,
    searched: usize,
}

/// Why a stream ended, if nothing failed.
enum End {
    /// That is how the station upstream announces new tables or rules.
    Closed,
    /// Vouchings count from the stream's request, so a new one ties the two clocks together anew.
    ClockDue,
}

impl UpstreamOrigin {
    pub(super) async fn keep_following(self, feed: Sender<Feed>) {
        let delays = ExponentialBuilder::new().with_min_delay(Duration::from_millis(25)).with_jitter();
        let delays = delays.with_max_delay(Duration::from_secs(1)).without_max_times();
        let (mut backoff, mut clock) = (delays.build(), None);
        loop {
            let (began, mut indicated) = (Instant::now(), Map::default());
            let ended = tokio::select! {
                ended = self.follow_once(&feed, &mut indicated, &mut clock) => ended,
                () = feed.closed() => return,
            };
            let unretracted = indicated.into_iter().flat_map(|(id, count)| std::iter::repeat_n(id, count));
            let _ = feed.send(Feed::Retracted(unretracted.collect())).await;
            match ended {
                Ok(End::Closed) => {}
                Ok(End::ClockDue) => {
                    backoff = delays.build();
                    continue;
                }
                Err(error) => _ = feed.send(Feed::Down(error.to_string())).await,
            }
            if began.elapsed() > HEALTHY_AFTER {
                backoff = delays.build();
            }
            let wait = backoff.next().unwrap_or_default().max(self.upstream.wait_before("changes"));
            tokio::time::sleep(wait).await;
        }
    }

    async fn follow_once(
        &self,
        feed: &Sender<Feed>,
        indicated: &mut Map<RowId, usize>,
        clock: &mut Option<RemoteClock>,
    ) -> Result<End, OriginError> {
        let (upstream, requested) = (&self.upstream, Instant::now());
        let from =
            self.followed.lock().position.map_or(String::new(), |position| format!("?from={position}"));
        let request = upstream
            .request(Method::GET, &format!("changes{from}"), true)
            .header(ACCEPT_ENCODING, "identity");
        let response = timeout(START_TIME, upstream.send("changes", request))
            .await
            .map_err(|_| upstream.unreachable("no answer"))??;
        let mut lines = Lines { response, buffer: BytesMut::new(), searched: 0 };
        let Some(ChangeLine::Start(start)) = self.next_line(&mut lines).await? else {
            return Err(upstream.not_a_station());
        };
        let ChangesStart { link, chain, catalog, rules, max_rows, features } = start;
        let is_loop = chain.contains(&upstream.options.station);
        {
            let mut followed = self.followed.lock();
            (followed.link, followed.chain, followed.max_rows) = (Some(link), chain, max_rows);
            followed.features = features;
        }
        if is_loop {
            let name = upstream.name();
            let detail = format!(
                "the station at {name} follows this one, which makes a loop; point one of them at a database"
            );
            return Err(OriginError::Unreachable(detail));
        }
        let _ = feed.send(Feed::Rules(rules)).await;
        let period_ms = upstream.options.heartbeat.as_millis() as u64;
        let renewed = RemoteClock::for_stream(0, period_ms, clock.as_ref());
        let clock = clock.insert(renewed);
        while let Some(line) = self.next_line(&mut lines).await? {
            let arrived_ms = requested.elapsed().as_millis() as i64;
            let item = match line {
                ChangeLine::Start(_) => return Err(upstream.not_a_station()),
                ChangeLine::Batch(batch) => {
                    let batch = batch_of(batch, &catalog).ok_or_else(|| upstream.not_a_station())?;
                    self.followed.lock().position = Some(batch.position);
                    Feed::Batch(batch)
                }
                ChangeLine::Vouched(ms) => {
                    let ms = clock.date(ms, arrived_ms);
                    let offset = Duration::from_millis(ms.unsigned_abs());
                    let at =
                        if ms < 0 { requested.checked_sub(offset) } else { requested.checked_add(offset) };
                    let Some(at) = at else { continue };
                    Feed::Vouched(at)
                }
                ChangeLine::Down(reason) => {
                    Feed::Down(format!("the station upstream is cut off too: {reason}"))
                }
                ChangeLine::Indicated(rows) => {
                    rows.iter().for_each(|id| *indicated.entry(id.clone()).or_default() += 1);
                    Feed::Indicated(rows)
                }
                ChangeLine::Retracted(mut rows) => {
                    rows.retain(|id| take_one(indicated, id));
                    Feed::Retracted(rows)
                }
            };
            let is_due = matches!(item, Feed::Vouched(_)) && clock.is_due(arrived_ms);
            let _ = feed.send(item).await;
            if is_due {
                return Ok(End::ClockDue);
            }
        }
        Ok(End::Closed)
    }

    async fn next_line(&self, lines: &mut Lines) -> Result<Option<ChangeLine>, OriginError> {
        let upstream = &self.upstream;
        loop {
            if let Some(end) = lines.buffer[lines.searched..].iter().position(|byte| *byte == b'\n') {
                let line = lines.buffer.split_to(std::mem::take(&mut lines.searched) + end + 1);
                return serde_json::from_slice(&line).map(Some).map_err(|_| upstream.not_a_station());
            }
            lines.searched = lines.buffer.len();
            let chunk = timeout(upstream.options.silence, lines.response.chunk()).await;
            match chunk.map_err(|_| upstream.unreachable("it went silent"))? {
                Ok(Some(chunk)) if lines.buffer.len() < MAX_REPLY_BYTES => {
                    lines.buffer.extend_from_slice(&chunk)
                }
                Ok(Some(_)) => return Err(upstream.not_a_station()),
                Ok(None) => return Ok(None),
                Err(error) => return Err(upstream.unreachable(&cause_of(&error))),
            }
        }
    }
}

fn take_one(counts: &mut Map<RowId, usize>, id: &RowId) -> bool {
    match counts.get_mut(id) {
        Some(1) => counts.remove(id).is_some(),
        Some(count) => {
            *count -= 1;
            true
        }
        None => false,
    }
}

fn batch_of(batch: ChangeBatch, catalog: &Arc<Catalog>) -> Option<Batch> {
    let ChangeBatch { position, continuous, doubted, .. } = batch;
    let mut rows = Vec::with_capacity(batch.rows.len());
    for (table, key, values) in batch.rows {
        let table = catalog.table(&table)?;
        let values = values
            .map_or(Some(None), |values| (values.len() == table.columns.len()).then_some(Some(values)))?;
        rows.push(Arc::new(Row::new(table.clone(), table.row_id(&key).ok()?, values)));
    }
    Some(Batch { position, catalog: catalog.clone(), rows, doubted, continuous })
}
