//! Whether to switch on, why, and what to expect.
//!
//! The rule: a figure is given only from warm points of the curve, with all that could not be
//! evicted charged to it. Where the tool cannot know, it says so.

use anyhow::Result;

use super::curve::{Curve, Needed};
use super::gather::{Gathered, total};
use crate::commands::check::{QUICK_SCANNED_KEYS, applying, replica_read_share};
use crate::commands::memory::headroom::Needs;
use crate::commands::memory::holdings::MAX_KEPT_SHARE;
use crate::commands::switch::enable::{self, Choices, Plan, Question};
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::text::{bytes, percent};

/// A server that has evicted nothing counts as full from this share of `maxmemory` on.
const FULL_SHARE: f64 = 0.9;
/// A smaller gain or saving is within the curve's error.
const LEAST_GAIN: f64 = 0.03;
const LEAST_SAVING: f64 = 0.05;
/// A saving is sized for this share of the present misses, and for this much more that must stay.
const SAVING_GOAL: f64 = 0.98;
const KEPT_MARGIN: f64 = 1.1;
/// There are no reads to speak of if there is under one for this many writes, of this many at least.
const WRITES_PER_READ: (f64, f64) = (100.0, 10_000.0);
/// Below this for each key, the module's own bytes are a large share.
const TINY_KEY_BYTES: f64 = 200.0;
/// About what MEMORY USAGE leaves out for a key, and again for its TTL.
const TABLE_BYTES: f64 = 24.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Enable,
    Enabled,
    NothingToGain,
    NeedsMoreTraffic,
    NeedsADecision,
    NoModule,
}

impl Verdict {
    pub fn code_and_title(self) -> (&'static str, &'static str) {
        match self {
            Self::Enable => ("enable", "Switch on"),
            Self::Enabled => ("enabled", "Switched on"),
            Self::NothingToGain => ("nothing_to_gain", "Nothing to gain"),
            Self::NeedsMoreTraffic => ("needs_more_traffic", "Needs more traffic"),
            Self::NeedsADecision => ("needs_a_decision", "Needs a decision"),
            Self::NoModule => ("no_module", "No module"),
        }
    }
}

pub struct Forecast {
    pub miss_ratio: f64,
    /// For each primary. `None` if it is not known, or is no saving.
    pub enough_maxmemory: Option<f64>,
}

pub struct Advice {
    pub verdict: Verdict,
    pub reason: String,
    pub forecast: Option<Forecast>,
    /// Only if it is advised.
    pub plan: Option<Plan>,
}

fn advice(verdict: Verdict, reason: impl Into<String>) -> Advice {
    Advice { verdict, reason: reason.into(), forecast: None, plan: None }
}

fn has_been_full(node: &Node) -> bool {
    node.maxmemory() > 0.0
        && (node.info.number("evicted_keys") > 0.0
            || node.info.counted_memory() >= node.maxmemory() * FULL_SHARE)
}

/// Memory that is neither keys nor anything else that the curve allows for, such as a cluster
/// node's table for each slot. 0 if it could be the error of `key_bytes`.
fn unexplained_bytes(node: &Node, key_bytes: f64) -> f64 {
    let known = [
        "used_memory_startup",
        "approx_memory_bytes",
        "mem_clients_normal",
        "mem_replication_backlog",
    ];
    let tables =
        (node.info.keyspace_total("keys") + node.info.keyspace_total("expires")) * TABLE_BYTES;
    let explained =
        key_bytes + tables + known.map(|name| node.info.number(name)).iter().sum::<f64>();
    let rest = node.info.counted_memory() - explained;
    if rest > node.maxmemory() * LEAST_SAVING { rest } else { 0.0 }
}

/// One primary's miss ratio under the plan, and the `maxmemory` that would do. `None` until it is warm.
fn forecast_one(
    node: &Node,
    found: &Gathered,
    plan: &Plan,
    at: usize,
) -> Option<(f64, Option<f64>)> {
    let (curve, (level, holdings)) = (&found.curves[at], plan.primaries[at]);
    let needs = Needs::of(node, node.maxmemory(), &plan.policy);
    // The curve has charged what cannot be evicted today, and the plan may protect more.
    let uncharged = (holdings.unevictable - curve.unevictable_bytes).max(0.0)
        + node.info.number("approx_advisor_bytes")
        + unexplained_bytes(node, found.key_bytes[at]);
    let Some(miss_ratio) = curve.adaptive_at(level - uncharged - needs.backlog_within(level))
    else {
        return (curve.reads == 0.0 || !has_been_full(node)).then_some((curve.miss_ratio, None));
    };
    let enough_level = match curve.needed(curve.miss_ratio * SAVING_GOAL, |point| point.adaptive)? {
        Needed::AtMost(limit) | Needed::About(limit) => limit + uncharged,
        Needed::MoreThan(_) => return Some((miss_ratio, None)),
    };
    let enough_level = enough_level.max(holdings.kept * KEPT_MARGIN / MAX_KEPT_SHARE);
    let enough = (enough_level * node.maxmemory() / level).max(enough_level + needs.buffers());
    Some((miss_ratio, Some(enough)))
}

fn forecast(primaries: &[Node], found: &Gathered, plan: &Plan) -> Option<Forecast> {
    let curves = &found.curves;
    let reads = curves.iter().map(|curve| curve.reads).sum::<f64>();
    let (mut miss_ratio, mut enough) = (0.0, Some(0.0f64));
    for (at, (node, curve)) in primaries.iter().zip(curves).enumerate() {
        let (own_ratio, own_enough) = forecast_one(node, found, plan, at)?;
        miss_ratio += own_ratio * curve.reads / reads;
        enough = enough.zip(own_enough).map(|(most, own)| most.max(own));
    }
    // Whole 64 KB, and from 100 MB on whole megabytes.
    let rounded = enough.map(|bytes| {
        let unit = f64::from(if bytes < 1e8 { 1 << 16 } else { 1 << 20 });
        (bytes / unit).ceil() * unit
    });
    let saves = |bytes: &f64| {
        primaries.iter().all(|node| *bytes <= node.maxmemory() * (1.0 - LEAST_SAVING))
    };
    (reads > 0.0).then(|| Forecast { miss_ratio, enough_maxmemory: rounded.filter(saves) })
}

