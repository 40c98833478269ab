//! Made-up histories: one of each anomaly, and legal ones that resemble them.

use super::Anomaly::*;
use super::Outcome::*;
use super::*;

const X: Item = Item(0, 1);
const Y: Item = Item(0, 2);
const Z: Item = Item(0, 3);
const BOUND_US: u64 = 1_000_000;

/// All items begin absent. An attempt's writes have its stamp as their version.
#[derive(Default)]
struct Story {
    history: History,
    now_us: u64,
    count: u32,
}

impl Story {
    fn attempt(&mut self, client: u16, reads: &[(Item, Version)], writes: &[Item]) -> Version {
        self.count += 1;
        self.now_us += 1;
        let stamp = Stamp::new(client, 0, self.count);
        self.history.events.push(Event::Attempt(Attempt {
            stamp,
            transaction: stamp,
            began_us: self.now_us,
            ended_us: self.now_us,
            reads: reads.to_vec(),
            writes: writes.iter().map(|item| (*item, stamp.0 as Version)).collect(),
            delivery: None,
        }));
        stamp.0 as Version
    }

    fn last_attempt(&mut self) -> &mut Attempt {
        let mut events = self.history.events.iter_mut().rev();
        events
            .find_map(|event| if let Event::Attempt(attempt) = event { Some(attempt) } else { None })
            .unwrap()
    }

    fn tell(&mut self, attempt: Version, outcome: Outcome) {
        self.history.events.push(Event::Outcome {
            stamp: Stamp(attempt as i64),
            outcome,
            at_us: self.now_us,
        });
    }

    fn store(&mut self, attempt: Version, items: &[Item]) {
        self.history.after.versions.extend(items.iter().map(|item| (*item, attempt)));
    }

    fn commit(&mut self, client: u16, reads: &[(Item, Version)], writes: &[Item]) -> Version {
        let attempt = self.attempt(client, reads, writes);
        self.tell(attempt, Committed);
        self.store(attempt, writes);
        attempt
    }

    fn deliver(&mut self, outcome: Outcome, receipts: u32, stock: i64) {
        let attempt = self.attempt(1, &[], &[]);
        self.last_attempt().delivery = Some(Delivery { product: 1, quantity: 5 });
        self.tell(attempt, outcome);
        self.history.after.receipts.extend((receipts > 0).then_some((Stamp(attempt as i64), receipts)));
        self.history.after.stock.insert(1, stock);
    }

    fn read(&mut self, client: u16, item: Item, version: Version, fresh: bool) {
        let (began_us, ended_us) = (self.now_us, self.now_us);
        self.history.events.push(Event::Read(Read { client, began_us, ended_us, item, version, fresh }));
    }

    fn findings(mut self) -> Findings {
        self.history.tables = vec!["t".to_owned()];
        self.history.staleness_bound_us = BOUND_US;
        let mut findings = Findings::default();
        check(&self.history, &mut findings);
        findings
    }
}

fn anomalies(tell: impl FnOnce(&mut Story)) -> Vec<Anomaly> {
    let mut story = Story::default();
    tell(&mut story);
    story.findings().counts.into_keys().collect()
}

#[test]
fn a_lost_update_is_a_cycle() {
    let found = anomalies(|story| {
        story.commit(1, &[(X, ABSENT)], &[X]);
        story.commit(2, &[(X, ABSENT)], &[X]);
    });
    assert_eq!(found, [DependencyCycle]);
}

#[test]
fn write_skew_is_a_cycle_that_names_its_transactions_and_no_others() {
    let mut story = Story::default();
    let first = story.commit(1, &[(X, ABSENT), (Y, ABSENT)], &[X]);
    story.commit(2, &[(X, ABSENT), (Y, ABSENT)], &[Y]);
    story.commit(3, &[(X, first)], &[X]);
    let findings = story.findings();
    assert_eq!(findings.total(), 1);
    assert_eq!(findings.described[0].anomaly, DependencyCycle);
    assert_eq!(
        findings.described[0].transactions,
        [
            "T1.0.1 at 0.000 s (committed): read t[1] as absent, read t[2] as absent, wrote t[1]",
            "T2.0.2 at 0.000 s (committed): read t[1] as absent, read t[2] as absent, wrote t[2]",
        ]
    );
}

