//! `Cache` beside `lru`, `quick_cache` and `moka`: speed here, misses and memory printed first.

use std::alloc::System;
use std::num::NonZeroUsize;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rand::prelude::*;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const ENTRIES: usize = 100_000;
const KEY_AND_VALUE_BYTES: f64 = 16.0;

/// Serves a request, and says whether it hit.
type Serve = Box<dyn FnMut(u64) -> bool>;

fn ours() -> Serve {
    let mut cache = approx_evict::Cache::new(ENTRIES as u64, |_, _| 1);
    Box::new(move |key| cache.get(&key).is_some() || (cache.insert(key, key), false).1)
}

fn lru() -> Serve {
    let mut cache = lru::LruCache::new(NonZeroUsize::new(ENTRIES).unwrap());
    Box::new(move |key| cache.get(&key).is_some() || (cache.put(key, key), false).1)
}

fn quick_cache() -> Serve {
    let mut cache = quick_cache::unsync::Cache::new(ENTRIES);
    Box::new(move |key| cache.get(&key).is_some() || (cache.insert(key, key), false).1)
}

/// Made for many threads, which the others are not.
fn moka() -> Serve {
    let cache = moka::sync::Cache::new(ENTRIES as u64);
    Box::new(move |key| cache.get(&key).is_some() || (cache.insert(key, key), false).1)
}

/// Zipf's law with exponent 0.9 over ten times as many keys as fit, by its continuous inverse.
fn requests() -> Vec<u64> {
    let (mut rng, top) = (SmallRng::seed_from_u64(1), (10.0 * ENTRIES as f64).powf(0.1));
    (0..4_000_000).map(|_| (1.0 + rng.random::<f64>() * (top - 1.0)).powi(10) as u64).collect()
}

fn caches(criterion: &mut Criterion) {
    let requests = requests();
    let mut group = criterion.benchmark_group("get, and insert on a miss");
    group.throughput(Throughput::Elements(1));
    for (name, make) in [
        ("approx-evict", ours as fn() -> Serve),
        ("lru", lru),
        ("quick_cache", quick_cache),
        ("moka", moka),
    ] {
        let region = Region::new(ALLOCATOR);
        let mut serve = make();
        let misses = requests.iter().filter(|&&key| !serve(key)).count();
        let held = region.change().bytes_allocated - region.change().bytes_deallocated;
        println!(
            "{name}: miss ratio {:.4}, {:.1} bytes of overhead for each entry",
            misses as f64 / requests.len() as f64,
            held as f64 / ENTRIES as f64 - KEY_AND_VALUE_BYTES
        );
        let mut keys = requests.iter().cycle();
        group.bench_function(name, |bencher| bencher.iter(|| keys.next().map(|&key| serve(key))));
    }
}

criterion_group!(benches, caches);
criterion_main!(benches);