fn why_no_gain(primaries: &[Node], plan: &Plan) -> &'static str {
    let keys: f64 = primaries.iter().map(|node| node.info.keyspace_total("keys")).sum();
    if total(primaries, "expired_keys") > total(primaries, "evicted_keys") {
        "More keys expire than are evicted, so most misses come from TTLs, which no policy changes."
    } else if total(primaries, "used_memory") < keys * TINY_KEY_BYTES {
        "The keys are so small that what the module keeps on each would cost the hits that it gains."
    } else if !plan.evictable.protected.is_empty() {
        "With the protected keys kept, adaptive would miss no less. Switch on only if you want that protection."
    } else {
        "Adaptive would miss about as much as the server's own policy does."
    }
}

/// For a deployment that is full, with a plan that is safe.
fn by_traffic(primaries: &[Node], found: &Gathered, curve: &Curve, plan: Plan) -> Advice {
    let writes: f64 = found.families.iter().map(|family| family.traffic.writes).sum();
    let (forecast, policy) = (forecast(primaries, found, &plan), primaries[0].policy());
    let (verdict, reason) = match &forecast {
        _ if policy == "noeviction" => {
            (Verdict::Enable, "The server refuses writes when it is full, and the module would evict the keys that you chose instead.".into())
        }
        _ if writes >= WRITES_PER_READ.1 && curve.reads * WRITES_PER_READ.0 < writes => {
            (Verdict::NothingToGain, "It is written to and hardly read, so there are no misses to save.".into())
        }
        None if curve.adaptive_at(curve.limit).is_some() => {
            let reason = "With all that cannot be evicted set aside, under a quarter of the memory would be left for the rest, and the curve does not reach that far.";
            (Verdict::NeedsADecision, reason.into())
        }
        None => {
            (Verdict::NeedsMoreTraffic, "The advisor has seen too little: its simulated cache has not yet filled and turned over.".into())
        }
        Some(own) if own.miss_ratio < curve.miss_ratio * (1.0 - LEAST_GAIN) => {
            let [now, then] = [curve.miss_ratio, own.miss_ratio].map(percent);
            (Verdict::Enable, format!("In the same memory, misses would fall from {now} under {policy} to {then}."))
        }
        Some(_) => (Verdict::NothingToGain, why_no_gain(primaries, &plan).into()),
    };
    let is_advised = verdict == Verdict::Enable;
    let forecast = forecast.map(|own| Forecast {
        enough_maxmemory: own.enough_maxmemory.filter(|_| is_advised),
        ..own
    });
    Advice { verdict, reason, forecast, plan: is_advised.then_some(plan) }
}

pub fn without_module(primaries: &[Node]) -> Advice {
    let lacking = primaries.iter().find(|node| !node.has_module());
    let reason = match lacking.filter(|_| primaries.iter().any(Node::has_module)) {
        Some(node) => format!("Only some primaries have the module: on {} it is not loaded. These figures come from the keys alone.", node.address),
        None => "The module is not loaded, so these figures come from the keys alone. Nothing was changed.".into(),
    };
    advice(Verdict::NoModule, reason)
}

pub fn advise(deployment: &mut Deployment, found: &Gathered, choices: &Choices) -> Result<Advice> {
    let primaries = deployment.primaries()?;
    if primaries.iter().all(|node| node.level() > 0.0) {
        let reason = format!(
            "The module holds the data at {}.",
            bytes(total(primaries, "approx_maxmemory"))
        );
        let plan = enable::plan(deployment, choices, QUICK_SCANNED_KEYS).ok().and_then(Result::ok);
        return Ok(Advice { plan, ..advice(Verdict::Enabled, reason) });
    }
    if !primaries.iter().any(has_been_full) {
        return Ok(advice(
            Verdict::NothingToGain,
            match total(primaries, "maxmemory") > 0.0 {
                true => {
                    "It has never been full, so its misses come from new keys and TTLs, and none from eviction. Ask again if it fills."
                }
                false => {
                    "It has no maxmemory and is never full, so none of its misses comes from eviction."
                }
            },
        ));
    }
    let plan = match enable::plan(deployment, choices, QUICK_SCANNED_KEYS) {
        Ok(Ok(plan)) => plan,
        Ok(Err(Question(question))) => return Ok(advice(Verdict::NeedsADecision, question)),
        Err(cause) => {
            let reason = format!("The tool could not find out which keys must stay: {cause:#}");
            return Ok(advice(Verdict::NeedsADecision, reason));
        }
    };
    if let Some(share) = replica_read_share(&deployment.nodes) {
        return Ok(advice(
            Verdict::NeedsADecision,
            format!(
                "Replicas serve {} of the reads, which a primary never sees, so no gain or saving can be promised. Switch on only for budgets or protection, and keep maxmemory.",
                percent(share)
            ),
        ));
    }
    let Some(curve) = Curve::merged(&found.curves) else {
        let command = applying(&deployment.arguments, &["approx.advisor", "yes"]);
        return Ok(advice(
            Verdict::NeedsMoreTraffic,
            format!("The advisor is off, so it has seen no traffic. Run: {command}"),
        ));
    };
    Ok(by_traffic(deployment.primaries()?, found, &curve, plan))
}
