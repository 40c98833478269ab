//! The reports in tests/fixtures still say what they said. Each release with a new format adds its own.

use super::Report;
use crate::schema::RowId;
use crate::schema::key::table_locus;

const RELEASED: [&[u8]; 1] = [include_bytes!("../../../tests/fixtures/0.1.0/sqlite/report.bin")];

#[test]
fn a_released_report_doubts_what_changed_and_clears_the_rest() {
    for bytes in RELEASED {
        let report = Report::decode(bytes).unwrap();
        assert_eq!(report.stamp().period_ms, 100);
        let doubts = report.since(report.floor);
        let account = |id: i64| {
            let row = RowId { table: "account".into(), key: id.into() };
            doubts.row(table_locus("account"), row.locus())
        };
        assert_eq!((1..=5).filter(|id| account(*id)).collect::<Vec<_>>(), [1, 2, 5]);
        assert!(doubts.table(table_locus("entry")) && !doubts.table(table_locus("label")));
        assert!(report.since(report.stamp().position).nothing());
    }
}
