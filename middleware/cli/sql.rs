//! `hotcell sql`.

use clap::Args;

use super::device::{self, Device, Unreachable};
use super::{Result, input, table};
use crate::{Record, Rows, Value};

#[derive(Args)]
pub struct Arguments {
    /// A read-only statement, such as "SELECT * FROM Track"
    pub sql: String,
    /// A value for each ? in the statement: JSON, or else text
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true)]
    param: Vec<String>,
    #[command(flatten)]
    pub device: device::Arguments,
}

impl Arguments {
    pub fn params(&self) -> Vec<Value> {
        self.param.iter().map(|text| input::value(text)).collect()
    }
}

pub async fn run(arguments: Arguments) -> Result {
    let params = arguments.params();
    let query = async |device: &Device| print(device, &device.client.query(&arguments.sql, params).await?);
    arguments.device.run(Unreachable::GoOffline, query).await
}

pub fn print(device: &Device, result: &Rows<Record>) -> Result {
    device.print(result, || {
        let partial =
            if result.complete { "" } else { "; a table is held only in part, so pin it whole to see all" };
        table::render_result(&result.columns, &result.rows, &(device::name(result.freshness) + partial))
    })
}
