//! What may concern a link, collected while a batch is applied. What it is told is decided afterwards.

use std::sync::Arc;

use smallvec::SmallVec;

use super::LinkKey;
use crate::schema::{Map, RowId};
use crate::station::cache::Version;
use crate::station::selections::SelectionId;

/// A batch's rows times their holders are worked through under the station's lock. Past this many, holders are
/// told to sync instead, unless they have no more than `FEW_ROWS` to hear of, which cost less than a sync.
pub(super) const MAX_TOLD_ROWS: usize = 500_000;
const FEW_ROWS: usize = 16;

#[derive(Debug, Default)]
pub struct Notice {
    /// Changed rows, oldest first, and whether each is or was in one of the link's selections.
    pub(super) rows: SmallVec<[(Arc<Version>, bool); 1]>,
    pub selections: Vec<u64>,
    pub(super) tables: Vec<Arc<str>>,
    /// Tables whose read rule may now give other answers.
    pub(super) reconsidered: Vec<Arc<str>>,
    pub(super) ended: Vec<RowId>,
    /// `admin` or `allow` may now give the link's caller another role.
    pub(super) checks_role: bool,
    /// A heartbeat fell due while the link waited.
    pub(super) beat: bool,
}

impl Notice {
    /// The link hears of the row only if it has an affiliation with it, and can see a difference.
    pub fn touch(&mut self, version: &Arc<Version>) {
        self.rows.push((version.clone(), false));
    }

    /// The link hears of the row.
    pub fn name(&mut self, version: &Arc<Version>) {
        self.rows.push((version.clone(), true));
    }

    pub fn doubt(&mut self, table: &Arc<str>) {
        add_once(&mut self.tables, table);
    }

    pub fn reconsider(&mut self, table: &Arc<str>) {
        add_once(&mut self.reconsidered, table);
    }

    pub fn check_role(&mut self) {
        self.checks_role = true;
    }

    /// Adds a later notice.
    pub(super) fn merge(&mut self, later: Notice) {
        self.rows.extend(later.rows);
        self.selections.extend(later.selections);
        self.ended.extend(later.ended);
        self.checks_role |= later.checks_role;
        later.tables.iter().for_each(|table| self.doubt(table));
        later.reconsidered.iter().for_each(|table| self.reconsider(table));
    }

    /// Doubts the rows' tables in place of naming the rows.
    pub(super) fn doubt_rows(&mut self) {
        std::mem::take(&mut self.rows).iter().for_each(|(version, _)| self.doubt(&version.row.id.table));
    }

    /// Leaves each row once, in its latest version.
    pub(super) fn keep_latest(&mut self) {
        if self.rows.len() < 2 {
            return;
        }
        let mut places: Map<RowId, usize> = Map::default();
        for (version, named) in std::mem::take(&mut self.rows) {
            let place = *places.entry(version.row.id.clone()).or_insert(self.rows.len());
            match self.rows.get_mut(place) {
                Some(row) => *row = (version, named || row.1),
                None => self.rows.push((version, named)),
            }
        }
    }
}

fn add_once(tables: &mut Vec<Arc<str>>, table: &Arc<str>) {
    if !tables.contains(table) {
        tables.push(table.clone());
    }
}

#[derive(Debug, Default)]
pub struct Notices {
    pub(super) by_link: Map<LinkKey, Notice>,
    /// The rows that selections have told of, each once for each holder.
    told_rows: usize,
    /// How many rows each selection has told of, or `None` once it has put its table in doubt.
    told_by: Map<SelectionId, Option<usize>>,
}

/// What a selection's holders hear of one more changed row.
pub enum Telling {
    Row,
    Doubt,
    /// Their table is in doubt already.
    Nothing,
}

impl Notices {
    pub fn of(&mut self, link: LinkKey) -> &mut Notice {
        self.by_link.entry(link).or_default()
    }

    pub fn count_row(&mut self, selection: SelectionId, holders: usize) -> Telling {
        let told = self.told_by.entry(selection).or_insert(Some(0));
        match *told {
            None => Telling::Nothing,
            Some(rows) if rows >= FEW_ROWS && self.told_rows >= MAX_TOLD_ROWS => {
                *told = None;
                Telling::Doubt
            }
            Some(rows) => {
                (*told, self.told_rows) = (Some(rows + 1), self.told_rows + holders);
                Telling::Row
            }
        }
    }
}
