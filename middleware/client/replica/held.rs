//! The terms on which single rows are held: their leases and lifetimes.

use std::sync::Arc;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::Replica;
use super::file::execute;
use crate::client::{Error, Result};
use crate::schema::codec::{Malformed, Reader, decode_values, encode_values, put_varint};
use crate::schema::{Key, Map, Position, RowId, Set};

/// The end of a lease that lasts as long as its term.
pub const FOREVER: u64 = u64::MAX;

/// How long a row or a selection can be trusted.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Validity {
    /// The number of a position at which this version was current.
    pub seq: u64,
    /// The lease: its term, or 0, and its end.
    pub term: u32,
    pub until_ms: u64,
    /// The lease tells of large changes only.
    pub loose: bool,
    /// When the lifetime began.
    pub from_ms: u64,
    pub lifetime_ms: u64,
    /// The lifetime ends when it says. Otherwise it counts from the last fresh moment.
    pub absolute: bool,
    /// The version is known, or feared, to be out of date.
    pub changed: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Held {
    pub validity: Validity,
    pub present: bool,
    pub bytes: usize,
    pub updated_at_us: Option<i64>,
    /// The selection whose lease this is, or 0.
    pub via: u64,
    /// The lease is a watch: confirmations carry the row, and do not end it.
    pub watched: bool,
    /// Rises with every change of the above.
    pub revision: u32,
    pub usage: Usage,
}

/// What the eviction policy and the in-demand priority still know of a row after a restart.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub accesses: u32,
    filled_ms: u64,
    used_ms: u64,
    is_unsaved: bool,
}

impl Usage {
    /// The fill counts as the first access.
    pub fn first(now_ms: u64) -> Usage {
        Usage { accesses: 1, filled_ms: now_ms, used_ms: now_ms, is_unsaved: false }
    }
}

impl Held {
    fn encode(&self) -> Vec<u8> {
        let validity = self.validity;
        let flags =
            [self.present, validity.loose, validity.absolute, validity.changed, self.updated_at_us.is_some()];
        let numbers = [
            flags.iter().rev().fold(0, |bits, flag| bits << 1 | u64::from(*flag)),
            validity.seq,
            validity.term.into(),
            validity.from_ms,
            validity.until_ms.saturating_sub(validity.from_ms),
            validity.lifetime_ms,
            self.bytes as u64,
            self.updated_at_us.unwrap_or(0) as u64,
            self.usage.accesses.into(),
            self.usage.filled_ms,
            self.usage.used_ms.saturating_sub(self.usage.filled_ms),
        ];
        let mut out = Vec::with_capacity(48);
        numbers.into_iter().for_each(|number| put_varint(&mut out, number));
        out
    }

    fn decode(bytes: &[u8]) -> Result<Held, Malformed> {
        let (mut reader, mut numbers) = (Reader(bytes), [0; 11]);
        for number in &mut numbers {
            *number = reader.varint()?;
        }
        let [flags, seq, term, from_ms, lease_ms, lifetime_ms, bytes, updated_at_us, usage @ ..] = numbers;
        let [accesses, filled_ms, used_after_ms] = usage;
        let used_ms = filled_ms.saturating_add(used_after_ms);
        let [present, loose, absolute, changed, updated] = [0, 1, 2, 3, 4].map(|bit| flags >> bit & 1 == 1);
        let until_ms = if lease_ms == 0 { 0 } else { from_ms.saturating_add(lease_ms) };
        Ok(Held {
            validity: Validity {
                seq,
                term: term as u32,
                until_ms,
                loose,
                from_ms,
                lifetime_ms,
                absolute,
                changed,
            },
            present,
            bytes: bytes as usize,
            updated_at_us: updated.then_some(updated_at_us as i64),
            usage: Usage { accesses: accesses as u32, filled_ms, used_ms, is_unsaved: false },
            ..Held::default()
        })
    }
}

#[derive(Default)]
pub struct HeldRows {
    tables: Map<Arc<str>, Map<Key, Held>>,
    unsaved: Set<RowId>,
}

impl HeldRows {
    pub fn get(&self, id: &RowId) -> Option<&Held> {
        self.tables.get(&id.table)?.get(&id.key)
    }

    pub fn in_table(&self, table: &str) -> impl Iterator<Item = (&Key, &Held)> {
        self.tables.get(table).into_iter().flatten()
    }

    pub fn ids_where(&self, table: &Arc<str>, mut wanted: impl FnMut(&Key, &Held) -> bool) -> Vec<RowId> {
        let found = self.in_table(table).filter(|(key, held)| wanted(key, held));
        found.map(|(key, _)| RowId { table: table.clone(), key: key.clone() }).collect()
    }

    pub fn insert(&mut self, id: &RowId, held: Held) {
        self.tables.entry(id.table.clone()).or_default().insert(id.key.clone(), held);
        self.unsaved.insert(id.clone());
    }

    pub fn update(&mut self, id: &RowId, change: impl FnOnce(&mut Held)) {
        if let Some(held) = self.tables.get_mut(&id.table).and_then(|rows| rows.get_mut(&id.key)) {
            change(held);
            held.revision = held.revision.wrapping_add(1);
            self.unsaved.insert(id.clone());
        }
    }

    /// Counted in memory only, so that a read costs no write.
    pub fn count_access(&mut self, id: &RowId, now_ms: u64) -> bool {
        let held = self.tables.get_mut(&id.table).and_then(|rows| rows.get_mut(&id.key));
        let Some(Held { usage, .. }) = held else { return false };
        *usage =
            Usage { accesses: usage.accesses.saturating_add(1), used_ms: now_ms, is_unsaved: true, ..*usage };
        true
    }

