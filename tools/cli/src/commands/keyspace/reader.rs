//! Keys' types, sizes, TTLs and staleness, as far as the server or the module will give them.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use redis::Value;

use super::abilities::{Abilities, Order, Sizes, Source, Types};
use super::clock::Clock;
use super::facts::{
    COUNTER_RANGE, Facts, Skipped, UNKNOWN_TYPE, Undated, is_about_the_key, type_encoded_as,
    type_named, without_arguments,
};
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
/// Under a rate limit, a round trip has at most this share of a second's commands.
const TRIPS_PER_SECOND: f64 = 10.0;
const MISSHAPEN: &str = "a key's type, size, TTL or idle time came in an unknown form";

/// One of the server's own commands about a key.
#[derive(Clone, Copy)]
enum Question {
    Ttl,
    Type,
    Encoding,
    Usage,
    Length,
    References,
    Use(Order),
}

impl Question {
    fn ask(self, name: &[u8], pipeline: &mut Pipeline) {
        match self {
            Self::Ttl => pipeline.add(&[b"PTTL", name]),
            Self::Type => pipeline.add(&[b"TYPE", name]),
            Self::Encoding => pipeline.add(&[b"OBJECT", b"ENCODING", name]),
            Self::Usage => pipeline.add(&[b"MEMORY", b"USAGE", name, b"SAMPLES", SAMPLED_ELEMENTS]),
            Self::Length => pipeline.add(&[b"STRLEN", name]),
            Self::References => pipeline.add(&[b"OBJECT", b"REFCOUNT", name]),
            Self::Use(order) => pipeline.add(&[b"OBJECT", order.subcommand(), name]),
        }
    }
}

pub struct Reader {
    pub clock: Clock,
    pub skipped: Skipped,
    source: Source,
    order: Option<Order>,
    questions: Vec<Question>,
    keys_per_trip: usize,
    /// The network's part of a round trip.
    least_wait: Duration,
}

type Found<'a> = Vec<(&'a [u8], Facts)>;

fn unknown() -> Facts {
    Facts {
        kind: UNKNOWN_TYPE.into(),
        bytes: None,
        has_ttl: false,
        staleness: Err(Undated::NotAsked),
        is_protected: false,
    }
}

impl Reader {
    /// Without an `order`, no key gets a staleness.
    pub fn new(node: &mut Node, abilities: &Abilities, order: Option<Order>) -> Self {
        let mut questions = vec![Question::Ttl];
        match abilities.types {
            Types::Exact => questions.push(Question::Type),
            Types::Encodings => questions.push(Question::Encoding),
            Types::Unknown => {}
        }
        match abilities.sizes {
            Sizes::Usage => questions.push(Question::Usage),
            Sizes::Lengths => questions.push(Question::Length),
            Sizes::Unknown => {}
        }
        if let Some(order) = order {
            questions.extend([Question::Use(order), Question::References]);
        }
        Self {
            clock: Clock::of(node),
            skipped: Skipped::default(),
            source: abilities.source,
            order,
            questions,
            keys_per_trip: *KEYS_PER_TRIP.start(),
            least_wait: Duration::MAX,
        }
    }

    /// How many commands `read` sends for each key.
    pub fn commands_per_key(&self) -> f64 {
        match self.source {
            Source::Module => 1.0 / *KEYS_PER_TRIP.start() as f64,
            Source::Server => self.questions.len() as f64,
        }
    }

