//! The two-pass cutoff: sketch the ages, then delete what lies above a threshold.

use rand::prelude::*;

use crate::error::{Error, require};
use crate::sketch::{Boundary, DDSketch};

/// What the first pass is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CutoffMode {
    /// Every entry.
    Full,
    /// A uniform sample.
    Sampled,
    /// Every entry, of which this many are kept, chosen at random.
    Reservoir(usize),
    /// A steady trickle of samples, in place of a first pass. Their weight halves each time this
    /// many more have come.
    Warm(u64),
}

/// The first pass. An entry's weight is its bytes, or 1 to count keys.
#[derive(Debug, Clone)]
pub struct Cutoff {
    mode: CutoffMode,
    sketch: DDSketch,
    reservoir: Vec<(f64, f64)>,
    observed: u64,
    /// These two decay with the sketch.
    entries: f64,
    weight: f64,
    rng: SmallRng,
}

impl Cutoff {
    /// The largest size for [`CutoffMode::Reservoir`].
    pub const MAX_RESERVOIR: usize = 1 << 24;

    /// `accuracy` is the relative error of an age, as for [`DDSketch::new`].
    pub fn new(mode: CutoffMode, accuracy: f64, seed: u64) -> Result<Self, Error> {
        match mode {
            CutoffMode::Reservoir(size) => {
                let fits = (1..=Self::MAX_RESERVOIR).contains(&size);
                require(fits, "reservoir size", "from 1 to 16777216")?;
            }
            CutoffMode::Warm(half_life) => require(half_life > 0, "half-life", "at least 1")?,
            CutoffMode::Full | CutoffMode::Sampled => {}
        }
        Ok(Self {
            mode,
            sketch: DDSketch::with_max_buckets(accuracy, DDSketch::MAX_BUCKETS)?,
            reservoir: Vec::new(),
            observed: 0,
            entries: 0.0,
            weight: 0.0,
            rng: SmallRng::seed_from_u64(seed),
        })
    }

    /// Takes in an entry of the first pass. `age` must be finite and not negative.
    pub fn observe(&mut self, age: f64, weight: u64) -> Result<(), Error> {
        require(age.is_finite() && age >= 0.0, "age", "finite and not negative")?;
        let weight = weight as f64;
        self.observed += 1;
        self.entries += 1.0;
        self.weight += weight;
        match self.mode {
            CutoffMode::Reservoir(size) if self.reservoir.len() < size => {
                self.reservoir.push((age, weight));
            }
            CutoffMode::Reservoir(_) => {
                if let Some(slot) =
                    self.reservoir.get_mut(self.rng.random_range(0..self.observed) as usize)
                {
                    *slot = (age, weight);
                }
            }
            _ => self.sketch.record(age, weight),
        }
        if matches!(self.mode, CutoffMode::Warm(every) if self.observed.is_multiple_of(every)) {
            self.sketch.scale(0.5);
            self.entries *= 0.5;
            self.weight *= 0.5;
        }
        Ok(())
    }

    /// The threshold that frees `amount`. Only a sample needs `population`, the count of entries.
    pub fn threshold(&self, amount: u64, population: u64) -> Threshold {
        let total = match self.mode {
            CutoffMode::Full | CutoffMode::Reservoir(_) => self.weight,
            CutoffMode::Sampled | CutoffMode::Warm(_) => {
                self.weight * population as f64 / self.entries
            }
        };
        self.threshold_at(if total > 0.0 { amount as f64 / total } else { 0.0 })
    }

    /// The threshold that frees a share, from 0 to 1, of the weight.
    pub fn threshold_for_share(&self, share: f64) -> Result<Threshold, Error> {
        require((0.0..=1.0).contains(&share), "share", "from 0 to 1")?;
        Ok(self.threshold_at(share))
    }

    fn threshold_at(&self, share: f64) -> Threshold {
        let mut sketch = self.sketch.clone();
        self.reservoir.iter().for_each(|&(age, weight)| sketch.record(age, weight));
        Threshold::within(&sketch, share * sketch.total_weight())
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        self.sketch.memory_bytes() + self.reservoir.capacity() * size_of::<(f64, f64)>()
    }
}

/// The second pass's test. Ages above `high` go and ages up to `low` stay. Of the weight between
/// them, which the sketch cannot order, `share` goes; so equal ages do not overshoot the goal.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Threshold {
    /// The highest age that always stays.
    pub low: f64,
    /// The highest age that can stay.
    pub high: f64,
    /// From 0 to 1.
    pub share: f64,
    /// Weight between the two that is due and not yet taken. It starts at 0.
    pub owed: f64,
}

impl Threshold {
    pub(super) const ALL: Self = Self { low: -1.0, high: -1.0, share: 1.0, owed: 0.0 };
    const NONE: Self = Self { low: f64::MAX, high: f64::MAX, share: 0.0, owed: 0.0 };

    pub(super) fn within(sketch: &DDSketch, weight: f64) -> Self {
        match sketch.boundary(weight).filter(|_| weight > 0.0) {
            Some(Boundary { low, high, weight_above, weight_within }) => {
                let share = ((weight - weight_above) / weight_within).min(1.0);
                Self { low, high, share, owed: 0.0 }
            }
            None => Self::NONE,
        }
    }

    /// Whether an entry goes. Ask once for each, with its age read afresh.
    pub fn takes(&mut self, age: f64, weight: u64) -> bool {
        self.takes_with(age, || weight)
    }

    pub(super) fn takes_with(&mut self, age: f64, weight: impl FnOnce() -> u64) -> bool {
        if !(age > self.low && age <= self.high) {
            return age > self.high;
        }
        let weight = weight() as f64;
        self.owed += weight * self.share;
        let due = self.owed > 0.0;
        self.owed -= if due { weight } else { 0.0 };
        due
    }
}
