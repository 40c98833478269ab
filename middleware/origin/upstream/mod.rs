//! Another station as the origin.

mod feed;
mod http;

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::authority::Authority;
use super::decision::absence_from_lost_table;
use super::{Feed, History, Origin, OriginError, Outcome, Rejection, Snapshot, Wanted};
use crate::schema::message::{
    Basis, Commit, CommitsReply, CommitsRequest, CountReply, Decision, HELD_ROWS, HistoryRequest,
    LoadRequest, ReadReply, ReadRequest, SelectReply, SelectRequest, Standing, WantedRow, WireRow,
    verified_row,
};
use crate::schema::query::Query;
use crate::schema::{Freshness, Position, Row, RowId, Table};
use http::Upstream;
pub use http::{TokenSource, UpstreamOptions};

/// What the feed has learned, which requests need too.
#[derive(Clone, Debug, Default)]
struct Followed {
    position: Option<Position>,
    link: Option<String>,
    chain: Vec<String>,
    max_rows: usize,
    features: Vec<String>,
}

#[derive(Clone)]
pub struct UpstreamOrigin {
    upstream: Arc<Upstream>,
    followed: Arc<Mutex<Followed>>,
}

impl UpstreamOrigin {
    pub fn new(url: &str, options: UpstreamOptions) -> Result<UpstreamOrigin, String> {
        Ok(UpstreamOrigin { upstream: Arc::new(Upstream::new(url, options)?), followed: Arc::default() })
    }

    /// The stations above this one.
    pub fn chain(&self) -> Vec<String> {
        self.followed.lock().chain.clone()
    }

    /// Asking for the feed's position makes whichever station answers at least as new.
    fn standing(&self) -> Standing {
        Standing { after: self.followed.lock().position, ..Standing::default() }
    }

    fn max_rows(&self) -> usize {
        self.followed.lock().max_rows.max(1)
    }

    async fn read_rows(&self, rows: Vec<WantedRow>, latest: bool) -> Result<ReadReply, OriginError> {
        self.upstream
            .post("read", &ReadRequest { rows, standing: self.standing(), latest, turn: false }, true)
            .await
    }
}

/// The position of a reply, unless it is from a history that the feed has yet to learn of.
fn position_of(basis: &Basis) -> Result<Position, OriginError> {
    if basis.restored { Err(OriginError::SchemaMoved) } else { Ok(basis.position) }
}

fn row_of(table: &Arc<Table>, row: WireRow) -> Result<Arc<Row>, OriginError> {
    verified_row(table, &row.key, row.tag, row.values).map(Arc::new).map_err(|_| OriginError::SchemaMoved)
}

fn outcome_of(decision: Decision, authority: &Authority) -> Outcome {
    let position = decision.basis.position;
    let result = match decision.problem {
        Some(problem) => {
            let known = |row: &WireRow| authority.catalog.row_id(&row.table, &row.key).ok();
            Err(Rejection { problem, rows: decision.rows.iter().filter_map(known).collect::<Vec<RowId>>() })
        }
        None => {
            // The commit stands even if its table has gone since, or its rows were too large to come whole.
            let stored = |row: WireRow| {
                let id = RowId { table: row.table.clone(), key: row.key.clone() };
                let known = authority.grant(&row.table).ok().and_then(|grant| row_of(&grant.view, row).ok());
                known.or_else(|| absence_from_lost_table(&id))
            };
            Ok(decision.rows.into_iter().filter_map(stored).collect())
        }
    };
    Outcome { position, result }
}

#[async_trait]
impl Origin for UpstreamOrigin {
    fn follow(&self, from: Option<Position>) -> mpsc::Receiver<Feed> {
        let (sender, receiver) = mpsc::channel(16);
        self.followed.lock().position = from;
        tokio::spawn(self.clone().keep_following(sender));
        receiver
    }

    async fn head(&self) -> Result<Position, OriginError> {
        Ok(self.read_rows(Vec::new(), true).await?.basis.position)
    }

