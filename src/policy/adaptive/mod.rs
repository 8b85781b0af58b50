//! The adaptive policy's model: how soon keys of each class and age are used again.
//!
//! Reuses are counted as they happen. A survey of the history measures how long records waited,
//! reused or not. Their ratio is the hazard of reuse, and `density` turns hazards into ranks.
//! docs/architecture.md gives the method.

mod age;
mod class;
mod density;
mod lru_baseline;
mod silence;

pub(super) use class::{
    BURST_TICKS, FIRST_REUSED, WRITTEN, next_class, overwritten_class, typical_past,
};

use std::io::{self, Read, Write};

use super::codec::{Decoder, Encoder};
use age::AGES;
use class::{FIRST_WRITTEN_ROW, ROWS};
use density::Evidence;
use lru_baseline::LruBaseline;
use silence::Silence;

/// A cache-full is as many accesses as there are resident keys. Finer ticks gained nothing.
pub const TICKS_PER_FULL: u32 = 256;
const REBUILD_TICKS: u32 = TICKS_PER_FULL / 4;
/// Keeps the cost of rebuilding small beside a tiny cache's traffic.
const REBUILD_MIN_ACCESSES: f32 = 512.0;
/// While nothing is evicted, ranks are only looked at, and may be this many rebuilds old.
const MAX_SKIPPED_REBUILDS: u32 = 7;
/// A cache's first reuses come from a few runs of related keys, however many they are, and often
/// mislead. So at first every key is credited with this many hits, the recent ones soonest, and
/// the credit halves in this many cache-fulls.
const FIRST_DOUBT: f32 = 0.5;
const DOUBT_HALF_LIFE_FULLS: f32 = 0.6;
const UNPROVEN_DECAY: f32 = 0.25;
const HALF_LIFE_FULLS: f32 = 30.0;
const HALF_LIFE_MIN_ACCESSES: f32 = 20_000.0;
/// A cell keeps no more reuses than it needs for a steady estimate, so that new ones soon
/// outweigh a long past in which there were none.
const CELL_MIN_REUSES: f32 = 300.0;
const CELL_REUSES_PER_KEY: f32 = 1.0 / 16.0;
/// A large table is surveyed less often: a part of it is evidence enough.
const KEYS_SURVEYED_PER_FULL: f32 = 2048.0;
/// The survey also stops ages from wrapping, for which it must come round within 64.
const MAX_FULLS_PER_SURVEY: f32 = 16.0;

/// Silence alone does not condemn a key: it is expected to earn at least this share of its past
/// reuses over as long again as it has been idle. At 0.02, a flood of 100 cache-fulls takes a tenth of
/// a resting hot set. From there to 0.04, misses move by 0.1%. This is no measurement, so it gives a
/// small key no advantage over a new one. Otherwise small keys would outlive their workload.
const QUIET_FLOOR: f32 = 0.03;

/// In bytes: a key's, which is at least 1, and the mean of the new keys that would take its room.
#[derive(Clone, Copy)]
pub struct Size {
    pub own: f64,
    pub usual: f64,
}

#[derive(Clone)]
pub struct Learner {
    evidence: Box<[[Evidence; AGES]; ROWS]>,
    density: Box<[[f32; AGES]; ROWS]>,
    lru_baseline: LruBaseline,
    silence: Silence,
    /// The evidence on keys never reused, from the last cache-full or so alone.
    unproven: Evidence,
    /// The commoner class of new keys. It stands for that of a key with no record.
    pub usual_class: u8,
    resident_keys: f32,
    survey_ticks: f32,
    owed_visits: f32,
    /// Since the last rebuild.
    ticks: u32,
    accesses: f32,
    is_evicting: bool,
    skipped_rebuilds: u32,
    /// Ever. A learner that was loaded counts as experienced.
    experience: f32,
}

impl Learner {
    pub fn new() -> Self {
        let mut learner = Self {
            evidence: Box::new([[Evidence::default(); AGES]; ROWS]),
            density: Box::new([[0.0; AGES]; ROWS]),
            lru_baseline: LruBaseline::new(),
            silence: Silence::new(),
            unproven: Evidence::default(),
            usual_class: 0,
            resident_keys: 0.0,
            survey_ticks: TICKS_PER_FULL as f32,
            owed_visits: 0.0,
            ticks: 0,
            accesses: 0.0,
            is_evicting: false,
            skipped_rebuilds: 0,
            experience: 0.0,
        };
        learner.rebuild();
        learner
    }

    pub fn save(&self, out: &mut Encoder<impl Write>) -> io::Result<()> {
        let mut cells = self.evidence.iter().flatten().chain([&self.unproven]);
        cells.try_for_each(|cell| out.amount(cell.reuses).and_then(|()| out.amount(cell.waited)))
    }

    /// The first version of the format has no rows for written keys.
    pub fn load(from: &mut Decoder<impl Read>, version: u8) -> io::Result<Self> {
        let (mut learner, rows) =
            (Self::new(), if version == 1 { FIRST_WRITTEN_ROW } else { ROWS });
        for cell in learner.evidence[..rows].iter_mut().flatten().chain([&mut learner.unproven]) {
            *cell = Evidence { reuses: from.amount()?, waited: from.amount()? };
        }
        learner.experience = f32::MAX;
        learner.rebuild();
        Ok(learner)
    }

