//! `cargo run --example byte_budget`: a hot set beside a stream of keys that never come back.

use approx_evict::Cache;
use rand::prelude::*;

fn main() {
    let mut cache = Cache::new(1 << 20, |_: &u64, value: &Vec<u8>| value.len() as u64);
    let (mut rng, mut hot_misses) = (SmallRng::seed_from_u64(1), 0);
    for one_off in 1_000_000..1_100_000 {
        for key in [rng.random_range(0..800), one_off] {
            if cache.get(&key).is_none() {
                hot_misses += u32::from(key != one_off);
                cache.insert(key, vec![0; 1000]);
            }
        }
    }
    println!("{hot_misses} of 100000 requests for 800 hot keys missed, in room for 1048 keys");
    assert!(hot_misses < 5000, "the hot set should stay");
}
