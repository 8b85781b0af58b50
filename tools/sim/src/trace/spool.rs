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

pub(super) const DEFAULT_SIZE: u32 = 400;
const MAX_KEY_LEN: usize = 65_536;
const MAX_REPEATS: u64 = 10_000_000;
/// Marks a deletion in the spool.
const DELETION: u32 = 1 << 31;
/// Stand for a size that was not given, and for one that has only ever been 0.
const NO_SIZE: u32 = 0;
const ONLY_ZERO: u32 = u32::MAX;
/// What a reader needs to go on with after the tables have grown.
const WORKING_BYTES: usize = 16 << 20;

/// Each holds a key's number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Read(u32),
    Delete(u32),
}

pub struct Trace {
    pub name: String,
    /// By key number. A key keeps the first size given for it.
    pub sizes: Vec<u32>,
    /// Of reads.
    pub len: u64,
    /// Reads and deletions.
    pub steps: u64,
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
            let step = |&word: &[u8; 4]| match u32::from_le_bytes(word) {
                number @ ..DELETION => Step::Read(number),
                marked => Step::Delete(marked - DELETION),
            };
            bytes.as_chunks().0.iter().map(step).collect::<Vec<_>>()
        })
    }

    /// The key number of each read.
    pub fn requests(&self) -> impl Iterator<Item = u32> {
        self.steps().filter_map(|step| if let Step::Read(key) = step { Some(key) } else { None })
    }

    /// The bytes of all distinct keys.
    pub fn footprint(&self) -> u64 {
        self.sizes.iter().map(|&size| u64::from(size)).sum()
    }
}

#[derive(Clone, Copy)]
enum Known {
    Numbered(u32),
    /// With its size, in case it is read later.
    OnlyWritten(u32),
}

pub(super) struct Builder {
    /// By a 128-bit hash, so that a key's memory does not depend on its name.
    keys: HashMap<[u64; 2], Known, FixedState>,
    sizes: Vec<u32>,
    len: u64,
    steps: u64,
    writes: u64,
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
            writes: 0,
            notes: Vec::new(),
            spool: BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?),
            options: options.clone(),
        })
    }

    pub fn is_full(&self) -> bool {
        self.options.requests.is_some_and(|most| self.len >= most)
    }

    pub fn add(&mut self, Record { key, operation, size, repeats }: Record<'_>) -> Result<()> {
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
        let hash = [1, 2].map(|seed| FixedState::with_seed(seed).hash_one(key));
        match (operation, self.keys.get(&hash).copied()) {
            _ if repeats == 0 => {}
            (Operation::Read, _) if self.is_full() => {}
            (Operation::Read, Some(Known::Numbered(number))) => self.read(number, size, repeats)?,
            (Operation::Read, known) => {
                let number = self.sizes.len() as u32;
                self.remember(hash, Known::Numbered(number))?;
                self.sizes.push(if let Some(Known::OnlyWritten(size)) = known {
                    size
                } else {
                    NO_SIZE
                });
                self.read(number, size, repeats)?;
            }
            (Operation::Write, Some(Known::Numbered(number))) => self.offer_size(number, size),
            (Operation::Write, _) => self.remember(hash, Known::OnlyWritten(size))?,
            (Operation::Delete, Some(Known::Numbered(number))) => self.push(number | DELETION)?,
            (Operation::Delete, _) => {}
        }
        self.writes += u64::from(operation == Operation::Write);
        Ok(())
    }

    fn read(&mut self, number: u32, size: u32, repeats: u64) -> Result<()> {
        self.offer_size(number, size);
        let repeats = self.options.requests.map_or(repeats, |most| repeats.min(most - self.len));
        self.len += repeats;
        (0..repeats).try_for_each(|_| self.push(number))
    }

    fn offer_size(&mut self, number: u32, size: u32) {
        let known = &mut self.sizes[number as usize];
        if matches!(*known, NO_SIZE | ONLY_ZERO) && size != NO_SIZE {
            *known = size;
        }
    }

    fn push(&mut self, word: u32) -> Result<()> {
        self.steps += 1;
        self.spool.write_all(&word.to_le_bytes()).context("cannot write a temporary file")
    }

    fn remember(&mut self, hash: [u64; 2], known: Known) -> Result<()> {
        let (keys, most) = (self.keys.len(), self.options.max_keys.unwrap_or(MAX_KEYS));
        ensure!(
            (keys as u64) < most || self.keys.contains_key(&hash),
            "it has more than the limit of {most} distinct keys; use --requests to read a part"
        );
        if keys == self.keys.capacity() || self.sizes.len() == self.sizes.capacity() {
            let grown = self.keys.try_reserve(1).and(self.sizes.try_reserve(1)).is_ok();
            ensure!(
                grown && crate::can_allocate(WORKING_BYTES),
                "out of memory after {keys} distinct keys; use --requests to read a part"
            );
        }
        self.keys.insert(hash, known);
        Ok(())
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
        if self.writes > 0 {
            self.notes.push(format!("its {} writes give sizes, and are not replayed", self.writes));
        }
        if self.len > 1 && self.len == keys as u64 {
            self.notes.push(
                "no key is read twice, so every policy misses; is the key column right?".into(),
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
        Ok(Trace { name: name.into(), sizes, len, notes, steps, spool: spool.into_inner()? })
    }
}
