//! `redis-cli MONITOR`: reads are the requests, and writes give the sizes.
//!
//! A line is `1700000000.000001 [0 127.0.0.1:5000] "GET" "key"`.

use anyhow::{Context, Result, anyhow};
use approx_evict::syntax::split_entries;

use super::record::Operation::{Delete, Read, Write};
use super::record::Record;
use super::spool::Builder;

const MAX_WORDS: usize = 1 << 20;

/// The database, and the quoted words.
fn parts(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut pieces = line.trim_ascii().splitn(3, |&byte| byte == b' ');
    let (time, db, rest) = (pieces.next()?, pieces.next()?.strip_prefix(b"[")?, pieces.next()?);
    let words = rest.windows(3).position(|window| window == b"] \"")? + 2;
    time.iter().all(|byte| b"+.0123456789".contains(byte)).then(|| (db, &rest[words..]))
}

pub fn is_command(line: &[u8]) -> bool {
    parts(line).is_some()
}

pub fn read_line(line: &[u8], builder: &mut Builder) -> Result<()> {
    // What redis-cli prints as a capture begins and ends.
    if line.trim_ascii() == b"OK" || line.starts_with(b"Error: Server closed") {
        return Ok(());
    }
    let (db, words) = parts(line).context("it is not a line of MONITOR output")?;
    let words = split_entries(words, MAX_WORDS).map_err(|cause| anyhow!(cause))?.concat();
    let Some((command, args)) = words.split_first() else { return Ok(()) };
    let mut add = |operation, key: &Vec<u8>, size: Option<usize>| {
        builder.add(Record::new(operation, &[db, b" ", key].concat(), size.map(|size| size as u64)))
    };
    match (command.to_ascii_lowercase().as_slice(), args) {
        (b"get" | b"getex" | b"hget" | b"hmget" | b"hgetall", [key, ..]) => add(Read, key, None),
        (b"mget", keys) => keys.iter().try_for_each(|key| add(Read, key, None)),
        (b"set" | b"setnx", [key, value, ..]) | (b"setex" | b"psetex", [key, _, value]) => {
            add(Write, key, Some(value.len()))
        }
        (b"mset", pairs) => pairs
            .as_chunks()
            .0
            .iter()
            .try_for_each(|[key, value]| add(Write, key, Some(value.len()))),
        (b"hset" | b"hmset", [key, fields @ ..]) => {
            add(Write, key, Some(fields.iter().map(Vec::len).sum()))
        }
        (b"del" | b"unlink", keys) => keys.iter().try_for_each(|key| add(Delete, key, None)),
        _ => Ok(()),
    }
}
