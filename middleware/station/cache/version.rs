//! One version of a row, encoded once for everyone who reads it.

use std::io::Write;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use chrono::{DateTime, SecondsFormat};
use serde::Serialize;

use crate::origin::authority::Grant;
use crate::schema::{Freshness, Row, Tag};

#[derive(Debug)]
pub struct Version {
    pub row: Arc<Row>,
    whole: OnceLock<Shown>,
    /// Without the hidden columns.
    restricted: OnceLock<Box<Shown>>,
}

impl Version {
    pub fn new(row: Arc<Row>) -> Arc<Version> {
        Arc::new(Version { row, whole: OnceLock::new(), restricted: OnceLock::new() })
    }

    pub fn show(&self, grant: &Grant, readable: bool) -> Shown {
        if !readable {
            Shown::new(&grant.show(&self.row, false))
        } else if grant.hides_columns() {
            Shown::clone(self.restricted.get_or_init(|| Box::new(Shown::new(&grant.show(&self.row, true)))))
        } else {
            self.whole.get_or_init(|| Shown::new(&self.row)).clone()
        }
    }

    /// The row, and as much again for its encoding.
    pub fn bytes(&self) -> usize {
        size_of::<Version>() + 2 * self.row.bytes()
    }
}

/// A row as one caller sees it: the start of its JSON object, which can be cut after the key or the tag.
#[derive(Clone, Debug)]
pub struct Shown {
    pub tag: Tag,
    pub absent: bool,
    json: Bytes,
    key_end: u32,
    tag_end: u32,
}

/// How long a row can be trusted, as of one reply.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub freshness: Freshness,
    pub updated_ms: Option<u64>,
    pub lifetime_ms: u64,
    pub absolute: bool,
    pub lease_ms: u64,
    /// A change later than this, from now, is not announced to a plain holder.
    pub quiet_after_ms: u64,
    pub mean: Option<f64>,
}

impl Terms {
    /// For a row of which nothing can be promised.
    pub const EXPIRED: Terms = Terms {
        freshness: Freshness::Expired,
        updated_ms: None,
        lifetime_ms: 0,
        absolute: false,
        lease_ms: 0,
        quiet_after_ms: 0,
        mean: None,
    };

    pub fn updated_at(&self) -> Option<String> {
        let time = DateTime::from_timestamp_millis(self.updated_ms?.try_into().ok()?)?;
        Some(time.to_rfc3339_opts(SecondsFormat::Millis, true))
    }

    fn put_lifetime(&self, out: &mut Vec<u8>) {
        put_field(out, ",\"updated_at\":", &self.updated_at());
        put_field(out, ",\"lifetime_ms\":", &self.lifetime_ms);
        if self.absolute {
            out.extend_from_slice(b",\"absolute\":true");
        }
    }
}

/// Appends `lead` and then JSON. Nothing that we serialize can fail, and neither can a vector's writer.
pub fn put_field(out: &mut Vec<u8>, lead: &str, value: &(impl Serialize + ?Sized)) {
    let _ = out.write_all(lead.as_bytes());
    let _ = serde_json::to_writer(out, value);
}

impl Shown {
    /// Good only for a row that is given as unchanged, or by name.
    pub fn without_values(row: &Row) -> Shown {
        Shown::encode(row, 100, |_| {})
    }

    fn encode(row: &Row, capacity: usize, put_values: impl FnOnce(&mut Vec<u8>)) -> Shown {
        let mut json = Vec::with_capacity(capacity);
        put_field(&mut json, "{\"table\":", &row.id.table);
        put_field(&mut json, ",\"key\":", &row.stored_key());
        let key_end = json.len() as u32;
        put_field(&mut json, ",\"tag\":", &row.tag());
        let tag_end = json.len() as u32;
        put_values(&mut json);
        Shown { tag: row.tag(), absent: row.values.is_none(), json: json.into(), key_end, tag_end }
    }

    pub fn new(row: &Row) -> Shown {
        Shown::encode(row, row.bytes(), |json| {
            json.extend_from_slice(b",\"values\":");
            for (index, (column, value)) in
                row.table.columns.iter().zip(row.values.iter().flatten()).enumerate()
            {
                put_field(json, if index == 0 { "{" } else { "," }, &column.name);
                put_field(json, ":", value);
            }
            json.extend_from_slice(if row.values.is_some() { b"}" } else { b"null" });
        })
    }

    pub fn bytes(&self) -> usize {
        self.json.len()
    }

    /// Appends the row as replies carry it: without its values if the client holds this version.
    pub fn put_row(&self, out: &mut Vec<u8>, held: Option<Tag>, terms: &Terms) {
        if held == Some(self.tag) {
            out.extend_from_slice(&self.json[..self.tag_end as usize]);
            out.extend_from_slice(b",\"unchanged\":true");
        } else {
            out.extend_from_slice(&self.json);
        }
        put_field(out, ",\"freshness\":", &terms.freshness);
        terms.put_lifetime(out);
        put_field(out, ",\"lease_ms\":", &terms.lease_ms);
        if let Some(mean) = terms.mean {
            put_field(out, ",\"mean\":", &mean);
        }
        out.push(b'}');
    }

    /// Appends the row as a confirmation carries it to a pin or a watch.
    pub fn put_confirmed(&self, out: &mut Vec<u8>, terms: &Terms, pins: &[u64]) {
        out.extend_from_slice(&self.json);
        terms.put_lifetime(out);
        if !pins.is_empty() {
            put_field(out, ",\"pins\":", pins);
        }
        out.push(b'}');
    }

    /// Appends only the table and the key.
    pub fn put_name(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.json[..self.key_end as usize]);
        out.push(b'}');
    }
}
