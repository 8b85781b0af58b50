//! Settings that differ between nodes, and so would change in a failover.

use std::collections::{BTreeMap, BTreeSet};

use approx_evict::syntax::{quoted, split_entries};

use super::{Problem, applying};
use crate::connection::node::Node;
use crate::output::text::readable;

/// Each value, with the nodes that have it.
fn listed<'a>(values: impl Iterator<Item = (&'a str, &'a str)>) -> Option<String> {
    let mut holders = BTreeMap::<_, Vec<_>>::new();
    values.for_each(|(address, value)| holders.entry(value).or_default().push(address));
    let lines = holders.iter().map(|(value, nodes)| {
        format!("\"{}\" on {}", readable(value.as_bytes()), nodes.join(", "))
    });
    (holders.len() > 1).then(|| lines.collect::<Vec<_>>().join("; "))
}

/// The entries of a list whose order does not matter, and what parts them.
fn entries(name: &str, value: &str) -> Option<(BTreeSet<String>, &'static str)> {
    let entries = split_entries(value.as_bytes(), usize::MAX).ok()?;
    let text =
        |words: &[Vec<u8>]| words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ");
    match name {
        "protect" => Some((entries.concat().chunks(1).map(text).collect(), " ")),
        "budgets" => Some((entries.iter().map(|words| text(words)).collect(), "; ")),
        _ => None,
    }
}

fn normal(name: &str, value: &str) -> String {
    entries(name, value)
        .map_or(value.into(), |(entries, between)| Vec::from_iter(entries).join(between))
}

/// The first node is a primary.
pub fn in_configs(nodes: &[(String, BTreeMap<String, String>)], arguments: &str) -> Vec<Problem> {
    let names: BTreeSet<_> = nodes.iter().flat_map(|(_, configs)| configs.keys()).collect();
    let problem = |name: &String| {
        let values = nodes.iter().filter_map(|(address, configs)| {
            Some((address.as_str(), normal(name, configs.get(name)?)))
        });
        let values: Vec<_> = values.collect();
        let what = format!(
            "approx.{name} differs: {}",
            listed(values.iter().map(|(address, value)| (*address, value.as_str())))?
        );
        // To protect what any node protects loses nothing.
        let all = || values.iter().map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(" ");
        let wanted = if name == "protect" { normal(name, &all()) } else { values[0].1.clone() };
        Some(Problem::new(what, applying(arguments, &[&format!("approx.{name}"), &wanted])))
    };
    names.into_iter().filter_map(problem).collect()
}

/// Shards may differ in size, but a replica takes its primary's place.
pub fn in_limits(nodes: &[Node]) -> Vec<Problem> {
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    nodes
        .iter()
        .for_each(|node| shards.entry(node.info.text("master_replid")).or_default().push(node));
    let problem = |shard: &[&Node], field: &str| {
        let (name, first) = (field.replace('_', "-"), shard[0]);
        let what = format!(
            "{name} differs: {}",
            listed(shard.iter().map(|node| (node.address.as_str(), node.info.text(field))))?
        );
        let remedy = format!(
            "Run CONFIG SET {name} {}, then CONFIG REWRITE, on each node that differs from {}.",
            first.info.text(field),
            first.address
        );
        Some(Problem::new(what, remedy))
    };
    let fields = ["maxmemory", "maxmemory_policy"];
    shards.values().flat_map(|shard| fields.map(|field| problem(shard, field))).flatten().collect()
}
