//! Keys' sizes, TTLs and idle times, as far as the server will give them.

use std::time::Duration;

use anyhow::{Result, bail};

use super::Clock;
use crate::connection::node::{Answer, Node, Pipeline};

/// MEMORY USAGE reads this many of a collection's elements, which takes up to 0.1 ms. Its default of
/// five can miss nearly all of a hash's bytes.
const SAMPLED_ELEMENTS: &[u8] = b"1000";
/// About what a string key takes beyond its name and its value.
const STRING_OVERHEAD: u64 = 56;
/// Before Redis 8.2 and Valkey 8.1, keys that hold the same small number can share one object, and so
/// one idle time. It has this reference count.
const SHARED_REFCOUNT: i64 = i32::MAX as i64;
/// A round trip is halved when the server takes longer than this over it, and otherwise grows.
const SLOW_TRIP: Duration = Duration::from_micros(400);
const KEYS_PER_TRIP: std::ops::RangeInclusive<usize> = 8..=512;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sizes {
    Unknown,
    /// Of strings only, from their lengths.
    Lengths,
    Usage,
}

/// What a reader asks for.
#[derive(Clone)]
pub struct Abilities {
    pub sizes: Sizes,
    /// Why no sizes come from MEMORY USAGE.
    pub why_no_usage: Option<String>,
    pub why_no_idle_times: Option<String>,
}

/// A cluster node does not serve this key now, though it allows the command.
pub fn is_redirect(refusal: &str) -> bool {
    ["MOVED", "ASK", "TRYAGAIN"].contains(&refusal.split(' ').next().unwrap_or(""))
}

fn is_about_the_key(refusal: &str) -> bool {
    is_redirect(refusal) || refusal.contains("permissions to access")
}

/// The refusal of an unknown command repeats its arguments, and a key's name can be a secret.
pub fn without_arguments(refusal: &str) -> &str {
    refusal.split(", with args").next().unwrap_or("")
}

/// Tries a command on a key that should not exist. Returns the server's words if it refuses the command itself.
pub fn probe(node: &mut Node, before: &[&[u8]], after: &[&[u8]]) -> Result<Option<String>> {
    let mut pipeline = Pipeline::default();
    pipeline.add(&[before, &[b"approx-evict:probe"], after].concat());
    let refusal = node.exchange(&pipeline)?.0.remove(0).err();
    Ok(refusal
        .filter(|words| !is_about_the_key(words))
        .map(|words| without_arguments(&words).into()))
}

impl Abilities {
    /// What all the primaries allow. It can turn on CLIENT NO-TOUCH.
    pub fn of(primaries: &mut [Node]) -> Result<Self> {
        let mut all = Self { sizes: Sizes::Usage, why_no_usage: None, why_no_idle_times: None };
        for node in primaries.iter_mut() {
            let refused = probe(node, &[b"MEMORY", b"USAGE"], &[b"SAMPLES", SAMPLED_ELEMENTS])?;
            let no_usage =
                refused.map(|words| format!("the server refuses MEMORY USAGE ({words})"));
            all.why_no_usage = all.why_no_usage.or(no_usage);
            all.why_no_idle_times = all.why_no_idle_times.or(why_no_idle_times(node)?);
        }
        if all.why_no_usage.is_some() {
            // Without NO-TOUCH, STRLEN would count as a use.
            let mut gives_lengths = |node: &mut Node| {
                node.ask(&["CLIENT", "NO-TOUCH", "ON"]).is_ok()
                    && matches!(probe(node, &[b"STRLEN"], &[]), Ok(None))
            };
            all.sizes = if primaries.iter_mut().all(&mut gives_lengths) {
                Sizes::Lengths
            } else {
                Sizes::Unknown
            };
        }
        Ok(all)
    }
}

fn why_no_idle_times(node: &mut Node) -> Result<Option<String>> {
    let policy = node.policy().to_string();
    if policy.ends_with("-lfu") {
        return Ok(Some(format!("under {policy}, an LFU policy, the server keeps no idle times")));
    } else if policy.ends_with("-lrm") {
        return Ok(Some(format!("under {policy}, the server's idle times leave out reads")));
    }
    let refused = probe(node, &[b"OBJECT", b"IDLETIME"], &[])?.or(probe(
        node,
        &[b"OBJECT", b"REFCOUNT"],
        &[],
    )?);
    Ok(refused.map(|words| format!("the server refuses OBJECT ({words})")))
}

#[derive(Clone, Copy, Default)]
pub struct Facts {
    pub bytes: Option<u64>,
    pub has_ttl: bool,
    /// Whole seconds from its last use to the start of the run. It is under 1 for a key used since.
    pub age: Option<i64>,
}

/// Keys for which the server gave an error, as for a slot that is moving or under an ACL's key patterns.
#[derive(Clone, Default)]
pub struct Skipped {
    keys: u64,
    /// The first error's code. The rest of it can hold a key's name.
    code: String,
}

