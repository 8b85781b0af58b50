//! Which events to look at. Every one of a trickle is; in a flood each stands for ever more others.

use rand::prelude::*;

/// In each period, this many events are all looked at.
const EXACT_EVENTS: u32 = 1024;
/// After that, the stride doubles each time that this many more have been.
const EVENTS_PER_DOUBLING: u32 = 256;
const MAX_DOUBLINGS: u32 = 7;

#[derive(Clone)]
pub(super) struct Stride {
    taken: u32,
    /// Random, so that no rhythm in the traffic can hide from it.
    length: u32,
    passed: u32,
    rng: SmallRng,
}

impl Stride {
    pub fn new(seed: u64) -> Self {
        Self { taken: 0, length: 1, passed: 0, rng: SmallRng::seed_from_u64(seed) }
    }

    /// The number of events that this one stands for, if it is to be looked at.
    #[inline]
    pub fn step(&mut self) -> Option<f64> {
        self.passed += 1;
        (self.passed >= self.length).then(|| self.take())
    }

    fn take(&mut self) -> f64 {
        self.taken = self.taken.saturating_add(1);
        let doublings = self.taken.saturating_sub(EXACT_EVENTS).div_ceil(EVENTS_PER_DOUBLING);
        self.length = self.rng.random_range(1..2 << doublings.min(MAX_DOUBLINGS));
        std::mem::take(&mut self.passed).into()
    }

    pub fn begin_period(&mut self) {
        // The events that were passed over must not be put down to whatever comes next.
        *self = Self { taken: 0, length: 1, passed: 0, rng: self.rng.clone() };
    }
}
