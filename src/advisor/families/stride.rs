//! Which events to look at. Every one of a trickle is; in a flood each stands for ever more others.

use rand::prelude::*;

/// After a quiet period, this many events are all looked at.
const EXACT_EVENTS: u32 = 1024;
/// After that, the stride doubles each time that this many more have been. A period that follows a
/// flood starts at a stride that takes about as many.
const EVENTS_PER_DOUBLING: u32 = 256;
const MAX_DOUBLINGS: u32 = 7;

#[derive(Clone)]
pub(super) struct Stride {
    taken: u32,
    events: u32,
    least_doublings: u32,
    /// Random, so that no rhythm in the traffic can hide from it.
    length: u32,
    passed: u32,
    rng: SmallRng,
}

impl Stride {
    pub fn new(seed: u64) -> Self {
        Self {
            taken: 0,
            events: 0,
            least_doublings: 0,
            length: 1,
            passed: 0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// The number of events that this one stands for, if it is to be looked at.
    #[inline]
    pub fn step(&mut self) -> Option<f64> {
        self.passed += 1;
        (self.passed >= self.length).then(|| self.take())
    }

    #[inline(never)]
    fn take(&mut self) -> f64 {
        (self.taken, self.events) =
            (self.taken.saturating_add(1), self.events.saturating_add(self.passed));
        let doublings = self.taken.saturating_sub(EXACT_EVENTS).div_ceil(EVENTS_PER_DOUBLING);
        self.length =
            self.rng.random_range(1..2 << doublings.clamp(self.least_doublings, MAX_DOUBLINGS));
        std::mem::take(&mut self.passed).into()
    }

    pub fn begin_period(&mut self) {
        let is_flood = self.events > 16 * EXACT_EVENTS;
        let doublings = if is_flood { (self.events / EVENTS_PER_DOUBLING).ilog2() } else { 0 };
        // The events that were passed over must not be put down to whatever comes next.
        (self.taken, self.events, self.length, self.passed) = (0, 0, 1, 0);
        self.least_doublings = doublings.min(MAX_DOUBLINGS);
    }
}
