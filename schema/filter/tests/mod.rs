mod differential;
mod language;
mod postgres;
mod rules;
mod world;

use std::sync::Arc;

use super::*;
use crate::schema::catalog::CatalogSpec;
use crate::schema::table::tests::table;
use crate::schema::{Catalog, Map, Problem, Row, Value};

type Known = Map<Subquery, ValueSet>;

impl Sets for Known {
    fn get(&self, subquery: &Subquery) -> Option<&ValueSet> {
        Map::get(self, subquery)
    }
}

fn shop() -> Catalog {
    let invoice = [("Id", "INTEGER"), ("CustomerId", "INTEGER"), ("Country", "TEXT"), ("order", "TEXT")];
    let customer = [("Id", "INTEGER"), ("Team", "TEXT")];
    CatalogSpec {
        tables: vec![table("Invoice", &invoice), table("Customer", &customer)],
        ..CatalogSpec::default()
    }
    .into()
}

/// A filter on the shop's invoices.
fn parse(text: &str, params: &[Value]) -> Result<Filter, Problem> {
    let shop = shop();
    Filter::parse(text, params, shop.table("Invoice").unwrap(), &shop)
}

fn filter(text: &str) -> Filter {
    parse(text, &[]).unwrap()
}
