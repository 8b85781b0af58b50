use crate::policy::LastUse;
use crate::sketch::DDSketch;

/// Coarse on purpose: every budget keeps one of these.
const ACCURACY: f64 = 0.05;
/// Quantiles follow about the latest few times this many victims.
const HALF_LIFE_VICTIMS: u64 = 16_384;
/// After that many, one victim in this many is enough for them.
const LATER_STRIDE: u64 = 17;

/// Totals of eviction.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Stats {
    /// The number of victims.
    pub evicted_keys: u64,
    /// Their total size.
    pub evicted_bytes: u64,
    /// The keys examined to find them.
    pub sampled_keys: u64,
    /// Candidates that were used, changed or gone when their turn came.
    pub skipped_candidates: u64,
    /// Idle times of recent victims, in milliseconds.
    pub victim_ages: DDSketch,
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            evicted_keys: 0,
            evicted_bytes: 0,
            sampled_keys: 0,
            skipped_candidates: 0,
            victim_ages: Self::sketch(),
        }
    }
}

impl Stats {
    pub(crate) fn sketch() -> DDSketch {
        DDSketch::unchecked(ACCURACY, 256)
    }

    /// The next victim's idle time and the victims that it stands for, if it is one of those sampled.
    #[inline]
    pub(crate) fn sample_age(
        &self,
        last_use: impl FnOnce() -> Option<LastUse>,
        now_ms: f64,
    ) -> Option<(u64, u64)> {
        let stride = if self.evicted_keys < HALF_LIFE_VICTIMS { 1 } else { LATER_STRIDE };
        let is_due = stride == 1 || self.evicted_keys.is_multiple_of(LATER_STRIDE);
        Some((is_due.then(last_use)??.idle_ms(now_ms), stride))
    }

    #[inline]
    pub(crate) fn note_victim(&mut self, bytes: u64, age: Option<(u64, u64)>) {
        self.evicted_keys += 1;
        self.evicted_bytes = self.evicted_bytes.saturating_add(bytes);
        if self.evicted_keys.is_multiple_of(HALF_LIFE_VICTIMS) {
            self.victim_ages.scale(0.5);
        }
        if let Some((idle_ms, victims)) = age {
            self.victim_ages.record(idle_ms as f64, victims as f64);
        }
    }
}
