//! The parts alone; the sketch beside `sketches-ddsketch`.

use std::hint::black_box;

use approx_evict::evict::Pool;
use approx_evict::policy::{Action, History, Rank};
use approx_evict::scope::Glob;
use approx_evict::sketch::{DDSketch, Morris};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rand::prelude::*;

const BATCH: usize = 100_000;

fn sketch_insertion(criterion: &mut Criterion) {
    let mut rng = SmallRng::seed_from_u64(1);
    // From a millisecond to a day.
    let ages: Vec<_> = (0..BATCH).map(|_| (rng.random::<f64>() * 18.0).exp()).collect();
    let mut group = criterion.benchmark_group("sketch insertion");
    group.throughput(Throughput::Elements(BATCH as u64));
    group.bench_function("approx-evict", |bencher| {
        bencher.iter(|| {
            let mut sketch = DDSketch::new(0.01).unwrap();
            ages.iter().for_each(|&age| sketch.add(age).unwrap());
            sketch
        });
    });
    group.bench_function("sketches-ddsketch", |bencher| {
        bencher.iter(|| {
            let mut sketch =
                sketches_ddsketch::DDSketch::new(sketches_ddsketch::Config::defaults());
            ages.iter().for_each(|&age| sketch.add(age));
            sketch
        });
    });
}

fn recording_accesses(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("recording an access");
    group.throughput(Throughput::Elements(64));
    for keys in [10_000u64, 1_000_000] {
        let (mut history, mut rng) =
            (History::new(1, Morris::default()), SmallRng::seed_from_u64(1));
        history.set_resident_keys(keys);
        while history.tidy() {}
        group.bench_function(format!("{keys} keys"), |bencher| {
            bencher.iter(|| {
                let accesses = [(); 64].map(|()| {
                    let hash = history.hasher().hash(&rng.random_range(0..keys).to_le_bytes());
                    (hash, Action::Read)
                });
                history.record_actions(&accesses, 0.0);
            });
        });
    }
}

fn pool_and_glob(criterion: &mut Criterion) {
    let (mut pool, mut rng) = (Pool::new(64).unwrap(), SmallRng::seed_from_u64(1));
    criterion.bench_function("eight offers and a victim", |bencher| {
        bencher.iter(|| {
            (0..8).for_each(|_| {
                pool.offer(rng.random::<u64>(), Rank { tier: 0, value: rng.random::<f64>() }, ())
            });
            pool.pop()
        });
    });
    let glob = Glob::new(b"cache:*:profile").unwrap();
    criterion.bench_function("a glob match", |bencher| {
        bencher.iter(|| glob.matches(black_box(b"cache:user:1234567:profile")));
    });
}

criterion_group!(benches, sketch_insertion, recording_accesses, pool_and_glob);
criterion_main!(benches);
