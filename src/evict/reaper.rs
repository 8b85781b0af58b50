//! The sampled pool of one budget.
//!
//! Samples earn credit and victims spend it, so the number of samples behind each victim holds
//! however the scan is shared or sliced. Waste goes first and needs no comparing; then keys go by
//! their policy's rank; recent keys go last, oldest first, and only once nothing else was found.

use rand::prelude::*;

use super::early_stop::EarlyStop;
use super::host::{Host, Sample, has_expired, hash_key};
use super::judge::{Candidate, Judge, Spared, Victim, confirm, execute, nominate};
use super::pool::Pool;
use super::recent::{Gone, KeepRecent, Recent, Sampling};
use super::stats::Stats;
use super::tuning::Tuning;
use super::young::{Young, YoungKey};
use crate::policy::{Assessment, Facts, History, Policy, Rank, Recency, Usage};
use crate::scope::Key;

const WASTE: Rank = Rank { tier: 0, value: f64::NEG_INFINITY };
/// The adaptive policy, which alone spares recent keys, ranks all others in tier 0.
pub(super) const RECENT_TIER: u8 = 1;
/// For this many samples after an expired key, a live one earns this part of its credit: where
/// there is one expired key there are more, and they are worth looking for.
const EXPIRY_HUNT: (u32, f64) = (128, 0.125);
/// Bounds the work for one victim.
const YOUNG_PER_VICTIM: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// Expired, or larger than the whole budget.
    Waste,
    Ordinary,
    Recent,
}

/// What a victim must wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Pace {
    /// Credit for a whole batch, and a pool that is half full.
    Gathering,
    /// Credit for itself, and a pool that is half full.
    InBatch,
    /// Nothing: more sampling would find nothing better.
    Draining,
}

pub(super) enum Reaped {
    Evicted(Victim),
    Expired { bytes: u64 },
}

/// Ranks a budget's keys: its judge, and the rules that only budgets have.
pub(super) struct Appraiser {
    pub judge: Judge,
    /// A key of more bytes can never fit.
    capacity: f64,
    recent: Option<Recent>,
}

impl Appraiser {
    pub fn is_recent(&self, usage: &Usage<'_>, bytes: u64) -> bool {
        self.recent.as_ref().is_some_and(|recent| recent.spares(usage.recency(), bytes))
    }

