//! The one decision on whose keys may go, which keys and by what ages. It holds however they are deleted.

use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail, ensure};
use approx_evict::scope::Glob;
use approx_evict::sketch::Weight;
use approx_evict::syntax::{Amount, Purge, PurgeGoal};

use super::Options;
use super::ages::{self, Doubt, OnSnapshot};
use super::deleter::{self, Method};
use super::selection::{Queues, Selection};
use crate::commands::backup;
use crate::commands::keyspace::{Abilities, Order, Sizes, Source};
use crate::commands::memory::refusal::refusal;
use crate::connection::node::Node;
use crate::output::Output;

/// Without the module, whose own limit is `approx.rate-limit`.
const DEFAULT_KEYS_PER_SECOND: u64 = 50_000;
/// After so long as the primary, a node has seen the keys that are in use.
const SETTLED_PROMOTION_SECONDS: i64 = 600;

pub struct Decision {
    pub goal: PurgeGoal,
    /// `None` is every database.
    pub db: Option<u32>,
    pub selection: Selection,
    /// Of the keys of one round trip, and so of one key.
    pub most_bytes: u64,
    pub needs_ttl: bool,
    pub order: Order,
    pub abilities: Abilities,
    pub method: Method,
    pub keys_per_second: Option<u64>,
    pub on_snapshot: OnSnapshot,
    pub trusts_idle_times: bool,
    /// On each primary, where a sample is enough.
    pub samples: Option<u64>,
    applies: bool,
    /// The goal is MEMORY, and writes are being refused.
    is_outage: bool,
}

fn first_refusal(nodes: &mut [&mut Node], method: Method) -> Result<Option<String>> {
    nodes.iter_mut().find_map(|node| deleter::refusal(node, method).transpose()).transpose()
}

/// A user who may not run APPROX.EVICT may still have the server's own commands. A preview goes by the
/// ages that the real run would, unless there could be no real run.
fn abilities(nodes: &mut [&mut Node], goal: PurgeGoal, applies: bool) -> Result<Abilities> {
    let abilities = Abilities::of(nodes)?;
    if abilities.source == Source::Server {
        return Ok(abilities);
    }
    let Some(words) = first_refusal(nodes, Method::Module)? else { return Ok(abilities) };
    let of_server = Abilities::of_server(nodes)?;
    if order(goal, &of_server).is_ok() {
        return Ok(of_server);
    }
    ensure!(!applies, "the server refuses APPROX.EVICT ({words})");
    Ok(abilities)
}

fn order(goal: PurgeGoal, abilities: &Abilities) -> Result<Order> {
    if abilities.has_frequencies && !matches!(goal, PurgeGoal::Idle { .. }) {
        return Ok(Order::Frequency);
    }
    let Some(why) = &abilities.why_no_idle_times else { return Ok(Order::IdleTime) };
    if abilities.has_frequencies {
        bail!(
            "{why}. BYTES, TARGET, FRACTION, KEYS and MEMORY take the least frequently used keys"
        );
    }
    bail!("{why}. The oldest keys cannot be told, and none is deleted on a guess")
}

/// The goal in a unit that the server can measure.
fn measurable(goal: PurgeGoal, abilities: &Abilities, output: &mut Output) -> Result<PurgeGoal> {
    let Some(why) = &abilities.why_no_usage else { return Ok(goal) };
    match goal {
        PurgeGoal::Oldest(amount @ Amount::Fraction(_), _) => {
            output
                .warn(&format!("{why}, so the fraction is of the keys, and not of their bytes."))?;
            Ok(PurgeGoal::Oldest(amount, Weight::Keys))
        }
        PurgeGoal::Oldest(_, Weight::Bytes) | PurgeGoal::Memory(_) => {
            bail!("{why}, so a goal in bytes cannot be measured. Give IDLE, KEYS or FRACTION")
        }
        _ => output.warn(&format!("{why}, so no sizes are shown.")).map(|()| goal),
    }
}

fn method(nodes: &mut [&mut Node], source: Source, output: &mut Output) -> Result<Method> {
    if source == Source::Module {
        return Ok(Method::Module);
    }
    if let Some(node) = nodes.iter().find(|node| node.info.number("blessed_keys") > 0.0) {
        bail!(
            "{} has keys that BLESS keeps from eviction, and only the module can tell which",
            node.address
        );
    }
    let Some(words) = first_refusal(nodes, Method::Script)? else { return Ok(Method::Script) };
    output.warn(&format!(
        "the server refuses EVAL ({words}), so a key is checked one round trip before it is deleted. A use within that round trip does not save it."
    ))?;
    Ok(Method::Commands)
}

