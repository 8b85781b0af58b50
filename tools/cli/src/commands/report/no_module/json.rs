//! The same report for programs. What the server does not tell is null.

use serde_json::{Value, json};

use super::census::{Sample, interval};
use super::tables::idle_times;
use crate::commands::report::json::{largest_keys, list};
use crate::commands::report::verdict::Verdict;
use crate::output::Output;
use crate::output::text::readable;

pub fn record(
    sample: &Sample,
    reason: &str,
    (missing, adds): (&[String], &[String]),
    shows_keys: bool,
    output: &mut Output,
) {
    let whole = |figure: f64| figure.round() as u64;
    output.set("verdict", Verdict::NoModule.code_and_title().0);
    output.set("reason", reason);
    for field in ["enough_maxmemory", "miss_ratio", "predicted_miss_ratio", "budgets"] {
        output.set(field, Value::Null);
    }
    for field in ["config", "curve", "newly_evictable", "would_miss_more", "problems", "notes"] {
        output.set(field, json!([]));
    }
    output.set("sampled_keys", whole(sample.read_keys));
    output.set("missing", missing);
    output.set("module_adds", adds);
    output.set("families", list(&sample.families, |own| {
        let (size, (low, high), idle) = (sample.known(own.figures.bytes), interval(own), idle_times(own));
        json!({"pattern": readable(&own.pattern), "keys": whole(own.figures.keys), "bytes": size.map(whole),
            "volatile_keys": whole(own.figures.volatile_keys),
            "low": size.map(|_| whole(low)), "high": size.map(|_| whole(high)),
            "median_idle_ms": idle.map(|own| whole(own.0)), "share_idle_over_a_day": idle.map(|own| own.1)})
    }));
    output.set("largest_keys", largest_keys(&sample.largest_keys, shows_keys));
    output.set("queues_and_sessions", list(&sample.recognised, |(kind, own)| {
        json!({"kind": kind, "patterns": list(&own.patterns, |pattern| readable(pattern).into()),
            "keys": whole(own.keys), "bytes": sample.known(own.bytes).map(whole),
            "unprotected_keys": whole(own.evictable_keys)})
    }));
}
