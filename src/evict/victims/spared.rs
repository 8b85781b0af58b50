//! Which keys are too recent to evict.
//!
//! An application reads back what it has just written, so `adaptive` spares the keys that an exact
//! LRU cache of a share of the budget would hold. That needs no list, only a boundary: a place in the
//! order of uses with that many bytes after it. A use moves a key forward and never back, so a
//! boundary that was right once stays safe.
//!
//! The rule: the boundary advances only as far as a [`Tally`] of keys proves.

use std::collections::VecDeque;

use crate::policy::Recency;

/// A key counts as at most this share of the limit, so that a few large ones cannot fill the share.
const MAX_CHARGE: f64 = 0.005;
/// Keys above that size are spared only until this share of the limit has been written in them.
const LARGE_SHARE: f64 = 0.5;
/// Keys that no clock tells apart are spared together, unless they hold this share of the limit.
const MAX_TIED_SHARE: f64 = 0.4;
/// Sampled bytes must exceed the share by this many standard deviations. They are summed this many
/// at a time.
const DEVIATIONS: f64 = 4.0;
const SAMPLES_PER_TALLY: usize = 256;
/// New keys must exceed it by this factor, since a key can shrink unnoticed. They are tallied in
/// runs of one part in this many of the share.
const NEW_KEYS_MARGIN: f64 = 1.05;
const RUNS_PER_SHARE: f64 = 64.0;

/// Bytes of distinct keys, each entry's all used at or after its place. Oldest first.
#[derive(Debug, Clone, Default)]
struct Tally {
    entries: VecDeque<Entry>,
    bytes: f64,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    place: f64,
    bytes: f64,
    largest_key: f64,
    /// The key, where the entry is one key.
    id: u64,
}

impl Tally {
    fn push(&mut self, place: f64, bytes: f64, id: u64) {
        self.entries.push_back(Entry { place, bytes, largest_key: bytes, id });
        self.bytes += bytes;
    }

    /// The latest place with `wanted` bytes at or after it. Entries up to it are dropped.
    #[inline]
    fn prove(&mut self, wanted: f64) -> Option<f64> {
        let mut place = None;
        while self.bytes >= wanted
            && let Some(entry) = self.entries.pop_front()
        {
            (place, self.bytes) = (Some(entry.place), self.bytes - entry.bytes);
        }
        place
    }

    /// Unknown keys come off the newest entries, since those are in every sum still to be taken.
    fn remove(&mut self, keys: u64) {
        let largest = self.entries.iter().map(|entry| entry.largest_key).fold(0.0, f64::max);
        let mut bytes = keys as f64 * largest;
        while let Some(entry) = self.entries.back_mut().filter(|_| bytes > 0.0) {
            let taken = entry.bytes.min(bytes);
            (entry.bytes, self.bytes, bytes) =
                (entry.bytes - taken, self.bytes - taken, bytes - taken);
            if entry.bytes <= 0.0 {
                self.entries.pop_back();
            }
        }
    }

    fn remove_key(&mut self, id: u64) {
        let at = self.entries.iter().position(|entry| entry.id == id);
        self.bytes -= at.and_then(|at| self.entries.remove(at)).map_or(0.0, |entry| entry.bytes);
    }
}

#[derive(Debug, Clone)]
pub struct SparedShare {
    share: f64,
    pub limit: f64,
    boundary: f64,
    large_boundary: f64,
    new_keys: Tally,
    large_keys: Tally,
    /// The place and charge of sampled keys at or after the boundary.
    samples: Vec<(f64, f64)>,
    /// While those were taken: the keys that the scan visited, and recent keys that went.
    visited: u64,
    removed: u64,
}

impl SparedShare {
    pub fn new(percent: u32, limit: f64) -> Self {
        let (new_keys, large_keys, samples, visited, removed) = Default::default();
        let boundary = if percent > 0 { f64::NEG_INFINITY } else { f64::INFINITY };
        let (share, large_boundary) = (f64::from(percent) / 100.0, boundary);
        Self {
            share,
            limit,
            boundary,
            large_boundary,
            new_keys,
            large_keys,
            samples,
            visited,
            removed,
        }
    }

    /// `None` if nothing is spared.
    pub fn large_bytes(&self) -> Option<f64> {
        (self.share > 0.0).then_some(self.largest_charge())
    }

    #[inline]
    pub fn largest_charge(&self) -> f64 {
        self.limit * MAX_CHARGE
    }

    #[inline]
    fn charge(&self, bytes: u64) -> f64 {
        (bytes as f64).min(self.largest_charge())
    }

    /// Whether the key counts toward the spared bytes.
    #[inline]
    pub fn counts(&self, recency: Recency) -> bool {
        recency.latest >= self.boundary
    }

    /// Whether it does so wherever it lies between its bounds.
    #[inline]
    pub fn is_certain(&self, recency: Recency) -> bool {
        recency.earliest >= self.boundary
    }

    #[inline]
    pub fn spares(&self, recency: Recency, bytes: u64) -> bool {
        self.counts(recency)
            && (recency.latest >= self.large_boundary || self.charge(bytes) == bytes as f64)
    }

    #[inline]
    pub fn note_created(&mut self, place: impl FnOnce() -> f64, bytes: u64) {
        let (charge, wanted) = (self.charge(bytes), self.share * self.limit * NEW_KEYS_MARGIN);
        match self.new_keys.entries.back_mut() {
            Some(run) if run.bytes * RUNS_PER_SHARE < wanted => {
                (run.bytes, run.largest_key) = (run.bytes + charge, run.largest_key.max(charge));
                self.new_keys.bytes += charge;
            }
            _ => self.new_keys.push(place(), charge, 0),
        }
        if let Some(place) = self.new_keys.prove(wanted) {
            self.boundary = self.boundary.max(place);
        }
    }

