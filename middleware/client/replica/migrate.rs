//! Follows the origin's schema. Rows are carried over by a best guess, which is safe because every row of
//! a changed table is then revalidated by its tag.

use std::sync::Arc;

use super::Replica;
use super::file::{execute, write_document};
use super::mirror::{self, definition, indexes};
use super::pins::Load;
use crate::client::{Error, Result};
use crate::schema::catalog::CatalogSpec;
use crate::schema::codec::decode_values;
use crate::schema::message::{SelectionSpec, TablesReply, Write};
use crate::schema::query::Query;
use crate::schema::{Catalog, Code, Column, Dialect, Problem, Set, Skipped, Table, Value, quote};

/// What becomes of a mirror.
struct Change {
    old: Arc<Table>,
    /// Unset if its rows cannot be carried over: the table is gone, or its key is another.
    new: Option<Arc<Table>>,
    /// For each new column, the old one that it was.
    sources: Vec<Option<usize>>,
    /// Other columns are the key now, so an old key may name another row.
    is_rekeyed: bool,
}

fn shape(column: &Column) -> impl PartialEq + '_ {
    (&column.name, column.affinity, column.collation)
}

fn same_columns(left: &Table, right: &Table) -> bool {
    left.key == right.key && left.columns.iter().map(shape).eq(right.columns.iter().map(shape))
}

/// A column is the one of the same name or, if both names are unmatched, its like in the same place.
fn sources(old: &Table, new: &Table) -> Vec<Option<usize>> {
    let source = |(index, column): (usize, &Column)| {
        let renamed = old.columns.get(index).is_some_and(|before| {
            new.column_index(&before.name).is_none()
                && Column { name: column.name.clone(), ..before.clone() } == *column
        });
        old.column_index(&column.name).or(renamed.then_some(index))
    };
    new.columns.iter().enumerate().map(source).collect()
}

fn change_of(old: &Arc<Table>, new: Option<&Arc<Table>>) -> Change {
    let sources = new.map(|new| sources(old, new)).unwrap_or_default();
    let same_key = |new: &&Arc<Table>| {
        let kept = |(part, (old_index, new_index)): (usize, (&usize, &usize))| {
            sources[*new_index] == Some(*old_index)
                && old.columns[*old_index].affinity == new.columns[*new_index].affinity
                && old.key_collation(part) == new.key_collation(part)
        };
        (old.key_indexes().len(), old.generated_key) == (new.key_indexes().len(), new.generated_key)
            && old.key_indexes().iter().zip(new.key_indexes()).enumerate().all(kept)
    };
    let old_key = || old.key_indexes().iter().copied().map(Some);
    // Writes by rowid are tied to their rows' tags already.
    let is_rekeyed = !old.is_keyless()
        && new.is_some_and(|new| new.key_indexes().iter().map(|index| sources[*index]).ne(old_key()));
    Change { old: old.clone(), new: new.filter(same_key).cloned(), sources, is_rekeyed }
}

/// Leaves out the tables that SQLite could not tell apart or would not take, which PostgreSQL may have.
fn mirrorable(catalog: Catalog) -> Catalog {
    let (mut spec, mut names) = (CatalogSpec::from(catalog), Set::default());
    for table in std::mem::take(&mut spec.tables) {
        let name = table.name.to_ascii_lowercase();
        let columns: Set<String> =
            table.columns.iter().map(|column| column.name.to_ascii_lowercase()).collect();
        let is_reserved = name.starts_with("sqlite_") || name.starts_with("_hotcell_");
        if !is_reserved && columns.len() == table.columns.len() && names.insert(name) {
            spec.tables.push(table);
        } else {
            let reason =
                "a replica cannot hold a reserved name, or names that differ only in case; rename it".into();
            spec.skipped.push(Skipped { name: table.name.to_string(), reason });
        }
    }
    spec.into()
}

/// The pin's selection in the new names, if it has stopped fitting in the old ones.
fn respell(spec: &SelectionSpec, old: &Catalog, new: &Catalog, changes: &[Change]) -> Option<SelectionSpec> {
    Query::parse(spec, new).err()?;
    let query = Query::parse(spec, old).ok()?;
    let (mut spec, subqueried) = (query.to_spec(), query.filter.tables());
    for change in changes
        .iter()
        .filter(|change| change.old.name == query.table.name || subqueried.contains(&change.old.name))
    {
        let table = change.new.as_ref()?;
        if *change.old.name == spec.table {
            spec.table = table.name.to_string();
        }
        let columns = table.columns.iter().zip(&change.sources);
        let columns = columns
            .filter_map(|(column, source)| Some((&*change.old.columns[(*source)?].name, &*column.name)));
        for (from, to) in columns.chain([(&*change.old.name, &*table.name)]) {
            spec.filter = spec.filter.map(|text| text.replace(&quote(from), &quote(to)));
        }
    }
    Query::parse(&spec, new).ok()?;
    tracing::warn!(table = ?spec.table, filter = ?spec.filter, "a pin follows what looks like a renaming");
    Some(spec)
}

