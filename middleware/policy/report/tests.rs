use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{
    bits::Writer,
    format::DecodeError,
    grid::Grid,
    history::MAX_ROWS,
    layer::{Dating, Layer},
    recency::Change,
    *,
};

const TABLE: u64 = 0x9e37_79b9_7f4a_7c15;

fn stamp(position: u64) -> Stamp {
    Stamp {
        epoch: u64::MAX - 1,
        position,
        mark: 7,
        schema: 1 << 63,
        vouched_ms: 1_800_000_000_000,
        period_ms: 10_000,
    }
}

fn publish(reporter: &mut Reporter, position: u64) -> Report {
    Report::decode(&reporter.publish(stamp(position))).unwrap()
}

/// A reporter under random use, beside a full record of what it was told.
struct World {
    random: Rng,
    reporter: Reporter,
    start: u64,
    position: u64,
    /// Table, locus (none for a whole table) and position.
    changes: Vec<(u64, Option<u64>, u64)>,
}

impl World {
    fn new(scheme: Scheme, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let start = [0, 17, u64::MAX - (1 << 52)][random.usize(..3)];
        let reporter = Reporter::new(scheme, random.u64(..) >> random.u32(..64), start);
        Self { random, reporter, start, position: start, changes: Vec::new() }
    }

    fn some_position(&mut self) -> u64 {
        let near = self.random.choice(&self.changes).map_or(self.start, |change| change.2);
        near.saturating_sub(self.random.u64(..2))
    }

    fn run_period(&mut self) {
        for _ in 0..self.random.usize(..4) {
            self.position += 1 + (self.random.u64(..1 << 40) >> self.random.u32(..64));
            let tables = [2, 40][self.random.usize(..2)];
            let table = TABLE.wrapping_mul(self.random.u64(..tables));
            for _ in 0..[1, 1, 3, 40][self.random.usize(..4)] {
                // Keys below zero make the first table's loci wrap.
                let key = (self.random.u64(..) >> [0, 53, 53, 59][self.random.usize(..4)]).wrapping_sub(9);
                self.reporter.record(table, table.wrapping_add(key), self.position);
                self.changes.push((table, Some(table.wrapping_add(key)), self.position));
            }
            match self.random.u8(..12) {
                0 => {
                    self.reporter.doubt_table(table, self.position);
                    self.changes.push((table, None, self.position));
                }
                1 => self.reporter.set_rows(self.random.u64(..) >> self.random.u32(..64)),
                2 => {
                    self.reporter.note_return(self.random.u64(..), self.random.u64(..));
                    self.reporter.note_reports_read(self.random.u64(..) >> self.random.u32(..64));
                }
                3..6 => {
                    let position = self.some_position();
                    self.reporter.note_return(position, self.random.u64(..5000));
                }
                _ => {}
            }
        }
    }

    fn check(&mut self, report: &Report, since: u64) {
        let doubts = report.since(since);
        assert!(since >= self.start || doubts.everything());
        let covered =
            self.changes.iter().filter(|change| since < change.2 && change.2 <= report.stamp().position);
        for &(table, locus, _) in covered {
            assert!(
                doubts.row(table, locus.unwrap_or_else(|| self.random.u64(..))),
                "a changed row is cleared"
            );
            assert!(doubts.table(table) && !doubts.nothing());
        }
    }
}

#[test]
fn no_scheme_clears_a_changed_row() {
    for (scheme, seed) in Scheme::ALL.into_iter().flat_map(|scheme| (0..6).map(move |seed| (scheme, seed))) {
        let mut world = World::new(scheme, seed);
        let mut previous = world.start;
        for _ in 0..30 {
            world.run_period();
            // Now and then the stamp lags behind what was recorded.
            let position =
                if world.random.u8(..5) == 0 { world.some_position().max(previous) } else { world.position };
            let report = publish(&mut world.reporter, position);
            assert_eq!(report.stamp(), stamp(position));
            assert!(!report.since(previous).everything(), "{scheme} loses a listener");
            assert!(report.since(position).nothing());
            for since in
                [previous, world.start.saturating_sub(1), world.some_position(), world.some_position()]
            {
                world.check(&report, since);
            }
            previous = position;
        }
    }
}

