//! The tables that only a report without the module has.

use approx_evict::advisor::families::Listed;

use super::census::{Sample, interval};
use crate::commands::keyspace::Sizes;
use crate::commands::report::tables::{Table, share, table};
use crate::output::text::{bytes, count, duration, readable};

const DAY_SECONDS: f64 = 86_400.0;

impl Sample {
    /// `None` where the server gives no size for these keys.
    pub fn known(&self, bytes: f64) -> Option<f64> {
        (self.abilities.sizes != Sizes::Unknown && bytes > 0.0).then_some(bytes)
    }
}

/// The median idle time in milliseconds, and the share of the keys that have been idle for over a day.
pub fn idle_times(family: &Listed) -> Option<(f64, f64)> {
    let seconds = &family.spread.as_ref()?.idle_seconds;
    let median = seconds.quantile(0.5).ok()??;
    Some((
        median * 1000.0,
        (1.0 - seconds.rank(DAY_SECONDS).ok()? / seconds.total_weight()).max(0.0),
    ))
}

fn or_dash(text: Option<String>) -> String {
    text.unwrap_or("-".into())
}

pub fn families(sample: &Sample) -> Table {
    let rows = sample.families.iter().map(|own| {
        let (size, (low, high), idle) =
            (sample.known(own.figures.bytes), interval(own), idle_times(own));
        let interval = match low == high {
            true => size.filter(|_| sample.abilities.sizes == Sizes::Usage).map(|_| "exact".into()),
            false => Some(format!("{} to {}", bytes(low), bytes(high))),
        };
        vec![
            readable(&own.pattern),
            or_dash(size.map(bytes)),
            or_dash(interval),
            count(own.figures.keys),
            share(own.figures.volatile_keys, own.figures.keys),
            or_dash(
                idle.map(|(ms, _)| if ms < 60_000.0 { "under 1 min".into() } else { duration(ms) }),
            ),
            or_dash(idle.map(|(_, over_a_day)| share(over_a_day, 1.0))),
        ]
    });
    let header =
        &["pattern", "memory", "95% interval", "keys", "TTL", "median idle", "idle over 1 d"];
    table("Families", header, rows, "There is no key.")
}

pub fn recognised(sample: &Sample) -> Table {
    let rows = sample.recognised.iter().map(|(kind, own)| {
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
