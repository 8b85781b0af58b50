//! The tuned constants of the choice of victims. A percentage is the change in misses over the
//! simulated cases of docs/benchmarks.md.

/// The cutoff's relative step for each sample.
pub const CUTOFF_STEP: f64 = 0.1;
/// Added to the cutoff: the hits of a key of the mean size and cost while the cache turns over once.
/// Finding a key that earns less is not worth the samples.
pub const NEGLIGIBLE_HITS: f64 = 0.03;
/// That addition raises the cutoff to this many times itself at most. Without the cap, a flood of
/// keys that are never read displaces a hot set that is resting.
pub const MAX_RAISE: f64 = 8.0;
/// A queued key is ranked again if the estimate of its size was over this many times too high.
pub const SIZE_SLACK: f64 = 1.5;
/// Keeps the cutoff true while all victims come from the queue.
pub const QUEUE_VICTIMS_PER_SAMPLE: f64 = 32.0;

/// After a key is found that should go before any new one, the scan looks for more for this many
/// samples. The first is for an expired key.
pub const WASTE_SEARCH_SAMPLES: f64 = 128.0;
pub const IDLE_SEARCH_SAMPLES: f64 = 32.0;
/// The second is for a key that has been idle this long. As under the server's LFU, keys that are
/// equally useless go in the order of their minutes.
pub const IDLE_MS: u64 = 60_000;

/// The queue's memory, for each key of the budget. It must hold the spared share's names.
pub const QUEUE_BYTES_PER_KEY: f64 = 1.5;
