//! Deleting named keys from one primary, each only if it is still as stale as the cutoff.
//!
//! This is all that differs between a server with the module and one without.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use redis::Value;

use crate::commands::keyspace::{Order, probe};
use crate::connection::node::{Answer, Node, Pipeline};

/// Its arguments are IDLETIME or FREQ with the range in which that must lie, whether the key must have a
/// TTL, and whether to return its TTL and value. It takes one key, so that it runs on any cluster or
/// proxy. A reference count over 1 means that the idle time is shared. DUMP counts as a use, so it must
/// come after the check.
const SCRIPT: &[u8] = b"local key = KEYS[1]
local use = redis.call('OBJECT', ARGV[1], key)
if not use or use < tonumber(ARGV[2]) or use > tonumber(ARGV[3])
or redis.call('OBJECT', 'REFCOUNT', key) > 1 then return 0 end
local ttl = (ARGV[4] == '1' or ARGV[5] == '1') and redis.call('PTTL', key)
if ARGV[4] == '1' and ttl < 0 then return 0 end
if ARGV[5] == '0' then return redis.call('UNLINK', key) end
local dump = redis.call('DUMP', key)
redis.call('UNLINK', key)
return {ttl < 0 and 0 or math.max(ttl, 1), dump}";
/// Under half a millisecond of the server's time. Without scripts, it also bounds the time from a
/// key's check to its deletion.
const KEYS_PER_TRIP: usize = 32;
/// A reply that is given up on may hold the only copy of some keys, and DUMP of a large one takes a second.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// `APPROX.EVICT NAMES`.
    Module,
    Script,
    /// The check comes a round trip before the deletion.
    Commands,
}

/// What must hold of a key for it to go.
pub struct Condition {
    pub order: Order,
    /// Of its idle seconds or its counter.
    pub range: RangeInclusive<i64>,
    pub needs_ttl: bool,
    pub dumps: bool,
}

pub struct Dump {
    /// 0 for none.
    pub ttl_ms: u64,
    pub payload: Vec<u8>,
}

pub enum Fate {
    Stayed,
    Went(Option<Dump>),
    /// With the server's words.
    Refused(String),
}

/// The server's words, if it will not delete by this method.
pub fn refusal(node: &mut Node, method: Method) -> Result<Option<String>> {
    match method {
        Method::Module => probe(node, &[b"APPROX.EVICT", b"NAMES", b"1"], &[b"IDLE", b"9999d"]),
        Method::Script => probe(node, &[b"EVAL", SCRIPT, b"1"], &[b"IDLETIME", b"1", b"0"]),
        Method::Commands => Ok(None),
    }
}

/// The fates of the first names, and of one at least.
pub fn delete(
    node: &mut Node,
    method: Method,
    names: &[&[u8]],
    condition: &Condition,
) -> Result<Vec<Fate>> {
    let few = &names[..names.len().min(KEYS_PER_TRIP)];
    match method {
        Method::Module => by_module(node, names, condition),
        Method::Script => by_script(node, few, condition),
        Method::Commands => by_commands(node, few, condition),
    }
}

fn fate(answer: Answer) -> Fate {
    match answer {
        Ok(Value::Int(0)) => Fate::Stayed,
        Ok(Value::Int(1)) => Fate::Went(None),
        Ok(Value::Array(parts)) => match <[Value; 2]>::try_from(parts) {
            Ok([Value::Int(ttl_ms), Value::BulkString(payload)]) => {
                Fate::Went(Some(Dump { ttl_ms: ttl_ms.unsigned_abs(), payload }))
            }
            _ => Fate::Refused("the reply is not a TTL and a value".into()),
        },
        Ok(_) => Fate::Refused("the reply is neither 0 nor 1".into()),
        Err(words) => Fate::Refused(words),
    }
}

fn exchange(node: &mut Node, pipeline: &Pipeline) -> Result<Vec<Answer>> {
    Ok(node.exchange_within(REPLY_TIMEOUT, pipeline)?.0)
}