    pub fn note_written(&mut self, id: u64, recency: Recency, bytes: u64) {
        if self.charge(bytes) < bytes as f64 && bytes as f64 <= self.limit {
            self.large_keys.remove_key(id);
            self.large_keys.push(recency.earliest, bytes as f64, id);
            let place = self.large_keys.prove(self.limit * LARGE_SHARE);
            self.large_boundary = self.large_boundary.max(place.unwrap_or(f64::NEG_INFINITY));
        }
    }

    /// Keys that may have counted toward the spared bytes have gone.
    pub fn note_removed(&mut self, keys: u64) {
        self.new_keys.remove(keys);
        self.removed = self.removed.saturating_add(keys);
        self.large_keys.remove(keys);
    }

    /// As `note_removed` for one key, last used no later than `latest`. One from before the tally of
    /// new keys comes off no entry. Otherwise, while spared keys go, the boundary could never advance.
    pub fn note_key_removed(&mut self, id: u64, latest: f64) {
        if self.new_keys.entries.front().is_some_and(|oldest| latest >= oldest.place) {
            self.new_keys.remove(1);
        }
        self.removed = self.removed.saturating_add(1);
        self.large_keys.remove_key(id);
    }

    /// Takes in a sampled key that could be evicted but for its recency.
    #[inline]
    pub fn observe(&mut self, recency: Recency, bytes: u64) {
        if self.counts(recency) {
            self.samples.push((recency.earliest, self.charge(bytes)));
        }
    }

    /// Call it after each batch of samples, which took `visited` of the `population`. If a stretch
    /// of the scan is no fair sample, only a first boundary is extrapolated from it.
    #[inline]
    pub fn end_batch(&mut self, visited: u64, population: u64, is_fair: bool) {
        self.visited += visited;
        if self.samples.len() >= SAMPLES_PER_TALLY || self.visited >= population {
            let scale = population as f64 / self.visited.max(1) as f64;
            let extrapolates = is_fair || self.boundary == f64::NEG_INFINITY;
            self.prove_by_samples(if extrapolates { scale } else { scale.min(1.0) });
            self.samples.clear();
            (self.visited, self.removed) = (0, 0);
        }
    }

    fn prove_by_samples(&mut self, scale: f64) {
        let largest = self.samples.iter().map(|sample| sample.1).fold(0.0, f64::max);
        let wanted = self.share * self.limit + self.removed as f64 * largest;
        // Counted in full, one lucky sample would add more to the margin than to the sum.
        let most = self.largest_charge();
        let weight = |sample: &(f64, f64)| (sample.1 * scale).min(most);
        if self.samples.iter().map(weight).sum::<f64>() < wanted {
            return;
        }
        self.samples.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let (mut bytes, mut variance) = (0.0, 0.0);
        for tied in self.samples.chunk_by(|a, b| a.0 == b.0) {
            let tied_bytes: f64 = tied.iter().map(weight).sum();
            bytes += tied_bytes;
            variance += tied.iter().map(|sample| weight(sample).powi(2)).sum::<f64>();
            let margin = DEVIATIONS * variance.sqrt();
            if bytes - margin >= wanted {
                let too_many = tied_bytes - margin >= self.limit * MAX_TIED_SHARE;
                self.boundary = self.boundary.max(tied[0].0 + f64::from(too_many));
                return;
            }
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.samples.capacity() * size_of::<(f64, f64)>()
            + (self.new_keys.entries.capacity() + self.large_keys.entries.capacity())
                * size_of::<Entry>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(place: u64) -> Recency {
        Recency { earliest: place as f64, latest: place as f64 }
    }

    /// Of 10,000 keys of 100 bytes, each used at its own number.
    fn spared_keys(spared: &SparedShare) -> usize {
        (0..10_000).filter(|&place| spared.spares(at(place), 100)).count()
    }

    #[test]
    fn new_keys_move_the_boundary_and_deletions_hold_it_back() {
        for deleted in [0, 500] {
            let mut spared = SparedShare::new(10, 1e6);
            (0..9400).for_each(|place| spared.note_created(|| place as f64, 100));
            spared.note_removed(deleted);
            (9400..10_000).for_each(|place| spared.note_created(|| place as f64, 100));
            assert!((1000..1120).contains(&(spared_keys(&spared) - deleted as usize)));
        }
    }

    #[test]
    fn new_keys_move_the_boundary_while_the_oldest_spared_keys_go() {
        let mut spared = SparedShare::new(10, 1e6);
        for place in 8000..10_000 {
            spared.note_created(|| place as f64, 100);
            spared.note_key_removed(0, (place - 8000) as f64);
        }
        assert!((1000..1120).contains(&spared_keys(&spared)));
    }

    #[test]
    fn samples_move_the_boundary_with_a_margin() {
        let mut spared = SparedShare::new(10, 1e6);
        for n in 0..5000 {
            spared.observe(at(n * 7919 % 10_000), 100);
            spared.end_batch(1, 10_000, true);
        }
        assert!((1000..1500).contains(&spared_keys(&spared)), "{}", spared_keys(&spared));
    }

    #[test]
    fn a_large_key_counts_once_however_often_it_is_written() {
        let mut spared = SparedShare::new(10, 1e6);
        (1..100).for_each(|place| spared.note_written(1, at(place), 100_000));
        assert!(spared.spares(at(0), 100_000));
        (2..7).for_each(|id| spared.note_written(id, at(100 + id), 100_000));
        assert!(!spared.spares(at(0), 100_000) && spared.spares(at(0), 100));
    }
}
