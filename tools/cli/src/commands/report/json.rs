//! The report for programs. Counts and bytes are whole numbers, and ratios are from 0 to 1.

use serde_json::{Value, json};

use super::curve::Curve;
use super::gather::{Gathered, LargeKey};
use super::risks::Risks;
use super::tables::{shown_name, shown_prefix};
use super::verdict::Advice;
use crate::commands::switch::config_pairs;
use crate::output::Output;
use crate::output::text::readable;

pub fn list<T>(items: impl IntoIterator<Item = T>, described: impl FnMut(T) -> Value) -> Value {
    items.into_iter().map(described).collect()
}

pub fn largest_keys(keys: &[LargeKey], shows_keys: bool) -> Value {
    list(
        keys,
        |key| json!({"key": shown_name(key, shows_keys), "bytes": key.bytes as u64, "db": key.db as u64, "node": key.address}),
    )
}

pub fn record(
    (found, advice, risks): (&Gathered, &Advice, &Risks<'_>),
    shows_keys: bool,
    output: &mut Output,
) {
    let (curve, forecast) = (Curve::merged(&found.curves), advice.forecast.as_ref());
    output.set("verdict", advice.verdict.code_and_title().0);
    output.set("reason", advice.reason.as_str());
    output.set(
        "enough_maxmemory",
        forecast.and_then(|own| own.enough_maxmemory).map(|bytes| bytes as u64),
    );
    output.set(
        "config",
        advice.plan.as_ref().map_or(Vec::new(), |plan| config_pairs(&plan.settings)),
    );
    output.set("miss_ratio", curve.as_ref().map(|curve| curve.miss_ratio));
    output.set("predicted_miss_ratio", forecast.map(|own| own.miss_ratio));
    output.set("curve", list(curve.iter().flat_map(|curve| &curve.points), |point| {
        json!({"limit": point.limit as u64, "adaptive": point.adaptive, "lru": point.lru, "warm": point.is_warm})
    }));
    output.set("families", list(&found.families, |own| {
        json!({"pattern": readable(&own.pattern), "keys": own.keys as u64, "bytes": own.bytes as u64,
            "volatile_keys": own.volatile_keys as u64, "reads": own.reads as u64, "misses": own.misses as u64,
            "adaptive_misses": own.adaptive_misses as u64, "writes": own.writes as u64,
            "refill_us": own.refill_us as u64})
    }));
    output.set(
        "newly_evictable",
        list(
            risks.newly_evictable.iter().flatten(),
            |(own, keys)| json!({"pattern": readable(&own.pattern), "keys": *keys as u64}),
        ),
    );
    output.set(
        "would_miss_more",
        list(risks.missing_more.iter().flatten(), |own| readable(&own.pattern).into()),
    );
    output.set("largest_keys", largest_keys(&found.largest_keys, shows_keys));
    output.set("budgets", found.budgets.as_ref().ok().map(|budgets| list(budgets, |own| {
        json!({"name": readable(&own.name), "match": readable(&own.pattern), "limit": own.limit as u64,
            "bytes": own.bytes as u64, "evicted_keys": own.evicted_keys as u64, "state": own.state,
            "charged_bytes": own.charged_bytes as u64, "each": readable(&own.each),
            "prefixes_at_limit": list(&own.prefixes, |full| json!({"prefix": shown_prefix(full, shows_keys),
                "node": full.address, "charged_bytes": full.charged_bytes as u64,
                "evicted_keys": full.evicted_keys as u64, "state": full.state}))})
    })));
}
