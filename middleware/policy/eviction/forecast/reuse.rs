//! Measures how soon the rows of each class are used again, and from that what keeping one is worth.
//!
//! For each span of ages, returns ÷ time waited is the rate at which rows of that age return. A row's worth is
//! the best ratio of expected hits to expected time in the cache, over every age at which it could be given up.

use super::history::{CLASSES, History};

/// Ages are grouped in spans, two to each doubling.
const SPANS: usize = 64;
/// Evidence fades over this many accesses per resident row, but no faster than over `MIN_MEMORY`.
const MEMORY_PER_ROW: f32 = 50.0;
const MIN_MEMORY: f32 = 10_000.0;
/// The share of its neighbours' evidence that a span borrows.
const SMOOTHING: f32 = 0.3;
/// Until measured, rows return at a rate of 1 ÷ age, which orders them as LRU does. That weighs this many returns.
const PRIOR_RETURNS: f32 = 0.5;
/// The most that [`hope`] gives.
const HOPE: f32 = 0.7;

fn span_of(age: u32) -> usize {
    let shifted = age + 2;
    let doublings = shifted.ilog2() - 1;
    (2 * doublings + (shifted >> doublings & 1)) as usize
}

fn start_of(span: usize) -> u64 {
    ((2 + (span as u64 & 1)) << (span / 2)) - 2
}

fn width_of(span: usize) -> u64 {
    1 << (span / 2)
}

#[derive(Clone, Copy, Default)]
struct Span {
    returns: f32,
    waited: f32,
    /// The rest is what happened since the last lesson. Counts are exact, so that a hit is a few additions.
    new_returns: u64,
    /// Waits that ended in this span, less those that began in it. Each covers all the spans below.
    new_ends: i64,
    /// How far into this span those waits reached, with the same signs.
    new_reach: i64,
}

/// What keeping a row through some spans brings.
#[derive(Clone, Copy)]
struct Stretch {
    hits: f32,
    time: f32,
    still_waiting: f32,
}

pub(super) struct Reuse {
    /// By class; empty until the class is used.
    spans: Vec<Vec<Span>>,
    /// By class, at the start of each span.
    worth: Vec<[f32; SPANS]>,
    last_lesson: u64,
    next_lesson: u64,
}

impl Reuse {
    pub fn new() -> Self {
        let unmeasured = std::array::from_fn(|span| 1.0 / start_of(span + 1) as f32);
        Self {
            spans: vec![Vec::new(); CLASSES],
            worth: vec![unmeasured; CLASSES],
            last_lesson: 0,
            next_lesson: 0,
        }
    }

    /// Counts the part of a row's wait that has not been counted yet.
    pub fn record_wait(&mut self, history: &mut History, now: u64) {
        let spans = &mut self.spans[history.class()];
        if spans.is_empty() {
            spans.resize(SPANS, Span::default());
        }
        let age = history.age(now);
        for (age, sign) in [(history.reported_age, -1), (age, 1)] {
            let span = span_of(age);
            spans[span].new_ends += sign;
            spans[span].new_reach += sign * (u64::from(age) - start_of(span)) as i64;
        }
        history.reported_age = age;
    }

    /// Counts an access to a known row, and returns its new history.
    pub fn record_return(&mut self, mut history: History, now: u64) -> History {
        self.record_wait(&mut history, now);
        self.spans[history.class()][span_of(history.age(now))].new_returns += 1;
        history.accessed(now)
    }

    /// Expected hits per access for which the row is kept.
    pub fn worth(&self, history: &History, now: u64) -> f32 {
        let (age, worth) = (history.age(now), &self.worth[history.class()]);
        let span = span_of(age);
        let along = (u64::from(age) - start_of(span)) as f32 / width_of(span) as f32;
        worth[span] + (worth[span + 1] - worth[span]) * along
    }

    pub fn has_learned(&self) -> bool {
        self.last_lesson > 0
    }

    /// Brings the worths up to date: often while there is little evidence, then twice per cacheful of accesses.
    pub fn learn_if_due(&mut self, residents: usize, now: u64) {
        if now < self.next_lesson {
            return;
        }
        let memory = (MEMORY_PER_ROW * residents as f32).max(MIN_MEMORY);
        let kept = (-((now - self.last_lesson) as f32) / memory).exp();
        for (spans, worth) in
            self.spans.iter_mut().zip(&mut self.worth).filter(|(spans, _)| !spans.is_empty())
        {
            absorb(spans, kept);
            appraise(spans, worth);
        }
        self.last_lesson = now;
        self.next_lesson = now + (now / 32).clamp(32, (residents as u64 / 2).max(512));
    }
}

fn absorb(spans: &mut [Span], kept: f32) {
    let mut passed_through = 0;
    for (index, span) in spans.iter_mut().enumerate().rev() {
        let waited = passed_through * width_of(index) as i64 + span.new_reach;
        passed_through += span.new_ends;
        let (returns, waited) =
            (span.returns * kept + span.new_returns as f32, span.waited * kept + waited as f32);
        *span = Span { returns, waited, ..Span::default() };
    }
}

fn return_rate(spans: &[Span], index: usize) -> f32 {
    let (below, span, above) = (&spans[index.saturating_sub(1)], &spans[index], &spans[index + 1]);
    let returns = span.returns + SMOOTHING * (below.returns + above.returns);
    let waited = span.waited + SMOOTHING * (below.waited + above.waited);
    (returns + PRIOR_RETURNS) / (waited + PRIOR_RETURNS * start_of(index + 1) as f32)
}

/// The chance given to a row of returning just beyond the oldest age that its class has reached.
///
/// Nothing measured speaks for keeping the start of a loop until the loop has come round once. So a class whose
/// rows hardly ever return, and for which recency therefore does nothing, is given the benefit of the doubt.
fn hope(spans: &[Span]) -> f32 {
    // The two oldest spans are still filling.
    let settled = spans.iter().enumerate().take(spans.len().saturating_sub(2));
    let returns_per_row: f32 =
        settled.map(|(index, span)| span.returns / (span.waited / width_of(index) as f32 + 1.0)).sum();
    HOPE * (-4.0 * returns_per_row).exp()
}

/// Works from the oldest age down. A stretch takes in those after it for as long as they raise its ratio.
fn appraise(spans: &[Span], worth: &mut [f32; SPANS]) {
    let horizon = spans.iter().rposition(|span| span.waited > 0.0).unwrap_or(0) + 1;
    let mut later = vec![Stretch { hits: hope(&spans[..horizon]), time: 0.0, still_waiting: 0.0 }];
    for index in (0..horizon).rev() {
        let rate = return_rate(spans, index);
        let hits = -(-rate * width_of(index) as f32).exp_m1();
        let mut kept = Stretch { hits, time: hits / rate, still_waiting: 1.0 - hits };
        while let Some(next) = later.pop_if(|next| next.hits * kept.time > kept.hits * next.time) {
            kept.hits += kept.still_waiting * next.hits;
            kept.time += kept.still_waiting * next.time;
            kept.still_waiting *= next.still_waiting;
        }
        worth[index] = kept.hits / kept.time;
        later.push(kept);
    }
    let oldest = worth[horizon - 1];
    worth[horizon..].fill(oldest);
}
