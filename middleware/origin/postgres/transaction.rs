//! One serializable transaction, as the commit algorithm uses it.
//!
//! Statements whose results nobody needs wait for the next one that is needed, and each round trip also reads
//! the rows that are likely to be asked for next. So a commit takes two round trips, and one more per write.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::{Connection, Fault, Rows, field, flag};
use super::deadline::{Deadline, LOCK_WAIT};
use super::footprint::Footprint;
use super::frozen_rule::{self, FrozenRule};
use super::horizon::{self, Horizon};
use super::layout::{Layout, Served};
use super::outcomes::Outcomes;
use super::read::{Cursor, Lookups, filter_problem, ran_too_long, take_horizon};
use super::refusal;
use super::sql;
use super::types::Kind;
use super::{Shared, deletions, mark};
use crate::origin::MAX_READ_BYTES;
use crate::origin::decision::{self, Assignments, Claim, Fate, OutcomeKey, Step, Transaction, plain_sum};
use crate::schema::filter::{Filter, NoSets, Verdict};
use crate::schema::query::Query;
use crate::schema::{Code, Column, Key, Map, Position, Problem, Row, RowId, Table, Value, quote};

/// How many of a table's last columns may be newer than a chain of queued transactions.
const ADDED_COLUMNS: usize = 3;

pub struct Open<'a> {
    shared: &'a Shared,
    connection: &'a Connection,
    layout: &'a Layout,
    /// Set if the transaction writes, and so locks what it reads against writers that are not serializable.
    deadline: Option<Deadline>,
    /// When this commit's selections must have ended.
    filters_end: Instant,
    queued: String,
    outcomes: Outcomes,
    /// Whether the database has constraints that are checked at the end of a transaction.
    defers: bool,
    /// The commit being decided, and whether another one follows it.
    footprint: &'a Footprint,
    followed: bool,
    /// The rows read since the last write, whose triggers may have changed any of them.
    rows: Map<RowId, Option<Arc<Row>>>,
    /// Whether such a row matches, by table and rule.
    verdicts: Map<(Arc<str>, Filter), Map<RowId, bool>>,
    /// The rows that were read without a lock, as they were before this commit.
    glanced: Map<RowId, Option<Arc<Row>>>,
    /// The rows that this commit has written, until they have been read again.
    written: Vec<RowId>,
    writes: usize,
    /// The rule for the next write, and what must go with that write.
    frozen: Option<FrozenRule>,
    before_write: String,
}

/// What a transaction does before it begins.
pub struct Opening<'a> {
    /// Takes the locks that the transaction will hold, so that its snapshot is later than the wait for them.
    pub locks: String,
    /// Every table that it may read.
    pub tables: Vec<Arc<str>>,
    pub outcomes: &'a [OutcomeKey],
    pub locking: bool,
    pub grouped: bool,
}

