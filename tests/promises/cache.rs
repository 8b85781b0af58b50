//! A cache in memory on an `Evictor`, which keeps the true order of uses to check it by.

use std::collections::BTreeMap;

use approx_evict::evict::{Batch, Evictor, EvictorConfig, Host, KeepRecent, Scanned, Stop};
use approx_evict::policy::{Action, Facts};
use approx_evict::scope::Key;
use indexmap::IndexMap;
use rand::prelude::*;

#[derive(Clone, Copy)]
struct Entry {
    bytes: u64,
    last_use: u64,
    expires_at_ms: Option<f64>,
}

pub struct Store {
    entries: IndexMap<u64, Entry>,
    /// Keys by their last use.
    uses: BTreeMap<u64, u64>,
    /// What an exact LRU cache of the spared share holds: each key's charge, by its last use.
    spared: BTreeMap<u64, f64>,
    spared_charge: f64,
    share: f64,
    budget: u64,
    pub bytes: u64,
    pub now_ms: f64,
    rng: SmallRng,
    /// The keys in the order of a pass, and the cursor; `None` to draw at random.
    pub pass: Option<(BTreeMap<u64, u64>, u64)>,
    /// A key that the scan meets, and that no lookup finds.
    pub unreachable: Option<u64>,
    pub evicted: u64,
    /// Victims from the spared share, taken while a key outside it was left.
    pub wrongly_evicted: u64,
}

pub struct Cache {
    pub store: Store,
    pub evictor: Evictor,
    clock: u64,
}

fn number(key: Key<'_>) -> u64 {
    u64::from_le_bytes(key.name.try_into().unwrap())
}

fn place_in_pass(key: u64) -> u64 {
    SmallRng::seed_from_u64(key).random::<u64>()
}

impl Cache {
    pub fn new(budget: u64, seed: u64) -> Self {
        Self::sparing(
            10,
            budget,
            Evictor::new(&EvictorConfig { seed, ..Default::default() }).unwrap(),
        )
    }

    pub fn sparing(percent: u32, budget: u64, mut evictor: Evictor) -> Self {
        evictor.set_keep_recent(KeepRecent::new(percent).unwrap());
        let store = Store {
            entries: IndexMap::new(),
            uses: BTreeMap::new(),
            spared: BTreeMap::new(),
            spared_charge: 0.0,
            share: f64::from(percent) / 100.0,
            budget,
            bytes: 0,
            now_ms: 0.0,
            rng: SmallRng::seed_from_u64(budget),
            pass: None,
            unreachable: None,
            evicted: 0,
            wrongly_evicted: 0,
        };
        Self { store, evictor, clock: 0 }
    }

    pub fn holds(&self, key: u64) -> bool {
        self.store.entries.contains_key(&key)
    }

    pub fn count(&self, keys: std::ops::Range<u64>) -> usize {
        keys.filter(|&key| self.holds(key)).count()
    }

    /// Returns whether the key was there.
    pub fn touch(&mut self, key: u64, action: Action) -> bool {
        self.clock += 1;
        self.evictor.record_action(&key.to_le_bytes(), action, self.store.now_ms);
        let entry = self.store.remove(key);
        entry
            .inspect(|&entry| self.store.add(key, Entry { last_use: self.clock, ..entry }))
            .is_some()
    }

    pub fn insert_expiring(&mut self, key: u64, bytes: u64, expires_at_ms: Option<f64>) {
        self.store.remove(key);
        self.touch(key, Action::Store);
        let entry = Entry { bytes, last_use: self.clock, expires_at_ms };
        self.store.add(key, entry);
        self.evictor.note_stored(&mut self.store, Key::new(&key.to_le_bytes()), entry.facts());
        let excess = self.store.bytes.saturating_sub(self.store.budget);
        assert_eq!(self.evictor.free(&mut self.store, excess).stop, Stop::Reached);
    }

    pub fn insert(&mut self, key: u64, bytes: u64) {
        self.insert_expiring(key, bytes, None);
    }

