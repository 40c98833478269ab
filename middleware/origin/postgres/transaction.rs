//! One serializable transaction, as the commit algorithm uses it.
//!
//! Statements whose results nobody needs wait for the next one that is needed, and each round trip also reads
//! the rows that are likely to be asked for next. So a commit takes two round trips, and one more per write.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, Fault, Rows, field, flag};
use super::horizon::{self, Horizon};
use super::layout::{Layout, Served};
use super::outcomes::{self, Name, Outcomes};
use super::read::{Cursor, Lookups, filter_problem, take_horizon};
use super::refusal;
use super::sql;
use super::types::Kind;
use crate::origin::MAX_READ_BYTES;
use crate::origin::decision::{self, Assignments, OutcomeKey, Step, Transaction, plain_sum};
use crate::schema::filter::{Filter, NoSets, Verdict};
use crate::schema::query::Query;
use crate::schema::{Code, Column, Key, Map, Problem, Row, RowId, Table, Value, quote};

pub const LOCK_WAIT: &str = "SET LOCAL lock_timeout = '10s';";
/// How many of a table's last columns may be newer than a chain of queued transactions.
const ADDED_COLUMNS: usize = 3;

/// The rows that a commit names by keys that are known beforehand.
#[derive(Default)]
pub struct Footprint {
    pub reads: Vec<RowId>,
    /// One entry per write.
    pub writes: Vec<Option<RowId>>,
}

pub struct Open<'a> {
    connection: &'a Connection,
    layout: &'a Layout,
    filter_time: Duration,
    /// Whether the transaction writes, and so locks what it reads against writers that are not serializable.
    locking: bool,
    queued: String,
    outcomes: Outcomes,
    /// Whether the database has constraints that are checked at the end of a transaction.
    defers: bool,
    /// The commit being decided, and whether another one follows it.
    footprint: &'a Footprint,
    followed: bool,
    /// The rows read since the last write, whose triggers may have changed any of them.
    rows: Map<RowId, Option<Arc<Row>>>,
    /// The rows that this commit has written, until they have been read again.
    written: Vec<RowId>,
    writes: usize,
}

/// What a transaction does before it begins.
pub struct Opening<'a> {
    /// Takes the locks that the transaction will hold, so that its snapshot is later than the wait for them.
    pub locks: String,
    /// Every table that it may read.
    pub tables: Vec<Arc<str>>,
    pub outcomes: &'a [Name],
    pub locking: bool,
    pub grouped: bool,
}

