//! `restore`: the keys of a backup, each to the primary that serves it now.
//!
//! The rule: it overwrites nothing, so running it again is safe. It stops once the server is full.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use approx_evict::advisor::families::{Census, Families};
use approx_evict::scope::Key;
use redis::Value;
use serde_json::json;

use super::format::{BackupReader, SavedKey};
use crate::commands::keyspace::{Clock, Progress, is_redirect, without_arguments};
use crate::connection::access::Access;
use crate::connection::deployment::Deployment;
use crate::connection::node::{Info, Node, Pipeline, part};
use crate::connection::slots::Slots;
use crate::output::Output;
use crate::output::table::{section, table};
use crate::output::text::{bytes, count, keys, readable};

/// RESTORE of a large key takes a second.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// Of one round trip, which holds the server for about a millisecond.
const KEYS_PER_TRIP: usize = 128;
const BYTES_PER_TRIP: usize = 256 << 10;

#[derive(Default)]
struct Tally {
    /// By database, the keys that were restored or would be.
    restored: BTreeMap<u32, Census>,
    restored_keys: f64,
    existing_keys: f64,
    expired_keys: f64,
    failed_keys: f64,
    first_failure: String,
}

/// A primary, and the keys of one database that wait to be sent to it.
struct Destination<'a> {
    node: &'a mut Node,
    clock: Clock,
    waiting: Vec<SavedKey>,
    restored_bytes: f64,
}

/// The keys that have gone to keep the whole server within its limit.
fn evicted_for_room(info: &Info) -> f64 {
    let by_module = part(info.text("approx_overall"), "evicted_keys").parse().unwrap_or(0.0);
    info.number("evicted_keys") + by_module
}

/// A refusal in words that say what to do. Some servers name the key, which can be a secret.
fn explained(words: &str) -> &str {
    if is_redirect(words) {
        return "its slot is moving to another node. Run this again once it has";
    }
    if words.contains("payload version") {
        return "it is from a newer server or one of another kind, or else damaged (DUMP payload version or checksum)";
    }
    without_arguments(words).split(" to access ").next().unwrap_or_default()
}

impl<'a> Destination<'a> {
    fn new(node: &'a mut Node) -> Self {
        Self { clock: Clock::of(node), node, waiting: Vec::new(), restored_bytes: 0.0 }
    }

    fn take(&mut self, key: SavedKey, applies: bool, tally: &mut Tally) -> Result<()> {
        if key.expires_at_ms.is_some_and(|ms| ms as f64 <= self.clock.now_seconds() * 1000.0) {
            tally.expired_keys += 1.0;
            return Ok(());
        }
        let waiting_bytes: usize = self.waiting.iter().map(|own| own.payload.len()).sum();
        let is_full = self.waiting.len() == KEYS_PER_TRIP || waiting_bytes >= BYTES_PER_TRIP;
        if is_full || self.waiting.first().is_some_and(|own| own.db != key.db) {
            self.flush(applies, tally)?;
        }
        self.waiting.push(key);
        Ok(())
    }

    fn flush(&mut self, applies: bool, tally: &mut Tally) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        self.send(&waiting, applies, tally).with_context(|| self.node.address.clone())
    }

    fn send(&mut self, keys: &[SavedKey], applies: bool, tally: &mut Tally) -> Result<()> {
        let Some(first) = keys.first() else { return Ok(()) };
        self.node.select(first.db)?;
        let mut pipeline = Pipeline::default();
        for key in keys {
            if applies {
                key.add_command(&[b"RESTORE"], &mut pipeline);
            } else {
                pipeline.add(&[b"PTTL", &key.name]);
            }
        }
        let mut is_full = false;
        for (key, answer) in keys.iter().zip(self.node.exchange_within(REPLY_TIMEOUT, &pipeline)?.0)
        {
            match answer {
                Ok(Value::Int(-1..)) => tally.existing_keys += 1.0,
                Ok(_) => {
                    tally.note_restored(key);
                    self.restored_bytes += key.payload.len() as f64;
                }
                Err(words) if words.starts_with("BUSYKEY") => tally.existing_keys += 1.0,
                Err(words) if words.starts_with("OOM") => is_full = true,
                Err(words) => tally.note_failed(&words),
            }
        }
        ensure!(
            !is_full,
            "it is full (OOM). Raise maxmemory or free some memory, and run this again"
        );
        if applies { self.require_no_evictions() } else { Ok(()) }
    }

    /// On a full server, each key that comes back pushes another out.
    fn require_no_evictions(&mut self) -> Result<()> {
        if self.node.maxmemory() == 0.0 && self.node.level() == 0.0 {
            return Ok(());
        }
        let now = self.node.read_info(&["stats", "approx"])?;
        let evicted = evicted_for_room(&now) - evicted_for_room(&self.node.info);
        ensure!(
            evicted <= 0.0,
            "it is full, and has evicted {} since this began. Raise maxmemory or free some memory, and run this again",
            keys(evicted)
        );
        Ok(())
    }

    fn warn_if_full(&self, output: &mut Output) -> Result<()> {
        let node = &self.node;
        let limit = if node.level() > 0.0 { node.level() } else { node.maxmemory() };
        let room = (limit - node.info.counted_memory()).max(0.0);
        if limit == 0.0 || self.restored_bytes <= room {
            return Ok(());
        }
        output.warn(&format!(
            "{} has room for {}, and these keys take at least {}. The real run stops once the server is full.",
            node.address,
            bytes(room),
            bytes(self.restored_bytes)
        ))
    }
}

