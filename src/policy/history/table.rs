//! A lossy map from key hashes to records: six bytes an entry, resized a little at a time.
//!
//! A bucket owns a contiguous range of hashes. An entry keeps no key and no whole hash, only a tag:
//! the hash bits that follow those implied by the bucket, ended by a 1 bit. Bucket and tag give
//! back enough of the hash to move the entry to a table of any other size. Each doubling uses up
//! one bit of the tag, and a later use of the key restores it.
//!
//! A resize moves buckets in hash order, freeing old pages as it fills new ones, so it needs
//! neither a pause nor room for two tables.

use std::io::{self, Read, Write};

use prefetch_index::prefetch_index;
use wide::{CmpEq, i16x16};

use super::record::Record;
use crate::policy::adaptive::TICKS_PER_FULL;
use crate::policy::codec::{Decoder, Encoder, check};

pub const WAYS: usize = 16;
/// 42 buckets of 96 bytes fill a 4 KB allocation.
const PAGE_BUCKETS: usize = 42;
pub const PAGE_BYTES: usize = 4096;
pub const MIN_PAGES: usize = 2;
/// 16 GB, which is a billion keys.
pub const MAX_PAGES: usize = 1 << 22;
const SAVED_BUCKET_BYTES: usize = WAYS * 6;
/// A tag with fewer hash bits than five matches too many strangers.
const MAX_TAG_PADDING: u32 = 10;
/// A tag this little shortened is left so. The match may be a stranger's, and it is safer for two
/// keys to share a record than for one to lose its own.
const KEPT_TAG_PADDING: u32 = 1;
/// A read of a key with no record may be a hit on one that a full bucket had to drop. Only beyond
/// this many in a bucket do such reads count as a flood of misses, and replace each other.
const MAX_UNFILLED: usize = 5;
/// Being in a full bucket's younger half keeps a record only up to this age, half a cache-full. Otherwise a
/// flood would push out the records of resting hot keys wherever those are the older half: 50% more were lost.
const MAX_KEPT_AGE: u16 = TICKS_PER_FULL as u16 / 2;
/// In a full bucket, the record with the greatest age times its weight gives way. These are the
/// weights' base-two logarithms.
const UNREUSED_GHOST_WEIGHT: i32 = 12;
const GHOST_WEIGHT: i32 = 10;
const UNREUSED_WEIGHT: i32 = 6;
/// One less for each level of reuse.
const REUSED_WEIGHT: i32 = 4;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Bucket {
    /// 0 marks a free way.
    tags: [u16; WAYS],
    records: [Record; WAYS],
}

impl Bucket {
    #[inline(always)]
    fn find(&self, tag: u16) -> Option<usize> {
        let (held, zero) = (i16x16::new(self.tags.map(|held| held as i16)), i16x16::ZERO);
        let known_bits = held ^ (zero - held);
        // A free way has no known bits, so it would match any tag.
        let differences = (held ^ i16x16::splat(tag as i16)) & known_bits | held.cmp_eq(zero);
        let hits = differences.cmp_eq(zero).move_mask() as u16;
        if hits & hits.wrapping_sub(1) != 0 {
            return self.freshest(hits);
        }
        (hits != 0).then(|| hits.trailing_zeros() as usize % WAYS)
    }

    /// Shortened tags can match together. A ghost must not hide a key that is resident, nor an old
    /// record a recent use.
    #[cold]
    fn freshest(&self, hits: u16) -> Option<usize> {
        (0..WAYS).filter(|&way| hits >> way & 1 == 1).reduce(|best, way| {
            let (held, other) = (self.records[best], self.records[way]);
            let fresher = match (held.is_ghost(), other.is_ghost()) {
                (was_ghost, is_ghost) if was_ghost != is_ghost => was_ghost,
                _ => held.is_older_than(other),
            };
            if fresher { way } else { best }
        })
    }

    #[inline(never)]
    fn insert(&mut self, tag: u16, record: Record, now: u16) {
        let mut way = self.stalest(now, 0);
        if self.tags[way] != 0 && !self.records[way].is_ghost() {
            way = self.least_needed_resident(record, now);
        }
        (self.tags[way], self.records[way]) = (tag, record);
    }

