//! A trace's requests on disk, with its keys numbered.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};

use super::options::{MAX_SIZE, ReadOptions};

pub(super) const DEFAULT_SIZE: u32 = 400;
const MAX_KEYS: usize = 100_000_000;
const MAX_KEY_LEN: usize = 65_536;

pub struct Trace {
    pub name: String,
    /// By key number. A key keeps the first size given for it.
    pub sizes: Vec<u32>,
    pub len: u64,
    spool: File,
}

impl Trace {
    /// The key number of each request.
    pub fn requests(&self) -> impl Iterator<Item = u32> {
        const CHUNK: u64 = 16_384;
        (0..self.len).step_by(CHUNK as usize).flat_map(|first| {
            let mut bytes = vec![0; 4 * CHUNK.min(self.len - first) as usize];
            self.spool.read_exact_at(&mut bytes, 4 * first).expect("the spool is readable");
            bytes.as_chunks().0.iter().map(|&number| u32::from_le_bytes(number)).collect::<Vec<_>>()
        })
    }

    /// The bytes of all distinct keys.
    pub fn footprint(&self) -> u64 {
        self.sizes.iter().map(|&size| u64::from(size)).sum()
    }
}

pub(super) struct Builder {
    numbers: HashMap<Box<[u8]>, u32>,
    /// 0 until a size is given.
    sizes: Vec<u32>,
    len: u64,
    spool: BufWriter<File>,
    most_requests: u64,
    value_size: Option<u32>,
}

impl Builder {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        Ok(Self {
            numbers: HashMap::new(),
            sizes: Vec::new(),
            len: 0,
            spool: BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?),
            most_requests: options.requests.unwrap_or(u64::MAX),
            value_size: options.value_size,
        })
    }

    pub fn is_full(&self) -> bool {
        self.len >= self.most_requests
    }

    pub fn request(&mut self, key: &[u8], size: Option<u64>) -> Result<()> {
        if self.is_full() {
            return Ok(());
        }
        let number = match self.numbers.get(key) {
            Some(&number) => number,
            None => {
                ensure!(
                    self.sizes.len() < MAX_KEYS,
                    "more than the limit of {MAX_KEYS} distinct keys; use --requests"
                );
                self.sizes.push(0);
                *self.numbers.entry(key.into()).or_insert(self.sizes.len() as u32 - 1)
            }
        };
        self.spool.write_all(&number.to_le_bytes()).context("cannot write a temporary file")?;
        self.len += 1;
        size.map_or(Ok(()), |size| self.set_size(key, size))
    }

    pub fn request_named(&mut self, key: &[u8], size: Option<u64>) -> Result<()> {
        ensure!(
            key.len() <= MAX_KEY_LEN,
            "the key is longer than the limit of {MAX_KEY_LEN} bytes"
        );
        self.request(key, size)
    }

    /// Ignored for a key that has not been requested, or has a size.
    pub fn set_size(&mut self, key: &[u8], size: u64) -> Result<()> {
        ensure!(size <= MAX_SIZE, "the size {size} is above the limit of {MAX_SIZE} bytes");
        if let Some(known) = self
            .numbers
            .get(key)
            .map(|&number| &mut self.sizes[number as usize])
            .filter(|known| **known == 0)
        {
            *known = size.max(1) as u32;
        }
        Ok(())
    }

    pub fn finish(mut self, name: &str) -> Result<Trace> {
        ensure!(self.len > 0, "it holds no requests");
        if self.value_size.is_none() && self.sizes.iter().all(|&size| size == 0) {
            eprintln!("{name} gives no sizes; every value gets {DEFAULT_SIZE} bytes");
        }
        for size in &mut self.sizes {
            *size = self.value_size.unwrap_or(if *size == 0 { DEFAULT_SIZE } else { *size });
        }
        Ok(Trace {
            name: name.into(),
            sizes: self.sizes,
            len: self.len,
            spool: self.spool.into_inner()?,
        })
    }
}
