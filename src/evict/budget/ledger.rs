//! The size of one budget's scope.
//!
//! Between laps of the scan it follows the keys that come and go. Each lap counts the scope
//! afresh and pulls the figure back to within that count's own error, so it cannot drift.

/// A scope counted at this share of its level is evicted from without another count.
const FULL_SHARE: f64 = 0.95;
/// A key this large a share of the level is a giant: one deletion can void the figure.
const GIANT_SHARE: f64 = 0.05;

/// The lap's progress is only roughly known, so its count can be off by this share of the turnover.
const TURNOVER_BIAS: f64 = 0.15;

#[derive(Debug, Default)]
pub(super) struct Ledger {
    pub bytes: f64,
    pub keys: f64,
    /// A whole lap has been counted since the keyspace was last replaced.
    pub counted: bool,
    /// `None` while the current lap began without this ledger.
    lap: Option<Lap>,
    /// Changes of unknown size have happened, which no whole lap has followed.
    doubtful: bool,
    /// The most that those changes can have added.
    pub unsure_growth: f64,
    /// The figure is good enough to evict by, in spite of doubt.
    trusted: bool,
    largest: f64,
}

#[derive(Debug, Default)]
struct Lap {
    bytes: f64,
    keys: f64,
    largest: f64,
    /// Of the keys that came or went without our knowing whether the scan had passed them.
    variance: f64,
    turnover: f64,
    doubtful: bool,
    unsure_growth: f64,
}

impl Ledger {
    pub fn mean_bytes(&self) -> f64 {
        self.bytes / self.keys.max(1.0)
    }

    pub fn is_reliable(&self) -> bool {
        self.counted && (self.trusted || !self.doubtful)
    }

    pub fn is_doubtful(&self) -> bool {
        self.doubtful
    }

    pub fn begin_lap(&mut self) {
        self.lap = Some(Lap::default());
    }

    #[inline]
    pub fn count(&mut self, bytes: u64) {
        if let Some(lap) = &mut self.lap {
            lap.bytes += bytes as f64;
            lap.keys += 1.0;
            lap.largest = lap.largest.max(bytes as f64);
        }
    }

    /// A key came (`sign` 1) or went (-1). `passed` is the chance that this lap is beyond it.
    #[inline]
    pub fn adjust(&mut self, sign: f64, bytes: f64, passed: f64) {
        self.bytes = (self.bytes + sign * bytes).max(0.0);
        self.keys = (self.keys + sign).max(0.0);
        self.largest = self.largest.max(bytes);
        if let Some(lap) = &mut self.lap {
            lap.bytes += sign * bytes * passed;
            lap.keys += sign * passed;
            if passed < 1.0 {
                lap.variance += bytes * bytes * passed * (1.0 - passed);
                lap.turnover += bytes;
            }
        }
    }

    /// Something changed by an unknown amount, adding `at_most` bytes.
    pub fn doubt(&mut self, at_most: f64, level: f64) {
        self.doubtful = true;
        self.unsure_growth += at_most;
        // Never in mid-eviction, or steady changes would hold it up for good.
        self.trusted &= self.largest < level * GIANT_SHARE || self.bytes > level;
        if let Some(lap) = &mut self.lap {
            lap.doubtful = true;
            lap.unsure_growth += at_most;
        }
    }

    /// `uniform` says whether a key's place in the scan is independent of the other keys'.
    pub fn end_lap(&mut self, level: f64, uniform: bool) {
        let Some(lap) = self.lap.take() else { return };
        let counted = lap.bytes.max(0.0);
        let settled = self.counted && !self.doubtful;
        // A figure that nothing has put in doubt yields only to a count that is certain.
        let bias = if uniform && !settled { TURNOVER_BIAS } else { 1.0 };
        let error = (3.0 * lap.variance.sqrt() + lap.turnover * bias).min(lap.turnover);
        let bytes = match self.counted {
            true => self.bytes.clamp(counted - error, counted + error),
            // Too low only delays eviction until the next lap; too high would lose keys.
            false => (counted - error).max(0.0),
        };
        *self = Self {
            bytes,
            keys: lap.keys.max(0.0) * bytes / counted.max(1.0),
            counted: true,
            lap: None,
            doubtful: lap.doubtful || (!settled && error > 0.0),
            unsure_growth: lap.unsure_growth + if self.counted { 0.0 } else { error },
            trusted: bytes >= level * FULL_SHARE,
            largest: lap.largest.max(if lap.turnover > 0.0 { self.largest } else { 0.0 }),
        };
    }
}
