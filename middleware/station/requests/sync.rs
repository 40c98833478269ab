//! A client's return: which of its rows changed, and what its pins missed, all at one position.

use std::sync::Arc;

use super::read::{Asked, Found};
use super::{Served, bounds, put_with_list, put_with_rows};
use crate::origin::authority::{Authority, Grant};
use crate::origin::{History, MAX_READ_BYTES};
use crate::policy::lifetime::RowStatistics;
use crate::schema::codec::{Malformed, Packed};
use crate::schema::filter::{Filter, Subquery, Verdict};
use crate::schema::message::{HeldRows, HeldVerdict, PinReply, PinRequest, SyncReply, SyncRequest};
use crate::schema::{Code, Freshness, Key, Map, Position, Problem, RowId, Set, Tag};
use crate::station::cache::Version;
use crate::station::caller::Caller;
use crate::station::clock::ms;
use crate::station::core::{Core, Failure};
use crate::station::gather::{Gather, Need};
use crate::station::links::LinkKey;
use crate::station::selections::{Purpose, SelectionId, Subject, Unsettled, base_bytes};
use crate::station::state::State;

/// With more changes than this since its position, a client compares tags instead.
pub const MAX_HISTORY_ROWS: usize = 200_000;
/// With more of its rows changed than this, all pins together, a pin is compared instead.
const MAX_PIN_ROWS: usize = 50_000;
/// The same, for the keys that are looked at to find those rows, which happens under the station's lock.
const MAX_PIN_KEYS: usize = 2_000_000;
/// The same, for the steps that it takes to test changed rows against the filters of wide pins.
const MAX_PIN_STEPS: usize = 200_000_000;
/// In all of a sync's pins. Each is scanned by itself.
const MAX_SUBQUERIES: usize = 10_000;
/// Pins at more different positions than this are compared instead.
const MAX_POSITIONS: usize = 16;

/// The keys that changed, by position and table. Where an entry is missing, the station cannot tell.
#[derive(Default)]
struct Changes(Map<(Position, Arc<str>), Set<Key>>);

impl Changes {
    fn of<'a>(&'a self, since: Option<Position>, table: &Arc<str>, gather: &Gather) -> Option<&'a Set<Key>> {
        self.0.get(&(since?, table.clone())).filter(|_| !gather.doubted.contains(table))
    }
}

/// One table's held rows.
enum Group<'a> {
    Served(Vec<Asked<'a>>),
    /// This many rows of a table that is gone. Its key's width is unknown, so only tags can count them.
    Gone(Option<usize>),
}

/// A pin as the caller may have it.
struct Pin<'a> {
    grant: &'a Grant,
    filter: Filter,
    /// Its holder may know every key in the table.
    is_open: bool,
    since: Position,
}

/// What is left for a sync's pins, all together.
struct Room {
    rows: usize,
    bytes: usize,
    keys: usize,
    steps: usize,
}

/// What a pin missed.
struct CaughtUp<'a> {
    grant: &'a Grant,
    id: SelectionId,
    rows: Vec<Arc<Version>>,
    left: Option<Vec<Key>>,
    tag: Option<Tag>,
}

impl Core {
    /// The origin's history, which need not be asked when the station has not moved since.
    pub async fn history(
        &self,
        since: Position,
        tables: Vec<Arc<str>>,
        limit: usize,
        gather: &Gather,
    ) -> Result<History, Failure> {
        if since == gather.began_at {
            return Ok(History::Known { rows: Vec::new(), doubted: Vec::new() });
        }
        self.reachable_epoch()?;
        Ok(self.origin.history(since, tables, limit.min(MAX_HISTORY_ROWS)).await?)
    }

