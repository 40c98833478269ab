//! `hotcell watch`.

use futures_util::StreamExt;

use super::device::{Device, Unreachable};
use super::{Result, sql, stop};
use crate::client::Error;

pub async fn run(arguments: sql::Arguments) -> Result {
    let params = arguments.params();
    let watch = async |device: &Device| {
        let mut results =
            Box::pin(device.client.watch(&arguments.sql, params).take_until(stop::requested()?));
        while let Some(result) = results.next().await {
            match result {
                // The replica has yet to learn the tables, and `run` has said why.
                Err(Error::Unavailable(_)) if device.behind.is_some() => {}
                result => sql::print(device, &result?)?,
            }
        }
        Ok(())
    };
    arguments.device.run(Unreachable::KeepTrying, watch).await
}
