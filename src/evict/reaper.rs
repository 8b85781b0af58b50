//! The sampled pool of one budget. Samples earn credit and victims spend it, so the number of
//! samples behind each victim holds however the scan is shared or sliced.

use super::host::{Host, Sample};
use super::judge::{Candidate, Judge, Spared, Victim, execute, nominate};
use super::pool::Pool;
use super::regret::Regret;
use super::stats::Stats;
use crate::error::{Error, require};
use crate::policy::{History, Policy};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tuning {
    /// Keys examined for each victim.
    pub samples: u32,
    pub pool_size: u32,
    /// Victims taken between rounds of sampling.
    pub batch: u32,
    /// Keeps a sample with a chance in proportion to its size, so that large keys go sooner
    /// under a policy that is blind to size.
    pub size_weighted: bool,
}

impl Tuning {
    pub const DEFAULT: Self = Self { samples: 8, pool_size: 64, batch: 1, size_weighted: false };
    pub const MAX_SAMPLES: u32 = 1024;
    pub const MAX_POOL_SIZE: u32 = 4096;
    pub const MAX_BATCH: u32 = 1024;

    pub(crate) fn check(&self) -> Result<(), Error> {
        require((1..=Self::MAX_SAMPLES).contains(&self.samples), "samples", "from 1 to 1024")?;
        require(
            (1..=Self::MAX_POOL_SIZE).contains(&self.pool_size),
            "pool size",
            "from 1 to 4096",
        )?;
        require((1..=Self::MAX_BATCH).contains(&self.batch), "batch", "from 1 to 1024")
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self::DEFAULT
    }
}

pub(super) struct Reaper {
    pub judge: Judge,
    pub stats: Stats,
    pub pool: Pool<Candidate>,
    tuning: Tuning,
    /// The share of the samples to evict; never below one in `tuning.samples`.
    pub urgency: f64,
    /// CPU is short: an adaptive victim need only be nearly as good as the best.
    pub thrifty: bool,
    credit: f64,
    /// Evict without waiting for a full batch, or for a full pool.
    in_batch: bool,
    draining: bool,
    regret: Regret,
    mean_bytes: f64,
    rng: fastrand::Rng,
}

impl Reaper {
    pub fn new(judge: Judge, tuning: Tuning, seed: u64) -> Self {
        Self {
            judge,
            stats: Stats::default(),
            pool: Pool::clamped(tuning.pool_size as usize),
            tuning,
            urgency: 0.0,
            thrifty: false,
            credit: 0.0,
            in_batch: false,
            draining: false,
            regret: Regret::default(),
            mean_bytes: 0.0,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn retune(&mut self, tuning: Tuning) {
        if tuning != self.tuning {
            self.tuning = tuning;
            self.pool = Pool::clamped(tuning.pool_size as usize);
        }
    }

    /// The most that it takes for an empty pool to yield its first victim.
    pub fn samples_to_start(&self) -> u64 {
        let Tuning { samples, pool_size, batch, size_weighted } = self.tuning;
        u64::from(samples * batch.min(pool_size) + pool_size * if size_weighted { 4 } else { 1 })
    }

    pub fn forget_candidates(&mut self) {
        self.pool.clear();
        (self.credit, self.draining) = (0.0, false);
    }

    #[inline]
    pub fn offer_scanned(
        &mut self,
        sample: &mut Sample<'_>,
        pass: u32,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<(), Spared> {
        self.stats.sampled_keys += 1;
        let found = self.judge.assess_scanned(sample, host, history)?;
        let suffices = match (self.judge.ranker.policy(), history) {
            (Policy::Random | Policy::First, _) => true,
            (Policy::Adaptive, Some(history)) if self.thrifty => self.regret.tolerates(
                found.rank.value,
                sample.bytes(host) as f64,
                self.tuning.samples,
                history,
            ),
            _ => false,
        };
        let share =
            if suffices { 1.0 } else { self.urgency.max(1.0 / f64::from(self.tuning.samples)) };
        self.credit = (self.credit + share).min(self.pool.capacity() as f64);
        if !self.tuning.size_weighted || self.wins_size_lottery(sample.bytes(host) as f64) {
            nominate(&mut self.pool, sample, found, pass);
        }
        Ok(())
    }

    /// Certain from four times the mean size.
    fn wins_size_lottery(&mut self, bytes: f64) -> bool {
        self.mean_bytes += (bytes - self.mean_bytes) / self.stats.sampled_keys.min(256) as f64;
        self.rng.f64() * 4.0 * self.mean_bytes <= bytes
    }

    /// Whether a key that has only just been stored is worth looking at as the next victim.
    pub fn wants_new_keys(&self) -> bool {
        self.judge.ranker.policy() == Policy::Adaptive && !(self.thrifty && self.regret.share > 0.5)
    }

    pub fn offer_new(
        &mut self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<(), Spared> {
        let found = self.judge.assess(sample, host, history)?;
        nominate(&mut self.pool, sample, found, 0);
        Ok(())
    }

    /// For when more sampling will find nothing better: lets a share of the pool go as it is.
    pub fn drain(&mut self, share: f64) {
        self.credit = self.credit.max((self.pool.len() as f64 * share).ceil());
        self.draining = self.credit >= 1.0;
    }

    /// Whether `reap` has a candidate that has been compared with enough others.
    pub fn is_ready(&self) -> bool {
        let batch = f64::from(self.tuning.batch).min((self.pool.capacity() / 2) as f64).max(1.0);
        let earned = self.credit >= if self.in_batch { 1.0 } else { batch };
        let stocked = self.pool.len() > self.pool.capacity() / 2;
        (earned && stocked) || (self.draining && !self.pool.is_empty())
    }

    /// Tries the worst candidate. Returns it too, when it was evicted.
    pub fn reap(
        &mut self,
        host: &mut impl Host,
        history: Option<&mut History>,
    ) -> Option<(Candidate, Victim)> {
        let mut next = self.pool.pop()?;
        let confirmed = self.judge.confirm(&next, &mut self.pool, host, history.as_deref());
        let evicted = confirmed.and_then(|mut s| Some((execute(&mut s, host, history)?, s.facts)));
        let Some((victim, facts)) = evicted else {
            self.stats.skipped_candidates += 1;
            self.draining &= !self.pool.is_empty();
            return None;
        };
        self.credit = (self.credit - 1.0).max(0.0);
        self.in_batch = self.credit >= 1.0;
        self.draining &= self.in_batch && !self.pool.is_empty();
        self.stats.note_victim(victim.bytes, victim.idle_ms);
        next.1.facts = facts;
        Some((next.1, victim))
    }
}