    #[inline]
    pub fn appraise(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<(Assessment, Standing, Option<Recency>), Spared> {
        if has_expired(&sample.facts, host) && !sample.facts.protected {
            return Ok((Assessment { rank: WASTE, mark: 0 }, Standing::Waste, None));
        }
        let usage = Usage::of(sample.hash, &sample.facts, history);
        let found = self.judge.assess(sample, host, &usage)?;
        let bytes = sample.facts.bytes.unwrap_or(0);
        if bytes as f64 > self.capacity {
            return Ok((Assessment { rank: WASTE, mark: 0 }, Standing::Waste, None));
        }
        let Some(recent) = &self.recent else { return Ok((found, Standing::Ordinary, None)) };
        let recency = usage.recency();
        if !recent.spares(recency, bytes) {
            return Ok((found, Standing::Ordinary, Some(recency)));
        }
        let rank = Rank { tier: RECENT_TIER, value: recency.earliest };
        Ok((Assessment { rank, ..found }, Standing::Recent, Some(recency)))
    }
}

pub(super) struct Reaper {
    pub appraiser: Appraiser,
    pub stats: Stats,
    pub pool: Pool<Candidate>,
    pub young: Young,
    tuning: Tuning,
    /// The share of the samples to evict; never below one in `tuning.samples`.
    pub urgency: f64,
    /// CPU is short: an adaptive victim need only be nearly as good as the best.
    pub short_of_cpu: bool,
    credit: f64,
    pace: Pace,
    /// Recent keys up to this place may go.
    released: f64,
    expiry_hunt: u32,
    early_stop: EarlyStop,
    mean_bytes: f64,
    rng: SmallRng,
}

impl Reaper {
    pub fn new(judge: Judge, tuning: Tuning, seed: u64) -> Self {
        Self {
            appraiser: Appraiser { judge, capacity: f64::INFINITY, recent: None },
            stats: Stats::default(),
            pool: Pool::clamped(tuning.pool_size as usize),
            young: Young::default(),
            tuning,
            urgency: 0.0,
            short_of_cpu: false,
            credit: 0.0,
            pace: Pace::Gathering,
            released: f64::NEG_INFINITY,
            expiry_hunt: 0,
            early_stop: EarlyStop::default(),
            mean_bytes: 0.0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// Starts afresh under these settings.
    pub fn retune(&mut self, tuning: Tuning, keep: KeepRecent) {
        let spares = self.policy() == Policy::Adaptive && keep.percent() > 0;
        self.appraiser.recent = spares.then(|| Recent::new(keep));
        (self.tuning, self.pool) = (tuning, Pool::clamped(tuning.pool_size as usize));
        self.forget_candidates();
    }

    /// `limit` sizes the recent share. A key larger than `capacity` is waste.
    pub fn set_limit(&mut self, limit: f64, capacity: f64) {
        self.appraiser.capacity = capacity;
        self.appraiser.recent.iter_mut().for_each(|recent| recent.set_limit(limit));
    }

    pub fn tuning(&self) -> Tuning {
        self.tuning
    }

    /// A write of up to this size needs no attention.
    pub fn large_bytes(&self) -> u64 {
        self.appraiser.recent.as_ref().map_or(self.appraiser.capacity, Recent::large_bytes) as u64
    }

    fn policy(&self) -> Policy {
        self.appraiser.judge.ranker.policy()
    }

    /// The most that it takes for an empty pool to yield its first victim.
    pub fn samples_to_start(&self) -> u64 {
        let Tuning { samples, pool_size, batch, size_weighted } = self.tuning;
        u64::from(samples * batch.min(pool_size) + pool_size * if size_weighted { 4 } else { 1 })
    }

    pub fn forget_candidates(&mut self) {
        self.pool.clear();
        self.young.clear();
        self.appraiser.recent.iter_mut().for_each(Recent::forget);
        (self.credit, self.pace, self.released) = (0.0, Pace::Gathering, f64::NEG_INFINITY);
    }

    #[inline]
    pub fn offer_scanned(
        &mut self,
        sample: &mut Sample<'_>,
        pass: u32,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<Standing, Spared> {
        self.stats.sampled_keys += 1;
        let (found, standing, recency) = self.appraiser.appraise(sample, host, history)?;
        let bytes = sample.facts.bytes.unwrap_or(0);
        self.appraiser.judge.ranker.observe(sample.hash, bytes, history);
        if let Some((recent, recency)) = self.appraiser.recent.as_mut().zip(recency) {
            recent.observe(recency, bytes);
        }
        if standing == Standing::Ordinary {
            self.withhold_recent();
        }
        let earned = match standing {
            Standing::Waste => {
                self.expiry_hunt = EXPIRY_HUNT.0;
                nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), pass);
                return Ok(standing);
            }
            Standing::Recent if found.rank.value > self.released => 0.0,
            Standing::Ordinary if self.suffices(found.rank, bytes, history) => 1.0,
            _ if self.expiry_hunt > 0 => self.usual_credit() * EXPIRY_HUNT.1,
            _ => self.usual_credit(),
        };
        self.expiry_hunt = self.expiry_hunt.saturating_sub(1);
        self.credit = (self.credit + earned).min(self.pool.capacity() as f64);
        if !self.tuning.size_weighted || self.wins_size_lottery(sample.bytes(host) as f64) {
            nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), pass);
        }
        Ok(standing)
    }

