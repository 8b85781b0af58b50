//! The most recently used share of a budget is spared.

use approx_evict::evict::{Evictor, EvictorConfig, KeepRecent, Stop};
use approx_evict::policy::Action;
use rand::prelude::*;

use crate::cache::{Cache, popular};

const FRESH: u64 = 1 << 40;

/// A key's size under one of five distributions, for a budget of `keys` kilobytes.
fn size(distribution: u8, key: u64, keys: u64) -> u64 {
    let mut rng = SmallRng::seed_from_u64(!key);
    match distribution {
        0 => 1000,
        1 => rng.random_range(50..2000),
        2 => (30.0 * (rng.random::<f64>() * 6.0).exp()) as u64 / 2,
        3 if rng.random_range(0..100) == 0 => rng.random_range(0..keys * 60) + 1,
        3 => 500,
        _ => (200.0 / (1.0 - rng.random::<f64>()).powf(0.9)) as u64,
    }
}

/// Runs phases of different traffic. Returns the victims, and those that should have been spared.
fn run(seed: u64, percent: u32, told_percent: u32) -> (u64, u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (keys, distribution) =
        ([12, 60, 400, 1500, 5000][rng.random_range(0..5)], rng.random_range(0..5));
    let mut evictor = Evictor::new(&EvictorConfig { seed, ..Default::default() }).unwrap();
    let told = rng.random::<bool>();
    evictor.set_budget(told.then_some(keys * 1000));
    let mut cache = Cache::sparing(percent, keys * 1000, evictor);
    cache.evictor.set_keep_recent(KeepRecent::new(told_percent).unwrap());
    cache.store.pass = rng.random::<bool>().then(Default::default);
    let mut fresh = FRESH;
    for _ in 0..10 {
        // After overwrites and deletions, an evictor can only estimate a budget that it was not told.
        let phase =
            if told { rng.random_range(0..7) } else { [0, 2, 3, 4, 5][rng.random_range(0..5)] };
        for step in 0..rng.random_range(keys / 4..2 * keys + 200) {
            fresh += 1;
            let key = match phase {
                0 | 1 => popular(&mut rng, keys * 10),
                2 => fresh,
                3 => step % (keys * 3 / 2),
                4 if step % 50 > 0 => step % 3,
                _ => fresh - rng.random_range(0..keys / 8 + 2) * rng.random_range(0..2),
            };
            match (phase, rng.random_range(0..10)) {
                (1, 0) => cache.insert(key, size(distribution, fresh, keys)),
                (1, 1) => drop(cache.touch(key, Action::Update)),
                (2, _) => cache.insert(key, size(distribution, key, keys)),
                (6, 0..3) => cache.delete(fresh - rng.random_range(0..20)),
                _ => drop(cache.request(key, size(distribution, key, keys))),
            }
        }
    }
    (cache.store.evicted, cache.store.wrongly_evicted)
}

#[test]
fn no_spared_key_goes_while_another_is_left() {
    let mut victims = 0;
    for seed in 0..150 {
        let (evicted, wrongly) = run(seed, 10, 10);
        assert_eq!(wrongly, 0, "seed {seed}");
        victims += evicted;
    }
    assert!(victims > 500_000);
}

/// A wide share can hold nearly every key of a skewed cache, and then samples decide the order.
#[test]
fn other_shares_hold_but_for_one_victim_in_ten_thousand() {
    let runs = (0..60)
        .map(|seed| run(seed, [5, 30, 50][seed as usize % 3], [5, 30, 50][seed as usize % 3]));
    let (victims, wrong) = runs.fold((0, 0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
    assert!(wrong * 10_000 < victims, "{wrong} of {victims}");
}

#[test]
fn without_the_share_the_same_traffic_loses_recent_keys() {
    assert!((0..10).map(|seed| run(seed, 10, 0).1).sum::<u64>() > 1000);
}

#[test]
fn reads_of_absent_keys_do_not_age_the_latest_writes() {
    let mut cache = Cache::new(2_000_000, 1);
    (0..6000).for_each(|key| cache.insert(key, 1000));
    (0..50_000).for_each(|key| _ = cache.touch(FRESH + key, Action::Read));
    (6000..6050).for_each(|key| cache.insert(key, 1000));
    assert_eq!(cache.count(5850..6050), 200);
}

#[test]
fn large_recent_keys_leave_room_for_the_hot_set() {
    let mut cache = Cache::new(5_000_000, 1);
    (0..20_000).for_each(|n| _ = cache.request(n * 7 % 1000, 1000));
    (0..4000).for_each(|key| cache.insert(FRESH + key, 1000));
    for key in 0..100 {
        cache.insert(2 * FRESH + key, 300_000);
        assert!(cache.holds(2 * FRESH + key));
    }
    assert!(cache.count(0..1000) > 950, "{} are left", cache.count(0..1000));
}

#[test]
fn an_old_key_that_cannot_be_deleted_does_not_shield_the_recent_ones() {
    let mut cache = Cache::new(500_000, 1);
    cache.store.pass = Some(Default::default());
    cache.store.unreachable = Some(0);
    (0..2000).for_each(|key| cache.insert(key, 1000));
    assert_eq!(cache.evictor.free(&mut cache.store, 495_000).stop, Stop::Reached);
    assert!(cache.holds(0));
}
