//! The report's tables of what the module adds.

use anyhow::Result;
use approx_evict::advisor::families::redacted;

use super::curve::Curve;
use super::families::Family;
use super::gather::{Budget, Prefix};
use super::risks::Risks;
use crate::output::table::{Table, table};
use crate::output::text::{bytes, count, duration, percent, readable};

const MAX_PREFIX_ROWS: usize = 50;
/// A word this long may be a token or a session id.
const TOKEN_LEN: usize = 16;

pub fn share(part: f64, whole: f64) -> String {
    if whole > 0.0 { percent(part / whole) } else { "-".into() }
}

pub fn curve(curve: &Curve) -> Table {
    let rows = curve.points.iter().map(|point| {
        let is_present = (point.limit / curve.limit - 1.0).abs() < 0.01;
        let now = if is_present { percent(curve.miss_ratio) } else { String::new() };
        let ratio = |ratio| if point.is_warm { percent(ratio) } else { "not warm".into() };
        vec![bytes(point.limit), ratio(point.adaptive), ratio(point.lru), now]
    });
    let header = &["limit", "adaptive", "exact LRU", "now"];
    Table { name_columns: 0, ..table("Misses at other limits", header, rows, "") }
}

pub fn traffic(families: &[Family]) -> Table {
    let used = families.iter().filter(|own| own.traffic.reads + own.traffic.writes > 0.0);
    let rows = used.map(|Family { pattern, traffic, .. }| {
        vec![
            readable(pattern),
            count(traffic.reads),
            share(traffic.misses, traffic.reads),
            count(traffic.writes),
            count(traffic.evicted_keys),
            if traffic.refill_us > 0.0 { duration(traffic.refill_us / 1000.0) } else { "-".into() },
        ]
    });
    let header = &["pattern", "reads", "misses", "writes", "evicted", "refill"];
    table("Traffic", header, rows, "None has been seen.")
}

pub fn budgets(budgets: &Result<Vec<Budget>>) -> Table {
    let rows = budgets.iter().flatten().map(
        |Budget { name, pattern, limit, charged_bytes, evicted_keys, state, each, .. }| {
            let (all, fullest) = if each.is_empty() { ("", "") } else { (" each", "at most ") };
            vec![
                readable(name),
                readable(pattern),
                bytes(*limit) + all,
                if *charged_bytes == 0.0 && !each.is_empty() {
                    "under half".into()
                } else {
                    format!("{fullest}{}", bytes(*charged_bytes))
                },
                count(*evicted_keys),
                readable(state.as_bytes()),
            ]
        },
    );
    let otherwise = budgets
        .as_ref()
        .map_or_else(|cause| format!("Not shown: {cause:#}"), |_| "None is set.".into());
    let header = &["name", "match", "limit", "used", "evicted keys", "state"];
    Table { name_columns: 2, ..table("Budgets", header, rows, &otherwise) }
}

/// A prefix can be a secret too.
pub fn shown_prefix(prefix: &Prefix, shows_keys: bool) -> String {
    let has_token = || {
        prefix
            .prefix
            .split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'-')
            .any(|word| word.len() >= TOKEN_LEN)
    };
    if shows_keys || !has_token() {
        readable(&prefix.prefix)
    } else {
        readable(&redacted(&prefix.prefix))
    }
}

/// `None` unless a budget has a limit for each prefix.
pub fn prefixes(budgets: &Result<Vec<Budget>>, shows_keys: bool) -> Option<Table> {
    let rules = || budgets.iter().flatten().filter(|budget| !budget.each.is_empty());
    rules().next()?;
    let all: Vec<_> =
        rules().flat_map(|rule| rule.prefixes.iter().map(move |own| (rule, own))).collect();
    let rows = all.iter().take(MAX_PREFIX_ROWS).map(|(rule, own)| {
        vec![
            readable(&rule.name),
            shown_prefix(own, shows_keys),
            own.address.clone(),
            bytes(own.charged_bytes),
            count(own.evicted_keys),
            readable(own.state.as_bytes()),
        ]
    });
    let title = match all.len() {
        ..=MAX_PREFIX_ROWS => "Prefixes at their limit",
        _ => "Prefixes at their limit (--json gives the rest)",
    };
    let header = &["budget", "prefix", "node", "used", "evicted keys", "state"];
    Some(Table { name_columns: 3, ..table(title, header, rows, "None.") })
}

pub fn risks(risks: &Risks) -> Vec<Table> {
    let evictable = risks.newly_evictable.as_ref().map(|families| match risks.is_undecided {
        true => {
            let rows = families.iter().map(|(own, keys)| {
                vec![readable(&own.pattern), count(own.volatile_keys), count(*keys)]
            });
            let header = &["pattern", "with --evict volatile", "with --evict all"];
            table("Keys that would become evictable", header, rows, "There is no key.")
        }
        false => {
            let rows =
                families.iter().map(|(own, keys)| vec![readable(&own.pattern), count(*keys)]);
            let otherwise = "None: the module would take only keys that the server's policy can.";
            table("Keys that would become evictable", &["pattern", "keys"], rows, otherwise)
        }
    });
    let missing_more = risks.missing_more.as_ref().map(|families| {
        let rows = families.iter().map(|Family { pattern, traffic, .. }| {
            vec![
                readable(pattern),
                share(traffic.misses, traffic.reads),
                share(traffic.adaptive_misses, traffic.reads),
            ]
        });
        table(
            "Families that would miss more",
            &["pattern", "now", "with adaptive"],
            rows,
            "None, in the same memory.",
        )
    });
    evictable.into_iter().chain(missing_more).collect()
}
