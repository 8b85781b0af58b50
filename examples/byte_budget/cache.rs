//! A cache held to a byte budget. A `HashTable` can be walked bucket by bucket, which is all that
//! the evictor needs of it.

use std::hash::BuildHasher;

use approx_evict::evict::{Batch, Evictor, EvictorConfig, Host, Scanned};
use approx_evict::policy::{Facts, Use};
use approx_evict::scope::Key;
use hashbrown::hash_table::{Entry, HashTable};

pub struct Cache<V> {
    store: Store<V>,
    evictor: Evictor,
    budget: u64,
}

struct Store<V> {
    entries: HashTable<(u64, V)>,
    weigh: fn(&V) -> u64,
    bytes: u64,
    next_bucket: usize,
}

impl<V> Cache<V> {
    pub fn new(budget: u64, weigh: fn(&V) -> u64) -> Self {
        let store = Store { entries: HashTable::new(), weigh, bytes: 0, next_bucket: 0 };
        let mut evictor = Evictor::new(&EvictorConfig::default()).expect("the defaults are valid");
        evictor.set_budget(Some(budget));
        Self { store, evictor, budget }
    }

    pub fn get(&mut self, key: u64) -> Option<&V> {
        self.evictor.record(&key.to_le_bytes(), Use::Read, 0.0);
        self.store.get(key)
    }

    pub fn insert(&mut self, key: u64, value: V) {
        let (store, name) = (&mut self.store, key.to_le_bytes());
        let facts = store.facts(&value);
        store.bytes += (store.weigh)(&value);
        let entry = store.entries.entry(hash(key), |held| held.0 == key, |held| hash(held.0));
        if let Entry::Occupied(old) = &entry {
            store.bytes -= (store.weigh)(&old.get().1);
        }
        entry.insert((key, value));
        self.evictor.record(&name, Use::Store, 0.0);
        self.evictor.note_stored(store, Key::new(&name), facts);
        self.evictor.free(store, store.bytes.saturating_sub(self.budget));
    }
}

impl<V> Store<V> {
    fn get(&self, key: u64) -> Option<&V> {
        self.entries.find(hash(key), |held| held.0 == key).map(|held| &held.1)
    }

    fn facts(&self, value: &V) -> Facts {
        Facts { bytes: Some((self.weigh)(value)), ..Facts::default() }
    }
}

fn hash(key: u64) -> u64 {
    foldhash::quality::FixedState::default().hash_one(key)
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
        let end = (self.next_bucket + 32).min(self.entries.num_buckets());
        for (key, value) in (self.next_bucket..end).filter_map(|at| self.entries.get_bucket(at)) {
            batch.push(Key::new(&key.to_le_bytes()), self.facts(value));
        }
        let wrapped = end == self.entries.num_buckets();
        self.next_bucket = if wrapped { 0 } else { end };
        Scanned { visited: batch.len() as u64, wrapped }
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.get(number(key)?).map(|value| self.facts(value))
    }

    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64> {
        let key = number(key)?;
        self.entries.find_entry(hash(key), |held| held.0 == key).ok()?.remove();
        self.bytes -= bytes;
        Some(bytes)
    }
}