    /// Has the next save include the accesses that were counted in memory.
    pub fn note_usage(&mut self) {
        for (table, rows) in &mut self.tables {
            for (key, held) in rows {
                if std::mem::take(&mut held.usage.is_unsaved) {
                    self.unsaved.insert(RowId { table: table.clone(), key: key.clone() });
                }
            }
        }
    }

    pub fn remove(&mut self, id: &RowId) -> Option<Held> {
        let held = self.tables.get_mut(&id.table)?.remove(&id.key)?;
        self.unsaved.insert(id.clone());
        Some(held)
    }

    pub fn forget_positions(&mut self) {
        for (table, rows) in &mut self.tables {
            for (key, held) in rows {
                (held.validity.seq, held.validity.term) = (0, 0);
                self.unsaved.insert(RowId { table: table.clone(), key: key.clone() });
            }
        }
    }

    pub fn save(&mut self, db: &Connection) -> Result<()> {
        for id in std::mem::take(&mut self.unsaved) {
            let (name, key) = (&*id.table, encode_values(&id.key));
            match self.get(&id) {
                Some(held) => {
                    execute(db, "REPLACE INTO _hotcell_rows VALUES (?, ?, ?)", (name, key, held.encode()))?
                }
                None => execute(db, "DELETE FROM _hotcell_rows WHERE name = ? AND key = ?", (name, key))?,
            };
        }
        Ok(())
    }
}

pub fn decode_key(bytes: &[u8]) -> Result<Key> {
    decode_values(bytes).map(Key::from).map_err(|_| Error::damaged("a key is cut short"))
}

impl Replica {
    pub(super) fn load_held(&mut self) -> Result<()> {
        // The policy learns each row's fill and last use again, in the order in which they happened.
        let mut uses = Vec::new();
        for name in self.state.mirrors.keys() {
            let sql = "SELECT key, terms FROM _hotcell_rows WHERE name = ?";
            let rows = self.state.held.tables.entry(name.clone()).or_default();
            for (key, terms) in super::file::select::<(Vec<u8>, Vec<u8>)>(&self.db, sql, [&**name])? {
                let (key, held) = (
                    decode_key(&key)?,
                    Held::decode(&terms).map_err(|_| Error::damaged("a lease is cut short"))?,
                );
                let (id, usage) = (RowId { table: name.clone(), key: key.clone() }, held.usage);
                uses.push((usage.filled_ms, id.clone(), Some(held.bytes)));
                uses.extend((usage.accesses > 1).then_some((usage.used_ms, id, None)));
                rows.insert(key, held);
            }
        }
        uses.sort_by_key(|(at_ms, ..)| *at_ms);
        for (at_ms, id, filled_bytes) in uses {
            match filled_bytes {
                Some(bytes) => self.state.evictor.insert(id, bytes, at_ms),
                None => self.state.evictor.touch(&id, at_ms),
            }
        }
        Ok(())
    }

    /// Of a row that is held by itself: how long ago its copy was last known to be current, and its size.
    pub fn age_and_bytes(&self, id: &RowId) -> Option<(u64, u64)> {
        let held = self.state.held.get(id)?;
        Some((self.now_ms().saturating_sub(self.lifetime_began_ms(&held.validity)), held.bytes as u64))
    }

    pub(super) fn is_leased(&self, validity: &Validity, now_ms: u64) -> bool {
        validity.term != 0 && validity.term == self.state.link.term && now_ms < validity.until_ms
    }

    /// The end of the lease's term, if the lease ran and was exact until then.
    pub(super) fn leased_to(&self, validity: &Validity) -> Option<Position> {
        let term = self.term(validity.term).filter(|_| !validity.loose && !validity.changed)?;
        (validity.until_ms > term.at_ms).then_some(term.position)
    }

    /// When the lifetime counts from.
    pub(super) fn lifetime_began_ms(&self, validity: &Validity) -> u64 {
        let term = self.term(validity.term).filter(|_| !validity.absolute);
        term.map_or(0, |term| term.vouched_ms.min(validity.until_ms)).max(validity.from_ms)
    }

    /// The validity once its lease has ended.
    pub(super) fn unleased(&self, validity: Validity) -> Validity {
        let seq = self.leased_to(&validity).map_or(0, |position| position.seq).max(validity.seq);
        Validity { seq, term: 0, until_ms: 0, from_ms: self.lifetime_began_ms(&validity), ..validity }
    }

    /// Ends a row's lease, and notes whether that is because the row has changed.
    pub(super) fn end_lease(&mut self, id: &RowId, changed: bool) {
        let Some(validity) = self.state.held.get(id).map(|held| self.unleased(held.validity)) else { return };
        self.state.held.update(id, |held| {
            held.validity = Validity { changed: validity.changed || changed, ..validity };
            (held.via, held.watched) = (0, false);
        });
        self.wake_watchers(id);
        self.session.revision += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_survive_their_encoding() {
        for (until_ms, updated_at_us) in [(FOREVER, Some(-5)), (0, None), (9_000, Some(1 << 50))] {
            let validity = Validity {
                seq: 7,
                term: 3,
                until_ms,
                from_ms: 500,
                lifetime_ms: 60,
                absolute: true,
                ..Validity::default()
            };
            let usage = Usage { accesses: 4, used_ms: 700, ..Usage::first(300) };
            let held = Held { validity, present: true, bytes: 200, updated_at_us, usage, ..Held::default() };
            assert_eq!(format!("{:?}", Held::decode(&held.encode()).unwrap()), format!("{held:?}"));
        }
    }
}
