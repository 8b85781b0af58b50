//! How far keys with a TTL will grow, if they go on being written as they have been.
//!
//! The rule: keys that are written steadily with one TTL have times left that spread over the time for
//! which that has gone on. They stop growing when the spread reaches the TTL.

use anyhow::Result;
use approx_evict::scope::{Glob, GlobSet};
use redis::Value;

use crate::commands::keyspace::{Progress, Walk};
use crate::connection::node::{Node, Pipeline};

const SAMPLED_NAMES: f64 = 50_000.0;
/// Of each pattern. Fewer than the least say nothing, and more than the most add nothing.
const TTLS: std::ops::RangeInclusive<usize> = 20..=200;
/// Keys that were written within this time are one load, and not a stream of writes.
const LEAST_SPREAD_MS: i64 = 1000;

fn factor(ttls_ms: &[i64]) -> f64 {
    let longest = ttls_ms.iter().copied().max().unwrap_or(0);
    let spread = longest - ttls_ms.iter().copied().min().unwrap_or(0);
    if ttls_ms.len() < *TTLS.start() || spread < LEAST_SPREAD_MS {
        return 1.0;
    }
    longest as f64 / spread as f64
}

/// For each pattern, its keys in the end over its keys now.
pub fn growth_factors(node: &mut Node, patterns: &[Glob]) -> Result<Vec<f64>> {
    if patterns.is_empty() {
        return Ok(Vec::new());
    }
    let index = GlobSet::new(patterns.iter().cloned());
    let mut ttls_ms = vec![Vec::new(); patterns.len()];
    let progress = Progress::hidden();
    let whole = Walk::whole(None, &progress);
    let mut pages = whole.sample(SAMPLED_NAMES, whole.keys(node)?).pages(node)?;
    while let Some(page) = pages.next(node)? {
        let mut pipeline = Pipeline::default();
        let mut owners = Vec::new();
        for name in &page.names {
            if let Some(at) = index.matching(name).find(|&at| ttls_ms[at].len() < *TTLS.end()) {
                pipeline.add(&[b"PTTL", name]);
                owners.push(at);
            }
        }
        if owners.is_empty() {
            continue;
        }
        for (at, answer) in owners.into_iter().zip(node.exchange(&pipeline)?.0) {
            if let Ok(Value::Int(ms @ 0..)) = answer {
                ttls_ms[at].push(ms);
            }
        }
    }
    Ok(ttls_ms.iter().map(|own| factor(own)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_grow_until_the_first_of_them_expire() {
        let written_for = |ms: i64| Vec::from_iter((0..=100).map(|n| 1_000_000 - ms * n / 100));
        let factors = [100, 10_000, 500_000, 1_000_000].map(|ms| factor(&written_for(ms)));
        assert_eq!(factors, [1.0, 100.0, 2.0, 1.0]);
    }
}
