//! One primary during a run, and the keys of it that may go.

use anyhow::Result;
use approx_evict::scope::Key;

use super::ages::Ages;
use super::amounts::Amounts;
use super::decision::Decision;
use super::profile::Cutoff;
use super::selection::{Kept, Standing};
use super::survey::Survey;
use super::victims::Row;
use crate::commands::frameworks::{BoundQueues, bound_queues};
use crate::commands::keyspace::{Facts, Reader};
use crate::connection::deployment::Shard;
use crate::connection::node::Node;

pub struct Primary<'a> {
    pub node: &'a mut Node,
    pub reader: Reader,
    pub ages: Ages<'a>,
    pub survey: Survey,
    pub cutoff: Cutoff,
    /// Under the goal MEMORY, the bytes to come down to.
    pub memory_target: Option<f64>,
    /// What has gone from it, or in a preview what would.
    pub freed: Amounts,
    /// Of one database, from the first list there that a MATCH selects.
    bound_queues: Option<(u32, BoundQueues)>,
}

/// What a pass may take.
#[derive(Clone, Copy)]
pub struct Reach<'a> {
    pub decision: &'a Decision,
    /// After the first sweep, only the kinds of key that it took. A preview shows no others.
    pub shown: Option<&'a [Row]>,
}

impl<'a> Primary<'a> {
    pub fn new(shard: Shard<'a>, decision: &Decision) -> Result<Self> {
        let Shard { primary: node, replicas } = shard;
        let reader = Reader::new(node, &decision.abilities, Some(decision.order));
        Ok(Self {
            ages: Ages::of(node, &reader.clock, replicas, decision.order)?,
            node,
            reader,
            survey: Survey::new(0),
            cutoff: Cutoff::NONE,
            memory_target: None,
            freed: Amounts::default(),
            bound_queues: None,
        })
    }

    /// Of keys whose names let them go, those that still may by their facts. Their staleness is the
    /// least on any node.
    pub fn candidates<'n>(
        &mut self,
        names: &'n [Vec<u8>],
        reach: Reach<'_>,
        mut note_kept: impl FnMut(Kept),
    ) -> Result<Vec<(&'n [u8], Facts)>> {
        let mut candidates = Vec::with_capacity(names.len());
        for (name, facts) in self.reader.read(self.node, names)? {
            match self.standing(name, &facts, reach)? {
                Standing::Evictable => candidates.push((name, facts)),
                Standing::Kept(kept) => note_kept(kept),
                Standing::OutOfScope => {}
            }
        }
        self.ages.add_replicas_reads(self.node.db, &mut candidates)?;
        Ok(candidates)
    }

    fn standing(&mut self, name: &[u8], facts: &Facts, reach: Reach<'_>) -> Result<Standing> {
        let key = Key { space: self.node.db, name };
        if reach.shown.is_some_and(|rows| !rows.iter().any(|row| row.covers(key, facts))) {
            return Ok(Standing::OutOfScope);
        }
        let selection = &reach.decision.selection;
        let standing = selection.by_facts(name, facts);
        if !matches!(standing, Standing::Evictable) || !selection.guards(facts) {
            return Ok(standing);
        }
        let queues = match &mut self.bound_queues {
            Some((db, queues)) if *db == key.space => queues,
            unread => &mut unread.insert((key.space, bound_queues(self.node)?)).1,
        };
        Ok(queues.queue_of(name).map_or(standing, |queue| selection.by_binding(name, queue)))
    }

    /// Under the goal MEMORY, the bytes over the target when `node.info` was read.
    pub fn excess(&self) -> f64 {
        self.memory_target.map_or(0.0, |target| (self.node.info.counted_memory() - target).max(0.0))
    }
}
