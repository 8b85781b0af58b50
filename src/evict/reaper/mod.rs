//! Where one budget's victims come from: its queue of young keys, or else its pool of samples.
//!
//! A young key that is under the bar goes with no search. For the rest, samples earn credit and
//! victims spend it, so the number of samples behind each holds however the scan is shared or
//! sliced. Recent keys go only once nothing else was found.

mod hunt;
mod unsearched;

use rand::prelude::*;

use super::appraiser::{Appraiser, RECENT_TIER, Standing, WASTE};
use super::bar::Bar;
use super::host::{Host, Sample, has_expired, hash_key};
use super::judge::{Candidate, Judge, Spared, Trail, Victim, confirm, execute, nominate};
use super::pool::Pool;
use super::recent::{Gone, KeepRecent, Recent, Sampling};
use super::stats::Stats;
use super::tuning::Tuning;
use super::young::Young;
use crate::policy::{Facts, History, Objective, Policy, Rank, Usage};
use crate::scope::Key;
use hunt::Hunt;
use unsearched::{Debt, Ripe};

/// While expired keys are hunted, a live one earns this part of its credit.
const LIVE_CREDIT: f64 = 0.125;
/// As under the server's LFU, keys that are equally useless go in the order of their minutes.
const STALE_MS: u64 = 60_000;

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

/// A candidate whose facts are current, and that should go.
pub(super) struct Condemned {
    pub candidate: Candidate,
    trail: Trail,
    /// The cutoff of the recent share may rest on it.
    counted: bool,
    /// It came from the pool, and is paid for with credit.
    searched: bool,
}

pub(super) enum Reaped {
    Evicted(Victim),
    Expired { bytes: u64 },
}

#[derive(Clone)]
pub(super) struct Reaper {
    pub appraiser: Appraiser,
    pub stats: Stats,
    pub pool: Pool<Candidate>,
    pub young: Young,
    tuning: Tuning,
    /// The share of the samples to evict; never below one in `tuning.samples`.
    pub urgency: f64,
    credit: f64,
    pace: Pace,
    /// Recent keys up to this place may go.
    released: f64,
    hunt: Hunt,
    bar: Bar,
    /// The next victim, if there is one.
    ripe: Option<Ripe>,
    last_ripe_rank: f64,
    debt: Debt,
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
            credit: 0.0,
            pace: Pace::Gathering,
            released: f64::NEG_INFINITY,
            hunt: Hunt::None,
            bar: Bar::default(),
            ripe: None,
            last_ripe_rank: f64::NEG_INFINITY,
            debt: Debt::default(),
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

