//! The report for one client, which rides on a reply.

use super::{
    format::{Report, Stamp},
    grid,
    history::History,
    layer::{Dating, Layer},
};

/// So many that no two rows share one in practice.
const EXACT_SLOTS: u64 = 1 << 48;

/// The most precise report that fits. The work is bounded by the changes, and by `max_bytes`.
pub fn encode(history: &History, since: u64, stamp: Stamp, max_bytes: usize) -> Vec<u8> {
    let floor = since.min(stamp.position);
    let empty = |floor| Report {
        stamp,
        floor,
        asks_from: floor,
        tables: Layer::empty(floor),
        whole_tables: Layer::empty(floor),
        layers: Vec::new(),
    };
    let fitting = |report: &Report| Some(report.encode()).filter(|bytes| bytes.len() <= max_bytes);
    let tables_known = history.tables.floor().max(history.whole_tables.floor()) <= floor;
    if floor < stamp.position && tables_known {
        let tables = history.list_tables(&history.tables, floor);
        let whole_tables = history.list_tables(&history.whole_tables, floor);
        let mut report = Report { tables, whole_tables, ..empty(floor) };
        // A listed row takes most of a byte at the least.
        if history.rows.floor() <= floor && history.rows.after(floor).nth(max_bytes).is_none() {
            for slots in [grid::slots_from(EXACT_SLOTS), history.sparse_slots()] {
                report.layers = vec![history.list(slots, floor, Dating::Cuts(&[]))];
                if let Some(bytes) = fitting(&report) {
                    return bytes;
                }
            }
        }
        // With no layer to clear them, all rows of the changed tables are in doubt.
        report.layers.clear();
        if let Some(bytes) = fitting(&report) {
            return bytes;
        }
    }
    empty(stamp.position).encode()
}
