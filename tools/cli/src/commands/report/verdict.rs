//! Whether to switch on, why, and what to expect.
//!
//! The rule: it advises a change only where the forecast shows a gain. Where the tool cannot know, it
//! says so.

use anyhow::Result;
use approx_evict::policy::Policy;

use super::curve::Curve;
use super::forecast::{Forecast, Growth, forecast, has_been_full};
use super::gather::{Gathered, total};
use crate::commands::check::{QUICK_SCANNED_KEYS, applying};
use crate::commands::memory::holdings::MAX_KEPT_SHARE;
use crate::commands::switch::choices::Choices;
use crate::commands::switch::plan::{Plan, Question, plan};
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::text::{bytes, percent, readable};

/// A smaller gain is within the curve's error.
const LEAST_GAIN: f64 = 0.03;
/// The objective `bytes` is named where misses would fetch this many times the bytes.
const NOTABLE_BYTES_RATIO: f64 = 1.05;
/// There are no reads to speak of if there is under one for this many writes, of this many at least.
const WRITES_PER_READ: (f64, f64) = (100.0, 10_000.0);
/// Below this for each key, the module's own bytes are a large share.
const TINY_KEY_BYTES: f64 = 200.0;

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

/// A sentence, if the protected keys are growing to where they would fill a primary.
fn outgrown(plan: &Plan, growth: &Growth) -> Option<String> {
    let mut primaries = plan.primaries.iter();
    let full = primaries
        .find(|own| own.holdings.kept + growth.protected_bytes > own.level * MAX_KEPT_SHARE)?;
    Some(format!(
        "{} would be protected, and is growing. By its writes and TTLs, the protected keys would add {} to a level of {}, and writes would be refused. Give it a shorter TTL or a budget instead, or raise maxmemory.",
        readable(&growth.fastest),
        bytes(growth.protected_bytes),
        bytes(full.level)
    ))
}

fn gain(node: &Node, miss_ratio: f64, forecast: &Forecast) -> String {
    let [now, then] = [miss_ratio, forecast.miss_ratio].map(percent);
    let price = match forecast.bytes_ratio {
        Some(ratio) if ratio > 1.0 => {
            format!(" They would fetch {} more bytes.", percent(ratio - 1.0))
        }
        Some(ratio) => format!(" They would fetch {} fewer bytes.", percent(1.0 - ratio)),
        None => String::new(),
    };
    let is_dear = forecast.bytes_ratio.is_some_and(|ratio| ratio > NOTABLE_BYTES_RATIO);
    let remedy = match is_dear && node.info.text("approx_objective") != "bytes" {
        true => {
            " If bytes from the origin cost you more than requests do, set approx.objective bytes."
        }
        false => "",
    };
    format!("misses would fall from {now} under {} to {then}.{price}{remedy}", node.policy())
}

fn why_no_gain(primaries: &[Node], plan: &Plan) -> &'static str {
    let keys: f64 = primaries.iter().map(|node| node.info.keyspace_total("keys")).sum();
    if total(primaries, "expired_keys") > total(primaries, "evicted_keys") {
        "More keys expire than are evicted, so most misses come from TTLs, which no policy changes."
    } else if total(primaries, "used_memory") < keys * TINY_KEY_BYTES {
        "The keys are so small that what the module keeps on each would cost the hits that it gains."
    } else if !plan.evictable.protected.is_empty() || !plan.sessions.is_empty() {
        "With the protected keys kept, adaptive would miss no less. Switch on only if you want that protection."
    } else {
        "Adaptive would miss about as much as the server's own policy does."
    }
}

/// For a deployment that is full, with a plan that is safe.
fn by_traffic(
    primaries: &[Node],
    found: &Gathered,
    curve: &Curve,
    plan: Plan,
    growth: &Growth,
) -> Advice {
    let writes: f64 = found.families.iter().map(|family| family.traffic.writes).sum();
    let policy = primaries[0].policy();
    if let Some(reason) = outgrown(&plan, growth).filter(|_| policy != "noeviction") {
        return advice(Verdict::NeedsADecision, reason);
    }
    let forecast = forecast(primaries, found, &plan, growth);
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
            let gain = gain(&primaries[0], curve.miss_ratio, own);
            if plan.order == Policy::Ttl {
                let reason = format!("enable keeps the order of {policy}, so it gains only budgets and protection. If that order does not matter, change to volatile-lru first. Then {gain}");
                return advice(Verdict::NeedsADecision, reason);
            }
            (Verdict::Enable, format!("In the same memory, {gain}"))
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
        let plan = plan(deployment, choices, QUICK_SCANNED_KEYS).ok();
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
    let plan = match plan(deployment, choices, QUICK_SCANNED_KEYS) {
        Ok(plan) => plan,
        Err(cause) => {
            let reason = match cause.downcast() {
                Ok(Question(question)) => question,
                Err(cause) => {
                    format!("The tool could not find out which keys must stay: {cause:#}")
                }
            };
            return Ok(advice(Verdict::NeedsADecision, reason));
        }
    };
    if let Some(share) = plan.replica_read_share {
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
    let primaries = deployment.primaries()?;
    let growth = Growth::of(primaries, &found.families, &plan)?;
    Ok(by_traffic(primaries, found, &curve, plan, &growth))
}