impl Skipped {
    pub fn describe(&self, node: &Node) -> Option<String> {
        let Self { keys, code } = self;
        let why =
            if code == "NOPERM" { "this user may not read them" } else { "their slots are moving" };
        (*keys > 0)
            .then(|| format!("{keys} keys of {} were left out: {why} ({code}).", node.address))
    }

    pub fn note(&mut self, refusal: &str) {
        self.keys += 1;
        if self.code.is_empty() {
            self.code = refusal.split(' ').next().unwrap_or("").into();
        }
    }
}

pub struct Reader {
    pub clock: Clock,
    pub skipped: Skipped,
    sizes: Sizes,
    reads_ages: bool,
    reads_ttls: bool,
    keys_per_trip: usize,
    /// The network's part of a round trip.
    least_wait: Duration,
}

impl Reader {
    pub fn new(node: &Node, abilities: &Abilities, reads_ttls: bool) -> Self {
        Self {
            clock: Clock::of(node),
            skipped: Skipped::default(),
            sizes: abilities.sizes,
            reads_ages: abilities.why_no_idle_times.is_none(),
            reads_ttls,
            keys_per_trip: *KEYS_PER_TRIP.start(),
            least_wait: Duration::MAX,
        }
    }

    /// The keys that still exist, each with its facts.
    pub fn read<'a>(
        &mut self,
        node: &mut Node,
        mut names: &'a [Vec<u8>],
    ) -> Result<Vec<(&'a [u8], Facts)>> {
        let mut found = Vec::with_capacity(names.len());
        while !names.is_empty() {
            let (these, rest) = names.split_at(self.keys_per_trip.min(names.len()));
            let mut pipeline = Pipeline::default();
            these.iter().for_each(|name| self.ask_about(name, &mut pipeline));
            let (answers, wait) = node.exchange(&pipeline)?;
            self.pace(wait);
            let elapsed = self.clock.elapsed();
            for (name, answers) in these.iter().zip(answers.chunks(answers.len() / these.len())) {
                found.extend(self.facts(name, answers, elapsed)?.map(|facts| (&name[..], facts)));
            }
            names = rest;
        }
        Ok(found)
    }

    /// `wait` is the time until the first reply, which is as long as another client can be held up.
    fn pace(&mut self, wait: Duration) {
        self.least_wait = self.least_wait.min(wait);
        let keys = self.keys_per_trip;
        let keys = if wait > self.least_wait * 2 + SLOW_TRIP { keys / 2 } else { keys + keys / 8 };
        self.keys_per_trip = keys.clamp(*KEYS_PER_TRIP.start(), *KEYS_PER_TRIP.end());
    }

    fn ask_about(&self, name: &[u8], pipeline: &mut Pipeline) {
        if self.reads_ttls {
            pipeline.add(&[b"PTTL", name]);
        }
        match self.sizes {
            Sizes::Usage => {
                pipeline.add(&[b"MEMORY", b"USAGE", name, b"SAMPLES", SAMPLED_ELEMENTS])
            }
            Sizes::Lengths => pipeline.add(&[b"STRLEN", name]),
            Sizes::Unknown => {}
        }
        if self.reads_ages {
            pipeline.add(&[b"OBJECT", b"REFCOUNT", name]);
            pipeline.add(&[b"OBJECT", b"IDLETIME", name]);
        }
    }

    /// From the answers to `ask_about`. `None` if the key has gone or is skipped.
    fn facts(&mut self, name: &[u8], answers: &[Answer], elapsed: i64) -> Result<Option<Facts>> {
        let mut numbers = Vec::with_capacity(answers.len());
        for answer in answers {
            match answer {
                Ok(redis::Value::Int(number)) => numbers.push(Some(*number)),
                Ok(redis::Value::Nil) => return Ok(None),
                Ok(_) => {
                    bail!("a key's TTL, size or idle time came as something other than a number")
                }
                Err(words) if words.starts_with("WRONGTYPE") => numbers.push(None),
                Err(words) if is_about_the_key(words) => {
                    self.skipped.note(words);
                    return Ok(None);
                }
                Err(words) => bail!("cannot read a key: {}", without_arguments(words)),
            }
        }
        let mut numbers = numbers.into_iter();
        let mut next_if = |was_asked: bool| was_asked.then(|| numbers.next()).flatten().flatten();
        let (ttl, size) = (next_if(self.reads_ttls), next_if(self.sizes != Sizes::Unknown));
        let (references, idle) = (next_if(self.reads_ages), next_if(self.reads_ages));
        let overhead =
            if self.sizes == Sizes::Lengths { name.len() as u64 + STRING_OVERHEAD } else { 0 };
        Ok((ttl != Some(-2)).then_some(Facts {
            bytes: size.map(|size| size.max(0) as u64 + overhead),
            has_ttl: ttl.is_some_and(|ms| ms >= 0),
            age: idle.filter(|_| references != Some(SHARED_REFCOUNT)).map(|idle| idle - elapsed),
        }))
    }
}
