//! What is known of the keys that share a pattern.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::bare::TokenLen;
use super::refill::Refills;
use super::words::Variety;
use crate::sketch::DDSketch;

/// The pattern of whatever fits no other.
pub(super) const REST: &[u8] = b"*";

pub(super) type ByPattern = HashMap<Box<[u8]>, Family, FixedState>;

/// Sums, which add up when families merge.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Figures {
    pub keys: f64,
    pub bytes: f64,
    pub reads: f64,
    pub misses: f64,
    pub writes: f64,
    pub evicted_keys: f64,
    pub volatile_keys: f64,
    /// How many more misses the simulated adaptive cache had than the real one, and the variance of that.
    pub extra_misses: f64,
    pub extra_variance: f64,
}

impl Figures {
    pub(super) fn add(&mut self, other: Self, scale: f64) {
        self.keys += other.keys * scale;
        self.bytes += other.bytes * scale;
        self.reads += other.reads * scale;
        self.misses += other.misses * scale;
        self.writes += other.writes * scale;
        self.evicted_keys += other.evicted_keys * scale;
        self.volatile_keys += other.volatile_keys * scale;
        self.extra_misses += other.extra_misses * scale;
        self.extra_variance += other.extra_variance * scale;
    }

    pub(super) fn traffic(&self) -> f64 {
        self.reads + self.writes
    }

    /// The misses that `adaptive` would have had, if it was compared over `compared_share` of the
    /// reads. A difference within two standard deviations counts as none.
    pub fn adaptive_misses(&self, compared_share: f64) -> f64 {
        let differs = compared_share > 0.0 && self.extra_misses.powi(2) > 4.0 * self.extra_variance;
        let extra = if differs { self.extra_misses / compared_share } else { 0.0 };
        (self.misses + extra).min(self.reads).max(0.0)
    }
}

/// What only a sample of [`super::Drawn`] keys gives.
#[derive(Debug, Clone, PartialEq)]
pub struct Spread {
    /// Of the estimate of the family's bytes.
    pub variance: f64,
    /// The keys whose idle time is known, by that time.
    pub idle_seconds: DDSketch,
}

impl Default for Spread {
    fn default() -> Self {
        Self { variance: 0.0, idle_seconds: DDSketch::new(0.01).expect("a valid accuracy") }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Family {
    pub figures: Figures,
    /// Of a scan's sample, and still to be scaled up.
    pub sampled: Figures,
    pub refills: Refills,
    pub variety: Variety,
    pub token_len: TokenLen,
    pub spread: Option<Box<Spread>>,
}

/// Adds a family to the one that has the pattern, if there is one.
pub(super) fn merge(families: &mut ByPattern, pattern: &[u8], family: Family) {
    let Some(known) = families.get_mut(pattern) else {
        return drop(families.insert(pattern.into(), family));
    };
    known.figures.add(family.figures, 1.0);
    known.sampled.add(family.sampled, 1.0);
    known.refills.absorb(family.refills);
    known.variety.add(family.variety);
    known.token_len.add(family.token_len);
    if let Some(other) = family.spread {
        let own = known.spread.get_or_insert_default();
        own.variance += other.variance;
        own.idle_seconds.merge(&other.idle_seconds).expect("they have one accuracy");
    }
}
