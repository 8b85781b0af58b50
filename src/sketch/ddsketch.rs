use super::blob::{Reader, Writer};
use super::mapping::Mapping;
use crate::error::{Error, require};

const MAGIC: &[u8; 4] = b"AXDD";
/// Keeps any sum of weights finite.
const MAX_WEIGHT: f64 = 1e100;

/// Weighted quantiles of non-negative values, each within a relative error `alpha`.
///
/// Past `max_buckets` the lowest buckets are folded together, so the high quantiles, where a
/// cutoff lies, keep their bound.
#[derive(Debug, Clone, PartialEq)]
pub struct DDSketch {
    mapping: Mapping,
    max_buckets: usize,
    first_index: i32,
    buckets: Vec<f64>,
    zeros: f64,
    min: f64,
    max: f64,
}

/// The bucket in which a given weight, counted from the highest value down, is reached.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Boundary {
    /// The bucket holds the values in `(low, high]`. The bucket of zeros has a negative `low`.
    pub low: f64,
    /// See `low`.
    pub high: f64,
    /// Of the values above `high`.
    pub weight_above: f64,
    /// Of the values in the bucket.
    pub weight_within: f64,
}

impl DDSketch {
    /// Enough for a millisecond to a thousand years at an accuracy of 0.005.
    pub const DEFAULT_BUCKETS: usize = 4096;
    /// The largest `max_buckets`.
    pub const MAX_BUCKETS: usize = 32_768;

    /// `alpha` is the relative error of a quantile, from 0.0001 to 0.5.
    pub fn new(alpha: f64) -> Result<Self, Error> {
        Self::with_max_buckets(alpha, Self::DEFAULT_BUCKETS)
    }

    /// As `new`, with a bound on memory of 2 to [`Self::MAX_BUCKETS`] buckets.
    pub fn with_max_buckets(alpha: f64, max_buckets: usize) -> Result<Self, Error> {
        require((0.0001..=0.5).contains(&alpha), "accuracy", "from 0.0001 to 0.5")?;
        require((2..=Self::MAX_BUCKETS).contains(&max_buckets), "max_buckets", "from 2 to 32768")?;
        Ok(Self::unchecked(alpha, max_buckets))
    }

    pub(crate) fn unchecked(alpha: f64, max_buckets: usize) -> Self {
        Self {
            mapping: Mapping::new(alpha),
            max_buckets,
            first_index: 0,
            buckets: Vec::new(),
            zeros: 0.0,
            min: f64::INFINITY,
            max: 0.0,
        }
    }

    /// Adds a value with a weight of 1.
    #[inline]
    pub fn add(&mut self, value: f64) -> Result<(), Error> {
        self.add_weighted(value, 1.0)
    }

    /// Both numbers must be finite and not negative.
    #[inline]
    pub fn add_weighted(&mut self, value: f64, weight: f64) -> Result<(), Error> {
        // Most values fall between the extremes seen so far, which also proves them valid.
        let familiar = value >= self.min && value <= self.max && value >= f64::MIN_POSITIVE;
        if familiar && weight > 0.0 && weight <= MAX_WEIGHT {
            let slot = self.mapping.index(value).wrapping_sub(self.first_index);
            if let Some(bucket) = self.buckets.get_mut(slot as usize) {
                *bucket += weight;
                return Ok(());
            }
        }
        self.add_unfamiliar(value, weight)
    }

    fn add_unfamiliar(&mut self, value: f64, weight: f64) -> Result<(), Error> {
        require(value.is_finite() && value >= 0.0, "value", "finite and not negative")?;
        require((0.0..=MAX_WEIGHT).contains(&weight), "weight", "from 0 to 1e100")?;
        if weight > 0.0 {
            let value = if value < f64::MIN_POSITIVE { 0.0 } else { value };
            self.min = self.min.min(value);
            self.max = self.max.max(value);
            if value == 0.0 {
                self.zeros += weight;
            } else {
                *self.bucket_mut(self.mapping.index(value)) += weight;
            }
        }
        Ok(())
    }

