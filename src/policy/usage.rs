//! How a key has been used, by two witnesses: the history's record and the host's clock.
//!
//! The record is finer, but it can be wrong in both directions. The history misses some uses, and
//! counts some that the host did not, such as a refused command's. So where the two cannot both be
//! right the host's clock wins, unless the host has said that it was stopped or reset at the time.

use super::Facts;
use super::history::{History, Moment, Record};

/// A stepped clock is usually a cached one, and so a little late as well.
const LATE_STEPS: f64 = 1.1;
/// Puts times on the host's clock below every tick.
const BEFORE_TICKS: f64 = -1e15;

/// When a key was last used, from the history and the host's clock together.
#[derive(Debug, Clone, Copy)]
pub struct LastUse {
    pub at_ms: f64,
    /// The key has certainly not been used since.
    pub latest_ms: f64,
    step_ms: f64,
}

impl LastUse {
    pub fn of(hash: u64, facts: &Facts, history: Option<&History>) -> Option<Self> {
        Usage::of(hash, facts, history).last_use()
    }

    /// In whole steps of the clock that it came from, as the host itself would report it.
    pub fn idle_ms(&self, now_ms: f64) -> u64 {
        let idle_ms = (now_ms - self.at_ms) as u64;
        if self.step_ms > 1.0 { idle_ms - idle_ms % self.step_ms as u64 } else { idle_ms }
    }
}

/// Bounds on a key's place in the order of last uses. It does not move until the key is used.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Recency {
    pub earliest: f64,
    pub latest: f64,
}

#[derive(Clone, Copy)]
pub(crate) struct Usage<'a> {
    hash: u64,
    pub(super) history: Option<&'a History>,
    pub(super) record: Option<Record>,
    clock: Option<LastUse>,
    /// The record's, looked up only when there is a clock to compare it with.
    moment: Option<Moment>,
}

impl<'a> Usage<'a> {
    #[inline]
    pub fn of(hash: u64, facts: &Facts, history: Option<&'a History>) -> Self {
        let step_ms = f64::from(facts.clock_step_ms);
        let read = |at_ms| LastUse { at_ms, latest_ms: at_ms + step_ms * LATE_STEPS, step_ms };
        let record = history.and_then(|history| history.resident(hash));
        let mut usage =
            Self { hash, history, record, clock: facts.used_at_ms.map(read), moment: None };
        if let (Some(history), Some(record), Some(clock)) = (history, record, usage.clock) {
            usage.moment = history.last_use(record);
            let unconfirmed = |moment: Moment| {
                step_ms > 0.0
                    && moment.earliest_ms > clock.latest_ms.max(history.host_clock.running_since_ms)
            };
            if usage.moment.is_some_and(unconfirmed) {
                (usage.record, usage.moment) = (None, None);
            } else if clock.at_ms <= history.host_clock.reset_at_ms {
                usage.clock = None;
            }
        }
        usage
    }

    /// Whether the history's record is about this key.
    pub fn is_recorded(&self) -> bool {
        self.record.is_some()
    }

    /// A few bits of the record, which change when the key is used.
    pub fn mark(&self) -> u16 {
        (self.record.unwrap_or_default().bits().wrapping_mul(0x9e37_79b1) >> 18) as u16
    }

    pub fn last_use(&self) -> Option<LastUse> {
        let Some(moment) = self.moment.or_else(|| self.history?.last_use(self.record?)) else {
            // With no clock and no record, it is at least as old as the history.
            let unseen = |at_ms| LastUse { at_ms, latest_ms: at_ms, step_ms: 0.0 };
            return self.clock.or_else(|| Some(unseen(self.history?.start_ms()? - 1.0)));
        };
        let (mut at_ms, mut latest_ms) = (moment.likely_ms, moment.latest_ms);
        match self.clock {
            Some(clock) if clock.at_ms > moment.latest_ms => return Some(clock),
            Some(clock) if clock.latest_ms >= moment.earliest_ms => {
                at_ms = at_ms.max(clock.at_ms).min(clock.latest_ms);
                latest_ms = latest_ms.min(clock.latest_ms);
            }
            _ => {}
        }
        Some(LastUse { at_ms, latest_ms, step_ms: 0.0 })
    }

    #[inline]
    pub fn recency(&self) -> Recency {
        let by_clock = |clock: LastUse| {
            let tick = self.history.and_then(|history| history.tick_of_time(clock.at_ms));
            tick.map_or(BEFORE_TICKS + clock.at_ms, |tick| tick as f64)
        };
        // A ghost's record on a resident key may be shared with another, whose eviction marked it.
        let record =
            self.record.or_else(|| self.history?.ghost(self.hash).filter(|_| self.clock.is_none()));
        let Some((history, record)) = self.history.zip(record) else {
            let place = self.clock.map_or(f64::MIN, by_clock);
            return Recency { earliest: place, latest: place };
        };
        let (earliest, latest) = history.place(self.hash, record);
        match self.clock.zip(self.moment) {
            Some((clock, moment)) if clock.at_ms > moment.latest_ms => {
                Recency { earliest, latest: latest.max(by_clock(clock)) }
            }
            _ => Recency { earliest, latest },
        }
    }
}