    #[cold]
    fn least_needed_resident(&self, newcomer: Record, now: u16) -> usize {
        let age = |way: &usize| self.records[*way].age(now);
        let unfilled = || (0..WAYS).filter(|&way| self.records[way].is_unfilled());
        if let Some(way) = unfilled().max_by_key(age).filter(|_| unfilled().count() > MAX_UNFILLED)
        {
            return way;
        }
        // A key without a record counts as old and can be evicted, so the younger half stay.
        let median = *self.records.map(|held| held.age(now)).select_nth_unstable(WAYS / 2).1;
        let median = median.min(MAX_KEPT_AGE);
        // A client that reads the oldest keys in order would push out each next one's record, until
        // its reads looked like a flood of misses. So after two, a read takes the youngest of the
        // older half.
        (0..WAYS)
            .filter(|way| !self.records[*way].is_reused() && age(way) >= median)
            .min_by_key(age)
            .filter(|_| newcomer.is_unfilled() && unfilled().count() >= 2)
            .unwrap_or_else(|| self.stalest(now, median))
    }

    /// The way that gives way, among those that hold no key or one of at least this age.
    /// It has no branch, and works on the bits of floats, so that the compiler weighs four at once.
    #[inline(always)]
    fn stalest(&self, now: u16, least_age: u16) -> usize {
        let mut scores = [0.0f32; WAYS];
        for (way, score) in scores.iter_mut().enumerate() {
            let held = self.records[way];
            let (age, class) = (i32::from(held.age(now)), i32::from(held.class()));
            let all_if = |holds: bool| -i32::from(holds);
            let choose = |mask: i32, yes: i32, no: i32| yes & mask | no & !mask;
            let (ghost, unreused) = (all_if(held.is_ghost()), all_if(!held.is_reused()));
            let doublings = choose(
                ghost,
                choose(unreused, UNREUSED_GHOST_WEIGHT, GHOST_WEIGHT),
                choose(unreused, UNREUSED_WEIGHT, REUSED_WEIGHT - (class >> 3)),
            );
            let weighed = ((age + 1) as f32).to_bits() as i32 + (doublings << 23);
            let may_go = ghost | all_if(age >= i32::from(least_age));
            let bits = choose(may_go, weighed, f32::MIN_POSITIVE.to_bits() as i32);
            let bits = choose(all_if(self.tags[way] == 0), f32::MAX.to_bits() as i32, bits);
            *score = f32::from_bits((bits & !15) as u32 | way as u32);
        }
        let larger = |a: f32, b: f32| if a > b { a } else { b };
        let of_lane = |lane: usize| {
            larger(
                larger(scores[lane], scores[lane + 4]),
                larger(scores[lane + 8], scores[lane + 12]),
            )
        };
        let [a, b, c, d] = std::array::from_fn(of_lane);
        larger(larger(a, c), larger(b, d)).to_bits() as usize % WAYS
    }

    pub fn records_mut(&mut self) -> impl Iterator<Item = &mut Record> {
        self.records.iter_mut().zip(&self.tags).filter(|(_, tag)| **tag != 0).map(|(r, _)| r)
    }
}

/// Where a hash belongs. It holds until buckets are next moved.
#[derive(Debug, Clone, Copy, Default)]
pub struct Address {
    page: u32,
    bucket: u8,
    in_old_level: bool,
    tag: u16,
}

/// Where a record is. It holds until the table is next changed.
#[derive(Debug, Clone, Copy)]
pub struct Slot(Address, u8);

type Page = Box<[Bucket; PAGE_BUCKETS]>;

#[derive(Clone)]
struct Level {
    /// A page is allocated on its first write, or by `Table::allocate_page`.
    pages: Vec<Option<Page>>,
    /// All pages before this one are allocated.
    first_unchecked: usize,
    buckets: u64,
    implied_bits: u32,
}

impl Level {
    fn new(pages: usize) -> Self {
        let buckets = (pages * PAGE_BUCKETS) as u64;
        Self {
            pages: vec![None; pages],
            first_unchecked: 0,
            buckets,
            implied_bits: buckets.ilog2(),
        }
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        ((u128::from(hash) * u128::from(self.buckets)) >> 64) as usize
    }

    #[inline]
    fn tag(&self, hash: u64) -> u16 {
        (hash << self.implied_bits >> 48) as u16 | 1
    }

