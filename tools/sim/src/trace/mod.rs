//! Traces: read once as a stream, with the keys numbered and the requests spooled to disk.

mod access_log;
mod columns;
mod decode;
mod json;
mod key_list;
mod layout;
mod lines;
mod monitor;
mod options;
mod oracle;
mod record;
mod spool;
mod step;
mod synthetic;
mod table;
mod time;
mod twitter_model;
mod unlimited;

pub use options::{Format, ReadOptions};
pub use spool::Trace;
pub use step::Step;
pub use synthetic::{shifting, synthetic_traces};
pub use twitter_model::twitter_traces;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};

use spool::Builder;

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
                layout::read(input, named_as_table, options, &mut builder)?;
            }
        }
        let mut name = file_name;
        for ending in
            ["gz", "xz", "zst", "bin", "csv", "tsv", "txt", "log", "jsonl", "tr", "oracleGeneral"]
        {
            name = name
                .rsplit_once('.')
                .filter(|(_, end)| end.eq_ignore_ascii_case(ending))
                .map_or(name, |(stem, _)| stem);
        }
        builder.finish(&name.replace(char::is_control, " "))
    }
}
