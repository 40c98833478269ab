//! The selections that the station keeps current: pins, cached pages, and the subqueries of both and of rules.
//!
//! A changed row is tested in memory against the few selections that it could enter or leave. When that is
//! not enough (a subquery's values changed, or only the origin can compare), the selection is *unsettled*
//! until a scan of the origin has put it right, and its links hear nothing meanwhile.

mod budget;
mod change;
mod index;
mod queue;
mod scan;

use std::sync::{Arc, OnceLock};

use super::cache::Version;
use super::links::{Hold, LinkKey, Notices};
use super::rules::{Access, Role};
use crate::origin::authority::Grant;
use crate::schema::filter::{Filter, Sets, Subquery, ValueSet, Verdict, column_of, value_of};
use crate::schema::query::Query;
use crate::schema::{Catalog, Key, Map, Problem, Row, Set, Table, Tag, Value};
use budget::MEMBER_BYTES;
pub use budget::{Purpose, base_bytes};
pub use change::PinsByLink;
use index::TableIndex;
pub use queue::Requester;
use queue::ScanQueue;

pub type SelectionId = u64;

/// What a selection is of. Equal subjects share one selection.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// `open`: its holders may know every key in the table, so a wide one needs no list of members.
    Pin {
        table: Arc<str>,
        filter: Filter,
        hides_columns: bool,
        open: bool,
    },
    Values(Subquery),
    Page {
        query: Query,
        hides_columns: bool,
    },
}

impl Subject {
    pub fn pin(grant: &Grant, filter: Filter, open: bool) -> Subject {
        Subject::Pin { table: grant.table.name.clone(), filter, hides_columns: grant.hides_columns(), open }
    }

    fn parts(&self) -> (&str, &Filter) {
        match self {
            Subject::Pin { table, filter, .. } => (table, filter),
            Subject::Values(subquery) => (&subquery.table, &subquery.filter),
            Subject::Page { query, .. } => (&query.table.name, &query.filter),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Member {
    tag: Tag,
    /// For a subquery, the value of its column.
    value: Value,
}

pub struct Selection {
    subject: Subject,
    table: Arc<Table>,
    /// The columns that its tags cover, when some are hidden.
    view: Option<Arc<Table>>,
    /// `None` for a wide pin, whose holders hear of every change in the table instead.
    members: Option<Map<Key, Member>>,
    tag: Tag,
    values: Option<ValueSet>,
    /// A page's rows, in order.
    pub page: Vec<Arc<Version>>,
    /// Where each row is in `page`. Empty until one is first renewed.
    places: Map<Key, usize>,
    /// Matches the rows that sort after a full page.
    beyond: Filter,
    /// When a page is to be read again.
    pub due_ms: u64,
    inner: Vec<(Subquery, SelectionId)>,
    dependents: Set<SelectionId>,
    holders: Map<LinkKey, Vec<Hold>>,
    /// Where the index lists it: under these values of a column or, with `None`, under every change.
    anchor: Option<(usize, Vec<Value>)>,
    /// Rises when the whole selection must be scanned; equal to `scanned` when it need not.
    stirred: u64,
    scanned: u64,
    unsure: Set<Key>,
    failure: Arc<OnceLock<Problem>>,
    used_sweep: u64,
    purpose: Purpose,
    bytes: usize,
}

impl Selection {
    fn filter(&self) -> &Filter {
        self.subject.parts().1
    }

    pub fn table_name(&self) -> &Arc<str> {
        &self.table.name
    }

    /// `None` when it keeps no members.
    pub fn tag(&self) -> Option<Tag> {
        self.members.as_ref().map(|_| self.tag)
    }

    /// `None` when it keeps no members.
    pub fn contains(&self, key: &Key) -> Option<bool> {
        self.members.as_ref().map(|members| members.contains_key(key))
    }

    /// `None` when it keeps no members.
    pub fn member_count(&self) -> Option<usize> {
        self.members.as_ref().map(Map::len)
    }

    /// Those of `keys` that are members, at the cost of the smaller set; all of them, if it keeps no members.
    pub fn members_among<'a>(&self, keys: &'a Set<Key>) -> Vec<&'a Key> {
        match &self.members {
            Some(members) if members.len() < keys.len() => {
                members.keys().filter_map(|key| keys.get(key)).collect()
            }
            _ => keys.iter().filter(|key| self.contains(key) != Some(false)).collect(),
        }
    }

    fn member(&self, row: &Row) -> Member {
        match (&self.subject, &self.view) {
            (Subject::Values(subquery), _) => Member {
                tag: Tag::ABSENT,
                value: value_of(row, &subquery.column).cloned().unwrap_or_default(),
            },
            (_, Some(view)) => Member { tag: row.project(view).tag(), value: Value::Null },
            (_, None) => Member { tag: row.tag(), value: Value::Null },
        }
    }
}

/// A selection that a request must wait for.
pub struct Unsettled(Arc<OnceLock<Problem>>);

impl Unsettled {
    pub fn failure(&self) -> Option<Problem> {
        self.0.get().cloned()
    }
}

#[derive(Default)]
pub struct Selections {
    all: Map<SelectionId, Selection>,
    by_subject: Map<Subject, SelectionId>,
    tables: Map<Arc<str>, TableIndex>,
    /// Those with a scan under way, or about to start.
    unsettled: Set<SelectionId>,
    queue: ScanQueue,
    last_id: SelectionId,
    sweep: u64,
    /// The last sweep in which memory ran short, so that a full station searches for room only once in each.
    squeezed: u64,
    bytes: usize,
    budget_bytes: usize,
}

/// The values of a selection's subqueries, as far as they are settled.
struct InnerSets<'a>(&'a Selections, &'a [(Subquery, SelectionId)]);

impl Sets for InnerSets<'_> {
    fn get(&self, subquery: &Subquery) -> Option<&ValueSet> {
        let (_, id) = self.1.iter().find(|(inner, _)| inner == subquery)?;
        self.0.all.get(id).filter(|_| self.0.is_settled(*id))?.values.as_ref()
    }
}

