//! One size on the curve: a miniature cache under the real evictor, and one under exact LRU.

use super::sample::{Entry, MAX_SLOTS, NO_SLOT, SIDES, Sample, Side};
use super::warmth::Warmth;
use crate::evict::{Batch, Evictor, Host, Scanned};
use crate::policy::Facts;
use crate::scope::Key;

const KEYS_PER_SCAN: usize = 8;
/// Slots fill in the order of time, so the scan meets them shuffled by this odd factor.
const SHUFFLE: usize = 10_125;
const UNSHUFFLE: usize = {
    let mut inverse = 1;
    while inverse * SHUFFLE % MAX_SLOTS != 1 {
        inverse += 2;
    }
    inverse
};
/// After its size is lowered, a cache sheds about this many keys at each request.
const SHED_KEYS: u64 = 4;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Miniature {
    pub capacity: u64,
    pub bytes_per_key: u64,
    pub keys: u64,
    bytes: u64,
    /// Scaled up to the whole cache.
    pub misses: f64,
    /// The same in bytes, for the adaptive side alone.
    pub missed_bytes: f64,
    pub has_evicted: bool,
    /// All that have come in, in the terms of the present sample.
    pub stored_keys: f64,
}

impl Miniature {
    #[inline]
    fn used(&self) -> u64 {
        self.bytes + self.keys * self.bytes_per_key
    }

    #[inline]
    fn excess(&self) -> u64 {
        self.used().saturating_sub(self.capacity)
    }
}

/// Which keys the two caches hold.
#[derive(Clone)]
pub(super) struct Holdings {
    /// Its place among the sizes.
    pub at: usize,
    pub sides: [Miniature; 2],
    pub warmth: Warmth,
    /// A bit for each shuffled slot of the adaptive side.
    present: Box<[u64; MAX_SLOTS / 64]>,
    cursor: usize,
}

impl Holdings {
    #[inline]
    pub fn holds(&self, side: Side, entry: &Entry) -> bool {
        entry.lives[self.at][side as usize] > 0
    }

    /// The one place where a key comes or goes.
    #[inline]
    pub fn set_life(&mut self, side: Side, slot: u16, entry: &mut Entry, life: u8) {
        let was_held = std::mem::replace(&mut entry.lives[self.at][side as usize], life) > 0;
        let (cache, bytes) = (&mut self.sides[side as usize], u64::from(entry.bytes));
        (cache.keys, cache.bytes) = match (was_held, life > 0) {
            (false, true) => (cache.keys + 1, cache.bytes + bytes),
            (true, false) => (cache.keys - 1, cache.bytes - bytes),
            _ => return,
        };
        cache.stored_keys += f64::from(life > 0);
        if side == Side::Adaptive {
            let bit = usize::from(slot) * SHUFFLE % MAX_SLOTS;
            self.present[bit / 64] ^= 1 << (bit % 64);
        }
    }

    /// For a key that is about to have `bytes`.
    pub fn resize(&mut self, entry: &Entry, bytes: u32) {
        for (cache, life) in self.sides.iter_mut().zip(entry.lives[self.at]) {
            if life > 0 {
                cache.bytes = cache.bytes - u64::from(entry.bytes) + u64::from(bytes);
            }
        }
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.sides.iter().any(|cache| cache.excess() > 0)
    }

    fn facts(&self, entry: &Entry) -> Facts {
        Facts {
            bytes: Some(u64::from(entry.bytes) + self.sides[Side::Adaptive as usize].bytes_per_key),
            expires_at_ms: entry.expires_at_ms(entry.lives[self.at][Side::Adaptive as usize]),
            protected: entry.pinned,
            ..Facts::default()
        }
    }
}

#[derive(Clone)]
pub(super) struct Rung {
    pub evictor: Evictor,
    pub holdings: Holdings,
    /// Requests to let pass after a search that found only protected keys.
    rest: u64,
}

impl Rung {
    pub fn new(evictor: Evictor) -> Self {
        let (sides, present) = (Default::default(), Box::new([0; MAX_SLOTS / 64]));
        Self {
            evictor,
            holdings: Holdings { at: 0, sides, warmth: Warmth::Cold, present, cursor: 0 },
            rest: 0,
        }
    }

