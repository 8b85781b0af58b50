/// The total size of a population, from a uniform sample of it plus its known giants.
///
/// Give each entry to one method only. Telling outliers from the rest by identity, and not by
/// size, is what keeps equal sizes from being counted twice.
#[derive(Debug, Clone, Default)]
pub struct SizeEstimator {
    outliers: Sums,
    sample: Sums,
    skipped: u64,
}

#[derive(Debug, Clone, Copy, Default)]
struct Sums {
    count: f64,
    bytes: f64,
    squares: f64,
}

impl Sums {
    fn add(&mut self, bytes: u64) {
        self.count += 1.0;
        self.bytes += bytes as f64;
        self.squares += (bytes as f64).powi(2);
    }
}

/// An estimate with its 95% interval.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct SizeEstimate {
    /// The total size.
    pub bytes: f64,
    /// The interval's lower end.
    pub low: f64,
    /// Its upper end.
    pub high: f64,
    /// The number of keys.
    pub keys: f64,
}

impl SizeEstimator {
    /// An entry that was chosen for its size before the sample was drawn. It counts exactly.
    pub fn add_outlier(&mut self, bytes: u64) {
        self.outliers.add(bytes);
    }

    /// An outlier that the sample happens to draw is left out: neither added nor skipped.
    pub fn add_sample(&mut self, bytes: u64) {
        self.sample.add(bytes);
    }

    /// Sampled entries that lie outside the scope.
    pub fn skip(&mut self, entries: u64) {
        self.skipped = self.skipped.saturating_add(entries);
    }

    pub(crate) fn drawn(&self) -> f64 {
        self.sample.count + self.skipped as f64
    }

    /// From the sample to all that is no outlier.
    pub(crate) fn scale(&self, population: u64) -> f64 {
        (population as f64 - self.outliers.count).max(0.0) / self.drawn().max(1.0)
    }

    /// `population` counts every entry that the sample could have drawn, outliers included.
    pub fn estimate(&self, population: u64) -> SizeEstimate {
        self.estimate_from(population, false)
    }

    /// For a sample that can draw an entry twice, and so is never the whole population.
    pub(crate) fn estimate_from(&self, population: u64, repeats: bool) -> SizeEstimate {
        let Sums { count, bytes, squares } = self.sample;
        let drawn = self.drawn().max(1.0);
        let scale = self.scale(population);
        let (scale, unseen) =
            if repeats { (scale, 1.0) } else { (scale.max(1.0), 1.0 - 1.0 / scale.max(1.0)) };
        let spread = (squares - bytes * bytes / drawn).max(0.0) * drawn / (drawn - 1.0).max(1.0);
        let margin = 1.96 * scale * (spread * unseen).sqrt();
        // Sizes are skewed: a sample that lacks large entries understates its own error too.
        // One more entry of the size-weighted mean, at the top, restores the coverage.
        let skew = if margin > 0.0 { scale * unseen * squares / bytes } else { 0.0 };
        let total = self.outliers.bytes + bytes * scale;
        let certain = self.outliers.bytes + if repeats { 0.0 } else { bytes };
        SizeEstimate {
            bytes: total,
            low: (total - margin).max(certain),
            high: total + margin + skew,
            keys: self.outliers.count + count * scale,
        }
    }
}
