//! What a run does to the origin directly: it fills it, writes to it, migrates it and reads it back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::sync::CancellationToken;

use super::database::{Database, Place, SqlSession, integer};
use super::layout::{
    ACCOUNTS, CLOCK_TABLE, Content, ITEMS, LINES_TABLE, LISTS, Layout, ORDERS, ORDERS_TABLE, OWN_TABLES,
    PRODUCTS, RECEIPTS_TABLE, STAMP, STOCK_TABLE, orders_version, row_version,
};
use super::mix::Mix;
use super::program::{Session, filler};
use super::record::Recorder;
use super::{PATIENCE, Plan, Result};
use crate::Value;
use crate::lab::checker::{Attempt, Event, Item, Outcome, Stamp, State};
use crate::schema::quote;

const OPENING_BALANCE: i64 = 1000;
const TICK: Duration = Duration::from_millis(100);
const ORDERS_INDEX: &str = "CREATE INDEX workload_orders_customer ON workload_orders (customer)";

pub async fn fill(database: &Database, plan: &Plan) -> Result<()> {
    let mut session = SqlSession { database, layout: &plan.layout };
    let filling = async || {
        for (name, columns) in OWN_TABLES {
            database.execute(&format!("CREATE TABLE {name} ({columns})")).await?;
        }
        database.execute(ORDERS_INDEX).await?;
        let row = |id: u32, value| [("id", id.into()), (STAMP, 0.into()), ("value", value)];
        for id in 0..plan.accounts() {
            session.insert(plan.layout.name(ACCOUNTS), &row(id, OPENING_BALANCE.into())).await?;
        }
        for id in 0..plan.settings.rows {
            session
                .insert(plan.layout.name(ITEMS), &row(id, filler(id.into(), plan.settings.row_bytes)))
                .await?;
        }
        for id in 0..PRODUCTS {
            session.insert(STOCK_TABLE, &[("id", id.into()), ("quantity", 0.into())]).await?;
        }
        session.insert(CLOCK_TABLE, &[("id", 0.into()), ("at_us", 0.into())]).await.map(drop)
    };
    database.transaction(filling).await
}

/// Only while nobody writes.
pub async fn state(database: &Database, layout: &Layout) -> Result<State> {
    let mut state = State::default();
    for table in [ACCOUNTS, LISTS, ITEMS] {
        for row in
            database.query(&format!("SELECT id, {STAMP}, value FROM {}", layout.name(table)), &[]).await?
        {
            let content = Content { stamp: integer(&row, 1), value: row.get(2).cloned() };
            state.versions.insert(Item(table, integer(&row, 0) as u32), row_version(Some(&content)));
        }
    }
    let mut orders: HashMap<Item, Vec<i64>> = HashMap::new();
    for row in database.query(&format!("SELECT customer, {STAMP} FROM {ORDERS_TABLE}"), &[]).await? {
        orders.entry(Item(ORDERS, integer(&row, 0) as u32)).or_default().push(integer(&row, 1));
    }
    state.versions.extend(orders.into_iter().map(|(item, stamps)| (item, orders_version(stamps))));
    for table in layout.tables() {
        for number in 0..layout.adopted(table).map_or(0, |adopted| adopted.keys.len() as u32) {
            let content = SqlSession { database, layout }.get(Item(table, number)).await?;
            state.versions.insert(Item(table, number), row_version(content.as_ref()));
        }
    }
    // A line that got the wrong key for its receipt makes the receipt count as missing.
    let receipts = format!(
        "SELECT r.{STAMP}, count(*) FROM {LINES_TABLE} l JOIN {RECEIPTS_TABLE} r \
         ON r.id = l.receipt AND r.{STAMP} = l.{STAMP} GROUP BY 1"
    );
    for row in database.query(&receipts, &[]).await? {
        state.receipts.insert(Stamp(integer(&row, 0)), integer(&row, 1) as u32);
    }
    for row in database.query(&format!("SELECT id, quantity FROM {STOCK_TABLE}"), &[]).await? {
        state.stock.insert(integer(&row, 0) as u32, integer(&row, 1));
    }
    Ok(state)
}