    #[inline]
    fn bucket(&self, index: usize) -> Option<&Bucket> {
        Some(&self.pages[index / PAGE_BUCKETS].as_ref()?[index % PAGE_BUCKETS])
    }

    #[inline]
    fn bucket_mut(&mut self, index: usize) -> &mut Bucket {
        let page = self.pages[index / PAGE_BUCKETS].get_or_insert_with(new_page);
        &mut page[index % PAGE_BUCKETS]
    }

    fn save(&self, out: &mut Encoder<impl Write>) -> io::Result<()> {
        out.u32(self.pages.len() as u32)?;
        let mut bytes = Vec::with_capacity(PAGE_BYTES);
        for page in &self.pages {
            bytes.clear();
            bytes.push(page.is_some().into());
            for bucket in page.iter().flat_map(|page| page.iter()) {
                bytes.extend(bucket.tags.map(u16::to_le_bytes).as_flattened());
                bytes.extend(
                    bucket.records.map(|record| record.bits().to_le_bytes()).as_flattened(),
                );
            }
            out.bytes(&bytes)?;
        }
        Ok(())
    }

    fn load(from: &mut Decoder<impl Read>) -> io::Result<Self> {
        let count = from.u32()? as usize;
        check((MIN_PAGES..=MAX_PAGES + MIN_PAGES).contains(&count), "an impossible size")?;
        let mut level = Self::new(count);
        for page in &mut level.pages {
            if from.bytes()? == [0] {
                continue;
            }
            let bytes = from.bytes::<{ PAGE_BUCKETS * SAVED_BUCKET_BYTES }>()?;
            for (bucket, bytes) in
                page.insert(new_page()).iter_mut().zip(bytes.chunks(SAVED_BUCKET_BYTES))
            {
                let (tags, records) = bytes.split_at(WAYS * 2);
                bucket.tags =
                    std::array::from_fn(|way| u16::from_le_bytes(tags.as_chunks().0[way]));
                let record =
                    |way| Record::from_bits(u32::from_le_bytes(records.as_chunks().0[way]));
                bucket.records = std::array::from_fn(record);
            }
        }
        Ok(level)
    }

    /// The middle of the range of hashes that could have left `tag` in bucket `index`.
    fn recover_hash(&self, index: usize, tag: u16) -> u64 {
        let middle = (((2 * index as u128 + 1) << 63) / u128::from(self.buckets)) as u64;
        let offset = (u64::from(tag) << 48).wrapping_sub(middle << self.implied_bits) as i64;
        middle.wrapping_add_signed(offset >> self.implied_bits)
    }
}

#[cold]
fn new_page() -> Page {
    Box::new([Bucket::default(); PAGE_BUCKETS])
}

#[derive(Clone)]
pub struct Table {
    current: Level,
    /// During a resize: the old level, and how many of its buckets have moved.
    old: Option<(Level, usize)>,
}

impl Table {
    pub fn new(pages: usize) -> Self {
        Self { current: Level::new(pages), old: None }
    }

    pub fn save(&self, out: &mut Encoder<impl Write>) -> io::Result<()> {
        self.current.save(out)?;
        out.bytes(&[self.old.is_some().into()])?;
        self.old
            .iter()
            .try_for_each(|(old, moved)| old.save(out).and_then(|()| out.u64(*moved as u64)))
    }

    pub fn load(from: &mut Decoder<impl Read>) -> io::Result<Self> {
        let current = Level::load(from)?;
        if from.bytes()? == [0] {
            return Ok(Self { current, old: None });
        }
        let (old, moved) = (Level::load(from)?, from.u64()?);
        check(moved < old.buckets, "an impossible resize")?;
        Ok(Self { current, old: Some((old, moved as usize)) })
    }

    pub fn pages(&self) -> usize {
        self.current.pages.len()
    }

    pub fn buckets(&self) -> u64 {
        self.current.buckets
    }

    pub fn memory_bytes(&self) -> usize {
        let levels = [Some(&self.current), self.old.as_ref().map(|(level, _)| level)];
        let pages = levels.into_iter().flatten().flat_map(|level| &level.pages);
        pages.map(|page| size_of_val(page) + page.as_ref().map_or(0, |_| PAGE_BYTES)).sum()
    }

