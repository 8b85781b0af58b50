//! A trace's steps on disk, with its keys numbered.

use std::collections::HashMap;
use std::fs::File;
use std::hash::BuildHasher;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use foldhash::quality::FixedState;

use super::options::{MAX_KEYS, MAX_SIZE, ReadOptions};
use super::record::{Operation, Record};
use super::step::Step;
use super::unlimited::Unlimited;

pub(super) const DEFAULT_SIZE: u32 = 400;
const MAX_KEY_LEN: usize = 65_536;
const MAX_REPEATS: u64 = 10_000_000;
/// Stand for a size that was not given, and for one that has only ever been 0.
const NO_SIZE: u32 = 0;
const ONLY_ZERO: u32 = u32::MAX;
/// What a reader needs to go on with after the tables have grown.
const WORKING_BYTES: usize = 16 << 20;

pub struct Trace {
    pub name: String,
    /// By key number. A key keeps the first size given for it.
    pub sizes: Vec<u32>,
    /// Of reads.
    pub len: u64,
    /// Of all kinds.
    pub steps: u64,
    /// The reads that a cache without a limit would miss.
    pub unavoidable_misses: u64,
    pub mean_name_len: u32,
    /// Whether its waits are real time.
    pub is_timed: bool,
    pub has_ttls: bool,
    /// What the reader chose, or left out.
    pub notes: Vec<String>,
    spool: File,
}

impl Trace {
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        const CHUNK: u64 = 16_384;
        (0..self.steps).step_by(CHUNK as usize).flat_map(|first| {
            let mut bytes = vec![0; 4 * CHUNK.min(self.steps - first) as usize];
            self.spool.read_exact_at(&mut bytes, 4 * first).expect("the spool is readable");
            let step = |&word: &[u8; 4]| Step::unpacked(u32::from_le_bytes(word));
            bytes.as_chunks().0.iter().map(step).collect::<Vec<_>>()
        })
    }

    /// The key number of each read.
    pub fn requests(&self) -> impl Iterator<Item = u32> {
        self.steps().filter(|step| step.is_read()).filter_map(Step::key)
    }

    /// The bytes of all distinct keys.
    pub fn footprint(&self) -> u64 {
        self.sizes.iter().map(|&size| u64::from(size)).sum()
    }
}

/// What the records' times have shown.
#[derive(Default)]
struct Clock {
    first_ms: Option<f64>,
    timed_records: u64,
    /// Those whose time is their own number, as where a column of times only counts the rows.
    counting_records: u64,
    unread_records: u64,
}

pub(super) struct Builder {
    /// By a 128-bit hash, so that a key's memory does not depend on its name.
    keys: HashMap<[u64; 2], u32, FixedState>,
    sizes: Vec<u32>,
    len: u64,
    steps: u64,
    name_bytes: u64,
    is_read_twice: bool,
    unlimited: Unlimited,
    clock: Clock,
    pub notes: Vec<String>,
    spool: BufWriter<File>,
    options: ReadOptions,
}

