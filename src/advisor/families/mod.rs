//! Keys by the shape of their names: each family's traffic, and what its misses cost.
//! Public for the tests and the tool only: this is not part of the Rust API.

mod bare;
mod census;
mod covering;
mod family;
mod lists;
mod refill;
mod serialized;
mod shape;
mod spelling;
mod stride;
mod table;
mod words;

pub use census::{Census, Drawn, Listed};
pub use family::{Figures, Spread};
pub use shape::redacted;

use crate::policy::KeyHasher;
use crate::scope::{Glob, GlobSet};
use refill::Probes;
use shape::MAX_NAME_READ;
use stride::Stride;
use table::Table;

/// With the one for the rest.
pub const MAX_LISTED: usize = 100;
/// A measured cost stays within this factor of the typical one, so that none can pin its family.
const MAX_COST_FACTOR: f64 = 20.0;
/// The typical cost while nothing has been measured.
const FIRST_COST_MS: f64 = 1.0;
/// Below this a wait is the network's, and not the refill's.
const LEAST_COST_MS: f64 = 0.05;
const HALF_LIFE_US: u64 = 86_400_000_000;
/// Past this many bytes of names, further reads count at once.
const MAX_HELD_BYTES: usize = 64 << 10;
/// A miss is announced while its command runs, so its read is among the latest.
const MISS_REACH: usize = 16;

/// A sampled read that the server may yet turn out to have refused.
#[derive(Clone)]
struct HeldRead {
    name: std::ops::Range<usize>,
    weight: f64,
    has_missed: bool,
}

#[derive(Clone)]
pub struct Families {
    table: Table,
    hasher: KeyHasher,
    probes: Probes,
    reads: Stride,
    held_reads: Vec<HeldRead>,
    held_names: Vec<u8>,
    misses: Stride,
    writes: Stride,
    evictions: Stride,
    /// The median of the families' costs.
    typical_ms: f64,
    stated: (GlobSet, Vec<f64>),
    halved_us: Option<u64>,
}

impl Families {
    pub fn new(seed: u64) -> Self {
        let [reads, misses, writes, evictions] = [0, 1, 2, 3].map(|n| Stride::new(seed ^ n));
        Self {
            table: Table::default(),
            hasher: KeyHasher::new(seed),
            probes: Probes::new(),
            reads,
            held_reads: Vec::new(),
            held_names: Vec::new(),
            misses,
            writes,
            evictions,
            typical_ms: FIRST_COST_MS,
            stated: Default::default(),
            halved_us: None,
        }
    }

    /// Patterns and milliseconds, which overrule measured costs. The first that matches counts.
    pub fn state_costs(&mut self, costs: &[(Glob, f64)]) {
        let patterns = GlobSet::new(costs.iter().map(|(pattern, _)| pattern.clone()));
        self.stated = (patterns, costs.iter().map(|(_, ms)| *ms).collect());
    }

    #[inline]
    pub fn note_read(&mut self, name: &[u8]) {
        self.reads.step().into_iter().for_each(|weight| self.count_reads(name, weight));
    }

    #[inline(never)]
    fn count_reads(&mut self, name: &[u8], weight: f64) {
        self.table.count(name, self.hasher.hash(name), |family| family.figures.reads += weight);
    }

    /// As `note_read`, but it counts only at the next `settle_reads`.
    #[inline]
    pub fn hold_read(&mut self, name: &[u8]) {
        self.reads.step().into_iter().for_each(|weight| self.hold_reads(name, weight));
    }

    #[inline(never)]
    fn hold_reads(&mut self, name: &[u8], weight: f64) {
        let start = self.held_names.len();
        if name.len() > MAX_NAME_READ || start + name.len() >= MAX_HELD_BYTES || name.is_empty() {
            return self.count_reads(name, weight);
        }
        self.held_names.extend_from_slice(name);
        self.held_reads.push(HeldRead {
            name: start..start + name.len(),
            weight,
            has_missed: false,
        });
    }

