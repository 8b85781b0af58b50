//! The access history: a record of each key in use, and of those evicted lately.
//!
//! Time is logical. A tick is a fixed share of a cache-full of accesses, so what the adaptive
//! policy learns holds at any request rate; the timeline turns ticks back into milliseconds.

mod file;
mod hasher;
mod order;
mod record;
mod table;
mod timeline;

use super::Recency;
use super::adaptive::{self, BURST_TICKS, Learner, Size, TICKS_PER_FULL, WRITTEN};
use crate::sketch::Morris;
pub use hasher::KeyHasher;
use order::Order;
use record::MAX_AGE;
pub(crate) use record::Record;
pub(crate) use table::Slot;
use table::{Address, MAX_PAGES, MIN_PAGES, PAGE_BYTES, Table};
pub(super) use timeline::Moment;
use timeline::Timeline;

/// The table takes this share of the keys' bytes, within these bytes for each key. A record takes
/// six, and the rest holds those of evicted keys. With 8-byte values, misses are 1% higher at 7 and at 13.
const TABLE_SHARE: f64 = 0.05;
const BYTES_PER_KEY: (f64, f64) = (9.5, 13.0);
/// The table is resized when it leaves this range around its aim.
const TABLE_SLACK: [f64; 3] = [0.85, 1.0, 1.04];
/// Under slow traffic a tick also ends by the clock. Such ticks are rationed, because each one
/// shortens the stretch of history that 16 bits can tell apart.
const TIMED_TICK_MS: f64 = 10.0;
const TIMED_TICK_RATION_MS: f64 = 4000.0;
const TIMED_TICK_RESERVE: f64 = 512.0;
/// Ages are extrapolated from at least this long, so that they do not shift during one scan.
const MIN_KNOWN_MS: f64 = 100.0;
/// So many records are fetched from memory together.
const BATCH: usize = 32;
const SURVEY_EVERY: usize = 32;

/// What was done to a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// The value was wanted, whether or not it was there.
    Read,
    /// The value was replaced unseen. After a read this fills the miss, and is no second use.
    /// Otherwise it makes the key recent, but no likelier to be read.
    Store,
    /// The value was added to, or its life extended. Unlike a store, that needs the key to be there.
    Update,
}

/// How far the host's own clock can be believed against a record.
#[derive(Debug, Clone, Copy)]
pub(crate) struct HostClock {
    /// Since then it has followed every use.
    pub running_since_ms: f64,
    /// A time up to this may be that of loading the key, and not of a use.
    pub reset_at_ms: f64,
    /// Keys in different spaces share their records, so only this clock tells them apart.
    pub is_needed: bool,
}

#[cold]
fn decayed(counter: u8, morris: Morris, used: Option<Moment>, now_ms: f64) -> u8 {
    morris.decayed(counter, used.map_or(0.0, |moment| now_ms - moment.latest_ms) as u64)
}

/// A few bytes on the past of each key, resident or lately evicted, and what is learned from them.
#[derive(Clone)]
pub struct History {
    pub(crate) host_clock: HostClock,
    hasher: KeyHasher,
    table: Table,
    timeline: Timeline,
    order: Order,
    learner: Learner,
    morris: Morris,
    /// A counter that is hashed into random numbers, in a third of the instructions of a generator.
    draws: u64,
    /// The number of keys that everything has been sized for.
    sized_for: Option<u64>,
    bytes_per_key: f64,
    tick: u64,
    /// In accesses.
    tick_length: u32,
    tick_progress: u32,
    tick_started_ms: f64,
    timed_ticks_spent_until_ms: f64,
    /// Records no older than this have not been idle long enough to decay.
    undecayed_age: u16,
    survey_cursor: u64,
    /// Accesses since the survey last moved.
    unsurveyed: usize,
    recorded: u64,
    evictions_this_tick: u32,
    /// A moving average over a quarter of a cache-full, or over less while eviction is new.
    evictions_per_access: f64,
    ticks_averaged: u32,
}

impl History {
    /// Empty. Size it with [`Self::set_resident_keys`].
    pub fn new(seed: u64, morris: Morris) -> Self {
        Self {
            host_clock: HostClock {
                running_since_ms: f64::MAX,
                reset_at_ms: f64::MIN,
                is_needed: false,
            },
            hasher: KeyHasher::new(seed),
            table: Table::new(MIN_PAGES),
            timeline: Timeline::default(),
            order: Order::new(),
            learner: Learner::new(),
            morris,
            draws: seed,
            sized_for: None,
            bytes_per_key: BYTES_PER_KEY.1,
            tick: 0,
            tick_length: 1,
            tick_progress: 0,
            tick_started_ms: 0.0,
            timed_ticks_spent_until_ms: f64::MIN,
            undecayed_age: u16::MAX,
            survey_cursor: 0,
            unsurveyed: 0,
            recorded: 0,
            evictions_this_tick: 0,
            evictions_per_access: 0.0,
            ticks_averaged: 0,
        }
    }

