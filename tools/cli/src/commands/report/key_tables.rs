//! The report's tables of memory and keys, which need no module.

use super::families::Family;
use super::findings::Findings;
use super::sample::{Part, Sample};
use super::tables::share;
use crate::commands::keyspace::Sizes;
use crate::commands::memory::accounts::Accounts;
use crate::output::table::{Table, table};
use crate::output::text::{bytes, count, duration, readable};

const NO_KEY: &str = "There is no key.";

fn or_dash(text: Option<String>) -> String {
    text.unwrap_or("-".into())
}

fn memory(accounts: &Accounts) -> Table {
    let all: f64 = accounts.parts().iter().map(|(_, own)| own).sum();
    let rows = accounts
        .parts()
        .into_iter()
        .map(|(name, own)| vec![name.into(), bytes(own), share(own, all)]);
    table("Memory", &["held by", "memory", "share"], rows, "")
}

fn family_row(own: &Family, sample: &Sample) -> Vec<String> {
    let interval = own.interval.and_then(|(low, high)| match low == high {
        true => (sample.abilities.sizes == Sizes::Usage).then(|| "exact".into()),
        false => Some(format!("{} to {}", bytes(low), bytes(high))),
    });
    let median = |ms: f64| if ms < 60_000.0 { "under 1 min".into() } else { duration(ms) };
    vec![
        readable(&own.pattern),
        or_dash(own.bytes.map(bytes)),
        or_dash(interval),
        count(own.keys),
        share(own.volatile_keys, own.keys),
        or_dash(own.idle_times.map(|idle| median(idle.median_ms))),
        or_dash(own.idle_times.map(|idle| share(idle.share_over_a_day, 1.0))),
    ]
}

fn families(found: &Findings) -> Table {
    let with_keys = found.families.iter().filter(|own| own.keys > 0.0);
    let rows = with_keys.map(|own| family_row(own, &found.sample));
    let header =
        &["pattern", "memory", "95% interval", "keys", "TTL", "median idle", "idle over 1 d"];
    table("Families", header, rows, NO_KEY)
}

/// Largest first.
fn part_rows(mut parts: Vec<(String, Part)>, sample: &Sample) -> impl Iterator<Item = Vec<String>> {
    parts.sort_by(|a, b| b.1.bytes.total_cmp(&a.1.bytes));
    parts
        .into_iter()
        .map(|(name, own)| vec![name, or_dash(sample.known(own.bytes).map(bytes)), count(own.keys)])
}

fn databases(found: &Findings) -> Table {
    let parts = found.databases.iter().map(|(db, own)| (db.to_string(), *own)).collect();
    table("Databases", &["database", "memory", "keys"], part_rows(parts, &found.sample), NO_KEY)
}

fn types(sample: &Sample) -> Table {
    let parts = sample.tally.types.clone().into_iter().collect();
    table("Types", &["type", "memory", "keys"], part_rows(parts, sample), NO_KEY)
}

fn largest_keys(found: &Findings, shows_keys: bool) -> Table {
    let keys = found.largest_keys.iter();
    let mut rows: Vec<_> = keys
        .map(|key| vec![key.shown_name(shows_keys), bytes(key.bytes), key.db.to_string()])
        .collect();
    rows.dedup();
    let title = if shows_keys {
        "Largest keys"
    } else {
        "Largest keys (--show-keys gives their whole names)"
    };
    table(title, &["key", "memory", "database"], rows.into_iter(), NO_KEY)
}

fn recognised(sample: &Sample) -> Table {
    let rows = sample.tally.recognised.iter().map(|(kind, own)| {
        vec![
            kind.to_string(),
            Vec::from_iter(own.patterns.iter().map(|pattern| readable(pattern))).join(" "),
            count(own.keys),
            or_dash(sample.known(own.bytes).map(bytes)),
            count(own.evictable_keys),
        ]
    });
    let otherwise = if sample.is_whole {
        "None of a well-known framework."
    } else {
        "None of a well-known framework is in the sample."
    };
    let header = &["kind", "patterns", "keys", "memory", "unprotected keys"];
    Table { name_columns: 2, ..table("Queues and sessions", header, rows, otherwise) }
}

/// `traffic` goes after the families.
pub fn all(found: &Findings, traffic: Option<Table>, shows_keys: bool) -> Vec<Table> {
    let mut tables = Vec::from_iter(found.accounts.as_ref().map(memory));
    tables.push(families(found));
    tables.extend(traffic);
    if found.families.is_empty() {
        return tables;
    }
    tables.extend([databases(found), types(&found.sample)]);
    if !found.largest_keys.is_empty() {
        tables.push(largest_keys(found, shows_keys));
    }
    tables.push(recognised(&found.sample));
    tables
}
