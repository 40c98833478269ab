//! Reading rows by their keys.

use std::sync::Arc;

use super::{Served, bounds, check_reply_size, put_with_rows};
use crate::origin::authority::{Authority, Grant};
use crate::schema::message::{ReadRequest, ReleaseRequest, RequestLimits, Standing, TablesReply};
use crate::schema::{Catalog, Code, Map, Problem, RowId, Tag, Value};
use crate::station::cache::{Shown, Terms, Version};
use crate::station::caller::Caller;
use crate::station::core::{Core, Failure};
use crate::station::gather::{Gather, Need};
use crate::station::links::LinkKey;
use crate::station::state::State;

/// A row that a caller asks for.
pub struct Asked<'a> {
    pub id: RowId,
    pub grant: &'a Grant,
    pub held: Option<Tag>,
    pub watch: bool,
}

impl<'a> Asked<'a> {
    pub fn new(authority: &'a Authority, table: &str, key: &[Value]) -> Result<Asked<'a>, Problem> {
        let grant = authority.grant(table)?;
        Ok(Asked { id: grant.table.row_id(key)?, grant, held: None, watch: false })
    }
}

/// A row that was looked up, and is not leased yet.
pub type Found = (Arc<Version>, Served);

impl State {
    /// The rows as the caller may see them.
    pub(super) fn look_up(&mut self, gather: &mut Gather, asked: &[Asked<'_>]) -> Result<Vec<Found>, Need> {
        let versions = gather.rows(self, asked.iter().map(|asked| &asked.id))?;
        let mut rows = Vec::with_capacity(asked.len());
        // A rule can be costly, and a request can name one row many times.
        let mut judged: Map<&RowId, Shown> = Map::default();
        for (asked, version) in asked.iter().zip(versions) {
            let shown = match judged.get(&asked.id) {
                Some(shown) => shown.clone(),
                None => Gather::show(self, asked.grant, &version)?,
            };
            if asked.grant.read.as_constant().is_none() {
                judged.entry(&asked.id).or_insert_with(|| shown.clone());
            }
            let terms = match gather.is_doubted(self, &asked.id) {
                true => Terms::EXPIRED,
                false => self.terms(&asked.id, asked.grant, &shown, gather.now_ms),
            };
            rows.push((version, Served { shown, terms, held: asked.held }));
        }
        Ok(rows)
    }

    /// Leases a row to the link. With no link named, the terms stay as a link would have got them.
    pub(super) fn lease(
        &mut self,
        standing: &Standing,
        link: Option<LinkKey>,
        asked: &Asked<'_>,
        found: Found,
    ) -> Served {
        let (version, mut served) = found;
        match link {
            Some(key) => {
                self.affiliate(key, asked.grant, (&version, &served.shown), asked.watch, &mut served.terms)
            }
            None if standing.link.is_some() => served.terms.lease_ms = 0,
            None => {}
        }
        served
    }
}

impl Core {
    pub fn tables(&self, caller: &Caller) -> TablesReply {
        let (authority, limits) = (self.gather(caller).authority, &self.config.limits);
        TablesReply {
            catalog: Catalog::clone(&authority.view),
            schema: authority.view.version(),
            user: authority.user.clone(),
            limits: RequestLimits { body_bytes: limits.body, rows: limits.rows, plan_rows: limits.plan_rows },
            features: self.origin.features(),
        }
    }

    pub async fn read(self: &Arc<Core>, caller: &Caller, request: &ReadRequest) -> Result<Vec<u8>, Failure> {
        bounds::read(request, &self.config.limits)?;
        let restored = self.prepare(request.standing.after, request.latest).await?;
        let mut gather = self.gather(caller);
        let authority = gather.authority.clone();
        let mut asked = Vec::with_capacity(request.rows.len());
        for row in &request.rows {
            asked.push(Asked {
                held: row.tag,
                watch: row.watch,
                ..Asked::new(&authority, &row.table, &row.key)?
            });
        }
        if let Some(asked) = asked.first().filter(|_| request.turn) {
            self.await_turn_if_allowed(caller, &request.standing, asked).await;
        }
        if request.latest {
            self.recheck(asked.iter().map(|asked| asked.id.clone()).collect()).await?;
        }
        let attempt = |state: &mut State, gather: &mut Gather| {
            let link = state.link_for(&request.standing, caller)?;
            let rows = state.look_up(gather, &asked)?;
            check_reply_size(rows.iter().map(|(_, served)| &served.shown))?;
            let rows =
                asked.iter().zip(rows).map(|(asked, row)| state.lease(&request.standing, link, asked, row));
            let rows: Vec<Served> = rows.collect();
            Ok((state.basis(gather, &request.standing, link, restored), rows))
        };
        let (basis, rows) = self.answer_or_fall_back(&mut gather, attempt).await?;
        self.count_reads(rows.len(), &gather);
        let mut out = Vec::new();
        put_with_rows(&mut out, &basis, &rows);
        Ok(out)
    }

