//! The miss ratio that a cache would have had at other sizes.
//!
//! The keys whose hash lies under a threshold are a fair miniature of the whole, and run in caches
//! that are scaled down alike (Waldspurger et al., 2017). The threshold falls as the keys grow in
//! number, so memory and CPU stay bounded.

mod ladder;
mod rung;
mod sample;
mod tally;
mod warmth;

use crate::error::{Error, require};
use crate::evict::KeepRecent;
use crate::policy::{Action, KeyHasher, Objective};
use ladder::Ladder;
use sample::{RUNGS, SIDES, Side};
use tally::Tally;
use warmth::Warmth;

/// The rung of the limit itself.
const MIDDLE: usize = RUNGS / 2;
const HALF_LIFE_MS: f64 = 86_400_000.0;
/// For each key at the limit, the sample may hold this many, and all sizes together this many.
const SLOTS_PER_KEY: usize = 6;
const RESIDENTS_PER_KEY: usize = 13;
/// What the evictors take when empty, and what each key at the limit adds to the whole.
const FIXED_BYTES: usize = 520 << 10;
const BYTES_PER_KEY: usize = 570;
/// Fewer sampled keys than this prove nothing, unless they are all there are.
const MIN_KEYS: u64 = 100;
const THINNING: f64 = 0.875;
/// A point is reliable once its warm-up has moved it by less than this share.
const MAX_WARM_UP_ERROR: f64 = 0.05;
/// If this share of the limit turns out to be taken or freed, the earlier counts are of other caches.
const UNSEEN_LEAP: f64 = 0.1;
const READS_PER_WARMTH_CHECK: u64 = 256;
/// Sampled misses that can await their refills at once.
const AWAITED_REFILLS: usize = 256;

/// What a cache knows of an entry.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Item {
    /// What it takes in the cache, with its name.
    pub bytes: u64,
    /// The time that it has left.
    pub ttl_ms: Option<f64>,
    /// What a miss costs under [`Objective::Time`].
    pub cost: f64,
    /// Never evicted.
    pub protected: bool,
    pub(crate) space: u32,
}

impl Item {
    /// An unprotected entry with no expiry and a cost of 1.
    pub fn new(bytes: u64) -> Self {
        Self { bytes, ttl_ms: None, cost: 1.0, protected: false, space: 0 }
    }
}

/// The part of a limit that holds no entries.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Overhead {
    /// Of the limit, from 0 to 1.
    pub share: f64,
    /// Taken whatever the limit is.
    pub fixed_bytes: u64,
    /// Added to each entry.
    pub bytes_per_key: u64,
}

/// Miss ratios under one limit.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Point {
    /// In bytes.
    pub limit: u64,
    /// Under the adaptive policy.
    pub adaptive: f64,
    /// Under LRU.
    pub lru: f64,
}

/// The predicted miss ratios, beside the real one.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CurveReport {
    /// Counts halve each day.
    pub reads: u64,
    /// What really happened.
    pub miss_ratio: f64,
    /// The real limit, in bytes.
    pub limit: u64,
    /// False while it has seen too little.
    pub reliable: bool,
    /// From a quarter of the limit to four times it, in steps of the square root of two.
    pub points: [Point; RUNGS],
    /// For each point, whether its caches are warm, and have been for so long that their start no
    /// longer shows in it.
    pub reliable_points: [bool; RUNGS],
    /// The same points, counted only since their caches were warm. `None` until there are enough of
    /// those reads. The points up to the limit itself are all counted from when that one was warm.
    pub warm_points: [Option<Point>; RUNGS],
    /// What really happened since then.
    pub warm_miss_ratio: Option<f64>,
    /// As given to [`Curve::set_unevictable`].
    pub unevictable_bytes: u64,
    /// For each warm point, the bytes that `adaptive` would have fetched after misses, over those
    /// that really were. `None` too if none were.
    pub warm_bytes_ratios: [Option<f64>; RUNGS],
}

