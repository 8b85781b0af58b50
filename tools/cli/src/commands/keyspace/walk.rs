//! The names of a fair sample of a primary's keys, or of all of them.
//!
//! SCAN goes in the order of a hash, so the start of a pass is a fair sample. A cluster node can go
//! slot by slot, and a hash tag puts a whole family in one slot. There every name is read, and a hash of
//! the name chooses the sample.

use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, bail};
use redis::Value;

use super::Progress;
use crate::connection::node::{Node, part};

/// About 0.3 ms of a large server's time.
const NAMES_PER_SCAN: &[u8] = b"250";
/// A database of up to this many keys is read whole. A few queues often have one to themselves.
const LEAST_KEYS: f64 = 10_000.0;

/// Each database that has keys, with their number.
pub fn databases(node: &Node) -> Result<Vec<(u32, f64)>> {
    let lines = node.info.starting("db").filter_map(|(db, line)| Some((db.parse().ok()?, line)));
    lines
        .map(|(db, line)| {
            Ok((db, part(line, "keys").parse().context("INFO lacks a count of keys")?))
        })
        .collect()
}

#[derive(Clone, Copy)]
pub struct Walk<'a> {
    /// `None` is every database.
    pub db: Option<u32>,
    /// Of the keys, from 0 to 1.
    pub share: f64,
    pub progress: &'a Progress,
}

impl Walk<'_> {
    /// Each database, with its keys and the share of them to take.
    fn parts(&self, node: &Node) -> Result<Vec<(u32, f64, f64)>> {
        let wanted =
            databases(node)?.into_iter().filter(|(db, _)| self.db.is_none_or(|own| own == *db));
        Ok(wanted
            .map(|(db, keys)| (db, keys, self.share.max(LEAST_KEYS / keys).min(1.0)))
            .collect())
    }

    /// Of the databases that it goes through.
    pub fn keys(&self, primaries: &[Node]) -> Result<f64> {
        primaries
            .iter()
            .map(|node| Ok(self.parts(node)?.iter().map(|part| part.1).sum::<f64>()))
            .sum()
    }

    pub fn begin(&self, stage: &'static str, primaries: &[Node]) -> Result<()> {
        let share = if primaries[0].mode() == "cluster" { 1.0 } else { self.share };
        self.progress.begin(stage, self.keys(primaries)? * share);
        Ok(())
    }

    /// Gives `visit` some names of the node's selected database at a time, and the number of keys that
    /// each stands for. It goes on while `visit` returns true. A name can come twice if a table shrinks.
    pub fn run(
        &self,
        node: &mut Node,
        mut visit: impl FnMut(&mut Node, Vec<Vec<u8>>, f64) -> Result<bool>,
    ) -> Result<()> {
        let (is_by_slot, hasher) = (node.mode() == "cluster", RandomState::new());
        for (db, keys, share) in self.parts(node)? {
            node.select(db)?;
            let mut left =
                if is_by_slot || share == 1.0 { usize::MAX } else { (keys * share) as usize };
            let mut cursor = b"0".to_vec();
            while left > 0 {
                if self.progress.is_stopped() {
                    return Ok(());
                }
                let mut names = scan(node, &mut cursor)?;
                self.progress.advance(names.len());
                names.truncate(left);
                left = if cursor == b"0" { 0 } else { left - names.len() };
                if is_by_slot {
                    names.retain(|name| hasher.hash_one(name) as f64 <= share * u64::MAX as f64);
                }
                if !visit(node, names, 1.0 / share)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

fn scan(node: &mut Node, cursor: &mut Vec<u8>) -> Result<Vec<Vec<u8>>> {
    const MISSHAPEN: &str = "the reply to SCAN is not a cursor and a list of names";
    let reply =
        node.ask(&[b"SCAN", &cursor[..], b"COUNT", NAMES_PER_SCAN]).context("SCAN failed")?;
    let parts: Option<[Value; 2]> =
        reply.into_value().into_sequence().ok().and_then(|parts| parts.try_into().ok());
    let Some([Value::BulkString(next), Value::Array(names)]) = parts else { bail!(MISSHAPEN) };
    *cursor = next;
    let name = |value| match value {
        Value::BulkString(name) => Ok(name),
        _ => bail!(MISSHAPEN),
    };
    names.into_iter().map(name).collect()
}