    /// Gives the hashes that every other method takes.
    pub fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    /// From now on [`KeyHasher::hash_key`] gives keys of one name a record in each space.
    pub fn keep_spaces_apart(&mut self) {
        self.hasher.spaces.get_or_insert_default();
    }

    /// Keeps spaces apart, or does not, as `other` does.
    #[cfg(feature = "module")]
    pub(crate) fn treat_spaces_as(&mut self, other: &Self) {
        self.hasher.spaces =
            other.hasher.spaces.as_ref().map(|_| self.hasher.spaces.take().unwrap_or_default());
    }

    /// Moves the times of all past uses, to put them on another clock.
    #[cfg(feature = "module")]
    pub(crate) fn shift_times(&mut self, ms: f64) {
        self.timeline.shift(ms);
    }

    /// Whether it has a record of a key that has not been evicted since.
    pub fn knows(&self, hash: u64) -> bool {
        self.resident(hash).is_some()
    }

    /// For when two spaces have traded their keys. Copies of the hasher go out of date.
    pub fn swap_spaces(&mut self, first: u32, second: u32) {
        self.hasher.swap_spaces(first, second);
    }

    /// How many accesses have been recorded, not counting the stores that fill misses.
    pub fn recorded(&self) -> u64 {
        self.recorded
    }

    /// The counter that it keeps for each key.
    pub fn morris(&self) -> Morris {
        self.morris
    }

    /// Counters keep their values, and from now on grow and decay by these settings.
    pub fn set_morris(&mut self, morris: Morris) {
        self.morris = morris;
    }

    /// Sizes the table and the tick. Call it as the cache grows and shrinks.
    #[inline]
    pub fn set_resident_keys(&mut self, keys: u64) {
        if self.sized_for.is_none_or(|sized_for| keys.abs_diff(sized_for) > sized_for / 1024) {
            self.size_for(keys);
        }
    }

    /// Tells it the memory that a key takes on average. For small keys it keeps a smaller table, which
    /// remembers fewer evicted ones. It takes effect with the next [`Self::set_resident_keys`].
    pub fn set_mean_key_bytes(&mut self, bytes: f64) {
        let wanted = Self::bytes_per_key(bytes);
        if (wanted - self.bytes_per_key).abs() > 0.25 {
            (self.bytes_per_key, self.sized_for) = (wanted, None);
        }
    }

    /// What the table takes for each key, where keys take `mean_key_bytes` on average.
    pub(crate) fn bytes_per_key(mean_key_bytes: f64) -> f64 {
        // Unlike `clamp`, this order also turns NaN into a number.
        (mean_key_bytes * TABLE_SHARE).min(BYTES_PER_KEY.1).max(BYTES_PER_KEY.0)
    }

    fn size_for(&mut self, keys: u64) {
        self.sized_for = (!self.table.is_resizing()).then_some(keys);
        self.learner.set_resident_keys(keys);
        self.tick_length = (keys / u64::from(TICKS_PER_FULL)).clamp(1, 1 << 24) as u32;
        self.order.set_tick_length(self.tick_length);
        let pages = |bytes_per_key: f64| {
            ((keys as f64 * bytes_per_key / PAGE_BYTES as f64) as usize).min(MAX_PAGES) + MIN_PAGES
        };
        let [fewest, aim, most] = TABLE_SLACK.map(|slack| pages(slack * self.bytes_per_key));
        if !self.table.is_resizing() && !(fewest..=most + 1).contains(&self.table.pages()) {
            self.table.start_resize(aim);
        }
    }

    /// Moves a resize on by a few microseconds' worth, and says whether more is left.
    /// Recording does this too; only a table without traffic needs the help.
    pub fn tidy(&mut self) -> bool {
        self.table.migrate(32, self.tick as u16);
        // Otherwise each of the first writes would take 4 KB, long after a limit was fitted to the memory.
        self.table.is_resizing() || self.table.allocate_page()
    }

    /// Records hashes and what was done to their keys at about `now_ms`. Batches of a few dozen
    /// are the fastest.
    pub fn record_actions(&mut self, accesses: &[(u64, Action)], now_ms: f64) {
        if accesses.is_empty() {
            return;
        }
        if self.tick_progress > 0 && self.take_timed_tick(now_ms) {
            self.end_tick();
        }
        self.timeline.mark(self.tick, now_ms);
        if self.tick_progress == 0 {
            self.start_tick(now_ms);
        }
        for batch in accesses.chunks(BATCH) {
            self.table.migrate(batch.len(), self.tick as u16);
            let mut addresses = [Address::default(); BATCH];
            for (address, access) in addresses.iter_mut().zip(batch) {
                *address = self.table.prefetch(access.0);
            }
            for (&address, access) in addresses.iter().zip(batch) {
                if self.tick_progress >= self.tick_length {
                    self.end_tick();
                    self.timeline.mark(self.tick, now_ms);
                    self.start_tick(now_ms);
                }
                self.record_one(address, *access, now_ms);
            }
            self.unsurveyed += batch.len();
            if self.unsurveyed >= SURVEY_EVERY {
                self.survey(0);
            }
        }
    }

