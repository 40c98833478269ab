//! The stations that follow this one.

use std::sync::Arc;
use std::time::Instant;

use super::cache::{Version, put_field};
use super::caller::Caller;
use super::clock::{ms_between, random_name};
use super::core::{CUT_OFF, Core, Failure};
use super::gather::Gather;
use super::journal::Applied;
use super::links::{LinkKey, Outlet, Tap, name_of};
use super::state::State;
use crate::origin::{History, MAX_BATCH_BYTES, MAX_BATCH_ROWS, too_much_to_read};
use crate::schema::message::{ChangeBatch, ChangeLine, ChangesStart};
use crate::schema::{Code, Position, Problem, RowId, Set};

const MAX_EDGES: usize = 1_000;
/// An edge that falls this far behind is cut off, and catches up from its position when it returns.
const MAX_QUEUE_BYTES: usize = 256 << 20;

struct Edge {
    key: LinkKey,
    caller: Arc<Caller>,
    outlet: Arc<Outlet>,
}

#[derive(Default)]
pub struct Edges(Vec<Edge>);

fn encode(line: &ChangeLine) -> Vec<u8> {
    let mut out = Vec::new();
    put_field(&mut out, "", line);
    out.push(b'\n');
    out
}

fn batch_line(
    position: Position,
    continuous: bool,
    rows: &[Arc<Version>],
    doubted: Vec<Arc<str>>,
) -> ChangeLine {
    let rows = rows.iter().map(|version| &version.row);
    let rows = rows.map(|row| (row.id.table.clone(), row.id.key.clone(), row.values.clone())).collect();
    ChangeLine::Batch(ChangeBatch { position, continuous, rows, doubted })
}

/// A station without tokens lets anyone be an edge, who is then no operator.
fn down_line(reason: &str, edge: &Caller) -> ChangeLine {
    ChangeLine::Down(if edge.admin { reason } else { CUT_OFF }.to_owned())
}

impl Edges {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    fn send(&mut self, except: Option<LinkKey>, line: impl FnOnce() -> ChangeLine) {
        if !self.0.is_empty() {
            let line = encode(&line());
            self.keep(|edge| Some(edge.key) == except || edge.outlet.send(&line) <= MAX_QUEUE_BYTES);
        }
    }

    fn keep(&mut self, mut stays: impl FnMut(&Edge) -> bool) {
        let is_gone = |edge: &mut Edge| edge.outlet.requested().is_none() || !stays(edge);
        self.0.extract_if(.., is_gone).for_each(|edge| edge.outlet.end(&[]));
    }

    pub fn send_batch(&mut self, batch: &Applied) {
        self.send(None, || batch_line(batch.position, true, &batch.rows, batch.doubted.clone()));
    }

    pub fn vouch(&mut self, at: Instant) {
        for edge in &self.0 {
            let line =
                edge.outlet.requested().map(|requested| ChangeLine::Vouched(ms_between(requested, at)));
            line.map(|line| edge.outlet.send(&encode(&line)));
        }
    }

    pub fn down(&mut self, reason: &str) {
        self.keep(|edge| edge.outlet.send(&encode(&down_line(reason, &edge.caller))) <= MAX_QUEUE_BYTES);
    }

    pub fn indicate(&mut self, rows: &[RowId], sender: Option<LinkKey>) {
        if !rows.is_empty() {
            self.send(sender, || ChangeLine::Indicated(rows.to_vec()));
        }
    }

    pub fn retract(&mut self, rows: &[RowId], sender: Option<LinkKey>) {
        if !rows.is_empty() {
            self.send(sender, || ChangeLine::Retracted(rows.to_vec()));
        }
    }

    pub fn end_lapsed(&mut self, now_ms: u64, key_generation: u64) {
        self.keep(|edge| !edge.caller.has_expired(now_ms) && edge.caller.key_generation >= key_generation);
    }

    pub fn end_all(&mut self) {
        self.keep(|_| false);
    }
}

impl State {
    /// Ends each feed whose token is not known to be an admin's still. One that is will be let in again.
    pub fn end_demoted_edges(&mut self) {
        let mut edges = std::mem::take(&mut self.edges);
        edges.keep(|edge| self.admits(&edge.caller));
        self.edges = edges;
    }
}

impl Core {
    /// Starts an edge's feed with all that changed after `from`.
    pub async fn open_changes(
        self: &Arc<Core>,
        caller: &Arc<Caller>,
        from: Option<Position>,
        requested: Instant,
    ) -> Result<Tap, Failure> {
        let restored = self.prepare(from, false).await?;
        let mut gather = self.gather(caller);
        let tables: Vec<Arc<str>> =
            gather.authority.catalog.tables.iter().map(|table| table.name.clone()).collect();
        tables.iter().for_each(|table| gather.follow(table));
        let history = match from.filter(|_| !restored) {
            Some(from) => self.history(from, tables, MAX_BATCH_ROWS, &gather).await?,
            None => History::Forgotten,
        };
        let (continuous, changed, doubted) = match history {
            History::Known { rows, doubted } => (true, rows, doubted),
            _ => (false, Vec::new(), Vec::new()),
        };
        let chain: Vec<String> =
            [name_of(self.id)].into_iter().chain(self.upstream.iter().flat_map(|up| up.chain())).collect();
        let start = |state: &mut State, gather: &mut Gather, changed: &[RowId], doubted: &[Arc<str>]| {
            if state.edges.len() >= MAX_EDGES {
                let detail =
                    format!("the limit is {MAX_EDGES} edges for a station; add a level to the chain");
                return Err(Problem::new(Code::Unavailable, detail).into());
            }
            let mut ids = gather.changed.clone();
            ids.extend(changed.iter().cloned());
            let rows = gather.rows(state, &ids)?;
            if !changed.is_empty()
                && rows.iter().map(|version| version.row.bytes()).sum::<usize>() > MAX_BATCH_BYTES
            {
                return Err(too_much_to_read().into());
            }
            let doubted = doubted.iter().chain(&gather.doubted).cloned().collect();
            let (key, outlet) = (random_name(), Outlet::new(Arc::default()));
            let mut greeting = encode(&ChangeLine::Start(ChangesStart {
                link: name_of(key),
                chain: chain.clone(),
                catalog: state.catalog.clone(),
                rules: serde_json::to_value(&state.rule_set).unwrap_or_default(),
                max_rows: state.config.limits.rows,
                features: self.origin.features(),
            }));
            greeting.extend(encode(&batch_line(state.position, continuous, &rows, doubted)));
            let health = state.down.as_ref().map(|reason| down_line(reason, caller));
            let health = health.or(state.vouched.map(|at| ChangeLine::Vouched(ms_between(requested, at))));
            greeting.extend(health.iter().flat_map(encode));
            let tap = outlet.connect(requested, &greeting, 0);
            state.edges.0.push(Edge { key, caller: caller.clone(), outlet });
            tap.ok_or_else(|| Problem::new(Code::Internal, "a new feed failed").into())
        };
        match self.answer(&mut gather, |state, gather| start(state, gather, &changed, &doubted)).await {
            Err(failure) if failure.is_too_large() => {
                let tables: Set<Arc<str>> = changed.into_iter().map(|id| id.table).chain(doubted).collect();
                let doubted = Vec::from_iter(tables);
                self.answer(&mut gather, |state, gather| start(state, gather, &[], &doubted)).await
            }
            started => started,
        }
    }
}
