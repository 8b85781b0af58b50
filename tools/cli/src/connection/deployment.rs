//! Every node of a deployment, found from any one of them.
//!
//! The rule: each node is asked for the nodes that it knows of, until no new one turns up.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};

use crate::connection::access::{Access, LoginRefused};
use crate::connection::node::{Node, Reply, part};
use crate::output::text::readable;

const MAX_NODES: usize = 4096;
/// So many are opened together, so that several hung nodes cost no more time than one.
const NODES_AT_ONCE: usize = 64;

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

fn failure(error: &anyhow::Error) -> String {
    let kind =
        if error.is::<LoginRefused>() { "did not let the tool in" } else { "cannot be reached" };
    format!("{kind}: {error:#}")
}

fn sentinel_leads(sentinel: &mut Node, wanted: Option<&str>) -> Result<Vec<Lead>> {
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
    let lead = |node: &Reply, is_primary| {
        Ok(Lead::new(&node.field("ip")?.text(), &node.field("port")?.text(), is_primary))
    };
    let replicas = sentinel.must(&[&b"SENTINEL"[..], b"REPLICAS", name])?.items();
    [lead(primary, true)].into_iter().chain(replicas.map(|replica| lead(&replica, false))).collect()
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
        let mut seed = access.open(&address).with_context(|| format!("cannot use {address}"))?;
        let (kind, leads) = match seed.mode() {
            "sentinel" => ("Sentinel", sentinel_leads(&mut seed, access.primary.as_deref())?),
            "cluster" => ("cluster", cluster_leads(&mut seed)?),
            _ => ("standalone", replication_leads(&seed)),
        };
        let nodes = (kind != "Sentinel").then_some(seed).into_iter().collect();
        let mut found =
            Self { kind, nodes, unreachable: Vec::new(), arguments: access.arguments() };
        found.follow(leads, access)?;
        found.nodes.sort_by(|a, b| (b.is_primary(), &a.address).cmp(&(a.is_primary(), &b.address)));
        Ok(found)
    }

    fn follow(&mut self, mut leads: Vec<Lead>, access: &Access) -> Result<()> {
        let mut tried: BTreeSet<_> = self.nodes.iter().map(|node| node.address.clone()).collect();
        while !leads.is_empty() {
            let mut wave = Vec::new();
            for lead in leads.drain(..leads.len().min(NODES_AT_ONCE)) {
                let address = access.address(&lead.host, lead.port)?;
                wave.extend(tried.insert(address.to_string()).then_some((lead, address)));
            }
            ensure!(tried.len() <= MAX_NODES, "there are more than the limit of {MAX_NODES} nodes");
            let opened: Vec<_> = std::thread::scope(|scope| {
                let threads = wave.iter().map(|(lead, address)| {
                    scope.spawn(move || {
                        ensure!(!lead.host.is_empty() && lead.port > 0, "it has no address");
                        access.open(address)
                    })
                });
                let threads: Vec<_> = threads.collect();
                threads
                    .into_iter()
                    .map(|thread| thread.join().expect("opening a node does not panic"))
                    .collect()
            });
            let is_same = |a: &Node, b: &Node| {
                a.info.0.get("run_id").is_some_and(|id| id == b.info.text("run_id"))
            };
            for ((lead, address), node) in wave.iter().zip(opened) {
                match node {
                    Ok(node) if self.nodes.iter().any(|known| is_same(known, &node)) => {}
                    Ok(node) => {
                        // The first node of a cluster has named all the others.
                        leads.extend(
                            replication_leads(&node)
                                .into_iter()
                                .filter(|_| node.mode() != "cluster"),
                        );
                        self.nodes.push(node);
                    }
                    Err(error) => self.unreachable.push(Unreachable {
                        address: address.to_string(),
                        cause: failure(&error),
                        is_primary: lead.is_primary,
                    }),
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
            bail!("the primary {address} {cause}");
        }
        let count = self.nodes.partition_point(Node::is_primary);
        ensure!(count > 0, "no node is a primary");
        Ok(&mut self.nodes[..count])
    }
}
