//! Reads and selections, each from one snapshot.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::{Connection, Fault, Rows, field};
use super::horizon::{self, Horizon};
use super::layout::{Layout, Served};
use super::refusal::UNTRANSLATABLE;
use super::{Shared, sql};
use crate::origin::{MAX_READ_BYTES, OriginError, Snapshot, Wanted, too_much_to_read};
use crate::schema::query::Query;
use crate::schema::{Code, Map, Problem, Row, RowId, Value};

const SNAPSHOT: &str = "TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY";
/// A cursor's first page is small, since nothing is known of the rows' size.
const FIRST_PAGE_ROWS: usize = 128;
const PAGE_BYTES: usize = 4 << 20;
/// Past this, a count is the planner's estimate.
const EXACT_COUNT: usize = 100_000;

type Found = Map<RowId, Option<Arc<Row>>>;

/// Selects rows by key from any number of tables, in one round trip.
#[derive(Default)]
pub struct Lookups {
    pub sql: String,
    tables: Vec<Arc<Served>>,
    ids: Vec<RowId>,
}

impl Lookups {
    /// Adds a statement per table. `lock` follows each one whose rows the role may lock.
    pub fn add<'a>(&mut self, layout: &Layout, ids: impl Iterator<Item = &'a RowId>, lock: &str) {
        let mut by_table: std::collections::BTreeMap<&str, Vec<&[Value]>> = Default::default();
        for id in ids {
            by_table.entry(&id.table).or_default().push(&id.key);
            self.ids.push(id.clone());
        }
        for (served, keys) in
            by_table.into_iter().filter_map(|(name, keys)| Some((layout.named(name)?, keys)))
        {
            let lock = if served.lockable { lock } else { "" };
            self.sql += &format!("{} {lock};", sql::lookup(layout, served, keys.into_iter()));
            self.tables.push(served.clone());
        }
    }

    /// Takes its statements' results off the end of `results`. A row that PostgreSQL found under another
    /// spelling of its key goes by its own, since that is the one that the feed will name.
    pub fn take(self, results: &mut Vec<Rows>) -> Result<Found, Fault> {
        let mut found: Map<_, _> = self.ids.into_iter().map(|id| (id, None)).collect();
        let own = results.split_off(results.len().checked_sub(self.tables.len()).ok_or_else(Fault::garbled)?);
        for (served, rows) in self.tables.iter().zip(own) {
            for row in rows {
                let row = served.row(&row)?;
                found.insert(row.id.clone(), Some(Arc::new(row)));
            }
        }
        Ok(found)
    }
}

/// A query's rows, a page at a time, within the time that a filter may take.
pub struct Cursor<'a> {
    served: &'a Served,
    declaration: Option<String>,
    deadline: Instant,
    /// How long a page may wait for a lock, where that is less than usual.
    pub lock_wait: Option<Duration>,
    /// How many rows the last page was asked for.
    asked: usize,
    pub rows: usize,
    pub bytes: usize,
    pub done: bool,
}

