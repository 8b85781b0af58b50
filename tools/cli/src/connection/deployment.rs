//! Every node of a deployment, found from any one of them.
//!
//! The rule: each node is asked for the nodes that it knows of, until no new one turns up.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::access::{Access, LoginRefused};
use super::leads::{self, Kind, Lead, ReplicationIds};
use super::node::Node;

const MAX_NODES: usize = 4096;
/// So many are opened together, so that several hung nodes cost no more time than one.
const NODES_AT_ONCE: usize = 64;
const STRANGER: &str = "cannot be reached: the server that answers there is not of this deployment, or has not finished its first sync";

pub struct Deployment {
    pub kind: &'static str,
    /// Primaries first.
    pub nodes: Vec<Node>,
    pub unreachable: Vec<Unreachable>,
    /// What reaches it again on a command line.
    pub arguments: String,
}

pub struct Unreachable {
    pub address: String,
    /// What went wrong, in words that follow the address.
    pub cause: String,
    pub is_primary: bool,
}

/// A primary, and the replicas that hold its keys.
pub struct Shard<'a> {
    pub primary: &'a mut Node,
    pub replicas: Vec<&'a mut Node>,
}

fn failure(error: anyhow::Error) -> anyhow::Error {
    let kind =
        if error.is::<LoginRefused>() { "did not let the tool in" } else { "cannot be reached" };
    anyhow!("{kind}: {error:#}")
}

fn open_at(host: &str, lead: &Lead, access: &Access, known: &[ReplicationIds]) -> Result<Node> {
    let mut node = access.open(&access.address(host, lead.port)?).map_err(failure)?;
    ensure!(lead.is_of(&mut node, known).map_err(failure)?, STRANGER);
    Ok(node)
}

/// The error is that of the first host.
fn open(lead: &Lead, access: &Access, known: &[ReplicationIds]) -> Result<Node> {
    ensure!(!lead.hosts.is_empty() && lead.port > 0, "cannot be reached: it has no address");
    let mut attempts = lead.hosts.iter().map(|host| open_at(host, lead, access, known));
    let first = attempts.next().expect("there is a host");
    first.or_else(|cause| attempts.find_map(Result::ok).ok_or(cause))
}

impl Deployment {
    pub fn find(access: &Access) -> Result<Self> {
        let address = access.seed_address()?;
        let mut seed = access.open(&address).with_context(|| format!("cannot use {address}"))?;
        let mut found = Self {
            kind: "standalone",
            nodes: Vec::new(),
            unreachable: Vec::new(),
            arguments: access.arguments(),
        };
        let mut tried = BTreeSet::from([seed.address.clone()]);
        let leads = match seed.mode() {
            "sentinel" => {
                found.kind = "Sentinel";
                let (primary, replicas) = leads::of_sentinel(&mut seed, access.primary.as_deref())?;
                found.follow(vec![primary], &mut tried, access)?;
                replicas
            }
            "cluster" => {
                found.kind = "cluster";
                let others = leads::of_cluster(&mut seed)?;
                found.nodes.push(seed);
                others
            }
            _ => {
                let others = leads::upstream(&seed).into_iter().chain(leads::replicas(&seed));
                found.nodes.push(seed);
                others.collect()
            }
        };
        found.follow(leads, &mut tried, access)?;
        found.nodes.sort_by(|a, b| (b.is_primary(), &a.address).cmp(&(a.is_primary(), &b.address)));
        Ok(found)
    }

    fn follow(
        &mut self,
        mut leads: Vec<Lead>,
        tried: &mut BTreeSet<String>,
        access: &Access,
    ) -> Result<()> {
        while !leads.is_empty() {
            let mut wave = Vec::new();
            for lead in leads.drain(..leads.len().min(NODES_AT_ONCE)) {
                let host = lead.hosts.first().map_or("", String::as_str);
                let address = access.address(host, lead.port)?.to_string();
                if tried.insert(address.clone()) {
                    wave.push((lead, address));
                }
            }
            ensure!(tried.len() <= MAX_NODES, "there are more than the limit of {MAX_NODES} nodes");
            let known: Vec<_> = self.nodes.iter().map(ReplicationIds::of).collect();
            let opened: Vec<_> = std::thread::scope(|scope| {
                let threads =
                    wave.iter().map(|(lead, _)| scope.spawn(|| open(lead, access, &known)));
                Vec::from_iter(threads)
                    .into_iter()
                    .map(|thread| thread.join().expect("opening a node does not panic"))
                    .collect()
            });
            for ((lead, address), node) in wave.into_iter().zip(opened) {
                match node {
                    Ok(node) => leads.extend(self.add(node, &lead)),
                    Err(cause) => self.unreachable.push(Unreachable {
                        address,
                        cause: cause.to_string(),
                        is_primary: lead.is_primary(),
                    }),
                }
            }
        }
        Ok(())
    }

    /// Returns the nodes that it leads to.
    fn add(&mut self, node: Node, lead: &Lead) -> Vec<Lead> {
        let run_id = node.info.text("run_id");
        if !run_id.is_empty() && self.nodes.iter().any(|known| known.info.text("run_id") == run_id)
        {
            return Vec::new();
        }
        let further = match lead.kind {
            // The first node of a cluster has named all the others.
            Kind::ClusterNode { .. } => Vec::new(),
            Kind::Upstream => {
                leads::upstream(&node).into_iter().chain(leads::replicas(&node)).collect()
            }
            Kind::SentinelsPrimary { .. } | Kind::Replica => leads::replicas(&node),
        };
        self.nodes.push(node);
        further
    }

    pub fn describe(&self) -> String {
        let primaries = self.nodes.iter().filter(|node| node.is_primary()).count();
        let counted = |count: usize, one: &str, many: &str| {
            format!("{count} {}", if count == 1 { one } else { many })
        };
        let replicas = counted(self.nodes.len() - primaries, "replica", "replicas");
        format!("{}: {}, {replicas}", self.kind, counted(primaries, "primary", "primaries"))
    }

    /// Sums over some of the primaries would mislead, so it wants them all.
    pub fn primaries(&mut self) -> Result<&mut [Node]> {
        if let Some(Unreachable { address, cause, .. }) =
            self.unreachable.iter().find(|node| node.is_primary)
        {
            bail!("the primary {address} {cause}");
        }
        let count = self.nodes.partition_point(Node::is_primary);
        ensure!(count > 0, "no node is a primary");
        Ok(&mut self.nodes[..count])
    }

    /// The shards, and the replicas that hold the keys of none, as during a first sync.
    pub fn shards(&mut self) -> Result<(Vec<Shard<'_>>, Vec<&Node>)> {
        let count = self.primaries()?.len();
        let (primaries, replicas) = self.nodes.split_at_mut(count);
        let mut shards: Vec<_> =
            primaries.iter_mut().map(|primary| Shard { primary, replicas: Vec::new() }).collect();
        let mut strays = Vec::new();
        for replica in replicas {
            let ids = ReplicationIds::of(replica);
            let is_its_own =
                |shard: &&mut Shard<'_>| ids.are_related_to(&ReplicationIds::of(shard.primary));
            match shards.iter_mut().find(is_its_own) {
                Some(shard) => shard.replicas.push(replica),
                None => strays.push(&*replica),
            }
        }
        Ok((shards, strays))
    }
}