    /// A turn delays others and shows when they write, so it is only for a row that the caller may update and read.
    async fn await_turn_if_allowed(
        self: &Arc<Core>,
        caller: &Caller,
        standing: &Standing,
        asked: &Asked<'_>,
    ) {
        let link = {
            let (state, rules) = (self.state.lock(), [&asked.grant.read, &asked.grant.update]);
            let is_allowed = rules.into_iter().all(|rule| state.is_known_to_pass(&asked.id, rule));
            state.links.find(standing.link.as_deref(), caller).filter(|_| is_allowed)
        };
        if let Some(link) = link {
            self.await_turn(asked.id.clone(), link).await;
        }
    }

    /// One row, by a key as it is written in a URL.
    pub async fn read_one(
        self: &Arc<Core>,
        caller: &Caller,
        table: &str,
        key: &[impl AsRef<str>],
        latest: bool,
    ) -> Result<Served, Failure> {
        self.prepare(None, latest).await?;
        let mut gather = self.gather(caller);
        let authority = gather.authority.clone();
        let grant = authority.grant(table)?;
        let asked = [Asked { id: grant.table.parse_key(key)?, grant, held: None, watch: false }];
        if latest {
            self.recheck(asked.iter().map(|asked| asked.id.clone()).collect()).await?;
        }
        let mut rows =
            self.answer_or_fall_back(&mut gather, |state, gather| state.look_up(gather, &asked)).await?;
        self.count_reads(1, &gather);
        Ok(rows.pop().ok_or_else(|| Problem::new(Code::Internal, "a read gave no row"))?.1)
    }

    /// `read_one` for a fresh row in memory, in a single turn at the lock.
    pub fn hit(&self, caller: &Caller, table: &str, key: &[impl AsRef<str>]) -> Option<Served> {
        let now_ms = self.clock.now_ms();
        let state = &mut *self.state.lock();
        let authority = caller.authority(state);
        let grant = authority.grants.get(table).filter(|_| state.is_live(now_ms) && state.admits(caller))?;
        let id = grant.table.parse_key(key).ok()?;
        let version = state.cached(&id)?.clone();
        let shown = Gather::show(state, grant, &version).ok()?;
        state.memory.touch(&id, now_ms);
        self.metrics.hits.inc();
        Some(Served { terms: state.terms(&id, grant, &shown, now_ms), shown, held: None })
    }

    fn count_reads(&self, rows: usize, gather: &Gather) {
        self.metrics.misses.inc_by(gather.misses.min(rows) as u64);
        self.metrics.hits.inc_by(rows.saturating_sub(gather.misses) as u64);
    }

    pub fn release(&self, caller: &Caller, request: &ReleaseRequest) -> Result<(), Problem> {
        bounds::release(request, &self.config.limits)?;
        let view = self.gather(caller).authority.view.clone();
        let rows = request
            .rows
            .iter()
            .filter_map(|row| Some((view.row_id(&row.table, &row.key).ok()?, row.mean)))
            .collect();
        let mut state = self.state.lock();
        let ended =
            || Problem::new(Code::UnknownLink, "the link has ended; open a new one with GET /v1/events");
        let key = state.links.find(Some(&request.link), caller).ok_or_else(ended)?;
        for id in request.turns.iter().filter_map(|id| view.row_id(&id.table, &id.key).ok()) {
            state.end_turn(&id, key);
        }
        state.release(key, request, rows);
        Ok(())
    }
}
