//! Which keys are too recent to evict.
//!
//! An application reads back what it has just written, so `adaptive` spares the keys that an exact
//! LRU cache of a share of the budget would hold. That needs no list, only a cutoff: a place in the
//! order of uses after which that many bytes lie. Uses move keys forward and never back, so a
//! cutoff that was right once is safe for good.
//!
//! The rule: the cutoff advances only as far as new keys, or a round of samples, prove. Doubt
//! spares more.

use std::collections::VecDeque;

use super::host::Host;
use crate::error::{Error, require};
use crate::policy::Recency;

/// A key counts as at most this share of the limit, so that a few large ones cannot fill the share.
const MAX_CHARGE: f64 = 0.005;
/// Keys above that size are spared only until this share of the limit has been written in them.
const LARGE_SHARE: f64 = 0.5;
/// Keys that no clock tells apart are spared together, unless they hold this share of the limit.
const MAX_TIED_SHARE: f64 = 0.4;
/// The standard deviations by which the sampled bytes must exceed the share.
const DEVIATIONS: f64 = 4.0;
/// A pass can meet a key twice, so it leaves this much of the variance of a sample.
const PASS_VARIANCE: f64 = 0.05;
/// A round is reviewed at this many samples. It ends if its margin is under this part of the share.
const ROUND_LEN: usize = 224;
const GOOD_MARGIN: f64 = 0.5;
/// New keys move the cutoff in steps of one part in this many of the share.
const CREATED_RUNS: f64 = 64.0;
/// They must exceed the share a little, since a key can shrink unnoticed.
const CREATED_MARGIN: f64 = 1.05;
/// Where draws can repeat, a round ends at the latest after this many for each key.
const MAX_DRAWS_PER_KEY: f64 = 4.0;

/// The most recently used percentage of a budget that the adaptive policy spares.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeepRecent(u32);

impl KeepRecent {
    pub const DEFAULT: Self = Self(10);
    pub const MAX_PERCENT: u32 = 50;

    pub fn new(percent: u32) -> Result<Self, Error> {
        require(percent <= Self::MAX_PERCENT, "keep-recent", "a percentage from 0 to 50")?;
        Ok(Self(percent))
    }

    pub const fn percent(self) -> u32 {
        self.0
    }
}

impl Default for KeepRecent {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// How samples relate to the keys that they come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sampling {
    /// Fair, and a key can come up twice.
    Draws,
    /// Fair, and each key comes up once in a pass.
    Passes,
    /// Each key comes up once in a pass, but a stretch of one says nothing of the rest.
    UnevenPasses,
}

impl Sampling {
    pub fn of_passes(host: &impl Host) -> Self {
        if host.scan_is_uniform() { Self::Passes } else { Self::UnevenPasses }
    }
}

#[derive(Debug, Clone, Copy)]
struct Seen {
    recency: Recency,
    charge: f32,
    /// It stands for several small keys.
    merged: bool,
}

/// The samples since the cutoff was last settled, of the keys at or after it.
#[derive(Debug, Clone, Default)]
struct Round {
    seen: Vec<Seen>,
    /// Of all keys, in the scope or not.
    visited: u64,
    /// Keys smaller than this are merged into samples of this size, to bound a long round.
    least_charge: f32,
    unmerged_charge: f32,
    largest_charge: f32,
    /// Keys that have gone since it began, and that its samples may stand for.
    removed: u64,
}

impl Round {
    #[inline]
    fn add(&mut self, seen: Seen) {
        self.largest_charge = self.largest_charge.max(seen.charge);
        if seen.charge >= self.least_charge {
            return self.seen.push(seen);
        }
        self.unmerged_charge += seen.charge;
        if self.unmerged_charge >= self.least_charge {
            self.unmerged_charge -= self.least_charge;
            self.seen.push(Seen { charge: self.least_charge, merged: true, ..seen });
        }
    }

    fn compact(&mut self) {
        let total: f32 = self.seen.iter().map(|seen| seen.charge).sum();
        self.least_charge = total / (ROUND_LEN / 2) as f32;
        std::mem::take(&mut self.seen).into_iter().for_each(|seen| self.add(seen));
    }

    fn restart(&mut self) {
        self.seen.clear();
        *self = Self { seen: std::mem::take(&mut self.seen), ..Self::default() };
    }
}

