//! How old a shard's keys are, and whether that can be believed.
//!
//! The rule: a key's age is the least on any node that holds it. Whatever could make an age too high is
//! a `Doubt`, which either stops the run or is told to the operator.

mod doubt;
mod replica;
mod snapshots;

pub use doubt::Doubt;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::commands::keyspace::{Clock, Facts, Order, Progress};
use crate::connection::leads::{ReplicationIds, has_stepped_down};
use crate::connection::node::{Info, Node};
use replica::{Replica, has_served_reads, oldest_link_seconds};
use snapshots::{Child, Forks, is_forked};

const SNAPSHOT_POLL: Duration = Duration::from_millis(100);
/// After a snapshot, keys that are in use get this long to be used again.
const SNAPSHOT_GRACE: Duration = Duration::from_secs(1);
const RECENT_SNAPSHOT_SECONDS: f64 = 60.0;
const WATCHED_SECTIONS: [&str; 4] = ["server", "memory", "persistence", "stats"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnSnapshot {
    Stop,
    Wait,
    GoOn,
}

pub struct Ages<'a> {
    /// Each with its node's address.
    pub doubts: Vec<(String, Doubt)>,
    forks: Forks,
    replicas: Vec<Replica<'a>>,
}

fn snapshot_doubt(info: &Info, clock: &Clock) -> Option<Doubt> {
    if is_forked(info) {
        return Some(Doubt::Snapshot);
    }
    let took_seconds = info.number("rdb_last_bgsave_time_sec");
    let is_recent =
        clock.now_seconds() - info.number("rdb_last_save_time") < RECENT_SNAPSHOT_SECONDS;
    // The server counts a second for a snapshot of any length that runs into the next one.
    (is_recent && took_seconds > 1.0).then_some(Doubt::EndedSnapshot { took_seconds })
}

fn promotion(primary: &mut Node, replicas: &[Replica<'_>]) -> Option<Doubt> {
    let previous = ReplicationIds::of(primary).previous?;
    // A primary that restarts from a snapshot gets a new id too.
    if primary.info.given("total_net_repl_input_bytes") == Some(0.0) {
        return None;
    }
    let was_its_primary = |replica: &Replica<'_>| {
        has_stepped_down(replica.node)
            && ReplicationIds::of(replica.node).previous.as_ref() == Some(&previous)
    };
    if replicas.iter().any(was_its_primary) {
        return None;
    }
    // A promotion drops the links of any replicas.
    Some(Doubt::Promotion { known_seconds: oldest_link_seconds(primary, "replica").unwrap_or(0) })
}

impl<'a> Ages<'a> {
    pub fn of(
        primary: &mut Node,
        clock: &Clock,
        nodes: Vec<&'a mut Node>,
        order: Order,
    ) -> Result<Self> {
        let mut doubts = Vec::new();
        let mut replicas = Vec::new();
        for node in nodes {
            let address = node.address.clone();
            if has_served_reads(&node.info) && is_forked(&node.info) {
                doubts.push((address.clone(), Doubt::Snapshot));
            }
            let (replica, doubt) = Replica::open(node, order).with_context(|| address.clone())?;
            replicas.extend(replica);
            doubts.extend(doubt.map(|doubt| (address, doubt)));
        }
        let own = [
            snapshot_doubt(&primary.info, clock),
            promotion(primary, &replicas),
            (clock.lead() > 0).then_some(Doubt::ClockAhead { seconds: clock.lead() }),
        ];
        doubts.extend(own.into_iter().flatten().map(|doubt| (primary.address.clone(), doubt)));
        Ok(Self { doubts, forks: Forks::of(&primary.info), replicas })
    }

    pub fn postpone_start(&mut self, seconds: i64) {
        self.replicas.iter_mut().for_each(|replica| replica.postpone_start(seconds));
    }

    /// For keys of one database, with what their primary says of them.
    pub fn add_replicas_reads(&mut self, db: u32, found: &mut [(&[u8], Facts)]) -> Result<()> {
        if found.is_empty() {
            return Ok(());
        }
        for replica in &mut self.replicas {
            let added = replica.add_its_reads(db, found);
            added.with_context(|| format!("its replica {}", replica.node.address))?;
        }
        Ok(())
    }

    /// Fails if ages that have just been read cannot be believed. Returns the primary's INFO, or `None`
    /// if it has waited, and they must be read again.
    pub fn confirm(
        &mut self,
        primary: &mut Node,
        clock: &Clock,
        on_snapshot: OnSnapshot,
        progress: &Progress,
    ) -> Result<Option<Info>> {
        let asked = Instant::now();
        let info = primary.read_info(&WATCHED_SECTIONS)?;
        if clock.has_stepped(&info, asked) {
            bail!(refusal(&primary.address, &Doubt::ClockStepped));
        }
        let mut children = vec![(&primary.address, self.forks.look(&info))];
        for Replica { node, forks, .. } in &mut self.replicas {
            let own = node.read_info(&["persistence", "stats"]);
            let own = own.with_context(|| format!("its replica {}", node.address))?;
            let child = forks.look(&own);
            if has_served_reads(&own) {
                children.push((&node.address, child));
            }
        }
        let Some((address, child)) = children.into_iter().find(|own| own.1 != Child::None) else {
            return Ok(Some(info));
        };
        if on_snapshot == OnSnapshot::Stop {
            bail!(refusal(address, &Doubt::Snapshot));
        }
        let doubt = (address.clone(), Doubt::Snapshot);
        if !self.doubts.contains(&doubt) {
            self.doubts.push(doubt);
        }
        if on_snapshot == OnSnapshot::GoOn {
            return Ok(Some(info));
        }
        progress.describe("waiting for a snapshot to end".into());
        std::thread::sleep(if child == Child::Running { SNAPSHOT_POLL } else { SNAPSHOT_GRACE });
        Ok(None)
    }
}

pub fn refusal(address: &str, doubt: &Doubt) -> String {
    format!("{}. {}", doubt.why(address), doubt.remedy())
}

pub fn warning(address: &str, doubt: &Doubt) -> String {
    format!("{}. {}.", doubt.why(address), doubt.consequence())
}
