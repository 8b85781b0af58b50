use super::footprint::Footprint;
use super::host::{Batch, Host, Sample, Stop, hash_key};
use super::judge::Judge;
use super::rate::RateLimit;
use super::reaper::{Reaped, Reaper};
use super::recent::{Gone, KeepRecent, Sampling};
use super::stats::Stats;
use super::tuning::Tuning;
use crate::Error;
use crate::policy::{Action, Facts, History, Objective, Policy, Ranker, Use};
use crate::scope::{Key, OwnedKey, Scope};
use crate::sketch::Morris;

/// Gives up after examining this many keys, or making this many empty scans, with no victim.
const PATIENCE: u64 = 16_384;
const SEARCHES: u32 = 2;
const MAX_UNRECORDED: usize = 32;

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
///
/// The adaptive policy spares the most recently used tenth of the budget while any other key can
/// go. Under every policy, expired keys go first, and a key larger than the budget goes alone.
#[derive(Clone)]
pub struct Evictor {
    history: Option<History>,
    /// Uses made at one time, which wait while their records are fetched.
    unrecorded: Vec<(u64, Action)>,
    unrecorded_at_ms: f64,
    reaper: Reaper,
    rate: RateLimit,
    batch: Batch,
    budget: Option<u64>,
    footprint: Footprint,
    /// The last key stored, if it outweighs all the others, and their bytes.
    giant: Option<(OwnedKey, Facts, f64)>,
    passes_seen: u64,
}

impl Evictor {
    pub fn new(config: &EvictorConfig) -> Result<Self, Error> {
        config.tuning.check()?;
        let ranker = Ranker::new(config.policy, config.seed);
        let judge = Judge { scope: Scope::default(), ranker, min_idle_ms: config.min_idle_ms };
        let tracks = config.policy.reads_history() || config.min_idle_ms > 0;
        let mut reaper = Reaper::new(judge, config.tuning, config.seed);
        reaper.retune(config.tuning, KeepRecent::DEFAULT);
        Ok(Self {
            history: tracks.then(|| History::new(config.seed, config.morris)),
            unrecorded: Vec::new(),
            unrecorded_at_ms: 0.0,
            reaper,
            rate: RateLimit::new(config.rate_limit),
            batch: Batch::default(),
            budget: None,
            footprint: Footprint::default(),
            giant: None,
            passes_seen: 0,
        })
    }

    /// Tells it the cache's budget. Without one it goes by its own estimate of the cache's bytes.
    pub fn set_budget(&mut self, bytes: Option<u64>) {
        if bytes.is_none_or(|bytes| self.budget.is_none_or(|old| bytes > old)) {
            self.reaper.forget_candidates();
        }
        self.budget = bytes;
        self.size_limits(0);
    }

    /// As `set_budget`, for one that drifts: it keeps its candidates.
    pub(crate) fn move_budget(&mut self, bytes: u64) {
        self.budget = Some(bytes);
        self.size_limits(0);
    }

    pub fn set_keep_recent(&mut self, keep: KeepRecent) {
        self.reaper.retune(self.reaper.tuning(), keep);
        self.size_limits(0);
    }

    /// What the adaptive policy minimizes. Other policies ignore it.
    pub fn set_objective(&mut self, objective: Objective) {
        self.reaper.set_objective(objective);
    }

    /// Records one use of a key.
    #[inline]
    pub fn record(&mut self, name: &[u8], kind: Use, now_ms: f64) {
        self.record_action(name, kind.into(), now_ms);
    }

    /// As `record`, which lacks [`Action::Update`].
    #[inline]
    pub fn record_action(&mut self, name: &[u8], action: Action, now_ms: f64) {
        if self.unrecorded.len() == MAX_UNRECORDED || now_ms != self.unrecorded_at_ms {
            self.catch_up();
        }
        if let Some(history) = &self.history {
            let hash = history.hasher().hash(name);
            history.prefetch(hash);
            self.unrecorded.push((hash, action));
            self.unrecorded_at_ms = now_ms;
        }
    }

    #[inline]
    fn catch_up(&mut self) {
        if let Some(history) = self.history.as_mut().filter(|_| !self.unrecorded.is_empty()) {
            history.record_actions(&self.unrecorded, self.unrecorded_at_ms);
            self.unrecorded.clear();
        }
    }

    /// For recording in batches, which is faster. `None` under a policy that needs no history.
    pub fn history_mut(&mut self) -> Option<&mut History> {
        self.catch_up();
        self.history.as_mut()
    }

    /// Takes over a history, such as one from [`History::load`], if the policy keeps one.
    pub fn restore_history(&mut self, saved: History) {
        if let Some(history) = &mut self.history {
            let morris = history.morris();
            self.unrecorded.clear();
            *history = saved;
            history.set_morris(morris);
            self.reaper.forget_candidates();
        }
    }

