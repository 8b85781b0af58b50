//! When more samples would gain nothing.
//!
//! An adaptive rank is a number of hits, so the cost of a worse choice can be reckoned. A sample
//! that is almost as poor as the best victim that full sampling would find pays for an eviction
//! by itself. Where many keys are equally useless, one or two samples do the work of eight.

use crate::policy::History;

/// The expected hits that one eviction may give away.
const TOLERATED_HITS: f64 = 0.03;
/// The bar falls by this share at each sample below it.
const STEP: f64 = 0.1;
const WINDOW: f64 = 256.0;

#[derive(Debug, Default)]
pub(super) struct EarlyStop {
    /// Follows the rank of the typical victim under full sampling.
    bar: f64,
    mean_bytes: f64,
    /// Of recent samples, those tolerated.
    pub share: f64,
}

impl EarlyStop {
    /// Takes in a fair sample, and says whether it is poor enough.
    #[inline]
    pub fn tolerates(&mut self, rank: f64, bytes: f64, samples: u32, history: &History) -> bool {
        if self.bar == 0.0 {
            (self.bar, self.mean_bytes) = (rank, bytes);
        }
        self.mean_bytes += (bytes - self.mean_bytes) / WINDOW;
        self.bar *=
            if rank < self.bar { 1.0 - STEP } else { 1.0 + STEP * 0.5 / f64::from(samples) };
        // The extra hits that a key of average size would earn before the cache has turned over.
        let hits_lost = (rank - self.bar) * self.mean_bytes;
        // Where all keys look useless the model may be wrong, and small ones are cheap to keep.
        let tolerated = hits_lost < TOLERATED_HITS * history.turnover_per_tick()
            && bytes >= 0.75 * self.mean_bytes;
        self.share += (f64::from(tolerated) - self.share) / WINDOW;
        tolerated
    }
}