impl Replica {
    /// Refuses a user other than the one whose rows and outbox these are.
    pub fn check_user(&self, user: Option<&str>) -> Result<()> {
        match self.state.schema.as_ref().map(|schema| schema.user.as_deref()) {
            Some(owner) if owner != user && (owner.is_some() || !self.state.outbox.entries.is_empty()) => {
                Err(another_user())
            }
            _ => Ok(()),
        }
    }

    /// Takes the tables that a station has just listed.
    pub fn adopt(&mut self, mut tables: TablesReply) -> Result<()> {
        self.check_user(tables.user.as_deref())?;
        tables.catalog = mirrorable(tables.catalog);
        let old = self.state.schema.clone();
        if old.as_ref().is_some_and(|old| {
            (old.version, &old.user, old.limits) == (tables.schema, &tables.user, tables.limits)
        }) {
            return Ok(());
        }
        let (old, new) = (old.map(|old| old.catalog.clone()).unwrap_or_default(), &tables.catalog);
        let is_replaced = old.origin != new.origin;
        self.end_term();
        // With no tables yet, an outbox was saved from a damaged file. Each entry names its origin, but not its user.
        let is_salvaged = self.state.schema.is_none();
        if is_replaced {
            let (code, cause, place) = match is_salvaged {
                true => (
                    Code::Forbidden,
                    "the transaction was saved from a damaged replica, which lost the name of its user",
                    "",
                ),
                false => (
                    Code::WrongOrigin,
                    "the transaction was made against another database than the one now served",
                    " there",
                ),
            };
            while (!is_salvaged || tables.user.is_some())
                && let Some((&number, entry)) = self.state.outbox.entries.first_key_value()
            {
                let detail = match entry.first_sent {
                    Some(_) => format!(
                        "{cause}, and may have been applied{place}; check its rows, then retry it or dismiss it"
                    ),
                    None => format!("{cause}; retry it or dismiss it"),
                };
                self.reject(number, Problem::new(code, detail), Vec::new())?;
            }
            self.change_history(None, false)?;
        }
        let exact = |catalog: &Catalog, name: &Arc<str>| {
            catalog.table(name).filter(|table| table.name == *name).cloned()
        };
        let mut unclaimed: Vec<Arc<Table>> =
            new.tables.iter().filter(|table| exact(&old, &table.name).is_none()).cloned().collect();
        let mut changes = Vec::new();
        for table in &old.tables {
            let kept = exact(new, &table.name);
            if is_replaced
                || kept.as_ref().is_none_or(|kept| {
                    !same_columns(table, kept)
                        || definition(table, old.dialect) != definition(kept, new.dialect)
                })
            {
                let renamed =
                    || Some(unclaimed.remove(unclaimed.iter().position(|new| same_columns(table, new))?));
                changes.push(change_of(table, kept.or_else(renamed).as_ref()));
            }
        }
        for change in changes.iter().filter(|change| change.is_rekeyed) {
            self.reject_writes_by_key(&change.old)?;
        }
        self.doubt_changed(&changes, &old, new)?;
        self.flush()?;
        self.rebuild(&changes, &old, new)?;
        write_document(&self.db, "tables", &tables)?;
        self.save_ledger()?;
        self.reload()
    }