#[test]
fn readers_that_disagree_on_the_order_of_two_commits_are_a_cycle() {
    let found = anomalies(|story| {
        let x = story.commit(1, &[(X, ABSENT)], &[X]);
        let y = story.commit(2, &[(Y, ABSENT)], &[Y]);
        story.commit(3, &[(X, x), (Y, ABSENT)], &[]);
        story.commit(4, &[(X, ABSENT), (Y, y)], &[]);
    });
    assert_eq!(found, [DependencyCycle]);
}

#[test]
fn a_commit_that_the_origin_lacks_is_lost() {
    let found = anomalies(|story| {
        let attempt = story.attempt(1, &[(X, ABSENT)], &[X]);
        story.tell(attempt, Committed);
    });
    assert_eq!(found, [LostCommit]);
    assert_eq!(anomalies(|story| story.deliver(Committed, 0, 0)), [LostCommit]);
    assert_eq!(anomalies(|story| story.deliver(Committed, 1, 0)), [LostCommit]);
}

#[test]
fn a_queued_transaction_must_be_applied_or_kept() {
    let ending = |end: fn(&mut Story, Version)| {
        anomalies(|story| {
            let attempt = story.attempt(1, &[(X, ABSENT)], &[X]);
            story.tell(attempt, Queued);
            end(story, attempt);
            story.history.events.push(Event::Drained { client: 1 });
        })
    };
    assert_eq!(ending(|_, _| {}), [LostCommit]);
    assert_eq!(ending(|story, attempt| story.tell(attempt, Rejected)), []);
    assert_eq!(ending(|story, attempt| story.tell(attempt, Undecided)), []);
    assert_eq!(ending(|story, attempt| story.store(attempt, &[X])), []);
}

#[test]
fn a_transaction_that_applies_twice_is_doubled() {
    assert_eq!(anomalies(|story| story.deliver(Committed, 1, 5)), []);
    assert_eq!(anomalies(|story| story.deliver(Committed, 2, 10)), [DoubledCommit]);
    assert_eq!(anomalies(|story| story.deliver(Committed, 1, 10)), [DoubledCommit]);
    let found = anomalies(|story| {
        let first = story.attempt(1, &[(X, ABSENT)], &[X]);
        story.commit(1, &[(X, first)], &[X]);
        story.last_attempt().transaction = Stamp(first as i64);
    });
    assert_eq!(found, [DoubledCommit]);
}

#[test]
fn a_rejected_write_is_seen_by_nobody_but_its_own_doomed_successors() {
    let then = |next: fn(&mut Story, Version)| {
        anomalies(|story| {
            let attempt = story.attempt(1, &[(X, ABSENT)], &[X]);
            story.tell(attempt, Rejected);
            next(story, attempt);
        })
    };
    assert_eq!(then(|story, seen| _ = story.attempt(1, &[(X, seen)], &[X])), []);
    assert_eq!(then(|story, seen| _ = story.commit(1, &[(X, seen)], &[X])), [RefusedWriteSeen]);
    assert!(then(|story, seen| story.read(2, X, seen, false)).contains(&RefusedWriteSeen));
    assert_eq!(anomalies(|story| story.deliver(Rejected, 1, 5)), [RefusedWriteSeen]);
}

#[test]
fn an_attempt_whose_reply_was_lost_may_go_either_way() {
    assert_eq!(anomalies(|story| _ = story.attempt(1, &[(X, ABSENT)], &[X])), []);
    let found = anomalies(|story| {
        let unanswered = story.attempt(1, &[(X, ABSENT)], &[X]);
        story.commit(2, &[(X, unanswered)], &[X]);
    });
    assert_eq!(found, []);
}

#[test]
fn content_that_nobody_wrote_is_found_wherever_it_shows() {
    assert_eq!(anomalies(|story| story.read(1, X, 99, false)), [UnwrittenVersion]);
    assert_eq!(anomalies(|story| _ = story.commit(1, &[(X, 99)], &[])), [UnwrittenVersion]);
    assert_eq!(anomalies(|story| story.store(99, &[X])), [UnwrittenVersion]);
}

#[test]
fn a_client_goes_back_in_time_behind_its_reads_or_its_writes() {
    let older_read_by = |client| {
        anomalies(|story| {
            let version = story.commit(1, &[(X, ABSENT)], &[X]);
            story.read(2, X, version, false);
            story.read(client, X, ABSENT, false);
        })
    };
    assert_eq!(older_read_by(1), [BackInTime]);
    assert_eq!(older_read_by(2), [BackInTime]);
    assert_eq!(older_read_by(3), []);
}

