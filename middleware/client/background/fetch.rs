//! Fetches rows. Misses that wait together share a request, and those that complete the most reads go first.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use crate::client::replica::{Asked, Replica, View, hot_first};
use crate::client::shared::{MAX_ROUNDS, applied, unsteady};
use crate::client::{Error, Result, Shared};
use crate::schema::message::{ReadReply, ReadRequest};
use crate::schema::{Map, Row, RowId, Set};

const MAX_REQUESTS: usize = 4;
/// Reads share a request up to this many rows. One read that is larger still goes whole.
const BATCH_ROWS: usize = 256;
/// How many waiting reads are considered for a request.
const MAX_PLANNED: usize = 512;
/// How long a background read gives way to the app's own.
const GIVE_WAY: Duration = Duration::from_secs(2);

/// One read of the app's. All its rows are answered from one state.
pub struct Want {
    /// Those that must be fetched, and all that the read is for.
    missing: Vec<RowId>,
    all: Arc<[RowId]>,
    latest: bool,
    /// It goes by itself, because a request that it shared was refused.
    alone: bool,
    reply: oneshot::Sender<Result<Option<Vec<View>>>>,
}

struct Foreground<'a>(&'a Shared);

impl Drop for Foreground<'_> {
    fn drop(&mut self) {
        self.0.queues.foreground.send_modify(|waiting| *waiting -= 1);
    }
}

impl Shared {
    /// Fetches `missing`, and returns `all` of the rows as one state, or `None` if more must be fetched for that.
    pub async fn fetch(
        &self,
        missing: Vec<RowId>,
        all: Arc<[RowId]>,
        latest: bool,
    ) -> Result<Option<Vec<View>>> {
        self.queues.foreground.send_modify(|waiting| *waiting += 1);
        let (_foreground, (reply, answer)) = (Foreground(self), oneshot::channel());
        let _ = self.queues.wants.send(Want { missing, all, latest, alone: false, reply });
        answer.await.unwrap_or(Err(Error::Closed))
    }

    /// Reads rows and installs them, then runs `then` in the same step. `None` means ask again.
    pub async fn read_rows<T: Send + 'static>(
        &self,
        ids: Vec<RowId>,
        latest: bool,
        then: impl FnOnce(&mut Replica, Map<RowId, View>) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let (asked, request) = self.worker.call(move |replica| replica.ask(&ids, latest)).await?;
        self.send_read(asked, request, then).await
    }

    /// The rest of [`Self::read_rows`], once the replica has made the request.
    pub async fn send_read<T: Send + 'static>(
        &self,
        asked: Asked,
        request: ReadRequest,
        then: impl FnOnce(&mut Replica, Map<RowId, View>) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let reply: ReadReply = self.post("/v1/read", request).await?;
        self.line_up(&asked.ticket, &reply.basis, applied).await?;
        self.worker
            .call(|replica| replica.receive(asked, reply)?.map(|answers| then(replica, answers)).transpose())
            .await
    }

    /// Fetches rows that nobody is waiting for.
    pub async fn fetch_in_background(&self, ids: Vec<RowId>) -> Result<Vec<Arc<Row>>> {
        let mut foreground = self.queues.foreground.subscribe();
        let _ =
            timeout(GIVE_WAY, async { foreground.wait_for(|waiting| *waiting == 0).await.map(drop) }).await;
        for _ in 0..MAX_ROUNDS {
            let rows = |_: &mut Replica, answers: Map<RowId, View>| {
                Ok(answers.into_values().map(|view| view.row).collect())
            };
            if let Some(rows) = self.read_rows(ids.clone(), false, rows).await? {
                return Ok(rows);
            }
        }
        Err(unsteady())
    }
}

pub async fn keep_fetching(shared: Arc<Shared>, mut wants: mpsc::UnboundedReceiver<Want>) -> Result<()> {
    let (slots, mut waiting) = (Arc::new(Semaphore::new(MAX_REQUESTS)), Vec::new());
    loop {
        let slot = slots.clone().acquire_owned().await.map_err(|_| Error::Closed)?;
        if waiting.is_empty() {
            waiting.push(wants.recv().await.ok_or(Error::Closed)?);
        }
        waiting.extend(std::iter::from_fn(|| wants.try_recv().ok()));
        waiting.retain(|want| !want.reply.is_closed());
        let most = shared.known_schema().map_or(BATCH_ROWS, |schema| schema.limits.rows.min(BATCH_ROWS));
        let (batch, own) = (take_batch(&mut waiting, most), shared.clone());
        super::spawn(&shared, async move {
            serve(&own, batch).await;
            drop(slot);
            Ok(())
        });
    }
}

