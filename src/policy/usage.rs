//! How a key has been used, by two witnesses: the history's record and the host's clock.
//!
//! The record is finer, but it can be wrong in both directions. The history misses some uses, and
//! counts some that the host did not, such as a refused command's. So where the two cannot both be
//! right the host's clock wins, unless the host has said that it was stopped or reset at the time.

use super::Facts;
use super::history::{History, Moment, Record, Slot};

/// A stepped clock is usually a cached one, and so a little late as well.
const LATE_STEPS: f64 = 1.1;
/// Puts times on the host's clock below every tick.
const BEFORE_TICKS: f64 = -1e15;

/// When a key was last used, from the history and the host's clock together.
#[derive(Debug, Clone, Copy)]
pub struct LastUse {
    /// The best estimate, on the host's clock.
    pub at_ms: f64,
    /// The key has certainly not been used since.
    pub latest_ms: f64,
    step_ms: f64,
}

impl LastUse {
    /// `None` if neither has a time for the key.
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

impl Facts {
    /// With the key's record, a number that changes when the key is used.
    #[inline(always)]
    pub(crate) fn mark(&self, record: Option<Record>) -> u64 {
        self.used_at_ms.map_or(0, f64::to_bits).rotate_left(32)
            ^ u64::from(record.unwrap_or_default().bits())
            ^ u64::from(self.frequency.unwrap_or(0)) << 32
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Usage<'a> {
    hash: u64,
    pub(super) history: Option<&'a History>,
    /// What the history holds under the hash, and that record if it is about this key.
    found: Option<(Record, Slot)>,
    pub record: Option<Record>,
    clock: Option<LastUse>,
    /// The record's, looked up only when there is a clock to compare it with.
    moment: Option<Moment>,
}

impl<'a> Usage<'a> {
    #[inline(always)]
    pub fn of(hash: u64, facts: &Facts, history: Option<&'a History>) -> Self {
        let found = history.and_then(|history| history.find(hash));
        Self { hash, history, found, record: None, clock: None, moment: None }.with_facts(facts)
    }

    /// The same key's usage by other facts, without a second look at the history.
    #[inline(always)]
    pub fn with_facts(self, facts: &Facts) -> Self {
        let step_ms = f64::from(facts.clock_step_ms);
        let read = |at_ms| LastUse { at_ms, latest_ms: at_ms + step_ms * LATE_STEPS, step_ms };
        // A resident key with a ghost's record came back unseen, so the record is not about it.
        let (history, record) = (
            self.history,
            self.found.map(|(record, _)| record).filter(|record| !record.is_ghost()),
        );
        let mut usage = Self { record, clock: facts.used_at_ms.map(read), moment: None, ..self };
        if let (Some(history), Some(record), Some(clock)) = (history, record, usage.clock) {
            // An exact time from before the history began neither denies a record nor adds to it.
            if step_ms == 0.0 && history.start_ms().is_some_and(|start_ms| clock.at_ms < start_ms) {
                return Self { clock: None, ..usage };
            }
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

    #[inline]
    pub fn hash(&self) -> u64 {
        self.hash
    }

    /// Where its record is, if the history has one that is about this key.
    #[inline]
    pub fn slot(&self) -> Option<Slot> {
        self.record.and(self.found).map(|(_, slot)| slot)
    }

    /// The low bits of the tick of its last recorded use.
    #[inline]
    pub fn tick(&self) -> Option<u16> {
        self.record.map(Record::tick)
    }

    #[inline]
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

    #[inline(always)]
    pub fn recency(&self) -> Recency {
        let by_clock = |clock: LastUse| {
            let tick = self.history.and_then(|history| history.tick_of_time(clock.at_ms));
            tick.map_or(BEFORE_TICKS + clock.at_ms, |tick| tick as f64)
        };
        // A ghost's record on a resident key may be shared with another, whose eviction marked it.
        let record = self
            .record
            .or_else(|| self.found.map(|(record, _)| record).filter(|_| self.clock.is_none()));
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
