use super::budget::SingleBudget;
use super::footprint::Footprint;
use super::host::{Host, Sample, Stop, hash_key};
use super::{BudgetSpec, KeepRecent, Stats, Tuning};
use crate::Error;
use crate::policy::{Action, Facts, History, Objective, Policy};
use crate::scope::{Key, OwnedKey, Scope};
use crate::sketch::Morris;

const MAX_UNRECORDED: usize = 32;

/// The settings of an [`Evictor`].
#[derive(Debug, Clone)]
pub struct EvictorConfig {
    /// How victims are chosen.
    pub policy: Policy,
    /// How hard the search for them is.
    pub tuning: Tuning,
    /// The counter of [`Policy::Lfu`].
    pub morris: Morris,
    /// Keys used more recently than this are spared.
    pub min_idle_ms: u64,
    /// Evictions a second; 0 means no limit.
    pub rate_limit: u64,
    /// The same seed and calls give the same victims.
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

/// What one call evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    /// The number of victims.
    pub keys: u64,
    /// Their total size.
    pub bytes: u64,
    /// Why it ended.
    pub stop: Stop,
}

/// A policy, its access history and its pool: all that one cache needs.
///
/// The cache counts its own bytes, reports reads and stores, and asks for the excess to be freed.
/// For values in this process, [`crate::Cache`] does all that.
///
/// The adaptive policy spares the most recently used tenth of the budget while any other key can
/// go. Under every policy, expired keys go first, and a key larger than the budget goes alone.
///
/// ```
/// use std::collections::BTreeMap;
///
/// use approx_evict::evict::{Batch, Evictor, EvictorConfig, Host, Scanned};
/// use approx_evict::policy::{Action, Facts};
/// use approx_evict::scope::Key;
///
/// /// Names and sizes. A larger cache would scan a few dozen at a time.
/// struct Cache(BTreeMap<Vec<u8>, u64>);
///
/// fn facts(bytes: u64) -> Facts {
///     Facts { bytes: Some(bytes), ..Facts::default() }
/// }
///
/// impl Host for Cache {
///     fn now_ms(&self) -> f64 {
///         0.0
///     }
///     fn population(&mut self) -> u64 {
///         self.0.len() as u64
///     }
///     fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
///         self.0.iter().for_each(|(name, &bytes)| batch.push(Key::new(name), facts(bytes)));
///         Scanned { visited: self.population(), wrapped: true }
///     }
///     fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
///         self.0.get(key.name).copied().map(facts)
///     }
///     fn delete(&mut self, key: Key<'_>, _: u64) -> Option<u64> {
///         self.0.remove(key.name)
///     }
/// }
///
/// let mut cache = Cache(BTreeMap::new());
/// let mut evictor = Evictor::new(&EvictorConfig::default())?;
/// for page in 0..40 {
///     let name = format!("page:{page}").into_bytes();
///     cache.0.insert(name.clone(), 1000);
///     evictor.record_action(&name, Action::Store, 0.0);
///     evictor.note_stored(&mut cache, Key::new(&name), facts(1000));
/// }
/// assert_eq!(evictor.free(&mut cache, 10_000).keys, 10);
/// assert!(cache.0.contains_key(b"page:39".as_slice()));
/// # Ok::<(), approx_evict::Error>(())
/// ```
#[derive(Clone)]
pub struct Evictor {
    history: Option<History>,
    /// Uses made at one time, which wait while their records are fetched.
    unrecorded: Vec<(u64, Action)>,
    unrecorded_at_ms: f64,
    engine: SingleBudget,
    budget: Option<u64>,
    footprint: Footprint,
    /// The last key stored, if it outweighs all the others, and their bytes.
    giant: Option<(OwnedKey, Facts, f64)>,
}

impl Evictor {
    /// Fails if a setting is out of its range.
    pub fn new(config: &EvictorConfig) -> Result<Self, Error> {
        let EvictorConfig { policy, min_idle_ms, .. } = *config;
        let spec =
            BudgetSpec { name: Vec::new(), limit: 0, scope: Scope::default(), policy, min_idle_ms };
        let tracks = policy.reads_history() || min_idle_ms > 0;
        let mut engine = SingleBudget::new(&spec, config.tuning, config.rate_limit, config.seed)?;
        engine.chooser().trusts_facts = true;
        Ok(Self {
            history: tracks.then(|| History::new(config.seed, config.morris)),
            unrecorded: Vec::new(),
            unrecorded_at_ms: 0.0,
            engine,
            budget: None,
            footprint: Footprint::default(),
            giant: None,
        })
    }

