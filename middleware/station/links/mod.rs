//! Links: what the station remembers for each client in push mode.

mod affiliate;
mod confirm;
mod indicate;
mod life;
mod notice;
mod outlet;
mod turns;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::cache::Version;
use super::caller::Caller;
use super::config::Limits;
use super::selections::SelectionId;
use crate::origin::authority::Authority;
use crate::schema::{Map, RowId, Set, Tag};
use indicate::Underway;
use notice::Notice;
pub use notice::{Notices, Telling};
pub use outlet::{Outlet, Tap};

/// Random, and in hexadecimal the link's name.
pub type LinkKey = u64;

const AFFILIATION_BYTES: usize = 320;
const MEAN_BYTES: usize = 120;

/// A link's lease on a row.
#[derive(Debug)]
struct Affiliation {
    /// The version that the client was last told of.
    tag: Tag,
    /// Changes go unannounced from here on.
    until_ms: u64,
    watch: bool,
    /// Kept for a quasi-copy, as last sent; and under a rule with subqueries, to test it again.
    version: Option<Arc<Version>>,
}

impl Affiliation {
    fn bytes(&self, id: &RowId) -> usize {
        AFFILIATION_BYTES + 2 * id.key.bytes() + self.version.as_ref().map_or(0, |version| version.bytes())
    }
}

/// Why a link holds a selection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hold {
    Pin(u64),
    Page {
        id: u64,
        until_ms: u64,
    },
    /// The read rule of this table needs it.
    Rule(Arc<str>),
    /// `admin` or `allow` needs it.
    Role,
}

impl Hold {
    pub fn pin_id(&self) -> Option<u64> {
        if let Hold::Pin(id) = self { Some(*id) } else { None }
    }

    pub fn page_id(&self) -> Option<u64> {
        if let Hold::Page { id, .. } = self { Some(*id) } else { None }
    }

    pub fn rule_table(&self) -> Option<&Arc<str>> {
        if let Hold::Rule(table) = self { Some(table) } else { None }
    }
}

struct Link {
    caller: Arc<Caller>,
    authority: Arc<Authority>,
    outlet: Arc<Outlet>,
    /// The number of its last confirmation.
    number: u64,
    rows: Map<RowId, Affiliation>,
    holds: Vec<(Hold, SelectionId)>,
    /// DEWMA's means of rows that the client evicted.
    means: Map<RowId, f64>,
    swept_ms: u64,
}

pub struct Links {
    all: Map<LinkKey, Box<Link>>,
    holders: Map<RowId, Set<LinkKey>>,
    by_user: Map<Arc<str>, Vec<LinkKey>>,
    /// What links are to hear once their selections have settled.
    withheld: Map<LinkKey, Notice>,
    underway: Map<RowId, Underway>,
    affiliations: usize,
    affiliation_bytes: usize,
    /// The bytes in all outlets.
    queued_bytes: Arc<AtomicUsize>,
    budget_bytes: usize,
}

impl Links {
    pub fn new(limits: &Limits) -> Links {
        Links {
            all: Map::default(),
            holders: Map::default(),
            by_user: Map::default(),
            withheld: Map::default(),
            underway: Map::default(),
            affiliations: 0,
            affiliation_bytes: 0,
            queued_bytes: Arc::default(),
            budget_bytes: limits.link_memory,
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn affiliations(&self) -> usize {
        self.affiliations
    }

    pub fn bytes(&self) -> usize {
        self.affiliation_bytes + self.queued_bytes.load(Ordering::Relaxed)
    }

    /// The link of this name, if it is the caller's own. Another's looks like one that has ended.
    pub fn find(&self, name: Option<&str>, caller: &Caller) -> Option<LinkKey> {
        let key = parse_name(name?)?;
        self.all.get(&key).filter(|link| link.caller.has_same_rights(caller)).map(|_| key)
    }

    /// The number of the link's last confirmation.
    pub fn number(&self, key: LinkKey) -> Option<u64> {
        self.all.get(&key).map(|link| link.number)
    }

    pub fn holders(&self, id: &RowId) -> impl Iterator<Item = LinkKey> + '_ {
        self.holders.get(id).into_iter().flatten().copied()
    }

    pub fn holders_in<'a>(&'a self, table: &'a str) -> impl Iterator<Item = LinkKey> + 'a {
        self.holders.iter().filter(move |(id, _)| *id.table == *table).flat_map(|(_, links)| links).copied()
    }

    /// For the operator: each running lease on a row, as its link, user and remaining time (none for a watch).
    pub fn leases(&self, id: &RowId, now_ms: u64) -> Vec<(LinkKey, Option<Arc<str>>, Option<u64>)> {
        let lease = |key: LinkKey| {
            let link = self.all.get(&key)?;
            let affiliation = link.rows.get(id)?;
            let left_ms = affiliation.until_ms.checked_sub(now_ms)?;
            Some((key, link.caller.user.clone(), (!affiliation.watch).then_some(left_ms)))
        };
        self.holders(id).filter_map(lease).collect()
    }

    fn set_affiliation(&mut self, key: LinkKey, id: &RowId, new: Option<Affiliation>) {
        let Some(link) = self.all.get_mut(&key) else { return };
        let is_held = new.is_some();
        self.affiliation_bytes += new.as_ref().map_or(0, |new| new.bytes(id));
        let old = match new {
            Some(new) => link.rows.insert(id.clone(), new),
            None => link.rows.remove(id),
        };
        self.affiliation_bytes -= old.as_ref().map_or(0, |old| old.bytes(id));
        self.affiliations = self.affiliations + usize::from(is_held) - usize::from(old.is_some());
        if is_held && old.is_none() {
            self.holders.entry(id.clone()).or_default().insert(key);
        } else if !is_held
            && self.holders.get_mut(id).is_some_and(|links| links.remove(&key) && links.is_empty())
        {
            self.holders.remove(id);
        }
    }

    fn end_affiliations(&mut self, key: LinkKey, ends: impl Fn(&RowId, &Affiliation) -> bool) {
        let rows = self.all.get(&key).into_iter().flat_map(|link| &link.rows);
        let ending: Vec<RowId> = rows.filter(|(id, held)| ends(id, held)).map(|(id, _)| id.clone()).collect();
        ending.iter().for_each(|id| self.set_affiliation(key, id, None));
    }
}

pub fn name_of(key: LinkKey) -> String {
    format!("{key:016x}")
}

pub fn parse_name(name: &str) -> Option<LinkKey> {
    LinkKey::from_str_radix(name, 16).ok()
}