    #[inline(always)]
    pub fn address(&self, hash: u64) -> Address {
        let (level, in_old_level) = match &self.old {
            Some((old, moved)) if old.index(hash) >= *moved => (old, true),
            _ => (&self.current, false),
        };
        let (index, buckets) = (level.index(hash) as u32, PAGE_BUCKETS as u32);
        Address {
            page: index / buckets,
            bucket: (index % buckets) as u8,
            in_old_level,
            tag: level.tag(hash),
        }
    }

    #[inline(always)]
    fn bucket(&self, address: Address) -> Option<&Bucket> {
        let level = if address.in_old_level { &self.old.as_ref()?.0 } else { &self.current };
        level.pages.get(address.page as usize)?.as_ref()?.get(usize::from(address.bucket))
    }

    #[inline(always)]
    pub fn bucket_mut(&mut self, address: Address) -> &mut Bucket {
        let level = match &mut self.old {
            Some((old, _)) if address.in_old_level => old,
            _ => &mut self.current,
        };
        &mut level.pages[address.page as usize].get_or_insert_with(new_page)
            [usize::from(address.bucket)]
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) -> Address {
        let address = self.address(hash);
        if let Some(bucket) = self.bucket(address) {
            prefetch_index(bucket.tags.as_slice(), 0);
            prefetch_index(bucket.records.as_slice(), WAYS - 1);
        }
        address
    }

    #[inline(always)]
    pub fn find(&self, address: Address) -> Option<(Record, Slot)> {
        let bucket = self.bucket(address)?;
        bucket.find(address.tag).map(|way| (bucket.records[way], Slot(address, way as u8)))
    }

    #[inline]
    pub fn make_ghost(&mut self, Slot(address, way): Slot) {
        let record = &mut self.bucket_mut(address).records[usize::from(way) % WAYS];
        *record = record.into_ghost();
    }

    /// Stores what `change` makes of the key's record, or of its absence.
    #[inline(always)]
    pub fn update(
        &mut self,
        address: Address,
        now: u16,
        change: impl FnOnce(Option<Record>) -> Record,
    ) {
        let (bucket, tag) = (self.bucket_mut(address), address.tag);
        let way = bucket.find(tag).map(|way| way % WAYS);
        let record = change(way.map(|way| bucket.records[way]));
        let Some(way) = way else { return bucket.insert(tag, record, now) };
        let is_shortened = bucket.tags[way] & ((2 << KEPT_TAG_PADDING) - 1) == 0;
        if is_shortened || bucket.records[way].is_ghost() {
            bucket.tags[way] = tag;
        }
        bucket.records[way] = record;
    }

    /// Makes sure of one more page. Returns whether any are left.
    pub fn allocate_page(&mut self) -> bool {
        let Level { pages, first_unchecked, .. } = &mut self.current;
        let Some(page) = pages.get_mut(*first_unchecked) else { return false };
        page.get_or_insert_with(new_page);
        *first_unchecked += 1;
        true
    }

    pub fn is_resizing(&self) -> bool {
        self.old.is_some()
    }

    pub fn start_resize(&mut self, pages: usize) {
        debug_assert!(!self.is_resizing());
        self.old = Some((std::mem::replace(&mut self.current, Level::new(pages)), 0));
    }

    /// Moves up to `buckets` buckets of a resize in progress.
    #[inline]
    pub fn migrate(&mut self, buckets: usize, now: u16) {
        if self.is_resizing() {
            self.move_buckets(buckets, now);
        }
    }