/// Watches a cache under any policy, and says what `adaptive` and exact LRU would have missed.
///
/// ```
/// use approx_evict::advisor::{Curve, Item};
///
/// // A cache that is never full, and a loop over 1,000 entries of 100 bytes.
/// let mut curve = Curve::new(60_000, 1);
/// for request in 0..50_000u32 {
///     let name = (request % 1000).to_le_bytes();
///     if request < 1000 {
///         curve.miss(&name, 0.0);
///         curve.store(&name, Item::new(100), 0.0);
///     } else {
///         curve.hit(&name, Item::new(100), 0.0);
///     }
/// }
/// let [.., at_limit, _, twice, _, _] = curve.report().points;
/// assert!(at_limit.lru > 0.99 && at_limit.adaptive < 0.7 && twice.lru < 0.03);
/// ```
pub struct Curve {
    hasher: KeyHasher,
    /// Ids up to this are sampled.
    threshold: u64,
    /// In the miniature of the limit.
    most_keys: usize,
    limit: u64,
    /// The limit that the miniatures' places stand for. The true one is within half a step.
    anchor: f64,
    overheads: [Overhead; 2],
    keep_recent: KeepRecent,
    ladder: Ladder,
    tally: Tally,
    halved_at_ms: Option<f64>,
    reads_since_warmth_check: u64,
    /// Before the cache of the limit was warm.
    cold_reads: f64,
    unevictable_bytes: u64,
    /// The keys and bytes that cannot be evicted, less those that the sample stands for.
    unseen: (f64, f64),
    /// Ids that the real cache has missed. A miss has no size until its key is written.
    awaited_refills: [u64; AWAITED_REFILLS],
}

fn steps_up(steps: f64) -> f64 {
    (steps / 2.0).exp2()
}

impl Curve {
    /// The range of [`Curve::set_memory`]. A new curve has the most.
    pub const MEMORY_BYTES: std::ops::RangeInclusive<usize> = 640 << 10..=1500 << 10;

    /// For a cache whose real limit is `limit` bytes.
    pub fn new(limit: u64, seed: u64) -> Self {
        let mut curve = Self {
            hasher: KeyHasher::new(seed),
            threshold: u64::MAX,
            most_keys: (Self::MEMORY_BYTES.end() - FIXED_BYTES) / BYTES_PER_KEY,
            limit,
            anchor: limit.max(1) as f64,
            overheads: Default::default(),
            keep_recent: KeepRecent::DEFAULT,
            ladder: Ladder::new(seed),
            tally: Tally::default(),
            halved_at_ms: None,
            reads_since_warmth_check: 0,
            cold_reads: 0.0,
            unevictable_bytes: 0,
            unseen: (0.0, 0.0),
            awaited_refills: [0; AWAITED_REFILLS],
        };
        curve.size_rooms();
        curve
    }

    /// Bounds its growth from now on. Less memory means a smaller sample.
    pub fn set_memory(&mut self, bytes: usize) -> Result<(), Error> {
        require(Self::MEMORY_BYTES.contains(&bytes), "a curve's memory", "from 640 to 1500 KB")?;
        self.most_keys = (bytes - FIXED_BYTES) / BYTES_PER_KEY;
        Ok(())
    }

    /// Moves the points, and keeps the counts. After a leap, the curve is unreliable for a while.
    pub fn set_limit(&mut self, limit: u64) {
        if std::mem::replace(&mut self.limit, limit) == limit {
            return;
        }
        let steps = (2.0 * (limit.max(1) as f64 / self.anchor).log2()).round();
        if steps != 0.0 {
            self.anchor *= steps_up(steps);
            self.ladder.shift(steps as isize);
        }
        if steps.abs() > 1.0 {
            self.distrust_counts();
        }
        self.size_rooms();
    }

    /// Says how much of the cache can never be evicted, whether or not it has had any traffic. That
    /// much of every limit is then taken. Call it again as the figures change.
    pub fn set_unevictable(&mut self, keys: u64, bytes: u64) {
        let seen =
            self.ladder.sample.entries.iter().filter(|entry| entry.pinned && entry.is_held());
        let seen =
            seen.fold((0.0, 0.0), |sum, entry| (sum.0 + 1.0, sum.1 + f64::from(entry.bytes)));
        let unseen = (keys as f64 - seen.0 * self.weight(), bytes as f64 - seen.1 * self.weight());
        if (unseen.1 - self.unseen.1).abs() > UNSEEN_LEAP * self.limit as f64 {
            self.distrust_counts();
        }
        (self.unevictable_bytes, self.unseen) = (bytes, unseen);
        self.size_rooms();
    }

    fn distrust_counts(&mut self) {
        self.tally.guessed_reads = self.tally.reads;
        self.ladder.holdings_mut().for_each(|holdings| holdings.warmth = Warmth::Cold);
        self.ladder.caches_mut().for_each(|cache| cache.stored_keys = cache.keys as f64);
    }

    /// Says how much of a limit holds no entries under each policy.
    pub fn set_overheads(&mut self, adaptive: Overhead, lru: Overhead) {
        self.overheads = [adaptive, lru];
        self.size_rooms();
    }