impl Selections {
    pub fn new(budget_bytes: usize) -> Selections {
        Selections { budget_bytes, ..Selections::default() }
    }

    pub fn get(&self, id: SelectionId) -> Option<&Selection> {
        self.all.get(&id)
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn all_settled(&self) -> bool {
        self.unsettled.is_empty()
    }

    pub fn is_settled(&self, id: SelectionId) -> bool {
        let inner_settled =
            |selection: &Selection| selection.inner.iter().all(|(_, id)| self.is_settled(*id));
        self.all_settled() || (!self.unsettled.contains(&id) && self.all.get(&id).is_none_or(inner_settled))
    }

    pub fn find(&mut self, subject: &Subject) -> Option<SelectionId> {
        let id = *self.by_subject.get(subject)?;
        self.all.get_mut(&id)?.used_sweep = self.sweep;
        Some(id)
    }

    /// The selection of this subject, which is begun if need be, once it is settled.
    pub fn track(
        &mut self,
        subject: &Subject,
        view: Option<&Arc<Table>>,
        purpose: Purpose,
        catalog: &Catalog,
    ) -> Result<SelectionId, Unsettled> {
        let refused = |problem| Unsettled(Arc::new(OnceLock::from(problem)));
        let id = self.ensure(subject, view, purpose, catalog).map_err(refused)?;
        match self.all.get(&id) {
            Some(selection) if !self.is_settled(id) => Err(Unsettled(selection.failure.clone())),
            _ => Ok(id),
        }
    }

    /// The selections of a filter's subqueries, once all are settled.
    pub fn track_subqueries(
        &mut self,
        filter: &Filter,
        purpose: Purpose,
        catalog: &Catalog,
    ) -> Result<Vec<(Subquery, SelectionId)>, Unsettled> {
        let track = |subquery: &Subquery| {
            Ok((subquery.clone(), self.track(&Subject::Values(subquery.clone()), None, purpose, catalog)?))
        };
        // Collected first, so that all their scans start together.
        let tracked: Vec<_> = filter.subqueries().into_iter().map(track).collect();
        tracked.into_iter().collect()
    }

    fn ensure(
        &mut self,
        subject: &Subject,
        view: Option<&Arc<Table>>,
        purpose: Purpose,
        catalog: &Catalog,
    ) -> Result<SelectionId, Problem> {
        if let Some(id) = self.find(subject) {
            return Ok(id);
        }
        let (table, filter) = subject.parts();
        let table = catalog.require_table(table)?.clone();
        let mut inner = Vec::new();
        for subquery in filter.subqueries() {
            inner.push((
                subquery.clone(),
                self.ensure(&Subject::Values(subquery.clone()), None, purpose, catalog)?,
            ));
        }
        let bytes = base_bytes(filter);
        self.make_room(bytes, purpose)?;
        let whole_table =
            matches!(subject, Subject::Pin { open: true, .. }) && filter.as_constant() == Some(true);
        let values = match subject {
            Subject::Values(subquery) => Some(ValueSet::new(column_of(&table, &subquery.column)?.as_ref())),
            _ => None,
        };
        self.last_id += 1;
        let id = self.last_id;
        for (_, inner_id) in &inner {
            self.all.entry(*inner_id).and_modify(|inner| _ = inner.dependents.insert(id));
        }
        let selection = Selection {
            subject: subject.clone(),
            view: view.filter(|view| view.columns.len() != table.columns.len()).cloned(),
            table,
            members: (!whole_table).then(Map::default),
            tag: Tag::ABSENT,
            values,
            page: Vec::new(),
            places: Map::default(),
            beyond: Filter::constant(false),
            due_ms: 0,
            inner,
            dependents: Set::default(),
            holders: Map::default(),
            anchor: None,
            stirred: 0,
            scanned: 0,
            unsure: Set::default(),
            failure: Arc::default(),
            used_sweep: self.sweep,
            purpose,
            bytes,
        };
        self.bytes += bytes;
        self.by_subject.insert(subject.clone(), id);
        self.all.insert(id, selection);
        self.reindex(id);
        if !whole_table && !matches!(subject, Subject::Page { .. }) {
            self.stir(id, &mut Notices::default());
        }
        Ok(id)
    }

    /// Caches a page that is exact at the station's position, unless there is no room.
    pub fn keep_page(
        &mut self,
        subject: &Subject,
        view: &Arc<Table>,
        rows: &[Arc<Version>],
        catalog: &Catalog,
    ) -> Option<SelectionId> {
        let bytes: usize = rows.iter().map(|version| version.bytes()).sum();
        self.make_room(bytes + rows.len() * MEMBER_BYTES, Purpose::Page)
            .ok()
            .filter(|()| self.is_cheap_to_keep(subject))?;
        let id = self.ensure(subject, Some(view), Purpose::Page, catalog).ok()?;
        let selection = self.all.get_mut(&id)?;
        if let Subject::Page { query, .. } = subject
            && selection.page.is_empty()
        {
            selection.beyond = query.beyond(rows.len(), rows.last().map(|last| &*last.row));
            (selection.page, selection.bytes) = (rows.to_vec(), selection.bytes + bytes);
            self.bytes += bytes;
            for version in rows {
                let member = self.all.get(&id)?.member(&version.row);
                self.set_member(id, &version.row.id.key, Some(member));
            }
        }
        Some(id)
    }

    pub fn postpone(&mut self, id: SelectionId, due_ms: u64) {
        self.all.entry(id).and_modify(|page| page.due_ms = due_ms);
    }

    /// Tests a row against a filter whose subqueries are tracked.
    pub fn verdict(&self, filter: &Filter, inner: &[(Subquery, SelectionId)], row: &Row) -> Verdict {
        filter.matches(row, &InnerSets(self, inner))
    }

    /// Like `verdict`, with whichever of the filter's subqueries happen to be tracked.
    pub fn verdict_as_tracked(&self, filter: &Filter, row: &Row) -> Verdict {
        let tracked = |subquery: &Subquery| {
            Some((subquery.clone(), *self.by_subject.get(&Subject::Values(subquery.clone()))?))
        };
        self.verdict(filter, &filter.subqueries().into_iter().filter_map(tracked).collect::<Vec<_>>(), row)
    }

    /// Whether the read rule lets the caller see the row.
    pub fn readable(&mut self, grant: &Grant, row: &Row, catalog: &Catalog) -> Result<bool, Unsettled> {
        if let Some(constant) = grant.read.as_constant() {
            return Ok(constant);
        }
        let inner = self.track_subqueries(&grant.read, Purpose::Rule, catalog)?;
        match self.verdict(&grant.read, &inner, row) {
            Verdict::Unsure => {
                let id = self.track(
                    &Subject::pin(grant, grant.read.clone(), false),
                    Some(&grant.view),
                    Purpose::Rule,
                    catalog,
                )?;
                Ok(self.all.get(&id).and_then(|readable| readable.contains(&row.id.key)) == Some(true))
            }
            verdict => Ok(verdict == Verdict::Yes),
        }
    }

    /// The selections that `readable` has needed for this rule.
    pub fn of_rule(&mut self, grant: &Grant) -> Vec<SelectionId> {
        let subqueries =
            grant.read.subqueries().into_iter().map(|subquery| Subject::Values(subquery.clone()));
        let subjects = subqueries.chain([Subject::pin(grant, grant.read.clone(), false)]);
        subjects.filter_map(|subject| self.find(&subject)).collect()
    }

    /// A token's role, once all the subqueries that it depends on are settled.
    pub fn role(&mut self, access: &Access, catalog: &Catalog) -> Result<Role, Unsettled> {
        let mut unsettled = None;
        let role = access.role(|subquery| {
            match self.track(&Subject::Values(subquery.clone()), None, Purpose::Rule, catalog) {
                Ok(id) => self.all.get(&id).and_then(Selection::member_count).is_some_and(|rows| rows > 0),
                Err(awaited) => {
                    unsettled.get_or_insert(awaited);
                    false
                }
            }
        });
        unsettled.map_or(Ok(role), Err)
    }

    /// The selections that `role` has needed.
    pub fn of_role(&mut self, access: &Access) -> Vec<SelectionId> {
        access.subqueries().into_iter().filter_map(|subquery| self.find(&Subject::Values(subquery))).collect()
    }

    /// Puts the first scans of the pins and pages that a request has just begun into a line of their own.
    pub fn line_up_scans(&mut self, requester: &mut Requester) {
        let is_requested =
            |selection: &Selection| selection.scanned == 0 && !matches!(selection.purpose, Purpose::Rule);
        self.queue.line_up(requester, |id| self.all.get(&id).is_some_and(is_requested));
    }

    pub fn hold(&mut self, id: SelectionId, link: LinkKey, hold: Hold) {
        self.all.entry(id).and_modify(|selection| selection.holders.entry(link).or_default().push(hold));
    }

    pub fn let_go(&mut self, id: SelectionId, link: LinkKey, hold: &Hold) {
        let Some(selection) = self.all.get_mut(&id) else { return };
        selection.used_sweep = self.sweep;
        let holds = selection.holders.entry(link).or_default();
        holds.retain(|held| held != hold);
        if holds.is_empty() {
            selection.holders.remove(&link);
        }
    }

    pub fn clear(&mut self) {
        let queue = self.queue.emptied();
        *self = Selections { last_id: self.last_id, queue, ..Selections::new(self.budget_bytes) };
    }
}