    /// The keys that still exist, each with its facts.
    pub fn read<'a>(&mut self, node: &mut Node, names: &'a [Vec<u8>]) -> Result<Found<'a>> {
        match self.source {
            Source::Module => self.ask_module(node, names),
            Source::Server => self.ask_server(node, names, &self.questions.clone()),
        }
    }

    /// As `read`, but quicker, and only the staleness need be there. That of a shared number is too high.
    pub fn read_staleness<'a>(
        &mut self,
        node: &mut Node,
        names: &'a [Vec<u8>],
    ) -> Result<Found<'a>> {
        match (self.source, self.order) {
            (Source::Server, Some(order)) => self.ask_server(node, names, &[Question::Use(order)]),
            _ => self.read(node, names),
        }
    }

    fn staleness(&mut self, order: Order, figure: i64) -> Result<i64, Undated> {
        match order {
            Order::IdleTime => self.clock.age(figure),
            Order::Frequency => Ok(COUNTER_RANGE - figure),
        }
    }

    /// The idle seconds or the counter that a key of this staleness shows now.
    pub fn figure_of(&self, order: Order, staleness: i64) -> i64 {
        match order {
            Order::IdleTime => staleness.saturating_add(self.clock.elapsed()),
            Order::Frequency => COUNTER_RANGE.saturating_sub(staleness),
        }
    }

    fn ask_module<'a>(&mut self, node: &mut Node, mut names: &'a [Vec<u8>]) -> Result<Found<'a>> {
        let mut found = Vec::with_capacity(names.len());
        while !names.is_empty() {
            let these = &names[..names.len().min(*KEYS_PER_TRIP.end())];
            let count = these.len().to_string();
            let mut words = vec![&b"APPROX.SIZE"[..], b"NAMES", count.as_bytes()];
            words.extend(these.iter().map(Vec::as_slice));
            let answers = node.ask(&words)?.into_items();
            ensure!((1..=these.len()).contains(&answers.len()), MISSHAPEN);
            names = &names[answers.len()..];
            for (name, answer) in these.iter().zip(answers) {
                match answer {
                    Value::Nil => {}
                    Value::SimpleString(code) => self.skipped.note(&code),
                    Value::Array(parts) => {
                        found.push((&name[..], self.module_facts(&parts).context(MISSHAPEN)?))
                    }
                    _ => bail!(MISSHAPEN),
                }
            }
        }
        Ok(found)
    }

    fn module_facts(&mut self, parts: &[Value]) -> Option<Facts> {
        let [kind, Value::Int(bytes), Value::Int(ttl_ms), idle_ms, counter, protected, ..] = parts
        else {
            return None;
        };
        let staleness = match (self.order, idle_ms, counter) {
            (None, ..) => Err(Undated::NotAsked),
            (Some(Order::IdleTime), Value::Int(ms), _) => {
                self.staleness(Order::IdleTime, ms / 1000)
            }
            (Some(Order::Frequency), _, Value::Int(counter)) => {
                self.staleness(Order::Frequency, *counter)
            }
            _ => Err(Undated::SharedClock),
        };
        Some(Facts {
            kind: text_of(kind).map_or(UNKNOWN_TYPE.into(), type_named),
            bytes: Some(*bytes as u64),
            has_ttl: *ttl_ms > 0,
            staleness,
            is_protected: *protected != Value::Int(0),
        })
    }

    fn ask_server<'a>(
        &mut self,
        node: &mut Node,
        mut names: &'a [Vec<u8>],
        questions: &[Question],
    ) -> Result<Found<'a>> {
        let per_second = node.commands_per_second.unwrap_or(f64::MAX) / questions.len() as f64;
        let most_keys = ((per_second / TRIPS_PER_SECOND) as usize).max(1);
        let mut found = Vec::with_capacity(names.len());
        while !names.is_empty() {
            let (these, rest) = names.split_at(self.keys_per_trip.min(most_keys).min(names.len()));
            let mut pipeline = Pipeline::default();
            for name in these {
                questions.iter().for_each(|question| question.ask(name, &mut pipeline));
            }
            let (answers, wait) = node.exchange(&pipeline)?;
            self.pace(wait);
            for (name, answers) in these.iter().zip(answers.chunks(questions.len())) {
                if let Some(facts) = self.server_facts(name, questions, answers)? {
                    found.push((&name[..], facts));
                }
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

    /// `None` if the key has gone or is skipped.
    fn server_facts(
        &mut self,
        name: &[u8],
        questions: &[Question],
        answers: &[Answer],
    ) -> Result<Option<Facts>> {
        let mut facts = unknown();
        for (question, answer) in questions.iter().zip(answers) {
            let value = match answer {
                Ok(Value::Nil) => return Ok(None),
                Ok(value) => value,
                Err(words) if words.starts_with("WRONGTYPE") => continue,
                Err(words) if is_about_the_key(words) => {
                    self.skipped.note(words);
                    return Ok(None);
                }
                Err(words) => bail!("cannot read a key: {}", without_arguments(words)),
            };
            match (*question, value) {
                (Question::Ttl, Value::Int(-2)) => return Ok(None),
                (Question::Ttl, Value::Int(ms)) => facts.has_ttl = *ms >= 0,
                (Question::Type, _) => match text_of(value).context(MISSHAPEN)? {
                    b"none" => return Ok(None),
                    kind => facts.kind = type_named(kind),
                },
                (Question::Encoding, _) => {
                    facts.kind = type_encoded_as(text_of(value).context(MISSHAPEN)?).into()
                }
                (Question::Usage, Value::Int(bytes)) => facts.bytes = Some(bytes.unsigned_abs()),
                (Question::Length, Value::Int(len)) => {
                    facts.bytes = Some(len.unsigned_abs() + name.len() as u64 + STRING_OVERHEAD)
                }
                (Question::Use(order), Value::Int(figure)) => {
                    facts.staleness = self.staleness(order, *figure)
                }
                (Question::References, Value::Int(SHARED_REFCOUNT)) => {
                    facts.staleness = Err(Undated::SharedClock)
                }
                (Question::References, Value::Int(_)) => {}
                _ => bail!(MISSHAPEN),
            }
        }
        Ok(Some(facts))
    }
}

fn text_of(value: &Value) -> Option<&[u8]> {
    match value {
        Value::SimpleString(text) => Some(text.as_bytes()),
        Value::BulkString(bytes) => Some(bytes),
        _ => None,
    }
}