/// The outside writer. It also keeps the clock row going, from which clients learn how long a commit takes
/// to reach them.
pub async fn write(place: Place, plan: Arc<Plan>, recorder: Recorder, stop: CancellationToken) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    let mut database = loop {
        match place.connect().await {
            // The first fault may be restarting the origin just now.
            Err(_) if Instant::now() < deadline => tokio::time::sleep(TICK).await,
            connected => break connected?,
        }
    };
    let mut mix = Mix::new(&plan, Stamp::OUTSIDE_WRITER, 0);
    let rate = plan.settings.outside_rate;
    let mut turns =
        tokio::time::interval(Duration::from_secs(1).checked_div(rate).unwrap_or(TICK).max(TICK / 1000));
    turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let (mut count, mut next_tick) = (0, Instant::now());
    while stop.run_until_cancelled(turns.tick()).await.is_some() && !stop.is_cancelled() {
        count += 1;
        let mut result = Ok(());
        if rate > 0 {
            result = write_once(
                &database,
                &plan,
                &mut mix,
                Stamp::new(Stamp::OUTSIDE_WRITER, 0, count),
                &recorder,
            )
            .await;
        }
        if Instant::now() >= next_tick {
            next_tick = Instant::now() + TICK;
            let sql = format!("UPDATE {CLOCK_TABLE} SET at_us = ?");
            let tick = async || database.query(&sql, &[Value::from(plan.now_us() as i64)]).await.map(drop);
            result = result.and(database.transaction(tick).await);
        }
        if let Err(error) = result {
            tracing::debug!(%error, "the outside writer's transaction failed");
            if database.execute("SELECT 1").await.is_err() {
                database = place.connect().await.unwrap_or(database);
            }
        }
    }
    Ok(())
}

async fn write_once(
    database: &Database,
    plan: &Plan,
    mix: &mut Mix<'_>,
    stamp: Stamp,
    recorder: &Recorder,
) -> Result<()> {
    let program = mix.write();
    let work = async || {
        let mut attempt = Attempt::new(stamp, stamp, plan.now_us());
        program.run(plan, &mut SqlSession { database, layout: &plan.layout }, &mut attempt).await?;
        recorder.lock().events.push(Event::Attempt(attempt));
        Ok(())
    };
    database.transaction(work).await?;
    let mut record = recorder.lock();
    record.events.push(Event::Outcome { stamp, outcome: Outcome::Committed, at_us: plan.now_us() });
    record.tally.outside += 1;
    Ok(())
}

/// Adds a column to the table or drops it again; or, in SQLite, rebuilds the table, which drops its triggers.
pub async fn migrate(database: &Database, layout: &Layout, table: u16, rebuild: bool) -> Result<()> {
    let name = quote(layout.name(table));
    if rebuild && table <= ORDERS && matches!(database, Database::Sqlite(_)) {
        let copied = format!("id, {STAMP}, {}", if table == ORDERS { "customer" } else { "value" });
        let statements = [
            format!("CREATE TABLE workload_rebuilt ({})", OWN_TABLES[usize::from(table)].1),
            format!("INSERT INTO workload_rebuilt SELECT {copied} FROM {name}"),
            format!("DROP TABLE {name}"),
            format!("ALTER TABLE workload_rebuilt RENAME TO {name}"),
        ];
        let rebuilding = async || {
            for statement in
                statements.iter().map(String::as_str).chain((table == ORDERS).then_some(ORDERS_INDEX))
            {
                database.execute(statement).await?;
            }
            Ok(())
        };
        return database.transaction(rebuilding).await;
    }
    match database.execute(&format!("ALTER TABLE {name} ADD COLUMN workload_extra BIGINT DEFAULT 7")).await {
        Ok(()) => Ok(()),
        Err(_) => database.execute(&format!("ALTER TABLE {name} DROP COLUMN workload_extra")).await,
    }
}
