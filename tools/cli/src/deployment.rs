//! Every node of a deployment, found from any one of them.
//!
//! The rule: each node is asked for the nodes that it knows of, until no new one turns up.

use std::collections::{BTreeSet, VecDeque};

use anyhow::{Context, Result, bail, ensure};
use redis::ConnectionAddr;

use crate::access::{Access, Login};
use crate::node::{Node, Reply, part};
use crate::text::readable;

const MAX_NODES: usize = 4096;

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
    pub cause: String,
    pub is_primary: bool,
}

/// What one node says of another.
struct Lead {
    host: String,
    port: u16,
    is_primary: bool,
}

impl Lead {
    fn new(host: &str, port: &str, is_primary: bool) -> Self {
        Self { host: readable(host.as_bytes()), port: port.parse().unwrap_or(0), is_primary }
    }
}

fn open(access: &Access, address: &ConnectionAddr, login: Login) -> Result<Node> {
    Node::new(address.to_string(), access.connect(address, login)?)
}

fn sentinel_leads(sentinel: &mut Node, wanted: Option<&str>) -> Result<Vec<Lead>> {
    let mut primaries: Vec<_> = sentinel.must(&["SENTINEL", "MASTERS"])?.items().collect();
    let names: Vec<_> =
        primaries.iter().map(|primary| readable(&primary.field("name").bytes())).collect();
    primaries.retain(|primary| wanted.is_none_or(|name| primary.field("name").text() == name));
    let [primary] = &primaries[..] else {
        bail!("this Sentinel watches [{}]; name one of them with --primary", names.join(", "));
    };
    let lead = |node: &Reply, is_primary| {
        Lead::new(&node.field("ip").text(), &node.field("port").text(), is_primary)
    };
    let replicas =
        sentinel.must(&[&b"SENTINEL"[..], b"REPLICAS", &primary.field("name").bytes()])?;
    Ok([lead(primary, true)]
        .into_iter()
        .chain(replicas.items().map(|replica| lead(&replica, false)))
        .collect())
}

/// A line is `id ip:port@bus[,hostname] flags ...`, with the slots from its ninth word on.
fn cluster_leads(node: &mut Node) -> Result<Vec<Lead>> {
    let lead = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        let (place, flags) = (words.get(1)?, words.get(2)?);
        let (ip, port) = place.split('@').next()?.rsplit_once(':')?;
        let hostname = place.split(',').nth(1).filter(|name| !name.is_empty());
        let is_other = !flags.contains("myself") && !flags.contains("handshake");
        is_other.then(|| Lead::new(hostname.unwrap_or(ip), port, words.len() > 8))
    };
    Ok(node.must(&["CLUSTER", "NODES"])?.text().lines().filter_map(lead).collect())
}

fn replication_leads(node: &Node) -> Vec<Lead> {
    let info = &node.info;
    let replicas = info.starting("slave").filter(|(number, _)| number.parse::<u32>().is_ok());
    let replicas = replicas.map(|(_, line)| Lead::new(part(line, "ip"), part(line, "port"), false));
    let primary = (!node.is_primary())
        .then(|| Lead::new(info.text("master_host"), info.text("master_port"), true));
    primary.into_iter().chain(replicas).collect()
}

impl Deployment {
    pub fn find(access: &Access) -> Result<Self> {
        let address = access.seed_address()?;
        // A Sentinel often has another password than its nodes, or none.
        let as_sentinel = || {
            open(access, &address, Login::Sentinel).ok().filter(|node| node.mode() == "sentinel")
        };
        let seed = open(access, &address, Login::Node).or_else(|error| as_sentinel().ok_or(error));
        let mut seed = seed.with_context(|| format!("cannot reach {address}"))?;
        let (kind, leads) = match seed.mode() {
            "sentinel" => ("Sentinel", sentinel_leads(&mut seed, access.primary.as_deref())?),
            "cluster" => ("cluster", cluster_leads(&mut seed)?),
            _ => ("standalone", replication_leads(&seed)),
        };
        let nodes = (kind != "Sentinel").then_some(seed).into_iter().collect();
        let mut found =
            Self { kind, nodes, unreachable: Vec::new(), arguments: access.arguments() };
        found.follow(leads.into(), access)?;
        found.nodes.sort_by(|a, b| (b.is_primary(), &a.address).cmp(&(a.is_primary(), &b.address)));
        Ok(found)
    }

    fn follow(&mut self, mut leads: VecDeque<Lead>, access: &Access) -> Result<()> {
        let mut tried: BTreeSet<_> = self.nodes.iter().map(|node| node.address.clone()).collect();
        while let Some(Lead { host, port, is_primary }) = leads.pop_front() {
            let address = access.address(&host, port);
            if !tried.insert(address.to_string()) {
                continue;
            }
            ensure!(tried.len() <= MAX_NODES, "there are more than the limit of {MAX_NODES} nodes");
            let is_same = |a: &Node, b: &Node| a.info.text("run_id") == b.info.text("run_id");
            let has_address = !host.is_empty() && port > 0;
            let node = has_address
                .then(|| open(access, &address, Login::Node))
                .context("it has no address");
            match node.and_then(|opened| opened) {
                Ok(node) if self.nodes.iter().any(|known| is_same(known, &node)) => {}
                Ok(node) => {
                    // The first node of a cluster has named all the others.
                    leads.extend(
                        replication_leads(&node).into_iter().filter(|_| node.mode() != "cluster"),
                    );
                    self.nodes.push(node);
                }
                Err(error) => {
                    self.unreachable.push(Unreachable {
                        address: address.to_string(),
                        cause: format!("{error:#}"),
                        is_primary,
                    });
                }
            }
        }
        Ok(())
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
            bail!("cannot reach the primary {address}: {cause}");
        }
        let count = self.nodes.partition_point(Node::is_primary);
        ensure!(count > 0, "no node is a primary");
        Ok(&mut self.nodes[..count])
    }
}