    /// A read, and a store if it misses. Returns whether it hit.
    pub fn request(&mut self, key: u64, bytes: u64) -> bool {
        let hit = self.touch(key, Action::Read);
        if !hit {
            self.insert(key, bytes);
        }
        hit
    }

    pub fn delete(&mut self, key: u64) {
        self.store.remove(key);
    }
}

impl Entry {
    fn facts(&self) -> Facts {
        Facts { bytes: Some(self.bytes), expires_at_ms: self.expires_at_ms, ..Facts::default() }
    }
}

impl Store {
    fn add(&mut self, key: u64, entry: Entry) {
        self.entries.insert(key, entry);
        self.uses.insert(entry.last_use, key);
        self.pass.iter_mut().for_each(|pass| _ = pass.0.insert(place_in_pass(key), key));
        self.bytes += entry.bytes;
        let charge = (entry.bytes as f64).min(self.budget as f64 / 200.0);
        self.spared.insert(entry.last_use, charge);
        self.spared_charge += charge;
        while self.spared_charge > self.share * self.budget as f64
            && let Some((_, charge)) = self.spared.pop_first()
        {
            self.spared_charge -= charge;
        }
    }

    fn remove(&mut self, key: u64) -> Option<Entry> {
        let entry = self.entries.swap_remove(&key)?;
        self.uses.remove(&entry.last_use);
        self.pass.iter_mut().for_each(|pass| _ = pass.0.remove(&place_in_pass(key)));
        self.spared_charge -= self.spared.remove(&entry.last_use).unwrap_or(0.0);
        self.bytes -= entry.bytes;
        Some(entry)
    }

    /// Samples cannot order the oldest two keys or 1%, so one of those is never wrong.
    /// A large key is spared only if the large keys after it hold under half the budget.
    fn must_spare(&self, entry: &Entry) -> bool {
        let is_large = |bytes: &u64| *bytes > self.budget / 200;
        let later =
            || self.uses.range(entry.last_use + 1..).map(|(_, key)| self.entries[key].bytes);
        self.spared.contains_key(&entry.last_use)
            && self.spared.len() < self.entries.len()
            && self.uses.range(..entry.last_use).nth(self.entries.len() / 100 + 1).is_some()
            && entry.bytes <= self.budget
            && !(is_large(&entry.bytes) && later().filter(is_large).sum::<u64>() >= self.budget / 2)
    }
}

impl Host for Store {
    fn now_ms(&self) -> f64 {
        self.now_ms
    }

    fn population(&mut self) -> u64 {
        self.entries.len() as u64
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let keys: Vec<u64> = match &mut self.pass {
            Some((order, cursor)) => {
                let keys: Vec<_> = order.range(*cursor..).take(16).map(|(_, &key)| key).collect();
                *cursor = keys.get(15).map_or(0, |&last| place_in_pass(last) + 1);
                keys
            }
            None => (0..16)
                .filter_map(|_| {
                    self.entries.get_index(self.rng.random_range(0..self.entries.len().max(1)))
                })
                .map(|(&key, _)| key)
                .collect(),
        };
        keys.iter()
            .for_each(|key| batch.push(Key::new(&key.to_le_bytes()), self.entries[key].facts()));
        let wrapped = self.pass.as_ref().is_some_and(|(_, cursor)| *cursor == 0);
        Scanned { visited: keys.len() as u64, wrapped }
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.entries
            .get(&number(key))
            .filter(|_| self.unreachable != Some(number(key)))
            .map(Entry::facts)
    }

    fn delete(&mut self, key: Key<'_>, _: u64) -> Option<u64> {
        self.wrongly_evicted += u64::from(self.must_spare(self.entries.get(&number(key))?));
        self.evicted += 1;
        Some(self.remove(number(key))?.bytes)
    }
}

/// Draws from `0..keys`, the low numbers far more often.
pub fn popular(rng: &mut SmallRng, keys: u64) -> u64 {
    (1.0 + rng.random::<f64>() * ((keys as f64).powf(0.1) - 1.0)).powi(10) as u64 - 1
}
