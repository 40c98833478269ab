//! The workloads' reads and writes, through the SDK.

use super::layout::{Content, Layout, ORDERS, ORDERS_TABLE, Order, STAMP, orders_version, row_version};
use super::program::{Columns, Session};
use crate::lab::checker::{Item, Version};
use crate::{Client, Error, Filter, Freshness, Record, Transaction, Value, filter};

/// The result of a read outside any transaction.
pub struct Seen {
    pub version: Version,
    pub fresh: bool,
    pub pending: bool,
}

pub async fn read(client: &Client, layout: &Layout, item: Item) -> Result<Seen, Error> {
    let (version, freshness, pending) = if item.0 == ORDERS {
        let page = client.select::<Record>(ORDERS_TABLE, orders_of(item.1)).await?;
        (orders_version(page.rows.iter().map(stamp)), page.freshness, page.pending)
    } else {
        let row = client.get::<Record>(layout.name(item.0), layout.key(item)).await?;
        (
            row_version(row.value.map(|record| content(layout, item, &record)).as_ref()),
            row.freshness,
            row.pending,
        )
    };
    Ok(Seen { version, fresh: freshness == Freshness::Fresh, pending })
}

pub fn orders_of(customer: u32) -> Filter {
    filter("customer = ?", [i64::from(customer)])
}

fn stamp(record: &Record) -> i64 {
    record.get(STAMP).and_then(Value::as_i64).unwrap_or(-1)
}

fn content(layout: &Layout, item: Item, record: &Record) -> Content {
    let value = record.get("value").filter(|_| layout.adopted(item.0).is_none());
    Content { stamp: stamp(record), value: value.cloned() }
}

fn record(columns: Columns<'_>) -> Record {
    columns.iter().cloned().collect()
}

pub struct SdkSession<'a> {
    pub transaction: &'a mut Transaction,
    pub layout: &'a Layout,
}

impl Session for SdkSession<'_> {
    type Error = Error;

    async fn get(&mut self, item: Item) -> Result<Option<Content>, Error> {
        let found = self.transaction.get::<Record>(self.layout.name(item.0), self.layout.key(item)).await?;
        Ok(found.map(|record| content(self.layout, item, &record)))
    }

    async fn orders(&mut self, customer: u32) -> Result<Vec<Order>, Error> {
        let page = self.transaction.select::<Record>(ORDERS_TABLE, orders_of(customer)).await?;
        let order = |record: &Record| Order {
            id: record.get("id").cloned().unwrap_or_default(),
            stamp: stamp(record),
        };
        Ok(page.rows.iter().map(order).collect())
    }

    async fn insert(&mut self, table: &str, columns: Columns<'_>) -> Result<Value, Error> {
        Ok(self.transaction.insert(table, record(columns))?.first().cloned().unwrap_or_default())
    }

    async fn update(&mut self, table: u16, key: Vec<Value>, columns: Columns<'_>) -> Result<(), Error> {
        self.transaction.update(self.layout.name(table), key, record(columns))
    }

    async fn add(&mut self, table: &str, id: Value, column: &str, amount: i64) -> Result<(), Error> {
        self.transaction.add(table, id, column, amount)
    }

    async fn delete(&mut self, table: &str, id: Value) -> Result<(), Error> {
        self.transaction.delete(table, id)
    }
}
