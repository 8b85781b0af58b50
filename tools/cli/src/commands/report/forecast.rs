//! What to expect after `enable`: the misses, their bytes, and whether what must stay will fit.
//!
//! The rule: a figure is given only from warm points of the curve, with all that could not be evicted
//! charged to it, at the size to which it is growing.

use anyhow::Result;
use approx_evict::scope::Glob;

use super::curve::Needed;
use super::families::Family;
use super::gather::Gathered;
use crate::commands::memory::growth::growth_factors;
use crate::commands::memory::headroom::Needs;
use crate::commands::memory::holdings::MAX_KEPT_SHARE;
use crate::commands::switch::plan::Plan;
use crate::commands::switch::sessions::SIZE_MARGIN;
use crate::connection::node::Node;

/// A server that has evicted nothing counts as full from this share of `maxmemory` on.
const FULL_SHARE: f64 = 0.9;
/// A smaller saving is within the curve's error.
const LEAST_SAVING: f64 = 0.05;
/// A saving is sized for this share of the present misses, and for this much more that must stay.
const SAVING_GOAL: f64 = 0.98;
const KEPT_MARGIN: f64 = 1.1;
/// About what MEMORY USAGE leaves out for a key, and again for its TTL.
const TABLE_BYTES: f64 = 24.0;
/// A family with more writes than this for each key that it has had is being rewritten, and not growing.
const WRITES_PER_NEW_KEY: f64 = 2.0;
const WITHOUT_BOUND: f64 = f64::MAX;

pub struct Forecast {
    pub miss_ratio: f64,
    /// The bytes that misses would fetch, over those that they fetch now.
    pub bytes_ratio: Option<f64>,
    /// For each primary. `None` if it is not known, or is no saving.
    pub enough_maxmemory: Option<f64>,
}

/// What the keys that the plan keeps will add to their present size.
pub struct Growth {
    /// For each pattern of the plan's sessions, its keys in the end over its keys now.
    sessions: Vec<f64>,
    /// On each primary.
    pub protected_bytes: f64,
    /// The pattern of the protected family that adds most.
    pub fastest: Vec<u8>,
}

impl Growth {
    pub fn of(primaries: &mut [Node], families: &[Family], plan: &Plan) -> Result<Self> {
        let is_protected = |own: &&Family| {
            own.keys > 0.0 && plan.evictable.protected.iter().any(|glob| glob.matches(&own.pattern))
        };
        let protected: Vec<_> = families.iter().filter(is_protected).collect();
        let mut patterns: Vec<_> = plan.sessions.iter().map(|own| own.0.clone()).collect();
        for family in &protected {
            patterns.push(Glob::new(&family.pattern)?);
        }
        let mut sessions = growth_factors(&mut primaries[0], &patterns)?;
        let factors = sessions.split_off(plan.sessions.len());
        for (factor, (glob, _)) in sessions.iter_mut().zip(&plan.sessions) {
            // Sessions that are evicted today will stay until they fill their share.
            if families.iter().any(|own| glob.matches(&own.pattern) && lost_keys(own) > own.keys) {
                *factor = WITHOUT_BOUND;
            }
        }
        let added =
            protected.iter().zip(factors).map(|(own, factor)| (own, added_bytes(own, factor)));
        let added: Vec<_> = added.collect();
        let fastest = added.iter().max_by(|a, b| a.1.total_cmp(&b.1));
        Ok(Self {
            sessions,
            protected_bytes: added.iter().map(|own| own.1).sum::<f64>() / primaries.len() as f64,
            fastest: fastest.map_or(Vec::new(), |(own, _)| own.pattern.clone()),
        })
    }
}

/// A key that was evicted and then missed has been written again, and is not lost.
fn lost_keys(family: &Family) -> f64 {
    (family.traffic.evicted_keys - family.traffic.misses).max(0.0)
}

/// What a family adds once it is protected: the growth that its TTLs allow, or if that is more, the
/// keys that have been evicted from it so far.
fn added_bytes(family: &Family, factor: f64) -> f64 {
    let traffic = family.traffic;
    if traffic.writes > WRITES_PER_NEW_KEY * (family.keys + traffic.evicted_keys) {
        return 0.0;
    }
    let added_keys = (family.volatile_keys * (factor - 1.0)).max(lost_keys(family));
    family.bytes.unwrap_or(0.0) * added_keys / family.keys
}

