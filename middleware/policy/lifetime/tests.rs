use super::*;

const START_MS: u64 = 1_800_000_000_000;
const HOUR_MS: u64 = 3_600_000;

/// One row of a table, and a clock.
struct Watch {
    row: RowStatistics,
    table: TableStatistics,
    settings: Settings,
    now_ms: u64,
}

impl Watch {
    fn new(rows: u64, method: Method) -> Self {
        let (table, settings) =
            (TableStatistics::new(rows, START_MS), Settings { method, ..Settings::default() });
        Self { row: RowStatistics::default(), table, settings, now_ms: START_MS }
    }

    fn change_after(&mut self, ms: u64) {
        self.now_ms += ms;
        self.table.record_change(self.now_ms);
        self.row.record_change(self.now_ms, &self.table);
    }

    fn beat(mut self, beats: u32, period_ms: u64) -> Self {
        (0..beats).for_each(|_| self.change_after(period_ms));
        self
    }

    fn after(&self, ms: u64) -> Lifetime {
        predict(&self.row, &self.table, &self.settings, self.now_ms + ms)
    }
}

#[test]
fn a_plp_follows_the_formula() {
    // Two changes in 1,000 s, in a table of 30 rows: r = 3 ÷ 30,000 s, so the exposure is 5,000 s + 1,000 s.
    let expected_ms = 6_000_000.0 * (0.9f64.powf(-1.0 / 2.5) - 1.0);
    let lifetime = Watch::new(30, Method::Auto).beat(2, 500_000).after(0);
    assert_eq!(lifetime.kind, Kind::Plp);
    assert!((lifetime.ms as f64 / expected_ms - 1.0).abs() < 0.002, "{lifetime:?}");
}

#[test]
fn quiet_lengthens_a_plp_and_a_change_shortens_it() {
    let (mut watch, mut random) = (Watch::new(100, Method::Plp), fastrand::Rng::with_seed(1));
    watch.change_after(HOUR_MS);
    for _ in 0..100 {
        let quiet_ms = random.u64(60_000..HOUR_MS);
        let (at_first, after_quiet) = (watch.after(0).ms, watch.after(quiet_ms).ms);
        watch.change_after(quiet_ms);
        assert!(at_first < after_quiet && watch.after(0).ms < after_quiet);
    }
}

#[test]
fn a_plp_stays_within_its_bounds_whatever_the_settings() {
    let mut watch = Watch::new(0, Method::Plp);
    assert_eq!(watch.after(0).ms, 1_000);
    assert_eq!(watch.after(10_000 * HOUR_MS).ms, 24 * HOUR_MS);
    for confidence in [0.0, 1.0, 7.0, -1.0, f64::NAN] {
        watch.settings.confidence = confidence;
        assert!((1_000..=24 * HOUR_MS).contains(&watch.after(HOUR_MS).ms));
    }
}

#[test]
fn a_row_follows_a_change_of_habit_both_ways() {
    let mut watch = Watch::new(1_000_000, Method::Plp);
    watch.now_ms += 24 * HOUR_MS;
    assert_eq!(watch.after(0).ms, 24 * HOUR_MS);
    let watch = watch.beat(150, 60_000);
    assert!((4_000..9_000).contains(&watch.after(0).ms), "{:?}", watch.after(0));
    assert!(watch.after(24 * HOUR_MS).ms > HOUR_MS / 5);
}

#[test]
fn time_in_which_nobody_watched_does_not_count() {
    let mut watch = Watch::new(100, Method::Plp).beat(3, 60_000);
    let before = watch.after(0);
    watch.table.skip_gap(100 * HOUR_MS);
    assert_eq!(watch.after(100 * HOUR_MS), before);
}

#[test]
fn a_clock_that_steps_back_lengthens_nothing_and_the_rhythm_recovers() {
    let mut watch = Watch::new(1, Method::Auto).beat(20, 60_000);
    watch.now_ms -= HOUR_MS;
    assert_eq!(watch.after(0).kind, Kind::Plp);
    assert!(watch.after(0).ms < 10_000);
    let watch = watch.beat(1, 60_000);
    assert_eq!(watch.after(0).kind, Kind::Avi);
    assert!((55_000..60_000).contains(&watch.after(0).ms));
}