    #[inline(always)]
    fn record_one(&mut self, address: Address, (hash, action): (u64, Action), now_ms: f64) {
        let (tick, now, read) = (self.tick, self.tick as u16, action == Action::Read);
        let mut progress = 1;
        self.order.push(hash);
        self.table.update(address, now, |old| {
            let Some(old) = old else {
                if read {
                    self.learner.note_stranger();
                }
                return Record::new(now, self.morris.start, if read { 0 } else { WRITTEN }, read);
            };
            let (age, mut counter) = (old.age(now), old.counter());
            if age > self.undecayed_age {
                counter = decayed(
                    counter,
                    self.morris,
                    self.timeline.moment(tick.saturating_sub(age.into()), tick),
                    now_ms,
                );
            }
            if !read && old.last_use_was_read() {
                progress = 0;
                return Record::new(now, counter, old.class(), false);
            }
            // A value that is built by several commands in a row has not been reused.
            let building = !read && age < BURST_TICKS;
            if !building && action != Action::Store {
                self.learner.note_reuse(old.class(), age, old.is_ghost());
            }
            self.draws = self.draws.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let product = u128::from(self.draws) * u128::from(self.draws ^ hash);
            let random = (product >> 64) as u64 ^ product as u64;
            let (class, chance) = (old.class(), (random >> 32) as u32);
            let class = match action {
                _ if building => class,
                Action::Store => adaptive::overwritten_class(class, chance),
                _ => adaptive::next_class(class, age, old.is_ghost(), chance),
            };
            Record::new(now, self.morris.hit(counter, random as u32), class, read)
        });
        self.tick_progress += progress;
        self.recorded += u64::from(progress);
    }

    #[inline]
    fn take_timed_tick(&mut self, now_ms: f64) -> bool {
        if now_ms < self.tick_started_ms + TIMED_TICK_MS {
            return false;
        }
        let reserve_start = now_ms - TIMED_TICK_RESERVE * TIMED_TICK_RATION_MS;
        let spent_until = self.timed_ticks_spent_until_ms.max(reserve_start) + TIMED_TICK_RATION_MS;
        let due = spent_until <= now_ms;
        if due {
            self.timed_ticks_spent_until_ms = spent_until;
        }
        due
    }

    #[inline(never)]
    fn start_tick(&mut self, now_ms: f64) {
        self.tick_started_ms = now_ms;
        let undecayed = self.timeline.tick_at(now_ms - self.morris.decay_ms as f64, self.tick);
        self.undecayed_age = self.tick.saturating_sub(undecayed).min(u16::MAX.into()) as u16;
    }

    #[inline(never)]
    fn end_tick(&mut self) {
        // A tick cut short by the clock still owes its whole share of the survey.
        self.survey(self.tick_length.saturating_sub(self.tick_progress) as usize);
        let rate =
            f64::from(std::mem::take(&mut self.evictions_this_tick)) / f64::from(self.tick_length);
        self.ticks_averaged += u32::from(rate > 0.0 && self.ticks_averaged < TICKS_PER_FULL / 4);
        self.evictions_per_access +=
            (rate - self.evictions_per_access) / f64::from(self.ticks_averaged.max(1));
        self.tick += 1;
        self.order.begin_tick(self.tick);
        self.tick_progress = 0;
        self.learner.end_tick(self.tick_length, rate > 0.0);
    }

    /// Walks the table in step with the accesses, to show the learner how many records wait at
    /// each age, and to hold back old ages before they wrap.
    fn survey(&mut self, skipped_accesses: usize) {
        let accesses = std::mem::take(&mut self.unsurveyed) + skipped_accesses;
        let (now, buckets) = (self.tick as u16, self.table.buckets());
        let ticks = accesses as f32 / self.tick_length as f32;
        for _ in 0..self.learner.plan_survey(ticks, buckets) {
            self.survey_cursor = self.survey_cursor.wrapping_add(u64::MAX / buckets);
            for record in
                self.table.bucket_mut(self.table.address(self.survey_cursor)).records_mut()
            {
                if record.age(now) > MAX_AGE {
                    *record = record.with_tick(now.wrapping_sub(MAX_AGE));
                }
                self.learner.note_waiting(record.class(), record.age(now));
            }
        }
    }