/// The keys created since the cutoff, in runs of about equal bytes. Unlike samples, they are known
/// as they come, so they keep the cutoff moving under a flood.
#[derive(Debug, Clone, Default)]
struct Created {
    /// Oldest first.
    runs: VecDeque<Run>,
    charge: f64,
}

#[derive(Debug, Clone, Copy)]
struct Run {
    first_place: f64,
    charge: f64,
    largest: f64,
}

impl Created {
    /// Returns a place since which keys of `wanted` bytes have been created.
    #[inline]
    fn add(&mut self, place: f64, charge: f64, wanted: f64) -> Option<f64> {
        self.charge += charge;
        match self.runs.back_mut() {
            Some(run) if run.charge < wanted / CREATED_RUNS => {
                run.first_place = run.first_place.min(place);
                (run.charge, run.largest) = (run.charge + charge, run.largest.max(charge));
            }
            _ => self.runs.push_back(Run { first_place: place, charge, largest: charge }),
        }
        let mut proven = None;
        while self.charge >= wanted
            && let Some(run) = self.runs.pop_front()
        {
            (proven, self.charge) = (Some(run.first_place), self.charge - run.charge);
        }
        proven
    }

    /// It comes off the newest runs, since those are in every sum that is still to be taken.
    fn remove(&mut self, keys: u64) {
        let mut charge = keys as f64 * self.runs.iter().map(|run| run.largest).fold(0.0, f64::max);
        while let Some(run) = self.runs.back_mut().filter(|_| charge > 0.0) {
            let taken = run.charge.min(charge);
            (run.charge, self.charge, charge) =
                (run.charge - taken, self.charge - taken, charge - taken);
            if run.charge <= 0.0 {
                self.runs.pop_back();
            }
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Gone {
    Key {
        id: u64,
    },
    /// This many, whose names are not known.
    Unknown(u64),
}

#[derive(Debug, Clone)]
struct LargeWrite {
    id: u64,
    place: f64,
    bytes: f64,
}

#[derive(Debug, Clone)]
pub(super) struct Recent {
    share: f64,
    limit: f64,
    cutoff: f64,
    round: Round,
    created: Created,
    /// Oldest first, and the cutoff that they give for large keys.
    large: VecDeque<LargeWrite>,
    large_cutoff: f64,
    /// From the last review: the places below which one, two and three quarters of the spared lie.
    quartiles: [f64; 3],
}

impl Recent {
    pub fn new(keep: KeepRecent) -> Self {
        Self {
            share: f64::from(keep.0) / 100.0,
            limit: 0.0,
            cutoff: f64::NEG_INFINITY,
            round: Round::default(),
            created: Created::default(),
            large: VecDeque::new(),
            large_cutoff: f64::NEG_INFINITY,
            quartiles: [f64::NEG_INFINITY; 3],
        }
    }

    /// For when the keys, or the clock behind their places, have been replaced.
    pub fn forget(&mut self) {
        *self = Self { share: self.share, limit: self.limit, ..Self::new(KeepRecent::DEFAULT) };
    }

    pub fn set_limit(&mut self, limit: f64) {
        self.limit = limit;
    }

    pub fn large_bytes(&self) -> f64 {
        self.limit * MAX_CHARGE
    }

    fn is_large(&self, bytes: u64) -> bool {
        bytes as f64 > self.large_bytes()
    }

    #[inline]
    pub fn spares(&self, recency: Recency, bytes: u64) -> bool {
        self.counts(recency) && (recency.latest >= self.large_cutoff || !self.is_large(bytes))
    }

    /// A place below which about `share` of the spared keys lie.
    pub fn quantile(&self, share: f64) -> f64 {
        match (share * 4.0).ceil() as usize {
            0 => f64::NEG_INFINITY,
            quarters => self.quartiles.get(quarters - 1).copied().unwrap_or(f64::INFINITY),
        }
    }

    #[inline]
    pub fn note_created(&mut self, recency: Recency, bytes: u64) {
        let charge = (bytes as f64).min(self.large_bytes());
        let wanted = self.share * self.limit * CREATED_MARGIN;
        if let Some(place) = self.created.add(recency.earliest, charge, wanted) {
            self.cutoff = self.cutoff.max(place);
        }
    }

    /// Keys of unknown size, which may have been recent, have gone.
    pub fn note_removed(&mut self, gone: Gone) {
        match gone {
            Gone::Unknown(0) => {}
            Gone::Unknown(keys) => {
                self.created.remove(keys);
                self.round.removed = self.round.removed.saturating_add(keys);
                for _ in 0..keys.min(self.large.len() as u64) {
                    let sizes = self.large.iter().map(|write| write.bytes).enumerate();
                    sizes.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(at, _)| self.large.remove(at));
                }
            }
            Gone::Key { id } => {
                self.created.remove(1);
                self.round.removed = self.round.removed.saturating_add(1);
                self.large.retain(|write| write.id != id);
            }
        }
    }

    /// Whether the cutoff may rest on a key, be it spared or not.
    #[inline]
    pub fn counts(&self, recency: Recency) -> bool {
        recency.latest >= self.cutoff
    }

    pub fn note_written(&mut self, id: u64, recency: Recency, bytes: u64) {
        if !self.is_large(bytes) || bytes as f64 > self.limit {
            return;
        }
        self.large.retain(|write| write.id != id);
        self.large.push_back(LargeWrite { id, place: recency.earliest, bytes: bytes as f64 });
        let mut held = 0.0;
        let fills_the_share = self.large.iter().rposition(|write| {
            held += write.bytes;
            held >= self.limit * LARGE_SHARE
        });
        if let Some(at) = fills_the_share {
            self.large_cutoff = self.large_cutoff.max(self.large[at].place);
            self.large.drain(..=at);
        }
    }

    /// Takes in a sampled key that could be evicted but for its recency.
    #[inline]
    pub fn observe(&mut self, recency: Recency, bytes: u64) {
        if self.counts(recency) {
            let charge = (bytes as f64).min(self.large_bytes()) as f32;
            self.round.add(Seen { recency, charge, merged: false });
        }
    }

    /// Call it after each batch of samples, which took `visited` of the `population`.
    #[inline]
    pub fn end_batch(&mut self, visited: u64, population: u64, sampling: Sampling) {
        self.round.visited += visited;
        let coverage = self.round.visited.max(1) as f64 / population.max(1) as f64;
        let complete =
            coverage >= if sampling == Sampling::Draws { MAX_DRAWS_PER_KEY } else { 1.0 };
        if !complete && self.round.seen.len() < ROUND_LEN {
            return;
        }
        // A first cutoff cannot wait for a whole pass.
        let extrapolates = sampling != Sampling::UnevenPasses || self.cutoff == f64::NEG_INFINITY;
        let scale = if extrapolates || complete { 1.0 / coverage } else { 1.0 };
        let unseen = if sampling == Sampling::Draws { 1.0 } else { 1.0 - 1.0 / scale };
        if self.review(scale, unseen.max(PASS_VARIANCE)) || complete {
            self.round.restart();
        } else {
            self.round.compact();
        }
    }

    /// Advances the cutoff as far as the round proves. Returns whether the round should end.
    fn review(&mut self, scale: f64, unseen: f64) -> bool {
        let (seen, wanted) = (&mut self.round.seen, self.share * self.limit);
        let lost = self.round.removed as f64 * f64::from(self.round.largest_charge);
        seen.sort_unstable_by(|a, b| b.recency.earliest.total_cmp(&a.recency.earliest));
        if !seen.is_empty() {
            self.quartiles = [3, 2, 1].map(|part| seen[seen.len() * part / 4].recency.earliest);
        }
        let (mut bytes, mut variance) = (0.0, 0.0);
        for tied in seen.chunk_by(|a, b| a.recency == b.recency) {
            let bytes_after = bytes;
            for sample in tied {
                // Counted in full, one lucky sample would add more to the margin than to the sum.
                let weight = (f64::from(sample.charge) * scale).min(wanted / 20.0);
                bytes += weight;
                variance += weight * weight * if sample.merged { 1.0 } else { unseen };
            }
            let margin = DEVIATIONS * variance.sqrt();
            if bytes - margin - lost >= wanted {
                let Recency { earliest, latest } = tied[0].recency;
                let too_many = bytes - bytes_after - margin >= self.limit * MAX_TIED_SHARE;
                self.cutoff = self.cutoff.max(if too_many { latest.next_up() } else { earliest });
                return margin <= wanted * GOOD_MARGIN || too_many;
            }
        }
        lost > wanted
    }

    pub fn memory_bytes(&self) -> usize {
        self.round.seen.capacity() * size_of::<Seen>()
            + self.created.runs.capacity() * size_of::<Run>()
            + self.large.capacity() * size_of::<LargeWrite>()
    }
}