    pub async fn sync(self: &Arc<Core>, caller: &Caller, request: &SyncRequest) -> Result<Vec<u8>, Failure> {
        bounds::sync(request, &self.config.limits)?;
        let Gather { authority, epoch, .. } = self.gather(caller);
        let groups = self.groups(&authority, &request.held)?;
        let pins = self.pins(&authority, &request.pins)?;
        let named =
            request.pins.iter().map(|pin| pin.since).chain(request.since).chain(request.standing.after);
        self.prepare(named.max_by_key(|position| position.seq), false).await?;
        // Without the origin, nothing that this reply says would be fresh.
        self.reachable_epoch()?;
        let mut gather = self.gather(caller);
        if gather.epoch != epoch {
            return Err(Failure::Moved);
        }
        let (changes, restored) = self.changes(request, &groups, &pins, &mut gather).await?;

        let pin_ids: Vec<u64> = request.pins.iter().map(|pin| pin.id).collect();
        let attempt = |state: &mut State, gather: &mut Gather, rows: usize| {
            let link = state.link_for(&request.standing, caller)?;
            link.map_or(Ok(()), |key| state.check_pin_limit(key, &pin_ids))?;
            // No pin is caught up until all are settled, or that would be done again for each one that settles.
            let tracked: Vec<_> =
                pins.iter().flatten().map(|pin| state.track_pin(pin, pin.is_open)).collect();
            tracked.into_iter().try_for_each(|tracked| tracked.map(drop))?;
            let mut room = Room { rows, bytes: MAX_READ_BYTES, keys: MAX_PIN_KEYS, steps: MAX_PIN_STEPS };
            // Every pin is tried before any need is met, so that their scans run together.
            let tried = pins.iter().map(|pin| match pin {
                Ok(pin) => state.catch_up_pin(gather, pin, &changes, &mut room).map(Ok),
                Err(problem) => Ok(Err(problem.clone())),
            });
            let caught_up: Vec<_> = tried.collect::<Vec<_>>().into_iter().collect::<Result<_, Need>>()?;
            let mut found = Vec::new();
            for group in &groups {
                let asked = group.judgeable(request.since, &changes, gather);
                found.push(asked.map(|asked| state.look_up(gather, asked)).transpose()?);
            }

            let held = groups.iter().zip(found).map(|pair| match pair {
                (Group::Served(asked), Some(rows)) => {
                    state.judge(asked, rows, (request, link), &changes, gather)
                }
                (Group::Gone(Some(rows)), _) => {
                    HeldVerdict { absent: (0..*rows as u32).collect(), ..HeldVerdict::default() }
                }
                _ => HeldVerdict { need_tags: true, ..HeldVerdict::default() },
            });
            let held = held.collect();
            let pin_replies =
                pin_ids.iter().zip(caught_up).map(|(id, pin)| state.serve_pin(*id, pin, link, gather.now_ms));
            let pin_replies: Vec<_> = pin_replies.collect();
            if let (Some(rows), Some(since)) =
                (request.returning_with, request.since.or(request.standing.report_since))
            {
                state.reporter.note_return(since.seq, rows);
                state.reporter.note_reports_read(request.reports_read);
            }
            let reply = SyncReply {
                basis: state.basis(gather, &request.standing, link, restored),
                origin: state.catalog.origin.clone(),
                user: authority.user.clone(),
                lease_ms: ms(state.config.station.lease),
                held,
                pins: Vec::new(),
                broadcast: request.standing.link.is_none().then(|| state.broadcast_terms(&authority)),
            };
            Ok((reply, pin_replies))
        };
        let (reply, pins) =
            match self.answer(&mut gather, |state, gather| attempt(state, gather, MAX_PIN_ROWS)).await {
                // The pins' changed rows are too large even to be fetched, so the pins are compared.
                Err(failure) if failure.is_too_large() && !pins.is_empty() => {
                    self.answer(&mut gather, |state, gather| attempt(state, gather, 0)).await?
                }
                answered => answered?,
            };
        let mut out = Vec::new();
        put_with_list(&mut out, &reply, "pins", &pins, |out, (pin, rows)| put_with_rows(out, pin, rows));
        Ok(out)
    }

