//! Finds and keeps outcomes.
//!
//! An index entry for each would write a page for each sender in every group. So the latest outcomes
//! are found through memory, and enter the index many at a time.

use rusqlite::{Connection, OptionalExtension, params};

use super::file;
use crate::origin::decision::OutcomeKey;
use crate::schema::Map;

/// More would share index pages better, but all are read again whenever another program has written.
pub const MAX_UNINDEXED: usize = 512;

/// The ids of all outcomes that are not in the index. It may also name some that were discarded.
pub struct Unindexed {
    ids: Map<OutcomeKey, i64>,
    /// Changes when another connection commits, which may be another station's.
    data_version: i64,
}

impl Unindexed {
    /// `known` must come from this connection, in a transaction that committed.
    pub fn read(connection: &Connection, known: Option<Unindexed>) -> rusqlite::Result<Unindexed> {
        let data_version = file::pragma(connection, "PRAGMA data_version")?;
        if let Some(known) = known.filter(|known| known.data_version == data_version) {
            return Ok(known);
        }
        let sql = "SELECT in_index, sender, seq, id FROM _hotcell_outcomes ORDER BY id DESC";
        let mut statement = connection.prepare_cached(sql)?;
        let (mut latest_first, mut ids) = (statement.query([])?, Map::default());
        while let Some(row) = latest_first.next()?
            && !row.get::<_, bool>(0)?
        {
            ids.insert(OutcomeKey { sender: row.get(1)?, seq: row.get(2)? }, row.get(3)?);
        }
        Ok(Unindexed { ids, data_version })
    }

    /// The outcome, and the number of the log's last entry when it was recorded.
    pub fn find(&self, connection: &Connection, key: OutcomeKey) -> rusqlite::Result<Option<(Vec<u8>, u64)>> {
        let outcome = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get::<_, i64>(1)?.cast_unsigned()));
        match self.ids.get(&key) {
            Some(id) => connection
                .prepare_cached(
                    "SELECT outcome, position FROM _hotcell_outcomes WHERE sender = ?1 AND seq = ?2 AND id = ?3",
                )?
                .query_row(params![key.sender, key.seq, id], outcome),
            None => connection
                .prepare_cached(
                    "SELECT outcome, position FROM _hotcell_outcomes WHERE sender = ?1 AND seq = ?2 AND in_index",
                )?
                .query_row(params![key.sender, key.seq], outcome),
        }
        .optional()
    }

    /// Never under a savepoint, whose rollback this would not follow.
    pub fn record(
        &mut self,
        connection: &Connection,
        key: OutcomeKey,
        position: u64,
        outcome: &[u8],
    ) -> rusqlite::Result<()> {
        let sql = "INSERT INTO _hotcell_outcomes (sender, seq, position, decided_s, outcome) \
                   VALUES (?1, ?2, ?3, ?4, ?5)";
        let values =
            params![key.sender, key.seq, position.cast_signed(), chrono::Utc::now().timestamp(), outcome];
        self.ids.insert(key, connection.prepare_cached(sql)?.insert(values)?);
        if self.ids.len() >= MAX_UNINDEXED {
            let sql = "UPDATE _hotcell_outcomes SET in_index = 1 WHERE id >= ?1";
            connection.prepare_cached(sql)?.execute([self.ids.drain().map(|(_, id)| id).min()])?;
        }
        Ok(())
    }
}
