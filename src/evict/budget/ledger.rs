//! The size of one budget's scope.
//!
//! The host reports which keys come, change and go, but only a key that is still there can be
//! measured. So the figure drifts, and only a pass over all the keys can correct it.
//!
//! The rule: a budget evicts by a figure that was measured, or by an estimate of a scope that its
//! last count found full. Any other figure is counted first. Each count pulls the figure back to
//! within that count's own error, and one that was not measured to no more than the count.

use crate::scope::{Key, OwnedKey};

/// A scope counted at this share of its level is full.
const FULL_SHARE: f64 = 0.95;
/// A key this large a share of the level is an outlier: one deletion can void an estimate.
const OUTLIER_SHARE: f64 = 0.05;
/// More than fit in a scope.
const MAX_OUTLIERS: usize = 32;
/// Keys can grow without a word, so a scope is counted again once the host's memory has moved by this
/// share of its level. The count waits this long, so that one serves for a whole burst.
const RECOUNT_SHARE: f64 = 0.01;
const RECOUNT_DELAY_MS: f64 = 1200.0;
/// A pass's progress is only roughly known, so its count can be off by this share of the turnover.
/// A measured figure yields to it less readily.
const TURNOVER_BIAS: f64 = 0.15;
const MEASURED_TURNOVER_BIAS: f64 = 0.3;

/// Where a key lies, seen from the scan's cursor.
#[derive(Debug, Clone, Copy)]
pub(super) enum Place {
    Behind,
    LikelyAhead,
    /// Behind with a chance of `progress` over what that comes to at the end of the pass.
    Unknown {
        progress: f64,
    },
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Basis {
    /// Every change that it has heard of was measured. Before the first count the figure holds
    /// only the keys written since, so it is too low, which is safe.
    #[default]
    Measured,
    /// Some changes were of unknown size, but the scope is full and has no outliers.
    Estimated,
    /// Not good enough to evict by.
    Doubtful,
}

/// What has happened since a count began, that the count may have missed.
#[derive(Debug, Clone, Copy, Default)]
struct Drift {
    has_unmeasured_changes: bool,
    /// The most that those changes can have added.
    unmeasured_growth: f64,
    host_movement: f64,
    recount_at_ms: Option<f64>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Ledger {
    pub bytes: f64,
    pub keys: f64,
    /// What a key costs beyond its size, on average.
    mean_overhead: f64,
    /// The most that the scope held when the ledger began, if that is known. The first count may
    /// confirm it.
    pub unconfirmed_bytes: f64,
    basis: Basis,
    /// The figure after the last count. `None` since the keyspace was last replaced.
    last_count: Option<f64>,
    drift: Drift,
    largest: f64,
    /// The latest that were written, since the mean is no estimate of what their going frees.
    outliers: Vec<(OwnedKey, f64)>,
    /// `None` while the current pass began without this ledger.
    count: Option<Count>,
}

#[derive(Debug, Clone, Default)]
struct Count {
    begun_ms: f64,
    bytes: f64,
    keys: f64,
    /// The sum over the keys that the scan met, and their number.
    overhead: (f64, f64),
    largest: f64,
    /// Of the keys that came or went without our knowing whether the scan had passed them.
    bytes_by_progress: f64,
    keys_by_progress: f64,
    variance: f64,
    turnover: f64,
    drift: Drift,
}

impl Ledger {
    /// For a scope that the host measures itself.
    pub fn set_measured(&mut self, bytes: f64) {
        (self.bytes, self.last_count) = (bytes, Some(bytes));
    }

    pub fn mean_bytes(&self) -> f64 {
        self.bytes / self.keys.max(1.0)
    }

    /// With the keys' overhead.
    pub fn charged_bytes(&self) -> f64 {
        self.bytes + self.keys * self.mean_overhead
    }

    /// Call it after a key has been added.
    pub fn note_overhead(&mut self, overhead: u64) {
        self.mean_overhead += (overhead as f64 - self.mean_overhead) / self.keys.max(1.0);
    }

    pub fn is_counted(&self) -> bool {
        self.last_count.is_some()
    }

    pub fn is_reliable(&self) -> bool {
        self.basis != Basis::Doubtful
    }

    pub fn unmeasured_growth(&self) -> f64 {
        self.drift.unmeasured_growth
    }

    pub fn wants_count(&self, now_ms: f64) -> bool {
        !self.is_counted()
            || self.basis != Basis::Measured
            || self.drift.recount_at_ms.is_some_and(|ms| now_ms >= ms)
    }

    /// No count is due or scheduled.
    pub fn is_up_to_date(&self) -> bool {
        !self.wants_count(f64::MAX)
    }

    pub fn begin_count(&mut self, now_ms: f64) {
        self.count = Some(Count { begun_ms: now_ms, ..Count::default() });
    }

    #[inline]
    pub fn count(&mut self, bytes: u64, overhead: u64) {
        if let Some(count) = &mut self.count {
            count.overhead = (count.overhead.0 + overhead as f64, count.overhead.1 + 1.0);
            count.bytes += bytes as f64;
            count.keys += 1.0;
            count.largest = count.largest.max(bytes as f64);
        }
    }