/// The module marks its protected keys itself, unless it is left out.
fn protected(nodes: &mut [&mut Node], source: Source, options: &Options) -> Result<Vec<Glob>> {
    let given = options.protect.iter().map(|pattern| Glob::new(pattern.as_bytes()));
    let mut patterns: Vec<_> = given.collect::<Result<_, _>>().context("--protect")?;
    for node in nodes.iter_mut().filter(|node| node.has_module() && source == Source::Server) {
        patterns.extend(node.settings()?.protected().iter().cloned());
    }
    Ok(patterns)
}

fn default_rate(node: &mut Node, method: Method) -> Option<u64> {
    if method != Method::Module {
        return Some(DEFAULT_KEYS_PER_SECOND);
    }
    Some(node.settings().ok()?.numbers.rate_limit).filter(|&rate| rate > 0)
}

impl Decision {
    pub fn new(
        primaries: &mut [&mut Node],
        request: &Purge,
        options: &Options,
        output: &mut Output,
    ) -> Result<Self> {
        let mut abilities = abilities(primaries, request.goal, options.apply)?;
        let order = order(request.goal, &abilities)?;
        let goal = measurable(request.goal, &abilities, output)?;
        if abilities.sizes == Sizes::Lengths {
            abilities.sizes = Sizes::Unknown;
        }
        let method = method(primaries, abilities.source, output)?;
        output.set("atomic", method != Method::Commands);
        let mut most_bytes = u64::MAX;
        for node in primaries.iter_mut().filter(|_| options.backup.is_some()) {
            most_bytes = most_bytes.min(backup::largest_reply(node)?);
        }
        let queues = match (options.keep_queues, options.no_auto_protect) {
            (true, _) => Queues::Stay,
            (_, true) => Queues::Go,
            _ => Queues::StayUnlessNamed,
        };
        let policy = primaries[0].policy();
        if policy.starts_with("volatile-") && !request.volatile {
            output.warn(&format!(
                "{policy} never evicts a key without a TTL, but this command does. Add VOLATILE to leave those."
            ))?;
        }
        let protected = protected(primaries, abilities.source, options)?;
        let is_for_memory = matches!(goal, PurgeGoal::Memory(_));
        let on_snapshot = match (options.wait_for_snapshots, is_for_memory) {
            (true, _) => OnSnapshot::Wait,
            (false, true) => OnSnapshot::GoOn,
            (false, false) => OnSnapshot::Stop,
        };
        let rate = options.rate.or(request.keys_per_second);
        Ok(Self {
            goal,
            db: request.db,
            selection: Selection::new(request, protected, queues, most_bytes),
            most_bytes,
            needs_ttl: request.volatile,
            order,
            abilities,
            method,
            keys_per_second: rate.or_else(|| default_rate(primaries[0], method)),
            on_snapshot,
            trusts_idle_times: options.trust_idle_times,
            samples: request.samples,
            applies: options.apply,
            is_outage: is_for_memory && primaries.iter_mut().any(|node| refusal(node).is_some()),
        })
    }

    /// Stops the run, warns, or lets a doubt pass that cannot change which keys go.
    pub fn weigh(&self, address: &str, doubt: &Doubt, output: &mut Output) -> Result<()> {
        let stops = match (doubt, self.goal) {
            // The sweep tells of it, once it has waited.
            (Doubt::Snapshot, _) if self.on_snapshot == OnSnapshot::Wait => return Ok(()),
            (Doubt::Snapshot, _) if self.is_outage => false,
            (Doubt::Snapshot, _) if !self.applies => {
                return output.warn(&format!("{}.", ages::refusal(address, doubt)));
            }
            (Doubt::Snapshot, _) => true,
            (Doubt::Promotion { .. } | Doubt::ClockAhead { .. }, _) if self.trusts_idle_times => {
                return Ok(());
            }
            (Doubt::Promotion { known_seconds }, PurgeGoal::Idle { ms }) => {
                if ms.div_ceil(1000) <= known_seconds.unsigned_abs() {
                    return Ok(());
                }
                true
            }
            (Doubt::Promotion { known_seconds }, _) => {
                *known_seconds < SETTLED_PROMOTION_SECONDS && !self.is_outage
            }
            // A step forward leaves the order of the keys as it was.
            (Doubt::ClockAhead { .. }, PurgeGoal::Oldest(..) | PurgeGoal::Memory(_)) => {
                return Ok(());
            }
            _ => false,
        };
        ensure!(!stops, ages::refusal(address, doubt));
        output.warn(&ages::warning(address, doubt))
    }
}
