//! What the primaries report, summed.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::curve::Curve;
use crate::node::{NOT_LOADED, Node, Reply};

#[derive(Default)]
pub struct Family {
    pub pattern: Vec<u8>,
    pub keys: f64,
    pub bytes: f64,
    pub reads: f64,
    pub misses: f64,
    pub writes: f64,
    /// From the primary with the most misses, and those misses.
    pub refill_us: f64,
    refill_misses: f64,
}

#[derive(Default)]
pub struct Budget {
    pub name: Vec<u8>,
    pub pattern: Vec<u8>,
    pub limit: f64,
    pub bytes: f64,
    pub evicted_keys: f64,
    pub state: String,
}

pub struct Gathered {
    pub primaries: usize,
    pub used_memory: f64,
    pub maxmemory: f64,
    /// `approx.maxmemory`.
    pub level: f64,
    pub native_policy: String,
    pub objective: String,
    pub evicted_keys: f64,
    /// `None` unless every primary has the advisor on.
    pub curve: Option<Curve>,
    pub families: Vec<Family>,
    /// An error for a user who may not list them.
    pub budgets: Result<Vec<Budget>>,
}

fn ask_each(primaries: &mut [Node], words: &[&str]) -> Result<Vec<Reply>> {
    primaries.iter_mut().map(|node| node.must(words)).collect()
}

fn families(replies: &[Reply]) -> Vec<Family> {
    let mut families = BTreeMap::<_, Family>::new();
    for own in replies.iter().flat_map(Reply::items) {
        let pattern = own.field("pattern").bytes();
        let family =
            families.entry(pattern.clone()).or_insert(Family { pattern, ..Family::default() });
        family.keys += own.number("keys");
        family.bytes += own.number("bytes");
        family.reads += own.number("reads");
        family.misses += own.number("misses");
        family.writes += own.number("writes");
        if own.number("misses") >= family.refill_misses {
            (family.refill_us, family.refill_misses) =
                (own.number("refill_us"), own.number("misses"));
        }
    }
    let mut families: Vec<_> = families.into_values().collect();
    families.sort_by(|a, b| b.bytes.total_cmp(&a.bytes));
    families
}

fn budgets(replies: &[Reply]) -> Vec<Budget> {
    let mut budgets = BTreeMap::<_, Budget>::new();
    for own in replies.iter().flat_map(Reply::items) {
        let (name, pattern, state) =
            (own.field("name").bytes(), own.field("match").bytes(), own.field("state").text());
        let budget =
            budgets.entry(name.clone()).or_insert(Budget { name, pattern, ..Budget::default() });
        budget.limit += own.number("limit");
        budget.bytes += own.number("bytes");
        budget.evicted_keys += own.number("evicted_keys");
        if matches!(budget.state.as_str(), "" | "ok" | "evicting" | "counting") {
            budget.state = state;
        }
    }
    budgets.into_values().collect()
}

impl Gathered {
    pub fn from(primaries: &mut [Node]) -> Result<Self> {
        for node in primaries.iter() {
            ensure!(node.has_module(), "on {} {NOT_LOADED}", node.address);
        }
        let (mut curves, mut listed) = (Vec::new(), Vec::new());
        if primaries.iter().all(|node| node.info.number("approx_advisor") == 1.0) {
            (curves, listed) = (
                ask_each(primaries, &["APPROX.CURVE"])?,
                ask_each(primaries, &["APPROX.FAMILIES"])?,
            );
        }
        let budgets =
            ask_each(primaries, &["APPROX.BUDGET", "LIST"]).map(|replies| budgets(&replies));
        let sum = |name| primaries.iter().map(|node| node.info.number(name)).sum();
        Ok(Self {
            primaries: primaries.len(),
            used_memory: sum("used_memory"),
            maxmemory: sum("maxmemory"),
            level: sum("approx_maxmemory"),
            native_policy: primaries[0].info.text("maxmemory_policy").into(),
            objective: primaries[0].info.text("approx_objective").into(),
            evicted_keys: sum("approx_evicted_keys"),
            curve: Curve::merged(&curves),
            families: families(&listed),
            budgets,
        })
    }
}