    /// A key came (`sign` 1) or went (-1).
    #[inline]
    pub fn adjust(&mut self, sign: f64, bytes: f64, place: Place) {
        self.bytes = (self.bytes + sign * bytes).max(0.0);
        self.keys = (self.keys + sign).max(0.0);
        self.largest = self.largest.max(bytes);
        let Some(count) = &mut self.count else { return };
        match place {
            Place::Behind => {
                (count.bytes, count.keys) = (count.bytes + sign * bytes, count.keys + sign);
            }
            // Any one of these may have been behind after all, so the error covers the largest.
            Place::LikelyAhead => {
                count.variance += bytes * bytes / 9.0;
                count.turnover += bytes;
            }
            Place::Unknown { progress } => {
                count.bytes_by_progress += sign * bytes * progress;
                count.keys_by_progress += sign * progress;
                count.variance += bytes * bytes / 4.0;
                count.turnover += bytes;
            }
        }
    }

    pub fn note_created(&mut self, key: Key<'_>, bytes: f64, place: Place, level: f64) {
        self.adjust(1.0, bytes, place);
        self.take_outlier(key);
        if bytes >= level * OUTLIER_SHARE {
            self.outliers.drain(..usize::from(self.outliers.len() == MAX_OUTLIERS));
            self.outliers.push((key.into(), bytes));
        }
    }

    /// A key has gone, and can no longer be measured.
    pub fn note_removed(&mut self, key: Key<'_>, place: Place, level: f64) {
        let mean = self.mean_bytes();
        let bytes = self.take_outlier(key).unwrap_or(mean);
        self.doubt(mean, level);
        self.adjust(-1.0, bytes, place);
    }

    #[inline]
    fn take_outlier(&mut self, key: Key<'_>) -> Option<f64> {
        let at = self.outliers.iter().position(|(outlier, _)| outlier.as_key() == key)?;
        Some(self.outliers.remove(at).1)
    }

    fn drifts(&mut self) -> impl Iterator<Item = &mut Drift> {
        [&mut self.drift].into_iter().chain(self.count.as_mut().map(|count| &mut count.drift))
    }

    pub fn note_host_movement(&mut self, bytes: f64, level: f64, now_ms: f64) {
        for drift in self.drifts() {
            drift.host_movement += bytes;
            if drift.host_movement > level * RECOUNT_SHARE {
                drift.recount_at_ms.get_or_insert(now_ms + RECOUNT_DELAY_MS);
            }
        }
    }

    /// Something changed by an unknown amount, adding `at_most` bytes.
    pub fn doubt(&mut self, at_most: f64, level: f64) {
        for drift in self.drifts() {
            drift.has_unmeasured_changes = true;
            drift.unmeasured_growth += at_most;
        }
        // Outliers stop no eviction that is under way, or steady changes would hold it up for good.
        let steady = self.largest < level * OUTLIER_SHARE || self.bytes > level;
        let estimable = self.is_reliable() && self.was_full(level) && steady;
        self.basis = if estimable { Basis::Estimated } else { Basis::Doubtful };
    }

    /// For when keys may have gone unreported: a count under way may have met them, too.
    pub fn distrust(&mut self) {
        (self.basis, self.count) = (Basis::Doubtful, None);
    }

    fn was_full(&self, level: f64) -> bool {
        self.last_count.is_some_and(|bytes| bytes >= level * FULL_SHARE)
    }

    /// `uniform` says whether a key's place in the scan is independent of the other keys'.
    pub fn end_count(&mut self, level: f64, progress: f64, uniform: bool) {
        let Some(count) = self.count.take() else { return };
        let total =
            |seen: f64, by_progress: f64| (seen + by_progress / progress.max(1e-9)).max(0.0);
        let counted = total(count.bytes, count.bytes_by_progress);
        let measured = self.is_counted() && self.basis == Basis::Measured;
        let bias = match (uniform, measured) {
            (false, _) => 1.0,
            (true, false) => TURNOVER_BIAS,
            (true, true) => MEASURED_TURNOVER_BIAS,
        };
        let error = (3.0 * count.variance.sqrt() + count.turnover * bias).min(count.turnover);
        // An early count settles no recount: memory that was still being freed can hide growth.
        let owed_ms =
            self.drift.recount_at_ms.filter(|&ms| ms > count.begun_ms && self.is_counted());
        self.drift = Drift { recount_at_ms: owed_ms.or(count.drift.recount_at_ms), ..count.drift };
        self.drift.unmeasured_growth += if self.is_counted() { 0.0 } else { error };
        let most = if measured { counted + error } else { counted };
        let expected = self.bytes + std::mem::take(&mut self.unconfirmed_bytes);
        self.bytes = expected.clamp(counted - error, most);
        self.keys = total(count.keys, count.keys_by_progress) * self.bytes / counted.max(1.0);
        self.largest = count.largest.max(if count.turnover > 0.0 { self.largest } else { 0.0 });
        self.last_count = Some(self.bytes);
        if count.overhead.1 > 0.0 {
            self.mean_overhead = count.overhead.0 / count.overhead.1;
        }
        self.basis = match !count.drift.has_unmeasured_changes && (measured || error == 0.0) {
            true => Basis::Measured,
            false if self.was_full(level) => Basis::Estimated,
            false => Basis::Doubtful,
        };
    }
}