    /// Call it after each store, having recorded that. It keeps the history in step with the size
    /// of the cache, and makes the key a candidate for when it is no longer recent.
    pub fn note_stored(&mut self, host: &mut impl Host, key: Key<'_>, facts: Facts) {
        // The next victim is found while this key's record is being fetched.
        self.reaper.ripen(host, self.history.as_ref());
        self.catch_up();
        let population = host.population();
        self.history.iter_mut().for_each(|history| history.set_resident_keys(population));
        let mut sample = Sample::new(key, hash_key(self.history.as_ref(), key), facts);
        let bytes = sample.bytes(host);
        self.reaper.note_removed(Gone::Unknown(self.footprint.note_stored(bytes, population)));
        let others = self.footprint.most_bytes() - bytes as f64;
        self.giant = (self.budget.is_none() && bytes as f64 > others)
            .then(|| (key.into(), sample.facts, others));
        if !self.reaper.pool.is_empty() && !facts.protected {
            self.reaper.young.set_population(population as f64);
            self.reaper.note_created(key, bytes, self.history.as_ref());
        }
        // A key that must be spared is simply no candidate.
        let _ = self.reaper.offer_written(&mut sample, false, host, self.history.as_ref());
    }

    /// An untold budget is what the cache holds, less the `excess` that it asks to be rid of.
    fn size_limits(&mut self, excess: u64) {
        let held = self.footprint.most_bytes();
        match self.budget {
            Some(budget) => self.reaper.set_limit(budget as f64, budget as f64),
            None => self.reaper.set_limit((held - excess as f64).max(held / 2.0), f64::INFINITY),
        }
    }

    /// Evicts until `bytes` are freed, overshooting by one key at most.
    pub fn free(&mut self, host: &mut impl Host, bytes: u64) -> Outcome {
        self.catch_up();
        let mut outcome = Outcome { keys: 0, bytes: 0, stop: Stop::Reached };
        let population = host.population();
        self.reaper.note_removed(Gone::Unknown(self.footprint.set_population(population)));
        if bytes > 0 {
            self.size_limits(bytes);
        }
        // If all the other keys would not be enough, the last one stored is larger than the budget.
        if let Some((key, facts, others)) = self.giant.take().filter(|giant| bytes as f64 > giant.2)
        {
            let (key, history) = (key.as_key(), self.history.as_ref());
            let mut sample = Sample::new(key, hash_key(history, key), facts);
            self.reaper.set_limit(others, others);
            let _ = self.reaper.offer_written(&mut sample, false, host, history);
        }
        // Random draws need several times the population to meet every key.
        let patience = population.saturating_mul(8).min(PATIENCE) + self.reaper.samples_to_start();
        let (mut fruitless, mut searches_left) = (0, SEARCHES);
        while outcome.bytes < bytes {
            if !self.rate.allows(host.now_ms()) {
                return Outcome { stop: Stop::Time, ..outcome };
            }
            if self.reaper.has_victim(host, self.history.as_ref()) {
                let Some(freed) = self.reap(host) else { continue };
                outcome.keys += 1;
                outcome.bytes = outcome.bytes.saturating_add(freed);
                // A host that frees nothing, for ever, must not keep the loop alive.
                if freed > 0 {
                    (fruitless, searches_left) = (0, SEARCHES);
                }
                continue;
            }
            if fruitless < patience {
                fruitless += self.sample(host, bytes - outcome.bytes).max(1);
            } else if searches_left > 0 {
                self.reaper.release_recent(0.0);
                self.reaper.drain(1.0);
                searches_left -= 1;
                // Stale candidates may have kept live ones out of the pool.
                if searches_left > 0 && !self.reaper.pool.is_empty() {
                    fruitless = 0;
                }
            } else {
                return Outcome { stop: Stop::Exhausted, ..outcome };
            }
        }
        outcome
    }

    fn reap(&mut self, host: &mut impl Host) -> Option<u64> {
        let next = self.reaper.next_victim(host, self.history.as_ref());
        let bytes =
            match next.and_then(|next| self.reaper.evict(&next, host, self.history.as_mut())) {
                Some(Reaped::Evicted(victim)) => victim.bytes,
                Some(Reaped::Expired { bytes }) => {
                    self.reaper.stats.note_victim(bytes, None);
                    bytes
                }
                None => {
                    self.reaper.stats.skipped_candidates += 1;
                    return None;
                }
            };
        self.rate.spend();
        self.footprint.note_evicted(bytes);
        Some(bytes)
    }

    fn sample(&mut self, host: &mut impl Host, excess: u64) -> u64 {
        let history = self.history.as_ref();
        let scanned = self.batch.refill(history, |batch| host.scan(&|_| true, batch));
        self.passes_seen += u64::from(scanned.wrapped);
        for mut sample in self.batch.samples() {
            let _ = self.reaper.offer_scanned(&mut sample, 0, host, history);
            sample.facts.bytes.into_iter().for_each(|bytes| self.footprint.note_sampled(bytes));
        }
        let sampling =
            if self.passes_seen > 0 { Sampling::of_passes(host) } else { Sampling::Draws };
        let visited = scanned.visited.max(self.batch.len() as u64);
        self.size_limits(excess);
        self.reaper.end_batch(visited, host.population(), sampling);
        self.batch.len() as u64
    }

    pub fn stats(&self) -> &Stats {
        &self.reaper.stats
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.unrecorded.capacity() * size_of::<(u64, Action)>()
            + self.history.as_ref().map_or(0, History::memory_bytes)
            + self.reaper.memory_bytes()
    }
}
