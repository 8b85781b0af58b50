//! Synthetic workloads with the published figures of five of Twitter's cache clusters (Yang, Yue and
//! Rashmi, OSDI 2020; twitter/cache-trace, CC BY 4.0).
//!
//! The rest is invented: requests are independent and evenly spaced, reads and writes share one
//! popularity, and sizes are log-normal. The writes first fill misses, and any more overwrite.

use anyhow::Result;
use rand::prelude::*;

use super::record::{Expiry, Operation, Record};
use super::spool::Builder;
use super::synthetic::zipf_with_skew;
use super::{ReadOptions, Trace};

const MS_PER_REQUEST: f64 = 1.0;
/// The standard deviation of a size's logarithm.
const SIZE_SPREAD: f64 = 0.8;
/// So many writes are saved up for misses to come.
const SAVED_WRITES: f64 = 16.0;
const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

struct Cluster {
    number: u32,
    name_len: usize,
    mean_value_bytes: f64,
    /// Shares of the requests. The rest are reads.
    sets: f64,
    increments: f64,
    deletions: f64,
    /// Seconds, each with its share of the keys.
    ttls: &'static [(u64, f64)],
    skew: f64,
    /// The share of the keys that are seen once.
    seen_once: f64,
    /// Enough that the keys alive at one time overfill a cache of 12 MB.
    requests: u64,
}

#[rustfmt::skip]
const CLUSTERS: [Cluster; 5] = [
    Cluster { number: 52, name_len: 20, mean_value_bytes: 273.0, sets: 0.06, increments: 0.0, deletions: 0.0,
        ttls: &[(DAY, 0.65), (14 * DAY, 0.27), (12 * HOUR, 0.07)], skew: 1.21, seen_once: 0.19, requests: 4_000_000 },
    Cluster { number: 4, name_len: 67, mean_value_bytes: 2439.0, sets: 0.07, increments: 0.0, deletions: 0.0,
        ttls: &[(60, 0.39), (300, 0.24), (HOUR, 0.13), (600, 0.12), (4 * HOUR, 0.09)], skew: 1.10, seen_once: 0.29, requests: 1_000_000 },
    Cluster { number: 14, name_len: 96, mean_value_bytes: 414.0, sets: 0.13, increments: 0.0, deletions: 0.22,
        ttls: &[(DAY, 1.0)], skew: 1.30, seen_once: 0.11, requests: 24_000_000 },
    Cluster { number: 22, name_len: 54, mean_value_bytes: 4.0, sets: 0.10, increments: 0.18, deletions: 0.0,
        ttls: &[(DAY, 0.85), (HOUR, 0.11)], skew: 0.76, seen_once: 0.41, requests: 1_500_000 },
    Cluster { number: 12, name_len: 44, mean_value_bytes: 1030.0, sets: 0.80, increments: 0.0, deletions: 0.0,
        ttls: &[(300, 1.0)], skew: 0.30, seen_once: 0.81, requests: 600_000 },
];

impl Cluster {
    /// The number of keys at which the published share of them is expected to be seen once.
    fn keys(&self) -> u64 {
        let seen_once = |keys: u64| {
            let weights = || (1..=keys).map(|rank| (rank as f64).powf(-self.skew));
            let scale = self.requests as f64 / weights().sum::<f64>();
            let (once, seen) =
                weights().map(|weight| weight * scale).fold((0.0, 0.0), |sums, mean| {
                    (sums.0 + mean * (-mean).exp(), sums.1 + 1.0 - (-mean).exp())
                });
            once / seen
        };
        let mut sizes = std::iter::successors(Some(10_000), |keys| Some(keys * 11 / 10));
        sizes.find(|&keys| seen_once(keys) >= self.seen_once).unwrap_or_default()
    }

    /// A key's size and TTL never change.
    fn size_and_ttl_ms(&self, key: u64) -> (u64, u64) {
        let mut rng = SmallRng::seed_from_u64(key);
        // A sum of twelve uniform numbers is close to normal.
        let normal = (0..12).map(|_| rng.random::<f64>()).sum::<f64>() - 6.0;
        let size = self.mean_value_bytes * (SIZE_SPREAD * (normal - SIZE_SPREAD / 2.0)).exp();
        let mut share = rng.random::<f64>();
        let is_drawn = |(_, own): &&(u64, f64)| {
            share -= own;
            share < 0.0
        };
        let (seconds, _) = self.ttls.iter().find(is_drawn).unwrap_or(&self.ttls[0]);
        (size.ceil() as u64, seconds * 1000)
    }

    fn trace(&self, options: &ReadOptions) -> Result<Trace> {
        let (mut builder, mut rng) = (Builder::new(options)?, SmallRng::seed_from_u64(2));
        let (mut keys, mut name) =
            (zipf_with_skew(self.keys(), self.skew, 1), vec![0; self.name_len]);
        let (mut owed_writes, mut missed) = (0.0, None);
        for number in 0..self.requests {
            owed_writes += self.sets;
            let fill = missed.take().filter(|_| owed_writes >= 1.0);
            let key = fill.or_else(|| keys.next()).unwrap_or_default();
            name[..8].copy_from_slice(&key.to_le_bytes());
            let (size, ttl_ms) = self.size_and_ttl_ms(key);
            let (operation, expiry) = match rng.random::<f64>() * (1.0 - self.sets) {
                _ if fill.is_some() || owed_writes >= SAVED_WRITES => {
                    owed_writes -= 1.0;
                    (Operation::Store, Expiry::After(ttl_ms))
                }
                lot if lot < self.deletions => (Operation::Delete, Expiry::Kept),
                lot if lot < self.deletions + self.increments => {
                    (Operation::Update, Expiry::IfNew(ttl_ms))
                }
                _ => (Operation::Miss, Expiry::Kept),
            };
            let (at_ms, misses) = (Some(number as f64 * MS_PER_REQUEST), builder.misses());
            builder.add(Record { at_ms, expiry, ..Record::new(operation, &name, Some(size)) })?;
            missed = (builder.misses() > misses).then_some(key);
            if builder.is_full() {
                break;
            }
        }
        builder.finish(&format!("synthetic cluster {}", self.number))
    }
}

pub fn twitter_traces(options: &ReadOptions) -> Result<Vec<Trace>> {
    CLUSTERS.iter().map(|cluster| cluster.trace(options)).collect()
}
