//! Dates a station's vouchings by the listener's own clock, although the two run at different rates.
//!
//! One round trip ties the clocks together: the station read its own no earlier than the request was sent.
//! From then on the *lag* of each vouching, its arrival less its date, shows how they drift. A slow clock at
//! the station makes the lag grow, as a buffer does, so only a new round trip can correct that. A fast one
//! makes it shrink, which would let a late vouching pass as a prompt one, so that is taken off at once.

/// A reading is replaced after this many periods, or after an hour. Until then, a delay that grows just as
/// fast as the station's clock gains goes unnoticed.
const LASTS_PERIODS: i64 = 720;
const LASTS_MS: i64 = 3_600_000;
/// The periods over which the least lag is taken, so that one late arrival counts for nothing.
const STREAM_WINDOW: i64 = 3;
/// Reports are read a tenth of a period early, so it takes ten to meet one that is new.
const REPORT_WINDOW: i64 = 10;
/// Beyond any real time, and far from overflow.
const MAX_MS: i64 = 1 << 48;

/// One reading of a station's clock, and what has been learned of it since. Times are the listener's.
#[derive(Clone, Debug)]
pub struct RemoteClock {
    asked_ms: i64,
    period_ms: i64,
    window_ms: i64,
    /// The newest vouching, by the station's clock. A repeated one says nothing of the clocks.
    newest: Option<i64>,
    /// When the open window began, and its least lag.
    window: Option<(i64, i64)>,
    /// The least lag of the first window, before the clocks had time to drift.
    usual_lag_ms: Option<i64>,
    /// A lag below this means that the station's clock has gained.
    floor_ms: i64,
    gained_ms: i64,
    lost_ms: i64,
    /// How long a stream that was late from its start is given, if this is a stream.
    patience_ms: Option<i64>,
}

impl RemoteClock {
    /// For a stream that was requested at `asked_ms`, and takes the place of `previous`.
    pub fn for_stream(asked_ms: i64, period_ms: u64, previous: Option<&RemoteClock>) -> RemoteClock {
        let clock = RemoteClock::new(asked_ms, period_ms, STREAM_WINDOW);
        // The request may have been slow by chance. If each is, the network is, and trying often is no use.
        let waited_ms = previous.filter(|old| old.began_late()).and_then(|old| old.patience_ms);
        RemoteClock { patience_ms: Some(waited_ms.unwrap_or(clock.window_ms).min(LASTS_MS) * 2), ..clock }
    }

    /// For reports, after a request at `asked_ms` has read the station's clock.
    pub fn for_reports(asked_ms: i64, period_ms: u64) -> RemoteClock {
        RemoteClock::new(asked_ms, period_ms, REPORT_WINDOW)
    }

    fn new(asked_ms: i64, period_ms: u64, window: i64) -> RemoteClock {
        let period_ms = period_ms.min(MAX_MS as u64) as i64;
        RemoteClock {
            asked_ms,
            period_ms,
            window_ms: period_ms * window,
            newest: None,
            window: None,
            usual_lag_ms: None,
            floor_ms: 0,
            gained_ms: 0,
            lost_ms: 0,
            patience_ms: None,
        }
    }

    /// The time of a vouching that the station puts `elapsed_ms` after the reading. Never after its arrival.
    pub fn date(&mut self, elapsed_ms: i64, arrived_ms: i64) -> i64 {
        let at_ms = self.asked_ms + elapsed_ms.clamp(-MAX_MS, MAX_MS);
        if self.newest.is_none_or(|newest| newest < elapsed_ms) {
            self.note_lag(arrived_ms - at_ms, arrived_ms);
            self.newest = Some(elapsed_ms);
        }
        (at_ms - self.gained_ms).min(arrived_ms)
    }

    fn note_lag(&mut self, lag_ms: i64, now_ms: i64) {
        if self.newest.is_none() {
            // By itself, a vouching is up to a period old when it is sent.
            self.floor_ms = (lag_ms - self.period_ms).max(0);
        }
        self.gained_ms = self.gained_ms.max(self.floor_ms - lag_ms);
        let (began_ms, least_ms) = self.window.take().unwrap_or((now_ms, lag_ms));
        let least_ms = least_ms.min(lag_ms);
        if now_ms - began_ms < self.window_ms {
            self.window = Some((began_ms, least_ms));
            return;
        }
        let usual_ms = *self.usual_lag_ms.get_or_insert(least_ms);
        (self.floor_ms, self.lost_ms) = (self.floor_ms.max(usual_ms), least_ms + self.gained_ms - usual_ms);
    }

