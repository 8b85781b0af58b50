//! A map that stays within a budget: a hash table as a [`Host`] of the engine.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, RandomState};

use foldhash::fast::FixedState;
use hashbrown::hash_table::{self, HashTable};

use super::budget::SingleBudget;
use super::host::{Sample, hash_key};
use super::{Batch, BudgetSpec, Host, Scanned, Tuning};
use crate::policy::{Action, Facts, History, Policy};
use crate::scope::{Key, Scope};
use crate::sketch::Morris;

/// The engine hears of this many uses at once, so that their records are fetched together.
const USES_PER_BATCH: usize = 64;
/// An insert that passes the budget also frees this part of it, so that the next ones need not evict.
const SLACK_SHARE: u64 = 2048;
const BUCKETS_PER_SCAN: usize = 32;

/// A map that evicts to stay within a budget, and learns from its traffic what to keep.
///
/// It keeps the entries that promise the most hits for their weight. The most recently used tenth
/// of the budget is spared, so an entry can be read back after it was inserted.
///
/// Every method that counts as a use takes `&mut self`. To share it between threads, put it in a
/// `Mutex`.
///
/// ```
/// use approx_evict::Cache;
///
/// let mut pages = Cache::new(1 << 20, |path: &String, body: &Vec<u8>| (path.len() + body.len()) as u64);
/// pages.insert("/index.html".into(), vec![0; 4000]);
/// assert_eq!(pages.get("/index.html").map(Vec::len), Some(4000));
/// assert_eq!((pages.len(), pages.bytes()), (1, 4011));
/// ```
pub struct Cache<K, V> {
    store: Store<K, V>,
    weigher: Weigher<K, V>,
    hasher: FixedState,
    budget: u64,
    engine: SingleBudget,
    history: History,
    /// What the engine has yet to hear of: uses, and the hash and weight of each new entry.
    uses: Vec<(u64, Action)>,
    new_entries: Vec<(u64, u64)>,
}

type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

/// To the engine, an entry's name is the hash of its key.
struct Store<K, V> {
    entries: HashTable<Entry<K, V>>,
    bytes: u64,
    next_bucket: usize,
}

struct Entry<K, V> {
    hash: u64,
    bytes: u64,
    key: K,
    value: V,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// An empty cache whose entries' weights add up to `budget` at most. `weigher` is called once for
    /// each insert, and can count in any unit: `|_, _| 1` limits the number of entries. A weight of 0
    /// counts as 1.
    pub fn new(budget: u64, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        Self::with_seed(budget, weigher, RandomState::new().hash_one(0))
    }

    /// As `new`, but the same calls always evict the same entries.
    pub fn with_seed(
        budget: u64,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
        seed: u64,
    ) -> Self {
        let (scope, policy) = (Scope::default(), Policy::Adaptive);
        let spec = BudgetSpec { name: Vec::new(), limit: 0, scope, policy, min_idle_ms: 0 };
        let mut engine =
            SingleBudget::new(&spec, Tuning::DEFAULT, 0, seed).expect("the defaults are valid");
        engine.chooser().spared.limit = budget as f64;
        Self {
            store: Store { entries: HashTable::new(), bytes: 0, next_bucket: 0 },
            weigher: Box::new(weigher),
            hasher: FixedState::with_seed(seed),
            budget,
            engine,
            history: History::new(seed, Morris::default()),
            uses: Vec::new(),
            new_entries: Vec::new(),
        }
    }

    /// Looks a key up. That counts as a use, even if it misses.
    #[inline]
    pub fn get<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(key);
        self.note_use(hash, Action::Read);
        self.store.entries.find(hash, |entry| entry.key.borrow() == key).map(|entry| &entry.value)
    }

    /// As `get`, but it does not count as a use.
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let is_wanted = |entry: &Entry<K, V>| entry.key.borrow() == key;
        self.store.entries.find(self.hasher.hash_one(key), is_wanted).map(|entry| &entry.value)
    }

    /// Stores a value, evicts what no longer fits, and returns the key's old value. A value that is
    /// heavier than the whole budget is dropped, and evicts nothing but that old value.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (hash, bytes) = (self.hasher.hash_one(&key), (self.weigher)(&key, &value).max(1));
        let old = self.remove(&key);
        if bytes <= self.budget {
            // Making room first keeps the sum from overflowing, and the new entry from being the victim.
            if bytes > self.budget - self.store.bytes {
                self.shrink_to((self.budget - bytes).saturating_sub(self.budget / SLACK_SHARE));
            }
            self.store
                .entries
                .insert_unique(hash, Entry { hash, bytes, key, value }, |entry| entry.hash);
            self.store.bytes += bytes;
            self.new_entries.push((hash, bytes));
            self.note_use(hash, Action::Store);
        }
        old
    }

    /// Takes a key's value out.
    #[inline]
    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(key);
        let (entry, _) =
            self.store.entries.find_entry(hash, |entry| entry.key.borrow() == key).ok()?.remove();
        self.store.bytes -= entry.bytes;
        self.catch_up();
        self.engine.chooser().note_removed(Key::new(&hash.to_le_bytes()), Some(&self.history));
        Some(entry.value)
    }
}