#[test]
fn a_report_for_one_client_is_safe_at_any_size_and_exact_when_it_fits() {
    for seed in 0..20 {
        let mut world = World::new(Scheme::At, seed);
        for max_bytes in [0, 64, 80, 120, 300, 1000, 1 << 20] {
            (0..3).for_each(|_| world.run_period());
            let since = world.some_position();
            let bytes = world.reporter.since(since, stamp(world.position), max_bytes);
            assert!(bytes.len() <= max_bytes.max(64));
            let report = Report::decode(&bytes).unwrap();
            world.check(&report, since);
            if max_bytes == 1 << 20 {
                let changed: BTreeSet<_> =
                    world.changes.iter().filter(|c| c.2 > since).map(|c| (c.0, c.1)).collect();
                for &(table, locus, _) in world.changes.iter().filter(|change| change.1.is_some()) {
                    let expected = changed.contains(&(table, locus)) || changed.contains(&(table, None));
                    assert_eq!(report.since(since).row(table, locus.unwrap()), expected);
                }
            }
        }
    }
}

#[test]
fn what_is_forgotten_is_doubted() {
    let mut reporter = Reporter::new(Scheme::Coarse, 1 << 30, 0);
    let last = MAX_ROWS as u64 + 10;
    publish(&mut reporter, 0);
    (1..=last).for_each(|position| reporter.record(TABLE, position, position));
    assert_eq!(reporter.history.rows.len(), MAX_ROWS);
    let report = publish(&mut reporter, last);
    assert!(report.since(9).everything() && !report.since(10).everything());
    let report = Report::decode(&reporter.since(9, stamp(last), usize::MAX)).unwrap();
    assert!(report.since(9).row(TABLE, 10) && !report.since(9).table(TABLE + 1));

    (1..5000).for_each(|table| reporter.doubt_table(table, last + table));
    assert!(publish(&mut reporter, last + 5000).since(last).everything());
    assert!(
        Report::decode(&reporter.since(last, stamp(last + 5000), usize::MAX))
            .unwrap()
            .since(last)
            .everything()
    );
}

#[test]
fn every_scheme_clears_most_unchanged_rows_for_a_listener() {
    for scheme in Scheme::ALL {
        let mut reporter = Reporter::new(scheme, 100_000, 0);
        for position in 1..=20 {
            reporter.record(TABLE, position * 4001, position);
            let report = publish(&mut reporter, position);
            let doubts = report.since(position - 1);
            assert!((0..2000).filter(|row| doubts.row(TABLE, row * 50)).count() <= 4, "{scheme}");
            assert!(!doubts.table(TABLE + 1) && !doubts.row(TABLE + 1, position * 4001));
        }
    }
}

#[test]
fn bs_doubts_at_most_twice_what_changed_until_half_of_the_slots_have() {
    for seed in 0..8 {
        let (mut random, mut reporter) = (Rng::with_seed(seed), Reporter::new(Scheme::Bs, 1024, 0));
        let (mut last_changes, end) = (BTreeMap::new(), 20 + 10 * seed);
        for position in 1..=end {
            for _ in 0..[1, 1, 5, 60][random.usize(..4)] {
                let key = random.u64(..1024);
                reporter.record(TABLE, TABLE + key, position);
                last_changes.insert(key, position);
            }
        }
        let report = publish(&mut reporter, end);
        for since in 0..=end {
            let changed = last_changes.values().filter(|&&position| position > since).count();
            let doubted = (0..1024).filter(|key| report.since(since).row(TABLE, TABLE + key)).count();
            assert!((changed..=2 * changed).contains(&doubted), "{doubted} doubted of {changed}");
            assert_eq!(report.since(since).everything(), changed as u64 > reporter.history.dense_slots() / 2);
        }
    }
}