impl Builder {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        Ok(Self {
            keys: HashMap::default(),
            sizes: Vec::new(),
            len: 0,
            steps: 0,
            name_bytes: 0,
            is_read_twice: false,
            unlimited: Unlimited::default(),
            clock: Clock::default(),
            notes: Vec::new(),
            spool: BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?),
            options: options.clone(),
        })
    }

    pub fn note_once(&mut self, note: &str) {
        if !self.notes.iter().any(|own| own == note) {
            self.notes.push(note.into());
        }
    }

    pub fn is_full(&self) -> bool {
        self.options.requests.is_some_and(|most| self.len >= most)
    }

    /// The reads so far that a cache without a limit would have missed.
    pub fn misses(&self) -> u64 {
        self.unlimited.misses
    }

    pub fn add(&mut self, record: Record<'_>) -> Result<()> {
        let Record { key, operation, size, repeats, expiry, .. } = record;
        ensure!(
            key.len() <= MAX_KEY_LEN,
            "the key is longer than the limit of {MAX_KEY_LEN} bytes"
        );
        ensure!(repeats <= MAX_REPEATS, "the count {repeats} is above the limit of {MAX_REPEATS}");
        let size = match size {
            None => NO_SIZE,
            Some(0) => ONLY_ZERO,
            Some(size) => {
                ensure!(size <= MAX_SIZE, "the size {size} is above the limit of {MAX_SIZE} bytes");
                size as u32
            }
        };
        if repeats == 0 || self.is_full() {
            return Ok(());
        }
        self.follow_time(&record)?;
        let hash = [1, 2].map(|seed| FixedState::with_seed(seed).hash_one(key));
        let number = match (self.keys.get(&hash), operation) {
            (Some(&number), _) => number,
            (None, Operation::Delete | Operation::Renew) => return Ok(()),
            (None, _) => self.number_key(hash, key.len())?,
        };
        self.offer_size(number, size);
        for _ in 0..repeats {
            let existed = self.unlimited.exists(number);
            let step = self.unlimited.take(number, operation, expiry);
            let Some(step) = step else { break };
            self.len += u64::from(step.is_read());
            self.is_read_twice |= existed && step.is_read();
            self.push(step)?;
            if self.is_full() {
                break;
            }
        }
        Ok(())
    }

    /// Time never runs back, so a log that is slightly out of order does no harm.
    fn follow_time(&mut self, record: &Record<'_>) -> Result<()> {
        self.clock.unread_records += u64::from(record.has_unread_time);
        let Some(at_ms) = record.at_ms else { return Ok(()) };
        let since_ms = (at_ms - *self.clock.first_ms.get_or_insert(at_ms)).round() as u64;
        self.clock.counting_records += u64::from(since_ms == 1000 * self.clock.timed_records);
        self.clock.timed_records += 1;
        while let Some(step) = self.unlimited.advance(since_ms) {
            self.push(step)?;
        }
        Ok(())
    }

    fn offer_size(&mut self, number: u32, size: u32) {
        let known = &mut self.sizes[number as usize];
        if matches!(*known, NO_SIZE | ONLY_ZERO) && size != NO_SIZE {
            *known = size;
        }
    }

    fn push(&mut self, step: Step) -> Result<()> {
        self.steps += 1;
        self.spool.write_all(&step.packed().to_le_bytes()).context("cannot write a temporary file")
    }

    fn number_key(&mut self, hash: [u64; 2], name_len: usize) -> Result<u32> {
        let (keys, most) = (self.keys.len(), self.options.max_keys.unwrap_or(MAX_KEYS));
        ensure!(
            (keys as u64) < most,
            "it has more than the limit of {most} distinct keys; use --requests to read a part"
        );
        if keys == self.keys.capacity() || self.sizes.len() == self.sizes.capacity() {
            let grown = self.keys.try_reserve(1).and(self.sizes.try_reserve(1)).is_ok();
            ensure!(
                grown && crate::can_allocate(WORKING_BYTES),
                "out of memory after {keys} distinct keys; use --requests to read a part"
            );
        }
        self.keys.insert(hash, keys as u32);
        self.sizes.push(NO_SIZE);
        self.name_bytes += name_len as u64;
        Ok(keys as u32)
    }

    pub fn finish(mut self, name: &str) -> Result<Trace> {
        ensure!(self.len > 0, "it holds no requests");
        let (keys, unsized_keys) =
            (self.sizes.len(), self.sizes.iter().filter(|&&size| size == NO_SIZE).count());
        if self.options.value_size.is_none() && unsized_keys > 0 {
            self.notes.push(format!(
                "{unsized_keys} of its {keys} keys have no size, and get {DEFAULT_SIZE} bytes"
            ));
        }
        let Clock { timed_records, counting_records, unread_records, .. } = self.clock;
        let has_ttls = self.unlimited.has_ttls;
        if unread_records > 0 {
            self.notes.push(format!(
                "{unread_records} rows have a time or a TTL that cannot be read, which is ignored"
            ));
        }
        if has_ttls && timed_records == 0 {
            self.notes.push(
                "it has TTLs but no times, so no key expires and misses come out too low".into(),
            );
        } else if has_ttls && !self.unlimited.has_expired_a_key {
            self.notes.push(format!(
                "no key expires in the {:.1} seconds that it spans, so misses from TTLs are left out",
                self.unlimited.now_ms as f64 / 1000.0
            ));
        }
        if self.len > 1 && !self.is_read_twice {
            self.notes.push(
                "no key is read twice, or read after a write, so every policy misses; is the key column right?".into(),
            );
        }
        for size in &mut self.sizes {
            *size = self.options.value_size.unwrap_or(match *size {
                NO_SIZE => DEFAULT_SIZE,
                ONLY_ZERO => 1,
                size => size,
            });
        }
        let Self { sizes, len, notes, steps, spool, .. } = self;
        Ok(Trace {
            name: name.into(),
            unavoidable_misses: self.unlimited.misses,
            mean_name_len: (self.name_bytes / keys as u64) as u32,
            is_timed: timed_records > 0 && (has_ttls || counting_records < timed_records),
            has_ttls,
            sizes,
            len,
            notes,
            steps,
            spool: spool.into_inner()?,
        })
    }
}
