//! The change stream: a temporary slot, and `pgoutput`'s messages gathered into transactions.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use pgwire_replication::{Lsn, PgWireError, ReplicationClient, ReplicationConfig, ReplicationEvent};

use super::address::Address;
use super::connection::{Fault, Server};
use super::horizon::Visible;
use crate::origin::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::schema::{Map, Set, quote};

/// A table or a partition, as it was when a change was made.
#[derive(Debug)]
pub struct Relation {
    pub oid: u32,
    pub columns: Vec<RelationColumn>,
}

#[derive(Debug)]
pub struct RelationColumn {
    pub name: String,
    /// Whether an old tuple holds this column.
    pub identifies: bool,
}

#[derive(Clone, Debug)]
pub enum Cell {
    Null,
    Text(Bytes),
    /// A large value that the update left alone, and that the stream therefore leaves out.
    Unchanged,
}

/// An insert has no `old` and a delete no `new`. An update has `old` only if it may have changed the key.
#[derive(Debug)]
pub struct Change {
    pub relation: Arc<Relation>,
    pub old: Option<Vec<Cell>>,
    pub new: Option<Vec<Cell>>,
}

/// A commit or, with no `xid`, word that the WAL up to `end` holds nothing else for us.
#[derive(Debug, Default)]
pub struct Transaction {
    pub xid: Option<u32>,
    pub end: u64,
    pub changes: Vec<Change>,
    /// Relations that were truncated, or changed too much to list.
    pub doubted: Set<u32>,
    pub bytes: usize,
    /// The changes and their bytes, by relation.
    sizes: Map<u32, (usize, usize)>,
}

impl Transaction {
    fn push(&mut self, change: Change, bytes: usize) {
        let oid = change.relation.oid;
        if self.doubted.contains(&oid) {
            return;
        }
        let bytes = bytes + size_of::<Change>() + change.relation.columns.len() * size_of::<Cell>();
        let size = self.sizes.entry(oid).or_default();
        *size = (size.0 + 1, size.1 + bytes);
        self.bytes += bytes;
        self.changes.push(change);
        if size.0 > MAX_BATCH_ROWS || self.bytes > MAX_BATCH_BYTES {
            self.bytes -= size.1;
            self.changes.retain(|change| change.relation.oid != oid);
            self.doubted.insert(oid);
        }
    }
}

pub struct Stream {
    client: ReplicationClient,
    relations: Map<u32, Arc<Relation>>,
    open: Transaction,
    /// The stream holds every commit after this position, and `before` all the others.
    pub start: u64,
    pub before: Visible,
}

impl Stream {
    /// Makes a slot, which waits for the transactions that are writing now. It goes with the connection,
    /// however that ends, so a stopped station holds no WAL.
    pub async fn open(address: &Address, server: &Server) -> Result<Stream, Fault> {
        let slot = format!("{}_{:08x}", address.state, fastrand::u32(..));
        let mut config = ReplicationConfig::default();
        (config.host, config.port) = (server.endpoint.host.clone(), server.endpoint.port);
        (config.user, config.database) = (server.user.clone(), server.database.clone());
        config.password = address.password.clone().unwrap_or_default();
        config.tls = address.tls_for(&server.endpoint);
        (config.slot, config.publication) = (slot.clone(), address.state.as_str().into());
        config.options = Some(format!("{} -c statement_timeout=0 -c lock_timeout=0", address.options));
        config.application_name = Some("hotcell".into());
        config.status_interval = Duration::from_secs(1);
        config.buffer_events = 1024;

        let explain = |error| explain(error, server);
        let client = ReplicationClient::connect_gated(config).await.map_err(explain)?;
        let before = Visible::default();
        let mut stream =
            Stream { client, relations: Map::default(), open: Transaction::default(), start: 0, before };
        let client = &mut stream.client;
        client.simple_query("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ").await.map_err(explain)?;
        let create = format!("CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput USE_SNAPSHOT");
        let created = client.simple_query(&create).await.map_err(explain)?;
        let snapshot = client.simple_query("SELECT pg_current_snapshot()").await.map_err(explain)?;
        client.simple_query("COMMIT").await.map_err(explain)?;
        client.start().await.map_err(explain)?;
        client.wait_started().await.map_err(explain)?;

        let text = |rows: &[Vec<Option<Bytes>>], index: usize| {
            String::from_utf8(rows.first()?.get(index)?.as_ref()?.to_vec()).ok()
        };
        let start = text(&created, 1).and_then(|text| Lsn::parse(&text).ok());
        stream.start = start.ok_or_else(Fault::garbled)?.as_u64();
        stream.before = text(&snapshot, 0).and_then(|text| text.parse().ok()).ok_or_else(Fault::garbled)?;
        Ok(stream)
    }

