//! The rank at which a key may go without a look at any other.
//!
//! An adaptive rank is a number of hits, so what one more sample would gain can be reckoned. The
//! rule: a search ends where that gain falls to the price of a sample. Where many keys are equally
//! useless, the first one met will do; where ranks are spread, the search is worth its cost.

use crate::policy::History;

/// In hits of the mean cost, over the time that the cache takes to turn over.
const SAMPLE_PRICE: f64 = 0.006;
/// However few hits are at stake, no key goes unsearched at more than this many times the rank that
/// a search finds. So a quiet hot set outlasts keys that are never read.
const MAX_OVER_BEST: f64 = 8.0;
/// The moving averages are over about this many samples.
const RANK_WINDOW: f64 = 32.0;
const SIZE_WINDOW: f64 = 256.0;
/// `best_found` falls by this share at each sample below it, and creeps up at the others, so that
/// this part of all full searches get below it.
const STEP: f64 = 0.1;
const SEARCHES_BELOW: f64 = 0.3;

#[derive(Debug, Clone, Default)]
pub(super) struct Bar {
    /// Below it, a further sample would gain less than its price.
    break_even: f64,
    /// What a search of full length finds when it goes well.
    best_found: f64,
    mean_bytes: f64,
    mean_cost: f64,
    /// Of the latest samples, those that ended a search.
    pub ending_share: f64,
}

impl Bar {
    /// Takes in a fair sample. One that cannot be a victim has an infinite rank.
    #[inline]
    pub fn observe(
        &mut self,
        rank: f64,
        (bytes, cost): (f64, f64),
        samples: u32,
        history: &History,
    ) {
        if self.best_found == 0.0 {
            if !rank.is_finite() {
                return;
            }
            (self.best_found, self.mean_bytes, self.mean_cost) = (rank, bytes, cost);
        }
        self.mean_bytes += (bytes - self.mean_bytes) / SIZE_WINDOW;
        self.mean_cost += (cost - self.mean_cost) / SIZE_WINDOW;
        let per_mean_byte = 1.0 / self.mean_bytes.max(1.0);
        let price = SAMPLE_PRICE * self.mean_cost * history.turnover_per_tick() * per_mean_byte;
        let gain = (self.break_even - rank).max(0.0) * (bytes * per_mean_byte).min(RANK_WINDOW);
        self.break_even += (price - gain) / RANK_WINDOW;
        self.break_even = self.break_even.min(self.best_found * MAX_OVER_BEST);
        self.ending_share += (f64::from(self.ends_search(rank)) - self.ending_share) / RANK_WINDOW;
        let step = if rank < self.best_found { -1.0 } else { SEARCHES_BELOW / f64::from(samples) };
        self.best_found *= 1.0 + STEP * step;
    }

    #[inline]
    pub fn ends_search(&self, rank: f64) -> bool {
        rank < self.break_even
    }

    /// Whether a key that cost no sample is as good a victim as a search would find.
    #[inline]
    pub fn saves_search(&self, rank: f64) -> bool {
        rank <= self.break_even.max(self.best_found)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::policy::Action;
    use crate::sketch::Morris;

    /// The share of samples that end a search, where ranks are spread evenly over so many hits.
    fn ending_share(spread_hits: f64) -> f64 {
        let (mut history, mut rng) =
            (History::new(1, Morris::default()), SmallRng::seed_from_u64(1));
        for hash in 0..1000 {
            history.count_eviction();
            history.record_actions(&[(hash, Action::Store)], 0.0);
        }
        let (mut bar, per_hit) = (Bar::default(), history.turnover_per_tick() / 100.0);
        let mut ends = |_: &u32| {
            let rank = (0.1 + rng.random::<f64>() * spread_hits) * per_hit;
            bar.observe(rank, (100.0, 1.0), 8, &history);
            bar.ends_search(rank)
        };
        (0..20_000).filter(&mut ends).count() as f64 / 20_000.0
    }

    #[test]
    fn a_search_is_as_long_as_it_is_worth() {
        assert!(ending_share(0.001) > 0.95);
        // A sample gains half the square of this share, times the spread.
        assert!((ending_share(1.0) / (2.0 * SAMPLE_PRICE).sqrt() - 1.0).abs() < 0.15);
    }
}
