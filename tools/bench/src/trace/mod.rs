//! Traces: read once as a stream, with the keys numbered and the requests spooled to disk.

mod decode;
mod monitor;
mod oracle;
mod synthetic;
mod table;
mod text;

pub use synthetic::{shifting, synthetic_traces};

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

const DEFAULT_SIZE: u32 = 400;
/// The server's own limit on a value.
const MAX_SIZE: u64 = 512 << 20;
const MAX_KEYS: usize = 100_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A key on each line
    Keys,
    /// CSV or TSV with a header
    Table,
    /// libCacheSim's oracleGeneral
    Oracle,
    /// The output of redis-cli MONITOR
    Monitor,
}

#[derive(Debug, Clone, Default, clap::Args)]
pub struct ReadOptions {
    /// The traces' format, where it cannot be told from their content
    #[arg(long)]
    pub format: Option<Format>,
    /// The name of the key column [default: key, id, obj_id or object_id]
    #[arg(long)]
    pub key_column: Option<String>,
    /// The name of the size column [default: size, bytes, obj_size or value_size]
    #[arg(long)]
    pub size_column: Option<String>,
    /// Use only the first N requests
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub requests: Option<u64>,
    /// Give every value this many bytes
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u32).range(1..=MAX_SIZE as i64))]
    pub value_size: Option<u32>,
}

pub struct Trace {
    pub name: String,
    /// By key number. A key keeps the first size given for it.
    pub sizes: Vec<u32>,
    pub len: u64,
    spool: File,
}

impl Trace {
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self> {
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let read = File::open(path)
            .map_err(Into::into)
            .and_then(|file| Self::read(&file_name, file, options));
        read.with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn read(file_name: &str, input: impl Read, options: &ReadOptions) -> Result<Self> {
        let mut builder = Builder::new(options)?;
        let lower = file_name.to_lowercase();
        let by_name = lower.contains("oraclegeneral").then_some(Format::Oracle);
        match decode::open(input, options.format.or(by_name))? {
            decode::Content::Binary(input) => oracle::read(input, &mut builder)?,
            decode::Content::Text(input) => {
                let named_as_table = lower.contains(".csv") || lower.contains(".tsv");
                text::read(input, named_as_table, options, &mut builder)?;
            }
        }
        let mut name = file_name;
        for ending in ["gz", "xz", "zst", "bin", "csv", "tsv", "txt", "oracleGeneral"] {
            name = name
                .rsplit_once('.')
                .filter(|(_, end)| end.eq_ignore_ascii_case(ending))
                .map_or(name, |(stem, _)| stem);
        }
        builder.finish(&name.replace(char::is_control, " "))
    }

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

struct Builder {
    numbers: HashMap<Box<[u8]>, u32>,
    /// 0 until a size is given.
    sizes: Vec<u32>,
    len: u64,
    spool: BufWriter<File>,
    most_requests: u64,
    value_size: Option<u32>,
}

impl Builder {
    fn new(options: &ReadOptions) -> Result<Self> {
        Ok(Self {
            numbers: HashMap::new(),
            sizes: Vec::new(),
            len: 0,
            spool: BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?),
            most_requests: options.requests.unwrap_or(u64::MAX),
            value_size: options.value_size,
        })
    }

    fn is_full(&self) -> bool {
        self.len >= self.most_requests
    }

    fn request(&mut self, key: &[u8], size: Option<u64>) -> Result<()> {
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

    /// Ignored for a key that has not been requested, or has a size.
    fn set_size(&mut self, key: &[u8], size: u64) -> Result<()> {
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

    fn finish(mut self, name: &str) -> Result<Trace> {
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