impl<K, V> Cache<K, V> {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.store.entries.len()
    }

    /// Whether it has no entries.
    pub fn is_empty(&self) -> bool {
        self.store.entries.is_empty()
    }

    /// The sum of the entries' weights, which is never over the budget.
    pub fn bytes(&self) -> u64 {
        self.store.bytes
    }

    /// The most that the weights may add up to.
    pub fn budget(&self) -> u64 {
        self.budget
    }

    /// Changes the budget, and evicts what no longer fits.
    pub fn set_budget(&mut self, budget: u64) {
        self.engine.chooser().spared.limit = budget as f64;
        if budget > std::mem::replace(&mut self.budget, budget) {
            self.engine.restart(None);
        }
        self.shrink_to(budget);
    }

    #[inline]
    fn note_use(&mut self, hash: u64, action: Action) {
        self.uses.push((self.history.hasher().hash(&hash.to_le_bytes()), action));
        if self.uses.len() == USES_PER_BATCH {
            self.catch_up();
        }
    }

    fn catch_up(&mut self) {
        self.history.set_resident_keys(self.len() as u64);
        self.history.record_actions(&self.uses, 0.0);
        self.uses.clear();
        let (is_full, history) = (self.engine.stats().evicted_keys > 0, &self.history);
        let chooser = self.engine.chooser();
        chooser.queue.set_population(self.store.entries.len() as f64);
        for (hash, bytes) in self.new_entries.drain(..) {
            let name = hash.to_le_bytes();
            if is_full {
                chooser.note_created(Key::new(&name), bytes, history);
            }
            if bytes > chooser.large_bytes() {
                let key = Key::new(&name);
                let mut sample = Sample::new(key, hash_key(Some(history), key), facts(bytes));
                // Nothing here protects an entry, so the offer cannot be turned down.
                let _ = chooser.offer_written(&mut sample, false, &mut self.store, Some(history));
            }
        }
    }

    fn shrink_to(&mut self, bytes: u64) {
        self.catch_up();
        // One call is enough, unless the excess is too large for a float to hold exactly.
        while self.store.bytes > bytes {
            let excess = self.store.bytes - bytes;
            self.engine.free(&mut self.store, Some(&mut self.history), excess);
        }
    }
}

impl<K, V> std::fmt::Debug for Cache<K, V> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut out = out.debug_struct("Cache");
        out.field("len", &self.len()).field("bytes", &self.bytes()).field("budget", &self.budget);
        out.finish_non_exhaustive()
    }
}

#[inline]
fn facts(bytes: u64) -> Facts {
    Facts { bytes: Some(bytes), ..Facts::default() }
}

impl<K, V> Store<K, V> {
    #[inline]
    fn find(&mut self, key: Key<'_>) -> Option<hash_table::OccupiedEntry<'_, Entry<K, V>>> {
        let hash = u64::from_le_bytes(key.name.try_into().ok()?);
        self.entries.find_entry(hash, |entry| entry.hash == hash).ok()
    }
}

impl<K, V> Host for Store<K, V> {
    /// The adaptive policy counts time in accesses, so it needs no clock.
    fn now_ms(&self) -> f64 {
        0.0
    }

    fn population(&mut self) -> u64 {
        self.entries.len() as u64
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        // After many removals the table is mostly empty, and a batch must still hold something.
        let mut wrapped = false;
        while batch.is_empty() && !wrapped {
            let end = (self.next_bucket + BUCKETS_PER_SCAN).min(self.entries.num_buckets());
            for entry in (self.next_bucket..end).filter_map(|at| self.entries.get_bucket(at)) {
                batch.push(Key::new(&entry.hash.to_le_bytes()), facts(entry.bytes));
            }
            wrapped = end == self.entries.num_buckets();
            self.next_bucket = if wrapped { 0 } else { end };
        }
        Scanned { visited: batch.len() as u64, wrapped }
    }

    #[inline]
    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.find(key).map(|entry| facts(entry.get().bytes))
    }

    #[inline]
    fn delete(&mut self, key: Key<'_>, _: u64) -> Option<u64> {
        let (entry, _) = self.find(key)?.remove();
        self.bytes -= entry.bytes;
        Some(entry.bytes)
    }
}
