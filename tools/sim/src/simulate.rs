//! The engine on a simulated cache, and the exact policies beside it.

use std::collections::BTreeSet;

use approx_evict::evict::{Batch, Evictor, EvictorConfig, Host, Scanned};
use approx_evict::policy::{Action, ExactCache, ExactPolicy, Facts, Objective, Policy};
use approx_evict::scope::Key;
use rand::prelude::*;

use crate::trace::{Step, Trace};

/// Belady's rule needs four bytes for every step.
pub const MAX_BELADY_STEPS: u64 = 250_000_000;
/// Where a trace has no times.
const MS_PER_REQUEST: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Simulated {
    Sampled(Policy),
    /// The adaptive policy under another objective than misses.
    Aiming(Objective),
    Exact(ExactPolicy),
    /// Evicts what is next used furthest ahead: the least misses possible, when sizes are equal.
    Belady,
}

impl Simulated {
    /// What the module keeps for each key. The exact policies are charged nothing.
    pub fn bytes_per_key(self) -> u32 {
        if matches!(self, Self::Sampled(_) | Self::Aiming(_)) { 14 } else { 0 }
    }

    pub fn name(self) -> String {
        match self {
            Self::Sampled(policy) => format!("approx {}", policy.name()),
            Self::Aiming(objective) => format!("approx adaptive for {}", objective.name()),
            Self::Exact(ExactPolicy::Lru) => "exact LRU".into(),
            Self::Exact(_) => "exact 2Q".into(),
            Self::Belady => "Belady".into(),
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Score {
    requests: u64,
    misses: u64,
    bytes: u64,
    missed_bytes: u64,
}

impl Score {
    pub fn add(&mut self, hit: bool, size: u32) {
        self.requests += 1;
        self.bytes += u64::from(size);
        self.misses += u64::from(!hit);
        self.missed_bytes += if hit { 0 } else { size.into() };
    }

    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / self.requests as f64
    }

    pub fn byte_miss_ratio(&self) -> f64 {
        self.missed_bytes as f64 / self.bytes as f64
    }
}

pub struct Simulation<'a> {
    pub trace: &'a Trace,
    /// What each key takes out of the capacity.
    pub costs: &'a [u32],
    pub capacity: u64,
    /// This many requests at the start are not scored.
    pub unscored: usize,
    pub seed: u64,
}

impl<'a> Simulation<'a> {
    pub fn at_share(trace: &'a Trace, share: f64) -> Self {
        let capacity = ((trace.footprint() as f64 * share) as u64).max(1);
        Self { trace, costs: &trace.sizes, capacity, unscored: 0, seed: 1 }
    }

    pub fn run(&self, simulated: Simulated) -> Score {
        match simulated {
            Simulated::Sampled(policy) => self.sampled(policy, Objective::Misses),
            Simulated::Aiming(objective) => self.sampled(Policy::Adaptive, objective),
            Simulated::Exact(policy) => self.exact(policy),
            Simulated::Belady => self.belady(),
        }
    }

    /// `take` gets each step with its number and its key's cost, and says whether the key was there.
    fn score(&self, mut take: impl FnMut(usize, Step, u64) -> bool) -> Score {
        let mut score = Score::default();
        for (number, step) in self.trace.steps().enumerate() {
            let cost = step.key().map_or(0, |key| self.costs[key as usize].into());
            let hit = cost <= self.capacity && take(number, step, cost);
            if let Some(key) = step.key().filter(|_| step.is_read() && number >= self.unscored) {
                score.add(hit && step == Step::Read(key), self.trace.sizes[key as usize]);
            }
        }
        score
    }

    fn exact(&self, policy: ExactPolicy) -> Score {
        let mut cache = ExactCache::new(policy, self.capacity, 0).expect("a valid capacity");
        self.score(|_, step, cost| match step.key().map(u64::from) {
            None => false,
            Some(key) if matches!(step, Step::Delete(_)) => cache.remove(key),
            Some(key) if cache.touch(key) => true,
            Some(key) => {
                if step.creates() {
                    cache.insert(key, cost, |_| ()).expect("it fits");
                }
                false
            }
        })
    }

