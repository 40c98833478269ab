//! Pins and unpins.

use serde::Serialize;

use super::background::Chore;
use super::replica::{PinId, PinState};
use super::shared::{MAX_ROUNDS, unsteady};
use super::{Client, Error, Filter, Result};

/// How far a pin's load has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Progress {
    /// The pin's table.
    pub table: String,
    /// The rows so far.
    pub rows: u64,
    /// About how many there are.
    pub total: u64,
}

impl Client {
    /// Holds all the rows that match, and keeps them current until they are unpinned, across restarts.
    /// Returns how many there are. If the connection fails first, the pin stays, and its load resumes by itself.
    pub async fn pin(&self, table: &str, filter: Filter) -> Result<u64> {
        self.pin_with_progress(table, filter, drop).await
    }

    /// As [`pin`](Self::pin), and tells `progress` how the load goes.
    pub async fn pin_with_progress(
        &self,
        table: &str,
        filter: Filter,
        mut progress: impl FnMut(Progress) + Send,
    ) -> Result<u64> {
        let shared = &self.shared;
        let name = shared.schema_with(table).await?.catalog.require_table(table)?.name.clone();
        let (spec, began_ms) = (filter.on(table), shared.clock.now_ms());
        let (is_new, id) =
            shared.call(|replica| Ok((replica.find_pin(&spec)?.is_none(), replica.add_pin(spec)?))).await?;
        let mut told = None;
        let mut completing = std::pin::pin!(self.complete(id, is_new, began_ms));
        let rows = loop {
            let news = shared.wait_for(|signals| {
                signals.progress.clone().filter(|now| *now.table == *name && told.as_ref() != Some(now))
            });
            let now = tokio::select! {
                rows = &mut completing => break rows?,
                now = news => now?,
            };
            progress(now.clone());
            told = Some(now);
        };
        progress(Progress { table: name.to_string(), rows, total: rows });
        Ok(rows)
    }

    async fn complete(&self, id: PinId, is_new: bool, began_ms: u64) -> Result<u64> {
        let (shared, mut failure, mut failures) = (&self.shared, None, 0);
        for _ in 0..MAX_ROUNDS {
            match (shared.call(move |replica| Ok(replica.pin_state(id, began_ms))).await?, failure) {
                (PinState::Current, _) | (PinState::Behind, Some(_)) => {
                    return shared.call(move |replica| replica.pin_rows(id)).await;
                }
                (PinState::Failed(problem), _) => {
                    if is_new {
                        shared.call(move |replica| replica.remove_pin(id)).await?;
                    }
                    return Err(problem);
                }
                (_, Some(error)) if failures > 2 || !matches!(error, Error::Unavailable(_)) => {
                    return Err(error);
                }
                _ => {}
            }
            if let Err(offline) = shared.by(shared.deadline(), shared.online(true)).await {
                (failure, failures) = (Some(offline), usize::MAX);
                continue;
            }
            let bringing_up = async {
                shared.have_done(Chore::LoadPins).await?;
                shared.have_done(Chore::CatchUpPins).await
            };
            failure = bringing_up.await.err();
            failures += usize::from(failure.is_some());
        }
        Err(unsteady())
    }

    /// Ends a pin, and removes the rows that only it held. False if there was no such pin.
    pub async fn unpin(&self, table: &str, filter: Filter) -> Result<bool> {
        if self.shared.known_schema().is_none() {
            return Ok(false);
        }
        let mut spec = filter.on(table);
        self.shared
            .call(move |replica| {
                replica.swap_in_real_keys(spec.params.iter_mut())?;
                Ok(replica.find_pin(&spec)?.map(|id| replica.remove_pin(id)).transpose()?.is_some())
            })
            .await
    }
}