    fn began_late(&self) -> bool {
        self.usual_lag_ms.is_some_and(|usual_ms| usual_ms > self.period_ms)
    }

    /// Whether it is time for a new reading. That is well before the drift leaves a gap between vouchings.
    pub fn is_due(&self, now_ms: i64) -> bool {
        let age_ms = now_ms - self.asked_ms;
        let has_drifted = self.gained_ms.max(self.lost_ms) > self.period_ms / 4;
        (has_drifted && age_ms >= self.period_ms * STREAM_WINDOW)
            || (self.began_late() && self.patience_ms.is_some_and(|patience_ms| age_ms >= patience_ms))
            || age_ms >= (self.period_ms * LASTS_PERIODS).min(LASTS_MS).max(self.window_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD_MS: i64 = 200;

    /// Follows a stream for ten minutes. `delay` gives the time that a request or a heartbeat takes, from when
    /// it leaves. Returns the readings taken, and the most by which a date was too late and was behind its arrival.
    fn follow(rate: f64, request_delay: impl Fn(i64) -> i64, delay: impl Fn(i64) -> i64) -> (u32, i64, i64) {
        let (mut now_ms, mut clock, mut readings, mut too_late_ms, mut behind_ms) = (0, None, 0, 0, 0);
        while now_ms < 600_000 {
            let mut current = RemoteClock::for_stream(now_ms, PERIOD_MS as u64, clock.as_ref());
            let (opened_ms, mut elapsed_ms) = (now_ms + request_delay(now_ms), 0);
            while !current.is_due(now_ms) {
                let sent_ms = opened_ms + (elapsed_ms as f64 / rate) as i64;
                now_ms = now_ms.max(sent_ms + delay(sent_ms));
                let at_ms = current.date(elapsed_ms, now_ms);
                too_late_ms = too_late_ms.max(at_ms - sent_ms);
                behind_ms = if now_ms > 10_000 { behind_ms.max(now_ms - at_ms) } else { 0 };
                elapsed_ms += PERIOD_MS;
            }
            (clock, readings) = (Some(current), readings + 1);
        }
        (readings, too_late_ms, behind_ms)
    }

    #[test]
    fn drift_in_either_direction_leaves_no_gap_and_adds_no_time() {
        for rate in [0.9, 0.99, 0.9999, 1.0, 1.0001, 1.01, 1.5] {
            let (readings, too_late_ms, behind_ms) = follow(rate, |_| 10, |_| 10);
            assert!(too_late_ms <= 10 && behind_ms < PERIOD_MS * 3 / 2, "{rate}: {too_late_ms}, {behind_ms}");
            assert!(readings <= 5 || (rate - 1.0).abs() > 0.001, "{rate}: {readings}");
        }
    }

    #[test]
    fn a_buffer_proves_nothing_new_at_any_rate() {
        for rate in [0.99, 1.0, 1.01] {
            let buffers: [fn(i64) -> i64; 3] =
                [|_| 1_000, |at_ms| 3_000 - at_ms % 3_000, |at_ms| if at_ms < 100_000 { 0 } else { 1_000 }];
            for buffer in buffers {
                let (_, too_late_ms, _) = follow(rate, |_| 0, buffer);
                assert!(too_late_ms <= PERIOD_MS / 2, "{rate}: {too_late_ms}");
            }
        }
    }

    #[test]
    fn a_slow_request_is_repeated_and_a_slow_network_ever_more_rarely() {
        let (_, _, behind_ms) = follow(1.0, |at_ms| if at_ms == 0 { 2_000 } else { 10 }, |_| 10);
        assert_eq!(behind_ms, 20);
        assert!(follow(1.0, |_| 300, |_| 300).0 < 15);
    }

    #[test]
    fn no_number_from_a_station_overflows() {
        for (period_ms, elapsed_ms) in [(0, i64::MAX), (u64::MAX, i64::MIN), (u64::MAX, i64::MAX)] {
            let mut clock = RemoteClock::for_stream(5, period_ms, None);
            assert!(clock.date(0, 9) <= 9 && clock.date(elapsed_ms, 9) <= 9);
            clock.is_due(9);
        }
    }
}