    /// Call it after offering a batch, which took `visited` keys of the `population`.
    #[inline]
    pub fn end_batch(&mut self, visited: u64, population: u64, sampling: Sampling) {
        if let Some(recent) = &mut self.appraiser.recent {
            recent.end_batch(visited, population, sampling);
        }
    }

    fn usual_credit(&self) -> f64 {
        self.urgency.max(1.0 / f64::from(self.tuning.samples))
    }

    /// Whether a sample pays for an eviction by itself.
    #[inline]
    fn suffices(&mut self, rank: Rank, bytes: u64, history: Option<&History>) -> bool {
        match (self.policy(), history) {
            _ if self.expiry_hunt > 0 => false,
            (Policy::Random | Policy::First, _) => true,
            (Policy::Adaptive, Some(history)) if self.short_of_cpu => {
                self.early_stop.tolerates(rank.value, bytes as f64, self.tuning.samples, history)
            }
            _ => false,
        }
    }

    /// Certain from four times the mean size.
    fn wins_size_lottery(&mut self, bytes: f64) -> bool {
        self.mean_bytes += (bytes - self.mean_bytes) / self.stats.sampled_keys.min(256) as f64;
        self.rng.random::<f64>() * 4.0 * self.mean_bytes <= bytes
    }

    /// Remembers a new key of about `bytes`, to rank it as soon as it is no longer recent.
    #[inline]
    pub fn note_created(&mut self, key: Key<'_>, bytes: u64, history: Option<&History>) {
        if self.policy() == Policy::Adaptive && history.is_some() {
            let usage = Usage::of(hash_key(history, key), &Facts::default(), history);
            self.young.push(YoungKey { key, bytes, mark: usage.mark() });
            if let Some(recent) = self.appraiser.recent.as_mut().filter(|_| usage.is_recorded()) {
                recent.note_created(usage.recency(), bytes);
            }
        }
    }

    /// Keys that may have been recent have gone.
    pub fn note_removed(&mut self, gone: Gone) {
        self.appraiser.recent.iter_mut().for_each(|recent| recent.note_removed(gone));
    }

    /// As `note_removed`, unless the history shows that the key was old.
    pub fn note_key_removed(&mut self, key: Key<'_>, history: Option<&History>) {
        let Some(recent) = &mut self.appraiser.recent else { return };
        let sample = Sample { key, hash: hash_key(history, key), facts: Facts::default() };
        if history.is_none()
            || recent.counts(Usage::of(sample.hash, &sample.facts, history).recency())
        {
            recent.note_removed(Gone::Key { id: sample.id() });
        }
    }

    /// Offers young keys that have come of age, until one of them is the next victim.
    fn offer_young(&mut self, host: &mut impl Host, history: Option<&History>) {
        for _ in 0..YOUNG_PER_VICTIM {
            let Some(YoungKey { key, bytes, mark }) = self.young.oldest() else { return };
            let facts = Facts { bytes: Some(bytes), ..Facts::default() };
            let sample = Sample { key, hash: hash_key(history, key), facts };
            let usage = Usage::of(sample.hash, &facts, history);
            let mut leads = false;
            if usage.mark() == mark {
                if self.appraiser.is_recent(&usage, bytes) {
                    return;
                }
                let ranker = &self.appraiser.judge.ranker;
                if let Some(found) =
                    ranker.assess_usage(sample.hash, &facts, bytes, &usage, host.now_ms())
                {
                    leads = self
                        .pool
                        .iter()
                        .next()
                        .is_none_or(|(next, _)| found.rank.order(&next).is_lt());
                    nominate(&mut self.pool, &sample, (found.rank, None), 0);
                }
            }
            self.young.pop();
            if leads {
                return;
            }
        }
    }