fn by_module(node: &mut Node, names: &[&[u8]], condition: &Condition) -> Result<Vec<Fate>> {
    let count = names.len().to_string();
    let (option, bound) = match condition.order {
        Order::IdleTime => ("IDLE", format!("{}s", condition.range.start())),
        Order::Frequency => ("FREQ", condition.range.end().to_string()),
    };
    let mut words = vec![&b"APPROX.EVICT"[..], b"NAMES", count.as_bytes()];
    words.extend(names);
    words.extend([option.as_bytes(), bound.as_bytes()]);
    if condition.needs_ttl {
        words.push(b"VOLATILE");
    }
    if condition.dumps {
        words.push(b"WITHDUMPS");
    }
    let mut pipeline = Pipeline::default();
    pipeline.add(&words);
    let answers = match exchange(node, &pipeline)?.remove(0) {
        Ok(Value::Array(answers)) => answers,
        Ok(_) => bail!("the reply to APPROX.EVICT is no list"),
        Err(words) => return Ok(vec![Fate::Refused(words)]),
    };
    ensure!(
        (1..=names.len()).contains(&answers.len()),
        "the reply to APPROX.EVICT is of other keys"
    );
    Ok(answers.into_iter().map(|answer| fate(Ok(answer))).collect())
}

fn by_script(node: &mut Node, names: &[&[u8]], condition: &Condition) -> Result<Vec<Fate>> {
    let Condition { order, range, needs_ttl, dumps } = condition;
    let bounds = [range.start(), range.end()].map(i64::to_string);
    let flags = [needs_ttl, dumps].map(|&flag| if flag { b"1" } else { b"0" });
    let mut pipeline = Pipeline::default();
    for name in names {
        let (least, most) = (bounds[0].as_bytes(), bounds[1].as_bytes());
        pipeline.add(&[
            b"EVAL",
            SCRIPT,
            b"1",
            name,
            order.subcommand(),
            least,
            most,
            flags[0],
            flags[1],
        ]);
    }
    Ok(exchange(node, &pipeline)?.into_iter().map(fate).collect())
}

fn by_commands(node: &mut Node, names: &[&[u8]], condition: &Condition) -> Result<Vec<Fate>> {
    let mut checks = Pipeline::default();
    for name in names {
        checks.add(&[b"OBJECT", condition.order.subcommand(), name]);
        checks.add(&[b"PTTL", name]);
        if condition.dumps {
            checks.add(&[b"DUMP", name]);
        }
    }
    let mut answers = exchange(node, &checks)?.into_iter();
    let per_key = 2 + usize::from(condition.dumps);
    let mut fates = Vec::new();
    let mut deletions = Pipeline::default();
    for name in names {
        let own: Vec<_> = answers.by_ref().take(per_key).collect();
        let fate = checked_fate(own, condition);
        if matches!(fate, Fate::Went(_)) {
            deletions.add(&[b"UNLINK", name]);
        }
        fates.push(fate);
    }
    let going = fates.iter_mut().filter(|fate| matches!(fate, Fate::Went(_)));
    for (planned, answer) in going.zip(exchange(node, &deletions)?) {
        if answer != Ok(Value::Int(1)) {
            *planned = fate(answer);
        }
    }
    Ok(fates)
}

/// What would become of a key, by the answers about its use, its TTL and perhaps its value.
fn checked_fate(answers: Vec<Answer>, condition: &Condition) -> Fate {
    let mut values = match answers.into_iter().collect::<Result<Vec<_>, _>>() {
        Ok(values) => values,
        Err(words) => return Fate::Refused(words),
    };
    let [Value::Int(figure), Value::Int(ttl_ms), ..] = values[..] else { return Fate::Stayed };
    if !condition.range.contains(&figure) || condition.needs_ttl && ttl_ms < 0 {
        return Fate::Stayed;
    }
    match values.pop() {
        _ if !condition.dumps => Fate::Went(None),
        Some(Value::BulkString(payload)) => {
            let ttl_ms = if ttl_ms < 0 { 0 } else { ttl_ms.max(1) as u64 };
            Fate::Went(Some(Dump { ttl_ms, payload }))
        }
        _ => Fate::Stayed,
    }
}
