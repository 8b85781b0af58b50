//! Chooses one budget's victims.
//!
//! Waste, which is an expired key or one larger than the budget, always goes first. Under `adaptive`
//! a key then goes if it is not spared and its rank is under a cutoff; the oldest key in the queue of
//! new ones is tried before the scan is. Under the other policies, and when only spared keys are
//! left, the lowest-ranked key in a pool of samples goes once enough samples have been taken for it.

mod queue;
mod rank_cutoff;
mod spared;
mod tuned;

use rand::prelude::*;

use super::host::{Host, Sample, has_expired, hash_key};
use super::judge::{Candidate, Judge, Spared, Trail, confirm, nominate};
use super::{KeepRecent, Pool, Tuning};
use crate::policy::{Assessment, Facts, History, Objective, Policy, Rank, Recency, Usage};
use crate::scope::Key;
use queue::{NewKey, NewKeys};
use rank_cutoff::RankCutoff;
use spared::SparedShare;
use tuned::*;

const WASTE: Rank = Rank { tier: 0, value: f64::NEG_INFINITY };
/// Of a long-idle key that ranks no higher than the queue's victims.
const IDLE: Rank = Rank { tier: 0, value: f64::MIN };
/// The adaptive policy ranks all other keys in tier 0. In this one the value is a key's place.
const SPARED_TIER: u8 = 1;
/// Bounds the work for one victim.
const QUEUED_KEYS_PER_VICTIM: usize = 16;
/// The cutoff is not trusted for longer than this without a sample.
const CUTOFF_LIFE_MS: f64 = 1000.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Waste,
    Ordinary,
    /// In the spared share.
    Recent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// `credit` must not be negative.
    UnderCutoff,
    /// `credit` must cover the victim, and the pool must be half full.
    BestOfPool,
    /// More samples would find nothing better, so the pool's keys go as they are.
    Draining,
}

/// Which spared keys may go, after a whole search has found no others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Release {
    None,
    /// The oldest, which that search left in the pool.
    Pooled,
    /// Those of later samples too, until another key turns up. It is for when a search is slow.
    Sampled,
}

/// A candidate whose facts are current, and that should go.
pub(super) struct Victim {
    pub candidate: Candidate,
    pub trail: Trail,
}

pub(super) enum Next {
    Victim(Victim),
    /// The candidate was used, changed or gone.
    Skipped,
    NeedsSamples,
}

/// What `Chooser::rule_out` goes by for one batch.
pub(super) struct Screen<'a> {
    history: &'a History,
    cutoff: f64,
    share: f64,
    large_bytes: u64,
}

#[derive(Clone)]
pub(super) struct Chooser {
    pub judge: Judge,
    pub tuning: Tuning,
    pub pool: Pool<Candidate>,
    pub queue: NewKeys,
    pub spared: SparedShare,
    /// A key of more bytes can never fit.
    pub capacity: f64,
    /// The least share of the samples that should become victims.
    pub urgency: f64,
    keep: KeepRecent,
    mode: Mode,
    release: Release,
    /// The pool has just been filled with every key that can go, so a use of one only changes its rank.
    drains_used_keys: bool,
    cutoff: RankCutoff,
    /// In victims. Each sample adds its share of one, which `unbatched_credit` holds until it covers
    /// a batch.
    credit: f64,
    unbatched_credit: f64,
    sampled_at_ms: f64,
    last_queued_rank: f64,
    /// For size-weighted sampling.
    mean_bytes: f64,
    rng: SmallRng,
}