    /// Sets what the simulated adaptive caches minimise.
    pub fn set_objective(&mut self, objective: Objective) {
        self.ladder.rungs.iter_mut().for_each(|rung| rung.evictor.set_objective(objective));
    }

    /// Sets the share that the simulated adaptive caches spare.
    pub fn set_keep_recent(&mut self, keep: KeepRecent) {
        if std::mem::replace(&mut self.keep_recent, keep) != keep {
            self.ladder.rungs.iter_mut().for_each(|rung| rung.evictor.set_keep_recent(keep));
        }
    }

    /// The real cache had the entry that was read.
    pub fn hit(&mut self, name: &[u8], item: Item, now_ms: f64) {
        self.count(1, 0, now_ms);
        self.note_hit(self.hasher.hash(name), || Some(item), now_ms);
    }

    /// The real cache did not have the entry that was read.
    pub fn miss(&mut self, name: &[u8], now_ms: f64) {
        self.count(1, 1, now_ms);
        self.note_miss(self.hasher.hash(name), now_ms);
    }

    /// A refill after a miss, or an overwrite.
    pub fn store(&mut self, name: &[u8], item: Item, now_ms: f64) {
        self.note_write(self.hasher.hash(name), Action::Store, Some(item), now_ms);
    }

    /// A deletion that the application asked for, whether or not the entry was there. Do not report
    /// evictions or expiries.
    pub fn remove(&mut self, name: &[u8]) {
        self.note_removed(self.hasher.hash(name));
    }

    /// The curve as it stands.
    pub fn report(&self) -> CurveReport {
        let ratios = |at| SIDES.map(|side| self.tally.ratio(self.ladder.cache(at, side).misses));
        let points = self.points(|at| Some(ratios(at)));
        let warm_points = self.points(|at| {
            let (holdings, tally) = (self.ladder.holdings(at), self.warm_tally(at)?);
            let since = holdings.warmth.start()?.misses;
            // A larger size is counted over later reads, which may have been easier or harder.
            let real =
                [self.warm_tally(MIDDLE).unwrap_or(tally), tally].map(|own| own.real_ratio());
            let scale = if real[1] > 0.0 { real[0] / real[1] } else { 1.0 };
            Some([0, 1].map(|side| scale * tally.ratio(holdings.sides[side].misses - since[side])))
        });
        let reliable = self.is_enough(&self.tally, MIDDLE);
        let is_close = |all: f64, warm: f64| (all - warm).abs() <= MAX_WARM_UP_ERROR * warm;
        let is_steady = |at| matches!(self.ladder.holdings(at).warmth, Warmth::Steady(_));
        CurveReport {
            reads: self.tally.reads as u64,
            miss_ratio: self.tally.real_ratio(),
            limit: self.limit,
            reliable,
            points: points.map(|point| point.expect("each has been given ratios")),
            reliable_points: std::array::from_fn(|at| {
                points[at].zip(warm_points[at]).is_some_and(|(all, warm)| {
                    reliable
                        && is_steady(at)
                        && is_close(all.adaptive, warm.adaptive)
                        && is_close(all.lru, warm.lru)
                })
            }),
            warm_points,
            warm_miss_ratio: self.warm_tally(MIDDLE).map(|tally| tally.real_ratio()),
            unevictable_bytes: self.unevictable_bytes,
            warm_bytes_ratios: std::array::from_fn(|at| self.warm_bytes_ratio(at)),
        }
    }

    fn warm_bytes_ratio(&self, at: usize) -> Option<f64> {
        let real = self.warm_tally(at)?.sampled_missed_bytes;
        let start = self.ladder.holdings(at).warmth.start()?;
        let adaptive = self.ladder.cache(at, Side::Adaptive).missed_bytes - start.missed_bytes;
        (real > 0.0).then(|| adaptive / real)
    }

    /// Only noise makes more memory miss more, so each point is bounded by the next toward the limit.
    fn points(&self, ratios: impl Fn(usize) -> Option<[f64; 2]>) -> [Option<Point>; RUNGS] {
        let mut ratios: [_; RUNGS] = std::array::from_fn(ratios);
        for at in (MIDDLE + 1..RUNGS).chain((0..MIDDLE).rev()) {
            let (inner, bound): (_, fn(f64, f64) -> f64) =
                if at > MIDDLE { (ratios[at - 1], f64::min) } else { (ratios[at + 1], f64::max) };
            if let Some((own, inner)) = ratios[at].as_mut().zip(inner) {
                *own = [0, 1].map(|side| bound(own[side], inner[side]));
            }
        }
        std::array::from_fn(|at| {
            let [adaptive, lru] = ratios[at]?;
            Some(Point { limit: self.limit_of(at).round() as u64, adaptive, lru })
        })
    }

