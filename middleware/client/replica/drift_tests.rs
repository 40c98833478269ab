//! A replica beside a station whose clock runs at another rate, with the time turned by hand.

use std::sync::Arc;

use serde_json::json;

use super::file::ReplicaFile;
use super::recent::Place;
use super::{Event, Followed, Replica, Settings};
use crate::client::clock::Clock;
use crate::policy::report::{Report, Reporter, Scheme, Stamp};
use crate::schema::message::{Heartbeat, TablesReply};
use crate::schema::{Catalog, Freshness, Position};

const PERIOD_MS: u64 = 60_000;

struct Stage {
    replica: Replica,
    clock: Arc<Clock>,
    began_ms: u64,
    rate: f64,
    _file: ReplicaFile,
}

impl Stage {
    fn new(rate: f64) -> Stage {
        let (file, clock) = (ReplicaFile::claim(None).unwrap(), Arc::new(Clock::new(0)));
        let mut replica =
            Replica::open(file.open().unwrap(), clock.clone(), Default::default(), &mut Settings::default())
                .unwrap();
        let tables = TablesReply {
            catalog: Catalog::default(),
            schema: 0,
            user: None,
            limits: Default::default(),
            features: Vec::new(),
        };
        replica.step(|replica| replica.adopt(tables)).unwrap();
        Stage { replica, began_ms: clock.now_ms(), clock, rate, _file: file }
    }

    fn station_ms(&self, at_ms: u64) -> u64 {
        (at_ms.saturating_sub(self.began_ms) as f64 * self.rate) as u64
    }

    fn is_trusted(&self) -> bool {
        self.replica.is_trusted(self.clock.now_ms())
    }

    fn greet(&mut self) {
        let hello = json!({
            "link": "a", "position": "0-0", "resumed": false, "origin": "", "schema": 0, "heartbeat_ms": PERIOD_MS,
        });
        self.replica.greet(&serde_json::from_value(hello).unwrap(), self.began_ms);
    }

    fn beat(&mut self, age_ms: u64) {
        let vouched_ms = Some(self.station_ms(self.clock.now_ms() - age_ms) as i64);
        let heartbeat = Event::Heartbeat(Heartbeat { position: Position::default(), vouched_ms });
        self.replica.step(|replica| replica.deliver("a", vec![heartbeat])).unwrap();
    }

    /// Reads a report of this age, and the station's clock when the replica asks for that.
    fn read_report(&mut self, age_ms: u64) {
        let vouched_ms = self.station_ms(self.clock.now_ms() - age_ms);
        let stamp = Stamp { vouched_ms, period_ms: PERIOD_MS, ..Stamp::default() };
        let report = || Report::decode(&Reporter::new(Scheme::default(), 1, 0).publish(stamp)).unwrap();
        if let Followed::Resync = self.replica.follow(report()).unwrap() {
            let (ticket, _) = self.replica.ask_for_terms();
            let clock_ms = self.station_ms(self.clock.now_ms()) + 1;
            let reply = json!({
                "position": "0-0", "origin": "", "freshness": "fresh", "lease_ms": 0,
                "broadcast": {"epoch": 0, "clock_ms": clock_ms, "period_ms": PERIOD_MS},
            });
            assert!(self.replica.accept_terms(&ticket, serde_json::from_value(reply).unwrap()).unwrap());
            self.replica.follow(report()).unwrap();
        }
    }
}

#[test]
fn a_fast_clock_does_not_let_a_buffered_heartbeat_vouch() {
    for usual_age_ms in [0, 4 * PERIOD_MS] {
        let mut stage = Stage::new(1.01);
        stage.greet();
        stage.clock.simulate_sleep(usual_age_ms as i64);
        for _ in 0..500 {
            stage.beat(usual_age_ms);
            assert_eq!(stage.is_trusted(), usual_age_ms == 0);
            stage.clock.simulate_sleep(PERIOD_MS as i64);
        }
        stage.clock.simulate_sleep(3 * PERIOD_MS as i64);
        stage.beat(3 * PERIOD_MS);
        assert!(!stage.is_trusted());
    }
}

#[test]
fn reports_vouch_without_a_gap_and_no_longer_than_they_should_at_any_rate() {
    for rate in [0.98, 0.99, 1.0, 1.01, 1.1] {
        let mut stage = Stage::new(rate);
        for round in 0..300 {
            stage.read_report(stage.clock.now_ms().saturating_sub(stage.began_ms) % PERIOD_MS);
            stage.clock.simulate_sleep(PERIOD_MS as i64 * 9 / 10);
            assert!(stage.is_trusted(), "round {round} at {rate}");
        }
        // Reports go on, but through a cache that keeps each for three periods.
        stage.clock.simulate_sleep(3 * PERIOD_MS as i64);
        stage.read_report(3 * PERIOD_MS);
        assert!(!stage.is_trusted(), "at {rate}");
    }
}

#[test]
fn a_lease_ends_on_the_device_before_it_does_at_a_fast_station() {
    let mut stage = Stage::new(1.01);
    stage.greet();
    let place = Place { position: Position::default(), sent_ms: stage.began_ms, event: Some(0) };
    let until_ms = stage.replica.validity("t", Freshness::Fresh, 3_600_000, place).until_ms;
    assert!((3_500_000..=3_600_000).contains(&stage.station_ms(until_ms)));
}