impl<'a> Open<'a> {
    pub async fn begin(
        connection: &'a Connection,
        layout: &'a Layout,
        filter_time: Duration,
        opening: &Opening<'_>,
        footprint: &'a Footprint,
    ) -> Result<Open<'a>, Fault> {
        let Opening { locks, tables, outcomes: names, locking, grouped } = opening;
        let (queued, outcomes, rows, written) = Default::default();
        let (locking, defers, followed, writes) = (*locking, false, false, 0);
        let mut open = Open {
            connection,
            layout,
            filter_time,
            locking,
            queued,
            outcomes,
            defers,
            footprint,
            followed,
            rows,
            written,
            writes,
        };
        let kept = if names.is_empty() {
            "SELECT WHERE false;".into()
        } else {
            Outcomes::lookup(&layout.state, names)
        };
        let deferred = if *grouped {
            "SELECT EXISTS (SELECT FROM pg_trigger WHERE tginitdeferred);"
        } else {
            "SELECT false;"
        };
        // A scan of a small table would take a predicate lock on all of it.
        let access = if locking { "READ WRITE" } else { "READ ONLY" };
        let (lookups, holding) = (open.footprint_lookups(), sql::hold(layout, tables));
        let (mut results, is_whole) = connection
            .run_bounded(
                &format!(
                    "BEGIN; {LOCK_WAIT} {locks} {kept} {deferred} COMMIT; \
             BEGIN ISOLATION LEVEL SERIALIZABLE, {access}; {LOCK_WAIT} SET LOCAL enable_seqscan = off; {holding} {}",
                    lookups.sql
                ),
                MAX_READ_BYTES,
            )
            .await?;
        let rows = lookups.take(&mut results)?;
        // Otherwise the first read asks again, and rejects the commit.
        if is_whole {
            open.rows = rows;
        }
        let mut earlier = results.into_iter().rev().skip(4 + usize::from(!holding.is_empty()));
        open.defers = earlier.next().is_some_and(|rows| rows.iter().any(|row| flag(row, 0)));
        open.outcomes.learn(names, earlier.next().ok_or_else(Fault::garbled)?)?;
        Ok(open)
    }

    /// Comes before each commit.
    pub fn turn_to(&mut self, footprint: &'a Footprint, followed: bool) {
        (self.footprint, self.followed, self.writes) = (footprint, followed, 0);
        self.written.clear();
    }

    /// Returns the horizon after the commit, and whether the commit flushed the WAL.
    pub async fn commit(mut self) -> Result<(Horizon, bool), Fault> {
        let insertion = self.outcomes.insertion(&self.layout.state);
        let flushes = insertion.is_some() || !self.written.is_empty();
        // COMMIT would roll a failed transaction back and report no error, but a SELECT does report one.
        let check = insertion.unwrap_or_else(|| "SELECT;".into());
        let mut results =
            self.run(&format!("{check} COMMIT; SELECT pg_advisory_unlock_all(); {}", horizon::QUERY)).await?;
        Ok((take_horizon(&mut results, self.connection)?, flushes))
    }

    /// As a message of their own: the server may refuse the next one whole, as for a character that its encoding
    /// lacks, and the savepoints would then be another commit's.
    async fn send_queued(&mut self) -> Result<(), Fault> {
        let queued = std::mem::take(&mut self.queued);
        if queued.is_empty() { Ok(()) } else { self.connection.send(&queued).await }
    }

    async fn run(&mut self, sql: &str) -> Result<Vec<Rows>, Fault> {
        self.send_queued().await?;
        self.connection.run(sql).await
    }

    /// Runs statements that give users' rows, and rejects the commit if those are too large.
    async fn run_bounded(
        &mut self,
        sql: &str,
        blame: fn(Fault) -> decision::Fault<Fault>,
    ) -> Step<Vec<Rows>, Fault> {
        self.send_queued().await?;
        let (results, is_whole) = self.connection.run_bounded(sql, MAX_READ_BYTES).await.map_err(blame)?;
        if is_whole {
            Ok(results)
        } else {
            Err(Problem::too_large("bytes of rows that a commit reads at once", MAX_READ_BYTES).into())
        }
    }

    fn lock(&self, clause: &'static str) -> &'static str {
        if self.locking { clause } else { "" }
    }

    fn footprint_lookups(&self) -> Lookups {
        let mut lookups = Lookups::default();
        let written: crate::schema::Set<&RowId> = self.footprint.writes.iter().flatten().collect();
        let only_read = self.footprint.reads.iter().filter(|id| !written.contains(id));
        lookups.add(self.layout, written.iter().copied(), self.lock("FOR NO KEY UPDATE"));
        lookups.add(self.layout, only_read, self.lock("FOR SHARE"));
        lookups
    }

    fn served(&self, table: &Table) -> Step<&'a Arc<Served>, Fault> {
        self.layout.served(table).ok_or_else(|| decision::Fault::Failed(Fault::garbled()))
    }

    /// Runs a write, and reads its row again, as its triggers left it, and the row of the next write.
    /// Returns its key, unless a trigger skipped it.
    async fn write(
        &mut self,
        served: &Served,
        statement: String,
        deletes: Option<&RowId>,
    ) -> Step<Option<Key>, Fault> {
        let table = &served.table;
        let (mut remembered, mut recalled) = (String::new(), Vec::new());
        for (part, index) in table.key_indexes().iter().enumerate() {
            let (name, base) = (quote(&table.key[part]), &served.columns[*index].base_name);
            self.queued += &format!("SET LOCAL hotcell.key_{part} = '';");
            remembered += &format!(", set_config('hotcell.key_{part}', {name}::text, true)");
            recalled
                .push(format!("{name} = nullif(current_setting('hotcell.key_{part}', true), '')::{base}"));
        }
        self.writes += 1;
        let mut next = Lookups::default();
        next.add(
            self.layout,
            self.footprint.writes.get(self.writes).into_iter().flatten(),
            "FOR NO KEY UPDATE",
        );
        let sql = format!(
            "{statement} RETURNING {}{remembered}; SELECT {} FROM {} WHERE {}; {}",
            served.key_list(),
            served.select_list,
            served.source,
            recalled.join(" AND "),
            next.sql
        );
        self.rows.clear();
        let mut results = self
            .run(&sql)
            .await
            .map_err(|fault| refusal::classify(fault, served, &self.connection.server))?;
        self.rows = next.take(&mut results).map_err(decision::Fault::Failed)?;
        let (stored, returned) = (results.pop().unwrap_or_default(), results.pop().unwrap_or_default());
        let Some(returned) = returned.first() else { return Ok(None) };
        let part = |(at, index): (usize, &usize)| served.value(returned, at, *index);
        let key: Key = table.key_indexes().iter().enumerate().map(part).collect::<Result<_, _>>()?;
        let id = table.row_id(&key)?;
        match stored.first() {
            Some(row) => _ = self.rows.insert(id.clone(), Some(Arc::new(served.row(row)?))),
            None => self.rows.extend(deletes.map(|id| (id.clone(), None))),
        }
        self.written.push(id);
        Ok(Some(key))
    }

    fn literals(&self, served: &Served, values: &Assignments) -> Result<Vec<(String, String)>, Problem> {
        let literal = |(index, value): &(usize, Value)| {
            let (table, name) = (&served.table.name, &served.table.columns[*index].name);
            let unfit =
                |what| format!("column {name:?} of table {table:?} cannot hold {what}; change the value");
            let literal = served.columns[*index].kind.literal(value);
            Ok((quote(name), literal.map_err(|what| Problem::new(Code::Constraint, unfit(what)))?))
        };
        values.iter().map(literal).collect()
    }

    fn key_is(&self, served: &Served, key: &[Value]) -> String {
        sql::keys(self.layout, served, std::iter::once(key))
    }
}

