//! Tells the station what it is glad to know but can do without: affiliations that the client no longer
//! needs, and transactions that ended on the device, for the cell's hot set.

use std::sync::Arc;
use std::time::Duration;

use crate::client::shared::Reach;
use crate::client::{Result, Shared};
use crate::schema::message::{HotRequest, ReleaseRequest};

/// News is gathered for this long, so that it shares a request.
const GATHER: Duration = Duration::from_secs(2);

pub async fn keep_telling(shared: Arc<Shared>) -> Result<()> {
    loop {
        shared.wait_until(|signals| signals.reach == Reach::Online && signals.replica.has_news).await?;
        tokio::time::sleep(GATHER).await;
        if let Err(error) = shared.tell_news().await {
            tracing::debug!(%error, "the station was not told of released rows or local transactions");
        }
    }
}

impl Shared {
    pub async fn tell_news(&self) -> Result<()> {
        if self.signal(|signals| signals.reach != Reach::Online || !signals.replica.has_news) {
            return Ok(());
        }
        let (released, transactions) = self.worker.run(|replica| replica.take_news()).await?;
        let limits = self.schema().await?.limits;
        if let Some(mut released) = released {
            while !released.rows.is_empty() || !released.ids.is_empty() {
                let rows = released.rows.split_off(released.rows.len().saturating_sub(limits.rows.max(1)));
                let ids = released.ids.split_off(released.ids.len().saturating_sub(limits.rows.max(1)));
                self.tell(
                    "/v1/release",
                    ReleaseRequest { link: released.link.clone(), rows, ids, ..ReleaseRequest::default() },
                )
                .await?;
            }
        }
        if transactions.is_empty() { Ok(()) } else { self.tell("/v1/hot", HotRequest { transactions }).await }
    }
}