impl<'a> Open<'a> {
    pub async fn begin(
        shared: &'a Shared,
        connection: &'a Connection,
        layout: &'a Layout,
        opening: &Opening<'_>,
        footprint: &'a Footprint,
    ) -> Result<Open<'a>, Fault> {
        let Opening { locks, tables, outcomes: names, locking, grouped } = opening;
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
        let access = if *locking { "READ WRITE" } else { "READ ONLY" };
        let (waiting, holding) = (lock_wait(), sql::hold(layout, tables));
        // A scan of a small table would take a predicate lock on all of it.
        let beginning = format!(
            "BEGIN; {waiting} {locks} {kept} {deferred} COMMIT; \
             BEGIN ISOLATION LEVEL SERIALIZABLE, {access}; {waiting} SET LOCAL enable_seqscan = off; {holding}"
        );
        let mut lookups = footprint.lookups(layout, *locking);
        lookups.add(layout, footprint.only_held(), "");
        let limits = if *locking { Deadline::first_settings(shared.lock_time) } else { "SELECT;".into() };
        let looking_up = format!("{limits} {}", lookups.sql);
        // Two messages in one round trip. The first one's reply tells when the second begins to lock rows.
        let (begun, looked_up) = tokio::join!(
            biased;
            async { connection.run(&beginning).await.map(|results| (results, Instant::now())) },
            connection.run_bounded(&looking_up, MAX_READ_BYTES)
        );
        let ((begun, locked_at), (mut results, is_whole)) = (begun?, looked_up?);
        let rows = lookups.take(&mut results)?;
        let mut earlier = begun.into_iter().rev().skip(4 + usize::from(!holding.is_empty()));
        let defers = earlier.next().is_some_and(|rows| rows.iter().any(|row| flag(row, 0)));
        let mut outcomes = Outcomes::default();
        outcomes.learn(names, earlier.next().ok_or_else(Fault::garbled)?)?;
        // Otherwise the first read asks again, and rejects the commit.
        let mut rows = if is_whole { rows } else { Map::default() };
        let glanced = footprint.only_held().filter_map(|id| rows.remove_entry(id)).collect();
        Ok(Open {
            shared,
            connection,
            layout,
            deadline: locking.then(|| Deadline::new(shared.lock_time, locked_at)),
            filters_end: locked_at,
            queued: String::new(),
            outcomes,
            defers,
            footprint,
            followed: false,
            rows,
            verdicts: Map::default(),
            glanced,
            written: Vec::new(),
            writes: 0,
            frozen: None,
            before_write: String::new(),
        })
    }

    /// Comes before each commit, whose selections share `filter_time`.
    pub fn turn_to(&mut self, footprint: &'a Footprint, followed: bool, filter_time: Duration) {
        if !std::ptr::eq(footprint, self.footprint) {
            self.deadline.iter_mut().for_each(Deadline::shorten);
            self.glanced.clear();
        }
        (self.footprint, self.followed, self.writes) = (footprint, followed, 0);
        self.filters_end = Instant::now() + filter_time;
        self.written.clear();
    }

    /// Whether another commit may join those decided so far.
    pub fn takes_more(&self) -> bool {
        self.deadline.as_ref().map_or_else(|| Instant::now() < self.filters_end, Deadline::takes_more)
    }

    /// Returns the horizon after the commit, and whether the commit flushed the WAL.
    pub async fn commit(mut self) -> Result<(Horizon, bool), Fault> {
        let insertion = self.outcomes.insertion(&self.layout.state);
        let flushes = insertion.is_some() || !self.written.is_empty();
        // COMMIT would run deferred triggers with no time limit, and roll a failed transaction back with no error.
        let (insertion, end) = (insertion.unwrap_or_default(), "SET CONSTRAINTS ALL IMMEDIATE; COMMIT");
        let mut results = self
            .run(&format!("{insertion} {end}; SELECT pg_advisory_unlock_all(); {}", horizon::QUERY))
            .await?;
        Ok((take_horizon(&mut results, self.connection)?, flushes))
    }

    /// As a message of their own: the server may refuse the next one whole, as for a character that its encoding
    /// lacks, and the savepoints would then be another commit's.
    async fn send_queued(&mut self) -> Result<(), Fault> {
        let mut queued = std::mem::take(&mut self.queued);
        queued.extend(self.deadline.as_mut().and_then(Deadline::due_settings));
        if queued.is_empty() { Ok(()) } else { self.connection.send(&queued).await }
    }

    async fn run(&mut self, sql: &str) -> Result<Vec<Rows>, Fault> {
        self.send_queued().await?;
        self.connection.run(sql).await
    }

    /// Whether each of these rows matches.
    async fn judge(
        &mut self,
        table: &Table,
        ids: Vec<RowId>,
        filter: &Filter,
    ) -> Step<Map<RowId, bool>, Fault> {
        let (served, condition) = (self.served(table)?, sql::filter(self.layout, table, filter)?);
        let keys = sql::keys(self.layout, served, ids.iter().map(|id| &*id.key));
        let sql = format!("SELECT {} FROM {} WHERE {keys} AND {condition}", served.key_list(), served.source);
        let mut verdicts: Map<RowId, bool> = ids.into_iter().map(|id| (id, false)).collect();
        for found in &self.run(&sql).await.map_err(blame_filter)?.pop().unwrap_or_default() {
            verdicts.insert(table.row_id(&served.key(found)?)?, true);
        }
        Ok(verdicts)
    }

    fn forget_rows(&mut self) {
        (self.rows, self.verdicts) = Default::default();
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
        if self.deadline.is_some() { clause } else { "" }
    }

    /// Reads the rows that are not at hand, and locks none: a row that is only referred to stays free to change.
    async fn glance_at(&mut self, claims: &[Claim<'_>]) -> Step<(), Fault> {
        let ids = claims.iter().map(|claim| &claim.id);
        let mut lookups = Lookups::default();
        lookups.add(self.layout, ids.filter(|id| self.at_hand(id).is_none()), "");
        if !lookups.sql.is_empty() {
            let mut results = self.run_bounded(&lookups.sql, decision::Fault::Failed).await?;
            self.glanced.extend(lookups.take(&mut results)?);
        }
        Ok(())
    }

    fn at_hand(&self, id: &RowId) -> Option<&Option<Arc<Row>>> {
        self.rows.get(id).or_else(|| self.glanced.get(id))
    }

    /// Asks once the feed has recorded all that this transaction sees, which itself sees no later record.
    async fn recorded_fates(&mut self, seen: Position, claims: &[&Claim<'_>]) -> Result<Vec<Fate>, Fault> {
        let horizon = take_horizon(&mut self.run(horizon::QUERY).await?, self.connection)?;
        let is_foreign = !mark::share_timeline(seen.mark, horizon.end.mark) || seen.seq > horizon.end.seq;
        let (shared, layout) = (self.shared, self.layout);
        let asking = async {
            shared.deletions.recorded_up_to(shared.demand.cover(&horizon).seq).await;
            shared
                .readers
                .with(async |connection| deletions::fates(connection, layout, claims, is_foreign).await)
                .await
        };
        let patience = self.deadline.as_ref().map_or(LOCK_WAIT, |deadline| deadline.remaining() / 2);
        let behind = |_| Fault::Lost("the feed of changes is behind; the commit can be sent again".into());
        tokio::time::timeout(patience, asking).await.map_err(behind)?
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
            "{} {statement} RETURNING {}{remembered}; SELECT {} FROM {} WHERE {}; {}",
            std::mem::take(&mut self.before_write),
            served.key_list(),
            served.select_list,
            served.source,
            recalled.join(" AND "),
            next.sql
        );
        self.forget_rows();
        let mut results = self
            .run(&sql)
            .await
            .map_err(|fault| refusal::classify(fault, served, &self.connection.server))?;
        self.rows = next.take(&mut results).map_err(decision::Fault::Failed)?;
        let (stored, returned) = (results.pop().unwrap_or_default(), results.pop().unwrap_or_default());
        let Some(returned) = returned.first() else { return Ok(None) };
        let key = served.key(returned)?;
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

fn lock_wait() -> String {
    format!("SET LOCAL lock_timeout = {};", LOCK_WAIT.as_millis())
}

fn blame_filter(fault: Fault) -> decision::Fault<Fault> {
    filter_problem(&fault).map_or_else(|| fault.into(), decision::Fault::Rejected)
}

impl Transaction for Open<'_> {
    type Error = Fault;

    async fn read(&mut self, table: &Arc<Table>, id: &RowId) -> Step<Row, Fault> {
        if !self.rows.contains_key(id) {
            let mut lookups = if self.writes == 0 && self.footprint.is_unread(&self.rows) {
                self.footprint.lookups(self.layout, self.deadline.is_some())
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

    async fn matches(&mut self, row: &Row, filter: &Filter) -> Step<bool, Fault> {
        match filter.matches(row, &NoSets) {
            Verdict::Unsure => {}
            verdict => return Ok(verdict == Verdict::Yes),
        }
        let question = (row.id.table.clone(), filter.clone());
        let known = self.verdicts.get(&question);
        if let Some(matches) = known.and_then(|known| known.get(&row.id)) {
            return Ok(*matches);
        }
        // The other rows at hand are likely to be tested next, so the first test takes them along.
        let others = known.is_none().then(|| self.rows.keys()).into_iter().flatten();
        let ids = others.filter(|id| id.table == row.id.table).chain([&row.id]).cloned().collect();
        let verdicts = self.judge(&row.table, ids, filter).await?;
        let matches = verdicts.get(&row.id) == Some(&true);
        self.verdicts.entry(question).or_default().extend(verdicts);
        Ok(matches)
    }

    async fn freeze(&mut self, table: &Arc<Table>, rule: &Filter) -> Step<(), Fault> {
        let (frozen, declaration) = FrozenRule::new(self.layout, self.served(table)?, rule)?;
        (self.frozen, self.before_write) = (Some(frozen), declaration);
        Ok(())
    }

    async fn matches_frozen(&mut self, row: &Row, rule: &Filter) -> Step<bool, Fault> {
        let (served, frozen) = (self.served(&row.table)?, self.frozen.take().ok_or_else(Fault::garbled)?);
        let matches = match rule.matches(row, &NoSets) {
            Verdict::Unsure => {
                let test = frozen.test(served, &self.key_is(served, &row.id.key));
                self.run(&test).await.map_err(blame_filter)?.pop().is_some_and(|rows| !rows.is_empty())
            }
            verdict => verdict == Verdict::Yes,
        };
        self.queued += frozen_rule::CLOSE;
        Ok(matches)
    }

    async fn fates(&mut self, seen: Position, claims: &[Claim<'_>]) -> Step<Vec<Fate>, Fault> {
        self.glance_at(claims).await?;
        let has_changed = |claim: &Claim<'_>| {
            self.at_hand(&claim.id).and_then(Option::as_deref).is_some_and(|row| !claim.is_moot(row))
        };
        let changed: Vec<usize> = (0..claims.len()).filter(|at| has_changed(&claims[*at])).collect();
        let mut fates = vec![Fate::Survived; claims.len()];
        if !changed.is_empty() {
            let asked: Vec<&Claim<'_>> = changed.iter().map(|at| &claims[*at]).collect();
            changed
                .iter()
                .zip(self.recorded_fates(seen, &asked).await?)
                .for_each(|(at, fate)| fates[*at] = fate);
        }
        Ok(fates)
    }

    fn is_overdue(&self) -> bool {
        self.deadline.as_ref().is_some_and(Deadline::is_overdue)
    }

    async fn scan(&mut self, query: &Query, visit: &mut (dyn FnMut(Row) + Send)) -> Step<(), Fault> {
        let served = self.served(&query.table)?;
        let lock = if served.lockable { self.lock("FOR SHARE") } else { "" };
        let time = self.filters_end.checked_duration_since(Instant::now()).ok_or_else(ran_too_long)?;
        let time = self.deadline.as_ref().map_or(time, |deadline| time.min(deadline.remaining()));
        let mut cursor = Cursor::new(served, &format!("{} {lock}", sql::query(self.layout, query)?), time);
        cursor.lock_wait = self.deadline.as_ref().map(Deadline::lock_wait);
        while !cursor.done && !self.is_overdue() {
            let mut results = self.run_bounded(&cursor.fetch(usize::MAX), blame_filter).await?;
            cursor.take(&mut results)?.into_iter().for_each(&mut *visit);
        }
        if !cursor.done {
            return Err(ran_too_long().into());
        }
        self.queued += &format!("CLOSE page; SET LOCAL statement_timeout = DEFAULT; {}", lock_wait());
        self.deadline.iter_mut().for_each(Deadline::forget_settings);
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
        self.deadline.iter_mut().for_each(Deadline::forget_settings);
        self.before_write.clear();
        self.forget_rows();
        self.written.clear();
        Ok(())
    }

    async fn outcome(&mut self, name: OutcomeKey) -> Result<Option<Vec<u8>>, Fault> {
        if !self.outcomes.known.contains_key(&name) {
            let mut results = self.run(&Outcomes::lookup(&self.layout.state, &[name])).await?;
            self.outcomes.learn(&[name], results.pop().unwrap_or_default())?;
        }
        Ok(self.outcomes.known.get(&name).cloned().flatten())
    }

    async fn record(&mut self, key: OutcomeKey, outcome: &[u8]) -> Result<(), Fault> {
        self.outcomes.add(key, outcome);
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
