//! Recent latencies, for INFO.

use std::time::Instant;

use crate::sketch::DDSketch;

/// Reading the clock twice would be a real share of a deletion.
const TIMED_ONE_IN: u32 = 64;
const HALF_LIFE_TIMINGS: u64 = 4096;

/// In microseconds.
pub struct Latencies {
    pub sketch: DDSketch,
    count: u64,
    /// A linear congruential generator, so that the timed operations follow no pattern of the work.
    draw: u32,
}

impl Latencies {
    pub fn new() -> Self {
        Self { sketch: DDSketch::unchecked(0.05, 128), count: 0, draw: 0 }
    }

    /// The present time, if this operation is one of the few to be timed.
    #[inline(always)]
    pub fn start_sampled(&mut self) -> Option<Instant> {
        self.draw = self.draw.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (self.draw < u32::MAX / TIMED_ONE_IN).then(Instant::now)
    }

    pub fn note(&mut self, micros: f64) {
        self.count += 1;
        if self.count.is_multiple_of(HALF_LIFE_TIMINGS) {
            self.sketch.scale(0.5);
        }
        self.sketch.record(micros, 1.0);
    }
}