impl Chooser {
    pub fn new(judge: Judge, tuning: Tuning, keep: KeepRecent, seed: u64) -> Self {
        let is_adaptive = judge.ranker.policy() == Policy::Adaptive;
        Self {
            judge,
            tuning,
            pool: Pool::clamped(tuning.pool_size as usize),
            queue: NewKeys::default(),
            spared: SparedShare::new(if is_adaptive { keep.percent() } else { 0 }, 0.0),
            capacity: f64::INFINITY,
            urgency: 0.0,
            keep,
            mode: if is_adaptive { Mode::UnderCutoff } else { Mode::BestOfPool },
            release: Release::None,
            drains_used_keys: false,
            cutoff: RankCutoff::default(),
            credit: if is_adaptive {
                -IDLE_SEARCH_SAMPLES / f64::from(tuning.samples)
            } else {
                0.0
            },
            unbatched_credit: 0.0,
            sampled_at_ms: f64::MIN,
            last_queued_rank: f64::NEG_INFINITY,
            mean_bytes: 0.0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// Forgets every key, for when the keys, their ranks or the settings have changed.
    pub fn restart(&mut self, tuning: Tuning, keep: Option<KeepRecent>) {
        let fresh =
            Self::new(self.judge.clone(), tuning, keep.unwrap_or(self.keep), self.rng.random());
        let old = std::mem::replace(self, fresh);
        (self.capacity, self.spared.limit) = (old.capacity, old.spared.limit);
    }

    /// A write of up to this size needs no attention.
    pub fn large_bytes(&self) -> u64 {
        self.spared.large_bytes().unwrap_or(self.capacity) as u64
    }

    #[inline]
    fn is_adaptive(&self) -> bool {
        self.judge.ranker.policy() == Policy::Adaptive
    }

    fn usual_mode(&self) -> Mode {
        if self.is_adaptive() && self.release != Release::Sampled {
            Mode::UnderCutoff
        } else {
            Mode::BestOfPool
        }
    }

    /// The credit that a sample usually earns, which is the share of the samples that become victims.
    #[inline]
    fn usual_share(&self) -> f64 {
        let compares = !matches!(self.judge.ranker.policy(), Policy::Random | Policy::First);
        1.0 / if compares { f64::from(self.tuning.samples) } else { 1.0 }
    }

    /// A key's rank in this budget, with its recency if the budget spares recent keys.
    #[inline(always)]
    pub fn appraise(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        usage: &Usage<'_>,
    ) -> Result<(Assessment, Standing, Option<Recency>), Spared> {
        let waste = Ok((Assessment { rank: WASTE, mark: 0 }, Standing::Waste, None));
        if has_expired(&sample.facts, host) && !sample.facts.protected {
            return waste;
        }
        let (found, bytes) =
            (self.judge.assess(sample, host, usage)?, sample.facts.bytes.unwrap_or(0));
        let recency = self.spared.large_bytes().map(|_| usage.recency());
        match recency.filter(|&recency| self.spared.spares(recency, bytes)) {
            _ if bytes as f64 > self.capacity => waste,
            Some(Recency { earliest: value, .. }) => Ok((
                Assessment { rank: Rank { tier: SPARED_TIER, value }, ..found },
                Standing::Recent,
                recency,
            )),
            None => Ok((found, Standing::Ordinary, recency)),
        }
    }

    /// `None` if every sample needs the whole of `offer_scanned`.
    #[inline]
    pub fn screen<'a>(
        &mut self,
        host: &impl Host,
        history: Option<&'a History>,
    ) -> Option<Screen<'a>> {
        let is_simple =
            self.judge.ranker.objective() == Objective::Misses && self.judge.min_idle_ms == 0;
        (is_simple && self.mode == Mode::UnderCutoff && self.release == Release::None)
            .then_some(())?;
        self.sampled_at_ms = host.now_ms();
        let (cutoff, share) = (self.cutoff(history), self.urgency.max(self.usual_share()));
        Some(Screen { history: history?, cutoff, share, large_bytes: self.large_bytes() })
    }