#[test]
fn an_avi_counts_from_the_last_change_and_gives_way_when_overdue() {
    let watch = Watch::new(100, Method::Auto).beat(4, 10_000);
    let Lifetime { kind, ms, quiet_after_ms } = watch.after(0);
    assert_eq!((kind, quiet_after_ms), (Kind::Avi, ms));
    assert!((9_500..10_000).contains(&ms));
    assert_eq!(watch.after(4_000).ms, ms - 4_000);
    assert_eq!(watch.after(10_000), Lifetime { kind: Kind::Avi, ms: 0, quiet_after_ms: 0 });
    assert_eq!(watch.after(11_000).kind, Kind::Plp);
    assert!(watch.after(11_000).quiet_after_ms > 24 * HOUR_MS);
}

#[test]
fn a_tolerance_ends_announcements_before_the_avi() {
    let mut watch = Watch::new(100, Method::Auto).beat(10, 10_000);
    watch.settings.tolerance = 0.25;
    let avi_ms = watch.after(0).ms;
    assert!(watch.after(1_000).quiet_after_ms.abs_diff(avi_ms * 3 / 4 - 1_000) <= 1);
    assert_eq!(watch.after(8_000).quiet_after_ms, 0);
}

#[test]
fn a_rhythm_is_found_again_soon_after_a_pause() {
    let watch = Watch::new(100, Method::Auto).beat(20, 1_000).beat(1, HOUR_MS);
    assert_eq!(watch.after(0).kind, Kind::Plp);
    assert_eq!(watch.beat(3, 1_000).after(0).kind, Kind::Avi);
}

#[test]
fn a_steady_rhythm_with_jitter_is_announced_less_than_one_time_in_ten() {
    let mut random = fastrand::Rng::with_seed(2);
    for (period_ms, jitter_ms) in [(100, 5.0), (100, 15.0), (250, 30.0), (1_000, 50.0), (60_000, 9_000.0)] {
        // A timer that fires late by a varying time, and a loop that sleeps and so drifts.
        for drifts in [false, true] {
            let (mut watch, mut announced, mut late_before) = (Watch::new(100, Method::Auto), 0, 0);
            for _ in 0..500 {
                let late_ms = (-jitter_ms / 2.0 * (1.0 - random.f64()).ln()) as u64;
                let interval_ms = (period_ms + late_ms).saturating_sub(late_before).max(1);
                late_before = if drifts { 0 } else { late_ms };
                // The holder read again just before the change, so any lease that it got is still running.
                announced += u32::from(watch.after(interval_ms - 1).quiet_after_ms > 1);
                watch.change_after(interval_ms);
            }
            assert!(announced < 50, "{announced} of 500 at {period_ms} ms, jitter {jitter_ms} ms");
        }
    }
}

#[test]
fn random_changes_are_seldom_taken_for_a_rhythm_unless_asked() {
    let (mut watch, mut random) = (Watch::new(100, Method::Auto), fastrand::Rng::with_seed(3));
    let mut taken = 0;
    for _ in 0..2_000 {
        watch.change_after((-60_000.0 * (1.0 - random.f64()).ln()) as u64);
        taken += u32::from(watch.after(0).kind == Kind::Avi);
    }
    assert!(taken < 40, "{taken}");
    watch.settings.method = Method::Avi;
    assert_eq!(watch.after(0).kind, Kind::Avi);
}

#[test]
fn a_fixed_lifetime_ignores_the_statistics_and_the_bounds() {
    let lifetime = Watch::new(1, Method::Fixed { ms: 30 }).beat(10, 1_000).after(500);
    assert_eq!((lifetime.kind, lifetime.ms), (Kind::Fixed, 30));
}

#[test]
fn statistics_survive_being_stored() {
    let Watch { row, table, .. } = Watch::new(100, Method::Auto).beat(12, 777);
    let stored = serde_json::to_string(&(row, &table)).unwrap();
    assert_eq!(serde_json::from_str::<(RowStatistics, TableStatistics)>(&stored).unwrap(), (row, table));
}

#[test]
fn a_quasi_copy_holds_only_within_its_share() {
    for (last_sent, current, within) in [
        (100.0, 105.0, true),
        (100.0, 94.9, false),
        (-100.0, -96.0, true),
        (0.0, 0.0, true),
        (0.0, 1e-9, false),
        (f64::INFINITY, 1.0, false),
        (1.0, f64::NAN, false),
    ] {
        assert_eq!(within_quasi_copy(last_sent, current, 0.05), within, "{last_sent} to {current}");
    }
}
