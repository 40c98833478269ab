//! The record of deleted keys, which every station's feed writes, and commits consult.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

use super::connection::{Connection, Fault, flag};
use super::layout::Layout;
use super::types::{bytes_literal, text_literal};
use crate::origin::MAX_BATCH_ROWS;
use crate::origin::decision::{Claim, Fate, Since};
use crate::schema::Value;
use crate::schema::tag::hash_key;

const MAX_KEPT: u64 = 100_000;
const UNLISTED: i64 = 0;
const GAP: i64 = 2;

/// The transaction that deleted a row.
#[derive(Clone, Copy)]
pub struct Deleter {
    pub position: u64,
    pub xid: u32,
}

/// The deletions of one batch. They are ordered, so that stations which record the same ones cannot deadlock.
/// Those without a deleter were not in the stream, and get the batch's position.
#[derive(Default)]
pub struct Deleted(BTreeMap<Arc<str>, BTreeMap<i64, Option<Deleter>>>);

fn hash(key: &[Value]) -> i64 {
    hash_key(key).cast_signed() | 1
}

impl Deleted {
    /// With no key, any of the table's rows may have been deleted.
    pub fn note(&mut self, table: &Arc<str>, key: Option<&[Value]>, deleter: Deleter) {
        let keys = self.0.entry(table.clone()).or_default();
        keys.insert(key.map_or(UNLISTED, hash), Some(deleter));
        if keys.len() > MAX_BATCH_ROWS {
            *keys = [(UNLISTED, None)].into();
        }
    }

    /// Notes the tables whose names no longer stand for the same ones.
    pub fn note_replaced(&mut self, previous: &Layout, now: &Layout) {
        let oid = |layout: &Layout, name: &str| layout.named(name).map(|served| served.oid);
        for table in
            previous.catalog.tables.iter().filter(|table| oid(previous, &table.name) != oid(now, &table.name))
        {
            self.0.entry(table.name.clone()).or_default().insert(UNLISTED, None);
        }
    }

    /// Notes that no feed has been following. A key that the server generates is never reused by itself.
    pub fn note_gap(&mut self, layout: &Layout) {
        for table in layout.catalog.tables.iter().filter(|table| !table.generated_key) {
            self.0.entry(table.name.clone()).or_default().insert(GAP, None);
        }
    }
}

#[derive(Default)]
pub struct Deletions {
    /// The position up to which this station has recorded them.
    recorded: watch::Sender<u64>,
    has_grown: AtomicBool,
}

const KEEP_THE_LATER: &str = "ON CONFLICT (table_name, key_hash) DO UPDATE \
    SET position = excluded.position, xid = excluded.xid WHERE deleted.position < excluded.position";

impl Deletions {
    /// Records a batch's deletions, before the batch goes out.
    pub async fn record(
        &self,
        connection: &Connection,
        state: &str,
        deleted: Deleted,
        position: u64,
    ) -> Result<(), Fault> {
        let rows = deleted.0.iter().flat_map(|(table, keys)| {
            let table = text_literal(table);
            keys.iter().map(move |(key, deleter)| match deleter {
                Some(Deleter { position, xid }) => format!("({table}, {key}, {position}, {xid})"),
                None => format!("({table}, {key}, {position}, NULL)"),
            })
        });
        let rows = rows.collect::<Vec<_>>().join(", ");
        if !rows.is_empty() {
            // The feed must not wait for the disk or a standby. Whatever could lose these would lose its slot too.
            let insert = format!("INSERT INTO {state}.deleted VALUES {rows} {KEEP_THE_LATER}");
            connection
                .run(&format!("SET LOCAL synchronous_commit = off; SET LOCAL lock_timeout = 0; {insert}"))
                .await?;
            self.has_grown.store(true, Ordering::Relaxed);
        }
        self.recorded.send_replace(position);
        Ok(())
    }

    pub async fn recorded_up_to(&self, position: u64) {
        let _ = self.recorded.subscribe().wait_for(|recorded| *recorded >= position).await;
    }

    /// Forgets the oldest, if there are too many.
    pub async fn trim(&self, connection: &Connection, state: &str) -> Result<(), Fault> {
        if !self.has_grown.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        let listed = format!("FROM {state}.deleted WHERE key_hash % 2 <> 0");
        let sql = format!(
            "WITH gone AS (DELETE FROM {state}.deleted WHERE ctid IN (SELECT ctid {listed} AND position <= \
                 (SELECT position {listed} ORDER BY position DESC OFFSET {MAX_KEPT} LIMIT 1) FOR UPDATE SKIP LOCKED) \
                 RETURNING table_name, position) \
             INSERT INTO {state}.deleted SELECT table_name, {UNLISTED}, max(position) FROM gone \
             GROUP BY table_name ORDER BY table_name {KEEP_THE_LATER}"
        );
        // It gives way before a feed that waits for it could be taken for a deadlock's victim.
        connection.run(&format!("SET LOCAL lock_timeout = '100ms'; {sql}")).await.map(drop)
    }
}

/// What has become of each row, as far as deletions are recorded. `is_foreign` says that the sender's positions may be
/// of another history.
pub async fn fates(
    connection: &Connection,
    layout: &Layout,
    claims: &[&Claim<'_>],
    is_foreign: bool,
) -> Result<Vec<Fate>, Fault> {
    let state = &layout.state;
    let asked = |(at, claim): (usize, &&Claim<'_>)| {
        let since = match claim.since {
            Since::Position(seq) => format!("{}::int8, NULL::bytea, NULL::int8", seq.min(i64::MAX as u64)),
            Since::Commit(key) => {
                format!("NULL::int8, {}::bytea, {}::int8", bytes_literal(&key.sender), key.seq)
            }
        };
        let (name, oid) =
            (text_literal(&claim.id.table), layout.named(&claim.id.table).map_or(0, |served| served.oid));
        format!("({at}, {name}::text, {oid}::oid, ({})::int8, {since})", hash(&claim.id.key))
    };
    // That commit's own transaction may have deleted the key first, and ends after the position of its outcome.
    let recorded = |key_hash: &str| {
        format!(
            "EXISTS (SELECT FROM {state}.deleted WHERE (table_name, key_hash) = (asked.name, {key_hash}) \
                 AND deleted.position > coalesce(asked.position, outcome.position) \
                 AND deleted.xid IS DISTINCT FROM coalesce(outcome.xmin::text::int8, -1))"
        )
    };
    // Most tables never lose a row, and so lost none in a gap.
    let has_deleted = "(pg_stat_get_tuples_deleted(asked.oid) > 0 \
        OR EXISTS (SELECT FROM pg_partition_tree(asked.oid) WHERE pg_stat_get_tuples_deleted(relid) > 0))";
    let sql = format!(
        "SELECT {}, {} OR ({} AND {has_deleted}) FROM (VALUES {}) asked (at, name, oid, hash, position, sender, seq) \
         LEFT JOIN {state}.outcome USING (sender, seq) ORDER BY at",
        recorded("asked.hash"),
        recorded(&UNLISTED.to_string()),
        recorded(&GAP.to_string()),
        claims.iter().enumerate().map(asked).collect::<Vec<_>>().join(", ")
    );
    let fate = |(row, claim): (_, &&Claim<'_>)| match claim.since {
        _ if flag(row, 0) => Fate::Deleted,
        _ if flag(row, 1) => Fate::Unknown,
        Since::Position(_) if is_foreign => Fate::Unknown,
        _ => Fate::Survived,
    };
    Ok(connection.rows(&sql).await?.iter().zip(claims).map(fate).collect())
}
