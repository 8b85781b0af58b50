//! Settings that differ between nodes, and so would change in a failover.
//!
//! The rule: the odd node gets the value of the others. A value in a node's file counts too. On a tie a
//! value beats the default, which is what a node has when it has lost its settings.

use std::collections::{BTreeMap, BTreeSet};

use approx_evict::syntax::{Settings, quoted, split_entries};

use super::{Problem, applying};
use crate::commands::change::unsaved::Unsaved;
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

/// A node's address, and its `approx.*` configs without that prefix.
type Configs = (String, BTreeMap<String, String>);

fn values<'a>(nodes: &'a [Configs], name: &str) -> Vec<(&'a str, String)> {
    let of_node = |(address, configs): &'a Configs| {
        Some((address.as_str(), normal(name, configs.get(name)?)))
    };
    nodes.iter().filter_map(of_node).collect()
}

/// Of the configs that differ, with their prefix. The level comes last, after all that narrows it.
pub fn names(nodes: &[Configs]) -> Vec<String> {
    let names: BTreeSet<_> = nodes.iter().flat_map(|(_, configs)| configs.keys()).collect();
    let differs = |name: &&String| values(nodes, name).windows(2).any(|two| two[0].1 != two[1].1);
    let mut names: Vec<_> = names.into_iter().filter(differs).collect();
    names.sort_by_key(|name| (*name == "maxmemory", *name == "budgets"));
    names.iter().map(|name| format!("approx.{name}")).collect()
}

/// The commonest. On a tie it is not `default`, and then it is the first.
fn commonest<'a>(values: &[&'a str], default: &str) -> &'a str {
    let votes = |value: &str| values.iter().filter(|own| **own == value).count();
    values.iter().rev().copied().max_by_key(|own| (votes(own), *own != default)).unwrap_or("")
}

/// The first node is a primary. `unsaved` says where nodes' files differ from their settings.
pub fn in_configs(
    configs: &[Configs],
    unsaved: &[(usize, Unsaved)],
    nodes: &[Node],
    arguments: &str,
) -> Vec<Problem> {
    let problem = |full_name: String| {
        let name = &full_name["approx.".len()..];
        let present = values(configs, name);
        let holders = listed(present.iter().map(|(address, value)| (*address, value.as_str())))?;
        let default = Settings::default().text(name);
        let in_files = unsaved.iter().flat_map(|(_, own)| &own.settings);
        let in_files = in_files.filter(|own| own.name == full_name);
        let saved = in_files.filter_map(|own| Some(normal(name, own.after_restart.as_ref()?)));
        let saved: Vec<_> = saved.filter(|value| *value != default).collect();
        let all: Vec<_> =
            present.iter().map(|own| &own.1).chain(&saved).map(String::as_str).collect();
        let wanted = match name {
            // To protect what any node protects loses nothing.
            "protect" => normal(name, &all[..present.len()].join(" ")),
            _ => commonest(&all, &default).into(),
        };
        let is_noeviction = nodes.iter().any(|node| node.policy() == "noeviction");
        let remedy = match name == "maxmemory" && wanted == default && is_noeviction {
            true => "Under noeviction, a node without it refuses writes once it is full. Give all nodes the level with approx-evict apply, or a policy with approx-evict disable.".into(),
            false => applying(arguments, &[&full_name, &wanted]),
        };
        Some(Problem::new(format!("{full_name} differs: {holders}"), remedy))
    };
    names(configs).into_iter().filter_map(problem).collect()
}

/// Shards may differ in size, but a replica takes its primary's place.
pub fn in_limits(nodes: &[Node]) -> Vec<Problem> {
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    nodes
        .iter()
        .for_each(|node| shards.entry(node.info.text("master_replid")).or_default().push(node));
    let problem = |shard: &[&Node], field: &str| {
        let name = field.replace('_', "-");
        let what = format!(
            "{name} differs: {}",
            listed(shard.iter().map(|node| (node.address.as_str(), node.info.text(field))))?
        );
        let values: Vec<_> = shard.iter().map(|node| node.info.text(field)).collect();
        let wanted = commonest(&values, if field == "maxmemory" { "0" } else { "" });
        let remedy = format!(
            "Run CONFIG SET {name} {wanted}, then CONFIG REWRITE, on each node that differs."
        );
        Some(Problem::new(what, remedy))
    };
    let fields = ["maxmemory", "maxmemory_policy"];
    shards.values().flat_map(|shard| fields.map(|field| problem(shard, field))).flatten().collect()
}