    /// A short way through `offer_scanned`, for the samples that their record and size show to be
    /// no victims, which is most of them.
    #[inline(always)]
    pub fn rule_out(&mut self, screen: &Screen<'_>, sample: &Sample<'_>) -> Option<Standing> {
        let Facts { bytes, protected, expires_at_ms, .. } = sample.facts;
        let is_live = expires_at_ms.is_none_or(|ms| ms >= self.sampled_at_ms);
        let bytes = bytes.filter(|&bytes| is_live && !protected && bytes <= screen.large_bytes)?;
        let (density, recency) = screen.history.glance(sample.hash)?;
        let standing = if self.spared.counts(recency) {
            self.spared.observe(self.spared.is_certain(recency).then_some(recency)?, bytes);
            Standing::Recent
        } else {
            let bytes = (bytes as i64).max(1) as f64;
            let rank = Some(density / bytes).filter(|&rank| rank > screen.cutoff)?;
            self.cutoff.observe(rank, bytes, 1.0, screen.share);
            Standing::Ordinary
        };
        self.credit = (self.credit + screen.share).min(1.0);
        Some(standing)
    }

    /// Takes in a key from the scan. In a long search every key is kept, in case none is better.
    #[inline]
    pub fn offer_scanned(
        &mut self,
        sample: &mut Sample<'_>,
        (pass, search_is_long): (u32, bool),
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<Standing, Spared> {
        let usage = Usage::of(sample.hash, &sample.facts, history);
        let (mut found, standing, recency) = self.appraise(sample, host, &usage)?;
        let bytes = sample.facts.bytes.unwrap_or(0);
        self.judge.ranker.observe(sample.hash, bytes, history);
        recency.inspect(|&recency| self.spared.observe(recency, bytes));
        if standing == Standing::Ordinary {
            self.withhold_recent();
        }
        let (share, mut is_kept) = (self.urgency.max(self.usual_share()), true);
        self.sampled_at_ms = host.now_ms();
        if self.mode == Mode::UnderCutoff {
            self.credit = (self.credit + share).min(1.0);
            is_kept =
                search_is_long || found.rank.tier == 0 && found.rank.value <= self.cutoff(history);
            if standing == Standing::Ordinary {
                self.cutoff.observe(found.rank.value, bytes as f64, sample.cost, share);
                let is_idle =
                    || usage.last_use().is_some_and(|used| used.idle_ms(host.now_ms()) >= IDLE_MS);
                if found.rank.value <= self.last_queued_rank && is_kept && is_idle() {
                    found.rank = IDLE;
                    self.credit = self.credit.min(-IDLE_SEARCH_SAMPLES * self.usual_share());
                }
            }
        } else {
            self.unbatched_credit += share;
            if self.unbatched_credit >= f64::from(self.tuning.batch.min(self.tuning.pool_size / 2))
            {
                self.credit += std::mem::take(&mut self.unbatched_credit);
                self.credit = self.credit.min(self.pool.capacity() as f64);
            }
        }
        if standing == Standing::Waste && self.mode != Mode::Draining {
            self.credit = -WASTE_SEARCH_SAMPLES * self.usual_share();
        }
        if standing == Standing::Waste || is_kept && self.passes_size_weighting(sample, host) {
            nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), pass);
        }
        Ok(standing)
    }

    /// Keeps a sample with probability min(1, size / (4 × mean)), if the tuning asks for that.
    #[inline]
    fn passes_size_weighting(&mut self, sample: &mut Sample<'_>, host: &mut impl Host) -> bool {
        !self.tuning.size_weighted || {
            let bytes = sample.bytes(host) as f64;
            self.mean_bytes +=
                (bytes - self.mean_bytes) / if self.mean_bytes > 0.0 { 64.0 } else { 1.0 };
            self.rng.random::<f64>() * 4.0 * self.mean_bytes <= bytes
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
        if scarce || bytes > self.large_bytes() {
            let usage = Usage::of(sample.hash, &sample.facts, history);
            let (found, standing, recency) = self.appraise(sample, host, &usage)?;
            recency.inspect(|&recency| self.spared.note_written(sample.id(), recency, bytes));
            if scarce || standing == Standing::Waste {
                nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), 0);
            }
        }
        Ok(())
    }

    /// Queues a new key that the history has recorded, of about `bytes`, to rank it as soon as it is no longer spared.
    #[inline]
    pub fn note_created(&mut self, key: Key<'_>, bytes: u64, history: &History) {
        if self.is_adaptive() {
            let place = || {
                Usage::of(hash_key(Some(history), key), &Facts::default(), Some(history))
                    .recency()
                    .earliest
            };
            self.queue.push(NewKey { key, bytes, tick: history.tick() });
            self.spared.note_created(place, bytes);
        }
    }

    /// A key has gone. Unless the history shows that it was old, it may have been a spared one.
    pub fn note_removed(&mut self, key: Key<'_>, history: Option<&History>) {
        if self.spared.large_bytes().is_some() {
            let sample = Sample::new(key, hash_key(history, key), Facts::default());
            if history.is_none()
                || self.spared.counts(Usage::of(sample.hash, &sample.facts, history).recency())
            {
                self.spared.note_removed(1, Some(sample.id()));
            }
        }
    }

    /// For when more samples would find nothing better: lets a share of the pool go as it is.
    pub fn drain(&mut self, share: f64, release: Release) {
        self.release = if self.is_adaptive() { release } else { Release::None };
        self.drains_used_keys = self.pool.len() < self.pool.capacity();
        self.credit = self.credit.max((self.pool.len() as f64 * share).ceil());
        self.mode = if self.pool.is_empty() { self.usual_mode() } else { Mode::Draining };
    }

    /// The budget is within its level.
    #[inline]
    pub fn relax(&mut self) {
        (self.urgency, self.drains_used_keys) = (0.0, false);
    }

    /// Stops taking spared keys, now that there may be others to choose from.
    #[inline]
    pub fn withhold_recent(&mut self) {
        if self.release != Release::None {
            (self.release, self.mode, self.credit) = (Release::None, Mode::UnderCutoff, 0.0);
        }
    }

    #[inline]
    fn cutoff(&self, history: Option<&History>) -> f64 {
        self.cutoff.value(history.map_or(0.0, History::turnover_per_tick))
    }

    #[inline]
    pub fn next(&mut self, host: &mut impl Host, history: Option<&History>) -> Next {
        let lowest = self.pool.lowest_rank();
        let is_allowed = |rank: Rank| {
            self.release != Release::None || !self.is_adaptive() || rank.tier != SPARED_TIER
        };
        if self.mode == Mode::Draining && (self.credit < 1.0 || !lowest.is_some_and(is_allowed)) {
            (self.mode, self.credit) = (self.usual_mode(), 0.0);
        }
        let is_ready = match self.mode {
            _ if lowest == Some(WASTE) => true,
            Mode::Draining => true,
            Mode::BestOfPool => self.credit >= 1.0 && self.pool.len() > self.pool.capacity() / 2,
            Mode::UnderCutoff => {
                let cutoff = self.cutoff(history);
                let pooled = lowest.filter(|rank| rank.tier == 0 && rank.value <= cutoff);
                let pooled = pooled.map_or(f64::INFINITY, |rank| rank.value);
                if self.credit < 0.0 || host.now_ms() > self.sampled_at_ms + CUTOFF_LIFE_MS {
                    // While the scan is owed samples, only the long-idle keys that it seeks may go.
                    self.credit >= -IDLE_SEARCH_SAMPLES * self.usual_share() && lowest == Some(IDLE)
                } else if let Some(next) = self.next_queued(cutoff, pooled, host, history) {
                    return next;
                } else {
                    pooled.is_finite()
                }
            }
        };
        if !is_ready {
            return Next::NeedsSamples;
        }
        self.next_pooled(host, history).map_or(Next::Skipped, Next::Victim)
    }

    /// Goes through the queued keys that are no longer spared, up to one under the cutoff. `None`
    /// if there is none, or if the pool's key of rank `pooled` should go before it.
    #[inline(always)]
    fn next_queued(
        &mut self,
        cutoff: f64,
        pooled: f64,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<Next> {
        for _ in 0..QUEUED_KEYS_PER_VICTIM {
            let NewKey { key, bytes, tick } = self.queue.oldest()?;
            let facts = Facts { bytes: Some(bytes), ..Facts::default() };
            let mut sample = Sample::new(key, hash_key(history, key), facts);
            let usage = Usage::of(sample.hash, &facts, history);
            if usage.tick().is_some_and(|used| tick.wrapping_sub(used) as i16 >= 0) {
                (!self.spared.spares(usage.recency(), bytes)).then_some(())?;
                let rank = self.judge.rank(&mut sample, host, &usage)?.rank.value;
                if rank <= cutoff {
                    (rank <= pooled).then_some(())?;
                    let candidate = Candidate::new(&sample, None, 0);
                    self.queue.pop();
                    self.last_queued_rank = rank;
                    self.credit -= self.usual_share() / QUEUE_VICTIMS_PER_SAMPLE;
                    let victim = self.confirm_queued(candidate, usage, cutoff, host);
                    return Some(victim.map_or(Next::Skipped, Next::Victim));
                }
            }
            self.queue.pop();
        }
        None
    }

    /// The queue has only an estimate of a key's size, and none of the host's other facts.
    #[inline(always)]
    fn confirm_queued(
        &mut self,
        mut candidate: Candidate,
        usage: Usage<'_>,
        cutoff: f64,
        host: &mut impl Host,
    ) -> Option<Victim> {
        let key = candidate.key.as_key();
        let mut sample =
            Sample::new(key, candidate.hash, host.lookup(key, Some(&candidate.facts))?);
        let usage = usage.with_facts(&sample.facts);
        self.judge.check(&sample, host.now_ms(), &usage).ok()?;
        let (bytes, recency) = (sample.bytes(host), usage.recency());
        let is_far_smaller = bytes as f64 * SIZE_SLACK < candidate.facts.bytes? as f64;
        if self.spared.spares(recency, bytes)
            || is_far_smaller && self.judge.rank(&mut sample, host, &usage)?.rank.value > cutoff
        {
            return None;
        }
        candidate.facts = sample.facts;
        Some(Victim { candidate, trail: Trail::of(&usage, self.spared.counts(recency)) })
    }

    #[inline(never)]
    fn next_pooled(&mut self, host: &mut impl Host, history: Option<&History>) -> Option<Victim> {
        let (rank, mut candidate) = self.pool.pop()?;
        if has_expired(&candidate.facts, host) {
            return Some(Victim { candidate, trail: Trail::default() });
        }
        if self.mode == Mode::Draining && self.drains_used_keys {
            candidate.mark = None;
        }
        let (mut pool, mut trail) = (std::mem::take(&mut self.pool), Trail::default());
        let confirmed = confirm((rank, candidate), &mut pool, host, history, |sample, host| {
            if rank == WASTE {
                sample.bytes(host);
            }
            let usage = Usage::of(sample.hash, &sample.facts, history);
            let (found, standing, recency) = self.appraise(sample, host, &usage).ok()?;
            trail = Trail::of(&usage, recency.is_none_or(|recency| self.spared.counts(recency)));
            let rank = if rank == IDLE { IDLE } else { found.rank };
            (standing != Standing::Recent || self.release != Release::None)
                .then_some(Assessment { rank, ..found })
        });
        self.pool = pool;
        if confirmed.is_some() && self.mode != Mode::UnderCutoff && rank != WASTE {
            self.credit -= 1.0;
        }
        Some(Victim { candidate: confirmed?, trail })
    }

    pub fn memory_bytes(&self) -> usize {
        self.pool.memory_bytes() + self.queue.memory_bytes() + self.spared.memory_bytes()
    }
}