    /// The counts since a size was warm, if they are enough.
    fn warm_tally(&self, at: usize) -> Option<Tally> {
        let tally = self.tally.since(&self.ladder.holdings(at).warmth.start()?.tally);
        self.is_enough(&tally, at.max(MIDDLE)).then_some(tally)
    }

    fn is_enough(&self, tally: &Tally, at: usize) -> bool {
        let keys = self.ladder.cache(at, Side::Adaptive).keys;
        tally.is_enough(keys) && (keys >= MIN_KEYS || self.threshold == u64::MAX)
    }

    /// The smaller caches follow that of the limit, so that their counts are of the same reads.
    fn check_warmth(&mut self) {
        let (tally, middle) = (self.tally, self.ladder.holdings(MIDDLE));
        self.cold_reads = middle.warmth.start().map_or(tally.reads, |_| self.cold_reads);
        let (middle, middle_change) = (middle.at, middle.warmth.due_change(&middle.sides, &tally));
        for rung::Holdings { at, warmth, sides, .. } in self.ladder.holdings_mut() {
            let change =
                if *at > middle { warmth.due_change(sides, &tally) } else { middle_change };
            change.into_iter().for_each(|change| warmth.apply(change, sides, tally));
        }
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.ladder.sample.memory_bytes()
            + self.ladder.rungs.iter().map(rung::Rung::memory_bytes).sum::<usize>()
    }

    fn limit_of(&self, at: usize) -> f64 {
        self.limit as f64 * steps_up(at as f64 - MIDDLE as f64)
    }

    fn weight(&self) -> f64 {
        u64::MAX as f64 / self.threshold as f64
    }

    fn size_rooms(&mut self) {
        self.ladder.set_rooms(std::array::from_fn(|at| {
            self.overheads.map(|overhead| {
                let unseen = self.unseen.0 * overhead.bytes_per_key as f64 + self.unseen.1;
                let taken = overhead.fixed_bytes as f64 + unseen;
                let room = self.limit_of(at) * (1.0 - overhead.share) - taken;
                ((room / self.weight()) as u64, overhead.bytes_per_key.min(u32::MAX.into()))
            })
        }));
    }

    /// Makes room in the sample for a new key, which may put that key out of it.
    fn admit(&mut self, id: u64) -> Option<u16> {
        let keys = |rung: &rung::Rung| rung.holdings.sides[Side::Adaptive as usize].keys as usize;
        if self.ladder.sample.len() >= self.most_keys * SLOTS_PER_KEY
            || self.ladder.cache(MIDDLE, Side::Adaptive).keys as usize >= self.most_keys
            || self.ladder.rungs.iter().map(keys).sum::<usize>()
                >= self.most_keys * RESIDENTS_PER_KEY
        {
            self.thin(THINNING);
        }
        let has_room = self.ladder.sample.len() < self.most_keys * SLOTS_PER_KEY;
        (id <= self.threshold && has_room).then(|| self.ladder.sample.insert(id))
    }

    #[cold]
    fn thin(&mut self, kept_share: f64) {
        self.threshold = ((self.threshold as f64 * kept_share) as u64).max(1);
        let threshold = self.threshold;
        self.remove_all(|entry| entry.id > threshold);
        self.ladder.caches_mut().for_each(|cache| cache.stored_keys *= kept_share);
        self.ladder.holdings_mut().for_each(|holdings| holdings.warmth.thin(kept_share));
        self.size_rooms();
    }

    fn remove_all(&mut self, goes: impl Fn(&sample::Entry) -> bool) {
        for slot in 0..self.ladder.sample.entries.len() as u16 {
            if goes(self.ladder.sample.entry(slot)) {
                self.ladder.remove(slot);
            }
        }
    }
}

/// For a host that hashes names itself, counts all reads, and passes on only the sampled keys.
impl Curve {
    pub(crate) fn count(&mut self, reads: u64, misses: u64, now_ms: f64) {
        let halved_at_ms = self.halved_at_ms.get_or_insert(now_ms);
        let days = ((now_ms - *halved_at_ms) / HALF_LIFE_MS) as u32;
        *halved_at_ms += f64::from(days) * HALF_LIFE_MS;
        for _ in 0..days.min(64) {
            self.tally.halve();
            self.cold_reads /= 2.0;
            self.ladder.caches_mut().for_each(|cache| cache.misses /= 2.0);
            self.ladder.caches_mut().for_each(|cache| cache.missed_bytes /= 2.0);
            self.ladder.holdings_mut().for_each(|holdings| holdings.warmth.halve());
        }
        if self.reads_since_warmth_check >= READS_PER_WARMTH_CHECK {
            self.reads_since_warmth_check = 0;
            self.check_warmth();
        }
        self.reads_since_warmth_check += reads;
        self.tally.reads += reads as f64;
        self.tally.misses += misses as f64;
    }