pub fn has_been_full(node: &Node) -> bool {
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

/// For one primary. `None` until it is warm.
fn forecast_one(
    node: &Node,
    found: &Gathered,
    (plan, growth): (&Plan, &Growth),
    at: usize,
) -> Option<Forecast> {
    let curve = &found.curves[at];
    let planned = &plan.primaries[at];
    let needs = Needs::of(node, node.maxmemory(), &plan.policy);
    let mut session_bytes = 0.0;
    // Their shares shrink with maxmemory.
    let mut least_for_sessions = 0.0f64;
    for ((bytes, factor), (_, share)) in
        planned.session_bytes.iter().zip(&growth.sessions).zip(&plan.sessions)
    {
        session_bytes += (bytes * factor).min(share * node.maxmemory());
        least_for_sessions = least_for_sessions.max(bytes * SIZE_MARGIN / share);
    }
    let more_kept = session_bytes + growth.protected_bytes;
    // The curve has charged what cannot be evicted today, and the plan may protect more.
    let uncharged = (planned.holdings.unevictable - curve.unevictable_bytes).max(0.0)
        + more_kept
        + node.info.number("approx_advisor_bytes")
        + unexplained_bytes(node, found.key_bytes[at]);
    let room = planned.level - uncharged - needs.backlog_within(planned.level);
    let Some(miss_ratio) = curve.adaptive_at(room) else {
        let unchanged = Forecast {
            miss_ratio: curve.miss_ratio,
            bytes_ratio: Some(1.0),
            enough_maxmemory: None,
        };
        return (curve.reads == 0.0 || !has_been_full(node)).then_some(unchanged);
    };
    let enough_level = match curve.needed(curve.miss_ratio * SAVING_GOAL, |point| point.adaptive)? {
        Needed::AtMost(limit) | Needed::About(limit) => Some(limit + uncharged),
        Needed::MoreThan(_) => None,
    };
    let enough_maxmemory = enough_level.map(|level| {
        let level = level.max((planned.holdings.kept + more_kept) * KEPT_MARGIN / MAX_KEPT_SHARE);
        let in_proportion = level * node.maxmemory() / planned.level;
        in_proportion.max(level + needs.buffers()).max(least_for_sessions)
    });
    Some(Forecast { miss_ratio, bytes_ratio: curve.bytes_ratio_at(room), enough_maxmemory })
}

pub fn forecast(
    primaries: &[Node],
    found: &Gathered,
    plan: &Plan,
    growth: &Growth,
) -> Option<Forecast> {
    let curves = &found.curves;
    let reads: f64 = curves.iter().map(|curve| curve.reads).sum();
    let misses: f64 = curves.iter().map(|curve| curve.reads * curve.miss_ratio).sum();
    let mut miss_ratio = 0.0;
    let mut bytes_ratio = Some(0.0).filter(|_| misses > 0.0);
    let mut enough = Some(0.0f64);
    for (at, (node, curve)) in primaries.iter().zip(curves).enumerate() {
        let own = forecast_one(node, found, (plan, growth), at)?;
        let part_of_misses = curve.reads * curve.miss_ratio / misses;
        miss_ratio += own.miss_ratio * curve.reads / reads;
        bytes_ratio = bytes_ratio.zip(own.bytes_ratio).map(|(sum, own)| sum + own * part_of_misses);
        enough = enough.zip(own.enough_maxmemory).map(|(most, own)| most.max(own));
    }
    // Whole 64 KB, and from 100 MB on whole megabytes.
    let rounded = enough.map(|bytes| {
        let unit = f64::from(if bytes < 1e8 { 1 << 16 } else { 1 << 20 });
        (bytes / unit).ceil() * unit
    });
    let saves = |bytes: &f64| {
        primaries.iter().all(|node| *bytes <= node.maxmemory() * (1.0 - LEAST_SAVING))
    };
    (reads > 0.0).then(|| Forecast {
        miss_ratio,
        bytes_ratio,
        enough_maxmemory: rounded.filter(saves),
    })
}
