//! The tuned constants of the choice of victims, each with how much it matters. A percentage is the
//! change in misses over the 26 simulated cases of docs/benchmarks.md.

/// The cutoff's relative step for each sample. Half or twice this costs under 0.1%.
pub const CUTOFF_STEP: f64 = 0.1;
/// The step up grows once a search has taken this many times its usual samples. 1 costs 0.2%.
pub const PATIENCE: f64 = 2.0;
/// Added to the cutoff: the hits of a key of the mean size and cost while the cache turns over once.
/// Finding a key that earns less is not worth the samples. 0 doubles the samples and gains 0.4%.
pub const NEGLIGIBLE_HITS: f64 = 0.05;
/// That addition raises the cutoff to this many times itself at most, so that a flood of keys that
/// are never read does not displace a hot set that is resting. 8 costs 0.1%.
pub const MAX_RAISE: f64 = 2.0;
/// A key's size is at first an estimate, and the cutoff moves before its turn comes. So it may then be
/// this many times over the cutoff.
pub const CUTOFF_SLACK: f64 = 1.5;
/// Keeps the cutoff true while all victims come from the queue.
pub const QUEUE_VICTIMS_PER_SAMPLE: f64 = 32.0;

/// After a key is found that should go before any new one, the scan looks for more for this many
/// samples. The first is for an expired key.
pub const WASTE_SEARCH_SAMPLES: f64 = 128.0;
pub const IDLE_SEARCH_SAMPLES: f64 = 32.0;
/// The second is for a key that has been idle this long. As under the server's LFU, keys that are
/// equally useless go in the order of their minutes.
pub const IDLE_MS: u64 = 60_000;

/// The queue's memory, for each key of the budget. It must hold the spared share's names: at 1.5 a
/// flood takes 0.6 samples a victim instead of 0.1. With no queue, misses rise by 0.6%.
pub const QUEUE_BYTES_PER_KEY: f64 = 2.4;
