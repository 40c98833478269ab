//! Reads what a reset keeps out of a replica, however damaged.
//!
//! SQLite reads nothing once the header or the schema is damaged, and nothing below a damaged page. Its
//! recovery extension is not in the library that rusqlite builds. So the pages are read here.

mod pages;
mod rows;
mod tree;

use std::path::Path;

use rusqlite::{Connection, params_from_iter};

use super::file::{self, execute, number, read_document, select, write_document};
use super::writes::{operands, plain};
use super::{Ledger, mirror, provisional};
use crate::client::{Error, Result};
use crate::schema::message::{TablesReply, TransactionId};
use crate::schema::{Key, Map, Set, Value};
use pages::{Pages, number_at};
use rows::Transaction;
use tree::Found;

const UNLOAD_PINS: &str = "UPDATE _hotcell_pins SET body = json_set(
    body, '$.load', 'Due', '$.since', NULL, '$.live', json('false'), '$.exact', json('false'))";
/// A header that names a later format than this is damaged.
const MAX_FORMAT: usize = 255;

pub struct Salvage {
    documents: Found<Vec<Value>>,
    tables: Option<TablesReply>,
    pins: Found<Vec<Value>>,
    outbox: Found<Transaction>,
    bases: Found<Vec<Value>>,
    keys: Found<Vec<Value>>,
    conflicts: Found<Transaction>,
    outcomes: Found<Vec<Value>>,
    has_broken_log: bool,
}

impl Salvage {
    /// `fresh` is an empty replica. `None` means that the file holds nothing at all.
    pub fn read(path: &Path, fresh: &Connection) -> Result<Option<Salvage>> {
        let pages = Pages::open(path).map_err(|error| {
            Error::Storage(format!("cannot read the replica {path:?} ({error}); check its permissions"))
        })?;
        let schema = tree::read(&pages, 1, |_, values| match values {
            [_, Value::Text(name), _, Value::Integer(root), _] => {
                Some((name.clone(), usize::try_from(*root).ok()?))
            }
            _ => None,
        });
        if !pages.has_broken_log() && (pages.count() == 0 || schema.is_whole && schema.rows.is_empty()) {
            return Ok(None);
        }
        let listed: Map<String, usize> = schema.rows.into_iter().map(|(_, object)| object).collect();
        let is_listed = ["_hotcell_outbox", "_hotcell_bases"].iter().any(|name| listed.contains_key(*name));
        if schema.is_whole && !is_listed {
            return Err(file::not_a_replica(path));
        }
        let header = pages.read(1);
        let format = if header.starts_with(b"SQLite format 3\0") { number_at(&header, 60, 4) } else { 0 };
        file::check_format(path, if format <= MAX_FORMAT { format as i64 } else { 0 })?;
        // Our tables are made first, and auto-vacuum moves only the last root, so they are where a new file has them.
        let usual: Map<String, u32> =
            select(fresh, "SELECT name, rootpage FROM sqlite_schema", [])?.into_iter().collect();
        let root = |table: &str| {
            let name = format!("_hotcell_{table}");
            listed.get(&name).copied().unwrap_or_else(|| usual.get(&name).map_or(0, |root| *root as usize))
        };
        let documents = tree::read(&pages, root("documents"), rows::document);
        let tables = documents.rows.iter().find(|(_, row)| row[0].as_str() == Some("tables"));
        let tables: Option<TablesReply> = tables.and_then(|(_, row)| rows::json(&row[1]));
        let salvage = Salvage {
            pins: tree::read(&pages, root("pins"), rows::pin),
            outbox: tree::read(&pages, root("outbox"), rows::queued),
            bases: tree::read(&pages, root("bases"), |_, values| {
                rows::base(&tables.as_ref()?.catalog, values)
            }),
            keys: tree::read(&pages, root("keys"), rows::key),
            conflicts: tree::read(&pages, root("conflicts"), rows::conflict),
            outcomes: tree::read(&pages, root("outcomes"), rows::outcome),
            has_broken_log: pages.has_broken_log(),
            documents,
            tables,
        };
        let has_transactions = [&salvage.outbox, &salvage.conflicts]
            .iter()
            .any(|found| found.rows.len() + found.strays.len() > 0);
        if !is_listed && !has_transactions && salvage.tables.is_none() {
            return Err(Error::Storage(format!(
                "nothing in {path:?} can be read as a replica, so it is left as it is; move it away, or name a new file"
            )));
        }
        Ok(Some(salvage))
    }