#[test]
fn a_selection_is_one_version_only_where_it_is_fresh_or_validated() {
    let then = |next: fn(&mut Story)| {
        anomalies(|story| {
            story.history.selections = Some(X.0);
            story.commit(1, &[(X, ABSENT)], &[X]);
            next(story);
        })
    };
    assert_eq!(then(|story| story.read(1, X, 99, false)), []);
    assert_eq!(then(|story| _ = story.attempt(1, &[(X, ABSENT)], &[X])), []);
    assert_eq!(then(|story| story.read(1, X, 99, true)), [UnwrittenVersion]);
    assert_eq!(then(|story| story.read(1, X, ABSENT, true)), [BackInTime]);
    assert_eq!(then(|story| _ = story.commit(1, &[(X, ABSENT)], &[])), [BackInTime]);
}

#[test]
fn half_of_a_commit_is_an_anomaly_among_fresh_rows_only() {
    let reading = |first_fresh, second_fresh| {
        anomalies(|story| {
            let both = story.commit(1, &[(X, ABSENT), (Y, ABSENT)], &[X, Y]);
            story.read(2, X, both, first_fresh);
            story.read(2, Y, ABSENT, second_fresh);
        })
    };
    assert_eq!(reading(true, true), [HalfSeenCommit]);
    assert_eq!(reading(true, false), []);
    assert_eq!(reading(false, true), []);
    let found = anomalies(|story| {
        let both = story.commit(1, &[(X, ABSENT), (Y, ABSENT)], &[X, Y]);
        story.commit(2, &[(Y, ABSENT), (X, both)], &[]);
    });
    assert_eq!(found, [HalfSeenCommit]);
}

#[test]
fn a_fresh_read_may_lag_up_to_the_bound() {
    let lagging = |lag_us, fresh| {
        anomalies(|story| {
            story.commit(1, &[(X, ABSENT)], &[X]);
            story.now_us += lag_us;
            story.read(2, X, ABSENT, fresh);
        })
    };
    assert_eq!(lagging(BOUND_US, true), []);
    assert_eq!(lagging(BOUND_US + 1, true), [StaleFreshRead]);
    assert_eq!(lagging(BOUND_US + 1, false), []);
}

#[test]
fn lag_counts_from_when_a_commit_was_known_to_be_complete() {
    let witnessed = |by_another_client: bool| {
        anomalies(|story| {
            let slow = story.attempt(1, &[(X, ABSENT)], &[X]);
            if by_another_client {
                story.read(3, X, slow, true);
            }
            story.now_us += 10 * BOUND_US;
            story.tell(slow, Committed);
            story.store(slow, &[X]);
            story.read(2, X, ABSENT, true);
        })
    };
    assert_eq!(witnessed(false), []);
    assert_eq!(witnessed(true), [StaleFreshRead]);
}

#[test]
fn a_replica_must_end_as_the_origin_does() {
    let found = anomalies(|story| {
        let version = story.commit(1, &[(Z, ABSENT)], &[Z]);
        story.history.events.push(Event::Settled { client: 1, item: Z, version });
        story.history.events.push(Event::Settled { client: 2, item: Z, version: ABSENT });
    });
    assert_eq!(found, [NoConvergence]);
}

/// Long enough that a recursive search would overflow the stack, and a quadratic one would not end.
#[test]
fn a_long_serial_history_is_clean_and_one_stale_read_in_it_is_found() {
    for stale_at in [None, Some(20_000)] {
        let mut random = fastrand::Rng::with_seed(1);
        let mut story = Story::default();
        for step in 0..40_000 {
            let other = Item(0, random.u32(2..50));
            let reads = [X, other].map(|item| (item, story.history.after.version(item)));
            let both = story.commit(random.u16(1..9), &reads, &[X, other]);
            if stale_at == Some(step) {
                story.commit(9, &[(X, both), reads[1], (Item(0, 99), ABSENT)], &[Item(0, 99)]);
            }
        }
        let found: Vec<_> = story.findings().counts.into_iter().collect();
        assert_eq!(found, Vec::from_iter(stale_at.map(|_| (DependencyCycle, 1))));
    }
}