    /// Stops at the first pin that is too much: a parameter that a filter repeats is copied for each use.
    fn pins<'a>(
        &self,
        authority: &'a Authority,
        requests: &[PinRequest],
    ) -> Result<Vec<Result<Pin<'a>, Problem>>, Problem> {
        let (mut pins, mut bytes, mut subqueries) = (Vec::new(), 0, Set::default());
        for request in requests {
            let pin = Pin::new(authority, request);
            if let Ok(Pin { filter, .. }) = &pin {
                bytes += base_bytes(filter);
                let what = "bytes of filters in a sync (limits.selection_memory)";
                bounds::within(bytes, self.config.limits.selection_memory, what)?;
                add_subqueries(filter, &mut subqueries);
                bounds::within(subqueries.len(), MAX_SUBQUERIES, "different subqueries in a sync")?;
            }
            pins.push(pin);
        }
        Ok(pins)
    }

    fn groups<'a>(&self, authority: &'a Authority, held: &[HeldRows]) -> Result<Vec<Group<'a>>, Problem> {
        let (mut groups, mut total, limits) = (Vec::new(), 0, &self.config.limits);
        for rows in held {
            let tags = rows.tags.as_ref().map(Packed::to_hashes).transpose()?;
            let grant = authority.grant(&rows.table).ok();
            let keys = grant.map(|grant| rows.keys.to_keys(grant.table.key.len(), limits.rows));
            let keys = keys.transpose().map_err(|problem| match problem.code {
                Code::TooLarge => bounds::too_many_held_rows(limits),
                _ => problem,
            })?;
            total += keys.as_ref().map(Vec::len).or(tags.as_ref().map(Vec::len)).unwrap_or(0).max(1);
            bounds::held_rows(total, limits)?;
            let (Some(grant), Some(keys)) = (grant, keys) else {
                groups.push(Group::Gone(tags.map(|tags| tags.len())));
                continue;
            };
            if tags.as_ref().is_some_and(|tags| tags.len() != keys.len()) {
                return Err(Malformed.into());
            }
            let tag = |index: usize| tags.as_ref().map(|tags| Tag { hash: tags[index], columns: 0 });
            let ask = |(index, key): (usize, &Key)| {
                Ok(Asked { id: grant.table.row_id(key)?, grant, held: tag(index), watch: false })
            };
            groups.push(Group::Served(keys.iter().enumerate().map(ask).collect::<Result<_, Problem>>()?));
        }
        Ok(groups)
    }

    /// Also says whether the client's own position turns out to be from another history.
    async fn changes(
        &self,
        request: &SyncRequest,
        groups: &[Group<'_>],
        pins: &[Result<Pin<'_>, Problem>],
        gather: &mut Gather,
    ) -> Result<(Changes, bool), Failure> {
        let own = request.standing.after.or(request.since);
        let mut wanted: Map<Position, Set<Arc<str>>> =
            own.map(|own| (own, Set::default())).into_iter().collect();
        let untagged = groups.iter().filter_map(Group::first).filter(|first| first.held.is_none());
        let of_rows = untagged.filter_map(|first| Some((request.since?, &first.id.table)));
        for (since, table) in
            of_rows.chain(pins.iter().flatten().map(|pin| (pin.since, &pin.grant.table.name)))
        {
            gather.follow(table);
            if wanted.len() < MAX_POSITIONS || wanted.contains_key(&since) {
                wanted.entry(since).or_default().insert(table.clone());
            }
        }
        let (mut changes, mut restored) = (Changes::default(), false);
        for (since, tables) in wanted {
            match self.history(since, tables.iter().cloned().collect(), MAX_HISTORY_ROWS, gather).await? {
                History::Known { rows, doubted } => {
                    let known = tables.into_iter().filter(|table| !doubted.contains(table));
                    changes.0.extend(known.map(|table| ((since, table), Set::default())));
                    for RowId { table, key } in rows {
                        changes.0.entry((since, table)).and_modify(|keys| _ = keys.insert(key));
                    }
                }
                History::Foreign => restored |= own == Some(since),
                History::Forgotten => restored |= own == Some(since) && !gather.began_at.reaches(since),
            }
        }
        Ok((changes, restored))
    }
}

fn add_subqueries(filter: &Filter, found: &mut Set<Subquery>) {
    for subquery in filter.subqueries() {
        if found.insert(subquery.clone()) {
            add_subqueries(&subquery.filter, found);
        }
    }
}

impl<'a> Group<'a> {
    fn first(&self) -> Option<&Asked<'a>> {
        if let Group::Served(asked) = self { asked.first() } else { None }
    }

    /// The rows, if they came with tags or the position serves. It does not where columns are hidden,
    /// since a change to those alone must not show.
    fn judgeable(&self, since: Option<Position>, changes: &Changes, gather: &Gather) -> Option<&[Asked<'a>]> {
        let Group::Served(asked) = self else { return None };
        let by_position = |first: &Asked<'_>| {
            !first.grant.hides_columns() && changes.of(since, &first.id.table, gather).is_some()
        };
        asked.first().is_none_or(|first| first.held.is_some() || by_position(first)).then_some(asked)
    }
}