    /// `describe` is called for a key that is new to the curve.
    pub(crate) fn note_hit(
        &mut self,
        id: u64,
        describe: impl FnOnce() -> Option<Item>,
        now_ms: f64,
    ) {
        if id > self.threshold {
            return;
        }
        let slot = self.ladder.find(id, now_ms).or_else(|| {
            let (item, slot) = (describe()?, self.admit(id)?);
            self.ladder.describe(slot, &item, now_ms);
            Some(slot)
        });
        let weight = self.weight();
        self.tally.sampled_reads += 1.0;
        if slot.is_some_and(|slot| self.ladder.hit(slot, weight, now_ms)) {
            self.tally.guessed_reads += weight;
        }
    }

    pub(crate) fn note_miss(&mut self, id: u64, now_ms: f64) {
        if id <= self.threshold {
            let slot = self.ladder.find(id, now_ms);
            self.ladder.miss(id, slot, self.weight(), now_ms);
            self.tally.sampled_reads += 1.0;
            self.tally.sampled_misses += self.weight();
            self.awaited_refills[id as usize % AWAITED_REFILLS] = id;
        }
    }

    /// `item` is `None` for a key that has gone again since.
    pub(crate) fn note_write(&mut self, id: u64, action: Action, item: Option<Item>, now_ms: f64) {
        if id <= self.threshold
            && let Some(slot) =
                self.ladder.find(id, now_ms).or_else(|| item.and_then(|_| self.admit(id)))
        {
            item.inspect(|item| self.ladder.describe(slot, item, now_ms));
            self.count_if_refill(id, slot);
            self.ladder.write(slot, action, now_ms);
        }
    }

    fn count_if_refill(&mut self, id: u64, slot: u16) {
        let awaited = &mut self.awaited_refills[id as usize % AWAITED_REFILLS];
        if *awaited == id {
            *awaited = 0;
            let weight = self.weight();
            self.tally.sampled_missed_bytes += self.ladder.count_missed_bytes(slot, weight);
        }
    }

    pub(crate) fn note_removed(&mut self, id: u64) {
        self.ladder.sample.find(id).into_iter().for_each(|slot| self.ladder.remove(slot));
    }
}

#[cfg(feature = "module")]
impl Curve {
    pub(crate) fn threshold(&self) -> u64 {
        self.threshold
    }

    /// Once the adaptive cache of the limit is warm: its misses, less those that the real cache had
    /// of the same keys.
    pub(crate) fn extra_misses(&self) -> Option<f64> {
        let holdings = self.ladder.holdings(MIDDLE);
        let misses = holdings.sides[Side::Adaptive as usize].misses;
        holdings.warmth.start().map(|_| misses - self.tally.sampled_misses)
    }

    /// The share of the reads since then.
    pub(crate) fn warm_share(&self) -> f64 {
        self.warm_tally(MIDDLE).map_or(0.0, |_| 1.0 - self.cold_reads / self.tally.reads)
    }

    /// The sample may have taken in this many reads that did not run.
    pub(crate) fn note_doubtful(&mut self, reads: u64) {
        self.tally.guessed_reads += reads as f64;
    }

    /// Sampled requests came faster than they could be queued, so the sample is too large.
    pub(crate) fn note_lost(&mut self, reads: u64) {
        self.tally.guessed_reads += reads as f64 * self.weight();
        if self.ladder.sample.len() > self.most_keys / 2 {
            self.thin(THINNING);
        }
    }

    /// For when a space, or with `None` every space, has been emptied or replaced.
    pub(crate) fn clear(&mut self, space: Option<u32>) {
        self.remove_all(|entry| space.is_none_or(|space| entry.space == space as u16));
        if self.ladder.sample.len() == 0 {
            self.ladder.caches_mut().for_each(|cache| cache.has_evicted = false);
            self.ladder.caches_mut().for_each(|cache| cache.stored_keys = 0.0);
            self.ladder.holdings_mut().for_each(|holdings| holdings.warmth = Warmth::Cold);
        }
    }
}