    /// The kinds of which some may be missing.
    pub fn incomplete(&self) -> Vec<&'static str> {
        let kinds = [
            ("queued transactions", self.outbox.is_whole && !self.has_broken_log),
            ("conflicts", self.conflicts.is_whole && !self.has_broken_log),
            ("provisional keys", self.keys.is_whole),
            ("outcomes of committed transactions", self.outcomes.is_whole),
            ("pins", self.pins.is_whole),
            ("settings", self.documents.is_whole),
        ];
        kinds.into_iter().filter(|(_, is_whole)| !is_whole).map(|(kind, _)| kind).collect()
    }

    /// Fills an empty replica. Returns the numbers of the outbox's entries that may have been decided long ago.
    pub fn write(mut self, db: &Connection) -> Result<Vec<u64>> {
        let plain_tables = [
            ("documents", &self.documents),
            ("pins", &self.pins),
            ("bases", &self.bases),
            ("keys", &self.keys),
            ("outcomes", &self.outcomes),
        ];
        for (table, found) in plain_tables {
            found.rows.iter().try_for_each(|(_, row)| insert(db, table, row))?;
        }
        db.execute_batch(UNLOAD_PINS)?;
        self.tables.iter().try_for_each(|tables| mirror::create_all(db, &tables.catalog))?;

        let mut known = Set::default();
        let queued = write_transactions(db, "outbox", &self.outbox.rows, &mut known)?;
        write_transactions(db, "conflicts", &self.conflicts.rows, &mut known)?;
        let committed = select::<(String, i64)>(db, "SELECT client, seq FROM _hotcell_outcomes", [])?;
        known.extend(committed.into_iter().map(|(client, seq)| TransactionId { client, seq: seq as u64 }));
        write_transactions(db, "conflicts", &self.conflicts.strays, &mut known)?;
        let strays = write_transactions(db, "outbox", &self.outbox.strays, &mut known)?;
        if !self.keys.is_whole {
            self.rebuild_keys(db)?;
        }

        let mut ledger: Ledger = read_document(db, "ledger")?.unwrap_or_default();
        let last = |sql| number(db, &format!("SELECT coalesce(max(rowid), 0) FROM _hotcell_{sql}"));
        ledger.last_pin = ledger.last_pin.max(last("pins")? as i64);
        ledger.last_provisional = ledger.last_provisional.max(last("keys")?);
        write_document(db, "ledger", &ledger)?;
        Ok((queued + 1..=queued + strays).collect())
    }

    /// Outcomes and transactions name their provisional keys too.
    fn rebuild_keys(&mut self, db: &Connection) -> Result<()> {
        let add = |key: u64, id: &TransactionId, name: &str, real: &Value| {
            let row = [
                (key as i64).into(),
                id.client.as_str().into(),
                (id.seq as i64).into(),
                name.into(),
                real.clone(),
            ];
            insert(db, "keys", &row)
        };
        let nobody = TransactionId { client: "lost".into(), seq: 1 };
        for (_, outcome) in &self.outcomes.rows {
            for (stand_in, real) in rows::json::<Vec<(Key, Key)>>(&outcome[4]).unwrap_or_default() {
                let pair = stand_in.first().and_then(provisional::number_of).zip(real.first());
                pair.map_or(Ok(()), |(key, real)| add(key, &nobody, "", real))?;
            }
        }
        let (outbox, conflicts) = (&mut self.outbox, &mut self.conflicts);
        let all = [&mut outbox.rows, &mut conflicts.rows, &mut outbox.strays, &mut conflicts.strays];
        let mut used = Vec::new();
        for (_, Transaction { entry, .. }) in all.into_iter().flatten() {
            for (write, key) in &entry.provisional {
                add(*key, &entry.id(), &entry.name_of(*write), &Value::Null)?;
            }
            used.extend(
                operands(&mut entry.commit).filter_map(|operand| provisional::number_of(plain(operand)?)),
            );
        }
        // A key with no meaning would go to the origin as a number. As one that never committed, it is rejected.
        used.into_iter().try_for_each(|key| add(key, &nobody, "lost", &Value::Null))
    }
}

fn insert(db: &Connection, table: &str, row: &[Value]) -> Result<()> {
    let sql = format!("INSERT OR IGNORE INTO _hotcell_{table} VALUES ({})", vec!["?"; row.len()].join(", "));
    execute(db, &sql, params_from_iter(row)).map(drop)
}

/// Appends those that are not `known` yet, and counts them. They are numbered anew, since a rowid may be damaged.
fn write_transactions(
    db: &Connection,
    table: &str,
    found: &[(i64, Transaction)],
    known: &mut Set<TransactionId>,
) -> Result<u64> {
    let mut count = 0;
    for (_, transaction) in found.iter().filter(|(_, transaction)| known.insert(transaction.entry.id())) {
        insert(db, table, &[&[Value::Null], &transaction.values[..]].concat())?;
        count += 1;
    }
    Ok(count)
}
