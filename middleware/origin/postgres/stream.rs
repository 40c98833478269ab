//! The change stream: a temporary slot, and `pgoutput`'s messages gathered into transactions.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio_postgres::types::PgLsn;
use tokio_util::task::AbortOnDropHandle;

use super::address::Address;
use super::connection::{Fault, Server};
use super::horizon::Visible;
use super::walsender::Walsender;
use crate::origin::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::schema::{Map, Set, quote};

/// The transactions that may wait for the feed. Together they also stay within a batch's bytes.
const QUEUE: usize = 4_096;
const CONFIRM_PERIOD: Duration = Duration::from_secs(1);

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
    /// Those among them that lost rows.
    pub thinned: Set<u32>,
    pub bytes: usize,
    /// The changes and their bytes, by relation.
    sizes: Map<u32, (usize, usize)>,
}

impl Transaction {
    fn push(&mut self, change: Change, bytes: usize) {
        let oid = change.relation.oid;
        if self.doubted.contains(&oid) {
            self.thinned.extend(change.new.is_none().then_some(oid));
            return;
        }
        let bytes = bytes + size_of::<Change>() + change.relation.columns.len() * size_of::<Cell>();
        let size = self.sizes.entry(oid).or_default();
        *size = (size.0 + 1, size.1 + bytes);
        self.bytes += bytes;
        self.changes.push(change);
        if size.0 > MAX_BATCH_ROWS || self.bytes > MAX_BATCH_BYTES {
            self.bytes -= size.1;
            let dropped = self.changes.extract_if(.., |change| change.relation.oid == oid);
            self.thinned.extend(dropped.filter(|change| change.new.is_none()).map(|_| oid));
            self.doubted.insert(oid);
        }
    }
}

type Delivery = Result<(Transaction, OwnedSemaphorePermit), Fault>;

pub struct Stream {
    transactions: mpsc::Receiver<Delivery>,
    /// The stream holds every commit after this position, and `before` all the others.
    pub start: u64,
    pub before: Visible,
    _reader: AbortOnDropHandle<()>,
}

impl Stream {
    /// Makes a slot, which waits for the transactions that are writing now. It goes with the connection,
    /// however that ends, so a stopped station holds no WAL.
    pub async fn open(address: &Address, server: &Server) -> Result<Stream, Fault> {
        Stream::start(address, server).await.map_err(|fault| explain(&fault, server))
    }

    async fn start(address: &Address, server: &Server) -> Result<Stream, Fault> {
        let connected = timeout(address.connect_timeout, Walsender::connect(address, server)).await;
        let mut walsender = connected.map_err(|_| Fault::Lost("no answer in time".into()))??;
        let state = &address.state;
        let slot = format!("{state}_{:08x}", fastrand::u32(..));
        walsender.command("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ").await?;
        let create = format!("CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput USE_SNAPSHOT");
        let start = walsender.command(&create).await?.get(1).and_then(|text| text.parse::<PgLsn>().ok());
        let snapshot = walsender.command("SELECT pg_current_snapshot(); COMMIT").await?;
        let (start, before) =
            start.zip(snapshot.first().and_then(|text| text.parse().ok())).ok_or_else(Fault::garbled)?;
        let options = format!("proto_version '1', publication_names '{state}'");
        walsender.command(&format!("START_REPLICATION SLOT {slot} LOGICAL {start} ({options})")).await?;

        let (deliveries, transactions) = mpsc::channel(QUEUE);
        let reader = tokio::spawn(async move {
            if let Err(fault) = read(walsender, &deliveries).await {
                let _ = deliveries.send(Err(fault)).await;
            }
        });
        Ok(Stream { transactions, start: start.into(), before, _reader: AbortOnDropHandle::new(reader) })
    }

    /// The next transaction. Nothing is lost if the call is dropped half-way.
    pub async fn next(&mut self) -> Result<Transaction, Fault> {
        Ok(self.transactions.recv().await.ok_or_else(Fault::garbled)??.0)
    }
}

/// Confirms whatever has arrived, since the slot is never read a second time. It goes on confirming while
/// the feed is behind, or the server would take it for dead.
async fn read(mut walsender: Walsender, deliveries: &mpsc::Sender<Delivery>) -> Result<(), Fault> {
    let (mut decoder, room) = (Decoder::default(), Arc::new(Semaphore::new(MAX_BATCH_BYTES)));
    let (mut ticks, mut arrived) = (interval(CONFIRM_PERIOD), 0);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut whole: Option<Transaction> = None;
    loop {
        let bytes = whole.as_ref().map_or(0, |transaction| transaction.bytes.min(MAX_BATCH_BYTES));
        let place =
            async { (room.clone().acquire_many_owned(bytes as u32).await, deliveries.reserve().await) };
        tokio::select! {
            _ = ticks.tick() => walsender.confirm(arrived).await?,
            message = walsender.streamed(), if whole.is_none() => {
                let asks_for_reply = decoder.take(message?, &mut whole).ok_or_else(Fault::garbled)?;
                arrived = whole.as_ref().map_or(arrived, |transaction| transaction.end.max(arrived));
                if asks_for_reply {
                    walsender.confirm(arrived).await?;
                }
            }
            place = place, if whole.is_some() => {
                let ((Ok(room), Ok(place)), Some(transaction)) = (place, whole.take()) else { return Ok(()) };
                place.send(Ok((transaction, room)));
            }
        }
    }
}

#[derive(Default)]
struct Decoder {
    relations: Map<u32, Arc<Relation>>,
    open: Transaction,
}

impl Decoder {
    /// Fills `whole` if the message ends a transaction, and says whether the server asks for a reply.
    fn take(&mut self, mut message: Bytes, whole: &mut Option<Transaction>) -> Option<bool> {
        let (tag, position) = (message.try_get_u8().ok()?, message.try_get_u64().ok()?);
        if tag == b'k' {
            *whole = self.open.xid.is_none().then(|| Transaction { end: position, ..Transaction::default() });
            return Some(*message.last()? == 1);
        }
        let _wal_end_and_clock = message.try_get_u128().ok()?;
        self.decode(message)?;
        *whole = (self.open.end > 0).then(|| std::mem::take(&mut self.open));
        Some(false)
    }

    fn decode(&mut self, mut message: Bytes) -> Option<()> {
        let (bytes, message) = (message.len(), &mut message);
        match message.try_get_u8().ok()? {
            b'B' => self.open.xid = Some(message.get(16..)?.try_get_u32().ok()?),
            b'C' => self.open.end = message.get(9..)?.try_get_u64().ok()?,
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
                    let oid = message.try_get_u32().ok()?;
                    self.open.doubted.insert(oid);
                    self.open.thinned.insert(oid);
                }
            }
            _ => {}
        }
        Some(())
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

fn explain(fault: &Fault, server: &Server) -> Fault {
    let cause = fault.to_string();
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
