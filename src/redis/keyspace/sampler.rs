//! A fair sample of the keys.
//!
//! A stretch of a scan is no fair sample: budgets thin the table a stretch at a time, and a cluster
//! keeps a table for each slot. RandomKey is no way out, since it can run without bound.
//!
//! The rule: every bucket of every table is equally likely to be read, and none is read twice
//! before all have been. So every key is, whatever has been evicted.

use crate::redis::api::{Ctx, Cursor, OpenKey};

/// In a cluster, the low bits of a cursor name the slot.
const SLOT_BITS: u32 = 14;
/// Tables sized in one call.
const TABLES_PER_STEP: usize = 128;
const GOLDEN_SECTION: f64 = 0.618_033_988_749_895;

pub struct Sampler {
    cursor: Cursor,
    slot_bits: u32,
    /// The databases whose tables are still to be sized, the next one last, and its next slot.
    unsized_databases: Vec<u32>,
    next_slot: u64,
    /// Where each database's tables begin.
    databases: Vec<(usize, u32)>,
    /// Each table's slot, and the count of buckets up to its end.
    slots: Vec<u16>,
    ends: Vec<u64>,
    next_bucket: u64,
    stride: u64,
}

impl Sampler {
    pub fn new(databases: &[u32], by_slot: bool, next_bucket: u64) -> Self {
        Self {
            cursor: Cursor::new(),
            slot_bits: if by_slot { SLOT_BITS } else { 0 },
            unsized_databases: databases.to_vec(),
            next_slot: 0,
            databases: Vec::new(),
            slots: Vec::new(),
            ends: Vec::new(),
            next_bucket,
            stride: 0,
        }
    }

    /// The database that `size_tables` needs selected; `None` once all are sized.
    pub fn unsized_database(&self) -> Option<u32> {
        self.unsized_databases.last().copied()
    }

    /// A scan goes from a table's first bucket to its middle one, which gives its size away.
    pub fn size_tables(&mut self, ctx: Ctx<'_>, is_empty: bool) {
        let Some(db) = self.unsized_database() else { return };
        let slots = 1 << self.slot_bits;
        if self.next_slot == 0 {
            self.databases.push((self.ends.len(), db));
        }
        for _ in 0..TABLES_PER_STEP {
            let (slot, mut keys) = (self.next_slot, 0);
            if is_empty || slot == slots {
                (self.next_slot, _) = (0, self.unsized_databases.pop());
                return;
            }
            self.cursor.seek(slot);
            let more = self.cursor.step(ctx, |_| keys += 1);
            let (next_slot, middle) =
                (self.cursor.position() % slots, self.cursor.position() >> self.slot_bits);
            let stayed = more && next_slot == slot;
            let buckets = if stayed { 2 << middle.max(1).ilog2() } else { u64::from(keys > 0) };
            if buckets > 0 {
                self.slots.push(slot as u16);
                self.ends.push(self.buckets() + buckets);
            }
            self.next_slot = if more { next_slot.max(slot + 1) } else { slots };
        }
    }

    pub fn next_bucket(&self) -> u64 {
        self.next_bucket
    }

    fn buckets(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Moves to the next bucket, and gives its database. `None` if there are no keys.
    pub fn advance(&mut self) -> Option<u32> {
        let buckets = self.buckets();
        self.next_bucket = self.next_bucket.checked_rem(buckets)?;
        if self.stride == 0 {
            let strides = (buckets as f64 * GOLDEN_SECTION) as u64..;
            self.stride =
                strides.into_iter().find(|&stride| stride > 0 && are_coprime(stride, buckets))?;
        }
        let table = self.ends.partition_point(|&end| end <= self.next_bucket);
        let bucket = self.ends[table] - 1 - self.next_bucket;
        self.cursor.seek(bucket << self.slot_bits | u64::from(self.slots[table]));
        self.next_bucket += self.stride;
        Some(self.databases[self.databases.partition_point(|&(first, _)| first <= table) - 1].1)
    }

    /// Reads the bucket that `advance` moved to, whose database must be selected.
    pub fn read(&mut self, ctx: Ctx<'_>, visit: impl FnMut(&OpenKey<'_>)) {
        self.cursor.step(ctx, visit);
    }
}

fn are_coprime(a: u64, b: u64) -> bool {
    if b == 0 { a == 1 } else { are_coprime(b, a % b) }
}
