//! The module's clocks. Both are monotonic, so a step of the wall clock moves no deadline and no age.

use std::time::Instant;

use super::wall_steps::WallSteps;
use crate::redis::api::wall_clock_ms;

/// Two clocks that were read further apart than this were not read at one moment.
const SAME_MOMENT_MS: f64 = 1.0;
const MAX_READINGS: usize = 4;

pub struct Clock {
    started: Instant,
    started_ms: f64,
    pub wall: WallSteps,
}

impl Clock {
    pub fn new() -> Self {
        let started_ms = wall_clock_ms();
        Self { started: Instant::now(), started_ms, wall: WallSteps::new(started_ms) }
    }

    /// For deadlines and latencies.
    #[inline]
    pub fn elapsed_us(&self) -> u64 {
        let elapsed = self.started.elapsed();
        elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros())
    }

    /// For ages: Unix time as it would be if the wall clock had not stepped since the module loaded.
    #[inline]
    pub fn now_ms(&self) -> f64 {
        self.started_ms + self.started.elapsed().as_secs_f64() * 1000.0
    }

    /// As `now_ms`, and notices a step of the wall clock. Call it before reading a key's times.
    #[inline]
    pub fn synchronise(&mut self) -> f64 {
        for _ in 0..MAX_READINGS {
            let now_ms = self.now_ms();
            let wall_ms = wall_clock_ms();
            // Losing the CPU between the two readings looks like a step too.
            if !self.wall.is_step(now_ms, wall_ms) || self.now_ms() - now_ms < SAME_MOMENT_MS {
                self.wall.observe(now_ms, wall_ms);
                return now_ms;
            }
        }
        self.now_ms()
    }

    /// The start of the wall clock's present second, as a Unix time.
    pub fn wall_second_ms(&mut self) -> f64 {
        ((self.synchronise() + self.wall.lead_ms()) / 1000.0).floor() * 1000.0
    }
}