impl<'a> Pin<'a> {
    fn new(authority: &'a Authority, request: &PinRequest) -> Result<Pin<'a>, Problem> {
        if request.selection.limit.is_some() || request.selection.cursor.is_some() {
            return Err(Problem::new(
                Code::BadRequest,
                "a pin holds every row that matches; leave out limit and cursor",
            ));
        }
        let (grant, query) =
            (authority.grant(&request.selection.table)?, authority.query(&request.selection)?);
        let is_open = grant.read.as_constant() == Some(true)
            && !grant.hides_columns()
            && query.filter.subqueries().is_empty();
        Ok(Pin { grant, filter: query.filter, is_open, since: request.since })
    }
}

impl State {
    fn track_pin(&mut self, pin: &Pin<'_>, open: bool) -> Result<SelectionId, Unsettled> {
        let subject = Subject::pin(pin.grant, pin.filter.clone(), open);
        self.selections.track(&subject, Some(&pin.grant.view), Purpose::Pin, &self.catalog)
    }

    fn catch_up_pin<'a>(
        &mut self,
        gather: &mut Gather,
        pin: &Pin<'a>,
        changes: &Changes,
        room: &mut Room,
    ) -> Result<CaughtUp<'a>, Need> {
        let (grant, filter, table) = (pin.grant, &pin.filter, &pin.grant.table.name);
        // A wide pin keeps no members, unless some changed row is one that only the origin can judge.
        for open in [true, false].into_iter().filter(|open| pin.is_open || !open) {
            let id = self.track_pin(pin, open)?;
            let Some(selection) = self.selections.get(id) else { continue };
            let tag = selection.tag();
            let unknown = CaughtUp { grant, id, rows: Vec::new(), left: None, tag };
            let Some(earlier) = changes.of(Some(pin.since), table, gather) else { return Ok(unknown) };
            let looked_at = selection.member_count().unwrap_or(usize::MAX).min(earlier.len());
            let Some(keys) = room.keys.checked_sub(looked_at) else { return Ok(unknown) };
            room.keys = keys;
            let lately = gather.changed.iter().filter(|id| id.table == *table && !earlier.contains(&id.key));
            let lately = lately.map(|id| &id.key).filter(|key| selection.contains(key) != Some(false));
            let may_match = selection.members_among(earlier).into_iter().chain(lately);
            let may_match: Vec<&Key> = may_match.collect();
            if may_match.len() > room.rows {
                return Ok(unknown);
            }
            let ids: Vec<RowId> =
                may_match.into_iter().map(|key| RowId { table: table.clone(), key: key.clone() }).collect();
            let versions = gather.rows(self, &ids)?;
            let bytes: usize = versions.iter().map(|version| version.row.bytes()).sum();
            let steps = if tag.is_none() { filter.most_steps(ids.len(), bytes) } else { 0 };
            if bytes > room.bytes || steps > room.steps {
                return Ok(unknown);
            }
            room.steps -= steps;
            let verdict = |version: &Arc<Version>| self.selections.verdict(filter, &[], &version.row);
            if tag.is_none() && versions.iter().any(|version| verdict(version) == Verdict::Unsure) {
                continue;
            }
            (room.rows, room.bytes) = (room.rows - ids.len(), room.bytes - bytes);
            let (rows, left): (Vec<_>, Vec<_>) =
                versions.into_iter().partition(|row| tag.is_some() || verdict(row) == Verdict::Yes);
            let left = tag.is_none().then(|| left.iter().map(|version| version.row.id.key.clone()).collect());
            return Ok(CaughtUp { grant, id, rows, left, tag });
        }
        Err(Problem::new(Code::Internal, "a pin was lost while it was read").into())
    }

    fn serve_pin(
        &mut self,
        id: u64,
        pin: Result<CaughtUp<'_>, Problem>,
        link: Option<LinkKey>,
        now_ms: u64,
    ) -> (PinReply, Vec<Served>) {
        let freshness = Freshness::Expired;
        let blank = PinReply {
            id,
            rows: Vec::new(),
            left: None,
            tag: None,
            compare: false,
            rule: 0,
            freshness,
            lifetime_ms: 0,
            problem: None,
        };
        let pin = match pin {
            Ok(pin) => pin,
            Err(problem) => return (PinReply { problem: Some(problem), ..blank }, Vec::new()),
        };
        link.inspect(|key| self.hold_pin(*key, id, pin.id));
        let mut terms = self.exact_terms(&pin.grant.table.name, &RowStatistics::default(), now_ms);
        let compare = pin.tag.is_none() && pin.left.is_none();
        let left = pin.left.map(|mut keys| {
            keys.sort_by_key(|key| key.first().and_then(|value| value.as_i64()));
            Packed::from_keys(&keys)
        });
        let reply = PinReply {
            left,
            tag: pin.tag,
            compare,
            rule: pin.grant.rule_mark(),
            freshness: terms.freshness,
            lifetime_ms: terms.lifetime_ms,
            ..blank
        };
        (reply, self.serve_page(pin.grant, &pin.rows, &mut terms, now_ms))
    }

    fn judge(
        &mut self,
        asked: &[Asked<'_>],
        rows: Vec<Found>,
        (request, link): (&SyncRequest, Option<LinkKey>),
        changes: &Changes,
        gather: &Gather,
    ) -> HeldVerdict {
        let mut verdict = HeldVerdict::default();
        let changed = asked.first().and_then(|first| changes.of(request.since, &first.id.table, gather));
        for (index, (asked, row)) in (0..).zip(asked.iter().zip(rows)) {
            let (shown, terms) = (&row.1.shown, row.1.terms);
            let has_changed = || {
                changed.is_none_or(|keys| keys.contains(&asked.id.key)) || gather.changed.contains(&asked.id)
            };
            if asked.held.map_or_else(|| shown.absent || has_changed(), |held| held != shown.tag) {
                let list = if shown.absent { &mut verdict.absent } else { &mut verdict.changed };
                list.push(index);
                continue;
            }
            let is_leased = || {
                terms.lease_ms == ms(self.config.station.lease)
                    && self.lease(&request.standing, link, asked, row).terms.lease_ms > 0
            };
            if terms.freshness != Freshness::Fresh || (link.is_some() && !is_leased()) {
                verdict.unleased.push(index);
            }
        }
        let policy = asked.first().and_then(|first| self.rules.policy(&first.id.table));
        verdict.weight = policy.map(|policy| policy.weight).filter(|weight| *weight != 1.0);
        verdict
    }
}
