//! Stand-ins for the collations that only the origin's application has.
//!
//! SQLite opens a WITHOUT ROWID table only if it has the collation of every column, although it compares none
//! but the key's. A stand-in gets the table opened. Whatever then calls it has a result that must not be used.

use std::cell::Cell;
use std::cmp::Ordering;

use rusqlite::{Connection, ffi};

use super::file;
use super::trouble::statement_fault;
use crate::schema::Table;
use crate::schema::table::Comparison;

const MISSING: &str = "no such collation sequence: ";

thread_local! {
    static CALLED: Cell<Option<String>> = const { Cell::new(None) };
}

/// Does nothing to a connection that can write, which would put an index out of order.
pub fn allow(connection: &Connection) -> rusqlite::Result<()> {
    if !file::pragma::<bool>(connection, "PRAGMA query_only")? {
        return Ok(());
    }
    connection.collation_needed(|connection, name| {
        let own = name.to_owned();
        connection.create_collation(name, move |_, _| {
            CALLED.set(Some(own.clone()));
            Ordering::Equal
        })
    })
}

/// Fails as SQLite would with no stand-in, if `work` compared by one.
pub fn forbid_use<T>(work: impl FnOnce() -> rusqlite::Result<T>) -> rusqlite::Result<T> {
    CALLED.set(None);
    let result = work();
    CALLED.take().map_or(result, |name| Err(missing(&name)))
}

/// The same for an order by such a column. An index could give its first page with no comparison, but not the next.
pub fn forbid_order(connection: &Connection, table: &Table, column: &str) -> rusqlite::Result<()> {
    if table.column_index(column).is_none_or(|index| table.columns[index].comparison != Comparison::Opaque) {
        return Ok(());
    }
    let collation = connection.column_metadata(None, &*table.name, column)?.1;
    Err(missing(&collation.unwrap_or_default().to_string_lossy()))
}

fn missing(collation: &str) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_ERROR), Some(format!("{MISSING}{collation}")))
}

/// Whether a statement failed for want of a collation. SQLite drops an index that it cannot open from its plans,
/// and has no plan left if that is the table itself.
pub fn is_needed(error: &rusqlite::Error) -> bool {
    statement_fault(error)
        .is_some_and(|message| message.starts_with(MISSING) || message == "no query solution")
}
