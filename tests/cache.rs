//! `Cache`, against a plain map and against exact LRU.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use approx_evict::Cache;
use rand::prelude::*;

/// Each value is its own weight.
fn weighed(budget: u64, seed: u64) -> Cache<u64, u64> {
    Cache::with_seed(budget, |_, weight| *weight, seed)
}

#[test]
fn it_holds_a_subset_of_what_a_map_would_within_its_budget() {
    for seed in 0..40 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let budget = [0, 1, 50, 5000, 200_000, u64::MAX][rng.random_range(0..6)];
        let (mut cache, mut map) = (weighed(budget, seed), HashMap::new());
        for step in 0..6000 {
            let key = rng.random_range(0..2000);
            match rng.random_range(0..200) {
                0 => cache.set_budget(rng.random_range(budget / 2..=budget)),
                1..20 => {
                    assert!(cache.remove(&key).is_none_or(|value| map.remove(&key) == Some(value)))
                }
                20..100 => assert!(cache.get(&key).is_none_or(|value| map[&key] == *value)),
                _ => {
                    let weight = rng.random_range(0..=budget.saturating_mul(2))
                        >> rng.random_range(0..40).min(step);
                    let (old, known) = (cache.insert(key, weight), map.insert(key, weight));
                    assert!(old.is_none() || old == known);
                    assert_eq!(
                        cache.peek(&key).is_some(),
                        weight.max(1) <= cache.budget(),
                        "seed {seed}"
                    );
                }
            }
            assert!(cache.bytes() <= cache.budget());
        }
        let weights: Vec<_> =
            map.keys().filter_map(|key| cache.peek(key)).map(|&weight| weight.max(1)).collect();
        assert_eq!((cache.len(), cache.bytes()), (weights.len(), weights.iter().sum()));
    }
}

#[test]
fn it_misses_less_than_lru_and_stays_full() {
    let (mut cache, mut rng) = (weighed(5000, 1), SmallRng::seed_from_u64(1));
    let (mut lru, mut misses) = (lru::LruCache::new(NonZeroUsize::new(5000).unwrap()), [0, 0]);
    for _ in 0..200_000 {
        let key = (1.0 + rng.random::<f64>() * 2.0).powi(10) as u64;
        if cache.get(&key).is_none() {
            (misses[0], _) = (misses[0] + 1, cache.insert(key, 1));
        }
        lru.get_or_insert(key, || misses[1] += 1);
    }
    assert!(misses[0] * 100 < misses[1] * 92, "{misses:?}");
    assert!(cache.len() >= 4995);
}

#[test]
fn the_newest_tenth_survives_a_flood() {
    let mut cache = weighed(3000, 1);
    for key in 0..30_000 {
        cache.insert(key, 1);
        assert!(cache.peek(&key.saturating_sub(295)).is_some(), "{key}");
    }
}

#[test]
fn a_value_heavier_than_the_budget_evicts_nothing_else() {
    let mut cache = weighed(100, 1);
    (0..10).for_each(|key| _ = cache.insert(key, 10));
    assert_eq!((cache.insert(3, 101), cache.len(), cache.bytes()), (Some(10), 9, 90));
}

#[test]
fn it_can_be_shared_behind_a_mutex() {
    let cache = std::sync::Mutex::new(Cache::new(10, |_: &String, _: &u8| 1));
    std::thread::scope(|threads| {
        drop(threads.spawn(|| cache.lock().unwrap().insert("a".into(), 7)))
    });
    assert_eq!(cache.into_inner().unwrap().get("a"), Some(&7));
}
