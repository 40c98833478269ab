//! The rows of one table, from whichever of its pages can still be read.

use super::pages::{PAGE_BYTES, Pages, number_at};
use crate::schema::{Set, Value};

const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
const INDEX_LEAF: u8 = 10;
const TABLE_LEAF: u8 = 13;
const FILE_HEADER_BYTES: usize = 100;

/// Rows with their rowids, in that order.
pub struct Found<T> {
    pub rows: Vec<(i64, T)>,
    /// Found by searching damaged pages, where deleted rows linger too.
    pub strays: Vec<(i64, T)>,
    /// No damage was met, so `rows` has them all.
    pub is_whole: bool,
}

/// `parse` gives `None` for values that cannot be a row of this table.
pub fn read<T>(pages: &Pages, root: usize, parse: impl Fn(i64, &[Value]) -> Option<T>) -> Found<T> {
    let mut found = Found { rows: Vec::new(), strays: Vec::new(), is_whole: true };
    let row_of = |cell: &Cell<'_>| Some((cell.rowid, parse(cell.rowid, &cell.values(pages)?)?));
    let (mut visited, mut to_search) = (Set::default(), Vec::new());
    // The pointer map also knows the pages whose parent is lost.
    let mut to_visit: Vec<usize> =
        (2..=pages.count()).filter(|page| pages.is_below(*page, root) == Some(true)).collect();
    to_visit.push(root);
    while let Some(number) = to_visit.pop() {
        if !visited.insert(number) {
            continue;
        }
        let bytes = pages.read(number);
        let page = Page::parse(&bytes, if number == 1 { FILE_HEADER_BYTES } else { 0 });
        for row in page.cells.iter().filter(|cell| cell.payload_bytes > 0).map(row_of) {
            found.is_whole &= row.is_some();
            found.rows.extend(row);
        }
        if page.is_sound && page.children.iter().all(|child| pages.is_below(*child, root) != Some(false)) {
            to_visit.extend(page.children);
        } else {
            found.is_whole = false;
            to_search.push(number);
        }
    }
    if !found.is_whole {
        let is_unplaced = |page: &usize| !visited.contains(page) && pages.is_below(*page, root).is_none();
        to_search.extend((2..=pages.count()).filter(is_unplaced));
        // A root that has split still holds what it was before, which may be the only copy left.
        to_search.extend(Some(root).filter(|root| !Page::parse(&pages.read(*root), 0).children.is_empty()));
    }
    for bytes in to_search.into_iter().map(|number| pages.read(number)) {
        let page = Page::parse(&bytes, 0);
        let anywhere = (0..PAGE_BYTES).filter_map(|offset| Cell::parse(&bytes, TABLE_LEAF, offset));
        let cells = if page.is_sound && page.children.is_empty() { page.cells } else { anywhere.collect() };
        found.strays.extend(cells.iter().filter_map(row_of));
    }
    found.rows.sort_by_key(|(rowid, _)| *rowid);
    found.strays.sort_by_key(|(rowid, _)| *rowid);
    found
}

#[derive(Default)]
struct Page<'a> {
    cells: Vec<Cell<'a>>,
    children: Vec<usize>,
    /// Every byte is accounted for, so no cell is missing.
    is_sound: bool,
}

impl Page<'_> {
    fn parse(bytes: &[u8], start: usize) -> Page<'_> {
        let (kind, field) = (bytes[start], |offset, length| number_at(bytes, start + offset, length));
        let (header_bytes, last_child) = match kind {
            INDEX_LEAF | TABLE_LEAF => (8, None),
            INDEX_INTERIOR | TABLE_INTERIOR => (12, Some(field(8, 4))),
            _ => return Page::default(),
        };
        let (count, content) = (field(3, 2).min(PAGE_BYTES / 2), field(5, 2));
        let offsets = (0..count).map(|index| field(header_bytes + 2 * index, 2));
        let offsets = offsets.filter(|offset| *offset >= content).collect::<std::collections::BTreeSet<_>>();
        let cells: Vec<Cell<'_>> =
            offsets.into_iter().filter_map(|offset| Cell::parse(bytes, kind, offset)).collect();
        let next_free = |block: &usize| Some(number_at(bytes, *block, 2)).filter(|next| next > block);
        let free_blocks = std::iter::successors(Some(field(1, 2)).filter(|first| *first > 0), next_free);
        let free_bytes = field(7, 1) + free_blocks.map(|block| number_at(bytes, block + 2, 2)).sum::<usize>();
        let used_bytes: usize = cells.iter().map(|cell| cell.bytes).sum();
        Page {
            is_sound: cells.len() == count && content + used_bytes + free_bytes == PAGE_BYTES,
            children: cells.iter().filter_map(|cell| cell.child).chain(last_child).collect(),
            cells,
        }
    }
}

