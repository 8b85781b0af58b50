//! libCacheSim's oracleGeneral: records of a time (4 bytes), a key (8), a size (4) and the number
//! of the key's next request (8), all little-endian.

use std::io::BufRead;

use anyhow::{Context, Result, ensure};

use super::record::Record;
use super::spool::Builder;

/// "Never again" is written as -1 or as the largest number.
const PLAUSIBLE_NEXT: std::ops::Range<i64> = -1..1 << 48;

pub fn read(mut input: impl BufRead, builder: &mut Builder) -> Result<()> {
    let mut record = [0; 24];
    for number in 1u64.. {
        let mut read_one = || {
            if builder.is_full() || input.fill_buf()?.is_empty() {
                return Ok(false);
            }
            input.read_exact(&mut record).context("it is cut short")?;
            let size = u32::from_le_bytes(record[12..16].try_into()?);
            let next = i64::from_le_bytes(record[16..].try_into()?);
            ensure!(
                PLAUSIBLE_NEXT.contains(&next) || next == i64::MAX,
                "it is binary, but not in this format"
            );
            let at_ms = Some(1000.0 * f64::from(u32::from_le_bytes(record[..4].try_into()?)));
            builder
                .add(Record { at_ms, ..Record::read(&record[4..12], Some(size.into())) })
                .map(|()| true)
        };
        if !read_one().with_context(|| format!("oracleGeneral record {number}"))? {
            break;
        }
    }
    Ok(())
}
