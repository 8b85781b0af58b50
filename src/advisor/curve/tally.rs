//! From the miniature caches' misses to miss ratios, and whether to believe them.
//!
//! A sample is lucky or unlucky in its keys, and the real cache shows by how much: its misses are
//! known both for the sample and for all keys. The rule: each miniature's misses are corrected by
//! the real cache's error, in proportion if they are fewer than its own.

const MIN_READS: f64 = 10_000.0;
const MIN_SAMPLED_READS: f64 = 2000.0;
/// Until it has this many reads for each key that it holds, a cache is still filling.
const MIN_READS_PER_KEY: f64 = 2.0;
/// The share of the reads that may rest on a guess.
const MAX_GUESSED_SHARE: f64 = 0.1;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    pub reads: f64,
    pub misses: f64,
    pub sampled_reads: f64,
    /// The next three are scaled up to the whole cache.
    pub sampled_misses: f64,
    pub sampled_missed_bytes: f64,
    /// Reads of keys older than the curve, reads that were lost, and those under another limit.
    pub guessed_reads: f64,
}

impl Tally {
    pub fn halve(&mut self) {
        let Self {
            reads,
            misses,
            sampled_reads,
            sampled_misses,
            sampled_missed_bytes,
            guessed_reads,
        } = self;
        for count in
            [reads, misses, sampled_reads, sampled_misses, sampled_missed_bytes, guessed_reads]
        {
            *count /= 2.0;
        }
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            misses: self.misses - earlier.misses,
            sampled_reads: self.sampled_reads - earlier.sampled_reads,
            sampled_misses: self.sampled_misses - earlier.sampled_misses,
            sampled_missed_bytes: self.sampled_missed_bytes - earlier.sampled_missed_bytes,
            guessed_reads: self.guessed_reads - earlier.guessed_reads,
        }
    }

    pub fn real_ratio(&self) -> f64 {
        (self.misses / self.reads.max(1.0)).min(1.0)
    }

    pub fn ratio(&self, misses: f64) -> f64 {
        let in_common =
            if misses < self.sampled_misses { misses / self.sampled_misses } else { 1.0 };
        let corrected = misses - in_common * (self.sampled_misses - self.misses);
        (corrected / self.reads.max(1.0)).clamp(0.0, 1.0)
    }

    /// `keys` are those in the miniature.
    pub fn is_enough(&self, keys: u64) -> bool {
        self.reads >= MIN_READS
            && self.sampled_reads >= MIN_SAMPLED_READS.max(keys as f64 * MIN_READS_PER_KEY)
            && self.guessed_reads <= self.reads * MAX_GUESSED_SHARE
    }
}
