//! `redis-cli MONITOR`.
//!
//! A line is `1700000000.000001 [0 127.0.0.1:5000] "GET" "key"`.

use anyhow::{Context, Result, anyhow};
use approx_evict::syntax::split_entries;

use super::record::Operation::{self, Add, Delete, Read, Renew, Replace, Store, Update};
use super::record::{Expiry, Record};
use super::spool::Builder;
use super::time::{duration_ms, timestamp_ms};

const MAX_WORDS: usize = 1 << 20;

/// The time, the database, and the quoted words.
fn parts(line: &[u8]) -> Option<[&[u8]; 3]> {
    let mut pieces = line.trim_ascii().splitn(3, |&byte| byte == b' ');
    let (time, db, rest) = (pieces.next()?, pieces.next()?.strip_prefix(b"[")?, pieces.next()?);
    let words = rest.windows(3).position(|window| window == b"] \"")? + 2;
    time.iter().all(|byte| b"+.0123456789".contains(byte)).then(|| [time, db, &rest[words..]])
}

pub fn is_command(line: &[u8]) -> bool {
    parts(line).is_some()
}

/// The TTL that an option such as `PX`, or a command such as `PEXPIRE`, gives with this amount.
fn expiry(name: &[u8], amount: &[u8], now_ms: f64) -> Option<Expiry> {
    let (unit_ms, from_ms) = match name.to_ascii_lowercase().as_slice() {
        b"ex" | b"setex" | b"expire" => (1e3, 0.0),
        b"px" | b"psetex" | b"pexpire" => (1.0, 0.0),
        b"exat" | b"expireat" => (1e3, now_ms),
        b"pxat" | b"pexpireat" => (1.0, now_ms),
        _ => return None,
    };
    Some(Expiry::After(duration_ms(amount, unit_ms)?.saturating_sub(from_ms as u64)))
}

/// `None` if no option of SET or GETEX speaks of the TTL.
fn expiry_among(options: &[Vec<u8>], now_ms: f64) -> Option<Expiry> {
    let given = options.windows(2).find_map(|pair| expiry(&pair[0], &pair[1], now_ms));
    let kept = has(options, "keepttl").then_some(Expiry::Kept);
    given.or(kept).or(has(options, "persist").then_some(Expiry::Never))
}

fn has(options: &[Vec<u8>], option: &str) -> bool {
    options.iter().any(|word| word.eq_ignore_ascii_case(option.as_bytes()))
}

#[rustfmt::skip]
fn operation_on_first_key(command: &[u8]) -> Option<Operation> {
    match command {
        b"get" | b"getrange" | b"strlen" | b"hget" | b"hmget" | b"hgetall" | b"hkeys" | b"hvals" | b"lrange"
        | b"lindex" | b"smembers" | b"sismember" | b"zrange" | b"zrevrange" | b"zrangebyscore" | b"zscore" => Some(Read),
        b"hset" | b"hmset" | b"hsetnx" | b"append" | b"lpush" | b"rpush" | b"sadd" | b"zadd" | b"xadd" | b"incr"
        | b"incrby" | b"decr" | b"decrby" | b"incrbyfloat" | b"hincrby" | b"zincrby" => Some(Update),
        _ => None,
    }
}

pub fn read_line(line: &[u8], builder: &mut Builder) -> Result<()> {
    // What redis-cli prints as a capture begins and ends.
    if line.trim_ascii() == b"OK" || line.starts_with(b"Error: Server closed") {
        return Ok(());
    }
    let [time, db, words] = parts(line).context("it is not a line of MONITOR output")?;
    let words = split_entries(words, MAX_WORDS).map_err(|cause| anyhow!(cause))?.concat();
    let Some((command, args)) = words.split_first() else { return Ok(()) };
    let (command, at_ms) = (command.to_ascii_lowercase(), timestamp_ms(time, Some(1e3)));
    let now_ms = at_ms.unwrap_or(0.0);
    let mut add = |operation, key: &Vec<u8>, size: Option<usize>, expiry: Option<Expiry>| {
        let key = [db, b" ", key].concat();
        let record = Record::new(operation, &key, size.map(|size| size as u64));
        builder.add(Record { at_ms, expiry: expiry.unwrap_or(record.expiry), ..record })
    };
    match (command.as_slice(), args) {
        (b"mget", keys) => keys.iter().try_for_each(|key| add(Read, key, None, None)),
        (b"getex", [key, options @ ..]) => add(Read, key, None, expiry_among(options, now_ms)),
        (b"getdel", [key]) => {
            add(Read, key, None, None).and_then(|()| add(Delete, key, None, None))
        }
        (b"set", [key, value, options @ ..]) => {
            let unless_present = has(options, "nx").then_some(Add);
            let operation =
                unless_present.or(has(options, "xx").then_some(Replace)).unwrap_or(Store);
            add(operation, key, Some(value.len()), expiry_among(options, now_ms))
        }
        (b"setnx", [key, value]) => add(Add, key, Some(value.len()), None),
        (b"setex" | b"psetex", [key, ttl, value]) => {
            add(Store, key, Some(value.len()), expiry(&command, ttl, now_ms))
        }
        (b"mset", pairs) => {
            let mut pairs = pairs.as_chunks().0.iter();
            pairs.try_for_each(|[key, value]| add(Store, key, Some(value.len()), None))
        }
        (b"expire" | b"pexpire" | b"expireat" | b"pexpireat", [key, ttl, ..]) => {
            add(Renew, key, None, expiry(&command, ttl, now_ms))
        }
        (b"persist", [key]) => add(Renew, key, None, Some(Expiry::Never)),
        (b"del" | b"unlink", keys) => keys.iter().try_for_each(|key| add(Delete, key, None, None)),
        (_, [key, rest @ ..]) => match operation_on_first_key(&command) {
            Some(Update) => add(Update, key, Some(rest.iter().map(Vec::len).sum()), None),
            Some(operation) => add(operation, key, None, None),
            None => Ok(()),
        },
        _ => Ok(()),
    }
}