    /// A transaction that has been sent may have been applied, so it is left to the origin.
    fn reject_writes_by_key(&mut self, old: &Table) -> Result<()> {
        let (name, key) = (&old.name, &old.key);
        let goes_by_key = |write: &Write| write.table() == &**name && !matches!(write, Write::Insert { .. });
        let concerned =
            self.state.outbox.entries.iter().filter(|(_, entry)| {
                entry.first_sent.is_none() && entry.commit.writes.iter().any(goes_by_key)
            });
        let detail = format!(
            "the key of table {name:?} is no longer {key:?}; make the change anew, by the row's new key"
        );
        for number in concerned.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.reject(number, Problem::new(Code::BadKey, detail.clone()), Vec::new())?;
        }
        Ok(())
    }

    fn doubt_changed(&mut self, changes: &[Change], old: &Catalog, new: &Catalog) -> Result<()> {
        let change_to = |table: &str| changes.iter().find(|change| *change.old.name == *table);
        self.doubt_selections(|table| change_to(table).is_some())?;
        for change in changes {
            self.state
                .held
                .ids_where(&change.old.name, |_, _| true)
                .iter()
                .for_each(|id| self.end_lease(id, true));
        }
        let concerned = self.state.pins.iter().filter(|(_, pin)| {
            pin.tables.iter().chain([&pin.spec.table.as_str().into()]).any(|table| change_to(table).is_some())
        });
        for id in concerned.map(|(id, _)| id).collect::<Vec<_>>() {
            self.state.pins.update(id, |pin| {
                let change = change_to(&pin.spec.table);
                if pin.load != Load::Done || change.is_some_and(|change| change.new.is_none()) {
                    (pin.load, pin.exact) = (Load::Due, false);
                }
                (pin.since, pin.lifetime_ms) = (None, 0);
                pin.spec = respell(&pin.spec, old, new, changes).unwrap_or_else(|| pin.spec.clone());
                if let Some(table) = change.and_then(|change| change.new.as_ref()) {
                    pin.spec.table = table.name.to_string();
                }
            });
        }
        Ok(())
    }

    fn rebuild(&mut self, changes: &[Change], old: &Catalog, new: &Catalog) -> Result<()> {
        const OWN_TABLES: [&str; 3] = ["_hotcell_rows", "_hotcell_members", "_hotcell_bases"];
        let run = |sql: String| self.db.execute_batch(&sql);
        let is_changed = |table: &Table| changes.iter().any(|change| change.old.name == table.name);
        let unchanged =
            |table: &Table| old.tables.iter().find(|old| old.name == table.name && !is_changed(old));
        for change in changes.iter().filter(|change| change.new.is_none()) {
            run(format!("DROP TABLE {}", quote(&change.old.name)))?;
            for own in OWN_TABLES {
                execute(&self.db, &format!("DELETE FROM {own} WHERE name = ?"), [&*change.old.name])?;
            }
        }
        for (change, table) in changes.iter().filter_map(|change| Some((change, change.new.as_ref()?))) {
            self.carry_over(change, table, new.dialect)?;
            for own in OWN_TABLES.iter().filter(|_| change.old.name != table.name) {
                execute(
                    &self.db,
                    &format!("UPDATE {own} SET name = ? WHERE name = ?"),
                    [&*table.name, &*change.old.name],
                )?;
            }
        }
        for table in &new.tables {
            run(format!(
                "CREATE TABLE IF NOT EXISTS {} {}",
                quote(&table.name),
                definition(table, new.dialect)
            ))?;
            let (before, after) =
                (unchanged(table).map(|old| indexes(old)).unwrap_or_default(), indexes(table));
            if before != after {
                before.into_iter().try_for_each(|(name, _)| run(format!("DROP INDEX {name}")))?;
                after.into_iter().try_for_each(|(_, statement)| run(statement))?;
            }
        }
        Ok(())
    }

    /// Copies a mirror, and the bases of its pending rows, into the new columns.
    fn carry_over(&self, change: &Change, table: &Arc<Table>, dialect: Dialect) -> Result<()> {
        let source = |source: &Option<usize>| {
            source.map_or("?".into(), |index| quote(&change.old.columns[index].name))
        };
        let rowid = change.old.key.first().filter(|_| table.is_keyless()).map(|rowid| quote(rowid));
        let from: Vec<String> = rowid.into_iter().chain(change.sources.iter().map(source)).collect();
        let added = table.columns.iter().zip(&change.sources).filter(|(_, source)| source.is_none());
        let defaults: Vec<&Value> = added.map(|(column, _)| &column.default).collect();
        mirror::rebuild(&self.db, &change.old.name, &from, &defaults, table, dialect)?;

        let convert = |bytes: Option<Vec<u8>>| {
            let old = decode_values(&bytes?).ok()?;
            let value = |(column, source): (&Column, &Option<usize>)| {
                column
                    .affinity
                    .apply(source.and_then(|index| old.get(index)).unwrap_or(&column.default).clone())
            };
            let columns = table.columns.iter().zip(&change.sources).filter(|_| !old.is_empty());
            Some(crate::schema::codec::encode_values(&columns.map(value).collect::<Vec<Value>>()))
        };
        let (name, sql) =
            (&*change.old.name, "SELECT key, base, laid_over FROM _hotcell_bases WHERE name = ?");
        for (key, base, laid_over) in
            super::file::select::<(Vec<u8>, Option<Vec<u8>>, Option<Vec<u8>>)>(&self.db, sql, [name])?
        {
            execute(
                &self.db,
                "REPLACE INTO _hotcell_bases VALUES (?, ?, ?, ?)",
                (name, key, convert(base), convert(laid_over)),
            )?;
        }
        Ok(())
    }
}

pub fn another_user() -> Error {
    Error::Denied(
        "the replica belongs to another user; sign that user out first, or use another replica".into(),
    )
}