impl From<Fault> for decision::Fault<Fault> {
    fn from(fault: Fault) -> decision::Fault<Fault> {
        decision::Fault::Failed(fault)
    }
}

fn blame_filter(fault: Fault) -> decision::Fault<Fault> {
    filter_problem(&fault).map_or_else(|| fault.into(), decision::Fault::Rejected)
}

impl Transaction for Open<'_> {
    type Error = Fault;

    async fn read(&mut self, table: &Arc<Table>, id: &RowId) -> Step<Row, Fault> {
        if !self.rows.contains_key(id) {
            let mut lookups = if self.writes == 0 && self.footprint.is_unread(&self.rows) {
                self.footprint_lookups()
            } else {
                Lookups::default()
            };
            // After the last write, all the written rows are asked for.
            let again = if self.writes >= self.footprint.writes.len() { &self.written[..] } else { &[] };
            lookups.add(self.layout, again.iter().chain([id]), self.lock("FOR SHARE"));
            let mut results = self.run_bounded(&lookups.sql, decision::Fault::Failed).await?;
            self.rows.extend(lookups.take(&mut results)?);
        }
        let found = self.rows.get(id).and_then(Option::as_deref).cloned();
        Ok(found.unwrap_or_else(|| Row::new(table.clone(), id.clone(), None)))
    }

    async fn matches(&mut self, table: &Arc<Table>, id: &RowId, filter: &Filter) -> Step<bool, Fault> {
        let row = self.read(table, id).await?;
        match filter.matches(&row, &NoSets) {
            Verdict::Unsure => {}
            verdict => return Ok(verdict == Verdict::Yes),
        }
        let (served, filter) = (self.served(table)?, sql::filter(self.layout, table, filter)?);
        let sql =
            format!("SELECT FROM {} WHERE {} AND {filter}", served.source, self.key_is(served, &id.key));
        Ok(self.run(&sql).await.map_err(blame_filter)?.pop().is_some_and(|rows| !rows.is_empty()))
    }

    async fn scan(&mut self, query: &Query, visit: &mut (dyn FnMut(Row) + Send)) -> Step<(), Fault> {
        let served = self.served(&query.table)?;
        let lock = if served.lockable { self.lock("FOR SHARE") } else { "" };
        let mut cursor =
            Cursor::new(served, &format!("{} {lock}", sql::query(self.layout, query)?), self.filter_time);
        while !cursor.done {
            let mut results = self.run_bounded(&cursor.fetch(usize::MAX), blame_filter).await?;
            cursor.take(&mut results)?.into_iter().for_each(&mut *visit);
        }
        self.queued += &format!("CLOSE page; SET LOCAL statement_timeout = DEFAULT; {LOCK_WAIT}");
        Ok(())
    }

    async fn insert(&mut self, table: &Arc<Table>, values: &Assignments) -> Step<Option<Key>, Fault> {
        let served = self.served(table)?;
        let (names, literals): (Vec<_>, Vec<_>) = self.literals(served, values)?.into_iter().unzip();
        let values = match names.is_empty() {
            true => "DEFAULT VALUES".into(),
            false => format!("({}) VALUES ({})", names.join(", "), literals.join(", ")),
        };
        self.write(served, format!("INSERT INTO {} {values}", served.sql_name), None).await
    }

    async fn update(&mut self, row: &Row, values: &Assignments) -> Step<Option<Key>, Fault> {
        let served = self.served(&row.table)?;
        let set: Vec<_> =
            self.literals(served, values)?.iter().map(|(name, value)| format!("{name} = {value}")).collect();
        let condition = self.key_is(served, &row.id.key);
        self.write(served, format!("UPDATE {} SET {} WHERE {condition}", served.source, set.join(", ")), None)
            .await
    }

    async fn delete(&mut self, row: &Row) -> Step<bool, Fault> {
        let served = self.served(&row.table)?;
        let statement = format!("DELETE FROM {} WHERE {}", served.source, self.key_is(served, &row.id.key));
        self.write(served, statement, Some(&row.id)).await.map(|key| key.is_some())
    }

    async fn savepoint(&mut self) -> Result<(), Fault> {
        self.queued += "SAVEPOINT member;";
        Ok(())
    }

    async fn release(&mut self) -> Step<(), Fault> {
        if self.defers && self.followed && self.writes > 0 {
            // Rolling the check back restores the constraints' timing for the commits that follow.
            let check = "SAVEPOINT early; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO early; RELEASE early";
            self.run(check).await.map_err(refusal::or_failure)?;
        }
        self.queued += "RELEASE member;";
        Ok(())
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.queued += "ROLLBACK TO member; RELEASE member;";
        self.rows.clear();
        self.written.clear();
        Ok(())
    }

    async fn outcome(&mut self, key: OutcomeKey<'_>) -> Result<Option<Vec<u8>>, Fault> {
        let name = outcomes::name(key);
        if !self.outcomes.known.contains_key(&name) {
            let mut results = self.run(&Outcomes::lookup(&self.layout.state, &[name])).await?;
            self.outcomes.learn(&[name], results.pop().unwrap_or_default())?;
        }
        Ok(self.outcomes.known.get(&name).cloned().flatten())
    }

    async fn record(&mut self, key: OutcomeKey<'_>, outcome: &[u8]) -> Result<(), Fault> {
        self.outcomes.add(outcomes::name(key), outcome);
        Ok(())
    }

    async fn horizon(&mut self) -> Result<Option<u64>, Fault> {
        Ok(self.outcomes.horizon)
    }

    async fn highest_discarded(&mut self, sender: &[u8; 16]) -> Result<Option<i64>, Fault> {
        Ok(self.outcomes.highest_discarded.get(sender).copied())
    }

    /// PostgreSQL adds columns at the end only.
    fn added_columns(&self, table: &Table) -> Vec<String> {
        let names = table.columns.iter().rev().map(|column| column.name.clone());
        names.take_while(|name| !table.key.contains(name)).take(ADDED_COLUMNS).collect()
    }

    /// A `numeric` is held as text, and only PostgreSQL adds to it exactly.
    async fn sum(&mut self, column: &Column, held: &Value, amount: &Value) -> Step<Option<Value>, Fault> {
        if !self.layout.is_numeric(column) || held.is_null() {
            return Ok(plain_sum(held, amount));
        }
        let (Ok(held), Ok(amount)) = (Kind::Numeric.literal(held), Kind::Numeric.literal(amount)) else {
            return Ok(None);
        };
        let results = self.run(&format!("SELECT {held}::numeric + {amount}::numeric")).await;
        let mut results = results.map_err(refusal::or_failure)?;
        let row = results.pop().and_then(|mut rows| rows.pop()).ok_or_else(Fault::garbled)?;
        Ok(Some(Value::Text(field(&row, 0)?)))
    }
}

impl Footprint {
    fn is_unread(&self, rows: &Map<RowId, Option<Arc<Row>>>) -> bool {
        self.reads.iter().chain(self.writes.iter().flatten()).any(|id| !rows.contains_key(id))
    }
}
