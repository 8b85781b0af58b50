//! Marks down the ages at which keys have suddenly stopped being reused, as after a deploy that renames
//! every key. The evidence alone takes cache-fulls to show that, and new keys would go meanwhile.
//!
//! The rule: an age that had under a tenth of its expected reuses in the last period has its ranks
//! scaled by ten times that share. Without it, such a deploy costs twice the extra misses over LRU.

use super::age::AGES;
use super::density::Evidence;

/// At 0.5, misses on block traces rise by 0.3%.
const SILENT_SHARE: f32 = 0.1;
/// Added to the reuses seen and to those expected, so that a thin age is never marked down.
const PRIOR_REUSES: f32 = 10.0;

#[derive(Clone)]
pub struct Silence {
    /// In this period, at each age.
    reuses: [f32; AGES],
    expected_reuses: [f32; AGES],
    pub factors: [f32; AGES],
}

impl Silence {
    pub fn new() -> Self {
        Self { reuses: [0.0; AGES], expected_reuses: [0.0; AGES], factors: [1.0; AGES] }
    }

    #[inline]
    pub fn note_reuse(&mut self, bucket: usize) {
        self.reuses[bucket] += 1.0;
    }

    /// `cell` already includes these ticks.
    #[inline]
    pub fn note_waiting(&mut self, bucket: usize, ticks: f32, cell: Evidence) {
        self.expected_reuses[bucket] += ticks * cell.reuses / cell.waited;
    }

    pub fn end_period(&mut self) {
        let factors = std::array::from_fn(|bucket| {
            let share = (self.reuses[bucket] + PRIOR_REUSES)
                / (self.expected_reuses[bucket] + PRIOR_REUSES);
            (share / SILENT_SHARE).min(1.0)
        });
        *self = Self { factors, ..Self::new() };
    }
}
