//! Who gets the write lock next: users take turns, and the origin's other programs get theirs.

use std::time::{Duration, Instant};

use crate::origin::lock_time::LockTime;
use crate::schema::Map;

/// Longer than SQLite's longest sleep between two tries at a lock, so that a waiting program finds it free.
const PAUSE: Duration = Duration::from_millis(120);
/// While the lock is free for a fifth of the time, a waiting program soon gets it without a pause.
const CREDIT_FOR_IDLING: u32 = 4;

/// A token's subject. Callers without one count as a single user.
type User = Option<String>;

pub struct Turns {
    lock_time: LockTime,
    /// When each user's next turn may begin, for those who have had one lately.
    next_turn: Map<User, Instant>,
    /// How long the lock has been held since the last pause, less the credit for idling.
    debt: Duration,
    released: Instant,
    paused_until: Instant,
}

impl Turns {
    pub fn new(lock_time: LockTime, now: Instant) -> Turns {
        Turns { lock_time, next_turn: Map::default(), debt: Duration::ZERO, released: now, paused_until: now }
    }

    /// A call's place in the queue. It must not begin before then.
    pub fn place(&self, user: &User, arrived: Instant) -> Instant {
        self.next_turn.get(user).map_or(arrived, |turn| arrived.max(*turn))
    }

    /// Nothing may begin before then.
    pub fn paused_until(&self) -> Instant {
        self.paused_until
    }

    /// Sends a user to the back of the queue. After a long commit, they also wait for as long again.
    pub fn charge(&mut self, user: &User, longest_commit: Duration, now: Instant) {
        let is_long = longest_commit > self.lock_time.window();
        let turn = self.next_turn.entry(user.clone()).or_insert(now);
        *turn = (*turn).max(if is_long { now + longest_commit } else { now });
    }

    /// Notes a stretch in which the lock was held.
    pub fn note_held(&mut self, from: Instant, to: Instant) {
        let (idle, held) = (from.saturating_duration_since(self.released), to - from);
        self.debt = self.debt.saturating_sub(idle.saturating_mul(CREDIT_FOR_IDLING)) + held;
        self.released = to;
        if self.debt >= self.lock_time.bound() || held >= self.lock_time.bound() / 2 {
            (self.debt, self.paused_until) = (Duration::ZERO, to + PAUSE);
        }
    }

    /// Forgets the turns that no call which arrived after `oldest` has to wait for.
    pub fn forget_before(&mut self, oldest: Instant) {
        self.next_turn.retain(|_, turn| *turn > oldest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns() -> (Turns, impl Fn(u64) -> Instant) {
        let start = Instant::now();
        (Turns::new(LockTime::new(Duration::from_secs(2)), start), move |ms| {
            start + Duration::from_millis(ms)
        })
    }

    #[test]
    fn a_user_who_has_had_a_turn_goes_behind_later_arrivals_and_sits_out_a_long_one() {
        let ((mut turns, at), [ann, bob]) = (turns(), ["ann", "bob"].map(|name| Some(name.to_owned())));
        turns.charge(&ann, Duration::from_millis(1), at(100));
        assert_eq!([turns.place(&ann, at(0)), turns.place(&bob, at(50))], [at(100), at(50)]);
        turns.charge(&ann, Duration::from_millis(900), at(1_000));
        turns.forget_before(at(1_500));
        assert_eq!(turns.place(&ann, at(1_500)), at(1_900));
        turns.forget_before(at(2_000));
        assert!(turns.next_turn.is_empty());
    }

    #[test]
    fn the_lock_is_paused_only_if_other_programs_would_hardly_find_it_free() {
        for (held_ms, pauses) in [(7, false), (10, true)] {
            let (mut turns, at) = turns();
            (0..210).for_each(|group| turns.note_held(at(group * 10), at(group * 10 + held_ms)));
            assert_eq!(turns.paused_until() > at(0), pauses);
        }
        let (mut turns, at) = turns();
        turns.note_held(at(0), at(1_000));
        assert_eq!(turns.paused_until(), at(1_000) + PAUSE);
    }
}
