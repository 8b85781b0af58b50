//! Settings that differ between nodes, and so would change in a failover.
//!
//! The rule: the odd node gets the value of the others. Each node has one vote for its value and one for
//! that of its config file. A node that has lost its settings has the defaults, so a default never
//! replaces a primary's value.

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

/// On a tie, the first.
fn commonest(values: &[String]) -> Option<&String> {
    values.iter().rev().max_by_key(|value| values.iter().filter(|own| own == value).count())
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
        let mut votes = Vec::new();
        for (address, value) in &present {
            let of_node = unsaved.iter().filter(|(at, _)| nodes[*at].address == *address);
            let setting = of_node.flat_map(|own| &own.1.settings).find(|own| own.name == full_name);
            let saved = setting.and_then(|own| Some(normal(name, own.after_restart.as_ref()?)));
            votes.extend([value.clone(), saved.unwrap_or(value.clone())]);
        }
        let is_primary =
            |address| nodes.iter().any(|own| own.address == address && own.is_primary());
        if present.iter().any(|own| is_primary(own.0) && own.1 != default) {
            votes.retain(|value| *value != default);
        }
        let wanted = match name {
            // To protect what any node protects loses nothing.
            "protect" => normal(name, &Vec::from_iter(present.iter().map(|own| &*own.1)).join(" ")),
            _ => commonest(&votes)?.clone(),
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