#[test]
fn bs_gives_the_worked_example() {
    let changes = [(8, 230), (12, 190), (14, 150), (5, 120), (15, 100), (7, 90), (2, 70), (1, 60), (4, 40)];
    let layer =
        bs::sequences(Grid::slots(16), 0, &changes.map(|(row, position)| Change { key: row - 1, position }));
    let doubted = |since| (1..=16).filter(|row| !layer.clears(row - 1, since)).collect::<Vec<u64>>();
    assert_eq!(doubted(170), [8, 12]);
    assert_eq!((doubted(30).len(), doubted(39).len()), (16, 16));
    for (since, count) in
        [(40, 8), (99, 8), (100, 4), (149, 4), (150, 2), (189, 2), (190, 1), (229, 1), (230, 0)]
    {
        assert_eq!(doubted(since).len(), count);
    }

    let mut out = Writer::default();
    layer.write(&mut out, 250);
    let bits: String = out.finish().iter().map(|byte| format!("{:08b}", byte.reverse_bits())).collect();
    // The top sequence ends at its last mark, and a 1 announces the nested ones.
    assert!(
        bits.contains(&["1100101100010110".trim_end_matches('0'), "1", "00101110", "0110", "10"].concat())
    );
}

#[test]
fn bs_over_1024_slots_takes_about_7200_bits_with_512_bit_timestamps() {
    let changes: Vec<Change> = (0..1024).map(|key| Change { key, position: 2000 - key }).collect();
    let (nested_bits, dates) = bs::sequences(Grid::slots(1024), 0, &changes).nesting();
    assert_eq!(1024 + nested_bits + 512 * dates as u64, 7166);
}

#[test]
fn afw_and_aaw_answer_a_position_with_one_longer_report() {
    let answer_bytes = [Scheme::Afw, Scheme::Aaw].map(|scheme| {
        let mut reporter = Reporter::new(scheme, 100_000, 5);
        for position in 6..=200 {
            reporter.record(TABLE, position * 400, position);
            reporter.publish(stamp(position));
        }
        let report = publish(&mut reporter, 200);
        assert!(report.since(180).everything() && report.asks_for_position(180));
        assert!(!report.asks_for_position(195) && !report.asks_for_position(4));
        reporter.note_return(180, 10);
        let answer = reporter.publish(stamp(200));
        assert!(!Report::decode(&answer).unwrap().since(180).everything());
        assert!(publish(&mut reporter, 200).since(180).everything());
        answer.len()
    });
    assert!(answer_bytes[1] < answer_bytes[0]);
}

#[test]
fn optimal_cuts_where_clients_leave() {
    let mut reporter = Reporter::new(Scheme::Optimal, 1000, 0);
    for position in 1..=100 {
        reporter.record(TABLE, position, position);
        let report = publish(&mut reporter, position);
        for absence in [7, 23, 40].into_iter().filter(|_| position > 40) {
            let doubted = (0..=100).filter(|&row| report.since(position - absence).row(TABLE, row)).count();
            assert!(position < 50 || doubted as u64 == absence, "{doubted} doubted after {absence} periods");
            reporter.note_return(position - absence, 10);
        }
    }
}

#[test]
fn weighted_and_multilevel_tell_hot_rows_apart_where_coarse_cannot() {
    let [coarse, weighted, multilevel] =
        [Scheme::Coarse, Scheme::Weighted, Scheme::Multilevel].map(|scheme| {
            let (mut random, mut reporter) = (Rng::with_seed(1), Reporter::new(scheme, 1_000_000, 0));
            let hot = 700_000..700_600;
            let doubted = (1..=200).map(|position| {
                (0..2).for_each(|_| reporter.record(TABLE, random.u64(hot.clone()), position));
                let report = publish(&mut reporter, position);
                hot.clone()
                    .filter(|&row| position > 150 && report.since(position - 1).row(TABLE, row))
                    .count()
            });
            doubted.sum::<usize>() / 50
        });
    assert!(weighted * 5 < coarse && multilevel <= 4, "{coarse}, {weighted}, {multilevel}");
}