    fn belady(&self) -> Score {
        const NEVER: u32 = u32::MAX;
        // The other steps neither need a key nor bring it in.
        let key_of =
            |step: Step| step.key().filter(|&key| step.creates() || step == Step::Delete(key));
        let mut next_read = vec![NEVER; self.trace.steps as usize];
        let mut last_step = vec![usize::MAX; self.costs.len()];
        for (number, step) in self.trace.steps().enumerate() {
            let Some(key) = key_of(step) else { continue };
            let before = std::mem::replace(&mut last_step[key as usize], number);
            if let Some(next) = next_read.get_mut(before).filter(|_| step == Step::Read(key)) {
                *next = number as u32;
            }
        }
        let (mut resident, mut used) = (BTreeSet::<(u32, u32)>::new(), 0);
        self.score(|number, step, cost| {
            let Some(key) = step.key().filter(|_| step.creates()) else { return false };
            let hit = resident.remove(&(number as u32, key));
            used += if hit { 0 } else { cost };
            while used > self.capacity
                && let Some((_, victim)) = resident.pop_last()
            {
                used -= u64::from(self.costs[victim as usize]);
            }
            // One that is next written or deleted, or never read again, takes no room.
            match next_read[number] {
                NEVER => used -= cost,
                next => _ = resident.insert((next, key)),
            }
            hit
        })
    }

    /// Each key's place in the scan: shuffled, as in a hash table.
    pub fn slots(&self) -> Vec<u32> {
        let mut slots: Vec<_> = (0..self.costs.len() as u32).collect();
        slots.shuffle(&mut SmallRng::seed_from_u64(self.seed));
        slots
    }

    fn sampled(&self, policy: Policy, objective: Objective) -> Score {
        let config = EvictorConfig { policy, seed: self.seed, ..EvictorConfig::default() };
        let mut evictor = Evictor::new(&config).expect("the defaults are valid");
        evictor.set_budget(Some(self.capacity));
        evictor.set_objective(objective);
        let slots = self.slots();
        let mut cache = Cache {
            costs: vec![0; slots.len()],
            present: vec![0; slots.len().div_ceil(64)],
            ..Cache::default()
        };
        self.score(|_, step, cost| {
            let (key, action) = match step {
                Step::Read(key) | Step::Miss(key) => (key, Some(Action::Read)),
                Step::Store(key) => (key, Some(Action::Store)),
                Step::Update(key) | Step::Renew(key) => (key, Some(Action::Update)),
                Step::Delete(key) => (key, None),
                Step::Wait(ms) => {
                    cache.now_ms += if self.trace.is_timed { ms.into() } else { 0.0 };
                    return false;
                }
            };
            let (slot, name) = (slots[key as usize] as usize, slots[key as usize].to_le_bytes());
            let is_held = cache.facts(slot).is_some();
            let Some(action) = action else {
                return is_held && cache.delete(Key::new(&name), cost).is_some();
            };
            cache.now_ms += if self.trace.is_timed { 0.0 } else { MS_PER_REQUEST };
            evictor.record_action(&name, action, cache.now_ms);
            if is_held || !step.creates() {
                return is_held;
            }
            cache.insert(slot, cost);
            if action == Action::Read {
                evictor.record_action(&name, Action::Store, cache.now_ms);
            }
            evictor.note_stored(
                &mut cache,
                Key::new(&name),
                Facts { bytes: Some(cost), ..Facts::default() },
            );
            let excess = cache.used.saturating_sub(self.capacity);
            evictor.free(&mut cache, excess);
            false
        })
    }
}

#[derive(Default)]
struct Cache {
    costs: Vec<u32>,
    present: Vec<u64>,
    cursor: usize,
    keys: u64,
    used: u64,
    now_ms: f64,
}

fn slot_of(key: Key<'_>) -> usize {
    u32::from_le_bytes(key.name.try_into().expect("names are slot numbers")) as usize
}

impl Cache {
    fn facts(&self, slot: usize) -> Option<Facts> {
        let present = self.present[slot / 64] >> (slot % 64) & 1 == 1;
        present.then(|| Facts { bytes: Some(self.costs[slot].into()), ..Facts::default() })
    }

    fn insert(&mut self, slot: usize, cost: u64) {
        self.present[slot / 64] |= 1 << (slot % 64);
        self.costs[slot] = cost as u32;
        self.keys += 1;
        self.used += cost;
    }
}

impl Host for Cache {
    fn now_ms(&self) -> f64 {
        self.now_ms
    }

    fn population(&mut self) -> u64 {
        self.keys
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let mut wrapped = false;
        while batch.len() < 16 && !wrapped {
            let mut bits = self.present[self.cursor];
            while bits != 0 {
                let slot = self.cursor * 64 + bits.trailing_zeros() as usize;
                batch.push(
                    Key::new(&(slot as u32).to_le_bytes()),
                    self.facts(slot).unwrap_or_default(),
                );
                bits &= bits - 1;
            }
            self.cursor = (self.cursor + 1) % self.present.len();
            wrapped = self.cursor == 0;
        }
        Scanned { visited: batch.len() as u64, wrapped }
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.facts(slot_of(key))
    }

    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64> {
        self.present[slot_of(key) / 64] &= !(1 << (slot_of(key) % 64));
        self.keys -= 1;
        self.used -= bytes;
        Some(bytes)
    }
}
