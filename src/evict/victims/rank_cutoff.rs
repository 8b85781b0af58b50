//! A running estimate of a low quantile of the sampled ranks.

use super::tuned::{CUTOFF_STEP, MAX_RAISE, NEGLIGIBLE_HITS, PATIENCE};

/// The means are over about this many samples.
const MEAN_WINDOW: f64 = 256.0;

#[derive(Debug, Clone, Default)]
pub struct RankCutoff {
    /// 0 before the first sample.
    quantile: f64,
    /// The sum of `share` over the samples since one was under the quantile.
    expected_finds: f64,
    mean_bytes: f64,
    mean_cost: f64,
}

impl RankCutoff {
    /// Moves the quantile down for a sample under it and up for any other, by steps that cancel
    /// when `share` of the samples are under it. The step up grows while none is.
    #[inline]
    pub fn observe(&mut self, rank: f64, bytes: f64, cost: f64, share: f64) {
        if self.quantile == 0.0 {
            (self.quantile, self.mean_bytes, self.mean_cost) = (rank, bytes, cost);
        }
        self.mean_bytes += (bytes - self.mean_bytes) * (1.0 / MEAN_WINDOW);
        self.mean_cost += (cost - self.mean_cost) * (1.0 / MEAN_WINDOW);
        if rank < self.quantile {
            self.quantile *= 1.0 - CUTOFF_STEP * (1.0 - share);
            self.expected_finds = 0.0;
        } else {
            self.expected_finds += share;
            self.quantile *= 1.0 + CUTOFF_STEP * share * (self.expected_finds / PATIENCE).max(1.0);
        }
    }

    /// The highest rank that may go, when `turnover` of the cache is replaced in a tick.
    #[inline]
    pub fn value(&self, turnover: f64) -> f64 {
        let negligible = NEGLIGIBLE_HITS * turnover * self.mean_cost / self.mean_bytes.max(1.0);
        (self.quantile + negligible).min(self.quantile * MAX_RAISE)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// The share of 20,000 samples that may go, with ranks drawn evenly from `ranks`.
    fn passing_share(cutoff: &mut RankCutoff, ranks: std::ops::Range<f64>, turnover: f64) -> f64 {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut passes = |_: &u32| {
            let rank = rng.random_range(ranks.clone());
            let passes = rank <= cutoff.value(turnover);
            cutoff.observe(rank, 1.0, 1.0, 1.0 / 16.0);
            passes
        };
        (0..20_000).filter(&mut passes).count() as f64 / 20_000.0
    }

    #[test]
    fn the_wanted_share_passes_when_ranks_leap() {
        let mut cutoff = RankCutoff::default();
        for scale in [1.0, 1e-9, 1e6] {
            let share = passing_share(&mut cutoff, 0.0..scale, 0.0);
            assert!((0.055..0.085).contains(&share), "{share} at a scale of {scale}");
        }
    }

    #[test]
    fn negligible_ranks_all_pass_unless_some_are_far_lower() {
        assert!(passing_share(&mut RankCutoff::default(), 0.001..0.002, 1.0) > 0.99);
        assert!(passing_share(&mut RankCutoff::default(), 0.0..0.002, 1.0) < 0.2);
    }
}