    /// Counts the held reads that missed, and those of which `has_hit` says so.
    pub fn settle_reads(&mut self, mut has_hit: impl FnMut(&[u8]) -> bool) {
        for HeldRead { name, weight, has_missed } in self.held_reads.drain(..) {
            let name = &self.held_names[name];
            if has_missed || has_hit(name) {
                self.table.count(name, self.hasher.hash(name), |own| own.figures.reads += weight);
            }
        }
        self.held_names.clear();
    }

    /// A simulated adaptive cache had this many more misses of the key than the real one.
    pub fn note_extra_misses(&mut self, name: &[u8], extra: f64) {
        self.table.count(name, self.hasher.hash(name), |family| {
            family.figures.extra_misses += extra;
            family.figures.extra_variance += extra * extra;
        });
    }

    /// For a read that has been noted.
    pub fn note_miss(&mut self, name: &[u8], now_us: impl FnOnce() -> u64) {
        let mut latest = self.held_reads.iter_mut().rev().take(MISS_REACH);
        let read = latest.find(|read| self.held_names[read.name.clone()] == *name);
        read.into_iter().for_each(|read| read.has_missed = true);
        let hash = self.hasher.hash(name);
        self.probes.note_miss(hash);
        if let Some(weight) = self.misses.step() {
            let opened = self.probes.open(hash, now_us());
            self.table.count(name, hash, |family| {
                family.figures.misses += weight;
                opened.then(|| family.refills.note_opened());
            });
        }
    }

    pub fn note_write(&mut self, name: &[u8], now_us: impl FnOnce() -> u64) {
        let hash = self.hasher.hash(name);
        let (refill, weight) = (self.probes.close(hash, now_us), self.writes.step());
        if refill.is_some() || weight.is_some() {
            self.table.count(name, hash, |family| {
                family.figures.writes += weight.unwrap_or(0.0);
                refill.inspect(|&refill| family.refills.note_refilled(refill));
            });
        }
    }

    pub fn note_eviction(&mut self, name: &[u8]) {
        if let Some(weight) = self.evictions.step() {
            let hash = self.hasher.hash(name);
            self.table.count(name, hash, |family| family.figures.evicted_keys += weight);
        }
    }

    /// Call it about ten times a second. It brings the costs up to date.
    pub fn end_period(&mut self, now_us: u64) {
        for stride in [&mut self.reads, &mut self.misses, &mut self.writes, &mut self.evictions] {
            stride.begin_period();
        }
        self.table.tidy();
        let halved_us = self.halved_us.get_or_insert(now_us);
        if now_us >= *halved_us + HALF_LIFE_US {
            *halved_us += HALF_LIFE_US;
            self.table
                .families
                .values_mut()
                .for_each(|family| family.figures.add(family.figures, -0.5));
        }
        self.table.families.values_mut().for_each(|family| family.refills.settle());
        let measured = self.table.families.values().filter_map(|family| family.refills.trusted_us);
        let mut measured: Vec<_> = measured.collect();
        if let Some(last) = measured.len().checked_sub(1) {
            self.typical_ms = cost_ms(*measured.select_nth_unstable(last / 2).1);
        }
    }

    /// Starts the counts again, and keeps what has been learned of shapes and costs.
    pub fn reset_counts(&mut self) {
        self.table.families.values_mut().for_each(|family| family.figures = Figures::default());
    }

    /// In milliseconds.
    #[inline]
    pub fn miss_cost(&self, name: &[u8]) -> f64 {
        if let Some(first) = self.stated.0.matching(name).min() {
            return self.stated.1[first];
        }
        let measured = self.table.family(name).and_then(|family| family.refills.trusted_us);
        measured.map_or(self.typical_ms, |us| {
            cost_ms(us).clamp(self.typical_ms / MAX_COST_FACTOR, self.typical_ms * MAX_COST_FACTOR)
        })
    }

    pub fn count(&self) -> usize {
        self.table.families.len()
    }

    pub fn memory_bytes(&self) -> usize {
        let held = self.held_reads.capacity() * size_of::<HeldRead>() + self.held_names.capacity();
        size_of::<Self>() + self.table.memory_bytes() + self.probes.memory_bytes() + held
    }
}

fn cost_ms(wait_us: u32) -> f64 {
    (f64::from(wait_us) / 1000.0).max(LEAST_COST_MS)
}