    /// For the engine's own measurements, where a stray value is clamped and not refused.
    pub(crate) fn record(&mut self, value: f64, weight: f64) {
        let added = self.add_weighted(value.clamp(0.0, f64::MAX), weight);
        debug_assert!(added.is_ok(), "{value} with weight {weight}");
    }

    fn bucket_mut(&mut self, index: i32) -> &mut f64 {
        if self.buckets.is_empty() {
            self.first_index = index;
        }
        let last = index.max(self.first_index + self.buckets.len() as i32 - 1);
        let first = index.min(self.first_index).max(last - self.max_buckets as i32 + 1);
        let mut folded = 0.0;
        if first > self.first_index {
            let count = self.buckets.len().min((first - self.first_index) as usize);
            folded = self.buckets.drain(..count).sum();
        } else if first < self.first_index {
            self.buckets.splice(..0, (first..self.first_index).map(|_| 0.0));
        }
        self.first_index = first;
        self.buckets.resize((last - first + 1) as usize, 0.0);
        self.buckets[0] += folded;
        &mut self.buckets[(index.max(first) - first) as usize]
    }

    /// Adds everything in `other`, as if its values had been added here.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.alpha() != other.alpha() {
            return Err(Error::AccuracyMismatch);
        }
        if !other.buckets.is_empty() {
            // Widening once, lowest end last, avoids a shift for each bucket.
            self.bucket_mut(other.first_index + other.buckets.len() as i32 - 1);
            self.bucket_mut(other.first_index);
        }
        for (index, weight) in other.filled() {
            *self.bucket_mut(index) += weight;
        }
        self.zeros += other.zeros;
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
        Ok(())
    }

    /// Multiplies every weight by `factor`, from 0 to 1, so that newer values count for more.
    pub fn decay(&mut self, factor: f64) -> Result<(), Error> {
        require((0.0..=1.0).contains(&factor), "decay factor", "from 0 to 1")?;
        self.scale(factor);
        Ok(())
    }

    pub(crate) fn scale(&mut self, factor: f64) {
        self.zeros *= factor;
        self.buckets.iter_mut().for_each(|weight| *weight *= factor);
        if self.total_weight() == 0.0 {
            *self = Self::unchecked(self.alpha(), self.max_buckets);
        }
    }

    /// The relative error of a quantile.
    pub fn alpha(&self) -> f64 {
        self.mapping.alpha
    }

    /// The sum of the weights added.
    pub fn total_weight(&self) -> f64 {
        self.zeros + self.buckets.iter().sum::<f64>()
    }

    /// The lowest value added; `None` if it is empty.
    pub fn min(&self) -> Option<f64> {
        self.min.is_finite().then_some(self.min)
    }

    /// The highest value added; `None` if it is empty.
    pub fn max(&self) -> Option<f64> {
        self.min.is_finite().then_some(self.max)
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.buckets.capacity() * size_of::<f64>()
    }

    fn filled(&self) -> impl DoubleEndedIterator<Item = (i32, f64)> {
        let indexed = self.buckets.iter().enumerate();
        indexed.map(|(slot, &w)| (self.first_index + slot as i32, w)).filter(|&(_, w)| w > 0.0)
    }

    /// The lowest value with at least the share `q` of the weight at or below it.
    /// `None` when the sketch is empty.
    pub fn quantile(&self, q: f64) -> Result<Option<f64>, Error> {
        require((0.0..=1.0).contains(&q), "quantile", "from 0 to 1")?;
        if q == 0.0 {
            return Ok(self.min());
        }
        let wanted = q * self.total_weight();
        let mut seen = self.zeros;
        if seen > 0.0 && seen >= wanted {
            return Ok(Some(0.0));
        }
        let reached = self.filled().find(|&(_, weight)| {
            seen += weight;
            seen >= wanted
        });
        Ok(match reached {
            Some((index, _)) if q < 1.0 => {
                Some(self.mapping.centre(index).clamp(self.min, self.max))
            }
            _ => self.max(),
        })
    }

    /// The weight at or below `value`, the whole of its bucket included.
    pub fn rank(&self, value: f64) -> Result<f64, Error> {
        require(value.is_finite() && value >= 0.0, "value", "finite and not negative")?;
        if value < f64::MIN_POSITIVE {
            return Ok(self.zeros);
        }
        let last = self.mapping.index(value);
        let below = self.filled().take_while(|&(index, _)| index <= last);
        Ok(self.zeros + below.map(|(_, weight)| weight).sum::<f64>())
    }

    /// Where the highest values add up to `weight`; the lowest bucket if they never do.
    /// `None` when the sketch is empty.
    pub fn boundary(&self, weight: f64) -> Option<Boundary> {
        let buckets = self.filled().rev().map(|(index, within)| (Some(index), within));
        let zeros = (self.zeros > 0.0).then_some((None, self.zeros));
        let (mut found, mut above) = (None, 0.0);
        for (index, within) in buckets.chain(zeros) {
            found = Some((index, above, within));
            above += within;
            if above >= weight {
                break;
            }
        }
        let (index, weight_above, weight_within) = found?;
        let (low, high) = match index {
            None => (-1.0, 0.0),
            // The first bucket of a full sketch also holds whatever was folded into it.
            Some(index) if index == self.first_index && self.buckets.len() == self.max_buckets => {
                (0.0, self.mapping.upper_edge(index))
            }
            Some(index) => (self.mapping.upper_edge(index - 1), self.mapping.upper_edge(index)),
        };
        Some(Boundary { low, high, weight_above, weight_within })
    }

    /// The format is in docs/formats.md.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut writer = Writer::new(MAGIC);
        self.write(&mut writer);
        writer.finish()
    }

    /// Reads what `to_bytes` wrote. A damaged blob is an error.
    pub fn from_bytes(blob: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::open(blob, MAGIC)?;
        let sketch = Self::read(&mut reader)?;
        reader.finish().map(|()| sketch)
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        for float in [self.alpha(), self.zeros, self.min, self.max] {
            writer.f64(float);
        }
        writer.u32(self.max_buckets as u32);
        writer.u32(self.first_index as u32);
        writer.u32(self.buckets.len() as u32);
        self.buckets.iter().for_each(|&weight| writer.f64(weight));
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        let (alpha, zeros, min, max) = (reader.f64()?, reader.f64()?, reader.f64()?, reader.f64()?);
        let empty = Self::with_max_buckets(alpha, reader.u32()? as usize)
            .map_err(|_| Error::DamagedBlob("accuracy or bucket limit out of range"))?;
        let (first_index, count) = (reader.u32()? as i32, reader.u32()? as usize);
        let indices = empty.mapping.index(f64::MIN_POSITIVE)..=empty.mapping.index(f64::MAX);
        if count > empty.max_buckets
            || !indices.contains(&first_index)
            || !indices.contains(&(first_index + count as i32 - 1))
        {
            return Err(Error::DamagedBlob("buckets out of range"));
        }
        let buckets = (0..count).map(|_| reader.f64()).collect::<Result<Vec<_>, _>>()?;
        if !buckets.iter().chain([&zeros]).all(|w| (0.0..=MAX_WEIGHT * MAX_WEIGHT).contains(w)) {
            return Err(Error::DamagedBlob("a weight is out of range"));
        }
        let sketch = Self { first_index, buckets, zeros, min, max, ..empty.clone() };
        let ordered = 0.0 <= min && min <= max && max.is_finite();
        if sketch == empty || (ordered && sketch.total_weight() > 0.0) {
            Ok(sketch)
        } else {
            Err(Error::DamagedBlob("minimum and maximum do not fit the weights"))
        }
    }
}
