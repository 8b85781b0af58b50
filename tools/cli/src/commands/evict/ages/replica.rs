//! The reads that a replica has served. They are not replicated, so its primary knows of none.
//!
//! A replica that has loaded its data can show every key as used at that moment, so only its later uses count.

use anyhow::Result;

use super::doubt::Doubt;
use super::snapshots::Forks;
use crate::commands::keyspace::{Abilities, Facts, Order, Reader, Source, Undated};
use crate::connection::leads::has_stepped_down;
use crate::connection::node::{Info, Node};

/// Until the load is this old, a read in the same second is too likely to be a key's only one.
const SETTLED_LOAD_SECONDS: i64 = 2;

pub struct Replica<'a> {
    pub node: &'a mut Node,
    pub forks: Forks,
    reader: Reader,
    /// A key of this age or more has not been used here since the load.
    load_age: Option<i64>,
}

pub fn has_served_reads(info: &Info) -> bool {
    info.given("keyspace_hits") != Some(0.0)
}

/// The seconds since the oldest client of this type connected.
pub fn oldest_link_seconds(node: &mut Node, client_type: &str) -> Option<i64> {
    let list = node.ask(&["CLIENT", "LIST", "TYPE", client_type]).ok()?.text();
    list.split_whitespace().filter_map(|word| word.strip_prefix("age=")?.parse().ok()).max()
}

fn why_unreadable(node: &mut Node, abilities: &Abilities, order: Order) -> Option<String> {
    if abilities.source == Source::Server
        && node.mode() == "cluster"
        && let Err(words) = node.ask(&["READONLY"])
    {
        return Some(format!("it refuses READONLY ({words})"));
    }
    match order {
        Order::IdleTime => abilities.why_no_idle_times.clone(),
        Order::Frequency if abilities.has_frequencies => None,
        Order::Frequency => Some("it gives no LFU counters".into()),
    }
}

impl<'a> Replica<'a> {
    /// `None` if it will not tell of its reads.
    pub fn open(node: &'a mut Node, order: Order) -> Result<(Option<Self>, Option<Doubt>)> {
        let abilities = Abilities::of(&mut [&mut *node])?;
        let serves_reads = has_served_reads(&node.info);
        if let Some(why) = why_unreadable(node, &abilities, order) {
            let cause = format!("does not tell which keys it has served: {why}");
            return Ok((None, serves_reads.then_some(Doubt::ReplicaOutOfReach { cause })));
        }
        let reader = Reader::new(node, &abilities, Some(order));
        let mut replica = Self { forks: Forks::of(&node.info), node, reader, load_age: None };
        let doubt = if order == Order::IdleTime { replica.find_load(serves_reads) } else { None };
        Ok((Some(replica), doubt.filter(|_| serves_reads)))
    }

    /// A replica connects to its primary as its load ends, and a partial resync keeps that client.
    fn find_load(&mut self, serves_reads: bool) -> Option<Doubt> {
        if self.node.info.given("rdb_last_load_keys_loaded") == Some(0.0)
            || has_stepped_down(self.node)
        {
            return None;
        }
        let Some(seconds) = oldest_link_seconds(self.node, "master") else {
            let remedy =
                "Keys that it loaded may stay. It needs its link up, and a user with +client|list";
            return Some(Doubt::ReplicaLoad { remedy });
        };
        if serves_reads && seconds < SETTLED_LOAD_SECONDS {
            let remedy = "It has just loaded them, so they stay. Run this again in a few seconds";
            return Some(Doubt::ReplicaLoad { remedy });
        }
        self.load_age = Some(seconds - self.reader.clock.elapsed());
        None
    }

    pub fn postpone_start(&mut self, seconds: i64) {
        self.reader.clock.postpone_start(seconds);
        self.load_age = self.load_age.map(|age| age + seconds);
    }

    /// Lowers each key's staleness to what it is here.
    pub fn add_its_reads(&mut self, db: u32, found: &mut [(&[u8], Facts)]) -> Result<()> {
        let info = self.node.read_info(&["server", "stats"])?;
        if !has_served_reads(&info) {
            return Ok(());
        }
        // An estimate that is a second off would turn the load into a read.
        self.reader.clock.set_by(&info);
        self.node.select(db)?;
        let names: Vec<_> = found.iter().map(|(name, _)| name.to_vec()).collect();
        let mut unmatched = found.iter_mut();
        for (name, here) in self.reader.read_staleness(self.node, &names)? {
            let Some((_, facts)) = unmatched.find(|(other, _)| *other == name) else { break };
            match here.staleness {
                Ok(age) if self.load_age.is_some_and(|load_age| age >= load_age) => {}
                Ok(own) => facts.staleness = facts.staleness.map(|staleness| staleness.min(own)),
                Err(Undated::InTheFuture) => facts.staleness = here.staleness,
                Err(_) => {}
            }
        }
        Ok(())
    }
}
