//! The sampled keys, each stored once for all the miniature caches, in the order of their use.

use hashbrown::HashTable;

use super::Item;

/// Sizes from a quarter of the limit to four times it, in steps of the square root of two.
pub(super) const RUNGS: usize = 9;
pub(super) const MAX_SLOTS: usize = 1 << 14;
pub(super) const NO_SLOT: u16 = u16::MAX;
const GROWTH_SLOTS: usize = 512;
/// A TTL is counted down in this many steps.
const LIFE_STEPS: u8 = 250;
const IMMORTAL: u8 = u8::MAX;

/// The two caches of each size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Adaptive,
    Lru,
}

pub(super) const SIDES: [Side; 2] = [Side::Adaptive, Side::Lru];

#[derive(Debug, Clone, Default)]
pub(super) struct Entry {
    pub id: u64,
    pub bytes: u32,
    pub cost: f32,
    pub space: u16,
    pub pinned: bool,
    /// The real cache has missed it, so the next write is a refill.
    pub awaits_refill: bool,
    /// Each cache refills a key at its own time, so each has its own count of the steps left
    /// after `counted_at_ms`. 0 means that it does not hold the key.
    pub lives: [[u8; 2]; RUNGS],
    counted_at_ms: f64,
    /// 0 without a TTL.
    step_ms: f32,
    older: u16,
    pub newer: u16,
}

impl Entry {
    pub fn is_held(&self) -> bool {
        self.lives != [[0; 2]; RUNGS]
    }

    /// What a cache that stores it now starts from.
    pub fn full_life(&self) -> u8 {
        if self.step_ms > 0.0 { LIFE_STEPS } else { IMMORTAL }
    }

    pub fn expires_at_ms(&self, life: u8) -> Option<f64> {
        (life != IMMORTAL).then(|| self.counted_at_ms + f64::from(life) * f64::from(self.step_ms))
    }

    /// The whole steps that have passed since the last call.
    #[inline]
    pub fn take_steps(&mut self, now_ms: f64) -> u8 {
        let step_ms = f64::from(self.step_ms);
        if step_ms == 0.0 || now_ms < self.counted_at_ms + step_ms {
            return 0;
        }
        let steps = ((now_ms - self.counted_at_ms) / step_ms).floor();
        self.counted_at_ms += steps * step_ms;
        steps as u8
    }

    /// Takes on all of an item but its size. Each cache keeps the time that it had left.
    pub fn describe(&mut self, item: &Item, now_ms: f64) {
        let step_ms = item.ttl_ms.map_or(0.0, |ms| (ms / f64::from(LIFE_STEPS)).max(1e-3) as f32);
        for life in self.lives.as_flattened_mut().iter_mut().filter(|life| **life > 0) {
            *life = match (step_ms > 0.0, *life) {
                (false, _) => IMMORTAL,
                (true, IMMORTAL) => LIFE_STEPS,
                (true, steps) => {
                    ((f32::from(steps) * self.step_ms / step_ms).round() as u8).clamp(1, LIFE_STEPS)
                }
            };
        }
        (self.step_ms, self.counted_at_ms) = (step_ms, now_ms);
        (self.cost, self.pinned, self.space) =
            (item.cost as f32, item.protected, item.space as u16);
    }
}

pub(super) struct Sample {
    /// A free slot's entry is held by no cache.
    pub entries: Vec<Entry>,
    free: Vec<u16>,
    index: HashTable<u16>,
    newest: u16,
    /// For each size, the oldest key that LRU may still hold. One list serves them all.
    pub lru_hands: [u16; RUNGS],
}

/// Sampled ids share their high bits, which the table relies on.
fn spread(id: u64) -> u64 {
    id.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Sample {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            free: Vec::new(),
            index: HashTable::new(),
            newest: NO_SLOT,
            lru_hands: [NO_SLOT; RUNGS],
        }
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    #[inline]
    pub fn find(&self, id: u64) -> Option<u16> {
        self.index.find(spread(id), |&slot| self.entries[usize::from(slot)].id == id).copied()
    }

    #[inline]
    pub fn entry(&mut self, slot: u16) -> &mut Entry {
        &mut self.entries[usize::from(slot)]
    }

    pub fn insert(&mut self, id: u64) -> u16 {
        let slot = self.free.pop().unwrap_or_else(|| {
            if self.entries.len() == self.entries.capacity() {
                self.entries.reserve_exact(GROWTH_SLOTS);
            }
            self.entries.push(Entry::default());
            self.entries.len() as u16 - 1
        });
        *self.entry(slot) = Entry { id, ..Entry::default() };
        let entries = &self.entries;
        self.index.insert_unique(spread(id), slot, |&slot| spread(entries[usize::from(slot)].id));
        self.link(slot);
        slot
    }

    /// Frees a slot once no cache holds its key. A second call is harmless.
    pub fn release_if_unheld(&mut self, slot: u16) {
        let entry = &self.entries[usize::from(slot)];
        if !entry.is_held()
            && let Ok(listed) = self.index.find_entry(spread(entry.id), |&other| other == slot)
        {
            listed.remove();
            self.unlink(slot);
            self.free.push(slot);
        }
    }

    #[inline]
    pub fn touch(&mut self, slot: u16) {
        self.unlink(slot);
        self.link(slot);
    }

    #[inline]
    fn unlink(&mut self, slot: u16) {
        let Entry { older, newer, .. } = *self.entry(slot);
        if older != NO_SLOT {
            self.entry(older).newer = newer;
        }
        match newer {
            NO_SLOT => self.newest = older,
            _ => self.entry(newer).older = older,
        }
        self.lru_hands = self.lru_hands.map(|hand| if hand == slot { newer } else { hand });
    }

    #[inline]
    fn link(&mut self, slot: u16) {
        let older = std::mem::replace(&mut self.newest, slot);
        if older != NO_SLOT {
            self.entry(older).newer = slot;
        }
        (self.entry(slot).older, self.entry(slot).newer) = (older, NO_SLOT);
        self.lru_hands = self.lru_hands.map(|hand| if hand == NO_SLOT { slot } else { hand });
    }

    /// Gives each size what the size that `source` names had.
    pub fn rearrange(&mut self, source: impl Fn(usize) -> Option<usize>) {
        let sources: [_; RUNGS] = std::array::from_fn(source);
        self.lru_hands = sources.map(|from| from.map_or(NO_SLOT, |from| self.lru_hands[from]));
        for slot in 0..self.entries.len() as u16 {
            let entry = self.entry(slot);
            entry.lives = sources.map(|from| from.map_or([0; 2], |from| entry.lives[from]));
            self.release_if_unheld(slot);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Entry>()
            + self.free.capacity() * size_of::<u16>()
            + self.index.allocation_size()
    }
}
