//! An open SQLite transaction, as the commit algorithm uses it.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rusqlite::{Connection, OptionalExtension, ffi, params_from_iter};

use super::outcomes::Unindexed;
use super::reads::{self, Allowance};
use super::served::{Schema, Served, Stamp};
use super::subqueries::Subqueries;
use super::trouble::{Trouble, missing_from_sqlite, parts, statement_fault};
use super::{deletions, file, log};
use crate::origin::Rejection;
use crate::origin::authority::Authority;
use crate::origin::decision::{
    self, Assignments, Claim, Fate, Fault, OutcomeKey, Refusal, Rehearsal, Ruling, Since, Step, Transaction,
};
use crate::schema::filter::{Filter, NoSets, Verdict};
use crate::schema::message::Commit;
use crate::schema::query::{Query, Sql, SqliteStyle};
use crate::schema::{Code, Key, Position, Problem, Row, RowId, Table, Value, quote};

/// Why a whole transaction ended with nothing decided.
#[derive(Debug)]
pub enum Abort {
    /// By RAISE(ROLLBACK), or by a deferred foreign key at COMMIT.
    Refused(Refusal),
    /// The commit after this many others ran out of time.
    Overran(usize),
    Trouble(Trouble),
}

impl Abort {
    /// For a transaction that wrote none of the application's rows, and so had nothing to be refused.
    pub fn into_trouble(self) -> Trouble {
        match self {
            Abort::Trouble(trouble) => trouble,
            Abort::Overran(_) => Trouble::File("is too slow to keep an outcome; try again shortly".into()),
            Abort::Refused(refusal) => {
                Trouble::File(format!("cannot keep outcomes ({}); run `hotcell detach`", refusal.message))
            }
        }
    }
}

impl<T: Into<Trouble>> From<T> for Abort {
    fn from(trouble: T) -> Abort {
        Abort::Trouble(trouble.into())
    }
}

impl From<Trouble> for Fault<Abort> {
    fn from(trouble: Trouble) -> Fault<Abort> {
        match trouble {
            Trouble::Refused(problem) => Fault::Rejected(problem),
            trouble => Fault::Failed(Abort::Trouble(trouble)),
        }
    }
}

pub struct Deciding<'a> {
    connection: &'a Connection,
    schema: &'a Schema,
    stamp: Stamp,
    filter_time: Duration,
    /// Shared by one commit's selections.
    allowance: Option<Allowance>,
    subqueries: Subqueries,
    /// The savepoint waits for the first write, which a conflict never reaches.
    in_savepoint: bool,
    /// Read when an outcome is first needed, unless the writer has kept it.
    pub unindexed: Option<Unindexed>,
}

