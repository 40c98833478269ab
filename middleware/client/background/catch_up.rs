//! Brings pins up to date: a sync and, where tags differ, a comparison, some reads and another sync.

use super::chores::Lasting;
use crate::client::replica::{CatchUp, Finish, PinId};
use crate::client::shared::{MAX_ROUNDS, unsteady};
use crate::client::{Error, Result, Shared};
use crate::schema::message::{CompareReply, ReadReply, ReadRequest, Standing, SyncReply, WantedRow};
use crate::schema::{Position, RowId};

const MEND_ROWS: usize = 1_000;

pub async fn catch_up_pins(shared: &Shared) -> Result<Lasting> {
    for _ in 0..MAX_ROUNDS {
        let catch_up = shared.worker.call(|replica| replica.begin_catch_up()).await?;
        if catch_up.is_empty() {
            return Ok(true);
        }
        let finish = stage_and_finish(shared, catch_up).await;
        if !matches!(finish, Ok(Finish::Done | Finish::Unfollowed)) {
            shared.worker.run(|replica| replica.end_catch_up()).await?;
        }
        match finish? {
            Finish::Again => {}
            finish => return Ok(matches!(finish, Finish::Done)),
        }
    }
    Err(unsteady())
}

async fn stage_and_finish(shared: &Shared, mut catch_up: CatchUp) -> Result<Finish> {
    // Staged rows may be newer than anything that the replica has seen, and the last sync must cover them.
    let mut after = None;
    for _ in 0..MAX_ROUNDS {
        while let Some(index) = catch_up.to_compare() {
            let Some(compared) = compare(shared, catch_up, index, &mut after).await? else {
                return Ok(Finish::Again);
            };
            catch_up = compared;
        }
        let (asked, (ticket, request)) = shared
            .worker
            .call(move |replica| {
                let request = replica.ask_for_pins(&catch_up, after);
                Ok((catch_up, request))
            })
            .await?;
        let newest = request.pins.last().map(|pin| pin.id as PinId);
        let SyncReply { basis, pins, .. } = match (shared.post("/v1/sync", request).await, newest) {
            // Too many pins for the station. The newest gives way, so that the others stay current.
            (Err(error @ Error::Invalid(_)), Some(newest)) => {
                shared.worker.call(move |replica| replica.fail_pin(newest, error, false)).await?;
                return Ok(Finish::Again);
            }
            (reply, _) => reply?,
        };
        shared.line_up(&ticket, &basis, |pulse, event| pulse.received >= event).await?;
        after = Some(basis.position);
        let staging = shared.worker.call(move |replica| {
            let mut catch_up = asked;
            Ok(match replica.stage(&mut catch_up, &ticket, &basis, pins)? {
                false => Ok(Finish::Again),
                true if catch_up.to_compare().is_some() => Err(catch_up),
                true => Ok(replica.finish_catch_up(catch_up, &ticket, &basis)?),
            })
        });
        match staging.await? {
            Ok(finish) => return Ok(finish),
            Err(unfinished) => catch_up = unfinished,
        }
    }
    Err(Error::Unavailable(
        "rows keep leaving a pin faster than it can be compared; it is tried again".into(),
    ))
}

/// `None` means that the tables changed meanwhile.
async fn compare(
    shared: &Shared,
    catch_up: CatchUp,
    index: usize,
    after: &mut Option<Position>,
) -> Result<Option<CatchUp>> {
    let asking = shared.worker.call(move |replica| Ok((replica.ask_to_compare(&catch_up, index)?, catch_up)));
    let ((request, ranges), mut catch_up) = asking.await?;
    let reply: Result<CompareReply> = shared.post("/v1/compare", request).await;
    *after = reply
        .as_ref()
        .ok()
        .map(|reply| reply.position)
        .into_iter()
        .chain(*after)
        .max_by_key(|position| position.seq);
    let comparing = shared
        .worker
        .call(move |replica| Ok((replica.compare(&mut catch_up, index, ranges, reply)?, catch_up)));
    let (lacking, mut catch_up) = comparing.await?;
    let schema = shared.schema().await?;
    for ids in lacking.chunks(MEND_ROWS.min(schema.limits.rows).max(1)) {
        let wanted =
            |id: &RowId| WantedRow { table: id.table.clone(), key: id.key.clone(), tag: None, watch: false };
        let standing = Standing { after: *after, ..Standing::default() };
        let request =
            ReadRequest { rows: ids.iter().map(wanted).collect(), standing, latest: false, turn: false };
        let reply: ReadReply = match shared.post("/v1/read", request).await {
            // The rows are too large for a reply, but a load comes in pages.
            Err(Error::Invalid(_)) => {
                let reloading = shared.worker.run(move |replica| {
                    replica.reload_pin(&mut catch_up, index);
                    catch_up
                });
                return reloading.await.map(Some);
            }
            reply => reply?,
        };
        if reply.basis.schema != schema.version {
            return shared.fetch_tables(Some(reply.basis.schema)).await.map(|()| None);
        }
        *after = Some(reply.basis.position);
        catch_up.mend(index, reply.rows)?;
    }
    Ok(Some(catch_up))
}
