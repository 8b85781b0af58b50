//! The first pass of an eviction: how much weight lies at each rank.

use std::collections::BTreeMap;

use crate::evict::cutoff::Threshold;
use crate::policy::Policy;
use crate::sketch::DDSketch;

/// Weight is bytes, or 1 for each key when the goal is in keys.
#[derive(Debug)]
pub(super) struct Survey {
    blank: DDSketch,
    tiers: BTreeMap<u8, DDSketch>,
    pub keys: u64,
    pub weight: f64,
    squares: f64,
}

/// Every lower tier goes whole, and every higher one stays.
#[derive(Debug, Clone, Copy)]
pub(super) struct Line {
    pub tier: u8,
    pub threshold: Threshold,
}

impl Line {
    pub const ALL: Self = Self { tier: u8::MAX, threshold: Threshold::ALL };
}

impl Survey {
    pub fn new(policy: Policy) -> Self {
        // lfu can have 256 tiers, and age only breaks its ties.
        let (alpha, buckets) = if policy == Policy::Lfu { (0.02, 1024) } else { (0.002, 16_384) };
        let blank = DDSketch::unchecked(alpha, buckets);
        Self { blank, tiers: BTreeMap::new(), keys: 0, weight: 0.0, squares: 0.0 }
    }

    pub fn add(&mut self, tier: u8, staleness: f64, weight: u64) {
        let weight = weight as f64;
        self.tiers.entry(tier).or_insert_with(|| self.blank.clone()).record(staleness, weight);
        self.keys += 1;
        self.weight += weight;
        self.squares += weight * weight;
    }

    /// About how many keys make up `weight`.
    pub fn keys_in(&self, weight: f64) -> f64 {
        (weight * self.keys as f64 / self.weight.max(1.0)).max(1.0)
    }

    /// How many equal keys would pin `weight` down as well as these uneven ones do.
    pub fn effective_keys_in(&self, weight: f64) -> f64 {
        weight * self.weight / self.squares.max(1.0)
    }

    /// The line that frees `goal` from a population of which the share `coverage` was surveyed.
    ///
    /// It is drawn loose by twice its own error. A loose line costs a little precision, as the
    /// sweep stops at the goal anyway; a tight one costs another round.
    pub fn line(&self, goal: f64, coverage: f64) -> Line {
        let surveyed_goal = goal * coverage;
        let variance = (1.0 - coverage) * (1.0 - surveyed_goal / self.weight).max(0.0)
            / self.effective_keys_in(surveyed_goal);
        let mut wanted = surveyed_goal * (1.001 + (2.0 * variance.sqrt()).min(0.25));
        for (&tier, sketch) in &self.tiers {
            if sketch.total_weight() > wanted {
                return Line { tier, threshold: Threshold::within(sketch, wanted) };
            }
            wanted -= sketch.total_weight();
        }
        Line::ALL
    }
}
