//! Streams in the pins that are not loaded yet, one at a time.

use super::chores::Lasting;
use crate::client::http::{Request, not_a_station, sized};
use crate::client::replica::Loading;
use crate::client::shared::{MAX_ROUNDS, unsteady};
use crate::client::{Error, Progress, Result, Shared};
use crate::schema::message::{LoadFrame, LoadRequest};

pub async fn load_pins(shared: &Shared) -> Result<Lasting> {
    let mut last = (0, 0);
    while let Some((loading, request)) = shared.worker.run(|replica| replica.next_load()).await? {
        last = (loading.pin, if last.0 == loading.pin { last.1 + 1 } else { 0 });
        if last.1 == MAX_ROUNDS {
            return Err(unsteady());
        }
        let loaded = load(shared, loading, request).await;
        shared.signals.send_if_modified(|signals| signals.progress.take().is_some());
        match loaded {
            Err(error @ (Error::Invalid(_) | Error::Denied(_))) => {
                shared.worker.call(move |replica| replica.fail_pin(loading.pin, error, false)).await?;
            }
            loaded => loaded?,
        }
    }
    Ok(true)
}

/// Whether `bytes` has a whole frame at its start: a kind, four bytes of length, and that many more.
fn frame_length(bytes: &[u8]) -> Result<Option<usize>> {
    let Some(header @ [_, length @ ..]) = bytes.first_chunk::<5>() else { return Ok(None) };
    let length = header.len() + u32::from_le_bytes(*length) as usize;
    if length > header.len() {
        LoadFrame::decode(header).map_err(|_| not_a_station())?;
    }
    Ok((bytes.len() >= length).then_some(length))
}

/// Returns early, with the pin still due, if the replica has no use for the rest.
async fn load(shared: &Shared, mut loading: Loading, request: LoadRequest) -> Result<()> {
    let mut incoming = shared.send(Request::post("/v1/load", &request)?).await?.accepted().await?;
    let (mut buffer, mut total) = (Vec::new(), None);
    let report = |rows: u64, total: u64| {
        let progress = Progress { table: request.selection.table.clone(), rows, total: total.max(rows) };
        shared.signals.send_modify(|signals| signals.progress = Some(progress));
    };
    // One page is being stored while the next arrives and is unpacked.
    let mut storing = None;
    loop {
        let Some(length) = frame_length(&buffer)? else {
            let cut_short =
                || Error::Unavailable("the pin's load was cut short; it resumes by itself".into());
            buffer.extend_from_slice(&incoming.chunk(shared.patience() * 4).await?.ok_or_else(cut_short)?);
            continue;
        };
        let rest = buffer.split_off(length);
        let frame = std::mem::replace(&mut buffer, rest);
        let decode = move || LoadFrame::decode(&frame).ok().flatten().ok_or_else(not_a_station);
        let (frame, _) = sized(length * 4, decode).await?;
        if let Some(stored) = storing.take() {
            let Some(rows) = stored.await? else { return Ok(()) };
            report(rows, total.unwrap_or(0));
        }
        match frame {
            LoadFrame::Start(start) => {
                shared.fetch_tables(Some(start.schema)).await?;
                total = Some(start.rows);
                let Some((begun, rows)) =
                    shared.worker.call(move |replica| replica.begin_load(loading, &start)).await?
                else {
                    return Ok(());
                };
                loading = begun;
                report(rows, total.unwrap_or(0));
            }
            LoadFrame::Failed(problem) => return Err(problem.into()),
            _ if total.is_none() => return Err(not_a_station()),
            LoadFrame::Page(page) => {
                storing = Some(shared.worker.call(move |replica| replica.load_page(loading, &page)))
            }
            LoadFrame::End => {
                // Reading to the very end frees the connection for the next request.
                let _ = incoming.chunk(shared.patience()).await;
                return shared.worker.call(move |replica| replica.end_load(loading)).await;
            }
        }
    }
}
