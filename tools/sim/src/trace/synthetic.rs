//! Seeded workloads, for when no trace is given.

use anyhow::Result;
use rand::prelude::*;

use super::record::Record;
use super::spool::{Builder, DEFAULT_SIZE};
use super::{ReadOptions, Trace};

const REQUESTS: u64 = 200_000;
const KEYS: u64 = 50_000;
/// Keeps the keys of one kind of traffic apart from another's.
const FRESH_KEYS_FROM: u64 = 1 << 40;

/// Popularity that does not change, by Zipf's law with exponent 0.9.
fn zipf(keys: u64, seed: u64) -> impl Iterator<Item = u64> {
    zipf_with_skew(keys, 0.9, seed)
}

pub(super) fn zipf_with_skew(keys: u64, skew: f64, seed: u64) -> impl Iterator<Item = u64> {
    let (mut rng, mut total) = (SmallRng::seed_from_u64(seed), 0.0);
    let mut add = |rank: u64| {
        total += (rank as f64).powf(-skew);
        total
    };
    let cumulative: Vec<_> = (1..=keys).map(&mut add).collect();
    std::iter::repeat_with(move || {
        let draw = rng.random::<f64>() * total;
        cumulative.partition_point(|&sum| sum < draw) as u64
    })
}

/// A fifth of the requests are for new keys, which lose their appeal as `span` more arrive.
fn fading(span: f64, seed: u64) -> impl Iterator<Item = u64> {
    let (mut rng, mut newest) = (SmallRng::seed_from_u64(seed), 0u64);
    std::iter::repeat_with(move || {
        let is_new = rng.random::<f64>() < 0.2;
        newest += u64::from(is_new);
        let behind = if is_new { 0.0 } else { -(1.0 - rng.random::<f64>()).ln() * span };
        FRESH_KEYS_FROM + newest.saturating_sub(behind as u64)
    })
}

fn collect(name: &str, keys: impl Iterator<Item = u64>, options: &ReadOptions) -> Result<Trace> {
    let mut builder = Builder::new(options)?;
    for key in keys {
        builder.add(Record::read(&key.to_le_bytes(), Some(DEFAULT_SIZE.into())))?;
    }
    builder.finish(&format!("synthetic {name}"))
}

/// For a cache of `cache_keys`: `before` cache-fulls of one kind of traffic, then `after` of the other.
pub fn shifting(
    cache_keys: usize,
    frequency_first: bool,
    (before, after): (usize, usize),
) -> Result<Trace> {
    let (mut first, mut second): (&mut dyn Iterator<Item = u64>, &mut dyn Iterator<Item = u64>) =
        (&mut zipf(20 * cache_keys as u64, 1), &mut fading(0.3 * cache_keys as f64, 2));
    if !frequency_first {
        std::mem::swap(&mut first, &mut second);
    }
    let keys = first.take(before * cache_keys).chain(second.take(after * cache_keys));
    collect("shift", keys, &ReadOptions::default())
}

pub fn synthetic_traces(options: &ReadOptions) -> Result<Vec<Trace>> {
    let numbered = |keys| (0..REQUESTS).zip(zipf(keys, 1));
    let scan = numbered(KEYS / 2)
        .map(|(n, key)| if n % 40_000 >= 30_000 { FRESH_KEYS_FROM + n } else { key });
    let looping = numbered(KEYS)
        .map(|(n, key)| if n % 2 == 0 { FRESH_KEYS_FROM + n / 2 % 4000 } else { key });
    let mut recent = fading(1200.0, 2);
    let shifts = numbered(KEYS)
        .filter_map(|(n, key)| if n / 50_000 % 2 == 1 { recent.next() } else { Some(key) });
    Ok(vec![
        collect("zipf", numbered(KEYS).map(|(_, key)| key), options)?,
        collect("scan", scan, options)?,
        collect("loop", looping, options)?,
        collect("shifting", shifts, options)?,
    ])
}