impl<'a> Cursor<'a> {
    pub fn new(served: &'a Served, from: &str, time: Duration) -> Cursor<'a> {
        let declaration =
            Some(format!("DECLARE page NO SCROLL CURSOR FOR SELECT {} {from};", served.select_list));
        Cursor {
            served,
            declaration,
            deadline: Instant::now() + time,
            lock_wait: None,
            asked: 0,
            rows: 0,
            bytes: 0,
            done: false,
        }
    }

    /// The statements for about `bytes` more, with the FETCH last.
    pub fn fetch(&mut self, bytes: usize) -> String {
        self.asked = self
            .bytes
            .checked_div(self.rows)
            .map_or(FIRST_PAGE_ROWS, |each| bytes.min(PAGE_BYTES) / each + 1);
        let mut limits = time_limits(self.deadline.saturating_duration_since(Instant::now()));
        limits.extend(self.lock_wait.map(|wait| format!("SET LOCAL lock_timeout = {};", wait.as_millis())));
        format!("{limits} {} FETCH {} FROM page;", self.declaration.take().unwrap_or_default(), self.asked)
    }

    pub fn take(&mut self, results: &mut Vec<Rows>) -> Result<Vec<Row>, Fault> {
        let fetched = results.pop().ok_or_else(Fault::garbled)?;
        let page: Vec<Row> = fetched.iter().map(|row| self.served.row(row)).collect::<Result<_, _>>()?;
        self.rows += page.len();
        self.bytes += page.iter().map(Row::bytes).sum::<usize>();
        self.done = page.len() < self.asked;
        Ok(page)
    }
}

/// Waiting for a lock gives up first, so that it is not taken for a slow filter.
pub fn time_limits(time: Duration) -> String {
    let ms = time.as_millis().clamp(2, i32::MAX as u128);
    format!("SET LOCAL statement_timeout = {ms}; SET LOCAL lock_timeout = {};", ms / 2)
}

pub fn ran_too_long() -> Problem {
    Problem::new(Code::TooSlow, "the filter ran too long at the origin; narrow it, or add an index")
}

/// The problem with a filter that PostgreSQL refused, if the filter is at fault.
pub fn filter_problem(fault: &Fault) -> Option<Problem> {
    let Fault::Database(error) = fault else { return None };
    match fault.code() {
        "57014" => Some(ran_too_long()),
        code if ["22", "0A", "54", "42883", "42804", "42725", "42P22", "42601"]
            .iter()
            .any(|class| code.starts_with(class)) =>
        {
            let detail =
                format!("PostgreSQL cannot run the filter or the order ({}); correct it", error.message());
            Some(Problem::new(Code::BadFilter, detail))
        }
        _ => None,
    }
}

fn selection_error(fault: Fault) -> OriginError {
    filter_problem(&fault).map_or_else(|| fault.into(), OriginError::Refused)
}

/// Takes the horizon that ends `results`.
pub fn take_horizon(results: &mut Vec<Rows>, connection: &Connection) -> Result<Horizon, Fault> {
    let row = results.pop().and_then(|mut rows| rows.pop()).ok_or_else(Fault::garbled)?;
    Horizon::parse(&row, &connection.server)
}

impl Shared {
    pub async fn read(&self, wanted: Vec<Wanted>) -> Result<Snapshot, OriginError> {
        let layout = self.layout.read().clone();
        if wanted.iter().any(|wanted| layout.served(&wanted.table).is_none()) {
            return Err(OriginError::SchemaMoved);
        }
        let ids: Vec<&RowId> = wanted.iter().map(|wanted| &wanted.id).collect();
        let reading = self.readers.with(async |connection| match look_up(connection, &layout, &ids).await {
            Err(fault) if fault.code() == UNTRANSLATABLE => {
                look_up(connection, &layout, &translatable(connection, &ids).await?).await
            }
            found => found,
        });
        let (found, horizon) = reading.await?.ok_or_else(too_much_to_read)?;
        let position = self.demand.cover(&horizon);
        let row = |Wanted { table, id, .. }| {
            found.get(&id).cloned().flatten().unwrap_or_else(|| Arc::new(Row::new(table, id, None)))
        };
        Ok(Snapshot { position, rows: wanted.into_iter().map(row).collect() })
    }

    pub async fn select(&self, query: Query, max_bytes: usize) -> Result<Snapshot, OriginError> {
        let layout = self.layout.read().clone();
        let (served, from) = plan(&layout, &query)?;
        let holding = time_limits(self.options.filter_time) + &sql::hold(&layout, &sql::tables(&query));
        let selected = self.readers.with(async |connection| {
            let cursor = Cursor::new(served, &from, self.options.filter_time);
            let pages = pages(connection, &holding, cursor, max_bytes).await;
            connection.send("ROLLBACK").await?;
            pages
        });
        let (rows, horizon) = selected.await.map_err(selection_error)?;
        Ok(Snapshot { position: self.demand.cover(&horizon), rows })
    }