impl<'a> Deciding<'a> {
    pub fn new(
        connection: &'a Connection,
        schema: &'a Schema,
        stamp: Stamp,
        filter_time: Duration,
    ) -> Deciding<'a> {
        Deciding {
            connection,
            schema,
            stamp,
            filter_time,
            allowance: None,
            subqueries: Subqueries::default(),
            in_savepoint: false,
            unindexed: None,
        }
    }

    pub fn decide(
        &mut self,
        commit: &Commit,
        authority: &Authority,
        barred: Option<&Rejection>,
    ) -> Result<Ruling, Abort> {
        at_once(decision::decide(self, commit, authority, barred))
    }

    pub fn rehearse(&mut self, commit: &Commit, authority: &Authority) -> Result<Rehearsal, Abort> {
        at_once(decision::rehearse(self, commit, authority))
    }

    fn allowance(&mut self) -> Allowance {
        *self.allowance.get_or_insert_with(|| Allowance::starting_now(self.filter_time))
    }

    /// Leaves to SQLite what a station cannot judge by itself.
    fn matches_in_sql(&mut self, row: &Row, filter: &Filter) -> Step<bool, Abort> {
        let key_condition = &self.schema.served(&row.table)?.key_condition;
        let text = format!("SELECT 1 FROM {} WHERE {key_condition} AND ", quote(&row.table.name));
        let mut sql = Sql { text, params: row.id.key.to_vec() };
        filter.to_sql(&row.table, &SqliteStyle, &self.schema.catalog, &mut sql);
        let test = || self.connection.prepare_cached(&sql.text)?.exists(params_from_iter(&sql.params));
        Ok(Allowance::starting_now(self.filter_time).spend(test)?)
    }

    fn fate(&mut self, claim: &Claim<'_>, is_foreign: bool) -> rusqlite::Result<Fate> {
        let connection = self.connection;
        let since = match claim.since {
            Since::Position(_) if is_foreign => return Ok(Fate::Unknown),
            Since::Position(seq) => seq,
            Since::Commit(key) => self.unindexed()?.find(connection, key)?.map_or(0, |(_, seq)| seq),
        };
        deletions::fate(connection, &claim.grant.table, &claim.id, since)
    }

    fn unindexed(&mut self) -> rusqlite::Result<&mut Unindexed> {
        let unindexed = self.unindexed.take().map_or_else(|| Unindexed::read(self.connection, None), Ok)?;
        Ok(self.unindexed.insert(unindexed))
    }

    /// Runs one write, and returns the key that it reports.
    fn write<'v>(&mut self, sql: &str, values: impl Iterator<Item = &'v Value>) -> Step<Option<Key>, Abort> {
        if !self.in_savepoint {
            file::run(self.connection, "SAVEPOINT hotcell").map_err(Trouble::from)?;
            self.in_savepoint = true;
        }
        let run = || {
            let mut statement = self.connection.prepare_cached(sql)?;
            let width = statement.column_count();
            let key = |row: &rusqlite::Row<'_>| (0..width).map(|part| row.get::<_, Value>(part)).collect();
            // To the end, because a statement's foreign keys are checked only there.
            statement.query_map(params_from_iter(values), key)?.try_fold(None, |_, key| key.map(Some))
        };
        run().map_err(|error| self.fault(error))
    }

    fn has_written(&self) -> bool {
        self.connection.changes() > 0
    }

    /// SQLite would report a full disk, which ends the whole group and is tried again for ever.
    fn require_unused_keys(&self, table: &Table) -> Step<(), Abort> {
        let sql = "SELECT 1 FROM sqlite_sequence WHERE name = ?1 AND seq = ?2";
        let is_used_up = || self.connection.prepare_cached(sql)?.exists((&*table.name, i64::MAX));
        if is_used_up().map_err(Trouble::from)? {
            let detail = format!(
                "table {:?} has used its highest AUTOINCREMENT key; give a key, or have the operator lower it in sqlite_sequence",
                table.name
            );
            return Err(Problem::new(Code::Constraint, detail).into());
        }
        Ok(())
    }

    fn fault(&self, error: rusqlite::Error) -> Fault<Abort> {
        if let Some(missing) = statement_fault(&error).and_then(missing_from_sqlite) {
            let detail = format!(
                "this write needs the {missing}, which only the origin's application has; \
                 make the write through that application"
            );
            return Problem::new(Code::Constraint, detail).into();
        }
        match abort(self.connection, error) {
            Abort::Refused(refusal) if !self.connection.is_autocommit() => Fault::Refused(refusal),
            abort => Fault::Failed(abort),
        }
    }
}

fn at_once<T>(steps: impl Future<Output = T>) -> T {
    steps.now_or_never().expect("no step of a SQLite transaction waits")
}

