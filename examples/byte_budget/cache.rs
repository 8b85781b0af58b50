//! A cache held to a byte budget. An `IndexMap` can be sampled by position, which is all that
//! the evictor needs of it.

use approx_evict::evict::{Batch, Evictor, EvictorConfig, Host, Scanned};
use approx_evict::policy::{Facts, Use};
use approx_evict::scope::Key;
use indexmap::IndexMap;
use rand::prelude::*;

pub struct Cache<V> {
    store: Store<V>,
    evictor: Evictor,
    budget: u64,
}

struct Store<V> {
    entries: IndexMap<u64, V, foldhash::fast::FixedState>,
    weigh: fn(&V) -> u64,
    bytes: u64,
    rng: SmallRng,
}

impl<V> Cache<V> {
    pub fn new(budget: u64, weigh: fn(&V) -> u64) -> Self {
        let store = Store {
            entries: IndexMap::default(),
            weigh,
            bytes: 0,
            rng: SmallRng::seed_from_u64(1),
        };
        let mut evictor = Evictor::new(&EvictorConfig::default()).expect("the defaults are valid");
        evictor.set_budget(Some(budget));
        Self { store, evictor, budget }
    }

    pub fn get(&mut self, key: u64) -> Option<&V> {
        self.evictor.record(&key.to_le_bytes(), Use::Read, 0.0);
        self.store.entries.get(&key)
    }

    pub fn insert(&mut self, key: u64, value: V) {
        let (store, name) = (&mut self.store, key.to_le_bytes());
        let facts = store.facts(&value);
        store.bytes += (store.weigh)(&value);
        store.bytes -= store.entries.insert(key, value).map_or(0, |old| (store.weigh)(&old));
        self.evictor.record(&name, Use::Store, 0.0);
        self.evictor.note_stored(store, Key::new(&name), facts);
        self.evictor.free(store, store.bytes.saturating_sub(self.budget));
    }
}

impl<V> Store<V> {
    fn facts(&self, value: &V) -> Facts {
        Facts { bytes: Some((self.weigh)(value)), ..Facts::default() }
    }
}

fn number(key: Key<'_>) -> Option<u64> {
    key.name.try_into().ok().map(u64::from_le_bytes)
}

impl<V> Host for Store<V> {
    /// The adaptive policy counts time in accesses, so it needs no clock.
    fn now_ms(&self) -> f64 {
        0.0
    }

    fn population(&mut self) -> u64 {
        self.entries.len() as u64
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        for _ in 0..self.entries.len().min(16) {
            if let Some((key, value)) =
                self.entries.get_index(self.rng.random_range(0..self.entries.len()))
            {
                batch.push(Key::new(&key.to_le_bytes()), self.facts(value));
            }
        }
        Scanned { visited: batch.len() as u64, wrapped: false }
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.entries.get(&number(key)?).map(|value| self.facts(value))
    }

    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64> {
        self.entries.swap_remove(&number(key)?)?;
        self.bytes -= bytes;
        Some(bytes)
    }
}
