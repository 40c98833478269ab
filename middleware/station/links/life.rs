//! A link's life: opening, resuming, heartbeats and the end.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use super::{Hold, Link, LinkKey, MEAN_BYTES, Outlet, Tap, name_of};
use crate::schema::message::{Heartbeat, Hello, Reset};
use crate::schema::{Code, Map, Problem};
use crate::station::cache::put_field;
use crate::station::caller::Caller;
use crate::station::clock::{ms, ms_between, random_name};
use crate::station::state::State;

/// Ended leases are cleared out of a link this often.
const SWEEP_MS: u64 = 60_000;
/// While all links together are over their budget, one that holds more than this is reset.
const MODEST_QUEUE_BYTES: usize = 64 << 10;

/// A server-sent event.
pub fn event(name: &str, id: Option<(LinkKey, u64)>, body: &impl Serialize) -> Vec<u8> {
    let mut out = event_head(name, id);
    put_field(&mut out, "", body);
    out.extend_from_slice(b"\n\n");
    out
}

pub fn event_head(name: &str, id: Option<(LinkKey, u64)>) -> Vec<u8> {
    match id {
        Some((key, number)) => format!("event: {name}\nid: {key:016x}:{number}\ndata: ").into_bytes(),
        None => format!("event: {name}\ndata: ").into_bytes(),
    }
}

impl State {
    /// Resumes the link of `last_event_id` if that is possible, and else opens a new one.
    pub fn open_link(
        &mut self,
        caller: &Arc<Caller>,
        last_event_id: Option<&str>,
        requested: Instant,
    ) -> Result<Tap, Problem> {
        if !self.admits(caller) {
            return Err(Problem::new(Code::Unavailable, "the user's rights are changing; try again"));
        }
        let earlier = last_event_id.and_then(|id| id.trim().split_once(':'));
        let earlier = earlier
            .and_then(|(name, number)| Some((self.links.find(Some(name), caller)?, number.parse().ok()?)));
        if let Some((key, number)) = earlier {
            if let Some(tap) = self.connect(key, caller, Some(number), requested) {
                return Ok(tap);
            }
            self.reset_link(key, "the link was replaced");
        }
        self.admit_link(caller)?;
        let key = random_name();
        let link = Link {
            caller: caller.clone(),
            authority: caller.authority(self),
            outlet: Outlet::new(self.links.queued_bytes.clone()),
            number: 0,
            rows: Map::default(),
            holds: Vec::new(),
            means: Map::default(),
            swept_ms: self.clock.now_ms(),
        };
        self.links.all.insert(key, Box::new(link));
        if let Some(user) = caller.limited_user() {
            self.links.by_user.entry(user.clone()).or_default().push(key);
        }
        self.connect(key, caller, None, requested)
            .ok_or_else(|| Problem::new(Code::Internal, "a new link failed"))
    }

    fn connect(
        &mut self,
        key: LinkKey,
        caller: &Arc<Caller>,
        resumed_at: Option<u64>,
        requested: Instant,
    ) -> Option<Tap> {
        let link = self.links.all.get_mut(&key)?;
        let hello = Hello {
            link: name_of(key),
            position: self.position,
            resumed: resumed_at.is_some(),
            origin: self.catalog.origin.clone(),
            schema: link.authority.view.version(),
            user: link.authority.user.clone(),
            heartbeat_ms: ms(self.config.station.heartbeat),
        };
        let seen = resumed_at.unwrap_or(0);
        let missed = link.number.checked_sub(seen)?.try_into().ok()?;
        let tap = link.outlet.connect(requested, &event("hello", Some((key, seen)), &hello), missed)?;
        // The token may be a newer one, which keeps the link for longer.
        link.caller = caller.clone();
        self.hold_role(key, caller);
        self.beat(key, self.clock.now_ms());
        Some(tap)
    }

    /// Makes room among the links that have no connection, or refuses.
    fn admit_link(&mut self, caller: &Caller) -> Result<(), Problem> {
        let limits = &self.config.limits;
        let own = caller.limited_user().and_then(|user| self.links.by_user.get(user));
        let gone_since = |key: &LinkKey| Some((self.links.all.get(key)?.outlet.disconnected_since()?, *key));
        let (longest_gone, refusal) = match own {
            Some(own) if own.len() >= limits.links_per_user => {
                let detail = format!(
                    "the limit is {} links for a user (limits.links_per_user); close one",
                    limits.links_per_user
                );
                (own.iter().filter_map(gone_since).min(), Problem::new(Code::TooManyRequests, detail))
            }
            _ if self.links.len() >= limits.links => {
                let detail = format!(
                    "the station has its limit of {} links (limits.links); try another",
                    limits.links
                );
                (
                    self.links.all.keys().take(1_000).filter_map(gone_since).min(),
                    Problem::new(Code::Unavailable, detail),
                )
            }
            _ => return Ok(()),
        };
        self.reset_link(longest_gone.ok_or(refusal)?.1, "the link made way for a new one");
        Ok(())
    }