    /// Takes in a key that has just been written. It becomes a candidate if it is waste, or if
    /// candidates are `scarce`.
    pub fn offer_written(
        &mut self,
        sample: &mut Sample<'_>,
        scarce: bool,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<(), Spared> {
        let bytes = sample.bytes(host);
        if !scarce && bytes <= self.large_bytes() {
            return Ok(());
        }
        let (found, standing, recency) = self.appraiser.appraise(sample, host, history)?;
        if let Some((recent, recency)) = self.appraiser.recent.as_mut().zip(recency) {
            recent.note_written(sample.id(), recency, bytes);
        }
        if scarce || standing == Standing::Waste {
            nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), 0);
        }
        Ok(())
    }

    /// For when a search has found only recent keys: lets those in the pool go, which are the
    /// oldest, and beyond them about `share` of all.
    pub fn release_recent(&mut self, share: f64) {
        if let Some(recent) = &self.appraiser.recent {
            let newest = self.pool.iter().last().filter(|(rank, _)| rank.tier == RECENT_TIER);
            self.released =
                recent.quantile(share).max(newest.map_or(f64::MIN, |(rank, _)| rank.value));
        }
    }

    /// Takes back a release of every recent key, now that there may be others to choose from.
    #[inline]
    pub fn withhold_recent(&mut self) {
        if self.released == f64::INFINITY {
            self.released = f64::NEG_INFINITY;
        }
    }

    /// For when more sampling will find nothing better: lets a share of the pool go as it is.
    pub fn drain(&mut self, share: f64) {
        self.credit = self.credit.max((self.pool.len() as f64 * share).ceil());
        if self.credit >= 1.0 {
            self.pace = Pace::Draining;
        }
    }

    /// Whether `reap` has a candidate that has been compared with enough others.
    #[inline]
    pub fn is_ready(&self) -> bool {
        let Some((next, _)) = self.pool.iter().next() else { return false };
        if self.appraiser.recent.is_some() && next.tier == RECENT_TIER && next.value > self.released
        {
            return false;
        }
        let half = self.pool.capacity() / 2;
        let batch = f64::from(self.tuning.batch).min(half as f64).max(1.0);
        next == WASTE
            || match self.pace {
                Pace::Gathering => self.credit >= batch && self.pool.len() > half,
                Pace::InBatch => self.pool.len() > half,
                Pace::Draining => true,
            }
    }

    /// Takes the worst candidate out of the pool. `None` if it should no longer go.
    pub fn next_victim(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<Candidate> {
        self.offer_young(host, history);
        let (rank, candidate) = self.pool.pop()?;
        if self.pool.is_empty() {
            self.pace = Pace::Gathering;
        }
        if has_expired(&candidate.facts, host) {
            return Some(candidate);
        }
        confirm((rank, candidate), &mut self.pool, host, history, |sample, host| {
            if rank == WASTE {
                sample.bytes(host);
            }
            let (found, standing, _) = self.appraiser.appraise(sample, host, history).ok()?;
            // One that has become recent waits for the scan to place it among the others.
            (standing != Standing::Recent || found.rank.order(&rank).is_le()).then_some(found)
        })
    }

    /// Deletes what `next_victim` gave.
    pub fn evict(
        &mut self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&mut History>,
    ) -> Option<Reaped> {
        self.note_key_removed(sample.key, history.as_deref());
        let reaped = if has_expired(&sample.facts, host) {
            Reaped::Expired { bytes: host.reclaim(sample.key, &sample.facts)? }
        } else {
            let victim = execute(sample, host, history)?;
            self.stats.note_victim(victim.bytes, victim.idle_ms);
            Reaped::Evicted(victim)
        };
        self.credit = (self.credit - 1.0).max(0.0);
        self.pace = match self.pace {
            _ if self.credit < 1.0 => Pace::Gathering,
            Pace::Gathering => Pace::InBatch,
            pace => pace,
        };
        Some(reaped)
    }

    pub fn memory_bytes(&self) -> usize {
        self.pool.memory_bytes()
            + self.young.memory_bytes()
            + self.stats.victim_ages.memory_bytes()
            + self.appraiser.recent.as_ref().map_or(0, Recent::memory_bytes)
    }
}
