//! The bytes that a cache holds, for one that does not tell its evictor.
//!
//! Stores and evictions have known sizes, so the figure is exact until the cache deletes or
//! overwrites something itself. Such keys count as average ones, and the samples correct the drift.

/// The samples replace the figure when there have been this many for each key, and this many in all.
const SAMPLES_PER_KEY: f64 = 8.0;
const MIN_SAMPLES: f64 = 4096.0;
const ESTIMATE_MARGIN: f64 = 1.2;

#[derive(Debug, Default, Clone, Copy)]
struct Total {
    keys: f64,
    bytes: f64,
}

impl Total {
    fn mean(self) -> Option<f64> {
        (self.keys > 0.0).then(|| self.bytes / self.keys)
    }

    fn add(&mut self, keys: f64, bytes: f64) {
        *self = Self { keys: (self.keys + keys).max(0.0), bytes: (self.bytes + bytes).max(0.0) };
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Footprint {
    population: u64,
    known: Total,
    sampled: Total,
    /// Some keys have been counted as average ones.
    estimated: bool,
}

impl Footprint {
    /// Errs high, since a low figure would spare too few keys.
    pub fn most_bytes(&self) -> f64 {
        let unknown = self.population as f64 - self.known.keys;
        let mean = self.sampled.mean().or(self.known.mean()).unwrap_or(0.0);
        (self.known.bytes + unknown * mean) * if self.estimated { ESTIMATE_MARGIN } else { 1.0 }
    }

    /// Returns how many keys the cache has deleted by itself.
    pub fn set_population(&mut self, keys: u64) -> u64 {
        self.estimated |= self.known.keys != keys as f64;
        if let Some(mean) = self.known.mean().filter(|_| self.known.keys > keys as f64) {
            self.known = Total { keys: keys as f64, bytes: mean * keys as f64 };
        }
        std::mem::replace(&mut self.population, keys).saturating_sub(keys)
    }

    /// `population` includes the key. Returns how many keys the cache has deleted or overwritten.
    pub fn note_stored(&mut self, bytes: u64, population: u64) -> u64 {
        let replaced = self.set_population(population.saturating_sub(1));
        self.known.add(1.0, bytes as f64);
        self.population = population;
        replaced
    }

    pub fn note_evicted(&mut self, keys: u64, bytes: u64) {
        self.known.add(-(keys as f64), -(bytes as f64));
        self.population = self.population.saturating_sub(keys);
    }

    #[inline]
    pub fn note_sampled(&mut self, bytes: u64) {
        self.sampled.add(1.0, bytes as f64);
        let keys = self.population as f64;
        if self.estimated && self.sampled.keys >= (keys * SAMPLES_PER_KEY).max(MIN_SAMPLES) {
            let mean = std::mem::take(&mut self.sampled).mean().unwrap_or(0.0);
            self.known = Total { keys, bytes: mean * keys };
        }
    }
}
