//! An open SQLite transaction, as the commit algorithm uses it.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rusqlite::{Connection, OptionalExtension, ffi, params_from_iter};

use super::file;
use super::outcomes::Unindexed;
use super::reads::{self, Allowance};
use super::served::{Schema, Served, Stamp};
use super::trouble::{Trouble, missing_from_sqlite, parts, statement_fault};
use crate::origin::authority::Authority;
use crate::origin::decision::{self, Assignments, Fault, OutcomeKey, Refusal, Ruling, Step, Transaction};
use crate::schema::filter::Filter;
use crate::schema::message::Commit;
use crate::schema::query::{Query, Sql, SqliteStyle};
use crate::schema::{Code, Key, Problem, Row, RowId, Table, Value, quote};

/// Why a whole transaction ended with nothing decided.
#[derive(Debug)]
pub enum Abort {
    /// By RAISE(ROLLBACK), or by a deferred foreign key at COMMIT.
    Refused(Refusal),
    Trouble(Trouble),
}

impl Abort {
    /// For a transaction that wrote none of the application's rows, and so had nothing to be refused.
    pub fn into_trouble(self) -> Trouble {
        match self {
            Abort::Trouble(trouble) => trouble,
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
    /// Shared by one commit's selections, so that no commit holds the write lock for long.
    allowance: Option<Allowance>,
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
            in_savepoint: false,
            unindexed: None,
        }
    }

    /// Decides a commit or, given the refusal that aborted it before, rejects it.
    pub fn decide(
        &mut self,
        commit: &Commit,
        authority: &Authority,
        refusal: Option<&Refusal>,
    ) -> Result<Ruling, Abort> {
        let ruling = match refusal {
            None => decision::decide(self, commit, authority).now_or_never(),
            Some(refusal) => decision::refuse(self, commit, authority, refusal).now_or_never(),
        };
        ruling.expect("no step of a SQLite transaction waits")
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

    async fn matches(&mut self, table: &Arc<Table>, id: &RowId, filter: &Filter) -> Step<bool, Abort> {
        let key_condition = &self.schema.served(table)?.key_condition;
        let text = format!("SELECT 1 FROM {} WHERE {key_condition} AND ", quote(&table.name));
        let mut sql = Sql { text, params: id.key.to_vec() };
        filter.to_sql(table, &SqliteStyle, &self.schema.catalog, &mut sql);
        let test = || self.connection.prepare_cached(&sql.text)?.exists(params_from_iter(&sql.params));
        Ok(Allowance::starting_now(self.filter_time).spend(test)?)
    }

    async fn scan(&mut self, query: &Query, visit: &mut (dyn FnMut(Row) + Send)) -> Step<(), Abort> {
        let allowance = *self.allowance.get_or_insert_with(|| Allowance::starting_now(self.filter_time));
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
        self.allowance = None;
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

    async fn outcome(&mut self, key: OutcomeKey<'_>) -> Result<Option<Vec<u8>>, Abort> {
        let connection = self.connection;
        Ok(self.unindexed()?.find(connection, key)?)
    }

    async fn record(&mut self, key: OutcomeKey<'_>, outcome: &[u8]) -> Result<(), Abort> {
        let (connection, position) = (self.connection, self.stamp.position.seq);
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