    async fn read(&self, wanted: Vec<Wanted>) -> Result<Snapshot, OriginError> {
        let mut snapshot = Snapshot { position: Position::default(), rows: Vec::new() };
        for chunk in wanted.chunks(self.max_rows()) {
            let ask = |Wanted { id, held, .. }: &Wanted| {
                let tag = held.as_ref().map(|held| held.tag());
                WantedRow { table: id.table.clone(), key: id.key.clone(), tag, watch: false }
            };
            let reply = self.read_rows(chunk.iter().map(ask).collect(), false).await?;
            // Expired with no lease: upstream is cut off, and may itself hold the row in doubt.
            if reply.rows.len() != chunk.len()
                || reply.rows.iter().any(|row| row.freshness == Freshness::Expired)
            {
                return Err(OriginError::Unavailable(
                    "the station upstream cannot reach the origin; try again".into(),
                ));
            }
            snapshot.position =
                std::cmp::max_by_key(snapshot.position, position_of(&reply.basis)?, |at| at.seq);
            for (wanted, row) in chunk.iter().zip(reply.rows) {
                snapshot.rows.push(match &wanted.held {
                    Some(held) if row.unchanged => held.clone(),
                    _ => row_of(&wanted.table, row)?,
                });
            }
        }
        Ok(snapshot)
    }

    async fn select(&self, query: Query, max_bytes: usize) -> Result<Snapshot, OriginError> {
        let mut snapshot = Snapshot { position: Position::default(), rows: Vec::new() };
        let (mut selection, mut bytes) = (query.to_spec(), 0);
        loop {
            selection.limit = query.limit.map(|limit| limit - snapshot.rows.len());
            let standing = self.standing();
            let request =
                SelectRequest { selection: selection.clone(), standing, id: 0, tag: None, latest: false };
            let reply: SelectReply = self.upstream.post("select", &request, true).await?;
            snapshot.position =
                std::cmp::max_by_key(snapshot.position, position_of(&reply.basis)?, |at| at.seq);
            for row in reply.rows {
                let row = row_of(&query.table, row)?;
                bytes += row.bytes();
                snapshot.rows.push(row);
            }
            let is_full = bytes >= max_bytes || query.limit.is_some_and(|limit| snapshot.rows.len() >= limit);
            if reply.cursor.is_none() || is_full {
                return Ok(snapshot);
            }
            selection.cursor = reply.cursor;
        }
    }

    async fn count(&self, query: Query) -> Result<u64, OriginError> {
        self.upstream
            .post("count", &LoadRequest { selection: query.to_spec(), after: None, after_key: None }, true)
            .await
            .map(|reply: CountReply| reply.rows)
    }

    async fn history(
        &self,
        since: Position,
        tables: Vec<Arc<str>>,
        limit: usize,
    ) -> Result<History, OriginError> {
        self.upstream
            .post("history", &HistoryRequest { since, tables, limit, after: self.standing().after }, true)
            .await
    }

    async fn commit(
        &self,
        commits: Vec<Arc<Commit>>,
        authority: Arc<Authority>,
    ) -> Result<Vec<Outcome>, OriginError> {
        let mut commits: Vec<Commit> = commits.iter().map(|commit| Commit::clone(commit)).collect();
        let takes_held = self.features().iter().any(|feature| feature == HELD_ROWS);
        for (index, commit) in commits.iter_mut().enumerate() {
            commit.held.take_if(|_| !takes_held);
            commit.report_since = None;
            commit.link = self.followed.lock().link.clone().filter(|_| index == 0);
            commit.on_behalf_of = authority.claims.clone().filter(|_| index == 0);
        }
        let reply: CommitsReply = self.upstream.post("commits", &CommitsRequest { commits }, false).await?;
        Ok(reply.decisions.into_iter().map(|decision| outcome_of(decision, &authority)).collect())
    }

    fn features(&self) -> Vec<String> {
        self.followed.lock().features.iter().filter(|feature| *feature == HELD_ROWS).cloned().collect()
    }

    async fn close(&self) {}
}