    pub async fn count(&self, query: Query) -> Result<u64, OriginError> {
        let layout = self.layout.read().clone();
        let (_, from) = plan(&layout, &Query { order: Vec::new(), after: None, limit: None, ..query })?;
        let limits = time_limits(self.options.filter_time);
        let counted = self.readers.with(async |connection| {
            let exact = format!("{limits} SELECT count(*) FROM (SELECT {from} LIMIT {EXACT_COUNT}) matching");
            let count: u64 = field(&connection.row(&exact).await?, 0)?;
            if count < EXACT_COUNT as u64 {
                return Ok(count);
            }
            let plan: serde_json::Value =
                field(&connection.row(&format!("EXPLAIN (FORMAT JSON) SELECT {from}")).await?, 0)?;
            Ok(count.max(plan[0]["Plan"]["Plan Rows"].as_u64().unwrap_or_default()))
        });
        counted.await.map_err(selection_error)
    }
}

/// A query's table and its SQL, unless any table that it names has changed.
fn plan<'a>(layout: &'a Layout, query: &Query) -> Result<(&'a Served, String), OriginError> {
    let whole = query.filter.tables().iter().all(|name| layout.named(name).is_some());
    let served = layout.served(&query.table).filter(|_| whole).ok_or(OriginError::SchemaMoved)?;
    Ok((served, sql::query(layout, query)?))
}

/// `None` if the rows are too large.
async fn look_up(
    connection: &Connection,
    layout: &Layout,
    ids: &[&RowId],
) -> Result<Option<(Found, Horizon)>, Fault> {
    let mut lookups = Lookups::default();
    lookups.add(layout, ids.iter().copied(), "");
    let holding = sql::hold(layout, ids.iter().map(|id| &id.table));
    let sql = format!("SET {SNAPSHOT}; {holding} {} {}", lookups.sql, horizon::QUERY);
    let (mut results, is_whole) = connection.run_bounded(&sql, MAX_READ_BYTES).await?;
    let horizon = take_horizon(&mut results, connection)?;
    Ok(if is_whole { Some((lookups.take(&mut results)?, horizon)) } else { None })
}

/// Leaves out the keys that the database's encoding cannot spell, since no row has one.
async fn translatable<'a>(connection: &Connection, ids: &[&'a RowId]) -> Result<Vec<&'a RowId>, Fault> {
    let mut kept = Vec::new();
    for id in ids {
        let texts = id.key.iter().filter_map(Value::as_str);
        let unusual: String = texts.flat_map(str::chars).filter(|character| !character.is_ascii()).collect();
        let tried = if unusual.is_empty() {
            Ok(Vec::new())
        } else {
            connection.run(&format!("SELECT '{unusual}'")).await
        };
        match tried {
            Err(fault) if fault.code() == UNTRANSLATABLE => {}
            tried => kept.push(tried.map(|_| *id)?),
        }
    }
    Ok(kept)
}

async fn pages(
    connection: &Connection,
    holding: &str,
    mut cursor: Cursor<'_>,
    max_bytes: usize,
) -> Result<(Vec<Arc<Row>>, Horizon), Fault> {
    let first = format!("START {SNAPSHOT}; {holding} {} {}", cursor.fetch(max_bytes), horizon::QUERY);
    let (mut results, mut is_whole) = connection.run_bounded(&first, max_bytes).await?;
    let horizon = take_horizon(&mut results, connection)?;
    let (mut rows, mut bytes) = (Vec::new(), 0);
    loop {
        for row in cursor.take(&mut results)? {
            bytes += row.bytes();
            rows.push(Arc::new(row));
            if bytes >= max_bytes {
                return Ok((rows, horizon));
            }
        }
        if !is_whole {
            return Err(Fault::Lost("the rows are far larger as text than as values".into()));
        } else if cursor.done {
            return Ok((rows, horizon));
        }
        (results, is_whole) = connection.run_bounded(&cursor.fetch(max_bytes - bytes), max_bytes).await?;
    }
}
