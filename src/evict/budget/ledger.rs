//! The size of one budget's scope.
//!
//! Between laps of the scan it follows the keys that come and go. Each lap counts the scope
//! afresh and pulls the figure back to within that count's own error, so it cannot drift.

/// A scope counted at this share of its level is evicted from without another count.
const FULL_SHARE: f64 = 0.95;
/// A key this large a share of the level is a giant: one deletion can void the figure.
const GIANT_SHARE: f64 = 0.05;

/// The lap's progress is only roughly known, so its count can be off by this share of the turnover.
/// The second figure is for a ledger that nothing has put in doubt, which yields less readily.
const TURNOVER_BIAS: [f64; 2] = [0.15, 0.3];

/// Where a key lies, seen from the scan's cursor.
#[derive(Debug, Clone, Copy)]
pub(super) enum Place {
    Behind,
    LikelyAhead,
    /// Behind with a chance of `progress` over what that comes to at the end of the lap.
    Unknown {
        progress: f64,
    },
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    pub bytes: f64,
    pub keys: f64,
    /// A whole lap has been counted since the keyspace was last replaced. Until then the figure
    /// has only the keys written since, so it is too low, which is safe.
    pub counted: bool,
    /// `None` while the current lap began without this ledger.
    lap: Option<Lap>,
    /// Changes of unknown size have happened, which no whole lap has followed.
    doubtful: bool,
    /// The most that those changes can have added.
    pub unsure_growth: f64,
    /// The figure is good enough to evict by, in spite of doubt.
    pub trusted: bool,
    /// Keys have gone since the last lap that nothing disturbed.
    unchecked: bool,
    largest: f64,
}

#[derive(Debug, Default)]
struct Lap {
    bytes: f64,
    keys: f64,
    largest: f64,
    /// Of the keys that came or went without our knowing whether the scan had passed them.
    bytes_by_progress: f64,
    keys_by_progress: f64,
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
        self.trusted || !self.doubtful
    }

    pub fn wants_count(&self) -> bool {
        !self.counted || self.doubtful || self.unchecked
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

    /// A key came (`sign` 1) or went (-1).
    #[inline]
    pub fn adjust(&mut self, sign: f64, bytes: f64, place: Place) {
        self.bytes = (self.bytes + sign * bytes).max(0.0);
        self.keys = (self.keys + sign).max(0.0);
        self.largest = self.largest.max(bytes);
        self.unchecked |= sign < 0.0;
        let Some(lap) = &mut self.lap else { return };
        match place {
            Place::Behind => (lap.bytes, lap.keys) = (lap.bytes + sign * bytes, lap.keys + sign),
            Place::LikelyAhead => lap.turnover += bytes,
            Place::Unknown { progress } => {
                lap.bytes_by_progress += sign * bytes * progress;
                lap.keys_by_progress += sign * progress;
                lap.variance += bytes * bytes / 4.0;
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
    pub fn end_lap(&mut self, level: f64, progress: f64, uniform: bool) {
        let Some(lap) = self.lap.take() else { return };
        let total =
            |seen: f64, by_progress: f64| (seen + by_progress / progress.max(1e-9)).max(0.0);
        let counted = total(lap.bytes, lap.bytes_by_progress);
        let settled = self.counted && !self.doubtful;
        let bias = if uniform { TURNOVER_BIAS[usize::from(settled)] } else { 1.0 };
        let error = (3.0 * lap.variance.sqrt() + lap.turnover * bias).min(lap.turnover);
        let bytes = self.bytes.clamp(counted - error, counted + error);
        *self = Self {
            bytes,
            keys: total(lap.keys, lap.keys_by_progress) * bytes / counted.max(1.0),
            counted: true,
            lap: None,
            doubtful: lap.doubtful || (!settled && error > 0.0),
            unsure_growth: lap.unsure_growth + if self.counted { 0.0 } else { error },
            trusted: bytes >= level * FULL_SHARE,
            unchecked: self.unchecked && lap.turnover > 0.0,
            largest: lap.largest.max(if lap.turnover > 0.0 { self.largest } else { 0.0 }),
        };
    }
}
