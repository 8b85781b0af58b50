use super::DDSketch;
use super::blob::{Reader, Writer};
use crate::error::{Error, require};

const MAGIC: &[u8; 4] = b"AXAP";

/// What a share of a population is a share of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    /// Each key counts by its size.
    Bytes,
    /// Each key counts as one.
    Keys,
}

/// How many keys and bytes lie at each idle age. Profiles of separate shards merge into one.
#[derive(Debug, Clone, PartialEq)]
pub struct AgeProfile {
    keys: DDSketch,
    bytes: DDSketch,
}

/// The data that has been idle for `idle_ms` or longer.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct AgeCutoff {
    /// The cutoff.
    pub idle_ms: u64,
    /// The number of keys at or beyond it.
    pub keys: f64,
    /// Their total size.
    pub bytes: f64,
}

impl AgeProfile {
    /// Cutoffs will be within the relative error `accuracy`, from 0.001 to 0.5.
    pub fn new(accuracy: f64) -> Result<Self, Error> {
        require((0.001..=0.5).contains(&accuracy), "accuracy", "from 0.001 to 0.5")?;
        // A cutoff is a bucket's edge, so that what lies above it is known exactly. An edge is
        // twice as far from the truth as a centre.
        let sketch = DDSketch::with_max_buckets(accuracy / 2.0, DDSketch::MAX_BUCKETS)?;
        Ok(Self { keys: sketch.clone(), bytes: sketch })
    }

    /// Adds one key.
    pub fn add(&mut self, idle_ms: u64, bytes: u64) {
        self.keys.record(idle_ms as f64, 1.0);
        self.bytes.record(idle_ms as f64, bytes as f64);
    }

    /// Turns the profile of a sample into an estimate for the population.
    pub(crate) fn scale(&mut self, factor: f64) {
        self.keys.scale(factor);
        self.bytes.scale(factor);
    }

    /// Adds another profile's keys, such as another node's.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        self.keys.merge(&other.keys)?;
        self.bytes.merge(&other.bytes)
    }

    fn sketch(&self, weight: Weight) -> &DDSketch {
        match weight {
            Weight::Bytes => &self.bytes,
            Weight::Keys => &self.keys,
        }
    }

    /// Of all the keys added.
    pub fn total(&self, weight: Weight) -> f64 {
        self.sketch(weight).total_weight()
    }

    /// The highest age at or above which `amount` lies. Ties can put more than that there.
    pub fn cutoff(&self, weight: Weight, amount: f64) -> AgeCutoff {
        let sketch = self.sketch(weight);
        let (Some(boundary), Some(min), Some(max)) =
            (sketch.boundary(amount), sketch.min(), sketch.max())
        else {
            return AgeCutoff::default();
        };
        if amount <= 0.0 {
            return AgeCutoff { idle_ms: (max as u64).saturating_add(1), ..AgeCutoff::default() };
        }
        let idle_ms = (boundary.low.floor() + 1.0).max(min) as u64;
        // Just under the edge, so that rounding cannot land in the boundary bucket.
        let younger = boundary.low * (1.0 - 1e-9);
        let older = |sketch: &DDSketch| sketch.total_weight() - sketch.rank(younger).unwrap_or(0.0);
        AgeCutoff { idle_ms, keys: older(&self.keys), bytes: older(&self.bytes) }
    }

    /// The format is in docs/formats.md.
    /// What lies at or above the `idle_ms` of a cutoff, which may be that of a merged profile.
    pub fn idle_for(&self, weight: Weight, idle_ms: u64) -> f64 {
        let (sketch, idle_ms) = (self.sketch(weight), idle_ms as f64);
        let has_younger = sketch.min().is_some_and(|min| min < idle_ms);
        let younger = sketch.rank((idle_ms - 1.0) * (1.0 - 1e-9)).ok().filter(|_| has_younger);
        sketch.total_weight() - younger.unwrap_or(0.0)
    }

    /// In the format AXAP, which every later release reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut writer = Writer::new(MAGIC);
        self.keys.write(&mut writer);
        self.bytes.write(&mut writer);
        writer.finish()
    }

    /// Reads what `to_bytes` wrote. A damaged blob is an error.
    pub fn from_bytes(blob: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::open(blob, MAGIC)?;
        let (keys, bytes) = (DDSketch::read(&mut reader)?, DDSketch::read(&mut reader)?);
        if keys.alpha() != bytes.alpha() {
            return Err(Error::DamagedBlob("its two halves differ in accuracy"));
        }
        reader.finish().map(|()| Self { keys, bytes })
    }
}
