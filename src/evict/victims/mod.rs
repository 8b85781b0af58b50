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

/// A key whose facts are current, and that should go.
pub(super) struct Victim<'a> {
    pub sample: Sample<'a>,
    pub trail: Trail,
    /// The pass of the scan that met it; 0 if none did.
    pub pass: u32,
}

pub(super) enum NoVictim {
    /// The candidate was used, changed or gone.
    Skipped,
    NeedsSamples,
}

/// What `Chooser::offer_plain` goes by for one batch.
pub(super) struct Screen<'a> {
    history: &'a History,
    cutoff: f64,
    share: f64,
    large_bytes: u64,
    /// Only a key last used before this place can have been idle for long.
    idle_before: f64,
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
    /// The host may be unable to look a victim up again, and then counts what it is told. So
    /// sizes must be exact, and a key that has been used since it was met is no victim.
    pub trusts_facts: bool,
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
            trusts_facts: false,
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
        (self.capacity, self.spared.limit, self.trusts_facts) =
            (old.capacity, old.spared.limit, old.trusts_facts);
    }

    /// A write of up to this size needs no attention.
    pub fn large_bytes(&self) -> u64 {
        (if self.is_adaptive() { self.spared.largest_charge() } else { self.capacity }) as u64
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
        let history = history.filter(|history| !history.host_clock.is_needed);
        let is_simple =
            self.judge.ranker.objective() == Objective::Misses && self.judge.min_idle_ms == 0;
        (is_simple && self.mode == Mode::UnderCutoff && self.release == Release::None)
            .then_some(())?;
        self.sampled_at_ms = host.now_ms();
        let (cutoff, share) = (self.cutoff(history), self.urgency.max(self.usual_share()));
        let idle_before = history?
            .tick_of_time(self.sampled_at_ms - IDLE_MS as f64)
            .map_or(f64::MIN, |tick| tick as f64 + 1.0);
        Some(Screen {
            history: history?,
            cutoff,
            share,
            large_bytes: self.large_bytes(),
            idle_before,
        })
    }

    /// A short way through `offer_scanned`, for a sample whose record and size tell all. That is most.
    #[inline(always)]
    pub fn offer_plain(
        &mut self,
        screen: &Screen<'_>,
        sample: &Sample<'_>,
        pass: u32,
    ) -> Option<Standing> {
        let Facts { bytes, protected, expires_at_ms, .. } = sample.facts;
        let is_live = expires_at_ms.is_none_or(|ms| ms >= self.sampled_at_ms);
        let bytes = bytes.filter(|&bytes| is_live && !protected && bytes <= screen.large_bytes)?;
        let (record, recency) = screen.history.glance(sample.hash)?;
        let standing = if self.spared.counts(recency) {
            self.spared.observe(self.spared.is_certain(recency).then_some(recency)?, bytes);
            Standing::Recent
        } else {
            let size = self.judge.ranker.size(bytes);
            let value = screen.history.recorded_rank(record, size);
            if value <= screen.cutoff {
                (value > self.last_queued_rank || recency.latest > screen.idle_before)
                    .then_some(())?;
                nominate(
                    &mut self.pool,
                    sample,
                    (Rank { tier: 0, value }, Some(sample.facts.mark(Some(record)))),
                    pass,
                );
            }
            self.cutoff.observe(value, size.own, 1.0, screen.share);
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

    /// Takes in a key that has just been written. It becomes a candidate if it is large and not spared, or
    /// if candidates are `scarce`.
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
            if scarce || standing != Standing::Recent {
                nominate(&mut self.pool, sample, (found.rank, Some(found.mark)), 0);
            }
        }
        Ok(())
    }

    /// Queues a new key that the history has recorded, of about `bytes`, to rank it as soon as it is no longer spared.
    #[inline]
    pub fn note_created(&mut self, key: Key<'_>, bytes: u64, history: &History) {
        if self.is_adaptive() {
            let usage =
                || Usage::of(hash_key(Some(history), key), &Facts::default(), Some(history));
            let place = || usage().recency().earliest;
            let mark = self.trusts_facts.then(|| Facts::default().mark(usage().record) as u16);
            self.queue.push(NewKey { key, bytes, tick: history.tick(), mark });
            self.spared.note_created(place, bytes);
            self.judge.ranker.note_created(bytes.min(self.large_bytes()));
        }
    }

    /// A key has gone. Unless the history shows that it was old, it may have been a spared one.
    pub fn note_removed(&mut self, key: Key<'_>, history: Option<&History>) {
        if self.spared.large_bytes().is_some() {
            let sample = Sample::new(key, hash_key(history, key), Facts::default());
            let recency = Usage::of(sample.hash, &sample.facts, history).recency();
            if history.is_none() || self.spared.counts(recency) {
                self.spared
                    .note_key_removed(sample.id(), history.map_or(f64::MAX, |_| recency.latest));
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

    /// The victim's name is copied into `name`.
    #[inline(always)]
    pub fn next<'a>(
        &mut self,
        name: &'a mut Vec<u8>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<Victim<'a>, NoVictim> {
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
            Mode::UnderCutoff => return self.next_under_cutoff(lowest, name, host, history),
        };
        is_ready.then_some(()).ok_or(NoVictim::NeedsSamples)?;
        self.best_of_pool(name, host, history).ok_or(NoVictim::Skipped)
    }

    #[inline(always)]
    fn next_under_cutoff<'a>(
        &mut self,
        lowest: Option<Rank>,
        name: &'a mut Vec<u8>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<Victim<'a>, NoVictim> {
        let cutoff = self.cutoff(history);
        let pooled =
            lowest.filter(|rank| rank.tier == 0 && rank.value <= cutoff).map(|rank| rank.value);
        let owes_samples = self.credit < 0.0 || host.now_ms() > self.sampled_at_ms + CUTOFF_LIFE_MS;
        // While the scan is owed samples, only the long-idle keys that it seeks may go.
        let seeks_idle = self.credit >= -IDLE_SEARCH_SAMPLES * self.usual_share();
        if owes_samples && !(seeks_idle && lowest == Some(IDLE)) {
            return Err(NoVictim::NeedsSamples);
        }
        let queued = self.take_queued(cutoff, pooled.unwrap_or(cutoff), name, host, history);
        let (space, known, usage, pass) = match queued {
            Some((space, bytes, usage)) => {
                (space, Facts { bytes: Some(bytes), ..Facts::default() }, usage, 0)
            }
            None => {
                let (_, candidate) =
                    pooled.and_then(|_| self.pool.pop()).ok_or(NoVictim::NeedsSamples)?;
                let usage = Usage::of(candidate.hash, &Facts::default(), history);
                let mark = || candidate.facts.mark(usage.with_facts(&candidate.facts).record);
                if self.trusts_facts && candidate.mark.is_some_and(|old| old != mark()) {
                    return Err(NoVictim::Skipped);
                }
                (
                    copy_key(candidate.key.as_key(), name).space,
                    candidate.facts,
                    usage,
                    candidate.pass,
                )
            }
        };
        let key = Key { space, name };
        let mut sample = Sample::new(
            key,
            usage.hash(),
            host.lookup(key, Some(&known)).ok_or(NoVictim::Skipped)?,
        );
        let usage = usage.with_facts(&sample.facts);
        self.judge.check(&sample, host.now_ms(), &usage).or(Err(NoVictim::Skipped))?;
        let (bytes, recency) = (sample.bytes(host), usage.recency());
        // A queued key has just been ranked, by an estimate of its size.
        let is_ranked = queued.is_some() && bytes >= known.bytes.unwrap_or(0);
        let is_over = |found: Assessment| found.rank.value > cutoff * CUTOFF_SLACK;
        if self.spared.spares(recency, bytes)
            || !is_ranked && self.judge.rank(&mut sample, host, &usage).is_none_or(is_over)
        {
            return Err(NoVictim::Skipped);
        }
        Ok(Victim { sample, trail: Trail::of(&usage, self.spared.counts(recency)), pass })
    }

    /// Goes through the queued keys that are no longer spared, up to one under the cutoff. It stays
    /// if its rank is over `rival`. Returns its space, about its bytes, and its usage.
    #[inline(always)]
    fn take_queued<'h>(
        &mut self,
        cutoff: f64,
        rival: f64,
        name: &mut Vec<u8>,
        host: &mut impl Host,
        history: Option<&'h History>,
    ) -> Option<(u32, u64, Usage<'h>)> {
        for _ in 0..QUEUED_KEYS_PER_VICTIM {
            let NewKey { key, bytes, tick, mark } = self.queue.oldest()?;
            let facts = Facts { bytes: Some(bytes), ..Facts::default() };
            let mut sample = Sample::new(key, hash_key(history, key), facts);
            let usage = Usage::of(sample.hash, &facts, history);
            if usage.tick().is_some_and(|used| tick.wrapping_sub(used) as i16 >= 0)
                && mark.is_none_or(|mark| mark == facts.mark(usage.record) as u16)
            {
                (!self.spared.spares(usage.recency(), bytes)).then_some(())?;
                let rank = self.judge.rank(&mut sample, host, &usage)?.rank.value;
                if rank <= cutoff {
                    let space = copy_key((rank <= rival).then_some(key)?, name).space;
                    self.queue.pop();
                    self.last_queued_rank = rank;
                    self.credit -= self.usual_share() / QUEUE_VICTIMS_PER_SAMPLE;
                    return Some((space, bytes, usage));
                }
            }
            self.queue.pop();
        }
        None
    }

    #[inline(never)]
    fn best_of_pool<'a>(
        &mut self,
        name: &'a mut Vec<u8>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<Victim<'a>> {
        let ((rank, mut candidate), mut trail) = (self.pool.pop()?, Trail::default());
        if !has_expired(&candidate.facts, host) {
            candidate.mark =
                candidate.mark.filter(|_| !(self.mode == Mode::Draining && self.drains_used_keys));
            let mut pool = std::mem::take(&mut self.pool);
            let confirmed = confirm((rank, candidate), &mut pool, host, history, |sample, host| {
                if rank == WASTE {
                    sample.bytes(host);
                }
                let usage = Usage::of(sample.hash, &sample.facts, history);
                let (found, standing, recency) = self.appraise(sample, host, &usage).ok()?;
                trail =
                    Trail::of(&usage, recency.is_none_or(|recency| self.spared.counts(recency)));
                let may_go = standing == Standing::Waste
                    || rank != WASTE
                        && (standing == Standing::Ordinary || self.release != Release::None);
                may_go.then_some(found)
            });
            self.pool = pool;
            candidate = confirmed?;
            self.credit -= f64::from(rank != WASTE);
        }
        let sample =
            Sample::new(copy_key(candidate.key.as_key(), name), candidate.hash, candidate.facts);
        Some(Victim { sample, trail, pass: candidate.pass })
    }

    pub fn memory_bytes(&self) -> usize {
        self.pool.memory_bytes() + self.queue.memory_bytes() + self.spared.memory_bytes()
    }
}

#[inline(always)]
fn copy_key<'a>(key: Key<'_>, name: &'a mut Vec<u8>) -> Key<'a> {
    name.clear();
    name.extend_from_slice(key.name);
    Key { space: key.space, name }
}
