//! Draws the steps of the workloads.
//!
//! UNIFORM, HOTCOLD and FEED are the access patterns of Jing, Elmagarmid, Helal and Alonso, "Bit-Sequences:
//! An Adaptive Cache Invalidation Method in Mobile Client/Server Environments".

use std::ops::Range;

use fastrand::Rng;

use super::layout::{ACCOUNTS, ADOPTED, ITEMS, LISTS, ORDERS, PRODUCTS};
use super::program::Program;
use super::{Plan, Workload};
use crate::lab::checker::{Delivery, Item, Stamp};

const HOT_SHARE: f64 = 0.8;
const HOT_ROWS_PER_CLIENT: u32 = 10;
/// The lists in use move on by one this often, so that absent rows are read and inserted all through a run.
const LIST_TURNOVER_US: u64 = 200_000;
const LISTS_IN_USE: u32 = 30;

#[derive(Clone, Debug)]
pub enum Step {
    /// Reads, one after the other, outside any transaction.
    Read(Vec<Item>),
    Transact(Program),
}

pub struct Mix<'a> {
    plan: &'a Plan,
    client: u16,
    random: Rng,
}

impl<'a> Mix<'a> {
    pub fn new(plan: &'a Plan, client: u16, life: u16) -> Mix<'a> {
        Mix { plan, client, random: plan.settings.random(Stamp::new(client, life, 0).0 as u64) }
    }

    pub fn step(&mut self) -> Step {
        let workload = self.workload();
        if workload != Workload::Feed && self.random.f64() >= self.plan.settings.read_share {
            return Step::Transact(self.write_in(workload));
        }
        let items = self.items(workload, false);
        if self.random.bool() {
            Step::Read(items)
        } else {
            Step::Transact(Program::Rows { items, writes: 0 })
        }
    }

    pub fn write(&mut self) -> Program {
        let workload = self.workload();
        self.write_in(workload)
    }

    fn workload(&mut self) -> Workload {
        let workloads = &self.plan.settings.workloads;
        workloads[self.random.usize(..workloads.len())]
    }

    fn write_in(&mut self, workload: Workload) -> Program {
        if workload == Workload::Orders {
            if self.client != Stamp::OUTSIDE_WRITER && self.random.bool() {
                let (product, quantity) = (self.random.u32(..PRODUCTS), self.random.i64(1..10));
                return Program::Deliver(Delivery { product, quantity });
            }
            let (customer, other) = (self.customer(), self.random.u32(..self.plan.customers()));
            return Program::Order {
                customer,
                heir: (other != customer && self.random.bool()).then_some(other),
            };
        }
        let mut items = self.items(workload, true);
        let read_only = |item: &Item| self.plan.layout.adopted(item.0).is_some_and(|table| !table.writable);
        items.sort_by_key(read_only);
        let writable = items.iter().filter(|item| !read_only(item)).count();
        let wanted = if workload == Workload::Bank { 2 } else { items.len().div_ceil(2) };
        Program::Rows { items, writes: wanted.min(writable) }
    }

    /// Distinct items, in the order in which they were drawn.
    fn items(&mut self, workload: Workload, to_write: bool) -> Vec<Item> {
        let mut items = Vec::new();
        for _ in 0..self.plan.settings.size {
            let item = self.item(workload, to_write);
            if !items.contains(&item) {
                items.push(item);
            }
        }
        items
    }

    fn item(&mut self, workload: Workload, to_write: bool) -> Item {
        let plan = self.plan;
        let rows = plan.settings.rows;
        match workload {
            Workload::Bank => Item(ACCOUNTS, self.skewed(plan.accounts())),
            Workload::Append => {
                let oldest = (plan.now_us() / LIST_TURNOVER_US) as u32;
                Item(LISTS, oldest + self.skewed(LISTS_IN_USE))
            }
            Workload::Orders => Item(ORDERS, self.customer()),
            Workload::Hotcold if !to_write => {
                let first = u32::from(self.client) % (rows / HOT_ROWS_PER_CLIENT) * HOT_ROWS_PER_CLIENT;
                Item(ITEMS, self.favouring(first..first + HOT_ROWS_PER_CLIENT))
            }
            Workload::Uniform | Workload::Hotcold => Item(ITEMS, self.random.u32(..rows)),
            Workload::Feed => Item(ITEMS, self.favouring(0..plan.feed_rows())),
            Workload::Tables => {
                let table = self.random.usize(..plan.layout.adopted.len());
                Item(ADOPTED + table as u16, self.skewed(plan.layout.adopted[table].keys.len() as u32))
            }
        }
    }

    /// Mostly the customer whose orders this client has pinned.
    fn customer(&mut self) -> u32 {
        let own = self.client != Stamp::OUTSIDE_WRITER && self.random.f64() < HOT_SHARE;
        if own { self.plan.customer_of(self.client) } else { self.random.u32(..self.plan.customers()) }
    }

    fn favouring(&mut self, hot: Range<u32>) -> u32 {
        if self.random.f64() < HOT_SHARE {
            return self.random.u32(hot);
        }
        let cold = self.random.u32(..self.plan.settings.rows - hot.len() as u32);
        if cold < hot.start { cold } else { cold + hot.len() as u32 }
    }

    /// Number `k` comes up about in proportion to `k` to the power of minus the skew, as in Zipf's law.
    fn skewed(&mut self, count: u32) -> u32 {
        let exponent = 1.0 / (1.0 - self.plan.settings.skew);
        ((self.random.f64().powf(exponent) * f64::from(count)) as u32).min(count - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 10,000 draws by client 3 that fall among `rows`.
    fn share_of(rows: Range<u32>, workload: Workload, to_write: bool, options: &[&str]) -> f64 {
        let plan = Plan::from_options(options);
        let mut mix = Mix::new(&plan, 3, 0);
        let hits = (0..10_000).filter(|_| rows.contains(&mix.item(workload, to_write).1)).count();
        (hits as f64 / 500.0).round() / 20.0
    }

    #[test]
    fn the_patterns_favour_the_rows_of_the_paper() {
        assert_eq!(share_of(0..200, Workload::Uniform, false, &[]), 0.2);
        assert_eq!(share_of(30..40, Workload::Hotcold, false, &[]), 0.8);
        assert_eq!(share_of(0..200, Workload::Hotcold, true, &[]), 0.2);
        assert_eq!(share_of(0..200, Workload::Feed, false, &[]), 0.8);
        assert_eq!(share_of(200..1000, Workload::Feed, true, &[]), 0.2);
    }

    #[test]
    fn skew_runs_from_no_favourite_to_one() {
        assert_eq!(share_of(0..25, Workload::Bank, true, &["--skew=0"]), 0.25);
        assert_eq!(share_of(0..25, Workload::Bank, true, &["--skew=0.5"]), 0.5);
        assert_eq!(share_of(0..1, Workload::Bank, true, &["--skew=1"]), 1.0);
    }
}