/// Tells a write that the origin refused from an origin that failed.
pub fn abort(connection: &Connection, error: rusqlite::Error) -> Abort {
    let Some((code, message)) = parts(&error).filter(|_| statement_fault(&error).is_some()) else {
        return error.into();
    };
    let (kind, is_from_schema) = match code.extended_code {
        ffi::SQLITE_CONSTRAINT_PRIMARYKEY | ffi::SQLITE_CONSTRAINT_ROWID => ("a primary key", true),
        ffi::SQLITE_CONSTRAINT_UNIQUE => ("a UNIQUE constraint", true),
        ffi::SQLITE_CONSTRAINT_NOTNULL => ("a NOT NULL constraint", true),
        ffi::SQLITE_CONSTRAINT_CHECK => ("a CHECK constraint", true),
        ffi::SQLITE_CONSTRAINT_FOREIGNKEY => ("a foreign key", true),
        ffi::SQLITE_CONSTRAINT_DATATYPE => ("a column's type", true),
        ffi::SQLITE_MISMATCH => ("an integer key", true),
        ffi::SQLITE_CONSTRAINT_TRIGGER => ("a trigger", is_fixed_message(connection, message)),
        _ => ("an error", false),
    };
    Abort::Refused(Refusal { kind, names: is_from_schema.then(|| message.into()), message: message.into() })
}

/// RAISE can compute its message from rows. One that a trigger spells out holds no values.
fn is_fixed_message(connection: &Connection, message: &str) -> bool {
    let sql = "SELECT 1 FROM sqlite_master WHERE type = 'trigger' AND instr(sql, quote(?1))";
    connection.prepare_cached(sql).and_then(|mut statement| statement.exists([message])).unwrap_or(false)
}

/// OR ABORT only where it is needed, since it also overrides the OR clauses in the application's triggers.
fn policy(served: &Served) -> &'static str {
    if served.has_conflict_clause { " OR ABORT" } else { "" }
}

fn returning_key(table: &Table) -> String {
    format!(" RETURNING {}", table.key.iter().map(|column| quote(column)).collect::<Vec<_>>().join(", "))
}