    /// Tells it the cache's budget. Without one it goes by its own estimate of the cache's bytes.
    pub fn set_budget(&mut self, bytes: Option<u64>) {
        if bytes.is_none_or(|bytes| self.budget.is_none_or(|old| bytes > old)) {
            self.engine.restart(None);
        }
        self.budget = bytes;
        self.size_limits(0);
    }

    /// As `set_budget`, for one that drifts: it keeps its candidates.
    pub(crate) fn move_budget(&mut self, bytes: u64) {
        self.budget = Some(bytes);
        self.size_limits(0);
    }

    /// Sets the share of recent keys that [`Policy::Adaptive`] spares.
    pub fn set_keep_recent(&mut self, keep: KeepRecent) {
        self.engine.restart(Some(keep));
        self.size_limits(0);
    }

    /// What the adaptive policy minimizes. Other policies ignore it.
    pub fn set_objective(&mut self, objective: Objective) {
        self.engine.set_objective(objective);
    }

    /// Records one use of a key.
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
            self.engine.restart(None);
        }
    }

    /// Call it after each store, having recorded that. It keeps the history in step with the size
    /// of the cache, and makes the key a candidate for when it is no longer recent.
    pub fn note_stored(&mut self, host: &mut impl Host, key: Key<'_>, facts: Facts) {
        self.catch_up();
        let population = host.population();
        self.history.iter_mut().for_each(|history| history.set_resident_keys(population));
        let (history, has_evicted) = (self.history.as_ref(), self.stats().evicted_keys > 0);
        let bytes = facts.bytes.unwrap_or_else(|| host.measure(key, &facts));
        let (facts, chooser) = (Facts { bytes: Some(bytes), ..facts }, self.engine.chooser());
        let replaced = self.footprint.note_stored(bytes, population);
        if replaced > 0 {
            chooser.spared.note_removed(replaced);
        }
        if self.budget.is_none() {
            let others = self.footprint.most_bytes() - bytes as f64;
            self.giant = (bytes as f64 > others).then(|| (key.into(), facts, others));
        }
        if let Some(history) = history.filter(|_| has_evicted && !facts.protected) {
            chooser.queue.set_population(population as f64);
            chooser.note_created(key, bytes, history);
        }
        if bytes > chooser.large_bytes() {
            let mut sample = Sample::new(key, hash_key(history, key), facts);
            // A key that must be spared is simply no candidate.
            let _ = chooser.offer_written(&mut sample, false, host, history);
        }
    }

    /// An untold budget is what the cache holds, less the `excess` that it asks to be rid of.
    #[inline]
    fn size_limits(&mut self, excess: u64) {
        let chooser = self.engine.chooser();
        (chooser.spared.limit, chooser.capacity) = match self.budget {
            Some(budget) => (budget as f64, budget as f64),
            None => {
                let held = self.footprint.most_bytes();
                ((held - excess as f64).max(held / 2.0), f64::INFINITY)
            }
        };
    }

    /// Evicts until `bytes` are freed, overshooting by one key at most.
    pub fn free(&mut self, host: &mut impl Host, bytes: u64) -> Outcome {
        self.catch_up();
        let deleted = self.footprint.set_population(host.population());
        if deleted > 0 {
            self.engine.chooser().spared.note_removed(deleted);
        }
        let giant = self.giant.take();
        if bytes == 0 {
            return Outcome { keys: 0, bytes: 0, stop: Stop::Reached };
        }
        self.size_limits(bytes);
        // If all the other keys would not be enough, the last one stored is larger than the budget.
        if let Some((key, facts, others)) = giant.filter(|giant| bytes as f64 > giant.2) {
            let (key, history, chooser) =
                (key.as_key(), self.history.as_ref(), self.engine.chooser());
            let mut sample = Sample::new(key, hash_key(history, key), facts);
            (chooser.spared.limit, chooser.capacity) = (others, others);
            let _ = chooser.offer_written(&mut sample, false, host, history);
        }
        let Stats { evicted_keys, evicted_bytes, sampled_keys, .. } = *self.stats();
        let stop = self.engine.free(host, self.history.as_mut(), bytes);
        let stats = self.engine.stats();
        let (keys, bytes) =
            (stats.evicted_keys - evicted_keys, stats.evicted_bytes - evicted_bytes);
        self.footprint.note_evicted(keys, bytes);
        if self.budget.is_none() && stats.sampled_keys > sampled_keys {
            self.engine.sampled_sizes().for_each(|bytes| self.footprint.note_sampled(bytes));
        }
        Outcome { keys, bytes, stop }
    }

    /// The totals since it was made.
    pub fn stats(&self) -> &Stats {
        self.engine.stats()
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.unrecorded.capacity() * size_of::<(u64, Action)>()
            + self.history.as_ref().map_or(0, History::memory_bytes)
            + self.engine.memory_bytes()
    }
}
