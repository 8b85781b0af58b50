//! What the servers will tell about their keys, and by which commands.

use anyhow::Result;

use super::facts::{is_about_the_key, without_arguments};
use crate::connection::node::{Node, Pipeline};

/// A key that should not exist.
const PROBE_KEY: &[u8] = b"approx-evict:probe";

/// Who answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// `APPROX.SIZE NAMES`, for many keys at once.
    Module,
    /// The server's own commands, several for each key.
    Server,
}

/// What tells the keys that go first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    IdleTime,
    /// The server's LFU counter.
    Frequency,
}

impl Order {
    /// Of OBJECT.
    pub fn subcommand(self) -> &'static [u8] {
        match self {
            Self::IdleTime => b"IDLETIME",
            Self::Frequency => b"FREQ",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sizes {
    Unknown,
    /// Of strings only, from their lengths.
    Lengths,
    Usage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Types {
    Unknown,
    /// Of most keys, from their encodings.
    Encodings,
    Exact,
}

/// What all the primaries allow.
#[derive(Clone)]
pub struct Abilities {
    pub source: Source,
    pub sizes: Sizes,
    pub(super) types: Types,
    /// Why no sizes come from MEMORY USAGE.
    pub why_no_usage: Option<String>,
    pub why_no_idle_times: Option<String>,
    pub has_frequencies: bool,
}

/// Tries a command on a key that should not exist. Returns the server's words if it refuses the command itself.
pub fn probe(node: &mut Node, before: &[&[u8]], after: &[&[u8]]) -> Result<Option<String>> {
    let mut pipeline = Pipeline::default();
    pipeline.add(&[before, &[PROBE_KEY], after].concat());
    let refusal = node.exchange(&pipeline)?.0.remove(0).err();
    Ok(refusal
        .filter(|words| !is_about_the_key(words))
        .map(|words| without_arguments(&words).into()))
}

/// The words of the first node that refuses.
fn refusal(nodes: &mut [&mut Node], before: &[&[u8]]) -> Result<Option<String>> {
    nodes.iter_mut().find_map(|node| probe(node, before, &[]).transpose()).transpose()
}

/// Without the module's own record of uses.
fn why_policy_hides_reads(node: &Node) -> Option<String> {
    let policy = node.policy();
    if policy.ends_with("-lfu") {
        return Some(format!("under {policy}, an LFU policy, the server keeps no idle times"));
    }
    policy
        .ends_with("-lrm")
        .then(|| format!("under {policy}, the server's idle times leave out reads"))
}

impl Abilities {
    /// It can turn on CLIENT NO-TOUCH.
    pub fn of(nodes: &mut [&mut Node]) -> Result<Self> {
        let have_module = nodes.iter().all(|node| node.has_module());
        if have_module && refusal(nodes, &[b"APPROX.SIZE", b"NAMES", b"1"])?.is_none() {
            return Ok(Self::of_module(nodes));
        }
        Self::of_server(nodes)
    }

    /// Of a server whose keys cannot be read at all.
    pub fn none() -> Self {
        Self {
            source: Source::Server,
            sizes: Sizes::Unknown,
            types: Types::Unknown,
            why_no_usage: None,
            why_no_idle_times: None,
            has_frequencies: false,
        }
    }

    fn of_module(nodes: &[&mut Node]) -> Self {
        let mut untracked = nodes.iter().filter(|node| node.info.number("approx_tracking") == 0.0);
        let why = untracked.find_map(|node| why_policy_hides_reads(node));
        Self {
            source: Source::Module,
            sizes: Sizes::Usage,
            types: Types::Exact,
            why_no_usage: None,
            why_no_idle_times: why.map(|why| format!("{why}, and approx.tracking is off")),
            has_frequencies: nodes.iter().all(|node| node.policy().ends_with("-lfu")),
        }
    }

    /// Leaves the module out, if there is one.
    pub fn of_server(nodes: &mut [&mut Node]) -> Result<Self> {
        let is_lfu = nodes.iter().all(|node| node.policy().ends_with("-lfu"));
        let order = if is_lfu { Order::Frequency } else { Order::IdleTime };
        let no_object = refusal(nodes, &[b"OBJECT", order.subcommand()])?
            .or(refusal(nodes, &[b"OBJECT", b"REFCOUNT"])?)
            .map(|words| format!("the server refuses OBJECT ({words})"));
        let why_no_usage = refusal(nodes, &[b"MEMORY", b"USAGE"])?
            .map(|words| format!("the server refuses MEMORY USAGE ({words})"));
        let hidden = nodes.iter().find_map(|node| why_policy_hides_reads(node));
        Ok(Self {
            source: Source::Server,
            sizes: if why_no_usage.is_none() { Sizes::Usage } else { sizes_without_usage(nodes)? },
            types: types(nodes)?,
            why_no_usage,
            has_frequencies: is_lfu && no_object.is_none(),
            why_no_idle_times: no_object.or(hidden),
        })
    }

    /// The order in which the server's own policy would take keys, or else by idle time.
    pub fn best_order(&self) -> Option<Order> {
        if self.has_frequencies {
            return Some(Order::Frequency);
        }
        self.why_no_idle_times.is_none().then_some(Order::IdleTime)
    }
}

fn sizes_without_usage(nodes: &mut [&mut Node]) -> Result<Sizes> {
    // Without NO-TOUCH, STRLEN would count as a use.
    let is_unseen = nodes.iter_mut().all(|node| node.ask(&["CLIENT", "NO-TOUCH", "ON"]).is_ok());
    if is_unseen && refusal(nodes, &[b"STRLEN"])?.is_none() {
        return Ok(Sizes::Lengths);
    }
    Ok(Sizes::Unknown)
}

fn types(nodes: &mut [&mut Node]) -> Result<Types> {
    if refusal(nodes, &[b"TYPE"])?.is_none() {
        return Ok(Types::Exact);
    }
    if refusal(nodes, &[b"OBJECT", b"ENCODING"])?.is_none() {
        return Ok(Types::Encodings);
    }
    Ok(Types::Unknown)
}
