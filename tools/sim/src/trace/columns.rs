//! Which of a table's columns, or of an object's fields, holds what.
//!
//! The rule: where several could be the key, one is taken only if its name is plainly the best, and
//! then the user is told. Otherwise the user must name it.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use approx_evict::syntax::shown;

use super::ReadOptions;
use super::record::{Operation, Record, whole_number};
use super::time::{duration_ms, timestamp_ms, unit_ms};

/// Best first. A name that starts with `*` stands for any that ends in that word.
const KEY_NAMES: &[&[&str]] = &[
    &["key"],
    &["objid", "objectid"],
    &["*key", "keyname", "keyid"],
    &["url", "uri", "path"],
    &["id"],
    &["keys"],
];
const SIZE_NAMES: &[&[&str]] = &[
    &["size"],
    &["objsize", "objectsize"],
    &["valuesize"],
    &["bytes"],
    &["*size", "*bytes", "len", "length"],
    &["sizes"],
];
const OPERATION_NAMES: &[&[&str]] =
    &[&["op", "operation", "opcode"], &["cmd", "command", "method"]];
const REPEATS_NAMES: &[&[&str]] = &[&["opcount"]];
/// Best first. Each may be followed by a unit.
const TIME_NAMES: &[&str] = &["timestamp", "ts", "time", "datetime", "optime", "clocktime", "date"];
const TTL_NAMES: &[&str] = &["ttl", "pttl", "expiresin", "maxage"];

/// A column's place, and the milliseconds in its unit if its name gives one.
type Timed = (usize, Option<f64>);

#[derive(Debug, Clone, Copy)]
pub struct Columns {
    pub key: usize,
    pub size: Option<usize>,
    pub operation: Option<usize>,
    pub repeats: Option<usize>,
    pub time: Option<Timed>,
    pub ttl: Option<Timed>,
}

/// In lower case, split at punctuation and before a capital that follows a small letter.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (before, c) in " ".chars().chain(name.chars()).zip(name.chars()) {
        spaced.extend((before.is_lowercase() && c.is_uppercase()).then_some(' '));
        spaced.extend(c.to_lowercase());
    }
    spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(String::from)
        .collect()
}

fn fits(name: &str, wanted: &str) -> bool {
    let words = words(name);
    match wanted.strip_prefix('*') {
        // A key's own size is not its value's.
        Some(last) => words
            .split_last()
            .is_some_and(|(end, rest)| end == last && !rest.iter().any(|word| word == "key")),
        None => words.concat() == wanted,
    }
}

fn choose(
    names: &[String],
    what: &str,
    asked: Option<&str>,
    usual: &[&[&str]],
    notes: &mut Vec<String>,
) -> Result<Option<usize>> {
    let asked = asked.map(|name| words(name).concat());
    let asked = asked.as_deref().map(|name| [name]);
    let only_asked = asked.as_ref().map(|name| [&name[..]]);
    let ranks = only_asked.as_ref().map_or(usual, |ranks| ranks);
    let rank =
        |name: &String| ranks.iter().position(|rank| rank.iter().any(|wanted| fits(name, wanted)));
    let mut found: Vec<_> =
        names.iter().enumerate().filter_map(|(at, name)| Some((rank(name)?, at))).collect();
    found.sort_unstable();
    let name = |at: usize| shown(names[at].as_bytes());
    match found[..] {
        [(best, first), (next, second), ..] if best == next => {
            let remedy = if matches!(what, "key" | "size") {
                format!("; name one with --{what}-column")
            } else {
                String::new()
            };
            bail!("two columns could be the {what}, {} and {}{remedy}", name(first), name(second))
        }
        [(_, first), (_, second), ..] => notes.push(format!(
            "the {what} is taken from {}, and not from {}",
            name(first),
            name(second)
        )),
        [(rank, only)] if rank > 0 && what == "key" => {
            notes.push(format!("the key is taken from {}", name(only)))
        }
        _ => {}
    }
    Ok(found.first().map(|&(_, at)| at))
}

fn timed(names: &[String], usual: &[&str]) -> Option<Timed> {
    usual.iter().find_map(|wanted| {
        names.iter().enumerate().find_map(|(at, name)| {
            let words = words(name);
            let unit = unit_ms(words.last()?);
            let stem = words[..words.len() - usize::from(unit.is_some())].concat();
            (stem == *wanted || words.concat() == *wanted).then_some((at, unit))
        })
    })
}

impl Columns {
    /// `None` if no name is a key's.
    pub fn named(
        names: &[String],
        options: &ReadOptions,
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let Some(key) = choose(names, "key", options.key_column.as_deref(), KEY_NAMES, notes)?
        else {
            return Ok(None);
        };
        let size = choose(names, "size", options.size_column.as_deref(), SIZE_NAMES, notes)?;
        if let Some(asked) = &options.size_column {
            ensure!(size.is_some(), "the header has no column named {asked:?}");
        }
        let names = if options.all_reads { &[] } else { names };
        let operation = choose(names, "operation", None, OPERATION_NAMES, notes)?;
        let repeats = choose(names, "count", None, REPEATS_NAMES, notes)?;
        let (time, ttl) = (timed(names, TIME_NAMES), timed(names, TTL_NAMES));
        Ok(Some(Self { key, size, operation, repeats, time, ttl }))
    }

    pub fn record<'a>(&self, row: &'a [Cow<'_, [u8]>]) -> Result<Record<'a>> {
        let given =
            |at: usize| row.get(at).filter(|field| !field.is_empty()).map(|field| &field[..]);
        let field = |at, what| given(at).with_context(|| format!("the {what} is missing"));
        let named = |name| {
            Operation::named(name).with_context(|| {
                format!("the operation {} is unknown; --all-reads ignores operations", shown(name))
            })
        };
        let operation = self.operation.map(|at| named(field(at, "operation")?)).transpose()?;
        // Beside an operation, a miss or a deletion may have no size.
        let size = self.size.filter(|&at| operation.is_none() || given(at).is_some());
        let number = |at, what| whole_number(what, field(at, what)?);
        let size = size.map(|at| number(at, "size")).transpose()?;
        let operation = match operation {
            // A log gives a read that found nothing a size of 0.
            Some(Operation::Read) if size == Some(0) => Operation::Miss,
            _ => operation.unwrap_or(Operation::Read),
        };
        let at_ms = self.time.and_then(|(at, unit)| Some(timestamp_ms(given(at)?, unit)));
        let ttl_ms =
            self.ttl.and_then(|(at, unit)| Some(duration_ms(given(at)?, unit.unwrap_or(1e3))));
        Ok(Record {
            key: field(self.key, "key")?,
            repeats: self.repeats.map_or(Ok(1), |at| number(at, "count"))?,
            at_ms: at_ms.flatten(),
            expiry: operation.expiry(ttl_ms.flatten().unwrap_or(0)),
            has_unread_time: at_ms == Some(None) || ttl_ms == Some(None),
            size,
            operation,
        })
    }
}
