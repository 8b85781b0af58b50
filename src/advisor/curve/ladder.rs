//! The miniature caches of all sizes, and what a request for a sampled key does to them.
//!
//! The rule: each behaves as the application would have made it behave. One that lacks a key which
//! the real cache has is refilled at once. One that has a key which the real cache missed never
//! sees the refill. Any other write reaches them all.
//!
//! Caches that have never been full are all alike, so the largest one there stands for the rest.

use super::Item;
use super::rung::{Holdings, Miniature, Rung};
use super::sample::{RUNGS, SIDES, Sample, Side};
use crate::evict::{Evictor, EvictorConfig};
use crate::policy::Action;

/// As the server's own sweep does, each request looks at a few keys for expiry.
const SWEPT_PER_REQUEST: usize = 2;

/// A capacity, and the bytes that each key takes beyond its own, for each side.
pub(super) type Room = [(u64, u64); 2];

pub(super) struct Ladder {
    pub sample: Sample,
    /// Smallest first, and never empty.
    pub rungs: Vec<Rung>,
    rooms: [Room; RUNGS],
    /// `None` until a key has had a TTL.
    swept: Option<usize>,
}

impl Ladder {
    pub fn new(seed: u64) -> Self {
        let evictor = Evictor::new(&EvictorConfig { seed, ..EvictorConfig::default() });
        let rungs = vec![Rung::new(evictor.expect("the defaults are valid"))];
        Self { sample: Sample::new(), rungs, rooms: Default::default(), swept: None }
    }

    pub fn cache(&self, at: usize, side: Side) -> &Miniature {
        &self.holdings(at).sides[side as usize]
    }

    pub fn holdings(&self, at: usize) -> &Holdings {
        &self.rungs[at.min(self.rungs.len() - 1)].holdings
    }

    pub fn holdings_mut(&mut self) -> impl Iterator<Item = &mut Holdings> {
        self.rungs.iter_mut().map(|rung| &mut rung.holdings)
    }

    pub fn caches_mut(&mut self) -> impl Iterator<Item = &mut Miniature> {
        self.rungs.iter_mut().flat_map(|rung| &mut rung.holdings.sides)
    }

    pub fn set_rooms(&mut self, rooms: [Room; RUNGS]) {
        self.rooms = rooms;
        for (at, (rung, room)) in self.rungs.iter_mut().zip(rooms).enumerate() {
            rung.holdings.at = at;
            for (cache, room) in rung.holdings.sides.iter_mut().zip(room) {
                (cache.capacity, cache.bytes_per_key) = room;
            }
            rung.evictor.move_budget(room[Side::Adaptive as usize].0.max(1));
        }
    }

    /// Each cache takes the place of the one `steps` below it. The smallest fills any gap.
    pub fn shift(&mut self, steps: isize) {
        let last = self.rungs.len() - 1;
        let count = self.rungs.len().saturating_add_signed(-steps).clamp(1, RUNGS);
        self.rebuild(count, |at| at.saturating_add_signed(steps).min(last));
    }

    #[cold]
    fn rebuild(&mut self, count: usize, source: impl Fn(usize) -> usize) {
        let mut old: Vec<_> = self.rungs.drain(..).map(Some).collect();
        for from in (0..count).map(&source) {
            let rung = old[from].take().or_else(|| self.rungs.last().cloned());
            self.rungs.extend(rung);
        }
        self.sample.rearrange(|at| (at < count).then(|| source(at)));
        self.set_rooms(self.rooms);
    }

    /// The key's slot, after its time has been counted down.
    #[inline]
    pub fn find(&mut self, id: u64, now_ms: f64) -> Option<u16> {
        for _ in 0..SWEPT_PER_REQUEST {
            let Some(last) = self.swept else { break };
            let next = if last + 1 < self.sample.entries.len() { last + 1 } else { 0 };
            self.swept = Some(next);
            self.count_down(next as u16, now_ms);
        }
        let slot = self.sample.find(id)?;
        self.count_down(slot, now_ms);
        self.sample.entry(slot).is_held().then_some(slot)
    }

    #[inline]
    fn count_down(&mut self, slot: u16, now_ms: f64) {
        match self.sample.entry(slot).take_steps(now_ms) {
            0 => {}
            steps => self.shorten(slot, steps),
        }
    }

    pub fn remove(&mut self, slot: u16) {
        self.shorten(slot, u8::MAX);
    }

    fn shorten(&mut self, slot: u16, steps: u8) {
        let entry = self.sample.entry(slot);
        for Rung { holdings, .. } in &mut self.rungs {
            for side in SIDES {
                let life = entry.lives[holdings.at][side as usize].saturating_sub(steps);
                holdings.set_life(side, slot, entry, life);
            }
        }
        self.sample.release_if_unheld(slot);
    }