    /// Stores a key afresh on one side. The caller has recorded that.
    pub fn store(&mut self, side: Side, slot: u16, sample: &mut Sample, now_ms: f64) {
        let entry = sample.entry(slot);
        let (is_new, life) = (!self.holdings.holds(side, entry), entry.full_life());
        self.holdings.set_life(side, slot, entry, life);
        if is_new && side == Side::Adaptive {
            let (name, facts) = (entry.id.to_le_bytes(), self.holdings.facts(entry));
            let host = &mut MiniatureHost { holdings: &mut self.holdings, sample, now_ms };
            self.evictor.note_stored(host, Key { space: slot.into(), name: &name }, facts);
        }
    }

    /// Evicts for a key of `bytes` that has just been used, and a little more if need be.
    pub fn trim(&mut self, bytes: u64, sample: &mut Sample, now_ms: f64) {
        let [adaptive, lru] = SIDES.map(|side| {
            let cache = &mut self.holdings.sides[side as usize];
            cache.has_evicted |= cache.excess() > 0;
            let mean = cache.used() / cache.keys.max(1);
            cache.excess().min(bytes + cache.bytes_per_key + SHED_KEYS * mean)
        });
        self.trim_lru(lru, sample);
        self.rest = self.rest.saturating_sub(1);
        if adaptive > 0 && self.rest == 0 {
            let host = &mut MiniatureHost { holdings: &mut self.holdings, sample, now_ms };
            if self.evictor.free(host, adaptive).bytes < adaptive {
                self.rest = 8 * host.population();
            }
        }
    }

    fn trim_lru(&mut self, mut bytes: u64, sample: &mut Sample) {
        let (at, per_key) =
            (self.holdings.at, self.holdings.sides[Side::Lru as usize].bytes_per_key);
        while bytes > 0 && sample.lru_hands[at] != NO_SLOT {
            let slot = sample.lru_hands[at];
            sample.lru_hands[at] = sample.entry(slot).newer;
            let entry = sample.entry(slot);
            if self.holdings.holds(Side::Lru, entry) && !entry.pinned {
                bytes = bytes.saturating_sub(u64::from(entry.bytes) + per_key);
                self.holdings.set_life(Side::Lru, slot, entry, 0);
                sample.release_if_unheld(slot);
            }
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.evictor.memory_bytes() + size_of_val(&*self.holdings.present)
    }
}

/// A key's name is its id, and its space is its slot, which saves looking it up.
struct MiniatureHost<'a> {
    holdings: &'a mut Holdings,
    sample: &'a mut Sample,
    now_ms: f64,
}

impl MiniatureHost<'_> {
    fn held(&self, key: Key<'_>) -> Option<&Entry> {
        let entry = &self.sample.entries[key.space as usize];
        (entry.id.to_le_bytes() == key.name && self.holdings.holds(Side::Adaptive, entry))
            .then_some(entry)
    }
}

impl Host for MiniatureHost<'_> {
    fn now_ms(&self) -> f64 {
        self.now_ms
    }

    fn population(&mut self) -> u64 {
        self.holdings.sides[Side::Adaptive as usize].keys
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let (holdings, mut wrapped) = (&mut *self.holdings, false);
        while batch.len() < KEYS_PER_SCAN && !wrapped {
            let mut bits = holdings.present[holdings.cursor];
            while bits != 0 {
                let bit = holdings.cursor * 64 + bits.trailing_zeros() as usize;
                let slot = bit * UNSHUFFLE % MAX_SLOTS;
                let entry = &self.sample.entries[slot];
                let key = Key { space: slot as u32, name: &entry.id.to_le_bytes() };
                batch.push(key, holdings.facts(entry));
                bits &= bits - 1;
            }
            holdings.cursor = (holdings.cursor + 1) % holdings.present.len();
            wrapped = holdings.cursor == 0;
        }
        Scanned { visited: batch.len() as u64, wrapped }
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.held(key).map(|entry| self.holdings.facts(entry))
    }

    fn miss_cost(&mut self, key: Key<'_>) -> f64 {
        self.held(key).map_or(1.0, |entry| entry.cost.into())
    }

    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64> {
        let slot = self.held(key).map(|_| key.space as u16)?;
        self.holdings.set_life(Side::Adaptive, slot, self.sample.entry(slot), 0);
        self.sample.release_if_unheld(slot);
        Some(bytes)
    }
}
