//! `redis-cli MONITOR`: reads are the requests, and the writes that follow them give the sizes.
//!
//! A line is `1700000000.000001 [0 127.0.0.1:5000] "GET" "key"`.

use anyhow::{Context, Result, anyhow};
use approx_evict::syntax::split_entries;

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
    let in_db = |key: &[u8]| [db, b" ", key].concat();
    match (command.to_ascii_lowercase().as_slice(), args) {
        (b"get" | b"getex" | b"hget" | b"hmget" | b"hgetall", [key, ..]) => {
            builder.request_named(&in_db(key), None)
        }
        (b"mget", keys) => keys.iter().try_for_each(|key| builder.request_named(&in_db(key), None)),
        (b"set" | b"setnx", [key, value, ..]) | (b"setex" | b"psetex", [key, _, value]) => {
            builder.set_size(&in_db(key), value.len() as u64)
        }
        (b"mset", pairs) => pairs
            .as_chunks()
            .0
            .iter()
            .try_for_each(|[key, value]| builder.set_size(&in_db(key), value.len() as u64)),
        (b"hset" | b"hmset", [key, fields @ ..]) => {
            builder.set_size(&in_db(key), fields.iter().map(|word| word.len() as u64).sum())
        }
        _ => Ok(()),
    }
}
