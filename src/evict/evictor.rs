use super::host::{Batch, Host, Sample, Stop};
use super::judge::Judge;
use super::rate::RateLimit;
use super::reaper::{Reaper, Tuning};
use super::stats::Stats;
use crate::Error;
use crate::policy::{Access, Facts, History, Policy, Ranker, Use};
use crate::scope::{Key, Scope};
use crate::sketch::Morris;

/// Gives up after examining this many keys, or making this many empty scans, with no victim.
const PATIENCE: u64 = 16_384;

#[derive(Debug, Clone)]
pub struct EvictorConfig {
    pub policy: Policy,
    pub tuning: Tuning,
    pub morris: Morris,
    /// Keys used more recently than this are spared.
    pub min_idle_ms: u64,
    /// Evictions a second; 0 means no limit.
    pub rate_limit: u64,
    pub seed: u64,
}

impl Default for EvictorConfig {
    fn default() -> Self {
        Self {
            policy: Policy::Adaptive,
            tuning: Tuning::DEFAULT,
            morris: Morris::default(),
            min_idle_ms: 0,
            rate_limit: 0,
            seed: 0,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    pub keys: u64,
    pub bytes: u64,
    pub stop: Stop,
}

/// A policy, its access history and its pool: all that one cache needs.
///
/// The cache counts its own bytes, reports reads and stores, and asks for the excess to be freed.
/// examples/byte_budget is a whole one.
pub struct Evictor {
    history: Option<History>,
    reaper: Reaper,
    rate: RateLimit,
    batch: Batch,
}

impl Evictor {
    pub fn new(config: &EvictorConfig) -> Result<Self, Error> {
        config.tuning.check()?;
        let ranker = Ranker::new(config.policy, config.seed);
        let judge = Judge { scope: Scope::default(), ranker, min_idle_ms: config.min_idle_ms };
        let tracks = config.policy.reads_history() || config.min_idle_ms > 0;
        Ok(Self {
            history: tracks.then(|| History::new(config.seed, config.morris)),
            reaper: Reaper::new(judge, config.tuning, config.seed),
            rate: RateLimit::new(config.rate_limit),
            batch: Batch::default(),
        })
    }

    /// Records one use of a key.
    pub fn record(&mut self, name: &[u8], kind: Use, now_ms: f64) {
        if let Some(history) = &mut self.history {
            let hash = history.hasher().hash(name);
            history.record(&[Access { hash, kind }], now_ms);
        }
    }

    /// For recording in batches, which is faster. `None` under a policy that needs no history.
    pub fn history_mut(&mut self) -> Option<&mut History> {
        self.history.as_mut()
    }

    /// Call it after each store, having recorded that. It keeps the history in step with the size
    /// of the cache, and makes the new key a candidate: many are best dropped at once.
    pub fn note_stored(&mut self, host: &mut impl Host, key: Key<'_>, facts: Facts) {
        let Some(history) = &mut self.history else { return };
        history.set_resident_keys(host.population());
        if self.reaper.wants_new_keys() && !self.reaper.pool.is_empty() {
            let mut sample = Sample { key, hash: history.hasher().hash(key.name), facts };
            // A key that must be spared is simply no candidate.
            let _ = self.reaper.offer_new(&mut sample, host, Some(history));
        }
    }

    /// Evicts until `bytes` are freed, overshooting by one key at most.
    pub fn free(&mut self, host: &mut impl Host, bytes: u64) -> Outcome {
        let mut outcome = Outcome { keys: 0, bytes: 0, stop: Stop::Reached };
        let population = host.population();
        // Random draws need several times the population to meet every key.
        let patience = population.saturating_mul(8).min(PATIENCE) + self.reaper.samples_to_start();
        let (mut fruitless, mut drained) = (0, false);
        while outcome.bytes < bytes {
            if !self.rate.allows(host.now_ms()) {
                return Outcome { stop: Stop::Time, ..outcome };
            }
            if self.reaper.is_ready() {
                if let Some((_, victim)) = self.reaper.reap(host, self.history.as_mut()) {
                    self.rate.spend();
                    outcome.keys += 1;
                    outcome.bytes = outcome.bytes.saturating_add(victim.bytes);
                    // A host that frees nothing, for ever, must not keep the loop alive.
                    if victim.bytes > 0 {
                        (fruitless, drained) = (0, false);
                    }
                }
            } else if fruitless < patience {
                fruitless += self.sample(host).max(1);
            } else if !drained {
                self.reaper.drain(1.0);
                drained = true;
            } else {
                return Outcome { stop: Stop::Exhausted, ..outcome };
            }
        }
        outcome
    }

    fn sample(&mut self, host: &mut impl Host) -> u64 {
        let history = self.history.as_ref();
        self.batch.refill(history, |batch| host.scan(&|_| true, batch));
        for mut sample in self.batch.samples() {
            let _ = self.reaper.offer_scanned(&mut sample, 0, host, history);
        }
        self.batch.len() as u64
    }

    pub fn stats(&self) -> &Stats {
        &self.reaper.stats
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.history.as_ref().map_or(0, History::memory_bytes)
            + self.reaper.pool.memory_bytes()
            + self.reaper.stats.victim_ages.memory_bytes()
    }
}