    fn rebuild(&mut self) {
        self.skipped_rebuilds = 0;
        let waited =
            |class| self.evidence[class::row(class)].iter().map(|cell| cell.waited).sum::<f32>();
        self.usual_class = if waited(WRITTEN) > waited(0) { WRITTEN } else { 0 };
        let fulls = self.experience / self.resident_keys.max(1.0);
        let doubt = FIRST_DOUBT * (-(fulls / DOUBT_HALF_LIFE_FULLS).min(64.0)).exp2();
        let factors = &self.silence.factors;
        density::rebuild(&self.evidence, self.unproven, doubt, factors, &mut self.density);
    }

    pub fn set_resident_keys(&mut self, keys: u64) {
        self.resident_keys = keys as f32;
        let fulls = (self.resident_keys / KEYS_SURVEYED_PER_FULL).clamp(1.0, MAX_FULLS_PER_SURVEY);
        self.survey_ticks = fulls * TICKS_PER_FULL as f32;
    }

    /// A read of a key that has no record.
    #[inline]
    pub fn note_stranger(&mut self) {
        self.lru_baseline.note_miss();
    }

    #[inline]
    pub fn note_reuse(&mut self, class: u8, age: u16, was_evicted: bool) {
        self.lru_baseline.note_reuse(age, was_evicted);
        let bucket = age::bucket(age);
        self.evidence[class::row(class)][bucket].reuses += 1.0;
        self.silence.note_reuse(bucket);
        if class < FIRST_REUSED && age >= BURST_TICKS {
            self.unproven.reuses += 1.0;
        }
    }

    /// How many of the table's `buckets` to survey, now that `ticks` more have passed.
    #[inline]
    pub fn plan_survey(&mut self, ticks: f32, buckets: u64) -> u32 {
        self.owed_visits += ticks * buckets as f32 / self.survey_ticks;
        let visits = self.owed_visits as u32;
        self.owed_visits -= visits as f32;
        visits
    }

    /// A surveyed record stands for all the ticks until the survey comes round again.
    #[inline]
    pub fn note_waiting(&mut self, class: u8, age: u16) {
        let bucket = age::bucket(age);
        self.lru_baseline.note_waiting(bucket, self.survey_ticks);
        let cell = &mut self.evidence[class::row(class)][bucket];
        cell.waited += self.survey_ticks;
        self.silence.note_waiting(bucket, self.survey_ticks, *cell);
        self.unproven.waited += if class < FIRST_REUSED { self.survey_ticks } else { 0.0 };
    }

    /// `has_evicted` says whether any key was evicted in the tick.
    pub fn end_tick(&mut self, tick_length: u32, has_evicted: bool) {
        self.is_evicting |= has_evicted;
        if has_evicted && self.skipped_rebuilds > 0 {
            self.rebuild();
        }
        self.ticks += 1;
        self.accesses += tick_length as f32;
        if self.ticks < REBUILD_TICKS || self.accesses < REBUILD_MIN_ACCESSES {
            return;
        }
        let fulls = self.ticks as f32 / TICKS_PER_FULL as f32;
        let half_lives = (fulls / HALF_LIFE_FULLS).min(self.accesses / HALF_LIFE_MIN_ACCESSES)
            + self.lru_baseline.review(self.resident_keys * self.ticks as f32);
        let decay = (-half_lives).exp2();
        let most_reuses = CELL_MIN_REUSES.max(self.resident_keys * CELL_REUSES_PER_KEY);
        self.silence.end_period();
        for cell in self.evidence.iter_mut().flatten() {
            cell.scale(decay.min(most_reuses / cell.reuses.max(1.0)));
        }
        self.experience += self.accesses;
        (self.ticks, self.accesses) = (0, 0.0);
        self.skipped_rebuilds += 1;
        if std::mem::take(&mut self.is_evicting) || self.skipped_rebuilds > MAX_SKIPPED_REBUILDS {
            self.rebuild();
        }
        // While there are no reuses to forget, the waiting adds up.
        if self.unproven.reuses >= 1.0 {
            self.unproven.scale(UNPROVEN_DECAY);
        }
    }

    /// Expected hits for each tick that a key of this class and age is kept, and for each byte.
    #[inline(always)]
    pub fn rank(&self, class: u8, age: f32, size: Size) -> f64 {
        let (row, bucket) = (&self.density[class::row(class)], age::bucket(age as u16));
        let (here, next) = (row[bucket], row[(bucket + 1).min(AGES - 1)]);
        let measured = here + (next - here) * age::share_passed(bucket, age);
        let floor =
            QUIET_FLOOR * class::typical_reuses(class) as f32 / (age + TICKS_PER_FULL as f32);
        let rank =
            (f64::from(measured) / size.own).max(f64::from(floor) / size.own.max(size.usual));
        // Where the density is flat, or past the last bucket, the older key goes first.
        rank * (1.0 + 0.01 / f64::from(1.0 + age))
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.evidence) + size_of_val(&*self.density)
    }
}
