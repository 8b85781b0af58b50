//! The few figures at the head of a report.

use super::curve::{Curve, Needed};
use super::findings::Findings;
use super::forecast::Forecast;
use super::gather::total;
use crate::commands::keyspace::Sizes;
use crate::connection::node::Node;
use crate::output::text::{bytes, count, duration, percent};

/// The share of the memory whose idle time is a headline.
const OLDEST_SHARE: f64 = 0.25;

/// A figure, and the sentence that explains it.
pub struct Headline {
    pub label: &'static str,
    pub figure: String,
    pub detail: String,
}

fn headline(label: &'static str, figure: impl Into<String>, detail: impl Into<String>) -> Headline {
    Headline { label, figure: figure.into(), detail: detail.into() }
}

fn memory_in_use(primaries: &[Node]) -> Headline {
    let maxmemory = total(primaries, "maxmemory");
    let limit = match maxmemory > 0.0 {
        true => format!("of a maxmemory of {}", bytes(maxmemory)),
        false => "with no maxmemory".into(),
    };
    headline("Memory in use", bytes(total(primaries, "used_memory")), limit)
}

pub fn headlines(primaries: &[Node], found: &Findings, curve: Option<&Curve>) -> Vec<Headline> {
    let has = |field| primaries.iter().all(|node| node.info.given(field).is_some());
    let mut lines = Vec::new();
    if has("used_memory") && has("maxmemory") {
        lines.push(memory_in_use(primaries));
    }
    if let Some(ratio) = found.module.as_ref().and_then(|own| own.miss_ratio_before) {
        lines.push(headline("Misses before", percent(ratio), "when approx-evict enable ran"));
    }
    lines.extend(of_misses(primaries, curve, found.advice.forecast.as_ref()));
    let sample = &found.sample;
    let keys = found.databases.iter().fold(0.0, |sum, (_, own)| sum + own.keys);
    let read = if sample.is_whole {
        "all were read".into()
    } else {
        format!("{} were sampled", count(sample.tally.read_keys))
    };
    lines.push(headline("Keys", count(keys), read));
    if has("evicted_keys")
        && !primaries[0].policy().is_empty()
        && total(primaries, "approx_maxmemory") == 0.0
    {
        let detail = format!("under {}, since the statistics began", primaries[0].policy());
        lines.push(headline("Keys evicted", count(total(primaries, "evicted_keys")), detail));
    }
    if let Ok(Some(idle)) = sample.tally.idle_seconds.quantile(1.0 - OLDEST_SHARE) {
        let whole = if sample.abilities.sizes == Sizes::Usage { "memory" } else { "keys" };
        let detail = format!("or longer, for the oldest {} of the {whole}", percent(OLDEST_SHARE));
        lines.push(headline("Idle", duration(idle * 1000.0), detail));
    }
    lines
}

fn of_misses(
    primaries: &[Node],
    curve: Option<&Curve>,
    forecast: Option<&Forecast>,
) -> Vec<Headline> {
    let (maxmemory, level) = (total(primaries, "maxmemory"), total(primaries, "approx_maxmemory"));
    let mut headlines = Vec::new();
    let Some(curve) = curve.filter(|curve| curve.reads > 0.0) else { return headlines };
    let policy = if level > 0.0 { "this module" } else { primaries[0].policy() };
    let detail = format!("under {policy}, after {} reads", count(curve.reads));
    headlines.push(headline("Misses now", percent(curve.miss_ratio), detail));
    if let Some(forecast) = forecast {
        let detail = "in the same memory, headroom and protected keys included";
        headlines.push(headline("Misses with adaptive", percent(forecast.miss_ratio), detail));
        headlines.extend(forecast.bytes_ratio.map(|ratio| {
            headline("Bytes fetched", format!("{ratio:.2} times"), "what misses fetch now")
        }));
        headlines.extend(forecast.enough_maxmemory.map(|enough| {
            let each = if primaries.len() > 1 { " for each primary" } else { "" };
            let detail =
                format!("a maxmemory of {}{each} would miss no more than now", bytes(enough));
            headline(
                "Memory that could be saved",
                bytes(maxmemory - enough * primaries.len() as f64),
                detail,
            )
        }));
    }
    if level > 0.0 {
        headlines.extend(since_switching(primaries, curve).into_iter().flatten());
    }
    headlines
}

fn since_switching(primaries: &[Node], curve: &Curve) -> [Option<Headline>; 2] {
    let for_lru =
        curve.adaptive_at(curve.limit).and_then(|now| curve.needed(now, |point| point.lru));
    let for_lru = for_lru.map(|needed| match needed {
        Needed::AtMost(limit) => format!("under {}", bytes(limit)),
        Needed::About(limit) => bytes(limit),
        Needed::MoreThan(limit) => format!("over {}", bytes(limit)),
    });
    let evictions =
        format!("after {} evictions so far", count(total(primaries, "approx_evicted_keys")));
    [
        for_lru.map(|figure| {
            let detail = format!("to miss as little as adaptive does in {}", bytes(curve.limit));
            headline("Exact LRU would need", figure, detail)
        }),
        curve
            .adaptive_at(2.0 * curve.limit)
            .map(|ratio| headline("Misses with twice the memory", percent(ratio), evictions)),
    ]
}
