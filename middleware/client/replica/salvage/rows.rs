//! The rows of the tables that a reset keeps. Each is taken only if the replica could load it.

use rusqlite::Connection;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::client::Conflict;
use crate::client::replica::outbox::Entry;
use crate::client::replica::pins::Pin;
use crate::client::replica::{Ledger, Settings, mirror, provisional};
use crate::schema::codec::decode_values;
use crate::schema::message::TablesReply;
use crate::schema::{Catalog, Key, Position, RowId, Value};

pub fn json<T: DeserializeOwned>(value: &Value) -> Option<T> {
    serde_json::from_str(value.as_str()?).ok()
}

/// A row as it is inserted, with its rowid in the column that stands for it.
fn numbered(rowid: i64, rest: &[Value]) -> Vec<Value> {
    [&[rowid.into()], rest].concat()
}

fn is_provisional(number: u64) -> bool {
    u32::try_from(number >> 8).is_ok() && provisional::number_of(&provisional::value_of(number)).is_some()
}

/// A queued or a rejected transaction.
pub struct Transaction {
    pub entry: Entry,
    /// Without the rowid.
    pub values: Vec<Value>,
}

fn entry(body: &Value) -> Option<Entry> {
    json(body).filter(|entry: &Entry| {
        let fits = |(write, key): &(usize, u64)| *write < entry.commit.writes.len() && is_provisional(*key);
        entry.commit.id().is_some() && entry.provisional.iter().all(fits)
    })
}

pub fn queued(_: i64, values: &[Value]) -> Option<Transaction> {
    let [Value::Null, body, sent] = values else { return None };
    let is_readable = sent.is_null() || sent.as_str().is_some_and(|text| text.parse::<Position>().is_ok());
    // If it may have been sent at any time, the origin must not apply it blindly.
    let sent = if is_readable { sent.clone() } else { Position::default().to_string().into() };
    Some(Transaction { entry: entry(body)?, values: vec![body.clone(), sent] })
}

pub fn conflict(_: i64, values: &[Value]) -> Option<Transaction> {
    let [Value::Null, _, _, conflict, body] = values else { return None };
    let id = json::<Conflict>(conflict)?.id;
    let values = vec![id.client.into(), (id.seq as i64).into(), conflict.clone(), body.clone()];
    Some(Transaction { entry: entry(body)?, values })
}

pub fn key(rowid: i64, values: &[Value]) -> Option<Vec<Value>> {
    let [Value::Null, Value::Text(_), Value::Integer(_), Value::Text(_), _] = values else { return None };
    is_provisional(rowid.cast_unsigned()).then(|| numbered(rowid, &values[1..]))
}

pub fn outcome(rowid: i64, values: &[Value]) -> Option<Vec<Value>> {
    let [Value::Null, Value::Text(_), Value::Integer(_), Value::Text(_), keys] = values else { return None };
    json::<Vec<(Key, Key)>>(keys).map(|_| numbered(rowid, &values[1..]))
}

pub fn pin(rowid: i64, values: &[Value]) -> Option<Vec<Value>> {
    let [Value::Null, body] = values else { return None };
    json::<Pin>(body).filter(|_| u32::try_from(rowid).is_ok()).map(|_| numbered(rowid, &values[1..]))
}

pub fn document(_: i64, values: &[Value]) -> Option<Vec<Value>> {
    let [Value::Text(name), body] = values else { return None };
    match name.as_str() {
        "settings" => json::<Settings>(body).map(drop),
        "ledger" => json::<Ledger>(body).map(drop),
        "history" => json::<Vec<Vec<RowId>>>(body).map(drop),
        "tables" => {
            mirror::create_all(&Connection::open_in_memory().ok()?, &json::<TablesReply>(body)?.catalog).ok()
        }
        _ => json::<IgnoredAny>(body).map(drop),
    }?;
    Some(values.to_vec())
}

pub fn base(catalog: &Catalog, values: &[Value]) -> Option<Vec<Value>> {
    let [Value::Text(name), Value::Blob(key), base, laid_over] = values else { return None };
    let table = catalog.table(name).filter(|table| *table.name == **name)?;
    let fits = |version: &Value| match version {
        Value::Blob(bytes) => {
            decode_values(bytes).is_ok_and(|row| [0, table.columns.len()].contains(&row.len()))
        }
        other => other.is_null(),
    };
    let is_key = decode_values(key)
        .is_ok_and(|key| key.len() == table.key.len() && mirror::can_hold(table, &key.into()));
    (is_key && fits(base) && fits(laid_over)).then(|| values.to_vec())
}
