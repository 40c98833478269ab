//! The arguments that name a selection.

use clap::Args;

use super::input;
use crate::{Filter, Value};

#[derive(Args)]
#[group(id = "selection")]
pub struct Arguments {
    /// The table's name
    pub table: String,
    /// Only the rows that match, such as "CustomerId = 7"
    #[arg(long = "where", value_name = "FILTER", allow_hyphen_values = true)]
    filter: Option<String>,
    /// A value for each ? in the filter: JSON, or else text
    #[arg(long, value_name = "VALUE", requires = "filter", allow_negative_numbers = true)]
    param: Vec<String>,
}

impl Arguments {
    pub fn filter(&self) -> Filter {
        let params: Vec<Value> = self.param.iter().map(|text| input::value(text)).collect();
        self.filter.as_ref().map_or_else(Filter::all, |text| crate::filter(text, params))
    }
}
