//! What one node says of others, and whether the server at such an address is the one that it means.
//!
//! The rule: behind NAT or a tunnel an address can be another server's. So a node belongs to the
//! deployment only if its cluster node id, or its role and its replication id, say so.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail};

use super::node::{Node, Reply, part};
use crate::output::text::readable;

pub struct Lead {
    /// To be tried in this order.
    pub hosts: Vec<String>,
    pub port: u16,
    pub kind: Kind,
}

pub enum Kind {
    ClusterNode {
        id: String,
        has_slots: bool,
    },
    /// The run id is empty until the Sentinel has heard from it.
    SentinelsPrimary {
        run_id: String,
    },
    /// The node that a replica follows. In a chain it is a replica itself.
    Upstream,
    Replica,
}

/// A line of CLUSTER NODES: `id ip:port@bus[,hostname] flags ...`, with slots from its ninth word on.
pub struct ClusterNode {
    id: String,
    ip: String,
    port: String,
    hostname: String,
    flags: String,
    pub slots: Vec<RangeInclusive<u16>>,
}

impl ClusterNode {
    fn parse(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split(' ').collect();
        let place = words.get(1)?;
        let (ip, port) = place.split('@').next()?.rsplit_once(':')?;
        let range = |word: &&str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        Some(Self {
            id: words[0].into(),
            ip: ip.into(),
            port: port.into(),
            hostname: place.split(',').nth(1).unwrap_or("").into(),
            flags: (*words.get(2)?).into(),
            slots: words.iter().skip(8).filter_map(range).collect(),
        })
    }

    fn all(node: &mut Node) -> Result<Vec<Self>> {
        Ok(node.must(&["CLUSTER", "NODES"])?.text().lines().filter_map(Self::parse).collect())
    }

    /// What a node says of itself.
    pub fn of(node: &mut Node) -> Result<Self> {
        let own = Self::all(node)?.into_iter().find(|own| own.flags.contains("myself"));
        own.with_context(|| format!("{} is not in its own CLUSTER NODES", node.address))
    }
}

impl Lead {
    fn new(hosts: &[&str], port: &str, kind: Kind) -> Self {
        let hosts = hosts.iter().filter(|host| !host.is_empty());
        let hosts = hosts.map(|host| readable(host.as_bytes())).collect();
        Self { hosts, port: port.parse().unwrap_or(0), kind }
    }

    pub fn is_primary(&self) -> bool {
        match self.kind {
            Kind::ClusterNode { has_slots, .. } => has_slots,
            Kind::SentinelsPrimary { .. } | Kind::Upstream => true,
            Kind::Replica => false,
        }
    }

    /// Whether the node that answered is the one that is meant. `known` have been found to belong.
    pub fn is_of(&self, node: &mut Node, known: &[ReplicationIds]) -> Result<bool> {
        let ids = ReplicationIds::of(node);
        let shares_history = known.iter().any(|other| ids.are_related_to(other));
        Ok(match &self.kind {
            Kind::ClusterNode { id, .. } => {
                node.mode() == "cluster" && ClusterNode::of(node)?.id == *id
            }
            Kind::SentinelsPrimary { run_id } => {
                node.is_primary() && (run_id.is_empty() || node.info.text("run_id") == run_id)
            }
            Kind::Upstream => shares_history,
            // With a Sentinel's primary down there is no id to compare.
            Kind::Replica => !node.is_primary() && (shares_history || known.is_empty()),
        })
    }
}

/// The id of the data set that a node holds, and the one from before its last promotion.
pub struct ReplicationIds {
    present: String,
    pub previous: Option<String>,
}

impl ReplicationIds {
    pub fn of(node: &Node) -> Self {
        let previous = node.info.text("master_replid2");
        let is_set = previous.bytes().any(|digit| digit != b'0');
        Self {
            present: node.info.text("master_replid").into(),
            previous: is_set.then(|| previous.into()),
        }
    }

    /// A replica that has not caught up with a promotion still has its primary's previous id.
    pub fn are_related_to(&self, other: &Self) -> bool {
        !self.present.is_empty()
            && (self.present == other.present
                || self.previous.as_ref() == Some(&other.present)
                || other.previous.as_ref() == Some(&self.present))
    }
}

/// Whether it was the primary, and has kept its data since it stepped down.
pub fn has_stepped_down(node: &Node) -> bool {
    let syncs_served = node.info.number("sync_full") + node.info.number("sync_partial_ok");
    syncs_served > 0.0 && ReplicationIds::of(node).previous.is_some()
}

/// The primary, and its replicas.
pub fn of_sentinel(sentinel: &mut Node, wanted: Option<&str>) -> Result<(Lead, Vec<Lead>)> {
    let named = sentinel
        .must(&["SENTINEL", "MASTERS"])?
        .items()
        .map(|own| Ok((own.field("name")?.bytes(), own)));
    let mut primaries: Vec<_> = named.collect::<Result<_>>()?;
    let names: Vec<_> = primaries.iter().map(|(name, _)| readable(name)).collect();
    primaries.retain(|(name, _)| wanted.is_none_or(|wanted| name == wanted.as_bytes()));
    let [(name, primary)] = &primaries[..] else {
        bail!("this Sentinel watches [{}]; name one of them with --primary", names.join(", "));
    };
    let lead = |node: &Reply, kind| {
        Ok(Lead::new(&[&node.field("ip")?.text()], &node.field("port")?.text(), kind))
    };
    let replicas = sentinel.must(&[&b"SENTINEL"[..], b"REPLICAS", name])?.items();
    let replicas = replicas.map(|replica| lead(&replica, Kind::Replica)).collect::<Result<_>>()?;
    let run_id = primary.field("runid")?.text();
    Ok((lead(primary, Kind::SentinelsPrimary { run_id })?, replicas))
}

/// A hostname is only metadata, unless the cluster gives it to clients as the node's endpoint.
fn prefers_hostnames(node: &mut Node, members: &[ClusterNode]) -> bool {
    if members.iter().all(|own| own.hostname.is_empty()) {
        return false;
    }
    let Ok(ranges) = node.ask(&["CLUSTER", "SLOTS"]) else { return false };
    let mut endpoints = ranges.items().filter_map(|range| range.items().nth(2)?.items().next());
    endpoints.any(|endpoint| members.iter().any(|own| own.hostname == endpoint.text()))
}

pub fn of_cluster(node: &mut Node) -> Result<Vec<Lead>> {
    let mut members = ClusterNode::all(node)?;
    let prefers_hostnames = prefers_hostnames(node, &members);
    members.retain(|own| !own.flags.contains("myself") && !own.flags.contains("handshake"));
    let lead = |own: ClusterNode| {
        let mut hosts = [own.ip.as_str(), &own.hostname];
        if prefers_hostnames {
            hosts.reverse();
        }
        let kind = Kind::ClusterNode { id: own.id, has_slots: !own.slots.is_empty() };
        Lead::new(&hosts, &own.port, kind)
    };
    Ok(members.into_iter().map(lead).collect())
}

pub fn replicas(node: &Node) -> Vec<Lead> {
    let lines = node.info.starting("slave").filter(|(number, _)| number.parse::<u32>().is_ok());
    lines
        .map(|(_, line)| Lead::new(&[part(line, "ip")], part(line, "port"), Kind::Replica))
        .collect()
}

pub fn upstream(node: &Node) -> Option<Lead> {
    if node.is_primary() {
        return None;
    }
    let host = node.info.text("master_host");
    Some(Lead::new(&[host], node.info.text("master_port"), Kind::Upstream))
}