struct Cell<'a> {
    child: Option<usize>,
    rowid: i64,
    payload_bytes: usize,
    /// The part of the payload that is on the cell's own page, and the page where it goes on.
    local: &'a [u8],
    overflow: usize,
    /// What it takes of its page.
    bytes: usize,
}

impl Cell<'_> {
    fn parse(page: &[u8], kind: u8, offset: usize) -> Option<Cell<'_>> {
        let mut rest = page.get(offset..)?;
        let is_interior = matches!(kind, INDEX_INTERIOR | TABLE_INTERIOR);
        let child = if is_interior { Some(number_at(rest.split_off(..4)?, 0, 4)) } else { None };
        let payload_bytes =
            if kind == TABLE_INTERIOR { 0 } else { usize::try_from(varint(&mut rest)?).ok()? };
        let rowid = if matches!(kind, TABLE_INTERIOR | TABLE_LEAF) { varint(&mut rest)? } else { 0 };
        let least = (PAGE_BYTES - 12) * 32 / 255 - 23;
        let most = if kind == TABLE_LEAF { PAGE_BYTES - 35 } else { (PAGE_BYTES - 12) * 64 / 255 - 23 };
        let (local, overflow) = if payload_bytes <= most {
            (rest.split_off(..payload_bytes)?, 0)
        } else {
            let fitting = least + (payload_bytes - least) % (PAGE_BYTES - 4);
            let local = rest.split_off(..if fitting <= most { fitting } else { least })?;
            (local, number_at(rest.split_off(..4)?, 0, 4))
        };
        let bytes = (page.len() - offset - rest.len()).max(4);
        Some(Cell { child, rowid: rowid.cast_signed(), payload_bytes, local, overflow, bytes })
    }

    fn values(&self, pages: &Pages) -> Option<Vec<Value>> {
        let mut rest = self.local;
        let header_bytes = usize::try_from(varint(&mut rest)?).ok()?;
        let mut header = self.local.get(self.local.len() - rest.len()..header_bytes)?;
        let mut types = Vec::new();
        while !header.is_empty() {
            types.push(usize::try_from(varint(&mut header)?).ok()?);
        }
        let total = types.iter().try_fold(header_bytes, |sum, kind| sum.checked_add(bytes_of(*kind)))?;
        if total != self.payload_bytes || total / PAGE_BYTES > pages.count() {
            return None;
        }
        let (mut payload, mut next) = (self.local.to_vec(), self.overflow);
        while payload.len() < total {
            let page = pages.read(Some(next).filter(|next| *next > 0)?);
            payload.extend_from_slice(&page[4..]);
            next = number_at(&page, 0, 4);
        }
        let mut body = &payload[header_bytes..];
        types.into_iter().map(|kind| value_of(kind, body.split_off(..bytes_of(kind))?)).collect()
    }
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        number = number << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(number);
        }
    }
    Some(number << 8 | u64::from(*bytes.split_off_first()?))
}

fn bytes_of(serial_type: usize) -> usize {
    [0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0].get(serial_type).copied().unwrap_or_else(|| (serial_type - 12) / 2)
}

fn value_of(serial_type: usize, bytes: &[u8]) -> Option<Value> {
    Some(match serial_type {
        0 => Value::Null,
        1..=6 => {
            let sign = i64::from(bytes.first()?.cast_signed()) >> 8;
            Value::Integer(bytes.iter().fold(sign, |number, byte| number << 8 | i64::from(*byte)))
        }
        7 => Value::Real(f64::from_be_bytes(bytes.try_into().ok()?)),
        8 | 9 => Value::Integer(serial_type as i64 - 8),
        10 | 11 => return None,
        _ if serial_type.is_multiple_of(2) => Value::Blob(bytes.to_vec()),
        _ => Value::from_sqlite(rusqlite::types::ValueRef::Text(bytes)),
    })
}
