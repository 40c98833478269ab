//! Any bytes decode or are refused, and a decoded report answers consistently.

#![no_main]

#[path = "../../middleware/policy"]
mod policy {
    pub mod report;
}

use policy::report::Report;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(report) = Report::decode(bytes) else { return };
    let stamp = report.stamp();
    assert!(report.since(stamp.position).nothing());
    // The stamp's fields are free for the fuzzer to choose, so they double as the queries.
    let (table, locus) = (stamp.epoch, stamp.schema);
    for position in [0, stamp.position.saturating_sub(stamp.mark.into()), stamp.vouched_ms, u64::MAX] {
        let doubts = report.since(position);
        assert!(!report.asks_for_position(position) || doubts.everything());
        assert!(!(doubts.everything() && doubts.nothing()));
        for locus in [locus, locus.wrapping_add(1), 0, u64::MAX] {
            let row = doubts.row(table, locus);
            assert!(row || !doubts.everything());
            assert!(!row || doubts.table(table) && !doubts.nothing());
        }
    }
});