    fn move_buckets(&mut self, buckets: usize, now: u16) {
        let Some((old, moved)) = &mut self.old else { return };
        let new = &mut self.current;
        for index in *moved..(*moved + buckets).min(old.buckets as usize) {
            let entries = old.bucket(index).into_iter().flat_map(|b| b.tags.iter().zip(b.records));
            for (&tag, record) in entries.filter(|(tag, _)| **tag != 0) {
                let hash = old.recover_hash(index, tag);
                let padding =
                    (tag.trailing_zeros() + new.implied_bits).saturating_sub(old.implied_bits);
                if padding <= MAX_TAG_PADDING {
                    let tag = (new.tag(hash) >> padding | 1) << padding;
                    // The hashes that the entry stands for can lie on both sides of a border.
                    let reach = 1 << (48 + padding - new.implied_bits);
                    for index in new.index(hash.saturating_sub(reach))
                        ..=new.index(hash.saturating_add(reach - 1))
                    {
                        new.bucket_mut(index).insert(tag, record, now);
                    }
                }
            }
            *moved = index + 1;
            if *moved % PAGE_BUCKETS == 0 {
                old.pages[index / PAGE_BUCKETS] = None;
            }
        }
        if *moved as u64 == old.buckets {
            self.old = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_greatest_age_times_weight_gives_way() {
        let mut rng = SmallRng::seed_from_u64(3);
        for _ in 0..2000 {
            let tags = [(); WAYS].map(|()| rng.random_range(0..100));
            let records = [(); WAYS].map(|()| {
                let class = rng.random_range(0..6) << 3;
                let record = Record::new(rng.random::<u16>(), 0, class, false);
                if rng.random_range(0..16) == 0 { record.into_ghost() } else { record }
            });
            let (bucket, least_age) = (Bucket { tags, records }, rng.random_range(0..20_000));
            let staleness = |way: usize| {
                let (held, age) = (records[way], records[way].age(0));
                let doublings = match (held.is_ghost(), i32::from(held.class())) {
                    _ if tags[way] == 0 => return f64::MAX,
                    (true, 0) => UNREUSED_GHOST_WEIGHT,
                    (true, _) => GHOST_WEIGHT,
                    _ if age < least_age => return 0.0,
                    (false, 0) => UNREUSED_WEIGHT,
                    (false, class) => REUSED_WEIGHT - (class >> 3),
                };
                (f64::from(age) + 1.0) * 2f64.powi(doublings)
            };
            let greatest = (0..WAYS).map(staleness).fold(0.0, f64::max);
            assert_eq!(staleness(bucket.stalest(0, least_age)), greatest);
        }
    }

    #[test]
    fn a_full_bucket_keeps_a_few_reads_of_unknown_keys_and_no_flood() {
        let mut bucket = Bucket::default();
        let tag = |n: u16| n << 1 | 1;
        (0..WAYS as u16).for_each(|n| bucket.insert(tag(n), Record::new(n, 0, 0, false), n));
        let mut read = |n| {
            bucket.insert(tag(n), Record::new(n, 0, 0, true), n);
            bucket
        };
        let after_a_few = (100..105).map(&mut read).last().unwrap();
        assert!((100..105).all(|n| after_a_few.find(tag(n)).is_some()));
        let after_a_flood = (105..1000).map(read).last().unwrap();
        let kept: Vec<_> = (0..16).filter(|&n| after_a_flood.find(tag(n)).is_some()).collect();
        assert!(kept.len() == WAYS - MAX_UNFILLED - 1 && kept.ends_with(&[13, 14, 15]), "{kept:?}");
    }

    #[test]
    fn reading_the_oldest_keys_of_an_overfull_bucket_in_order_loses_none_of_them() {
        let (mut table, hash) = (Table::new(MIN_PAGES), |n: u16| u64::from(n) << 44);
        for (n, now) in (0..=16).chain(0..8).zip(0..) {
            table.update(table.address(hash(n)), now, |old| match old {
                Some(_) => Record::new(now, 0, 8, true),
                None => Record::new(now, 0, 0, now > 16),
            });
        }
        assert!((0..8).all(|n| table.find(table.address(hash(n))).is_some()));
    }

    #[test]
    fn records_stay_findable_throughout_growing_and_shrinking() {
        let mut rng = SmallRng::seed_from_u64(7);
        let record = |n: usize| Record::new(0, n as u8, 0, false);
        let hashes: Vec<u64> = (0..2000).map(|_| rng.random::<u64>()).collect();
        let mut table = Table::new(10);
        for (n, &hash) in hashes.iter().enumerate() {
            table.update(table.address(hash), 0, |_| record(n));
        }
        for pages in [11, 13, 29, 160, 47, 12] {
            table.start_resize(pages);
            while table.is_resizing() {
                table.migrate(97, 0);
                let kept = (0..hashes.len()).filter(|&n| {
                    table.find(table.address(hashes[n])).is_some_and(|found| found.0 == record(n))
                });
                assert!(kept.count() >= 1995, "resizing to {pages} pages");
            }
        }
        let strangers = (0..100_000)
            .filter(|_| table.find(table.address(rng.random::<u64>())).is_some())
            .count();
        assert!(strangers < 400, "{strangers} false matches");
    }
}