    /// The low bits of the current tick.
    #[inline]
    pub(crate) fn tick(&self) -> u16 {
        self.tick as u16
    }

    /// A key's record, and the bounds on its place that the tick alone gives.
    #[inline(always)]
    pub(crate) fn glance(&self, hash: u64) -> Option<(Record, Recency)> {
        let record = self.resident(hash)?;
        let earliest = (self.tick as i64 - i64::from(self.age(record))) as f64;
        Some((record, Recency { earliest, latest: earliest + 1.0 }))
    }

    /// Expected hits for each tick and byte.
    #[inline(always)]
    pub(crate) fn recorded_rank(&self, record: Record, size: Size) -> f64 {
        self.learner.rank(record.class(), self.age(record).into(), size)
    }

    /// The same for a key with no record, which was last used this many ticks ago.
    pub(super) fn unrecorded_rank(&self, age: f64, size: Size) -> f64 {
        self.learner.rank(self.learner.usual_class, age as f32, size)
    }

    /// The share of the cache that is replaced in a tick.
    #[inline]
    pub(crate) fn turnover_per_tick(&self) -> f64 {
        self.evictions_per_access.min(1.0) / f64::from(TICKS_PER_FULL)
    }

    /// A key has been evicted. Its record stays, to recognise a return.
    pub fn note_evicted(&mut self, hash: u64) {
        self.note_evicted_at(self.find(hash).map(|(_, slot)| slot));
    }

    /// As `note_evicted`, with what `find` gave since the last access was recorded.
    #[inline]
    pub(crate) fn note_evicted_at(&mut self, slot: Option<Slot>) {
        self.evictions_this_tick = self.evictions_this_tick.saturating_add(1);
        slot.into_iter().for_each(|slot| self.table.make_ghost(slot));
    }

    /// A key's record, which may be a ghost's.
    #[inline(always)]
    pub(super) fn find(&self, hash: u64) -> Option<(Record, Slot)> {
        self.table.find(self.table.address(hash))
    }

    /// Starts to fetch a key's record into the CPU's cache, for a use soon after.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        self.table.prefetch(hash);
    }

    /// A resident key with a ghost's record came back unseen, so the record is not about it.
    #[inline(always)]
    pub(super) fn resident(&self, hash: u64) -> Option<Record> {
        self.find(hash).map(|(record, _)| record).filter(|record| !record.is_ghost())
    }

    #[inline]
    pub(super) fn age(&self, record: Record) -> u16 {
        record.age(self.tick as u16)
    }

    pub(super) fn last_use(&self, record: Record) -> Option<Moment> {
        let age = self.age(record);
        let moment = self.timeline.moment(self.tick.saturating_sub(age.into()), self.tick)?;
        // An age that has been held back says only that the key is at least that old.
        Some(if age < MAX_AGE { moment } else { Moment { earliest_ms: f64::MIN, ..moment } })
    }

    /// Bounds on when a record's key was last used, in ticks and fractions of one.
    #[inline(always)]
    pub(super) fn place(&self, hash: u64, record: Record) -> (f64, f64) {
        let tick = self.tick.saturating_sub(self.age(record).into());
        let start = tick as i64 as f64;
        match self.order.place(hash, tick, self.tick) {
            Some(fraction) => (start + fraction, start + fraction),
            // The float just below the next tick.
            None => (start, f64::from_bits((start + 1.0).to_bits() - 1)),
        }
    }

    /// `None` for a time before the history began.
    pub(crate) fn tick_of_time(&self, ms: f64) -> Option<u64> {
        (ms >= self.start_ms()?).then(|| self.timeline.tick_at(ms, self.tick).min(self.tick))
    }

    pub(super) fn start_ms(&self) -> Option<f64> {
        self.timeline.start_ms()
    }

    /// The age in ticks of a use at `used_at_ms`, extrapolated to before the history began.
    pub(super) fn age_of_time(&self, used_at_ms: f64, now_ms: f64) -> f64 {
        let ticks = self.tick.saturating_sub(self.timeline.tick_at(used_at_ms, self.tick)) as f64;
        let known_ms = self.start_ms().map_or(0.0, |start| now_ms - start).max(MIN_KNOWN_MS);
        (ticks + 1.0) * ((now_ms - used_at_ms) / known_ms).max(1.0) - 1.0
    }

    /// Expected hits for each tick that a key of this class and age is kept.
    #[inline]
    pub(super) fn hit_density(&self, class: u8, age: f64) -> f64 {
        self.learner.rank(class, age as f32, Size { own: 1.0, usual: 0.0 })
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.table.memory_bytes()
            + self.timeline.memory_bytes()
            + self.order.memory_bytes()
            + self.learner.memory_bytes()
    }
}
