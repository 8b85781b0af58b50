//! Hashes, sets and sorted sets too long to measure in one call.
//!
//! MEMORY USAGE reads only their first elements, and a few rare ones can hold most of the bytes.
//! So each is also walked, a little in each slice, to find what those rare elements hold.

use std::collections::BTreeMap;

use crate::evict::CpuBucket;
use crate::redis::api::{Ctx, Cursor, OpenKey, Str};
use crate::scope::{Key, OwnedKey};

/// Each holds a megabyte or so at the least. Beyond this many, the rest go by the sample alone.
const MAX_GIANTS: usize = 4096;
/// The share of the CPU for walking, and its burst in microseconds.
const WALKING_CPU: (f64, f64) = (0.1, 500e3);
const BUCKETS_PER_STEP: usize = 128;
/// One that is measured again is walked again, after a second or this many times as long as it
/// would take to walk them all.
const REST_PER_WALK: u64 = 50;
const MIN_REST_US: u64 = 1_000_000;
/// One that nobody has measured for this long is forgotten.
const KEPT_US: u64 = 600_000_000;
/// The longest elements are outliers while they are under one in this many, and this many times
/// as long as the mean of the rest.
const OUTLIER_RARITY: u64 = 512;
const OUTLIER_FACTOR: u64 = 8;

/// The bytes of the elements themselves, without the server's overheads.
#[derive(Debug, Clone, Copy, Default)]
pub struct Payload {
    pub ordinary: u64,
    pub outliers: u64,
}

#[derive(Default)]
struct Giant {
    payload: Option<Payload>,
    measured_us: u64,
    /// `None` while it waits for a walk.
    stale_at_us: Option<u64>,
}

struct Walk {
    key: OwnedKey,
    cursor: Cursor,
    /// Elements and their bytes, by the logarithm of their length.
    lengths: [(u64, u64); 64],
    spent_us: u64,
}

pub struct Giants {
    known: BTreeMap<OwnedKey, Giant>,
    waiting: Vec<OwnedKey>,
    walk: Option<Walk>,
    cpu: CpuBucket,
    /// Goes up when a walk finds that a size given out before was wrong.
    pub corrections: u64,
}

impl Giants {
    pub fn new() -> Self {
        let cpu = CpuBucket::new(WALKING_CPU.0, WALKING_CPU.1);
        Self { known: BTreeMap::new(), waiting: Vec::new(), walk: None, cpu, corrections: 0 }
    }

    /// What the last walk found. It asks for another if that is due.
    pub fn payload(&mut self, key: Key<'_>, now_us: u64) -> Option<Payload> {
        let key = OwnedKey::from(key);
        if self.known.len() == MAX_GIANTS && !self.known.contains_key(&key) {
            return None;
        }
        let giant = self
            .known
            .entry(key.clone())
            .or_insert(Giant { stale_at_us: Some(0), ..Giant::default() });
        giant.measured_us = now_us;
        if giant.stale_at_us.take_if(|at_us| now_us >= *at_us).is_some() {
            self.waiting.push(key);
        }
        giant.payload
    }

    #[inline]
    pub fn forget(&mut self, key: Key<'_>) {
        if !self.known.is_empty() {
            self.known.remove(&key.into());
        }
    }

    pub fn forget_all(&mut self) {
        *self = Self { corrections: self.corrections, ..Self::new() };
    }

    pub fn forget_unused(&mut self, now_us: u64) {
        self.known.retain(|_, giant| now_us < giant.measured_us + KEPT_US);
    }

    pub fn is_walking(&self) -> bool {
        self.walk.is_some() || !self.waiting.is_empty()
    }

    /// Walks until `ends_us`, and once at least. Returns whether there is more to do at once.
    /// It leaves any database selected.
    pub fn work(&mut self, ctx: Ctx<'_>, clock_us: impl Fn() -> u64, ends_us: u64) -> bool {
        while self.is_walking() && self.cpu.allows(clock_us()) {
            let started_us = clock_us();
            let next = || self.waiting.pop().map(Walk::new);
            let Some(mut walk) = self.walk.take().or_else(next) else { break };
            let (more, now_us) = (walk.step(ctx), clock_us());
            walk.spent_us += now_us - started_us;
            self.cpu.spend(now_us - started_us);
            if more {
                self.walk = Some(walk)
            } else {
                self.finish(&walk, now_us)
            }
            if now_us >= ends_us {
                return self.is_walking();
            }
        }
        false
    }

    fn finish(&mut self, walk: &Walk, now_us: u64) {
        let rest_us = walk.spent_us * REST_PER_WALK * self.known.len() as u64;
        let Some(giant) = self.known.get_mut(&walk.key) else { return };
        let found = walk.payload();
        let before = giant.payload.replace(found).unwrap_or_default();
        self.corrections +=
            u64::from(found.outliers.abs_diff(before.outliers) > found.ordinary / 20);
        giant.stale_at_us = Some(now_us + rest_us.max(MIN_REST_US));
    }
}

impl Walk {
    fn new(key: OwnedKey) -> Self {
        Self { key, cursor: Cursor::new(), lengths: [(0, 0); 64], spent_us: 0 }
    }

    /// Returns whether more is left. A key that has gone, or become something else, has ended.
    fn step(&mut self, ctx: Ctx<'_>) -> bool {
        let (key, name) = (self.key.as_key(), Str::new(self.key.as_key().name));
        let Some(open) = ctx.select(key.space).then(|| OpenKey::peek(ctx, name.borrow())).flatten()
        else {
            return false;
        };
        (0..BUCKETS_PER_STEP).all(|_| {
            self.cursor.step_within(&open, |len| {
                let class = &mut self.lengths[len.max(1).ilog2() as usize];
                *class = (class.0 + 1, class.1 + len);
            })
        })
    }

    fn payload(&self) -> Payload {
        let (elements, bytes) =
            self.lengths.iter().fold((0, 0), |sum, class| (sum.0 + class.0, sum.1 + class.1));
        let (mut payload, mut rare) = (Payload { ordinary: bytes, outliers: 0 }, 0);
        for &(count, bytes) in self.lengths.iter().rev().filter(|class| class.0 > 0) {
            rare += count;
            let is_rare = rare * OUTLIER_RARITY <= elements;
            if !is_rare
                || bytes / count < OUTLIER_FACTOR * (payload.ordinary - bytes) / (elements - rare)
            {
                break;
            }
            payload =
                Payload { ordinary: payload.ordinary - bytes, outliers: payload.outliers + bytes };
        }
        payload
    }
}