#[test]
fn auto_stays_under_a_kilobyte_for_ten_million_rows_and_survives_a_missed_report() {
    for (tables, held_rows) in [(1, None), (12, Some(1000)), (60, Some(u64::MAX)), (3, Some(0))] {
        let (mut random, mut reporter) =
            (Rng::with_seed(tables), Reporter::new(Scheme::Auto, 10_000_000, 1 << 40));
        let mut ends = vec![1 << 40; 2];
        for _ in 0..40 {
            let mut position = ends[ends.len() - 1];
            for _ in 0..100 {
                position += random.u64(1..5000);
                let table = TABLE.wrapping_mul(random.u64(1..=tables));
                reporter.record(table, table.wrapping_add(random.u64(..10_000_000 / tables)), position);
            }
            let bytes = reporter.publish(stamp(position));
            assert!(bytes.len() <= 1000, "{} bytes", bytes.len());
            assert!(!Report::decode(&bytes).unwrap().since(ends[ends.len() - 2]).everything());
            ends.push(position);
            if let Some(held_rows) = held_rows {
                (0..20).for_each(|_| reporter.note_return(ends[random.usize(..ends.len())], held_rows));
            }
        }
    }
}

#[test]
fn the_decoder_survives_mutated_reports() {
    let mut random = Rng::with_seed(3);
    for scheme in Scheme::ALL {
        let mut world = World::new(scheme, 1);
        (0..5).for_each(|_| world.run_period());
        let bytes = world.reporter.publish(stamp(world.position));
        assert!((0..bytes.len()).all(|length| Report::decode(&bytes[..length]).is_err()));
        assert_eq!(Report::decode(&[&bytes[..], &[0]].concat()), Err(DecodeError::Damaged));
        for _ in 0..400 {
            let mut mutated = bytes.clone();
            for _ in 0..random.usize(1..4) {
                let start = random.usize(3..bytes.len());
                let fill = [0, 0xff, bytes[start] ^ 1 << random.u8(..8)][random.usize(..3)];
                mutated[start..bytes.len().min(start + [1, 1, 9][random.usize(..3)])].fill(fill);
            }
            let Ok(report) = Report::decode(&mutated) else { continue };
            let doubts = report.since(world.some_position());
            for &(table, locus, _) in world.changes.iter().take(10) {
                assert!(!doubts.row(table, locus.unwrap_or(0)) || doubts.table(table) && !doubts.nothing());
            }
        }
    }
}

#[test]
fn a_list_of_tables_that_leaves_some_unanswered_is_refused() {
    let whole = publish(&mut Reporter::new(Scheme::At, 10, 0), 9);
    let layer = |grid| Layer::new(grid, 0, &[Change { key: 0, position: 5 }], Dating::Exact);
    for partial in [layer(Grid::window(100, 0, 0, 10)), layer(Grid::slots(100)).up_to(7)] {
        let changed = Report { tables: partial.clone(), ..whole.clone() };
        for report in [changed, Report { whole_tables: partial, ..whole.clone() }] {
            assert_eq!(Report::decode(&report.encode()), Err(DecodeError::Damaged));
        }
    }
}

#[test]
fn other_bytes_and_newer_formats_are_named() {
    assert_eq!(Report::decode(b"<html>"), Err(DecodeError::NotAReport));
    assert_eq!(Report::decode(b"hR\x02"), Err(DecodeError::Version(2)));
}

#[test]
fn schemes_go_by_their_names() {
    assert!(Scheme::ALL.iter().all(|scheme| scheme.to_string().parse::<Scheme>().unwrap() == *scheme));
    assert!("sig".parse::<Scheme>().unwrap_err().to_string().contains("\"sig\"; choose one of at, ts, bs,"));
}