impl Tally {
    fn note_restored(&mut self, saved: &SavedKey) {
        let census =
            self.restored.entry(saved.db).or_insert_with(|| Census::new(&Families::new(0)));
        let key = Key { space: saved.db, name: &saved.name };
        census.note_key(key, saved.payload.len() as u64, saved.expires_at_ms.is_some(), true);
        self.restored_keys += 1.0;
    }

    fn note_failed(&mut self, words: &str) {
        self.failed_keys += 1.0;
        if self.first_failure.is_empty() {
            self.first_failure = explained(words).into();
        }
    }

    fn show(&self, applies: bool, output: &mut Output) -> Result<()> {
        let mut fields = Vec::new();
        let mut rows = Vec::new();
        for (db, census) in &self.restored {
            for family in census.list_all_lasting() {
                let (pattern, figures) = (readable(&family.pattern), family.figures);
                fields.push(json!({"pattern": pattern, "db": db, "keys": figures.keys as u64,
                    "volatile_keys": figures.volatile_keys as u64}));
                let lasting_keys = figures.keys - figures.volatile_keys;
                rows.push(vec![pattern, db.to_string(), count(figures.keys), count(lasting_keys)]);
            }
        }
        output.set("families", fields);
        output.set("restored_keys", self.restored_keys as u64);
        output.set("existing_keys", self.existing_keys as u64);
        output.set("expired_keys", self.expired_keys as u64);
        output.set("failed_keys", self.failed_keys as u64);
        let verb = if applies { "Restored" } else { "Would restore" };
        let header = &["pattern", "database", "keys", "with no TTL"];
        let lines = table(verb, header, rows.into_iter(), "None.").lines(usize::MAX);
        output.say(&section(&format!("{verb} {}", keys(self.restored_keys)), &lines))?;
        for (left, why) in [(self.existing_keys, "exist"), (self.expired_keys, "have expired")] {
            if left > 0.0 {
                output.say(&format!("Left alone: those that {why}, {}.", keys(left)))?;
            }
        }
        Ok(())
    }
}

/// Whatever comes before a damaged record is still sent.
fn send_all(
    backup: &mut BackupReader<impl BufRead>,
    destinations: &mut [Destination<'_>],
    slots: &Slots,
    applies: bool,
    tally: &mut Tally,
) -> Result<()> {
    let progress = Progress::hidden();
    progress.stop_on_signals()?;
    let ending = loop {
        let key = match backup.next() {
            Ok(Some(key)) if !progress.is_stopped() => key,
            ending => break ending,
        };
        match slots.primary_of(&key.name) {
            Some(at) => destinations[at].take(key, applies, tally)?,
            None => tally.note_failed("no primary serves its slot"),
        }
    };
    destinations.iter_mut().try_for_each(|own| own.flush(applies, tally))?;
    ensure!(ending.context("cannot read the rest of the backup")?.is_none(), "interrupted");
    Ok(())
}

pub fn run(access: &Access, path: &Path, applies: bool, output: &mut Output) -> Result<()> {
    ensure!(access.target.db.is_none(), "restore takes no -n: each key goes to its own database");
    let opened =
        File::open(path).map_err(Into::into).map(BufReader::new).and_then(BackupReader::open);
    let mut backup = opened.with_context(|| format!("cannot read {}", path.display()))?;
    let mut deployment = Deployment::find(access)?;
    let primaries = deployment.primaries()?;
    let slots = Slots::of(primaries)?;
    let mut destinations: Vec<_> = primaries.iter_mut().map(Destination::new).collect();
    output.set("applied", applies);
    let mut tally = Tally::default();
    let outcome = send_all(&mut backup, &mut destinations, &slots, applies, &mut tally);
    tally.show(applies, output)?;
    destinations.iter().filter(|_| !applies).try_for_each(|own| own.warn_if_full(output))?;
    outcome?;
    if !backup.is_whole {
        output.warn("the backup has no end mark. Its run was killed or is still going, or the file was cut short, so it may lack the last keys that went.")?;
    }
    if tally.failed_keys > 0.0 {
        bail!("the server did not take {}: {}", keys(tally.failed_keys), tally.first_failure);
    }
    if applies { Ok(()) } else { output.say("Nothing was changed; --apply does that.") }
}
