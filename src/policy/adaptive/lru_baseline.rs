//! Keeps score against the LRU cache that the same memory would have been. Losing to it means
//! that the workload has changed, and the model must forget faster.
//!
//! LRU holds exactly the keys younger than some horizon, so no shadow cache is needed.

use super::age::{self, AGES};

/// The score is a moving sum over about five rebuilds.
const SCORE_DECAY: f32 = 0.8;
/// A loss counts once it passes this many standard deviations, and this share of the misses.
const NOISE_DEVIATIONS: f32 = 2.0;
const TOLERATED_LOSS: f32 = 0.05;
const HALF_LIVES_PER_LOSS: f32 = 30.0;
const MAX_HALF_LIVES: f32 = 3.0;

#[derive(Clone)]
pub struct LruBaseline {
    waited: [f32; AGES],
    horizon: u16,
    /// Hits that LRU would have missed, and misses that it would have hit.
    won: Count,
    lost: Count,
    misses: Count,
}

#[derive(Clone, Default)]
struct Count {
    fresh: u32,
    past: f32,
}

impl Count {
    fn roll(&mut self) -> f32 {
        self.past = self.past * SCORE_DECAY + std::mem::take(&mut self.fresh) as f32;
        self.past
    }

    #[inline]
    fn add(&mut self, happened: bool) {
        self.fresh = self.fresh.wrapping_add(happened.into());
    }
}

impl LruBaseline {
    pub fn new() -> Self {
        let [won, lost, misses] = Default::default();
        Self { waited: [0.0; AGES], horizon: u16::MAX, won, lost, misses }
    }

    #[inline]
    pub fn note_miss(&mut self) {
        self.misses.add(true);
    }

    #[inline]
    pub fn note_reuse(&mut self, age: u16, missed: bool) {
        let lru_hit = age < self.horizon;
        if missed {
            self.misses.add(true);
            self.lost.add(lru_hit);
        } else {
            self.won.add(!lru_hit);
        }
    }

    #[inline]
    pub fn note_waiting(&mut self, bucket: usize, ticks: f32) {
        self.waited[bucket] += ticks;
    }

    /// Ends a period in which the cache held `key_ticks`. Returns the extra half-lives to forget.
    pub fn review(&mut self, key_ticks: f32) -> f32 {
        let mut room = key_ticks;
        self.horizon = u16::MAX;
        for (bucket, waited) in std::mem::take(&mut self.waited).into_iter().enumerate() {
            if waited > room {
                self.horizon =
                    (age::start(bucket) + age::width(bucket) * room / waited).ceil() as u16;
                break;
            }
            room -= waited;
        }
        let (won, lost, misses) = (self.won.roll(), self.lost.roll(), self.misses.roll());
        let loss = (lost - won - NOISE_DEVIATIONS * (lost + won).sqrt()) / (misses + 1.0);
        (HALF_LIVES_PER_LOSS * (loss - TOLERATED_LOSS)).clamp(0.0, MAX_HALF_LIVES)
    }
}
