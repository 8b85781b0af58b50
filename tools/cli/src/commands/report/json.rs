//! The report for programs. Counts and bytes are whole numbers, and ratios are from 0 to 1. What the
//! server does not tell is null.

use serde_json::{Map, Value, json};

use super::curve::Curve;
use super::families::Family;
use super::findings::Findings;
use super::gather::Budget;
use super::tables::shown_prefix;
use crate::commands::switch::config_pairs;
use crate::connection::node::Node;
use crate::output::Output;
use crate::output::text::readable;

fn list<T>(items: impl IntoIterator<Item = T>, described: impl FnMut(T) -> Value) -> Value {
    items.into_iter().map(described).collect()
}

fn whole(figure: f64) -> u64 {
    figure.round() as u64
}

fn family(own: &Family, has_module: bool) -> Value {
    let mut fields = json!({"pattern": readable(&own.pattern), "keys": whole(own.keys),
        "bytes": own.bytes.map(whole), "volatile_keys": whole(own.volatile_keys),
        "low": own.interval.map(|(low, _)| whole(low)), "high": own.interval.map(|(_, high)| whole(high)),
        "median_idle_ms": own.idle_times.map(|idle| whole(idle.median_ms)),
        "share_idle_over_a_day": own.idle_times.map(|idle| idle.share_over_a_day)});
    if has_module {
        let traffic = own.traffic;
        fields["reads"] = whole(traffic.reads).into();
        fields["misses"] = whole(traffic.misses).into();
        fields["adaptive_misses"] = whole(traffic.adaptive_misses).into();
        fields["writes"] = whole(traffic.writes).into();
        fields["evicted_keys"] = whole(traffic.evicted_keys).into();
        fields["refill_us"] = whole(traffic.refill_us).into();
    }
    fields
}

fn budget(own: &Budget, shows_keys: bool) -> Value {
    json!({"name": readable(&own.name), "match": readable(&own.pattern), "limit": own.limit as u64,
        "bytes": own.bytes as u64, "evicted_keys": own.evicted_keys as u64, "state": own.state,
        "charged_bytes": own.charged_bytes as u64, "each": readable(&own.each),
        "prefixes_at_limit": list(&own.prefixes, |full| json!({"prefix": shown_prefix(full, shows_keys),
            "node": full.address, "charged_bytes": full.charged_bytes as u64,
            "evicted_keys": full.evicted_keys as u64, "state": full.state}))})
}

fn record_keys(found: &Findings, shows_keys: bool, output: &mut Output) {
    let sample = &found.sample;
    output.set("sampled_keys", whole(sample.tally.read_keys));
    output.set("missing", found.missing());
    output.set("families", list(&found.families, |own| family(own, found.module.is_some())));
    output.set("databases", list(&found.databases, |(db, own)| {
        json!({"db": db, "keys": whole(own.keys), "bytes": sample.known(own.bytes).map(whole)})
    }));
    output.set("types", list(&sample.tally.types, |(kind, own)| {
        json!({"type": kind, "keys": whole(own.keys), "bytes": sample.known(own.bytes).map(whole)})
    }));
    output.set("largest_keys", list(&found.largest_keys, |key| {
        json!({"key": key.shown_name(shows_keys), "bytes": whole(key.bytes), "db": key.db, "node": key.address})
    }));
    output.set("queues_and_sessions", list(&sample.tally.recognised, |(kind, own)| {
        json!({"kind": kind, "patterns": list(&own.patterns, |pattern| readable(pattern).into()),
            "keys": whole(own.keys), "bytes": sample.known(own.bytes).map(whole),
            "unprotected_keys": whole(own.evictable_keys)})
    }));
}

fn record_advice(found: &Findings, shows_keys: bool, output: &mut Output) {
    let Findings { advice, risks, module, .. } = found;
    let curve = module.as_ref().and_then(|own| Curve::merged(&own.curves));
    let forecast = advice.forecast.as_ref();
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
    output.set("predicted_missed_bytes_ratio", forecast.and_then(|own| own.bytes_ratio));
    output.set("miss_ratio_before", module.as_ref().and_then(|own| own.miss_ratio_before));
    output.set("curve", list(curve.iter().flat_map(|curve| &curve.points), |point| {
        json!({"limit": point.limit as u64, "adaptive": point.adaptive, "lru": point.lru, "warm": point.is_warm})
    }));
    output.set(
        "newly_evictable",
        list(
            risks.newly_evictable.iter().flatten(),
            |(own, keys)| json!({"pattern": readable(&own.pattern), "keys": whole(*keys)}),
        ),
    );
    output.set(
        "would_miss_more",
        list(risks.missing_more.iter().flatten(), |own| readable(&own.pattern).into()),
    );
    let budgets = module.as_ref().and_then(|own| own.budgets.as_ref().ok());
    output.set("budgets", budgets.map(|all| list(all, |own| budget(own, shows_keys))));
}

pub fn record(found: &Findings, primaries: &[Node], shows_keys: bool, output: &mut Output) {
    output.set("refuses_writes", !found.refusals.is_empty());
    output.set("refusals", list(&found.refusals, |own| own.text.as_str().into()));
    let parts = found
        .accounts
        .map(|own| own.parts().map(|(name, bytes)| (name.into(), whole(bytes).into())));
    output.set("memory", parts.map(Map::from_iter));
    output.set("module_adds", found.what_the_module_adds(primaries));
    found.check.record(output);
    record_keys(found, shows_keys, output);
    record_advice(found, shows_keys, output);
}