impl Transaction for Deciding<'_> {
    type Error = Abort;

    async fn read(&mut self, table: &Arc<Table>, id: &RowId) -> Step<Row, Abort> {
        Ok(self.schema.served(table)?.read(self.connection, id)?)
    }

    async fn matches(&mut self, row: &Row, filter: &Filter) -> Step<bool, Abort> {
        let mut verdict = filter.matches(row, &NoSets);
        if verdict == Verdict::Unsure {
            self.freeze(&row.table, filter).await?;
            verdict = filter.matches(row, &self.subqueries);
        }
        if verdict == Verdict::Unsure {
            self.matches_in_sql(row, filter)
        } else {
            Ok(verdict == Verdict::Yes)
        }
    }

    async fn freeze(&mut self, _: &Arc<Table>, rule: &Filter) -> Step<(), Abort> {
        let allowance = Allowance::starting_now(self.filter_time);
        Ok(self.subqueries.update(self.connection, self.schema, rule, allowance)?)
    }

    async fn matches_frozen(&mut self, row: &Row, rule: &Filter) -> Step<bool, Abort> {
        let verdict = rule.matches(row, &self.subqueries);
        if verdict != Verdict::Unsure {
            return Ok(verdict == Verdict::Yes);
        }
        let settled = rule.settle_subqueries(row, &self.subqueries).ok_or_else(|| {
            let detail = "the rule compares with a subquery by a collation that only the origin's application has; \
                          have the operator use other columns";
            Problem::new(Code::BadFilter, detail)
        })?;
        self.matches_in_sql(row, &settled)
    }

    async fn fates(&mut self, seen: Position, claims: &[Claim<'_>]) -> Step<Vec<Fate>, Abort> {
        let is_foreign = log::disowns(self.connection, seen).map_err(Trouble::from)?;
        let fates: Result<_, _> = claims.iter().map(|claim| self.fate(claim, is_foreign)).collect();
        Ok(fates.map_err(Trouble::from)?)
    }

    fn is_overdue(&self) -> bool {
        file::is_overdue()
    }

    async fn scan(&mut self, query: &Query, visit: &mut (dyn FnMut(Row) + Send)) -> Step<(), Abort> {
        let allowance = self.allowance();
        Ok(reads::scan(self.connection, self.schema, query, allowance, |row| {
            visit(row);
            ControlFlow::Continue(())
        })?)
    }

    async fn insert(&mut self, table: &Arc<Table>, values: &Assignments) -> Step<Option<Key>, Abort> {
        let names: Vec<String> = values.iter().map(|(index, _)| quote(&table.columns[*index].name)).collect();
        let source = match names.len() {
            0 => "DEFAULT VALUES".to_owned(),
            count => format!("({}) VALUES ({})", names.join(", "), vec!["?"; count].join(", ")),
        };
        let mut sql =
            format!("INSERT{} INTO {} {source}", policy(self.schema.served(table)?), quote(&table.name));
        if !table.generated_key {
            sql += &returning_key(table);
        }
        let is_given = |(index, value): &(usize, Value)| table.key_indexes() == [*index] && !value.is_null();
        if self.schema.served(table)?.autoincrements && !values.iter().any(is_given) {
            self.require_unused_keys(table)?;
        }
        let key = self.write(&sql, values.iter().map(|(_, value)| value))?;
        Ok(self.has_written().then(|| key.unwrap_or_else(|| self.connection.last_insert_rowid().into())))
    }

    async fn update(&mut self, row: &Row, values: &Assignments) -> Step<Option<Key>, Abort> {
        let (table, served) = (&row.table, self.schema.served(&row.table)?);
        let assign = |(at, (index, _)): (usize, &(usize, Value))| {
            format!("{} = ?{}", quote(&table.columns[*index].name), table.key.len() + at + 1)
        };
        let list = values.iter().enumerate().map(assign).collect::<Vec<_>>().join(", ");
        let (policy, name) = (policy(served), quote(&table.name));
        let mut sql = format!("UPDATE{policy} {name} SET {list} WHERE {}", served.key_condition);
        if values.iter().any(|(index, _)| table.key_indexes().contains(index)) {
            sql += &returning_key(table);
        }
        let key = self.write(&sql, row.id.key.iter().chain(values.iter().map(|(_, value)| value)))?;
        Ok(self.has_written().then(|| key.unwrap_or_else(|| row.stored_key())))
    }

    async fn delete(&mut self, row: &Row) -> Step<bool, Abort> {
        let key_condition = &self.schema.served(&row.table)?.key_condition;
        let sql = format!("DELETE FROM {} WHERE {key_condition}", quote(&row.table.name));
        self.write(&sql, row.id.key.iter()).map(|_| self.has_written())
    }

    async fn savepoint(&mut self) -> Result<(), Abort> {
        (self.allowance, self.subqueries) = Default::default();
        Ok(())
    }

    async fn release(&mut self) -> Step<(), Abort> {
        if std::mem::take(&mut self.in_savepoint) {
            file::run(self.connection, "RELEASE hotcell").map_err(Trouble::from)?;
        }
        Ok(())
    }

    async fn rollback(&mut self) -> Result<(), Abort> {
        if std::mem::take(&mut self.in_savepoint) {
            file::run(self.connection, "ROLLBACK TO hotcell")?;
            file::run(self.connection, "RELEASE hotcell")?;
        }
        Ok(())
    }

    async fn outcome(&mut self, key: OutcomeKey) -> Result<Option<Vec<u8>>, Abort> {
        let connection = self.connection;
        Ok(self.unindexed()?.find(connection, key)?.map(|(outcome, _)| outcome))
    }

    async fn record(&mut self, key: OutcomeKey, outcome: &[u8]) -> Result<(), Abort> {
        let (connection, position) = (self.connection, log::head(self.connection)?.seq);
        Ok(self.unindexed()?.record(connection, key, position, outcome)?)
    }

    async fn horizon(&mut self) -> Result<Option<u64>, Abort> {
        Ok(self.stamp.horizon)
    }

    async fn highest_discarded(&mut self, sender: &[u8; 16]) -> Result<Option<i64>, Abort> {
        let mut statement =
            self.connection.prepare_cached("SELECT seq FROM _hotcell_discarded WHERE sender = ?1")?;
        Ok(statement.query_row([sender], |row| row.get(0)).optional()?)
    }

    fn added_columns(&self, table: &Table) -> Vec<String> {
        self.schema.named(&table.name).map(|served| served.added_columns.clone()).unwrap_or_default()
    }
}
