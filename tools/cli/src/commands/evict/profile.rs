//! The keys and bytes of a scope by staleness, and the cutoff that gives an amount of them.

use approx_evict::sketch::{DDSketch, Weight};

use super::amounts::Amounts;
use crate::commands::keyspace::Facts;

/// A bucket spans a thousandth of its distance from the origin, so the first thousand are single seconds.
const ACCURACY: f64 = 0.0005;

/// Ages are whole seconds. A second survey, with its origin just under a wide bucket, splits that bucket.
#[derive(Clone)]
pub struct Profile {
    /// Only older keys are in the sketches.
    origin: i64,
    keys: DDSketch,
    bytes: DDSketch,
}

/// All keys older than `last_tie` go, and `tie_share` of those from `first_tie` to it.
#[derive(Clone, Copy, Debug)]
pub struct Cutoff {
    pub first_tie: i64,
    pub last_tie: i64,
    pub tie_share: f64,
    /// That share, in the goal's unit.
    pub tie_amount: f64,
}

impl Cutoff {
    pub const NONE: Self = Self::all_from(i64::MAX);

    pub const fn all_from(age: i64) -> Self {
        Self { first_tie: age, last_tie: age - 1, tie_share: 0.0, tie_amount: 0.0 }
    }

    pub fn takes_nothing(&self) -> bool {
        self.first_tie == Self::NONE.first_tie
    }

    pub fn reaches(&self, facts: &Facts) -> bool {
        facts.staleness.is_ok_and(|staleness| staleness >= self.first_tie)
    }

    /// The share that goes of the keys like this one, which it reaches.
    pub fn chance(&self, facts: &Facts) -> f64 {
        let is_tie = facts.staleness.is_ok_and(|staleness| staleness <= self.last_tie);
        if is_tie { self.tie_share } else { 1.0 }
    }
}

impl Profile {
    pub fn new(origin: i64) -> Self {
        let sketch =
            DDSketch::with_max_buckets(ACCURACY, DDSketch::MAX_BUCKETS).expect("a valid accuracy");
        Self { origin, keys: sketch.clone(), bytes: sketch }
    }

    pub fn add(&mut self, age: i64, own: Amounts) {
        if age > self.origin {
            for (sketch, weight) in [(&mut self.keys, own.keys), (&mut self.bytes, own.bytes)] {
                sketch.add_weighted((age - self.origin) as f64, weight).expect("both are positive");
            }
        }
    }

    /// They must have one origin.
    pub fn merged<'a>(origin: i64, all: impl Iterator<Item = &'a Self>) -> Self {
        all.fold(Self::new(origin), |mut sum, own| {
            sum.keys
                .merge(&own.keys)
                .and(sum.bytes.merge(&own.bytes))
                .expect("they have one accuracy");
            sum
        })
    }

    /// If the profile holds less than `amount`, all of it goes.
    pub fn cutoff(&self, weight: Weight, amount: f64) -> Cutoff {
        let sketch = if weight == Weight::Keys { &self.keys } else { &self.bytes };
        match sketch.boundary(amount).filter(|_| amount > 0.0) {
            None => Cutoff::NONE,
            Some(bucket) => {
                let tie_amount = (amount - bucket.weight_above).min(bucket.weight_within);
                Cutoff {
                    first_tie: self.origin + bucket.low as i64 + 1,
                    last_tie: self.origin + bucket.high as i64,
                    tie_share: tie_amount / bucket.weight_within,
                    tie_amount,
                }
            }
        }
    }

    fn older_than(&self, age: i64) -> Amounts {
        let distance = age.saturating_sub(self.origin).max(0) as f64;
        let older = |sketch: &DDSketch| {
            (sketch.total_weight() - sketch.rank(distance).unwrap_or(0.0)).max(0.0)
        };
        Amounts { keys: older(&self.keys), bytes: older(&self.bytes) }
    }

    pub fn victims(&self, cutoff: &Cutoff) -> Amounts {
        let certain = self.older_than(cutoff.last_tie);
        certain.plus(self.older_than(cutoff.first_tie - 1).plus(certain, -1.0), cutoff.tie_share)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_second_survey_finds_the_cutoff_to_the_second() {
        let mut rng = SmallRng::seed_from_u64(1);
        for ages in [1..10, 1..100_000, 900_000..900_600] {
            let keys: Vec<_> = (0..5000)
                .map(|_| (rng.random_range(ages.clone()), rng.random_range(50.0..500.0)))
                .collect();
            let cutoff_from = |origin| {
                let mut profile = Profile::new(origin);
                keys.iter()
                    .for_each(|&(age, bytes)| profile.add(age, Amounts { keys: 1.0, bytes }));
                let cutoff = profile.cutoff(Weight::Bytes, 400_000.0);
                assert!((profile.victims(&cutoff).bytes - 400_000.0).abs() < 1.0, "{cutoff:?}");
                cutoff
            };
            let cutoff = cutoff_from(cutoff_from(0).first_tie - 1);
            let from = |age| keys.iter().filter(|key| key.0 >= age).map(|key| key.1).sum::<f64>();
            assert_eq!(cutoff.first_tie, cutoff.last_tie);
            assert!((from(cutoff.first_tie + 1)..=from(cutoff.first_tie)).contains(&400_000.0));
        }
    }
}