/// The oldest want, so that none starves, and the others that the hottest rows complete.
fn take_batch(waiting: &mut Vec<Want>, most_rows: usize) -> Vec<Want> {
    let Some(oldest) = waiting.first() else { return Vec::new() };
    let (latest, alone) = (oldest.latest, oldest.alone);
    let can_join =
        |want: &Want| !alone && !want.alone && want.latest == latest && want.missing.len() <= most_rows;
    let mut rows: Set<RowId> = oldest.missing.iter().cloned().collect();
    let others: Vec<Vec<RowId>> = waiting
        .iter()
        .take(MAX_PLANNED)
        .skip(1)
        .filter(|want| can_join(want))
        .map(|want| want.missing.clone())
        .collect();
    let lacking: Set<&RowId> = others.iter().flatten().filter(|id| !rows.contains(id)).collect();
    let lacking: Vec<RowId> = lacking.into_iter().cloned().collect();
    let room = most_rows.saturating_sub(rows.len());
    rows.extend(if lacking.len() <= room { lacking } else { hot_first(&others, &lacking, room) });
    let mut is_oldest = true;
    let goes = |want: &mut Want| {
        std::mem::take(&mut is_oldest) || can_join(want) && want.missing.iter().all(|id| rows.contains(id))
    };
    waiting.extract_if(.., goes).collect()
}

async fn serve(shared: &Shared, mut batch: Vec<Want>) {
    let Some(latest) = batch.first().map(|want| want.latest) else { return };
    let mut listed = Set::default();
    let ids = batch.iter().flat_map(|want| &want.missing).filter(|id| listed.insert(*id)).cloned().collect();
    let reads: Vec<Arc<[RowId]>> = batch.iter().map(|want| want.all.clone()).collect();
    let oldest_entry = shared.signal(|signals| signals.replica.oldest_entry);
    let reading = shared.read_rows(ids, latest, move |replica, answers| {
        let decided = replica.pulse().oldest_entry != oldest_entry;
        Ok(reads.iter().map(|ids| replica.answer(ids, &answers, decided)).collect::<Vec<_>>())
    });
    // A request that nobody waits for any more must not keep its slot on a dead connection.
    let abandoned = async {
        for want in &mut batch {
            want.reply.closed().await;
        }
        tokio::time::sleep(shared.deadline).await;
    };
    let outcome = tokio::select! {
        outcome = reading => outcome,
        () = abandoned => return,
    };
    match outcome {
        Ok(Some(answers)) => {
            batch.into_iter().zip(answers).for_each(|(want, answer)| drop(want.reply.send(answer)))
        }
        Err(Error::Invalid(_) | Error::Denied(_)) if batch.len() > 1 => {
            batch.into_iter().for_each(|want| drop(shared.queues.wants.send(Want { alone: true, ..want })));
        }
        outcome => batch.into_iter().for_each(|want| drop(want.reply.send(outcome.clone().map(|_| None)))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_takes_the_oldest_read_and_those_that_few_rows_complete() {
        let want = |keys: &[i64]| {
            let missing: Vec<RowId> =
                keys.iter().map(|key| RowId { table: "t".into(), key: (*key).into() }).collect();
            Want {
                all: missing.clone().into(),
                missing,
                latest: false,
                alone: false,
                reply: oneshot::channel().0,
            }
        };
        let mut waiting: Vec<Want> = [&[9][..], &[5, 6], &[1, 2], &[1], &[2, 9], &[7, 8]].map(want).into();
        let keys = |wants: &[Want]| {
            wants.iter().map(|want| want.missing[0].key[0].as_i64().unwrap()).collect::<Vec<_>>()
        };
        assert_eq!(keys(&take_batch(&mut waiting, 3)), [9, 1, 1, 2]);
        assert_eq!(keys(&waiting), [5, 7]);
    }
}