    /// The next transaction. Nothing is lost if the call is dropped half-way.
    pub async fn next(&mut self) -> Result<Transaction, Fault> {
        loop {
            let event = self.client.recv().await.map_err(|error| Fault::Lost(error.to_string()))?;
            let end = match event.ok_or_else(|| Fault::Lost("the server ended the change stream".into()))? {
                ReplicationEvent::Begin { xid, .. } => {
                    self.open.xid = Some(xid);
                    continue;
                }
                ReplicationEvent::XLogData { data, .. } => {
                    self.decode(data).ok_or_else(Fault::garbled)?;
                    continue;
                }
                ReplicationEvent::Commit { end_lsn, .. } => end_lsn,
                ReplicationEvent::KeepAlive { wal_end, .. } if self.open.xid.is_none() => wal_end,
                _ => continue,
            };
            // The slot is never read a second time, so the server need keep nothing that has arrived.
            self.client.update_applied_lsn(end);
            return Ok(Transaction { end: end.as_u64(), ..std::mem::take(&mut self.open) });
        }
    }

    fn decode(&mut self, mut message: Bytes) -> Option<()> {
        let (bytes, message) = (message.len(), &mut message);
        match message.try_get_u8().ok()? {
            b'R' => {
                let relation = relation(message)?;
                self.relations.insert(relation.oid, Arc::new(relation));
            }
            b'I' | b'U' | b'D' => {
                let relation = self.relations.get(&message.try_get_u32().ok()?)?.clone();
                let (mut old, mut new) = (None, None);
                while let Ok(which) = message.try_get_u8() {
                    let cells = tuple(message).filter(|cells| cells.len() == relation.columns.len())?;
                    *(if which == b'N' { &mut new } else { &mut old }) = Some(cells);
                }
                self.open.push(Change { relation, old, new }, bytes);
            }
            b'T' => {
                let (count, _options) = (message.try_get_u32().ok()?, message.try_get_u8().ok()?);
                for _ in 0..count {
                    self.open.doubted.insert(message.try_get_u32().ok()?);
                }
            }
            _ => {}
        }
        Some(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.client.abort();
    }
}

fn relation(message: &mut Bytes) -> Option<Relation> {
    let oid = message.try_get_u32().ok()?;
    let (_schema, _name, _identity) = (name(message)?, name(message)?, message.try_get_u8().ok()?);
    let count = message.try_get_u16().ok()?;
    let column = |_| {
        let (flags, name, _type) = (message.try_get_u8().ok()?, name(message)?, message.try_get_u64().ok()?);
        Some(RelationColumn { name, identifies: flags & 1 == 1 })
    };
    Some(Relation { oid, columns: (0..count).map(column).collect::<Option<_>>()? })
}

fn name(message: &mut Bytes) -> Option<String> {
    let name = message.split_to(message.iter().position(|byte| *byte == 0)?);
    message.advance(1);
    Some(String::from_utf8_lossy(&name).into_owned())
}

fn tuple(message: &mut Bytes) -> Option<Vec<Cell>> {
    let count = message.try_get_u16().ok()?;
    let cell = |_| match message.try_get_u8().ok()? {
        b'n' => Some(Cell::Null),
        b'u' => Some(Cell::Unchanged),
        b't' => {
            let length = message.try_get_u32().ok()? as usize;
            (length <= message.len()).then(|| Cell::Text(message.split_to(length)))
        }
        _ => None,
    };
    (0..count).map(cell).collect()
}

fn explain(error: PgWireError, server: &Server) -> Fault {
    let cause = error.to_string();
    let raise = |setting| format!("run ALTER SYSTEM SET {setting} = 32; (or more) and restart PostgreSQL");
    let remedy = match () {
        () if cause.contains("42501") => format!("run ALTER ROLE {} REPLICATION;", quote(&server.user)),
        () if cause.contains("53400") || cause.contains("max_replication_slots") => {
            raise("max_replication_slots")
        }
        () if cause.contains("max_wal_senders") => raise("max_wal_senders"),
        () => "check that the URL leads straight to PostgreSQL, not to a pooler".to_owned(),
    };
    Fault::Lost(format!("cannot start logical replication ({cause}); {remedy}"))
}
