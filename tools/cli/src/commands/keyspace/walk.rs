//! The names of a fair sample of a primary's keys, or of all of them. Every command walks the keys here.
//!
//! SCAN goes in the order of a hash, so the start of a pass is a fair sample. A cluster node can go
//! slot by slot, and a hash tag puts a whole family in one slot. There every name is read, and a hash of
//! the name chooses the sample. Either way, two walks of the same keys give the same sample.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::{Context, Result, bail};
use redis::Value;

use super::Progress;
use crate::connection::node::{Node, part};

/// About 0.3 ms of a large server's time.
const NAMES_PER_SCAN: &[u8] = b"250";
/// A database of up to this many keys is read whole. A few queues often have one to themselves.
const LEAST_KEYS: f64 = 10_000.0;

/// Each database that has keys, with their number. `wanted` narrows it to one.
pub fn databases(node: &mut Node, wanted: Option<u32>) -> Result<Vec<(u32, f64)>> {
    let lines = node.info.starting("db").filter_map(|(db, line)| Some((db.parse().ok()?, line)));
    let counted =
        |(db, line)| Ok((db, part(line, "keys").parse().context("INFO lacks a count of keys")?));
    let mut listed: Vec<(u32, f64)> = lines.map(counted).collect::<Result<_>>()?;
    if listed.is_empty() {
        return unlisted_database(node, wanted.unwrap_or(node.db));
    }
    listed.retain(|(db, keys)| *keys > 0.0 && wanted.is_none_or(|own| own == *db));
    listed.sort_by_key(|(db, _)| *db);
    Ok(listed)
}

/// Some services list no database in INFO, as an empty server does.
fn unlisted_database(node: &mut Node, db: u32) -> Result<Vec<(u32, f64)>> {
    node.select(db)?;
    let keys = match node.ask(&["DBSIZE"]).map(|reply| reply.text().parse()) {
        Ok(Ok(keys)) => keys,
        _ => scan(node, &mut b"0".to_vec())?.len() as f64,
    };
    Ok(if keys > 0.0 { vec![(db, keys)] } else { Vec::new() })
}

#[derive(Clone, Copy)]
pub struct Walk<'a> {
    /// `None` is every database.
    pub db: Option<u32>,
    /// Of the keys, from 0 to 1.
    share: f64,
    least_keys: f64,
    pub progress: &'a Progress,
}

/// Some names of the node's selected database.
pub struct Page {
    pub names: Vec<Vec<u8>>,
    /// The number of keys that each stands for.
    pub weight: f64,
    pub ends_database: bool,
}

/// What is left of one database.
struct Part {
    db: u32,
    share: f64,
    names_left: usize,
    cursor: Vec<u8>,
}

pub struct Pages<'a> {
    /// The next one last.
    parts: Vec<Part>,
    progress: &'a Progress,
}

impl<'a> Walk<'a> {
    pub fn whole(db: Option<u32>, progress: &'a Progress) -> Self {
        Self { db, share: 1.0, least_keys: LEAST_KEYS, progress }
    }

    /// About `wanted` of `all` keys, and more of the small databases.
    pub fn sample(self, wanted: f64, all: f64) -> Self {
        let share = if wanted >= all { 1.0 } else { wanted / all };
        Self { share, least_keys: LEAST_KEYS.min(wanted), ..self }
    }

    pub fn is_whole(&self) -> bool {
        self.share == 1.0
    }

    /// Of the databases that it goes through.
    pub fn keys(&self, node: &mut Node) -> Result<f64> {
        Ok(databases(node, self.db)?.iter().fold(0.0, |sum, (_, keys)| sum + keys))
    }

    pub fn pages(&self, node: &mut Node) -> Result<Pages<'a>> {
        let is_by_slot = node.mode() == "cluster";
        let mut parts = Vec::new();
        for (db, keys) in databases(node, self.db)?.into_iter().rev() {
            let share = self.share.max(self.least_keys / keys).min(1.0);
            let reads_all = is_by_slot || share == 1.0;
            let names_left = if reads_all { usize::MAX } else { (keys * share).ceil() as usize };
            self.progress.lengthen(keys.min(names_left as f64));
            parts.push(Part { db, share, names_left, cursor: b"0".into() });
        }
        Ok(Pages { parts, progress: self.progress })
    }
}

impl Pages<'_> {
    /// Selects its database. A name can come twice if a table shrinks.
    pub fn next(&mut self, node: &mut Node) -> Result<Option<Page>> {
        let Some(part) = self.parts.last_mut().filter(|_| !self.progress.is_stopped()) else {
            return Ok(None);
        };
        node.select(part.db)?;
        let mut names = scan(node, &mut part.cursor)?;
        self.progress.advance(names.len());
        names.truncate(part.names_left);
        part.names_left -= names.len();
        if node.mode() == "cluster" && part.share < 1.0 {
            let hasher = BuildHasherDefault::<DefaultHasher>::default();
            names.retain(|name| hasher.hash_one(name) as f64 <= part.share * u64::MAX as f64);
        }
        let ends_database = part.cursor == b"0" || part.names_left == 0;
        let page = Page { names, weight: 1.0 / part.share, ends_database };
        if ends_database {
            self.parts.pop();
        }
        Ok(Some(page))
    }
}

fn scan(node: &mut Node, cursor: &mut Vec<u8>) -> Result<Vec<Vec<u8>>> {
    const MISSHAPEN: &str = "the reply to SCAN is not a cursor and a list of names";
    let reply =
        node.ask(&[b"SCAN", &cursor[..], b"COUNT", NAMES_PER_SCAN]).context("SCAN failed")?;
    let parts: Option<[Value; 2]> = reply.into_items().try_into().ok();
    let Some([Value::BulkString(next), Value::Array(names)]) = parts else { bail!(MISSHAPEN) };
    *cursor = next;
    let name = |value| match value {
        Value::BulkString(name) => Ok(name),
        _ => bail!(MISSHAPEN),
    };
    names.into_iter().map(name).collect()
}