    /// Whether the link must hear nothing for now, because a selection of its own is being scanned.
    pub fn is_waiting(&self, key: LinkKey) -> bool {
        let unsettled = |link: &Link| link.holds.iter().any(|(_, id)| !self.selections.is_settled(*id));
        !self.selections.all_settled() && self.links.all.get(&key).is_some_and(|link| unsettled(link))
    }

    pub(super) fn beat(&mut self, key: LinkKey, now_ms: u64) {
        let Some(link) = self.links.all.get(&key) else { return };
        let Some(requested) = link.outlet.requested() else { return };
        if self.is_waiting(key) {
            self.links.withheld.entry(key).or_default().beat = true;
            return;
        }
        let vouched_ms = self.vouched.filter(|_| self.is_live(now_ms)).map(|at| ms_between(requested, at));
        let held_bytes =
            link.outlet.send(&event("heartbeat", None, &Heartbeat { position: self.position, vouched_ms }));
        self.bound_queue(key, held_bytes);
    }

    /// Tells every link at once that the origin went away or came back.
    pub fn beat_all(&mut self) {
        let now_ms = self.clock.now_ms();
        self.link_keys(0, 1).into_iter().for_each(|key| self.beat(key, now_ms));
    }

    /// One of `parts` equal shares of the links.
    pub fn link_keys(&self, part: u64, parts: u64) -> Vec<LinkKey> {
        self.links.all.keys().copied().filter(|key| key % parts == part).collect()
    }

    /// A link's share of the upkeep, once in each heartbeat.
    pub fn tend_link(&mut self, key: LinkKey, now_ms: u64, key_generation: u64) {
        let Some(link) = self.links.all.get_mut(&key) else { return };
        let lingered = |since: Instant| since.elapsed() > self.config.station.link_linger;
        if link.caller.has_expired(now_ms) {
            return self.reset_link(key, "the token expired");
        } else if link.caller.key_generation < key_generation {
            return self.reset_link(key, "the identity provider withdrew a key");
        } else if link.outlet.disconnected_since().is_some_and(lingered) {
            return self.reset_link(key, "the link had no connection for too long");
        }
        if now_ms >= link.swept_ms + SWEEP_MS {
            link.swept_ms = now_ms;
            self.links.end_affiliations(key, |_, affiliation| affiliation.until_ms < now_ms);
            self.end_holds(key, |hold, _| matches!(hold, Hold::Page { until_ms, .. } if *until_ms < now_ms));
        }
        self.beat(key, now_ms);
    }

    /// A link that falls too far behind is reset, so that it costs nobody else anything.
    pub(super) fn bound_queue(&mut self, key: LinkKey, held_bytes: usize) {
        let is_crowded = held_bytes > MODEST_QUEUE_BYTES && self.links.bytes() > self.links.budget_bytes;
        if is_crowded || held_bytes > self.config.limits.link_queue {
            self.reset_link(key, "the link fell too far behind (limits.link_queue)");
        }
    }

    pub fn reset_link(&mut self, key: LinkKey, reason: &str) {
        self.links.end_affiliations(key, |_, _| true);
        self.end_holds(key, |_, _| true);
        self.links.withheld.remove(&key);
        let Some(link) = self.links.all.remove(&key) else { return };
        link.outlet.end(&event("reset", None, &Reset { reason: reason.to_owned() }));
        self.links.affiliation_bytes -= link.means.len() * MEAN_BYTES;
        self.metrics.resets.inc();
        if let Some(user) = link.caller.limited_user()
            && let Some(own) = self.links.by_user.get_mut(user)
        {
            own.retain(|other| *other != key);
            if own.is_empty() {
                self.links.by_user.remove(user);
            }
        }
    }

    pub fn reset_all_links(&mut self, reason: &str) {
        self.link_keys(0, 1).into_iter().for_each(|key| self.reset_link(key, reason));
    }
}
