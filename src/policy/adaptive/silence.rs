//! Marks down the ages at which keys have suddenly stopped being reused, as after a deploy that renames
//! every key. The evidence alone takes cache-fulls to show that, and new keys would go meanwhile.
//!
//! The rule: an age that had under a tenth of its expected reuses in the last period has its ranks
//! scaled by ten times that share. Without it, such a deploy costs twice the extra misses over LRU.

use super::age::AGES;
use super::class::ROWS;
use super::density::Evidence;

/// At 0.5, misses on block traces rise by 0.3%.
const SILENT_SHARE: f32 = 0.1;
/// Added to the reuses seen and to those expected, so that a thin age is never marked down.
const PRIOR_REUSES: f32 = 10.0;

#[derive(Clone)]
pub struct Silence {
    /// The evidence when the period began: each cell's waiting, and each age's reuses.
    waited: Box<[[f32; AGES]; ROWS]>,
    reuses: [f32; AGES],
    pub factors: [f32; AGES],
}

impl Silence {
    pub fn new() -> Self {
        Self { waited: Box::new([[0.0; AGES]; ROWS]), reuses: [0.0; AGES], factors: [1.0; AGES] }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.waited)
    }

    pub fn begin_period(&mut self, evidence: &[[Evidence; AGES]; ROWS]) {
        self.reuses = [0.0; AGES];
        for (cells, waited) in evidence.iter().zip(self.waited.iter_mut()) {
            for bucket in 0..AGES {
                waited[bucket] = cells[bucket].waited;
                self.reuses[bucket] += cells[bucket].reuses;
            }
        }
    }

    pub fn end_period(&mut self, evidence: &[[Evidence; AGES]; ROWS]) {
        let (mut reuses, mut expected) = ([0.0; AGES], [0.0; AGES]);
        for (cells, before) in evidence.iter().zip(self.waited.iter()) {
            for (bucket, cell) in cells.iter().enumerate() {
                reuses[bucket] += cell.reuses;
                expected[bucket] +=
                    (cell.waited - before[bucket]) * cell.reuses / (cell.waited + 1.0);
            }
        }
        self.factors = std::array::from_fn(|bucket| {
            let seen = (reuses[bucket] - self.reuses[bucket]).max(0.0);
            ((seen + PRIOR_REUSES) / (expected[bucket] + PRIOR_REUSES) / SILENT_SHARE).min(1.0)
        });
    }
}
