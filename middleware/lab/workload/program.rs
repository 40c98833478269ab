//! The transactions of the workloads, written once for the SDK and for plain SQL.

use super::Plan;
use super::layout::{
    ACCOUNTS, Content, LINES_TABLE, LISTS, ORDERS, ORDERS_TABLE, Order, RECEIPTS_TABLE, STAMP, STOCK_TABLE,
    orders_version, row_version,
};
use crate::Value;
use crate::lab::checker::{Attempt, Delivery, Item, Stamp, Version};

const LIST_LENGTH: usize = 16;
const OPEN_ORDERS: usize = 4;

#[derive(Clone, Debug)]
pub enum Program {
    /// Reads the items, and overwrites the first so many.
    Rows {
        items: Vec<Item>,
        writes: usize,
    },
    /// Adds an order. If the customer then has too many, some are deleted, and one may pass to the heir.
    Order {
        customer: u32,
        heir: Option<u32>,
    },
    Deliver(Delivery),
}

pub type Columns<'a> = &'a [(&'a str, Value)];

/// An open transaction.
pub trait Session {
    type Error;

    async fn get(&mut self, item: Item) -> Result<Option<Content>, Self::Error>;
    async fn orders(&mut self, customer: u32) -> Result<Vec<Order>, Self::Error>;
    /// Gives the new row's key.
    async fn insert(&mut self, table: &str, columns: Columns<'_>) -> Result<Value, Self::Error>;
    async fn update(&mut self, table: u16, key: Vec<Value>, columns: Columns<'_>) -> Result<(), Self::Error>;
    async fn add(&mut self, table: &str, id: Value, column: &str, amount: i64) -> Result<(), Self::Error>;
    async fn delete(&mut self, table: &str, id: Value) -> Result<(), Self::Error>;
}

impl Program {
    pub fn writes(&self) -> bool {
        !matches!(self, Program::Rows { writes: 0, .. })
    }

    /// Runs the program, and notes in `attempt` what it read and wrote.
    pub async fn run<S: Session>(
        &self,
        plan: &Plan,
        session: &mut S,
        attempt: &mut Attempt,
    ) -> Result<(), S::Error> {
        match *self {
            Program::Rows { ref items, writes } => rows(plan, session, attempt, items, writes).await?,
            Program::Order { customer, heir } => order(session, attempt, customer, heir).await?,
            Program::Deliver(delivery) => {
                let stamp = (STAMP, Value::from(attempt.stamp.0));
                let receipt = session.insert(RECEIPTS_TABLE, std::slice::from_ref(&stamp)).await?;
                session.insert(LINES_TABLE, &[stamp, ("receipt", receipt)]).await?;
                session.add(STOCK_TABLE, delivery.product.into(), "quantity", delivery.quantity).await?;
                attempt.delivery = Some(delivery);
            }
        }
        attempt.ended_us = plan.now_us();
        Ok(())
    }
}

async fn rows<S: Session>(
    plan: &Plan,
    session: &mut S,
    attempt: &mut Attempt,
    items: &[Item],
    writes: usize,
) -> Result<(), S::Error> {
    let mut contents = Vec::new();
    for &item in items {
        if item.0 == ORDERS {
            read_orders(session, attempt, item.1).await?;
        } else {
            let content = session.get(item).await?;
            attempt.reads.push((item, row_version(content.as_ref())));
            contents.push((item, content));
        }
    }
    for (nth, (item, old)) in contents.into_iter().take(writes).enumerate() {
        let old_value = old.as_ref().and_then(|old| old.value.as_ref());
        let value = match item.0 {
            ACCOUNTS => Some(transferred(old_value, attempt.stamp, nth, writes)),
            LISTS => Some(appended(old_value, attempt.stamp)),
            table if plan.layout.adopted(table).is_some() => None,
            _ => Some(filler(attempt.stamp.0 as u64, plan.settings.row_bytes)),
        };
        let mut columns = vec![(STAMP, attempt.stamp.0.into())];
        columns.extend(value.clone().map(|value| ("value", value)));
        if old.is_none() && item.0 == LISTS {
            columns.push(("id", item.1.into()));
            session.insert(plan.layout.name(LISTS), &columns).await?;
        } else {
            session.update(item.0, plan.layout.key(item), &columns).await?;
        }
        attempt.writes.push((item, row_version(Some(&Content { stamp: attempt.stamp.0, value }))));
    }
    Ok(())
}

/// The first account pays each of the others.
fn transferred(balance: Option<&Value>, stamp: Stamp, nth: usize, accounts: usize) -> Value {
    let (balance, amount) = (balance.and_then(Value::as_i64).unwrap_or_default(), stamp.0 % 10 + 1);
    (if nth == 0 { balance - amount * (accounts as i64 - 1) } else { balance + amount }).into()
}

fn appended(list: Option<&Value>, stamp: Stamp) -> Value {
    let stamp = stamp.to_string();
    let elements: Vec<&str> =
        list.and_then(Value::as_str).unwrap_or_default().split_whitespace().chain([stamp.as_str()]).collect();
    elements[elements.len().saturating_sub(LIST_LENGTH)..].join(" ").into()
}

/// Random letters, which compress no better than real text.
pub fn filler(seed: u64, bytes: u16) -> Value {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..bytes).map(|_| random.lowercase()).collect::<String>().into()
}

/// Two of these on one customer need not touch a common row, so only the selection's validation keeps
/// them apart.
async fn order<S: Session>(
    session: &mut S,
    attempt: &mut Attempt,
    customer: u32,
    mut heir: Option<u32>,
) -> Result<(), S::Error> {
    let stamp = attempt.stamp.0;
    let mut orders = read_orders(session, attempt, customer).await?;
    let excess = orders.len().saturating_sub(OPEN_ORDERS - 1).min(2);
    for _ in 0..excess {
        // Picked by the stamp, so that rivals often pick different ones.
        let Order { id, .. } = orders.swap_remove(stamp as usize % orders.len());
        if let Some(heir) = heir.take() {
            let inherited = read_orders(session, attempt, heir).await?;
            session.update(ORDERS, vec![id], &[(STAMP, stamp.into()), ("customer", heir.into())]).await?;
            attempt.writes.push((Item(ORDERS, heir), version_with(&inherited, stamp)));
        } else {
            session.delete(ORDERS_TABLE, id).await?;
        }
    }
    session.insert(ORDERS_TABLE, &[(STAMP, stamp.into()), ("customer", customer.into())]).await?;
    attempt.writes.push((Item(ORDERS, customer), version_with(&orders, stamp)));
    Ok(())
}

async fn read_orders<S: Session>(
    session: &mut S,
    attempt: &mut Attempt,
    customer: u32,
) -> Result<Vec<Order>, S::Error> {
    let orders = session.orders(customer).await?;
    attempt.reads.push((Item(ORDERS, customer), orders_version(orders.iter().map(|order| order.stamp))));
    Ok(orders)
}

fn version_with(orders: &[Order], stamp: i64) -> Version {
    orders_version(orders.iter().map(|order| order.stamp).chain([stamp]))
}
