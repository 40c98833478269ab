//! Which tables can be captured and how, and why the rest cannot.

use std::sync::Arc;

use rusqlite::Connection;

use super::definition::{Definition, Listed, lossy};
use super::triggers::{self, Trigger};
use super::{PREFIX, sql_text};
use crate::origin::sqlite::stand_in;
use crate::origin::sqlite::trouble::{missing_from_sqlite, statement_fault};
use crate::schema::query::Query;
use crate::schema::tag::{hash_bytes, hash_key};
use crate::schema::{Map, Skipped, Table, TableSpec, Value, quote};

/// A row of `sqlite_master`.
pub struct Object {
    pub rowid: i64,
    pub is_trigger: bool,
    pub name: String,
    pub sql: String,
}

/// All of `sqlite_master`, by the lowercased name of the table that each object belongs to.
pub struct Objects {
    by_table: Map<String, Vec<Object>>,
    pub hash: i64,
}

impl Objects {
    pub fn read(connection: &Connection) -> rusqlite::Result<Objects> {
        let sql = "SELECT rowid, type = 'trigger', name, sql, tbl_name FROM sqlite_master ORDER BY rowid";
        let mut statement = connection.prepare(sql)?;
        let mut rows = statement.query([])?;
        let (mut by_table, mut hash) = (Map::<String, Vec<Object>>::default(), 0_i64);
        while let Some(row) = rows.next()? {
            let text = |column| row.get_ref(column).map(|value| lossy(value).unwrap_or_default());
            let object =
                Object { rowid: row.get(0)?, is_trigger: row.get(1)?, name: text(2)?, sql: text(3)? };
            hash = hash_key(&[hash.into(), object.rowid.into(), (&object.sql).into()]).cast_signed();
            by_table.entry(text(4)?.to_ascii_lowercase()).or_default().push(object);
        }
        Ok(Objects { by_table, hash })
    }

    pub fn of(&self, table: &str) -> impl Iterator<Item = &Object> {
        self.by_table.get(&table.to_ascii_lowercase()).into_iter().flatten()
    }

    pub fn our_triggers(&self) -> impl Iterator<Item = &Object> {
        self.by_table.values().flatten().filter(|object| object.is_our_trigger())
    }

    /// Changes when the table or one of our triggers on it is made anew, even with the same text.
    pub fn placement(&self, table: &str) -> i64 {
        let placed = self.of(table).filter(|object| object.is_our_trigger() || object.name == table);
        hash_key(&placed.map(|object| object.rowid.into()).collect::<Vec<Value>>()).cast_signed()
    }
}

impl Object {
    fn is_our_trigger(&self) -> bool {
        self.is_trigger && self.name.starts_with(PREFIX)
    }
}

pub struct Captured {
    pub table: Table,
    pub triggers: Vec<Trigger>,
    pub has_conflict_clause: bool,
    pub autoincrements: bool,
    /// It can be read only with a stand-in for a collation.
    pub needs_stand_in: bool,
    /// Changes with anything that the table, as served, or its triggers say.
    pub definition: i64,
}

impl Captured {
    /// Whether our triggers are all there and are the newest, which fire first: a RAISE(IGNORE) in an
    /// earlier one would keep them from firing at all.
    pub fn is_guarded(&self, objects: &Objects) -> bool {
        let present: Vec<&Object> = objects.of(&self.table.name).filter(|object| object.is_trigger).collect();
        let newest = &present[present.len().saturating_sub(self.triggers.len())..];
        newest.iter().map(|object| &object.sql).eq(self.triggers.iter().map(|trigger| &trigger.sql))
    }
}

pub struct Survey {
    pub captured: Vec<Captured>,
    pub skipped: Vec<Skipped>,
    pub is_utf16: bool,
}

/// The application's tables and views.
pub fn list(connection: &Connection) -> rusqlite::Result<Vec<Listed>> {
    let sql = "SELECT name, type, wr, strict FROM pragma_table_list WHERE schema = 'main' \
               AND substr(name, 1, 7) <> 'sqlite_' AND substr(name, 1, length(?1)) <> ?1 ORDER BY name";
    let read = |row: &rusqlite::Row<'_>| {
        let name = lossy(row.get_ref(0)?).unwrap_or_default();
        Ok(Listed { name, kind: row.get(1)?, without_rowid: row.get(2)?, strict: row.get(3)? })
    };
    connection.prepare(sql)?.query_map([PREFIX], read)?.collect()
}

