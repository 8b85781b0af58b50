//! What the module reports on each primary, summed.

use std::collections::BTreeMap;

use anyhow::Result;

use super::curve::Curve;
use super::families::{Family, Traffic};
use super::largest::{self, LargeKey};
use crate::commands::switch::previous::Previous;
use crate::connection::node::{Node, Reply};

/// As in INFO's `prefixes_at_limit`.
const AT_LIMIT: f64 = 0.9;

#[derive(Default)]
pub struct Budget {
    pub name: Vec<u8>,
    pub pattern: Vec<u8>,
    pub limit: f64,
    pub bytes: f64,
    pub charged_bytes: f64,
    pub evicted_keys: f64,
    pub state: String,
    /// The delimiter, if the limit holds for each prefix.
    pub each: Vec<u8>,
    /// Those at their limits on some node, fullest first.
    pub prefixes: Vec<Prefix>,
}

pub struct Prefix {
    pub prefix: Vec<u8>,
    pub address: String,
    pub limit: f64,
    pub charged_bytes: f64,
    pub evicted_keys: f64,
    pub state: String,
}

pub struct Gathered {
    /// One for each primary, or none unless every primary has the advisor on.
    pub curves: Vec<Curve>,
    /// The sizes of all keys of each.
    pub key_bytes: Vec<f64>,
    pub families: Vec<Family>,
    pub largest_keys: Vec<LargeKey>,
    /// When `enable` ran, if the module is evicting since.
    pub miss_ratio_before: Option<f64>,
    /// An error for a user who may not list them.
    pub budgets: Result<Vec<Budget>>,
}

pub fn total(primaries: &[Node], field: &str) -> f64 {
    primaries.iter().map(|node| node.info.number(field)).sum()
}

fn families(replies: &[Reply]) -> Result<Vec<Family>> {
    let mut families = BTreeMap::<_, Family>::new();
    for own in replies.iter().flat_map(Reply::items) {
        let pattern = own.field("pattern")?.bytes();
        let family =
            families.entry(pattern.clone()).or_insert(Family { pattern, ..Family::default() });
        family.keys += own.number("keys")?;
        family.volatile_keys += own.number("volatile_keys")?;
        *family.bytes.get_or_insert(0.0) += own.number("bytes")?;
        family.traffic.add(Traffic {
            reads: own.number("reads")?,
            misses: own.number("misses")?,
            adaptive_misses: own.number("adaptive_misses")?,
            writes: own.number("writes")?,
            // An older module does not count them.
            evicted_keys: own.number("evicted_keys").unwrap_or(0.0),
            refill_us: own.number("refill_us")?,
        });
    }
    Ok(families.into_values().collect())
}

fn largest_keys(primaries: &[Node], replies: &[Reply]) -> Result<Vec<LargeKey>> {
    let mut keys = Vec::new();
    for (node, listed) in primaries.iter().zip(replies) {
        for family in listed.items() {
            for own in family.field("largest_keys")?.items() {
                let (db, bytes) = (own.number("db")? as u32, own.number("bytes")?);
                let mut key = LargeKey::new(&own.field("key")?.bytes(), node, db, bytes);
                key.family = family.field("pattern")?.bytes();
                largest::note(&mut keys, bytes, || key);
            }
        }
    }
    Ok(keys)
}

fn budgets(primaries: &mut [Node]) -> Result<Vec<Budget>> {
    let mut budgets = BTreeMap::<_, Budget>::new();
    for node in primaries {
        for own in node.must(&["APPROX.BUDGET", "LIST"])?.items() {
            let (name, pattern) = (own.field("name")?.bytes(), own.field("match")?.bytes());
            let budget = budgets.entry(name.clone()).or_insert(Budget {
                name,
                pattern,
                ..Budget::default()
            });
            budget.limit += own.number("limit")?;
            budget.bytes += own.number("bytes")?;
            // An older module gives none of these.
            budget.charged_bytes += own.number("charged_bytes").or_else(|_| own.number("bytes"))?;
            budget.each = own.field("each").map_or(Vec::new(), |each| each.bytes());
            for near in own.field("prefixes").iter().flat_map(|all| all.items()) {
                let prefix = Prefix {
                    prefix: near.field("prefix")?.bytes(),
                    address: node.address.clone(),
                    limit: own.number("limit")?,
                    charged_bytes: near.number("charged_bytes")?,
                    evicted_keys: near.number("evicted_keys")?,
                    state: near.field("state")?.text(),
                };
                budget
                    .prefixes
                    .extend(Some(prefix).filter(|own| own.charged_bytes >= AT_LIMIT * own.limit));
            }
            budget.prefixes.sort_by(|a, b| b.charged_bytes.total_cmp(&a.charged_bytes));
            budget.evicted_keys += own.number("evicted_keys")?;
            if matches!(budget.state.as_str(), "" | "ok" | "evicting" | "counting") {
                budget.state = own.field("state")?.text();
            }
        }
    }
    Ok(budgets.into_values().collect())
}

fn miss_ratio_before(node: &mut Node) -> Option<f64> {
    Previous::of(&node.settings().ok()?).miss_ratio().filter(|_| node.level() > 0.0)
}

impl Gathered {
    pub fn from(primaries: &mut [Node]) -> Result<Self> {
        let (mut curves, mut listed) = (Vec::new(), Vec::new());
        let is_advised = primaries.iter().all(|node| node.info.number("approx_advisor") == 1.0);
        for node in primaries.iter_mut().filter(|_| is_advised) {
            curves.push(Curve::parse(&node.must(&["APPROX.CURVE"])?)?);
            listed.push(node.scan(&["APPROX.FAMILIES", "WITHKEYS"])?);
        }
        let key_bytes = listed.iter().map(|all| all.items().map(|own| own.number("bytes")).sum());
        Ok(Self {
            curves,
            key_bytes: key_bytes.collect::<Result<_>>()?,
            families: families(&listed)?,
            largest_keys: largest_keys(primaries, &listed)?,
            miss_ratio_before: miss_ratio_before(&mut primaries[0]),
            budgets: budgets(primaries),
        })
    }
}
