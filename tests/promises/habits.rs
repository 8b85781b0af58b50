//! Which keys go first.

use approx_evict::evict::{Evictor, EvictorConfig};
use approx_evict::policy::{Action, Policy};
use rand::prelude::*;

use crate::cache::{Cache, popular};

const FRESH: u64 = 1 << 40;

#[test]
fn a_quiet_hot_set_outlasts_keys_never_read() {
    for (keys, fulls, visitors) in
        [(2000, 5, 0), (2000, 100, 0), (10_000, 5, 0), (10_000, 30, 0), (10_000, 10, 5)]
    {
        let (mut cache, mut rng) = (Cache::new(keys * 1000, 1), SmallRng::seed_from_u64(1));
        (0..6 * keys).for_each(|_| _ = cache.request(popular(&mut rng, 10 * keys), 1000));
        for n in 0..fulls * keys {
            let visit = rng.random_range(0..100) < visitors;
            cache.request(if visit { popular(&mut rng, 10 * keys) } else { FRESH + n }, 1000);
        }
        let kept = cache.count(0..keys / 10) as f64 / (keys / 10) as f64;
        assert!(kept > 0.9, "{keys} keys, {fulls} cache-fulls: {kept}");
    }
}

#[test]
fn a_flood_is_evicted_with_almost_no_samples() {
    let mut cache = Cache::new(10_000_000, 1);
    (0..50_000).for_each(|n| _ = cache.request(n * 7 % 4000, 1000));
    (0..20_000).for_each(|key| cache.insert(FRESH + key, 1000));
    let (before, hot) = (cache.evictor.stats().sampled_keys, cache.count(0..4000));
    (20_000..60_000).for_each(|key| cache.insert(FRESH + key, 1000));
    let samples = cache.evictor.stats().sampled_keys - before;
    assert!((500..4000).contains(&samples), "{samples} samples for 40,000 victims");
    assert!(hot > 3960, "{hot} are left");
    // A new key can take over the record of a hot one, since the history keeps no names.
    assert!(cache.count(0..4000) + 10 > hot);
}

#[test]
fn unread_keys_of_an_earlier_minute_go_before_new_ones() {
    for keys in [2000, 20_000] {
        let mut cache = Cache::new(keys * 1000, 1);
        (0..3 * keys).for_each(|key| cache.insert(key, 1000));
        cache.store.now_ms += 120_000.0;
        (0..keys / 2).for_each(|key| cache.insert(FRESH + key, 1000));
        let kept = cache.count(FRESH..FRESH + keys / 2) as u64;
        assert!(kept >= keys / 2 * 99 / 100, "{kept} of {}", keys / 2);
    }
}

#[test]
fn a_looped_hot_set_outlasts_a_flood_of_smaller_keys() {
    for (hot, hot_bytes) in [(1000, 1000), (3500, 1000), (500, 4000)] {
        let mut cache = Cache::new(5_000_000, 1);
        (0..20 * hot).for_each(|n| _ = cache.request(n % hot, hot_bytes));
        (0..50_000).for_each(|key| cache.insert(FRESH + key, 500));
        assert!(
            cache.count(0..hot) as u64 > hot * 95 / 100,
            "{} of {hot} are left",
            cache.count(0..hot)
        );
    }
}

#[test]
fn keys_that_are_only_updated_stay() {
    let (mut cache, mut rng) = (Cache::new(5_000_000, 1), SmallRng::seed_from_u64(1));
    let mut serve = |cache: &mut Cache, requests| {
        (0..requests).for_each(|_| _ = cache.request(popular(&mut rng, 50_000), 1000));
    };
    serve(&mut cache, 30_000);
    (0..100).for_each(|key| cache.insert(FRESH + key, 1000));
    // The gaps grow to half a cache-full, far beyond the spared share.
    for gap in [300, 300, 300, 600, 1200].into_iter().chain([2500; 20]) {
        (0..100).for_each(|key| _ = cache.touch(FRESH + key, Action::Update));
        serve(&mut cache, gap);
    }
    assert!(cache.count(FRESH..FRESH + 100) >= 98, "{}", cache.count(FRESH..FRESH + 100));
}

fn caches_of_every_policy(budget: u64) -> impl Iterator<Item = (Policy, Cache)> {
    Policy::ALL.iter().map(move |&policy| {
        let evictor = Evictor::new(&EvictorConfig { policy, ..Default::default() }).unwrap();
        (policy, Cache::sparing(10, budget, evictor))
    })
}

#[test]
fn expired_keys_go_before_live_ones() {
    for (policy, mut cache) in caches_of_every_policy(5_000_000) {
        cache.store.pass = Some(Default::default());
        (0..4500).for_each(|key| cache.insert_expiring(key, 1000, Some(1e9)));
        (0..500).for_each(|key| cache.insert_expiring(FRESH + key, 1000, Some(10.0)));
        cache.store.now_ms = 20.0;
        (4500..4900).for_each(|key| cache.insert_expiring(key, 1000, Some(1e9)));
        assert!(cache.count(0..4900) >= 4890, "{policy:?}: {}", cache.count(0..4900));
    }
}

#[test]
fn a_value_larger_than_the_budget_goes_alone() {
    for told in [false, true] {
        for (policy, mut cache) in caches_of_every_policy(1_000_000) {
            cache.evictor.set_budget(told.then_some(1_000_000));
            (0..3000).for_each(|key| cache.insert_expiring(key, 500 + key % 900, Some(1e9)));
            let before = cache.store.bytes;
            cache.insert_expiring(FRESH, 1_050_000, Some(1e9));
            assert_eq!((cache.holds(FRESH), cache.store.bytes), (false, before), "{policy:?}");
        }
    }
}

#[test]
fn keys_that_a_deploy_has_renamed_make_way_at_once() {
    let (mut cache, mut rng) = (Cache::new(10_000_000, 1), SmallRng::seed_from_u64(1));
    let mut lru = lru::LruCache::new(10_000.try_into().unwrap());
    let mut misses = |first: u64, requests| {
        let keys = (0..requests).map(|_| first + (12_000.0 * rng.random::<f64>().powi(3)) as u64);
        keys.fold((0.0, 0.0), |(own, of_lru), key| {
            (
                own + f64::from(!cache.request(key, 1000)),
                of_lru + f64::from(lru.put(key, ()).is_none()),
            )
        })
    };
    misses(0, 130_000);
    let (own, of_lru) = misses(FRESH, 70_000);
    println!("{own} misses, against {of_lru} under LRU");
    assert!(own < 1.17 * of_lru);
}

#[test]
fn a_flood_needs_no_search_after_written_keys_were_read() {
    let (mut cache, mut rng) = (Cache::new(23_000_000, 1), SmallRng::seed_from_u64(1));
    (0..10_000).for_each(|key| cache.insert(key, 1000));
    (0..100_000).for_each(|_| _ = cache.request(rng.random_range(0..10_000), 1000));
    (0..15_000).for_each(|key| cache.insert(FRESH + key, 1000));
    let before = cache.evictor.stats().sampled_keys;
    (15_000..35_000).for_each(|key| cache.insert(FRESH + key, 1000));
    let samples = cache.evictor.stats().sampled_keys - before;
    assert!(samples < 10_000, "{samples} samples for 20,000 victims");
}