pub fn survey(
    connection: &Connection,
    objects: &Objects,
    is_wanted: impl Fn(&str) -> bool,
) -> rusqlite::Result<Survey> {
    let (mut found, mut skipped) = (Vec::new(), Vec::new());
    for listed in list(connection)?.into_iter().filter(|listed| is_wanted(&listed.name)) {
        let examined = examine(connection, objects, &listed).or_else(|error| {
            let reason = statement_fault(&error).map(unreadable);
            reason.map(Err).ok_or(error)
        });
        match examined? {
            Ok(table) => found.push(table),
            Err(reason) => skipped.push(Skipped { name: listed.name, reason }),
        }
    }
    let key_of = |Examined { table, .. }: &Examined| {
        (table.name.to_ascii_lowercase(), (table.name.clone(), table.key.clone()))
    };
    let keys: Keys = found.iter().filter(|found| !found.table.is_keyless()).map(key_of).collect();
    let captured = found.into_iter().filter_map(|table| finish(table, &keys)).collect();
    let encoding: String = connection.query_row("PRAGMA encoding", [], |row| row.get(0))?;
    Ok(Survey { captured, skipped, is_utf16: encoding != "UTF-8" })
}

struct Examined {
    definition: Definition,
    table: Table,
    triggers: Vec<Trigger>,
    needs_stand_in: bool,
}

/// Each table's own name and key, by its lowercased name.
type Keys = Map<String, (Arc<str>, Vec<String>)>;

/// The table, or the reason why it is skipped.
fn examine(
    connection: &Connection,
    objects: &Objects,
    listed: &Listed,
) -> rusqlite::Result<Result<Examined, String>> {
    let skip = |reason: &str| Ok(Err(reason.to_owned()));
    match listed.kind.as_str() {
        "table" => {}
        "view" => {
            return skip(
                "it is a view, whose changes cannot be tracked; pin its tables and query the replica",
            );
        }
        "shadow" => {
            return skip("it holds a virtual table's inner data; serve the table that this is built from");
        }
        _ => {
            return skip(
                "it is a virtual table, which cannot have triggers; keep its data in an ordinary table",
            );
        }
    }
    let sql_of = |name: &str| {
        let mut own = objects.of(&listed.name).filter(|object| !object.is_trigger);
        own.find(|object| object.name == name).map_or("", |object| object.sql.as_str())
    };
    let definition = Definition::read(connection, listed, sql_of)?;
    let Some(key) = definition.choose_key(connection)? else {
        return skip(
            "it has neither a key that SQLite's own collations can compare nor a rowid; give it such a primary key",
        );
    };
    let Ok(table) = Table::try_from(definition.spec(key)) else {
        return skip("its name is not valid UTF-8; rename it");
    };
    // The missing collation could hide that a generated column needs a function too.
    let may_stand_in = listed.without_rowid && !table.columns.iter().any(|column| column.readonly);
    let select = format!("SELECT {} FROM {}", Query::select_list(&table), quote(&table.name));
    let needs_stand_in = match connection.prepare(&select) {
        Err(error) if may_stand_in && stand_in::is_needed(&error) => true,
        prepared => prepared.map(|_| false)?,
    };
    let Some(triggers) = triggers::for_table(&definition, key, &table.key) else {
        return skip("one of its unique indexes is not understood; put that index on plain columns");
    };
    for error in triggers.probes.iter().filter_map(|probe| connection.prepare(probe).err()) {
        // Whoever writes the index has its functions and collations.
        if statement_fault(&error).and_then(missing_from_sqlite).is_none() && !stand_in::is_needed(&error) {
            return Err(error);
        }
    }
    Ok(Ok(Examined { definition, table, triggers: triggers.all, needs_stand_in }))
}

fn unreadable(message: &str) -> String {
    match missing_from_sqlite(message) {
        Some(missing) => {
            format!("reading it needs the {missing}, which only its application has; do without that")
        }
        None => format!("it cannot be tracked ({message}); simplify its definition"),
    }
}

fn finish(examined: Examined, keys: &Keys) -> Option<Captured> {
    let Examined { definition, table, triggers, needs_stand_in } = examined;
    let mut spec = TableSpec::from(table);
    for (column, defined) in spec.columns.iter_mut().zip(&definition.columns) {
        column.references = defined.parent.as_ref().and_then(|(parent, target)| {
            let (name, key) = keys.get(&parent.to_ascii_lowercase())?;
            let is_key =
                key.len() == 1 && target.as_ref().is_none_or(|target| target.eq_ignore_ascii_case(&key[0]));
            is_key.then(|| name.to_string())
        });
    }
    let trigger_sql: Vec<&str> = triggers.iter().map(|trigger| trigger.sql.as_str()).collect();
    let described = serde_json::to_vec(&(&definition.sql, &spec, trigger_sql)).ok()?;
    Some(Captured {
        table: spec.try_into().ok()?,
        has_conflict_clause: ["REPLACE", "IGNORE"]
            .iter()
            .any(|way| sql_text::has_words(&definition.sql, &["ON", "CONFLICT", way])),
        autoincrements: sql_text::has_words(&definition.sql, &["AUTOINCREMENT"]),
        definition: hash_bytes(&described).cast_signed(),
        needs_stand_in,
        triggers,
    })
}