    pub fn describe(&mut self, slot: u16, item: &Item, now_ms: f64) {
        let (entry, bytes) = (self.sample.entry(slot), item.bytes.try_into().unwrap_or(u32::MAX));
        self.rungs.iter_mut().for_each(|rung| rung.holdings.resize(entry, bytes));
        entry.bytes = bytes;
        self.swept = self.swept.or(item.ttl_ms.map(|_| 0));
        entry.describe(item, now_ms);
    }

    /// A read that the real cache missed. Each miss here counts `weight`.
    pub fn miss(&mut self, id: u64, slot: Option<u16>, weight: f64, now_ms: f64) {
        if let Some(slot) = slot {
            self.sample.touch(slot);
            self.sample.entry(slot).awaits_refill = true;
        }
        let lives = slot.map(|slot| self.sample.entry(slot).lives).unwrap_or_default();
        for (rung, lives) in self.rungs.iter_mut().zip(lives) {
            rung.evictor.record_action(&id.to_le_bytes(), Action::Read, now_ms);
            for (cache, life) in rung.holdings.sides.iter_mut().zip(lives) {
                cache.misses += if life == 0 { weight } else { 0.0 };
            }
        }
    }

    /// Counts the key's bytes in each adaptive cache that lacks it, and returns them, times `weight`.
    pub fn count_missed_bytes(&mut self, slot: u16, weight: f64) -> f64 {
        let entry = self.sample.entry(slot);
        let bytes = f64::from(entry.bytes) * weight;
        for Rung { holdings, .. } in &mut self.rungs {
            if !holdings.holds(Side::Adaptive, entry) {
                holdings.sides[Side::Adaptive as usize].missed_bytes += bytes;
            }
        }
        bytes
    }

    /// A read that the real cache hit. Returns whether the key was guessed to be here too, as one
    /// that no cache has held is in each that has always had room.
    pub fn hit(&mut self, slot: u16, weight: f64, now_ms: f64) -> bool {
        self.sample.touch(slot);
        self.count_missed_bytes(slot, weight);
        let entry = self.sample.entry(slot);
        let (name, lives, is_new) = (entry.id.to_le_bytes(), entry.lives, !entry.is_held());
        let mut guessed = false;
        entry.awaits_refill = false;
        for (rung, lives) in self.rungs.iter_mut().zip(lives) {
            rung.evictor.record_action(&name, Action::Read, now_ms);
            for side in SIDES.into_iter().filter(|&side| lives[side as usize] == 0) {
                let cache = &mut rung.holdings.sides[side as usize];
                let had_room = is_new && !cache.has_evicted;
                cache.misses += if had_room { 0.0 } else { weight };
                guessed |= had_room;
                if side == Side::Adaptive {
                    rung.evictor.record_action(&name, Action::Store, now_ms);
                }
                rung.store(side, slot, &mut self.sample, now_ms);
            }
        }
        self.trim(slot, now_ms);
        guessed
    }

    pub fn write(&mut self, slot: u16, action: Action, now_ms: f64) {
        self.sample.touch(slot);
        let entry = self.sample.entry(slot);
        let (name, lives) = (entry.id.to_le_bytes(), entry.lives);
        let is_refill = std::mem::take(&mut entry.awaits_refill);
        for (rung, lives) in self.rungs.iter_mut().zip(lives) {
            for side in SIDES.into_iter().filter(|&side| !is_refill || lives[side as usize] == 0) {
                if side == Side::Adaptive {
                    rung.evictor.record_action(&name, action, now_ms);
                }
                rung.store(side, slot, &mut self.sample, now_ms);
            }
        }
        self.trim(slot, now_ms);
    }

    fn trim(&mut self, slot: u16, now_ms: f64) {
        let bytes = self.sample.entry(slot).bytes.into();
        for at in 0..RUNGS {
            let count = self.rungs.len();
            if !self.rungs.get(at).is_some_and(|rung| rung.holdings.is_over()) {
                continue;
            }
            if at + 1 == count && count < RUNGS {
                self.rebuild(count + 1, |to| to.min(at));
            }
            let Rung { holdings, .. } = &mut self.rungs[at];
            // It must not flush the cache on its way out.
            if bytes > holdings.sides[Side::Lru as usize].capacity {
                holdings.set_life(Side::Lru, slot, self.sample.entry(slot), 0);
                self.sample.release_if_unheld(slot);
            }
            self.rungs[at].trim(bytes, &mut self.sample, now_ms);
        }
    }
}