    pub fn set_objective(&mut self, objective: Objective) {
        let ranker = &mut self.appraiser.judge.ranker;
        let before = ranker.objective();
        ranker.set_objective(objective);
        if ranker.objective() != before {
            self.forget_candidates();
        }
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
        (self.bar, self.ripe) = Default::default();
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
        self.debt.note_sample(host.now_ms());
        let usage = Usage::of(sample.hash, &sample.facts, history);
        let (found, standing, recency) = self.appraiser.appraise(sample, host, &usage)?;
        let bytes = sample.facts.bytes.unwrap_or(0);
        self.appraiser.judge.ranker.observe(sample.hash, bytes, history);
        if let Some((recent, recency)) = self.appraiser.recent.as_mut().zip(recency) {
            recent.observe(recency, bytes);
        }
        if standing == Standing::Ordinary {
            self.withhold_recent();
        }
        if let Some(history) = history.filter(|_| self.policy() == Policy::Adaptive) {
            let rank =
                if standing == Standing::Ordinary { found.rank.value } else { f64::INFINITY };
            self.bar.observe(rank, (bytes as f64, sample.cost), self.tuning.samples, history);
        }
        let earned = match standing {
            Standing::Waste => {
                self.hunt = Hunt::WASTE;
                nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), pass);
                return Ok(standing);
            }
            Standing::Recent if found.rank.value > self.released => 0.0,
            _ if matches!(self.hunt, Hunt::Waste(_)) => self.usual_credit() * LIVE_CREDIT,
            Standing::Ordinary if self.is_stale(found.rank, &usage, host.now_ms()) => {
                self.hunt = Hunt::STALE;
                if self.bar.ends_search(found.rank.value) { 1.0 } else { self.usual_credit() }
            }
            Standing::Ordinary if self.suffices(found.rank) => 1.0,
            // Samples that pay for themselves are victims too. Credit beyond them would take others.
            _ => (self.usual_credit() - self.bar.ending_share).max(0.0),
        };
        self.hunt = self.hunt.after_sample();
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

    #[inline]
    fn is_stale(&self, rank: Rank, usage: &Usage<'_>, now_ms: f64) -> bool {
        rank.value <= self.last_ripe_rank
            && usage.last_use().is_some_and(|used| used.idle_ms(now_ms) >= STALE_MS)
    }

    /// Whether a sample pays for an eviction by itself.
    #[inline]
    fn suffices(&self, rank: Rank) -> bool {
        self.hunt == Hunt::None
            && (matches!(self.policy(), Policy::Random | Policy::First)
                || self.policy() == Policy::Adaptive && self.bar.ends_search(rank.value))
    }

    /// Certain from four times the mean size.
    fn wins_size_lottery(&mut self, bytes: f64) -> bool {
        self.mean_bytes += (bytes - self.mean_bytes) / self.stats.sampled_keys.min(256) as f64;
        self.rng.random::<f64>() * 4.0 * self.mean_bytes <= bytes
    }

    /// Keys that may have been recent have gone.
    pub fn note_removed(&mut self, gone: Gone) {
        self.appraiser.recent.iter_mut().for_each(|recent| recent.note_removed(gone));
    }

    /// As `note_removed`, unless the history shows that the key was old.
    pub fn note_key_removed(&mut self, key: Key<'_>, history: Option<&History>) {
        let Some(recent) = &mut self.appraiser.recent else { return };
        let sample = Sample::new(key, hash_key(history, key), Facts::default());
        if history.is_none()
            || recent.counts(Usage::of(sample.hash, &sample.facts, history).recency())
        {
            recent.note_removed(Gone::Key { id: sample.id() });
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
        let usage = Usage::of(sample.hash, &sample.facts, history);
        let (found, standing, recency) = self.appraiser.appraise(sample, host, &usage)?;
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

    /// Whether `next_victim` has a candidate, without more samples.
    #[inline]
    pub fn has_victim(&mut self, host: &mut impl Host, history: Option<&History>) -> bool {
        if self.hunt != Hunt::None || self.pool.iter().next().is_some_and(|(next, _)| next == WASTE)
        {
            if self.pool_is_ready() {
                self.offer_young(host, history);
            }
            return self.pool_is_ready();
        }
        self.ripen(host, history);
        match self.ripe {
            Some(_) => !self.debt.is_due(host.now_ms()) || self.pace == Pace::Draining,
            None => self.pool_is_ready(),
        }
    }

    /// Whether the pool's next candidate has been compared with enough others.
    #[inline]
    pub fn pool_is_ready(&self) -> bool {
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

    /// Takes the candidate that `has_victim` found. `None` if it should no longer go.
    #[inline]
    pub fn next_victim(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<Condemned> {
        if let Some(ripe) = self.ripe.take() {
            return self.confirm_ripe(ripe, host, history);
        }
        let (rank, candidate) = self.pool.pop()?;
        if self.pool.is_empty() {
            self.pace = Pace::Gathering;
        }
        let (mut trail, mut counted) = (Trail::default(), true);
        if has_expired(&candidate.facts, host) {
            return Some(Condemned { candidate, trail, counted, searched: true });
        }
        let candidate =
            confirm((rank, candidate), &mut self.pool, host, history, |sample, host| {
                if rank == WASTE {
                    sample.bytes(host);
                }
                let usage = Usage::of(sample.hash, &sample.facts, history);
                let (found, standing, recency) =
                    self.appraiser.appraise(sample, host, &usage).ok()?;
                (trail, counted) = (Trail::of(&usage), self.appraiser.may_count(recency));
                // One that has become recent waits for the scan to place it among the others.
                (standing != Standing::Recent || found.rank.order(&rank).is_le()).then_some(found)
            })?;
        Some(Condemned { candidate, trail, counted, searched: true })
    }

    /// Deletes what `next_victim` gave.
    #[inline]
    pub fn evict(
        &mut self,
        condemned: &Condemned,
        host: &mut impl Host,
        history: Option<&mut History>,
    ) -> Option<Reaped> {
        let mut sample = condemned.candidate.sample();
        let reaped = if has_expired(&sample.facts, host) {
            self.note_key_removed(sample.key, history.as_deref());
            Reaped::Expired { bytes: host.reclaim(sample.key, &sample.facts)? }
        } else {
            if condemned.counted {
                self.note_removed(Gone::Key { id: sample.id() });
            }
            let victim = execute(&mut sample, condemned.trail, host, history)?;
            self.stats.note_victim(victim.bytes, victim.idle_ms);
            Reaped::Evicted(victim)
        };
        if !condemned.searched {
            self.debt.note_victim();
            return Some(reaped);
        }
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
